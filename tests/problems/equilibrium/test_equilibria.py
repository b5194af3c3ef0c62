import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diagram_models import (
    LORENZ84_START,
    Bautin,
    Brusselator,
    Cusp,
    Lorenz84,
    StirredTank,
    equilibria,
    kinds,
    only,
)

import jaxorbit as jo
from jaxorbit import systems

LORENZ_HOPF = 470 / 19


def test_an_equilibrium_and_its_eigenvalues():
    rest = jo.find_equilibrium(systems.Lorenz(), [5, 7, 20])
    np.testing.assert_allclose(rest.x, [72**0.5, 72**0.5, 27], rtol=1e-13)
    roots = np.roots([1, 41 / 3, 304 / 3, 1440])
    np.testing.assert_allclose(
        np.sort_complex(rest.eigenvalues), np.sort_complex(roots), rtol=1e-12
    )
    assert rest.success and not rest.stable and "unstable" in repr(rest)
    assert jo.find_equilibrium(systems.Lorenz(rho=10), rest).stable


def test_failures_are_named():
    none = lambda t, x: 1 + x**2
    with pytest.raises(jo.OrbitError, match="No equilibrium was found"):
        jo.find_equilibrium(none, [0.3])
    assert jo.find_equilibrium(none, [0.3], throw=False).result == jo.RESULTS.stalled
    # The field vanishes only at infinity.
    assert not jo.find_equilibrium(lambda t, x: jnp.exp(-x), [0.0], throw=False).success
    with pytest.raises(ValueError, match="find_orbit"):
        jo.find_equilibrium(systems.Duffing(), [0, 0])
    with pytest.raises(ValueError, match="outside the bounds"):
        equilibria(systems.Lorenz(), [0, 0, 0], "rho", (0, 5))


def test_newtons_dead_end_is_passed():
    # From 0, Newton's method ends in the dip at -0.58, where the field does not vanish.
    (x,) = jo.find_equilibrium(Cusp(1.0, 1.0), [0.0]).x
    assert x == pytest.approx(np.roots([1, 0, -1, -1]).real.max(), rel=1e-12)


@pytest.mark.slow
def test_transformations():
    height = lambda rho: jo.find_equilibrium(systems.Lorenz(rho=rho), [5, 7, 20]).x[0]
    exact = lambda rho: jnp.sqrt(8 / 3 * (rho - 1))
    rhos = jnp.array([20.0, 28.0])
    both = jax.jit(jax.vmap(jax.value_and_grad(height)))(rhos)
    np.testing.assert_allclose(both, jax.vmap(jax.value_and_grad(exact))(rhos), rtol=1e-12)
    assert jax.hessian(height)(28.0) == pytest.approx(float(jax.hessian(exact)(28.0)), rel=1e-10)


@pytest.mark.slow
def test_the_derivative_of_an_eigenvalue():
    growth = lambda b: jo.find_equilibrium(Brusselator(1.0, b), [1, 1]).eigenvalues[0].real
    assert jax.grad(growth)(1.5) == pytest.approx(0.5, rel=1e-12)


def test_lorenz_pitchfork_and_hopf_points():
    origin = equilibria(systems.Lorenz(rho=0.5), [0, 0, 0], "rho", (0, 30))
    crossing = only("branch_point", origin.bifurcations)
    assert len(origin.bifurcations) == 1 and crossing.orbit is None
    assert crossing.value == pytest.approx(1, abs=1e-10)
    wings = jo.continue_equilibrium(jo.switch_branch(crossing), "rho", (0, 30))
    assert kinds(wings.bifurcations) == ["hopf", "branch_point", "hopf"]
    values = [point.value for point in wings.bifurcations]
    np.testing.assert_allclose(values, [LORENZ_HOPF, 1, LORENZ_HOPF], rtol=1e-10)
    assert [point.supercritical for point in wings.bifurcations] == [False, None, False]
    assert wings.stop_reasons == ("bound", "bound")
    np.testing.assert_allclose(wings.states[:, 2], wings.values - 1, atol=1e-9)
    away = ~np.isin(wings.values, values)
    np.testing.assert_array_equal(wings.stable[away], wings.values[away] < LORENZ_HOPF)
    np.testing.assert_allclose(sorted(one.x[0] for one in wings.at(4.0)), [-(8**0.5), 8**0.5])
    small = jo.switch_branch(wings.bifurcations[0])
    assert LORENZ_HOPF - 0.3 < small.system.rho < LORENZ_HOPF
    assert small.period == pytest.approx(2 * np.pi / np.sqrt(8 / 3 * (10 + LORENZ_HOPF)), rel=1e-2)


