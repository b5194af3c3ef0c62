"""A jaxpr as bytes, for another process with the same version of JAX."""

import functools
import importlib
import io
import pickle
import sys
from collections.abc import Callable

import jax
import jax.extend.core as core
import numpy as np
from jax.extend import source_info_util


@functools.cache
def _homes() -> dict[core.Primitive, tuple[str, str]]:
    modules = [(name, module) for name, module in sys.modules.items() if name.startswith("jax.")]
    return {
        value: (name, attribute)
        for name, module in modules
        for attribute, value in vars(module).items()
        if isinstance(value, core.Primitive)
    }


def _primitive(module: str, attribute: str) -> core.Primitive:
    return getattr(importlib.import_module(module), attribute)


def _equation(
    inputs: list, outputs: list, primitive: core.Primitive, params: dict
) -> core.JaxprEqn:
    source = source_info_util.new_source_info()
    return core.new_jaxpr_eqn(inputs, outputs, primitive, params, core.no_effects, source)


def _shaped(shape: tuple, dtype: np.dtype, weak_type: bool) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(shape, dtype, weak_type)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: object) -> tuple[Callable, tuple]:
        if isinstance(value, core.Primitive):
            return _primitive, _homes()[value]
        if isinstance(value, core.JaxprEqn):
            if value.effects or "callback" in value.params:
                raise pickle.PicklingError("It calls back into Python.")
            return _equation, (value.invars, value.outvars, value.primitive, value.params)
        if isinstance(value, jax.core.ShapedArray):
            return _shaped, (value.shape, value.dtype, value.weak_type)
        return NotImplemented


def to_bytes(jaxpr: core.Jaxpr) -> bytes | None:
    """None if it holds Python, as custom rules and callbacks do."""
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(jaxpr)
    except (pickle.PicklingError, AttributeError, KeyError, TypeError):
        return None
    return buffer.getvalue()


def from_bytes(data: bytes | None, version: str) -> core.Jaxpr | None:
    return pickle.loads(data) if data is not None and version == jax.__version__ else None
