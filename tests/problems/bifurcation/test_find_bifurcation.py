import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diagram_models import (
    AdaptiveControl,
    Bautin,
    Cusp,
    adaptive_control,
    equilibria,
    lorenz_hopf,
    multipliers_by_scipy,
)

import jaxorbit as jo
from jaxorbit import systems


def hopf_value(sigma, beta):
    return jo.find_bifurcation(systems.Lorenz(sigma, 28.0, beta), lorenz_hopf()).value


def exact(sigma, beta):
    return sigma * (sigma + beta + 3) / (sigma - beta - 1)


def test_a_hopf_point_and_its_gradient():
    moved = jo.find_bifurcation(systems.Lorenz(30.0, 0.0, 1.0), lorenz_hopf())
    assert moved.value == pytest.approx(exact(30, 1), rel=1e-12)
    assert moved.equilibrium.system.rho == moved.value and moved.supercritical is False
    assert abs(moved.equilibrium.eigenvalues[0].real) < 1e-10
    found, expected = (jax.grad(f, (0, 1))(10.0, 8 / 3) for f in (hopf_value, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.slow
def test_nested_transformations():
    lorenz_hopf()
    both = jnp.array([10.0, 14.0]), jnp.array([8 / 3, 2.0])
    found, expected = (
        jax.jit(jax.vmap(jax.hessian(f, (0, 1))))(*both) for f in (hopf_value, exact)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_a_result_passes_through_jit_and_a_failure_spoils_no_other_lane():
    fold = equilibria(Cusp(-1.0, 1.0), [-1.0], "a", (-1, 1)).bifurcations[0]
    move = jax.jit(lambda old, b: jo.find_bifurcation(Cusp(0.0, b), old))
    assert move(move(fold, 2.0), 3.0).value == pytest.approx(2, rel=1e-12)
    value = lambda b: jo.find_bifurcation(Cusp(0.0, b), fold, throw=False).value
    values, slopes = jax.vmap(jax.value_and_grad(value))(jnp.array([3.0, -1.0]))
    np.testing.assert_allclose([values, slopes], [[2, np.nan], [1, 0]], rtol=1e-11)


def test_a_bifurcation_that_has_vanished():
    fold = equilibria(Cusp(-1.0, 1.0), [-1.0], "a", (-1, 1)).bifurcations[0]
    with pytest.raises(jo.OrbitError, match="fold was not found"):
        jo.find_bifurcation(Cusp(0.0, -1.0), fold)
    failed = jo.find_bifurcation(Cusp(0.0, -1.0), fold, throw=False)
    assert np.isnan(failed.value) and not failed.equilibrium.success
    with pytest.raises(ValueError, match="was found"):
        jo.continue_bifurcation(failed, "b", (-2, 2))


def test_a_hopf_point_does_not_become_a_neutral_saddle():
    field = lambda t, x, p: [x[1], -p[1] * x[0] + p[0] * x[1] - x[1] ** 3]
    (hopf,) = equilibria(jo.VectorField(field, (-1.0, 1.0)), [0, 0], "args.0", (-1, 1)).bifurcations
    assert np.isnan(
        jo.find_bifurcation(jo.VectorField(field, (0.0, -1.0)), hopf, throw=False).value
    )


def test_the_gradient_by_a_whole_module_with_the_parameter_inside_an_array():
    field = lambda t, x, w: w[0] + w[1] * x - w[2] * x**3
    system = jo.VectorField(field, np.array([-1.0, 3.0, 1.0]))
    fold = equilibria(system, [-2.0], "args[0]", (-3, 3)).bifurcations[0]
    value = lambda w: jo.find_bifurcation(jo.VectorField(field, w), fold).value
    # The fold is at w0 = 2 (w1 / 3)^(3/2) / w2^(1/2).
    np.testing.assert_allclose(jax.grad(value)(jnp.asarray(system.args)), [0, 1, -1], atol=1e-12)


def doubling_value(beta):
    return jo.find_bifurcation(AdaptiveControl(beta=beta), adaptive_control().bifurcations[1]).value


def differences(function, x, h=1e-3):
    return np.dot([1, -8, 8, -1], [float(function(x + k * h)) for k in (-2, -1, 1, 2)]) / (12 * h)


def test_a_doubling_and_its_gradient():
    adaptive_control()
    assert doubling_value(1.2) == pytest.approx(0.48096156568, abs=1e-10)
    assert jax.grad(doubling_value)(1.2) == pytest.approx(
        differences(doubling_value, 1.2), rel=1e-8
    )


@pytest.mark.slow
def test_a_fold_of_orbits_under_jit_vmap_and_grad():
    orbit = jo.find_orbit(Bautin(-0.2, 1.0), [0.85, 0], 6.3)
    (fold,) = jo.continue_orbit(orbit, "a", (-0.3, -0.19)).bifurcations
    value = lambda b: jo.find_bifurcation(Bautin(0.0, b), fold).value
    bs = np.array([0.8, 1.5])
    found = jax.jit(jax.vmap(jax.value_and_grad(value)))(bs)
    np.testing.assert_allclose(found, [-(bs**2) / 4, -bs / 2], rtol=1e-8)


@pytest.mark.slow
def test_a_forced_orbit_by_its_frequency():
    branch = jo.continue_orbit(jo.find_orbit(systems.Duffing(), [0.57, 0.41]), "gamma", (0.1, 0.3))
    moved = lambda omega: jo.find_bifurcation(systems.Duffing(omega=omega), *branch.bifurcations)
    value = lambda omega: moved(omega).value
    assert jax.grad(value)(1.25) == pytest.approx(differences(value, 1.25), rel=1e-7)
    orbit = moved(1.25).orbit
    assert orbit.period == pytest.approx(2 * np.pi / 1.25, rel=1e-14)
    assert min(abs(multipliers_by_scipy(orbit) + 1)) < 1e-8


class TwoOscillators(jo.System):
    """Of one frequency, with Hopf points at `shift` and 1 + `shift`."""

    p: float = -1.0
    shift: float = 0.0

    def __call__(self, t, x):
        mix = np.eye(4) + 0.4 * np.cos(np.arange(16.0).reshape(4, 4) ** 2)
        u, v = jnp.split(mix @ x, 2)
        growth = self.p - self.shift - np.arange(2.0) - u**2 - v**2
        return np.linalg.inv(mix) @ jnp.append(growth * u - v, growth * v + u)


def continued(system, size=4):
    return jo.continue_equilibrium(jo.find_equilibrium(system, np.zeros(size)), "p", (-1, 2))


@pytest.mark.parametrize("shift", [-0.9, 0.6, 3.0])
def test_it_never_lands_on_a_neighbour(shift):
    first = continued(TwoOscillators()).bifurcations[0]
    assert jo.find_bifurcation(TwoOscillators(shift=shift), first).value == pytest.approx(shift)


def test_it_fails_if_its_own_has_vanished_and_a_neighbour_is_left():
    class Three(jo.System):
        p: float = -1.0
        gap: float = 0.04

        def __call__(self, t, x):
            growth = (self.p**2 - self.gap) * (self.p - 0.5) - x @ x
            return [growth * x[0] - x[1], growth * x[1] + x[0]]

    _, middle, _ = continued(Three(), 2).bifurcations
    assert jo.find_bifurcation(Three(gap=0.16), middle).value == pytest.approx(0.4)
    with pytest.raises(jo.OrbitError, match="vanished"):
        jo.find_bifurcation(Three(gap=-0.1), middle)
