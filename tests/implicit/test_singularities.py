"""What an implicit system cannot be, and what does not make a system implicit."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from implicit_models import Rectifier
from numpy.testing import assert_allclose

import jaxorbit as jo


def system(rate, **members):
    return type("Own", (jo.ImplicitSystem,), {"__call__": lambda _, t, x: rate(t, x), **members})()


def decay(t, x):
    return -x


def test_a_pendulum_on_a_rod_has_too_high_an_index():
    def rate(t, state):
        x, y, u, v, force = state
        return [u, v, -force * x, -force * y - 1, x**2 + y**2 - 1]

    with pytest.raises(ValueError, match="index above 1.*Differentiate the constraint"):
        jo.find_orbit(system(rate, mass=lambda *_: [1, 1, 1, 1, 0]), [1, 0, 0, 0, 0], 7.4)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, "neither `mass` nor `charge`"),
        ({"mass": lambda *_: [1, 1], "charge": lambda _, t, x: x}, "both `mass` and `charge`"),
        ({"mass": lambda *_: np.ones((2, 3))}, r"shape \(2, 3\).*matrix of shape \(2, 2\)"),
        ({"mass": lambda *_: np.ones(3)}, r"`mass` returned shape \(3,\)"),
        ({"charge": lambda _, t, x: x[:1]}, "charge"),
    ],
)
def test_a_left_side_that_makes_no_sense(members, message):
    with pytest.raises(ValueError, match=message):
        jo.find_orbit(system(decay, **members), [1, 0], 1.0)


def test_an_explicit_solver_is_refused():
    with pytest.raises(ValueError, match="Leave `solver` out"):
        jo.find_orbit(Rectifier(), [0, 0], solver=diffrax.Tsit5())


def test_a_plain_system_keeps_its_own_mass():
    class Spring(jo.System):
        mass: float = 2.0
        mass_matrix: float = 0.0

        def __call__(self, t, x):
            return [x[1], (1 - x[0] - 3 * x[1]) / self.mass]

    assert_allclose(jo.find_equilibrium(Spring(), [0, 0]).eigenvalues, [-0.5, -1], rtol=1e-12)


@pytest.mark.slow
def test_a_motion_stops_at_an_impasse():
    """Van der Pol's relaxation limit reaches the fold of its cubic at t = 3 / 2 - log 2."""
    rate = lambda t, x: [-x[1], x[0] + x[1] - x[1] ** 3 / 3]
    relaxing = system(rate, mass=lambda *_: [1, 0])
    with pytest.raises(jo.OrbitError, match="singular"):
        jo.simulate(relaxing, [2 / 3, 2], [0, 1])
    y = jo.simulate(relaxing, [2 / 3, 2], [0, 0.8]).xs[1, 1]
    assert_allclose(np.log(y / 2) + (4 - y**2) / 2, 0.8, rtol=1e-8)


@pytest.mark.slow
def test_a_rank_that_falls_on_the_way():
    fading = system(
        lambda t, x: [jnp.sin(t) - x[0], 1 - x[1]],
        mass=lambda _, t, x: [1, jnp.cos(t)],
        forcing_period=2 * np.pi,
    )
    assert jo.find_orbit(fading, [0, 0], throw=False).result == jo.RESULTS.singular


class Parabola(jo.ImplicitSystem):
    """The constraint y² = x has its tip at x = 0."""

    level: float = 1.0

    def __call__(self, t, x):
        return [self.level - x[1], x[1] ** 2 - x[0]]

    def mass(self, t, x):
        return [1, 0]


class ShakenParabola(Parabola):
    """x = level + cos(t - π/4) / √2, which touches the tip at a level of 1 / √2."""

    forcing_period = 2 * np.pi

    def __call__(self, t, x):
        return [self.level + jnp.cos(t) - x[0], x[1] ** 2 - x[0]]


@pytest.mark.slow
def test_a_branch_of_equilibria_ends_at_a_singular_point():
    rest = jo.find_equilibrium(Parabola(), [1.2, 0.9])
    assert_allclose(rest.eigenvalues, [-0.5], rtol=1e-12)
    branch = jo.continue_equilibrium(rest, "level", (-1, 2))
    assert branch.stop_reasons[0] == "singular" and not branch.bifurcations
    assert 0 < branch.values.min() < 1e-3


@pytest.mark.slow
def test_so_does_a_branch_of_orbits():
    branch = jo.continue_orbit(
        jo.find_orbit(ShakenParabola(0.708), [1.3, 1.1]), "level", (0, 0.708)
    )
    assert branch.stop_reasons[0] == "singular" and not branch.bifurcations
    assert 0 < branch.values.min() - 0.5**0.5 < 1e-6
