"""Least-squares solves with the shooting Jacobian, in time linear in the number of segments.

The inner nodes are eliminated one by one with orthogonal transformations, so no product of the
segments' Jacobians is ever formed. What is left is a small dense problem for the head: the
first node and the scalars. With one segment that is the whole problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import largest_in_lanes, select
from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._linalg.dense import damped_inverse, eliminate, matmul
from jaxorbit._problems.orbit.shooting.problem import Unknowns
from jaxorbit._problems.orbit.shooting.residual import Jacobian, Residual


class Condensed(NamedTuple):
    in_use: Array
    # For each inner node: from the carried relation and the next gap, to that node and the
    # relation carried on.
    transforms: Float[Array, "segments-1 2*state 2*state"]
    nodes_by_head: Float[Array, "segments state head"]
    conditions_by_nodes: Float[Array, "conditions nodes state"]
    matrix: Float[Array, "state+conditions head"]
    # The gaps' rows of `matrix`, before the orbit's end is tied to its start.
    relation: Float[Array, "state head+state"]


def _over_inner_nodes(
    step: Callable,
    in_use: Array,
    carry: PyTree,
    inputs: tuple,
    shapes: tuple,
    *,
    reverse: bool = False,
    transposable: bool = False,
) -> tuple[PyTree, tuple]:
    """A scan over the segments after the first, each of which outputs arrays of these `shapes`.

    Unused ones output zeros, and cost nothing unless the scan has to be `transposable`.
    """
    outputs = tuple(xp.zeros((len(in_use) - 1, *shape), inputs[0].dtype) for shape in shapes)
    if len(in_use) == 1:
        return carry, outputs
    if xp.on_host:
        for k in range(np.count_nonzero(in_use) - 1)[:: -1 if reverse else 1]:
            carry, values = step(carry, *[v[k] for v in inputs])
            for stack, value in zip(outputs, values):
                stack[k] = value
        return carry, outputs

    def guarded(carry: PyTree, item: tuple) -> tuple[PyTree, PyTree]:
        moved, values = step(carry, *item[1:])
        return select(item[0], (moved, values), (carry, tuple(map(jnp.zeros_like, values))))

    items = in_use[1:], *inputs
    if transposable:
        return lax.scan(guarded, carry, items, reverse=reverse)
    count = largest_in_lanes(jnp.sum(in_use[1:], dtype=jnp.uint32))

    def advance(index: Array, state: tuple) -> tuple:
        k = count - 1 - index if reverse else index
        item = tuple(lax.dynamic_index_in_dim(v, k, keepdims=False) for v in items)
        carry, values = guarded(state[0], item)
        put = lambda stack, value: lax.dynamic_update_index_in_dim(stack, value, k, 0)
        return carry, tuple(map(put, state[1], values))

    return lax.fori_loop(jnp.uint32(0), count, advance, (carry, outputs))


def _back_substitute(
    in_use: Array, transforms: Array, offsets: Array, closing: Array, transposable: bool = False
) -> Array:
    size = len(closing)

    def previous(following: Array, by_following: Array, offset: Array) -> tuple:
        node = matmul(by_following[:size, size:], following) - offset
        return node, (node,)

    inputs, shapes = (transforms, offsets), (closing.shape,)
    return _over_inner_nodes(
        previous, in_use, closing, inputs, shapes, reverse=True, transposable=transposable
    )[1][0]


def condense(jacobian: Jacobian, in_use: Array, is_fixed: np.ndarray) -> Condensed:
    by_node, by_scalars, target_by_head, conditions_by_nodes, conditions_by_scalars = jacobian
    _, size, scalars = by_scalars.shape
    eye = lambda *shape: np.eye(*shape, dtype=by_node.dtype)
    beside_zeros = lambda block: xp.concatenate(
        [np.zeros((len(block), size), block.dtype), block], 1
    )
    is_free, identity = np.append(~is_fixed, np.ones(scalars)).astype(by_node.dtype), eye(2 * size)

    def remove_node(carry: tuple, by_own: Array, by_scalars: Array) -> tuple[tuple, tuple]:
        by_head, by_next = carry
        transform = eliminate(xp.concatenate([by_next, by_own]), identity)
        mixed = matmul(transform, xp.concatenate([by_head, beside_zeros(by_scalars)]))
        return (mixed[size:], -transform[size:, size:]), (transform, mixed[:size])

    first = xp.concatenate([by_node[0], by_scalars[0]], 1) * is_free, -eye(size)
    shapes = identity.shape, first[0].shape
    (by_head, by_next), (transforms, offsets) = _over_inner_nodes(
        remove_node, in_use, first, (by_node[1:], by_scalars[1:]), shapes
    )
    target = target_by_head * is_free
    inner = _back_substitute(in_use, transforms, offsets, target)
    nodes_by_head = xp.concatenate([(eye(size, size + scalars) * is_free)[None], inner])
    read = nodes_by_head[: conditions_by_nodes.shape[1]]
    conditions = xp.sum(conditions_by_nodes[..., None] * read, (1, 2))
    conditions += beside_zeros(conditions_by_scalars)
    matrix = xp.concatenate([by_head + matmul(by_next, target), conditions])
    relation = xp.concatenate([by_head, by_next], 1)
    return Condensed(in_use, transforms, nodes_by_head, conditions_by_nodes, matrix, relation)


def is_blind(condensed: Condensed, inverse: Array, staleness: Array) -> Array:
    """Whether a gap that no correction reaches may stand for a large error.

    A path that contracts by many decades and expands again makes the matrix as singular as a
    family does. But then the relation itself is singular, and the depth of the trough is unknown.
    """
    size = len(condensed.relation)
    unreached = np.eye(size, dtype=inverse.dtype) - matmul(
        condensed.matrix[:size], inverse[:, :size]
    )
    lengths = xp.max(abs(unreached), 0)
    shares = xp.max(abs(matmul(condensed.relation.T, unreached)), 0)
    # A rough Jacobian hides that it is singular behind its own error.
    singular = xp.clip(100 * staleness, by_precision(1e-6, 1e-3), 1e-2)
    return xp.any((lengths > 0.5 / size) & (shares < singular * lengths))


def noise_damping(condensed: Condensed) -> Array:
    """The square of the singular value below which a direction counts as free.

    Along a family of orbits the Jacobian is singular up to its own error, and dividing one
    rounding error by another would send the solution along the family. A condition on
    sensitive inner nodes has a long row, but its error only tilts that direction.
    """
    gaps = condensed.matrix[: condensed.nodes_by_head.shape[1]]
    return epsilon() * xp.maximum(1, xp.sum(gaps**2) / by_precision(100, 1000))


def undamped_inverse(condensed: Condensed) -> Float[Array, "head rows"]:
    return damped_inverse(condensed.matrix, noise_damping(condensed), 0)


def pseudoinverse(condensed: Condensed) -> Float[Array, "head rows"]:
    """`undamped_inverse`, with the bias of its cut squared away."""
    inverse = undamped_inverse(condensed)
    return 2 * inverse - matmul(matmul(inverse, condensed.matrix), inverse)


def reduce(
    condensed: Condensed, residual: Residual, *, transposable: bool = False
) -> tuple[Array, Array, Array]:
    """What is left of the gaps once the inner nodes have cancelled all that they can; their
    change, which does that; and what that change adds to the conditions."""
    size = residual.gaps.shape[1]

    def carry_gap(carried: Array, transform: Array, gap: Array) -> tuple:
        mixed = matmul(transform, xp.concatenate([carried, gap]))
        return mixed[size:], (mixed[:size],)

    in_use, transforms = condensed.in_use, condensed.transforms
    inputs = transforms, residual.gaps[1:]
    carried, (offsets,) = _over_inner_nodes(
        carry_gap, in_use, residual.gaps[0], inputs, ((size,),), transposable=transposable
    )
    origin = xp.zeros(size, carried.dtype)
    inner = _back_substitute(in_use, transforms, offsets, origin, transposable)
    own, by_nodes = xp.concatenate([origin[None], inner]), condensed.conditions_by_nodes
    return carried, own, xp.sum(by_nodes * own[: by_nodes.shape[1]], (1, 2))


def expand(condensed: Condensed, own: Array, head: Array) -> Unknowns:
    """The change of all the unknowns, from that of the head and the inner nodes' `own`."""
    return Unknowns(own + matmul(condensed.nodes_by_head, head), head[own.shape[1] :])


def correct(
    condensed: Condensed, inverse: Array, residual: Residual, *, transposable: bool = False
) -> tuple[Unknowns, Array]:
    """The change of the unknowns that cancels `residual`, and what it leaves of it. Linear."""
    carried, own, added = reduce(condensed, residual, transposable=transposable)
    remaining = xp.concatenate([carried, residual.conditions + added])
    head = -matmul(inverse, remaining)
    return expand(condensed, own, head), remaining + matmul(condensed.matrix, head)
