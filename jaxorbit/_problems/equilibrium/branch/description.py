"""From a point of a branch or a curve to the `Equilibrium` that a user is given."""

from typing import Any

import numpy as np

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import when
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import by_precision, integer, real
from jaxorbit._backend.tiers import SharedTier
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.hopf import criticality, lyapunov_coefficient
from jaxorbit._problems.equilibrium.jacobians import by_state
from jaxorbit._problems.equilibrium.steady import Steady


def _facts(
    layout: Static, steady: Steady, vector: Any, squared_frequency: Any, units: Any
) -> tuple:
    values, stable = steady.stability(vector)
    values = values.astype(np.result_type(vector.dtype, np.complex64))
    state, result = layout.value.unflatten(vector[: steady.size]), integer(RESULTS.successful)
    unknown = real(0), real(np.inf)

    def coefficient() -> tuple:
        jacobian, frequency = steady.linearised(vector)[1], xp.sqrt(squared_frequency)
        # Beside a zero eigenvalue the coefficient has a pole, and its sign means nothing.
        least = xp.min(abs(values if steady.laws is None else spectrum(by_state(jacobian))[0]))
        compute = lambda: lyapunov_coefficient(steady, vector, jacobian, frequency, units)
        return when(least >= by_precision(1e-8, 1e-4) * frequency, compute, unknown)

    fields = state, values, xp.asarray(stable), result, steady.field_at(vector)
    return fields, xp.stack(when(squared_frequency > 0, coefficient, unknown))


def described(
    tier: SharedTier,
    steady: Steady,
    structure: UserStructure,
    vector: Any,
    squared_frequency: float = 0.0,
    units: Any = None,
) -> tuple[Equilibrium, bool | None]:
    """The equilibrium at `vector`; and given a Hopf point's pair, whether that is supercritical."""
    numbers = vector, squared_frequency, vector[: steady.size] if units is None else units
    fields, terms = tier.for_user(_facts, Static(structure.layout), steady, *map(real, numbers))
    x, values, stable, result, field = fields
    supercritical = criticality(*np.asarray(terms).tolist())
    return Equilibrium(x, values, stable, result, field, structure), supercritical
