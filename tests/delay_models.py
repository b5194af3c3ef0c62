"""Delay equations with known answers."""

import jax.numpy as jnp
import numpy as np

import jaxorbit as jo

# The Hopf point of Mackey and Glass's x = 1, and the period of Rössler's simplest orbit.
ONSET = np.arccos(-1 / 4) / 15**0.5
ROSSLER_PERIOD = 5.901678539143


class MackeyGlass(jo.DelaySystem):
    tau: float = 1.0
    beta: float = 2.0

    def __call__(self, t, x, past):
        return self.beta * past(self.tau) / (1 + past(self.tau) ** 10) - x


class Hutchinson(jo.DelaySystem):
    r: float = 1.8

    def __call__(self, t, x, past):
        return self.r * x * (1 - past(1.0))


class KaplanYorke(jo.DelaySystem):
    """It has an orbit whose period is four delays."""

    tau: float = 1.0

    def __call__(self, t, x, past):
        return -2 * jnp.tanh(past(self.tau))


class Pyragas(jo.DelaySystem):
    K: float = 0.2
    tau: float = ROSSLER_PERIOD

    def __call__(self, t, x, past):
        control = self.K * (past(self.tau)[1] - x[1])
        return [-x[1] - x[2], x[0] + 0.2 * x[1] + control, 0.2 + x[2] * (x[0] - 6.5)]


class Humphries(jo.DelaySystem):
    k1: float = 5.0
    k2: float = 2.3

    def __call__(self, t, u, past):
        return -4.75 * u - self.k1 * past(1.3 + u) - self.k2 * past(6 + u)


class Forced(jo.DelaySystem):
    forcing_period = np.pi

    def __call__(self, t, x, past):
        return -x - past(1.0) / 2 + jnp.cos(2 * t)


class Relay(jo.DelaySystem):
    def __call__(self, t, x, past):
        return -jnp.sign(past(1.0))


class Linear(jo.DelaySystem):
    a: float = -1.0
    b: float = -2.0
    tau: float = 1.0

    def __call__(self, t, x, past):
        return self.a * x + self.b * past(self.tau)


class Wobbling(jo.DelaySystem):
    """Its delay moves with the time, and its orbit is sin t."""

    depth: float = 0.5
    forcing_period = 2 * np.pi

    def __call__(self, t, x, past):
        delay = 1 + self.depth * jnp.sin(t)
        return jnp.sin(t) - x + jnp.sin(t - delay) ** 3 - past(delay) ** 3 + jnp.cos(t)


class Bautin(jo.DelaySystem):
    """The feedback vanishes on its circles, where mu + b r² = r⁴. They fold at mu = -b² / 4."""

    mu: float = -0.1
    b: float = 1.0

    def __call__(self, t, x, past):
        growth = self.mu + self.b * (x @ x) - (x @ x) ** 2
        return growth * x + jnp.array([-x[1], x[0]]) + 0.1 * (past(2 * np.pi) - x)


class Driven(jo.DelaySystem):
    """A unit circle, beside a linear equation whose roots are the other exponents."""

    b: float = -1.0
    tau: float = 1.0

    def __call__(self, t, x, past):
        growth = 1 - x[0] ** 2 - x[1] ** 2
        return [growth * x[0] - x[1], growth * x[1] + x[0], self.b * past(self.tau)[2] + x[0] / 4]


class Turning(jo.DelaySystem):
    """A tool that cuts the surface which it left one turn before."""

    width: float = 0.01
    tau: float = 5.0

    def __call__(self, t, x, past):
        chip = past(self.tau)[0] - x[0]
        return [x[1], -0.1 * x[1] - x[0] + self.width * (chip + 0.3 * chip**3)]


def sine(amplitude, period):
    ts = np.linspace(0, period, 65)
    return jo.Trajectory(ts, amplitude * np.sin(2 * np.pi * ts / period))


def circle(radius, size=2):
    ts = np.linspace(0, 2 * np.pi, 65)
    return jo.Trajectory(ts, radius * np.column_stack([np.cos(ts), np.sin(ts), 0 * ts])[:, :size])
