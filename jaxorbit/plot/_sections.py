"""Dense samples of an orbit, and the points at which it crosses a plane."""

import numpy as np

from .._orbit.orbit import Orbit

_SAMPLES = 512
_REFINEMENTS = 6
# The longest chord in a drawing, as a share of the orbit's size.
_CHORD = 0.02


def _states(orbit: Orbit, ts: np.ndarray) -> np.ndarray:
    """Flat states at `ts`, asked for in pieces of one size so that nothing recompiles."""
    padded = np.pad(ts, (0, -len(ts) % _SAMPLES), "edge").reshape(-1, _SAMPLES)
    pieces = [orbit._structure.layout.flatten(orbit.evaluate(piece)) for piece in padded]
    return np.concatenate(pieces)[: len(ts)]


def outline(orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0 to the period and their flat states, dense wherever the motion is fast."""
    ts = np.linspace(0, float(orbit.period), _SAMPLES)
    xs = _states(orbit, ts)
    for _ in range(_REFINEMENTS):
        chords = np.max(abs(np.diff(xs, axis=0)) / np.asarray(orbit._curve.accuracy.scale), 1)
        pieces = np.clip(np.ceil(np.nan_to_num(chords) / _CHORD), 1, 16).astype(int)
        if pieces.max() == 1 or len(ts) > 64 * _SAMPLES:
            break
        long = np.flatnonzero(pieces > 1)
        new = np.concatenate([np.linspace(ts[i], ts[i + 1], pieces[i] + 1)[1:-1] for i in long])
        order = np.argsort(np.append(ts, new))
        ts, xs = np.append(ts, new)[order], np.concatenate([xs, _states(orbit, new)])[order]
    return ts, xs


def crossings(orbit: Orbit, component: int, level: float, direction: int) -> np.ndarray:
    """The flat states at which `component` passes `level`: upwards (1), downwards (-1) or both."""
    ts, xs = outline(orbit)
    if orbit._curve.symmetry is None:
        xs[-1] = xs[0]
    above = xs[:, component] >= level
    changes = np.diff(above.astype(int))
    found = np.flatnonzero((changes != 0) & (changes * direction >= 0))
    if not len(found):
        return xs[:0]
    low, high, at_low, at_high = ts[found], ts[found + 1], xs[found], xs[found + 1]
    for _ in range(6):
        heights = at_low[:, component] - level, at_high[:, component] - level
        middle = low + (high - low) * heights[0] / (heights[0] - heights[1])
        states = _states(orbit, middle)
        is_low = (states[:, component] >= level) == above[found]
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        at_low, at_high = (
            np.where(is_low[:, None], states, at_low),
            np.where(is_low[:, None], at_high, states),
        )
    return states
