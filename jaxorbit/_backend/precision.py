"""The working precision, and the promotion rules that the library's own code relies on."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., object])

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)
_EPSILONS = tuple(float(np.finfo(dtype).eps) for dtype in (_DOUBLE, _SINGLE))


def by_precision(double: _T, single: _T) -> _T:
    return double if jax.enable_x64.value else single


def real_dtype() -> np.dtype:
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def real(value: ArrayLike | Sequence) -> Array:
    """A concrete `value` as a NumPy array in the working precision, to go where JAX arrays do."""
    return np.asarray(value, real_dtype())


def integer(value: ArrayLike | Sequence) -> Array:
    return np.asarray(value, np.int32)


def epsilon() -> float:
    return _EPSILONS[not jax.enable_x64.value]


def default_tolerance() -> float:
    return by_precision(1e-10, 1e-4)


_AS_IT_IS = contextlib.nullcontext()


@contextlib.contextmanager
def _with_jit(checks_leaks: bool) -> Iterator[None]:
    with jax.disable_jit(False), jax.check_tracer_leaks(checks_leaks):
        yield


def without_debugging(*, for_user: bool = False) -> contextlib.AbstractContextManager:
    """Suspends `jax.disable_jit`, and `jax.checking_leaks` unless a user's code is to be traced.

    Without `jit` no kernel can run. And a program keeps the closures that make its form for other
    devices, whose spent tracers are never used, but would count as leaks.
    """
    checks_leaks = jax.check_tracer_leaks.value
    if checks_leaks or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _with_jit(checks_leaks and for_user)
    return _AS_IT_IS


def usual_promotion(function: _F) -> _F:
    """Run `function` with NumPy's broadcasting and without debugging, whatever the caller has set."""

    @functools.wraps(function)
    def wrapped(*args: object, **kwargs: object) -> object:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            without_debugging(),
        ):
            return function(*args, **kwargs)

    return cast(_F, wrapped)
