"""Rössler (a = b = 0.2) from c = 2.5 to 5.5, beside AUTO-07p.

Needs Debian's `auto-07p` and `gfortran`, or AUTO_DIR set to a built copy of AUTO.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from timing import best_times, print_machine, timed

import jaxorbit as jo

DOUBLING = 2.8324450278556434

EQUATIONS = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  integer :: ndim, icp(*), ijac
  double precision :: u(ndim), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *)
  f = [-u(2) - u(3), u(1) + 0.2d0 * u(2), 0.2d0 + u(3) * (u(1) - par(1))]
  if (ijac == 0) return
  dfdu = reshape([0d0, 1d0, u(3), -1d0, 0.2d0, 0d0, -1d0, 0d0, u(1) - par(1)], [3, 3])
  dfdp(:, 1) = [0d0, 0d0, -u(3)]
end
subroutine stpnt(ndim, u, par, t)
  double precision :: u(*), par(*), t
  par(1) = 2.5d0
end
""" + "".join(f"subroutine {name}\nend\n" for name in ("bcnd", "icnd", "fopt", "pvls"))

CONSTANTS = """dat='start'
NDIM=3, IPS=2, IRS=0, ILP=0, ICP=[1, 11]
NTST=50, NCOL=4, IAD=3, ISP=2, ISW=1, IPLT=0, NBC=0, NINT=0
NMX=1000, NPR=1000, MXBF=0, IID=0, ITMX=8, ITNW=7, NWTN=3, JAC=1
EPSL=1e-9, EPSU=1e-9, EPSS=1e-7, DS=0.06, DSMIN=1e-4, DSMAX={step}, IADS=1
NPAR=12, THL={{11: 0.0}}, THU={{}}
UZSTOP={{1: 5.5}}
"""

print_machine()
orbit = jo.find_orbit(jo.systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
follow = lambda: jo.continue_orbit(orbit, "c", (2.5, 5.5), progress=False)
first, branch = timed(follow)
print(f"first call {first:.1f} s")

with tempfile.TemporaryDirectory() as name:
    folder, times = Path(name), np.linspace(0, float(orbit.period), 201)
    np.savetxt(folder / "start.dat", np.column_stack([times, orbit.evaluate(times)]))
    (folder / "rossler.f90").write_text(EQUATIONS)
    objects = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))
    subprocess.run(
        ["gfortran", "-O2", "-fopenmp", "rossler.f90", *objects, "-o", "auto"],
        cwd=folder,
        check=True,
    )
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    auto = lambda: subprocess.run(
        ["./auto"], cwd=folder, env=environment, check=True, capture_output=True
    )
    # About 100 points, and about as many as jaxorbit takes.
    for step in (0.06, 0.2):
        (folder / "fort.2").write_text(CONSTANTS.format(step=step))
        seconds = best_times({"jaxorbit": follow, "AUTO-07p": auto}, 30)
        rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
        rows = [row for row in rows if row and row[0] != "0"]
        results = {
            "jaxorbit": (len(branch), branch.bifurcations[0].value),
            "AUTO-07p": (len(rows), next(float(row[4]) for row in rows if row[2] == "7")),
        }
        for tool, (points, value) in results.items():
            ratio = seconds[tool] / seconds["AUTO-07p"]
            print(
                f"{tool}: {1e3 * seconds[tool]:5.1f} ms, {ratio:.2f} x AUTO,"
                f" {points:3} points, doubling off by {abs(value / DOUBLING - 1):.0e}"
            )
