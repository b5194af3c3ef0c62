"""Implicit systems: an amplifier beside ngspice, and finite elements beside finite differences.

ngspice is Debian's package of that name. `python benchmarks/circuits.py [amplifier] [elements]`.
"""

import functools
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, in_new_process, one_simulation, peak_megabytes, print_machine, timed

import jaxorbit as jo

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from implicit_models import AMPLIFIER_X0, Amplifier, Brusselator  # noqa: E402

BIAS, NODES = [0, 3, 3, 6, 3, 3, 6, 0], 1000
# In volts. ngspice's steps are of second order, so it is asked for less than our default gives.
ACCURACIES = 1e-5, 1e-8
STAGE = """
R{b}a vcc {b} 9k
R{b}b {b} 0 9k
R{e} {e} 0 9k
R{c} vcc {c} 9k
C{e} {e} 0 {emitter}u
C{c} {c} {out} {coupling}u
B{b} {b} {e} I=1e-8*(exp(v({b},{e})/0.026)-1)
B{c} {c} {e} I=99e-8*(exp(v({b},{e})/0.026)-1)
"""
NETLIST = f"""amplifier
Vin in 0 SIN(0 0.1 100)
Vcc vcc 0 6
Rin in 1 1k
Cin 1 2 1u
Rload 8 0 9k
{STAGE.format(b=2, e=3, c=4, out=5, emitter=2, coupling=3)}
{STAGE.format(b=5, e=6, c=7, out=8, emitter=4, coupling=5)}
.options reltol=1e-6
.control
set numdgt=12
tran STEP END LAST STEP
let last = length(time) - 1
print {" ".join(f"v({node})[last]" for node in range(1, 9))}
quit
.endc
.end
"""


def spice_error(periods: int, steps: int) -> float:
    text = NETLIST.replace("STEP", str(0.01 / steps)).replace("END", str(periods / 100))
    text = text.replace("LAST", str((periods - 1) / 100))
    output = subprocess.run(["ngspice", "-b"], input=text, capture_output=True, text=True).stdout
    return np.abs(np.array(re.findall(r"\[last\] = (\S+)", output), float) - AMPLIFIER_X0).max()


def amplifier_error() -> float:
    orbit = jo.find_orbit(Amplifier(), BIAS)
    assert abs(jo.floquet(orbit).max_multiplier - 0.89483931681) < 1e-9
    return float(np.abs(orbit.x0 - np.array(AMPLIFIER_X0)).max())


class Differences(jo.System):
    def __call__(self, t: jax.Array, x: jax.Array) -> jax.Array:
        rest, (u, v) = jnp.array([[2.0], [2.8]]), x
        spread = jnp.diff(jnp.concatenate([rest, x, rest], 1), 2) * (NODES + 1) ** 2
        reactions = jnp.stack([2 - 6.6 * u + u**2 * v, 5.6 * u - u**2 * v])
        return Brusselator.diffusion * spread + reactions


def wave(system: jo.System) -> list[float]:
    orbit = jo.find_orbit(system, Brusselator().guess(NODES), 3.2)
    return [float(orbit.period), float(jo.floquet(orbit).max_multiplier)]


JOBS = {
    "unit": lambda: one_simulation().tolist(),
    "first amplifier": amplifier_error,
    "finite elements": lambda: wave(Brusselator()),
    "finite differences": lambda: wave(Differences()),
}


def amplifier() -> None:
    (unit, *_), (first, error, _) = map(in_new_process, ("unit", "first amplifier"))
    print(f"amplifier, first call: {first:.1f} s, {first / unit:.1f} units, error {error:.0e}")
    runs = {"orbit": lambda: jo.find_orbit(Amplifier(), BIAS), "with multipliers": amplifier_error}
    ours = best_times(runs, 5)
    print(", ".join(f"{name} {seconds:.2f} s" for name, seconds in ours.items()))
    for accuracy in ACCURACIES:
        # The slowest multiplier is 0.895, and the error of a period falls with the step's square.
        periods = round(np.log(accuracy / 0.1) / np.log(0.895))
        for steps in (500 * (1e-5 / accuracy) ** 0.5 * 2 ** (np.arange(-2, 4) / 2)).astype(int):
            seconds, error = timed(functools.partial(spice_error, periods, steps))
            if error < accuracy:
                break
        print(
            f"ngspice: error {error:.0e} after {periods} periods of {steps} steps in {seconds:.2f} s, "
            f"{seconds / ours['orbit']:.1f} times the orbit's"
        )


def elements() -> None:
    for name in ("finite elements", "finite differences"):
        seconds, (period, multiplier), memory = in_new_process(name)
        print(f"{name:19}{seconds:5.1f} s {memory:5.0f} MB  T = {period:.8f}, μ = {multiplier:.6f}")


if sys.argv[1:] and sys.argv[1] in JOBS:
    print(json.dumps([*timed(JOBS[sys.argv[1]]), peak_megabytes()]))
else:
    print_machine()
    # A new process inherits the peak memory of this one, so that is measured first.
    for name in sys.argv[1:] or ["elements", "amplifier"]:
        {"amplifier": amplifier, "elements": elements}[name]()
