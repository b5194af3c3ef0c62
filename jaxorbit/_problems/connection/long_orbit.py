"""`switch_branch` for a connection: an orbit of long period beside it."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, default_tolerance, integer, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._problems.bifurcation.switching import fork_at
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import with_parameters
from jaxorbit._problems.connection import mesh as _mesh
from jaxorbit._problems.connection.connection import Connection, accuracy_of, curve_through
from jaxorbit._problems.connection.search import Rough, Search
from jaxorbit._problems.connection.solve import posed
from jaxorbit._problems.connection.verify import NEAR
from jaxorbit._problems.equilibrium.branch.corrector import steady_for
from jaxorbit._problems.orbit.branch.setup import corrector_for
from jaxorbit._problems.orbit.options import max_segments
from jaxorbit._problems.orbit.orbit import Orbit

# The orbit stays near each equilibrium for about so many of its slowest time constants, in 64 and 32
# bits. Much longer, and the parameter could not tell it from the connection.
_STAYS = (8, 5, 11, 3), (4, 2)
# In sizes of the path: where a stay begins, and how near it comes to a saddle-node, for each of those.
_NEAR, _CENTRE_DISTANCES = 0.3, (0.01, 0.03, 0.003, 0.1)
_ITERATIONS = 200
# Its equal segments come in a few numbers, and take this logarithm of growth each.
_SEGMENTS, _GROWTH = (16, 64, 256, 1024), 4


class _Leg(NamedTuple):
    ts: np.ndarray
    xs: np.ndarray
    # From the nearer of its two equilibria.
    distances: np.ndarray

    @classmethod
    def of(cls, rough: Rough, scale: np.ndarray) -> "_Leg":
        return cls(*rough[:2], abs((rough.xs - rough.equilibria[:, None]) / scale).max(2).min(0))

    def beyond(self, distance: float) -> slice:
        is_far = self.distances >= min(distance, self.distances.max())
        return slice(is_far.argmax(), len(is_far) - is_far[::-1].argmax())

    def duration(self, distance: float) -> float:
        return float(np.ptp(self.ts[self.beyond(distance)]))


class ConnectionFork:
    is_multiple = False

    def __init__(self, bifurcation: Bifurcation) -> None:
        self.bifurcation = own = to_host(bifurcation)
        rest, names = own.equilibrium, [own.parameter]
        field, self.structure, slots = with_parameters(rest._field, rest._structure, names)
        with on_host():
            steady = steady_for(field, slots, rest._state, repr(own.parameter))
            self.draft = posed(own, steady, real([own._span]), real([own.value]))

    def _legs(self) -> list[_Leg]:
        """The path, and for a heteroclinic one the way back."""
        (problem, vector), curve = self.draft, self.draft.problem.curve(self.draft.vector)
        shares, xs = _mesh.dense_samples(curve)
        own = Rough(shares * curve.period, xs, problem.equilibria(vector), float(vector[-1]))
        apart = own.equilibria[1] - own.equilibria[0]
        apart = apart - whole_turns(apart, angle_periods(curve.field, apart))
        if np.all(abs(apart) < NEAR * problem.scale):
            return [_Leg.of(own, problem.scale)]
        dimensions = problem.unstable, problem.steady.field.dimension - problem.unstable
        is_saddle = problem.kind != "snic"
        search = is_saddle and Search(
            problem.steady, own.equilibria[::-1], own.value, float(problem.spans[0]), dimensions
        )
        if not search or (back := search.closest_pass()) is None:
            raise ValueError(
                f"No orbit can be started beside this {problem.kind}, since no path was found back "
                "from its target to its source. If a cycle does close, use the `orbits` of the "
                "branch that ends here, or `find_orbit` at a parameter nearby."
            )
        scale = _mesh.extent(np.vstack([own.xs, back.xs]))
        return [_Leg.of(own, scale), _Leg.of(back, scale)]

    def _cuts(self, legs: list[_Leg]) -> Iterator[float]:
        """How near to the equilibria to go."""
        problem, ends = self.draft.problem, self.draft.problem.ends(self.draft.vector)
        if problem.kind == "snic":
            yield from _CENTRE_DISTANCES
            return
        slowest = _mesh.approach_rates(self.draft, ends).min()
        distances = np.geomspace(_NEAR, min(leg.distances[[0, -1]].max() for leg in legs), 64)
        stays = np.array(
            [sum(leg.duration(d) - leg.duration(_NEAR) for leg in legs) for d in distances]
        )
        for wanted in by_precision(*_STAYS):
            yield float(np.interp(wanted * len(legs), stays * slowest, distances))

    def _guess(self, legs: list[_Leg], distance: float) -> Orbit:
        """It starts furthest from the equilibria, where its nodes respond least to the first."""
        (problem, vector), parts = self.draft, [leg.beyond(distance) for leg in legs]
        xs = np.vstack([leg.xs[part][:-1] for leg, part in zip(legs, parts)])
        durations = np.concatenate([np.diff(leg.ts[part]) for leg, part in zip(legs, parts)])
        first = int(legs[0].distances[parts[0]][:-1].argmax())
        source, target = problem.equilibria(vector)
        xs = np.vstack([xs[first:], xs[: first + 1] + (target - source) * (len(legs) == 1)])
        ts, tol = np.append(0, np.cumsum(np.roll(durations, -first))), real(default_tolerance())
        accuracy = accuracy_of(tol, real(_mesh.extent(xs, problem.scale)), 0 * xs[0])
        curve = curve_through(problem.field(vector), real(ts), real(xs), accuracy, problem.is_stiff)
        x0, zero = self.structure.layout.unflatten(curve.nodes[0]), integer(0)
        return Orbit(x0, tol, tol, zero, zero, curve, None, self.structure)

    def _orbit(self, guess: Orbit, fastest: float) -> Orbit | None:
        """At the period of `guess`, with the parameter free."""
        own, curve = self.bifurcation, guess._curve
        corrector, guess = corrector_for(guess, own.parameter, float(own._span), None)
        corrector.needs_multipliers = False
        corrector.problem = dataclasses.replace(
            corrector.problem, max_iterations=integer(_ITERATIONS)
        )
        count = next((n for n in _SEGMENTS if fastest * curve.period < n * _GROWTH), _SEGMENTS[-1])
        vector = corrector.vector_of(guess._curve, min(count, max_segments(curve.field.size)))
        point = corrector.solve_at(vector, vector[-2], curve.accuracy.scale, index=-2)
        is_beside = np.all(abs(np.log(point.scale.max() / curve.accuracy.scale.max())) < 0.5)
        return corrector.orbit(point) if point.found and is_beside else None

    def leaving(self, deadline: float = math.inf) -> Iterator[Orbit]:
        with on_host():
            legs, ends = self._legs(), self.draft.problem.ends(self.draft.vector)
            guesses = [self._guess(legs, distance) for distance in self._cuts(legs)]
        fastest = max(end.spectrum.values[0].real for end in ends)
        for guess in guesses:
            if (orbit := self._orbit(guess, fastest)) is not None:
                return iter([orbit])
        raise OrbitError(
            f"No long orbit was found beside this {self.bifurcation.kind}. Try `find_orbit` with "
            'a part of its `path` as the guess, `fix="period"`, and its parameter `free`.'
        )


fork_at.register(Connection, ConnectionFork)
