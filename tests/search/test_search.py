import collections

import numpy as np
import pytest
from helpers import LITERATURE, TABLE1_PERIOD, gap, lorenz_word

import jaxorbit as jo
from jaxorbit._search import flows
from jaxorbit.systems import Duffing, Lorenz, Rossler


@pytest.fixture(scope="module")
def orbits():
    return jo.search_orbits(Lorenz(), [1, 1, 1], 5.5)


def test_every_lorenz_orbit_up_to_seven_symbols(orbits):
    words = [lorenz_word(orbit) for orbit in orbits]
    assert len(set(words)) == len(words)
    assert collections.Counter(map(len, words)) == {2: 1, 3: 2, 4: 3, 5: 6, 6: 9, 7: 18}
    assert np.all(np.diff(orbits.period) >= 0)
    periods = dict(zip(words, orbits.period))
    for word in ("AB", "AAB", "AABB", "AABAB"):
        assert periods[word] == pytest.approx(
            LITERATURE[f"lorenz/viswanath/{word}"]["period"], rel=1e-9
        )
    assert (orbits.report.stop_reason, orbits.report.still_finding) == ("dried_up", False)


@pytest.mark.slow
def test_the_seed_decides_the_result(orbits):
    np.testing.assert_array_equal(jo.search_orbits(Lorenz(), [1, 1, 1], 5.5).x0, orbits.x0)


def test_time_limit_and_interrupt_keep_what_was_found(monkeypatch):
    hurried = jo.search_orbits(Lorenz(), [1, 1, 1], 5.5, max_seconds=1e-3)
    assert (hurried.report.stop_reason, hurried.report.still_finding) == ("max_seconds", True)
    returns = flows.FlowSearch._returns

    def interrupt_the_second_round(search, *arguments):
        if search.rounds:
            raise KeyboardInterrupt
        return returns(search, *arguments)

    monkeypatch.setattr(flows.FlowSearch, "_returns", interrupt_the_second_round)
    interrupted = jo.search_orbits(Lorenz(), [1, 1, 1], 5.5)
    assert interrupted.report.stop_reason == "interrupted"
    assert len(interrupted) == len(hurried) > 10


@pytest.mark.parametrize(
    ("system", "x0", "reason"),
    [
        (Lorenz(rho=10), [1, 1, 1], "equilibrium"),
        (Lorenz(), [0, 0, 0], "equilibrium"),
        (Lorenz(sigma=-10), [1, 2, 1], "escape"),
    ],
)
@pytest.mark.slow
def test_no_attractor_gives_an_empty_set_and_the_reason(system, x0, reason):
    found = jo.search_orbits(system, x0, 5.5)
    assert (len(found), found.report.stop_reason) == (0, reason)
    assert found.report.message in repr(found)


@pytest.mark.slow
def test_rossler():
    found = jo.search_orbits(Rossler(0.2, 0.2, 5.7), [1, 1, 1], 42)
    assert np.bincount(np.round(found.period / 5.85).astype(int)).tolist() == [
        0,
        1,
        1,
        2,
        1,
        2,
        3,
        4,
    ]
    stable = jo.search_orbits(Rossler(), [1, 1, 1], 42)
    assert stable.report.stop_reason == "stable_orbit"
    np.testing.assert_allclose(stable.period, [TABLE1_PERIOD], rtol=1e-10)


@pytest.mark.slow
def test_forced_subharmonics():
    found = jo.search_orbits(Duffing(gamma=0.5), [1, 0], 16)
    assert set(np.round(found.period * 1.2 / (2 * np.pi), 9)) == {1, 2, 3}
    field = lambda t, x: [x[1], 0.5 * np.cos(1.2 * t) - 0.3 * x[1] + x[0] - x[0] ** 3]
    assert all(gap(field, orbit) < 1e-6 for orbit in found)
    strobes = [np.asarray(o.evaluate(2 * np.pi / 1.2 * np.arange(3)))[:, 0].max() for o in found]
    assert np.diff(np.sort(strobes)).min() > 1e-6


@pytest.mark.slow
def test_stiffness_is_noticed():
    def lagged(t, u):
        x, y, z, late = u
        return [10 * (y - x), 28 * late - y - late * z, late * y - 8 / 3 * z, 1e9 * (x - late)]

    found = jo.search_orbits(lagged, [1, 1, 1, 0], 1.6)
    assert found.period == pytest.approx([LITERATURE["lorenz/viswanath/AB"]["period"]], rel=1e-7)
