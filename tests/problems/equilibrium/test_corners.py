"""Branches of equilibria through the kinks of a field."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from branch_models import equilibria, events, model, states_at

import jaxorbit as jo


@pytest.mark.parametrize("start, bounds", [(-0.5, (-2, 2)), (0.0, (-2, 2)), (0.0, (0, 2))])
def test_a_kink_with_no_change_of_stability_is_no_bifurcation(start, bounds):
    branch = equilibria(lambda x, p: p - x - 5 * jnp.maximum(x, 0), [start], start, bounds)
    assert [float(e.x[0]) for e in branch.at(0.6)] == pytest.approx([0.1])
    assert branch.stop_reasons == ("bound", "bound") and not branch.bifurcations


@pytest.mark.parametrize("x", [1.0, 0.0])
def test_a_branch_turns_back_at_a_kink(x):
    branch = equilibria(lambda x, p: p - abs(x), [x], x, (-1, 2))
    assert sorted(float(e.x[0]) for e in branch.at(0.6)) == pytest.approx([-0.6, 0.6])
    assert events(branch) == [("border_collision", pytest.approx(0, abs=1e-9))]


def test_a_pair_jumps_across_the_axis():
    rate = lambda x, p: [x[1] - jnp.where(x[0] > 0, -0.5 * x[0], x[0]), p - x[0]]
    branch = equilibria(rate, [-1.0, -1.0], -1.0, (-1, 1))
    assert events(branch) == [("border_collision", pytest.approx(0, abs=1e-9))]
    assert branch.stable[0] and not branch.stable[-1]
    with pytest.raises(ValueError, match="border_collision"):
        jo.find_bifurcation(model(rate), branch.bifurcations[0])


def test_stommels_ocean_has_a_fold_and_a_border_collision():
    def rate(x, p):
        flow = abs(x[0] - x[1])
        return [3 - x[0] * (1 + flow), p - x[1] * (0.3 + flow)]

    diagram = jo.bifurcation_diagram(model(rate, 0.1), [1.3, 0.1], "args", (0, 2))
    flow = np.linspace(0, 1, 100_001)
    fold = np.max((3 / (1 + flow) - flow) * (0.3 + flow))
    assert events(diagram) == [
        ("border_collision", pytest.approx(0.9)),
        ("fold", pytest.approx(fold)),
    ]
    assert len(states_at(diagram, 1.0)) == 3


@pytest.mark.parametrize("inputs", [[1.0, 1.0], [1.0, 1.0, 1.0], [1.0, 0.9, 0.7]])
def test_a_winner_takes_all_network_has_all_its_states(inputs):
    inputs = np.array(inputs)
    size = len(inputs)
    weights = np.eye(size) - 1
    rate = lambda x, p: jnp.maximum(p * inputs - 0.2 + 2 * weights @ x, 0) - x
    diagram = jo.bifurcation_diagram(model(rate, 0.0), np.zeros(size), "args", (0, 1))
    true = []
    for active in map(np.array, itertools.product([0, 1], repeat=size)):
        x = np.linalg.solve(
            np.eye(size) - 2 * active[:, None] * weights, active * (0.9 * inputs - 0.2)
        )
        if np.allclose(rate(x, 0.9), 0):
            true.append(tuple(x.round(6) + 0.0))
    # With unequal inputs, those in which the first cell is silent lie on detached branches.
    found = states_at(diagram, 0.9)
    assert found == sorted(true) if np.ptp(inputs) == 0 else set() < set(found) <= set(true)


def test_a_jump_of_the_field_ends_the_branch():
    branch = equilibria(lambda x, p: p - x - jnp.where(x > 0, 1.0, 0.0), [-0.5], -0.5, (-1, 2))
    assert branch.values.max() == pytest.approx(0, abs=1e-4)
    assert branch.stop_reasons == ("bound", "step_too_small")
