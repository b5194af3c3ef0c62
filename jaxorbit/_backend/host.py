"""Kernels: the small compiled programs that code on the host calls to reach a user's functions.

They are compiled once for each system and device, side by side, and shared by all options and calls.
"""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend import hints
from jaxorbit._backend.arrays import tracing, xp
from jaxorbit._backend.garbage import without_collections
from jaxorbit._backend.native import one_thread_options, quick_options, with_compiler_options
from jaxorbit._backend.platforms import on_cpu, target
from jaxorbit._backend.precision import real_dtype, usual_promotion

_MOST_KERNELS = 512
PIECE_ROWS = 16
# Nominal times, which turn counts into a measure of work that is the same on every run: for one
# call of a kernel with the NumPy code round it, and for one arithmetic operation inside.
_CALL_SECONDS = 3e-4
_OPERATION_SECONDS = 5e-10
# A kernel that loops comes back this often, so that Python can see Ctrl-C.
_PAUSE_SECONDS = 0.05

_H = TypeVar("_H", bound=Hashable, covariant=True)


class _Tally(threading.local):
    """Nominal seconds that this thread has spent in Python, and inside kernels."""

    python = 0.0
    native = 0.0


tally = _Tally()


def steps_between_pauses(operations_per_step: int) -> np.int32:
    return np.int32(max(_PAUSE_SECONDS / (_OPERATION_SECONDS * operations_per_step), 1))


def nominal_seconds(operations: int) -> float:
    return _OPERATION_SECONDS * operations


def count_operations(operations: int) -> None:
    tally.native += nominal_seconds(operations)


class Recent(collections.OrderedDict):
    """A dict that forgets the entries that were set longest ago."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self.most = most

    def __setitem__(self, key: Hashable, value: object) -> None:
        super().__setitem__(key, value)
        if len(self) > self.most:
            with contextlib.suppress(KeyError):
                self.popitem(last=False)


_compiled = Recent(_MOST_KERNELS)
# So that a function which is compiled again, with more effort, is not traced again.
_lowered = Recent(16)


@functools.cache
def _compilers(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so a pool of its own."""
    return ThreadPoolExecutor(4, "jaxorbit-compiler")


def compile_aside(lowered: jax.stages.Lowered, options: hints.Options) -> Future:
    """Compiling needs no Python, so the caller can trace the next program meanwhile."""
    return _compilers(os.getpid()).submit(hints.compiled, lowered, options)


@jax.tree_util.register_static
class Static(Generic[_H]):
    """Passes a hashable value to a kernel."""

    def __init__(self, value: _H) -> None:
        self.value, self._hash = value, hash(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.value == other.value

    def __hash__(self) -> int:
        return self._hash


class Kernel:
    """A JAX function that the host calls compiled, on NumPy arrays. Elsewhere it is just itself.

    Only a kernel that `loops` runs long enough to repay optimisation. In one that is `whole`, `fused`
    takes large arrays too.
    """

    def __init__(self, function: Callable, *, loops: bool = False, whole: bool = False) -> None:
        self.function, self.loops, self.whole = function, loops, whole

    def __call__(self, *args: PyTree) -> PyTree:
        if not xp.on_host:
            return self.function(*args)
        leaves, treedef = jax.tree.flatten(args)
        tally.python += _CALL_SECONDS
        with jax.core.eval_context():
            compiled = self._compiling(leaves, treedef).result()
            return jax.tree.map(np.asarray, compiled(*leaves))

    def bound(self, *first: PyTree) -> Callable:
        """For the host: a quicker call, with these first arguments, from arrays to one array."""
        programs: dict[tuple, Callable] = {}

        def call(*arrays: Array) -> np.ndarray:
            tally.python += _CALL_SECONDS
            with jax.core.eval_context():
                if (program := programs.get(shapes := tuple(v.shape for v in arrays))) is None:
                    compiled = self._compiling(*jax.tree.flatten((*first, *arrays))).result()
                    given = jax.device_put(jax.tree.leaves(first))
                    program = programs[shapes] = functools.partial(compiled, *given)
                return np.asarray(program(*arrays))

        return call

    def prepare(self, *args: PyTree) -> None:
        """Start compiling for arguments like these, while the caller goes on."""
        with jax.core.eval_context():
            self._compiling(*jax.tree.flatten(args))

    def _compiling(self, leaves: list, treedef: PyTreeDef) -> Future:
        real = real_dtype()
        # NumPy widens single precision by itself, and JAX narrows it again.
        dtypes = [real if v.dtype == np.float64 else v.dtype for v in leaves]
        key = self, target(), treedef, *dtypes, *[v.shape for v in leaves]
        if (future := _compiled.get(key)) is None:
            traces = _lowered if self.whole else {}
            if (lowered := traces.get(trace_key := (self.function, *key[1:]))) is None:
                lowered = traces[trace_key] = self._lower(leaves, treedef)
            options = quick_options(optimised=self.loops) if on_cpu() else {}
            options |= one_thread_options() if self.whole else {}
            future = _compiled[key] = compile_aside(lowered, options)
        return future

    def _lower(self, leaves: list, treedef: PyTreeDef) -> jax.stages.Lowered:
        flat = usual_promotion(lambda *values: self.function(*treedef.unflatten(values)))
        canonical = jax.dtypes.canonicalize_dtype
        shapes = [
            jax.ShapeDtypeStruct(v.shape, canonical(v.dtype, allow_extended_dtype=True))
            for v in leaves
        ]
        takes_large = with_compiler_options(True) if self.whole else contextlib.nullcontext()
        with tracing(), without_collections(), takes_large:
            return jax.jit(flat).lower(*shapes)


def padded(array: Array, length: int, value: ArrayLike = 0) -> np.ndarray:
    """`array` with this many rows, so that one kernel serves every length."""
    result = np.full((length, *array.shape[1:]), value, array.dtype)
    result[: len(array)] = array
    return result


def in_pieces(function: Callable, *arrays: Array, rows: int = PIECE_ROWS) -> np.ndarray:
    """`function`, which maps rows to rows, called on so many of them at a time."""
    count = len(arrays[0])
    pieces = (
        [padded(v[start : start + rows], rows, v[start]) for v in arrays]
        for start in range(0, count, rows)
    )
    return np.concatenate([function(*piece) for piece in pieces])[:count]
