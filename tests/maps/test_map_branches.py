import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from map_models import Circle, DelayedLogistic, Henon, Lattice, Logistic, two_cycle
from numpy.testing import assert_allclose

import jaxorbit as jo


def events(result):
    return [point.kind for point in result.bifurcations], [p.value for p in result.bifurcations]


@pytest.fixture(scope="module")
def cascade():
    return jo.bifurcation_diagram(Logistic(2.5), 0.6, "r", (2.5, 3.56))


def test_the_logistic_cascade(cascade, tmp_path):
    kinds, values = events(cascade)
    assert kinds == ["period_doubling"] * 3
    assert_allclose(values, [3, 1 + 6**0.5, 3.54409035955192], atol=1e-10)
    assert [int(branch.orbits.period[0]) for branch in cascade.branches] == [1, 2, 4, 8]
    jo.save(tmp_path / "diagram", cascade)
    second = jo.load(tmp_path / "diagram", Logistic()).branches[1]
    assert sorted(second.stop_reasons) == ["bound", "period_halved"]
    assert_allclose(np.sort(second.at(3.3)[0].sample().xs), two_cycle(3.3))


def test_plots_show_every_point(cascade):
    ax = jo.plot.branch(cascade)
    ends = [line.get_xydata() for line in ax.lines if line.get_linestyle() != "None"]
    at_bound = {round(y, 8) for points in ends for x, y in points if x == 3.56}
    assert len(at_bound) == 1 + 2 + 4 + 8 and ax.get_ylabel() == "x[0]"
    cycle = jo.find_orbit(Henon(), [1.125, 0.065], 4)
    for ax in (jo.plot.orbit(cycle), jo.plot.poincare(cycle)):
        assert ax.lines[0].get_linestyle() == "None"
        assert_allclose(ax.lines[0].get_xydata(), cycle.sample().xs)
    chain = jo.find_orbit(Lattice(), np.full(8, 0.5), 2)
    assert jo.plot.space_time(chain, periods=2).collections[0].get_array().shape == (5, 8)
    plt.close("all")


def test_a_fold_of_period_3():
    branch = jo.continue_orbit(jo.find_orbit(Logistic(3.83), 0.514, 3), "r", (3.8, 3.84))
    assert events(branch)[0] == ["fold"] and len(branch.at(3.835)) == 2
    assert events(branch)[1] == pytest.approx([1 + 8**0.5], abs=1e-10)


def test_fixed_points_pass_through_zero_and_off_to_infinity():
    diagram = jo.bifurcation_diagram(Logistic(2.5), 0.6, "r", (0, 2.8))
    assert events(diagram)[0] == ["branch_point"]
    assert events(diagram)[1] == pytest.approx([1], abs=1e-8)
    first, zero = diagram.branches
    assert first.stop_reasons == ("unbounded", "bound") and zero.stop_reasons == ("bound",) * 2
    assert_allclose(zero.orbits.x0, 0, atol=1e-9)


def test_a_torus_point_on_a_branch_of_equilibria(tmp_path):
    rest = jo.find_equilibrium(DelayedLogistic(), [0.47, 0.47])
    jo.save(tmp_path / "branch", jo.continue_equilibrium(rest, "r", (1.5, 2.2)))
    branch = jo.load(tmp_path / "branch", DelayedLogistic())
    (torus,) = branch.bifurcations
    assert torus.kind == "torus" and torus.value == pytest.approx(2, abs=1e-10)
    assert_allclose(jo.floquet(torus.orbit).multipliers, np.exp([1j * np.pi / 3, -1j * np.pi / 3]))
    assert_allclose(branch.states[:, 0], 1 - 1 / branch.values)
    (beyond,) = branch.at(2.1)
    assert not beyond.stable and "torus" in repr(branch)
    assert_allclose(abs(beyond.eigenvalues), 1.1**0.5)


