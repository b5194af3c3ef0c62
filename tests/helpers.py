"""Reference values, and checks that use SciPy or a closed form in place of the library."""

import functools
import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import jaxorbit as jo

DATA = Path(__file__).parent / "data"
PAPER = json.loads((DATA / "paper.json").read_text())
LITERATURE = json.loads((DATA / "literature.json").read_text())
TABLE1_PERIOD = PAPER["table1"]["period"]


def rounded(values, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)


def rossler(a=0.15, b=0.2, c=3.5):
    a, b, c = float(a), float(b), float(c)
    return lambda t, x: [-x[1] - x[2], x[0] + a * x[1], b + x[2] * (x[0] - c)]


def lorenz(t, x):
    return [10 * (x[1] - x[0]), 28 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 8 / 3 * x[2]]


def predator_prey(t, x, capacity):
    """Rosenzweig and MacArthur's model. The prey falls to 1e-12 at a capacity of 10."""
    eaten = x[0] * x[1] / (1 + x[0])
    return [x[0] * (1 - x[0] / capacity) - eaten, eaten - 0.3 * x[1]]


@functools.cache
def predator_prey_cycle(capacity):
    """Its cycle by SciPy, in logarithms, where no trough is deep."""
    field = lambda t, y: predator_prey(t, np.exp(y), capacity) / np.exp(y)
    rising = lambda t, y: y[0]
    rising.direction = 1
    path = integrate(field, [0, 0], 40 * capacity, atol=1e-13, events=rising, dense_output=True)
    ts = np.linspace(*path.t_events[0][-2:], 200)
    return jo.Trajectory(ts - ts[0], np.exp(path.sol(ts)).T)


def integrate(field, x0, duration, **options):
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14} | options
    return solve_ivp(field, (0, float(duration)), np.asarray(x0), **options)


def gap(field, orbit, **options):
    """How far SciPy ends from `x0`, relative to the size of its path."""
    path = integrate(field, orbit.x0, orbit.period, **options).y
    return abs(path[:, -1] - path[:, 0]).max() / np.ptp(path, axis=1).max()


def lorenz_word(orbit):
    """The smallest rotation of the orbit's lobes, read off where x y = 8 z / 3 with z falling."""
    x, y, z = np.asarray(orbit.sample(1024).xs).T
    peaks = (z > np.roll(z, 1)) & (z >= np.roll(z, -1))
    word = "".join("AB"[int(side > 0)] for side in x[peaks])
    return min(word[i:] + word[:i] for i in range(len(word)))


class StuartLandau(jo.System):
    """A circle of radius sqrt(mu), turning at omega - shear mu, with exponent -2 mu."""

    mu: float = 0.7
    omega: float = 2.0
    shear: float = 0.4

    def __call__(self, t, state):
        x, y = state
        growth, turning = self.mu - x * x - y * y, self.omega - self.shear * (x * x + y * y)
        return [growth * x - turning * y, growth * y + turning * x]

    @property
    def true_period(self):
        return 2 * np.pi / (self.omega - self.shear * self.mu)


def start_python(code, *arguments, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def output_of(process):
    try:
        text = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return json.loads(text.splitlines()[-1])
