"""Many orbits, and their derivatives. Name sections as arguments to run only those."""

import json
import os
import sys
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


def solve_near(guesses: np.ndarray) -> np.ndarray:
    states = np.column_stack([guesses[:, :2], np.full(len(guesses), 3.0)])
    return jo.find_orbits(Rossler(), states, guesses[:, 2], fix=[2], progress=False).period


def near() -> None:
    guesses, cores = near_table_1(16_384), os.cpu_count() or 1
    print(
        f"first call {timed(lambda: solve_near(guesses))[0]:.1f} s, peak {peak_megabytes():.0f} MB"
    )
    newtons = [peers.heyoka_newton(8) for _ in range(cores)]
    stock, pool = jax.jit(jax.vmap(peers.stock_jax)), ThreadPoolExecutor(cores)
    shares = np.array_split(guesses, cores)
    runs = {
        "jaxorbit": lambda: solve_near(guesses),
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
            f"{name:20}{1e6 * seconds:9.1f} us a guess {seconds / times['jaxorbit']:7.2f} x jaxorbit"
            f"   period error {error:.0e}"
        )


def wild() -> None:
    rng = np.random.default_rng(0)
    states, periods = (
        rng.uniform([-20, -25, 0], [20, 25, 50], (16_384, 3)),
        rng.uniform(0.5, 5, 16_384),
    )
    solve = lambda count: (
        jo.find_orbits(Lorenz(), states[:count], periods[:count], progress=False).success
    )
    print(f"first call {timed(lambda: solve(256))[0]:.1f} s")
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
    solve_near(guesses[:256])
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
    for section in (near, wild, gradients, sizes, dimensions):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            print(f"-- {section.__name__}", flush=True)
            section()
