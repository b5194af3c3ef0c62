import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import integrate
from scipy.integrate import quad
from switching_models import Belt, Dose, DryFriction, Relay, SquareWave, dose_at_midnight

import jaxorbit as jo


@pytest.mark.parametrize("width", [1 / 60, 1 / 12, 1 / 4])
def test_a_daily_dose_at_any_hour(width):
    assert dose_at_midnight(19, 1 / 12) == pytest.approx(56.37396548, abs=1e-8)
    for start in np.linspace(0, 23.5, 41):
        orbit = jo.find_orbit(Dose(start, width), [20.0])
        assert orbit.x0[0] == pytest.approx(dose_at_midnight(start, width), rel=1e-9)
    np.testing.assert_allclose(orbit.event_times, [start, start + width], atol=1e-8)


@pytest.mark.slow
def test_the_slope_by_a_switching_time():
    value, slope = jax.value_and_grad(lambda d: jo.find_orbit(SquareWave(d), [0.0]).x0[0])(0.3)
    assert value == pytest.approx(2 * np.expm1(0.3) / np.expm1(1) - 1, abs=1e-10)
    assert slope == pytest.approx(2 * np.exp(0.3) / np.expm1(1), abs=1e-9)


@pytest.mark.slow
def test_a_branch_in_a_switching_time():
    branch = jo.continue_orbit(jo.find_orbit(SquareWave(), [0.0]), "duty", (0.1, 0.9))
    assert branch.stop_reasons == ("bound", "bound")
    expected = 2 * np.expm1(branch.values) / np.expm1(1) - 1
    np.testing.assert_allclose(branch.orbits.x0[:, 0], expected, atol=1e-9)


@pytest.mark.slow
def test_the_second_derivative_and_that_of_an_event_time():
    x0 = lambda d: jo.find_orbit(SquareWave(d), [0.0]).x0[0]
    assert jax.hessian(x0)(0.3) == pytest.approx(2 * np.exp(0.3) / np.expm1(1), abs=1e-8)
    times = lambda d: jo.find_orbit(SquareWave(d), [0.0]).event_times
    np.testing.assert_allclose(jax.jacfwd(times)(0.3), [0, 1], atol=1e-8)


TIMES, LEVELS = np.array([0.0, 0.3]), np.array([1.0, -1.0])
SQUARE_WAVES = {
    "sign": lambda t: jnp.sign(jnp.cos(2 * np.pi * (t - 0.15)) - np.cos(0.3 * np.pi)),
    "heaviside": lambda t: 2 * jnp.heaviside(0.3 - t + jnp.floor(t), 0.5) - 1,
    "cond": lambda t: jax.lax.cond(t % 1 < 0.3, lambda: 1.0, lambda: -1.0),
    "select in a call": jax.jit(lambda t: jnp.select([(t + 7) % 1 < 0.3], [1.0], -1.0)),
    "table": lambda t: jnp.asarray(LEVELS)[jnp.searchsorted(TIMES, t % 1, side="right") - 1],
    "index": lambda t: jnp.repeat(LEVELS, np.array([3, 7]))[(10 * t).astype(int) % 10],
    "loop": lambda t: jax.lax.fori_loop(
        0, 3, lambda k, v: jnp.where(t % 1 < 0.1 * (k + 1), 1.0, v), -1.0
    ),
}


@pytest.mark.parametrize("form", SQUARE_WAVES)
@pytest.mark.slow
def test_each_way_of_writing_a_jump(form):
    orbit = jo.find_orbit(lambda t, x: SQUARE_WAVES[form](t) - x, [0.0], 1.0)
    assert orbit.x0[0] == pytest.approx(2 * np.expm1(0.3) / np.expm1(1) - 1, abs=1e-10)
    # Stepping through it blindly takes a dozen iterations.
    assert orbit.iterations < 8


BUMPS = {
    "Gaussian": lambda u, xp: xp.exp(-(u**2)),
    "Lorentzian": lambda u, xp: 1 / (1 + u**2) ** 2,
    "tanh": lambda u, xp: xp.tanh(8 * (u + 1)) - xp.tanh(8 * (u - 1)),
    "sech": lambda u, xp: 1 / xp.cosh(u) ** 2,
    "clip": lambda u, xp: xp.clip(1 - abs(u), 0, 0.5),
}


