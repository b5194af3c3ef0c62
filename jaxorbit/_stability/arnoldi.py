"""The multipliers of a large orbit, from products with its monodromy matrix. For the host."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import linalg as operators

from .._flow.course import Plan
from .._flow.curve import Curve
from .._flow.large_shot import shoot_large
from .._flow.large_steps import Motion
from .._flow.mesh import generic_direction, max_steps
from .._flow.pointwise import image_change, image_credit, rate
from .._flow.stepper import Method
from .._model.precision import by_precision, real
from .._shooting.subspace import MOST_VECTORS, extended
from .._sparse.products import BLOCK
from .floquet import WIDEST_MARGIN, Floquet, unit_columns
from .periodic_qr import ROUGHNESS

# How many a large orbit gives unasked, besides any further ones outside the unit circle.
LEADING = 8
MOST_LEADING = MOST_VECTORS // 4
# Multipliers this close count as copies of one. Each start vector finds one copy.
_SAME = 1e-6


class _Monodromy:
    """Acts on rows, in units of the curve's scale. Gives NaN if the path could not be followed."""

    def __init__(self, curve: Curve, method: Method, tolerance: float) -> None:
        accuracy = curve.accuracy._replace(
            tolerance=real(tolerance), probe_tolerance=real(tolerance)
        )
        chained, limit = np.zeros(len(curve.nodes), bool), 2 * max_steps(curve.field.size)
        motion, plan = (
            Motion(curve.field, (), curve.period[None]),
            Plan(curve.times, chained, accuracy, limit, True),
        )
        shot = shoot_large(motion, method, curve.nodes, plan, records=True, probes=True)
        self.curve, self.tape, self.tolerance = curve, shot.extra, tolerance
        self.scale = curve.accuracy.scale * (1 if shot.finished else np.nan)

    def _undone(self, rows: np.ndarray, *, transposed: bool) -> np.ndarray:
        symmetry, x = self.curve.symmetry, self.curve.nodes[0]
        if symmetry is None:
            return rows
        products = [lambda v, k=k: k(symmetry, x, v) for k in (image_change, image_credit)]
        operator = operators.LinearOperator(
            (len(x),) * 2, *products[:: -1 if transposed else 1], dtype=x.dtype
        )
        stop = {"atol": self.tolerance / 1e3, "btol": self.tolerance / 1e3}
        return np.stack([operators.lsqr(operator, row, **stop)[0] for row in rows])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rows = rows * self.scale
        for k in range(len(self.tape.segments)):
            rows = self.tape.push(k, rows)
        return self._undone(rows, transposed=False) / self.scale

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        rows = self._undone(rows / self.scale, transposed=True)
        for k in reversed(range(len(self.tape.segments))):
            rows = self.tape.pull(k, rows)[0]
        return rows * self.scale


class _Ritz(NamedTuple):
    """The nontrivial eigenvalues of a projection, by falling modulus, with vectors as rows."""

    values: np.ndarray
    # Each left vector has a product of 1 with its right one.
    left: np.ndarray
    right: np.ndarray
    residuals: np.ndarray


class _Basis:
    """Orthonormal rows, and their images. The flow's direction, if there is one, is the first."""

    def __init__(self, monodromy: _Monodromy) -> None:
        curve, self.monodromy, self.random = monodromy.curve, monodromy, np.random.default_rng(0)
        self.rows = self.images = np.zeros((0, curve.field.size))
        self.trivial, self.trivial_error = int(curve.field.is_autonomous), 0.0
        if not self.trivial:
            return
        # A lap clears the rate of the noise that fast modes put into it, but feeds unstable ones.
        along, tried = rate(curve.field, curve.nodes[0])[None] / curve.accuracy.scale, []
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
        values, left, right = linalg.eig(matrix[first:, first:], left=True)
        order = np.lexsort((-values.imag, -abs(values)))[:count]
        values, left, right = values[order], left[:, order].conj().T, right[:, order].T
        images = right @ self.images[first:]
        residuals = np.linalg.norm(images - (images @ self.rows.T) @ self.rows, axis=1)
        left = left / np.sum(left * right, 1)[:, None] @ self.rows[first:]
        gaps = np.where(values == 1, self.monodromy.tolerance, values - 1)[:, None]
        along = right @ matrix[:first, first:].T / gaps
        return _Ritz(values, left, np.hstack([along, right]) @ self.rows, residuals)


