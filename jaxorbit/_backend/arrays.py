"""`xp`: the array functions of code that NumPy runs on the host, and that JAX traces elsewhere."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxorbit._backend.precision import without_debugging

_NAMES = """all angle any append arange argmax argmin argsort asarray broadcast_to ceil clip
concatenate cos count_nonzero diag diff exp exp2 eye floor fmax fmin full full_like interp isfinite isinf isnan
lexsort linspace log log1p log2 max maximum median min minimum nan_to_num ones ptp ravel repeat
roll round searchsorted sign sin sqrt stack sum take_along_axis tanh tile where zeros zeros_like"""


def _reduction(ufunc: np.ufunc) -> Callable:
    # On arrays this small, NumPy's own wrappers take longer than the reduction.
    return lambda array, axis=None, **options: ufunc.reduce(array, axis, **options)


_TRACED = {name: getattr(jnp, name) for name in _NAMES.split()} | {"on_host": False}
_HOST = {name: getattr(np, name) for name in _NAMES.split()} | {
    "on_host": True,
    "all": _reduction(np.logical_and),
    "any": _reduction(np.logical_or),
    "max": _reduction(np.maximum),
    "min": _reduction(np.minimum),
    "sum": _reduction(np.add),
    "clip": lambda array, low, high: np.minimum(np.maximum(array, low), high),
    "argsort": lambda array: np.argsort(array, kind="stable"),
}


class _Namespace(threading.local):
    def __init__(self) -> None:
        self.__dict__.update(_TRACED)


xp: Any = _Namespace()


@contextlib.contextmanager
def _using(functions: Mapping[str, object], for_user: bool = False) -> Iterator[None]:
    before = _HOST if xp.on_host else _TRACED
    xp.__dict__.update(functions)
    try:
        with without_debugging(for_user=for_user):
            yield
    finally:
        xp.__dict__.update(before)


@contextlib.contextmanager
def _entering_host() -> Iterator[None]:
    with _using(_HOST), np.errstate(all="ignore"):
        yield


def on_host() -> contextlib.AbstractContextManager:
    """`xp` is NumPy, and as silent as JAX about NaN and overflow."""
    return contextlib.nullcontext() if xp.on_host else _entering_host()


def tracing(*, for_user: bool = False) -> contextlib.AbstractContextManager:
    """`xp` is `jax.numpy`, as it is by default. `for_user` is for tracing a user's function."""
    return _using(_TRACED, for_user)
