"""The special points of a curve of connections (Champneys and Kuznetsov, 1994)."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc
from jaxorbit._continuation.equation_corrector import Zero, interpolated_event
from jaxorbit._continuation.resolution import Trend
from jaxorbit._continuation.test_functions import Changes, Event, TestFunction
from jaxorbit._continuation.zeros import turning
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._linalg.scaled import svd
from jaxorbit._problems.bifurcation.curve_events import TestValue
from jaxorbit._problems.connection.equations import End
from jaxorbit._problems.connection.mesh import Draft, own_eigenvalues
from jaxorbit._problems.connection.solve import Solved
from jaxorbit._problems.connection.verify import centrality

# Eigenvalues that are all but double have lost half their digits, but not their sum or product.
_NOISE = 1e-10, 1e-4
_CLEAR = 100
# The tests whose zero is a saddle's loss of hyperbolicity. Their kind is known only there.
_ON_AXIS = "on_axis"


class Facts(NamedTuple):
    draft: Draft
    ends: tuple[End, End]
    # By kind, end and side; the last is -1 for the eigenvalues that grow, and 1 for the others.
    tests: dict[tuple[str, int, int], TestValue]
    # None for a point that was interpolated.
    solved: Solved | None

    @property
    def spectrum(self) -> Spectrum:
        """A connection has no stability to change."""
        return Spectrum(np.zeros(0), np.zeros(0))


ConnectionPoint = Zero[Facts]


def _by_slowness(draft: Draft, end: End, side: int) -> np.ndarray:
    values, count = own_eigenvalues(draft.problem, end), draft.problem.unstable
    return values[count:] if side > 0 else values[:count][::-1]


def tests_at(draft: Draft, ends: tuple[End, End]) -> dict[tuple[str, int, int], TestValue]:
    problem, noise = draft.problem, by_precision(*_NOISE)
    if problem.kind == "snic":
        return {("saddle_node_loop", 0, 0): TestValue(centrality(*draft, ends), noise, True)}
    tests = {}
    for end in range(1 + (problem.kind == "heteroclinic")):
        sides = {side: _by_slowness(draft, ends[end], side) for side in (-1, 1)}
        gap = sides[-1][0].real - sides[1][0].real
        for side, values in sides.items():
            tests[_ON_AXIS, end, side] = TestValue(values[0].real / gap, noise, is_final=True)
            if len(values) > 1 and (problem.kind == "homoclinic" or side == 2 * end - 1):
                # The discriminant of the slowest two. A real one and half a pair have none.
                is_pair = bool(values[0].imag) == bool(values[1].imag)
                squared = ((values[0] - values[1]) ** 2).real / (abs(values[1]) + gap) ** 2
                tests["belyakov", end, side] = TestValue(squared if is_pair else np.nan, noise)
        if problem.kind == "homoclinic":
            saddle_value = sides[-1][0].real + sides[1][0].real
            tests["neutral_saddle", 0, 0] = TestValue(saddle_value / gap, noise)
    return tests


@dataclasses.dataclass
class Condition(TestFunction[ConnectionPoint]):
    key: tuple[str, int, int]

    def __call__(self, point: ConnectionPoint) -> float:
        return float(np.nan_to_num(point.facts.tests[self.key].value, nan=1))

    def name(self, point: ConnectionPoint) -> str:
        (kind, end, side), (draft, ends, *_) = self.key, point.facts
        if kind != _ON_AXIS:
            return kind
        if _by_slowness(draft, ends[end], side)[0].imag:
            return "shilnikov_hopf"
        # Where the equilibrium does not fold, the parameters do not push along its null vector.
        problem, own = draft.problem, ends[end]
        pushes = own.jacobian[:, -2:] * problem.spans / problem.scale[:, None]
        along = abs(svd(own.matrix)[0][:, -1] @ pushes).max()
        if along <= by_precision(1e-7, 1e-2) * max(abs(pushes).max(), abs(own.matrix).max()):
            return "branch_point"
        return "saddle_node_loop" if problem.kind == "homoclinic" else "fold"

    def solved(self) -> Event[ConnectionPoint]:
        if not self.changes_sign:
            return self.at(self.arc.length)
        # At a branch point of the equilibrium, the equations are singular.
        return interpolated_event(self) if self.key[0] == _ON_AXIS else super().solved()

    def locate(self) -> Event[ConnectionPoint]:
        return super().locate()._replace(is_final=self.arc.end.facts.tests[self.key].is_final)


class ConnectionChanges(Changes[ConnectionPoint]):
    """`vanishing` gives the Bogdanov-Takens point just beyond the arc, if the loop shrinks to one."""

    def __init__(
        self,
        arc: Arc[ConnectionPoint],
        vanishing: Callable[[Arc[ConnectionPoint]], ConnectionPoint | None],
    ) -> None:
        self.arc, self.vanishing = arc, vanishing
        first, last = (point.facts.tests for point in arc.ends)
        is_last = any(arc.end.vector[index] in ends for index, *ends in arc.corrector.bounds)
        known = [key for key in first if np.isfinite(first[key].value + last[key].value)]
        self.crossed = [key for key in known if first[key].passes_zero(last[key], is_last)]
        # The others have kinks, or end the curve at their first zero.
        if smooth := [key for key in first if key[0] in ("neutral_saddle", "belyakov")]:
            values = np.array([[tests[key].value for key in smooth] for tests in (first, last)])
            noise = _CLEAR * np.array([last[key].noise for key in smooth])
            self.trend = Trend(values, noise, arc.length)

    @property
    def are_simple(self) -> bool:
        return not turning(self.arc)[1]

    def locate(self) -> list[Event[ConnectionPoint]]:
        events = [Condition(self.arc, key).locate() for key in self.crossed]
        if (end := self.vanishing(self.arc)) is not None:
            events.append(Event("bogdanov_takens", self.arc.length, end, end.direction, True))
        return sorted(events, key=lambda event: event.position)
