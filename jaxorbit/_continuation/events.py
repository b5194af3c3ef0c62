"""Noticing and locating the bifurcations on an arc, from its Floquet multipliers."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._model.precision import by_precision
from .arc import Arc, NotFound
from .point import Point

_Test = Callable[[Point], float]
# A branch point is singular, so it is interpolated from points at these multiples of a spacing.
_STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
_ZOOM, _MOST_ZOOMS = 8, 2


class Event(NamedTuple):
    kind: str
    position: float
    point: Point
    direction: np.ndarray


def _doubling_test(point: Point) -> float:
    return math.prod(1 + multiplier for multiplier in point.tamed).real


def _unit_test(neutral: int, point: Point) -> float:
    """The product of 1 - multiplier, less the factors that are zero along the whole branch.

    Taken as a coefficient of a polynomial, it is smooth even while multipliers collide at 1.
    """
    coefficients = [1 + 0j] + [0j] * neutral
    for multiplier in point.tamed:
        pairs = zip(coefficients, [0, *coefficients])
        coefficients = [own * (1 - multiplier) + lower for own, lower in pairs]
    return coefficients[-1].real


def _dips(first: float, last: float, mean: float, depth: float) -> bool:
    """Whether the parabola with these ends and this mean passes zero by `depth` and comes back."""
    if first < 0:
        first, last, mean = -first, -last, -mean
    curvature = 3 * (first + last) - 6 * mean
    if last <= 0 or curvature <= abs(last - first):
        return False
    return first - (curvature + first - last) ** 2 / (4 * curvature) < -depth


class Changes:
    """How the multipliers and the direction differ between the ends of an arc."""

    def __init__(self, arc: Arc) -> None:
        self.arc, ends = arc, (arc.start, arc.end)
        self.margin = max(point.margin for point in ends)
        at_one = [sum(abs(log) < 10 * self.margin for log in point.logs) for point in ends]
        self.unit_test = functools.partial(_unit_test, min(at_one))
        outside = [[log for log in point.logs if log.real > self.margin] for point in ends]
        self.unstable = [len(logs) for logs in outside]
        self.spiralling = [sum(abs(math.sin(log.imag)) > 1e-6 for log in logs) for logs in outside]
        doubling, unit, slope = (
            (test(arc.start), test(arc.end))
            for test in (_doubling_test, self.unit_test, self.slope)
        )
        self.doubles, self.passes_one = math.prod(doubling) < 0, math.prod(unit) < 0
        least_slope = by_precision(1e-7, 1e-3) * arc.corrector.settings.span
        self.turns = math.prod(slope) < 0 and max(map(abs, slope)) > least_slope
        self.turns_twice = _dips(
            *slope, (arc.end.value - arc.start.value) / arc.length, least_slope
        )
        # A multiplier that only fades into the margin, as near a Hopf point, has not crossed.
        self.fades = at_one[0] != at_one[1]
        # What changes sign at a bifurcation, at both ends. The moduli alone show nothing of a
        # conservative pair while it moves along the unit circle.
        moduli = [(a.real, b.real) for a, b in zip(arc.start.logs, arc.end.logs)]
        self.watched = [*moduli, doubling, unit]

    def slope(self, point: Point) -> float:
        direction = point.outcome.direction
        return float(direction[self.arc.corrector.index] / (self.arc.normal @ direction))

    def may_hide_events(self, previous: "Changes") -> bool:
        """Whether something was heading across zero in the step before, yet ends on the same side."""
        reach, clear = self.arc.length / previous.arc.length, 100 * self.arc.end.margin
        return any(
            min(abs(before), abs(after)) > clear
            and before * after > 0
            and before * (before + reach * (last - first)) < 0
            for (first, last), (before, after) in zip(previous.watched, self.watched)
        )

    @property
    def are_simple(self) -> bool:
        """Whether at most one kind of thing happens, so that nothing hides anything else."""
        change = abs(self.unstable[1] - self.unstable[0])
        if self.turns_twice:
            return False
        if not self.doubles and not self.passes_one:
            return change <= 2
        same_spirals = self.spiralling[0] == self.spiralling[1]
        return self.doubles != self.passes_one and (change == 1 or self.fades) and same_spirals

    def locate(self) -> list[Event]:
        events = []
        if self.doubles:
            events.append(_locate(self.arc, _doubling_test, np.pi))
        if self.passes_one:
            events.append(_locate(self.arc, self.unit_test, 0.0))
        if self.turns and not any(event.kind == "fold" for event in events):
            turn = _locate(self.arc, self.slope, 0.0)
            # In a canard the slope is noise. Only a design problem turns with no multiplier at 1.
            is_design = self.arc.corrector.design is not None
            if is_design or any(abs(log) < 0.1 for log in turn.point.logs):
                events.append(turn)
        fewest, most = sorted(self.unstable)
        if most - fewest > self.doubles + self.passes_one + self.fades:
            for rank in range(fewest, most):
                if not any(
                    abs(event.point.logs[rank].real) < 1e2 * self.margin for event in events
                ):
                    events.append(self._locate_crossing(rank))
        events.sort(key=lambda event: event.position)
        apart = lambda a, b: a.kind != b.kind or b.position - a.position > 1e-3 * self.arc.length
        return events[:1] + [b for a, b in zip(events, events[1:]) if apart(a, b)]

    def _locate_crossing(self, rank: int) -> Event:
        """Where the multiplier of this rank by modulus leaves the unit circle."""
        # In a conservative system it comes from on the circle, not from inside.
        inner = min(p.logs[rank].real for p in (self.arc.start, self.arc.end))
        level = self.margin if inner > -self.margin else 0.0
        return _locate(self.arc, lambda point: point.logs[rank].real - level, None, rank)


def _kind(angle: float) -> str:
    return (
        "fold" if abs(angle) < 1e-4 else "period_doubling" if abs(angle) > np.pi - 1e-4 else "torus"
    )


def _locate(arc: Arc, test: _Test, angle: float | None, rank: int = 0) -> Event:
    """The zero of `test`, where a multiplier has this `angle`, or else that of the one at `rank`."""
    kind_at = lambda point: _kind(point.logs[rank].imag if angle is None else angle)
    try:
        if angle != np.pi:
            spacing = min(by_precision(2e-3, 2e-2), arc.length / 10)
            s = _approach(arc, test, spacing)
            near = arc.points[_nearest(arc, s)]
            if kind_at(near) == "fold" and (event := _branch_point(arc, test, s, spacing)):
                return event
        s = _zero(arc, test)
        return Event(kind_at(arc.at(s)), s, arc.at(s), arc.direction(arc.at(s)))
    except NotFound:
        low, high = _bracket(arc, test)
        s = min(low, high, key=lambda s: abs(test(arc.points[s])))
        point, values = arc.points[s], sorted(arc.points[s].value for s in (low, high))
        warnings.warn(
            f"A {kind_at(point)} lies between {values[0]:.10g} and {values[1]:.10g}, but no orbit "
            "could be solved for nearer to it. Pass a larger `tol`, or more `segments`.",
            stacklevel=7,
        )
        return Event(kind_at(point), s, point, arc.direction(point))


def _nearest(arc: Arc, s: float) -> float:
    return min(arc.points, key=lambda position: abs(position - s))


def _zero(arc: Arc, test: _Test) -> float:
    """Brent's method, less the last solves, which would only close the bracket."""
    tolerance = by_precision(1e-10, 1e-5)

    def value(s: float) -> float:
        near = _nearest(arc, s)
        here, there = test(arc.at(s)), test(arc.points[near])
        is_linear = abs(s - near) < 1e-3 * arc.length
        is_zero = is_linear and abs(here * (s - near)) < tolerance * abs(here - there)
        return 0.0 if is_zero else here

    return brentq(value, *_bracket(arc, test), xtol=tolerance)


