"""Morris and Lecar's homoclinic: as the limit of a branch, and as a curve beside AUTO-07p's HomCont.

Our times are from a new process with no cache on disk, and count compilation. HomCont starts from
our path, and its time counts the Fortran compiler and its run. It takes the cheapest of a few meshes
that agrees with our curve to 1e-9. Needs Debian's `auto-07p` and `gfortran`, as `continuation.py`.
"""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from auto import Auto, labelled
from timing import best_times, in_new_process, one_simulation, print_machine, timed

import jaxorbit as jo

BOUNDS, CHECKED_AT, ACCURACY = (0.23, 0.38), 0.35, 1e-9
INTERVALS = 20, 30, 45, 70, 100, 150
OPEN = "(1 + tanh((u(1) + 1.2d0) / 18)) / 2"
SETTLED = "(1 + tanh((u(1) - 12) / 17.4d0)) / 2"
PACE = "cosh((u(1) - 12) / 34.8d0)"


class MorrisLecar(jo.System):
    I: float = 38.0  # noqa: E741
    phi: float = 0.23

    def __call__(self, t: Any, x: Any) -> list:
        V, n = x
        m, s = (1 + jnp.tanh((V + 1.2) / 18)) / 2, (1 + jnp.tanh((V - 12) / 17.4)) / 2
        current = self.I - 2 * (V + 60) - 8 * n * (V + 84) - 4 * m * (V - 120)
        return [current / 20, self.phi * jnp.cosh((V - 12) / 34.8) * (s - n)]


def branch() -> jo.Branch:
    orbit = jo.find_orbit(MorrisLecar(), [0.0, 0.0])
    return jo.continue_orbit(orbit, "I", (30, 39), progress=False)


def curve(limit: jo.Bifurcation) -> jo.BifurcationCurve:
    return jo.continue_bifurcation(limit, "phi", BOUNDS, progress=False)


def first_calls() -> list[float]:
    followed, found = timed(lambda: [branch()])
    solved, limits = timed(lambda: found[0].limits)
    return [followed, solved, timed(lambda: len(curve(limits[0])))[0]]


def homcont(folder: Path, limit: jo.Bifurcation) -> tuple[Auto, str]:
    V, n = np.asarray(limit.equilibrium.x)
    auto = Auto(
        folder,
        rates=f"(par(1) - 2 * (u(1) + 60) - 8 * u(2) * (u(1) + 84) - 4 * {OPEN} * (u(1) - 120)) / 20, "
        f"par(2) * {PACE} * ({SETTLED} - u(2))",
        jacobian=f"(-2 - 8 * u(2) - 4 * {OPEN} - (u(1) - 120) / 9 / cosh((u(1) + 1.2d0) / 18)**2) / 20, "
        f"-8 * (u(1) + 84) / 20, par(2) * (sinh((u(1) - 12) / 34.8d0) * ({SETTLED} - u(2)) "
        f"+ {PACE} / cosh((u(1) - 12) / 17.4d0)**2) / 34.8d0, -par(2) * {PACE}",
        by_parameters=f"dfdp(:, 1) = [0.05d0, 0d0]; dfdp(:, 2) = [0d0, {PACE} * ({SETTLED} - u(2))]",
        start=f"par(1) = {limit.value:.17f}d0; par(2) = 0.23d0; par(12) = {V:.17f}d0; par(13) = {n:.17f}d0",
    )
    np.savetxt(folder / "start.dat", np.column_stack(limit.path))
    constants = (
        "dat='start', NDIM=2, IPS=9, ISP=0, NPAR=36, ICP=[2, 1], NUNSTAB=1, NSTAB=1, IEQUIB=1, "
        f"ITWIST=0, ISTART=1, UZR={{2: {CHECKED_AT}}}, UZSTOP={{2: {BOUNDS[1]}}}"
    )
    return auto, constants


def compare(folder: Path) -> None:
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    unit = float(np.median([in_new_process("--unit") for _ in range(3)]))
    firsts = in_new_process("--first")
    print(f"a unit          {unit:6.2f} s")
    for name, seconds in zip(("the branch", "its limit", "the curve"), firsts):
        print(f"{name:16}{seconds:6.2f} s{seconds / unit:6.1f} units")
    (limit,) = branch().limits
    ours, again = curve(limit), best_times({"": lambda: len(curve(limit))}, 3)[""]
    true, (auto, constants) = ours.at(CHECKED_AT)[0].value, homcont(folder, limit)
    for intervals in INTERVALS:
        setting = f"{constants}, NTST={intervals}"
        rows = auto.points(setting, auto.step_for(setting, 2.0, len(ours)))
        if (off := abs(float(labelled(rows, 4, -1)) / true - 1)) <= ACCURACY:
            break
    theirs = best_times({"": auto.run}, 10)[""]
    whole = theirs + auto.compiling
    print(
        f"jaxorbit: {len(ours)} points\n"
        f"HomCont:  {len(rows)} points, NTST={intervals}, differs by {off:.0e}\n"
        f"  first curve   {firsts[2]:7.2f} s  against {whole:6.2f} s:  {firsts[2] / whole:5.1f} x\n"
        f"  further curve {1e3 * again:7.1f} ms against {1e3 * theirs:6.1f} ms: {again / theirs:5.1f} x"
    )


if sys.argv[1:] == ["--unit"]:
    print(json.dumps(timed(one_simulation)[0]))
elif sys.argv[1:] == ["--first"]:
    print(json.dumps(first_calls()))
else:
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        compare(Path(folder, "homcont"))
