"""What a system declares beside its field: resets, and components that are angles."""

import inspect
import math
import operator
import types
from collections.abc import Callable, Collection, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree, ScalarLike

from jaxorbit._backend.precision import epsilon
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.purpose import is_in_use, is_keyword, mentions, with_stand_ins
from jaxorbit._dynamics.state import Layout

_LISTS = (list, tuple, range, set, frozenset)
_HOW_TO_RESET = "List them as in `resets = [Reset(when, to)]`."
_HOW_TO_TURN = "Write `angles = (0,)` for component 0, or `{0: 360}` to give it a period."


class Reset(eqx.Module):
    """When `when(t, x)` crosses zero and `provided(t, x)` is true, the state becomes `to(t, x)`.

    List them as a system's `resets`, a field or a property.

    Attributes:
        when: A function that returns one number.
        to: A function that returns a state, from the state just before.
        direction: 1 for a rising crossing, -1 for a falling one, 0 for either.
        provided: A function that returns one truth value, or None for always.

    Raises:
        ValueError: If `direction` is not 1, -1 or 0.
        TypeError: If `when`, `to` or `provided` is not a function.

    Example:
        >>> class Neuron(jo.System):  # it charges from 0 to 1 in the time log 2
        ...     def __call__(self, t, v):
        ...         return 2 - v
        ...     @property
        ...     def resets(self):
        ...         return [jo.Reset(lambda t, v: v - 1, lambda t, v: 0 * v, direction=1)]
        >>> print(f"{jo.find_orbit(Neuron(), 0.0, 0.7).period:.6f}")
        0.693147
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


def _wrong(system: object, name: str, cause: str) -> str:
    rename = "" if is_keyword(system, name) else f" If `{name}` has another purpose, rename it."
    return f"`{name}` of {getattr(system, '__name__', type(system).__name__)} {cause}{rename}"


def _makes_resets(system: object) -> bool:
    return mentions(inspect.getattr_static(system, "resets", None), "Reset", type(system))


def _declared(system: object, name: str, declares: Callable[[object], bool]) -> object:
    """None if there is no such attribute, or it fails only under a trace and `declares` nothing."""
    try:
        return getattr(system, name)
    except Exception as error:
        member = inspect.getattr_static(system, name, None)
        is_computed = hasattr(member, "__get__") and not inspect.ismemberdescriptor(member)
        if not is_computed and isinstance(error, AttributeError | KeyError):
            return None
        needs_numbers = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        try:
            with jax.core.eval_context(), np.errstate(all="ignore"):
                is_meant = declares(getattr(with_stand_ins(system), name))
        except Exception:
            is_meant = not needs_numbers or declares(None)
        if not is_meant:
            return None
        if needs_numbers:
            raise
        raise ValueError(_wrong(system, name, f"raised {error!r}. Mend that property.")) from error


def _holds(value: object, is_sought: Callable[[object], bool]) -> bool:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple | set | frozenset):
        return any(_holds(entry, is_sought) for entry in value)
    return is_sought(value)


def _resets(system: object, layout: Layout) -> list[Reset]:
    is_reset = lambda entry: isinstance(entry, Reset)
    declared = _declared(system, "resets", lambda v: _holds(v, is_reset) or _makes_resets(system))
    if declared is None:
        return []
    listed: list = list(declared) if isinstance(declared, list | tuple) else [declared]
    if all(map(is_reset, listed)):
        return listed
    is_lazy = callable(declared) or isinstance(declared, types.GeneratorType | map)
    if is_lazy and _makes_resets(system):
        remedy = "is a method. Put `@property` above it." if callable(declared) else ""
        raise TypeError(_wrong(system, "resets", remedy or "is an iterator. Return a list."))
    # Functions, as in `[(when, to)]`, are meant as resets. Numbers, and a method, are not.
    is_method = inspect.isfunction(inspect.getattr_static(type(system), "resets", None))
    has_functions = _holds(declared, callable) and not is_method
    if (
        is_keyword(system, "resets")
        or _holds(declared, is_reset)
        or (has_functions and not is_in_use(system, "resets", layout))
    ):
        kind = type(next(entry for entry in listed if not is_reset(entry))).__name__
        cause = f"holds a {kind}. Every entry of `resets` must be a `jaxorbit.Reset`."
        raise TypeError(_wrong(system, "resets", f"{cause} {_HOW_TO_RESET}"))
    return []


def _one(value: ArrayLike, name: str, dtype: DTypeLike) -> Array:
    if jnp.size(value := jnp.asarray(value)) != 1 or (value.dtype == bool) != (dtype is bool):
        wanted = (
            "truth value" if dtype is bool else "number, which crosses zero: `a - b`, not `a > b`"
        )
        raise ValueError(
            f"`{name}` of a Reset must return one {wanted}. Use one Reset for each event."
        )
    return value.reshape(()).astype(dtype)


def trace_resets(
    system: object, layout: Layout, t: Array, x: Array
) -> dict[tuple[int, int], tuple]:
    """By number and direction: the value of `when`, of `to`, and of `provided`."""
    state: PyTree = layout.unflatten(x)
    call = getattr(system, "_call_with_args", lambda function, *arguments: function(*arguments))
    return {
        (number, reset.direction): (
            _one(call(reset.when, t, state), "when", x.dtype),
            layout.flatten_output(call(reset.to, t, state), "reset"),
            _one(reset.provided is None or call(reset.provided, t, state), "provided", bool),
        )
        for number, reset in enumerate(_resets(system, layout))
    }


def _is_index(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _is_real(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.shape == () and value.dtype.kind in "iuf"
    return isinstance(value, int | float)


def _is_index_array(value: object) -> bool:
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
    return is_array and value.ndim < 2 and value.dtype.kind in "iu"  # type: ignore[attr-defined]


def _periods(declared: PyTree) -> dict[int, ScalarLike] | None:
    """By index, if `declared` has the form of a declaration."""
    if _is_index(declared) or (_is_index_array(declared) and not is_traced(declared)):
        declared = np.ravel(declared).tolist()
    if type(declared) in _LISTS and all(map(_is_index, declared)):
        return dict.fromkeys(declared, 2 * math.pi)
    if isinstance(declared, Mapping) and all(
        _is_index(k) and _is_real(declared[k]) for k in declared
    ):
        return dict(declared)
    return None


def _fit(periods: Collection[int] | None, size: int) -> bool:
    return bool(periods) and all(-size <= index < size for index in periods or ())


def _is_count_or_degrees(declared: object, indices: Collection[int]) -> bool:
    """As in `angles = 3` or `angles = (30, 45)`, which nobody means as indices."""
    are_round = len(indices) > 1 and max(indices) >= 30 and not any(k % 5 for k in indices)
    is_number = _is_real(declared)
    return is_number or (are_round and not isinstance(declared, Mapping))


def _angles(system: object, layout: Layout) -> dict[int, ScalarLike]:
    size = layout.size
    declares = lambda value: not _is_real(value) and _fit(_periods(value), size)
    declared = _declared(system, "angles", declares)
    if declared is None:
        return {}
    periods, is_strict = _periods(declared), is_keyword(system, "angles")
    if periods is None and is_strict:
        cause = "must hold whole numbers, or map each to one real period."
        raise TypeError(_wrong(system, "angles", f"{cause} {_HOW_TO_TURN}"))
    if not periods:
        return {}
    if _fit(periods, size):
        is_data = _is_index(declared) or _is_index_array(declared)
        if is_data and is_in_use(system, "angles", layout):
            return {}
        return {operator.index(index) % size: period for index, period in sorted(periods.items())}
    if is_strict or not (
        _is_count_or_degrees(declared, periods) or is_in_use(system, "angles", layout)
    ):
        index = next(index for index in periods if not _fit([index], size))
        cause = f"names component {index}, which is out of range. Use indices from 0 to {size - 1}"
        raise ValueError(_wrong(system, "angles", f"{cause} into the flattened state."))
    return {}


def check_angles(system: object, layout: Layout, has_angles: bool) -> None:
    """Check what a trace cannot see: the values of `angles`, where they are parameters."""
    if has_angles:
        periods = _periods(getattr(system, "angles", None)) or {}
        for index, period in periods.items():
            is_bad = not is_traced(period) and not 0 < period < math.inf
            if is_bad and not is_in_use(system, "angles", layout):
                cause = f"gives component {index} the period {period}. Give a positive, finite one."
                raise ValueError(_wrong(system, "angles", cause))
    elif _holds(field := getattr(system, "__dict__", {}).get("angles"), _is_index_array):
        indices = _periods(field)
        is_meant = indices and not _is_count_or_degrees(field, indices)
        if is_meant and not is_in_use(system, "angles", layout):
            cause = f"holds an array, which is a parameter and no index. {_HOW_TO_TURN}"
            raise TypeError(_wrong(system, "angles", cause))


def trace_angles(
    system: object, layout: Layout, rate: Callable, x: Array, *, wraps: bool = False
) -> dict[int, Array]:
    """The period of each angle; zero if `rate(x)` does not have it, so that it is no angle.

    If it `wraps`, whole turns of the angles' own entries do not count.
    """
    periods = {index: abs(jnp.asarray(v, x.dtype)) for index, v in _angles(system, layout).items()}
    turns = {
        index: period * np.eye(1, len(x), index, x.dtype)[0] for index, period in periods.items()
    }
    # Away from the special places at which a guess tends to lie.
    base = x + sum((0.11 + 0.07 * rank) * turn for rank, turn in enumerate(turns.values()))

    def checked(index: int) -> Array:
        here, between, again = (rate(base + share * turns[index]) for share in (0, 0.37, 1))
        change, sizes = again - here, abs(here) + abs(between)
        if wraps:
            whole = sum(turns.values())
            change -= whole * jnp.round(change / jnp.where(whole > 0, whole, 1))
            sizes += whole
        differs = abs(change) > epsilon() ** 0.5 * sizes
        return jnp.where(jnp.any(differs), 0, periods[index])

    return {index: checked(index) for index in periods}
