"""Systems whose measures and events have closed forms. Tests share them, and so what is compiled."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxorbit as jo


class Resonator(jo.System):
    damping: float = 0.05
    omega: float = 0.7

    @property
    def forcing_period(self):
        return 2 * np.pi / self.omega

    def __call__(self, t, x):
        force = jnp.cos(self.omega * t) - 2 * self.damping * x["v"] - x["x"]
        return {"x": x["v"], "v": force}


def true_amplitude(damping, omega):
    return ((1 - omega**2) ** 2 + (2 * damping * omega) ** 2) ** -0.5


def amplitude(orbit):
    return orbit.extrema()[1]["x"]


@functools.cache
def response():
    return jo.find_orbit(Resonator(), {"x": 0.0, "v": 0.0})


@functools.cache
def resonance():
    return jo.continue_orbit(response(), "omega", (0.7, 1.2))


class Ellipse(jo.System):
    """Its equilibria have x² + a² = b, an isola that is born at b = 0."""

    a: float = 0.0
    b: float = 1.0

    def __call__(self, t, x):
        return self.b - x**2 - self.a**2


@functools.cache
def isola():
    return jo.continue_equilibrium(jo.find_equilibrium(Ellipse(), 1.0), "a", (-2, 2))


class Parametric(jo.System):
    """Mathieu's equation with a cubic spring."""

    a: float = 0.3
    q: float = 0.3
    damping: float = 0.0
    force: float = 0.0
    forcing_period: float = np.pi

    def __call__(self, t, x):
        stiffness = self.a - 2 * self.q * jnp.cos(2 * t) + x[0] ** 2
        return [x[1], self.force * jnp.cos(2 * t) - self.damping * x[1] - stiffness * x[0]]
