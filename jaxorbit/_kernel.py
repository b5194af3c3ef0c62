"""Hints that make XLA's CPU backend compile small loops well. They never change a result.

By default every array operation in a loop is dispatched on its own, which for a three-variable
ODE costs more than the arithmetic. `fused` compiles a whole call as one native function.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata

from ._program import equations

# What XLA can emit inside such a function. Library calls (LAPACK, FFT, matrix products),
# scatters, sorts and callbacks are missing on purpose.
_FUSABLE = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim
    cbrt ceil clamp closed_call complex concatenate cond conj convert_element_type copy cos cosh
    custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1
    floor gather ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not or pad pow real reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev
    round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub
    tan tanh tile transpose unstack while xla_metadata_value xor""".split()
)

# Before jaxlib 0.12, XLA hands larger arrays to threads or libraries even inside such a
# function, and then fails to compile it. `compiler_options` turns that off.
_HANDLES_LARGE_ARRAYS = tuple(map(int, jaxlib.__version__.split(".")[:2])) >= (0, 12)
_SMALL_ARRAY = 4000
_SMALL_PROGRAM = 30_000
_LARGEST_ARRAY = 2**18
_own_options = contextvars.ContextVar("own_options", default=False)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compiler_options() -> dict[str, Any]:
    """For a top-level `jit` over many lanes, traced within `with_compiler_options`."""
    if not on_cpu():
        return {}
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        # The cores are better spent on separate chunks.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    if not _HANDLES_LARGE_ARRAYS:
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return options


@contextlib.contextmanager
def with_compiler_options() -> Iterator[None]:
    token = _own_options.set(True)
    try:
        yield
    finally:
        _own_options.reset(token)


def fuses_lanes() -> bool:
    """Whether `fused` accepts arrays as large as a group of lanes makes them."""
    return _HANDLES_LARGE_ARRAYS or _own_options.get()


def is_fusable(jaxpr: Any) -> bool:
    eqns = list(equations(jaxpr))
    atoms = (atom for eqn in eqns for atom in (*eqn.invars, *eqn.outvars))
    largest = max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)
    return (
        on_cpu()
        and all(eqn.primitive.name in _FUSABLE for eqn in eqns)
        and len(eqns) <= _SMALL_PROGRAM
        and largest <= (_LARGEST_ARRAY if fuses_lanes() else _SMALL_ARRAY)
    )


def fused(function: Callable) -> Callable:
    """`function` as one native call where XLA can do that. Not to be batched or differentiated."""

    def call(*args: Any) -> Any:
        jitted = jax.jit(lambda *a: function(*a))
        if not is_fusable(jitted.trace(*args).jaxpr.jaxpr):
            return jitted(*args)
        return set_xla_metadata(jitted(*args), xla_cpu_small_call="true", inlineable="false")

    return call


def unmerged(function: Callable) -> Callable:
    """`function` as a call whose outputs are stored once.

    Without this, XLA recomputes every earlier Runge-Kutta stage for each of its consumers.
    """
    if not on_cpu():
        return function
    jitted = jax.jit(function)
    return lambda *args: set_xla_metadata(jitted(*args), inlineable="false")
