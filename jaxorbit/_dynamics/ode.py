"""The dynamics of x' = f(t, x)."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxorbit._dynamics.declarations import trace_angles, trace_resets
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.features import Features, features_of
from jaxorbit._dynamics.function import on_flat_state
from jaxorbit._dynamics.program import Program
from jaxorbit._dynamics.state import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ODE(Dynamics):
    kind = "ode"

    @classmethod
    def outputs(cls, system: Callable, layout: Layout, t: Array, x: Array) -> tuple:
        def rate(t: Array, x: Array) -> Array:
            return on_flat_state("system", "f(t, x)", layout, lambda state: system(t, state), x)

        forcing = getattr(system, "forcing_period", None)
        return (
            rate(t, x),
            None if forcing is None else jnp.asarray(forcing, x.dtype),
            trace_angles(system, layout, lambda x: rate(t + 0.3, x), x),
            trace_resets(system, layout, t, x),
        )

    @property
    def is_autonomous(self) -> bool:
        return not self.is_forced and not _reads_time(self.program)

    @property
    def features(self) -> Features:
        return features_of(self.program)


@functools.lru_cache(maxsize=256)
def _reads_time(program: Program) -> bool:
    return program.reads((program.outputs[0], *program.outputs[3:]), -2)
