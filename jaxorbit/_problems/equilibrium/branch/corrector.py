"""Equilibria as a problem of the continuation loop.

A vector is the state and the parameter. A scale is about how far each component has moved.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.control import first_that
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._continuation.arc import Arc
from jaxorbit._continuation.corrector import PARAMETER_UNIT, BranchSettings, Corner, Position
from jaxorbit._continuation.equation_corrector import EquationCorrector, Zero
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.laws import nudged
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.decompositions import inverse, singular_triplets
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._linalg.eigenvalues.rightmost import CONDITION
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._linalg.scaled import (
    equilibrated,
    scaled_inverse,
    solve_above_rounding,
    solve_scaled,
    svd,
)
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.branch import corners
from jaxorbit._problems.equilibrium.branch.description import equilibrium_at
from jaxorbit._problems.equilibrium.branch.events import EigenvalueChanges
from jaxorbit._problems.equilibrium.conservation import laws_for, total_count
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.jacobians import is_finite
from jaxorbit._problems.equilibrium.large_steady import LargeSteady
from jaxorbit._problems.equilibrium.steady import Steady

# A component that hardly moves at first is measured against this share of its value.
LEAST_SHARE = 1e-2
_WIDE_DIFFERENCE = 1e-4


def steady_for(field: Dynamics, slots: tuple[Slot, ...], x: Array, names: str) -> Steady:
    """The equations of the equilibria that share the conserved totals of `x`."""
    kind = LargeSteady if field.size > DENSE_LIMIT else Steady
    with on_host():
        lawless = kind(field, None, slots)
        lawless.prepare(real(lawless.vector_of(x)))
        both = field, nudged(field, slots)
        laws = laws_for(both, x)
        if all(total_count(laws_for([one], x)) > total_count(laws) for one in both):
            raise ValueError(
                f"The system conserves a total whose weights depend on {names}, so it is not "
                "clear which equilibria belong together. Use the total to eliminate a component."
            )
    return kind(field, laws, slots) if total_count(laws) else lawless


def following_scale(
    position: Position, vector: np.ndarray, origin: np.ndarray, largest: np.ndarray
) -> np.ndarray:
    """The scale of the state after a step to `vector`, given the `largest` so far.

    It grows to how far a component has moved. It shrinks with one that dwindles, but not below what
    that moves in a unit step, so that one which only passes zero does not slow the branch.
    """
    count = len(largest)
    x, scale, moved = abs(vector[:count]), position.scale[:count], abs(vector - origin)[:count]
    wanted = 2 * np.max([x, abs(position.direction[:count]), abs(position.bend[:count])], 0)
    grown = np.maximum(scale, np.minimum(moved, 2 * x))
    return np.where(x > epsilon() ** 0.5 * largest, np.clip(wanted, scale / 2, grown), grown)


def local_sizes(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Sizes for the neighbourhood of `x`, a point of a branch whose scale there is `scale`."""
    return np.clip(abs(x), 5 * LEAST_SHARE * scale, scale)


@dataclasses.dataclass
class Eigenvalues:
    """Under the conservation laws."""

    spectrum: Spectrum
    # By the whole vector.
    jacobian: Array
    # Of the values along the tangent, once they have been asked for.
    slopes: np.ndarray | None = None


EquilibriumPoint = Zero[Eigenvalues]


