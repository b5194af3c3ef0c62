"""Ready-made systems. Each is a `System`, so its fields can be freed, swept and continued."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, ScalarLike

from jaxorbit._dynamics.reading import known_smooth
from jaxorbit._dynamics.system import System

__all__ = [
    "CR3BP",
    "CoupledRossler",
    "Duffing",
    "HodgkinHuxley",
    "KuramotoSivashinsky",
    "Lorenz",
    "Rossler",
    "RotorBearing",
    "VanDerPol",
]


def __dir__() -> list[str]:
    return __all__


class Rossler(System):
    """x' = -y - z, y' = x + a y, z' = b + z (x - c). The defaults are Dednam and Botha's.

    Attributes:
        a, b, c: The parameters. A rising `c` doubles the period again and again.

    Example:
        >>> print(f"{jo.find_orbit(jo.systems.Rossler(c=5.0), [0.5, 4.7, 3.0], 11.9).period:.6f}")
        11.904276
    """

    a: float = 0.15
    b: float = 0.2
    c: float = 3.5

    def __call__(self, t: ScalarLike, state: Array) -> Array:
        x, y, z = state
        return jnp.array([-y - z, x + self.a * y, self.b + z * (x - self.c)])


class CoupledRossler(System):
    """Two Rössler oscillators of frequencies `w1` and `w2`, coupled through their first variable.

    The state is (x1, y1, z1, x2, y2, z2). Dednam and Botha, Section 6.

    Attributes:
        w1, w2: The frequencies.
        coupling: Each x' gains this times the other x less its own.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.CoupledRossler(), [5.7, 0, 1.2, 5.3, -2.5, 0.3], 6)
        >>> print(f"{orbit.period:.6f}")
        5.977386
    """

    w1: float = 1.03
    w2: float = 0.97
    coupling: float = 0.13

    def __call__(self, t: ScalarLike, state: Array) -> Array:
        def oscillator(w: float, x: Array, y: Array, z: Array, other: Array) -> list[Array]:
            return [-w * y - z + self.coupling * (other - x), w * x + 0.15 * y, 0.2 + z * (x - 3.5)]

        x1, y1, z1, x2, y2, z2 = state
        return jnp.array(oscillator(self.w1, x1, y1, z1, x2) + oscillator(self.w2, x2, y2, z2, x1))


class RotorBearing(System):
    """A flexible Jeffcott rotor on oil-film bearings, driven by its unbalance at speed `omega`.

    The state is the journal's position (x, y), the disc's, and then their velocities. Time is
    the angle of the shaft. Dednam and Botha, Section 7.

    Attributes:
        omega: The speed of the shaft.
        sigma: The strength of the oil film's force.
        k, d: The stiffness and the damping of the shaft.
        gamma: The ratio of the disc's mass to the journal's.
        beta: The unbalance.
        forcing_period: 2π, one turn.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.RotorBearing(), [0.3, -0.9, 0.3, -0.9, 0, 0, 0, 0])
        >>> print(f"{orbit.period:.4f}", np.round(orbit.x0[:2], 3))
        6.2832 [ 0.343 -0.899]
    """

    omega: float = 1.2
    sigma: float = 0.843
    k: float = 5893.9
    d: float = 7.677
    gamma: float = 16.0
    beta: float = 0.14328

    @property
    def forcing_period(self) -> float:
        return 2 * math.pi

    def __call__(self, t: ScalarLike, state: Array) -> Array:
        x, y, disc_x, disc_y, vx, vy, disc_vx, disc_vy = state
        film_x, film_y = _oil_film_force(x, y, vx, vy)
        damping, stiffness, weight = self.d / self.omega, self.k / self.omega**2, self.omega**-2
        shaft_x = damping * (disc_vx - vx) + stiffness * (disc_x - x)
        shaft_y = damping * (disc_vy - vy) + stiffness * (disc_y - y)
        accelerations = [
            shaft_x - self.sigma / self.omega * film_x,
            shaft_y - self.sigma / self.omega * film_y - weight,
            self.beta * jnp.cos(t) - shaft_x / self.gamma,
            self.beta * jnp.sin(t) - shaft_y / self.gamma - weight,
        ]
        return jnp.array([vx, vy, disc_vx, disc_vy, *accelerations])


def _oil_film_force(x: Array, y: Array, vx: Array, vy: Array) -> tuple[Array, Array]:
    squared = x**2 + y**2
    eccentricity = jnp.sqrt(squared)
    squeeze = (x * vx + y * vy) / eccentricity
    wedge = 1 - 2 * (x * vy - y * vx) / squared
    gap, spread = 1 - squared, 2 + squared
    radial = 6 * squared * wedge / (gap * spread)
    radial += 3 * squeeze / (gap * jnp.sqrt(gap)) * (math.pi - 16 / (math.pi * spread))
    tangential = 3 * math.pi * eccentricity * wedge / (jnp.sqrt(gap) * spread)
    tangential += 12 * eccentricity * squeeze / (gap * spread)
    cos, sin = -x / eccentricity, -y / eccentricity
    return -radial * cos - tangential * sin, tangential * cos - radial * sin


class Lorenz(System):
    """x' = sigma (y - x), y' = rho x - y - x z, z' = x y - beta z.

    Attributes:
        sigma, rho, beta: The parameters. The defaults are the usual chaotic ones.

    Example:
        >>> print(f"{jo.find_orbit(jo.systems.Lorenz(), [13.8, 19.6, 27], 1.56).period:.6f}")
        1.558652
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3

    def __call__(self, t: ScalarLike, state: Array) -> Array:
        x, y, z = state
        return jnp.array([self.sigma * (y - x), self.rho * x - y - x * z, x * y - self.beta * z])


