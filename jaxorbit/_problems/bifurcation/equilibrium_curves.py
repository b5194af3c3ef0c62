"""Curves of folds, Hopf points and branch points of equilibria."""

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._continuation.corrector import Position
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._problems.bifurcation.curve_corrector import CurveCorrector
from jaxorbit._problems.bifurcation.curve_events import CurveFacts, CurvePoint, TestValue
from jaxorbit._problems.bifurcation.pencils import EquilibriumPencil
from jaxorbit._problems.bifurcation.posing import extra_of
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import with_parameters
from jaxorbit._problems.equilibrium.branch.corrector import following_scale, local_sizes, steady_for
from jaxorbit._problems.equilibrium.branch.description import equilibrium_at, is_supercritical
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.hopf import degeneracy, lyapunov_coefficient


class EquilibriumCurve(CurveCorrector):
    def __init__(self, source: Bifurcation, parameter: str, span: float, tol: float) -> None:
        rest, names = source.equilibrium, [source.parameter, parameter]
        field, self.structure, slots = with_parameters(rest._field, rest._structure, names)
        self.steady = steady_for(field, slots, rest._state, " or ".join(map(repr, names)))
        with on_host():
            vector = np.append(self.steady.vector_of(rest._state), extra_of(source)).astype(float)
        self.largest = np.zeros(self.steady.size)
        super().__init__(source, EquilibriumPencil(self.steady), vector, source._sizes, span, tol)

    def solution_units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return scale

    def state_scale(self, position: Position, point: CurvePoint) -> np.ndarray:
        self.largest = np.maximum(self.largest, position.scale[: self.steady.size])
        return following_scale(position, point.vector, self.origin, self.largest)

    def _critical_eigenvalues(self, vector: np.ndarray) -> tuple[complex, ...]:
        pair = np.sqrt(-vector[-1] + 0j)
        return (pair, -pair) if self.kind == "hopf" else (0,)

    def _other_eigenvalues(self, vector: np.ndarray, jacobian: np.ndarray) -> Spectrum:
        others = spectrum(jacobian[:, : len(jacobian)])
        for value in self._critical_eigenvalues(vector):
            others = others.without(np.argmin(abs(others.values - value)))
        return others

    def tested(
        self, point: CurvePoint, jacobian: np.ndarray, facts: CurveFacts
    ) -> tuple[bool, CurveFacts]:
        steady, null, squared = self.steady, facts.null, point.vector[-1]
        assert null.pencil is not None
        own, of_field = real(self.critical.of_base(point.vector)), null.pencil.jacobian
        if self.kind == "hopf":
            value, noise = 0.0, 1.0
            if squared > 0:
                units = point.scale[: steady.size]
                value, terms = lyapunov_coefficient(steady, own, of_field, squared**0.5, units)
                noise = degeneracy() * terms
            meeting = TestValue(squared / point.scale[-1], by_precision(1e-12, 1e-5), is_final=True)
            tests = {"bogdanov_takens": meeting, "bautin": TestValue(value, noise)}
        else:
            tests = {"bogdanov_takens": self.jordan_test(null)}
        if self.kind == "fold":
            tests["cusp"] = self.cusp_test(point, jacobian, null, by_precision(1e-9, 1e-4))
        found = point.found and steady.admits(own, real(self.origin))
        return found, facts._replace(
            tests=tests, spectrum=self._other_eigenvalues(point.vector, of_field)
        )

    def solution(self, point: CurvePoint) -> Equilibrium:
        return equilibrium_at(self.steady, self.structure, point.vector[: self.steady.size + 2])

    def is_stable(self, point: CurvePoint) -> bool:
        jacobian = self.steady.linearised(real(self.critical.of_base(point.vector)))[1]
        return not self._other_eigenvalues(point.vector, jacobian).unstable

    def bifurcation(self, point: CurvePoint) -> Bifurcation:
        own, units = point.vector[: self.steady.size + 2], point.scale[: self.steady.size]
        supercritical = None
        if self.kind == "hopf" and point.facts.tests["bogdanov_takens"].sign > 0:
            supercritical = is_supercritical(self.steady, own, point.vector[-1], units)
        return self.described(
            point,
            equilibrium=self.solution(point),
            supercritical=supercritical,
            _sizes=local_sizes(own[:-2], units),
        )
