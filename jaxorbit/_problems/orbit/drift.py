"""Noticing an angle that was not declared, or is none, when a solve has failed."""

import functools

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.pointwise import angle_periods, rates
from jaxorbit._problems.orbit.simulate import simulate, time_scale
from jaxorbit._propagation.matrix_free.shot import SMALL_STIFF_STATE
from jaxorbit._propagation.ode import explicit_propagator

# The usual periods of an angle, by how they are written in `angles`.
_PERIODS = {2 * np.pi: "({index},)", 1.0: "{{{index}: 1}}", 360.0: "{{{index}: 360}}"}
_TURNS, _STEP_LIMIT = 20, 20_000


@by_kind()
def advice_on_angles(field: Dynamics, x: np.ndarray) -> str:
    """What to declare, if the motion from `x` takes an undeclared component round whole turns."""
    if field.size > SMALL_STIFF_STATE:
        return ""
    field, x = to_host((field, x))
    with on_host():
        duration = real(_TURNS * time_scale(field, x))

        @functools.cache
        def travel() -> np.ndarray:
            window = simulate(
                field, x, duration, _STEP_LIMIT, propagator=explicit_propagator(field), intervals=16
            )
            return np.ptp(window.states, axis=0)

        for index in sorted(set(range(field.size)) - set(field.angles)):
            for period, declaration in _PERIODS.items():
                shifts = period * np.outer([0.11, 0.48, 1.11], np.arange(len(x)) == index)
                here, between, again = rates(field, real(0.3), real(x + shifts))
                noise = epsilon() ** 0.5 * (abs(here) + abs(between))
                if np.any(abs(again - here) > noise) or np.all(abs(between - here) <= noise):
                    continue
                if travel()[index] > period:
                    return (
                        f"Component {index} drifts by whole turns, and the field repeats with them: "
                        f"declare it with `angles = {declaration.format(index=index)}`. "
                    )
        periods = angle_periods(field, real(x))
        ignored = [index for index in field.angles if periods[index] == 0]
        if ignored and np.any(travel()[ignored] > min(_PERIODS)):
            return (
                f"The field does not repeat when one of the components {ignored} turns by its "
                "period, so `angles` has no effect on them. Check the periods. If they can only turn "
                "together, pass `symmetry=lambda x: x + turn`, where the array `turn` holds what "
                "each component gains in one period of the orbit. "
            )
    return ""
