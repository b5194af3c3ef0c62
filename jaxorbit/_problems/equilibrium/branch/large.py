"""Large equilibria as a problem of the continuation loop: sparse solves, and leading eigenvalues."""

from collections.abc import Callable

import numpy as np

from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._continuation.arc import Arc
from jaxorbit._continuation.corrector import PARAMETER_UNIT
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._linalg.eigenvalues.large_matrix import LargeInverse, LargeMatrix, generic_rows
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._problems.equilibrium.branch.corrector import (
    LEAST_SHARE,
    EquilibriumCorrector,
    EquilibriumPoint,
)


class LargeEquilibriumCorrector(EquilibriumCorrector):
    # The eigenvalues come from an iteration, and have fewer digits.
    difference = 1e-5, 1e-2

    def spectrum(self, jacobian: LargeMatrix) -> Spectrum:
        values, margins = spectrum(jacobian.by_state)
        # Those that are not known count as infinitely stable.
        unknown = 0, self.steady.size - len(values)
        return Spectrum(np.pad(values, unknown, constant_values=-np.inf), np.pad(margins, unknown))

    def determinant_on(
        self, arc: Arc[EquilibriumPoint]
    ) -> Callable[[EquilibriumPoint], tuple[float, float]]:
        """By Cramer's rule it is that of J over the parameter's slope; here, up to a positive factor."""

        def determinant(point: EquilibriumPoint) -> tuple[float, float]:
            values, slope = point.spectrum.values, arc.slope(point)
            with np.errstate(divide="ignore"):
                log = np.log(min(abs(values).min(), point.facts.jacobian.fastest)) - np.log(
                    abs(slope)
                )
            return (-1) ** np.sum(values.real > 0) * np.sign(slope), np.clip(log, -700, 700)

        return determinant

    def is_firm(self, point: EquilibriumPoint, least: float) -> bool:
        return self.is_regular(point)

    def is_regular(self, point: EquilibriumPoint) -> bool:
        if not point.found:
            return False
        weights = self.weights(point.vector, point.scale)
        slope = weights[-1] * point.direction[-1] ** 2 / (weights @ point.direction**2)
        at_fold = slope < by_precision(1e-10, 1e-4)
        return bool(np.sum(abs(point.spectrum.values) <= point.spectrum.margins) <= at_fold)

    def solve_bordered(
        self, jacobian: LargeMatrix, normal: np.ndarray, right: np.ndarray, units: np.ndarray
    ) -> np.ndarray:
        return jacobian.solver(0.0, normal[None])(right.T).T

    def meets(self, point: EquilibriumPoint, arc: Arc[EquilibriumPoint]) -> bool:
        units = self.units(point.vector, arc.scale)
        left = self.null_vectors(point.vector, point.direction / units, units)[0]
        value, jacobian, _ = self.linearised(point.vector)
        along = units * generic_rows(1, len(units))[0]
        slope = (arc.end.facts.jacobian @ along - arc.start.facts.jacobian @ along) / arc.length
        noise = 10 * epsilon() * abs(jacobian) @ units[:-1]
        return bool(abs(left @ value) <= abs(left) @ (self.tol * abs(slope) + noise))

    def across(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        weights = self.weights(vector, scale)
        border = generic_rows(1, len(vector)) * np.sqrt(weights)
        solve = self.linearised(vector)[1].solver(0.0, border)
        direction = solve(np.eye(1, len(vector), len(vector) - 1), must_settle=False)[0]
        length = np.copysign(np.sqrt(weights @ direction**2), direction[-1])
        return np.nan_to_num(weights * direction / length)

    def first_scale(self, vector: np.ndarray) -> np.ndarray:
        """The same for all components, since on a grid some are near zero by chance."""
        jacobian = self.linearised(vector)[1]
        slopes = LargeInverse(jacobian.by_state) @ jacobian.columns[:, 0]
        change = PARAMETER_UNIT * self.settings.span * abs(np.nan_to_num(slopes)).max()
        # What a solve has left of a state of zeros is no size.
        size = abs(self.origin).max()
        size *= size > epsilon() ** 0.8
        scale = (
            np.clip(change, LEAST_SHARE * size, size)
            if size
            else change * (change > epsilon() ** 0.5)
        )
        return np.full(self.steady.size, scale or 1.0)

    def null_vectors(self, vector: np.ndarray, old: np.ndarray, units: np.ndarray) -> tuple:
        jacobian = self.linearised(vector)[1]
        left = jacobian.T.solver(by_precision(1e5, 100) * epsilon() * jacobian.fastest).softest()
        # No change meets a residual along the left null vector, but for a huge one along the right.
        solve = jacobian.solver(0.0, (old / units)[None])
        null = solve(np.append(left, 0)[None], must_settle=False)[0] / units
        return left, null / np.linalg.norm(null)

    def null_space(
        self, vector: np.ndarray, old: np.ndarray, units: np.ndarray, count: int
    ) -> np.ndarray:
        solve = self.linearised(vector)[1].solver(0.0, (old / units)[None])
        rows = generic_rows(count, len(vector))
        for _ in range(2):
            rows[:, -1] = 0
            rows = np.linalg.qr((solve(rows * units, must_settle=False) / units).T)[0].T
        return rows
