import numpy as np
import pytest

from jaxorbit import RESULTS
from jaxorbit._backend.arrays import on_host
from jaxorbit._problems.orbit.shooting import decisions, segments, verdict
from jaxorbit._problems.orbit.shooting.model import crosses_valley

YES, NO = np.True_, np.False_


@pytest.fixture(autouse=True)
def numpy_namespace():
    with on_host():
        yield


def standing(**changes):
    """Well on the way, on the coarse mesh."""
    values = {"residual": 0.1, "step": 0.1, "last_step": 0.2, "rejections": 0, "tol": 1e-10}
    values |= {
        "steps": 20,
        "iterations_since_record": 0,
        "mesh_tolerance": 1e-5,
        "fine_tolerance": 1e-10,
    }
    return decisions.Convergence(**{k: np.asarray(v) for k, v in (values | changes).items()})


def check(**changes):
    values = {
        "residual": 1e-12,
        "correction": 1e-12,
        "error": 2e-12,
        "mesh_gap": 1e-11,
        "tol": 1e-10,
    }
    values |= {"keeps_volume": False}
    return verdict.Check(**{k: np.asarray(v) for k, v in (values | changes).items()})


@pytest.mark.parametrize(
    ("length", "before", "after", "taken"),
    [
        (1e-2, 1e-6, 1e-4, True),
        (1e-2, 1e-6, 1e-2, False),
        (0.5, 0.1, 0.15, True),
        (0.5, 0.1, 0.3, False),
    ],
)
def test_accepting_a_step_uphill(length, before, after, taken):
    assert crosses_valley(*np.array([length, before, after])) == taken


@pytest.mark.parametrize(
    ("changes", "stalled"),
    [
        ({}, False),
        ({"rejections": 8}, True),
        ({"iterations_since_record": 12}, True),
        ({"step": 1e-12}, True),
        ({"step": 1e-12, "residual": 1e-12}, False),
        ({"residual": 1e-16}, True),
    ],
)
def test_stalling(changes, stalled):
    assert decisions.has_stalled(standing(**changes)) == stalled


def test_quadratic_convergence_settles_a_step_early():
    quick, slow = (standing(step=1e-7, last_step=last) for last in (1e-3, 2e-7))
    assert decisions.has_settled(quick, is_fitted=True)
    assert not decisions.has_settled(slow, is_fitted=True)
    assert not decisions.has_settled(quick, is_fitted=False)


def test_leaving_the_coarse_mesh():
    assert not decisions.leaves_coarse_mesh(standing(), NO)
    assert decisions.leaves_coarse_mesh(standing(residual=1e-4, step=1e-4), NO)
    assert not decisions.leaves_coarse_mesh(
        standing(step=1e-4, residual=1e-4, mesh_tolerance=1e-10), NO
    )
    chasing_the_mesh = standing(residual=2e-5, step=0.05)
    assert decisions.leaves_coarse_mesh(chasing_the_mesh, NO)
    assert not decisions.step_is_real(chasing_the_mesh)


def test_releasing_the_phase():
    assert not decisions.releases_phase(standing(), 0.5, 0.1)
    assert decisions.releases_phase(standing(), 0.11, 0.1)
    assert decisions.releases_phase(standing(), 0.5, 0.3)


def test_a_stiff_miss_overshoots_and_then_takes_the_return():
    overshoots, factor = decisions.aim(YES, NO, np.array(0.5), np.array(1.0))
    assert overshoots and factor > 1
    assert decisions.aim(NO, YES, np.array(0.5), np.array(0.96)) == (False, 0.96)
    assert decisions.aim(NO, NO, np.array(0.5), np.array(0.96)) == (False, 1)


def test_giving_up_names_the_most_telling_cause():
    causes = dict.fromkeys(["too_many_steps", "at_rest", "blew_up", "stuck", "exhausted"], NO)
    failure = lambda **c: decisions.failure(**(causes | {"share_of_guessed_period": 1.0} | c))
    assert failure() == RESULTS.successful
    assert failure(stuck=YES, exhausted=YES) == RESULTS.stalled
    assert failure(stuck=YES, at_rest=YES) == RESULTS.equilibrium
    assert failure(at_rest=YES, share_of_guessed_period=1e-4) == RESULTS.period_collapsed


