import itertools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    LITERATURE,
    TABLE1_PERIOD,
    StuartLandau,
    integrate,
    lorenz,
    lorenz_word,
    predator_prey,
    predator_prey_cycle,
    rounded,
)
from scipy import special

import jaxorbit as jo
from jaxorbit import systems


def named(prefix):
    return [name for name in LITERATURE if name.startswith(prefix)]


def solve(kind, name, **options):
    entry = LITERATURE[name]
    guess = rounded(entry["x0"], 6), rounded(entry["period"], 6)
    orbit = jo.find_orbit(kind(**entry["params"]), *guess, **options)
    assert orbit.period == pytest.approx(entry["period"], rel=1e-9)
    return orbit, entry


def exponent_sum(result):
    return np.sum(result.exponents).real


@pytest.mark.parametrize("name", named("lorenz"))
def test_lorenz(name):
    orbit, entry = solve(systems.Lorenz, name)
    result = jo.floquet(orbit)
    assert result.max_multiplier == pytest.approx(entry["expanding_multiplier"], rel=1e-7)
    assert exponent_sum(result) == pytest.approx(-41 / 3, abs=1e-8)
    assert not result.stable


@pytest.mark.slow
@pytest.mark.parametrize("segments", [1, 3, 5, 16])
def test_multipliers_do_not_depend_on_the_segments(segments):
    orbit, entry = solve(systems.Lorenz, "lorenz/viswanath/AABAB", segments=segments)
    expected = [entry["expanding_multiplier"], 1, entry["contracting_multiplier_by_Liouville"]]
    np.testing.assert_allclose(jo.floquet(orbit).multipliers, expected, rtol=1e-7)


@pytest.mark.slow
def test_lorenz_orbit_of_44_symbols():
    peak = lambda t, x: lorenz(t, x)[2]
    peak.direction = -1
    run = integrate(lorenz, [1, 1, 20], 400, rtol=1e-8, atol=1e-8, events=peak, dense_output=True)
    times, states = run.t_events[0][10:], run.y_events[0][10:]
    first = np.argmin(np.linalg.norm(states[44:] - states[:-44], axis=1))
    ts = np.linspace(times[first], times[first + 44], 2000)
    orbit = jo.find_orbit(systems.Lorenz(), jo.Trajectory(ts, run.sol(ts).T))
    word = "".join("AB"[int(x > 0)] for x in states[first : first + 44, 0])
    assert lorenz_word(orbit) in word + word
    assert len(lorenz_word(orbit)) == 44
    result = jo.floquet(orbit)
    assert result.max_multiplier > 1e10
    assert exponent_sum(result) == pytest.approx(-41 / 3, abs=1e-8)
    for t in np.linspace(-40, 90, 23):
        later = integrate(lorenz, orbit.evaluate(t), 2.0).y[:, -1]
        np.testing.assert_allclose(orbit.evaluate(t + 2), later, atol=1e-6)


@pytest.mark.parametrize("name", named("vanderpol"))
def test_van_der_pol(name):
    orbit, entry = solve(systems.VanDerPol, name)
    assert orbit.x0[0] == pytest.approx(entry["x0"][0], rel=1e-5)


@pytest.mark.parametrize("period", [1600, 1614, 1630])
def test_a_stiff_orbit_from_a_rough_period(period):
    orbit = jo.find_orbit(systems.VanDerPol(1000), [2, 0], period)
    assert orbit.period == pytest.approx(LITERATURE["vanderpol/mu1000"]["period"], rel=1e-9)


@pytest.mark.slow
def test_implicit_solver():
    orbit, _ = solve(systems.VanDerPol, "vanderpol/mu1000", solver=diffrax.Kvaerno5())
    assert jo.floquet(orbit).stable


@pytest.mark.slow
def test_hodgkin_huxley():
    orbit, _ = solve(systems.HodgkinHuxley, "hodgkin-huxley/I10")
    assert jo.floquet(orbit).max_multiplier == pytest.approx(0.07404737108550816, rel=1e-7)


