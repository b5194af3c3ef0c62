"""Programs whose form follows the device that they are built for.

JAX traces a function before it knows that device. `lax.platform_dependent` would trace every form,
which doubles the wait. Here the likely form is traced, and the other only if it is lowered.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.extend.core as core
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxorbit._backend.garbage import without_collections
from jaxorbit._backend.precision import real_dtype, usual_promotion

# Gives a CPU the accelerator's form, to check its values. JAX keys its caches on it.
accelerator_form = jax.make_user_context(False)


def _platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def on_cpu() -> bool:
    """Whether work goes to a CPU, if none of its arrays is committed to a device."""
    return _platform() == "cpu" and not accelerator_form.value


def target() -> Hashable:
    """All that decides which device a program is built for, and in which form."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if device is None or isinstance(device, str):
        device = _first_device(device)
    return device, accelerator_form.value


@functools.cache
def _first_device(platform: str | None) -> Hashable:
    return jax.local_devices(backend=platform)[0]


def devices() -> list:
    """All those of the kind that work goes to."""
    return jax.devices(_platform())


def beside(tree: PyTree) -> contextlib.AbstractContextManager:
    """Sends work to the device that the arrays of `tree` are committed to, if any."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            first, *others = leaf.devices()
            return jax.default_device(first.platform if others else first)
    return contextlib.nullcontext()


class _Forms:
    """Two flat functions. They act like the jaxpr beside them, so they never tell programs apart."""

    def __init__(self, for_cpu: Callable, for_others: Callable) -> None:
        self.both = for_cpu, for_others

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Forms)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "..."


def by_platform(for_cpu: Callable, for_others: Callable) -> Callable:
    """One of two equivalent functions of arrays, which may not close over traced values."""

    def call(*args: PyTree) -> PyTree:
        if accelerator_form.value:
            return for_others(*args)
        leaves, treedef = jax.tree.flatten(args)
        is_cpu, x64, trees = on_cpu(), real_dtype() == np.float64, []

        def flat(function: Callable, *values: Array) -> list:
            with jax.enable_x64(x64):
                output, tree = jax.tree.flatten(function(*jax.tree.unflatten(treedef, values)))
            trees.append(tree)
            return output

        forms = _Forms(
            *(usual_promotion(functools.partial(flat, f)) for f in (for_cpu, for_others))
        )
        traced = jax.make_jaxpr(forms.both[not is_cpu])(*leaves)
        output = _choice.bind(*leaves, traced=traced, is_cpu=is_cpu, forms=forms)
        return jax.tree.unflatten(trees[0], output)

    return call


def _form(wants_cpu: bool, *, traced: core.ClosedJaxpr, is_cpu: bool, forms: _Forms) -> Callable:
    return core.jaxpr_as_fun(traced) if wants_cpu == is_cpu else forms.both[not wants_cpu]


def _transformed(transform: Callable, params: dict) -> Callable:
    return by_platform(*(transform(_form(wants_cpu, **params)) for wants_cpu in (True, False)))


def _batched(values: Sequence[Array], axes: Sequence[int | None], **params: object) -> tuple:
    output = _transformed(lambda form: jax.vmap(form, tuple(axes)), params)(*values)
    return output, [0] * len(output)


def _jvp(primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], **params: object) -> tuple:
    pushed = _transformed(lambda form: functools.partial(jax.jvp, form), params)
    return pushed(tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _in_plain_primitives(*values: Array, traced: core.ClosedJaxpr, **params: object) -> list[Array]:
    """From 0.12, JAX expands operations such as `custom_root` in a pass of its own before lowering."""
    again: Any = jax.jit(core.jaxpr_as_fun(traced)).trace(*values)
    return _choice.bind(*values, traced=again.lojax.jaxpr, **params)


def _lowering(wants_cpu: bool) -> Callable:
    rule = mlir.lower_fun(lambda *values, **params: _form(wants_cpu, **params)(*values))
    return without_collections()(usual_promotion(rule))


_choice = core.Primitive("jaxorbit_by_platform")
_choice.multiple_results = True
_choice.def_impl(
    lambda *values, **params: jax.jit(functools.partial(_choice.bind, **params))(*values)
)
_choice.def_effectful_abstract_eval(lambda *_, traced, **__: (traced.out_avals, traced.effects))
setattr(_choice, "to_lojax", _in_plain_primitives)  # noqa: B010
batching.primitive_batchers[_choice] = _batched
ad.primitive_jvps[_choice] = _jvp
mlir.register_lowering(_choice, _lowering(False))
mlir.register_lowering(_choice, _lowering(True), platform="cpu")
