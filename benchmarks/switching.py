"""Orbits with impacts, beside SciPy's `solve_ivp` with events inside `fsolve`."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from timing import best_times, in_new_process, one_simulation, print_machine, timed

import jaxorbit as jo

TOLERANCES = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-12}


def walking(x: np.ndarray, xp: object) -> list:
    fall = xp.sin(x[0] - 0.009)
    return [x[1], fall, x[3], fall + (x[1] ** 2 - xp.cos(x[0] - 0.009)) * xp.sin(x[2])]


def stance(theta: float, rate: float, xp: object) -> list:
    return [theta, rate, 2 * theta, rate * (1 - xp.cos(2 * theta))]


class Walker(jo.System):
    resets = (
        jo.Reset(
            lambda t, x: x[2] - 2 * x[0],
            lambda t, x: stance(-x[0], x[1] * jnp.cos(2 * x[0]), jnp),
            direction=1,
            provided=lambda t, x: x[0] < -0.05,
        ),
    )

    def __call__(self, t: float, x: jax.Array) -> list:
        return walking(x, jnp)


def walker_by_scipy() -> float:
    strike = lambda t, x: x[2] - 2 * x[0] if x[0] < -0.05 else -1.0
    strike.terminal, strike.direction = True, 1

    def stride(start: np.ndarray) -> tuple:
        field = lambda t, x: walking(x, np)
        path = solve_ivp(field, (0, 10), stance(*start, np), events=strike, **TOLERANCES)
        theta, rate = path.y[:2, -1]
        return np.array([-theta, rate * np.cos(2 * theta)]), path.t[-1]

    return stride(fsolve(lambda start: stride(start)[0] - start, [0.2, -0.2], xtol=1e-11))[1]


class Impacts(jo.System):
    forcing_period: float = 2 * np.pi
    resets = (jo.Reset(lambda t, x: x[0] - 1, lambda t, x: [x[0], -0.8 * x[1]], direction=1),)

    def __call__(self, t: float, x: jax.Array) -> list:
        return [x[1], -jnp.cos(t) - 0.1 * x[1] - x[0]]


def impacts_by_scipy() -> float:
    field, wall = lambda t, x: [x[1], -np.cos(t) - 0.1 * x[1] - x[0]], lambda t, x: x[0] - 1
    wall.terminal, wall.direction = True, 1

    def cycle(x: np.ndarray) -> np.ndarray:
        t = 0.0
        while (path := solve_ivp(field, (t, 2 * np.pi), x, events=wall, **TOLERANCES)).status:
            t, x = path.t[-1], path.y[:, -1] * [1, -0.8]
        return path.y[:, -1]

    return fsolve(lambda x: cycle(x) - x, [-0.98, -0.29], xtol=1e-11)[0]


CASES = {
    "walker": (
        lambda x: jo.find_orbit(Walker(), x, 3.8).period,
        stance(0.2, -0.2, np),
        walker_by_scipy,
    ),
    "impacts": (lambda x: jo.find_orbit(Impacts(), x).x0[0], [-0.98, -0.29], impacts_by_scipy),
}


if sys.argv[1:]:
    case = CASES.get(sys.argv[1])
    print(json.dumps(timed(lambda: case[0](case[1]) if case else one_simulation())[0]))
else:
    print_machine()
    unit = sorted(in_new_process("unit") for _ in range(3))[1]
    for name, (solve, guess, peer) in CASES.items():
        first, jitted, x = in_new_process(name), jax.jit(solve), jnp.array(guess)
        runs = {"jit": lambda f=jitted, x=x: f(x), "SciPy": peer}
        difference = abs(runs["jit"]() - peer())
        ours, theirs = best_times(runs, 20).values()
        print(
            f"{name:8} first call {first:.1f} s, {first / unit:.1f} Diffrax simulations; under jit "
            f"{1e3 * ours:.2f} ms, SciPy {1e3 * theirs:.0f} ms, {theirs / ours:.0f} x; "
            f"they differ by {difference:.0e}"
        )
