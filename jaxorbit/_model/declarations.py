"""What a system declares beside its field: resets, and components that are angles."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .precision import epsilon
from .state import Layout


class Reset(eqx.Module):
    """When `when(t, x)` crosses zero and `provided(t, x)` is true, the state becomes `to(t, x)`.

    Attributes:
        when: A function that returns one number.
        to: A function that returns a state, from the state just before.
        direction: 1 for a rising crossing, -1 for a falling one, 0 for either.
        provided: A function that returns one truth value, or None for always.

    List them as a system's `resets`, a field or a property.
    """

    when: Callable
    to: Callable
    direction: int = eqx.field(default=0, static=True, kw_only=True)
    provided: Callable | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.direction not in (-1, 0, 1):
            raise ValueError(f"`direction` must be 1, -1 or 0, not {self.direction!r}.")
        if not all(map(callable, (self.when, self.to, self.provided or self.to))):
            raise TypeError(
                "`when`, `to` and `provided` of a Reset must be functions of `(t, x)`, as in "
                "`Reset(lambda t, x: x[0], lambda t, x: [x[0], -x[1]])`."
            )


def _declared(system: Any, name: str) -> Any:
    """An attribute of this name may have another purpose, and need not even work under a trace."""
    try:
        return getattr(system, name, None)
    except Exception:
        getter = getattr(getattr(type(system), name, None), "fget", None)
        if "Reset" in getattr(getattr(getter, "__code__", None), "co_names", ()):
            raise
        return None


def _resets(system: Any) -> list[Reset]:
    declared = _declared(system, "resets")
    listed = list(declared) if isinstance(declared, list | tuple) else [declared]
    if not any(isinstance(entry, Reset) for entry in listed):
        if "Reset" in getattr(getattr(declared, "__code__", None), "co_names", ()):
            raise TypeError("`resets` is a method. Put `@property` above it.")
        return []
    if not all(isinstance(entry, Reset) for entry in listed):
        raise TypeError("Every entry of `resets` must be a `jaxorbit.Reset`.")
    return listed


def _one(value: Any, name: str, dtype: Any) -> Array:
    if jnp.size(value := jnp.asarray(value)) != 1 or (value.dtype == bool) != (dtype is bool):
        wanted = (
            "truth value" if dtype is bool else "number, which crosses zero: `a - b`, not `a > b`"
        )
        raise ValueError(
            f"`{name}` of a Reset must return one {wanted}. Use one Reset for each event."
        )
    return value.reshape(()).astype(dtype)


def trace_resets(system: Any, layout: Layout, t: Array, x: Array) -> dict[tuple[int, int], tuple]:
    """By number and direction: the value of `when`, of `to`, and of `provided`."""
    state: PyTree = layout.unflatten(x)
    call = getattr(system, "_call_with_args", lambda function, *arguments: function(*arguments))
    return {
        (number, reset.direction): (
            _one(call(reset.when, t, state), "when", x.dtype),
            layout.flatten_output(call(reset.to, t, state), "reset"),
            _one(reset.provided is None or call(reset.provided, t, state), "provided", bool),
        )
        for number, reset in enumerate(_resets(system))
    }


def _angles(system: Any, size: int) -> dict[int, Any]:
    declared = _declared(system, "angles")
    if type(declared) in (list, tuple, range, set):
        declared = dict.fromkeys(declared, 2 * math.pi) if all(map(_is_index, declared)) else None
    if not isinstance(declared, Mapping) or not all(map(_is_index, declared)):
        return {}
    is_period = lambda v: isinstance(v, int | float) or getattr(v, "shape", None) == ()
    if not all(-size <= index < size and is_period(period) for index, period in declared.items()):
        return {}
    return {operator.index(index) % size: period for index, period in sorted(declared.items())}


def _is_index(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def trace_angles(system: Any, rate: Callable, t: Array, x: Array) -> dict[int, Array]:
    """The period of each angle; zero if the field does not have it, so that it is no angle."""
    periods = {index: abs(jnp.asarray(v, x.dtype)) for index, v in _angles(system, len(x)).items()}
    turns = {
        index: period * np.eye(1, len(x), index, x.dtype)[0] for index, period in periods.items()
    }
    # Away from the special places at which a guess tends to lie.
    base = x + sum((0.11 + 0.07 * rank) * turn for rank, turn in enumerate(turns.values()))

    def checked(index: int) -> Array:
        here, between, again = (
            rate(t + 0.3, base + share * turns[index]) for share in (0, 0.37, 1)
        )
        differs = abs(again - here) > epsilon() ** 0.5 * (abs(here) + abs(between))
        return jnp.where(jnp.any(differs), 0, periods[index])

    return {index: checked(index) for index in periods}
