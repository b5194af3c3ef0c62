import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PAPER, TABLE1_PERIOD, StuartLandau, gap, integrate, rossler

import jaxorbit as jo
from jaxorbit.systems import Lorenz, Rossler

GUESS = [2.7, 3.5, 3.0]


@pytest.mark.slow
def test_every_success_from_wild_guesses_is_a_true_orbit():
    rng, results = np.random.default_rng(0), []
    for _ in range(200):
        size, period = np.exp(rng.uniform(np.log(0.01), np.log(20), 2))
        orbit = jo.find_orbit(Rossler(), size * rng.normal(size=3), period, throw=False)
        results.append(orbit.result)
        if orbit.success:
            assert gap(rossler(), orbit) < 1e-8
            assert np.linalg.norm(rossler()(0, np.asarray(orbit.x0))) > 0.1
    assert {jo.RESULTS.successful, jo.RESULTS.equilibrium, jo.RESULTS.period_collapsed} <= {
        *results
    }


@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10, 1e-13])
def test_error_bounds_the_true_error(tol):
    orbit = jo.find_orbit(Rossler(), GUESS, 5.9, fix=[2], tol=tol)
    true_error = abs(np.asarray(orbit.x0) - PAPER["table1"]["x0"]).max() / 11
    assert max(true_error, abs(orbit.period / TABLE1_PERIOD - 1)) - 1e-15 <= orbit.error <= tol


@pytest.mark.parametrize(
    "guess", [[3, 3, 3], (2.7, 3.5, 3), np.array([3, 4, 3]), jnp.float32(GUESS)]
)
def test_kinds_of_guess(guess):
    assert jo.find_orbit(Rossler(), guess, 6, fix=[2]).period == pytest.approx(
        TABLE1_PERIOD, rel=1e-10
    )


def test_evaluate_and_sample(table1):
    ts, xs = table1.sample(8)
    np.testing.assert_allclose(ts, np.arange(8) * TABLE1_PERIOD / 8)
    expected = integrate(rossler(), table1.x0, TABLE1_PERIOD, t_eval=ts).y.T
    np.testing.assert_allclose(xs, expected, atol=1e-9)
    far = np.asarray(ts) + TABLE1_PERIOD * np.array([3, -1, 0, 7, -20, 1, 1, 2])
    np.testing.assert_allclose(table1.evaluate(far[::-1]), expected[::-1], atol=1e-8)
    assert table1.evaluate(1).shape == (3,)


def test_orbit_or_trajectory_as_guess(table1):
    for guess in (table1, table1.sample(10)):
        orbit = jo.find_orbit(Rossler(c=3.6), guess)
        assert gap(rossler(c=3.6), orbit) < 1e-9
        assert orbit.period == pytest.approx(TABLE1_PERIOD, rel=0.01)


def test_period_by_simulation():
    assert jo.find_orbit(Rossler(), [1, 1, 0]).period == pytest.approx(TABLE1_PERIOD, rel=1e-10)
    doubled = jo.find_orbit(Rossler(c=5), [1, 1, 3], fix=[2])
    assert doubled.period == pytest.approx(PAPER["period2"]["period"], rel=1e-10)
    assert doubled.x0[2] == 3
    assert jo.find_orbit(Rossler(a=-0.2), [1, 1, 0], throw=False).result == jo.RESULTS.equilibrium
    with pytest.raises(ValueError, match="concrete values"):
        jax.jit(lambda x: jo.find_orbit(Rossler(), x))(jnp.ones(3))


def test_new_values_compile_nothing(table1, compilations):
    jo.find_orbit(Rossler(c=4, a=jnp.array(0.16)), np.array([2.8, 3.4, 3]), 6, fix=[2], tol=1e-8)
    compilations.clear()
    jo.find_orbit(Rossler(c=3.7), [2.5, 3.3, 3], np.float32(5.8), fix=(2,), max_iterations=50)
    assert not compilations
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations


def test_a_function_is_never_stale_and_compiles_once(compilations):
    settings = {"omega": 2.0}

    def field(t, x):
        return StuartLandau(omega=settings["omega"])(t, x)

    jo.find_orbit(field, [0.8, 0], 3.6)
    settings["omega"] = 2.2
    compilations.clear()
    orbits = [jo.find_orbit(f, [0.8, 0], 3.3) for f in (field, lambda t, x: field(t, x))]
    assert not compilations
    for orbit in orbits:
        assert orbit.period == pytest.approx(StuartLandau(omega=2.2).true_period, rel=1e-10)


def test_pytree_state_and_freed_argument():
    def field(t, state, args):
        z, lag = state["z"], state["lag"]
        growth = (args["mu"] - abs(z) ** 2).astype(z.dtype)
        return {"z": (growth + 2j) * z, "lag": z.real - lag}

    system, guess = jo.VectorField(field, {"mu": 1}), {"z": 1.5 + 0j, "lag": np.zeros((1, 2))}
    orbit = jo.find_orbit(system, guess, 3.0, fix=[2, 3], free="args.mu")
    assert orbit.system.args["mu"] == pytest.approx(2.25, rel=1e-9)
    assert orbit.period == pytest.approx(np.pi, rel=1e-10)
    np.testing.assert_allclose(orbit.x0["lag"], [[0.3, 0.3]], rtol=1e-9)
    assert orbit.sample(5).xs["lag"].shape == (5, 1, 2)


