"""Stiff systems of more than a few components: their steps, orbits and multipliers."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxorbit as jo
from jaxorbit._backend.precision import usual_promotion
from jaxorbit._propagation.ode import RungeKutta
from jaxorbit._propagation.runge_kutta import simplified_newton as iteration
from jaxorbit._propagation.runge_kutta.radau import SLOPES, STAGES

simplified_newton = usual_promotion(iteration.simplified_newton)


def test_a_tiny_component_is_converged_to_its_own_rounding_or_not_claimed():
    decays, start = np.array([1.0, 50]), np.array([1, 1e-40])
    rates = lambda times, changes: -decays * (start + changes)
    exact = np.column_stack(
        [np.linalg.solve(SLOPES + k * np.eye(STAGES), np.full(STAGES, -k)) for k in decays]
    )
    found, is_root = simplified_newton(rates, jnp.asarray(start), -jnp.diag(decays))
    assert is_root
    assert_allclose(np.asarray(found) / start, exact, rtol=1e-13)
    # The large component is done at once, while the tiny one has yet to settle.
    assert not simplified_newton(rates, jnp.asarray(start), -jnp.diag(decays * [1, 2]))[1]


def test_a_jacobian_that_does_not_serve_leaves_a_finite_start_for_newton():
    rates = lambda times, changes: -1e3 * (1 + changes)
    found, is_root = simplified_newton(rates, jnp.ones(1), jnp.full((1, 1), -1e2))
    assert not is_root and abs(found).max() < 20


SLOW, FAST = [0.3, 1.1, 2.5, 5], [3e2, 2e3, 1e4, 1e5]


def sheared(t, state):
    """The unit circle, and decays u' = -k u in the coordinates z = u + x y."""
    x, y, *others = state
    pull = (1 - x**2 - y**2) / 10
    dx, dy = pull * x - y, pull * y + x
    return [dx, dy, *(dx * y + x * dy - k * (z - x * y) for k, z in zip(SLOW + FAST, others))]


def test_pieces_of_a_stiff_orbit_follow_the_fast_decays_only_at_first(monkeypatch):
    orbit = jo.find_orbit(sheared, np.eye(10)[0], 6.2, solver=jo.Radau9())
    steps, linearise = [], RungeKutta.linearise

    def counted(*arguments):
        steps.append(int((shot := linearise(*arguments)).steps))
        return shot

    monkeypatch.setattr(RungeKutta, "linearise", counted)
    exponents = jo.floquet(orbit).exponents.real
    assert_allclose(exponents[1:6], -np.array([0.2, *SLOW]), rtol=1e-8)
    assert np.isneginf(exponents[6:]).all()
    assert len(steps) > 12 and 3 * np.median(steps) < steps[0]


class Mixed(jo.System):
    """The unit circle and modes with these `rates`, in coordinates that mix them all."""

    rates: jnp.ndarray

    def __call__(self, t, state):
        x = np.linalg.inv(MIXING) @ state
        square = x[0] ** 2 + x[1] ** 2
        own = jnp.array([(1 - square) * x[0] - x[1], (1 - square) * x[1] + x[0]])
        return MIXING @ jnp.concatenate([own, self.rates * (x[2:] - square)])


MIXING = np.eye(10) + 0.15 * np.random.default_rng(1).normal(size=(10, 10))


@pytest.mark.slow
@pytest.mark.parametrize("growth", [2.0, 4.0])
def test_an_orbit_that_is_stiff_and_very_unstable(growth):
    system = Mixed(jnp.array([growth, -1, -3, -4, -5, -6, -7, -1e6]))
    orbit = jo.find_orbit(system, MIXING @ np.r_[1, 0, np.ones(8)], 2 * np.pi, solver=jo.Radau9())
    assert_allclose(orbit.period, 2 * np.pi, rtol=1e-9)
    # The fast rate magnifies the orbit's error of 1e-10 a million times.
    assert_allclose(jo.floquet(orbit).exponents.real[:9], [growth, *-np.arange(8)], atol=1e-4)
