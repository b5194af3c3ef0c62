"""Folds, period doublings and torus points of orbits: zeros of a test on a `Family`. For the host.

The test is a symmetric function of the leading multipliers, and so is smooth where two of them meet.
Its gradient comes from differences, and serves as one of the planes that pick an orbit.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision, integer, real
from jaxorbit._delays.branch.corrector import multipliers_of
from jaxorbit._delays.branch.family import Family, Member, generic_normal
from jaxorbit._delays.orbit.multipliers import Multipliers
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._problems.bifurcation.posing import require_room
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.rest import may_rest
from jaxorbit._problems.orbit.sets.columns import from_columns
from jaxorbit._problems.orbit.shooting.problem import Formulation, PeriodKind, Problem
from jaxorbit._propagation.curve import Curve
from jaxorbit._solve.newton import Correction, undamped

_ITERATIONS = 24
# In arclength: the step of a difference, and the longest correction.
_DIFFERENCE, _LONGEST = (3e-5, 1e-2), 1.0
# The multipliers are less accurate than the orbit, by up to this factor.
_SLACK = 100


@require_room.register(DelayDynamics)
def _require_test(field: Dynamics, bifurcation: Bifurcation, caller: str) -> None:
    if bifurcation.kind in ("branch_point", "extremum"):
        raise ValueError(
            f"`{caller}` takes no {bifurcation.kind} of the orbits of a DelaySystem. Call "
            "`continue_orbit` at each value of the second parameter."
        )


def problem_for(curve: Curve, field: Dynamics, slots: tuple[Slot, ...], tol: float) -> Problem:
    """For orbits like `curve` in `field`."""
    period: PeriodKind = "free" if field.is_autonomous else "forced" if field.is_forced else "given"
    formulation = Formulation(curve.propagator, (), period, slots, (), 1, False)
    limits = real(tol), integer(_ITERATIONS), integer(0)
    problem = Problem(field, None, None, curve.nodes[0], curve.period, *limits, formulation)
    return dataclasses.replace(problem, may_rest=may_rest(curve, curve.nodes))


def product(multipliers: np.ndarray, root: float) -> float:
    """It changes sign where one of them passes `root`."""
    return float(np.prod((1 - root * multipliers) / np.maximum(abs(multipliers), 1)).real)


class Tested(NamedTuple):
    member: Member
    multipliers: Multipliers | None
    # The test, and for a torus point the cosine of its pair.
    values: np.ndarray


class Located(NamedTuple):
    tested: Tested
    error: float
    # Of the test's values, by the vector, within the family.
    gradients: np.ndarray


@dataclasses.dataclass
class Locus:
    """Where the orbits of a `problem` have a bifurcation like `source`."""

    source: Bifurcation
    structure: UserStructure
    problem: Problem
    family: Family = dataclasses.field(default_factory=Family)

    def orbit(self, member: Member) -> Orbit:
        field, propagator = member.setup.problem.field, self.problem.formulation.propagator
        return from_columns(member.columns(), field, None, propagator, None, self.structure)

    def _values(self, member: Member, cosine: float) -> Tested:
        if self.source._test is not None:
            return Tested(member, None, np.array([self.source._test(self.orbit(member)), 0]))
        found = multipliers_of(member)
        values = found.values if found.error < np.inf else np.nan * found.values
        if self.source.kind != "torus":
            root = 1 if self.source.kind == "fold" else -1
            return Tested(member, found, np.array([product(values, root), 0]))
        first, second = (values[places] for places in np.triu_indices(len(values), 1))
        pairs = np.array([first * second - 1, (first + second) / 2])
        nearest = np.argmin(abs(pairs[0]) + abs(pairs[1] - cosine) + abs(pairs.imag).sum(0))
        return Tested(member, found, pairs[:, nearest].real)

    def tested(
        self, vector: np.ndarray, normals: Sequence[np.ndarray], sizes: tuple, cosine: float
    ) -> Tested:
        member = self.family.solved(*self.family.posed(self.problem, vector, normals, sizes))
        return (
            self._values(member, cosine)
            if member.found
            else Tested(member, None, np.full(2, np.nan))
        )

    def gradients(self, here: Tested, sizes: tuple) -> np.ndarray:
        """NaN if they cannot be had."""
        roots, step = np.sqrt(sizes[0]), by_precision(*_DIFFERENCE)
        if not np.isfinite(here.values).all():
            return np.full((2, len(roots)), np.nan)
        axes = np.linalg.qr((here.member.directions * roots).T)[0].T
        moved = (here.member.vector + step * axis / roots for axis in axes)
        beside = [self.tested(v, [*axes * roots], sizes, here.values[1]).values for v in moved]
        return (beside - here.values).T / step @ (axes * roots)

    def located(
        self,
        vector: np.ndarray,
        normals: Sequence[np.ndarray],
        sizes: tuple[np.ndarray, np.ndarray],
        cosine: float,
        gradient: np.ndarray | None,
    ) -> Located:
        """On the planes through `vector` with these `normals`. Any `gradient` is that of a point nearby."""
        if gradient is None:
            first = self.tested(vector, [generic_normal(sizes[0]), *normals], sizes, cosine)
            gradients = self.gradients(first, sizes)
            if not np.isfinite(gradient := gradients[0]).all():
                return Located(first, np.inf, gradients)
        secant = _Secant(self, normals, sizes, cosine, gradient)
        _, change, last = undamped(secant, vector, _LONGEST, zigzags=True)
        gradients = (
            self.gradients(last.extra, sizes) if last.is_last else np.nan * np.array([vector] * 2)
        )
        return Located(
            last.extra,
            float(np.max(abs(change))) if np.isfinite(gradients).all() else np.inf,
            gradients,
        )

    def has_settled(self, located: Located) -> bool:
        return located.error <= by_precision(_SLACK, 10) * self.problem.tol


@dataclasses.dataclass
class _Secant:
    """`Equations` whose correction is within the family, and whose slope is that of the last one."""

    locus: Locus
    normals: Sequence[np.ndarray]
    sizes: tuple[np.ndarray, np.ndarray]
    cosine: float
    gradient: np.ndarray
    before: Tested | None = None

    def linearised(self, vector: np.ndarray, last: Correction | None) -> Correction:
        here = self.locus.tested(vector, [self.gradient, *self.normals], self.sizes, self.cosine)
        (member, _, values), before, slope = here, self.before, 1.0
        if before is not None:
            moved = self.gradient @ (member.vector - before.member.vector)
            slope = (values[0] - before.values[0]) / moved
        change = -values[0] / slope * member.directions[0]
        length, tol = np.sqrt(self.sizes[0] @ change**2), self.locus.problem.tol
        # The noise of the test keeps the last digits from settling.
        is_last = length <= tol or (
            before is not None
            and abs(values[0]) > abs(before.values[0]) / 4
            and length < _SLACK * tol
        )
        self.before, whole = here, member.vector + change - vector
        # Its size is that of `change`. The way from `vector` onto the family has been solved for.
        unit = np.max(abs(whole)) / length if length and whole.any() else np.inf
        return Correction(whole, np.full(len(vector), unit), np.bool_(is_last), here)
