"""Maps whose cycles are known."""

import jax.numpy as jnp
import numpy as np

import jaxorbit as jo


class Logistic(jo.Map):
    r: float = 3.2

    def __call__(self, x):
        return self.r * x * (1 - x)


class Henon(jo.Map):
    a: float = 1.4
    b: float = 0.3

    def __call__(self, x):
        return [1 - self.a * x[0] ** 2 + x[1], self.b * x[0]]


class DelayedLogistic(jo.Map):
    r: float = 1.9

    def __call__(self, x):
        return [self.r * x[0] * (1 - x[1]), x[0]]


class Circle(jo.Map):
    omega: float = 0.5
    k: float = 0.8
    wraps: bool = True
    angles = {0: 1.0}

    def __call__(self, x):
        lift = x + self.omega - self.k / (2 * np.pi) * jnp.sin(2 * np.pi * x)
        return lift % 1 if self.wraps else lift


class Tent(jo.Map):
    slope: float = 1.8

    def __call__(self, x):
        return self.slope * jnp.where(x < 0.5, x, 1 - x)


class Lattice(jo.Map):
    """Logistic maps on a ring, with diffusion."""

    r: float = 3.2
    coupling: float = 0.3

    def __call__(self, x):
        y = self.r * x * (1 - x)
        return y + self.coupling / 2 * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1))


def two_cycle(r):
    """Of the logistic map, the lower point first. Its multiplier is 4 + 2r - r²."""
    return (r + 1 + np.array([-1, 1]) * np.sqrt((r - 3) * (r + 1))) / (2 * r)