@pytest.mark.parametrize("chosen_by", ["period", "jacobi"])
@pytest.mark.parametrize("name", [*named("cr3bp"), "arenstorf/T17"])
@pytest.mark.slow
def test_three_body_families(name, chosen_by):
    entry = LITERATURE[name]
    system, x0 = systems.CR3BP(**entry["params"]), entry["x0"]
    x0 = np.insert(x0, [2, 4], 0) if len(x0) == 4 else x0
    if chosen_by == "period":
        orbit = jo.find_orbit(system, rounded(x0, 6), entry["period"], fix=["period"])
        assert system.jacobi(orbit.x0) == pytest.approx(float(system.jacobi(x0)), abs=1e-8)
    else:
        target = entry.get("jacobi", float(system.jacobi(x0)))
        constraints = lambda orbit: orbit.system.jacobi(orbit.x0) - target
        orbit = jo.find_orbit(
            system, rounded(x0, 6), rounded(entry["period"], 6), constraints=constraints
        )
        assert orbit.period == pytest.approx(entry["period"], rel=1e-9)
    result = jo.floquet(orbit)
    largest = float(result.max_multiplier)
    if "stability_index" in entry:
        assert (largest + 1 / largest) / 2 == pytest.approx(entry["stability_index"], rel=1e-6)
    else:
        assert largest == pytest.approx(entry["leading_multiplier"], rel=1e-6)
    assert result.stable == ("DRO" in name)


@pytest.mark.slow
def test_figure_eight_is_neutrally_stable():
    def field(t, state):
        offsets = state[:6].reshape(1, 3, 2) - state[:6].reshape(3, 1, 2)
        distances = jnp.sum(offsets**2, -1) + jnp.eye(3)
        return jnp.append(state[6:], jnp.sum(offsets / distances[..., None] ** 1.5, 1))

    entry = LITERATURE["three-body/figure-eight"]
    orbit = jo.find_orbit(field, entry["x0"], entry["period"])
    assert orbit.period == pytest.approx(entry["period"], rel=1e-7)
    result = jo.floquet(orbit)
    assert result.stable
    np.testing.assert_allclose(np.abs(result.multipliers), 1, atol=1e-4)


def test_a_centre_keeps_its_amplitude():
    orbit = jo.find_orbit(lambda t, x: [3 * x[1], -3 * x[0]], [0.5, 0], 2)
    assert orbit.period == pytest.approx(2 * np.pi / 3, rel=1e-10)
    assert np.linalg.norm(orbit.x0) == pytest.approx(0.5, rel=0.1)


def test_pendulum_at_a_given_energy():
    def period(energy):
        constraints = lambda orbit: orbit.x0[1] ** 2 / 2 + 1 - jnp.cos(orbit.x0[0]) - energy
        pendulum = lambda t, x: [x[1], -jnp.sin(x[0])]
        return jo.find_orbit(pendulum, [1.8, 0.0], 7.8, constraints=constraints).period

    value, slope = jax.value_and_grad(period)(1.3)
    m, k, e = 0.65, special.ellipk(0.65), special.ellipe(0.65)
    assert value == pytest.approx(4 * k, rel=1e-9)
    assert slope == pytest.approx((e - (1 - m) * k) / (m * (1 - m)), rel=1e-8)


@pytest.mark.slow
def test_a_linear_conservation_law_is_kept():
    def field(t, state):
        dx, dy = StuartLandau()(t, state[:2])
        return [dx, dy, -dx - dy]

    orbit = jo.find_orbit(field, [0.8, 0.1, 2.0], 3.6)
    assert orbit.period == pytest.approx(StuartLandau().true_period, rel=1e-10)
    assert np.sum(orbit.x0) == pytest.approx(2.9, rel=0.02)
    assert np.ptp(np.sum(orbit.sample(8).xs, 1)) < 1e-12
    pinned = jo.find_orbit(field, [0.8, 0.1, 2.0], 3.6, constraints=lambda o: o.x0.sum() - 2.9)
    assert np.sum(pinned.x0) == pytest.approx(2.9, rel=1e-10)


class Rescaled(jo.System):
    units: np.ndarray
    speed: float
    shift: float

    def __call__(self, t, x):
        return self.speed * self.units * systems.Rossler()(t, (x - self.shift) / self.units)


@pytest.mark.parametrize(
    ("units", "speed", "shift"),
    [
        ([1e-8, 1, 1e8], 1, 0),
        ([1e8, 1, 1e-8], 1, 0),
        ([1, 1e-8, 1e8], 1, 0),
        (1, 1e-6, 0),
        (1, 1e6, 0),
        (1, 1, 1e4),
    ],
)
def test_units_do_not_matter(units, speed, shift):
    units = np.ones(3) * units
    orbit = jo.find_orbit(Rescaled(units, speed, shift), [2.7, 3.5, 3] * units + shift, 5.9 / speed)
    assert orbit.period * speed == pytest.approx(TABLE1_PERIOD, rel=1e-9)
    assert jo.floquet(orbit).max_multiplier == pytest.approx(0.8122521968, rel=1e-7)


