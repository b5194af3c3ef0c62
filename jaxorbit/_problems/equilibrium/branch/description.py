"""From a point of a branch or a curve to what a user is given."""

from typing import cast

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, integer, real
from jaxorbit._backend.tiers import in_working_precision, to_device
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.forced import Averaged, as_equilibrium, as_orbit
from jaxorbit._problems.equilibrium.hopf import criticality, lyapunov_coefficient
from jaxorbit._problems.equilibrium.jacobians import by_state
from jaxorbit._problems.equilibrium.steady import Steady


@by_kind("field")
def stability_of(steady: Steady, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return steady.stability(vector)


@by_kind("field")
def equilibrium_at(steady: Steady, structure: UserStructure, vector: np.ndarray) -> Equilibrium:
    with on_host():
        values, stable = stability_of(steady, vector := real(vector))
        x, field = structure.layout.unflatten(vector[: steady.size]), steady.field_at(vector)
    fields = x, values.astype(complex), stable, integer(RESULTS.successful), field
    x, values, stable, result, field = to_device(in_working_precision(fields))
    return Equilibrium(x, values, stable, result, field, structure)


@equilibrium_at.register(Averaged)
def _rest_at(steady: Steady, structure: UserStructure, vector: np.ndarray) -> Equilibrium:
    with on_host():
        field, x = cast(Averaged, steady.field_at(real(vector))).forced, real(vector[: steady.size])
        rest = Equilibrium(
            structure.layout.unflatten(x), x, x, integer(RESULTS.successful), field, structure
        )
        return to_device(in_working_precision(as_equilibrium(as_orbit(rest))))


def is_supercritical(
    steady: Steady, vector: np.ndarray, squared_frequency: float, units: np.ndarray
) -> bool | None:
    """Of the Hopf point at `vector`, if that can be told."""
    with on_host():
        jacobian, frequency = (
            steady.linearised(vector := real(vector))[1],
            real(squared_frequency**0.5),
        )
        # Beside a zero eigenvalue the coefficient has a pole, and its sign means nothing.
        least = abs(spectrum(by_state(jacobian)).values).min(initial=np.inf)
        if not (frequency > 0 and least >= by_precision(1e-8, 1e-4) * frequency):
            return None
        return criticality(*lyapunov_coefficient(steady, vector, jacobian, frequency, real(units)))
