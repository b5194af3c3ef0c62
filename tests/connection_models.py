"""Systems whose connections are known, from closed forms or from shooting with SciPy."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxorbit as jo

LORENZ_HOMOCLINIC = 13.9265574075


class Nagumo(jo.System):
    """Its front is u = 1 / (1 + exp(-t √(k/2))), at the speed √(2k) (1/2 - a)."""

    a: float = 0.25
    c: float = 0.3
    k: float = 1.0

    def __call__(self, t, x):
        return [x[1], self.c * x[1] + self.k * x[0] * (x[0] - self.a) * (x[0] - 1)]


def front_speed(a, k=1.0):
    return np.sqrt(2 * k) * (0.5 - a)


@functools.cache
def front():
    return jo.find_connection(Nagumo(), [0, 0], [1, 0], "c")


class Pulse(jo.System):
    """FitzHugh and Nagumo's, which has the `PULSE_SPEEDS`."""

    c: float
    epsilon: float = 0.0025

    def __call__(self, t, x):
        u, v, w = x
        return [v, self.c * v + u * (u - 0.2) * (u - 1) + w, self.epsilon * u / self.c]


PULSE_SPEEDS = 0.3854335379, 0.2086977060


class Bogdanov(jo.System):
    b1: float = -0.1
    b2: float = -1.0

    def __call__(self, t, x):
        return [x[1], self.b1 + self.b2 * x[0] + x[0] ** 2 - x[0] * x[1]]


# b1 by b2.
BOGDANOV_HOMOCLINICS = {-0.2: -0.0093736487766, -1.0: -0.2136021984153}


class MorrisLecar(jo.System):
    I: float = 0.0  # noqa: E741
    phi: float = 0.23

    def __call__(self, t, x):
        V, n = x
        m, s = (1 + jnp.tanh((V + 1.2) / 18)) / 2, (1 + jnp.tanh((V - 12) / 17.4)) / 2
        current = self.I - 2 * (V + 60) - 8 * n * (V + 84) - 4 * m * (V - 120)
        return [current / 20, self.phi * jnp.cosh((V - 12) / 34.8) * (s - n)]


class Loop(jo.System):
    """At m = 0, x = 3/2 sech²(t/2) drives linear parts with the rates 1/2 and -0.7 ± √q."""

    m: float = 0.05
    q: float = -0.1

    def __call__(self, t, state):
        x, y, u, v, w = state
        return [y, x - x**2 + self.m * y, u / 2 + x**2, w - 0.7 * v + x**2, self.q * v - 0.7 * w]
