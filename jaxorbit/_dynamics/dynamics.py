"""All that the library knows of a system."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import ClassVar, Generic, ParamSpec, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.precision import real_dtype
from jaxorbit._backend.values import namespace
from jaxorbit._dynamics.features import Features, rate_at
from jaxorbit._dynamics.function import Function, Skeleton, traced
from jaxorbit._dynamics.program import Program
from jaxorbit._dynamics.state import Layout


@dataclasses.dataclass(frozen=True)
class Dynamics(Function, abc.ABC):
    """A system's traced equations, which act on flat states. It is a pytree of its numbers.

    A kind of system has a subclass, which it registers with `tracing.dynamics_type`.
    """

    # Its name in saved files.
    kind: ClassVar[str]

    @classmethod
    @abc.abstractmethod
    def outputs(cls, system: Callable, layout: Layout, t: Array, x: Array) -> tuple:
        """What is traced, once: the rate, the forcing period or None, the periods of the angles by
        index, and the resets by number and direction. A kind may add more."""

    @classmethod
    def traced(cls, call: Callable, skeleton: Skeleton, leaves: tuple, layout: Layout) -> Self:
        """From `call(system, t, x)`, which gives those outputs."""
        x = np.zeros(layout.size, real_dtype())
        return cls.of(*traced("system", layout, skeleton, leaves, call, x[0], x))

    @classmethod
    def of(cls, leaves: tuple, captured: tuple, program: Program) -> Self:
        """From a `program` with those outputs."""
        return cls(leaves, captured, program)

    @property
    @abc.abstractmethod
    def is_autonomous(self) -> bool:
        """Whether any shift in time takes a solution to another. An orbit then has a free period,
        a free phase and a trivial multiplier."""

    @property
    @abc.abstractmethod
    def features(self) -> Features:
        """What a propagator has to look out for."""

    def checked_times(self, ts: Array) -> Array:
        """Times from a user, in the working precision. Those that mean nothing are refused."""
        return namespace(ts).asarray(ts, real_dtype())

    def shown_times(self, ts: Array) -> Array:
        """Times and periods in the type that a user gets."""
        return ts

    def __call__(self, t: ArrayLike, x: Array) -> Array:
        """The rate: how much the state changes in unit time."""
        return self.part(self.program.outputs[0], t, x)

    def rate_near_rest(self, x: Array) -> Array:
        """The rate, as the equations of an equilibrium and its bifurcations take it."""
        return self(0, x)

    def held_rate(self, marks: Array | None, t: ArrayLike, x: Array) -> Array:
        """With its switches held by `marks`. Where those are NaN or None, they fall freely."""
        return rate_at(self, marks, t, x)

    def probed(self, t: Array, x: Array) -> Array:
        """Values that tell these equations from others."""
        return self(t, x)

    def part(self, outputs: PyTree, t: ArrayLike, x: Array) -> PyTree:
        inputs = *self.captured, *self.leaves, jnp.asarray(t, x.dtype), x
        return self.program.call_part(outputs, *inputs)

    @property
    def size(self) -> int:
        return self.program.output_size

    @property
    def dimension(self) -> int:
        """In how many directions a state can be moved, and so the number of its multipliers."""
        return self.size

    @property
    def is_forced(self) -> bool:
        return self.program.outputs[1] is not None

    def declared_forcing_period(self) -> Array:
        return self.part(self.program.outputs[1], 0, jnp.zeros(self.size))

    @property
    def angles(self) -> tuple[int, ...]:
        return tuple(self.program.outputs[2])

    def turns(self, x: Array) -> Array:
        """For each component, the period if it is an angle, and otherwise zero."""
        periods = self.part(self.program.outputs[2], 0, x)
        return jnp.stack([periods.get(index, jnp.zeros((), x.dtype)) for index in range(self.size)])

    @property
    def has_resets(self) -> bool:
        return bool(self.program.outputs[3])

    def resets(self, t: ArrayLike, x: Array) -> list[tuple[Array, Array, Array]]:
        """The values of `when`, `to` and `provided` of each."""
        return list(self.part(self.program.outputs[3], t, x).values())

    def reset(self, number: int, t: ArrayLike, x: Array) -> Array:
        """The value of `to` of one."""
        to, place = list(self.program.outputs[3].values())[number][1], (jnp.asarray(t, x.dtype), x)
        return self.program.call_sparingly(to, self.captured, self.leaves, place)


def require_second_derivatives(field: Dynamics) -> None:
    """They would lack what comes from the moving times at which the units of a network bend."""
    if field.features.has_kinked_layer:
        raise ValueError(
            "Derivatives of multipliers, and second derivatives of an orbit, cannot be had through "
            "the kinks of a network's layer, such as `relu`. Use a smooth activation, such as `tanh` "
            "or `softplus`."
        )


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class KindDispatch(Generic[_Arguments, _Result]):
    """A function for which a kind of system may `register` its own, by its `Dynamics`."""

    def __init__(
        self, default: Callable[_Arguments, _Result], read: Callable[..., Dynamics]
    ) -> None:
        self._table, self._read = functools.singledispatch(default), read
        self.register, self.of_kind = self._table.register, self._table.dispatch

    def __call__(self, *args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        return self._table.dispatch(type(self._read(args[0])))(*args, **options)


def by_kind(
    path: str = "",
) -> Callable[[Callable[_Arguments, _Result]], KindDispatch[_Arguments, _Result]]:
    """`path` is the attributes that lead from the first argument to the dynamics."""
    read = operator.attrgetter(path) if path else lambda field: field
    return lambda default: KindDispatch(default, read)


@by_kind()
def require_point_states(field: Dynamics, caller: str) -> None:
    """Refuse a system whose state at one time does not say where it goes."""
