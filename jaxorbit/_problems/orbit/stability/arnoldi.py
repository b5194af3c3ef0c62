"""The multipliers of a large orbit, from products with its monodromy matrix. For the host."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._dynamics.pointwise import rate
from jaxorbit._dynamics.products import BLOCK
from jaxorbit._linalg.decompositions import two_sided_eigen
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._linalg.krylov import extended
from jaxorbit._problems.orbit.shooting.subspace import MOST_VECTORS
from jaxorbit._problems.orbit.stability.laps import ROUGHNESS
from jaxorbit._problems.orbit.stability.monodromy import Monodromy, balancing_units
from jaxorbit._problems.orbit.stability.multipliers import WIDEST_MARGIN, Floquet, unit_columns
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.runge_kutta.scheme import Method

# How many a large orbit gives unasked, besides any further ones outside the unit circle.
LEADING = 8
MOST_LEADING = MOST_VECTORS // 4
# Multipliers this close count as copies of one. Each start vector finds one copy.
_SAME = 1e-6
# A condition number up to this is that of an ordinary matrix.
_CONDITION = 100


class _Ritz(NamedTuple):
    """The nontrivial eigenvalues of a projection, by falling modulus, with vectors as rows."""

    values: np.ndarray
    # Each left vector has a product of 1 with its right one.
    left: np.ndarray
    right: np.ndarray
    residuals: np.ndarray
    conditions: np.ndarray


class _Basis:
    """Orthonormal rows, and their images. The flow's direction, if there is one, is the first."""

    def __init__(self, monodromy: Monodromy) -> None:
        curve, self.monodromy, self.random = monodromy.curve, monodromy, np.random.default_rng(0)
        self.rows = self.images = np.zeros((0, curve.field.size))
        self.trivial, self.trivial_error = int(curve.field.is_autonomous), 0.0
        if not self.trivial:
            return
        # A lap clears the rate of the noise that fast modes put into it, but feeds unstable ones.
        along, tried = rate(curve.field, curve.nodes[0])[None] / monodromy.scale, []
        for _ in range(2):
            along = along / np.linalg.norm(along)
            tried.append((along, along := monodromy(along)))
        self.rows, self.images = min(tried, key=lambda pair: np.linalg.norm(pair[0] - pair[1]))
        self.trivial_error = float(abs(np.vdot(self.rows, self.images) - 1))

    def generic(self, count: int) -> np.ndarray:
        return self.random.normal(size=(count, self.rows.shape[1]))

    def add(self, directions: np.ndarray) -> np.ndarray:
        """The images of the new rows. A direction that is in the basis gives way to a generic one."""
        before, size = self.rows.shape
        for direction in directions[: size - before]:
            rows = extended(self.rows, direction)
            self.rows = rows if rows[-1].any() else extended(self.rows, self.generic(1)[0])
        self.images = np.vstack([self.images, self.monodromy(self.rows[before:])])
        return self.images[before:]

    def ritz(self, count: int) -> _Ritz:
        first, matrix = self.trivial, self.rows @ self.images.T
        values, left, right = two_sided_eigen(matrix[first:, first:])
        order = np.lexsort((-values.imag, -abs(values)))[:count]
        values, left, right = values[order], left[:, order].conj().T, right[:, order].T
        images = right @ self.images[first:]
        residuals = np.linalg.norm(images - (images @ self.rows.T) @ self.rows, axis=1)
        left = left / np.sum(left * right, 1)[:, None]
        conditions = np.linalg.norm(left, axis=1)
        if len(self.rows) < self.rows.shape[1]:
            # The basis holds only a part of each left vector. Its products with the random starts
            # tell the length of the whole (Kenney and Laub, 1994).
            products = np.mean(abs(left[:, :BLOCK]) ** 2, 1)
            conditions = np.maximum(conditions, np.sqrt(self.rows.shape[1] * products))
        gaps = np.where(values == 1, self.monodromy.tolerance, values - 1)[:, None]
        along = right @ matrix[:first, first:].T / gaps
        right = np.hstack([along, right]) @ self.rows
        return _Ritz(values, left @ self.rows[first:], right, residuals, conditions)


class _Unsettled(ValueError):
    """The multipliers have not converged in the vectors that were allowed."""


def _is_sensitive(basis: _Basis, ritz: _Ritz, residuals: np.ndarray) -> np.ndarray:
    """Whether these residuals cost more than two thirds of the digits, and more than they should."""
    allowed = max(epsilon() ** (1 / 3), _CONDITION * 100 * basis.monodromy.tolerance)
    moduli = abs(ritz.values)
    return np.minimum(ritz.conditions * residuals, moduli) > allowed * np.maximum(moduli, 1)


