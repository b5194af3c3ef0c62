"""How long the first call takes, in a new process with no cache on disk. Imports are not counted.

Name a checkout of another version to run the same calls on it, in turns, and get the ratios.
"""

import json
import os
import subprocess
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from timing import print_machine

import jaxorbit as jo
from jaxorbit import systems


class Neural(jo.System):
    net: eqx.nn.MLP

    def __call__(self, t: float, x: jax.Array) -> jax.Array:
        return systems.VanDerPol()(t, x) + 0.1 * self.net(x)


def loop() -> jax.Array:
    for c in np.linspace(3.4, 3.6, 10_000):
        orbit = jo.find_orbit(systems.Rossler(c=c), [2.7, 3.5, 3.0], 5.9)
    return orbit.period


neural = Neural(eqx.nn.MLP(2, 2, 32, 2, jnp.tanh, key=jax.random.key(0)))
halo = [0.8234, 0, 0.0224, 0, 0.1343, 0]
design = {"free": "c", "constraints": lambda orbit: orbit.period - 5.925}
CALLS = {
    "Rössler, no period": lambda: jo.find_orbit(systems.Rossler(c=5.0), [1, 1, 0]).period,
    "forced Duffing": lambda: jo.find_orbit(systems.Duffing(), [0.57, 0.41]).period,
    "Hodgkin-Huxley": lambda: jo.find_orbit(systems.HodgkinHuxley(), [0, 0.05, 0.6, 0.3]).period,
    "halo, fixed period": lambda: jo.find_orbit(systems.CR3BP(), halo, 2.7464, fix=["period"]).x0,
    "design": lambda: jo.find_orbit(systems.Rossler(), [2.7, 3.5, 3], 5.9, **design).system.c,
    "MLP": lambda: jo.find_orbit(neural, [2.0, 0.0], 6.6).period,
    "small search": lambda: jo.search_orbits(systems.Lorenz(), [1, 1, 1], 4.0).period,
    "under jit": lambda: jax.jit(
        lambda c: jo.find_orbit(systems.Rossler(c=c), [2.7, 3.5, 3], 5.9).period
    )(3.5),
    "loop of 10,000": loop,
}


def in_new_process(name: str, checkout: str | None) -> tuple[float, float]:
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    environment |= {"PYTHONPATH": checkout} if checkout else {}
    command = [sys.executable, __file__, "--call", name]
    return json.loads(subprocess.check_output(command, env=environment))


if sys.argv[1:2] == ["--call"]:
    began = time.perf_counter()
    value = float(np.sum(np.asarray(CALLS[sys.argv[2]]())))
    print(json.dumps([time.perf_counter() - began, value]))
else:
    print_machine()
    for name in CALLS:
        seconds, value = in_new_process(name, None)
        line = f"{name:20}{seconds:6.2f} s"
        for checkout in sys.argv[1:]:
            other, other_value = in_new_process(name, checkout)
            line += f"{other:8.2f} s{other / seconds:6.1f} x   differ by {abs(value / other_value - 1):.0e}"
        print(line, flush=True)
