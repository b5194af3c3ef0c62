"""Resets and switches that come at the same time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxorbit as jo

TAU = 2 * np.pi


class Kicked(jo.System):
    """x' = 1 - x, with three affine kicks at one time, which do not commute."""

    kicks: jax.Array
    time: float
    forcing_period = 1.0

    def __call__(self, t, x):
        return 1 - x

    @property
    def resets(self):
        clock = lambda t, x: jnp.sin(TAU * (t - self.time))
        apply = lambda kick: lambda t, x: kick @ jnp.append(x, 1)
        return [jo.Reset(clock, apply(kick), direction=1) for kick in self.kicks]


def kicked_lap(kicks, time):
    flow = lambda span: expm(span * np.array([[-1, 0, 1], [0, -1, 1], [0, 0, 0.0]]))
    first, second, third = (np.vstack([kick, [0, 0, 1]]) for kick in kicks)
    lap = flow(1 - time) @ third @ second @ first @ flow(time)
    return np.linalg.solve(np.eye(2) - lap[:2, :2], lap[:2, 2]), np.linalg.eigvals(lap[:2, :2])


@pytest.mark.slow
def test_resets_at_one_time_all_apply_in_order():
    for seed, time in enumerate([0.5, 0.13, 0.77, 0.999]):
        kicks = np.random.default_rng(seed).normal(size=(3, 2, 3))
        x, multipliers = kicked_lap(kicks, time)
        orbit = jo.find_orbit(Kicked(jnp.array(kicks), time), [0.0, 0.0])
        np.testing.assert_allclose(orbit.x0, x, rtol=1e-8)
        found = np.sort_complex(jo.floquet(orbit).multipliers)
        np.testing.assert_allclose(found, np.sort_complex(multipliers), rtol=1e-6)
        np.testing.assert_allclose(orbit.event_times, [time], atol=1e-9)
    slope = jax.grad(lambda time: jo.find_orbit(Kicked(jnp.array(kicks), time), x).x0[0])(0.4)
    change = kicked_lap(kicks, 0.4 + 1e-6)[0][0] - kicked_lap(kicks, 0.4 - 1e-6)[0][0]
    assert slope == pytest.approx(change / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_a_reset_fires_though_an_earlier_one_leaves_their_surface():
    threshold = lambda t, x: x[0] - 1
    resets = [
        jo.Reset(threshold, lambda t, x: [0.0, x[1]], direction=1),
        jo.Reset(threshold, lambda t, x: [x[0], x[1] + 1], direction=1),
    ]
    system = jo.VectorField(lambda t, x, _: [1.5 - x[0], -x[1]], 0.0, resets=resets)
    orbit = jo.find_orbit(system, [0.0, 1.0], 1.1)
    np.testing.assert_allclose([orbit.period, *orbit.x0], [np.log(3), 0, 1.5], atol=1e-9)
    assert jo.floquet(orbit).max_multiplier == pytest.approx(1 / 3)


@pytest.mark.slow
def test_a_guess_that_sticks_to_a_belt():
    def field(t, x):
        slip = x[1] - 0.2
        held = jnp.where(abs(slip) < 1e-3, jnp.clip(-x[0], -1, 1), 0.5 * jnp.sign(slip))
        return [x[1], -x[0] - held]

    period = 1 / 0.199 + np.pi + 2 * np.arctan(0.199 / 0.5)
    assert jo.find_orbit(field, [0.8, 0.2], 8.9).period == pytest.approx(period, rel=1e-9)


@pytest.mark.slow
def test_the_wrap_of_a_negative_remainder():
    def field(t, x, numbers):
        spacing, delay, width = numbers
        return jnp.where((t - delay) % spacing < width, 1 / width, 0) - x

    for spacing, delay, width in (0.2, 0.77, 0.01), (0.1, 0.33, 0.05), (0.2, 0.77, 1e-5):
        true = np.exp(-(-delay % spacing)) * np.expm1(width) / width / -np.expm1(-spacing)
        orbit = jo.find_orbit(jo.VectorField(field, (spacing, delay, width), 1.0), [0.4])
        assert orbit.x0[0] == pytest.approx(true, rel=1e-9)


@pytest.mark.slow
def test_karnopps_friction():
    def field(t, x):
        drag = jnp.where(abs(x[1]) < 1e-4, jnp.clip(100 * x[0], -3, 3), 2 * jnp.sign(x[1]))
        return [0.01 - x[1], 100 * x[0] - drag]

    slip, stick = (TAU - 2 * np.arctan(0.1 / 0.0099)) / 10, 0.02 / 0.0099
    assert jo.find_orbit(field, [0.0, 0.0]).period == pytest.approx(slip + stick, rel=1e-6)
