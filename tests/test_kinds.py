"""Each entry of the table in `docs/kinds.md`, on one bifurcation in the form of each kind.

At `growth` = `level` the origin gives way to an orbit of size √(growth - level): for a flow a circle
of period 2π, and for a map a cycle of two points.
"""

import functools
import re
import tempfile
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxorbit as jo

pytestmark = pytest.mark.slow


class ODE(jo.System):
    growth: float = 0.25
    level: float = 0.0
    is_front: bool = False

    def planar(self, x, y, squared):
        if self.is_front:  # Nagumo's, whose speed is (1/2 - growth) √2
            return [y, self.level * y + x * (x - self.growth) * (x - 1)]
        pull = self.growth - self.level - squared
        return [pull * x - y, pull * y + x]

    def __call__(self, t, x):
        return self.planar(*x, x @ x)


class Resets(ODE):
    resets = jo.Reset(lambda t, x: x[0] - 3, lambda t, x: x / 2)


class Large(ODE):
    def __call__(self, t, x):
        decays = np.minimum(np.arange(3, len(x) + 1) / 4, 4)
        return jnp.append(jnp.array(super().__call__(t, x[:2])), x[0] ** 2 - decays * x[2:])


class Map(jo.Map):
    growth: float = 0.25
    level: float = 0.0
    is_front: bool = False

    def __call__(self, x):
        return [x[0] ** 3 - (1 + self.growth - self.level) * x[0], x[1] / 4]


class Implicit(jo.ImplicitSystem, ODE):
    def __call__(self, t, x):
        return [*self.planar(*x), x[0] ** 2 + x[1] ** 2 - x[2]]

    def mass(self, t, x):
        return [1, 1, 0]


class Delay(jo.DelaySystem, ODE):
    def __call__(self, t, x, past):
        return self.planar(*x, jnp.sum(past(0.3) ** 2))


KINDS = {"ODE": (ODE, 2), "resets": (Resets, 2), "large": (Large, 520), "map": (Map, 2)}
KINDS |= {"implicit": (Implicit, 3), "delay": (Delay, 2)}
close = functools.partial(assert_allclose, atol=1e-8)


