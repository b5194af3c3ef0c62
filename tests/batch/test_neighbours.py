import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxorbit as jo
from jaxorbit._batch import stability


class Circle(jo.System):
    """A cycle of radius √growth and period 2π / speed. The sum of the last two components is kept."""

    speed: float = 1.0
    growth: float = 1.0

    def __call__(self, t, state):
        x, y, a, b = state
        pull, flux = self.growth - x**2 - y**2, x**2 + a - b
        return jnp.array([pull * x - self.speed * y, pull * y + self.speed * x, -flux, flux])


GUESS, PERIOD = [1, 0, 1.5, 1.5], 2 * np.pi


def test_far_entries_go_round_once_and_keep_the_total():
    speeds = np.random.default_rng(0).permutation(np.geomspace(1, 4, 21))
    assert_allclose(jo.find_orbit(Circle(2.0), GUESS, PERIOD).period, PERIOD)
    orbits = jo.find_orbits(Circle(), GUESS, PERIOD, sweep={"speed": speeds})
    assert orbits.success.all()
    assert_allclose(orbits.period, PERIOD / speeds, rtol=1e-9)
    assert_allclose(orbits.x0[:, 2:].sum(1), 3, rtol=1e-9)


@pytest.mark.slow
def test_two_parameters_up_to_where_the_orbit_ends(tmp_path):
    speed, growth = (v.ravel() for v in np.meshgrid(np.geomspace(1, 2, 8), [-0.2, 0.3, 0.6, 1]))
    sweep, exists = {"speed": speed, "growth": growth}, growth > 0
    start = jo.find_orbit(Circle(), GUESS, PERIOD)
    orbits = jo.find_orbits(Circle(), start, sweep=sweep, checkpoint=tmp_path / "run")
    assert list(orbits.success) == list(exists)
    assert_allclose(orbits.period[exists], PERIOD / speed[exists], rtol=1e-9)
    assert_allclose(np.sum(orbits.x0[exists, :2] ** 2, 1), growth[exists], rtol=1e-9)


def test_near_entries_are_those_of_a_single_solve():
    orbits = jo.find_orbits(Circle(), GUESS, PERIOD, sweep={"speed": [1.0, 1.02]})
    assert_allclose(orbits.x0[1], jo.find_orbit(Circle(1.02), GUESS, PERIOD).x0, atol=1e-12)


def test_entries_with_half_the_period_of_their_start_go_round_once():
    speeds = np.array([1.0, 2, 3, 4])
    orbits = jo.find_orbits(Circle(), GUESS, PERIOD, sweep={"speed": speeds})
    assert_allclose(orbits.period, PERIOD / speeds, rtol=1e-9)
    assert_allclose(orbits[2].evaluate(np.pi / 3)[:2], -orbits.x0[2, :2], atol=1e-8)


class Chain(Circle):
    """The circle drives further components, which decay at known rates."""

    fastest: float = 2.0

    def __call__(self, t, state):
        x, y = state[:2]
        pull, rates = self.growth - x**2 - y**2, jnp.linspace(0.5, self.fastest, len(state) - 2)
        return jnp.append(jnp.array([pull * x - y, pull * y + x]), x - rates * state[2:])


@pytest.mark.slow
@pytest.mark.parametrize(("fastest", "solver"), [(2.0, None), (1e5, jo.Radau9())])
def test_the_multipliers_of_a_sweep_of_nine_components(monkeypatch, fastest, solver):
    monkeypatch.setattr(stability, "_FEWEST_IF_DEAR", (3, np.inf))
    monkeypatch.delattr(stability, "_in_turn")
    growth, system = np.array([0.1, 0.11, 0.12]), Chain(growth=0.1, fastest=fastest)
    start = jo.find_orbit(system, 0.3 * np.eye(9)[0], PERIOD, solver=solver)
    result = jo.floquet(jo.find_orbits(system, start, sweep={"growth": growth}, solver=solver))
    assert_allclose(result.exponents[:, 1:3].real, [[-2 * g, -0.5] for g in growth], rtol=1e-8)


def test_entries_far_apart_are_reached_in_substeps():
    """From one speed to the next the period doubles, which no single solve follows."""
    speeds = np.array([1, 0.5, 0.25, 0.05])
    orbits = jo.find_orbits(Circle(), GUESS, PERIOD, sweep={"speed": speeds})
    assert orbits.success.all()
    assert_allclose(orbits.period, PERIOD / speeds, rtol=1e-9)
    assert_allclose(orbits.x0[:, 2:].sum(1), 3, rtol=1e-9)
