"""JAX's aids to debugging change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import StuartLandau, output_of, start_python

import jaxorbit as jo
from jaxorbit._backend.raising import branched_error_if

MU = 0.7
PERIOD = StuartLandau().true_period
SLOPE = 0.4 * PERIOD**2 / (2 * np.pi)


@pytest.fixture(params=[jax.disable_jit, jax.checking_leaks], ids=["no jit", "leaks"])
def own(request):
    """Turns the aid on. Gives a term of zero that keeps a field from sharing any other's kernels."""
    function = jnp.sin if request.param is jax.disable_jit else jnp.cos
    with request.param():
        yield lambda x: 0 * function(x)


def circle(own, mu=MU):
    def field(t, x, mu):
        first, second = StuartLandau(mu)(t, x)
        return [first + own(x[0]), second]

    return jo.VectorField(field, mu)


def solved(own, mu=MU):
    return jo.find_orbit(circle(own, mu), [0.8, 0.1], 3.6)


def test_an_orbit_and_an_equilibrium(own):
    assert solved(own).period == pytest.approx(PERIOD, rel=1e-10)
    rest = jo.find_equilibrium(circle(own), [0.01, 0.0])
    np.testing.assert_allclose(rest.eigenvalues, [MU + 2j, MU - 2j], atol=1e-9)


@pytest.mark.slow
def test_what_follows_from_an_orbit(own):
    orbit = solved(own)
    assert jo.floquet(orbit).max_multiplier == pytest.approx(np.exp(-2 * MU * PERIOD), rel=1e-8)
    np.testing.assert_allclose(np.sum(orbit.sample(4).xs ** 2, 1), MU, rtol=1e-9)
    assert jax.grad(lambda mu: solved(own, mu).period)(MU) == pytest.approx(SLOPE, rel=1e-8)
    orbits = jo.find_orbits(circle(own), [0.8, 0.1], 3.6, sweep={"args": [0.6, MU]})
    assert orbits.period[1] == pytest.approx(PERIOD, rel=1e-10)
    branch = jo.continue_orbit(orbit, "args", (0.65, 0.75))
    np.testing.assert_allclose(branch.orbits.period, 2 * np.pi / (2 - 0.4 * branch.values))


@pytest.mark.slow
def test_a_solve_under_jit(own):
    assert jax.jit(lambda mu: solved(own, mu).period)(MU) == pytest.approx(PERIOD, rel=1e-10)


@pytest.mark.slow
def test_a_switch_and_a_reset(own):
    """It rises at the rate 1 up to a half, and then at the rate 2."""
    fire = jo.Reset(lambda t, x: x[0] - 1, lambda t, x: 0 * x, direction=1)
    field = lambda t, x, _: jnp.where(x < 0.5, 1.0, 2.0) + own(x)
    orbit = jo.find_orbit(jo.VectorField(field, resets=[fire]), [0.1], 0.8)
    assert orbit.period == pytest.approx(0.75, rel=1e-9)


def test_an_error_at_run_time_leaks_nothing():
    with jax.checking_leaks():
        assert jax.jit(lambda x: branched_error_if(x, x > 1, 0, ["too large"]))(0.5) == 0.5


def test_a_leak_in_a_users_field_is_still_found():
    kept = []
    with jax.checking_leaks(), pytest.raises(Exception, match="Leaked trace"):
        jo.find_equilibrium(lambda t, x: kept.append(x) or -x, [1.0])


@pytest.mark.slow
def test_jit_disabled_in_every_thread():
    code = """
        import json, numpy as np
        from jaxorbit._backend.blocks import map_blocks
        ((_, rows),) = map_blocks(lambda both: 2 * both[0], np.arange(3.0), np.arange(3), 8)
        print(json.dumps(rows.tolist()))
    """
    assert output_of(start_python(code, JAX_DISABLE_JIT="1")) == [0, 2, 4]
