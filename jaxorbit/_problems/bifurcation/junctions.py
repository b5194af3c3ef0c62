"""Where the branches of a diagram meet, so that none is followed twice."""

from typing import NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.branch.branch import Branch
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._propagation.curve import equal_nodes

# A branch that ends on a bifurcation stops short of it, by up to this share of the bounds and of
# the period.
_SHORTFALL = 0.02
_SAMPLES = 256
_BORN_AT = {"hopf_point": ("hopf", 1), "period_halved": ("period_doubling", 2)}


class _Place(NamedTuple):
    """What tells solutions apart, whatever their phase."""

    value: float
    period: float
    mean: np.ndarray
    extent: np.ndarray

    @classmethod
    def of(cls, value: float, solution: Orbit | Equilibrium, period: float = 0.0) -> "_Place":
        if isinstance(solution, Equilibrium):
            x = np.asarray(solution._state)
            return cls(value, period, x, 0 * x)
        curve = solution._curve
        xs = np.asarray(equal_nodes(curve, curve.propagator.segments(curve, _SAMPLES)))
        return cls(value, float(curve.period), xs.mean(0), np.asarray(curve.accuracy.scale))


class Junctions:
    def __init__(self, span: float) -> None:
        self.span = span
        self.branches: list = []
        self.bifurcations: list[Bifurcation] = []
        self._places: list[_Place] = []
        # The places in `bifurcations` of those whose other branch is known.
        self._joined: set[int] = set()

    def leads_somewhere_new(self, point: Bifurcation) -> bool:
        is_fork = point.kind in ("hopf", "period_doubling", "branch_point")
        return is_fork and self.bifurcations.index(point) not in self._joined

    def add(self, branch: Branch | EquilibriumBranch) -> list[Bifurcation]:
        """Take in `branch`, and give those of its bifurcations that are new."""
        self.branches.append(branch)
        known = len(self.bifurcations)
        if isinstance(branch, Branch):
            for index, reason in zip((0, -1), branch.stop_reasons):
                if reason in _BORN_AT:
                    self._join_end(_Place.of(branch.values[index], branch.orbits[index]), reason)
        for point in branch.bifurcations:
            period = 2 * np.pi / point._pair**0.5 if point.kind == "hopf" else 0.0
            place = _Place.of(point.value, point._solution, period)
            twin = next(
                (i for i in range(len(self._places)) if self._is_same(i, point, place)), None
            )
            if twin is None:
                self.bifurcations.append(point)
                self._places.append(place)
            elif point.kind == "branch_point":
                self._joined.add(twin)
        return self.bifurcations[known:]

    def _is_same(self, index: int, point: Bifurcation, place: _Place) -> bool:
        other, there, close = (
            self.bifurcations[index],
            self._places[index],
            by_precision(1e-6, 1e-3),
        )
        if other.kind != point.kind or (other.orbit is None) != (point.orbit is None):
            return False
        sizes = point._sizes + abs(place.mean) if point.orbit is None else place.extent
        return bool(
            abs(there.value - place.value) <= close * self.span
            and abs(there.period - place.period) <= 100 * close * place.period
            and np.all(abs(there.mean - place.mean) <= 100 * close * (sizes + close * sizes.max()))
        )

    def _join_end(self, end: _Place, reason: str) -> None:
        """Mark the bifurcation on which a branch of orbits has ended, if it is a known one."""
        kind, turns = _BORN_AT[reason]

        def distance(index: int) -> float:
            there, point = self._places[index], self.bifurcations[index]
            # A small orbit lies round its Hopf point. A halved one is all but the doubling's own.
            sizes = end.extent + _SHORTFALL * end.extent.max()
            sizes = sizes + _SHORTFALL * point._sizes if kind == "hopf" else sizes / 100
            return max(
                abs(there.value - end.value) / self.span / _SHORTFALL,
                abs(turns * there.period / end.period - 1) / _SHORTFALL,
                np.max(abs(there.mean - end.mean) / sizes),
            )

        candidates = [i for i, point in enumerate(self.bifurcations) if point.kind == kind]
        nearest = min(candidates, key=distance, default=None)
        if nearest is not None and distance(nearest) < 1:
            self._joined.add(nearest)
