import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from delay_models import (
    ROSSLER_PERIOD,
    Driven,
    Forced,
    Humphries,
    Hutchinson,
    KaplanYorke,
    MackeyGlass,
    Pyragas,
    Relay,
    Wobbling,
    circle,
    sine,
)
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import jaxorbit as jo

PERIOD, MULTIPLIER, SLOPE = 3.116544412883, -0.53427984287, 2.62367737926


@pytest.fixture(scope="module")
def orbit():
    return jo.find_orbit(MackeyGlass(), 0.5)


def test_mackey_glass_from_a_constant_history(orbit):
    result = jo.floquet(orbit)
    assert abs(orbit.period / PERIOD - 1) <= orbit.error + 1e-12 < 1e-10
    assert abs(result.nontrivial[0] - MULTIPLIER) <= result.error + 1e-11 < 1e-8
    assert result.stable and result.monodromy is None


def test_the_error_bounds_that_of_a_rough_orbit():
    rough = jo.find_orbit(MackeyGlass(), 0.5, tol=1e-4)
    assert abs(rough.period / PERIOD - 1) <= rough.error <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "system, guess, period, multiplier",
    [
        (Hutchinson(), 0.5, 4.183533856415, 0.357840305712),
        (KaplanYorke(), 0.5, 4, 0.219851527457),
        (Pyragas(), [0, -8, 0.03], ROSSLER_PERIOD, -0.48187333593 + 0.51515195815j),
        (Humphries(), 0.1, 2.684342527461, -0.09191748965 + 0.96594356811j),
        (Humphries(k2=3.0), sine(0.4, 2.7), 2.680605830488, -0.23984277681 + 1.09728798628j),
        (Humphries(k2=3.0), sine(0.4, 3.7), 3.687098848301, -0.82239162821 + 0.75772084727j),
    ],
)
def test_known_orbits(system, guess, period, multiplier):
    found = jo.find_orbit(system, guess)
    result = jo.floquet(found)
    assert found.period == pytest.approx(period, rel=1e-10)
    assert complex(result.nontrivial[0]) == pytest.approx(multiplier, abs=1e-9)
    assert result.stable == (abs(multiplier) < 1)


@pytest.mark.slow
def test_a_deep_trough_keeps_its_digits():
    found = jo.find_orbit(Hutchinson(3.0), 0.5)
    np.testing.assert_allclose(found.extrema(), [1.72993339e-6, 7.58176864544], rtol=1e-8)
    assert jo.floquet(found).max_multiplier < 1e-12


@pytest.mark.slow
def test_a_trough_of_sixty_decades():
    """By the method of steps for log x, which forgets its history in one such trough."""
    log, value, rises = (lambda t: np.log([0.5])), np.log([0.5]), []
    ts, logs = np.arange(100.0), []
    for t in ts:
        logs.append(value[0])
        rate = lambda t, y, log=log: 5 * (1 - np.exp(log(t - 1)))
        options = {"rtol": 1e-13, "atol": 1e-13, "max_step": 0.05, "dense_output": True}
        step = solve_ivp(rate, (t, t + 1), value, "DOP853", events=lambda t, y: y[0], **options)
        log, value = step.sol, step.y[:, -1]
        rises += [*step.t_events[0]]
    system, period = Hutchinson(5.0), rises[-1] - rises[-3]
    np.testing.assert_allclose(np.log(jo.simulate(system, 0.5, ts).xs), logs, atol=1e-7)
    found = jo.find_orbit(system, 0.5)
    assert found.period == pytest.approx(period, rel=1e-10)
    assert jo.find_orbit(system, found.sample(2000)).period == pytest.approx(period, rel=1e-10)


@pytest.mark.slow
def test_a_delay_of_many_periods_from_a_constant_history():
    class Latched(jo.DelaySystem):
        """A circle turns at 2 + x[2]. A delay after it has grown, that flips x[2] from -1 to 1."""

        def __call__(self, t, x, past):
            growth, rate = 1 - x[0] ** 2 - x[1] ** 2, 2 + x[2]
            square = jnp.sum(past(600.0)[:2] ** 2)
            latch = x[2] - x[2] ** 3 + 8 * square * (1 - square)
            return [growth * x[0] - rate * x[1], growth * x[1] + rate * x[0], latch]

    found = jo.find_orbit(Latched(), [0.01, 0, -1])
    assert found.period == pytest.approx(2 * np.pi / 3, rel=1e-10)


