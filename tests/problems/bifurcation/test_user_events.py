import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diagram_models import kinds
from helpers import StuartLandau
from paper_models import Ellipse, Resonator, amplitude, isola, resonance, response, true_amplitude

import jaxorbit as jo

close = lambda *pair, tol=1e-10: np.testing.assert_allclose(*pair, rtol=tol, atol=tol)
values = lambda points: [point.value for point in points]
heights = lambda points: sorted(float(point.equilibrium.x) for point in points)


def test_a_resonance_peak_and_two_zeros_within_one_step_of_it():
    (peak,) = resonance().extrema(amplitude)
    assert (peak.kind, peak.parameter) == ("extremum", "omega")
    close(peak.value, 0.995**0.5)
    level = (1 - 1e-6) * true_amplitude(0.05, 0.995**0.5)
    assert resonance().orbits.extrema()[1]["x"].max() < level
    zeros = resonance().zeros(lambda orbit: amplitude(orbit) - level)
    assert kinds(zeros) == ["zero"] * 2
    close(true_amplitude(0.05, np.array(values(zeros))), level)
    start = resonance().orbits[np.searchsorted(resonance().values, 0.95)]
    bounds = float(start.system.omega), 1.2
    branch = jo.continue_orbit(start, "omega", bounds, until=lambda o: amplitude(o) - level)
    assert branch.stop_reasons == ("bound", "until")
    close(branch.values[-1], zeros[0].value, tol=1e-9)


def test_a_closed_loop_has_each_zero_and_extremum_once_also_where_it_began():
    assert isola().stop_reasons == ("closed_loop",) * 2
    close(heights(isola().extrema(lambda one: one.x)), [-1, 1])
    close(heights(isola().zeros(lambda one: one.system.a)), [-1, 1])


def test_a_function_that_swings_within_a_step_is_resolved():
    zeros = isola().zeros(lambda one: np.sin(30 * float(one.x)))
    close(heights(zeros), np.repeat(np.arange(-9, 10) * np.pi / 30, 2))


def test_a_corner_is_an_extremum_but_a_pole_or_a_constant_is_no_event():
    branch = jo.continue_equilibrium(jo.find_equilibrium(Ellipse(), 1.0), "a", (-0.5, 0.5))
    close(values(branch.extrema(lambda one: abs(one.system.a - 0.123))), [0.123], tol=1e-9)
    assert branch.zeros(lambda one: 1 / (one.system.a - 0.123)) == []
    with pytest.warns(UserWarning, match="jump or a pole"):
        assert branch.extrema(lambda one: 1 / (one.system.a - 0.123)) == []
    assert branch.extrema(lambda one: one.x**2 + one.system.a**2) == []
    assert branch.zeros(lambda one: 0.0) == []


def test_what_a_symmetry_holds_at_zero_has_no_events_but_a_small_function_has():
    offset = lambda orbit: orbit.mean()["x"]
    assert np.ptp(resonance().orbits.mean()["x"]) > 0
    assert resonance().zeros(offset) == resonance().extrema(offset) == []
    close(heights(isola().zeros(lambda one: 1e-30 * (one.x - 0.6))), [0.6, 0.6])


def test_until_ends_each_way_but_not_at_a_start_on_zero():
    start = jo.find_equilibrium(Ellipse(), 1.0)
    until = lambda one: one.system.a * (one.x - 0.6)
    branch = jo.continue_equilibrium(start, "a", (-2, 2), until=until)
    assert branch.stop_reasons == ("until", "until")
    close(branch.values[[0, -1]], [-0.8, 0.8])
    close(values(branch.zeros(until)), [-0.8, 0, 0.8])


def test_a_curve_of_folds_shows_where_the_isola_is_born():
    curve = jo.continue_bifurcation(isola().bifurcations[0], "b", (-1, 2))
    (birth,) = curve.extrema(lambda one: one.system.b)
    assert isinstance(birth, jo.SpecialPoint) and birth.kind == "extremum"
    close(birth.values, [0, 0])
    close([point.values for point in curve.zeros(lambda one: one.system.a - 0.5)], [[0.5, 0.25]])
    until = lambda one: one.system.b - 0.25
    ended = jo.continue_bifurcation(isola().bifurcations[0], "b", (-1, 2), until=until)
    assert ended.stop_reasons == ("until", "bound")
    close(abs(ended.values[0]), [0.5, 0.25])


