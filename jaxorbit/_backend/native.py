"""Hints that make XLA's CPU backend compile small loops well. They never change a result.

By default every array operation in a loop is dispatched on its own, which for a three-variable
ODE costs more than the arithmetic. `fused` compiles a whole call as one native function.
A program that is built for another device carries none of them, nor does any if `hints` says so.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.extend.core as core
import jax.numpy as jnp
import jaxlib
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree

from jaxorbit._backend import hints
from jaxorbit._backend.arrays import xp
from jaxorbit._backend.garbage import without_collections
from jaxorbit._backend.platforms import by_platform, on_cpu
from jaxorbit._backend.precision import without_debugging
from jaxorbit._backend.primitives import equations, type_of

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = lambda value, **_: value  # type: ignore[misc]

# What XLA can emit inside such a function. Library calls (LAPACK, FFT, matrix products),
# scatters, sorts and callbacks are missing on purpose.
ARITHMETIC = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh cbrt ceil clamp
    complex conj convert_element_type cos cosh div eq erf exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le log log1p log2 logistic lt max min mul ne neg not or pow real
    reduce_and reduce_max reduce_min reduce_or reduce_precision reduce_sum rem round rsqrt select_n
    sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)
_FUSABLE = ARITHMETIC | frozenset(
    """broadcast_in_dim closed_call concatenate cond copy custom_jvp_call custom_vmap_call
    dynamic_slice dynamic_update_slice gather iota jaxorbit_by_platform jit optimization_barrier pad
    reshape rev scan slice split squeeze stack stop_gradient tile transpose unstack while
    xla_metadata_value""".split()  # noqa: SIM905
)

_JAXLIB = tuple(map(int, jaxlib.__version__.split(".")[:2]))
# Before jaxlib 0.12, XLA hands larger arrays and stages to threads or libraries even inside such a
# function, and then fails to compile it. `one_thread_options` turns that off.
_HANDLES_LARGE_ARRAYS = _JAXLIB >= (0, 12)
_SMALL_ARRAY = 4000
_SMALL_STAGE = 18_000
_LARGEST_ARRAY = 2**18
# Set while tracing for a `jit` that has `one_thread_options`. JAX keys its caches on it.
with_compiler_options = jax.make_user_context(False)
# They take a quarter of the compile time on these nested loops, and gain nothing.
_SLOW_PASSES = ",".join(
    [
        "while-loop-invariant-code-motion",
        "while-loop-constant-sinking",
        "simplify-while-loops",
        "simplify-conditional",
    ]
)
with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def at_top_level() -> bool:
    """Whether no JAX transformation encloses this call."""
    return get_opaque_trace_state() == _TOP_LEVEL


def jit(function: Callable) -> Callable:
    """`jax.jit` that compiles faster when nothing encloses it, since only then can it set options."""
    function = without_collections()(function)
    nested = jax.jit(function)

    @functools.cache
    def alone() -> Callable:
        return jax.jit(function, compiler_options=hints.accepted(quick_options()))

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        with without_debugging():
            return (alone() if at_top_level() and on_cpu() else nested)(*args)

    return call


def quick_options(*, optimised: bool = True) -> hints.Options:
    """For a top-level `jit` on a CPU. They cost no speed, unless it is not to be `optimised`."""
    if not hints.ENABLED:
        return {}
    options: hints.Options = {
        "xla_disable_hlo_passes": _SLOW_PASSES,
        "xla_llvm_disable_expensive_passes": True,
    }
    if not _HANDLES_LARGE_ARRAYS:
        # They start a compiler of their own for each operation.
        options["xla_cpu_use_fusion_emitters"] = False
    return options | {"xla_backend_optimization_level": 3 if optimised else 0}


def one_thread_options() -> hints.Options:
    """For a program that is traced within `with_compiler_options`."""
    if not (hints.ENABLED and on_cpu()):
        return {}
    options: hints.Options = {
        "xla_disable_hlo_passes": f"cpu-parallel-task-assigner,{_SLOW_PASSES}"
    }
    if not _HANDLES_LARGE_ARRAYS:
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return options


def compiler_options() -> hints.Options:
    """For a top-level `jit` over many entries, whose cores are better spent on separate chunks."""
    if not (hints.ENABLED and on_cpu()):
        return {}
    return {
        **quick_options(),
        **one_thread_options(),
        "xla_cpu_prefer_vector_width": 512,
        # At level 3 with such vectors, an entry's last digit depends on its place among the lanes.
        "xla_backend_optimization_level": 2,
    }


def _is_inner_product(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "dot_general":
        return False
    batch_axes = eqn.params["dimension_numbers"][1][0]
    return type_of(eqn.outvars[0]).ndim == len(batch_axes)


def _size(atom: core.Var | core.Literal) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def operation_count(jaxpr: core.Jaxpr) -> int:
    return sum(eqn.primitive.name in ARITHMETIC for eqn in equations(jaxpr))


def _stage_work(eqn: core.JaxprEqn) -> int:
    """How many operations a call made by `unmerged` does, and zero for any other equation."""
    if eqn.params.get("name") != "unmerged_call":
        return 0
    inner = equations(eqn.params["jaxpr"])
    return sum(_size(e.outvars[0]) for e in inner if e.primitive.name in ARITHMETIC and e.outvars)


def _is_fusable(jaxpr: core.Jaxpr) -> bool:
    eqns = list(equations(jaxpr))
    if not all(e.primitive.name in _FUSABLE or _is_inner_product(e) for e in eqns):
        return False
    sizes = lambda eqns: (_size(atom) for e in eqns for atom in (*e.invars, *e.outvars))
    if _HANDLES_LARGE_ARRAYS or with_compiler_options.value:
        # A table of entries may be larger, since only its rows are computed with.
        computed = (e for e in eqns if e.primitive.name in ARITHMETIC)
        return max(sizes(computed), default=0) <= _LARGEST_ARRAY
    largest = max(sizes(eqns), default=0)
    stages = {id(e.params.get("jaxpr")): e for e in eqns}.values()
    return largest <= _SMALL_ARRAY and max(map(_stage_work, stages)) <= _SMALL_STAGE


def is_small(tree: PyTree) -> bool:
    """Whether all of `tree` could be one array of a `fused` function."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree)) <= _SMALL_ARRAY


