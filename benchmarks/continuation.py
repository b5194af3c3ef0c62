"""Beside AUTO-07p: a branch of equilibria, a branch of orbits, and a curve of period doublings.

AUTO's longest step is set so that it takes about as many points. Its time includes starting its
process. Needs Debian's `auto-07p` and `gfortran`, or AUTO_DIR set to a built copy of AUTO.
`python continuation.py diagram` instead times the first Rössler diagram of a process.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from timing import best_times, print_machine, timed

import jaxorbit as jo

SOURCE = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  integer :: ndim, icp(*), ijac
  double precision :: u(ndim), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *)
  f = [{rates}]
  if (ijac == 0) return
  dfdu = transpose(reshape([{jacobian}], [ndim, ndim]))
  if (ijac == 1) return
  {by_parameters}
end
subroutine stpnt(ndim, u, par, t)
  double precision :: u(*), par(*), t
  {start}
end
""" + "".join(f"subroutine {name}\nend\n" for name in ("bcnd", "icnd", "fopt", "pvls"))

CONSTANTS = """NTST=50, NCOL=4, IAD=3, ISP=2, ISW=1, IPLT=0, NBC=0, NINT=0, IRS=0, ILP=0
NMX=1000, NPR=1000, MXBF=0, IID=0, ITMX=8, ITNW=7, NWTN=3, JAC=1
EPSL=1e-9, EPSU=1e-9, EPSS=1e-7, DSMIN=1e-6, IADS=1, NPAR=14, THL={11: 0.0}, THU={}
"""


class Auto:
    """AUTO-07p, compiled for one system in a folder of its own."""

    def __init__(self, folder: Path, **equations: str) -> None:
        self.folder = folder
        folder.mkdir()
        (folder / "system.f90").write_text(SOURCE.format(**equations))
        objects = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))
        flags = ["-O2", "-fopenmp", "-ffree-line-length-none"]
        self._call("gfortran", *flags, "system.f90", *objects, "-o", "auto")

    def _call(self, *command: Any) -> None:
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(command, cwd=self.folder, env=environment, check=True, capture_output=True)

    def run(self) -> None:
        self._call("./auto")

    def points(self, constants: str, step: float) -> list[list[str]]:
        """Run it, and give the rows of its table. A negative step lowers the parameter."""
        steps = f"\nDS={step / 4}, DSMAX={abs(step)}\n"
        (self.folder / "fort.2").write_text(CONSTANTS + constants + steps)
        self.run()
        rows = [line.split() for line in (self.folder / "fort.7").read_text().splitlines()]
        return [row for row in rows if row and row[0] != "0"]

    def matched(self, constants: str, step: float, count: int) -> list[list[str]]:
        """The same, with the step at which it takes about `count` points."""
        for _ in range(5):
            step *= len(self.points(constants, step)) / count
        return self.points(constants, step)

    def start_on(self, orbit: jo.Orbit) -> None:
        times = np.linspace(0, float(orbit.period), 201)
        np.savetxt(self.folder / "start.dat", np.column_stack([times, orbit.evaluate(times)]))

    def keep_for_restart(self) -> None:
        shutil.copy(self.folder / "fort.8", self.folder / "fort.3")


def labelled(rows: list[list[str]], kind: int) -> list[str]:
    """The first row with a point of this type. On a curve, the tens say which curve it is."""
    return next(row for row in rows if abs(int(row[2])) % 10 == kind)


def compare(name: str, follow: Callable, auto: Auto, results: dict, true: float) -> None:
    """`results` holds each tool's number of points, and its estimate of the `true` value."""
    # A long run of calls gets compiled whole, and that is the warm state.
    for _ in range(45):
        follow()
    seconds = best_times({"jaxorbit": follow, "AUTO-07p": auto.run}, 10)
    print(name)
    for tool, (points, value) in results.items():
        print(
            f"  {tool}: {1e3 * seconds[tool]:6.1f} ms, {seconds[tool] / seconds['AUTO-07p']:5.2f} x"
            f" AUTO, {points:3} points, off by {abs(value / true - 1):.0e}"
        )


