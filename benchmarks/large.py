"""Stiff and large systems with default options. Each case is a first call, in a new process.

`python benchmarks/large.py [--against CHECKOUT] [case ...]`. With `--against`, that checkout of
jaxorbit solves Kuramoto-Sivashinsky too.
"""

import argparse
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from timing import in_new_process, one_simulation, peak_megabytes, print_machine, timed

import jaxorbit as jo

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from large_models import Brusselator, GinzburgLandau, Slaved, lowest_mode, oregonator  # noqa: E402


def settled(points: int) -> np.ndarray:
    system = Brusselator(points=points)
    return system.simulated(system.bump(), 40, 1e-5)


def solved(solve: Callable[[], jo.Orbit], count: int | None = None) -> dict:
    solving, orbit = timed(solve)
    analysing, result = timed(lambda: jo.floquet(orbit, count=count))
    return {
        "solve, s": solving,
        "floquet, s": analysing,
        "period": f"{float(orbit.period):.12g}",
        "largest multiplier": f"{float(result.max_multiplier):.7g}",
    }


def brusselator(points: int) -> dict:
    system, guess = Brusselator(points=points), settled(points)
    scipy = timed(lambda: system.simulated(guess, 3.43165585, 1e-10))[0]
    found = solved(lambda: jo.find_orbit(system, guess, 3.4), 6)
    return found | {"SciPy periods": (found["solve, s"] + found["floquet, s"]) / scipy}


def gradient() -> dict:
    guess = settled(1000)
    period = lambda length: jo.find_orbit(Brusselator(length, 1000), guess, 3.4).period
    first = timed(lambda: period(0.991))[0]
    both, slope = timed(lambda: jax.grad(period)(0.991))
    solving, difference = timed(lambda: (period(0.9911) - period(0.9909)) / 2e-4)
    return {
        "dT/dL": f"{slope:.8f}",
        "differences": f"{difference:.8f}",
        "first grad in first solves": both / first,
        "warm grad in warm solves": timed(lambda: jax.grad(period)(0.991))[0] / (solving / 2),
    }


def branch() -> dict:
    rest = np.tile([[2.0], [2.725]], 100)
    start = lambda: jo.orbit_from_hopf(Brusselator(0.5), rest, "L")
    seconds, found = timed(lambda: jo.continue_orbit(start(), "L", (0.4, 0.991), progress=False))
    return {
        "s": seconds,
        "ends": f"{found.stop_reasons} at {found.values[[0, -1]]}",
        "stable": f"{found.stable.sum()} of {len(found)}",
        "last period": f"{found.orbits.period[-1]:.12g}",
    }


def flame() -> jo.Orbit:
    system, guess = jo.systems.KuramotoSivashinsky(modes=30), np.zeros((2, 30))
    guess[0, :9] = [0.15, -0.225, -0.128, 0.01, -0.068, -0.019, -0.013, -0.004, -0.003]
    guess[1, :9] = [-0.185, 0.629, 0.17, 0.337, 0.012, 0.067, 0.007, 0.009, 0.001]
    return jo.find_orbit(system, guess.ravel(), 10.25, symmetry=system.reflect)


def wave(size: float, period: float) -> dict:
    return solved(lambda: jo.find_orbit(GinzburgLandau(), size * lowest_mode(41, 21), period))


STIFF: dict[str, Callable[[], dict]] = {
    "van-der-pol": lambda: solved(lambda: jo.find_orbit(jo.systems.VanDerPol(1e4), [2, 0])),
    "oregonator": lambda: solved(lambda: jo.find_orbit(oregonator, [1, 2, 3])),
    "slaved": lambda: solved(lambda: jo.find_orbit(Slaved(), [0.03, 0, 0.03], 2100)),
}
CASES: dict[str, Callable[[], Any]] = {
    "brusselator-200": lambda: brusselator(100),
    "brusselator-500": lambda: brusselator(250),
    "brusselator-520": lambda: brusselator(260),
    "brusselator-2000": lambda: brusselator(1000),
    "brusselator-20000": lambda: brusselator(10000),
    "gradient": gradient,
    "branch": branch,
    "ginzburg-landau-small": lambda: wave(0.14, 6.3),
    "ginzburg-landau-large": lambda: wave(1.1, 6.3),
    "kuramoto-sivashinsky": lambda: solved(flame, 8),
    **STIFF,
}
PEERS = {"unit": lambda: timed(one_simulation)[0], "flame": lambda: timed(flame)[0]}


def report(name: str, against: str | None) -> str:
    figures = in_new_process("--child", name)
    total = figures.get("solve, s", 0) + figures.get("floquet, s", 0)
    if name in STIFF:
        figures["simulations"] = total / in_new_process("--child", "unit")
    if name == "kuramoto-sivashinsky" and against:
        with mock.patch.dict(os.environ, PYTHONPATH=against):
            figures["times quicker"] = in_new_process("--child", "flame") / total
    shown = {k: v if isinstance(v, str) else f"{v:.1f}" for k, v in figures.items()}
    return f"{name}: " + "; ".join(f"{k} {v}" for k, v in shown.items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--against")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child in PEERS:
        print(json.dumps(PEERS[given.child]()))
    elif given.child:
        print(json.dumps(CASES[given.child]() | {"peak MB": f"{peak_megabytes():.0f}"}))
    else:
        print_machine()
        for case in given.cases:
            print(report(case, given.against), flush=True)
