"""Equinox's errors at run time, in a form that passes `jax.checking_leaks`."""

import inspect
import sys
import traceback
from collections.abc import Sequence

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxorbit._backend.precision import without_debugging


def _drop_copies_of_locals() -> None:
    """Equinox reads every frame's `f_locals`. Before Python 3.13 that leaves a copy of them on
    the frame, which keeps tracers alive after JAX has let them go."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        is_jax = frame.f_globals.get("__name__", "").startswith("jax.")
        if is_jax and frame.f_code.co_flags & inspect.CO_OPTIMIZED:
            frame.f_locals.clear()


def branched_error_if(
    tree: PyTree, flag: Array, index: Array | int, texts: Sequence[str]
) -> PyTree:
    """`tree`, whose use raises `texts[index]` if `flag` is set."""
    with without_debugging():
        tree = eqx.branched_error_if(tree, flag, index, texts)
    if jax.check_tracer_leaks.value and sys.version_info < (3, 13):
        _drop_copies_of_locals()
    return tree
