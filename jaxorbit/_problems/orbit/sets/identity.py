"""Telling whether two orbits are the same curve, from integrals that do not depend on the phase."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.blocks import (
    NEVER,
    Price,
    block_size,
    is_repeated,
    map_entries,
    nans_allowed,
    take,
)
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import by_precision, integer, real
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._problems.orbit.minimal_period import traversed_once
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.symmetric import first_on_each_curve
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.mesh import Accuracy, max_steps
from jaxorbit._propagation.runge_kutta.bundle import SMALL_STATE
from jaxorbit._propagation.runge_kutta.dense import shoot
from jaxorbit._propagation.runge_kutta.scheme import Scheme
from jaxorbit._propagation.shot import Path, Plan

_INTEGRALS = 5
_PRICE = Price(entries=4096, seconds=1, entries_for_lanes=12_000)
_PRICE_OF_REDUCING = _PRICE._replace(seconds=3)


class View(NamedTuple):
    """Two generic directions in the state space, in which all the orbits are observed."""

    centre: np.ndarray
    directions: np.ndarray

    @classmethod
    def around(cls, centre: np.ndarray, scale: np.ndarray) -> "View":
        directions = np.random.default_rng(1).normal(size=(2, len(scale)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) * scale
        return cls(centre, directions.astype(centre.dtype))


def _observed(shared: tuple[Dynamics, View, Array], t: Array, state: Array, _: Array) -> Array:
    field, view, period = shared
    x = state[: field.size]
    if field.angles:
        # The whole turns of an angle must not show.
        periods = field.turns(x)
        phases = 2 * np.pi * x / jnp.where(periods > 0, periods, 1) + 0.7
        seen = jnp.where(
            periods > 0, jnp.sin(phases) / (abs(view.directions).sum(0)), x - view.centre
        )
        a, b = jnp.sum(view.directions * seen, 1)
    elif len(state) <= SMALL_STATE:
        # Scalar by scalar, which XLA vectorises across lanes.
        parts = [state[i] for i in range(field.size)]
        a, b = (
            sum(w[i] * (v - view.centre[i]) for i, v in enumerate(parts)) for w in view.directions
        )
        x = jnp.stack(parts)
    else:
        a, b = jnp.sum(view.directions * (x - view.centre), 1)
    g, angle = a + b * b, 2 * np.pi * t / period
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    waves = cos, sin, cos * cos - sin * sin, 2 * cos * sin
    observed = [b + a * (a + b) * (1 + b), *(g * wave for wave in waves)]
    return jnp.concatenate([field(t, x), jnp.stack([value / period for value in observed])])


def _vectorises(curve: Curve) -> bool:
    return curve.propagator.fitted(curve.field).vectorises(curve.field)


def _integrals(arguments: tuple[Curve, View]) -> Array:
    """The sizes of an observable's first two harmonics, their relative phase, and another's mean.

    Without the phase, the same turns in reverse order can agree to seven digits.
    """

    def run(curve: Curve, view: View) -> Array:
        def extend(array: Array, value: float) -> Array:
            added = xp.full((*array.shape[:-1], _INTEGRALS), value, array.dtype)
            return xp.concatenate([array, added], -1)

        tolerance = xp.maximum(curve.accuracy.tolerance, by_precision(1e-10, 1e-6))
        scale, keeps_sign = (
            extend(curve.accuracy.scale, 1),
            extend(curve.accuracy.keeps_sign, False),
        )
        accuracy = Accuracy(
            tolerance, xp.full_like(tolerance, 1e-2), scale, keeps_sign, curve.accuracy.refinements
        )
        path = Path(extend(curve.nodes, 0), curve.period[None])
        limit, chained = integer(4 * max_steps(curve.field.size)), xp.zeros(len(path.nodes), bool)
        plan = Plan(curve.times, chained, accuracy, limit, xp.asarray(True))
        shot = shoot(
            _observed,
            (curve.field, view, curve.period),
            cast(Scheme, curve.propagator.fitted(curve.field)),
            path,
            plan,
        )
        total = xp.sum(xp.where(curve.times[:-1, None] < 1, shot.ends[:, -_INTEGRALS:], 0), 0)
        mean, cos, sin, cos_2, sin_2 = total
        powers = xp.stack([cos**2 + sin**2, cos_2**2 + sin_2**2])
        twist = (2 * cos * sin * cos_2 - (cos**2 - sin**2) * sin_2) / (xp.sum(powers) + 1e-30)
        return xp.append(xp.sqrt(powers), xp.stack([twist, mean]))

    return in_groups(run, vectorise=_vectorises(arguments[0]))(*arguments)


def _once(arguments: tuple[Orbit, tuple]) -> tuple[Array, Array]:
    curve = traversed_once(arguments[0])._curve
    return curve.times, curve.period


def _each_once(orbits: Orbit) -> tuple[np.ndarray, np.ndarray]:
    is_matrix_free = orbits._curve.propagator.is_matrix_free
    return map_entries(_once, orbits, 1, NEVER if is_matrix_free else _PRICE_OF_REDUCING)


def radius(orbits: Orbit) -> float:
    """How far apart the fingerprints of one orbit can be."""
    return max(by_precision(1e-7, 1e-3), min(30 * float(np.max(orbits.error, initial=0)), 1e-2))


def _block(curve: Curve) -> int:
    return block_size(_vectorises(curve), 64 * curve.nodes.shape[1] * curve.nodes.shape[2])


def fingerprints(orbits: Orbit, view: View) -> tuple[Orbit, np.ndarray]:
    """A batch of orbits, each traversed once, and for each a point that stands for its curve."""
    curve, block = orbits._curve, _block(orbits._curve)
    integrals = map_entries(_integrals, curve, block, _PRICE, view)
    # An orbit traversed twice has no first harmonic.
    suspects = np.flatnonzero(integrals[:, 0] < 100 * radius(orbits))
    if len(suspects):
        times, periods = real(curve.times).copy(), real(curve.period).copy()
        times[suspects], periods[suspects] = _each_once(take(orbits, suspects))
        curve = dataclasses.replace(curve, times=times, period=periods)
        integrals[suspects] = map_entries(_integrals, take(curve, suspects), block, _PRICE, view)
    points = np.column_stack([np.log(curve.period), np.arcsinh(integrals)])
    return dataclasses.replace(orbits, _curve=curve), points


def clusters(points: np.ndarray, distance: float) -> np.ndarray:
    """For each point, the number of its cluster."""
    # Merging on a grid first keeps a cluster of a million from giving a trillion pairs.
    cells = np.floor(points / distance)
    _, first, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    pairs = KDTree(points[first]).query_pairs(2 * distance, p=np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(first), len(first)))
    return connected_components(links, directed=False)[1][cell.ravel()]


def first_of_each(points: np.ndarray, distance: float) -> np.ndarray:
    """The first index of each cluster of points, in order."""
    return np.sort(np.unique(clusters(points, distance), return_index=True)[1])


def _distinct_by_paths(orbits: Orbit, parameters: list[np.ndarray]) -> Orbit:
    times, periods = _each_once(orbits)
    curve = dataclasses.replace(orbits._curve, times=times, period=periods)
    groups = clusters(np.column_stack([np.log(periods), *parameters]), radius(orbits))
    kept = first_on_each_curve(curve, groups, 10 * radius(orbits))
    return take(dataclasses.replace(orbits, _curve=curve), kept)


def parameter_columns(curves: Curve) -> list[np.ndarray]:
    """Those that differ between the entries, each at most 1 in size."""
    varied = (leaf for leaf in jax.tree.leaves(curves.field) if not is_repeated(leaf))
    columns = (leaf.reshape(len(leaf), -1) for leaf in varied if leaf.dtype.kind in "fiu")
    return [column / np.maximum(abs(column).max(0), 1e-30) for column in columns]


@by_kind("_curve.field")
@nans_allowed()
def distinct(orbits: Orbit) -> Orbit:
    """The first orbit on each curve, from a batch that holds at least one and no failures."""
    curve = orbits._curve
    view = View.around(np.median(curve.nodes[:, 0], 0), np.median(curve.accuracy.scale, 0))
    parameters = parameter_columns(curve)
    # Copies that start at the same point need not be integrated.
    starts = np.column_stack(
        [np.log(curve.period), (curve.nodes[:, 0] - view.centre) @ view.directions.T]
    )
    earlier = first_of_each(np.column_stack([starts, *parameters]), 1e-3 * radius(orbits))
    if curve.symmetry is not None or curve.propagator.is_matrix_free:
        return _distinct_by_paths(take(orbits, earlier), [p[earlier] for p in parameters])
    orbits, points = fingerprints(take(orbits, earlier), view)
    points = np.column_stack([points, *(p[earlier] for p in parameters)])
    return take(orbits, first_of_each(points, radius(orbits)))