def test_cutting_segments():
    times, nodes = np.array([0, 0.5, 1, 1, 1]), np.arange(4.0)[:, None]
    in_use, growth = times[:-1] < 1, np.array([3, 2e4, 1e9, 1e9])
    assert segments.wants_cuts(growth, in_use)
    assert not segments.wants_cuts(np.array([3, 50, 1e9, 1e9]), in_use)
    times, nodes, is_new = segments.split(
        times, nodes, segments.pieces_wanted(growth, in_use), None
    )
    np.testing.assert_allclose(times, [0, 1 / 2, 2 / 3, 5 / 6, 1])
    assert (nodes.ravel().tolist(), is_new.tolist()) == ([0, 1, 1, 1], [False, False, True, True])


@pytest.mark.parametrize(
    ("changes", "closes", "passed"),
    [
        ({}, True, True),
        ({"error": 1e-9}, True, False),
        ({"mesh_gap": 1e-6}, True, False),
        ({"residual": 1e-3, "error": 1e-3}, False, False),
    ],
)
def test_judging(changes, closes, passed):
    assert verdict.judge(check(**changes), is_fitted=True) == (closes, passed)


def test_the_mesh_tightens_with_the_error_down_to_rounding():
    mild, severe = (verdict.next_mesh(1e-10, check(error=error), NO) for error in (2e-10, 1e-6))
    assert 1e-12 <= severe < mild < 1e-10 / 4
    assert verdict.next_mesh(1e-15, check(error=1e-6), NO) == np.finfo(float).eps
    assert verdict.next_mesh(1e-14, check(error=1e-6), YES) > 1e-14


def test_the_mesh_does_not_chase_rounding_errors():
    noisy, clear = (check(error=1e-6, gap_in_roundings=count) for count in (2, 1e4))
    assert verdict.next_mesh(1e-12, noisy, NO) > 10 * verdict.next_mesh(1e-12, clear, NO)
    assert verdict.has_met_rounding(2, noisy, noisy.mesh_gap)
    assert not verdict.has_met_rounding(2, clear, clear.mesh_gap)


def test_a_good_guess_is_spared_a_coarse_step():
    assert decisions.may_close_already(standing(residual=4e-3, steps=440))
    assert not decisions.may_close_already(standing(residual=4e-3))
    assert decisions.may_close_already(standing(residual=0.8), growth=1e5)


def test_only_a_conservative_orbit_that_closes_may_be_in_doubt_along_its_family():
    soft = {"residual": 3e-11, "correction": 1e-7, "error": 2e-7, "keeps_volume": True}
    assert verdict.is_member_of_family(check(**soft))
    for change in ({"keeps_volume": False}, {"residual": 1e-9}, {"error": 1e-4}):
        assert not verdict.is_member_of_family(check(**(soft | change)))


def test_the_verdict():
    facts = dict.fromkeys(["closes", "repeats", "verified", "passed"], YES)
    facts |= dict.fromkeys(["at_rest", "goes_on", "exhausted"], NO)
    result = lambda **changes: verdict.verdict(**(facts | changes))
    assert result() == RESULTS.successful
    assert result(at_rest=YES) == RESULTS.equilibrium
    assert result(repeats=NO) == RESULTS.not_periodic
    assert result(passed=NO) == RESULTS.inaccurate
    assert result(passed=NO, closes=NO) == RESULTS.stalled


@pytest.mark.parametrize(
    ("residual", "size", "steps_before", "runs_away"),
    [
        (0.1, 0.1, 400, True),
        (0.01, 0.1, 400, False),
        (0.9, 0.9, 400, False),
        (0.1, 0.1, 900, False),
    ],
)
def test_running_away(residual, size, steps_before, runs_away):
    now = standing(residual=residual, steps=1000)
    assert decisions.runs_away(now, np.array(size), np.array(steps_before)) == runs_away
