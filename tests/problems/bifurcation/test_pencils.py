import jax.numpy as jnp
import numpy as np
import pytest

import jaxorbit as jo
from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.tiers import to_host
from jaxorbit._dynamics.parameters import read
from jaxorbit._problems.bifurcation.posing import periodic_for
from jaxorbit._problems.common.parameters import with_parameters


class BentCircle(jo.System):
    """A circle, in coordinates in which its half turn is not linear."""

    growth: float = 1.0
    shear: float = 0.3

    def __call__(self, t, state):
        x, y = state[0], state[1] - state[0] ** 2
        squared = x**2 + y**2
        pull, turn = self.growth - squared, 1 + self.shear * squared
        rate = pull * x - turn * y
        return [rate, pull * y + turn * x + 2 * x * rate]


def half_turn(state):
    return jnp.array([-state[0], 2 * state[0] ** 2 - state[1]])


@pytest.mark.parametrize(("is_precise", "within"), [(False, 1e-4), (True, 1e-6)])
def test_the_slopes_by_blocks_are_those_of_the_whole_matrices(is_precise, within):
    orbit = to_host(jo.find_orbit(BentCircle(), [1, 1], np.pi / 1.3, symmetry=half_turn))
    field, _, slots = with_parameters(orbit._curve.field, orbit._structure, ["growth", "shear"])
    with on_host():
        base, own = periodic_for(orbit, field, slots, np.float64(1e-10))
        vector = np.append(own, read(field, slots))
        base, random = base.through(vector), np.random.default_rng(0)
        along, lefts = random.normal(size=(2, len(vector))), random.normal(size=(3, base.size))
        here = None if is_precise else base.pencil(vector)
        slopes = base.slopes(vector, along, lefts, np.ones(len(vector)), here)
        around = [[base.pencil(vector + step * one) for step in (1e-5, -1e-5)] for one in along]
    for slope, name in zip(slopes, ("opened", "closing")):
        whole = [lefts @ (getattr(a, name) - getattr(b, name)) / 2e-5 for a, b in around]
        assert np.max(np.abs(whole)) > 1
        np.testing.assert_allclose(slope, whole, atol=within)
