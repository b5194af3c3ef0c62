import jax
import jax.numpy as jnp
import numpy as np
import pytest
from delay_models import ONSET, Bautin, Driven, Humphries, MackeyGlass, Turning, circle

import jaxorbit as jo


def test_hopf_points_in_the_delay():
    branch = jo.continue_equilibrium(jo.find_equilibrium(MackeyGlass(0.2), 1.1), "tau", (-1, 4))
    true = ONSET + 2 * np.pi / 15**0.5 * np.arange(3)
    np.testing.assert_allclose([point.value for point in branch.bifurcations], true, rtol=1e-10)
    assert (
        branch.stop_reasons == ("negative_delay", "bound") and branch.bifurcations[0].supercritical
    )
    small = jo.switch_branch(branch.bifurcations[0])
    assert small.system.tau > ONSET and small.period == pytest.approx(2 * np.pi / 15**0.5, rel=0.05)


@pytest.mark.slow
def test_the_cascade_of_mackey_and_glass(tmp_path):
    diagram = jo.bifurcation_diagram(MackeyGlass(0.3), 1.0, "tau", (0.3, 1.585))
    jo.save(tmp_path / "diagram", diagram)
    diagram = jo.load(tmp_path / "diagram", MackeyGlass())
    hopf, first, second = diagram.bifurcations
    np.testing.assert_allclose(
        [hopf.value, first.value, second.value], [ONSET, 1.324921525757, 1.579296194145], rtol=1e-9
    )
    np.testing.assert_allclose(
        [first.orbit.period, second.orbit.period], [3.919649608067, 9.48634557497], rtol=1e-9
    )
    simple, doubled = diagram.branches[1:3]
    assert (
        simple.stop_reasons == ("hopf_point", "bound") and "period_halved" in doubled.stop_reasons
    )
    is_clear = abs(simple.values - first.value) > 1e-6
    np.testing.assert_array_equal(simple.stable[is_clear], simple.values[is_clear] < first.value)
    assert simple.at(1.0)[0].period == pytest.approx(3.116544412883, rel=1e-10)
    (zero,) = simple.zeros(lambda orbit: orbit.period - 3.116544412883)
    assert zero.value == pytest.approx(1, abs=1e-9)
    moved = jo.find_bifurcation(MackeyGlass(beta=2.1), first)
    assert complex(jo.floquet(moved.orbit).nontrivial[0]) == pytest.approx(-1, abs=1e-8)
    assert jo.find_bifurcation(MackeyGlass(), moved).value == pytest.approx(
        1.324921525757, rel=1e-9
    )


@pytest.mark.slow
def test_a_hopf_point_with_delays_that_depend_on_the_state():
    branch = jo.continue_equilibrium(jo.find_equilibrium(Humphries(4.0), 0.0), "k1", (4, 5))
    (hopf,) = branch.bifurcations
    assert hopf.value == pytest.approx(4.273669662352, rel=1e-10) and hopf.supercritical


@pytest.mark.slow
def test_a_lobe_of_machining():
    branch = jo.continue_equilibrium(jo.find_equilibrium(Turning(), [0.0, 0.0]), "width", (0, 0.2))
    lobe = jo.continue_bifurcation(branch.bifurcations[0], "tau", (1, 20), first_bounds=(0, 0.6))
    width, tau = lobe.values.T
    # With q = 1 - ω² + 0.1iω, the roots are on the axis where |q + width| = width.
    half = 1 + width - 0.005
    squares = half + np.array([[-1], [1]]) * np.sqrt(np.maximum(half**2 - 1 - 2 * width, 0))
    misses = 1 - squares + 0.1j * squares**0.5 + width * (1 - np.exp(-1j * squares**0.5 * tau))
    assert abs(misses).min(0).max() < 1e-8 and lobe.stop_reasons == ("bound", "bound")
    (lowest,) = lobe.extrema(lambda rest: rest.system.width)
    assert lowest.values[0] == pytest.approx(2 * 0.05 * 1.05, rel=1e-9)


@pytest.mark.slow
def test_a_fold_of_orbits_and_its_curve():
    branch = jo.continue_orbit(
        jo.find_orbit(Bautin(-0.24), circle(0.8)), "mu", (-0.5, -0.24), max_step=0.5
    )
    (fold,) = branch.bifurcations
    assert fold.kind == "fold" and fold.value == pytest.approx(-0.25, abs=1e-9)
    curve = jo.continue_bifurcation(fold, "b", (1, 1.2), max_step=2)
    np.testing.assert_allclose(curve.values[:, 0], -(curve.values[:, 1] ** 2) / 4, atol=1e-8)
    assert curve.stop_reasons == ("bound", "bound")
    assert curve.at(1.1)[0].value == pytest.approx(-(1.1**2) / 4, abs=1e-8)


@pytest.fixture(scope="module")
def torus():
    orbit = jo.find_orbit(Driven(-1.3, 1.1), circle(1, 3))
    (point,) = jo.continue_orbit(orbit, "b", (-1.5, -1.3), max_step=1).bifurcations
    return point


@pytest.mark.slow
def test_a_curve_of_torus_points_and_its_resonance(torus):
    """The roots are ±iω at b = -ω = -π / (2 tau), and the multipliers exp(±2πiω)."""
    assert torus.kind == "torus" and torus.value == pytest.approx(-np.pi / 2.2, rel=1e-9)
    curve = jo.continue_bifurcation(torus, "tau", (1.1, 1.2), max_step=2)
    np.testing.assert_allclose(curve.values.prod(1), -np.pi / 2, rtol=1e-8)
    (point,) = curve.points
    assert point.kind == "resonance_1_3" and point.values[0] == pytest.approx(-4 / 3, rel=1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_torus_point(torus):
    slope = jax.grad(lambda tau: jo.find_bifurcation(Driven(tau=tau), torus).value)(1.12)
    assert slope == pytest.approx(np.pi / 2 / 1.12**2, rel=1e-7)


@pytest.mark.slow
def test_a_symmetric_orbit_loses_its_symmetry():
    class Pitchfork(jo.DelaySystem):
        b: float = 0.8

        def __call__(self, t, x, past):
            growth = 1 - x[0] ** 2 - x[1] ** 2
            aside = self.b * past(1.0)[2] - x[2] - x[2] ** 3
            return jnp.array([growth * x[0] - x[1], growth * x[1] + x[0], aside])

    branch = jo.continue_orbit(
        jo.find_orbit(Pitchfork(), circle(1, 3)), "b", (0.8, 1.3), max_step=1
    )
    (point,) = branch.bifurcations
    assert point.kind == "branch_point" and point.value == pytest.approx(1, abs=1e-7)
    other = jo.switch_branch(point)
    assert (
        other.x0[2] ** 2 == pytest.approx(other.system.b - 1, rel=1e-6)
        and other.system.b > 1 + 1e-6
    )
