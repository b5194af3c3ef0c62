"""Pytrees as a few flat arrays, for where each array costs as much as many Runge-Kutta steps:
between Python and compiled code, and between native functions."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select
from jaxorbit._backend.native import is_small
from jaxorbit._backend.precision import real_dtype

_FEW_ARRAYS = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree with one buffer for each dtype. Leading axes of the buffers go to every leaf."""

    buffers: list[Array]
    treedef: PyTreeDef = dataclasses.field(metadata={"static": True})
    # For each leaf: its buffer and its shape.
    places: tuple = dataclasses.field(metadata={"static": True})

    def leaves(self) -> list[Array]:
        buffers, (sizes, spans) = self.buffers, _layout(self.places)
        leading = buffers[0].shape[:-1]
        if isinstance(buffers[0], np.ndarray):
            return [
                buffers[k][span] if len(shape) < 2 else buffers[k][span].reshape(leading + shape)
                for k, span, shape in spans
            ]
        # A solve comes by here a thousand times. One operation for each buffer traces far sooner
        # than one for each leaf, and `lax` sooner than `jax.numpy`.
        parts = [iter(lax.split(v, own, v.ndim - 1)) for v, own in zip(buffers, sizes)]
        return [lax.reshape(next(parts[index]), leading + shape) for index, shape in self.places]

    def unpack(self) -> PyTree:
        return self.treedef.unflatten(self.leaves())


@functools.lru_cache(maxsize=1024)
def _layout(places: tuple) -> tuple[list[list[int]], list[tuple]]:
    """The sizes of each buffer's leaves; and each leaf's buffer, slice and shape."""
    sizes: list[list[int]] = [[] for _ in range(1 + max(index for index, _ in places))]
    spans = []
    for index, shape in places:
        start = sum(sizes[index])
        sizes[index].append(math.prod(shape))
        span = slice(start, start + math.prod(shape)) if shape else start
        spans.append((index, (..., span), shape))
    return sizes, spans


def _shaped(array: Array, shape: tuple[int, ...]) -> Array:
    return lax.reshape(array, shape) if isinstance(array, jax.Array) else array.reshape(shape)


def pack(tree: PyTree) -> Packed:
    leaves, treedef = jax.tree.flatten(tree)
    groups: dict[np.dtype, list[Array]] = {}
    places = []
    for leaf in leaves:
        groups.setdefault(leaf.dtype, []).append(_shaped(leaf, (leaf.size,)))
        places.append((list(groups).index(leaf.dtype), leaf.shape))
    return Packed([lax.concatenate(group, 0) for group in groups.values()], treedef, tuple(places))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Row:
    """Iterates like a tuple of arrays. Its single numbers come apart only where they are used, since
    every loop and call on the way there would compile and copy each one."""

    numbers: Array
    others: tuple
    is_number: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    def __iter__(self) -> Iterator[Array]:
        numbers = iter(self.numbers if xp.on_host else jnp.unstack(self.numbers))
        others = iter(self.others)
        return (next(numbers if flag else others) for flag in self.is_number)


def picked(arrays: tuple, wanted: Iterator[bool]) -> list[Array]:
    """Those of the `arrays` for which the next flag is set. A row gives up no others."""
    if not isinstance(arrays, _Row):
        return [array for array in arrays if next(wanted)]
    places, others = itertools.count(), iter(arrays.others)
    items = [next(places if flag else others) for flag in arrays.is_number]
    number = lambda place: lax.index_in_dim(arrays.numbers, place, keepdims=False)
    return [number(item) if type(item) is int else item for item in items if next(wanted)]


def as_row(arrays: tuple) -> tuple:
    """NumPy's `arrays`, or if there are many, what can stand for them in `*arrays`."""
    if isinstance(arrays, _Row) or len(arrays) <= _FEW_ARRAYS:
        return arrays
    dtype = real_dtype()
    flags = tuple([v.shape == () and v.dtype == dtype for v in arrays])
    numbers = np.array(list(itertools.compress(arrays, flags)), dtype)
    return cast(tuple, _Row(numbers, tuple(v for v, flag in zip(arrays, flags) if not flag), flags))


@custom_vmap
def _select_packed(flag: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return select(flag, pack(chosen), pack(otherwise)).unpack()


@_select_packed.def_vmap
def _select_in_lanes(size: int, batched: PyTree, *arguments: PyTree) -> tuple:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    output = jax.vmap(select, axes)(*arguments)
    return output, jax.tree.map(lambda _: True, output)


def select_whole(flag: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`select` in one loop, which compiles sooner than one for each of many small leaves."""
    is_worthwhile = not xp.on_host and is_small(chosen)
    return (_select_packed if is_worthwhile else select)(flag, chosen, otherwise)
