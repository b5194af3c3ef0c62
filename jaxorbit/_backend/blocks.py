"""Mapping a function over many entries, in blocks of one fixed size, on every core or device."""

import collections
import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend import hints
from jaxorbit._backend.blas import one_blas_thread
from jaxorbit._backend.deadline import result_in_time
from jaxorbit._backend.garbage import without_collections
from jaxorbit._backend.host import compile_aside
from jaxorbit._backend.lanes import GROUP
from jaxorbit._backend.native import compiler_options, with_compiler_options
from jaxorbit._backend.platforms import devices, on_cpu
from jaxorbit._backend.precision import real_dtype, usual_promotion, without_debugging
from jaxorbit._backend.tiers import Account, account_of, in_working_precision, to_host

# The cost of the entries that are left is judged from a multiple of this many.
_ENTRIES_TO_JUDGE = 8
_BLOCK_WITHOUT_LANES = 8

_T = TypeVar("_T")
_R = TypeVar("_R")


@contextlib.contextmanager
def nans_allowed() -> Iterator[None]:
    """NaN and infinity mark spare and failed entries here, so JAX's checks must not trip on them."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def repeat(value: ArrayLike, count: int) -> np.ndarray:
    """`value` for each of `count` entries, without copying it."""
    value = np.asarray(value)
    return np.broadcast_to(value, (count, *value.shape))


def is_repeated(column: object) -> bool:
    return isinstance(column, np.ndarray) and column.strides[:1] == (0,) and column.size > 0


def take(tree: PyTree, index: int | slice | Array) -> PyTree:
    """Index the leading axis of every leaf; a repeated one stays uncopied."""

    def of_column(column: Array) -> Array:
        if is_repeated(column) and isinstance(index, np.ndarray):
            return repeat(column[0], len(index))
        return column[index, ...]

    return jax.tree.map(of_column, tree)


def block_size(vectorised: bool, numbers_per_entry: int, groups: int = 4) -> int:
    """Entries per device and call. It never depends on the batch, so nothing recompiles."""
    if on_cpu():
        return groups * GROUP if vectorised else 1
    return int(np.clip(2**26 // numbers_per_entry, 1, 2**14))


def without_lanes(block: int) -> int:
    """The block in which a CPU runs entries one after another. Other devices keep their lanes."""
    return min(block, _BLOCK_WITHOUT_LANES) if on_cpu() else block


def workers() -> int:
    """How many blocks can be worked on at once."""
    if len(devices()) > 1 or not on_cpu():
        return len(devices())
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.lru_cache(maxsize=64)
def _compiled(
    function: Callable,
    treedef: PyTreeDef,
    shared: tuple[bool, ...],
    avals: tuple,
    in_lanes: bool,
    target: tuple,
) -> Callable:
    """`target` is the devices, and whether they take the CPU's form."""
    mesh = Mesh(np.array(target[0]), ("entries",))

    def on_device(*leaves: Array) -> PyTree:
        one = lambda *values: function(treedef.unflatten(values))
        if not in_lanes:
            rows = [None if is_shared else leaf for leaf, is_shared in zip(leaves, shared)]
            merged = lambda row: [v if own is None else own for v, own in zip(leaves, row)]
            return jax.lax.map(lambda row: one(*merged(row)), rows)
        size = next(len(leaf) for leaf, is_shared in zip(leaves, shared) if not is_shared)
        return jax.vmap(one, [None if s else 0 for s in shared], axis_size=size)(*leaves)

    mapped: Callable = on_device
    shardings: list[NamedSharding | None] = [None] * len(avals)
    if len(devices()) > 1:
        specs = tuple(PartitionSpec() if s else PartitionSpec("entries") for s in shared)
        mapped = jax.shard_map(
            on_device,
            mesh=mesh,
            in_specs=specs,
            out_specs=PartitionSpec("entries"),
            check_vma=False,
        )
        shardings = [NamedSharding(mesh, spec) for spec in specs]
    shapes = [jax.ShapeDtypeStruct(*aval, sharding=s) for aval, s in zip(avals, shardings)]
    # Large native functions may compile only with all of the options.
    options = hints.accepted(wanted := compiler_options())
    with with_compiler_options(options == wanted), without_collections(), without_debugging():
        lowered = jax.jit(usual_promotion(mapped)).lower(*shapes)
    future = compile_aside(lowered, options)
    if len(devices()) == 1:
        return lambda *leaves: jax.tree.map(np.asarray, future.result()(*leaves))

    def across_devices(*leaves: np.ndarray) -> PyTree:
        # Every host holds all the inputs, and hands each of its devices that device's share.
        spread = lambda leaf, s: jax.make_array_from_callback(leaf.shape, s, lambda i: leaf[i])
        output = future.result()(*map(spread, leaves, shardings))
        if jax.process_count() > 1:
            output = multihost_utils.process_allgather(output, tiled=True)
        return jax.tree.map(np.asarray, output)

    return across_devices


def _padded(column: np.ndarray, size: int) -> np.ndarray:
    """Spare entries are NaN, on which every loop here gives up at once."""
    if len(column) == size:
        return column
    spare = np.repeat(column[-1:], size - len(column), 0)
    return np.concatenate(
        [column, np.full_like(spare, np.nan) if column.dtype.kind == "f" else spare]
    )


def _are_captured(tree: PyTree) -> list[bool]:
    """For each leaf, whether it is a constant of a user's function, and so no parameter."""
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.GetAttrKey("captured") in path for path in paths]


