"""Diagrams in which several eigenvalues cross together."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from branch_models import equilibria, events, model, states_at
from scipy.optimize import root

import jaxorbit as jo


def test_two_eigenvalues_cross_together():
    system = model(lambda x, p: x * (p - x**2 - 0.5 * x[::-1] ** 2), -1.0)
    diagram = jo.bifurcation_diagram(system, [0.0, 0.0], "args", (-1, 1))
    assert events(diagram) == [("branch_point", pytest.approx(0, abs=1e-9))]
    signs = np.array(list(itertools.product([-1, 0, 1], repeat=2)))
    true = signs * np.sqrt(0.6 / np.where(signs.all(1), 1.5, 1))[:, None]
    np.testing.assert_allclose(states_at(diagram, 0.6), sorted(map(tuple, true)), atol=1e-6)
    assert jo.switch_branch(diagram.bifurcations[0]).success


@pytest.mark.slow
def test_uncoupled_cells_have_every_pattern():
    diagram = jo.bifurcation_diagram(
        model(lambda x, p: x * (p - x**2), -1.0), np.zeros(3), "args", (-1, 1)
    )
    assert states_at(diagram, 0.25) == list(itertools.product([-0.5, 0, 0.5], repeat=3))


def test_a_branch_through_a_double_zero_reports_it():
    def rate(v, p):
        x, y = v
        return [p * x + x * x - y * y - x * (v @ v), p * y - 2 * x * y - y * (v @ v)]

    branch = equilibria(rate, [-0.1, 0.0], 0.11, (-1, 1))
    assert events(branch) == [
        ("fold", pytest.approx(-0.25)),
        ("branch_point", pytest.approx(0, abs=1e-7)),
    ]
    diagram = jo.bifurcation_diagram(model(rate, -0.5), [0.0, 0.0], "args", (-1, 1))
    assert len(states_at(diagram, 0.5)) == 7


@pytest.mark.parametrize("size", [3, 4, 5])
def test_a_ring_has_the_patterns_that_many_starts_find(size):
    def rate(x, p, xp=jnp):
        return p * x - x**3 - 0.1 * (xp.roll(x, 1) + xp.roll(x, -1))

    first = 0.2 * np.cos(2 * np.pi * np.arange(size) / size).min()
    diagram = jo.bifurcation_diagram(model(rate, -1.0), np.zeros(size), "args", (-1, first + 0.03))
    starts = np.random.default_rng(0).normal(size=(400, size)) / 5
    solved = (root(rate, x, (first + 0.02, np), tol=1e-13) for x in starts)
    true = {tuple(one.x.round(6) + 0.0) for one in solved if abs(one.fun).max() < 1e-13}
    assert states_at(diagram, first + 0.02) == sorted(true)


@pytest.mark.slow
def test_a_double_hopf_point_gives_both_rotating_waves_and_the_standing_ones():
    def rate(x, p):
        z = x.reshape(3, 2)
        own = z * (p - (z**2).sum(1, keepdims=True)) + z @ np.array([[0.0, 1], [-1, 0]])
        return (own - 0.1 * (jnp.roll(z, 1, 0) + jnp.roll(z, -1, 0))).ravel()

    diagram = jo.bifurcation_diagram(model(rate, -0.5), np.zeros(6), "args", (-0.5, 0.15), depth=1)
    assert events(diagram) == [("hopf", pytest.approx(-0.1))]
    radii = [np.hypot(*np.reshape(b.at(0.06)[0].x0, (3, 2)).T) for b in diagram.branches[1:]]
    waves = [r for r in radii if np.ptp(r) < 1e-6]
    np.testing.assert_allclose(waves, np.full((2, 3), 0.4), atol=1e-8)
    # One cell rests while two are opposed; or two agree against the third.
    assert sum(r.min() < 1e-6 for r in radii) == 3 and len(radii) == 8