@pytest.mark.parametrize("wraps", [True, False])
def test_a_tongue_is_a_curve_of_folds(wraps):
    branch = jo.continue_orbit(jo.find_orbit(Circle(wraps=wraps), 0.0, 2), "omega", (0.4, 0.6))
    kinds, values = events(branch)
    assert kinds == ["fold"] * 2 and branch.stop_reasons == ("closed_loop",) * 2
    assert_allclose(sorted(values), [0.475749661314, 0.524250338686], atol=1e-10)
    curve = jo.continue_bifurcation(branch.bifurcations[0], "k", (0.05, 0.95))
    assert curve.stop_reasons == ("bound", "bound")
    omega, k = curve.values[curve.values[:, 1].argmin()]
    # To leading order, the half width is k² / 8π.
    assert abs(omega - 0.5) == pytest.approx(k**2 / (8 * np.pi), rel=1e-3)


def test_a_curve_of_doublings_and_its_gradient():
    (doubling,) = jo.bifurcation_diagram(
        Henon(0.2), [1, 0.3], "a", (0.1, 0.5), depth=0
    ).bifurcations
    a, b = jo.continue_bifurcation(doubling, "b", (0, 0.6)).values.T
    assert_allclose(a, 0.75 * (1 - b) ** 2, atol=1e-10)
    place = lambda b: jo.find_bifurcation(Henon(b=b), doubling).value
    assert_allclose(jax.value_and_grad(place)(0.4), [0.27, -0.9], atol=1e-8)


class Kinked(jo.Map):
    """Its fixed point passes the kink at c = 0, where the multiplier jumps from -0.9 to -1.1."""

    c: float = -0.5

    def __call__(self, x):
        return self.c - jnp.where(x < 0, 0.9, 1.1) * x


def test_a_jump_of_the_multiplier_is_no_period_doubling():
    branch = jo.continue_orbit(jo.find_orbit(Kinked(), -0.3, 1), "c", (-1, 1))
    assert events(branch)[0] == ["border_collision"] and branch.stop_reasons == ("bound",) * 2
    assert abs(events(branch)[1][0]) < 1e-8


class Skewed(jo.Map):
    slope: float
    shift: float = -0.4

    def __call__(self, x):
        return 1 + jnp.where(x < 1, 0.5, self.slope) * (x - 1) + self.shift


@pytest.mark.parametrize("slope, end, count", [(-0.5, 1, 0), (-1.5, 1, 1), (2.0, -1, 1)])
def test_a_branch_goes_round_a_kink(slope, end, count):
    branch = jo.continue_orbit(jo.find_orbit(Skewed(slope), [0.2], 1), "shift", (-1, 1))
    found = [(point.kind, point.value) for point in branch.bifurcations]
    assert found == [("border_collision", pytest.approx(0, abs=1e-7))] * count
    assert branch.orbits.x0[-1, 0] == pytest.approx(1 + end / (1 - slope))


class Cubic(jo.Map):
    r: float = 0.5

    def __call__(self, x):
        return x**3 - self.r * x


def test_a_symmetric_cycle_is_followed_once_and_a_doubling_is_a_start():
    diagram = jo.bifurcation_diagram(Cubic(), [0.0], "r", (0.5, 2.1))
    assert [float(point.value) for point in diagram.bifurcations] == pytest.approx([1, 2])
    assert len(diagram.branches) == 3
    again = jo.continue_orbit(diagram.bifurcations[0].orbit, "r", (0.5, 2.1))
    assert [point.kind for point in again.bifurcations] == ["period_doubling"]


def test_a_fixed_point_that_is_zero_but_for_rounding():
    class Ricker(jo.Map):
        r: float = 0.5

        def __call__(self, x):
            return (1 + x) * jnp.exp(-self.r * x) - 1

    branch = jo.continue_equilibrium(jo.find_equilibrium(Ricker(), [0.0]), "r", (0.2, 2.3))
    assert [float(point.value) for point in branch.bifurcations] == pytest.approx([2])
