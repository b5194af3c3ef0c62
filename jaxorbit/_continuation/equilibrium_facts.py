"""From a point of a branch or a curve to the `Equilibrium` that a user is given."""

from typing import Any

import numpy as np

from .._backend.control import when
from .._backend.host import Static
from .._backend.tiers import SharedTier
from .._equilibria.equilibrium import Equilibrium
from .._equilibria.hopf import criticality, lyapunov_coefficient
from .._equilibria.jacobians import by_state
from .._equilibria.spectrum import spectrum
from .._equilibria.steady import Steady
from .._model.arrays import xp
from .._model.precision import by_precision, integer, real
from .._model.results import RESULTS
from .._orbit.orbit import UserStructure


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