def test_lorenz_84():
    branch = equilibria(Lorenz84(), LORENZ84_START, "F", (1, 3.5))
    hopfs = [point.value for point in branch.bifurcations if point.kind == "hopf"]
    for expected in (2.8599, 2.4672, 1.6197):
        assert min(abs(np.array(hopfs) - expected)) < 1e-4
    assert only("fold", branch.bifurcations).value == pytest.approx(1.5466484, abs=1e-7)


@pytest.mark.parametrize("bounds", [(0, 0.2), (-5, 20)])
def test_two_hopf_points_close_together(bounds):
    branch = equilibria(StirredTank(0.01), [0, 0], "Da", bounds)
    hopfs = [point.value for point in branch.bifurcations if point.kind == "hopf"]
    np.testing.assert_allclose(hopfs, [0.1315512862, 0.1325023564], atol=1e-10)


def test_a_neutral_saddle_is_no_hopf_point():
    field = lambda t, x, p: [x[1], x[0] + p * x[1]]
    assert not equilibria(jo.VectorField(field, -1.0), [0, 0], "args", (-1, 1)).bifurcations


def test_folds_of_an_s_curve_and_a_start_on_one():
    branch = equilibria(Cusp(-1.0, 1.0), [-1.0], "a", (-1, 1))
    fold = 2 / 27**0.5
    np.testing.assert_allclose([p.value for p in branch.bifurcations], [fold, -fold], rtol=1e-12)
    assert [bool(one.stable) for one in branch.at(0.0)] == [True, False, True]
    assert len(branch.at(fold - 1e-9)) == 3
    again = jo.continue_equilibrium(branch.bifurcations[0].equilibrium, "a", (-1, 1))
    assert kinds(again.bifurcations) == ["fold", "fold"]
    with pytest.raises(ValueError, match="fold"):
        jo.switch_branch(branch.bifurcations[0])


def test_how_branches_end():
    circle = equilibria(
        jo.VectorField(lambda t, x, p: 1 - x**2 - p**2, 0.3), [1.0], "args", (-2, 2)
    )
    assert circle.stop_reasons == ("closed_loop", "closed_loop")
    np.testing.assert_allclose([point.value for point in circle.bifurcations], [1, -1], rtol=1e-12)
    hyperbola = equilibria(jo.VectorField(lambda t, x, p: 1 - p * x, 1.0), [1.0], "args", (-1, 2))
    assert hyperbola.stop_reasons == ("unbounded", "bound")


def test_a_transcritical_point_on_a_curved_branch():
    field = lambda t, x, p: (x - jnp.sin(p)) * (1.2 * p - x)
    branch = equilibria(jo.VectorField(field, -0.5), [np.sin(-0.5)], "args", (-1, 1))
    np.testing.assert_allclose(branch.states[:, 0], np.sin(branch.values), atol=1e-9)
    assert abs(only("branch_point", branch.bifurcations).value) < 1e-10
    other = jo.continue_equilibrium(jo.switch_branch(*branch.bifurcations), "args", (-1, 1))
    np.testing.assert_allclose(other.states[:, 0], 1.2 * other.values, atol=1e-9)


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-9, 1e7)])
def test_badly_scaled_states(units):
    field = lambda t, x, a: a[1] * jnp.array(Brusselator(1.0, a[0])(t, x / a[1]))
    system = jo.VectorField(field, (1.5, np.array(units)))
    branch = equilibria(system, np.multiply(units, [1.3, 1]), "args.0", (1, 3))
    (hopf,) = branch.bifurcations
    assert hopf.value == pytest.approx(2, rel=1e-11) and hopf.supercritical


def test_a_complex_state_whose_field_takes_its_modulus():
    field = lambda t, z, p: (p + 1j) * z - abs(z) ** 2 * z
    with jax.numpy_dtype_promotion("standard"):
        (hopf,) = equilibria(jo.VectorField(field, -1), 0j, "args", (-1, 1)).bifurcations
    assert abs(hopf.value) < 1e-10 and hopf.supercritical


def test_a_conservative_equilibrium_loses_its_stability_at_rouths_value():
    branch = equilibria(systems.CR3BP(0.01), [0.49, 0.866, 0, 0, 0, 0], "mu", (0.001, 0.1))
    (point,) = branch.bifurcations
    assert point.value == pytest.approx((1 - (23 / 27) ** 0.5) / 2, rel=1e-9)
    np.testing.assert_array_equal(branch.stable[[0, -1]], [True, False])