@pytest.mark.slow
def test_a_forced_linear_equation():
    found = jo.find_orbit(Forced(), 0.0)
    ts, xs = map(np.asarray, found.sample(7))
    np.testing.assert_allclose(xs, (np.exp(2j * ts) / (1 + 2j + np.exp(-2j) / 2)).real, atol=1e-10)
    roots = lambertw(-np.e / 2, [0, 1]) - 1
    result = jo.floquet(found)
    np.testing.assert_allclose(result.exponents.real[:4], np.repeat(roots.real, 2), atol=1e-7)
    modes = np.asarray(jo.floquet_modes(found, 7))[:, 0, 0]
    turns = np.exp(1j * roots[0].imag * ts)
    assert min(abs(modes / modes[0] - way).max() for way in (turns, turns.conj())) < 1e-7


@pytest.mark.slow
def test_a_relay_makes_a_triangular_wave():
    found = jo.find_orbit(Relay(), 1.0)
    assert found.period == pytest.approx(4, abs=1e-10)
    np.testing.assert_allclose(found.extrema(), [-1, 1], atol=1e-9)
    np.testing.assert_allclose(abs(found.evaluate(found.event_times)), [1, 1], atol=1e-9)
    assert jo.floquet(found).max_multiplier < 1e-7


@pytest.mark.slow
def test_a_delay_that_moves_until_it_is_negative():
    found = jo.find_orbit(Wobbling(0.9), sine(0.8, 2 * np.pi))
    ts, xs = found.sample(9)
    np.testing.assert_allclose(xs, np.sin(ts), atol=1e-10)
    branch = jo.continue_orbit(found, "depth", (0.9, 1.5))
    assert branch.stop_reasons == ("bound", "negative_delay")
    assert branch.values[-1] == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
def test_a_delay_of_many_periods_has_all_its_unstable_multipliers():
    result = jo.floquet(jo.find_orbit(Driven(-1.0, 30.0), circle(1, 3)))
    true = np.exp(2 * np.pi * lambertw(-30, np.arange(-20, 20)) / 30)
    misses = abs(np.asarray(result.nontrivial)[:, None] - true)
    assert np.sum(abs(true) > 1) == 10 and not result.stable
    assert misses.min(0)[abs(true) > 1].max() <= misses.min(1).max() <= 2 * result.error < 1e-8


def test_measures_agree_with_samples(orbit):
    xs = np.asarray(orbit.sample(4096).xs)
    np.testing.assert_allclose(orbit.extrema(), [xs.min(), xs.max()], atol=1e-6)
    np.testing.assert_allclose(orbit.harmonics(2), np.fft.fft(xs)[:3] / 4096, atol=1e-10)


def test_an_orbit_is_drawn_against_its_past(orbit):
    ax = jo.plot.orbit(orbit)
    ts = jo.plot.orbit(orbit, "t").lines[0].get_xdata()
    expected = np.column_stack([orbit.evaluate(ts), orbit.evaluate(ts - 1)])
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected, atol=1e-12)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[0](t)", "x[0](t \N{MINUS SIGN} τ)")
    plt.close("all")


def test_a_file_knows_its_delayed_terms(orbit, tmp_path):
    class Undelayed(jo.DelaySystem):
        tau: float = 1.0
        beta: float = 2.0

        def __call__(self, t, x, past):
            return self.beta * past(self.tau) / (1 + x**10) - x

    jo.save(path := tmp_path / "orbit", orbit)
    assert jo.load(path, MackeyGlass()).evaluate(0.7) == orbit.evaluate(0.7)
    with pytest.raises(ValueError, match="other equations"):
        jo.load(path, Undelayed())


@pytest.mark.slow
def test_a_fall_onto_a_saddle_is_no_trough():
    class Extinct(jo.DelaySystem):
        def __call__(self, t, x, past):
            return [past(1.0)[0] / 10 - x[0], x[1] * (1 - past(1.0)[1])]

    assert jo.find_orbit(Extinct(), [1, 0], throw=False).result is jo.RESULTS.equilibrium


def test_a_sweep_names_each_failure():
    found = jo.find_orbits(MackeyGlass(), 0.5, sweep={"tau": np.array([0.3, 0.47, 1, -1])})
    names = [jo.RESULTS(code).name for code in found.result]
    assert names == ["equilibrium", "equilibrium", "successful", "negative_delay"]
    assert jo.floquet(found).max_multiplier[2] == pytest.approx(-MULTIPLIER, abs=1e-9)


