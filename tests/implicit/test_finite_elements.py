import jax.numpy as jnp
import numpy as np
import pytest
from implicit_models import Brusselator
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxorbit as jo

pytestmark = pytest.mark.slow


def leading(values, count):
    return np.sort_complex(values[np.argsort(-values.real)[:count]].round(10))


@pytest.mark.parametrize(
    ("form", "nodes"), [("dense", 5), ("jax", 5), ("charge", 20), ("sparse", 300)]
)
def test_eigenvalues_are_those_of_the_pencil(form, nodes):
    system = Brusselator(form=form)
    found = jo.find_equilibrium(system, system.guess(nodes)).eigenvalues
    assert_allclose(leading(found, 4), leading(system.eigenvalues(nodes, 5), 4), rtol=1e-8)


class Rod(jo.ImplicitSystem):
    """Heat in linear elements. The two ends are algebraic components, and one is driven."""

    forcing_period = 1.0

    def __call__(self, t, u):
        inner = 0.1 * (len(u) - 1) ** 2 * jnp.diff(u, 2)
        return jnp.concatenate([jnp.cos(2 * np.pi * t) - u[:1], inner, -u[-1:]])

    def mass(self, t, u):
        return inner_rows([1 / 6, 4 / 6, 1 / 6], len(u))


def inner_rows(stencil, size):
    inner = sparse.diags_array(np.pad(np.ones(size - 2), 1))
    return inner @ sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(size, size))


def test_a_large_system_with_algebraic_ends():
    size = 601
    ends = sparse.diags_array(np.pad(np.zeros(size - 2), 1, constant_values=1))
    stiffness = 0.1 * (size - 1) ** 2 * inner_rows([1.0, -2.0, 1.0], size) - ends
    matrix = 2j * np.pi * Rod().mass(0, np.zeros(size)) - stiffness
    orbit = jo.find_orbit(Rod(), np.zeros(size))
    amplitudes = spsolve(matrix.tocsc(), np.eye(size)[0])
    assert_allclose(orbit.x0, amplitudes.real, atol=1e-9)
    assert_allclose(orbit.harmonics(1)[1], amplitudes / 2, atol=1e-9)
    cosines = np.cos(np.pi * np.array([1, 2]) / (size - 1))
    rates = 0.6 * (size - 1) ** 2 * (1 - cosines) / (2 + cosines)
    assert_allclose(jo.floquet(orbit, count=2).multipliers, np.exp(-rates), rtol=1e-7)
