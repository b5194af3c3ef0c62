import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PAPER, TABLE1_PERIOD, StuartLandau, integrate, rossler

import jaxorbit as jo
from jaxorbit._batch import stability
from jaxorbit.systems import Rossler


def circle(mu):
    system = StuartLandau(mu=mu, shear=0.4 / max(mu, 1))
    return system, jo.find_orbit(system, [np.sqrt(mu), 0.0], 1.001 * system.true_period, fix=[1])


@pytest.mark.parametrize("mu", [1e-4, 0.7, 400.0])
def test_closed_form(mu):
    system, orbit = circle(mu)
    result = jo.floquet(orbit)
    np.testing.assert_allclose(result.exponents, [0, -2 * mu], rtol=1e-8, atol=1e-10)
    multiplier = np.exp(-2 * mu * system.true_period)
    np.testing.assert_allclose(result.nontrivial, [multiplier], rtol=1e-8)
    assert abs(result.max_multiplier - multiplier) <= result.error < 1e-8
    assert result.stable


class Sheared(jo.System):
    """Triangular in u and v, so that its exponents are `slow` and `-decay`."""

    slow: float
    decay: float
    shear: float
    forcing_period = 2 * np.pi

    def __call__(self, t, x):
        u, v = x[0] + x[1], x[0] - x[1]
        du, dv = self.slow * u + self.shear * v + jnp.cos(t), jnp.sin(t) - self.decay * v
        return [(du + dv) / 2, (du - dv) / 2]


def test_shear_does_not_magnify_what_is_neglected_between_multipliers():
    for values in itertools.product((-0.1, 0.3), (1.6, 2.0, 2.5, 3.3), (3.0, 300.0, 3000.0)):
        result = jo.floquet(jo.find_orbit(Sheared(*values), [1.0, 0]))
        true = np.exp(2 * np.pi * values[0])
        assert abs(result.max_multiplier - true) / max(true, 1) <= result.error < 1e-9


def test_monodromy_and_vectors(table1):
    x0, ends = np.asarray(table1.x0), lambda x: integrate(rossler(), x, TABLE1_PERIOD).y[:, -1]
    monodromy = np.array([ends(x0 + step) - ends(x0 - step) for step in 1e-5 * np.eye(3)]).T / 2e-5
    result = jo.floquet(table1)
    np.testing.assert_allclose(result.monodromy, monodromy, atol=1e-7)
    vectors = np.asarray(result.vectors)
    np.testing.assert_allclose(
        monodromy @ vectors, vectors * np.asarray(result.multipliers), atol=1e-7
    )
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1)


@pytest.mark.slow
def test_a_large_set_in_lanes(monkeypatch):
    monkeypatch.setattr(stability, "_FEWEST", (4, 4))
    monkeypatch.setattr(stability, "_PRICE", stability._PRICE.at_once())
    again, in_turn = [], stability._in_turn
    monkeypatch.setattr(stability, "_in_turn", lambda e: again.append(len(e[1])) or in_turn(e))
    # The pieces are judged by the first, and are far too long for the last but one.
    mu = np.array([0.05, 0.3, 0.7, 1.0, 2.0, 90.0, np.nan])
    omega = np.append(1.0, np.full(6, 1.1))
    guesses = np.column_stack([np.sqrt(mu), 0 * mu])
    sweep = {"mu": np.nan_to_num(mu), "omega": omega}
    orbits = jo.find_orbits(StuartLandau(shear=0.0), guesses, 2 * np.pi / omega, sweep=sweep)
    result = jo.floquet(orbits)
    assert again == [1]
    np.testing.assert_allclose(result.exponents[:, 1].real, -2 * mu, rtol=1e-8)
    multipliers = np.exp(-4 * np.pi * mu / omega)
    assert np.all(abs(result.max_multiplier - multipliers)[:-1] <= result.error[:-1])
    assert result.error[:-1].max() < 1e-8
    assert result.stable.tolist() == [True] * 6 + [False]


def test_phase_response_closed_form():
    # The isochrons are the spirals angle - shear log(r) = constant.
    system, orbit = circle(0.7)
    ts, zs = jo.phase_response(orbit, 12)
    rate = 2 * np.pi / system.true_period
    expected = (1j - system.shear) * np.exp(1j * rate * np.asarray(ts)) / (rate * np.sqrt(0.7))
    np.testing.assert_allclose(zs, np.c_[expected.real, expected.imag], atol=1e-9)


def test_minimal_period():
    thrice = jo.find_orbit(Rossler(), PAPER["table1"]["x0"], 3 * 5.92, fix=[2])
    assert thrice.period == pytest.approx(3 * TABLE1_PERIOD, rel=1e-10)
    once = jo.minimal_period(thrice)
    assert once.period == pytest.approx(TABLE1_PERIOD, rel=1e-10)
    assert jo.floquet(once).max_multiplier == pytest.approx(0.8122521968, rel=1e-8)


@pytest.mark.slow
def test_minimal_period_leaves_a_fresh_doubling_alone():
    # The first doubling is at c = 2.83245.
    start = integrate(rossler(0.2, 0.2, 2.834), [4.7, 0.9, 2.5], 6000, rtol=1e-7).y[:, -1]
    orbit = jo.find_orbit(Rossler(0.2, 0.2, 2.834), start, 11.54)
    assert 1e-3 < np.linalg.norm(orbit.evaluate(orbit.period / 2) - orbit.x0) < 0.5
    assert jo.minimal_period(orbit).period == orbit.period


def test_a_failed_orbit_is_refused():
    failed = jo.find_orbit(Rossler(), [2.7, 3.5, 3.0], 0.05, throw=False)
    for function in (jo.floquet, jo.minimal_period):
        with pytest.raises(ValueError, match="period_collapsed"):
            function(failed)
