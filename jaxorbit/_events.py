"""Noticing and locating the bifurcations on an arc, from its Floquet multipliers."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ._arc import Arc, NotFound
from ._corrector import Point
from ._precision import by_precision

_Test = Callable[[Point], float]
# A branch point is singular, so it is interpolated from points at these multiples of a spacing.
_STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])


class Event(NamedTuple):
    kind: str
    position: float
    point: Point
    direction: np.ndarray


def margin(point: Point) -> float:
    """How far from the unit circle a multiplier must be to count as off it."""
    return min(max(by_precision(1e-7, 1e-3), 10 * float(point.outcome.multiplier_error)), 1e-2)


def _doubling_test(point: Point) -> float:
    return float(np.prod(1 + point.tamed).real)


def _unit_test(neutral: int, point: Point) -> float:
    """The product of 1 - multiplier, less the factors that are zero along the whole branch.

    Taken as a coefficient of a polynomial, it is smooth even while multipliers collide at 1.
    """
    factors = 1 - point.tamed
    return (
        float(np.poly(-factors)[len(factors) - neutral].real)
        if neutral
        else float(np.prod(factors).real)
    )


class Changes:
    """How the multipliers and the direction differ between the ends of an arc."""

    def __init__(self, arc: Arc) -> None:
        self.arc, ends = arc, (arc.start, arc.end)
        self.margin = max(map(margin, ends))
        at_one = [np.count_nonzero(abs(p.logs) < 10 * self.margin) for p in ends]
        self.unit_test = functools.partial(_unit_test, int(min(at_one)))
        outside = [p.logs[p.logs.real > self.margin] for p in ends]
        self.unstable = [len(logs) for logs in outside]
        self.spiralling = [np.count_nonzero(abs(np.sin(logs.imag)) > 1e-6) for logs in outside]
        flips = lambda test: test(arc.start) * test(arc.end) < 0
        self.doubles, self.passes_one = flips(_doubling_test), flips(self.unit_test)
        slopes = [abs(self.slope(p)) for p in ends]
        self.turns = (
            flips(self.slope) and max(slopes) > by_precision(1e-7, 1e-3) * arc.corrector.span
        )
        # A multiplier that only fades into the margin, as near a Hopf point, has not crossed.
        self.fades = at_one[0] != at_one[1]

    def slope(self, point: Point) -> float:
        return float(self.arc.direction(point)[self.arc.corrector.index])

    def test_values(self) -> np.ndarray:
        """The doubling test and the unit test: a row for the arc's start, and one for its end."""
        ends = self.arc.start, self.arc.end
        return np.array([[_doubling_test(point), self.unit_test(point)] for point in ends])

    @property
    def are_simple(self) -> bool:
        """Whether at most one kind of thing happens, so that nothing hides anything else."""
        change = abs(self.unstable[1] - self.unstable[0])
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
            events.append(_locate(self.arc, self.slope, 0.0))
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
        return _locate(self.arc, lambda point: float(point.logs[rank].real) - level, None, rank)


def _kind(angle: float) -> str:
    return (
        "fold" if abs(angle) < 1e-4 else "period_doubling" if abs(angle) > np.pi - 1e-4 else "torus"
    )


def _locate(arc: Arc, test: _Test, angle: float | None, rank: int = 0) -> Event:
    """The zero of `test`, where a multiplier has this `angle`, or else that of the one at `rank`."""
    kind_at = lambda point: _kind(point.logs[rank].imag if angle is None else angle)
    try:
        spacing = min(by_precision(2e-3, 2e-2), arc.length / 10)
        s = _approach(arc, test, spacing)
        near = arc.points[min(arc.points, key=lambda position: abs(position - s))]
        if kind_at(near) == "fold" and (event := _branch_point(arc, test, s, spacing)):
            return event
        low, high = _bracket(arc, test)
        s = brentq(lambda s: test(arc.at(s)), low, high, xtol=by_precision(1e-10, 1e-5))
        return Event(kind_at(arc.at(s)), s, arc.at(s), arc.direction(arc.at(s)))
    except NotFound:
        low, high = _bracket(arc, test)
        s = min(low, high, key=lambda s: abs(test(arc.points[s])))
        point, values = arc.points[s], sorted(arc.points[s].value for s in (low, high))
        warnings.warn(
            f"A {kind_at(point)} lies between {values[0]:.10g} and {values[1]:.10g}, but no orbit "
            "could be solved for nearer to it. Pass a larger `tol`, or more `segments`.",
            stacklevel=5,
        )
        return Event(kind_at(point), s, point, arc.direction(point))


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


def _branch_point(arc: Arc, test: _Test, s: float, spacing: float) -> Event | None:
    """The branch point near `s`, if the Jacobian is singular there."""
    points = [arc.at(s + spacing * offset) for offset in _STENCIL]
    roots = np.roots(np.polyfit(_STENCIL, [test(point) for point in points], 3))
    root = float(roots[np.argmin(abs(roots))].real)
    # A singular value that vanishes there is proportional to the distance from the root.
    singular_values = np.array([np.linalg.svd(p.outcome.matrix, compute_uv=False) for p in points])
    kept = singular_values.max(0) > by_precision(1e-8, 1e-4)
    volumes = np.log(singular_values[:, kept]).sum(1)
    shape = np.column_stack([np.log(abs(_STENCIL - root) + 1e-9), _STENCIL, np.ones(4)])
    if np.linalg.lstsq(shape, volumes)[0][0] < 0.5:
        return None

    cubic = np.polyfit(_STENCIL, np.array([point.vector for point in points], float), 3)
    vector, direction = (
        root ** np.arange(3.0, -1, -1) @ cubic,
        [3 * root**2, 2 * root, 1] @ cubic[:3],
    )
    # The solve checks the interpolation, but at a singularity it cannot improve on it.
    check = arc.corrector.solve(vector, arc.normal, arc.scale)
    moved = np.sqrt(arc.corrector.weights(vector, arc.scale) @ (check.vector - vector) ** 2)
    error = max(moved, float(check.outcome.columns["error"]))
    if not error < by_precision(1e-4, 1e-2):
        raise NotFound
    near = points[1 if root < 0 else 2]
    columns = near.outcome.columns | {"error": np.asarray(error, near.vector.dtype)}
    near = Point(near.outcome._replace(columns=columns), near.value, near.has_trivial)
    return Event(
        "branch_point",
        s + spacing * root,
        arc.corrector.moved_to(near, vector),
        direction / spacing,
    )