def equilibria(folder: Path) -> None:
    rest = jo.find_equilibrium(jo.systems.Lorenz(rho=2.0), [2, 2, 1])
    follow = lambda: jo.continue_equilibrium(rest, "rho", (2, 30), progress=False)
    auto = Auto(
        folder,
        rates="10 * (u(2) - u(1)), u(1) * (par(1) - u(3)) - u(2), u(1) * u(2) - 8 * u(3) / 3",
        jacobian="-10d0, 10d0, 0d0, par(1) - u(3), -1d0, -u(1), u(2), u(1), -8d0 / 3",
        by_parameters="dfdp(:, 1) = [0d0, u(1), 0d0]",
        start="par(1) = 2; u(1:2) = sqrt(8d0 / 3); u(3) = 1",
    )
    branch = follow()
    rows = auto.matched("NDIM=3, IPS=1, ILP=1, ICP=[1], UZSTOP={1: 30}", 1.0, len(branch))
    results = {
        "jaxorbit": (len(branch), branch.bifurcations[0].value),
        "AUTO-07p": (len(rows), float(labelled(rows, 3)[4])),
    }
    compare(
        "Lorenz's equilibria from rho = 2 to 30; the Hopf point", follow, auto, results, 470 / 19
    )


def orbits(folder: Path) -> None:
    orbit = jo.find_orbit(jo.systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
    follow = lambda: jo.continue_orbit(orbit, "c", (2.5, 5.5), progress=False)
    auto = Auto(
        folder,
        rates="-u(2) - u(3), u(1) + 0.2d0 * u(2), 0.2d0 + u(3) * (u(1) - par(1))",
        jacobian="0d0, -1d0, -1d0, 1d0, 0.2d0, 0d0, u(3), 0d0, u(1) - par(1)",
        by_parameters="dfdp(:, 1) = [0d0, 0d0, -u(3)]",
        start="par(1) = 2.5d0",
    )
    auto.start_on(orbit)
    branch = follow()
    rows = auto.matched(
        "dat='start', NDIM=3, IPS=2, ICP=[1, 11], UZSTOP={1: 5.5}", 0.2, len(branch)
    )
    results = {
        "jaxorbit": (len(branch), branch.bifurcations[0].value),
        "AUTO-07p": (len(rows), float(labelled(rows, 7)[4])),
    }
    name = "Rössler's orbits from c = 2.5 to 5.5; the doubling"
    compare(name, follow, auto, results, 2.8324450278556434)


class AdaptiveControl(jo.System):
    alpha: float = 0.7
    beta: float = 1.0

    def __call__(self, t: Any, x: Any) -> list:
        return [x[1], x[2], -self.alpha * x[2] - self.beta * x[1] - x[0] + x[0] ** 2]


def doublings(folder: Path) -> None:
    diagram = jo.bifurcation_diagram(AdaptiveControl(), [0, 0, 0], "alpha", (0.5, 1.5), depth=1)
    follow = lambda: jo.continue_bifurcation(
        diagram.bifurcations[1], "beta", (1, 1.6), progress=False
    )
    auto = Auto(
        folder,
        rates="u(2), u(3), -par(1) * u(3) - par(2) * u(2) - u(1) + u(1)**2",
        jacobian="0d0, 1d0, 0d0, 0d0, 0d0, 1d0, 2 * u(1) - 1, -par(2), -par(1)",
        by_parameters="dfdp(:, 1) = [0d0, 0d0, -u(3)]; dfdp(:, 2) = [0d0, 0d0, -u(2)]",
        start="par(1) = 0.7d0; par(2) = 1",
    )
    auto.start_on(diagram.branches[1].at(0.7)[0])
    rows = auto.points("dat='start', NDIM=3, IPS=2, ICP=[1, 11], UZSTOP={1: 0.6}", -0.02)
    auto.keep_for_restart()
    # AUTO needs a run of its own to set up the curve's first point, which is not timed.
    restart = "NDIM=3, IPS=2, ISW=2, ICP=[2, 1, 11], IRS="
    rows = auto.points(restart + labelled(rows, 7)[3], 0.02)
    auto.keep_for_restart()
    curve = follow()
    rows = auto.matched(restart + rows[-1][3] + ", UZR={2: 1.2}, UZSTOP={2: 1.6}", 0.05, len(curve))
    results = {
        "jaxorbit": (len(curve), curve.at(1.2)[0].value),
        "AUTO-07p": (len(rows), float(labelled(rows, 4)[9])),
    }
    name = "Adaptive control's doublings from beta = 1 to 1.6; alpha at beta = 1.2"
    compare(name, follow, auto, results, 0.48096156568)


print_machine()
if sys.argv[1:] == ["diagram"]:
    system = jo.systems.Rossler(0.2, 0.2, 2.5)
    seconds, diagram = timed(lambda: jo.bifurcation_diagram(system, [0, 0, 0], "c", (0, 4.3)))
    print(f"{diagram}\n{seconds:.1f} s")
else:
    with tempfile.TemporaryDirectory() as name:
        for case in (equilibria, orbits, doublings):
            case(Path(name, case.__name__))
