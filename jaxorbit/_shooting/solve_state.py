"""What the stages of a solve hand to one another."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._flow.mesh import Accuracy
from .._flow.shot import Shot
from .._model.precision import by_precision, epsilon
from . import scaling as _scaling
from .levenberg_marquardt import Memory
from .problem import Problem, SegmentGrid, Unknowns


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
    memory: Memory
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
    # Whether this iteration runs past the guessed period, to see when the path returns.
    overshoots: Array


def coarse_tolerance(problem: Problem) -> float:
    # On a stiff orbit, a small error in the timing moves a whole jump past the end of the period.
    return by_precision(1e-8 if problem.formulation.method.is_implicit else 1e-5, 1e-4)


def with_tolerance(accuracy: Accuracy, tolerance: Array) -> Accuracy:
    return accuracy._replace(
        tolerance=tolerance, probe_tolerance=jnp.minimum(1e3 * tolerance, 1e-3)
    )


def code(member: enum.IntEnum) -> Array:
    return jnp.int32(member.value)


def first_of(*cases: tuple[Array, enum.IntEnum], otherwise: Array) -> Array:
    for condition, member in reversed(cases):
        otherwise = jnp.where(condition, code(member), otherwise)
    return otherwise


def measure(problem: Problem, state: State, unknowns: Unknowns, shot: Shot) -> tuple[Array, Array]:
    """The scale of the path, and whether it is at rest."""
    field, _, period = problem.resolve(unknowns.scalars)
    extent = shot.high - shot.low
    rounding = _scaling.rounding_size(field, period, unknowns.nodes[0], extent)
    shrunk = by_precision(1e-8, 1e-4) * state.first_scale
    at_rest = jnp.all(extent <= jnp.maximum(shrunk, by_precision(1e3, 30) * epsilon() * rounding))
    if field.is_autonomous:
        # An unstable equilibrium can turn rounding errors into a path of any size.
        x = unknowns.nodes[0]
        noise = jnp.sum(abs(jax.jacfwd(lambda x: field(0, x))(x) * x), 1)
        at_rest |= jnp.all(abs(field(0, x)) <= 4 * epsilon() * noise)
    return _scaling.state_scale(extent, rounding, state.scale_floor), at_rest
