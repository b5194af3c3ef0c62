"""Pytrees as a few flat arrays, for where each array costs as much as many Runge-Kutta steps:
between Python and compiled code, and between native functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .._model.arrays import xp
from .._model.state import namespace
from .control import select
from .native import is_small, jit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree with one buffer for each dtype. Leading axes of the buffers go to every leaf."""

    buffers: list[Any]
    treedef: Any = dataclasses.field(metadata={"static": True})
    # For each leaf: its buffer, where it starts and ends there, and its shape.
    places: tuple = dataclasses.field(metadata={"static": True})

    def leaves(self) -> list[Any]:
        leading = self.buffers[0].shape[:-1]
        ends: list[list[int]] = [[] for _ in self.buffers]
        for index, _, end, _ in self.places:
            ends[index].append(end)
        # One operation for each buffer traces far sooner than one for each leaf.
        split = lambda buffer, ends: namespace(buffer).split(buffer, ends[:-1], -1)
        parts = [iter(split(*pair)) for pair in zip(self.buffers, ends)]
        return [next(parts[index]).reshape(leading + shape) for index, _, _, shape in self.places]

    def unpack(self) -> PyTree:
        return self.treedef.unflatten(self.leaves())


def pack(tree: PyTree) -> Packed:
    leaves, treedef = jax.tree.flatten(tree)
    groups: dict[Any, list[Array]] = {}
    places = []
    for leaf in leaves:
        group = groups.setdefault(leaf.dtype, [])
        start = sum(map(len, group))
        group.append(leaf.ravel())
        places.append((list(groups).index(leaf.dtype), start, start + leaf.size, leaf.shape))
    return Packed([jnp.concatenate(group) for group in groups.values()], treedef, tuple(places))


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