class VanDerPol(System):
    """x' = y, y' = mu (1 - x²) y - x.

    Attributes:
        mu: The strength of the damping. A large one makes the system stiff.

    Example:
        >>> print(f"{jo.find_orbit(jo.systems.VanDerPol(), [2, 0], 6.7).period:.6f}")
        6.663287
    """

    mu: float = 1.0

    def __call__(self, t: ScalarLike, state: Array) -> Array:
        x, y = state
        return jnp.array([y, self.mu * (1 - x**2) * y - x])


class Duffing(System):
    """x'' + delta x' + alpha x + beta x³ = gamma cos(omega t). The defaults have two wells.

    The state is (x, x').

    Attributes:
        delta: The damping.
        alpha, beta: The linear and the cubic stiffness.
        gamma, omega: The amplitude and the angular frequency of the forcing.
        forcing_period: 2π / omega.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Duffing(), [0.57, 0.41])
        >>> print(f"{orbit.period:.4f}", np.round(orbit.x0, 4))
        5.2360 [0.5684 0.4127]
    """

    delta: float = 0.3
    alpha: float = -1.0
    beta: float = 1.0
    gamma: float = 0.2
    omega: float = 1.2

    @property
    def forcing_period(self) -> float:
        return 2 * math.pi / self.omega

    def __call__(self, t: ScalarLike, state: Array) -> Array:
        x, v = state
        spring = self.alpha * x + self.beta * x**3
        return jnp.array([v, self.gamma * jnp.cos(self.omega * t) - self.delta * v - spring])


class HodgkinHuxley(System):
    """The squid axon under a steady current `I`. The state is (V, m, h, n), V in mV above rest.

    Time is in ms.

    Attributes:
        I: The current, in µA/cm².
        EL, ENa, EK: The reversal potentials of the leak, sodium and potassium, in mV above rest.
        gL, gNa, gK: Their greatest conductances, in mS/cm².

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.HodgkinHuxley(I=0.0), [0, 0.05, 0.6, 0.3])
        >>> print(rest.stable, np.round(rest.x[1:], 3))  # each gate at α / (α + β) for V = 0
        True [0.053 0.596 0.318]
    """

    I: float = 10.0  # noqa: E741
    EL: float = 10.599
    ENa: float = 115.0
    EK: float = -12.0
    gL: float = 0.3
    gNa: float = 120.0
    gK: float = 36.0

    def __call__(self, t: ScalarLike, state: Array) -> Array:
        v, m, h, n = state
        sodium = self.gNa * m**3 * h * (v - self.ENa)
        potassium = self.gK * n**4 * (v - self.EK)
        return jnp.array(
            [
                self.I - sodium - potassium - self.gL * (v - self.EL),
                _over_expm1((25 - v) / 10) * (1 - m) - 4 * jnp.exp(-v / 18) * m,
                0.07 * jnp.exp(-v / 20) * (1 - h) - h / (jnp.exp((30 - v) / 10) + 1),
                0.1 * _over_expm1((10 - v) / 10) * (1 - n) - 0.125 * jnp.exp(-v / 80) * n,
            ]
        )


@known_smooth
def _over_expm1(u: Array) -> Array:
    """u / (exp(u) - 1), with its derivatives intact through u = 0."""
    near = abs(u) < 1e-2
    away = jnp.where(near, 1, u)
    return jnp.where(near, 1 - u / 2 + u**2 / 12 - u**4 / 720, away / jnp.expm1(away))


