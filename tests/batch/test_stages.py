"""Which entries get lanes. The host stands in for the compiled programs, which are slow to build."""

import jax
import numpy as np
import pytest
from helpers import LITERATURE, TABLE1_PERIOD

import jaxorbit as jo
from jaxorbit._backend.blocks import take
from jaxorbit._backend.tiers import fresh_accounts
from jaxorbit._batch import stages
from jaxorbit.systems import Lorenz, Rossler

COUNT = 12


@pytest.fixture
def lanes(monkeypatch):
    """For each entry that went into lanes, its room for segments."""
    seen = []

    def map_blocks(function, tasks, indices, block):
        for index in indices:
            seen.extend([tasks.capacity] * (function is stages._solve_lane))
            yield index[None], stages.solve_on_host(take(tasks, index))

    monkeypatch.setattr(stages, "map_blocks", map_blocks)
    monkeypatch.setattr(stages, "block_for", lambda tasks: 2)
    monkeypatch.setattr(stages, "_PRICE", stages._PRICE._replace(entries=COUNT))
    with fresh_accounts():
        yield seen


def test_easy_guesses_need_no_room_for_segments(lanes):
    orbits = jo.find_orbits(Rossler(), [2.7, 3.5, 3], np.linspace(5.9, 5.94, COUNT), fix=[2])
    assert lanes == [1] * COUNT
    np.testing.assert_allclose(orbits.period, TABLE1_PERIOD, rtol=1e-10)
    alone = jo.find_orbit(Rossler(), [2.7, 3.5, 3], 5.9, fix=[2])
    assert jax.tree.map(np.shape, orbits[0]._curve) == jax.tree.map(np.shape, alone._curve)
    np.testing.assert_allclose(orbits[0].sample(4).xs, alone.sample(4).xs, atol=1e-9)


@pytest.mark.parametrize(("unstable", "room"), [(1, 1), (COUNT, 8)])
def test_an_unstable_orbit_is_cut_as_it_is_alone(lanes, unstable, room):
    short = LITERATURE["lorenz/viswanath/AB"]
    # Four laps of it grow by 500.
    periods = short["period"] * np.where(np.arange(COUNT)[::-1] < unstable, 4, 1)
    orbits = jo.find_orbits(Lorenz(), short["x0"], periods)
    assert lanes == [room] * COUNT
    np.testing.assert_allclose(orbits.period, periods, rtol=1e-9)
    alone = jo.find_orbit(Lorenz(), short["x0"], periods[-1])
    assert alone._curve.times[1] < 1
    np.testing.assert_array_equal(orbits[-1]._curve.times, alone._curve.times)


def test_uneven_work_gets_no_lanes(lanes):
    guesses = np.random.default_rng(1).uniform([-20, -25, 0], [20, 25, 50], (COUNT, 3))
    orbits = jo.find_orbits(Lorenz(), guesses, 2.0, max_iterations=12)
    assert orbits.iterations.max() == 12
    assert not lanes
