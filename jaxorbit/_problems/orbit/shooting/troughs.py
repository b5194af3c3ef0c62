"""Units for the nodes at which a component is many decades below its range.

A population that falls to 1e-12 and recovers sets the period by the depth of its fall. In units
of its range, a gap there is invisible, and the Jacobian looks singular, as if along a family.
"""

from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import when
from jaxorbit._backend.precision import by_precision
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import Jacobian, at_last

# A segment may magnify a change in local units by the inverse of this, as it may any other.
_SENSITIVITY = 1e-2
# A component matters if its whole value moves some end by this share of the orbit.
_LEAST_EFFECT = 1e-3


def _depth() -> float:
    """The share of its range below which a component counts as deep."""
    return by_precision(1e-4, 1e-2)


def unit_for(size: Array, scale: Array) -> Array:
    """`scale` for an ordinary `size`, passing smoothly to ten times a tiny one."""
    share = size / scale
    depth = xp.maximum(10 * share, (share / _depth()) ** 2)
    return xp.where((depth > 0) & (depth < 1), depth * scale, scale)


def local_units(
    problem: Problem, grid: SegmentGrid, unknowns: Unknowns, ends: Array, jacobian: Jacobian
) -> tuple[Array, Array]:
    """The units of the nodes and of the gaps. Spare gaps repeat the one that closes the orbit."""
    scale, nodes = grid.accuracy.scale, unknowns.nodes
    may_be_deep = xp.any(grid.in_use[:, None] & (abs(nodes) < _depth() * scale))
    units = lambda: _units_in_troughs(problem, grid, unknowns, ends, jacobian)
    return when(may_be_deep, units, (xp.broadcast_to(scale, nodes.shape),) * 2)


def _units_in_troughs(
    problem: Problem, grid: SegmentGrid, unknowns: Unknowns, ends: Array, jacobian: Jacobian
) -> tuple[Array, Array]:
    """A small value is not enough, since it may be a crossing of zero. What arrives at the node
    must also be insensitive to the node before, and what leaves it sensitive to this one."""
    scale, in_use = grid.accuracy.scale, grid.in_use[:, None]
    entries, symmetry = abs(jacobian.end_by_node), abs(jacobian.target_by_head[:, : len(scale)])
    nodes, ends, has_symmetry = abs(unknowns.nodes), abs(ends), problem.symmetry is not None
    arriving = xp.maximum(ends, _SENSITIVITY * xp.sum(entries * unit_for(nodes, scale)[:, None], 2))
    if problem.formulation.period == "free":
        # Quarter turns take one crossing of zero to the next, and only their speed tells on them.
        passing = abs(jacobian.end_by_scalars[..., 0] * unknowns.scalars[0])
        arriving = xp.maximum(arriving, _SENSITIVITY * passing)
    returning = at_last(grid, arriving)
    if has_symmetry:
        returning = xp.sum(symmetry * returning[:, None], 0)
    arriving = xp.concatenate([returning[None], arriving[:-1]])
    unfelt = _SENSITIVITY / xp.max(entries / unit_for(ends, scale)[..., None], 1)
    # A component that is tiny and has no effect anywhere may be on its way to zero.
    effect = xp.max(entries / scale[:, None], 1) * nodes
    matters = grid.accuracy.keeps_sign | xp.any(in_use & (effect > _LEAST_EFFECT), 0)
    size = xp.maximum(nodes, xp.maximum(arriving, unfelt))
    units = xp.where(in_use & matters, unit_for(size, scale), scale)

    closing = units[0]
    if has_symmetry:
        closing, usual = (xp.sum(symmetry * unit, 1) for unit in (closing, scale))
        closing = xp.where(closing < usual, xp.minimum(closing, scale), scale)
    return units, xp.where(grid.times[1:, None] < 1, xp.roll(units, -1, 0), closing)
