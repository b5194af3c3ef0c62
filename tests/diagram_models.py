"""Systems whose bifurcations are known, for the tests of equilibria, curves and diagrams."""

import jax.numpy as jnp

import jaxorbit as jo


def kinds(points):
    return [point.kind for point in points]


def only(kind, points):
    (point,) = [point for point in points if point.kind == kind]
    return point


def equilibria(system, guess, parameter, bounds, **options):
    return jo.continue_equilibrium(jo.find_equilibrium(system, guess), parameter, bounds, **options)


class AdaptiveControl(jo.System):
    alpha: float = 1.5
    beta: float = 1.0

    def __call__(self, t, x):
        return [x[1], x[2], -self.alpha * x[2] - self.beta * x[1] - x[0] + x[0] ** 2]


class Lorenz84(jo.System):
    F: float = 3.0
    T: float = 0.04

    def __call__(self, t, state):
        x, y, z, u = state
        return [
            -(y**2) - z**2 - 0.25 * x + 0.25 * self.F - 0.987 * u**2,
            x * y - x * z - y + 0.25,
            x * y + x * z - z,
            -1.04 * u + 0.987 * u * x + self.T,
        ]


LORENZ84_START = [2.9787, -0.03868, 0.05823, -0.02105]


class Circuit(jo.System):
    """AUTO's `tor`, with the imperfection of MatCont's manual."""

    nu: float = -0.9
    eps: float = 0.001

    def __call__(self, t, state):
        x, y, z = state
        cubic = 0.93358 * (y - x) ** 3
        return [
            (0.5 * y - (0.5 + self.nu) * x - 0.32858 * x**3 + cubic) / 0.6,
            0.5 * x + 0.1 * y - z - cubic,
            y + self.eps,
        ]


class Brusselator(jo.System):
    A: float = 1.0
    B: float = 1.5

    def __call__(self, t, x):
        made = x[0] ** 2 * x[1] - self.B * x[0]
        return [self.A - x[0] + made, -made]


class Bautin(jo.System):
    a: float = -0.5
    b: float = 1.0

    def __call__(self, t, x):
        squared = x[0] ** 2 + x[1] ** 2
        growth = self.a + self.b * squared - squared**2
        return [growth * x[0] - x[1], growth * x[1] + x[0]]


class StirredTank(jo.System):
    Da: float = 0.15

    def __call__(self, t, x):
        rate = self.Da * (1 - x[0]) * jnp.exp(x[1])
        return [rate - x[0], 7.06 * rate - 1.74 * x[1]]


class Cusp(jo.System):
    a: float = 0.0
    b: float = 1.0

    def __call__(self, t, x):
        return self.a + self.b * x - x**3
