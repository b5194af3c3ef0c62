"""A cycle is drawn as its points."""

import numpy as np

from jaxorbit._dynamics.pointwise import angle_periods
from jaxorbit._maps.map import MapDynamics
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit.plot._fields import time_grid
from jaxorbit.plot._sections import Drawing, crossings, drawn, heights_of, outline, section_points


@outline.register(MapDynamics)
def _outline(orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
    count = int(orbit.period)
    return np.arange(count), np.asarray(orbit._curve.nodes)[:count]


@section_points.register(MapDynamics)
def _section_points(orbit: Orbit) -> np.ndarray:
    """Angles lie between zero and one turn, as the maps of the literature have them."""
    xs = _outline(orbit)[1]
    turns = np.asarray(angle_periods(orbit._curve.field, xs[0]))
    return np.where(turns > 0, xs % np.where(turns > 0, turns, 1), xs)


@drawn.register(MapDynamics)
def _drawn(orbit: Orbit) -> Drawing:
    return Drawing(_outline(orbit)[0], _section_points(orbit), is_line=False)


@heights_of.register(MapDynamics)
def _heights(orbit: Orbit, component: int) -> np.ndarray:
    return np.sort(_outline(orbit)[1][:, component])[::-1]


@crossings.register(MapDynamics)
def _crossings(orbit: Orbit, *_: object) -> np.ndarray:
    raise ValueError("A Map is a section already. Leave `component` out to draw its points.")


time_grid.register(MapDynamics, lambda orbit, periods: np.arange(periods * int(orbit.period) + 1))