@pytest.mark.parametrize("shape", BUMPS)
@pytest.mark.slow
def test_a_narrow_bump_wherever_it_falls(shape):
    width = 5e-5
    bump = lambda t, centre, xp: BUMPS[shape]((t % 1 - centre) / width, xp) / width
    field = lambda t, x, centre: jnp.sin(2 * np.pi * t) + bump(t, centre, jnp) - x
    for centre in np.linspace(0.05, 0.95, 12):
        points = centre + width * np.array([-300, -30, -3, -1, -0.5, 0, 0.5, 1, 3, 30, 300])
        with np.errstate(over="ignore"):
            weighted = lambda t, centre=centre: np.exp(t) * bump(t, centre, np)
            given = quad(weighted, 0, 1, points=points, limit=500, epsrel=1e-11)[0]
        orbit = jo.find_orbit(jo.VectorField(field, centre, 1.0), [1.0])
        expected = given / np.expm1(1) - 2 * np.pi / (1 + 4 * np.pi**2)
        assert orbit.x0[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("shape", ["box", "Gaussian"])
@pytest.mark.slow
def test_a_narrow_feature_in_the_state(shape):
    # A point goes round the unit circle, and is slowed to half its speed in a narrow place.
    width = 3e-4
    dip = {"box": lambda u, xp: xp.where(u**2 < 1, 1.0, 0), "Gaussian": BUMPS["Gaussian"]}[shape]
    speed = lambda x, y, place, xp: (
        1
        - dip(xp.sqrt((x - xp.cos(place)) ** 2 + (y - xp.sin(place)) ** 2 + 1e-30) / width, xp) / 2
    )

    def field(t, state, place):
        x, y = state
        growth, turning = 1 - x**2 - y**2, speed(x, y, place, jnp)
        return [growth * x - turning * y, growth * y + turning * x]

    slowness = lambda angle: 1 / speed(np.cos(angle), np.sin(angle), 0.0, np) - 1
    edge = 2 * np.arcsin(width / 2)
    delay = quad(slowness, -0.01, 0.01, points=[-edge, edge], epsabs=1e-14)[0]
    for place in np.linspace(0.5, 6, 7):
        orbit = jo.find_orbit(jo.VectorField(field, place), [1.0, 0.0], 6.28)
        assert orbit.period == pytest.approx(2 * np.pi + delay, abs=1e-8)


@pytest.mark.slow
def test_a_guard_against_a_removable_singularity_costs_no_accuracy():
    def field(t, x):
        u = 3 * jnp.sin(t)
        return jnp.where(abs(u) < 1e-6, 1 - u / 2, u / jnp.expm1(jnp.where(u == 0, 1, u))) - x

    given = quad(
        lambda t: np.exp(t) * 3 * np.sin(t) / np.expm1(3 * np.sin(t)), 0, 2 * np.pi, points=[np.pi]
    )
    orbit = jo.find_orbit(field, [1.0], 2 * np.pi)
    assert orbit.x0[0] == pytest.approx(given[0] / np.expm1(2 * np.pi), rel=1e-10)
    assert not len(orbit.event_times)


@pytest.mark.slow
def test_a_contact_force_that_has_no_value_beyond_its_switch():
    def field(t, x, xp=jnp):
        contact = xp.where(x[0] > 0.5, 50 * (x[0] - 0.5) ** 1.5, 0)
        return [x[1], xp.cos(t) - 0.4 * x[1] - x[0] - contact]

    orbit = jo.find_orbit(field, [0.4, 0.6], 2 * np.pi)
    with np.errstate(invalid="ignore"):
        path = integrate(lambda t, x: field(t, x, np), orbit.x0, 2 * np.pi).y
    assert path[0].max() > 0.55
    np.testing.assert_allclose(path[:, -1], orbit.x0, atol=1e-8)


@pytest.mark.slow
def test_a_relay():
    period = 2 * np.pi / np.sqrt(1 - 0.25**2)
    for orbit in (
        jo.find_orbit(Relay(), [1.0, 0.0]),
        jo.find_orbit(Relay(), [2.0, 0.0], 6.3, fix=[1]),
    ):
        assert orbit.period == pytest.approx(period, abs=1e-9)
        result = jo.floquet(orbit)
        assert abs(result.max_multiplier - np.exp(-period / 4)) < result.error < 1e-8


@pytest.mark.slow
def test_dry_friction():
    for guess in ([2.6, 0.5], [1.0, 0.0], [0.0, 0.0]):
        multipliers = jo.floquet(jo.find_orbit(DryFriction(), guess)).multipliers
        np.testing.assert_allclose(multipliers, [0.01068 + 0.79324j, 0.01068 - 0.79324j], atol=5e-6)


@pytest.mark.slow
def test_a_block_on_a_belt():
    for guess, period in (([1, 0.2], 11.0), ([0, 0.2], 12.5), ([0.0, 0.0], None), ([1, 0.2], None)):
        orbit = jo.find_orbit(Belt(), guess, period)
        assert orbit.period == pytest.approx(12.0010312948, abs=1e-9)
        slip = np.ptp(orbit.event_times)
        assert min(slip, orbit.period - slip) == pytest.approx(4.2959995255, abs=1e-8)
        np.testing.assert_allclose(jo.floquet(orbit).multipliers, [1, 0], atol=1e-9)
    period = lambda speed: jo.find_orbit(Belt(speed), [1, 0.2], 12.0).period
    difference = (period(0.2 + 1e-6) - period(0.2 - 1e-6)) / 2e-6
    assert jax.grad(period)(0.2) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.slow
def test_sticking_within_a_band_of_velocity():
    band, kinetic = 1e-6, 0.6

    def karnopp(t, x):
        u = 0.2 - x[1]
        friction = jnp.where(abs(u) < band, jnp.clip(x[0], -1, 1), kinetic * jnp.sign(u))
        return [x[1], friction - x[0]]

    # It slips on a circle round x = kinetic, from x = 1 to its mirror image, and rides back.
    speed = 0.2 - band
    period = 2 * np.pi - 2 * np.arctan2(1 - kinetic, speed) + 2 * (1 - kinetic) / speed
    for guess, rough in (
        ([0.0, 0.0], None),
        ([1, 0.2], 9.0),
        ([0.3, 0.2], 9.0),
        ([0.7, -0.2], 9.0),
    ):
        assert jo.find_orbit(karnopp, guess, rough).period == pytest.approx(period, abs=1e-8)


@pytest.mark.slow
def test_sliding_on_two_surfaces_is_refused():
    field = lambda t, x: [jnp.cos(t) / 2 - jnp.sign(x[0]), jnp.sin(t) / 2 - jnp.sign(x[1])]
    with pytest.raises(jo.OrbitError, match="sliding_on_two_surfaces"):
        jo.find_orbit(field, [1.0, 0.5], 2 * np.pi)


def test_a_hidden_jump_is_refused():
    field = lambda t, x: jnp.argmax(jnp.array([jnp.sin(t), 0.3])).astype(float) - x
    with pytest.raises(jo.OrbitError, match="hidden_jump"):
        jo.find_orbit(field, [1.0], 2 * np.pi)
