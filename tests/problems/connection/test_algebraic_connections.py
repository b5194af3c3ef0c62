import jax
import jax.numpy as jnp
import numpy as np
import pytest
from connection_models import front_speed
from diagram_models import equilibria, only

import jaxorbit as jo

pytestmark = pytest.mark.slow


class Constrained(jo.ImplicitSystem):
    """u'' = b1 + b2 u + force, with a mass, and with the force as a third, algebraic component.

    It is Nagumo's front by default, and Bogdanov's normal form as `BOGDANOV`.
    """

    b1: float = 0.0
    b2: float = 0.25
    c: float = 0.3
    square: float = -1.25
    cube: float = 1.0
    cross: float = 0.0

    def __call__(self, t, x):
        u, v, force = x
        true = self.c * v + u * (self.square * u + self.cube * u**2 + self.cross * v)
        return [2 * v, self.b1 + self.b2 * u + force, true - force]

    def mass(self, t, x):
        return jnp.array([2.0, 1.0, 0.0])


BOGDANOV = Constrained(-0.1, -1.0, 0.0, 1.0, 0.0, -1.0)


def test_a_front_its_file_and_its_manifold(tmp_path):
    found = jo.find_connection(Constrained(), [0, 0, 0], [1, 0, 0], "c")
    assert found.value == pytest.approx(front_speed(0.25), rel=1e-10)
    jo.save(path := tmp_path / "front.npz", found)
    rates = jo.load(path, Constrained()).equilibrium.eigenvalues
    np.testing.assert_allclose(rates, [0.5**0.5, -(0.125**0.5)], rtol=1e-9)
    target = jo.find_equilibrium(found.equilibrium.system, [1, 0, 0])
    for _, xs in jax.device_get(jo.manifold(target, "stable", 12)):
        u, v, force = xs.T
        true = u * (1 - u) / 2**0.5, found.value * v + u**2 * (u - 1.25)
        np.testing.assert_allclose([v, force], true, atol=1e-8)


def test_the_homoclinic_of_a_bogdanov_takens_point():
    fold = only("fold", equilibria(BOGDANOV, [1.1, 0, 1.2], "b1", (-0.5, 0.5)).bifurcations)
    (point,) = jo.continue_bifurcation(fold, "b2", (-1.5, 1)).points
    assert point.kind == "bogdanov_takens" and abs(point.values).max() < 1e-12
    loop = jo.switch_branch(point, "homoclinic")
    b2 = float(loop.equilibrium.system.b2)
    # Bogdanov's law, whose next term is smaller by a factor of b2 / 8.
    assert -0.02 < b2 < 0 and loop.value == pytest.approx(-6 / 25 * b2**2, rel=abs(b2) / 4)
