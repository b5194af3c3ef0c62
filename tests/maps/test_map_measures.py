import jax
import numpy as np
import pytest

import jaxorbit as jo


class Logistic(jo.Map):
    r: float = 3.2

    def __call__(self, x):
        return self.r * x * (1 - x)


def test_the_measures_of_a_cycle_are_those_of_its_points():
    cycle = jo.find_orbit(Logistic(), 0.5, 2)
    low, high = (4.2 + np.array([-1, 1]) * (0.2 * 4.2) ** 0.5) / 6.4
    np.testing.assert_allclose(cycle.extrema(), [low, high])
    np.testing.assert_allclose(cycle.harmonics(1), np.fft.fft([low, high]) / 2, atol=1e-12)
    np.testing.assert_allclose(cycle.mean(lambda k, x: k == 1), 0.5)
    modes = jo.floquet_modes(cycle)[:, 0, 0]
    np.testing.assert_allclose(modes, [1, np.sign(1 - 2 * low)], atol=1e-12)


@pytest.mark.slow
def test_events_and_derivatives():
    mean = lambda r: jo.find_orbit(Logistic(r), 0.5, 2).mean()
    np.testing.assert_allclose(jax.grad(mean)(3.2), -0.5 / 3.2**2)
    cycles = jo.continue_orbit(jo.find_orbit(Logistic(), 0.5, 2), "r", (3.1, 3.4))
    (superstable,) = cycles.zeros(lambda cycle: cycle.extrema()[0] - 0.5)
    np.testing.assert_allclose(superstable.value, 1 + 5**0.5, rtol=1e-10)
    rest, multiplier = jo.find_equilibrium(Logistic(2.5), 0.6), lambda one: one.eigenvalues[0].real
    branch = jo.continue_equilibrium(rest, "r", (2.5, 3.5), until=lambda one: multiplier(one) + 0.9)
    (point,) = branch.zeros(lambda one: multiplier(one) + 0.7)
    np.testing.assert_allclose([point.value, branch.values[-1]], [2.7, 2.9], rtol=1e-10)
