"""Starting at any time, and on the surface of a reset."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxorbit._backend.host import Kernel
from jaxorbit._backend.primitives import type_of
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.program import Program, trace

# The share of the whole time that is integrated first. An event within 1e-8 of that part counts
# as at the start, so a short one keeps a brief first pulse from being lost.
FIRST_SHARE = 2.0**-10


@functools.lru_cache(maxsize=64)
def _shifted_program(program: Program) -> tuple[Program, tuple]:
    *numbers, t, x = (
        jax.ShapeDtypeStruct(v.shape, v.dtype) for v in map(type_of, program.jaxpr.invars)
    )
    call = lambda numbers, start, t, x: program(numbers, start + t, x)
    with jax.core.eval_context():
        return trace(call, (numbers, t, t, x), is_field=True)


def shifted(field: Dynamics, start: Array) -> Dynamics:
    """`field` with its time counted from `start`, since every shot begins at zero."""
    if field.is_autonomous:
        return field
    program, captured = _shifted_program(field.program)
    leaves = *field.captured, *field.leaves, start
    return dataclasses.replace(field, leaves=leaves, captured=captured, program=program)


@Kernel
def after_first_resets(field: Dynamics, t: Array, x: Array, moment: Array) -> Array:
    """`x` after the resets that it reaches within a `moment`, as a ball that is on the floor.

    A reset that would leave it just as due, such as a kick at this time, is taken to have happened.
    """

    def is_due(number: int, direction: int, x: Array) -> Array:
        # By the midpoint rule, so that a state at rest shows which way it is pushed.
        ahead = x + moment * field(t + moment / 2, x + moment / 2 * field(t, x))
        here, _, provided = field.resets(t, x)[number]
        change = field.resets(t + moment, ahead)[number][0] - here
        return provided & (abs(here) <= abs(change)) & (change != 0) & (change * direction >= 0)

    for number, direction in enumerate(field.features.reset_directions):
        after = field.reset(number, t, x)
        fires = is_due(number, direction, x) & ~is_due(number, direction, after)
        x = jnp.where(fires, after, x)
    return x
