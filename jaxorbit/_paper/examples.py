"""Each orbit of the paper, solved from a rough guess, with the values that the paper prints."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxorbit as jo
from jaxorbit.systems import CoupledRossler, Rossler, RotorBearing


class Example(NamedTuple):
    system: jo.System
    guess: list[float]
    period_guess: float | None
    printed_period: float | None
    printed_multiplier: float | None
    # The printed period is the one of 1,024 fifth-order steps, whose own error sets this.
    period_tolerance: float = 1e-10


# The point and period of Zhou et al., from which the paper starts.
TABLE_1_GUESS = [2.7002161609, 3.4723025491, 3.0], 5.92030065
TABLE_1_PRINTED = 2.6286556703142154, 3.5094562051716300, 5.9203402481939138

EXAMPLES = {
    "Fig. 2a": Example(Rossler(), [2.7, 3.5, 3.0], 5.9, TABLE_1_PRINTED[2], 0.812252),
    "Fig. 2c": Example(Rossler(c=5.0), [0.5, 4.7, 3.0], 11.9, None, 0.572052),
    "Fig. 3a": Example(
        Rossler(0.2639519863856384, 0.0076361389339972, 28.4349476839393454),
        [-28.1, 0, 0.0001],
        6.0,
        6.0368126768371511,
        5.635982,
        2e-10,
    ),
    "Fig. 3b": Example(
        Rossler(0.2511744525989691, 0.0681976088482620, 29.4473072446435609),
        [-28.4, 0, 0.001],
        6.1,
        6.1360301575904730,
        4.552192,
        2e-10,
    ),
    "Fig. 3c": Example(
        Rossler(-0.0360057068462920, -56.9446489079999978, 42.8808270302575707),
        [-18.3, 1, -0.93],
        6.3,
        6.2906328270213132,
        1.037877,
    ),
    "Fig. 3d": Example(
        Rossler(-0.1323654753343560, -262.2015992062510463, 46.9462750789147378),
        [-13.7, 6, -4.3],
        6.35,
        6.3510302249381043,
        1.070770,
    ),
    "Fig. 4a": Example(
        Rossler(0.2591659663922890, 0.0157490292455600, 28.9026881232841184),
        [-28.3, 0, 0.0003],
        6.1,
        6.0692872165404559,
        5.301613,
        2e-10,
    ),
    "Fig. 4b": Example(
        Rossler(-0.5160312363632790, -211.2660719529740447, 27.0217872597939994),
        [-4.3, 10, -6.8],
        7.7,
        7.6628544529751386,
        2.597276,
    ),
    "Fig. 4c": Example(
        Rossler(-0.4931680147640250, -181.9747123841032987, 24.8103827712413185),
        [-3.2, 9, -6.5],
        7.5,
        7.4670894888859385,
        1.844971,
    ),
    "Fig. 4d": Example(
        Rossler(0.2573147265532380, 0.5728277554035760, 13.6096389284738102),
        [-13.5, 0, 0.02],
        6.1,
        6.0907519243177850,
        4.086460,
    ),
    "Fig. 6": Example(CoupledRossler(), [1, 0, 1, 0, 1, 0], None, 5.9773863584207021, 0.649768),
    "Fig. 7a": Example(
        RotorBearing(1.2), [0.3, -0.9, 0.3, -0.9, 0, 0, 0, 0], 6.3, 6.2831853071795498, None
    ),
    "Fig. 7b": Example(
        RotorBearing(2.3), [0.6, -0.5, 0.6, -0.5, 0, -0.3, 0, -0.3], 12.6, 12.5663706143591707, None
    ),
}


@functools.cache
def solve(name: str) -> jo.Orbit:
    example = EXAMPLES[name]
    free = "period" if example.system.forcing_period else ()
    return jo.find_orbit(example.system, example.guess, example.period_guess, free=free)


@functools.cache
def table_1() -> jo.Orbit:
    return jo.find_orbit(Rossler(), *TABLE_1_GUESS, fix=[2])


def grid_orbits() -> jo.OrbitSet:
    """Section 4: a Rössler system with an orbit through each point of an 8³ grid."""
    points = np.array(list(itertools.product(np.linspace(-0.5, 0.5, 8), repeat=3)))
    through = lambda point: jo.find_orbit(
        Rossler(), point, 5.92, fix="state", free=["a", "b", "c"], throw=False
    )
    # `find_orbits` would not compile for so few, and takes twice as long.
    return jo.OrbitSet(jax.lax.map(through, points))


PULSE_HEIGHT = 318.6


class Pulse(Rossler):
    """The Rössler system, with the `angle` in degrees by which the pulse's peak is turned."""

    angle: float = 0.0

    def peak(self) -> Array:
        """(-0.01, 8.14), turned clockwise about (20, -20), at the pulse's height."""
        cos, sin = jnp.cos(self.angle * math.pi / 180), jnp.sin(self.angle * math.pi / 180)
        return jnp.array(
            [20 - 20.01 * cos + 28.14 * sin, -20 + 20.01 * sin + 28.14 * cos, PULSE_HEIGHT]
        )


def starts_at_peak(orbit: jo.Orbit) -> list[Array]:
    """Section 5: the orbit starts at the wanted point, and x3 is stationary there (Eq. 12)."""
    return [orbit.x0 - orbit.system.peak(), orbit.system(0, orbit.x0)[2]]


@functools.cache
def pulse_rotation() -> jo.Branch:
    """The pulse from the paper's guess, followed through half a turn."""
    guess = Pulse(a=-0.1, b=0.0, c=-0.1)
    pulse = jo.find_orbit(
        guess, guess.peak(), 4.0, fix="state", free=["a", "b", "c"], constraints=starts_at_peak
    )
    return jo.continue_orbit(pulse, "angle", (0, 180), fix=[2])
