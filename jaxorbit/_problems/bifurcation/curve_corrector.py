"""Curves of bifurcations as a problem of the continuation loop.

A vector holds the solution, the two parameters, and any extra. A scale holds a size for each
component of the state, for the first parameter, and for any extra.
"""

import abc
import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._continuation.arc import Arc
from jaxorbit._continuation.corrector import PARAMETER_UNIT, BranchSettings, Position
from jaxorbit._continuation.equation_corrector import EquationCorrector, F, Zero
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._linalg.scaled import svd
from jaxorbit._problems.bifurcation.conditions import equations_of
from jaxorbit._problems.bifurcation.critical import Critical, NullSpace, extras
from jaxorbit._problems.bifurcation.curve_events import (
    CurveChanges,
    CurveFacts,
    CurvePoint,
    TestValue,
)
from jaxorbit._problems.bifurcation.pencils import EquilibriumPencil, OrbitPencil
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.structure import UserStructure

# A parameter near zero is measured against this share of its unit.
_NEAR_ZERO = 0.05
# A curve that is stuck has met another if a second null vector has come this much nearer.
_SECOND_NULL = 1e-3


class TwoParameterCorrector(EquationCorrector[F]):
    """What `continue_bifurcation` asks of any kind. The first parameter stands before the second."""

    source: Bifurcation
    structure: UserStructure
    kind: str
    first_scale: np.ndarray
    # Without them, the first parameter's scale is how far it has moved.
    first_bounds = -np.inf, np.inf

    @abc.abstractmethod
    def bifurcation(self, point: Zero[F]) -> Bifurcation: ...

    @abc.abstractmethod
    def is_stable(self, point: Zero[F]) -> bool:
        """Apart from what is critical. Like `solution`, it needs no facts."""

    def extent_at(self, point: Zero[F]) -> tuple[float, ArrayLike, ArrayLike]:
        """The period, if there is one, and the lowest and the highest flat state. It needs no facts."""
        solution = self.solution(point)
        if self.source.orbit is None:
            return np.nan, solution._state, solution._state
        lowest, highest = map(self.structure.layout.flatten, solution.extrema())
        return float(solution.period), lowest, highest

    def equilibrium_of(self, vector: np.ndarray) -> np.ndarray:
        """The state at rest, on a curve that has one."""
        return vector[: self.index - 1]

    @property
    def bounds(self) -> list[tuple[int, float, float]]:
        return [*super().bounds, (self.index - 1, *self.first_bounds)]


