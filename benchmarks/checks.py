"""What the checks of a field cost, as a ratio to release 031c8c9, which has none. Needs git."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, in_new_process, print_machine, timed

import jaxorbit as jo

RELEASE, ROUNDS = "031c8c9", 2


def rossler(t: float, x: jax.Array, c: float) -> list:
    return [-x[1] - x[2], x[0] + 0.15 * x[1], 0.2 + x[2] * (x[0] - c)]


def morris_lecar(t: float, x: jax.Array, current: float) -> list:
    v, w = x
    calcium = 4.4 * (1 + jnp.tanh((v + 1.2) / 18)) / 2 * (v - 120)
    opening = ((1 + jnp.tanh((v - 2) / 30)) / 2 - w) * jnp.cosh((v - 2) / 60)
    return [(current - 2 * (v + 60) - calcium - 8 * w * (v + 84)) / 20, 0.04 * opening]


def repressilator(t: float, x: jax.Array, strength: float) -> jax.Array:
    made = strength / (1 + jnp.roll(x[3:], 1) ** 2.1) + 0.2
    return jnp.concatenate([made - x[:3], 5 * (x[:3] - x[3:])])


def pulsed(t: float, x: jax.Array, force: float) -> list:
    pulse = force * jnp.exp(20 * (jnp.cos(t) - 1))
    return [x[1], pulse - 0.3 * x[1] - x[0] - x[0] ** 3]


def friction(t: float, x: jax.Array, force: float) -> list:
    return [x[1], jnp.cos(0.8 * t) - x[0] - force * jnp.sign(x[1])]


# The field, its parameter, its forcing's period, and a guess.
CASES = {
    "Rössler (polynomial)": (rossler, 3.5, None, [2.7, 3.5, 3.0]),
    "Morris-Lecar": (morris_lecar, 100.0, None, [-20.0, 0.1]),
    "repressilator": (repressilator, 50.0, None, [1.0, 5.0, 20.0, 1.0, 5.0, 20.0]),
    "pulsed Duffing": (pulsed, 2.0, 2 * np.pi, [0.1, 0.1]),
    "dry friction": (friction, 0.2, 2.5 * np.pi, [2.6, 0.5]),
}


def measure(name: str) -> dict[str, float]:
    rate, value, forcing, guess = CASES[name]
    system = lambda value: jo.VectorField(rate, value, forcing)
    first, orbit = timed(lambda: jo.find_orbit(system(value), guess))
    first += timed(lambda: jo.floquet(orbit))[0]
    start, period = 1.01 * np.asarray(orbit.x0), float(orbit.period)
    solve = lambda value: jo.find_orbit(system(value), start, period).x0
    compiled = jax.jit(solve)
    compiling = timed(lambda: compiled(value))[0]
    # By then, repeated calls have moved to a compiled program too.
    warm = best_times({"warm": lambda: solve(value)}, 250)
    warm |= best_times({"warm, jit": lambda: compiled(value)}, 4000)
    return {"first orbit and floquet": first, "first jit": compiling, **warm}


def main() -> None:
    print_machine()
    root = Path(__file__).resolve().parents[1]
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxorbit"], cwd=root)
        subprocess.run(["tar", "x", "-C", release], input=archive, check=True)
        for name in CASES:
            runs: dict[str, list] = {release: [], str(root): []}
            for source in [*runs] * ROUNDS:
                os.environ["PYTHONPATH"] = source
                runs[source].append(in_new_process(name))
            then, now = ({k: min(run[k] for run in own) for k in own[0]} for own in runs.values())
            ratios = (f"{k} {now[k] / then[k]:.2f} ({now[k]:.2g} s)" for k in now)
            print(f"{name}: {', '.join(ratios)}", flush=True)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