class EquilibriumCorrector(EquationCorrector[Eigenvalues]):
    # The step of the differences that give the eigenvalues' slopes, in double and single precision.
    difference: ClassVar[tuple[float, float]] = 1e-7, 1e-3

    def __init__(
        self, steady: Steady, structure: UserStructure, vector: np.ndarray, span: float, tol: float
    ) -> None:
        super().__init__(BranchSettings(-1, span), vector, tol)
        self.steady, self.structure = steady, structure
        # The direction of the last point, and the largest scale so far.
        self.heading, self.largest = self.parameter_axis(len(vector)), np.zeros(len(vector) - 1)

    @property
    def scalar_count(self) -> int:
        return 1

    def linearised(self, vector: np.ndarray) -> tuple[np.ndarray, Array, None]:
        return *self.steady.linearised(real(vector)), None

    def spectrum(self, jacobian: Array) -> Spectrum:
        """On a line of equilibria, a value is only what the rounding of the entries leaves of zero."""
        (values, margins) = found = spectrum(matrix := jacobian[:, :-1])
        if not 0 < (slowest := abs(values).min()) < epsilon() ** 0.7 * abs(values).max():
            return found
        condition = np.nan_to_num(np.sum(abs(inverse(matrix).T * matrix)), nan=1 / epsilon())
        lost = by_precision(CONDITION, 4) * epsilon() * condition * slowest
        return Spectrum(values, np.maximum(margins, lost * (abs(values) == slowest)))

    def spectrum_at(self, vector: np.ndarray) -> Spectrum:
        return self.spectrum(self.linearised(vector)[1])

    def examined(
        self, point: EquilibriumPoint, jacobian: Array, rest: None
    ) -> tuple[bool, Eigenvalues]:
        found = point.found and self.steady.admits(real(point.vector), real(self.origin))
        # The last Jacobian is from before the last correction, which a loose `tol` lets be long.
        fresh = self.linearised(point.vector)[1]
        jacobian = fresh if is_finite(fresh) else jacobian
        return found, Eigenvalues(self.spectrum(jacobian), jacobian)

    def eigenvalue_slopes(self, point: EquilibriumPoint) -> np.ndarray:
        """How the eigenvalues change along the tangent of `point`, which ends two arcs."""
        if (facts := point.facts).slopes is None:
            step, (values, margins) = by_precision(*self.difference), facts.spectrum
            facts.slopes = self._differences(point, step)
            # A slope that rounding hides could still take a value across the axis, if that is near.
            growths = abs(values.real)
            is_hidden = (facts.slopes == 0) & (margins < growths) & (growths * step < margins / 10)
            if is_hidden.any() and step < _WIDE_DIFFERENCE:
                facts.slopes += is_hidden * self._differences(point, _WIDE_DIFFERENCE)
        return facts.slopes

    def _differences(self, point: EquilibriumPoint, step: float) -> np.ndarray:
        step /= np.sqrt(self.weights(point.vector, point.scale) @ point.direction**2)
        beside = self.spectrum_at(point.vector + step * point.direction)
        change = beside.values - point.spectrum.values
        is_clear = (point.spectrum.margins / 10 < abs(change.real)) & (abs(change) < np.inf)
        return np.where(is_clear, change / step, 0)

    def determinant_on(self, arc: Arc[EquilibriumPoint]) -> Callable[[EquilibriumPoint], tuple]:
        """The sign and logarithm of that of the Jacobian, with the arc's normal as a last row."""
        units = self.units(arc.start.vector, arc.scale)
        rows = (abs(arc.start.facts.jacobian) + abs(arc.end.facts.jacobian)) @ units
        factors, last = units / np.where(rows > 0, rows, 1)[:, None], arc.normal * units
        return lambda point: np.linalg.slogdet(np.vstack([point.facts.jacobian * factors, last]))

    def is_regular(self, point: EquilibriumPoint) -> bool:
        """Whether it was found, and exactly one branch passes through it."""
        return point.found and self.is_firm(point, by_precision(1e-13, 1e-6))

    def is_firm(self, point: EquilibriumPoint, least: float) -> bool:
        """Whether no singular value of its scaled Jacobian is below that."""
        scaled = equilibrated(point.facts.jacobian, self.units(point.vector, point.scale))[0]
        return svd(scaled)[1][-1] > least

    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.append(1 / (len(scale) * scale**2), (PARAMETER_UNIT * self.settings.span) ** -2)

    def units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.maximum(abs(vector), np.append(scale, LEAST_SHARE * self.settings.span))

    def units_after(self, position: Position, point: EquilibriumPoint) -> tuple[np.ndarray, float]:
        self.largest = np.maximum(self.largest, position.scale)
        scale = following_scale(position, point.vector, self.origin, self.largest)
        return scale, position.mesh_tolerance

    def stand_at(self, point: EquilibriumPoint) -> None:
        self.heading = point.direction

    def move_to(self, origin: np.ndarray, scale: np.ndarray) -> None:
        # A component that has dwindled may keep the rounding errors of its former size.
        self.slack = np.append(np.clip(self.largest / scale, 1, self.tol**-0.5), 1)

    def has_settled(self, change: np.ndarray, direction: np.ndarray) -> bool:
        return np.max(abs(change) / self.slack) <= self.tol

    def solve_bordered(
        self, jacobian: Array, normal: np.ndarray, right: np.ndarray, units: np.ndarray
    ) -> np.ndarray:
        """Where it is all but singular, a residual that is only rounding moves nothing."""
        matrix, count = np.vstack([jacobian, normal]), len(units)
        probe = (abs(matrix) @ units) * generic_direction(count)
        solved = solve_scaled(matrix, np.column_stack([right, probe]), units)
        is_sound = epsilon() * np.max(abs(solved[:, -1]) / units) < self.tol / 10
        if is_sound or not np.isfinite(matrix).all():
            return solved[:, :-1]
        along = normal @ self.heading
        first = np.column_stack([np.zeros(count), self.heading / along if along else 0 * units])
        return first + solve_above_rounding(matrix, right - matrix @ first, units, first)

    def corner_ahead(
        self, point: EquilibriumPoint, position: Position, length: float
    ) -> EquilibriumPoint | Corner[EquilibriumPoint] | None:
        return corners.ahead(self, point, position, length)

    def junction_ahead(
        self, point: EquilibriumPoint, position: Position, known: Callable[[], Sequence[np.ndarray]]
    ) -> EquilibriumPoint | None:
        if (
            len(point.scale) < 2
            or not (vectors := known())
            or self.is_firm(point, epsilon() ** 0.5)
        ):
            return None
        weights, second = (
            self.weights(point.vector, position.scale),
            lambda p: np.sort(abs(p.spectrum.values))[1],
        )
        for vector in vectors:
            chord = vector - point.vector
            if weights @ (chord * position.direction) > 0.9 * np.sqrt(weights @ chord**2):
                end = self.interpolated(vector, point.direction, point)
                if second(end) < by_precision(1e-3, 3e-2) * second(point):
                    return end
        return None

    def meets(self, point: EquilibriumPoint, arc: Arc[EquilibriumPoint]) -> bool:
        """Whether a singular `point` solves the equations to `tol`, or lies between two branches."""
        units, (value, jacobian, _) = (
            self.units(point.vector, arc.scale),
            self.linearised(point.vector),
        )
        slope = abs(arc.end.facts.jacobian - arc.start.facts.jacobian) / arc.length
        rows = (abs(jacobian) + slope) @ units
        rows = np.where(rows > 0, rows, 1)
        left, values, _ = svd(jacobian * units / rows[:, None])
        # Its interpolation may be off a little, which shows only where the Jacobian is regular.
        allowed = self.tol + self.tol**0.5 * values
        return bool(np.all(abs((value / rows) @ left) <= allowed))

    def _significant(self, vector: np.ndarray) -> np.ndarray:
        """The sizes of the components, with zero for those that are only a solve's residue."""
        (value, jacobian, _), sizes = self.linearised(vector), abs(vector[:-1])
        terms = matmul(abs(jacobian), np.append(sizes, PARAMETER_UNIT * self.settings.span))
        allowed = np.maximum(10 * abs(value), 1e3 * epsilon() * terms)

        def halved(share: float) -> tuple[np.bool_, np.ndarray]:
            # A component in very small units is told from such residue by what halving it does.
            is_small = sizes < share * np.max(sizes)
            moved = np.where(np.append(is_small, False), vector / 2, vector)
            return np.all(abs(self.linearised(moved)[0]) <= allowed), np.where(is_small, 0, sizes)

        return first_that(halved, real([2, epsilon() ** 0.4, epsilon() ** 0.8, 0]))

    def first_scale(self, vector: np.ndarray) -> np.ndarray:
        """The scale with which to set out from `vector`: how far each component may well move."""
        sizes = self._significant(vector)
        vector = np.append(np.where(sizes > 0, vector[:-1], 0), vector[-1])
        jacobian = self.linearised(vector)[1]
        inverted = scaled_inverse(jacobian[:, :-1], np.where(sizes > 0, sizes, 1))
        slopes = abs(matmul(inverted, jacobian[:, -1]))
        change = np.nan_to_num(PARAMETER_UNIT * self.settings.span * slopes)
        scale = np.where(sizes > 0, np.clip(change, LEAST_SHARE * sizes, sizes), change)
        # Rounding errors must stay a small share of it. Near a fold they seem far too large.
        floor = by_precision(1e-4, 1e-2) * (abs(inverted) @ (abs(jacobian) @ abs(vector)))
        scale = np.fmax(scale, np.minimum(floor, LEAST_SHARE * np.max(sizes)))
        is_still = (sizes == 0) & (scale <= 100 * epsilon() * np.max(np.maximum(scale, change)))
        largest = np.max(np.maximum(scale, sizes))
        return np.where(is_still, np.where(largest > 0, largest, 1), scale)

    def reason_to_stop(self, points: Sequence[EquilibriumPoint], position: Position) -> str | None:
        # Short of an imperfect pitchfork, a branch looks for a long way as if it had a pole.
        return "unbounded" if self.runs_away(points, by_precision(1e5, 1)) else None

    def reason_for_failure(self, points: Sequence[EquilibriumPoint], position: Position) -> str:
        if self.runs_away(points):
            return "unbounded"
        beyond = real(position.vector + epsilon() ** 0.25 * position.direction)
        if not self.steady.keeps_laws(beyond):
            return "total_not_conserved"
        if self.steady.is_singular_since(beyond, real(self.origin)):
            return "singular"
        return "step_too_small" if self.steady.admits(beyond, real(self.origin)) else "reset"

    def changes(self, arc: Arc[EquilibriumPoint]) -> EigenvalueChanges:
        return EigenvalueChanges(arc)

    def solution(self, point: EquilibriumPoint) -> Equilibrium:
        return equilibrium_at(self.steady, self.structure, point.vector)

    def null_vectors(self, vector: np.ndarray, old: np.ndarray, units: np.ndarray) -> tuple:
        """At a branch point: the left one, and in `units` the right one that is across `old`."""
        jacobian = self.linearised(vector)[1] * units
        slope = self.steady.bent(real(vector), real(old * units))[0] * units
        # The row that vanishes at the branch point takes its size from the old branch nearby.
        rows = abs(jacobian).max(1) + abs(slope).max(1)
        rows = np.where(rows > 0, rows, 1)
        scaled = jacobian / rows[:, None]
        left = singular_triplets(scaled)[0][:, -1] / rows
        return left, singular_triplets(np.vstack([scaled, old]))[2][-1]

    def null_space(
        self, vector: np.ndarray, old: np.ndarray, units: np.ndarray, count: int
    ) -> np.ndarray:
        """As rows, in `units`: so many right null vectors across `old`."""
        jacobian, beside = (self.linearised(vector + s * old * units)[1] * units for s in (0, 1e-2))
        rows = abs(jacobian).max(1) + abs(beside).max(1)
        scaled = jacobian / np.where(rows > 0, rows, 1)[:, None]
        return singular_triplets(np.vstack([scaled, old]))[2][-count:]
