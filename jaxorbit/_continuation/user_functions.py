"""A user's function of the solution as a test function, which the problem knows nothing of."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Generic

import numpy as np
from jaxtyping import PyTree
from numpy.polynomial import Chebyshev, chebyshev

from jaxorbit._backend.precision import epsilon
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import Corrector, P
from jaxorbit._continuation.resolution import Trend
from jaxorbit._continuation.step import shortest_step
from jaxorbit._continuation.test_functions import Event, TestFunction
from jaxorbit._continuation.zeros import nearest

# An even number, so that none is on the extremum, which may be a singular point.
_STENCIL = chebyshev.chebpts1(8)
_ZOOM, _MOST_STENCILS = 4, 24
# Of the first stencil. At a jump or a pole, the error stays larger.
_LOCATED = 1e-2


class Readings(Generic[P]):
    """The function at points, each of which it is asked about once."""

    def __init__(self, function: Callable[[PyTree], float]) -> None:
        self.function, self.known = function, dict[int, tuple[P, float]]()

    def __call__(self, corrector: Corrector[P], point: P) -> float:
        if id(point) not in self.known:
            self.known[id(point)] = point, self.function(corrector.solution(point))
        return self.known[id(point)][1]


@dataclasses.dataclass
class UserZero(TestFunction[P]):
    readings: Readings[P]
    kind: ClassVar[str] = "zero"
    tolerance = 1e-11, 1e-5

    def __call__(self, point: P) -> float:
        return self.readings(self.arc.corrector, point)

    @property
    def changes_sign(self) -> bool:
        """Or arrives at zero."""
        first, last = np.sign([*map(self, self.arc.ends)])
        return bool(first and first * last <= 0)

    @property
    def starts_on_zero(self) -> bool:
        first, last = map(self, self.arc.ends)
        return abs(first) * self.arc.length <= shortest_step() * abs(last - first)

    @property
    def trend(self) -> Trend:
        values = np.array([[self(point)] for point in self.arc.ends])
        return Trend(values, epsilon() ** 0.5 * abs(values).max(0), self.arc.length)

    def peak(self, sign: float, centre: float, radius: float, tol: float) -> Event[P]:
        """The highest point of `sign` times the function, within a few radii of `centre`.

        It is the zero of the slope of a polynomial, on a stencil that closes in until that is
        accurate to `tol`, or only noise is left. So it takes no derivative, and finds a corner too.
        Raises `NotFound` if it does not close in.
        """
        arc, best, least, before = self.arc, centre, _LOCATED * radius, np.inf
        allowed = least
        for _ in range(_MOST_STENCILS):
            try:
                values = sign * np.array([self(arc.at(centre + radius * u)) for u in _STENCIL])
            except NotFound:
                values = np.nan * _STENCIL
            if not np.isfinite(values).all():
                radius /= _ZOOM
                continue
            curve = Chebyshev(chebyshev.chebfit(_STENCIL, values - values.max(), len(values) - 1))
            if (tail := float(np.abs(curve.coef[-3:]).max())) > before / 2:
                break
            top = max([-1.0, 1.0, *np.clip(curve.deriv().roots().real, -1, 1)], key=curve)
            centre += radius * top
            if abs(top) == 1:
                continue
            error = (
                radius * len(values) * abs(curve.coef[-1]) / max(-curve.deriv(2)(top), tail, 1e-300)
            )
            best, least = (centre, error) if error < least else (best, least)
            if least <= tol:
                break
            radius, before = radius / _ZOOM, tail
        if least == allowed:
            raise NotFound
        try:
            return self.at(best)._replace(kind="extremum")
        except NotFound:
            event = self.at(nearest(arc, best))._replace(kind="extremum")
        estimate = float(arc.interpolate(best)[arc.corrector.index])
        low, high = sorted((event.point.value, 2 * estimate - event.point.value))
        return event._replace(
            bracket=(low, high) if abs(event.position - best) > shortest_step() else None
        )


class Until(Generic[P]):
    """Ends a branch where the function changes sign."""

    def __init__(self, function: Callable[[PyTree], float], start: P) -> None:
        self.readings, self.start = Readings[P](function), start
        self.trends: list[Trend] = []

    def end_of(self, arc: Arc[P], *, may_refuse: bool) -> P | None:
        """Where on `arc` it ends, if it does. Raises `NotFound` if a shorter arc would tell better."""
        test = UserZero(arc, self.readings)
        if may_refuse and test.trend.may_hide_events(self.trends):
            raise NotFound
        if not test.changes_sign or (arc.start is self.start and test.starts_on_zero):
            return None
        return (test.solved() if may_refuse else test.locate()).point

    def passed(self, arc: Arc[P]) -> None:
        self.trends = [*self.trends[-1:], UserZero(arc, self.readings).trend]

    def ends_between(self, corrector: Corrector[P], *sides: P) -> bool:
        """Of a corner."""
        self.trends = []
        return bool(np.prod([self.readings(corrector, point) for point in sides]) < 0)
