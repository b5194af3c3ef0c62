"""Where the branches of a diagram meet, so that none is followed twice."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._linalg.generic import generic_direction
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
_CLOSE = 1e-6, 1e-3
_BORN_AT = {"hopf_point": ("hopf", 1), "period_halved": ("period_doubling", 2)}


class _Place(NamedTuple):
    """What tells solutions apart, whatever their phase."""

    value: float
    period: float
    mean: np.ndarray
    extent: np.ndarray
    # Of each component with a mixture of all, a quarter of a period later. It tells a wave from its
    # mirror image.
    covariance: np.ndarray

    @classmethod
    def of(cls, value: float, solution: Orbit | Equilibrium, period: float = 0.0) -> "_Place":
        if isinstance(solution, Equilibrium):
            x = np.asarray(solution._state)
            return cls(value, period, x, 0 * x, 0 * x)
        curve = solution._curve
        xs = np.asarray(equal_nodes(curve, curve.propagator.segments(curve, _SAMPLES)))
        mean, extent = xs.mean(0), np.asarray(curve.accuracy.scale)
        # The scale may depend on the way that a branch has come.
        swings = np.maximum(np.ptp(xs, axis=0), 1e-3 * extent)
        mixture = (xs - mean) @ (generic_direction(len(mean)) / swings) / len(mean) ** 0.5
        covariance = np.roll(mixture, len(xs) // 4) @ (xs - mean) / len(xs)
        return cls(value, float(curve.period), mean, extent, covariance)

    def is_like(self, other: "_Place", sizes: np.ndarray) -> bool:
        close = 100 * by_precision(*_CLOSE)
        allowed = close * (sizes + close * sizes.max() / 100)
        return bool(
            abs(other.period - self.period) <= close * self.period
            and np.all(abs(other.mean - self.mean) <= allowed)
            and np.all(abs(other.covariance - self.covariance) <= allowed / close**0.5)
        )


class Junctions:
    def __init__(self, span: float) -> None:
        self.span = span
        self.branches: list = []
        self.bifurcations: list[Bifurcation] = []
        self._places: list[_Place] = []
        # The places in `bifurcations` of those whose other branch is known.
        self._joined: set[int] = set()
        # The ends of branches that lie on a bifurcation which is not known yet, with their reasons.
        self._loose_ends: list[tuple[_Place, str]] = []

    def is_joined(self, index: int) -> bool:
        """Whether another branch through that bifurcation is known."""
        return index in self._joined

    def add(self, branch: Branch | EquilibriumBranch, place: int | None) -> tuple[int, range]:
        """Take in `branch`, instead of the shorter one in this `place`, if any.

        Gives its place, and those of its bifurcations that are new.
        """
        former = [] if place is None else self.branches[place].bifurcations
        place = len(self.branches) if place is None else place
        self.branches[place : place + 1] = [branch]
        known = len(self.bifurcations)
        if isinstance(branch, Branch):
            for index, reason in zip((0, -1), branch.stop_reasons):
                if reason in _BORN_AT:
                    self._loose_ends.append(
                        (_Place.of(branch.values[index], branch.orbits[index]), reason)
                    )
        for point in branch.bifurcations:
            period = 2 * np.pi / point._pair**0.5 if point.kind == "hopf" else 0.0
            where = _Place.of(point.value, point._solution, period)
            twin = next(
                (i for i in range(len(self._places)) if self._is_same(i, point, where)), None
            )
            if twin is None:
                self.bifurcations.append(point)
                self._places.append(where)
            elif self.bifurcations[twin] in former:
                self.bifurcations[twin] = point
            elif point.kind == "branch_point":
                self._joined.add(twin)
        self._loose_ends = [end for end in self._loose_ends if not self._join_end(*end)]
        return place, range(known, len(self.bifurcations))

    def branch_points(self) -> list[np.ndarray]:
        """The vectors of those of equilibria."""
        return [
            np.append(place.mean, place.value)
            for point, place in zip(self.bifurcations, self._places)
            if point.kind == "branch_point" and point.orbit is None
        ]

    def holds(self, vector: np.ndarray) -> bool:
        """Whether the equilibrium with this vector lies on a branch."""
        return any(
            isinstance(one, EquilibriumBranch) and one._holds(vector) for one in self.branches
        )

    def holds_orbit(self, orbit: Orbit, value: float) -> bool:
        own = _Place.of(value, orbit)
        for branch in self.branches:
            if isinstance(branch, Branch) and branch.orbits.period.min() < 1.5 * own.period:
                with contextlib.suppress(OrbitError):
                    places = (_Place.of(own.value, one) for one in branch.at(own.value))
                    if any(own.is_like(place, own.extent) for place in places):
                        return True
        return False

    def _is_same(self, index: int, point: Bifurcation, place: _Place) -> bool:
        other, there = self.bifurcations[index], self._places[index]
        # At a fork of corners, the stability may change on one way through and not on another.
        kinds = {other.kind, point.kind}
        is_fork = kinds == {"branch_point", "border_collision"}
        if not (len(kinds) == 1 or is_fork) or (other.orbit is None) != (point.orbit is None):
            return False
        sizes = point._sizes + abs(place.mean) if point.orbit is None else place.extent
        is_level = abs(there.value - place.value) <= by_precision(*_CLOSE) * self.span
        return is_level and place.is_like(there, sizes)

    def _join_end(self, end: _Place, reason: str) -> bool:
        """Mark the bifurcation on which a branch of orbits has ended, and say if it is a known one."""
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
        if nearest is None or not distance(nearest) < 1:
            return False
        self._joined.add(nearest)
        return True
