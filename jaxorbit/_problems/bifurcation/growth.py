"""The order in which the branches of a diagram are followed."""

import collections
import contextlib
import time
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxorbit._continuation.follow import Limits
from jaxorbit._problems.bifurcation.junctions import Junctions
from jaxorbit._problems.bifurcation.starts import Start, value_at
from jaxorbit._problems.bifurcation.switching import fork_at
from jaxorbit._problems.common.bifurcation import IncompleteWarning
from jaxorbit._problems.equilibrium.branch.as_orbits import as_equilibria, stays_at_rest
from jaxorbit._problems.equilibrium.branch.continue_equilibrium import equilibrium_branch
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.branch.continue_orbit import orbit_branch
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.rest import is_rest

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

    def run(self, starts: Sequence[Start], report: Callable[[float], None]) -> None:
        self.limits = self.limits._replace(report=report)
        self.jobs.append(self._branch(starts[0], 0) if len(starts) == 1 else self._each(starts))
        while self.jobs and not (self.junctions.branches and time.monotonic() > self.end):
            with contextlib.suppress(StopIteration):
                next(job := self.jobs.popleft())
                self.jobs.append(job)
        if self.jobs:
            self.notes.append("It stopped at `max_seconds`.")

    def _each(self, starts: Sequence[Start]) -> _Job:
        """A start waits for the branches before it, on which it may lie; or for its share of the time."""
        began = time.monotonic()
        for index, start in enumerate(starts):
            while self.jobs and time.monotonic() < began + (self.end - began) * index / len(starts):
                yield
            if not self._is_known(start):
                with self._noting_failure("start", value_at(start, self.parameter)):
                    yield from self._branch(start, 0)
                yield
        if not self.junctions.branches:
            raise ValueError(f"No branch could be started. {self.notes[0]}")

    def _branch(self, start: Start, generation: int) -> _Job:
        if isinstance(start, Orbit):
            stages: Iterator = orbit_branch(start, self.parameter, self.limits)
            if is_rest(start._curve):
                stages = (as_equilibria(one) if stays_at_rest(one) else one for one in stages)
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
        if (
            self.parameter == "period"
            and point.kind == "period_doubling"
            and 2 * point.value > self.limits.high
        ):
            return
        with self._noting_failure(point.kind, point.value):
            fork = fork_at(point)
            if fork is None or (self.junctions.is_joined(index) and not fork.is_multiple):
                return
            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always", IncompleteWarning)
                starts = fork.leaving(self.limits.deadline())
            for doubt in doubts:
                self._note(str(doubt.message))
            for start in starts:
                if fork.is_multiple and self._is_known(start):
                    continue
                with self._noting_failure(point.kind, point.value):
                    yield from self._branch(start, generation)
                if time.monotonic() > self.end or (self.end < np.inf and self.jobs):
                    yield

    def _is_known(self, start: Start) -> bool:
        value = value_at(start, self.parameter)
        if isinstance(start, Orbit) and self.junctions.holds_orbit(start, value):
            return True
        is_still = isinstance(start, Equilibrium) or is_rest(start._curve)
        return is_still and self.junctions.holds(np.append(np.asarray(start._state, float), value))

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            warnings.warn(text, stacklevel=6)

    @contextlib.contextmanager
    def _noting_failure(self, source: str, value: float) -> Iterator[None]:
        try:
            yield
        except (ValueError, RuntimeError, ArithmeticError) as error:
            is_on_bound = value in (self.limits.low, self.limits.high)
            if not (is_on_bound and "outside the bounds" in str(error)):
                place = f"{source} at {self.parameter} = {value:.8g}"
                self._note(f"The branch from the {place} is missing. {error}")
