"""Compiling and running AUTO-07p. Needs Debian's `auto-07p` and `gfortran`, or AUTO_DIR."""

import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
from timing import best_times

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

CONSTANTS = """IAD=3, ISP=2, ISW=1, IPLT=0, NBC=0, NINT=0, IRS=0, ILP=0
NMX=1000, NPR=1000, MXBF=0, IID=0, ITMX=8, ITNW=7, NWTN=3, JAC=1
NTST=50, NCOL=4, EPSL=1e-9, EPSU=1e-9, EPSS=1e-7, DSMIN=1e-6, IADS=1, NPAR=14, THL={11: 0.0}, THU={}
"""


class Auto:
    """AUTO-07p, compiled for one system in a folder of its own."""

    def __init__(self, folder: Path, **equations: str) -> None:
        self.folder = folder
        folder.mkdir()
        (folder / "system.f90").write_text(SOURCE.format(**equations))
        objects = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))
        flags = ["-O2", "-fopenmp", "-ffree-line-length-none"]
        build = lambda: self._call("gfortran", *flags, "system.f90", *objects, "-o", "auto")
        self.compiling = best_times({"": build}, 2)[""]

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

    def step_for(self, constants: str, step: float, count: int) -> float:
        """The step at which it takes about `count` points."""
        for _ in range(4):
            step *= len(self.points(constants, step)) / count
        return step

    def start_on(self, orbit: jo.Orbit) -> None:
        times = np.linspace(0, float(orbit.period), 201)
        np.savetxt(self.folder / "start.dat", np.column_stack([times, orbit.evaluate(times)]))

    def keep_for_restart(self) -> None:
        shutil.copy(self.folder / "fort.8", self.folder / "fort.3")


def labelled(rows: list[list[str]], kind: int, column: int) -> str:
    """From the first row with a point of this type. On a curve, the tens say which curve it is."""
    return next((row[column] for row in rows if abs(int(row[2])) % 10 == kind), "nan")
