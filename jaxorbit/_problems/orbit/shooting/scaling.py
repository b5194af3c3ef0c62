"""Units in which every unknown and every row of the residual is of order one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import by_precision
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import Slopes, rate, slopes
from jaxorbit._linalg.dense import folded
from jaxorbit._problems.orbit.shooting.large_jacobian import LargeJacobian
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import Jacobian, Residual, has_arbitrary_units
from jaxorbit._problems.orbit.shooting.troughs import local_units
from jaxorbit._propagation.mesh import Accuracy

# No component that nothing feels, or that has died out, gets a smaller share of its former scale.
_SLACK = 1e-3
# A component below this share of the orbit is tiny, and one whose effect is below this is apart.
_TINY, _APART = 1e-4, 1e-6
# At its limit of stability, an explicit solver leaves this multiple of its tolerance in the tangents.
_TANGENT_NOISE = 30
# A scalar that moves the path by less than this, when it doubles, is measured by its own size.
_LEAST_EFFECT = 1e-6
_LONGEST_CHAIN = 3


def rounding_size(near: Slopes, period: Array, x: Array, extent: Array) -> Array:
    """For each component, the size of the numbers whose rounding errors reach it."""
    inherited = lambda sizes: near.reach(sizes) / (abs(near.diagonal) + 2 * np.pi / abs(period))
    direct = xp.maximum(abs(x), inherited(abs(x) + extent))
    # A component that barely moves gets more room: it may be a position, which the rounding of
    # a force reaches only through its velocity.
    roomy = 10 * xp.maximum(direct, inherited(direct))
    return xp.maximum(direct, xp.minimum(roomy, by_precision(100, 0.3) * xp.max(extent)))


def _positive(scale: Array) -> Array:
    """`scale`, without entries so small that their squares would underflow."""
    largest = xp.max(scale)
    scale = xp.where(scale > by_precision(1e-60, 1e-15) * largest, scale, largest)
    return xp.where(largest > 0, scale, 1)


def are_amounts(least: Array, is_network: bool) -> Array | bool:
    """Whether a state whose `least` values are these holds concentrations, each in units of its own.

    Beside a trace, a reservoir may then be larger by twenty decades. `is_network` says that the
    system is stiff or conserves totals.
    """
    return is_network and xp.all(least >= 0)


def guessed_scale(field: Dynamics, period: Array, nodes: Array, is_network: bool = False) -> Array:
    """A size for each component before any path is known."""
    x = nodes[0]
    near = slopes(field, x)
    moved = abs(period * near.rate) + rounding_size(near, period, x, xp.zeros_like(x))
    scale = xp.maximum(xp.max(abs(nodes), 0), 1e-4 * moved)
    roomy = xp.maximum(scale, _SLACK * xp.max(abs(nodes)))
    return _positive(
        xp.where(are_amounts(x, is_network) & (x > 0), scale, roomy) if is_network else roomy
    )


def above_noise(rounding: Array) -> Array:
    """On this share of their size, rounding errors are still a hundredth of the default `tol`."""
    return by_precision(1e-4, 3e-2) * rounding


def state_scale(
    extent: Array, rounding: Array, floor: Array, amounts: Array | bool = False
) -> Array:
    """The range of each component over the path, raised where that would magnify noise."""
    floor = xp.maximum(above_noise(rounding), floor)
    capped = xp.minimum(floor, xp.max(extent))
    return _positive(
        xp.maximum(extent, capped if amounts is False else xp.where(amounts, floor, capped))
    )


def slow_size(near: Slopes, period: Array, x: Array, change: Array) -> Array:
    """What this `change` in each period adds up to, in a component that takes many to relax."""
    relaxed = -near.diagonal * period
    is_slow = (relaxed > 0) & (relaxed < 1)
    return is_slow * xp.minimum(abs(change) / xp.where(is_slow, relaxed, 1), abs(x) + abs(change))


def own_floor(scale: Array) -> Array:
    """A component keeps some of its first size, in case it dies out."""
    return by_precision(_SLACK, 0.1) * scale


def scale_floor(field: Dynamics, x: Array, scale: Array, jacobians: Array, mesh: Accuracy) -> Array:
    """The least scale that each component deserves, judged from the first path.

    A tiny component may be in small units, and then deserves its own scale. But two kinds do
    not: one that nothing feels, like a high Fourier mode, and one that could as well be zero,
    like the z of a planar orbit guessed as 1e-24.
    """
    size = xp.max(scale)
    entries = xp.max(abs(jacobians[:, :, : len(x)]), 0)
    influence = entries * scale / scale[:, None]
    is_real = entries > _TANGENT_NOISE * mesh.probe_tolerance * mesh.scale[:, None] / mesh.scale
    felt_from = xp.minimum(scale / xp.minimum(xp.max(influence * is_real, 0), 1), size)
    tiny = xp.maximum(scale, abs(x)) < _TINY * size
    apart = xp.all((influence < _APART) | tiny[:, None] | ~tiny)
    undriven = xp.all((rate(field, xp.where(tiny, 0, x)) == 0) | ~tiny)
    floor = own_floor(xp.fmax(felt_from, scale))
    return xp.where(tiny & apart & undriven, size, floor)


def large_scale_floor(near: Slopes, period: Array, scale: np.ndarray) -> np.ndarray:
    """`scale_floor` from the field's own Jacobian, since a large shot has none."""
    size, entries = scale.max(), sparse.coo_array(near.magnitudes)
    (rows, columns), felt_from = entries.coords, np.full(len(scale), size)
    slack = (abs(near.diagonal) + 2 * np.pi / abs(period))[rows] / entries.data
    # A tiny component deserves its own scale if it is felt by an ordinary one, maybe through others.
    for _ in range(_LONGEST_CHAIN):
        units = np.where(scale > _SLACK * size, scale, felt_from)
        np.minimum.at(felt_from, columns, units[rows] * slack)
    return own_floor(np.maximum(felt_from, scale))


