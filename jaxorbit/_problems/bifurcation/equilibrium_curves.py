"""Curves of folds, Hopf points and branch points of equilibria."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.control import when
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._continuation.equations import Root, narrowed
from jaxorbit._continuation.step import Position
from jaxorbit._linalg.dense import without
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._linalg.scaled import Numbers
from jaxorbit._problems.bifurcation.critical import NullSpace
from jaxorbit._problems.bifurcation.curve_corrector import CurveCorrector
from jaxorbit._problems.bifurcation.curve_equations import CurveEquations
from jaxorbit._problems.bifurcation.curve_events import Reading
from jaxorbit._problems.bifurcation.pencils import EquilibriumPencil
from jaxorbit._problems.bifurcation.posing import extra_of
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import with_parameters
from jaxorbit._problems.equilibrium.branch.corrector import local_sizes, price_for, steady_for
from jaxorbit._problems.equilibrium.branch.description import described
from jaxorbit._problems.equilibrium.branch.eigenvalue_signs import Eigenvalues
from jaxorbit._problems.equilibrium.hopf import degeneracy, lyapunov_coefficient


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EquilibriumCurveEquations(CurveEquations):
    def solution_units(self, vector: Numbers, scale: Numbers) -> Numbers:
        return scale

    def state_scale(self, position: Position, outcome: Root) -> Numbers:
        size = self.critical.base.size
        return xp.maximum(position.scale[:size], abs(outcome.vector - self.origin)[:size])

    def _other_eigenvalues(self, jacobian: Numbers, squared: Any) -> Eigenvalues:
        values, margins = spectrum(jacobian[:, : len(jacobian)])
        pair = xp.sqrt(-squared + 0j)
        for value in (pair, -pair) if self.kind == "hopf" else (0,):
            place = xp.argmin(abs(values - value))
            values, margins = without(values, place), without(margins, place)
        return Eigenvalues(values, margins)

    def tested(self, root: Root, null: NullSpace) -> tuple[Any, dict[str, Reading], Any]:
        steady, jacobian, squared = self.critical.base.steady, null.pencil.jacobian, root.vector[-1]
        others = self._other_eigenvalues(jacobian, squared)
        own = narrowed(self.critical.of_base(root.vector))
        found = root.found & steady.admits(own, narrowed(self.origin))
        if self.kind != "hopf":
            readings = {"bogdanov_takens": self.jordan_reading(null)}
            if self.kind == "fold":
                readings["cusp"] = self.cusp_reading(root, null, by_precision(1e-9, 1e-4))
            return found, readings, others

        def bautin() -> tuple:
            units = root.scale[: steady.size]
            value, terms = lyapunov_coefficient(steady, own, jacobian, squared**0.5, units)
            return value, degeneracy() * terms

        meeting = Reading(squared / root.scale[-1], by_precision(1e-12, 1e-5), is_final=True)
        coefficient = Reading(*when(squared > 0, bautin, (real(0), real(1))))
        return found, {"bogdanov_takens": meeting, "bautin": coefficient}, others


class EquilibriumCurve(CurveCorrector):
    def __init__(self, source: Bifurcation, parameter: str, span: float, tol: float) -> None:
        rest, names = source.equilibrium, [source.parameter, parameter]
        field, self.structure, slots = with_parameters(rest._field, rest._structure, names)
        self.source, x = source, rest._state
        self.steady = steady_for(field, slots, x, " or ".join(map(repr, names)))
        with on_host():
            vector = np.append(self.steady.vector_of(x), extra_of(source)).astype(float)
        start = EquilibriumCurveEquations, EquilibriumPencil(self.steady), vector, source._sizes
        self.start_from(*start, span=span, tol=tol, price=price_for(self.steady))

    def bifurcation(self, root: Root) -> Bifurcation:
        own, units = root.vector[: self.steady.size + 2], root.scale[: self.steady.size]
        is_hopf = self.kind == "hopf" and root.facts.readings["bogdanov_takens"].sign > 0
        squared = root.vector[-1] if is_hopf else 0.0
        equilibrium, supercritical = described(
            self.tier, self.steady, self.structure, own, squared, units
        )
        sizes = local_sizes(own[:-2], units)
        return self.described(
            root, equilibrium=equilibrium, supercritical=supercritical, _sizes=sizes
        )
