"""Telling whether a cycle repeats itself, and whether two are the same."""

import dataclasses

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.blocks import take
from jaxorbit._backend.control import for_rows
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._dynamics.pointwise import angle_periods, image, on_circles, whole_turns
from jaxorbit._maps.map import MapDynamics
from jaxorbit._problems.orbit.minimal_period import count_repeats, traversed_once
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.identity import (
    distinct,
    first_of_each,
    parameter_columns,
    radius,
)
from jaxorbit._propagation.curve import Curve

_MOST_REPEATS, _MOST_IMAGES = 256, 64
# So many generic functions are averaged over a cycle.
_WAVES = 4


@count_repeats.register(MapDynamics)
def _count_repeats(curve: Curve, found: Array, error: Array) -> Array:
    nodes, period = xp.asarray(curve.nodes), curve.period
    images = (
        nodes if curve.symmetry is None else for_rows(lambda x: image(curve.symmetry, x), nodes)
    )
    repeats = np.arange(1, min(len(nodes), _MOST_REPEATS) + 1, dtype=nodes.dtype)
    later = np.arange(len(nodes), dtype=nodes.dtype) + period // repeats[:, None]
    gaps = nodes[xp.minimum(later, len(nodes) - 1).astype(np.int32)] - images
    gaps = (
        abs(gaps - whole_turns(gaps, angle_periods(curve.field, nodes[0]))) / curve.accuracy.scale
    )
    noise = xp.maximum(by_precision(1e3, 30) * error, by_precision(1e-8, 1e-5))
    returns = xp.all((xp.max(gaps, 2) < noise) | (later >= period), 1) & (period % repeats == 0)
    return xp.max(xp.where(returns, repeats, 1))


def each_once(orbits: Orbit) -> Orbit:
    """Of a batch, on the host."""
    with on_host():
        curves = [traversed_once(take(orbits, k))._curve for k in range(len(orbits.error))]
    times, periods = (real([getattr(one, name) for one in curves]) for name in ("times", "period"))
    return dataclasses.replace(
        orbits, _curve=dataclasses.replace(orbits._curve, times=times, period=periods)
    )


def _points(curve: Curve) -> np.ndarray:
    """Those of one cycle. With a symmetry, they go on through their images until these return."""
    parts = [curve.nodes[: round(float(curve.period))]]
    while curve.symmetry is not None and len(parts) < _MOST_IMAGES:
        following = np.stack([image(curve.symmetry, x) for x in parts[-1]])
        if np.max(abs(following - parts[0]) / curve.accuracy.scale) < by_precision(1e-7, 1e-3):
            break
        parts.append(following)
    return np.concatenate(parts)


def cycle_fingerprints(curves: Curve, scale: np.ndarray) -> np.ndarray:
    """For each cycle of a batch, a point that does not depend on where it starts."""
    with on_host():
        turns = angle_periods(*take((curves.field, curves.nodes[:, 0]), 0))
    units = np.append(scale[turns == 0], np.ones(2 * np.count_nonzero(turns)))
    waves = np.random.default_rng(1).normal(size=(len(units), _WAVES)) / units[:, None]
    seen = lambda points: np.sin(3 * on_circles(points, turns) @ waves + np.arange(_WAVES))
    if curves.symmetry is None:
        sums = np.sum(np.where(curves.times[:, :-1, None] < 1, seen(curves.nodes), 0), 1)
    else:
        sums = np.array([seen(_points(take(curves, k))).mean(0) for k in range(len(curves.period))])
    return np.column_stack([curves.period, sums])


@distinct.register(MapDynamics)
def _distinct(orbits: Orbit) -> Orbit:
    scale, parameters = np.max(orbits._curve.accuracy.scale, 0), parameter_columns(orbits._curve)

    def firsts(orbits: Orbit, kept: np.ndarray) -> np.ndarray:
        columns = [cycle_fingerprints(orbits._curve, scale), *(p[kept] for p in parameters)]
        return first_of_each(np.column_stack(columns), radius(orbits))

    # Copies need not be reduced one by one.
    kept = firsts(orbits, np.arange(len(orbits.error)))
    orbits = each_once(take(orbits, kept))
    return take(orbits, firsts(orbits, kept))