def fused(function: Callable) -> Callable:
    """`function` as one native call where XLA can do that. Not to be batched or differentiated."""
    if xp.on_host or not hints.ENABLED:
        return function

    def call(*args: PyTree) -> PyTree:
        # As one call, its operations are not gone through again below.
        closed, shapes = jax.make_jaxpr(jax.jit(lambda *a: function(*a)), return_shape=True)(*args)
        # The functions below outlive the trace, and so must not hold its values.
        jaxpr, inputs = closed.jaxpr, (closed.consts, jax.tree.leaves(args))
        jitted = jax.jit(lambda consts, leaves: jax.core.eval_jaxpr(jaxpr, consts, *leaves))

        def native(*inputs: PyTree) -> PyTree:
            if not _is_fusable(jaxpr):
                return jitted(*inputs)
            # XLA aborts on such a function if a parameter is unused. The inner call uses them
            # all, and the barrier keeps XLA from replacing any by a constant.
            outer = jax.jit(lambda *values: _tagged(jitted, values, inlineable="false"))
            inputs = jax.lax.optimization_barrier(inputs)
            return _tagged(outer, inputs, inlineable="false", xla_cpu_small_call="true")

        outputs = by_platform(native, jitted)(*inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def keeping_loop_apart(flag: Array) -> Array:
    """`flag`, for the condition of a loop whose `fused` calls are to compile side by side.

    From jaxlib 0.12, XLA makes one native function of any small loop, unless it holds a sort.
    """
    if not hints.ENABLED or _JAXLIB < (0, 12):
        return flag
    return jnp.sort(jnp.stack([flag, ~flag]))[1] & flag


def _tagged(jitted: Callable, args: tuple, **attributes: str) -> PyTree:
    """Call `jitted`, and mark the call through its outputs."""
    # An input that `jit` hands straight back would mark whatever produced it.
    inputs = {id(leaf) for leaf in jax.tree.leaves(args)}
    mark = lambda leaf: leaf if id(leaf) in inputs else set_xla_metadata(leaf, **attributes)
    return jax.tree.map(mark, jitted(*args))


def unmerged(function: Callable) -> Callable:
    """`function` as a call whose outputs are stored once.

    Without this, XLA recomputes every earlier Runge-Kutta stage for each of its consumers.
    """

    def unmerged_call(*args: PyTree) -> PyTree:
        return function(*args)

    jitted = jax.jit(unmerged_call)
    if not hints.ENABLED:
        return jitted
    return by_platform(lambda *args: _tagged(jitted, args, inlineable="false"), jitted)


def stored(tree: PyTree) -> PyTree:
    """`tree`, which XLA cannot merge with what uses it."""
    return unmerged(lambda tree: jax.tree.map(jnp.copy, tree))(tree)


def with_sines_stored(function: Callable) -> Callable:
    """`function`. XLA takes a sine for cheap, and in lanes would compute it again for each use."""
    if not hints.ENABLED:
        return function

    def apart(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive.name not in ("sin", "cos"):
            return eqn
        alone = unmerged(functools.partial(eqn.primitive.bind, **eqn.params))
        aval = type_of(eqn.invars[0])
        eqns = jax.make_jaxpr(alone)(jax.ShapeDtypeStruct(aval.shape, aval.dtype)).jaxpr.eqns
        return eqns[0].replace(invars=eqn.invars, outvars=eqn.outvars) if len(eqns) == 1 else eqn

    def call(*args: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        jaxpr = closed.jaxpr.replace(eqns=[apart(eqn) for eqn in closed.jaxpr.eqns])
        outputs = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


@custom_vmap
def _stored_as_row(values: tuple) -> tuple:
    row = stored(jnp.stack(values))
    return tuple(entry.astype(value.dtype) for entry, value in zip(jnp.unstack(row), values))


@_stored_as_row.def_vmap
def _left_alone(size: int, batched: PyTree, values: tuple) -> tuple:
    # Lanes compile no sooner for it.
    return values, batched[0]


def decided(*values: Array) -> tuple:
    """These flags and codes, computed once. XLA would repeat all that leads to one for each use."""
    return values if xp.on_host or not hints.ENABLED else _stored_as_row(values)
