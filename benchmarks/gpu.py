"""Check batches on the device that JAX finds, and time them there and on the CPU.

It needs only jaxorbit, and exits with status 1 if a result is wrong. An argument sets the number
of guesses, by default a million; sweeps have a sixteenth as many. `JAX_ENABLE_X64=0` gives float32.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, print_machine, timed

import jaxorbit as jo

COUNT = int(sys.argv[1]) if len(sys.argv) > 1 else 2**20
TABLE_1_PERIOD, TABLE_1_MULTIPLIER = 5.920340248193995, 0.812252
RATES = np.linspace(0.3, 1, 8, dtype=np.float32)


class Circle(jo.System):
    """Its orbit has the period 2π / a."""

    a: float = 1.0

    def __call__(self, t: float, x: jax.Array) -> list:
        squared = x[0] ** 2 + x[1] ** 2
        return [
            (self.a - squared) * x[0] - squared * x[1],
            (self.a - squared) * x[1] + squared * x[0],
        ]


class Chain(Circle):
    """The same orbit, which drives 8 more components through a saturating chain."""

    def __call__(self, t: float, x: jax.Array) -> jax.Array:
        return jnp.append(jnp.array(super().__call__(t, x)), jnp.tanh(x[1:-1]) - RATES * x[2:])


def cases() -> dict[str, tuple[Callable, np.ndarray | float, float]]:
    """For each piece of work: how to run it, its true result, and the relative error allowed."""
    guesses = [2.7, 3.47, 3] + [0.01, 0.01, 0] * np.random.default_rng(0).normal(size=(COUNT, 3))
    solve = lambda: jo.find_orbits(jo.systems.Rossler(), guesses, 5.92, fix=[2], progress=False)
    solved: list[jo.OrbitSet] = []
    a = np.linspace(0.9, 1.2, COUNT // 16)
    total = lambda a: jo.find_orbits(Circle(), [1, 0.1], 6.0, sweep={"a": a}).period.sum()
    slopes = jax.jit(jax.grad(total))

    def periods() -> np.ndarray:
        solved[:] = [solve()]
        return solved[0].period

    def swept() -> np.ndarray:
        start = jo.find_orbit(Chain(), np.eye(10)[0], 6.3)
        solved[:] = [jo.find_orbits(Chain(), start, sweep={"a": a}, progress=False)]
        return solved[0].period

    largest = lambda: jo.floquet(solved[0]).max_multiplier
    one = lambda: jo.find_orbit(jo.systems.Rossler(), guesses[0], 5.92)
    branch = lambda: jo.continue_orbit(one(), "c", (3.4, 3.6)).at(3.5)[0].period
    return {
        "one orbit": (lambda: one().period, TABLE_1_PERIOD, 1e-10),
        "a branch": (branch, TABLE_1_PERIOD, 1e-10),
        "find_orbits": (periods, TABLE_1_PERIOD, 1e-10),
        "floquet of the set": (largest, TABLE_1_MULTIPLIER, 1e-5),
        "sweep, 10 components": (swept, 2 * np.pi / a, 1e-9),
        "floquet of the sweep": (largest, np.exp(-2 * np.pi * float(RATES[0]) / a), 1e-8),
        "gradient of a sweep": (lambda: slopes(jnp.asarray(a)), -2 * np.pi / a**2, 1e-8),
    }


print_machine()
print(f"{COUNT} entries{'device':>16}{'first call, s':>15}{'us an entry':>13}{'error':>8}")
is_right = True
for platform in dict.fromkeys([jax.default_backend(), "cpu"]):
    with jax.default_device(jax.devices(platform)[0]):
        for name, (run, expected, allowed) in cases().items():
            first, values = timed(run)
            error, warm = np.max(abs(values / expected - 1)), best_times({name: run}, 3)[name]
            allowed = allowed if jax.config.jax_enable_x64 else 1e-3
            is_right &= bool(error < allowed)
            verdict = "ok" if error < allowed else "WRONG"
            print(
                f"{name:21}{platform:>8}{first:15.1f}{1e6 * warm / np.size(values):13.1f}{error:8.0e}  {verdict}"
            )
sys.exit(not is_right)