@functools.cache
class Calls:
    """A method for each row of the table."""

    def __init__(self, kind):
        self.type, self.size = KINDS[kind]
        self.system, self.is_map = self.type(), kind == "map"
        self.period = 2 if self.is_map else 2 * np.pi

    def state(self, x):
        return x * np.eye(self.size)[0]

    def radius(self, x):
        return np.hypot(x[..., 0], x[..., 1])

    @functools.cached_property
    def orbit(self):
        return jo.find_orbit(self.system, self.state(0.5), self.period)

    @functools.cached_property
    def rest(self):
        return jo.find_equilibrium(self.system, self.state(0.01))

    @functools.cached_property
    def onset(self):
        (found,) = jo.continue_equilibrium(self.rest, "growth", (-0.1, 0.3)).bifurcations
        return found

    def simulate(self):
        close(self.radius(jo.simulate(self.system, self.state(0.4), [0, 60]).xs[-1]), 0.5)

    def find_orbit(self):
        close([self.orbit.period, self.radius(self.orbit.x0)], [self.period, 0.5])

    def find_orbits(self):
        orbits = jo.find_orbits(self.system, self.orbit, sweep={"growth": [0.25, 0.2601]})
        close(self.radius(orbits.x0), [0.5, 0.51])

    def floquet(self):
        # A change of the radius decays as r' = -r(t - delay) / 2.
        rate = np.log(jo.floquet(self.orbit).max_multiplier) / self.period
        delay = 0.3 * (self.type is Delay)
        close(rate, np.log(0.5) if self.is_map else -np.exp(-delay * rate) / 2)

    def floquet_modes(self):
        first, x = jo.floquet_modes(self.orbit, 2)[0, :2, 0], self.orbit.x0
        # The flow's direction, or the map's first axis.
        close(first[1] if self.is_map else np.asarray(first) @ np.asarray(x[:2]), 0)

    def phase_response(self):
        close(self.radius(jo.phase_response(self.orbit, 4).xs), 2)

    def minimal_period(self):
        twice = jo.find_orbit(self.system, self.orbit.x0, 2 * self.period)
        close(jo.minimal_period(twice).period, self.period)

    def extrema(self):
        low, high = self.orbit.extrema()
        close([low[0], self.orbit.mean()[0], high[0]], [-0.5, 0, 0.5])
        close(abs(self.orbit.harmonics(1)[1, 0]), 0.5 if self.is_map else 0.25)

    def search_orbits(self):
        close(jo.search_orbits(self.system, self.state(0.4), 7).period[-1], self.period)

    def find_equilibrium(self):
        close(self.rest.eigenvalues[0].real, -1.25 if self.is_map else 0.25)

    def find_equilibria(self):
        (rest,) = jo.find_equilibria(self.system, -np.ones(self.size), np.ones(self.size))
        close(rest.x, 0)

    def continue_orbit(self):
        branch = jo.continue_orbit(self.orbit, "growth", (0.25, 0.27), max_step=1)
        close(self.radius(branch.orbits.x0) ** 2, branch.values)

    def continue_equilibrium(self):
        close(self.onset.value, 0)

    def is_small_orbit(self, orbit):
        close(orbit.period, self.period)
        assert_allclose(self.radius(orbit.x0) ** 2 / orbit.system.growth, 1, rtol=1e-6)

    def switch_branch(self):
        self.is_small_orbit(jo.switch_branch(self.onset))

    def orbit_from_hopf(self):
        self.is_small_orbit(jo.orbit_from_hopf(self.type(0.01), self.state(0), "growth"))

    def bifurcation_diagram(self):
        # The orbits of a large one would take a minute, and `continue_orbit` has its own row.
        depth, start = int(self.type is not Large), (self.type(-0.1), self.state(0))
        diagram = jo.bifurcation_diagram(*start, "growth", (-0.1, 0.01), depth=depth)
        close([point.value for point in diagram.bifurcations], [0])
        if depth:
            self.is_small_orbit(*diagram.branches[1].at(0.009))

    def find_bifurcation(self):
        close(jo.find_bifurcation(self.type(level=0.05), self.onset).value, 0.05)

    def continue_bifurcation(self):
        curve = jo.continue_bifurcation(self.onset, "level", (0, 0.1))
        close(*curve.values.T)
        close(curve.values.max(), 0.1)

    def find_connection(self):
        front = jo.find_connection(self.type(0.25, 0.3, True), *map(self.state, (0, 1)), "level")
        close(front.value, 2**0.5 / 4)

    def manifold(self):
        for _, xs in jo.manifold(self.rest, "unstable", 100, count=2):
            close(self.radius(xs[-1]), 0.5)

    def save(self):
        with tempfile.TemporaryDirectory() as folder:
            jo.save(path := Path(folder, "orbit.npz"), self.orbit)
            close(self.radius(jo.load(path, self.system).evaluate(1)), 0.5)

    def plot(self):
        (line,) = jo.plot.orbit(self.orbit, (0, 1)).lines
        plt.close()
        assert_allclose(self.radius(line.get_xydata()), 0.5, atol=1e-6)


def entries():
    lines = (Path(__file__).parents[1] / "docs/kinds.md").read_text().splitlines()
    (_, *kinds), *rows = (line.strip("| ").split(" | ") for line in lines if line.startswith("| "))
    for column, kind in enumerate(kinds, 1):
        yield from ((kind, re.search(r"\w+", row[0])[0], row[column]) for row in rows)


NAMES = {"resets": "reset", "large": "512", "map": "Map|map", "delay": "Delay|delay"}


@pytest.mark.parametrize(("kind", "call", "works"), list(entries()))
def test_a_call_works_or_is_refused_by_name(kind, call, works):
    if works == "yes":
        getattr(Calls(kind), call)()
    else:
        with pytest.raises(ValueError, match=NAMES[kind]):
            getattr(Calls(kind), call)()
