"""The search on 29 chaotic flows, with default options and 20 seconds each.

The shortest orbits are confirmed with SciPy. Name flows as arguments to run only those.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from timing import print_machine, timed

import jaxorbit as jo


def olsen(t: float, u: jax.Array) -> list:
    """The peroxidase-oxidase reaction."""
    a, b, x, y = u
    first, second, third = 0.35 * b * x, 250 * x * x, 0.035 * a * b * y
    return [
        0.8 - 0.1 * a - third,
        0.825 - first - third,
        first - 2 * second + 3 * third - 20 * x + 1e-5,
        2 * second - 5.35 * y - third,
    ]


def coupled_rossler(t: float, u: jax.Array) -> list:
    one = lambda w, x, y, z, other: [
        -w * y - z + 0.05 * (other - x),
        w * x + 0.165 * y,
        0.2 + z * (x - 10),
    ]
    return one(0.99, *u[:3], u[3]) + one(0.95, *u[3:], u[0])


def food_chain(t: float, u: jax.Array) -> list:
    grazed, hunted = 5 * u[0] * u[1] / (1 + 3 * u[0]), 0.1 * u[1] * u[2] / (1 + 2 * u[1])
    return [u[0] * (1 - u[0]) - grazed, grazed - hunted - 0.4 * u[1], hunted - 0.01 * u[2]]


# The field, a point in the basin, and the longest period.
FLOWS = {
    "Chua": (
        lambda t, u: [
            15.6 * (u[1] - u[0] + 5 / 7 * u[0] + 3 / 14 * (abs(u[0] + 1) - abs(u[0] - 1))),
            u[0] - u[1] + u[2],
            -28 * u[1],
        ],
        [0.7, 0, 0],
        10,
    ),
    "Chen": (
        lambda t, u: [
            35 * (u[1] - u[0]),
            -7 * u[0] - u[0] * u[2] + 28 * u[1],
            u[0] * u[1] - 3 * u[2],
        ],
        [-10, 0, 37],
        3,
    ),
    "Lu": (
        lambda t, u: [36 * (u[1] - u[0]), 20 * u[1] - u[0] * u[2], u[0] * u[1] - 3 * u[2]],
        [1, 1, 20],
        3,
    ),
    "Thomas": (lambda t, u: jnp.sin(jnp.roll(u, -1)) - 0.18 * u, [0.1, 0, 0], 80),
    "Halvorsen": (
        lambda t, u: -1.27 * u - 4 * jnp.roll(u, -1) - 4 * jnp.roll(u, -2) - jnp.roll(u, -1) ** 2,
        [-5, 0, 0],
        8,
    ),
    "SprottB": (lambda t, u: [u[1] * u[2], u[0] - u[1], 1 - u[0] * u[1]], [0.05] * 3, 35),
    "SprottC": (lambda t, u: [u[1] * u[2], u[0] - u[1], 1 - u[0] ** 2], [0.05] * 3, 35),
    "SprottD": (lambda t, u: [-u[1], u[0] + u[2], u[0] * u[2] + 3 * u[1] ** 2], [0.05] * 3, 30),
    "SprottF": (lambda t, u: [u[1] + u[2], -u[0] + 0.5 * u[1], u[0] ** 2 - u[2]], [0.05] * 3, 35),
    "SprottG": (lambda t, u: [0.4 * u[0] + u[2], u[0] * u[2] - u[1], -u[0] + u[1]], [0.05] * 3, 40),
    "SprottK": (lambda t, u: [u[0] * u[1] - u[2], u[0] - u[1], u[0] + 0.3 * u[2]], [0.05] * 3, 40),
    "SprottM": (lambda t, u: [-u[2], -(u[0] ** 2) - u[1], 1.7 + 1.7 * u[0] + u[1]], [0.05] * 3, 35),
    "SprottS": (lambda t, u: [-u[0] - 4 * u[1], u[0] + u[2] ** 2, 1 + u[0]], [0.05] * 3, 25),
    "Rucklidge": (
        lambda t, u: [-2 * u[0] + 6.7 * u[1] - u[1] * u[2], u[0], -u[2] + u[1] ** 2],
        [1, 0, 4.5],
        20,
    ),
    "Shimizu": (
        lambda t, u: [u[1], u[0] - 0.75 * u[1] - u[0] * u[2], -0.45 * u[2] + u[0] ** 2],
        [0.1, 0.1, 0.1],
        45,
    ),
    "Arneodo": (
        lambda t, u: [u[1], u[2], 5.5 * u[0] - 3.5 * u[1] - u[2] - u[0] ** 3],
        [0.2, 0.2, -0.75],
        20,
    ),
    "Duffing": (jo.systems.Duffing(gamma=0.5), [1, 0], 32),
    "Lorenz96": (
        lambda t, u: (jnp.roll(u, -1) - jnp.roll(u, 2)) * jnp.roll(u, 1) - u + 8,
        [8.01, 8, 8, 8, 8],
        8,
    ),
    "HindmarshRose": (
        lambda t, u: [
            u[1] + 3 * u[0] ** 2 - u[0] ** 3 - u[2] + 3.25,
            1 - 5 * u[0] ** 2 - u[1],
            0.006 * (4 * (u[0] + 1.6) - u[2]),
        ],
        [-1, -5, 3],
        250,
    ),
    "HyperRossler": (
        lambda t, u: [
            -u[1] - u[2],
            u[0] + 0.25 * u[1] + u[3],
            3 + u[0] * u[2],
            -0.5 * u[2] + 0.05 * u[3],
        ],
        [-10, -6, 0, 10],
        40,
    ),
    # Stiff: Lorenz's x reaches the other equations through a lag of a microsecond.
    "LaggedLorenz": (
        lambda t, u: [
            10 * (u[1] - u[0]),
            28 * u[3] - u[1] - u[3] * u[2],
            u[3] * u[1] - 8 / 3 * u[2],
            1e6 * (u[0] - u[3]),
        ],
        [1, 1, 1, 0],
        4,
    ),
    "Olsen": (olsen, [4, 100, 0.1, 0.1], 60),
    "HenonHeiles": (
        lambda t, u: [u[2], u[3], -u[0] - 2 * u[0] * u[1], -u[1] - u[0] ** 2 + u[1] ** 2],
        [0, -0.2, 0.5, 0],
        30,
    ),
    "CoupledRossler": (coupled_rossler, [1, 1, 0, -3, 2, 0], 25),
    "Lorenz84": (
        lambda t, u: [
            -(u[1] ** 2) - u[2] ** 2 + 0.25 * (8 - u[0]),
            u[0] * u[1] - 4 * u[0] * u[2] - u[1] + 1,
            4 * u[0] * u[1] + u[0] * u[2] - u[2],
        ],
        [1, 1, 1],
        15,
    ),
    "Rikitake": (
        lambda t, u: [-2 * u[0] + u[1] * u[2], -2 * u[1] + (u[2] - 5) * u[0], 1 - u[0] * u[1]],
        [1, 0, 1],
        20,
    ),
    "HastingsPowell": (food_chain, [0.8, 0.2, 8], 400),
    "MooreSpiegel": (
        lambda t, u: [u[1], u[2], -u[2] - (26 - 100 + 100 * u[0] ** 2) * u[1] - 26 * u[0]],
        [0.1, 0, 0],
        8,
    ),
    "Ueda": (
        jo.VectorField(
            lambda t, u, _: [u[1], 7.5 * jnp.cos(t) - 0.05 * u[1] - u[0] ** 3],
            forcing_period=2 * np.pi,
        ),
        [2.5, 0],
        26,
    ),
}


def is_confirmed(field: Callable, orbit: jo.Orbit, method: str) -> bool:
    """Whether SciPy returns to the start, after really moving."""
    span = 0, float(orbit.period)
    path = solve_ivp(field, span, orbit.x0, method, rtol=1e-12, atol=1e-13).y
    size = np.ptp(path, axis=1).max()
    return bool(size > 1e-3 and abs(path[:, -1] - path[:, 0]).max() < 1e-6 * size)


print_machine()
for name in sys.argv[1:] or FLOWS:
    system, x0, max_period = FLOWS[name]
    seconds, orbits = timed(
        lambda s=system, x=x0, p=max_period: jo.search_orbits(s, x, p, max_seconds=20)
    )
    field = jax.jit(lambda t, x, system=system: jnp.asarray(system(t, x)))
    method = "LSODA" if name == "LaggedLorenz" else "DOP853"
    confirmed = [is_confirmed(field, orbit, method) for orbit in orbits[:3]]
    print(
        f"{name:14}{len(orbits):6} orbits, {sum(confirmed)} of {len(confirmed)} confirmed,"
        f" {seconds:.1f} s, {orbits.report.stop_reason}",
        flush=True,
    )
