"""Least-squares solves with the shooting Jacobian, in time linear in the number of segments.

The inner nodes are eliminated one by one with orthogonal transformations, so no product of the
segments' Jacobians is ever formed. What is left is a small dense problem for the head: the
first node and the scalars. With one segment that is the whole problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._backend.dense import eliminate, matmul
from .._backend.lanes import largest_in_lanes, select
from .._model.precision import by_precision, epsilon
from .problem import Jacobian, Residual, Unknowns


class Condensed(NamedTuple):
    in_use: Array
    # For each inner node: from the carried relation and the next gap, to that node and the
    # relation carried on.
    transforms: Float[Array, "segments-1 2*state 2*state"]
    nodes_by_head: Float[Array, "segments state head"]
    conditions_by_nodes: Float[Array, "conditions nodes state"]
    matrix: Float[Array, "state+conditions head"]
    is_free: Float[Array, " head"]
    # The gaps' rows of `matrix`, before the orbit's end is tied to its start.
    relation: Float[Array, "state head+state"]


def _over_inner_nodes(
    step: Callable,
    in_use: Array,
    carry: PyTree,
    inputs: PyTree,
    *,
    reverse: bool = False,
    transposable: bool = False,
) -> tuple[PyTree, PyTree]:
    """A scan over the segments after the first. Unused ones output zeros, and cost nothing
    unless the scan has to be `transposable`."""

    @jax.jit
    def guarded(carry: PyTree, item: tuple) -> tuple[PyTree, PyTree]:
        moved, output = step(carry, item[1])
        return select(item[0], (moved, output), (carry, jax.tree.map(jnp.zeros_like, output)))

    items = in_use[1:], inputs
    if transposable or len(in_use) == 1:
        return lax.scan(guarded, carry, items, reverse=reverse)
    one = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), items)
    shapes = jax.eval_shape(guarded, carry, one)[1]
    outputs = jax.tree.map(lambda s: jnp.zeros((len(in_use) - 1, *s.shape), s.dtype), shapes)
    count = largest_in_lanes(jnp.sum(in_use[1:], dtype=jnp.uint32))

    def advance(index: Array, state: tuple) -> tuple:
        k = count - 1 - index if reverse else index
        item = jax.tree.map(lambda v: lax.dynamic_index_in_dim(v, k, keepdims=False), items)
        carry, output = guarded(state[0], item)
        put = lambda stack, value: lax.dynamic_update_index_in_dim(stack, value, k, 0)
        return carry, jax.tree.map(put, state[1], output)

    return lax.fori_loop(jnp.uint32(0), count, advance, (carry, outputs))


def _back_substitute(
    in_use: Array, transforms: Array, offsets: Array, closing: Array, transposable: bool = False
) -> Array:
    size = len(closing)

    def previous(following: Array, item: tuple) -> tuple[Array, Array]:
        node = matmul(item[0][:size, size:], following) - item[1]
        return node, node

    return _over_inner_nodes(
        previous, in_use, closing, (transforms, offsets), reverse=True, transposable=transposable
    )[1]


def condense(jacobian: Jacobian, in_use: Array, is_fixed: np.ndarray) -> Condensed:
    by_node, by_scalars = jacobian.end_by_node, jacobian.end_by_scalars
    _, size, scalars = by_scalars.shape
    dtype = by_node.dtype
    is_free = jnp.asarray(np.append(~is_fixed, np.ones(scalars)), dtype)

    def remove_node(carry: tuple, blocks: tuple) -> tuple[tuple, tuple]:
        by_head, by_next = carry
        transform = eliminate(jnp.concatenate([by_next, blocks[0]]), jnp.eye(2 * size, dtype=dtype))
        own = jnp.pad(blocks[1], ((0, 0), (size, 0)))
        mixed = matmul(transform, jnp.concatenate([by_head, own]))
        return (mixed[size:], -transform[size:, size:]), (transform, mixed[:size])

    first = jnp.concatenate([by_node[0], by_scalars[0]], 1) * is_free, -jnp.eye(size, dtype=dtype)
    (by_head, by_next), (transforms, offsets) = _over_inner_nodes(
        remove_node, in_use, first, (by_node[1:], by_scalars[1:])
    )
    target = jacobian.target_by_head * is_free
    first_node = jnp.eye(size, size + scalars, dtype=dtype) * is_free
    inner = _back_substitute(in_use, transforms, offsets, target)
    nodes_by_head = jnp.concatenate([first_node[None], inner])
    scalars_by_head = jnp.eye(scalars, size + scalars, size, dtype=dtype)
    conditions = jax.vmap(jacobian.conditions_times, -1, -1)(
        Unknowns(nodes_by_head, scalars_by_head)
    )
    matrix = jnp.concatenate([by_head + matmul(by_next, target), conditions])
    relation = jnp.concatenate([by_head, by_next], 1)
    return Condensed(
        in_use, transforms, nodes_by_head, jacobian.conditions_by_nodes, matrix, is_free, relation
    )


def unexplained_size(condensed: Condensed, unexplained: Array) -> Array:
    """How far the orbit is from closing, given the rows that no correction cancels.

    A path that contracts by many decades and expands again makes the matrix as singular as a
    family does. But then the relation itself is singular, and magnifies a gap or a rounding error.
    """
    gaps, size = unexplained[: len(condensed.relation)], jnp.max(abs(unexplained))
    share = jnp.max(abs(matmul(condensed.relation.T, gaps / size)))
    is_magnified = (share < by_precision(1e-6, 1e-3)) & (jnp.max(abs(gaps)) == size)
    rounding = jnp.where(share < epsilon() ** 0.5, epsilon(), 0)
    return jnp.where(is_magnified, jnp.maximum(size, rounding) / share, size)


def noise_damping(condensed: Condensed) -> Array:
    """The square of the singular value below which a direction counts as free.

    Along a family of orbits the Jacobian is singular up to its own error, and dividing one
    rounding error by another would send the solution along the family. A condition on
    sensitive inner nodes has a long row, but its error only tilts that direction.
    """
    gaps = condensed.matrix[: condensed.nodes_by_head.shape[1]]
    return epsilon() * jnp.maximum(1, jnp.sum(gaps**2) / by_precision(100, 1000))


def damped_inverse(condensed: Condensed, damping: Array) -> Float[Array, "head rows"]:
    """The Levenberg-Marquardt inverse of the head's matrix, blind to its free directions."""
    matrix = condensed.matrix
    rows, columns = matrix.shape
    floor = noise_damping(condensed)
    ridge = jnp.sqrt(damping + floor) * jnp.eye(columns, dtype=matrix.dtype)
    identity = jnp.eye(rows + columns, rows, dtype=matrix.dtype)
    inverse = eliminate(jnp.concatenate([matrix, ridge]), identity)[:columns]
    # Filtering twice makes the cut at the smallest damping sharp.
    sharp = matmul(matmul(inverse, matrix), inverse)
    chosen = jnp.where(damping < by_precision(1e5, 1) * floor, sharp, inverse)
    return condensed.is_free[:, None] * chosen


