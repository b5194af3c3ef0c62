import jax.numpy as jnp
import numpy as np
import pytest
from diagram_models import Brusselator, kinds
from helpers import integrate
from scipy.integrate import solve_ivp

import jaxorbit as jo


def relaxation_period(field, start, level, duration):
    """The time between the last two rises of the first component through `level`."""
    rises = lambda t, x: x[0] - level
    rises.direction = 1
    path = solve_ivp(field, (0, duration), start, "LSODA", events=rises, rtol=1e-11, atol=1e-13)
    return np.diff(path.t_events[0])[-1]


@pytest.mark.slow
def test_the_brusselator_far_past_its_hopf_point():
    branch = jo.continue_orbit(jo.orbit_from_hopf(Brusselator(), [1, 2], "B"), "B", (1, 40))
    assert branch.stop_reasons == ("hopf_point", "bound") and not branch.bifurcations
    (orbit,) = branch.at(33.0)
    expected = relaxation_period(Brusselator(1.0, 33.0), [1, 1], 10, 900)
    assert orbit.period == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_fitzhugh_nagumo_through_an_extreme_canard():
    field = lambda t, x, i: [x[0] - x[0] ** 3 / 3 - x[1] + i, 0.002 * (x[0] + 0.7 - 0.8 * x[1])]
    small = jo.orbit_from_hopf(jo.VectorField(field, 0.3), [-1, -0.3], "args")
    branch = jo.continue_orbit(small, "args", (0, 0.875))
    assert branch.stop_reasons == ("bound", "hopf_point") and kinds(branch.bifurcations) == ["fold"]
    assert branch.orbits.error.max() <= 1e-10
    (orbit,) = branch.at(0.6)
    expected = relaxation_period(lambda t, x: field(t, x, 0.6), [0, 0], 0, 4000)
    assert orbit.period == pytest.approx(expected, rel=1e-8)


class FitzHughNagumo(jo.System):
    current: float = 0.33
    rate: float = 0.08

    def __call__(self, t, x):
        return [x[0] - x[0] ** 3 / 3 - x[1] + self.current, self.rate * (x[0] + 0.7 - 0.8 * x[1])]


def keeps_firing(current, rate):
    field = FitzHughNagumo(current, rate)
    path = integrate(field, [2.0, 0.0], 400, rtol=1e-12, atol=1e-13)
    return np.ptp(path.y[0, path.t > 300]) > 2


@pytest.mark.slow
def test_a_fold_of_canards_moves_with_a_second_parameter():
    firing = jo.find_orbit(FitzHughNagumo(), [2.0, 0.0])
    (fold,) = jo.continue_orbit(firing, "current", (0.3, 0.33)).bifurcations
    (on_curve,) = jo.continue_bifurcation(fold, "rate", (0.08, 0.1)).at(0.085)
    for point in (on_curve, jo.find_bifurcation(FitzHughNagumo(rate=0.085), fold)):
        value = float(point.value)
        assert keeps_firing(value + 1e-8, 0.085) and not keeps_firing(value - 1e-8, 0.085)


class JansenRit(jo.System):
    p: float
    C: float = 131.5

    def __call__(self, t, y):
        firing = lambda v: 5 / (1 + jnp.exp(0.56 * (6 - v)))
        excited = self.p + 0.8 * self.C * firing(self.C * y[0])
        inhibited = self.C * firing(self.C * y[0] / 4)
        drives = jnp.array([325 * firing(y[1] - y[2]), 325 * excited, 275 * inhibited])
        rates = np.array([100.0, 100.0, 50.0])
        return jnp.concatenate([y[3:], drives - 2 * rates * y[3:] - rates**2 * y[:3]])


@pytest.mark.slow
def test_a_curve_of_folds_ends_before_noise_passes_for_special_points():
    small = jo.orbit_from_hopf(JansenRit(-12.0), [0.08, 17, 12, 0, 0, 0], "p")
    (fold,) = jo.continue_orbit(small, "p", (-30, 120), max_period=0.6).bifurcations
    curve = jo.continue_bifurcation(fold, "C", (125, 131.5), tol=1e-8, max_points=60)
    # On the way to the homoclinic orbit, every multiplier but two is below 1e-10.
    assert curve.stop_reasons == ("period_exploded", "bound") and not curve.points
    assert curve.values[0, 1] < 131 and np.all(np.diff(curve.values[:, 1]) > 0)
