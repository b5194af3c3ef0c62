"""From a point, a trajectory or an orbit to the segments that a solve starts from."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import for_rows, stop_gradient
from jaxorbit._backend.precision import real_dtype
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.pointwise import forcing_period, image
from jaxorbit._dynamics.state import Layout, Trajectory, as_state, read_state
from jaxorbit._problems.orbit.options import max_segments
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.shooting.problem import Formulation
from jaxorbit._problems.orbit.shooting.segments import snap_to_steps
from jaxorbit._problems.orbit.shooting.solve_state import Guess
from jaxorbit._propagation.curve import Curve, equally_spaced

# Room for the segments that the solve may cut by itself.
_POINT_CAPACITY = 8
_TRAJECTORY_CAPACITY = 64


class BareState(NamedTuple):
    x: Array


class Samples(NamedTuple):
    ts: Array
    xs: Array


Source = BareState | Samples | Curve


def read_guess(guess: PyTree, batch_axes: int = 0) -> tuple[Layout, Source]:
    if isinstance(guess, Orbit):
        if np.ndim(guess.period) != batch_axes:
            raise ValueError("The guess is a batch of orbits. Pass one, or use `find_orbits`.")
        return guess._structure.layout, guess._curve
    if not isinstance(guess, Trajectory):
        layout, x = read_state(guess, batch_axes)
        return layout, BareState(x)
    ts = namespace(guess.ts).asarray(guess.ts, real_dtype())
    rows = guess.xs
    if type(rows) is list and len(rows) == ts.size and all(np.iterable(row) for row in rows):
        rows = [list(row) for row in rows]
    states = as_state(rows)
    shapes = [leaf.shape for leaf in jax.tree.leaves(states)]
    if (
        ts.ndim != batch_axes + 1
        or ts.shape[-1] < 2
        or any(s[: ts.ndim] != ts.shape for s in shapes)
    ):
        raise ValueError(
            f"A Trajectory needs two or more times and one state for each, with time as the "
            f"leading axis, but `ts` has shape {ts.shape} and `xs` has {shapes}. SciPy's "
            "solution goes in as `Trajectory(sol.t, sol.y.T)`."
        )
    layout = Layout.of(states, ts.ndim)
    return layout, Samples(ts, layout.flatten(states))


def check_values(source: Source, period: Array | None) -> None:
    """Name what is wrong with the values that are concrete; the solve flags the others."""
    for values in (source.nodes,) if isinstance(source, Curve) else source:
        if not is_traced(values) and not np.isfinite(values).all():
            raise ValueError("The guess contains NaN or infinity. Pass finite numbers.")
    if isinstance(source, Samples) and not is_traced(source.ts) and np.any(np.diff(source.ts) <= 0):
        raise ValueError("The times of the Trajectory must rise. Sort them and drop repeats.")
    if period is not None and period.ndim:
        raise ValueError(
            f"`period` must be one number, but has shape {period.shape}. For many guesses, use "
            "`find_orbits`."
        )
    if period is not None and not is_traced(period) and not 0 < float(period) < np.inf:
        raise ValueError(
            f"`period` must be positive and finite, not {period}. Pass None to estimate it."
        )


@by_kind()
def capacity_for(
    field: Dynamics,
    source: Source,
    period: Array | None,
    formulation: Formulation,
    segments: int | None,
) -> int:
    """The room for segments. `source` and `period` may have an axis of entries."""
    if segments is not None:
        return segments
    if isinstance(source, Curve):
        return source.nodes.shape[-2]
    wanted = _POINT_CAPACITY
    if isinstance(source, Samples):
        wanted = min(_TRAJECTORY_CAPACITY, max(wanted, 2 * source.ts.shape[-1]))
    return min(wanted, max_segments(field.size))


@by_kind()
def implied_period(field: Dynamics, source: Source, symmetry: Function | None) -> Array:
    """The period that a guess suggests when none is given."""
    if isinstance(source, Curve):
        if field.is_forced and source.field.is_forced:
            return source.period * (forcing_period(field) / forcing_period(source.field))
        return source.period
    if isinstance(source, BareState):
        return forcing_period(field)
    # The last sample may close the loop, or stop one step short of it as `Orbit.sample` does.
    ts, xs = source
    spread = xp.ptp(xs, 0)
    target = xs[0] if symmetry is None else image(symmetry, xs[0])
    stride, gap = (v / xp.where(spread > 0, spread, 1) for v in (xs[-1] - xs[-2], target - xs[-1]))
    strides = xp.sum(gap * stride) / xp.sum(stride**2)
    short = xp.sum(gap**2) > xp.sum(stride**2) / 16
    extra = xp.where(short & ((strides > 0) | (len(ts) < 16)), ts[-1] - ts[-2], 0)
    return ts[-1] - ts[0] + extra


@by_kind()
def first_segments(
    field: Dynamics,
    source: Source,
    period: Array,
    capacity: int,
    count: int | Literal["any"],
    steps: int | None,
) -> Guess:
    """`count` segments of equal duration, or as many as suit the source."""
    dtype, unchained = real_dtype(), xp.zeros(capacity, bool)

    def equal_times(count: int) -> Array:
        return snap_to_steps(xp.minimum(xp.arange(capacity + 1, dtype=dtype) / count, 1), steps)

    if isinstance(source, BareState):
        times = equal_times(1 if count == "any" else count)
        chained = (times[:-1] > 0) & (times[:-1] < 1)
        return Guess(xp.broadcast_to(source.x, (capacity, field.size)), times, chained)
    if isinstance(source, Curve):
        spare = capacity - len(source.nodes)
        if count == "any" and spare >= 0:
            nodes = xp.concatenate([source.nodes, xp.repeat(source.nodes[:1], spare, 0)])
            return Guess(nodes, xp.append(source.times, xp.ones(spare, dtype)), unchained)
        inner = equally_spaced(stop_gradient(source), xp.asarray(True), capacity)[1][1:]
        return Guess(xp.concatenate([source.nodes[:1], inner]), equal_times(capacity), unchained)

    ts, xs = source
    fractions, x0 = stop_gradient((ts - ts[0]) / period), xs[0]
    if not field.is_autonomous:
        # The orbit starts at t = 0, which the samples meet after a whole number of cycles.
        cycle = forcing_period(field) if field.is_forced else period
        origin = cycle * xp.ceil(ts[0] / cycle - 1e-9)
        x0 = for_rows(lambda values: xp.interp(origin, ts, values), xs.T)
        fractions = stop_gradient(((ts - origin) / period) % 1)
    wanted = equal_times(min(len(ts), max(capacity // 2, 1)) if count == "any" else count)[1:-1]
    # Nodes sit on samples, since interpolation would add an error of its own.
    order = xp.argsort(fractions)
    fractions = fractions[order]
    nearest = xp.searchsorted((fractions[1:] + fractions[:-1]) / 2, wanted)
    used = (wanted < 1) & (fractions[nearest] < 1 - 1e-6)
    nodes = xp.concatenate([x0[None], xp.where(used[:, None], xs[order[nearest]], x0)])
    times = xp.concatenate([xp.zeros(1), xp.where(used, fractions[nearest], 1), xp.ones(1)])
    return Guess(nodes, xp.where(xp.all(xp.diff(ts) > 0), times, np.nan), unchained)


def with_spares(arrays: Sequence[Array]) -> list[Array]:
    """Nodes or their times, each made as long as the longest by repeating its last row."""
    rows = np.arange(max(map(len, arrays)))
    return [v if len(v) == len(rows) else v[np.minimum(rows, len(v) - 1)] for v in arrays]


def stack_orbits(orbits: Sequence[Orbit]) -> Orbit:
    """Orbits of one system as a batch. Those with fewer nodes get spare ones."""
    first, curves = orbits[0], [orbit._curve for orbit in orbits]
    spared = with_spares([one.nodes for one in curves]), with_spares([one.times for one in curves])

    def padded(orbit: Orbit, nodes: Array, times: Array) -> Orbit:
        propagator = first._curve.propagator
        curve = dataclasses.replace(orbit._curve, nodes=nodes, times=times, propagator=propagator)
        return dataclasses.replace(orbit, _curve=curve, _design=None, _structure=first._structure)

    try:
        return jax.tree.map(
            lambda *leaves: namespace(leaves).stack(leaves), *map(padded, orbits, *spared)
        )
    except ValueError as error:
        raise ValueError("These orbits belong to different systems. Pass orbits of one.") from error
