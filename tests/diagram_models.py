"""Systems whose bifurcations are known, for the tests of equilibria, curves and diagrams."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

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


class Mathieu(jo.System):
    """Mathieu's equation for x - sin 2t and its rate less cos 2t, so that its rest is an orbit."""

    a: float
    q: float
    forcing_period: float = np.pi

    def __call__(self, t, x):
        sine, cosine = jnp.sin(2 * t), jnp.cos(2 * t)
        stiffness = self.a - 2 * self.q * cosine
        return [x[1] + cosine, -stiffness * (x[0] - sine) - 2 * sine]


def multipliers_by_scipy(orbit):
    """Those of the path that SciPy integrates from the orbit's start, which must close."""
    system, size = orbit.system, len(orbit.x0)
    field = lambda t, x: jnp.array(system(t, x))

    @jax.jit
    def rate(t, y):
        tangents = jax.jacfwd(field, 1)(t, y[:size]) @ y[size:].reshape(size, size)
        return jnp.append(field(t, y[:size]), tangents)

    start, span = np.append(orbit.x0, np.eye(size)), (0, float(orbit.period))
    end = solve_ivp(rate, span, start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(end[:size], orbit.x0, atol=1e-9)
    return np.linalg.eigvals(end[size:].reshape(size, size))


@functools.cache
def adaptive_control():
    return jo.bifurcation_diagram(AdaptiveControl(), [0, 0, 0], "alpha", (0.4, 2), depth=1)


@functools.cache
def lorenz_hopf():
    return only("hopf", equilibria(jo.systems.Lorenz(), [8, 8, 27], "rho", (2, 30)).bifurcations)
