"""Curves of connections as a problem of the continuation loop.

A vector holds the times of the nodes, which only `refined` changes, and then the unknowns. A scale
holds a size for each component of the state and for the first parameter. In a result, shorter
vectors have NaN in front.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, default_tolerance, real
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import PARAMETER_UNIT, BranchSettings, Position
from jaxorbit._continuation.equation_corrector import Zero
from jaxorbit._continuation.follow import Follower, Limits
from jaxorbit._continuation.unbounded import has_run_away
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._problems.bifurcation.curve import curve_corrector
from jaxorbit._problems.bifurcation.curve_corrector import TwoParameterCorrector
from jaxorbit._problems.bifurcation.takens import with_pair
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import with_parameters
from jaxorbit._problems.connection import solve as _solve
from jaxorbit._problems.connection.connection import Connection, propagator_of
from jaxorbit._problems.connection.events import ConnectionChanges, ConnectionPoint, Facts, tests_at
from jaxorbit._problems.connection.jacobian import Jacobian
from jaxorbit._problems.connection.mesh import Draft, extent, with_propagator
from jaxorbit._problems.connection.verify import NEAR, checked, size_of
from jaxorbit._problems.equilibrium.branch.corrector import steady_for
from jaxorbit._problems.equilibrium.branch.description import equilibrium_at
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.measures.measure import measured
from jaxorbit._problems.orbit.measures.reductions import Extremes
from jaxorbit._problems.orbit.measures.sampling import Subject

# The problem's scale is at least this share of that in which steps are measured.
_LEAST_SHARE = 1e-3
# How many times faster than all else the level of a component may move, in units of its scale.
_DRIFT = 5
# A mesh has room to spare at this share of the error that is allowed.
_SPARE = 0.03
_MOST_REFINEMENTS, _MOST_STEPS_BETWEEN = 4, 100
# A loop that shrinks to a Bogdanov-Takens point is followed until that is so many steps away; and
# its size must head for zero there to within this share.
_SHORT_OF_TAKENS, _SHRINKS_TO = (1e-2, 1e-1), 0.15
# The path has met a further equilibrium if its time away from its own, by this share of its size,
# doubles while the parameters move by that step.
_AWAY, _STANDSTILL = 0.2, (1e-5, 1e-3)
# Tails that can grow no longer end the curve at this share of the error that is allowed.
_USED_UP = 0.75


def _noise(point: ConnectionPoint) -> float:
    """The error from the mesh and from rounding, or the last correction of a solve that stalled."""
    solved = point.known and point.known.solved
    return solved.check.discretisation if solved else point.error


class ConnectionCurve(TwoParameterCorrector[Facts]):
    def __init__(self, source: Bifurcation, parameter: str, span: float, tol: float) -> None:
        rest, names = source.equilibrium, [source.parameter, parameter]
        field, self.structure, slots = with_parameters(rest._field, rest._structure, names)
        with on_host():
            propagator_of(field, source._connection.is_stiff).prepare(field, slots)
            steady = steady_for(field, slots, rest._state, " or ".join(map(repr, names)))
            values = steady.vector_of(rest._state)[-2:]
            draft = _solve.posed(source, steady, real([source._span, span]), values)
        tolerance = draft.problem.tolerance * tol / default_tolerance()
        draft = draft.changed(tolerance=real(max(tolerance, _solve.least_tolerance())))
        super().__init__(BranchSettings(-1, span), self.vector_of(draft), tol)
        self.source, self.kind, self.size = source, source.kind, steady.size
        self.first_scale = np.append(draft.problem.scale, PARAMETER_UNIT * source._span)
        # That of the current solve, with the normal of its plane.
        self.problem, self.normal = draft.problem, np.zeros(0)
        self.has_events = True

    @property
    def scalar_count(self) -> int:
        return 2

    def vector_of(self, draft: Draft) -> np.ndarray:
        return np.append(draft.problem.times, draft.vector).astype(float)

    def _node_count(self, vector: np.ndarray) -> int:
        return (len(vector) - 2 * self.size - 2) // (self.size + 1)

    def states(self, vector: np.ndarray) -> np.ndarray:
        """The nodes, the source and the target."""
        return vector[self._node_count(vector) : -2].reshape(-1, self.size)

    def draft_of(self, vector: np.ndarray, scale: np.ndarray) -> Draft:
        count, sizes = self._node_count(vector), scale[: self.size]
        own = np.maximum(extent(self.states(vector), sizes), _LEAST_SHARE * sizes)
        draft = Draft(self.problem, real(vector[count:]))
        return draft.changed(times=real(vector[:count]), scale=real(own))

    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        count = self._node_count(vector)
        states = np.tile(1 / ((count + 2) * self.size * scale[:-1] ** 2), count + 2)
        parameters = np.array([scale[-1], PARAMETER_UNIT * self.settings.span]) ** -2.0
        return np.concatenate([np.zeros(count), states, parameters])

    def units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        problem, own = self.draft_of(vector, scale)
        return np.append(np.ones(len(problem.times)), problem.units(own))

    def units_after(self, position: Position, point: ConnectionPoint) -> tuple[np.ndarray, float]:
        before, states = position.scale[:-1], self.states(point.vector)
        own = extent(states, before)
        # One component's motion may pass through zero, so they only shrink together.
        sizes = np.maximum(before * min(np.max(own / before), 1), own)
        # A component that hardly swings, but whose level moves, must not take all the arclength.
        changes, weights = self.states(point.direction), self.weights(point.vector, position.scale)
        rest = np.append(changes - changes[-2], point.direction[-2:])
        speed = np.sqrt(weights[-len(rest) :] @ rest**2)
        room = np.minimum(abs(changes[-2]) / (_DRIFT * speed), np.maximum(abs(states[-2]), before))
        moved = abs(point.vector[-2] - self.origin[-2]) * (self.first_bounds[1] == np.inf)
        scale = np.append(np.fmax(sizes, room), max(position.scale[-1], moved))
        return scale, position.mesh_tolerance

    def stand_at(self, point: ConnectionPoint) -> None:
        """A mesh that was made finer for some points need not stay so."""
        if point.known is not None and _noise(point) < _SPARE * self.tol:
            coarser = min(self.problem.tolerance / _SPARE**0.5, _solve.first_tolerance(self.tol))
            self.problem = dataclasses.replace(self.problem, tolerance=real(coarser))

    def move_to(self, origin: np.ndarray, scale: np.ndarray) -> None:
        problem, own = self.draft_of(origin, scale)
        self.problem = problem.anchored(own)

    def linearised(self, vector: np.ndarray) -> tuple[np.ndarray, Jacobian, None]:
        count = len(self.problem.times)
        value, jacobian = self.problem.linearised(real(vector[count:]))
        return np.append(np.zeros(count), value), jacobian, None

    def solve_bordered(
        self, jacobian: Jacobian, normal: np.ndarray, right: np.ndarray, units: np.ndarray
    ) -> np.ndarray:
        count = len(self.problem.times)
        self.normal = normal[count:]
        solved = jacobian.with_row(self.normal).solve(right[count:], units[count:])
        return np.vstack([np.zeros((count, 2)), solved])

    def has_settled(self, change: np.ndarray, direction: np.ndarray) -> bool:
        return bool(
            size_of(self.problem, change[len(self.problem.times) :]) <= _solve.YIELD * self.tol
        )

    def examined(
        self, point: ConnectionPoint, jacobian: Jacobian, rest: None
    ) -> tuple[bool, Facts]:
        draft = Draft(self.problem, real(point.vector[len(self.problem.times) :]))
        square = jacobian.with_row(self.normal)
        check = checked(*draft, square, point.direction[len(self.problem.times) :])
        facts = Facts(
            draft, check.ends, self._tests(draft, check.ends), _solve.Solved(draft, square, check)
        )
        return bool(check.error <= _solve.YIELD * self.tol), facts

    def _tests(self, draft: Draft, ends: tuple) -> dict:
        return tests_at(draft, ends) if self.has_events else {}

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> ConnectionPoint:
        """Again on a finer mesh, if it has come down to the noise of this one and that helps."""
        point = super().solve(vector, normal, scale)
        while self.tol < (noise := _noise(point)) < self.tol**0.5:
            if (tolerance := self.problem.tolerance) <= _solve.least_tolerance():
                break
            self.problem = dataclasses.replace(
                self.problem, tolerance=real(_solve.finer(tolerance))
            )
            if not _noise(again := super().solve(vector, normal, scale)) < noise / 2:
                self.problem = dataclasses.replace(self.problem, tolerance=tolerance)
                break
            point = again
        return point

    def interpolated(
        self, vector: np.ndarray, direction: np.ndarray, beside: ConnectionPoint
    ) -> ConnectionPoint:
        vector, direction = vector[~np.isnan(vector)], direction[~np.isnan(vector)]
        problem, own = self.draft_of(vector, beside.scale)
        draft = Draft(problem.anchored(own), own)
        facts = Facts(draft, ends := problem.ends(own), self._tests(draft, ends), None)
        return Zero(vector, direction, vector[-1], beside.error, True, beside.scale, facts)

    def across(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        point = self.solve_at(vector, vector[-2], scale, index=-2)
        direction = np.nan_to_num(point.direction) * (-1 if point.direction[-1] < 0 else 1)
        return self.weights(vector, scale) * direction

    def changes(self, arc: Arc[ConnectionPoint]) -> ConnectionChanges:
        return ConnectionChanges(arc, self._vanishing)

    def _vanishing(self, arc: Arc[ConnectionPoint]) -> ConnectionPoint | None:
        """The Bogdanov-Takens point that the loop all but has shrunk to, if there is one."""
        end, (draft, *_) = arc.end, arc.end.facts
        if self.kind != "homoclinic" or not self.has_events:
            return None
        problem, weights = draft.problem, self.weights(end.vector, arc.scale)[-2:]
        states, rates = (self.states(v) / problem.scale for v in (end.vector, arc.direction(end)))
        # The loop's length and the saddle's distance from that point are about proportional.
        tip = np.linalg.norm(states - states[-2], axis=1).argmax()
        loop, change = states[tip] - states[-2], rates[tip] - rates[-2]
        ahead = -(loop @ loop) / (loop @ change)
        is_near = lambda move: weights @ move**2 < by_precision(*_SHORT_OF_TAKENS) ** 2
        if not (ahead > 0 and is_near(ahead * arc.direction(end)[-2:])):
            return None
        start = problem.point(draft.vector, 0)
        found = with_pair(problem.steady, start, problem.scale, problem.spans, 0.0, 0.0)
        if found is None or not all(low <= found[i] <= high for i, low, high in self.bounds):
            return None
        miss = np.linalg.norm((found - start)[:-2] / problem.scale - ahead * rates[-2])
        if not (is_near((found - start)[-2:]) and miss < _SHRINKS_TO * np.linalg.norm(loop)):
            return None
        vector = np.concatenate(
            [problem.times, np.tile(found[:-2], len(problem.times) + 2), found[-2:]]
        )
        return Zero(vector, arc.direction(end), vector[-1], 0.0, True, end.scale)

    def refined(
        self, point: ConnectionPoint, position: Position, *, is_stuck: bool
    ) -> "tuple[ConnectionCurve, ConnectionPoint] | None":
        better, direction = point, position.direction
        for _ in range(0 if is_stuck else _MOST_REFINEMENTS):
            solved = better.facts.solved
            if (
                solved is None
                or self._is_full(better.vector)
                or _solve.is_adequate(solved, self.tol)
            ):
                break
            if (draft := _solve.improved(solved, self.tol, 1.0, for_looks=False)) is None:
                break
            moved = self._on(draft, solved.draft.problem.times, direction, position.scale)
            if not moved.found:
                break
            better, direction = moved, moved.direction
        return None if better is point else (self, better)

    def _on(
        self, draft: Draft, times: np.ndarray, direction: np.ndarray, scale: np.ndarray
    ) -> ConnectionPoint:
        """The point near `draft`, heading along a `direction` that is for nodes at other `times`."""
        self.problem = dataclasses.replace(self.problem, is_stiff=draft.problem.is_stiff)
        changes, new, vector = self.states(direction), draft.problem.times, self.vector_of(draft)
        nodes = np.column_stack([np.interp(new, times, column) for column in changes[:-2].T])
        direction = np.concatenate([0 * new, nodes.ravel(), changes[-2:].ravel(), direction[-2:]])
        return self.solve(vector, self.weights(vector, scale) * direction, scale)

    def identifying(self, weights: np.ndarray) -> np.ndarray:
        return weights * (np.arange(len(weights)) >= len(weights) - 2 * self.size - 2)

    def return_to(
        self, start: ConnectionPoint, sign: int, arc: Arc[ConnectionPoint]
    ) -> ConnectionPoint | None:
        count = 2 * self.size + 2
        fitted = lambda own: np.append(arc.start.vector[:-count], own[-count:])
        like = dataclasses.replace(
            start, vector=fitted(start.vector), direction=fitted(start.direction)
        )
        return super().return_to(like, sign, arc)

    def _is_full(self, vector: np.ndarray) -> bool:
        """Whether its tails have taken all the nodes that they may."""
        gained = self._node_count(vector) - self._node_count(self.origin)
        return gained > _solve.room_for_tails(self.size)

    def _time_away(self, vector: np.ndarray, scale: np.ndarray) -> float:
        """From leaving the neighbourhood of the source to reaching that of the target."""
        draft = self.draft_of(vector, scale)
        first, last = draft.distances > _AWAY
        return draft.problem.times[-1 - last[::-1].argmax()] - draft.problem.times[first.argmax()]

    def reason_to_stop(self, points: Sequence[ConnectionPoint], position: Position) -> str | None:
        last, count = points[-1], 2 * self.size + 2
        if self._is_full(position.vector) and last.known and last.known.solved:
            check = last.known.solved.check
            if max(check.distances.max() / NEAR, check.truncation.max() / self.tol) > _USED_UP:
                return "period_exploded"
        weights = self.weights(position.vector, position.scale)[-2:]
        duration = lambda point: self._time_away(point.vector, position.scale)
        for point in reversed(points):
            if (
                weights @ (point.vector[-2:] - last.vector[-2:]) ** 2
                > by_precision(*_STANDSTILL) ** 2
            ):
                break
            if 2 * duration(point) < duration(last):
                return "period_exploded"
        short = [dataclasses.replace(point, vector=point.vector[-count:]) for point in points]
        units = self.units(points[0].vector, points[0].scale)[-count:]
        return "unbounded" if has_run_away(short, units, self.settings.span, self.tol) else None

    def _solved_again(self, stored: ConnectionPoint) -> ConnectionPoint:
        """A point of a result, with its facts."""
        point = self.interpolated(stored.vector, stored.direction, stored)
        draft = with_propagator(point.facts.draft)
        return self._on(draft, draft.problem.times, point.direction, point.scale)

    def between(
        self, start: ConnectionPoint, end: ConnectionPoint, value: float
    ) -> ConnectionPoint:
        """By steps from one of the two, since they need not have the same nodes."""
        self.has_events, count = False, 2 * self.size + 2
        for origin, other in ((start, end), (end, start)):
            if not (point := self._solved_again(origin)).found:
                continue
            far = (
                value
                + 2 * (origin.value - value)
                + np.sign(origin.value - value) * self.settings.span
            )
            limits = Limits(min(value, far), max(value, far), max_points=_MOST_STEPS_BETWEEN)
            limits.impose_on(self)
            weights, chord = (
                self.weights(point.vector, point.scale),
                other.vector[-count:] - origin.vector[-count:],
            )
            sign = 1 if (weights * point.direction)[-count:] @ chord > 0 else -1
            follower = Follower(self, point, sign, limits)
            follower.run(lambda value: None)
            if follower.point.value == value:
                return follower.point
        raise NotFound

    def bifurcation(self, point: ConnectionPoint) -> Bifurcation:
        """With tails as long as those of any result."""
        with on_host():
            shares = (self.weights(point.vector, point.scale) * point.direction**2)[-2:]
            # At a turning point, a plane of constant parameter only grazes the curve.
            normal = real([0, 1] if shares[1] > by_precision(1e-8, 1e-3) * shares.sum() else [1, 0])
            solved = _solve.converged(with_propagator(point.facts.draft), self.tol, normal)
            solved = solved and _solve.finished(solved, self.tol, normal)
        if solved is None:
            raise OrbitError(
                f"The {self.kind} at {point.value} could not be solved for, probably because it is "
                "degenerate there. Ask for a value nearby."
            )
        problem, vector = solved.draft
        held = np.append(vector[:-2], np.where(normal > 0, point.vector[-2:], vector[-2:]))
        solved = solved._replace(draft=Draft(problem, real(held)))
        return _solve.described(solved, self.structure, self.source.parameter)

    def arcs_along(
        self, points: Sequence[ConnectionPoint]
    ) -> tuple[np.ndarray, Callable[[int], Arc[ConnectionPoint]]]:
        """Neighbours need not have the same nodes, so an arc's end is solved on those of its start."""
        self.has_events, count = False, 2 * self.size + 2
        chords = np.diff([point.vector[-count:] for point in points], axis=0)
        weights = self.weights(self.origin, points[0].scale)[-count:]

        def arc(index: int) -> Arc[ConnectionPoint]:
            start = self._solved_again(points[index])
            chord = np.append(np.zeros(len(start.vector) - count), chords[index])
            normal = self.weights(start.vector, start.scale) * chord
            step = start.direction * (normal @ chord) / (normal @ start.direction)
            if not (
                start.found and (end := self.solve(start.vector + step, normal, start.scale)).found
            ):
                raise NotFound
            return self.arc_between(start, end)

        return np.sqrt(chords**2 @ weights), arc

    def solution(self, point: ConnectionPoint) -> Equilibrium:
        """The source."""
        vector = np.append(self.equilibrium_of(point.vector), point.vector[-2:])
        return equilibrium_at(self.problem.steady, self.structure, vector)

    def extent_at(self, point: ConnectionPoint) -> tuple[float, np.ndarray, np.ndarray]:
        """Of the path, with the equilibria that it only approaches."""
        with on_host():
            draft = self.draft_of(point.vector[~np.isnan(point.vector)], point.scale)
            problem, vector = with_propagator(draft)
            curve = _solve.kept(problem, vector, error := real(self.tol)).curve(
                problem.field(vector)
            )
            path = measured(
                Subject(curve, np.True_, error), self.structure.layout, None, Extremes()
            )[0]
            states = np.vstack([path, problem.equilibria(vector)])
        return np.nan, states.min(0), states.max(0)

    def is_stable(self, point: ConnectionPoint) -> bool:
        return False

    def equilibrium_of(self, vector: np.ndarray) -> np.ndarray:
        return vector[-2 * self.size - 2 : -self.size - 2]


curve_corrector.register(Connection, ConnectionCurve)
