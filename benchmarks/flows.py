"""The search on twenty chaotic flows, with default options and 20 seconds each.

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
}


def is_confirmed(field: Callable, orbit: jo.Orbit) -> bool:
    """Whether SciPy returns to the start, after really moving."""
    span = 0, float(orbit.period)
    path = solve_ivp(field, span, orbit.x0, "DOP853", rtol=1e-12, atol=1e-13).y
    size = np.ptp(path, axis=1).max()
    return bool(size > 1e-3 and abs(path[:, -1] - path[:, 0]).max() < 1e-6 * size)


print_machine()
for name in sys.argv[1:] or FLOWS:
    system, x0, max_period = FLOWS[name]
    seconds, orbits = timed(
        lambda s=system, x=x0, p=max_period: jo.search_orbits(s, x, p, max_seconds=20)
    )
    field = jax.jit(lambda t, x, system=system: jnp.asarray(system(t, x)))
    confirmed = [is_confirmed(field, orbit) for orbit in orbits[:3]]
    print(
        f"{name:14}{len(orbits):6} orbits, {sum(confirmed)} of {len(confirmed)} confirmed,"
        f" {seconds:.0f} s, {orbits.report.stop_reason}",
        flush=True,
    )
