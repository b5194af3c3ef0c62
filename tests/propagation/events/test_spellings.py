"""Problems built from a known answer: one jump, bump or pulse train, in many spellings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gap
from jax import lax
from scipy.integrate import quad

import jaxorbit as jo

TAU = 2 * np.pi


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def once(function):
    return lambda v: lax.while_loop(lambda c: c[1] < 1, lambda c: (function(c[0]), 1), (v, 0))[0]


@jax.custom_jvp
def surrogate_sign(v):
    return jnp.where(v > 0, 1.0, -1.0)


surrogate_sign.defjvp(lambda vs, ds: (surrogate_sign(vs[0]), ds[0] / (1 + vs[0] ** 2)))

SIGNS = {
    "unit vector": lambda v: v / jnp.linalg.norm(jnp.array([v, 0.0])),
    "inverse root": lambda v: v * lax.rsqrt(v * v),
    "floored size": lambda v: v / jnp.maximum(abs(v), 1e-12),
    "checkpoint": jax.checkpoint(jnp.sign),
    "loop": lambda v: lax.map(lambda k: k * jnp.sign(v), jnp.ones(1)).sum(),
    "straight through": lambda v: v + lax.stop_gradient(jnp.sign(v) - v),
    "surrogate": surrogate_sign,
}
HIDDEN_SIGNS = {
    "steep tanh": lambda v: jnp.tanh(1e16 * v),
    "sort": lambda v: 2 * jnp.argsort(jnp.array([v, 0.0]))[0].astype(float) - 1,
    "softened root": lambda v: v / jnp.sqrt(v * v + 1e-30),
    "while loop": once(jnp.sign),
}


def relay(sign, seed):
    """x'' = push sign(x') - 2 damping x' - x in other units; a guess, its period and its multiplier."""
    rng = np.random.default_rng(seed)
    damping, push, unit = rng.uniform(0.05, 0.3), rng.uniform(0.5, 2), 10 ** rng.uniform(-2, 2)

    def field(t, x, numbers):
        damping, push, unit = numbers
        return [x[1] / unit, unit * (push * sign(x[1]) - x[0]) - 2 * damping * x[1]]

    # Each half swing is free, and shrinks the distance from its own centre by the same factor.
    half = np.pi / np.sqrt(1 - damping**2)
    shrinkage = np.exp(-damping * half)
    reach = push * (1 + shrinkage) / (1 - shrinkage)
    system = jo.VectorField(field, (damping, push, unit))
    return system, [0.9 * reach, -0.3 * reach * unit], 2 * half, shrinkage**2


@pytest.mark.parametrize("spelling", slow(*SIGNS))
def test_a_jump_gives_its_multiplier(spelling):
    for seed in range(4):
        system, guess, period, multiplier = relay(SIGNS[spelling], seed)
        orbit = jo.find_orbit(system, guess, 1.02 * period)
        assert orbit.period == pytest.approx(period, rel=1e-9)
        assert jo.floquet(orbit).max_multiplier == pytest.approx(multiplier, rel=1e-6)


@pytest.mark.parametrize("spelling", ["steep tanh", *slow(*list(HIDDEN_SIGNS)[1:])])
def test_a_jump_that_cannot_be_located_is_named(spelling):
    for seed in range(4):
        system, guess, period, _ = relay(HIDDEN_SIGNS[spelling], seed)
        assert jo.find_orbit(system, guess, period, throw=False).result == jo.RESULTS.hidden_jump


@pytest.mark.slow
def test_a_field_cannot_hide_its_slope():
    field = lambda t, x, _: jnp.cos(t) - lax.stop_gradient(0.3 * x) - 0.2 * x
    orbit = jo.find_orbit(jo.VectorField(field, 0.0, TAU), [0.0])
    assert jo.floquet(orbit).max_multiplier == pytest.approx(np.exp(-np.pi), rel=1e-8)


# Of the squared distance from the middle.
BUMPS = {
    "power": lambda s: np.e**-s,
    "checkpoint": jax.checkpoint(lambda s: jnp.exp(-s)),
    "loop": lambda s: lax.map(lambda k: jnp.exp(-k * s), jnp.full(20, 0.05)).prod(),
    "while loop": once(lambda s: jnp.exp(-s)),
    "relu": lambda s: jax.nn.relu(1 - s),
    "table": lambda s: jnp.interp(s, jnp.array([0.0, 1.0]), jnp.array([1.0, 0.0])),
}


@pytest.mark.parametrize("spelling", ["while loop", *slow(*sorted(BUMPS.keys() - {"while loop"}))])
def test_a_bump_is_not_stepped_over(spelling):
    def drive(t, numbers):
        middle, width = numbers
        bump = BUMPS[spelling]((jnp.sin(np.pi * (t - middle)) / (np.pi * width)) ** 2)
        return jnp.sin(TAU * t) + bump / width

    field, compiled = lambda t, x, numbers: drive(t, numbers) - x, jax.jit(drive)
    for middle, width in np.random.default_rng(0).uniform([0.1, 3e-4], [0.9, 2e-3], (4, 2)):
        edge = np.arcsin(np.pi * width) / np.pi
        weighted = lambda t, numbers=(middle, width): np.exp(t) * float(compiled(t, numbers))
        given = quad(weighted, 0, 1, points=middle + edge * np.array([-6, -1, 0, 1, 6]), limit=200)
        orbit = jo.find_orbit(jo.VectorField(field, (middle, width), 1.0), [0.0])
        assert orbit.x0[0] == pytest.approx(given[0] / np.expm1(1), abs=1e-7)


@pytest.mark.slow
def test_an_exponential_of_the_time_beside_a_switch():
    def drive(t, xp):
        pulse = 20 * xp.exp(200 * xp.cos(TAU * (t - 0.6))) / np.exp(200)
        return pulse + xp.where(t % 1 < 0.3, 0.01, 0.0)

    given = quad(lambda t: np.exp(t) * drive(t, np), 0, 1, points=[0.3, 0.6], limit=200)[0]
    orbit = jo.find_orbit(lambda t, x: drive(t, jnp) - x, [0.0], 1.0)
    assert orbit.x0[0] == pytest.approx(given / np.expm1(1), abs=1e-8)


def test_a_dose_from_a_table():
    edges, levels = jnp.array([0.37, 0.372]), jnp.array([0.0, 500.0, 0.0])
    orbit = jo.find_orbit(lambda t, x: levels[jnp.searchsorted(edges, t % 1)] - x, [0.0], 1.0)
    assert orbit.x0[0] == pytest.approx(500 * (np.exp(0.372) - np.exp(0.37)) / np.expm1(1))


def train(kind, spacing, phase):
    """A forcing of period 1, beside something that comes at this `spacing`."""
    since = lambda t, numbers: t % numbers[0] - numbers[1] * numbers[0]
    pulse = {
        "box": lambda u: jnp.where(abs(u) < 0.004, 50.0, 0.0),
        "Gaussian": lambda u: jnp.exp(-((u / 0.004) ** 2)),
        "reset": lambda u: 0.0,
    }[kind]
    clock = lambda t, x, numbers: jnp.sin(TAU * (t / numbers[0] - numbers[1]))
    resets = [jo.Reset(clock, lambda t, x: x + 1, direction=1)] * (kind == "reset")
    field = lambda t, x, numbers: jnp.sin(TAU * t) + pulse(since(t, numbers)) - x
    return jo.VectorField(field, (spacing, phase), 1.0, resets=resets)


@pytest.mark.parametrize("kind", ["Gaussian", *slow("box", "reset")])
def test_a_train_must_have_the_orbits_period(kind):
    rng = np.random.default_rng(0)
    for spacing in (1.0, 0.5, 1 / 3, 1.5, 2.0, 1.01, 7.0, 40.0, *rng.uniform(0.3, 5, 3)):
        result = jo.find_orbit(train(kind, spacing, rng.uniform(0.1, 0.9)), [0.0], throw=False)
        fits = spacing in (1.0, 0.5, 1 / 3)
        assert result.result == (jo.RESULTS.successful if fits else jo.RESULTS.not_periodic)


@pytest.mark.slow
def test_a_forcing_that_acts_only_in_some_states_must_have_it_too():
    field = lambda t, x, _: jnp.cos(t) - x + jnp.maximum(-x, 0) * jnp.sin(1.3 * t)
    orbit = jo.find_orbit(jo.VectorField(field, 0.0, TAU), [0.0], throw=False)
    assert orbit.result == jo.RESULTS.not_periodic


@pytest.mark.slow
def test_a_train_of_high_powers_must_have_it_too():
    field = lambda t, x, spacing: (
        jnp.cos(np.pi * (t - 2.37) / spacing) ** 20_000 + jnp.cos(TAU * t) - x
    )
    solve = lambda spacing: jo.find_orbit(jo.VectorField(field, spacing, 1.0), [0.4], throw=False)
    assert solve(1.0).success and solve(3.0).result == jo.RESULTS.not_periodic


@pytest.mark.slow
def test_doses_on_weekdays_have_a_period_of_a_week():
    clock = lambda t, x: jnp.sin(TAU * (t - 0.4))
    dose = jo.Reset(clock, lambda t, x: x + 1, direction=1, provided=lambda t, x: t % 7 < 5)
    system = jo.VectorField(lambda t, x, _: -x, 0.0, 1.0, resets=[dose])
    assert jo.find_orbit(system, [0.1], throw=False).result == jo.RESULTS.not_periodic
    true = np.exp(np.arange(5) - 6.6).sum() / -np.expm1(-7)
    assert jo.find_orbit(system, [0.1], 7.0).x0[0] == pytest.approx(true, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("activation", [jax.nn.relu, jax.nn.softplus])
def test_a_network_gives_its_orbit_and_no_wrong_slope_of_a_multiplier(activation):
    inner, outer = np.random.default_rng(0).normal(size=(2, 64, 2))

    def field(t, x, gain):
        learned = activation(inner @ x + 0.3) @ outer
        return jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]]) + gain * learned / 4

    solve = lambda gain: jo.find_orbit(jo.VectorField(field, gain), [2.0, 0.0], 6.6)
    assert gap(jax.jit(lambda t, x: field(t, x, 0.02)), solve(0.02)) < 1e-8
    multiplier = lambda gain: jo.floquet(solve(gain)).max_multiplier
    if activation is jax.nn.relu:
        with pytest.raises(ValueError, match="smooth activation"):
            jax.jacfwd(multiplier)(0.02)
    else:
        change = (multiplier(0.0201) - multiplier(0.0199)) / 2e-4
        assert jax.jacfwd(multiplier)(0.02) == pytest.approx(float(change), rel=1e-4)
