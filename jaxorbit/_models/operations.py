"""The operations that a formula is made of. Each is computed by NumPy or by `jax.numpy`."""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxorbit._backend.precision import real_dtype
from jaxorbit._dynamics.reading import known_smooth

# A step may take an amount that is zero so far below it.
_ROUNDING_BELOW_ZERO = 1e-12


class Operation(NamedTuple):
    """`compute(library, *operands)`, with a formula's `data` as a last argument if it has any."""

    compute: Callable[..., Array]
    arity: int
    # So many of its first operands are truth values. The others are numbers.
    truths: int = 0


def _named(name: str, arity: int = 1, truths: int = 0) -> Operation:
    return Operation(lambda library, *values: getattr(library, name)(*values), arity, truths)


def _special(name: str) -> Operation:
    def compute(library: ModuleType, x: Array) -> Array:
        return getattr(scipy.special if library is np else jax.scipy.special, name)(x)

    return Operation(compute, 1)


def _operator(function: Callable, arity: int = 2) -> Operation:
    return Operation(lambda _, *values: function(*values), arity)


def _size_and_sign(library: ModuleType, base: Array, exponent: Array) -> tuple[Array, Array]:
    """The base's size, and the factor that its sign gives to the power."""
    where, is_negative, remainder = library.where, base < 0, abs(library.fmod(exponent, 2))
    undefined = where(base > -_ROUNDING_BELOW_ZERO, 0.0, np.nan)
    sign = where(remainder == 0, 1.0, where(remainder == 1, -1.0, undefined))
    return where(is_negative, -base, base), where(is_negative, sign, 1.0).astype(base.dtype)


_traced_size_and_sign = known_smooth(functools.partial(_size_and_sign, jnp))


def _power(library: ModuleType, base: Array, exponent: Array) -> Array:
    """A negative base would give a NaN slope by the exponent, which spreads to every derivative."""
    if not isinstance(base, jax.Array) and np.all(base > 0):
        return library.power(base, exponent)
    split = functools.partial(_size_and_sign, np) if library is np else _traced_size_and_sign
    size, sign = split(base, exponent)
    return sign * library.power(size, exponent)


def _interpolate(library: ModuleType, x: Array, table: tuple[tuple, tuple]) -> Array:
    return library.interp(x, *np.array(table, real_dtype()))


def _entry(library: ModuleType, index: Array, values: tuple) -> Array:
    place = library.clip(library.floor(index), 0, len(values) - 1).astype(np.int32)
    return library.take(np.array(values, real_dtype()), place, mode="clip")


_AS_IN_NUMPY = """abs sign floor ceil trunc round exp log log10 sqrt sin cos tan sinh cosh tanh
arcsin arccos arctan arcsinh arccosh arctanh"""

OPERATIONS: dict[str, Operation] = {
    **{name: _named(name) for name in _AS_IN_NUMPY.split()},
    **{name: _special(name) for name in ("erf", "erfc", "gamma", "gammaln")},
    **{name: _operator(getattr(operator, name)) for name in ("add", "sub", "mul")},
    **{name: _operator(getattr(operator, name)) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "div": _operator(operator.truediv),
    "neg": _operator(operator.neg, 1),
    "pow": Operation(_power, 2),
    # Its data is the exponent. `apply` puts it in the place of "pow".
    "integer_pow": _operator(operator.pow, 1),
    "min": _named("minimum", 2),
    "max": _named("maximum", 2),
    # The first has the sign of the divisor, and the second that of the dividend.
    "mod": _named("mod", 2),
    "rem": _named("fmod", 2),
    "arctan2": _named("arctan2", 2),
    "and": _named("logical_and", 2, 2),
    "or": _named("logical_or", 2, 2),
    "xor": _named("logical_xor", 2, 2),
    "not": _named("logical_not", 1, 1),
    "where": _named("where", 3, 1),
    # Its data is `(xs, ys)`. It is linear between those points, and constant beyond them.
    "interpolate": Operation(_interpolate, 1),
    # Its data is the values, of which the operand, rounded down, picks the nearest.
    "entry": Operation(_entry, 1),
    # A formula and a state at a delay, as they are with a constant history. See `delays`.
    **dict.fromkeys(["delay", "past"], _operator(lambda value, delay: value)),
}


def as_number(value: Array) -> Array:
    return value.astype(real_dtype()) if value.dtype == bool else value


def as_truth(value: Array) -> Array:
    return value if value.dtype == bool else value != 0


def compute(name: str, values: Sequence[Array], data: Hashable) -> Array:
    """By NumPy unless a value is JAX's, so that constants leave nothing in a traced program."""
    operation = OPERATIONS[name]
    library = jnp if any(isinstance(value, jax.Array) for value in values) else np
    operands = [(as_truth if k < operation.truths else as_number)(v) for k, v in enumerate(values)]
    return operation.compute(library, *operands, *(() if data is None else (data,)))
