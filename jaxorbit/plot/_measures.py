"""What an axis of a diagram shows of each solution."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxorbit._problems.common.parameters import named_value
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit.plot._canvas import _picked
from jaxorbit.plot._sections import heights_of

Measure = int | str | Callable
Solution = Orbit | Equilibrium
# The places in `heights_of` of what each choice draws, and how it is labelled.
EXTREMES = {"max": ([0], "max "), "min": ([-1], "min "), "both": ([0, -1], "")}


class Axis(NamedTuple):
    label: str
    # One or more numbers for a solution; NaN if it has none.
    read: Callable[[Solution], np.ndarray]
    # The parameter's name or the component's index, if it shows one.
    key: int | str | None = None


def period_axis() -> Axis:
    read = lambda one: np.array([float(one.period) if isinstance(one, Orbit) else np.nan])
    return Axis("period", read, "period")


def parameter_axis(name: str) -> Axis:
    return Axis(name, lambda one: np.array([named_value(one.system, name)]), name)


def _function_axis(function: Callable, argument: str) -> Axis:
    def read(one: Solution) -> np.ndarray:
        values = np.asarray(result := function(one))
        if values.dtype.kind not in "biuf" or values.ndim > 1 or not values.size:
            raise ValueError(f"`{argument}` must return a real number, or a few, not {result!r}.")
        return np.atleast_1d(values).astype(float)

    return Axis(getattr(function, "__name__", "").replace("<lambda>", "") or "measure", read)


def _component_axis(index: int, label: str, extremes: str, examples: Sequence[Solution]) -> Axis:
    places, prefix = EXTREMES[extremes]

    def read(one: Solution) -> np.ndarray:
        if isinstance(one, Equilibrium):
            return np.asarray(one._state)[[index]]
        heights = heights_of(one, index)
        return heights[places] if one._curve.propagator.may_cut else heights

    is_extreme = any(isinstance(one, Orbit) and one._curve.propagator.may_cut for one in examples)
    return Axis(prefix * is_extreme + label, read, index)


def axis_for(
    measure: Measure,
    argument: str,
    examples: Sequence[Solution],
    labels: Sequence[str] | None,
    extremes: str,
) -> Axis:
    """A name is a component's before it is a parameter's. There is one example for each branch."""
    if callable(measure):
        return _function_axis(measure, argument)
    if measure == "period":
        if not any(isinstance(one, Orbit) for one in examples):
            raise ValueError(f"Equilibria have no period. Pass a component as `{argument}`.")
        return period_axis()
    try:
        (index,), (label,) = _picked([measure], examples[0]._structure.components, labels)
    except ValueError as error:
        if not isinstance(measure, str) or "There is no component" not in str(error):
            raise
        with contextlib.suppress(ValueError):
            if all(np.isfinite([named_value(one.system, measure) for one in examples])):
                return parameter_axis(measure)
        raise ValueError(
            f'{error} `{argument}` may also be a parameter, "period" or a function.'
        ) from None
    return _component_axis(index, label, extremes, examples)