def _have_converged(basis: _Basis, ritz: _Ritz) -> np.ndarray:
    least = basis.monodromy.tolerance * np.maximum(abs(ritz.values), 1)
    # A sensitive one goes on for as long as the products are accurate.
    is_sensitive = _is_sensitive(basis, ritz, ritz.residuals)
    return ritz.residuals <= least * np.where(is_sensitive, 1 / 100, 100)


def _leading(basis: _Basis, count: int, most: float, *, reaches_circle: bool) -> _Ritz | None:
    """Block Arnoldi, for `count` nontrivial multipliers; None if the products fail."""
    size, block, due = basis.rows.shape[1], basis.generic(BLOCK), 0.0
    while np.isfinite(block := basis.add(block)).all() and np.isfinite(basis.images).all():
        is_whole = len(basis.rows) == size
        if len(basis.rows) - basis.trivial <= max(count, due) and not is_whole:
            continue
        # A large projection's eigenvalues take longer than a block of products.
        ritz, due = (
            basis.ritz(count),
            min(len(basis.rows) * (1 + len(basis.rows) / 2000), most) - BLOCK,
        )
        has_converged = _have_converged(basis, ritz)
        matter = ritz.values[abs(ritz.values) > _SAME]
        copies = np.sum(abs(matter[:, None] - matter) < _SAME * abs(matter), 1).max(initial=0)
        if is_whole or has_converged.all():
            if reaches_circle and abs(ritz.values[-1]) > 1 and count < min(size - 1, MOST_LEADING):
                count += LEADING
            elif len(block) <= copies < count and not is_whole:
                block = np.vstack([block, basis.generic(BLOCK)])
            else:
                return ritz
        if is_whole:
            return basis.ritz(count)
        if len(basis.rows) >= most:
            raise _Unsettled(
                f"Only the first {int(np.argmin(has_converged))} nontrivial multipliers of this orbit "
                f"have settled in {MOST_VECTORS} Krylov vectors: the others lie too close together, "
                "or its monodromy matrix is far from normal, as along a one-way chain. "
                "Pass a smaller `count`, or use a model with fewer components."
            )
    return None


def _whole(basis: _Basis) -> np.ndarray:
    """The matrix, from its range, which is small if most multipliers are zero to rounding."""
    monodromy, size = basis.monodromy, basis.rows.shape[1]
    span, fresh = basis.rows, np.inf
    while fresh > monodromy.tolerance / 100 and len(span) < size:
        images, known = monodromy(basis.generic(4 * BLOCK)), len(span)
        rows, triangle = np.linalg.qr(np.vstack([span, images]).T)
        span, fresh = rows.T, abs(triangle.diagonal()[-1]) / max(abs(triangle).max(), 1)
        fresh = fresh if len(span) > known else 0
    matrix = span.T @ monodromy.transposed(span)
    rows = np.linalg.qr(np.vstack([basis.rows, span]).T, "complete")[0].T
    basis.rows, basis.images = rows, rows @ matrix.T
    return matrix


def _errors(basis: _Basis, rough: Monodromy, ritz: _Ritz) -> tuple[np.ndarray, np.ndarray]:
    """Those of the leading ones, and which are sensitive. `rough` shows what the steps have cost."""
    ritz = _Ritz(*(part[:LEADING] for part in ritz))
    values, left, right, residuals, conditions = ritz
    # The vector of a second multiplier at 1 is nearly all along the flow, where no error counts.
    flow = basis.rows[: basis.trivial]
    right = right - right @ flow.T @ flow
    # Two real vectors stand for a pair.
    real_parts = np.vstack([right.real[values.imag >= 0], right.imag[values.imag > 0]])
    parts = np.linalg.qr(real_parts.T)[0].T
    moved = np.sum(left * (right @ parts.T @ rough(parts)), 1)
    residuals = residuals + np.finfo(float).eps * np.linalg.norm(basis.images, axis=1).max()
    if conditions[0] > _CONDITION:
        # The basis does not see the noise of its own products.
        noise = basis.monodromy(parts) - parts @ basis.rows.T @ basis.images
        residuals = residuals + np.linalg.norm(right @ parts.T @ noise, axis=1)
    errors, is_sensitive = residuals * conditions, _is_sensitive(basis, ritz, residuals)
    # Rounding scatters a Jordan block as many times further than that as it has rows.
    errors = np.where(is_sensitive, errors * len(basis.rows), errors) + abs(moved - values)
    # A cluster near zero is badly conditioned, but stays there.
    bounds = np.where(is_sensitive, 2 * abs(values), np.where(abs(values) < _SAME, _SAME, np.inf))
    return np.minimum(errors, bounds) / np.maximum(abs(values), 1), is_sensitive


