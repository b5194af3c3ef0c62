"""The multipliers of a large orbit, from products with its monodromy matrix. For the host."""

import contextlib
import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.precision import by_precision, real
from jaxorbit._dynamics.pointwise import rate
from jaxorbit._linalg.eigenvalues.arnoldi import (
    MOST_LEADING,
    Basis,
    RitzPairs,
    Unsettled,
    largest_pairs,
    ritz_errors,
    whole_matrix,
)
from jaxorbit._linalg.eigenvalues.rightmost import CONDITION, LEADING
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._linalg.krylov import MOST_VECTORS
from jaxorbit._problems.orbit.stability.laps import ROUGHNESS
from jaxorbit._problems.orbit.stability.monodromy import Monodromy, balancing_units
from jaxorbit._problems.orbit.stability.multipliers import WIDEST_MARGIN, Floquet, unit_columns
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.propagator import Propagator


def _rough(curve: Curve, propagator: Propagator, tolerance: float, orbit_error: float) -> Monodromy:
    """On longer steps, from nodes that are off by the orbit's error."""
    directions = np.tanh(generic_direction(curve.nodes.size)).reshape(curve.nodes.shape)
    nodes = curve.nodes + min(ROUGHNESS * orbit_error, 1e-2) * curve.accuracy.scale * directions
    moved = dataclasses.replace(curve, nodes=real(nodes))
    return Monodromy(moved, propagator, 25 * ROUGHNESS * tolerance)


class _Attempt(NamedTuple):
    basis: Basis
    scale: np.ndarray
    ritz: RitzPairs
    errors: np.ndarray
    is_sensitive: np.ndarray
    # In the state's own units, if the whole set was asked for.
    matrix: np.ndarray | None


def _attempt(
    monodromy: Monodromy, rough: Monodromy, count: int | None, most: float, *, reaches_circle: bool
) -> _Attempt | None:
    """For `count` nontrivial multipliers in at `most` so many vectors, or with None for all."""
    curve, scale, matrix = monodromy.curve, monodromy.scale, None
    along = rate(curve.field, curve.nodes[0]) / scale if curve.field.is_autonomous else None
    basis = Basis(monodromy, along)
    if count is None:
        matrix = scale[:, None] * whole_matrix(basis) / scale
        ritz = basis.ritz(len(scale)) if np.isfinite(basis.images).all() else None
    else:
        ritz = largest_pairs(basis, count, most, reaches_circle=reaches_circle)
    return ritz and _Attempt(basis, scale, ritz, *ritz_errors(basis, rough, ritz), matrix)


def _best_attempt(
    monodromy: Monodromy, rough: Monodromy, count: int | None, *, reaches_circle: bool
) -> _Attempt | None:
    """In the curve's scale; and if the multipliers are slow or sensitive there, in balanced units."""
    attempt = functools.partial(_attempt, count=count, reaches_circle=reaches_circle)
    most = MOST_VECTORS if len(monodromy.scale) > 2 * MOST_VECTORS else np.inf
    units = balancing_units(monodromy.curve)
    if not units.max() > CONDITION * units.min():
        return attempt(monodromy, rough, most=most)
    plain = other = None
    with contextlib.suppress(Unsettled):
        plain = attempt(monodromy, rough, most=MOST_LEADING + 2 * (count or 0))
        if plain is None or not plain.is_sensitive.any():
            return plain
    with contextlib.suppress(Unsettled):
        other = attempt(monodromy.in_units(units), rough.in_units(units), most=most)
    if other is not None and other.errors.max() < (plain.errors.max() if plain else np.inf):
        # The balanced matrix has lost the entries that are large in the state's own units.
        return other._replace(matrix=plain and plain.matrix)
    return plain or attempt(monodromy, rough, most=most)


def _unknown(size: int, count: int, trivial: int) -> Floquet:
    values, nan = np.full(count, np.nan + 0j), np.nan
    fields: tuple = (
        values,
        values,
        values[trivial:],
        nan,
        False,
        None,
        np.tile(values, (size, 1)),
        np.inf,
    )
    return Floquet(*fields)


def analyse_large(
    curve: Curve,
    found: Array | bool,
    orbit_error: Array | float,
    propagator: Propagator,
    count: int | None,
    *,
    whole: bool = False,
    tolerance: float | None = None,
) -> Floquet:
    """`count` of the multipliers, or the leading few; or the `whole` set, with the matrix."""
    size, trivial = curve.field.size, int(curve.field.is_autonomous)
    wanted = min(size if whole else count or LEADING, curve.field.dimension)
    tolerance = tolerance or by_precision(1e-10, 1e-5)
    if not found:
        return _unknown(size, wanted, trivial)
    attempt = _best_attempt(
        Monodromy(curve, propagator, tolerance),
        _rough(curve, propagator, tolerance, float(orbit_error)),
        None if whole else max(wanted - trivial, 1),
        reaches_circle=count is None,
    )
    if attempt is None:
        return _unknown(size, wanted, trivial)
    basis, scale, ritz, errors, is_sensitive, matrix = attempt
    if is_sensitive[0] and errors[0] > WIDEST_MARGIN:
        raise ValueError(
            f"The multipliers of this orbit of {size} components could not be computed: its "
            "monodromy matrix is so far from normal that rounding moves them, as along a one-way "
            "chain, and no scaling of the components cures that. Use a shorter chain or more "
            "diffusion, or simulate a small disturbance."
        )
    floor = float(orbit_error) + basis.trivial_error + tolerance * max(abs(ritz.values[0]), 1)
    others = np.where(abs(ritz.values) < floor, 0, ritz.values)
    values = np.append(np.ones(trivial), others)
    order = np.lexsort((-values.imag, -abs(values)))[:count][: curve.field.dimension]
    vectors = np.vstack([basis.rows[:trivial], ritz.right])[order] * scale
    error = np.max(errors) + floor
    # One comparison can come out small by chance, but a sensitive multiplier excuses no other.
    margin = 4 * (np.max(errors[~is_sensitive], initial=errors[0]) + floor)
    logs = np.log(abs(values[order])) / curve.period
    fields: tuple = (
        values[order],
        logs + 1j * np.angle(values[order]) / curve.period,
        others[: len(order) - trivial],
        abs(others[0]),
        abs(others[0]) <= 1 + min(margin, WIDEST_MARGIN),
        matrix,
        unit_columns(vectors.T),
        error,
    )
    return Floquet(*fields) if np.isfinite(error) else _unknown(size, wanted, trivial)
