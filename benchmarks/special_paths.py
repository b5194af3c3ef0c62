"""What each special path gains: the same work with and without it, each in a new process.

Compilation counts in the first call, and not in the second. Name paths as arguments to time only those.
"""

import json
import math
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from timing import in_new_process, print_machine, timed

import jaxorbit as jo
from jaxorbit._backend.tiers import Tiered
from jaxorbit._batch import stability, stages
from jaxorbit._problems.orbit.branch import equal_segments, point
from jaxorbit._problems.orbit.shooting import solve
from jaxorbit._propagation.runge_kutta import bundle

random = np.random.default_rng(0)


def rossler(count: int) -> Callable:
    guesses = [2.7, 3.5, 3.0] + 0.01 * random.normal(size=(count, 3))
    return lambda: jo.find_orbits(jo.systems.Rossler(), guesses, 5.92, progress=False)


def multipliers() -> Callable:
    orbits = rossler(200_000)()
    return lambda: jo.floquet(orbits)


class Ring(jo.System):
    """Lorenz's model of 1996."""

    def __call__(self, t: float, x: jax.Array) -> jax.Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 2.0


def rings() -> Callable:
    orbit = jo.find_orbit(Ring(), [1, 2, 0, 1, 1])
    guesses = np.asarray(orbit.x0) + 0.01 * random.normal(size=(200_000, 5))
    return lambda: jo.find_orbits(Ring(), guesses, orbit.period, progress=False)


def wild() -> Callable:
    guesses = random.uniform([-20, -25, 0], [20, 25, 50], (32_768, 3))
    periods = random.uniform(0.5, 5, len(guesses))
    return lambda: jo.find_orbits(jo.systems.Lorenz(), guesses, periods, progress=False)


def jitted() -> Callable:
    period = lambda c: jo.find_orbit(jo.systems.Rossler(c=c), [2.7, 3.5, 3], 5.9).period
    return lambda: jax.jit(period)(3.5)


def branches(count: int) -> Callable:
    orbit = jo.find_orbit(jo.systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
    follow = lambda: jo.continue_orbit(orbit, "c", (2.5, 5.5), max_step=0.02, progress=False)
    return lambda: [len(follow()) for _ in range(count)]


# The work, and what to replace so that it goes without the path.
PATHS: dict[str, tuple[Callable, tuple]] = {
    "lanes": (
        lambda: rossler(200_000),
        (stages, "_in_lanes", lambda _, left: (yield from ()) or left),
    ),
    "one segment": (lambda: rossler(200_000), (stages, "_forms", lambda tasks: [tasks])),
    "elements": (rings, (bundle, "by_elements", lambda function: function)),
    "queue": (wild, (stages, "_can_queue", lambda tasks: False)),
    "pieces": (multipliers, (stability, "_FEWEST", (math.inf, math.inf))),
    "split solve": (jitted, (solve, "is_small", lambda tree: False)),
    "product": (lambda: branches(1), (point, "has_plain_product", lambda problem: False)),
    "compiled corrector": (
        lambda: branches(10),
        (equal_segments, "_solve_point", Tiered(point.solve_point, price=math.inf)),
    ),
}

if sys.argv[1:2] == ["--one"]:
    prepare, change = PATHS[sys.argv[2]]
    if sys.argv[3] == "without":
        assert hasattr(*change[:2])
        setattr(*change)
    work = prepare()
    print(json.dumps([timed(work)[0] for _ in range(2)]))
else:
    print_machine()
    for name in sys.argv[1:] or PATHS:
        ours, plain = (in_new_process("--one", name, way) for way in ("with", "without"))
        gains = (f"{a:6.2f} s, gains {b / a:5.2f} x" for a, b in zip(ours, plain))
        print("{:20}first {}; again {}".format(name, *gains), flush=True)
