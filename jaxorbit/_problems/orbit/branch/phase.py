"""The plane that holds an orbit's phase along a branch."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import real
from jaxorbit._dynamics.pointwise import angle_periods, rates, whole_turns
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.shot import Path, Plan

_ROUGH = 1e-4
# A segment that ends further from its node, in the orbit's size, has missed a jump.
_SAME_PLACE = 0.25


def _settled(problem: Problem, nodes: Array, times: Array, scale: Array) -> Array:
    """The nodes on their slow manifold: where the segment before each one ends.

    Slightly off it, as a prediction is, a stiff field points at the manifold and not along it.
    """
    accuracy = Accuracy(real(_ROUGH), real(_ROUGH), scale, scale < 0)
    plan = Plan(times, xp.zeros(len(nodes), bool), accuracy, problem.max_steps, np.True_)
    path = Path(nodes, problem.period[None])
    shot = problem.formulation.propagator.shoot(problem.field, path, plan)
    ends = xp.roll(shot.ends, 1, 0)
    if problem.field.angles:
        ends = ends + whole_turns(nodes - ends, angle_periods(problem.field, nodes[0]))
    is_same = shot.finished & (xp.max(abs(ends - nodes) / scale, 1) < _SAME_PLACE)
    return xp.where(is_same[:, None], ends, nodes)


def phase_normal(problem: Problem, nodes: Array, times: Array, scale: Array) -> Array:
    """Along the flow at every node, so that the fastest part of the orbit holds still."""
    field, weights = problem.field, (scale.max() / scale) / scale
    is_smooth = field.is_autonomous and not field.features.has_events
    if is_smooth and problem.formulation.propagator.is_implicit:
        nodes = _settled(problem, nodes, times, scale)
        if problem.symmetry is not None and len(nodes) > 1:
            # No segment ends on the first node.
            weights = weights * (np.arange(len(nodes)) > 0)[:, None]
    return rates(field, 0, nodes) * weights
