"""Beside AUTO-07p: branches of equilibria, a branch of orbits, and a curve of period doublings.

Both must give the bifurcation to 1e-10, about the last digit that AUTO prints. We take our defaults,
and AUTO the cheapest settings that do so, with a longest step that gives about as many points.
A first branch counts all that comes after the import: for us the starting solution and
compilation, and for AUTO the Fortran compiler and its run. A further branch is the best of three
more calls. Needs Debian's `auto-07p` and `gfortran`, or AUTO_DIR set to a built copy of AUTO.

`python continuation.py orbits` runs one of them.
"""

import itertools
import json
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from auto import Auto, labelled
from timing import best_times, in_new_process, print_machine, timed

import jaxorbit as jo

ACCURACY = 1e-10
# From the dearest to the cheapest.
TOLERANCES = (1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
INTERVALS = {4: (140, 100, 70, 50, 35, 25, 18), 5: (50, 35, 25, 18, 13), 7: (25, 18, 13, 10, 7, 5)}


class Case(NamedTuple):
    name: str
    true: float
    # Gives a result, and from that its estimate of the true value.
    follow: Callable
    estimate: Callable
    auto: Auto
    constants: str
    step: float
    # The type of the point in AUTO's table, and the column of its estimate.
    place: tuple[int, int]


def cheapest(settings: Iterable, error_of: Callable) -> Any:
    """The last before one that is not accurate, so that none passes by luck."""
    return [None, *itertools.takewhile(lambda one: error_of(one) <= ACCURACY, settings)][-1]


def tuned(case: Case, count: int) -> tuple[str, int, float]:
    """Leaves AUTO at its quickest accurate settings; gives those, its points and its error."""
    auto, step = case.auto, case.auto.step_for(case.constants, case.step, count)
    rows = lambda setting: auto.points(f"{case.constants}\n{setting}", step)
    error_of = lambda setting: abs(float(labelled(rows(setting), *case.place)) / case.true - 1)

    def seconds(setting: str) -> float:
        rows(setting)
        return best_times({"": auto.run}, 20)[""]

    found = []
    for degree, counts in INTERVALS.items():
        ladders = (
            [f"NCOL={degree}, NTST={intervals}" for intervals in counts],
            [f"EPSL={tol}, EPSU={tol}" for tol in TOLERANCES],
            [f"EPSS={tol}" for tol in TOLERANCES],
        )
        chosen = [ladder[0] for ladder in ladders]
        if error_of(", ".join(chosen)) <= ACCURACY:
            for i, ladder in enumerate(ladders):
                with_rung = lambda rung, i=i, c=chosen: ", ".join([*c[:i], rung, *c[i + 1 :]])
                chosen[i] = cheapest(ladder, lambda rung, f=with_rung: error_of(f(rung)))
            found.append(", ".join(chosen))
    best = min(found, key=seconds)
    step = auto.step_for(f"{case.constants}\n{best}", step, count)
    return best, len(rows(best)), error_of(best)


def compare(case: Case, first: float) -> None:
    branch = case.follow()
    ours, off = best_times({"": case.follow}, 3)[""], abs(case.estimate(branch) / case.true - 1)
    setting, points, error = tuned(case, len(branch))
    theirs = best_times({"": case.auto.run}, 20)[""]
    whole = theirs + case.auto.compiling
    print(
        f"{case.name}\n"
        f"  jaxorbit: {len(branch)} points, off by {off:.0e}\n"
        f"  AUTO-07p: {points} points, off by {error:.0e}, {setting}\n"
        f"  first branch   {first:7.2f} s  against {whole:6.2f} s:  {first / whole:5.1f} x\n"
        f"  further branch {1e3 * ours:7.1f} ms against {1e3 * theirs:6.1f} ms: {ours / theirs:5.1f} x"
    )


def first_bifurcation(branch: Any) -> float:
    return branch.bifurcations[0].value


def lorenz() -> tuple[jo.Equilibrium, Callable]:
    rest = jo.find_equilibrium(jo.systems.Lorenz(rho=2.0), [2, 2, 1])
    return rest, lambda: jo.continue_equilibrium(rest, "rho", (2, 30), progress=False)


def equilibria(folder: Path) -> Case:
    follow = lorenz()[1]
    auto = Auto(
        folder,
        rates="10 * (u(2) - u(1)), u(1) * (par(1) - u(3)) - u(2), u(1) * u(2) - 8 * u(3) / 3",
        jacobian="-10d0, 10d0, 0d0, par(1) - u(3), -1d0, -u(1), u(2), u(1), -8d0 / 3",
        by_parameters="dfdp(:, 1) = [0d0, u(1), 0d0]",
        start="par(1) = 2; u(1:2) = sqrt(8d0 / 3); u(3) = 1",
    )
    name = "Lorenz's equilibria from rho = 2 to 30; the Hopf point"
    constants = "NDIM=3, IPS=1, ILP=1, ICP=[1], UZSTOP={1: 30}"
    return Case(name, 470 / 19, follow, first_bifurcation, auto, constants, 1.0, (3, 4))


def rossler() -> tuple[jo.Orbit, Callable]:
    orbit = jo.find_orbit(jo.systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
    return orbit, lambda: jo.continue_orbit(orbit, "c", (2.5, 5.5), progress=False)


def orbits(folder: Path) -> Case:
    orbit, follow = rossler()
    auto = Auto(
        folder,
        rates="-u(2) - u(3), u(1) + 0.2d0 * u(2), 0.2d0 + u(3) * (u(1) - par(1))",
        jacobian="0d0, -1d0, -1d0, 1d0, 0.2d0, 0d0, u(3), 0d0, u(1) - par(1)",
        by_parameters="dfdp(:, 1) = [0d0, 0d0, -u(3)]",
        start="par(1) = 2.5d0",
    )
    auto.start_on(orbit)
    name = "Rössler's orbits from c = 2.5 to 5.5; the doubling"
    constants = "dat='start', NDIM=3, IPS=2, ICP=[1, 11], UZSTOP={1: 5.5}"
    return Case(name, 2.8324450278556434, follow, first_bifurcation, auto, constants, 0.2, (7, 4))


class AdaptiveControl(jo.System):
    alpha: float = 0.7
    beta: float = 1.0

    def __call__(self, t: Any, x: Any) -> list:
        return [x[1], x[2], -self.alpha * x[2] - self.beta * x[1] - x[0] + x[0] ** 2]


def control() -> tuple[jo.Diagram, Callable]:
    diagram = jo.bifurcation_diagram(AdaptiveControl(), [0, 0, 0], "alpha", (0.5, 1.5), depth=1)
    doubling = diagram.bifurcations[1]
    return diagram, lambda: jo.continue_bifurcation(doubling, "beta", (1, 1.6), progress=False)


def doublings(folder: Path) -> Case:
    diagram, follow = control()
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
    rows = auto.points(restart + labelled(rows, 7, 3), 0.02)
    auto.keep_for_restart()
    name = "Adaptive control's doublings from beta = 1 to 1.6; alpha at beta = 1.2"
    constants = restart + rows[-1][3] + ", UZR={2: 1.2}, UZSTOP={2: 1.6}"
    estimate = lambda curve: curve.at(1.2)[0].value
    return Case(name, 0.48096156568, follow, estimate, auto, constants, 0.05, (4, 9))


CASES = {
    "equilibria": (equilibria, lorenz),
    "orbits": (orbits, rossler),
    "doublings": (doublings, control),
}

if sys.argv[1:2] == ["--first"]:
    print(json.dumps(timed(lambda: len(CASES[sys.argv[2]][1]()[1]()))[0]))
else:
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or CASES:
            compare(CASES[name][0](Path(folder, name)), in_new_process("--first", name))