def block_runner(function: Callable, entries: PyTree, block: int, shared: PyTree = ()) -> Callable:
    """From the indices of one block, to them and their outputs. Starts compiling at once."""
    in_lanes = block >= GROUP or not on_cpu()
    block *= len(devices())
    columns, common = ([np.asarray(v) for v in jax.tree.leaves(t)] for t in (entries, shared))
    # Small parameters are copied, so that sweeping another parameter needs no new compilation.
    once = [
        is_repeated(c) and (c[0].size > 1024 or f) for c, f in zip(columns, _are_captured(entries))
    ]

    def leaves_for(chosen: np.ndarray) -> list[np.ndarray]:
        return [
            c[0, ...] if single else _padded(c[chosen], block) for c, single in zip(columns, once)
        ] + common

    avals = tuple((leaf.shape, leaf.dtype) for leaf in leaves_for(np.arange(1)))
    flags = (*once, *[True] * len(common))
    treedef, target = jax.tree.structure((entries, shared)), (tuple(devices()), on_cpu())
    compiled = _compiled(function, treedef, flags, avals, in_lanes, target)

    def work(chosen: np.ndarray) -> tuple[np.ndarray, PyTree]:
        with nans_allowed(), without_debugging():
            return chosen, jax.tree.map(lambda v: v[: len(chosen)], compiled(*leaves_for(chosen)))

    return work


def map_blocks(
    function: Callable, entries: PyTree, indices: np.ndarray, block: int, shared: PyTree = ()
) -> Iterator[tuple[np.ndarray, PyTree]]:
    """Yield `(some of the indices, their outputs)` for `function((entry, shared))`, in order.

    Every leaf of `entries` has a leading axis. Large repeated leaves are passed only once. On a CPU,
    a block smaller than a group of lanes runs one entry after another, which compiles far sooner.
    """
    if not len(indices):
        return
    work, size = block_runner(function, entries, block, shared), block * len(devices())
    if on_cpu() and len(devices()) == 1:
        # Blocks are left part empty, rather than cores idle.
        size = min(size, GROUP * math.ceil(len(indices) / (GROUP * workers())))
    pieces = [indices[start : start + size] for start in range(0, len(indices), size)]
    if len(devices()) > 1:
        yield from map(work, pieces)
        return
    yield from on_all_cores(work, pieces)


def on_all_cores(function: Callable[[_T], _R], items: Iterable[_T]) -> Iterator[_R]:
    """`map`, for a function that spends its time in compiled code."""
    pool, x64 = ThreadPoolExecutor(workers()), real_dtype() == np.float64

    def work(item: _T) -> _R:
        with jax.enable_x64(x64), one_blas_thread():
            return function(item)

    try:
        waiting = collections.deque(pool.submit(work, item) for item in items)
        while waiting:
            yield result_in_time(waiting.popleft())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class Price(NamedTuple):
    """When a program for many entries is worth compiling: for so many entries in one call, or
    once their work on the host would come to so many nominal seconds. Lanes take about three
    times as long to compile, and so wait until there have been `entries_for_lanes` in all."""

    entries: int
    seconds: float
    entries_for_lanes: int = 0

    def at_once(self) -> "Price":
        return self._replace(entries=0, seconds=0)

    def block(self, block: int, account: Account) -> int:
        """`block`, or a smaller one without lanes if they would not pay yet."""
        return without_lanes(block) if account.entries < self.entries_for_lanes else block


# For work that cannot be compiled.
NEVER = Price(sys.maxsize, math.inf)


def batch_account(function: Callable, entries: PyTree, shared: PyTree = ()) -> Account:
    return account_of((function, jax.tree.structure((entries, shared))))


def has_left_host(function: Callable, entries: PyTree, price: Price, shared: PyTree = ()) -> bool:
    return batch_account(function, entries, shared).spent >= price.seconds


def map_on_host(
    function: Callable, entries: PyTree, indices: np.ndarray, price: Price, shared: PyTree = ()
) -> Generator[tuple[np.ndarray, PyTree], None, np.ndarray]:
    """Like `map_blocks`, for as long as compiling would not pay. Returns the indices that are left."""
    leaves, account = jax.tree.leaves(entries), batch_account(function, entries, shared)
    account.entries += len(indices)
    if len(leaves[0]) >= price.entries or (len(devices()) > 1 and price != NEVER):
        account.python = math.inf
    if has_left_host(function, entries, price, shared):
        return indices
    (entries, shared), before = to_host((entries, shared)), account.spent
    for done, index in enumerate(indices, 1):
        with account.charged(), nans_allowed():
            output = in_working_precision(function((take(entries, index), shared)))
        yield indices[done - 1 : done], jax.tree.map(lambda v: v[None], output)
        left = (account.spent - before) / done * (len(indices) - done)
        # Past the half, finishing here is quicker than compiling.
        if (
            done % _ENTRIES_TO_JUDGE == 0
            and left > price.seconds / 2
            and account.spent + left > price.seconds
        ):
            account.python = math.inf
            return indices[done:]
    return indices[:0]


def map_entries(
    function: Callable, entries: PyTree, block: int, price: Price, shared: PyTree = ()
) -> PyTree:
    """`function((entry, shared))` for every entry, as NumPy arrays."""
    count = len(jax.tree.leaves(entries)[0])
    if count == 0:
        one = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), entries)
        shapes = jax.eval_shape(usual_promotion(function), (one, shared))
        return jax.tree.map(lambda s: np.empty((0, *s.shape), s.dtype), shapes)

    def pieces() -> Iterator[tuple[np.ndarray, PyTree]]:
        left = yield from map_on_host(function, entries, np.arange(count), price, shared)
        size = price.block(block, batch_account(function, entries, shared))
        yield from map_blocks(function, entries, left, size, shared)

    return jax.tree.map(lambda *parts: np.concatenate(parts), *(out for _, out in pieces()))
