"""The loop on problems with known branches: its endings, its events and its long runs."""

import jax.numpy as jnp
import numpy as np
import pytest
from diagram_models import (
    LORENZ84_START,
    Lorenz84,
    StirredTank,
    adaptive_control,
    equilibria,
    kinds,
    multipliers_by_scipy,
    only,
)
from helpers import LITERATURE

import jaxorbit as jo
from jaxorbit import systems
from jaxorbit._problems.orbit.branch import equal_segments, point


@pytest.fixture
def both_ways(monkeypatch):
    """The result with a compiled corrector, which must have the host's points."""

    def run(job):
        on_host = job()
        with monkeypatch.context() as patch:
            patch.setattr(equal_segments._solve_point, "account_for", lambda _: None)
            compiled = job()
        assert compiled.stop_reasons == on_host.stop_reasons
        np.testing.assert_allclose(compiled.values, on_host.values, rtol=1e-5, atol=1e-7)
        return compiled

    return run


def conic(t, x, p):
    value, (one, squared, own, mixed) = p
    return one + squared * x**2 + own * value**2 + mixed * value * x


def follow_conic(coefficients, value, x, bounds, **options):
    system = jo.VectorField(conic, (value, np.array(coefficients, float)))
    rest = jo.find_equilibrium(system, [x])
    return jo.continue_equilibrium(rest, "args.0", bounds, **options)


@pytest.mark.slow
def test_branches_of_equilibria_end_with_their_reasons():
    circle = follow_conic([1, -1, -1, 0], 0.3, 1.0, (-2, 2))
    assert circle.stop_reasons == ("closed_loop", "closed_loop")
    np.testing.assert_allclose([one.value for one in circle.bifurcations], [1, -1], rtol=1e-12)
    away = abs(circle.states[:, 0]) > 1e-6
    np.testing.assert_array_equal(circle.stable[away], circle.states[away, 0] > 0)
    hyperbola = follow_conic([1, 0, 0, -1], 1.0, 1.0, (-1, 2))
    assert hyperbola.stop_reasons == ("unbounded", "bound")
    short = follow_conic([1, -1, -1, 0], 0.3, 1.0, (0.3, 2), max_points=5)
    assert len(short) == 6 and short.stop_reasons == ("bound", "max_points")
    # The upper bound is right on the transcritical point of x (p - x).
    assert (follow_conic([0, -1, 0, 1], -0.5, 0.0, (-1, 0))).values[-1] == 0
    crossing = follow_conic([0, -1, 0, 1], -0.5, 0.0, (-1, 1))
    assert abs(only("branch_point", crossing.bifurcations).value) < 1e-10


@pytest.mark.slow
def test_a_step_does_not_pass_two_hopf_points():
    branch = equilibria(StirredTank(0.01), [0, 0], "Da", (-5, 20))
    hopfs = [one for one in branch.bifurcations if one.kind == "hopf"]
    np.testing.assert_allclose([p.value for p in hopfs], [0.1315512862, 0.1325023564], atol=1e-10)
    np.testing.assert_allclose([p.equilibrium.eigenvalues.real for p in hopfs], 0, atol=1e-10)


def swaying(t, x, p):
    """The origin has the eigenvalues sin p ± i, and a third that is far faster."""
    return [jnp.sin(p) * x[0] - x[1] - x[0] ** 3, x[0] + jnp.sin(p) * x[1], 1e8 * (x[0] - x[2])]


@pytest.mark.slow
def test_a_long_branch_has_all_its_hopf_points():
    rest = jo.find_equilibrium(jo.VectorField(swaying, 1.0), [0, 0, 0])
    branch = jo.continue_equilibrium(rest, "args", (-4, 33), max_step=0.005)
    hopfs = [one.value for one in branch.bifurcations]
    np.testing.assert_allclose(hopfs, np.pi * np.arange(-1, 11), atol=1e-10)
    away = abs(np.sin(branch.values)) > 1e-9
    np.testing.assert_array_equal(branch.stable[away], np.sin(branch.values[away]) < 0)
    long = jo.continue_equilibrium(rest, "args", (0.5, 3), max_step=0.005)
    assert len(long) > 1000 and not long.bifurcations and not long.stable.any()


@pytest.mark.slow
def test_a_curve_of_hopf_points():
    hopf = equilibria(Lorenz84(), LORENZ84_START, "F", (1, 3.5)).bifurcations[1]
    curve = jo.continue_bifurcation(hopf, "T", (-0.1, 0.1))
    assert kinds(curve.points) == ["double_hopf", "bautin", "bogdanov_takens"]
    np.testing.assert_allclose(curve.points[1].values, [2.37636008825, 0.05019743201], atol=2e-10)


@pytest.mark.slow
def test_a_branch_of_orbits(both_ways):
    orbit = jo.find_orbit(systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
    branch = both_ways(lambda: jo.continue_orbit(orbit, "c", (2, 5.5)))
    doubling = LITERATURE["rossler/PD1"]["params"]["c"]
    assert only("period_doubling", branch.bifurcations).value == pytest.approx(doubling, rel=1e-9)
    away = abs(branch.values - doubling) > 1e-6
    np.testing.assert_array_equal(branch.stable[away], branch.values[away] < doubling)
    np.testing.assert_array_equal(branch.orbits.system.c, branch.values)
    capped = both_ways(lambda: jo.continue_orbit(orbit, "c", (2.5, 5.5), max_period=5.85))
    assert capped.orbits.period[-2] < 5.85 < capped.orbits.period[-1]


@pytest.mark.slow
def test_a_curve_of_doublings():
    doubling = adaptive_control().bifurcations[1]
    curve = jo.continue_bifurcation(doubling, "beta", (0, 2))
    assert curve.stop_reasons == ("closed_loop", "closed_loop")
    np.testing.assert_allclose(curve.points[0].values, [0, 1.69871069234], atol=1e-9)
    np.testing.assert_allclose(curve.points[1].values, [0, 0.6782783], atol=1e-7)


def test_a_loose_tolerance_takes_no_more_equilibria():
    rest = jo.find_equilibrium(systems.Lorenz(rho=2.0), [2, 2, 1])
    loose, tight = (jo.continue_equilibrium(rest, "rho", (2, 30), tol=tol) for tol in (1e-4, None))
    assert len(loose) == len(tight)
    assert only("hopf", loose.bifurcations).value == pytest.approx(470 / 19, rel=1e-8)


def test_the_plain_product_gives_the_multipliers_unless_one_is_near_the_circle(monkeypatch):
    seen, clear_multipliers = {}, point.clear_multipliers

    def spy(product, period, has_trivial):
        are_clear, found = clear_multipliers(product, period, has_trivial)
        seen[float(period)] = are_clear, np.exp(found.exponents * period)
        return are_clear, found

    monkeypatch.setattr(point, "clear_multipliers", spy)
    orbit = jo.find_orbit(systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
    branch = jo.continue_orbit(orbit, "c", (2.5, 3), max_step=1)
    assert not seen[float(branch.bifurcations[0].orbit.period)][0]
    are_clear, multipliers = seen[float(branch.orbits.period[-1])]
    expected = multipliers_by_scipy(branch.orbits[-1])
    assert are_clear
    np.testing.assert_allclose(np.sort(multipliers.real), np.sort(expected.real), atol=1e-7)
