"""Steps along a branch of orbits."""

import dataclasses
from typing import Any

import numpy as np

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._backend.values import namespace
from jaxorbit._continuation.step import PARAMETER_UNIT, BranchSettings, Position
from jaxorbit._problems.orbit.branch.large_point import solve_large_point
from jaxorbit._problems.orbit.branch.point import Outcome, Request, solve_point
from jaxorbit._problems.orbit.shooting.large_jacobian import is_matrix_free
from jaxorbit._problems.orbit.shooting.problem import Problem


def halves_gap(problem: Problem, position: Position) -> tuple[Any, Any]:
    """How much the orbit's two halves differ, and how fast that changes along the branch."""
    xp, size = namespace(position.vector), problem.field.size
    entries = len(position.vector) - problem.scalar_count
    if entries % (2 * size) or problem.symmetry is not None:
        return real(np.inf), real(0)
    gaps, rates = (
        (v[entries // 2 : entries] - v[: entries // 2]).reshape(-1, size) / position.scale
        for v in (position.vector, position.direction)
    )
    gap = xp.sqrt((gaps**2).sum() / gaps.size)
    # An orbit that is one loop traversed twice has no difference to lose.
    is_real = gap > by_precision(1e-7, 1e-4)
    return gap, is_real * (gaps * rates).sum() / gaps.size / (gap + ~is_real)


def halves_close_in(problem: Problem, position: Position, within: float) -> Any:
    """Whether they differ by less than this, and by ever less along the branch."""
    gap, rate = halves_gap(problem, position)
    return (rate < 0) & (gap < within)


def step_short_of_halving(problem: Problem, position: Position) -> Any:
    """Beyond the point where the halves agree, the branch would retrace itself."""
    gap, rate = halves_gap(problem, position)
    return xp.where(rate < 0, xp.minimum(position.step, 0.4 * gap / abs(rate)), position.step)


def carried_scale(scale: Any, own: Any) -> Any:
    """The orbit's size times each component's largest share so far, which may pass through zero."""
    return xp.maximum(scale * (own.max() / scale.max()), own)


@dataclasses.dataclass(frozen=True)
class OrbitTerrain:
    problem: Problem
    settings: BranchSettings
    # The first that is tried for the multipliers. For a matrix-free orbit, None leaves them out.
    multiplier_tolerance: Any = None

    @property
    def scalar_count(self) -> int:
        return self.problem.scalar_count

    def weights(self, vector: Any, scale: Any) -> Any:
        xp, count, settings = namespace(vector), self.scalar_count, self.settings
        entries, places = len(vector) - count, np.arange(-count, 0)
        scalars = xp.where(places == settings.index, (PARAMETER_UNIT * settings.span) ** -2.0, 0)
        if self.problem.formulation.period == "free":
            scalars = xp.maximum(scalars, xp.where(places == -count, vector[-count] ** -2.0, 0))
        return xp.append(xp.tile(2 / (entries * scale**2), entries // len(scale)), scalars)

    def allowed_step(self, position: Position) -> Any:
        return step_short_of_halving(self.problem, position)

    def outcome(self, origin: Any, normal: Any, position: Position) -> Outcome:
        holds_phase = self.settings.holds_phase
        request = Request(origin, normal, position.scale, holds_phase, position.mesh_tolerance)
        solve = solve_large_point if is_matrix_free(self.problem) else solve_point
        return solve(self.problem, request, self.multiplier_tolerance)

    def units_after(self, position: Position, outcome: Outcome) -> tuple[Any, Any]:
        slack = xp.clip(self.problem.tol / (4 * outcome.error), 0.5, 4)
        scale = carried_scale(position.scale, outcome.columns["mesh_scale"])
        return scale, outcome.columns["mesh_tolerance"] * slack
