"""Dense samples of an orbit, and the points at which it crosses a plane."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.pointwise import angle_periods, forcing_period, whole_turns
from jaxorbit._problems.orbit.orbit import Orbit

_SAMPLES = 512
_REFINEMENTS = 6
# The longest chord in a drawing, as a share of the orbit's size.
_CHORD = 0.02
# The state before a reset is taken this share of the period ahead of it.
_BEFORE = 1e-7


def _states(orbit: Orbit, ts: np.ndarray) -> np.ndarray:
    """Flat states at `ts`, asked for in pieces of one size so that nothing recompiles."""
    padded = np.pad(ts, (0, -len(ts) % _SAMPLES), "edge").reshape(-1, _SAMPLES)
    pieces = [orbit._structure.layout.flatten(orbit.evaluate(piece)) for piece in padded]
    return np.concatenate(pieces)[: len(ts)]


def _reset_times(orbit: Orbit) -> np.ndarray:
    """Those of the events at which the state jumps."""
    ts = np.asarray(orbit.event_times) if orbit._curve.field.has_resets else np.zeros(0)
    if not len(ts):
        return ts
    jumps = _states(orbit, ts) - _states(orbit, ts - _BEFORE * float(orbit.period))
    return ts[np.max(abs(jumps) / np.asarray(orbit._curve.accuracy.scale), 1) > 1e3 * _BEFORE]


def _periods(orbit: Orbit) -> np.ndarray:
    return np.asarray(angle_periods(orbit._curve.field, np.asarray(orbit._curve.nodes)[0]))


def within_one_turn(orbit: Orbit, xs: np.ndarray) -> np.ndarray:
    return xs - whole_turns(xs, _periods(orbit))


class Drawing(NamedTuple):
    ts: np.ndarray
    xs: np.ndarray
    # Otherwise the states are drawn as points.
    is_line: bool = True
    # For a system with delays: the states so many of its longest delay before those times.
    earlier: Callable[[int], np.ndarray] | None = None


@by_kind("_curve.field")
def drawn(orbit: Orbit) -> Drawing:
    """The outline with angles within one turn, and NaN to break the line wherever it jumps."""
    ts, xs = outline(orbit)
    turns = whole_turns(xs, _periods(orbit))
    breaks = (
        np.flatnonzero(np.diff(turns, axis=0).any(1) | np.isin(ts[1:], _reset_times(orbit))) + 1
    )
    return Drawing(np.insert(ts, breaks, np.nan), np.insert(xs - turns, breaks, np.nan, 0))


@by_kind("_curve.field")
def outline(orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0 to the period and their flat states, dense wherever the motion is fast."""
    ts = np.linspace(0, float(orbit.period), _SAMPLES)
    resets = _reset_times(orbit)
    # The end of a period that starts on a reset is just before the next.
    ts = np.union1d(
        ts[:-1] if 0 in resets else ts, np.append(resets, (resets - _BEFORE * ts[-1]) % ts[-1])
    )
    xs = _states(orbit, ts)
    for _ in range(_REFINEMENTS):
        chords = np.max(abs(np.diff(xs, axis=0)) / np.asarray(orbit._curve.accuracy.scale), 1)
        pieces = np.clip(np.ceil(np.nan_to_num(chords) / _CHORD), 1, 16).astype(int)
        pieces[np.isin(ts[1:], resets)] = 1
        if pieces.max() == 1 or len(ts) > 64 * _SAMPLES:
            break
        long = np.flatnonzero(pieces > 1)
        new = np.concatenate([np.linspace(ts[i], ts[i + 1], pieces[i] + 1)[1:-1] for i in long])
        order = np.argsort(np.append(ts, new))
        ts, xs = np.append(ts, new)[order], np.concatenate([xs, _states(orbit, new)])[order]
    return ts, xs


@by_kind("_curve.field")
def crossings(orbit: Orbit, component: int, level: float, direction: int) -> np.ndarray:
    """The flat states at which `component` passes `level`: upwards (1), downwards (-1) or both."""
    ts, xs = outline(orbit)
    resets, period = _reset_times(orbit), _periods(orbit)[component]
    if orbit._curve.symmetry is None and 0 not in resets:
        xs[-1] = xs[0] + whole_turns(xs[-1] - xs[0], _periods(orbit))
    sides = np.floor((xs[:, component] - level) / period) if period else xs[:, component] >= level
    changes = np.diff(sides.astype(int))
    # A reset jumps over the plane, and does not cross it.
    found = np.flatnonzero((changes != 0) & (changes * direction >= 0) & ~np.isin(ts[1:], resets))
    level = level + period * np.maximum(sides[found], sides[found + 1])
    if not len(found):
        return xs[:0]
    low, high, at_low, at_high = ts[found], ts[found + 1], xs[found], xs[found + 1]
    for _ in range(6):
        heights = at_low[:, component] - level, at_high[:, component] - level
        middle = low + (high - low) * heights[0] / (heights[0] - heights[1])
        states = _states(orbit, middle)
        is_low = (states[:, component] >= level) == (changes[found] < 0)
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        at_low, at_high = (
            np.where(is_low[:, None], states, at_low),
            np.where(is_low[:, None], at_high, states),
        )
    return within_one_turn(orbit, states)


@by_kind("_curve.field")
def section_points(one: Orbit) -> np.ndarray:
    """The flat states once in each cycle of the forcing."""
    field = one._curve.field
    cycle = float(forcing_period(field) if field.is_forced else one.period)
    states = one.evaluate(cycle * np.arange(max(round(float(one.period) / cycle), 1)))
    return within_one_turn(one, np.asarray(one._structure.layout.flatten(states)))


@by_kind("_curve.field")
def heights_of(orbit: Orbit, component: int) -> np.ndarray:
    """What a diagram shows of one component, the highest first."""
    return np.array(
        [orbit._structure.layout.flatten(part)[component] for part in orbit.extrema()[::-1]]
    )
