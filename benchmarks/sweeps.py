"""Sweeps of 4,096 parameter values from one orbit, with multipliers, beside heyoka and libRoadRunner.

`python benchmarks/sweeps.py [neuron] [clock] [network] [count]`. Each program gets all the cores.
heyoka's lanes each walk a stretch of the sweep, by Newton's method from the last solution.
libRoadRunner goes on from the last entry's state until two periods agree, and gives no multipliers.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import heyoka
import numpy as np
import roadrunner
from scipy.interpolate import CubicSpline
from sweep_models import CLOCK, NETWORK, NEURON, Sweep
from timing import peak_megabytes, print_machine, timed

import jaxorbit as jo

CORES, LANES = os.cpu_count() or 1, 8
# The entries that lead from the first value to the start of a stretch.
LEAD_IN = 32
Peer = Callable[[np.ndarray], np.ndarray]


def by_heyoka(sweep: Sweep, orbit: jo.Orbit) -> Peer:
    """Gives the period and the largest multiplier of each entry."""
    names = dict(zip(sweep.rates, heyoka.make_vars(*sweep.rates)))
    scope = {**names, "p": heyoka.par[0], "exp": heyoka.exp}
    rates = [eval(rate.replace("^", "**"), scope) for rate in sweep.rates.values()]
    size, variables = len(rates), list(names.values())
    equations = heyoka.var_ode_sys(list(zip(variables, rates)), heyoka.var_args.vars)
    flow = heyoka.taylor_adaptive_batch(
        equations, np.zeros((size, LANES)), tol=1e-12, compact_mode=size > 4
    )
    field, fresh = heyoka.cfunc(rates, variables), flow.state.copy()

    def newton(values: np.ndarray, x: np.ndarray, period: np.ndarray) -> tuple:
        flow.pars[0] = values
        for _ in range(20):
            flow.state[:], flow.state[:size] = fresh, x.T
            flow.set_time(0.0)
            flow.propagate_until(period)
            end, matrix = flow.state[:size].copy(), np.zeros((LANES, size + 1, size + 1))
            monodromy, along = (
                flow.state[size:].T.reshape(-1, size, size),
                field(end, pars=flow.pars).T,
            )
            matrix[:, :size, :size] = monodromy - np.eye(size)
            matrix[:, :size, size] = matrix[:, size, :size] = along
            step = np.linalg.solve(matrix, np.pad(end.T - x, ((0, 0), (0, 1)))[..., None])[..., 0]
            x, period = x - step[:, :-1], period - step[:, -1]
            if abs(step).max() < 1e-6:
                break
        return x, period, np.sort(abs(np.linalg.eigvals(monodromy)))[:, -2]

    def solve(values: np.ndarray) -> np.ndarray:
        stretches, found = values.reshape(LANES, -1).T, []
        now = np.tile(orbit.x0, (LANES, 1)), np.full(LANES, float(orbit.period))
        for row in np.vstack([np.linspace(sweep.bounds[0], stretches[0], LEAD_IN), stretches]):
            *now, multiplier = newton(row, *now)
            found.append([now[1], multiplier])
        return np.transpose(found[LEAD_IN:], (2, 0, 1)).reshape(-1, 2)

    return solve


def by_roadrunner(sweep: Sweep, orbit: jo.Orbit) -> Peer:
    """Gives the period of each entry."""
    model = roadrunner.RoadRunner(sweep.sbml())
    model.integrator.relative_tolerance = model.integrator.absolute_tolerance = 1e-11
    model.timeCourseSelections = ["time", next(iter(sweep.rates))]

    def settled(value: float) -> float:
        model["p"], period = value, np.inf
        for _ in range(100):
            ts, xs = np.asarray(model.simulate(0, 2.5 * float(orbit.period), 2000)).T
            rising = CubicSpline(ts, xs - (xs.min() + xs.max()) / 2)
            times = [t for t in rising.roots(extrapolate=False) if rising(t, 1) > 0]
            last, period = period, times[-1] - times[-2]
            if abs(last / period - 1) < 1e-8:
                break
        return period

    return lambda values: np.array([[settled(value)] for value in values])


def compare(name: str, sweep: Sweep, peer: Callable[[Sweep, jo.Orbit], Peer], count: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.xml")).write_text(sweep.sbml())
        model = jo.read_model(path)
    orbit, values = jo.find_orbit(model, model.initial_state), np.linspace(*sweep.bounds, count)
    solve = lambda: jo.find_orbits(model, orbit, sweep={"p": values}, progress=False)
    first, orbits = timed(solve)
    first += timed(lambda: jo.floquet(orbits))[0]
    (solving, _), (analysing, result) = timed(solve), timed(lambda: jo.floquet(orbits))
    assert orbits.success.all()
    compiling, peers = timed(lambda: [peer(sweep, orbit) for _ in range(CORES)])
    with ThreadPoolExecutor(CORES) as pool:
        shares = np.split(values, CORES)
        theirs, found = timed(lambda: np.vstack(list(pool.map(lambda f, v: f(v), peers, shares))))
    gaps = abs(
        found / np.column_stack([orbits.period, result.max_multiplier])[:, : found.shape[1]] - 1
    )
    print(
        f"{name:8} ms an entry: orbit {1e3 * solving / count:.2f}, multipliers "
        f"{1e3 * analysing / count:.2f}, {peer.__name__[3:]} {1e3 * theirs / count:.2f}; "
        f"ratio {(solving + analysing) / theirs:.1f}, orbits alone {solving / theirs:.1f}\n"
        f"{'':8} first call {first:.0f} s against {compiling / CORES + theirs:.0f} s; they agree to "
        f"{', '.join(f'{gap:.0e}' for gap in gaps.max(0))}; peak {peak_megabytes():.0f} MB",
        flush=True,
    )


CASES = {
    "neuron": (NEURON, by_heyoka),
    "clock": (CLOCK, by_heyoka),
    "network": (NETWORK, by_roadrunner),
}
print_machine()
counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
for name in [word for word in sys.argv[1:] if word in CASES] or CASES:
    compare(name, *CASES[name], *(counts or [4096]))
