from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxorbit as jo
from jaxorbit._dynamics.components import Components
from jaxorbit._dynamics.state import read_state


class Point(NamedTuple):
    x: float
    y: float
    period: float


class Rossler(jo.System):
    c: float = 3.5
    # Only a model's base class gives names.
    state_names = ("a", "b", "c")

    def __call__(self, t, s):
        return Point(*jo.systems.Rossler(c=self.c)(t, s))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_names_of_a_pytree():
    state = {"z": 1j, "cell": Point(0, 0, 0), "u": np.zeros((1, 2)), "pair": (0.0, np.zeros(1))}
    own = Components.of(read_state(state)[0])
    names = "cell.x cell.y cell.period pair.0 pair.1[0] u[0,0] u[0,1] z.real z.imag"
    assert own.names == names.split()
    assert (own.under("cell"), own.under("u"), own.under("ce")) == ([0, 1, 2], [5, 6], [])
    with pytest.raises(ValueError, match="'z' is 2 components"):
        own.index("z")


def test_names_pick_components_and_label_them():
    orbit = jo.find_orbit(Rossler(), Point(2.7, 3.5, 3.0), 5.9, fix="y")
    assert orbit.x0.y == 3.5 and ", y=3.5, period=" in repr(orbit)
    with pytest.raises(ValueError, match="or a name: x, y, period"):
        jo.find_orbit(Rossler(), orbit, fix="a")
    # The word keeps its meaning.
    with pytest.raises(ValueError, match="no period was given"):
        jo.find_orbit(Rossler(), orbit.x0, fix="period")

    ax = jo.plot.orbit(orbit, ("period", "x"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("period", "x")
    np.testing.assert_array_equal(ax.lines[0].get_xydata()[0], [orbit.x0.period, orbit.x0.x])
    assert jo.plot.orbit(orbit, "y", labels="ABC").get_ylabel() == "B"
    ax = jo.plot.poincare(orbit, "y", 3.5, direction=0, components=("y", "x"))
    assert ax.get_title() == "y = 3.5"
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [3.5, 3.5])


def test_a_model_names_its_branches(tmp_path):
    (path := tmp_path / "line.ode").write_text("u'=a-u\nV'=2*u-v\npar a=1")
    rest = jo.find_equilibrium(jo.read_model(path), [0, 0])
    assert "[u=1, V=2]" in repr(rest)
    ax = jo.plot.branch(jo.continue_equilibrium(rest, "a", (0, 2)), "V")
    assert ax.get_ylabel() == "V"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 2 * ax.lines[0].get_xdata(), atol=1e-9)


def test_a_trajectory_is_drawn():
    ts = np.arange(4.0)
    ax = jo.plot.orbit(jo.Trajectory(ts, {"up": ts, "down": -ts}), "t")
    assert {line.get_label(): line.get_ydata()[-1] for line in ax.lines} == {"up": 3, "down": -3}
    ax = jo.plot.orbit([jo.Trajectory(ts, np.c_[ts, ts**2])], "b", labels="ab")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[ts, ts**2])
