"""Curves of bifurcations as a problem of the continuation loop.

A vector holds the solution, the two parameters, and any extra. A scale holds a size for each
component of the state, for the first parameter, and for any extra.
"""

import abc
import dataclasses
from typing import Any

import numpy as np

from .._backend.scaled import svd
from .._continuation.arc import Arc
from .._continuation.bifurcation import Bifurcation
from .._continuation.equations import EquationCorrector, Root
from .._continuation.stride import PARAMETER_UNIT, BranchSettings, Position
from .._model.arrays import on_host
from .._model.precision import by_precision, real
from .._orbit.orbit import UserStructure
from .critical import Critical, NullSpace, extras
from .curve_events import CurveChanges, Facts, Reading

# A parameter near zero is measured against this share of its unit.
_NEAR_ZERO = 0.05
# A curve that is stuck has met another if a second null vector has come this much nearer.
_SECOND_NULL = 1e-3


class CurveCorrector(EquationCorrector):
    critical: Critical
    # Where the curve was started, and the scale there.
    origin: np.ndarray
    first_scale: np.ndarray

    def __init__(
        self, source: Bifurcation, structure: UserStructure, span: float, tol: float
    ) -> None:
        self.source, self.structure, self.kind = source, structure, source.kind
        self.first_bounds, self.extras = (-np.inf, np.inf), extras(source.kind)
        super().__init__(BranchSettings(-1 - self.extras, span), tol, 2 + self.extras)

    @abc.abstractmethod
    def solution_units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The size of each unknown of the solution."""

    @abc.abstractmethod
    def tested(self, root: Root, null: NullSpace) -> tuple[dict[str, Reading], Any]:
        """The `readings` and `others` of its facts; the latter is None if it is no solution."""

    @abc.abstractmethod
    def state_scale(self, position: Position, outcome: Root) -> np.ndarray: ...

    @abc.abstractmethod
    def bifurcation(self, root: Root) -> Bifurcation: ...

    def start_from(self, base: Any, vector: np.ndarray, state_scale: np.ndarray) -> None:
        extra = vector[len(vector) - self.extras :] if self.kind == "hopf" else np.ones(self.extras)
        scale = np.concatenate([state_scale, [PARAMETER_UNIT * float(self.source._span)], extra])
        self.origin, self.first_scale = vector, scale
        with on_host():
            self.critical = Critical.at(self.kind, base, real(vector), self.sizes(vector, scale))

    @property
    def bounds(self) -> list[tuple[int, float, float]]:
        return [*super().bounds, (self.index - 1, *self.first_bounds)]

    def sizes(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The change of each entry that counts as a step of length 1."""
        first = len(scale) - 1 - self.extras
        parameters = scale[first], PARAMETER_UNIT * self.settings.span
        return np.concatenate(
            [self.solution_units(vector, scale[:first]), parameters, scale[first + 1 :]]
        )

    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        weights = self.sizes(vector, scale) ** -2.0
        weights[: -self.scalar_count] /= len(weights) - self.scalar_count
        return weights

    def units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        sizes = self.sizes(vector, scale)
        sizes[[self.index - 1, self.index]] *= _NEAR_ZERO
        return np.maximum(sizes, abs(vector))

    def units_after(self, position: Position, outcome: Root) -> tuple[Any, Any]:
        if not outcome.found:
            return position.scale, 1.0
        rest = position.scale[-1 - self.extras :].copy()
        if not np.isfinite(self.first_bounds).all():
            rest[0] = max(rest[0], abs(outcome.vector - self.origin)[self.index - 1])
        if self.kind == "hopf":
            rest[1] = max(rest[1], outcome.vector[-1])
        return np.append(self.state_scale(position, outcome), rest), 1.0

    def begin(self, origin: np.ndarray, scale: np.ndarray) -> None:
        self.current_sizes = self.sizes(origin, scale)

    def linearised(self, vector: np.ndarray) -> tuple[Any, Any, NullSpace]:
        return self.critical.linearised(real(vector), real(self.current_sizes))

    def examined(self, root: Root) -> Root:
        null, sizes = root.facts, self.sizes(root.vector, root.scale)[: self.critical.base.size]
        right, left = (v / np.linalg.norm(v) for v in (null.right / sizes, null.left * sizes))
        readings, others = self.tested(root, null._replace(right=right * sizes, left=left / sizes))
        is_imperfect = self.kind == "branch_point" and abs(root.vector[-1]) > 100 * self.tol
        root.facts = Facts(null, (right, left), readings, others)
        root.found = np.bool_(others is not None and not is_imperfect)
        return root

    def cusp_reading(self, root: Root, null: NullSpace, noise: float) -> Reading:
        """The quadratic coefficient of a fold, as a share of its test's whole gradient."""
        gradient = root.jacobian[len(null.right)]
        length = np.linalg.norm(gradient * self.sizes(root.vector, root.scale))
        return Reading(gradient[: len(null.right)] @ null.right / length, noise)

    def jordan_reading(self, null: NullSpace) -> Reading:
        """It vanishes where a second eigenvalue or multiplier meets the critical one."""
        overlap = null.left @ null.pencil.closing[:, : len(null.right)] @ null.right
        return Reading(float(overlap), by_precision(self.tol * 10, 1e-5))

    def stand_at(self, point: Root) -> None:
        sizes = self.sizes(point.vector, point.scale)
        with on_host():
            if point.facts is None:
                self.begin(point.vector, point.scale)
                self.critical = Critical.at(
                    self.kind, self.critical.base, real(point.vector), sizes
                )
            else:
                null = point.facts.null
                self.critical = self.critical.bordered(null.right, null.left, sizes)

    def changes(self, arc: Arc) -> CurveChanges:
        return CurveChanges(arc, self.kind, has_eigenvalues=self.source.orbit is None)

    def reason_for_failure(self, points: list[Root], position: Position) -> str:
        """Where two curves of one kind meet, as at the tip of a tongue, one border is too few."""

        def second_gap(point: Root) -> float:
            sizes = self.sizes(point.vector, position.scale)
            with on_host():
                matrix = self.critical.matrix(point.facts.null.pencil, point.vector, sizes)
                return float(np.append(1, svd(matrix)[1])[-2])

        has_met = second_gap(points[-1]) < _SECOND_NULL * second_gap(points[0])
        return "branch_point" if has_met else "step_too_small"

    def described(self, root: Root, **solution: Any) -> Bifurcation:
        """The bifurcation at `root`, given its orbit or equilibrium."""
        is_pair = self.kind in ("hopf", "torus")
        return dataclasses.replace(
            self.source,
            value=float(root.vector[self.index - 1]),
            _direction=root.facts.null.onward[:-1],
            _pair=float(root.vector[-1]) if is_pair else None,
            **solution,
        )
