"""The order in which the branches of a diagram are followed."""

import collections
import contextlib
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from jaxorbit._continuation.follow import Limits
from jaxorbit._problems.bifurcation.junctions import Junctions
from jaxorbit._problems.bifurcation.switching import fork_at
from jaxorbit._problems.common.bifurcation import Bifurcation, IncompleteWarning
from jaxorbit._problems.equilibrium.branch.branch import equilibrium_branch
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.branch.continue_orbit import orbit_branch
from jaxorbit._problems.orbit.orbit import Orbit

# It yields whenever it could give way to another.
_Job = Iterator[None]


class Growth:
    """Jobs take turns: each follows a branch, or those that leave a bifurcation, for a while."""

    def __init__(self, parameter: str, limits: Limits, depth: int, end: float, turn: float) -> None:
        self.parameter, self.depth, self.end = parameter, depth, end
        self.junctions, self.notes = Junctions(limits.span), list[str]()
        self.jobs = collections.deque[_Job]()
        deadline = lambda: min(time.monotonic() + turn, end)
        self.limits = limits._replace(
            deadline=deadline, is_known=self.junctions.holds, junctions=self.junctions.branch_points
        )

    def run(self, start: Orbit | Equilibrium, report: Callable[[float], None]) -> None:
        self.limits = self.limits._replace(report=report)
        self.jobs.append(self._branch(start, 0))
        while self.jobs and not (self.junctions.branches and time.monotonic() > self.end):
            with contextlib.suppress(StopIteration):
                next(job := self.jobs.popleft())
                self.jobs.append(job)
        if self.jobs:
            self.notes.append("It stopped at `max_seconds`.")

    def _branch(self, start: Orbit | Equilibrium, generation: int) -> _Job:
        if isinstance(start, Orbit):
            stages: Iterator = orbit_branch(start, self.parameter, self.limits)
        else:
            stages = equilibrium_branch(start, self.parameter, self.limits)
        place = None
        for branch in stages:
            place, new = self.junctions.add(branch, place)
            if "interrupted" in branch.stop_reasons:
                raise KeyboardInterrupt
            if generation < self.depth:
                self.jobs.extend(self._fork(index, generation + 1) for index in new)
            if "max_seconds" in branch.stop_reasons:
                yield

    def _fork(self, index: int, generation: int) -> _Job:
        point = self.junctions.bifurcations[index]
        with self._noting_failure(point):
            fork = fork_at(point)
            if fork is None or (self.junctions.is_joined(index) and not fork.is_multiple):
                return
            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always", IncompleteWarning)
                starts = fork.leaving()
            for doubt in doubts:
                self._note(str(doubt.message))
            for start in starts:
                if fork.is_multiple and self._is_known(start):
                    continue
                with self._noting_failure(point):
                    yield from self._branch(start, generation)
                if time.monotonic() > self.end or (self.end < np.inf and self.jobs):
                    yield

    def _is_known(self, start: Orbit | Equilibrium) -> bool:
        if isinstance(start, Orbit):
            return self.junctions.holds_orbit(start, self.parameter)
        return self.junctions.holds_equilibrium(start, self.parameter)

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            warnings.warn(text, stacklevel=6)

    @contextlib.contextmanager
    def _noting_failure(self, point: Bifurcation) -> Iterator[None]:
        try:
            yield
        except (ValueError, RuntimeError, ArithmeticError) as error:
            is_on_bound = point.value in (self.limits.low, self.limits.high)
            if not (is_on_bound and "outside the bounds" in str(error)):
                place = f"{point.kind} at {point.parameter} = {point.value:.8g}"
                self._note(f"The branch from the {place} is missing. {error}")
