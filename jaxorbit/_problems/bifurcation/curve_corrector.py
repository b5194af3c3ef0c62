"""Curves of bifurcations as a problem of the continuation loop."""

import abc
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import SharedTier
from jaxorbit._continuation.arc import Arc
from jaxorbit._continuation.equation_corrector import EquationCorrector
from jaxorbit._continuation.equations import Root
from jaxorbit._continuation.step import PARAMETER_UNIT, BranchSettings, Position
from jaxorbit._continuation.trail import Trail
from jaxorbit._linalg.scaled import svd
from jaxorbit._problems.bifurcation.critical import Critical, extras
from jaxorbit._problems.bifurcation.curve_events import CurveChanges
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.structure import UserStructure

# A curve that is stuck has met another if a second null vector has come this much nearer.
_SECOND_NULL = 1e-3


def _borders(unbordered: Critical, vector: Any, units: Any) -> tuple[Any, Any]:
    critical = Critical.at(unbordered.kind, unbordered.base, vector, units)
    return critical.column, critical.row


class CurveCorrector(EquationCorrector):
    """A subclass sets `source` and `structure`, and calls `start_from`."""

    source: Bifurcation
    structure: UserStructure

    @abc.abstractmethod
    def bifurcation(self, root: Root) -> Bifurcation: ...

    def start_from(
        self,
        terrain: type,
        base: Any,
        vector: np.ndarray,
        state_scale: np.ndarray,
        *,
        span: float,
        tol: float,
        price: float,
    ) -> None:
        self.kind, count = self.source.kind, extras(self.source.kind)
        extra = vector[len(vector) - count :] if self.kind == "hopf" else np.ones(count)
        scale = np.concatenate([state_scale, [PARAMETER_UNIT * float(self.source._span)], extra])
        self.first_scale = scale
        # An index of 32 bits crosses to compiled code in the same buffer as the rest.
        settings = BranchSettings(np.int32(-1 - count), span)
        equations = terrain(settings, tol, vector, vector, Critical(base, None, None, self.kind))
        tier = SharedTier(jax.tree.structure(equations), price)
        with on_host():
            units = equations.sizes(vector, scale)
        column, row = tier(_borders, equations.critical, real(vector), units)
        critical = Critical(base, column, row, self.kind)
        super().__init__(dataclasses.replace(equations, critical=critical), tier)

    def bound_first(self, low: float, high: float) -> None:
        self.equations = dataclasses.replace(self.equations, first_bounds=(low, high))

    @property
    def bounds(self) -> list[tuple[int, float, float]]:
        low, high = self.equations.first_bounds
        return [*super().bounds, (self.index - 1, low, high)]

    def changes(self, arc: Arc) -> CurveChanges:
        return CurveChanges(arc, self.kind)

    def reason_for_failure(self, points: Trail, position: Position) -> str:
        """Where two curves of one kind meet, as at the tip of a tongue, one border is too few."""

        def second_gap(point: Root) -> float:
            with on_host():
                here = self.footed().near(point.vector, position.scale)
                pencil = here.critical.base.pencil(here.critical.of_base(real(point.vector)))
                matrix = here.critical.matrix(pencil, point.vector, here.own_sizes)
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