def pseudoinverse(condensed: Condensed) -> Float[Array, "head rows"]:
    """`damped_inverse` without damping, and with the bias of its cut squared away."""
    inverse = damped_inverse(condensed, jnp.zeros((), condensed.matrix.dtype))
    return 2 * inverse - matmul(matmul(inverse, condensed.matrix), inverse)


def correct(
    condensed: Condensed,
    inverse: Array,
    residual: Residual,
    share: Array | float = 1.0,
    *,
    transposable: bool = False,
) -> tuple[Unknowns, Array]:
    """The change of the unknowns that cancels `residual`, and what it leaves of it.

    The inner nodes take only `share` of their own correction. Linear in `residual`.
    """
    size = residual.gaps.shape[1]

    def carry_gap(carried: Array, item: tuple) -> tuple[Array, Array]:
        mixed = matmul(item[0], jnp.concatenate([carried, item[1]]))
        return mixed[size:], mixed[:size]

    carried, offsets = _over_inner_nodes(
        carry_gap,
        condensed.in_use,
        residual.gaps[0],
        (condensed.transforms, residual.gaps[1:]),
        transposable=transposable,
    )
    origin = jnp.zeros(size, carried.dtype)
    inner = _back_substitute(condensed.in_use, condensed.transforms, offsets, origin, transposable)
    own = share * jnp.pad(inner, ((1, 0), (0, 0)))
    by_nodes = condensed.conditions_by_nodes
    conditions = residual.conditions + jnp.sum(by_nodes * own[: by_nodes.shape[1]], (1, 2))
    remaining = jnp.concatenate([carried, conditions])
    head = -matmul(inverse, remaining)
    change = Unknowns(own + matmul(condensed.nodes_by_head, head), head[size:])
    return change, remaining + matmul(condensed.matrix, head)
