"""An orbit is also drawn against its own past."""

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import to_host
from jaxorbit._delays.orbit.curves import field_of, profile_of
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._delays.terms import Terms
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit.plot._sections import Drawing, drawn, within_one_turn


@drawn.register(DelayDynamics)
def _drawn(orbit: Orbit) -> Drawing:
    drawing, curve = drawn.of_kind(Dynamics)(orbit), to_host(orbit._curve)

    def earlier(count: int) -> np.ndarray:
        with on_host():
            profile, times = profile_of(curve), real(np.nan_to_num(drawing.ts) / curve.period)
            delays = Terms.along(field_of(curve), profile, curve.period, times).values().delays
            longest = delays[:, np.argmax(delays.mean(0))]
            return within_one_turn(orbit, profile.at(times - count * longest / curve.period))

    return drawing._replace(earlier=earlier)