def slanted(one):
    return one.x + one.system.a


def test_an_extremum_is_followed_through_the_birth_of_its_branch():
    top = max(isola().extrema(slanted), key=lambda point: point.value)
    curve = jo.continue_bifurcation(top, "b", (-1, 2))
    a, b = curve.values.T
    close(2 * a**2, b)
    close(sorted(a[[0, -1]]), [-1, 1])
    close(jo.find_bifurcation(Ellipse(b=0.5), pickle.loads(pickle.dumps(top))).value, 0.5)


def test_bad_functions_are_named(tmp_path):
    for g, message in (("a", "must be a function"), (lambda one: jnp.ones(2), "one real number")):
        with pytest.raises(TypeError, match=message):
            isola().zeros(g)
    with pytest.raises(TypeError, match="`until` must return one real number"):
        jo.continue_orbit(response(), "omega", (0.7, 1.2), until=lambda orbit: orbit.period > 8)
    with pytest.raises(ValueError, match="NaN"):
        isola().extrema(lambda one: np.nan)
    levels = [0.5]
    point = isola().zeros(lambda one: float(one.x) - levels[0])[0]
    with pytest.raises(TypeError, match="jax.numpy"):
        jo.find_bifurcation(Ellipse(b=2.0), point)
    with pytest.raises(ValueError, match="No other branch"):
        jo.switch_branch(point)
    levels[0] = 0.7
    with pytest.raises(ValueError, match="has changed"):
        jo.find_bifurcation(Ellipse(b=2.0), point)
    jo.save(tmp_path / "zero.npz", point)
    loaded = jo.load(tmp_path / "zero.npz", Ellipse())
    assert (loaded.kind, loaded.value) == ("zero", point.value)
    with pytest.raises(ValueError, match="a file cannot hold"):
        jo.continue_bifurcation(loaded, "b", (0.5, 2))


@pytest.mark.slow
def test_the_gradient_of_a_peak_and_its_backbone():
    (peak,) = resonance().extrema(amplitude)

    def at_peak(damping):
        point = jo.find_bifurcation(Resonator(damping), peak)
        return jnp.stack([point.value, amplitude(point.orbit)])

    true = lambda z: np.array([np.sqrt(1 - 2 * z**2), 1 / (2 * z * np.sqrt(1 - z**2))])
    close(at_peak(0.1), true(0.1))
    close(jax.jacrev(at_peak)(0.05), true(0.05 + 1e-30j).imag / 1e-30, tol=1e-8)
    omega, damping = jo.continue_bifurcation(peak, "damping", (0.05, 0.1), max_step=1).values.T
    close(omega, np.sqrt(1 - 2 * damping**2))


@pytest.mark.slow
def test_a_peak_that_stays_on_a_node_of_an_autonomous_orbit():
    orbit = jo.find_orbit(StuartLandau(), [0.7**0.5, 0], StuartLandau().true_period)
    g = lambda one: one.extrema()[1][0] * 2 * np.pi / one.period
    (top,) = jo.continue_orbit(orbit, "mu", (0.7, 2.5)).extrema(g)
    # That is √μ (ω - shear μ), which peaks at μ = ω / (3 shear).
    close(top.value, 2 / 1.2, tol=1e-9)
    slope = jax.grad(lambda omega: jo.find_bifurcation(StuartLandau(omega=omega), top).value)(2.0)
    close(slope, 1 / 1.2, tol=1e-7)


@pytest.mark.slow
def test_events_of_equilibria_under_jit_and_in_other_equations():
    top = max(isola().extrema(slanted), key=lambda point: point.value)
    place = lambda b: jo.find_bifurcation(Ellipse(b=b), top).value
    close(jax.jit(jax.value_and_grad(place))(2.0), [1, 0.25], tol=1e-9)

    class Wider(Ellipse):
        def __call__(self, t, x):
            return self.b - x * x - self.a**2 / 4

    close(jo.find_bifurcation(Wider(), top).value, 4 / 5**0.5)
    point = isola().zeros(lambda one: one.eigenvalues[0].real + 1)[0]
    a, b = jo.continue_bifurcation(point, "b", (0.5, 2)).values.T
    close(b - a**2, 0.25)
