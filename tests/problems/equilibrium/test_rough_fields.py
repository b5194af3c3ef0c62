"""Equilibria beside resets, and Hopf points of fields that may not be smooth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxorbit as jo

FIRES = [jo.Reset(lambda t, x: x[0] - 1, lambda t, x: 0 * x, direction=1)]


def neuron(drive):
    return jo.VectorField(lambda t, x, drive: drive - x, drive, resets=FIRES)


def spring(rest, reset):
    field = lambda t, x, rest: [x[1], rest - x[0] - 0.1 * x[1]]
    return jo.VectorField(field, rest, resets=[reset])


def test_a_neuron_does_not_rest_above_its_threshold():
    assert jo.find_equilibrium(neuron(0.9), [0.0]).stable
    for drive in (1.0, 2.0):
        with pytest.raises(jo.OrbitError, match="beyond_reset"):
            jo.find_equilibrium(neuron(drive), [0.0])


@pytest.mark.slow
def test_nor_under_vmap():
    solve = lambda drive: jo.find_equilibrium(neuron(drive), [0.0], throw=False).success
    assert jax.vmap(solve)(jnp.array([0.5, 2.0])).tolist() == [True, False]


def test_a_branch_ends_at_the_threshold():
    branch = jo.continue_equilibrium(jo.find_equilibrium(neuron(0.5), [0.0]), "args", (0, 2))
    assert branch.stop_reasons == ("bound", "reset")
    assert branch.values[-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("factor", "direction", "rests"), [(-0.8, -1, False), (-0.8, 0, False), (0.5, -1, True)]
)
def test_a_wall_keeps_the_motion_out_and_a_brake_does_not(factor, direction, rests):
    reset = jo.Reset(lambda t, x: x[0], lambda t, x: [x[0], factor * x[1]], direction=direction)
    assert jo.find_equilibrium(spring(1.0, reset), [0.5, 0.0]).stable
    assert jo.find_equilibrium(spring(-1.0, reset), [0.5, 0.0], throw=False).success == rests


def hopf_points(rate, x, parameters=()):
    system = jo.VectorField(lambda t, x, args: rate(x, *args), (-0.5, *parameters))
    return jo.continue_equilibrium(
        jo.find_equilibrium(system, x), "args.0", (-0.5, 0.6)
    ).bifurcations


def disguised_normal_form(x, p, mix, origin, place, cubic, fold):
    """A Hopf point at `place`, and a third component that folds at `fold`."""
    u, v, w = jnp.linalg.solve(mix, x - origin)
    growth = p - place + cubic * jnp.tanh(u * u + v * v)
    return mix @ jnp.array([growth * u - v, growth * v + u, fold - p - w * w])


@pytest.mark.parametrize("seed", range(6))
def test_generated_bifurcations_are_where_they_were_put(seed):
    rng = np.random.default_rng(seed)
    mix = (np.eye(3) + 0.3 * rng.normal(size=(3, 3))) * 10 ** rng.uniform(-2, 2, (3, 1))
    origin, place, fold = mix @ rng.normal(size=3), rng.uniform(-0.3, 0.2), rng.uniform(0.3, 0.5)
    cubic, start = (-1) ** seed * rng.uniform(0.1, 3), origin + mix[:, 2] * np.sqrt(fold + 0.5)
    found = hopf_points(disguised_normal_form, start, (mix, origin, place, cubic, fold))
    assert [point.kind for point in found] == ["hopf", "fold", "hopf"]
    np.testing.assert_allclose([point.value for point in found], [place, fold, place], atol=1e-9)
    assert found[0].supercritical is bool(cubic < 0)


DAMPINGS = {
    "drag": (lambda v: v * abs(v) - v**3, None),
    "weak drag": (lambda v: 1e-4 * v * abs(v) - v**3, None),
    "fractional": (lambda v: v * abs(v) ** 1.5 - v**3, None),
    "one-sided cubic": (lambda v: 3 * jnp.maximum(v, 0) ** 3 - v**3, None),
    "kink elsewhere": (lambda v: jnp.maximum(v - 1, 0) - v**3, False),
    "cubic in disguise": (lambda v: v * abs(v) ** 2, True),
}


@pytest.mark.parametrize("name", DAMPINGS)
def test_supercritical_is_right_or_none(name):
    damping, expected = DAMPINGS[name]
    (hopf,) = hopf_points(lambda x, p: [x[1], p * x[1] - x[0] - damping(x[1])], [0.0, 0.0])
    assert hopf.supercritical is expected


def test_a_modulus_is_smooth_when_it_is_squared():
    rate = lambda z, p: (p + 1j) * z - z * (abs(z) ** 2 + 0j) + 0.5 * z * z * z.conj()
    with jax.numpy_dtype_promotion("standard"):
        assert hopf_points(rate, jnp.zeros(1, complex))[0].supercritical is True
