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

import jax


def print_machine() -> None:
    device = jax.devices()[0]
    print(
        f"{os.cpu_count()} cores, {device.device_kind}, Python {platform.python_version()}, jax {jax.__version__}\n"
    )


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def best_times(runs: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The fastest warm time of each. They take turns, so that all meet the same machine load."""
    rounds = [[timed(run)[0] for run in runs.values()] for _ in range(repeats)]
    return dict(zip(runs, map(min, zip(*rounds))))


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(*arguments: Any) -> Any:
    """Run this script again with `arguments`, and read the JSON that it prints last."""
    command = [sys.executable, sys.argv[0], *map(str, arguments)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
