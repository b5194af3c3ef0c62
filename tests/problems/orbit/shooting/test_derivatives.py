import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import LITERATURE, StuartLandau

import jaxorbit as jo
from jaxorbit.systems import Duffing, Lorenz, Rossler, VanDerPol

PARAMETERS = np.array([0.7, 0.4])


def circle(p, **options):
    return jo.find_orbit(StuartLandau(mu=p[0], shear=p[1]), [0.8, 0.0], 3.6, fix=[1], **options)


def measured(p):
    orbit = circle(p)
    sampled, multiplier = orbit.sample(8).xs[1, 1], jo.floquet(orbit).max_multiplier
    return jnp.array([orbit.period, orbit.x0[0], orbit.evaluate(5.0)[0], sampled, multiplier])


def exact(p):
    rate, radius = 2 - p[1] * p[0], jnp.sqrt(p[0])
    period = 2 * jnp.pi / rate
    return jnp.array(
        [period, radius, radius * jnp.cos(5 * rate), radius / 2**0.5, jnp.exp(-2 * p[0] * period)]
    )


def central_difference(function, value, step=1e-3):
    near, far = (
        np.asarray(function(value + h)) - np.asarray(function(value - h)) for h in (step, 2 * step)
    )
    return (8 * near - far) / (12 * step)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_first_derivatives(differentiate):
    np.testing.assert_allclose(
        differentiate(measured)(PARAMETERS), jax.jacfwd(exact)(PARAMETERS), atol=1e-8
    )


@pytest.mark.slow
def test_hessian_of_everything():
    np.testing.assert_allclose(
        jax.hessian(measured)(PARAMETERS), jax.hessian(exact)(PARAMETERS), atol=1e-8, rtol=1e-8
    )


@pytest.mark.slow
def test_reverse_over_reverse():
    second = lambda f: jax.jit(jax.jacrev(jax.grad(f)))(PARAMETERS)
    np.testing.assert_allclose(
        second(lambda p: circle(p).period), second(lambda p: exact(p)[0]), atol=1e-8
    )


@pytest.mark.slow
def test_closed_over_value_through_scan():
    first = jo.find_orbit(StuartLandau(), [0.8, 0.0], 3.6)

    def total(shear):
        def step(x0, mu):
            orbit = jo.find_orbit(lambda t, x: StuartLandau(mu, 2.0, shear)(t, x), x0, 3.6)
            return orbit.x0, orbit.period

        return jax.lax.scan(step, first.x0, jnp.array([0.7, 0.8]))[1].sum()

    expected = sum(jax.grad(lambda p: exact(p)[0])(np.array([mu, 0.4]))[1] for mu in (0.7, 0.8))
    assert jax.jit(jax.grad(total))(0.4) == pytest.approx(float(expected), abs=1e-8)


def rossler_point(c):
    orbit = jo.find_orbit(Rossler(c=c), [2.7, 3.5, 3.0], 5.9)
    return jnp.append(orbit.x0, orbit.period)


def duffing_point(omega):
    orbit = jo.find_orbit(Duffing(omega=omega), [0.57, 0.41])
    return jnp.append(orbit.x0, orbit.period)


def designed_parameters(height):
    options = {"fix": ["state", "period"], "free": ["a", "b", "c"]}
    system = jo.find_orbit(Rossler(), [2.63, 3.51, height], 5.92, **options).system
    return jnp.array([system.a, system.b, system.c])


def unstable_period(rho):
    entry = LITERATURE["lorenz/viswanath/AABAB"]
    return jo.find_orbit(Lorenz(rho=rho), entry["x0"], entry["period"]).period


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (rossler_point, 3.5),
        (duffing_point, 1.2),
        (designed_parameters, 3.0),
        (unstable_period, 28.0),
    ],
)
@pytest.mark.slow
def test_against_finite_differences(function, value):
    np.testing.assert_allclose(
        jax.jacrev(function)(value), central_difference(function, value), rtol=1e-6, atol=1e-8
    )


@pytest.mark.slow
def test_failed_entries_leave_the_others_gradients_alone():
    def loss(shear, mus):
        orbits = jax.vmap(lambda mu: circle((mu, shear), throw=False))(mus)
        values = orbits.period + orbits.sample(8).xs[:, 0, 0]
        return jnp.sum(jnp.where(orbits.success, values, 0))

    by_shear, by_mu = jax.jit(jax.grad(loss, (0, 1)))(0.4, jnp.array([0.7, -1.0, jnp.nan]))
    expected = jax.grad(lambda p: exact(p)[:2].sum())(PARAMETERS)
    np.testing.assert_allclose([by_shear, *by_mu], [expected[1], expected[0], 0, 0], atol=1e-8)


@pytest.mark.slow
def test_gradient_of_a_sweep_in_nested_vmaps():
    mus = jnp.linspace(0.6, 0.8, 70).reshape(2, 35)
    total = lambda row: jo.find_orbits(
        StuartLandau(), [0.8, 0], 3.6, sweep={"mu": row}
    ).period.sum()
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(total)))(mus), 0.8 * np.pi / (2 - 0.4 * mus) ** 2, atol=1e-8
    )


class Neural(jo.System):
    net: eqx.nn.MLP

    def __call__(self, t, x):
        return VanDerPol()(t, x) + self.net(x)


@pytest.mark.slow
def test_training_a_neural_field():
    net = eqx.nn.MLP(2, 2, 16, 2, jnp.tanh, key=jax.random.key(0))
    model = Neural(jax.tree.map(lambda w: 0.5 * w if eqx.is_array(w) else w, net))

    @eqx.filter_jit
    @eqx.filter_value_and_grad(has_aux=True)
    def loss(model, x0, period):
        orbit = jo.find_orbit(model, x0, period, fix=[1])
        return (orbit.period - 7) ** 2 + (orbit.x0[0] - 1.8) ** 2, (orbit.x0, orbit.period)

    guess, optimiser = (jnp.array([2.0, 0.0]), jnp.array(6.6)), optax.sgd(5e-3)
    (_, guess), gradient = loss(model, *guess)
    along = lambda size: loss(
        eqx.apply_updates(model, jax.tree.map(lambda g: size * g, gradient)), *guess
    )[0][0]
    assert central_difference(along, 0.0, 1e-4) == pytest.approx(
        sum(float((g**2).sum()) for g in jax.tree.leaves(gradient)), rel=1e-6
    )
    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for _ in range(400):
        (_, guess), gradient = loss(model, *guess)
        updates, state = optimiser.update(gradient, state)
        model = eqx.apply_updates(model, updates)
    np.testing.assert_allclose([guess[1], guess[0][0]], [7, 1.8], atol=0.02)
