import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import DATA, PAPER, integrate, rossler

import jaxorbit as jo


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_orbit_plots(table1):
    path = integrate(rossler(), table1.x0, table1.period, max_step=0.01).y
    ax = jo.plot.orbit(table1, (0, 2), labels="xyz", c="red")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
    np.testing.assert_allclose(ax.lines[0].get_xydata().max(0), path[[0, 2]].max(1), rtol=1e-3)
    assert jo.plot.orbit(table1, (0, 1, 2)).get_zlabel() == "x[2]"
    assert len({line.get_linestyle() for line in jo.plot.orbit(table1, "t").lines}) == 3
    _, given = plt.subplots()
    assert jo.plot.orbit(jo.load(DATA / "format1/set.npz"), ax=given) is given
    assert len(given.lines) == 2
    with pytest.raises(ValueError, match="0 to 2"):
        jo.plot.orbit(table1, (0, 3))


def test_multipliers_and_section(table1):
    circle, trivial, inside = jo.plot.multipliers(table1).lines
    np.testing.assert_allclose(np.hypot(*circle.get_data()), 1)
    np.testing.assert_allclose(inside.get_xdata(), [-0.812252, 0], atol=1e-6)
    (points,) = jo.plot.poincare(table1, 2, 3.0, direction=-1).lines
    np.testing.assert_allclose(points.get_xydata(), [PAPER["table1"]["x0"][:2]], atol=1e-8)


def test_branch_plot_changes_style_at_the_bifurcation():
    branch = jo.load(DATA / "format1/branch.npz")
    solid, dashed, marker, *_ = jo.plot.branch(branch).lines
    assert (solid.get_linestyle(), dashed.get_linestyle()) == ("-", "--")
    assert solid.get_xdata()[-1] == dashed.get_xdata()[0] == marker.get_xdata()[0]


def test_without_matplotlib_the_extra_is_named(table1, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"jaxorbit\[plot\]"):
        jo.plot.orbit(table1)


def test_summaries_are_short(table1):
    saved = [jo.load(DATA / f"format1/{name}.npz") for name in ("set", "branch")]
    long = saved[0][np.zeros(1000, int)]
    texts = ["5.920340248", "0.8122522", "period_collapsed", "period_doubling", "1000 successful"]
    for result, text in zip([table1, jo.floquet(table1), *saved, long], texts):
        assert text in repr(result)
        assert text in result._repr_html_()
        assert len(repr(result).splitlines()) < 16


def test_names_stay_text(tmp_path):
    @jax.tree_util.register_pytree_with_keys_class
    class Named:
        def __init__(self, c):
            self.c = c

        def tree_flatten_with_keys(self):
            return [(jax.tree_util.DictKey("=<b>1"), self.c)], None

        @classmethod
        def tree_unflatten(cls, _, leaves):
            return cls(*leaves)

        def __call__(self, t, x):
            return jo.systems.Rossler(c=self.c)(t, x)

    orbits = jo.find_orbits(Named(3.5), [2.7, 3.5, 3], 5.9, sweep={"=<b>1": [3.5, 3.6]}, segments=1)
    for result in (orbits, orbits[0]):
        assert "=&lt;b&gt;1" in result._repr_html_()
    orbits.to_csv(tmp_path / "orbits.csv")
    assert ",'=<b>1," in (tmp_path / "orbits.csv").read_text()