def test_a_constraint_may_set_the_phase():
    constraints = lambda orbit: {
        "on the diagonal": orbit.x0[0] - orbit.x0[1],
        "T": orbit.period - 4,
    }
    orbit = jo.find_orbit(
        StuartLandau(), [0.8, 0.2], 3.8, free=lambda s: s.mu, constraints=constraints
    )
    mu = (2 - np.pi / 2) / 0.4
    assert orbit.system.mu == pytest.approx(mu, rel=1e-9)
    np.testing.assert_allclose(orbit.x0, [np.sqrt(mu / 2)] * 2, rtol=1e-9)


def test_undeclared_forcing_keeps_the_period_or_fails():
    field = lambda t, x: jnp.cos(t) - x
    assert jo.find_orbit(field, [0.0], 2 * np.pi).x0[0] == pytest.approx(0.5, rel=1e-10)
    assert jo.find_orbit(field, [0.0], 6.28, throw=False).result == jo.RESULTS.not_periodic


@pytest.mark.parametrize(
    ("system", "guess", "period", "options", "result"),
    [
        (Rossler(), [0.01, -0.06, 0.06], 6.0, {}, "equilibrium"),
        (Rossler(), GUESS, 0.05, {}, "period_collapsed"),
        (Rossler(), GUESS, 5.5, {"max_iterations": 1}, "max_iterations_reached"),
        (Rossler(), [2.7, 3.5, 30.0], 5.9, {"fix": [2]}, "stalled|period_collapsed"),
        (Rossler(), [50, 0, -50], 6.0, {}, "nonfinite"),
        (Rossler(), GUESS, 5.9, {"tol": 2.3e-16}, "inaccurate"),
    ],
)
def test_failures_are_named(system, guess, period, options, result):
    with pytest.raises(jo.OrbitError, match=result) as caught:
        jo.find_orbit(system, guess, period, **options)
    orbit = caught.value.orbit
    assert not orbit.success
    assert orbit.result.message in str(caught.value)


@pytest.mark.slow
def test_an_orbit_is_carried_through_scan(table1):
    def step(orbit, c):
        orbit = jo.find_orbit(Rossler(c=c), orbit)
        return orbit, orbit.period

    last, periods = jax.lax.scan(step, table1, jnp.array([3.5, 3.6]))
    assert periods[0] == pytest.approx(TABLE1_PERIOD, rel=1e-10)
    assert gap(rossler(c=3.6), last) < 1e-9


def test_failure_under_jit():
    solve = eqx.filter_jit(lambda x, period: jo.find_orbit(Rossler(), x, period, fix=[2]))
    assert solve(jnp.array(GUESS), jnp.array(5.9)).result is jo.RESULTS.successful
    with pytest.raises(Exception, match="invalid_guess"):
        jax.block_until_ready(solve(jnp.array(GUESS), jnp.array(-1.0)))


def fills_numpy_array(t, x):
    rate = np.zeros(3)
    rate[0] = x[1]
    return rate


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"guess": [1, np.nan, 3]}, "NaN"),
        ({"guess": []}, "empty"),
        ({"guess": "abc"}, "must hold numbers"),
        ({"guess": [1, 2]}, r"shape \(2,\)"),
        ({"guess": [1, 2, 3, 4]}, r"shape \(4,\)"),
        ({"guess": jo.Trajectory(np.arange(5.0), np.ones((3, 5)))}, "sol.y.T"),
        ({"period": 0}, "positive"),
        ({"period": -1.0}, "positive"),
        ({"period": [5, 6]}, "find_orbits"),
        ({"system": Rossler}, "an instance"),
        ({"system": lambda t, x: x[:2]}, r"returned shape \(2,\)"),
        ({"system": lambda x: x}, r"f\(t, x\)"),
        ({"system": lambda t, x: np.sin(x)}, "jax.numpy"),
        ({"system": lambda t, x: np.array([x[1], x[2], x[0]])}, "jax.numpy"),
        ({"system": lambda t, x: [math.sin(x[0])] * 3}, "jax.numpy"),
        ({"system": fills_numpy_array}, "jax.numpy"),
        ({"system": lambda t, x: x if x[0] > 0 else -x}, "jax.numpy.where"),
        ({"system": lambda t, x: x * t, "period": None}, "forcing_period"),
        ({"free": "d"}, "a, b, c"),
        ({"free": lambda system: system.d}, "a, b, c"),
        ({"fix": [3]}, "out of range"),
        ({"fix": "c"}, "`free`"),
        ({"fix": ["state", "period"]}, "nothing left"),
        ({"steps": 0}, "at least 1"),
        ({"steps": 10**9}, "at most"),
        ({"segments": 10**7}, "at most"),
        ({"tol": 1e-20}, "precision"),
        ({"solver": diffrax.Euler()}, "Pass `steps`"),
        ({"solver": "RK45"}, "Diffrax solver"),
        ({"constraints": lambda orbit: orbit.period == 6}, "a - b"),
        ({"system": lambda t, x: -x, "guess": np.ones(70_000)}, "65536"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"system": Lorenz(), "guess": GUESS, "period": 5.9}
    if "free" in changes:
        arguments["system"] = Rossler()
    with pytest.raises((ValueError, TypeError), match=message):
        jo.find_orbit(**(arguments | changes))