class CurveCorrector(TwoParameterCorrector[CurveFacts]):
    def __init__(
        self,
        source: Bifurcation,
        base: EquilibriumPencil | OrbitPencil,
        vector: np.ndarray,
        state_scale: np.ndarray,
        span: float,
        tol: float,
    ) -> None:
        self.source, self.kind, count = source, source.kind, extras(source.kind)
        super().__init__(BranchSettings(-1 - count, span), vector, tol)
        extra = vector[len(vector) - count :] if self.kind == "hopf" else np.ones(count)
        first = PARAMETER_UNIT * float(source._span)
        self.first_scale = np.concatenate([state_scale, [first], extra])
        self.critical = Critical(base, None, None, self.kind)
        # The `sizes` at the start of a solve.
        self.own_sizes = self.sizes(vector, self.first_scale)
        self.equations = equations_of(source, self.structure)
        with on_host():
            self.critical = self.equations(self.kind, base, real(vector), self.own_sizes)

    @abc.abstractmethod
    def solution_units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The size of each unknown of the solution."""

    @abc.abstractmethod
    def tested(
        self, point: CurvePoint, jacobian: np.ndarray, facts: CurveFacts
    ) -> tuple[bool, CurveFacts]:
        """Whether it is a true solution; and its `facts`, which come with only the null space."""

    @abc.abstractmethod
    def state_scale(self, position: Position, point: CurvePoint) -> np.ndarray: ...

    @property
    def scalar_count(self) -> int:
        return 1 - self.index

    def sizes(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The change of each entry that counts as a step of length 1."""
        first = len(scale) + self.index
        parameters = np.asarray([scale[first], PARAMETER_UNIT * self.settings.span])
        own = self.solution_units(vector, scale[:first])
        return np.concatenate([own, parameters, scale[first + 1 :]])

    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        entries = len(vector) - self.scalar_count
        counts = np.where(np.arange(len(vector)) < entries, entries, 1).astype(vector.dtype)
        return 1 / (counts * self.sizes(vector, scale) ** 2)

    def units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        shares = np.ones(len(vector), vector.dtype)
        shares[[self.index - 1, self.index]] = _NEAR_ZERO
        return np.maximum(shares * self.sizes(vector, scale), abs(vector))

    def units_after(self, position: Position, point: CurvePoint) -> tuple[np.ndarray, float]:
        moved = abs(point.vector - self.origin)[self.index - 1]
        pair = point.vector[len(self.origin) + self.index + 1 :] * (self.kind == "hopf")
        least = np.append(0 if self.first_bounds[1] < np.inf else moved, pair)
        rest = np.maximum(position.scale[self.index :], least)
        return np.append(self.state_scale(position, point), rest), position.mesh_tolerance

    def move_to(self, origin: np.ndarray, scale: np.ndarray) -> None:
        self.own_sizes = real(self.sizes(origin, scale))

    def stand_at(self, point: CurvePoint) -> None:
        """Take the borders that suit this point, which need not come with any facts."""
        sizes = self.sizes(point.vector, point.scale)
        if point.known is None:
            self.move_to(point.vector, point.scale)
            self.critical = self.equations(self.kind, self.critical.base, real(point.vector), sizes)
        else:
            self.critical = self.critical.bordered(*point.facts.null[:2], sizes)

    def linearised(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, NullSpace]:
        return self.critical.linearised(real(vector), self.own_sizes)

    def examined(
        self, point: CurvePoint, jacobian: np.ndarray, null: NullSpace
    ) -> tuple[bool, CurveFacts]:
        sizes = self.sizes(point.vector, point.scale)[: len(null.right)]
        right, left = (v / np.linalg.norm(v) for v in (null.right / sizes, null.left * sizes))
        of_unit_length = null._replace(right=right * sizes, left=left / sizes)
        facts = CurveFacts(of_unit_length, (right, left), {}, Spectrum(np.zeros(0), np.zeros(0)))
        is_true, facts = self.tested(point, jacobian, facts)
        if self.kind == "branch_point":
            is_true &= abs(point.vector[-1]) <= 100 * self.tol
        return is_true, facts._replace(null=null._replace(pencil=None))

    def cusp_test(
        self, point: CurvePoint, jacobian: np.ndarray, null: NullSpace, noise: float
    ) -> TestValue:
        """The quadratic coefficient of a fold, as a share of its test's whole gradient."""
        gradient = jacobian[len(null.right)]
        length = np.linalg.norm(gradient * self.sizes(point.vector, point.scale))
        return TestValue(np.sum(gradient[: len(null.right)] * null.right) / length, noise)

    def jordan_test(self, null: NullSpace) -> TestValue:
        """It vanishes where a second eigenvalue or multiplier meets the critical one."""
        assert null.pencil is not None
        overlap = np.sum(null.left * matmul(null.pencil.closing[:, : len(null.right)], null.right))
        return TestValue(overlap, by_precision(self.tol * 10, 1e-5))

    def changes(self, arc: Arc) -> CurveChanges:
        return CurveChanges(arc, self.kind)

    def reason_for_failure(self, points: Sequence[CurvePoint], position: Position) -> str:
        """Where two curves of one kind meet, as at the tip of a tongue, one border is too few."""

        def second_gap(point: CurvePoint) -> float:
            self.move_to(point.vector, position.scale)
            pencil = self.critical.base.pencil(self.critical.of_base(real(point.vector)))
            matrix = self.critical.matrix(pencil, point.vector, self.own_sizes)
            return float(np.append(1, svd(matrix)[1])[-2])

        has_met = second_gap(points[-1]) < _SECOND_NULL * second_gap(points[0])
        return "branch_point" if has_met else "step_too_small"

    def described(self, point: CurvePoint, **solution: PyTree) -> Bifurcation:
        """The bifurcation at `point`, given its orbit or equilibrium."""
        is_pair = self.kind in ("hopf", "torus")
        return dataclasses.replace(
            self.source,
            value=float(point.vector[self.index - 1]),
            _direction=point.facts.null.onward[:-1],
            _pair=float(point.vector[-1]) if is_pair else None,
            **solution,
        )
