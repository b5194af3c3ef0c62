import matplotlib.pyplot as plt
import numpy as np
import pytest
from paper_models import Ellipse, isola, resonance, true_amplitude

import jaxorbit as jo


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_both_true_extremes_against_the_period():
    ax = jo.plot.branch(resonance(), "x", x="period", extremes="both")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("period", "x")
    for line, sign in zip(ax.lines, (1, -1)):
        periods, heights = line.get_xydata().T
        true = sign * true_amplitude(0.05, 2 * np.pi / periods)
        np.testing.assert_allclose(heights, true, rtol=1e-10)


def test_x_is_a_component_a_parameter_or_a_function():
    ax = jo.plot.branch(isola(), "a", x=0)
    np.testing.assert_allclose(np.hypot(*ax.lines[0].get_xydata().T), 1)
    np.testing.assert_allclose(jo.plot.branch(isola(), x="b").lines[0].get_xdata(), 1)
    ax = jo.plot.branch([isola(), *isola().zeros(lambda one: one.x - 0.6)], x=lambda one: 2 * one.x)
    assert "UZ: zero" in ax.get_legend_handles_labels()[1]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), 2 * ax.lines[0].get_ydata())
    with pytest.raises(ValueError, match="no component 'c'.*may also be a parameter"):
        jo.plot.branch(isola(), x="c")
    with pytest.raises(ValueError, match="`extremes` must be"):
        jo.plot.branch(isola(), extremes="all")


def test_different_parameters_do_not_share_an_axis_unasked():
    other = jo.continue_equilibrium(jo.find_equilibrium(Ellipse(), 1.0), "b", (0.5, 2))
    with pytest.raises(ValueError, match=r"different parameters \(a, b\)"):
        jo.plot.branch([isola(), other])
    ax = jo.plot.branch(isola())
    with pytest.raises(ValueError, match="different parameters"):
        jo.plot.branch(other, ax=ax)
    assert not jo.plot.branch(other, x="a", ax=ax).lines[-1].get_xdata().any()


def test_with_x_a_curve_is_drawn_among_branches():
    curve = jo.continue_bifurcation(isola().bifurcations[0], "b", (0.5, 2))
    ax = jo.plot.branch([curve, isola()], "b", x="a")
    a, b = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(a**2, b)
    with pytest.raises(TypeError, match="with `x`"):
        jo.plot.branch([curve, isola()])
