"""From an SBML file to a trajectory and to a period, beside libRoadRunner, in new processes.

The models are rings of genes that repress one another. Each program gets the loosest tolerance
with which it is right to `ACCURACY`, by SciPy's answer. Imports are not counted.
"""

import json
import sys
import tempfile
from pathlib import Path

import libsbml
import numpy as np
import roadrunner
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from timing import in_new_process, one_simulation, peak_megabytes, print_machine, timed

import jaxorbit as jo

ACCURACY, TOLERANCES, GENES = 1e-7, 10.0 ** -np.arange(5, 14), (5, 51)
# The period is below 5 for each gene.
WINDOW, SAMPLES, MOST_WINDOWS = 20, 200, 100


def start(genes: int) -> np.ndarray:
    """The messengers and then the proteins, alternately high and low, which leaves one front."""
    return np.tile(np.where(np.arange(genes) % 2, 0.1, 5.0), 2)


def write(path: Path, genes: int) -> None:
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    cell = model.createCompartment()
    cell.setId("cell")
    cell.setSize(1)
    names = [f"{kind}{k}" for kind in "mp" for k in range(genes)]
    for name, value in zip(names, start(genes)):
        species = model.createSpecies()
        species.setId(name)
        species.setCompartment("cell")
        species.setInitialConcentration(value)
    making = [f"k / (1 + p{(k - 1) % genes}^2)" for k in range(genes)]
    making += [f"k * m{k}" for k in range(genes)]
    for name, formula in zip(names, making):
        for kind, text in (("make", formula), ("lose", f"k * {name}")):
            reaction = model.createReaction()
            reaction.setId(f"{kind}_{name}")
            side = reaction.createProduct() if kind == "make" else reaction.createReactant()
            side.setSpecies(name)
            law = reaction.createKineticLaw()
            law.setMath(libsbml.parseL3Formula(text))
            rate = law.createParameter()
            rate.setId("k")
            rate.setValue(5 if "/" in text else 1)
    libsbml.writeSBMLToFile(document, str(path))


def times(genes: int) -> np.ndarray:
    return np.linspace(0, WINDOW * genes, SAMPLES)


def truth(genes: int) -> dict[str, np.ndarray]:
    def field(t: float, x: np.ndarray) -> np.ndarray:
        m, p = x.reshape(2, genes)
        return np.concatenate([5 / (1 + np.roll(p, 1) ** 2) - m, m - p])

    span, options = (0, 5 * WINDOW * genes), {"rtol": 1e-13, "atol": 1e-13}
    found = solve_ivp(
        field, span, start(genes), "DOP853", times(genes), events=lambda t, x: x[0] - 2, **options
    )
    crossings = found.t_events[0]
    return {"trajectory": found.y.T, "period": crossings[-1] - crossings[-3]}


def ours(task: str, path: str, genes: int, tol: float) -> np.ndarray:
    model = jo.read_model(path)
    if task == "trajectory":
        return np.asarray(jo.simulate(model, model.initial_state, times(genes), tol=tol).xs)
    return np.asarray(jo.find_orbit(model, model.initial_state, tol=tol, progress=False).period)


def theirs(task: str, path: str, genes: int, tol: float) -> np.ndarray:
    """The period is that of a simulation, once two windows agree on it."""
    model = roadrunner.RoadRunner(path)
    model.integrator.relative_tolerance = model.integrator.absolute_tolerance = tol
    model.integrator.maximum_num_steps = 10**6
    if task == "trajectory":
        return np.asarray(model.simulate(0, WINDOW * genes, SAMPLES))[:, 1:]
    period = np.inf
    for _ in range(MOST_WINDOWS):
        ts, xs = np.asarray(model.simulate(0, WINDOW * genes, 20 * WINDOW * genes)).T[:2]
        crossings = CubicSpline(ts, xs - 2).roots(extrapolate=False)
        last, period = period, crossings[-1] - crossings[-3]
        if abs(last / period - 1) < max(ACCURACY, 100 * tol):
            break
    return period


PROGRAMS = {"jaxorbit": ours, "libRoadRunner": theirs}


def compare(path: str, genes: int) -> None:
    for task, true in truth(genes).items():
        seconds = []
        for name, program in PROGRAMS.items():
            for tol in TOLERANCES:
                error = abs(program(task, path, genes, tol) - true).max() / abs(true).max()
                if error < ACCURACY:
                    break
            first, again, megabytes = in_new_process(name, task, path, genes, tol)
            seconds.append(np.array([first, again]))
            print(
                f"{2 * genes:4} components  {task:11}{name:14} error {error:.0e}  first {first:5.2f} s"
                f"  again {again:6.3f} s  {megabytes:4.0f} MB"
            )
        ratios = seconds[0] / seconds[1]
        print(f"{'':17}{task:11}ratio: first {ratios[0]:.1f}, again {ratios[1]:.1f}", flush=True)


if sys.argv[1:] == ["unit"]:
    print(json.dumps(timed(one_simulation)[0]))
elif sys.argv[1:]:
    name, task, path, genes, tol = sys.argv[1:]
    run = lambda: PROGRAMS[name](task, path, int(genes), float(tol))
    print(json.dumps([timed(run)[0], timed(run)[0], peak_megabytes()]))
else:
    print_machine()
    print(f"one Diffrax simulation: {in_new_process('unit'):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        for genes in GENES:
            write(file := Path(folder, f"ring{genes}.xml"), genes)
            compare(str(file), genes)