def test_a_start_on_a_bound():
    branch = equilibria(systems.HodgkinHuxley(I=0.0), [0, 0.05, 0.6, 0.3], "I", (0, 200))
    assert branch.stop_reasons == ("bound", "bound")
    assert [point.supercritical for point in branch.bifurcations] == [False, True]


def epidemic(t, x, beta):
    infections = beta * x[0] * x[1]
    return [0.5 * x[2] - infections, infections - x[1], x[1] - 0.5 * x[2]]


def test_a_conserved_total():
    healthy = equilibria(jo.VectorField(epidemic, 0.1), [3.9, 0.1, 0], "args", (0, 1))
    assert only("branch_point", healthy.bifurcations).value == pytest.approx(0.25, rel=1e-10)
    endemic = jo.continue_equilibrium(jo.switch_branch(*healthy.bifurcations), "args", (0.1, 1))
    np.testing.assert_allclose(endemic.states.sum(1), 4, rtol=1e-10)
    (rest,) = endemic.at(0.5)
    np.testing.assert_allclose(rest.x, [2, 2 / 3, 4 / 3], rtol=1e-10)
    assert rest.stable


@pytest.mark.slow
def test_derivatives_respect_a_law_that_moves():
    # It conserves x + v y, so that it rests at x = y = (x0 + v y0) / (1 + v).
    field = lambda t, x, v: [x[1] - x[0], (x[0] - x[1]) / v]
    level = lambda v, guess: jo.find_equilibrium(jo.VectorField(field, v), guess).x[0]
    by_v, by_guess = jax.grad(level, (0, 1))(3.0, jnp.array([1.0, 2.0]))
    np.testing.assert_allclose([by_v, *by_guess], [1 / 16, 1 / 4, 3 / 4], rtol=1e-10)
    with pytest.raises(ValueError, match="eliminate"):
        equilibria(jo.VectorField(field, 3.0), [1, 2], "args", (1, 4))


def test_a_family_of_equilibria_is_refused():
    ring = lambda t, x, p: (p - x @ x) * x
    with pytest.raises(ValueError, match="one of a family"):
        equilibria(jo.VectorField(ring, 1.0), [0.6, 0.8], "args", (0.5, 2))


def test_the_orbit_from_a_hopf_point_that_is_hard_to_see():
    small = jo.orbit_from_hopf(StirredTank(), [0.4, 0.4], "Da")
    assert 0.1315512862 < small.system.Da < 0.1325023564


def test_without_a_hopf_point_the_message_shows_the_start():
    field = lambda t, x, p: [-(1 + p**2) * x[0] - x[1], x[0] - (1 + p**2) * x[1]]
    with pytest.raises(ValueError, match=r"No Hopf point was found for args from .* -5\+1j"):
        jo.orbit_from_hopf(jo.VectorField(field, 2.0), [0, 0], "args")


def slow_beside_fast(t, x, m):
    growth = m - x[0] ** 2 - x[1] ** 2
    return [growth * x[0] - 0.003 * x[1], growth * x[1] + 0.003 * x[0], 1e9 * (x[0] - x[2])]


def test_a_slow_pair_beside_a_fast_rate():
    (hopf,) = equilibria(
        jo.VectorField(slow_beside_fast, -0.01), [0, 0, 0], "args", (-1, 1)
    ).bifurcations
    assert hopf.kind == "hopf" and abs(hopf.value) < 1e-12 and hopf.supercritical


@pytest.mark.slow
def test_the_orbit_of_that_slow_pair():
    system = jo.VectorField(slow_beside_fast, -0.01)
    small = jo.orbit_from_hopf(system, [0, 0, 0], "args", solver=diffrax.Kvaerno5())
    period = 2 * np.pi / 0.003
    assert small.period == pytest.approx(period, rel=1e-9)
    expected = np.exp(-2 * small.system.args * period)
    assert jo.floquet(small).max_multiplier == pytest.approx(expected, rel=1e-7)


def test_the_residue_of_a_zero_does_not_hide_the_orbit_at_a_hopf_point():
    (hopf,) = equilibria(
        jo.VectorField(lambda t, x, p: [*Bautin(p, -1.0)(t, x), 1 - x[2]], -1.0),
        [0, 0, 1],
        "args",
        (-1, 1),
    ).bifurcations
    rest = dataclasses.replace(hopf.equilibrium, x=jnp.array([1e-45, 1e-33, 1]))
    small = jo.switch_branch(dataclasses.replace(hopf, equilibrium=rest))
    assert small.period == pytest.approx(2 * np.pi, rel=1e-9)
