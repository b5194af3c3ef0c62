"""What a user writes to describe a delay equation, and its dynamics."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, ScalarLike

from jaxorbit._backend.host import Recent
from jaxorbit._backend.precision import real_dtype
from jaxorbit._delays.past import Substitution, past_of
from jaxorbit._dynamics.declarations import trace_angles, trace_resets
from jaxorbit._dynamics.dynamics import Dynamics, require_point_states
from jaxorbit._dynamics.features import Features, features_of
from jaxorbit._dynamics.function import Skeleton, on_flat_state, traced
from jaxorbit._dynamics.program import Program
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.system import System
from jaxorbit._dynamics.tracing import dynamics_type
from jaxorbit._linalg.generic import generic_direction

# Of the Jacobian at one point, by the present state and every delayed one.
_MOST_ENTRIES = 2**20


class DelaySystem(System):
    """A delay equation x' = f(t, x, past), as an Equinox module whose fields are its parameters.

    `past(d)` is the state at the time t - d, structured like `x`. The delay d may depend on the
    parameters, on t, on x and on other past states, and must not be negative. An array of delays
    gives states with its axes in front.

    Attributes:
        forcing_period, angles: It may declare them, as a `System` does. It has no `resets`.

    Example:
        >>> class Feedback(jo.DelaySystem):  # its period is four delays
        ...     tau: float = 1.0
        ...     def __call__(self, t, x, past):
        ...         return -2 * jnp.tanh(past(self.tau))
        >>> orbit = jo.find_orbit(Feedback(), 0.5)
        >>> print(f"{orbit.period:.6f} {jo.floquet(orbit).max_multiplier:.6f}")
        4.000000 0.219852
    """

    @abc.abstractmethod
    def __call__(  # type: ignore[override]
        self, t: ScalarLike, x: PyTree, past: Callable[[ArrayLike], PyTree]
    ) -> PyTree:
        """The rate of change of `x`, shaped like `x`."""

    def _history(self, t: Array, x: Array) -> Array:
        """The flat state at a time `t` ≤ 0 from the start of a simulation, which begins at `x`."""
        return x


class _Shape(NamedTuple):
    size: int
    delays: int
    # How many calls of `past` in a row a delayed state may rest on.
    depth: int


class _Miscounted(Exception):
    """With the true number of delays."""


# The number of delays with which each system was last traced.
_counts = Recent(256)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DelayDynamics(Dynamics):
    """Its program acts on *arguments*: the state, and then each delayed state. Its first output is
    the rate and then the delays. Where shared code gives it one state, the history is constant."""

    kind = "delay"

    @classmethod
    def traced(cls, call: Callable, skeleton: Skeleton, leaves: tuple, layout: Layout) -> Self:
        count = _counts.get(key := (skeleton.treedef, layout), 1)
        while True:
            if layout.size > DENSE_LIMIT or (1 + count) * layout.size**2 > _MOST_ENTRIES:
                raise ValueError(
                    f"The system has {layout.size} components and {count} delays. A DelaySystem takes "
                    f"up to {DENSE_LIMIT} components, and (1 + delays) × components² up to "
                    f"{_MOST_ENTRIES}. Use a reduced model, or call `past` once for equal delays."
                )
            z = np.zeros((1 + count) * layout.size, real_dtype())
            try:
                return cls(*traced("system", (layout, count), skeleton, leaves, call, z[0], z))
            except _Miscounted as error:
                count = _counts[key] = error.args[0]

    @classmethod
    def outputs(cls, system: Callable, layout: Layout, t: Array, z: Array) -> tuple:
        x, *delayed = jnp.split(z, len(z) // layout.size)
        if trace_resets(system, layout, t, x):
            raise ValueError(
                "A DelaySystem has no `resets`. Write the jump as a switch of the rate, with "
                "`jax.numpy.where` or `sign`."
            )

        def call(t: Array, x: Array) -> Array:
            field = lambda state: system(t, state, past_of(layout, z.dtype))
            return on_flat_state("system", "f(t, x, past)", layout, field, x)

        jaxpr = jax.make_jaxpr(call)(t, x)
        own = Substitution(lambda k: delayed[min(k, len(delayed) - 1)])
        (rate,) = own(jaxpr, t, x)
        # A system that never looks back has one delay, of zero.
        delays = jnp.stack(own.delays) if own.delays else jnp.zeros(1, z.dtype)
        if len(delays) != len(delayed):
            raise _Miscounted(len(delays))
        forcing = getattr(system, "forcing_period", None)
        steady = lambda x: Substitution(lambda k: x)(jaxpr, t + 0.3, x)[0]
        history = system._history(t, x)  # type: ignore[attr-defined]
        return (
            jnp.concatenate([rate, delays]),
            None if forcing is None else jnp.asarray(forcing, z.dtype),
            trace_angles(system, layout, steady, x),
            {},
            {_Shape(layout.size, len(delays), own.depth): (delays, history)},
        )

    @property
    def _shape(self) -> _Shape:
        return next(iter(self.program.outputs[4]))

    @property
    def size(self) -> int:
        return self._shape.size

    @property
    def dimension(self) -> float:  # type: ignore[override]
        return math.inf

    @property
    def delay_count(self) -> int:
        return self._shape.delays

    @property
    def depth(self) -> int:
        """After so many rounds of reading the delays and then the past, all the arguments are right."""
        return self._shape.depth

    @property
    def is_autonomous(self) -> bool:
        return not self.is_forced and not _reads_time(self.program)

    @property
    def features(self) -> Features:
        return features_of(self.program)

    @property
    def has_jumps(self) -> bool:
        return bool(self.features.is_jump.any())

    def constant(self, x: Array) -> Array:
        """The arguments of a constant history."""
        return jnp.tile(x, 1 + self.delay_count)

    def part(self, outputs: PyTree, t: ArrayLike, x: Array) -> PyTree:
        return super().part(outputs, t, self.constant(x) if len(x) == self.size else x)

    def __call__(self, t: ArrayLike, x: Array) -> Array:
        return self.part(self.program.outputs[0], t, x)[: self.size]

    def delays(self, t: ArrayLike, z: Array) -> Array:
        return self.part(self.program.outputs[4][self._shape][0], t, z)

    def history(self, t: ArrayLike, x: Array) -> Array:
        return self.part(self.program.outputs[4][self._shape][1], t, x)

    def arguments(self, t: ArrayLike, x: Array, past: Callable[[Array], Array]) -> Array:
        """`past` gives a row for each delay."""
        z = self.constant(x)
        for _ in range(self.depth):
            z = jnp.append(x, past(self.delays(t, z)))
        return z

    def probed(self, t: Array, x: Array) -> Array:
        z = self.constant(x)
        z = z * (1 + 0.01 * generic_direction(len(z))).astype(z.dtype)
        return self.part(self.program.outputs[0], t, z)


@functools.lru_cache(maxsize=256)
def _reads_time(program: Program) -> bool:
    return program.reads(program.outputs[0], -2)


dynamics_type.register(DelaySystem, lambda system: DelayDynamics)


@require_point_states.register(DelayDynamics)
def _refuse(field: DelayDynamics, caller: str) -> None:
    raise ValueError(
        f"`{caller}` takes no DelaySystem: it follows single states, and the state of a delay equation "
        "is a whole history. Use `find_orbit` from several guesses, `bifurcation_diagram` or `simulate`."
    )
