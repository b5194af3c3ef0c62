"""Many orbits, and their derivatives. Name sections as arguments to run only those."""

import json
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import peers
from timing import best_times, in_new_process, peak_megabytes, print_machine, timed

import jaxorbit as jo
from jaxorbit.systems import Lorenz, Rossler, VanDerPol


def near_table_1(count: int) -> np.ndarray:
    return peers.TABLE_1_GUESS + 0.01 * np.random.default_rng(0).normal(size=(count, 3))


def solve_near(guesses: np.ndarray) -> jo.OrbitSet:
    states = np.column_stack([guesses[:, :2], np.full(len(guesses), 3.0)])
    return jo.find_orbits(Rossler(), states, guesses[:, 2], fix=[2], progress=False)


@jax.vmap
def solve_by_vmap(guess: jax.Array) -> jax.Array:
    return jo.find_orbit(Rossler(), guess.at[2].set(3), guess[2], fix=[2], throw=False).period


def near() -> None:
    guesses, cores = near_table_1(16_384), os.cpu_count() or 1
    print(
        f"first call {timed(lambda: solve_near(guesses))[0]:.1f} s, peak {peak_megabytes():.0f} MB"
    )
    newtons = [peers.heyoka_newton(8) for _ in range(cores)]
    stock, pool = jax.jit(jax.vmap(peers.stock_jax)), ThreadPoolExecutor(cores)
    shares = np.array_split(guesses, cores)
    plain = jax.jit(solve_by_vmap)
    wide = jax.jit(solve_by_vmap, compiler_options={"xla_cpu_prefer_vector_width": 512})
    runs = {
        "jaxorbit": lambda: solve_near(guesses).period,
        "jit(vmap(find_orbit))": lambda: plain(guesses),
        "the same, 512 bits": lambda: wide(guesses),
        "heyoka, one core": lambda: newtons[0](guesses),
        "heyoka, all cores": lambda: np.concatenate(
            list(pool.map(lambda f, g: f(g), newtons, shares))
        ),
    }
    few = {"vmap of stock LM": lambda: stock(guesses[:256])}
    periods = {name: run() for name, run in (runs | few).items()}
    times = {k: v / len(periods[k]) for k, v in (best_times(runs, 7) | best_times(few, 1)).items()}
    for name, seconds in times.items():
        error = abs(periods[name] / peers.TABLE_1_PERIOD - 1).max()
        print(
            f"{name:22}{1e6 * seconds:9.1f} us a guess {seconds / times['jaxorbit']:7.2f} x jaxorbit"
            f"   period error {error:.0e}"
        )


def stability() -> None:
    guesses = near_table_1(16_384)
    orbits = solve_near(guesses)
    runs = {"solve": lambda: solve_near(guesses), "floquet": lambda: jo.floquet(orbits)}
    print(f"first call {timed(runs['floquet'])[0]:.1f} s")
    solve, floquet = best_times(runs, 7).values()
    print(
        f"floquet: {1e6 * floquet / len(orbits):.0f} us an orbit, {floquet / solve:.1f} x the solve"
    )


class Epidemic(jo.System):
    """The seasonal SEIR model of measles."""

    forcing_period = 1.0

    def __call__(self, t: float, x: jax.Array) -> list:
        susceptible, exposed, infectious = x
        cases = 1241 * (1 + 0.1 * jnp.cos(2 * np.pi * t)) * susceptible * infectious
        return [
            0.02 * (1 - susceptible) - cases,
            cases - 35.86 * exposed,
            35.84 * exposed - 100.02 * infectious,
        ]


def wild_guesses(count: int) -> dict[str, tuple[jo.System, np.ndarray, np.ndarray]]:
    uniform = np.random.default_rng(0).uniform
    lorenz = uniform([-20, -25, 0], [20, 25, 50], (count, 3)), uniform(0.5, 5, count)
    points = 10 ** uniform(-2, 1.3, count) * np.exp(1j * uniform(0, 2 * np.pi, count))
    shares = np.column_stack([uniform(0.04, 0.12, count), 10 ** uniform(-6, -2.5, (count, 2))])
    return {
        "Lorenz": (Lorenz(), *lorenz),
        "Van der Pol": (
            VanDerPol(3.0),
            np.column_stack([points.real, points.imag]),
            uniform(4, 14, count),
        ),
        "epidemic": (Epidemic(), shares, np.floor(uniform(1, 4, count))),
    }


def core_seconds(run: Callable) -> float:
    start = time.process_time()
    jax.block_until_ready(run())
    return time.process_time() - start


