"""Noticing and locating the bifurcations on an arc, from its Floquet multipliers."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import Changes, Event
from jaxorbit._continuation.zeros import (
    STENCIL,
    Test,
    approach,
    bracket,
    nearest,
    stencil_at,
    stencil_spacing,
    zero,
    zoomed,
)
from jaxorbit._linalg.decompositions import least_squares
from jaxorbit._problems.orbit.branch.multiplier_signs import (
    MultiplierSigns,
    doubling_test,
    unit_test,
)
from jaxorbit._problems.orbit.branch.point import Point

_WIDENINGS = (1, 4, 16)


class MultiplierChanges(MultiplierSigns, Changes):
    """How the multipliers and the direction differ between the ends of an arc."""

    def __init__(self, arc: Arc, *, is_design: bool) -> None:
        super().__init__(arc)
        self.is_design = is_design
        # A multiplier that only fades into the margin, as near a Hopf point, has not crossed.
        self.fades = self.at_one[0] != self.at_one[1]

    @property
    def neutral(self) -> int:
        return min(self.at_one)

    @property
    def are_simple(self) -> bool:
        change = abs(self.unstable[1] - self.unstable[0])
        if self.turns_twice:
            return False
        if not self.doubles and not self.passes_one:
            return change <= 2
        same_spirals = _unstable_spirals(self.arc.start) == _unstable_spirals(self.arc.end)
        return self.doubles != self.passes_one and (change == 1 or self.fades) and same_spirals

    def locate(self) -> list[Event]:
        events = []
        if self.doubles:
            events.append(_locate(self.arc, doubling_test, np.pi))
        if self.passes_one:
            events.append(_locate(self.arc, functools.partial(unit_test, self.neutral), 0.0))
        if self.turns and not any(event.kind == "fold" for event in events):
            turn = _locate(self.arc, self.arc.slope, 0.0)
            # In a canard the slope is noise. Only a design problem turns with no multiplier at 1.
            is_design = self.is_design
            if is_design or any(abs(log) < 0.1 for log in turn.point.logs):
                events.append(turn)
        fewest, most = sorted(self.unstable)
        if most - fewest > sum(map(int, (self.doubles, self.passes_one, self.fades))):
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
        inner = min(self.arc.start, self.arc.end, key=lambda point: point.logs[rank].real)
        outer = self.arc.end if inner is self.arc.start else self.arc.start
        is_on_circle = inner.logs[rank].real > -inner.margin
        level = min(self.margin, outer.logs[rank].real) if is_on_circle else 0.0
        event = _locate(self.arc, lambda point: point.logs[rank].real - level, None, rank)
        return event._replace(rank=rank)


def _unstable_spirals(point: Point) -> int:
    return np.sum((point.logs.real > point.margin) & (abs(np.sin(point.logs.imag)) > 1e-6))


def _kind(angle: float) -> str:
    return (
        "fold" if abs(angle) < 1e-4 else "period_doubling" if abs(angle) > np.pi - 1e-4 else "torus"
    )


def _singular_event(arc: Arc, test: Test, kind_at: Callable) -> Event | None:
    """The zero of `test` if it is a branch point, beside which solves may fail for some way."""
    for widening in _WIDENINGS:
        spacing = widening * stencil_spacing(arc)
        try:
            s = approach(arc, test, spacing)
            is_real = kind_at(arc.points[nearest(arc, s)]) == "fold"
            return _branch_point(arc, test, s, spacing) if is_real else None
        except NotFound:
            continue
    raise NotFound


def _locate(arc: Arc, test: Test, angle: float | None, rank: int = 0) -> Event:
    """The zero of `test`, where a multiplier has this `angle`, or else that of the one at `rank`."""
    kind_at = lambda point: _kind(point.logs[rank].imag if angle is None else angle)
    try:
        if angle != np.pi and (event := _singular_event(arc, test, kind_at)):
            return event
        s = zero(arc, test, by_precision(1e-10, 1e-5))
        return Event(kind_at(arc.at(s)), s, arc.at(s), arc.direction(arc.at(s)))
    except NotFound:
        low, high = bracket(arc, test)
        s = min(low, high, key=lambda s: abs(test(arc.points[s])))
        point, values = arc.points[s], sorted(arc.points[s].value for s in (low, high))
        warnings.warn(
            f"A {kind_at(point)} lies between {values[0]:.10g} and {values[1]:.10g}, but no orbit "
            "could be solved for nearer to it. Pass a larger `tol`, or more `segments`.",
            stacklevel=7,
        )
        return Event(kind_at(point), s, point, arc.direction(point))


def _is_singular(points: list[Point], root: float) -> bool:
    """Whether some singular value of the Jacobian is proportional to the distance from `root`."""
    singular_values = np.array([point.singular_values for point in points])
    kept = singular_values.max(0) > by_precision(1e-8, 1e-4)
    volumes = np.log(singular_values[:, kept]).sum(1)
    shape = np.column_stack([np.log(abs(STENCIL - root) + 1e-9), STENCIL, np.ones(4)])
    return bool(least_squares(shape, volumes)[0] >= 0.5)


def _branch_point(arc: Arc, test: Test, s: float, spacing: float) -> Event | None:
    """The branch point near `s`, if the Jacobian is singular there."""
    stencil = stencil_at(arc, test, s, spacing)
    if not _is_singular(stencil.points, stencil.root):
        return None
    stencil = zoomed(arc, test, stencil)
    # The solve checks the interpolation, but at a singularity it cannot improve on it.
    vector = stencil.vector
    check = arc.solve(vector)
    moved = np.sqrt(arc.corrector.weights(vector, arc.scale) @ (check.vector - vector) ** 2)
    error = max(moved, float(check.outcome.columns["error"]))
    if not error < by_precision(1e-4, 1e-2):
        raise NotFound
    near = stencil.nearest
    columns = near.outcome.columns | {"error": np.asarray(error, near.vector.dtype)}
    near = dataclasses.replace(near, outcome=near.outcome._replace(columns=columns))
    corrector: Any = arc.corrector
    return Event(
        "branch_point", stencil.position, corrector.moved_to(near, vector), stencil.direction
    )
