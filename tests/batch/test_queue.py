"""Uneven batches, whose shots share lanes through a queue."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LITERATURE, gap, lorenz

import jaxorbit as jo
from jaxorbit._batch import stages
from jaxorbit._problems.orbit.shooting import solve_queued
from jaxorbit.systems import Lorenz, VanDerPol

pytestmark = pytest.mark.slow

COUNT = 200


@pytest.fixture
def queued(monkeypatch):
    """How many entries were queued, call by call. No others may be compiled for."""
    seen, map_blocks = [], stages.map_blocks

    def counted(function, tasks, indices, block):
        if len(indices):
            assert tasks.formulation.is_queued
            seen.append(len(indices))
        return map_blocks(function, tasks, indices, block)

    monkeypatch.setattr(stages, "map_blocks", counted)
    monkeypatch.setattr(stages, "_least_room", lambda *_: np.inf)
    monkeypatch.setattr(stages, "_PRICE", stages._PRICE._replace(entries=COUNT))
    return seen


def assert_as_alone(orbits, indices, solve):
    for index in indices:
        alone = solve(index)
        assert orbits[index].result == alone.result
        if alone.success:
            assert orbits.period[index] == pytest.approx(float(alone.period), rel=1e-9)


def test_wild_guesses_end_as_alone_whatever_their_company(queued):
    rng = np.random.default_rng(1)
    guesses = rng.uniform([-20, -25, 0], [20, 25, 50], (COUNT, 3))
    periods, rho = rng.uniform(0.5, 4, COUNT), np.where(np.arange(COUNT) % 2, 28.0, 30.0)
    guesses[7], periods[8] = np.nan, -1
    solve = lambda i: jo.find_orbits(Lorenz(), guesses[i], periods[i], sweep={"rho": rho[i]})
    orbits = solve(np.arange(COUNT))
    assert queued == [COUNT]
    assert np.all(orbits.result[7:9] == jo.RESULTS.invalid_guess)
    alone = lambda i: jo.find_orbit(Lorenz(rho=rho[i]), guesses[i], periods[i], throw=False)
    assert_as_alone(orbits, range(9, 50), alone)
    found = orbits[orbits.success & (rho == 28)]
    assert len(found) > 50
    assert all(gap(lorenz, orbit) < 1e-7 for orbit in found[:10])

    some = rng.permutation(COUNT)[:70]
    np.testing.assert_array_equal(solve(some).x0, orbits.x0[some])


def test_a_forced_linear_system_has_its_closed_form(queued):
    matrix = np.array([[0, 1, 0], [-4, -0.3, 0.5], [0, -0.5, -1.0]])

    class Driven(jo.System):
        forcing_period = 2 * np.pi

        def __call__(self, t, x):
            return matrix @ x + 0.1 * jnp.roll(x, 1) + jnp.cos(t)

    guesses = np.random.default_rng(0).normal(size=(COUNT, 3))
    orbits = jo.find_orbits(Driven(), guesses)
    assert queued == [COUNT]
    whole = matrix + 0.1 * np.roll(np.eye(3), 1, 0)
    true = np.linalg.solve(1j * np.eye(3) - whole, np.ones(3)).real
    np.testing.assert_allclose(orbits.x0, np.tile(true, (COUNT, 1)), atol=1e-9)


def test_an_entry_with_long_shots_is_solved_apart(queued, monkeypatch):
    monkeypatch.setattr(solve_queued, "_STEP_GROWTH", 0)
    monkeypatch.setattr(solve_queued, "_FEW_STEPS", 48)
    apart, in_loop = [], stages._in_loop
    monkeypatch.setattr(stages, "_in_loop", lambda *a: apart.extend(a[-1]) or in_loop(*a))
    is_sharp = np.arange(COUNT) < 3
    sweep, periods = {"mu": np.where(is_sharp, 10.0, 1.0)}, np.where(is_sharp, 19, 6.6)
    orbits = jo.find_orbits(VanDerPol(), [2.0, 0.0], periods, sweep=sweep)
    assert len(apart) == 3
    true = np.where(is_sharp, *(LITERATURE[f"vanderpol/mu{mu}"]["period"] for mu in (10, 1)))
    np.testing.assert_allclose(orbits.period, true, rtol=1e-10)
