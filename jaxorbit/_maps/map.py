"""What a user writes to describe a map, and its dynamics."""

import abc
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.precision import epsilon
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._dynamics.declarations import trace_angles, trace_resets
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.features import PLAIN, Features
from jaxorbit._dynamics.function import on_flat_state
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.system import System
from jaxorbit._dynamics.tracing import dynamics_type


class Map(System):
    """An iterated map x → f(x), as an Equinox module whose fields are its parameters.

    Its orbits are cycles, and their `period` is a whole number of steps. A fixed point is an orbit
    of period 1.

    Attributes:
        angles: It may declare them, as a `System` does.

    Example:
        >>> class Logistic(jo.Map):
        ...     r: float = 3.2
        ...     def __call__(self, x):
        ...         return self.r * x * (1 - x)
        >>> cycle = jo.find_orbit(Logistic(), 0.5, 2)
        >>> print(cycle.sample().xs.round(4), jo.floquet(cycle).multipliers.real.round(4))
        [0.513  0.7995] [0.16]
    """

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> PyTree:  # type: ignore[override]
        """The next state, shaped like `x`."""


def whole_steps(ts: Array) -> Array:
    """Times rounded down to steps. A share of a period times that period may fall a little short."""
    return namespace(ts).floor(ts + max(1e-8, 8 * epsilon()) * (abs(ts) + 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MapDynamics(Dynamics):
    """Its rate is the change in one step, and its last output the next state."""

    kind = "map"

    @classmethod
    def outputs(cls, system: Callable, layout: Layout, t: Array, x: Array) -> tuple:
        if trace_resets(system, layout, t, x):
            raise ValueError(
                "A Map has no `resets`. Write the jump into it with `jax.numpy.where`."
            )
        image = functools.partial(on_flat_state, "system", "f(x)", layout, system)
        angles = trace_angles(system, layout, lambda x: image(x) - x, x, wraps=True)
        return (after := image(x)) - x, None, angles, {}, after

    @property
    def is_autonomous(self) -> bool:
        return False

    @property
    def features(self) -> Features:
        # Nothing can hide between two steps.
        return PLAIN

    def image(self, x: Array) -> Array:
        return self.part(self.program.outputs[4], 0, x)

    def checked_times(self, ts: Array) -> Array:
        ts = super().checked_times(ts)
        if is_traced(ts):
            return jnp.where(ts == jnp.round(ts), ts, np.nan)
        if np.any(wrong := ts != np.round(ts)):
            raise ValueError(
                f"A Map has states only at whole numbers of steps, not at {ts[wrong][0]:g}. Pass integers."
            )
        return ts

    def shown_times(self, ts: Array) -> Array:
        library = np if isinstance(ts, np.ndarray | np.generic) else jnp
        steps = library.nan_to_num(library.asarray(whole_steps(ts)))
        return steps.astype(jax.dtypes.canonicalize_dtype(int))


dynamics_type.register(Map, lambda system: MapDynamics)
