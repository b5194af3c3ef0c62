"""Multipliers of large orbits, whose monodromy matrix is the exponential of a known one."""

import jax.numpy as jnp
import known_spectra as known
import numpy as np
import pytest

import jaxorbit as jo


def stability_of(made, growth):
    matrix, true = known.with_growth(made, growth)
    linear = known.linear(matrix)

    def field(t, x, _):
        drive = jnp.cos(2 * np.pi * t)
        return jnp.append((1 + drive / 2) * linear(t, x[:-1]), drive - 5 * x[-1])

    orbit = jo.find_orbit(jo.VectorField(field, 0.0, 1.0), np.zeros(len(true) + 1))
    return jo.floquet(orbit), np.sort(np.exp(np.append(true.real, -5)))[::-1]


def assert_honest(result, moduli):
    assert result.stable == (moduli[0] < 1) and result.error < 1e-7
    np.testing.assert_allclose(abs(result.multipliers[:8]), moduli[:8], 0, 3 * result.error)


@pytest.mark.parametrize("growth", [-0.3, pytest.param(0.05, marks=pytest.mark.slow)])
def test_identical_cells(growth):
    assert_honest(*stability_of(known.cells(np.random.default_rng(0), 520), growth))


@pytest.mark.slow
def test_convection():
    assert_honest(*stability_of(known.toeplitz(520, 3300.0, 0.0, 2700.0), -0.3))


@pytest.mark.slow
def test_a_one_way_chain_is_refused():
    with pytest.raises(ValueError, match="far from normal"):
        stability_of(known.toeplitz(520, 0.25, 0.0, 0.0), -0.1)
