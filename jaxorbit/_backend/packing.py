"""Pytrees as a few flat arrays, for where each array costs as much as many Runge-Kutta steps:
between Python and compiled code, and between native functions."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .._model.arrays import xp
from .control import select
from .native import is_small, jit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree with one buffer for each dtype. Leading axes of the buffers go to every leaf."""

    buffers: list[Any]
    treedef: Any = dataclasses.field(metadata={"static": True})
    # For each leaf: its buffer and its shape.
    places: tuple = dataclasses.field(metadata={"static": True})

    def leaves(self) -> list[Any]:
        leading = self.buffers[0].shape[:-1]
        sizes: list[list[int]] = [[] for _ in self.buffers]
        for index, shape in self.places:
            sizes[index].append(math.prod(shape))
        # One operation for each buffer traces far sooner than one for each leaf.
        parts = [iter(_split(*pair)) for pair in zip(self.buffers, sizes)]
        return [_shaped(next(parts[index]), leading + shape) for index, shape in self.places]

    def unpack(self) -> PyTree:
        return self.treedef.unflatten(self.leaves())


# A solve comes by these two a thousand times, and `lax` traces sooner than `jax.numpy`.
def _shaped(array: Any, shape: tuple[int, ...]) -> Any:
    return lax.reshape(array, shape) if isinstance(array, jax.Array) else array.reshape(shape)


def _split(buffer: Any, sizes: list[int]) -> Sequence:
    if isinstance(buffer, jax.Array):
        return lax.split(buffer, sizes, buffer.ndim - 1)
    return [buffer[..., end - size : end] for size, end in zip(sizes, itertools.accumulate(sizes))]


def pack(tree: PyTree) -> Packed:
    leaves, treedef = jax.tree.flatten(tree)
    groups: dict[Any, list[Array]] = {}
    places = []
    for leaf in leaves:
        groups.setdefault(leaf.dtype, []).append(_shaped(leaf, (leaf.size,)))
        places.append((list(groups).index(leaf.dtype), leaf.shape))
    return Packed([lax.concatenate(group, 0) for group in groups.values()], treedef, tuple(places))


@custom_vmap
def _select_packed(flag: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return select(flag, pack(chosen), pack(otherwise)).unpack()


@_select_packed.def_vmap
def _select_in_lanes(size: int, batched: Any, *arguments: PyTree) -> tuple:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    output = jax.vmap(select, axes)(*arguments)
    return output, jax.tree.map(lambda _: True, output)


def select_whole(flag: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`select` in one loop, which compiles sooner than one for each of many small leaves."""
    is_worthwhile = not xp.on_host and is_small(chosen)
    return (_select_packed if is_worthwhile else select)(flag, chosen, otherwise)


class Records(NamedTuple):
    """Up to a fixed number of pytrees of one structure."""

    rows: Packed
    filled: Array

    @classmethod
    def empty(cls, example: PyTree, capacity: int) -> "Records":
        table = lambda row: jnp.zeros((capacity, *row.shape), row.dtype)
        return cls(jax.tree.map(table, jax.eval_shape(pack, example)), jnp.int32(0))

    def appended(self, record: PyTree) -> "Records":
        put = lambda table, row: lax.dynamic_update_index_in_dim(table, row, self.filled, 0)
        return Records(jax.tree.map(put, self.rows, pack(record)), self.filled + 1)

    def to_list(self) -> list[PyTree]:
        count = int(np.asarray(self.filled))
        # Copies, so that the unused rows are not kept alive.
        rows = jax.tree.map(lambda table: np.asarray(table)[:count].copy(), self.rows)
        columns = rows.leaves()
        return [rows.treedef.unflatten([v[row, ...] for v in columns]) for row in range(count)]


@functools.lru_cache(maxsize=256)
def _compiled(function: Callable, treedef: Any) -> Callable:
    return jit(lambda leaves, *rest: function(treedef.unflatten(leaves), *rest))


def bind(function: Callable[..., Records], first: PyTree) -> Callable[..., list[PyTree]]:
    """`function` compiled, with `first` kept on the device. Its records hold NumPy arrays."""
    leaves, treedef = jax.tree.flatten(first)
    compiled, leaves = _compiled(function, treedef), jax.device_put(leaves)
    return lambda *rest: compiled(leaves, *rest).to_list()