@pytest.mark.parametrize("name", named("duffing/gamma"))
def test_duffing(name):
    orbit, entry = solve(systems.Duffing, name)
    expected = [complex(*pair) for pair in entry["multipliers"]]
    np.testing.assert_allclose(jo.floquet(orbit).nontrivial, expected, rtol=1e-7)
    twice = jo.find_orbit(orbit.system, orbit.x0, 2 * orbit.period)
    assert jo.minimal_period(twice).period == pytest.approx(entry["period"])


class Mathieu(jo.System):
    a: float
    forcing_period: float = np.pi

    def __call__(self, t, x):
        return [x[1], (2 * jnp.cos(2 * t) - self.a) * x[0]]


@pytest.mark.parametrize(
    ("x0", "order", "value"),
    [
        ([1, 0], 1, special.mathieu_a),
        ([1, 0], 2, special.mathieu_a),
        ([0, 1], 2, special.mathieu_b),
    ],
)
def test_mathieu_characteristic_values(x0, order, value):
    guess = Mathieu(round(value(order, 1), 1))
    orbit = jo.find_orbit(guess, x0, np.pi * (1 + order % 2), fix="state", free="a")
    assert orbit.system.a == pytest.approx(value(order, 1), rel=1e-9)


@pytest.mark.slow
def test_lorenz_half_period_with_its_symmetry():
    entry, flip = LITERATURE["lorenz/viswanath/AB"], lambda x: x * jnp.array([-1.0, -1.0, 1.0])
    orbit = jo.find_orbit(systems.Lorenz(), rounded(entry["x0"], 6), 0.78, symmetry=flip)
    assert 2 * orbit.period == pytest.approx(entry["period"], rel=1e-9)
    assert jo.floquet(orbit).max_multiplier ** 2 == pytest.approx(
        entry["expanding_multiplier"], rel=1e-7
    )
    expected = integrate(lorenz, orbit.x0, 1.0).y[:, -1]
    np.testing.assert_allclose(
        orbit.evaluate([1.0, 1.0 - entry["period"]]), [expected] * 2, atol=1e-7
    )


def test_rotating_wave_with_a_free_angle():
    # An oscillator sets the radius of a point that turns at the rate 0.3.
    def field(t, x):
        growth = x[0] + 1 - x[2] ** 2 - x[3] ** 2
        return [*StuartLandau()(t, x[:2]), growth * x[2] - 0.3 * x[3], growth * x[3] + 0.3 * x[2]]

    class Rotation(eqx.Module):
        shift: float

        def __call__(self, x):
            cos, sin = jnp.cos(self.shift), jnp.sin(self.shift)
            return [x[0], x[1], cos * x[2] - sin * x[3], sin * x[2] + cos * x[3]]

    orbit = jo.find_orbit(
        field, [0.8, 0, 1.2, 0], 3.6, symmetry=Rotation(1.0), free="symmetry.shift"
    )
    assert orbit.period == pytest.approx(StuartLandau().true_period, rel=1e-9)
    assert orbit.symmetry.shift == pytest.approx(0.3 * StuartLandau().true_period, rel=1e-9)


@pytest.mark.slow
def test_kuramoto_sivashinsky():
    system, guess = systems.KuramotoSivashinsky(modes=30), np.zeros((2, 30))
    guess[0, :9] = [0.15, -0.225, -0.128, 0.01, -0.068, -0.019, -0.013, -0.004, -0.003]
    guess[1, :9] = [-0.185, 0.629, 0.17, 0.337, 0.012, 0.067, 0.007, 0.009, 0.001]
    orbit = jo.find_orbit(system, guess.ravel(), 10.25, symmetry=system.reflect)
    q = 2 * np.pi / 22 * np.arange(1, 31)

    def by_fft(t, state):
        modes = state[:30] + 1j * state[30:]
        squared = np.fft.rfft(
            np.fft.irfft(np.append(0, modes), 128, norm="forward") ** 2, norm="forward"
        )
        rate = (q**2 - q**4) * modes - 0.5j * q * squared[1:31]
        return np.append(rate.real, rate.imag)

    path = integrate(by_fft, orbit.x0, 2 * orbit.period, method="LSODA", rtol=1e-11, atol=1e-13).y
    assert np.ptp(path, axis=1).max() > 0.1
    np.testing.assert_allclose(path[:, -1], orbit.x0, atol=1e-8)
    assert orbit.period == pytest.approx(10.25, abs=0.01)


