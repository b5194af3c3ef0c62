"""Equilibria, simulations and model files."""

import math

import jax
import numpy as np
import pytest
from delay_models import Linear, Relay, Wobbling
from sbml_files import read
from scipy.special import lambertw, wrightomega

import jaxorbit as jo


def roots(system):
    a, b, tau = system.a, system.b, system.tau
    values = a + lambertw(b * tau * np.exp(-a * tau), np.arange(-400, 400)) / tau
    return values[np.lexsort((-values.imag, -values.real.round(13)))]


def by_steps(t, b=-1.0, tau=1.0):
    """The solution of x' = b x(t - tau) from the history 1."""
    terms = range(int(t / tau) + 2)
    return sum(b**k * (t - (k - 1) * tau) ** k / math.factorial(k) for k in terms)


@pytest.mark.parametrize("system", [Linear(), Linear(tau=100.0), Linear(b=-0.9, tau=200.0)])
def test_the_rightmost_roots_are_lamberts(system):
    rest, true = jo.find_equilibrium(system, 0.1), roots(system)
    assert len(rest.eigenvalues) >= max(8, np.sum(true.real > 0) + 1)
    np.testing.assert_allclose(rest.eigenvalues, true[: len(rest.eigenvalues)], atol=1e-11)
    assert rest.stable == (true[0].real < 0)


def test_a_fast_oscillation_is_among_the_rightmost_roots():
    class Ringing(jo.DelaySystem):
        def __call__(self, t, x, past):
            return [-x[0] - past(1.0)[0] / 2, -0.01 * x[1] - 1e4 * x[2], 1e4 * x[1] - 0.01 * x[2]]

    true = [-0.01 + 1e4j, -0.01 - 1e4j, *roots(Linear(b=-0.5))[:6]]
    np.testing.assert_allclose(
        jo.find_equilibrium(Ringing(), [0, 0, 0]).eigenvalues, true, atol=1e-9
    )


def test_the_roots_of_a_stiff_equation_are_right_or_refused():
    rest = jo.find_equilibrium(Linear(-1e6, -9e5), 0.1)
    true = (
        wrightomega(np.log(9e5) + 1e6 + 1j * np.pi * np.array([1, -1, 3, -3, 5, -5, 7, -7])) - 1e6
    )
    np.testing.assert_allclose(rest.eigenvalues, true, atol=1e-8)
    assert rest.stable
    with pytest.raises(jo.OrbitError, match="inaccurate.*characteristic roots"):
        jo.find_equilibrium(Linear(-1e6, -2e6), 0.1)


def test_a_negative_delay_fails_by_name():
    with pytest.raises(jo.OrbitError, match="negative_delay.*read the future"):
        jo.find_equilibrium(Linear(tau=-1.0), 0.1)
    with pytest.raises(jo.OrbitError, match=r"t = 0 \(negative_delay"):
        jo.simulate(Linear(tau=-1.0), 1.0, [0, 1])


def test_a_function_is_neither_a_history_nor_a_delay_system():
    with pytest.raises(TypeError, match="Trajectory"):
        jo.simulate(Linear(), lambda t: t, [0, 1])
    with pytest.raises(ValueError, match="subclass of `jaxorbit.DelaySystem`"):
        jo.simulate(lambda t, x, past: -past(1.0), 1.0, [0, 1])


def test_a_simulation_agrees_with_the_method_of_steps():
    ts = np.linspace(0, 6.5, 14)
    for tau in 1.0, 0.3:
        xs = jo.simulate(Linear(0.0, -1.0, tau), 1.0, ts).xs
        np.testing.assert_allclose(xs, [by_steps(t, tau=tau) for t in ts], atol=1e-9)


@pytest.mark.slow
def test_the_derivative_of_a_simulation_by_its_delay():
    slope = jax.grad(lambda tau: jo.simulate(Linear(0.0, -1.0, tau), 1.0, [0, 2.5]).xs[-1])(1.0)
    true = (by_steps(2.5, tau=1 + 1e-5) - by_steps(2.5, tau=1 - 1e-5)) / 2e-5
    assert slope == pytest.approx(true, rel=1e-7)


@pytest.mark.slow
def test_a_simulation_through_switches():
    xs = jo.simulate(Relay(), 1.0, [0, 1, 2.5, 7, 40]).xs
    np.testing.assert_allclose(xs, [1, 0, -0.5, 0, 1], atol=1e-8)


@pytest.mark.slow
def test_a_trajectory_is_a_history_until_the_delay_turns_negative():
    history = jo.Trajectory(before := np.linspace(-3, 0, 301), np.sin(before))
    ts, xs = jo.simulate(Wobbling(), history, np.linspace(0, 9, 10))
    np.testing.assert_allclose(xs, np.sin(ts), atol=1e-9)
    with pytest.raises(jo.OrbitError, match="negative_delay"):
        jo.simulate(Wobbling(2.0), history, [0, 9])
    with pytest.raises(ValueError, match="history must cover"):
        jo.simulate(Wobbling(), history, [-2.5, 0])


def ode(tmp_path, text):
    (path := tmp_path / "model.ode").write_text(text)
    return jo.read_model(path)


@pytest.mark.slow
def test_histories_are_those_of_xppaut(tmp_path):
    text = """
    x[0..2]'=delay(x[j],1)
    z'=del_shft(x0,1,1)
    init x0=1
    x1(0)=2+t
    x[2..2](0)=3
    """
    model = ode(tmp_path, text)
    np.testing.assert_allclose(
        jo.simulate(model, model.initial_state, [0, 1]).xs[1], [1, 3.5, 3, 1.5], atol=1e-9
    )


def test_a_file_with_a_delay_is_a_delay_system(tmp_path):
    model = ode(tmp_path, "par b=-2,tau=1\nx'=-x+b*delay(x,tau)\nx(0)=1").replace(tau=3)
    assert isinstance(model, jo.DelaySystem)
    rest = jo.find_equilibrium(model, model.initial_state)
    np.testing.assert_allclose(rest.eigenvalues[:4], roots(Linear(tau=3.0))[:4], atol=1e-11)


@pytest.mark.slow
def test_a_delay_of_any_formula_in_sbml(tmp_path):
    rules = {
        "twice": "2 * x + time",
        "old": "delay(delay(twice, 0.25), 0.75)",
        "slope": "delay(rateOf(x), 1)",
    }
    model = read(
        tmp_path,
        values={"x": 1, "twice": 0, "old": 0, "slope": 0},
        rules=rules,
        rates={"x": "(time - 1 - old) / 2"},
    )
    ts, xs = jo.simulate(model, model.initial_state, [0, 0.5, 1.5, 3.5])
    np.testing.assert_allclose(xs[:, 0], [*map(by_steps, ts.tolist())], atol=1e-9)
    np.testing.assert_allclose(
        model.value("old", ts, xs), [1, 1.5, 1.5, 2 * by_steps(2.5) + 2.5], atol=1e-9
    )
    np.testing.assert_allclose(model.value("slope", ts, xs), [0, 0, -1, -by_steps(1.5)], atol=1e-9)
    with pytest.raises(ValueError, match="reads the past"):
        model.value("old", 1.0, [7.0])
