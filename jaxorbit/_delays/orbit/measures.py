"""What the measures of an orbit need to know of its polynomials."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import tiered
from jaxorbit._delays.orbit.curves import field_of, profile_of
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._delays.terms import Terms
from jaxorbit._problems.orbit.measures.derivative import all_at_once, carried_slots, panel_by_panel
from jaxorbit._problems.orbit.measures.panels import Panels, joints, states_on
from jaxorbit._problems.orbit.rest import is_nothing, stays_put
from jaxorbit._propagation.curve import Curve

# The times at which the field of a state of rest must vanish.
_FINE_GRID = 2**14


@joints.register(DelayDynamics)
def _joints(curve: Curve) -> Array:
    return profile_of(curve).edges[1:]


@states_on.register(DelayDynamics)
def _states_on(curve: Curve, panels: Panels) -> tuple[Array, Array, Array]:
    states = profile_of(curve).at(panels.fractions)
    states = xp.where(panels.in_use[:, None], states, states[0, 0])
    seen = states.reshape(-1, states.shape[-1])
    return states, xp.stack([xp.min(curve.nodes, 0), xp.max(curve.nodes, 0)]), seen


panel_by_panel.register(DelayDynamics, all_at_once)
carried_slots.register(DelayDynamics, lambda curve, tangent: None)


@stays_put.register(DelayDynamics)
@tiered()
def _stays_put(curve: Curve) -> Array:
    times = real((np.arange(_FINE_GRID) + 0.382) / _FINE_GRID)
    rates = Terms.along(field_of(curve), profile_of(curve), curve.period, times).values().rates
    travel = xp.sum(abs(rates), 0) * curve.period / _FINE_GRID
    return is_nothing(xp.ptp(curve.nodes, 0) + travel, curve)