@pytest.mark.parametrize("capacity", [10.0, 20.0, 40.0])
def test_deep_troughs(capacity):
    system, cycle = jo.VectorField(predator_prey, capacity), predator_prey_cycle(capacity)
    period, lowest = cycle.ts[-1], cycle.xs[np.argmin(cycle.xs[:, 0])]
    for guess in (cycle.xs[0], lowest):
        orbit = jo.find_orbit(system, rounded(guess, 3), 1.001 * period)
        assert orbit.period == pytest.approx(period, rel=1e-9)
        assert jo.floquet(orbit).error < 1e-3
    assert jo.find_orbit(system, [1.0, 1.0]).period == pytest.approx(period, rel=1e-9)


@pytest.mark.slow
def test_deep_troughs_between_segments():
    def period(capacity):
        cycle = predator_prey_cycle(10.0)
        system = jo.VectorField(predator_prey, capacity)
        return jo.find_orbit(system, cycle.xs[0], 1.001 * cycle.ts[-1], segments=16).period

    value, slope = jax.jvp(period, (10.0,), (1.0,))
    below, middle, above = (predator_prey_cycle(10.0 + h).ts[-1] for h in (-1e-3, 0, 1e-3))
    assert (value, slope) == (
        pytest.approx(middle, rel=1e-9),
        pytest.approx((above - below) / 2e-3),
    )


def test_a_trough_that_rounding_hides_is_no_success():
    shifted = lambda t, x: predator_prey(t, x - 1, 10.0)
    cycle = predator_prey_cycle(10.0)
    guess = jo.Trajectory(1.001 * cycle.ts, cycle.xs + 1)
    for tol in (1e-10, 1e-6):
        assert not jo.find_orbit(shifted, guess, tol=tol, throw=False).success


def test_a_small_weak_cycle_far_from_zero_is_accurate_or_refused():
    def field(t, x, args):
        (u, v), size = x - args[0], args[1]
        growth = size - u**2 - v**2
        return [growth * u - v, growth * v + u]

    found = 0
    for size, centre in itertools.product(np.geomspace(1e-5, 1e-2, 7), (3.0, 70.0, 900.0)):
        system, radius = jo.VectorField(field, np.array([centre, size])), size**0.5
        orbit = jo.find_orbit(system, [centre + 1.01 * radius, centre], 6.28, throw=False)
        if orbit.success:
            assert np.hypot(*(orbit.x0 - centre)) == pytest.approx(radius, rel=1e-9, abs=0)
        else:
            assert orbit.result is jo.RESULTS.inaccurate
        found += bool(orbit.success)
    assert found >= 8


@pytest.mark.parametrize(
    ("acceleration", "drive", "frequency"),
    [
        (lambda x, v: 0.3 * (1 - x**2) * v - x, 0.4, 1.0),
        (lambda x, v: -0.02 * v - x - 0.1 * x**3, 0.1, 1.05),
    ],
    ids=["entrained", "weakly damped"],
)
def test_any_start_leads_to_the_only_forced_response(acceleration, drive, frequency):
    field = lambda t, x, cos: [x[1], acceleration(*x) + drive * cos(frequency * t)]
    period = 2 * np.pi / frequency
    system = jo.VectorField(lambda t, x, _: field(t, x, jnp.cos), forcing_period=period)
    guesses = np.random.default_rng(0).uniform(-2, 2, (12, 2))
    halves = jo.find_orbits(system, guesses, period / 2, symmetry=lambda x: -x)
    found = jo.find_orbits(system, guesses)
    assert found.success.all() and halves.success.all()
    np.testing.assert_allclose([*found.x0, *halves.x0], np.tile(found.x0[0], (24, 1)), atol=1e-8)
    path = integrate(lambda t, x: field(t, x, np.cos), found.x0[0], period)
    np.testing.assert_allclose(path.y[:, -1], found.x0[0], atol=1e-8)


def test_zeros_at_quarter_turns_are_no_troughs():
    def circle(t, x):
        growth = 1 - x[0] ** 2 - x[1] ** 2
        return [growth * x[0] - x[1], growth * x[1] + x[0]]

    orbit = jo.find_orbit(circle, [1.01, 0], 2 * np.pi, segments=4)
    assert orbit.period == pytest.approx(2 * np.pi, rel=1e-10) and orbit.iterations <= 4
