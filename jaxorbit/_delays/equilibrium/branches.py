"""Branches of equilibria, and curves of their bifurcations. Only their spectra differ from an ODE's."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.precision import real
from jaxorbit._continuation.corrector import Position
from jaxorbit._continuation.equation_corrector import EquationCorrector, Zero
from jaxorbit._delays.equilibrium.roots import Characteristic, rightmost
from jaxorbit._delays.equilibrium.stability import Linear, is_causal, linear_at
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._linalg.eigenvalues.rightmost import LEADING
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._problems.bifurcation.curve_events import CurveFacts, CurvePoint
from jaxorbit._problems.bifurcation.equilibrium_curves import EquilibriumCurve
from jaxorbit._problems.equilibrium.branch.branch import corrector_type
from jaxorbit._problems.equilibrium.branch.corrector import (
    Eigenvalues,
    EquilibriumCorrector,
    EquilibriumPoint,
)
from jaxorbit._problems.equilibrium.conservation import total_count
from jaxorbit._problems.equilibrium.steady import Steady

# The spectra of all points have this length. Roots that are not known count as infinitely stable.
_LENGTH = 4096
_STABLE_ONES = 4
# In one step, a change of the delays turns a root near the axis by no more than so many radians.
_LARGEST_TURN = 1.0


def _linear(steady: Steady, vector: np.ndarray) -> Linear:
    return linear_at(steady.field_at(real(vector)), real(vector[: steady.size]))


def _spectrum(steady: Steady, vector: np.ndarray, critical: tuple[complex, ...] = ()) -> Spectrum:
    """Without the `critical` roots, or the zeros that the conservation laws bring."""
    dropped = (*critical, *[0] * (0 if steady.laws is None else int(total_count(steady.laws))))
    found = rightmost(*_linear(steady, vector), LEADING + len(dropped), _STABLE_ONES + len(dropped))
    if np.isnan(found.values).any() or len(found.values) > _LENGTH:
        return Spectrum(np.full(_LENGTH, np.nan + 0j), np.zeros(_LENGTH))
    for value in dropped[: len(found.values)]:
        found = found.without(np.argmin(abs(found.values - value)))
    unknown = 0, _LENGTH - len(found.values)
    return Spectrum(
        np.pad(found.values, unknown, constant_values=-np.inf), np.pad(found.margins, unknown)
    )


class _Delayed(EquationCorrector):
    steady: Steady
    _last: Zero | None = None

    def _own(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.steady.size + len(self.steady.slots)]

    def stand_at(self, point: Zero) -> None:
        super().stand_at(point)
        self._last = point

    def allowed_step(self, position: Position) -> float:
        """As a delay grows, one root after another passes the same place, which no test would notice."""
        if self._last is None or self._last.known is None:
            return position.step
        here, beside = (
            _linear(self.steady, self._own(position.vector + s * position.direction)).delays
            for s in (0, 1e-3)
        )
        values = self._last.spectrum.values
        frequency = abs(values[values.real * here.max() > -1].imag).max(initial=0)
        return float(
            np.fmin(position.step, _LARGEST_TURN * 1e-3 / (frequency * abs(beside - here).max()))
        )

    def reason_for_failure(self, points: Sequence[Zero], position: Position) -> str:
        beyond = self._own(position.vector + 1e-4 * position.direction)
        return (
            super().reason_for_failure(points, position)
            if is_causal(self.steady, real(beyond))
            else "negative_delay"
        )


class DelayEquilibriumCorrector(_Delayed, EquilibriumCorrector):
    def examined(
        self, point: EquilibriumPoint, jacobian: Array, rest: None
    ) -> tuple[bool, Eigenvalues]:
        found, facts = super().examined(point, jacobian, rest)
        facts.spectrum = _spectrum(self.steady, point.vector)
        return found and not np.isnan(facts.spectrum.values[0]), facts

    def spectrum_at(self, vector: np.ndarray) -> Spectrum:
        return _spectrum(self.steady, vector)

    def _differences(self, point: EquilibriumPoint, step: float) -> np.ndarray:
        step /= np.sqrt(self.weights(point.vector, point.scale) @ point.direction**2)
        values, margins = point.spectrum
        linear, is_known = (
            _linear(self.steady, point.vector + step * point.direction),
            np.isfinite(values),
        )
        change = np.zeros_like(values)
        if is_known.any() and np.isfinite(linear.matrices).all():
            change[is_known] = (
                Characteristic.balanced(*linear).polished(values[is_known]).values
                - values[is_known]
            )
        return np.where(margins / 10 < abs(change.real), change / step, 0)


class DelayEquilibriumCurve(_Delayed, EquilibriumCurve):
    def _other_eigenvalues(self, vector: np.ndarray, jacobian: np.ndarray) -> Spectrum:
        return _spectrum(self.steady, self._own(vector), self._critical_eigenvalues(vector))

    def tested(
        self, point: CurvePoint, jacobian: np.ndarray, facts: CurveFacts
    ) -> tuple[bool, CurveFacts]:
        pencil = facts.null.pencil
        assert pencil is not None
        # A second zero root shows in the slope of the characteristic matrix, which for an ODE is the identity.
        closing = _linear(self.steady, self._own(point.vector)).slope(real(0))
        facts = facts._replace(null=facts.null._replace(pencil=pencil._replace(closing=closing)))
        found, facts = super().tested(point, jacobian, facts)
        return found and not np.isnan(facts.spectrum.values[0]), facts


corrector_type.register(DelayDynamics, lambda steady: DelayEquilibriumCorrector)
