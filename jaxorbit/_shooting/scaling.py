"""Units in which every unknown and every row of the residual is of order one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._flow.mesh import Accuracy
from .._model.function import Field
from .._model.precision import by_precision
from .problem import Jacobian, Problem, Residual, SegmentGrid, Unknowns
from .troughs import local_units

_SLACK = 1e-3


def rounding_size(field: Field, period: Array, x: Array, extent: Array) -> Array:
    """For each component, the size of the numbers whose rounding errors reach it."""
    coupling = abs(jax.jacfwd(lambda x: field(0, x))(x))
    coupling = jnp.where(jnp.isfinite(coupling), coupling, 0)
    own_rate = jnp.sum(coupling * np.eye(len(x), dtype=x.dtype), 1)
    inherited = lambda sizes: jnp.sum(coupling * sizes, 1) / (own_rate + 2 * np.pi / abs(period))
    direct = jnp.maximum(abs(x), inherited(abs(x) + extent))
    # A component that barely moves gets more room: it may be a position, which the rounding of
    # a force reaches only through its velocity.
    roomy = 10 * jnp.maximum(direct, inherited(direct))
    return jnp.maximum(direct, jnp.minimum(roomy, by_precision(100, 0.3) * jnp.max(extent)))


def _positive(scale: Array) -> Array:
    largest = jnp.max(scale)
    scale = jnp.where(scale > by_precision(1e-60, 1e-15) * largest, scale, largest)
    return jnp.where(largest > 0, scale, 1)


def guessed_scale(field: Field, period: Array, nodes: Array) -> Array:
    """A size for each component before any path is known."""
    x = nodes[0]
    moved = abs(period * field(0, x)) + rounding_size(field, period, x, jnp.zeros_like(x))
    scale = jnp.maximum(jnp.max(abs(nodes), 0), 1e-4 * moved)
    return _positive(jnp.maximum(scale, _SLACK * jnp.max(abs(nodes))))


def state_scale(extent: Array, rounding: Array, floor: Array) -> Array:
    """The range of each component over the path, raised where that would magnify noise."""
    floor = jnp.maximum(by_precision(1e-4, 3e-2) * rounding, floor)
    return _positive(jnp.maximum(extent, jnp.minimum(floor, jnp.max(extent))))


def scale_floor(field: Field, x: Array, scale: Array, jacobians: Array, mesh: Accuracy) -> Array:
    """The least scale that each component deserves, judged from the first path.

    A tiny component may be in small units, and then deserves its own scale. But two kinds do
    not: one that nothing feels, like a high Fourier mode, and one that could as well be zero,
    like the z of a planar orbit guessed as 1e-24. Any other keeps some of its first size, in
    case it dies out.
    """
    size = jnp.max(scale)
    entries = jnp.max(abs(jacobians[:, :, : len(x)]), 0)
    influence = entries * scale / scale[:, None]
    # At its limit of stability, an explicit solver leaves this much noise in the tangents.
    is_real = entries > 30 * mesh.probe_tolerance * mesh.scale[:, None] / mesh.scale
    felt_from = jnp.minimum(scale / jnp.minimum(jnp.max(influence * is_real, 0), 1), size)
    tiny = jnp.maximum(scale, abs(x)) < 1e-4 * size
    apart = jnp.all((influence < 1e-6) | tiny[:, None] | ~tiny)
    undriven = jnp.all((field(0, jnp.where(tiny, 0, x)) == 0) | ~tiny)
    floor = by_precision(_SLACK, 0.1) * jnp.fmax(felt_from, scale)
    return jnp.where(tiny & apart & undriven, size, floor)


class Scaling(NamedTuple):
    # The range of each component. Nodes and gaps have that unit too, except in a deep trough.
    state: Float[Array, " state"]
    nodes: Float[Array, "segments state"]
    gaps: Float[Array, "segments state"]
    scalars: Float[Array, " scalars"]
    conditions: Float[Array, " conditions"]

    def of_unknowns(self, change: Unknowns) -> Unknowns:
        return Unknowns(change.nodes / self.nodes, change.scalars / self.scalars)

    def to_unknowns(self, change: Unknowns) -> Unknowns:
        return Unknowns(change.nodes * self.nodes, change.scalars * self.scalars)

    def of_residual(self, residual: Residual) -> Residual:
        return Residual(residual.gaps / self.gaps, residual.conditions / self.conditions)

    def of_jacobian(self, jacobian: Jacobian) -> Jacobian:
        rows, read = self.gaps[..., None], self.nodes[: jacobian.conditions_by_nodes.shape[1]]
        return Jacobian(
            jacobian.end_by_node * self.nodes[:, None] / rows,
            jacobian.end_by_scalars * self.scalars / rows,
            jacobian.target_by_head * jnp.concatenate([self.nodes[0], self.scalars]) / rows[-1],
            jacobian.conditions_by_nodes * read / self.conditions[:, None, None],
            jacobian.conditions_by_scalars * self.scalars / self.conditions[:, None],
        )

    def growth(self, scaled: Jacobian) -> Array:
        """How much each segment magnifies a change, leaving out a mere change of units."""
        depths = (self.gaps / self.state)[..., None] * (self.state / self.nodes)[:, None]
        return jnp.max(jnp.max(abs(scaled.end_by_node) * jnp.minimum(depths, 1), 2), 1)


def choose_scaling(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Array,
    jacobian: Jacobian,
    is_arbitrary: np.ndarray,
) -> Scaling:
    """A scalar's unit moves the segments' ends by about the size of the orbit."""
    state, scalars = grid.accuracy.scale, unknowns.scalars
    nodes, gaps = local_units(grid, unknowns.nodes, ends, jacobian, problem.symmetry is not None)
    by_scalars = jnp.where(grid.in_use[:, None, None], jacobian.end_by_scalars, 0)
    effect = jnp.sum(jnp.sum((by_scalars / gaps[..., None]) ** 2, 0), 0)
    effect += jnp.sum((jacobian.target_by_head[:, len(state) :] / gaps[-1][:, None]) ** 2, 0)
    effect, natural = jnp.sqrt(effect), jnp.maximum(abs(scalars), 1)
    units = jnp.where(effect * natural > 1e-6, 1 / effect, natural)
    if problem.formulation.period == "free":
        is_period = np.arange(len(scalars)) == 0
        units = jnp.where(is_period, 1 / jnp.maximum(effect, 1 / abs(scalars)), units)
    read = nodes[: jacobian.conditions_by_nodes.shape[1]]
    length = jnp.sum(jnp.sum((jacobian.conditions_by_nodes * read) ** 2, 1), 1)
    length = jnp.sqrt(length + jnp.sum((jacobian.conditions_by_scalars * units) ** 2, 1))
    return Scaling(state, nodes, gaps, units, jnp.where(is_arbitrary & (length > 0), length, 1))


def largest(tree: Residual | Unknowns) -> Array:
    """The largest magnitude, or infinity if there is a NaN."""
    values = jnp.concatenate([leaf.ravel() for leaf in tree])
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, abs(values)))
