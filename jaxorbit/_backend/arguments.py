"""Checks of the plain numbers that public calls take."""

import operator
from typing import Any

from jaxtyping import Array

from jaxorbit._backend.precision import default_tolerance, epsilon, real, real_dtype
from jaxorbit._backend.values import is_traced, namespace


def positive_count(name: str, value: Any) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        count = 0
    if count < 1 or isinstance(value, bool):
        raise ValueError(f"`{name}` must be a Python integer of at least 1, not {value!r}.")
    return count


def tolerance(tol: float | Array | None) -> Array:
    if tol is None:
        return real(default_tolerance())
    if not is_traced(tol) and not epsilon() <= tol < 1:
        raise ValueError(
            f"`tol` must be below 1 and at least {epsilon():.1e}, the precision of "
            f"{real_dtype()}, not {tol!r}. The default is {default_tolerance():g}."
        )
    return namespace(tol).array(tol, real_dtype())
