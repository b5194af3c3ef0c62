"""Calls of 2,048 entries and more, which are compiled with lanes or a queue at once."""

import numpy as np
import pytest
from helpers import StuartLandau

import jaxorbit as jo
from jaxorbit._batch import stages

pytestmark = pytest.mark.slow


@pytest.fixture
def routes(monkeypatch):
    """How many entries each compiled route was given."""
    counts, map_blocks = dict.fromkeys(("lanes", "queue", "loop"), 0), stages.map_blocks

    def spy(function, tasks, indices, block):
        uneven = "queue" if tasks.formulation.is_queued else "loop"
        counts["lanes" if function is stages._solve_lane else uneven] += len(indices)
        return map_blocks(function, tasks, indices, block)

    monkeypatch.setattr(stages, "map_blocks", spy)
    return counts


def test_even_work_runs_in_lanes(routes):
    # No multiple of a block, and in an order that sorting by period changes.
    rng = np.random.default_rng(0)
    mu = rng.uniform(0.3, 1.5, count := 2051)
    periods, angles = StuartLandau(mu).true_period, rng.uniform(0, 2 * np.pi, count)
    guesses = 1.02 * np.sqrt(mu)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    guesses[bad := [7, 1500]] = np.nan
    orbits = jo.find_orbits(StuartLandau(), guesses, 1.01 * periods, sweep={"mu": mu})
    assert routes["lanes"] >= count
    assert np.flatnonzero(~np.asarray(orbits.success)).tolist() == bad
    good = np.asarray(orbits.success)
    np.testing.assert_allclose(orbits.period[good], periods[good], rtol=1e-9)
    np.testing.assert_allclose(np.sum(orbits.x0[good] ** 2, 1), mu[good], rtol=1e-9)


def test_uneven_work_is_queued(routes):
    rng = np.random.default_rng(1)
    guesses, periods = rng.uniform(-3, 3, (2048, 2)), rng.uniform(1, 12, 2048)
    orbits = jo.find_orbits(system := StuartLandau(), guesses, periods, max_iterations=30)
    assert routes["queue"] >= 2048
    assert not routes["lanes"]
    good = np.asarray(orbits.success)
    assert good.mean() > 0.5
    laps = orbits.period[good] / system.true_period
    np.testing.assert_allclose(laps, np.maximum(np.round(laps), 1), rtol=1e-9)
    np.testing.assert_allclose(np.sum(orbits.x0[good] ** 2, 1), system.mu, rtol=1e-9)
    for index in np.flatnonzero(good & (orbits.iterations < 12))[::300]:
        alone = jo.find_orbit(system, guesses[index], periods[index])
        np.testing.assert_allclose(orbits.x0[index], alone.x0, atol=1e-6)
