"""Delay equations: first calls, each in a new process, and a warm orbit against JiTCDDE's settling."""

import contextlib
import functools
import sys
import tempfile
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from timing import (
    best_times,
    first_calls,
    peak_megabytes,
)

import jaxorbit as jo

PERIOD = 3.116544412883


class MackeyGlass(jo.DelaySystem):
    tau: float = 1.0

    def __call__(self, t: jax.Array, x: jax.Array, past: Callable) -> jax.Array:
        return 2 * past(self.tau) / (1 + past(self.tau) ** 10) - x


class Ring(jo.DelaySystem):
    """Of 64 unlike cells."""

    def __call__(self, t: jax.Array, x: jax.Array, past: Callable) -> jax.Array:
        gains, old = 2 + 0.1 * np.cos(np.arange(64) * np.pi / 32), past(1.0)
        return gains * old / (1 + old**10) - x + 20 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)


def orbit() -> str:
    found = jo.find_orbit(MackeyGlass(), 0.5)
    return f"period off by {abs(found.period - PERIOD):.0e}, multiplier {jo.floquet(found).max_multiplier:.9f}"


def cascade() -> str:
    diagram = jo.bifurcation_diagram(MackeyGlass(0.3), 1.0, "tau", (0.3, 1.6), progress=False)
    return f"bifurcations at {[round(float(point.value), 9) for point in diagram.bifurcations]}"


def ring() -> str:
    found = jo.find_orbit(Ring(), 0.5 + 0.1 * np.sin(np.arange(64)))
    return f"multiplier {jo.floquet(found).max_multiplier:.9f}, {peak_megabytes():.0f} MB"


def settling() -> Callable[[], float]:
    """JiTCDDE's run from the same history, for as long and as finely as a period good to 1e-8 needs."""
    from jitcdde import jitcdde, t, y

    equation = jitcdde(
        [2 * y(0, t - 1) / (1 + y(0, t - 1) ** 10) - y(0)], delays=[1.0], verbose=False
    )
    # Its build would take the folders of a project for packages.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        equation.compile_C(simplify=False)

    def period(tolerance: float, end: float) -> float:
        equation.purge_past()
        equation.constant_past([0.5])
        equation.set_integration_parameters(atol=tolerance, rtol=tolerance)
        equation.step_on_discontinuities()
        equation.integrate(end)
        crossings, before = [], equation.integrate(end + 0.5)[0]
        while len(crossings) < 2:
            after = equation.integrate(now := equation.t + 0.5)[0]
            if before < 1 <= after:
                spline = equation.get_state()
                crossings.append(brentq(lambda t: spline.get_state(t)[0] - 1, now - 0.6, now))  # noqa: B023
            before = after
        return crossings[1] - crossings[0]

    for tolerance in 10.0 ** -np.arange(6, 14):
        for end in range(20, 200, 10):
            # Two in a row, so that neither is right by chance.
            if all(abs(period(tolerance, v) - PERIOD) < 1e-8 for v in (end, end + 10)):
                print(f"JiTCDDE needs a tolerance of {tolerance:.0e} up to t = {end}")
                return functools.partial(period, tolerance, end)
    raise RuntimeError("JiTCDDE did not reach the period.")


def warm() -> None:
    near = jo.find_orbit(MackeyGlass(1.01), 0.5)
    with warnings.catch_warnings(action="ignore"):
        runs = {
            "JiTCDDE": settling(),
            "from a constant history": lambda: jo.find_orbit(MackeyGlass(), 0.5).period,
            "from an orbit nearby": lambda: jo.find_orbit(MackeyGlass(), near).period,
        }
        times = best_times(runs, 7)
    for name, seconds in times.items():
        print(f"{name:25}{1e3 * seconds:7.1f} ms {seconds / times['JiTCDDE']:6.2f} of JiTCDDE's")


if sys.argv[1:] != ["warm"]:
    first_calls(orbit, cascade, ring)
if sys.argv[1:] in ([], ["warm"]):
    warm()
