"""Published models with switches, resets and angles, written as their authors wrote them."""

import jax.numpy as jnp
import numpy as np

import jaxorbit as jo


class Dose(jo.System):
    start: float = 19.0
    width: float = 1 / 12
    forcing_period: float = 24.0

    def __call__(self, t, x):
        since = t % 24 - self.start
        dose = jnp.where((since >= 0) & (since < self.width), 100 / self.width, 0)
        return -0.2 * x + 5 + 2.5 * jnp.sin(2 * np.pi * t / 24) + dose


def dose_at_midnight(start, width):
    w = 2 * np.pi / 24
    given = 100 / width * (np.exp(0.2 * min(start + width, 24)) - np.exp(0.2 * start)) / 0.2
    return 25 - 2.5 * w / (0.04 + w**2) + given / np.expm1(4.8)


class SquareWave(jo.System):
    duty: float = 0.3
    forcing_period: float = 1.0

    def __call__(self, t, x):
        return -x + jnp.where(t % 1 < self.duty, 1, -1)


class Relay(jo.System):
    damping: float = 0.5

    def __call__(self, t, x):
        return [x[1], jnp.sign(x[1]) - self.damping * x[1] - x[0]]


class DryFriction(jo.System):
    friction: float = 0.2
    forcing_period: float = 2 * np.pi / 0.8

    def __call__(self, t, x):
        return [x[1], jnp.cos(0.8 * t) - x[0] - self.friction * jnp.sign(x[1])]


class Belt(jo.System):
    speed: float = 0.2

    def __call__(self, t, x):
        u = self.speed - x[1]
        return [x[1], -x[0] + jnp.sign(u) / (1 + 3 * abs(u))]


class Impacts(jo.System):
    """COCO's example, with the forcing's phase `shift` at t = 0."""

    A: float = 1.0
    shift: float = np.pi
    forcing_period: float = 2 * np.pi

    def __call__(self, t, x):
        return [x[1], self.A * jnp.cos(t + self.shift) - 0.1 * x[1] - x[0]]

    @property
    def resets(self):
        return [jo.Reset(lambda t, x: x[0] - 1, lambda t, x: [x[0], -0.8 * x[1]], direction=1)]


class Walker(jo.System):
    """The simplest walker (Garcia et al., 1998). The state is (θ, θ', φ, φ')."""

    slope: float = 0.009

    def __call__(self, t, x):
        theta, theta_rate, phi, phi_rate = x
        fall = jnp.sin(theta - self.slope)
        swing = fall + (theta_rate**2 - jnp.cos(theta - self.slope)) * jnp.sin(phi)
        return [theta_rate, fall, phi_rate, swing]

    @property
    def resets(self):
        in_front = lambda t, x: x[0] < -0.05
        land = lambda t, x: after_landing(-x[0], x[1] * jnp.cos(2 * x[0]))
        return [jo.Reset(lambda t, x: x[2] - 2 * x[0], land, direction=1, provided=in_front)]


def after_landing(theta, rate):
    return [theta, rate, 2 * theta, rate * (1 - jnp.cos(2 * theta))]


class Izhikevich(jo.System):
    current: float = 10.0

    def __call__(self, t, x):
        v, u = x
        return [0.04 * v**2 + 5 * v + 140 + self.current - u, 0.02 * (0.2 * v - u)]

    resets = (jo.Reset(lambda t, x: x[0] - 30, lambda t, x: [-65.0, x[1] + 8], direction=1),)


class RimlessWheel(jo.System):
    slope: float = 0.08
    alpha: float = np.pi / 8

    def __call__(self, t, x):
        return [x[1], 9.81 * jnp.sin(x[0])]

    @property
    def resets(self):
        land = lambda t, x: [self.slope - self.alpha, x[1] * jnp.cos(2 * self.alpha)]
        return [jo.Reset(lambda t, x: x[0] - self.slope - self.alpha, land)]


class Junction(jo.System):
    bias: float = 1.2
    angles = (0,)

    def __call__(self, t, x):
        return [x[1], self.bias - 0.5 * x[1] - jnp.sin(x[0])]


class Pendulum(jo.System):
    g: float = 1.35
    forcing_period: float = 3 * np.pi
    angles = (0,)

    def __call__(self, t, x):
        return [x[1], self.g * jnp.cos(2 * t / 3) - x[1] / 2 - jnp.sin(x[0])]