def _leading(basis: _Basis, count: int, *, reaches_circle: bool) -> _Ritz | None:
    """Block Arnoldi, for `count` nontrivial multipliers; None if the products fail."""
    size, block = basis.rows.shape[1], basis.generic(BLOCK)
    while np.isfinite(block := basis.add(block)).all() and np.isfinite(basis.images).all():
        is_whole = len(basis.rows) == size
        if len(basis.rows) - basis.trivial <= count and not is_whole:
            continue
        ritz = basis.ritz(count)
        has_converged = ritz.residuals <= 100 * basis.monodromy.tolerance * np.maximum(
            abs(ritz.values), 1
        )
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
        if len(basis.rows) >= MOST_VECTORS and size > 2 * MOST_VECTORS:
            raise ValueError(
                f"Only the first {int(np.argmin(has_converged))} nontrivial multipliers of this orbit "
                f"have settled in {MOST_VECTORS} Krylov vectors: the others lie too close together. "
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


def _errors(basis: _Basis, method: Method, ritz: _Ritz, orbit_error: float) -> np.ndarray:
    """How far the leading ones move on longer steps, from nodes that are off by the orbit's error."""
    curve, tolerance = basis.monodromy.curve, basis.monodromy.tolerance
    directions = np.tanh(generic_direction(curve.nodes.size)).reshape(curve.nodes.shape)
    nodes = curve.nodes + min(ROUGHNESS * orbit_error, 1e-2) * curve.accuracy.scale * directions
    rough = _Monodromy(
        dataclasses.replace(curve, nodes=real(nodes)), method, 25 * ROUGHNESS * tolerance
    )
    values, left, right, residuals = (part[:LEADING] for part in ritz)
    # The vector of a second multiplier at 1 is nearly all along the flow, where no error counts.
    flow = basis.rows[: basis.trivial]
    right = right - right @ flow.T @ flow
    # Two real vectors stand for a pair.
    parts = np.linalg.qr(np.vstack([right.real[values.imag >= 0], right.imag[values.imag > 0]]).T)[
        0
    ].T
    moved = np.sum(left * (right @ parts.T @ rough(parts)), 1)
    errors = abs(moved - values) + residuals * np.linalg.norm(left, axis=1)
    # A cluster at zero is badly conditioned, but stays near zero.
    return np.minimum(errors, np.where(abs(values) < _SAME, _SAME, np.inf)) / np.maximum(
        abs(values), 1
    )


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
    basis, matrix = _Basis(_Monodromy(curve, method, tolerance)), None
    if whole:
        matrix = _whole(basis)
        ritz = basis.ritz(size) if np.isfinite(basis.images).all() else None
    else:
        ritz = _leading(basis, max(wanted - trivial, 1), reaches_circle=count is None)
    if ritz is None:
        return _unknown(size, wanted, trivial)
    errors = _errors(basis, method, ritz, float(orbit_error))
    floor = float(orbit_error) + basis.trivial_error + tolerance * max(abs(ritz.values[0]), 1)
    others = np.where(abs(ritz.values) < floor, 0, ritz.values)
    values, scale = np.append(np.ones(trivial), others), curve.accuracy.scale
    order = np.lexsort((-values.imag, -abs(values)))[:count]
    vectors = np.vstack([basis.rows[:trivial], ritz.right])[order] * scale
    error = np.max(errors) + floor
    logs = np.log(abs(values[order])) / curve.period
    fields: Any = (
        values[order],
        logs + 1j * np.angle(values[order]) / curve.period,
        others[: len(order) - trivial],
        abs(others[0]),
        abs(others[0]) <= 1 + min(4 * error, WIDEST_MARGIN),
        None if matrix is None else scale[:, None] * matrix / scale,
        unit_columns(vectors.T),
        error,
    )
    return Floquet(*fields) if np.isfinite(error) else _unknown(size, wanted, trivial)