def test_a_sweep_whose_meshes_differ_resumes_from_its_checkpoint(orbit, tmp_path, monkeypatch):
    options = {"sweep": {"tau": np.array([1, 1.324921525757, 1.9])}, "checkpoint": tmp_path / "log"}
    first = jo.find_orbits(MackeyGlass(), orbit, **options)
    monkeypatch.delattr("jaxorbit._delays.orbit.find._solved")
    again = jo.find_orbits(MackeyGlass(), orbit, **options)
    np.testing.assert_allclose(again.period[:2], [PERIOD, 3.919649608067], rtol=1e-10)
    np.testing.assert_array_equal(again[2].sample(5).xs, first[2].sample(5).xs)


def test_the_delay_that_gives_a_period():
    guess = jo.find_orbit(MackeyGlass(1.1), 0.5)
    found = jo.find_orbit(guess.system, guess, PERIOD, fix=["period"], free=["tau"])
    assert found.system.tau == pytest.approx(1, abs=1e-10)


@pytest.mark.slow
def test_the_delay_of_pyragas_is_solved_for():
    found = jo.find_orbit(
        Pyragas(tau=5.8),
        [0, -8, 0.03],
        fix=[0],
        free=["tau"],
        constraints=lambda o: o.period - o.system.tau,
    )
    assert found.system.tau == pytest.approx(ROSSLER_PERIOD, rel=1e-10)
    np.testing.assert_allclose(found.x0, [0, -9.32352730914, 0.02642856418], atol=1e-9)


@pytest.mark.slow
def test_derivatives_by_the_delay(orbit):
    def facts(tau):
        found = jo.find_orbit(MackeyGlass(tau), orbit)
        return jnp.stack([found.period, jo.floquet(found).max_multiplier])

    slopes = jax.jacrev(facts)(1.0)
    assert slopes[0] == pytest.approx(SLOPE, rel=1e-9)
    assert slopes[1] == pytest.approx(float(facts(1.0001)[1] - facts(0.9999)[1]) / 2e-4, rel=1e-6)


def test_a_constant_history_can_be_traced_under_forcing():
    traced = jax.eval_shape(lambda depth: jo.find_orbit(Wobbling(depth), 0.0).x0, 0.5)
    assert traced.shape == ()


@pytest.mark.slow
def test_jit_and_vmap_from_an_orbit(orbit):
    solve = lambda tau: jo.find_orbit(MackeyGlass(tau), orbit, throw=False)
    found = jax.jit(jax.vmap(solve))(jnp.array([1.0, 1.324921525757, -1.0]))
    np.testing.assert_allclose(found.period[:2], [PERIOD, 3.919649608067], rtol=1e-10)
    assert (
        found.success.tolist() == [True, True, False]
        and found.result[2] == jo.RESULTS.negative_delay
    )


def test_what_needs_single_states_is_refused(orbit):
    calls = [
        lambda: jo.search_orbits(MackeyGlass(), 0.5, 10),
        lambda: jo.find_connection(MackeyGlass(), 0.0, 1.0, "tau"),
        lambda: jo.manifold(orbit, "unstable", 1),
        lambda: jo.phase_response(orbit, 8),
        lambda: jo.find_orbit(MackeyGlass(), orbit, segments=4),
        lambda: jo.find_orbit(MackeyGlass(), orbit, steps=40),
        lambda: jo.find_orbit(MackeyGlass(), orbit, symmetry=lambda x: -x),
        lambda: jo.continue_orbit(orbit, "period", (1, 5)),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="DelaySystem"):
            call()
    with pytest.raises(ValueError, match="constant history"):
        jax.jit(lambda tau: jo.find_orbit(MackeyGlass(tau), 0.5, 3.0))(1.0)


def test_resets_and_neutral_equations_are_refused():
    class Kicked(MackeyGlass):
        @property
        def resets(self):
            return [jo.Reset(lambda t, x: x - 1, lambda t, x: 0 * x)]

    class Neutral(jo.DelaySystem):
        def __call__(self, t, x, past):
            return jax.grad(past)(1.0) - x

    for system, cause in (Kicked(), "no `resets`"), (Neutral(), "neutral"):
        with pytest.raises(ValueError, match=cause):
            jo.find_orbit(system, 0.5)


def test_a_field_called_delays_makes_no_delay_system():
    class Decay(jo.System):
        delays: float = 2.0

        def __call__(self, t, x):
            return -self.delays * x

    np.testing.assert_allclose(jo.find_equilibrium(Decay(), 1.0).eigenvalues, [-2])