def _rough(curve: Curve, method: Method, tolerance: float, orbit_error: float) -> Monodromy:
    """On longer steps, from nodes that are off by the orbit's error."""
    directions = np.tanh(generic_direction(curve.nodes.size)).reshape(curve.nodes.shape)
    nodes = curve.nodes + min(ROUGHNESS * orbit_error, 1e-2) * curve.accuracy.scale * directions
    moved = dataclasses.replace(curve, nodes=real(nodes))
    return Monodromy(moved, method, 25 * ROUGHNESS * tolerance)


class _Attempt(NamedTuple):
    basis: _Basis
    ritz: _Ritz
    errors: np.ndarray
    is_sensitive: np.ndarray
    # In the state's own units, if the whole set was asked for.
    matrix: np.ndarray | None


def _attempt(
    monodromy: Monodromy, rough: Monodromy, count: int | None, most: float, *, reaches_circle: bool
) -> _Attempt | None:
    """For `count` nontrivial multipliers in at `most` so many vectors, or with None for all."""
    basis, scale, matrix = _Basis(monodromy), monodromy.scale, None
    if count is None:
        matrix = scale[:, None] * _whole(basis) / scale
        ritz = basis.ritz(len(scale)) if np.isfinite(basis.images).all() else None
    else:
        ritz = _leading(basis, count, most, reaches_circle=reaches_circle)
    return ritz and _Attempt(basis, ritz, *_errors(basis, rough, ritz), matrix)


def _best_attempt(
    monodromy: Monodromy, rough: Monodromy, count: int | None, *, reaches_circle: bool
) -> _Attempt | None:
    """In the curve's scale; and if the multipliers are slow or sensitive there, in balanced units."""
    attempt = functools.partial(_attempt, count=count, reaches_circle=reaches_circle)
    most = MOST_VECTORS if len(monodromy.scale) > 2 * MOST_VECTORS else np.inf
    units = balancing_units(monodromy.curve)
    if not units.max() > _CONDITION * units.min():
        return attempt(monodromy, rough, most=most)
    plain = other = None
    with contextlib.suppress(_Unsettled):
        plain = attempt(monodromy, rough, most=MOST_LEADING + 2 * (count or 0))
        if plain is None or not plain.is_sensitive.any():
            return plain
    with contextlib.suppress(_Unsettled):
        other = attempt(monodromy.in_units(units), rough.in_units(units), most=most)
    if other is not None and other.errors.max() < (plain.errors.max() if plain else np.inf):
        # The balanced matrix has lost the entries that are large in the state's own units.
        return other._replace(matrix=plain and plain.matrix)
    return plain or attempt(monodromy, rough, most=most)


def _unknown(size: int, count: int, trivial: int) -> Floquet:
    values, nan = np.full(count, np.nan + 0j), np.nan
    fields: Any = (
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
    found: Any,
    orbit_error: Any,
    method: Method,
    count: int | None,
    *,
    whole: bool = False,
    tolerance: float | None = None,
) -> Floquet:
    """`count` of the multipliers, or the leading few; or the `whole` set, with the matrix."""
    size, trivial = curve.field.size, int(curve.field.is_autonomous)
    wanted = size if whole else min(count or LEADING, size)
    tolerance = tolerance or by_precision(1e-10, 1e-5)
    if not found:
        return _unknown(size, wanted, trivial)
    attempt = _best_attempt(
        Monodromy(curve, method, tolerance),
        _rough(curve, method, tolerance, float(orbit_error)),
        None if whole else max(wanted - trivial, 1),
        reaches_circle=count is None,
    )
    if attempt is None:
        return _unknown(size, wanted, trivial)
    basis, ritz, errors, is_sensitive, matrix = attempt
    if is_sensitive[0] and errors[0] > WIDEST_MARGIN:
        raise ValueError(
            f"The multipliers of this orbit of {size} components could not be computed: its "
            "monodromy matrix is so far from normal that rounding moves them, as along a one-way "
            "chain, and no scaling of the components cures that. Use a shorter chain or more "
            "diffusion, or simulate a small disturbance."
        )
    floor = float(orbit_error) + basis.trivial_error + tolerance * max(abs(ritz.values[0]), 1)
    others = np.where(abs(ritz.values) < floor, 0, ritz.values)
    values, scale = np.append(np.ones(trivial), others), basis.monodromy.scale
    order = np.lexsort((-values.imag, -abs(values)))[:count]
    vectors = np.vstack([basis.rows[:trivial], ritz.right])[order] * scale
    error = np.max(errors) + floor
    # One comparison can come out small by chance, but a sensitive multiplier excuses no other.
    margin = 4 * (np.max(errors[~is_sensitive], initial=errors[0]) + floor)
    logs = np.log(abs(values[order])) / curve.period
    fields: Any = (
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
