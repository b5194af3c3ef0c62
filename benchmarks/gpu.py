"""Check batches on the device that JAX finds, and time them there and on the CPU.

It needs only jaxorbit, and exits with status 1 if a result is wrong. An argument sets the number
of guesses.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, print_machine, timed

import jaxorbit as jo

COUNT = int(sys.argv[1]) if len(sys.argv) > 1 else 16_384
TABLE_1_PERIOD, TABLE_1_MULTIPLIER = 5.920340248193995, 0.812252


class Circle(jo.System):
    """Its orbit has the period 2π / a."""

    a: float = 1.0

    def __call__(self, t: float, x: jax.Array) -> list:
        squared = x[0] ** 2 + x[1] ** 2
        return [
            (self.a - squared) * x[0] - squared * x[1],
            (self.a - squared) * x[1] + squared * x[0],
        ]


def cases() -> dict[str, tuple[Callable, np.ndarray | float, float]]:
    """For each piece of work: how to run it, its true result, and the relative error allowed."""
    guesses = [2.7, 3.47, 3] + [0.01, 0.01, 0] * np.random.default_rng(0).normal(size=(COUNT, 3))
    solve = lambda: jo.find_orbits(jo.systems.Rossler(), guesses, 5.92, fix=[2], progress=False)
    solved: list[jo.OrbitSet] = []
    a = np.linspace(0.9, 1.2, COUNT)
    total = lambda a: jo.find_orbits(Circle(), [1, 0.1], 6.0, sweep={"a": a}).period.sum()
    slopes = jax.jit(jax.grad(total))

    def periods() -> np.ndarray:
        solved[:] = [solve()]
        return solved[0].period

    return {
        "find_orbits": (periods, TABLE_1_PERIOD, 1e-10),
        "floquet of the set": (
            lambda: jo.floquet(solved[0]).max_multiplier,
            TABLE_1_MULTIPLIER,
            1e-5,
        ),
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
            is_right &= bool(error < allowed)
            verdict = "ok" if error < allowed else "WRONG"
            print(
                f"{name:21}{platform:>8}{first:15.1f}{1e6 * warm / COUNT:13.1f}{error:8.0e}  {verdict}"
            )
sys.exit(not is_right)
