"""The working precision, and the promotion rules that the library's own code relies on."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

_F = TypeVar("_F", bound=Callable[..., Any])

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


def real_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def real(value: Any) -> Any:
    """A concrete `value` as a NumPy array in the working precision, to go where JAX arrays do."""
    return np.asarray(value, real_dtype())


def integer(value: Any) -> Any:
    return np.asarray(value, np.int32)


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def by_precision(double: float, single: float) -> float:
    return double if real_dtype() == np.float64 else single


def default_tolerance() -> float:
    return by_precision(1e-10, 1e-4)


def usual_promotion(function: _F) -> _F:
    """Run `function` with NumPy's broadcasting, whatever strictness the caller has set."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return cast(_F, wrapped)
