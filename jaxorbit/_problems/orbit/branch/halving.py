"""Noticing that the two halves of a doubled orbit are drawing together."""

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.corrector import Position
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._problems.orbit.shooting.problem import Problem


def halves_gap(problem: Problem, position: Position) -> tuple[float, float]:
    """How much the orbit's two halves differ, and how fast that changes along the branch."""
    size = problem.field.size
    entries = len(position.vector) - problem.scalar_count
    if entries % (2 * size) or problem.symmetry is not None:
        return np.inf, 0.0
    gaps, rates = (
        (v[entries // 2 : entries] - v[: entries // 2]).reshape(-1, size) for v in position[:2]
    )
    if problem.field.angles:
        gaps = gaps - whole_turns(gaps, np.asarray(angle_periods(problem.field, problem.start)))
    gaps, rates = gaps / position.scale, rates / position.scale
    gap = np.sqrt((gaps**2).sum() / gaps.size)
    # An orbit that is one loop traversed twice has no difference to lose.
    is_real = gap > by_precision(1e-7, 1e-4)
    return gap, is_real * (gaps * rates).sum() / gaps.size / (gap + ~is_real)


def halves_close_in(problem: Problem, position: Position, within: float) -> bool:
    """Whether they differ by less than this, and by ever less along the branch."""
    gap, rate = halves_gap(problem, position)
    return (rate < 0) & (gap < within)


def step_short_of_halving(problem: Problem, position: Position) -> float:
    """Beyond the point where the halves agree, the branch would retrace itself."""
    gap, rate = halves_gap(problem, position)
    return min(position.step, 0.4 * gap / -rate) if rate < 0 else position.step
