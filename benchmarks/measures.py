"""Measuring a branch against computing it, and all 729 equilibria of six cells, each in a new process."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import in_new_process, print_machine, timed

import jaxorbit as jo

# The system, a guess, the parameter and its bounds.
BRANCHES = {
    "duffing": (jo.systems.Duffing(0.1, 1.0, 0.25, 0.5, 0.6), [0, 0], "omega", (0.5, 2.5)),
    "rossler": (jo.systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], "c", (2.5, 6)),
    "neuron": (jo.systems.HodgkinHuxley(), [0, 0.05, 0.6, 0.3], "I", (8, 100)),
}


def measuring(name: str) -> str:
    system, guess, parameter, bounds = BRANCHES[name]
    orbit, parts = jo.find_orbit(system, guess), []
    for call in ("first", "again"):
        following, branch = timed(lambda: jo.continue_orbit(orbit, parameter, bounds))
        table = timed(branch.table)[0]
        peaks = timed(lambda b=branch: b.extrema(lambda one: one.extrema()[1][0]))[0]
        parts.append(f"{call}: branch {following:.2f} s, table {table:.2f} s, peaks {peaks:.2f} s")
    return f"{len(branch)} orbits; " + "; ".join(parts)


def cells(t: jax.Array, x: jax.Array) -> jax.Array:
    return x - x**3 + 0.02 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)


def searching() -> str:
    seconds, found = timed(lambda: jo.find_equilibria(cells, -2 * np.ones(6), 2))
    return f"{len(found)} equilibria in {seconds:.1f} s"


if sys.argv[1:]:
    print(json.dumps(searching() if sys.argv[1] == "cells" else measuring(sys.argv[1])))
else:
    print_machine()
    for name in (*BRANCHES, "cells"):
        print(f"{name:10}{in_new_process(name)}", flush=True)
