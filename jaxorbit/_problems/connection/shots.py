"""Following one state as far as it goes, forwards or backwards. For the host."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.precision import epsilon, integer, real
from jaxorbit._backend.primitives import type_of
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import linearised
from jaxorbit._dynamics.program import Program, trace
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.decompositions import eigenvalues
from jaxorbit._linalg.dense import matmul, solve_linear
from jaxorbit._problems.connection.connection import accuracy_of, propagator_of
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._problems.orbit.stiffness import explicit_steps, is_stiff_at
from jaxorbit._problems.trajectory.failures import outcome
from jaxorbit._problems.trajectory.start import shifted
from jaxorbit._propagation.shot import Path, Plan

# A motion on a manifold starts at this share of the range in which that is flat, in 64 and 32 bits.
OFFSET = 1e-4, 1e-2
# The steps of the first try. Each further one has twice as many, up to those without haste and with.
_FIRST_STEPS, _MOST_STEPS = 2**11, (2**22, 2**15)
# A path has escaped if so many tries in a row get less far than the last, while it grows.
_STRIKES = 2
# No step is asked for an error of fewer roundings of the state.
_ROUNDING = 100
# A field counts as linear until its Jacobian has changed by this share.
_NONLINEARITY = 0.3


@functools.lru_cache(maxsize=64)
def _mapped_program(program: Program, is_reversed: bool) -> tuple[Program, tuple]:
    """With the time reversed; or else with one more input, a matrix that multiplies the rate."""
    *numbers, t, x = (
        jax.ShapeDtypeStruct(v.shape, v.dtype) for v in map(type_of, program.jaxpr.invars)
    )
    matrix = None if is_reversed else jax.ShapeDtypeStruct(2 * x.shape, x.dtype)

    def call(numbers: tuple, matrix: Array, t: Array, x: Array) -> tuple:
        rate, *rest = program(numbers, -t if is_reversed else t, x)
        return -rate if is_reversed else matmul(matrix, rate), *rest

    with jax.core.eval_context():
        return trace(call, (numbers, matrix, t, x), is_field=True)


def _mapped(field: Dynamics, *matrix: np.ndarray) -> Dynamics:
    program, captured = _mapped_program(field.program, not matrix)
    leaves = *field.captured, *field.leaves, *matrix
    return dataclasses.replace(field, leaves=leaves, captured=captured, program=program)


def reversed_in_time(field: Dynamics) -> Dynamics:
    """It must have no resets."""
    return _mapped(field)


def reflected(steady: Steady, onto: np.ndarray) -> Steady:
    """With the same equilibria, but with time reversed in the subspace of this projector."""
    field = steady.field
    slots = tuple(slot._replace(leaf=slot.leaf + len(field.captured)) for slot in steady.slots)
    return Steady(_mapped(field, real(np.eye(len(onto)) - 2 * onto)), steady.laws, slots)


class Motion(NamedTuple):
    """The states at the first so many of the times, and why there are no more."""

    states: np.ndarray
    # Where it ended, which may be far beyond the last of those.
    last: np.ndarray
    result: RESULTS
    is_stiff: bool


def followed(
    field: Dynamics,
    x: np.ndarray,
    ts: np.ndarray,
    scale: np.ndarray,
    tolerance: float,
    *,
    is_stiff: bool = False,
    is_hasty: bool = False,
) -> Motion:
    """From `x` at the first time. Errors are relative to `scale`, or to how far it has moved.

    If it `is_hasty`, it gives up far sooner on a path that takes many steps.
    """
    states, steps, strikes, gain = real(x)[None], _FIRST_STEPS, 0, 0.0
    checks = np.bool_(not field.features.is_plain)
    while True:
        rest, sizes = ts[len(states) - 1 :], np.maximum(scale, np.ptp(states, axis=0))
        shares, count = real((rest - rest[0]) / (rest[-1] - rest[0])), len(rest) - 1
        accuracy = accuracy_of(
            real(tolerance), real(sizes), _ROUNDING * epsilon() / tolerance * states[-1]
        )
        plan = Plan(shares, np.arange(count) > 0, accuracy, integer(steps + count), np.True_)
        nodes = real(np.vstack([states[-1], np.full((count - 1, len(x)), np.nan)]))
        own, path = shifted(field, real(rest[0])), Path(nodes, real([rest[-1] - rest[0]]))
        shot = propagator_of(field, is_stiff).shoot(own, path, plan, checks)
        new = np.vstack([shot.starts[1:], shot.ends[-1:] if shot.finished else nodes[:0]])
        new = new[np.isfinite(new).all(1)]
        states, last = np.vstack([states, new]), shot.ends[min(len(new), count - 1)]
        result = RESULTS(int(outcome(shot, plan)))
        if result != RESULTS.max_steps_reached or len(states) == len(ts):
            return Motion(states, last, result, is_stiff)
        has_grown = np.max((shot.high - shot.low) / sizes) > 1.2
        before, gain = gain, ts[len(states) - 1] - rest[0]
        strikes = strikes + 1 if has_grown and gain <= before else 0
        left = ts[-1] - ts[len(states) - 1]
        if not (is_stiff or has_grown):
            is_stiff = is_stiff_at(own, states[-1:], left, explicit_steps(field, 0))
        if strikes >= _STRIKES - is_hasty or (steps := 2 * steps) > _MOST_STEPS[is_hasty]:
            return Motion(states, last, RESULTS.nonfinite if strikes else result, is_stiff)


def linear_reach(field: Dynamics, x: np.ndarray, mode: np.ndarray, rate: float) -> float:
    """The multiple of `mode` by which one can move from `x` before the field is far from linear,
    for motion at this `rate`. It is at most the size of the state, or 1."""
    jacobian, largest = linearised(field, real(x))[1], max(abs(x).max(), 1) / abs(mode).max()
    # Eigenvalues of the change against the resolvent do not depend on the components' units.
    resolvent = jacobian - 1.3 * np.exp(1j) * rate * np.eye(len(x))

    def is_linear(size: float) -> bool:
        changes = (linearised(field, real(x + s * mode))[1] - jacobian for s in (size, -size))
        shares = (abs(eigenvalues(solve_linear(resolvent, change))).max() for change in changes)
        return all(share < _NONLINEARITY for share in shares)

    size = largest * epsilon() ** 0.75
    for factor in (16, 2):
        while size < largest and is_linear(min(factor * size, largest)):
            size = min(factor * size, largest)
    return size
