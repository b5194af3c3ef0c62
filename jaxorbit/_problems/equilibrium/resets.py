"""Whether a reset keeps the motion from a state at which the field vanishes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import epsilon
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.laws import sizes_of

_PROJECTIONS = 16


def _bars(field: Dynamics, number: int, direction: int, x: Array, origin: Array) -> Array:
    sizes = sizes_of(jnp.maximum(abs(x), abs(origin)))
    height = lambda x: field.resets(0, x)[number][0]
    heading = lambda x: jax.jvp(height, (x,), (field(0, x),))[1]

    def nearer(_: Array, x: Array) -> Array:
        value, slope = jax.value_and_grad(height)(x)
        return x - value * slope * sizes**2 / jnp.sum((slope * sizes) ** 2)

    onto_surface = lambda x: lax.fori_loop(0, _PROJECTIONS, nearer, x)
    noise = epsilon() ** 0.5 * jnp.sum(abs(jax.grad(height)(x)) * sizes)
    is_on = abs(height(x)) <= noise
    side = jnp.where(is_on, direction, jnp.sign(height(x)))
    # At a wall, the nearest point of the surface is at rest. This one moves towards `x`.
    push = jax.grad(heading)(x) * sizes
    push *= side * epsilon() ** 0.25 * sizes / jnp.maximum(jnp.linalg.norm(push), 1e-30)
    entry = onto_surface(x + push)
    _, landing, provided = field.resets(0, entry)[number]
    rise = side * height(landing)
    # A reset that acts both ways does not say which side of a wall is the real one.
    is_outside = (direction != 0) | (side * height(origin) < 0)
    bounces = (abs(rise) <= noise) & (side * heading(entry) > 0) & (side * heading(landing) <= 0)
    acts = provided & (side * direction >= 0) & (abs(height(entry)) <= noise)
    _, moved, acts_here = field.resets(0, x)[number]
    is_moved = acts_here & jnp.any(abs(moved - x) > epsilon() ** 0.5 * sizes)
    return jnp.where(is_on, is_moved, acts & ((rise < -noise) | (bounces & is_outside)))


@Kernel
def _any_bars(field: Dynamics, x: Array, origin: Array) -> Array:
    directions = (direction for _, direction in field.program.outputs[3])
    return jnp.any(jnp.stack([_bars(field, *one, x, origin) for one in enumerate(directions)]))


def is_beyond_reset(field: Dynamics, x: Array, origin: Array) -> Array | np.bool_:
    """Whether a reset acts at `x`, or turns back a path that would cross its surface towards `x`.

    A kick that lets the path through does not count. The search for `x` began at `origin`.
    """
    return _any_bars(field, x, origin) if field.has_resets else np.False_
