"""Units in which every unknown and every row of the residual is of order one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._function import Field
from ._precision import by_precision
from ._problem import Frame, Jacobian, Problem, Residual, Unknowns


def rounding_size(field: Field, period: Array, x: Array, extent: Array) -> Array:
    """For each component, the size of the numbers whose rounding errors reach it."""
    coupling = abs(jax.jacfwd(lambda x: field(0, x))(x))
    coupling = jnp.where(jnp.isfinite(coupling), coupling, 0)
    own_rate = jnp.sum(coupling * np.eye(len(x), dtype=x.dtype), 1)
    inherited = jnp.sum(coupling * (abs(x) + extent), 1) / (own_rate + 2 * np.pi / abs(period))
    return jnp.maximum(abs(x), inherited)


def _positive(scale: Array) -> Array:
    largest = jnp.max(scale)
    scale = jnp.where(scale > by_precision(1e-60, 1e-15) * largest, scale, largest)
    return jnp.where(largest > 0, scale, 1)


def guessed_scale(field: Field, period: Array, nodes: Array) -> Array:
    """A size for each component before any path is known."""
    x = nodes[0]
    moved = abs(period * field(0, x)) + rounding_size(field, period, x, jnp.zeros_like(x))
    return _positive(jnp.maximum(jnp.max(abs(nodes), 0), 1e-4 * moved))


def state_scale(extent: Array, rounding: Array, first_scale: Array) -> Array:
    """The range of each component over the path, raised where that would magnify noise.

    A component that was there in the guess and is dying out keeps some of its first size.
    """
    floor = jnp.maximum(by_precision(1e-4, 3e-2) * rounding, by_precision(1e-3, 0.1) * first_scale)
    return _positive(jnp.maximum(extent, jnp.minimum(floor, jnp.max(extent))))


def lift_idle_components(field: Field, x: Array, scale: Array, jacobian: Array) -> Array:
    """Give the orbit's size to tiny components that could as well be zero.

    The z of a planar orbit may be guessed as 1e-24, which in its own units is a large error. A
    component in small units differs: the others feel it, or they drive it.
    """
    size = jnp.max(scale)
    tiny = jnp.maximum(scale, abs(x)) < 1e-4 * size
    influence = abs(jacobian[:, : len(x)]) * scale / scale[:, None]
    unfelt = jnp.all((influence < 1e-6) | tiny[:, None] | ~tiny)
    undriven = jnp.all((field(0, jnp.where(tiny, 0, x)) == 0) | ~tiny)
    return jnp.where(tiny & unfelt & undriven, size, scale)


class Scaling(NamedTuple):
    state: Float[Array, " state"]
    scalars: Float[Array, " scalars"]
    conditions: Float[Array, " conditions"]

    def of_unknowns(self, change: Unknowns) -> Unknowns:
        return Unknowns(change.nodes / self.state, change.scalars / self.scalars)

    def to_unknowns(self, change: Unknowns) -> Unknowns:
        return Unknowns(change.nodes * self.state, change.scalars * self.scalars)

    def of_residual(self, residual: Residual) -> Residual:
        return Residual(residual.gaps / self.state, residual.conditions / self.conditions)

    def of_jacobian(self, jacobian: Jacobian) -> Jacobian:
        rows = self.state[:, None]
        return Jacobian(
            jacobian.end_by_node * self.state / rows,
            jacobian.end_by_scalars * self.scalars / rows,
            jacobian.target_by_head * jnp.concatenate([self.state, self.scalars]) / rows,
            jacobian.conditions_by_nodes * self.state / self.conditions[:, None, None],
            jacobian.conditions_by_scalars * self.scalars / self.conditions[:, None],
        )


def choose_scaling(
    problem: Problem, frame: Frame, scalars: Array, jacobian: Jacobian, is_arbitrary: np.ndarray
) -> Scaling:
    """A scalar's unit moves the segments' ends by about the size of the orbit."""
    state = frame.accuracy.scale
    by_scalars = jnp.where(frame.in_use[:, None, None], jacobian.end_by_scalars, 0)
    effect = jnp.sum(jnp.sum((by_scalars / state[:, None]) ** 2, 0), 0)
    effect += jnp.sum((jacobian.target_by_head[:, len(state) :] / state[:, None]) ** 2, 0)
    effect, natural = jnp.sqrt(effect), jnp.maximum(abs(scalars), 1)
    units = jnp.where(effect * natural > 1e-6, 1 / effect, natural)
    if problem.spec.period == "free":
        is_period = np.arange(len(scalars)) == 0
        units = jnp.where(is_period, 1 / jnp.maximum(effect, 1 / abs(scalars)), units)
    length = jnp.sum(jnp.sum((jacobian.conditions_by_nodes * state) ** 2, 1), 1)
    length = jnp.sqrt(length + jnp.sum((jacobian.conditions_by_scalars * units) ** 2, 1))
    return Scaling(state, units, jnp.where(is_arbitrary & (length > 0), length, 1))


def largest(tree: Residual | Unknowns) -> Array:
    """The largest magnitude, or infinity if there is a NaN."""
    values = jnp.concatenate([leaf.ravel() for leaf in tree])
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, abs(values)))