def _bracket(arc: Arc, test: _Test) -> tuple[float, float]:
    positions = sorted(s for s in arc.points if 0 <= s <= arc.length)
    pairs = zip(positions, positions[1:])
    return next((a, b) for a, b in pairs if test(arc.points[a]) * test(arc.points[b]) <= 0)


def _approach(arc: Arc, test: _Test, spacing: float) -> float:
    """The zero to within about `spacing`, found without solving right on it."""
    for attempt in range(40):
        low, high = _bracket(arc, test)
        at_low, at_high = test(arc.points[low]), test(arc.points[high])
        s = low + (high - low) * at_low / (at_low - at_high)
        if high - low <= 3 * spacing:
            break
        # Step past the estimate towards the further end, so that both ends close in.
        past = s + spacing * (1 if high - s > s - low else -1)
        try:
            arc.at((low + high) / 2 if attempt % 4 == 3 else past)
        except NotFound:
            arc.at(0.6 * low + 0.4 * high)
    return s


def _is_singular(points: list[Point], root: float) -> bool:
    """Whether some singular value of the Jacobian is proportional to the distance from `root`."""
    singular_values = np.array([np.linalg.svd(p.outcome.matrix, compute_uv=False) for p in points])
    kept = singular_values.max(0) > by_precision(1e-8, 1e-4)
    volumes = np.log(singular_values[:, kept]).sum(1)
    shape = np.column_stack([np.log(abs(_STENCIL - root) + 1e-9), _STENCIL, np.ones(4)])
    return bool(np.linalg.lstsq(shape, volumes)[0][0] >= 0.5)


