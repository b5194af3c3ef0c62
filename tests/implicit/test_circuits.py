"""Orbits of implicit systems, against closed forms and SciPy on the equations reduced by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from implicit_models import AMPLIFIER_X0, Amplifier, Chopper, Colpitts, DoublePendulum, Rectifier
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxorbit as jo


@pytest.fixture(scope="module")
def rectified():
    return jo.find_orbit(Rectifier(), [0, 0])


@pytest.fixture(scope="module")
def oscillation():
    return jo.find_orbit(Colpitts(), [1, 0, 0, 0])


def test_a_diode_converges_from_zeros_and_holds_all_round(rectified):
    assert_allclose(rectified.x0, [1.00000e-7, 2.500258399104], atol=1e-9)
    ts, xs = rectified.sample(200)
    currents = jax.vmap(Rectifier())(ts, xs)[0]
    assert np.abs(currents).max() < 1e-9


@pytest.mark.slow
def test_there_is_a_multiplier_for_each_capacitor(rectified):
    assert_allclose(jo.floquet(rectified).multipliers, [0.49613809155], rtol=1e-8)


@pytest.mark.slow
def test_a_simulation_starts_from_a_consistent_state(rectified):
    states = jo.simulate(Rectifier(), [3.0, rectified.x0[1]], [0, 0.02]).xs
    assert_allclose(states, [rectified.x0] * 2, atol=1e-8)


@pytest.mark.slow
def test_no_charge_gathers_over_a_period(rectified):
    """So the source gives on average what the load takes."""
    before, after = rectified.mean().tolist()
    assert -before / 100 == pytest.approx(after / 1000, rel=1e-8)


@pytest.mark.slow
def test_a_saved_orbit_opens(rectified, tmp_path):
    jo.save(tmp_path / "orbit.npz", rectified)
    again = jo.load(tmp_path / "orbit.npz", system=Rectifier())
    assert_allclose(again.evaluate(0.005), rectified.evaluate(0.005), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [[0, 3, 3, 6, 3, 3, 6, 0], [0] * 8])
def test_the_transistor_amplifier(guess):
    orbit = jo.find_orbit(Amplifier(), guess)
    assert_allclose(orbit.x0, AMPLIFIER_X0, atol=1e-9)
    true = [0.89483931681, 0.78117273265, 0.16511654160, 3.172653e-8, 0]
    assert_allclose(jo.floquet(orbit).multipliers, true, atol=1e-9)


@pytest.mark.slow
def test_an_oscillator_with_an_implicit_current(oscillation):
    assert_allclose(oscillation.period, 6.32122619155, rtol=1e-10)
    pair = 0.167460070727 + np.array([-1j, 1j]) * 0.119820126531
    assert_allclose(np.sort_complex(jo.floquet(oscillation).multipliers), [*pair, 1], atol=1e-9)


@pytest.mark.slow
def test_a_diagram_grows_that_orbit_from_its_hopf_point():
    diagram = jo.bifurcation_diagram(Colpitts(0.9), [0.1, 0, 0, 0], "g", (0.9, 1.5))
    (hopf,) = diagram.bifurcations
    assert (hopf.kind, len(hopf.equilibrium.eigenvalues)) == ("hopf", 3)
    assert_allclose(hopf.value, 1.1, rtol=1e-10)
    assert_allclose(diagram.branches[1].at(1.5)[0].period, 6.32122619155, rtol=1e-9)
    g, resistance = jo.continue_bifurcation(hopf, "resistance", (0.05, 0.3)).values.T
    assert_allclose(g, 1 + resistance, rtol=1e-9)


@pytest.mark.slow
def test_a_mass_that_depends_on_the_state():
    orbit = jo.find_orbit(DoublePendulum(), np.zeros(4))
    true = [0.009881225276, -0.561889617785, 0.177504138341, 0.021917667637]
    assert_allclose(orbit.x0, true, atol=1e-9)
    pairs = np.array([0.04641993144 + 0.63896098647j, -0.10523168798 + 0.08666142141j])
    found = np.sort_complex(jo.floquet(orbit).multipliers)
    assert_allclose(found, np.sort_complex(np.append(pairs, pairs.conj())), atol=1e-9)


@pytest.mark.slow
def test_an_ideal_switch_makes_a_node_jump():
    start = lambda duty: jnp.expm1(duty) / np.expm1(1)
    orbit = jo.find_orbit(Chopper(), [0, 0])
    assert_allclose(orbit.x0, [(1 + start(0.3)) / 2, start(0.3)], rtol=1e-9)
    before, after = orbit.evaluate(0.3 + np.array([-1e-7, 1e-7]))
    assert_allclose(before - after, [0.5, 0], atol=1e-6)
    slope = jax.grad(lambda duty: jo.find_orbit(Chopper(duty), orbit).x0[1])(0.3)
    assert_allclose(slope, jax.grad(start)(0.3), rtol=1e-8)


class Filter(jo.ImplicitSystem):
    """A source, two resistors of R / 2 and a capacitor, with a capacitor of `stray` at their joint."""

    resistance: float = 1e3
    capacitance: float = 1e-12
    stray: float = 0.0
    forcing_period = 2e-9 * np.pi

    def __call__(self, t, x):
        middle, out = x
        return 2 / self.resistance * jnp.array([jnp.cos(1e9 * t) + out - 2 * middle, middle - out])

    def mass(self, t, x):
        return [self.stray, self.capacitance]


def response(resistance, capacitance, stray):
    a, b = 0.5e9j * resistance * stray, 0.5e9j * resistance * capacitance
    return (1 / ((2 + a) * (1 + b) - 1)).real


@pytest.mark.slow
def test_picofarads_and_nanoseconds_in_a_sweep():
    resistances = np.array([500.0, 1e3, 4e3])
    orbits = jo.find_orbits(Filter(), [0, 0], sweep={"resistance": resistances})
    assert_allclose(orbits.x0[:, 1], response(resistances, 1e-12, 0), rtol=1e-9)


@pytest.mark.slow
def test_derivatives_by_the_mass_even_where_it_would_raise_the_rank():
    values = 1e3, 1e-12, 0.0
    slopes = jax.grad(lambda values: jo.find_orbit(Filter(*values), [0, 0]).x0[1])(values)
    true = jax.grad(lambda values: response(*(v + 0j for v in values)))
    with jax.numpy_dtype_promotion("standard"):
        assert_allclose(slopes, true(values), rtol=1e-7)


@pytest.mark.slow
def test_under_jit_and_vmap():
    resistances = np.array([500.0, 4e3])
    solve = jax.jit(jax.vmap(lambda r: jo.find_orbit(Filter(r), [0, 0]).x0[1]))
    assert_allclose(solve(resistances), response(resistances, 1e-12, 0), rtol=1e-9)


class Varactors(jo.ImplicitSystem):
    """Two nonlinear capacitors that trade charge through a resistor and a source."""

    forcing_period = 2 * np.pi

    def __call__(self, t, v):
        current = jnp.cos(t) + v[1] - v[0]
        return [current, -current]

    def charge(self, t, v):
        return jnp.sinh(v)


@pytest.mark.slow
def test_the_charge_of_the_guess_is_conserved():
    orbit, total = jo.find_orbit(Varactors(), [1.0, 0.5]), np.sinh(1) + np.sinh(0.5)
    assert_allclose(np.sinh(orbit.sample(50).xs).sum(1), total, rtol=1e-10)
    rate = lambda t, q: np.cos(t) + np.arcsinh(total - q) - np.arcsinh(q)
    settled = solve_ivp(rate, (0, 12 * np.pi), [1.0], "DOP853", rtol=1e-12, atol=1e-12).y[0, -1]
    assert_allclose(np.sinh(orbit.x0[0]), settled, rtol=1e-9)


class Stage(jo.ImplicitSystem):
    """A common-emitter stage with an Ebers-Moll transistor, two coupling capacitors and a bypass."""

    frequency: float = 1e3
    drive: float = 1e-3

    @property
    def forcing_period(self):
        return 1 / self.frequency

    def __call__(self, t, x):
        source = self.drive * jnp.sin(2 * np.pi * self.frequency * t)
        inlet, base, collector, emitter, outlet = x
        current = 1e-14 * jnp.expm1((base - emitter) / 0.02585)
        return [
            (source - inlet) / 600,
            (12 - base) / 47e3 - base / 1e4 - current / 200,
            (12 - collector) / 4700 - current,
            current * 201 / 200 - emitter / 1e3,
            -outlet / 1e4,
        ]

    def charge(self, t, x):
        before, after = 1e-5 * (x[0] - x[1]), 1e-5 * (x[2] - x[4])
        return [before, -before, after, 1e-4 * x[3], -after]


@pytest.mark.slow
def test_a_bias_that_takes_thousands_of_periods_from_zeros():
    """Against the small-signal model, which leaves out terms in (drive / 26 mV)², or 1e-3."""
    system, divider = Stage(1e5), 1 / (1 / 47e3 + 1 / 1e4)
    base = lambda current: divider * (12 / 47e3 - current / 200)
    current = brentq(lambda i: base(i) - 1005 * i - 0.02585 * np.log1p(i / 1e-14), 0, 1, xtol=1e-16)
    bias = jnp.array([0, base(current), 12 - 4700 * current, 1005 * current, 0])
    slope, mass = np.array(jax.jacfwd(lambda x: [system(0, x), system.charge(0, x)])(bias))
    swing = np.linalg.solve(2e5j * np.pi * mass - slope, np.eye(5)[0])
    lowest, highest = jo.find_orbit(system, np.zeros(5), max_iterations=30).extrema()
    assert_allclose((highest + lowest) / 2, bias, atol=5e-3)
    assert_allclose((highest - lowest)[4] / 2, abs(swing[4]) * 1e-3 / 600, rtol=1e-3)


class Cusp(jo.ImplicitSystem):
    a: float = 0.0
    b: float = 1.0

    def __call__(self, t, x):
        return [self.a + self.b * x[0] - x[1], x[1] - x[0] ** 3]

    def mass(self, t, x):
        return [2, 0]


@pytest.mark.slow
def test_a_curve_of_folds_whose_only_eigenvalue_is_zero():
    branch = jo.continue_equilibrium(jo.find_equilibrium(Cusp(), [1, 1]), "a", (-2, 2))
    curve = jo.continue_bifurcation(branch.bifurcations[0], "b", (-1, 2))
    a, b = curve.values.T
    assert_allclose(27 * a**2, 4 * b**3, atol=1e-9)
    assert tuple(curve.stop_reasons) == ("bound", "bound")
    assert [point.kind for point in curve.points] == ["cusp"]
