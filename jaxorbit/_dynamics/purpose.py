"""Whether an attribute is a declaration. Programs older than a declaration may use its name."""

import functools
import inspect
import types
from collections.abc import Iterator

import jax
import numpy as np

from jaxorbit._backend.arrays import tracing
from jaxorbit._backend.precision import real_dtype, usual_promotion
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.references import cell_value, is_library
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.system import VectorField


def is_keyword(system: object, name: str) -> bool:
    """Whether `name` is the argument of `VectorField`, which has no other purpose."""
    defines = lambda cls: name in vars(cls) or name in inspect.get_annotations(cls)
    return next(filter(defines, type(system).__mro__), None) is VectorField


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def mentions(member: object, word: str, cls: type) -> bool:
    """Whether a function or property names `word`, or the helpers and methods that it names do."""
    pending, seen = [member], set()
    while pending:
        value = pending.pop()
        if isinstance(value, property | functools.cached_property):
            value = value.fget if isinstance(value, property) else value.func
        if not isinstance(value, types.FunctionType) or value in seen:
            continue
        seen.add(value)
        if is_library(value.__globals__.get("__name__")):
            continue
        names = {name for code in _codes(value.__code__) for name in code.co_names}
        if word in names:
            return True
        pending += map(cell_value, value.__closure__ or ())
        pending += [value.__globals__.get(name) for name in names]
        pending += [inspect.getattr_static(cls, name, None) for name in names]
    return False


class _WasRead(BaseException):
    """No `except Exception` in a user's code can swallow it."""


@functools.lru_cache(maxsize=64)
def _watching(cls: type, name: str) -> type:
    def get(self: object, attribute: str) -> object:
        if attribute == name:
            raise _WasRead
        return cls.__getattribute__(self, attribute)  # type: ignore[call-arg, arg-type]

    return type(cls)(cls.__name__, (cls,), {"__getattribute__": get, "__module__": cls.__module__})


def _with_attributes(cls: type, attributes: dict[str, object]) -> object:
    instance: object = object.__new__(cls)
    vars(instance).update(attributes)
    return instance


def _equations_read(system: object, name: str, layout: Layout) -> bool:
    cls: type = type(system)

    @usual_promotion
    def evaluate(t: jax.Array, x: jax.Array) -> None:
        watched = _with_attributes(_watching(cls, name), vars(system))
        watched(t, layout.unflatten(x))  # type: ignore[operator]

    x = np.zeros(layout.size, real_dtype())
    try:
        with tracing():
            jax.eval_shape(evaluate, x[0], x)
    except _WasRead:
        return True
    except Exception:
        # A function, say, cannot be watched. Its code may still tell.
        return mentions(system, name, cls)
    return False


def is_in_use(system: object, name: str, layout: Layout) -> bool:
    """Whether the system reads this attribute itself, in its equations or in another method."""
    if is_keyword(system, name):
        return False
    cls = type(system)
    members = {key: v for base in reversed(cls.__mro__) for key, v in vars(base).items()}
    # A constructor names every field.
    others = (v for key, v in members.items() if key != name and not key.startswith("__"))
    return any(mentions(v, name, cls) for v in others) or _equations_read(system, name, layout)


def with_stand_ins(system: object) -> object:
    """`system` with ones for its traced numbers, to see what a property does outside a trace."""
    return jax.tree.map(lambda v: np.ones(v.shape, v.dtype)[()] if is_traced(v) else v, system)