def _interpolated(points: list[Point], test: _Test) -> tuple[float, Callable, np.ndarray]:
    """On the stencil: the zero of `test`, the branch as a function, and its direction there."""
    roots = np.roots(np.polyfit(_STENCIL, [test(point) for point in points], 3))
    root = float(roots[np.argmin(abs(roots))].real)
    cubic = np.polyfit(_STENCIL, np.array([point.vector for point in points], float), 3)
    branch = lambda offset: offset ** np.arange(3.0, -1, -1) @ cubic
    return root, branch, [3 * root**2, 2 * root, 1] @ cubic[:3]


def _branch_point(arc: Arc, test: _Test, s: float, spacing: float) -> Event | None:
    """The branch point near `s`, if the Jacobian is singular there."""
    points = [arc.at(s + spacing * offset) for offset in _STENCIL]
    root, branch, direction = _interpolated(points, test)
    if not _is_singular(points, root):
        return None
    for _ in range(_MOST_ZOOMS):
        closer = [arc.solve(branch(root + offset / _ZOOM)) for offset in _STENCIL]
        if not all(point.found for point in closer):
            break
        points, s, spacing = closer, s + spacing * root, spacing / _ZOOM
        root, branch, direction = _interpolated(points, test)
        # Each zoom gains a factor of _ZOOM**4 on this shift.
        if abs(spacing * root) < by_precision(1e-8, 1e-3):
            break

    # The solve checks the interpolation, but at a singularity it cannot improve on it.
    vector = branch(root)
    check = arc.solve(vector)
    moved = np.sqrt(arc.corrector.weights(vector, arc.scale) @ (check.vector - vector) ** 2)
    error = max(moved, float(check.outcome.columns["error"]))
    if not error < by_precision(1e-4, 1e-2):
        raise NotFound
    near = points[1 if root < 0 else 2]
    columns = near.outcome.columns | {"error": np.asarray(error, near.vector.dtype)}
    near = Point(near.outcome._replace(columns=columns), near.value, near.has_trivial)
    point = arc.corrector.moved_to(near, vector)
    return Event("branch_point", s + spacing * root, point, direction / spacing)
