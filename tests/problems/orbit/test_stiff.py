"""Stiff systems with default options."""

import functools

import diffrax
import jax
import numpy as np
import pytest
from helpers import integrate
from large_models import Slaved, oregonator

import jaxorbit as jo


class Network(jo.System):
    """A Brusselator with a fast buffer, a trace catalyst, and a reservoir that leaks slowly.

    It conserves e + c, p + q and r + s. The buffer's two rates are summed in different orders, as
    they would be typed, and so their rounding errors do not cancel.
    """

    binding: float = 1e4

    def __call__(self, t, state):
        (x, y, e, c, p, q, r, s), k = state, self.binding
        turnover, leak = 1e3 * x * p - 2e3 * q, 1e-12 * r * y - 1e-4 * s
        dx = 1 - k * x * e + x * x * y - 4 * x + k * c
        buffer = [-k * e * x + k * c, k * x * e - k * c]
        return [dx, 3 * x - x * x * y, *buffer, -turnover, turnover, -leak, leak]


START = np.array([1, 1, 0.05, 0.05, 1e-10, 1e-10, 1e8, 1])


@functools.cache
def period_with_instant_buffer():
    field = lambda t, c: [
        (1 + c[0] ** 2 * c[1] - 4 * c[0]) / (1 + 0.1 / (1 + c[0]) ** 2),
        3 * c[0] - c[0] ** 2 * c[1],
    ]
    rising = lambda t, c: c[0] - 1
    rising.direction = 1
    return np.diff(integrate(field, [1, 1], 60, events=rising).t_events[0])[-1]


@pytest.fixture(scope="module")
def network():
    return jo.find_orbit(Network(), START)


def test_network_keeps_its_totals_and_closes(network):
    x0, totals = np.asarray(network.x0), lambda x: x[2::2] + x[3::2]
    np.testing.assert_allclose(totals(x0), totals(START), rtol=1e-12)
    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-13 * x0}
    np.testing.assert_allclose(
        integrate(Network(), x0, network.period, **options).y[:, -1], x0, 1e-8
    )


def test_network_has_a_multiplier_close_to_one(network):
    multipliers = np.asarray(jo.floquet(network).multipliers)
    np.testing.assert_allclose(multipliers[:5], [1] * 4 + [np.exp(-1e-4 * network.period)], 1e-7)
    assert not multipliers[-2:].any()


def test_error_owns_up_to_rounding_in_the_field(network):
    noisy = jo.find_orbit(Network(1e10), network.x0, network.period)
    assert abs(noisy.period / period_with_instant_buffer() - 1) < noisy.error
    assert 1e-10 < noisy.error < 1e-5
    strict = jo.find_orbit(Network(1e10), noisy, tol=1e-10, throw=False)
    assert strict.result == jo.RESULTS.inaccurate and strict.error < 1e-5


def test_explicit_solver_is_obeyed():
    orbit = jo.find_orbit(
        Slaved(), [0.03, 0, 0.03], 2100, solver=diffrax.Tsit5(), steps=64, throw=False
    )
    assert orbit.result == jo.RESULTS.nonfinite


@pytest.mark.slow
def test_slaved_rate():
    period = 2 * np.pi / 0.003
    solve = lambda m: jo.find_orbit(Slaved(m), [0.03, 0, 0.03], 2100)
    orbit = solve(1e-3)
    assert abs(orbit.period / period - 1) < 1e-10
    np.testing.assert_allclose(jo.floquet(orbit).multipliers, [1, np.exp(-2e-3 * period), 0], 1e-7)
    assert abs(jax.grad(lambda m: (solve(m).x0[:2] ** 2).sum())(1e-3) - 1) < 1e-7


@pytest.mark.slow
def test_oregonator_from_a_bare_point():
    orbit = jo.find_orbit(oregonator, [1, 2, 3])
    peak = lambda t, c: c[0] - 1e4
    peak.direction = 1
    path = integrate(oregonator, [1, 2, 3], 1000, method="LSODA", rtol=1e-12, events=peak)
    assert abs(orbit.period / np.diff(path.t_events[0])[-1] - 1) < 1e-9
