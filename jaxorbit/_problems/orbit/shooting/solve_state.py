"""What the stages of a solve hand to one another."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import by_precision
from jaxorbit._problems.orbit.shooting.contacts import Contact
from jaxorbit._problems.orbit.shooting.model import Model
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._solve.levenberg_marquardt import Memory

NO_STEP_LIMIT: Array = np.int32(2**30)
# Tangents need this multiple of the state's tolerance, and three digits at the least.
_TANGENT_SLACK, _LOOSEST_TANGENTS = 1e3, 1e-3


class Guess(NamedTuple):
    """Segments to start from. A chained one begins where the one before it ends."""

    nodes: Array
    times: Array
    chained: Array
    # The mesh tolerance that a similar orbit needed. Starting coarser, an ill-conditioned solve
    # would first run far off after the mesh's error.
    tolerance: Array | None = None


class Solution(NamedTuple):
    unknowns: Unknowns
    grid: SegmentGrid
    residual: Array
    error: Array
    iterations: Array
    result: Array


def curve_of(problem: Problem, solution: Solution) -> Curve:
    (nodes, scalars), grid, propagator = (
        solution.unknowns,
        solution.grid,
        problem.formulation.propagator,
    )
    field, symmetry, period = problem.resolve(scalars)
    return Curve(field, symmetry, nodes, grid.times, period, grid.accuracy, propagator)


class Stage(enum.IntEnum):
    # Levenberg-Marquardt from `unknowns` afresh: the mesh, units or equations have changed.
    restart = 0
    iterate = 1
    # A Newton step on the fine mesh with the last Jacobian.
    polish = 2
    verify = 3
    done = 4


class State(NamedTuple):
    """Everything that a solve needs to go on. `solution` is final once it is done."""

    solution: Solution
    stage: Array
    chained: Array
    memory: Memory[Model]
    fine_tolerance: Array
    first_scale: Array
    scale_floor: Array
    steps: Array
    last_step: Array
    # Roughly the relative error of the Jacobian in `memory`.
    staleness: Array
    # The residual to beat, and the iteration at which it was reached.
    record: Array
    record_iteration: Array
    verifications: Array
    # How far halving the steps moved the ends, at the best of those that tightened the mesh.
    mesh_gap: Array
    # Whether this iteration runs past the guessed period, to see when the path returns.
    overshoots: Array
    # Whether this is the first iteration of an attempt, and how many periods along the motion it began.
    is_first: Array
    retries: Array
    # Where the first path of this attempt ended.
    first_end: Array
    # At the last accepted trial, with the trouble of any later one; None for a smooth field.
    contact: Contact | None


def coarse_tolerance(problem: Problem) -> float:
    # On a stiff orbit, a small error in the timing moves a whole jump past the end of the period.
    return by_precision(1e-8 if problem.formulation.propagator.is_implicit else 1e-5, 1e-4)


def with_tolerance(accuracy: Accuracy, tolerance: Array) -> Accuracy:
    return accuracy._replace(
        tolerance=tolerance,
        probe_tolerance=xp.minimum(_TANGENT_SLACK * tolerance, _LOOSEST_TANGENTS),
    )
