import numpy as np
import pytest

import jaxorbit as jo
from jaxorbit._backend.effort import Loop, single_solve

RATES = np.linspace(0.1, 1.7, 32)


def test_only_a_single_solve_of_a_long_field_waits_to_be_optimised():
    loop = Loop(lambda x: x)
    with single_solve():
        assert loop.kernel("short", 10).loops and loop.kernel("heavy", 100, is_heavy=True).loops
        loop.charge("long", 100, 10**6)
        assert not loop.kernel("long", 100).loops
        loop.charge("long", 100, 10**10)
        assert loop.kernel("long", 100).loops and not loop.kernel("branch", 100).loops
    assert loop.kernel("branch", 100).loops
    with single_solve():
        assert loop.kernel("branch", 100).loops


def long_field(t, state):
    """A Hopf normal form, and components that it drives only off its cycle."""
    x, y, *others = state
    growth = 1 - x**2 - y**2
    driven = [growth + 2 * rate * (1 - z) / (1 + z**2) for rate, z in zip(RATES, others)]
    return [growth * x - 2 * np.pi * y, growth * y + 2 * np.pi * x, *driven]


@pytest.mark.slow
def test_the_multipliers_of_a_long_field():
    orbit = jo.find_orbit(long_field, [1.01, 0] + [1.01] * len(RATES))
    expected = np.exp(-np.concatenate([[0], RATES, [2]]))
    np.testing.assert_allclose(orbit.period, 1, 1e-10)
    np.testing.assert_allclose(jo.floquet(orbit).multipliers, expected, 1e-8)
    np.testing.assert_allclose(jo.floquet(orbit, 4).multipliers, expected[:4], 1e-8)


def test_pieces_are_cut_until_they_resolve_a_fast_decay():
    decays = [0.5, 3, 20, 90, 400, 700]

    def field(t, state):
        x, y, *others = state
        growth = 1 - x**2 - y**2
        driven = [growth + 2 * rate * (1 - z) / (1 + z**2) for rate, z in zip(decays, others)]
        return [growth * x - 2 * np.pi * y, growth * y + 2 * np.pi * x, *driven]

    exponents = jo.floquet(jo.find_orbit(field, [1.01, 0] + [1.01] * 6)).exponents
    np.testing.assert_allclose(-exponents.real, sorted([0, 2, *decays]), 1e-8, 1e-9)
