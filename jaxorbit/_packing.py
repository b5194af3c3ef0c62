"""Calls from a NumPy loop into compiled code, which cost little more than the code itself.

Each array that crosses in either direction costs as much as dozens of Runge-Kutta steps.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ._kernel import jit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Records:
    """Pytrees of one structure. Each takes a row of the tables, of which each dtype has one."""

    tables: list[Array]
    count: Array
    treedef: Any = dataclasses.field(metadata={"static": True})
    # For each leaf: its table, where it starts and ends in a row, and its shape.
    places: tuple = dataclasses.field(metadata={"static": True})

    @classmethod
    def empty(cls, example: PyTree, capacity: int) -> "Records":
        leaves, treedef = jax.tree.flatten(example)
        widths: dict[Any, int] = {}
        places = []
        for leaf in leaves:
            start = widths.get(leaf.dtype, 0)
            widths[leaf.dtype] = end = start + leaf.size
            places.append((list(widths).index(leaf.dtype), start, end, leaf.shape))
        tables = [jnp.zeros((capacity, width), dtype) for dtype, width in widths.items()]
        return cls(tables, jnp.int32(0), treedef, tuple(places))

    def appended(self, record: PyTree) -> "Records":
        leaves = jax.tree.leaves(record)

        def filled(table: Array) -> Array:
            row = jnp.concatenate([leaf.ravel() for leaf in leaves if leaf.dtype == table.dtype])
            return lax.dynamic_update_index_in_dim(table, row, self.count, 0)

        return dataclasses.replace(
            self, tables=list(map(filled, self.tables)), count=self.count + 1
        )

    def to_list(self) -> list[PyTree]:
        count = int(np.asarray(self.count))
        # Copies, so that the unused rows are not kept alive.
        tables = [np.asarray(table)[:count].copy() for table in self.tables]
        columns = [
            tables[index][:, start:end].reshape(count, *shape)
            for index, start, end, shape in self.places
        ]
        return [self.treedef.unflatten([v[row, ...] for v in columns]) for row in range(count)]


@functools.lru_cache(maxsize=256)
def _compiled(function: Callable, treedef: Any) -> Callable:
    return jit(lambda leaves, *rest: function(treedef.unflatten(leaves), *rest))


def bind(function: Callable[..., Records], first: PyTree) -> Callable[..., list[PyTree]]:
    """`function` compiled, with `first` kept on the device. Its records hold NumPy arrays."""
    leaves, treedef = jax.tree.flatten(first)
    compiled, leaves = _compiled(function, treedef), jax.device_put(leaves)
    return lambda *rest: compiled(leaves, *rest).to_list()
