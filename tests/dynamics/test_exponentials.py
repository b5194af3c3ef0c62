import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxorbit as jo

SPELLINGS = [
    lambda u: u / (jnp.exp(u) - 1),
    lambda u: -u / (1 - jnp.exp(u)),
    lambda u: 2 * u / (2 * (-1 + jnp.exp(u))),
]


@pytest.mark.parametrize("gate", SPELLINGS)
def test_a_gating_rate_keeps_its_slope_beside_its_removable_singularity(gate):
    """u / (exp(u) - 1) = 1 - u / 2 + ..., so rest is at u = 1e-6, and its eigenvalue is -1/2."""
    level = 1 - 5e-7 + 1e-12 / 12
    rest = jo.find_equilibrium(lambda t, u: gate(u) - level, jnp.array([2e-6]), tol=1e-6)
    assert_allclose(rest.eigenvalues, [-0.5 + 1e-6 / 6], rtol=1e-8)
    assert abs(jax.grad(gate)(1e-6) + 0.5) > 1e-6
