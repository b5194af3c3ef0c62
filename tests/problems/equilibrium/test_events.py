"""Exactly the events that a branch of equilibria has."""

import jax.numpy as jnp
import numpy as np
import pytest
from branch_models import equilibria, events, model
from normal_forms import outcome

import jaxorbit as jo
from jaxorbit._problems.equilibrium.branch.events import EigenvalueChanges


@pytest.mark.parametrize("seed", range(36))
def test_disguised_normal_forms_have_their_known_events(seed):
    _, invented, missed, has_doubt = outcome(seed)
    assert (invented, missed, has_doubt) == ([], [], False)


def test_a_state_that_shrinks_keeps_both_folds():
    branch = equilibria(lambda x, p: 0.001 + p * x**2 / (1 + x**2) - x, [200.0], 200.0, (0, 500))
    # There p = (x - a)(1 + x²) / x² has no slope.
    x = np.sort(np.roots([1, 0, -1, 0.002]))[1:]
    assert events(branch) == [("fold", pytest.approx(p)) for p in ((x - 0.001) * (1 + x**-2))[::-1]]


def test_a_fold_brings_no_hopf_point():
    rate = lambda x, p: [x[1], x[2], p - x[0] ** 2 + 0.01 * x[1] - 0.1 * x[2]]
    branch = equilibria(rate, [1.0, 0, 0], 1.0, (-1, 2))
    assert events(branch) == [("fold", pytest.approx(0, abs=1e-10))]


def test_three_hopf_points_a_thousandth_of_the_bounds_apart():
    def rate(x, p):
        growth = (p - 1) * (p - 1.01) * (p - 1.02) - x @ x
        return [growth * x[0] - x[1], growth * x[1] + x[0]]

    branch = equilibria(rate, [0.0, 0.0], -3.0, (-3, 9))
    assert events(branch) == [("hopf", pytest.approx(p)) for p in (1, 1.01, 1.02)]


def test_an_imperfect_pitchfork_is_followed_on_its_own_branch():
    branch = equilibria(lambda x, p: 1e-8 + p * x - x**3, [0.0], -1.0, (-1, 1))
    assert [float(e.x[0]) for e in branch.at(0.25)] == pytest.approx([0.5])
    assert not branch.bifurcations


@pytest.mark.parametrize("x", [0.0, 1e-9, -1e-5])
def test_a_fold_or_its_neighbour_is_a_start(x):
    branch = equilibria(lambda x, p: p - x**2, [x], x**2, (-1, 1))
    assert sorted(float(e.x[0]) for e in branch.at(0.25)) == pytest.approx([-0.5, 0.5])
    assert events(branch) == [("fold", pytest.approx(0, abs=1e-10))]
    assert len(branch.values) < 300


def test_a_change_of_stability_without_its_event_is_owned_up_to(monkeypatch, tmp_path):
    monkeypatch.setattr(EigenvalueChanges, "_candidates", lambda self: [])
    with pytest.warns(UserWarning, match="Unresolved: near args = 0.3"):
        branch = equilibria(lambda x, p: [(p - 0.3) * x[0] - x[1], x[0]], [0.0, 0], 0.0, (0, 1))
    ((low, high),) = branch.unresolved
    assert low <= 0.3 <= high < low + 1e-4
    assert "Unresolved" in str(branch)
    jo.save(tmp_path / "branch.npz", branch)
    assert jo.load(tmp_path / "branch.npz", branch.at(0)[0].system).unresolved == branch.unresolved


def test_two_bautin_points_close_together():
    class Form(jo.System):
        p: float = -0.5
        q: float = -1.0

        def __call__(self, t, x):
            growth = self.p + (self.q - 0.5) * (self.q - 0.504) * (x @ x) - (x @ x) ** 2
            return [growth * x[0] - x[1], growth * x[1] + x[0]]

    (hopf,) = jo.continue_equilibrium(
        jo.find_equilibrium(Form(), jnp.zeros(2)), "p", (-1, 1)
    ).bifurcations
    curve = jo.continue_bifurcation(hopf, "q", (-2, 2))
    assert [point.kind for point in curve.points] == ["bautin"] * 2
    assert [point.values[1] for point in curve.points] == pytest.approx([0.5, 0.504])


def test_a_rate_of_zero_ends_the_branch():
    branch = jo.continue_equilibrium(
        jo.find_equilibrium(model(lambda x, p: 1 - p * x, 1.0), [1.0]), "args", (0, 2)
    )
    assert branch.stop_reasons == ("unbounded", "bound")
