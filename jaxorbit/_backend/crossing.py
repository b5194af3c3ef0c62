"""Calls of compiled code in which each array that crosses to or from Python counts."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import tracing
from jaxorbit._backend.native import at_top_level, jit
from jaxorbit._backend.packing import Packed, pack
from jaxorbit._backend.precision import by_precision, real_dtype, usual_promotion
from jaxorbit._backend.reductions import without_short_reductions


def _carrier(dtype: np.dtype) -> np.dtype:
    """The working precision, if it holds every value of `dtype`."""
    is_narrower = dtype.kind != "c" and dtype.itemsize < real_dtype().itemsize
    return real_dtype() if is_narrower else dtype


def _as_reals(leaf: Array) -> Array:
    if leaf.dtype.kind == "c":
        return jnp.stack([leaf.real, leaf.imag], -1)
    return leaf.astype(_carrier(leaf.dtype))


def _restored(leaf: Any, dtype: np.dtype) -> Any:
    if dtype.kind != "c":
        return leaf.astype(dtype)
    is_traced = not isinstance(leaf, np.ndarray)
    return lax.complex(leaf[..., 0], leaf[..., 1]) if is_traced else leaf.view(dtype)[..., 0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Merged:
    """A pytree that is packed as real numbers, and so nearly always into one buffer."""

    packed: Packed
    dtypes: tuple = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Merged":
        dtypes = tuple(leaf.dtype for leaf in jax.tree.leaves(tree))
        return cls(pack(jax.tree.map(_as_reals, tree)), dtypes)

    def unpack(self) -> PyTree:
        pairs = zip(self.packed.leaves(), self.dtypes)
        leaves = [leaf if leaf.dtype == dtype else _restored(leaf, dtype) for leaf, dtype in pairs]
        return self.packed.treedef.unflatten(leaves)

    def fetched(self, rows: Any = ...) -> PyTree:
        """These `rows` in NumPy's arrays. They are copies, so that no other row is kept alive."""
        buffers, treedef, places = vars(self.packed).values()
        copies = [np.asarray(buffer)[rows].copy() for buffer in buffers]
        return Merged(Packed(copies, treedef, places), self.dtypes).unpack()


class Records(NamedTuple):
    """Up to a fixed number of pytrees of one structure."""

    rows: Merged
    filled: Array

    @classmethod
    def empty(cls, example: Merged, capacity: int) -> "Records":
        table = lambda row: jnp.zeros((capacity, *row.shape), row.dtype)
        return cls(jax.tree.map(table, example), jnp.int32(0))

    def appended(self, record: Merged) -> "Records":
        put = lambda table, row: lax.dynamic_update_index_in_dim(table, row, self.filled, 0)
        return Records(jax.tree.map(put, self.rows, record), self.filled + 1)


@functools.lru_cache(maxsize=256)
def _from_buffers(function: Callable, treedef: Any, types: tuple, _: Any) -> tuple[Callable, list]:
    """`function` compiled for buffers, and the leaves that go into each. The last argument is the
    working precision, for the cache."""
    carriers = [_carrier(dtype) for dtype, _ in types]
    buffers = list(dict.fromkeys(carriers))
    places = tuple((buffers.index(own), shape) for own, (_, shape) in zip(carriers, types))
    dtypes = tuple(jax.dtypes.canonicalize_dtype(dtype) for dtype, _ in types)

    @usual_promotion
    def call(*arrays: Array) -> PyTree:
        with tracing():
            return function(*Merged(Packed(list(arrays), treedef, places), dtypes).unpack())

    members = lambda dtype: [place for place, own in enumerate(carriers) if own == dtype]
    groups = [(members(dtype), dtype) for dtype in buffers]
    return jit(without_short_reductions(call), in_order=True), groups


@functools.cache
def _merging(function: Callable) -> Callable:
    return lambda *args: Merged.of(function(*args))


def fetch_compiled(function: Callable, *args: PyTree) -> PyTree:
    """`call_compiled`, for a result in NumPy's arrays."""
    return call_compiled(_merging(function), *args).fetched()


def call_compiled(function: Callable, *args: PyTree) -> PyTree:
    """`jit(function)(*args)` for concrete `args`, which cross in as few buffers as can be."""
    leaves, treedef = jax.tree_util.tree_flatten(args)
    leaves = list(map(np.asarray, leaves))
    # NumPy widens single precision by itself, and JAX narrows it again.
    narrow = by_precision({}, {"d": np.dtype(np.float32), "D": np.dtype(np.complex64)})
    types = tuple([(narrow.get(v.dtype.char, v.dtype), v.shape) for v in leaves])
    compiled, groups = _from_buffers(function, treedef, types, real_dtype())
    buffers = [np.concatenate([leaves[i] for i in own], None, dtype=kind) for own, kind in groups]
    with contextlib.nullcontext() if at_top_level() else jax.core.eval_context():
        return compiled(*buffers)
