"""Timing shared by the benchmarks."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np

import jaxorbit as jo


def print_machine() -> None:
    device = jax.devices()[0]
    print(
        f"{os.cpu_count()} cores, {device.device_kind}, Python {platform.python_version()}, jax {jax.__version__}\n"
    )


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def best_times(
    runs: dict[str, Callable[[], Any]], repeats: int, in_a_row: int = 1
) -> dict[str, float]:
    """The fastest warm time of each. They take turns, so that all meet the same machine load."""
    turn = lambda run: min(timed(run)[0] for _ in range(in_a_row))
    rounds = [[turn(run) for run in runs.values()] for _ in range(repeats)]
    return dict(zip(runs, map(min, zip(*rounds))))


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(*arguments: Any) -> Any:
    """Run this script again with `arguments`, and read the JSON that it prints last."""
    command = [sys.executable, sys.argv[0], *map(str, arguments)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def one_simulation() -> jax.Array:
    """In a new process, its time is the unit of waiting."""
    term = diffrax.ODETerm(lambda t, x, _: jo.systems.Rossler(c=5.0)(t, x))
    control, start = diffrax.PIDController(1e-10, 1e-10), np.array([1.0, 1.0, 0.0])
    return diffrax.diffeqsolve(
        term, diffrax.Dopri8(), 0, 50, None, start, stepsize_controller=control
    ).ys


def first_calls(*jobs: Callable[[], object]) -> None:
    """Time each in a new process, which runs this script with the job's name."""
    named = {job.__name__: job for job in (*jobs, one_simulation)}
    if sys.argv[1:]:
        seconds, result = timed(named[sys.argv[1]])
        print(json.dumps([seconds, str(result)]))
        return
    print_machine()
    unit = in_new_process("one_simulation")[0]
    for job in jobs:
        seconds, result = in_new_process(job.__name__)
        print(
            f"{job.__name__:10}{seconds:6.1f} s {seconds / unit:5.1f} units  {result}", flush=True
        )