def against_loop(name: str, system: jo.System, states: np.ndarray, periods: np.ndarray) -> None:
    # A forced period is known beforehand, so to ask for it would skip the solve.
    one = jax.jit(lambda x, period: jo.find_orbit(system, x, period, throw=False).x0)
    batch = lambda: jo.find_orbits(system, states, periods, progress=False)
    loop = lambda: [one(*guess) for guess in zip(states, periods)]
    (first, orbits), _ = timed(batch), one(states[0], periods[0])
    ours, theirs = np.min([[core_seconds(batch), core_seconds(loop)] for _ in range(2)], 0)
    print(
        f"{name:12}{1e3 * ours / len(states):6.2f} core-ms a guess, {ours / theirs:.2f} x a loop of"
        f" jitted find_orbit; {orbits.success.mean():.0%} found, first call {first:.0f} s"
    )


def uneven() -> None:
    for name, case in wild_guesses(2048).items():
        against_loop(name, *case)


def wild() -> None:
    _, states, periods = wild_guesses(16_384)["Lorenz"]
    solve = lambda count: (
        jo.find_orbits(Lorenz(), states[:count], periods[:count], progress=False).success
    )
    print(f"first call {timed(lambda: solve(2048))[0]:.1f} s")
    peer = peers.heyoka_lorenz()
    for name, (seconds, found) in {
        "jaxorbit": timed(lambda: solve(len(states))),
        "heyoka with SciPy": timed(lambda: np.array(list(map(peer, states[:1024], periods)))),
    }.items():
        print(
            f"{name:20}{found.sum() / seconds:7.0f} true orbits a second,"
            f" from {found.mean():.0%} of {len(found)} guesses"
        )


class Neural(jo.System):
    net: eqx.nn.MLP

    def __call__(self, t: float, x: jax.Array) -> jax.Array:
        return VanDerPol()(t, x) + 0.1 * self.net(x)


def gradients() -> None:
    values = jnp.linspace(3.4, 3.6, 4096)
    periods = lambda c: (
        jo.find_orbits(Rossler(), [2.7, 3.5, 3.0], 5.9, sweep={"c": c}, fix=[2]).period
    )
    model = Neural(eqx.nn.MLP(2, 2, 98, 2, jnp.tanh, key=jax.random.key(0)))
    period = lambda model: jo.find_orbit(model, [2.0, 0.0], 6.6).period
    for name, function, argument in (
        ("sweep of 4,096 values of c", lambda c: periods(c).sum(), values),
        ("MLP of 10,194 weights", period, model),
    ):
        compiled = map(eqx.filter_jit, (function, eqx.filter_value_and_grad(function)))
        runs = {
            key: (lambda f=f, x=argument: f(x)) for key, f in zip(("value", "gradient"), compiled)
        }
        first = [timed(run)[0] for run in runs.values()]
        value, gradient = best_times(runs, 7).values()
        print(
            f"{name}: {1e3 * value:.0f} ms, with its gradient {gradient / value:.2f} x;"
            f" first calls {first[0]:.0f} and {first[1]:.0f} s"
        )


def measure_size(count: str) -> None:
    guesses = near_table_1(int(count))
    solve_near(guesses[:2048])
    print(json.dumps([timed(lambda: solve_near(guesses))[0], peak_megabytes()]))


def sizes() -> None:
    for count in (100_000, 1_000_000):
        seconds, megabytes = in_new_process("measure_size", count)
        print(f"{count:9} guesses: {1e6 * seconds / count:.1f} us a guess, peak {megabytes:.0f} MB")


def ring(t: float, state: jax.Array) -> jax.Array:
    x, y, z = state
    pull = 0.1 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)
    return jnp.stack([pull - y - z, x + 0.15 * y, 0.2 + z * (x - 3.5)])


def dimensions() -> None:
    for oscillators in (1, 2, 4, 8, 16):
        count = 2048 // oscillators
        noise = 1e-3 * np.random.default_rng(0).normal(size=(count, 3, oscillators))
        guesses = np.array([[2.63], [3.51], [3.0]]) + noise
        solve = lambda guesses=guesses: jo.find_orbits(ring, guesses, 5.92, progress=False).success
        (first, _), (warm, found) = timed(solve), timed(solve)
        print(
            f"{3 * oscillators:3} dimensions: {1e3 * warm / count:7.3f} ms a guess,"
            f" compilation {first - warm:4.1f} s, {found.mean():.0%} found"
        )


if sys.argv[1:2] == ["measure_size"]:
    measure_size(sys.argv[2])
else:
    print_machine()
    for section in (near, stability, uneven, wild, gradients, sizes, dimensions):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            print(f"-- {section.__name__}", flush=True)
            section()