class CR3BP(System):
    """The circular restricted three-body problem in the rotating frame.

    The state is (x, y, z, vx, vy, vz), and the primaries lie at x = -mu and x = 1 - mu.

    Attributes:
        mu: The mass ratio. The default is the Earth-Moon value of JPL's catalogue of periodic
            orbits.

    Example:
        >>> system = jo.systems.CR3BP(0.01)
        >>> l4 = jo.find_equilibrium(system, [0.49, 0.87, 0, 0, 0, 0])
        >>> print(np.round(l4.x[:2], 4), f"{system.jacobi(l4.x):.4f}")  # 3 - mu (1 - mu)
        [0.49  0.866] 2.9901
    """

    mu: float = 0.01215058560962404

    def _distances(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        across = y**2 + z**2
        return jnp.sqrt((x + self.mu) ** 2 + across), jnp.sqrt((x - 1 + self.mu) ** 2 + across)

    def __call__(self, t: ScalarLike, state: Array) -> Array:
        x, y, z, vx, vy, vz = state
        r1, r2 = self._distances(x, y, z)
        pull1, pull2 = (1 - self.mu) / r1**3, self.mu / r2**3
        ax = x + 2 * vy - pull1 * (x + self.mu) - pull2 * (x - 1 + self.mu)
        return jnp.array([vx, vy, vz, ax, y - 2 * vx - (pull1 + pull2) * y, -(pull1 + pull2) * z])

    def jacobi(self, state: ArrayLike) -> Array:
        """The Jacobi constant, which the motion conserves.

        Args:
            state: A state, or an array of states along its leading axes.

        Returns:
            One number for each state.
        """
        x, y, z, vx, vy, vz = jnp.moveaxis(jnp.asarray(state), -1, 0)
        r1, r2 = self._distances(x, y, z)
        return x**2 + y**2 + 2 * (1 - self.mu) / r1 + 2 * self.mu / r2 - vx**2 - vy**2 - vz**2


class KuramotoSivashinsky(System):
    """u_t = -u u_x - u_xx - u_xxxx on a ring of length `L`, with zero mean, in Fourier modes.

    With u = sum of a_k exp(2 pi i k x / L), the state is the real parts of a_1 to a_modes and
    then their imaginary parts. The product is computed without aliasing.

    Attributes:
        L: The length of the ring.
        modes: How many complex modes are kept. It sets the state's size, and is no parameter.

    Example:
        >>> system = jo.systems.KuramotoSivashinsky(L=4 * np.pi, modes=2)
        >>> cosine = jnp.array([0.5, 0, 0, 0])  # u = cos(x / 2)
        >>> print(np.round(system.profile(cosine, 3), 6))
        [ 1.  -0.5 -0.5]
        >>> print(f"{system(0, cosine)[0] / cosine[0]:.4f}")  # it grows at 1/2² - 1/2⁴
        0.1875
    """

    L: float = 22.0
    modes: int = eqx.field(default=32, static=True)

    def _waves(self, points: int) -> np.ndarray:
        turns = np.outer(np.arange(points), np.arange(1, self.modes + 1)) % points
        angles = 2 * np.pi * turns / points
        return np.concatenate([np.cos(angles), -np.sin(angles)], 1)

    def __call__(self, t: ScalarLike, state: Array) -> Array:
        waves = self._waves(3 * self.modes + 1)
        real, imaginary = jnp.split((2 * waves @ state) ** 2 @ (waves / len(waves)), 2)
        q = 2 * math.pi / self.L * jnp.arange(1.0, self.modes + 1)
        growth = jnp.tile(q**2 - q**4, 2)
        return growth * state + jnp.concatenate([q * imaginary, -q * real]) / 2

    def profile(self, state: ArrayLike, points: int = 128) -> Array:
        """u at equally spaced places, from x = 0.

        Args:
            state: A state, or an array of states along its leading axes.
            points: How many places.

        Returns:
            The values of u, along the last axis.
        """
        return jnp.asarray(state) @ (2 * self._waves(points).T)

    def shift(self, state: Array, distance: ScalarLike) -> Array:
        """Move along the ring, which is a symmetry of the equation.

        Args:
            state: The state of u(x).
            distance: How far.

        Returns:
            The state of u(x + distance).
        """
        angles = 2 * math.pi * distance / self.L * jnp.arange(1.0, self.modes + 1)
        (real, imaginary), cos, sin = jnp.split(state, 2), jnp.cos(angles), jnp.sin(angles)
        return jnp.concatenate([cos * real - sin * imaginary, sin * real + cos * imaginary])

    def reflect(self, state: Array) -> Array:
        """Mirror the ring, which is a symmetry of the equation.

        Args:
            state: The state of u(x).

        Returns:
            The state of -u(-x).
        """
        real, imaginary = jnp.split(state, 2)
        return jnp.concatenate([-real, imaginary])