class Scaling(NamedTuple):
    # The range of each component. Nodes and gaps have that unit too, except in a deep trough.
    state: Float[Array, " state"]
    nodes: Float[Array, "segments state"]
    gaps: Float[Array, "segments state"]
    scalars: Float[Array, " scalars"]
    conditions: Float[Array, " conditions"]

    @classmethod
    def blank(cls, problem: Problem, unknowns: Unknowns) -> "Scaling":
        nodes, scalars = map(xp.zeros_like, unknowns)
        conditions = xp.zeros(len(has_arbitrary_units(problem)), nodes.dtype)
        return cls(nodes[0], nodes, nodes, scalars, conditions)

    def to_unknowns(self, change: Unknowns) -> Unknowns:
        return Unknowns(change.nodes * self.nodes, change.scalars * self.scalars)

    def of_residual(self, residual: Residual) -> Residual:
        return Residual(residual.gaps / self.gaps, residual.conditions / self.conditions)

    def of_jacobian(self, jacobian: Jacobian) -> Jacobian:
        rows, read = self.gaps[..., None], self.nodes[: jacobian.conditions_by_nodes.shape[1]]
        return Jacobian(
            jacobian.end_by_node * self.nodes[:, None] / rows,
            jacobian.end_by_scalars * self.scalars / rows,
            jacobian.target_by_head * xp.concatenate([self.nodes[0], self.scalars]) / rows[-1],
            jacobian.conditions_by_nodes * read / self.conditions[:, None, None],
            jacobian.conditions_by_scalars * self.scalars / self.conditions[:, None],
        )

    def growth(self, scaled: Jacobian) -> Array:
        """How much each segment magnifies a change, leaving out a mere change of units."""
        depths = (self.gaps / self.state)[..., None] * (self.state / self.nodes)[:, None]
        return xp.max(folded(xp.maximum, abs(scaled.end_by_node) * xp.minimum(depths, 1)), 1)


def choose_scaling(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Array,
    jacobian: Jacobian,
) -> Scaling:
    units = local_units(problem, grid, unknowns, ends, jacobian)
    return scaling_with(problem, grid, unknowns, jacobian, *units)


def scaling_with(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    jacobian: Jacobian | LargeJacobian,
    nodes: Array,
    gaps: Array,
) -> Scaling:
    """With these units for the nodes and gaps. A scalar's unit moves the ends by about one of them."""
    state, scalars = grid.accuracy.scale, unknowns.scalars
    by_scalars = xp.where(grid.in_use[:, None, None], jacobian.end_by_scalars, 0)
    effect = xp.sum(xp.sum((by_scalars / gaps[..., None]) ** 2, 0), 0)
    effect += xp.sum((jacobian.target_by_scalars / gaps[-1][:, None]) ** 2, 0)
    effect, natural = xp.sqrt(effect), xp.maximum(abs(scalars), 1)
    units = xp.where(effect * natural > _LEAST_EFFECT, 1 / effect, natural)
    if problem.formulation.period == "free":
        is_period = np.arange(len(scalars)) == 0
        units = xp.where(is_period, 1 / xp.maximum(effect, 1 / abs(scalars)), units)
    read = nodes[: jacobian.conditions_by_nodes.shape[1]]
    length = xp.sum(xp.sum((jacobian.conditions_by_nodes * read) ** 2, 1), 1)
    length = xp.sqrt(length + xp.sum((jacobian.conditions_by_scalars * units) ** 2, 1))
    return Scaling(
        state, nodes, gaps, units, xp.where(has_arbitrary_units(problem) & (length > 0), length, 1)
    )


def largest(tree: Residual | Unknowns) -> Array:
    """The largest magnitude, or infinity if there is a NaN."""
    values = xp.concatenate([leaf.ravel() for leaf in tree])
    return xp.max(xp.where(xp.isnan(values), np.inf, abs(values)))
