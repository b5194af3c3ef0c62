"""Maps, each in a new process with compilation."""

import jax
import jax.numpy as jnp
import numpy as np
from timing import first_calls

import jaxorbit as jo


class Henon(jo.Map):
    def __call__(self, x: jax.Array) -> list:
        return [1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]]


class Logistic(jo.Map):
    r: float = 2.5

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.r * x * (1 - x)


class Lattice(jo.Map):
    def __call__(self, x: jax.Array) -> jax.Array:
        own = Logistic(3.2)(x)
        return 0.8 * own + 0.1 * (jnp.roll(own, 1) + jnp.roll(own, -1))


def search() -> str:
    return f"{len(jo.search_orbits(Henon(), [0.1, 0.1], 20, progress=False))} cycles"


def cascade() -> str:
    diagram = jo.bifurcation_diagram(Logistic(), 0.6, "r", (2.5, 3.6), progress=False)
    return f"doublings at {[round(point.value, 8) for point in diagram.bifurcations]}"


def lattice() -> str:
    cycle = jo.find_orbit(Lattice(), 0.5 + 0.01 * np.sin(np.arange(1000)), 2)
    return f"largest multiplier {float(jo.floquet(cycle).max_multiplier):.10f}, true 0.16"


first_calls(search, cascade, lattice)
