import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    LITERATURE,
    StuartLandau,
    gap,
    integrate,
    output_of,
    predator_prey,
    predator_prey_cycle,
    rossler,
    start_python,
)
from scipy import special

import jaxorbit as jo
from jaxorbit import systems


def kinds(branch):
    return [point.kind for point in branch.bifurcations]


def check(point, name):
    entry = LITERATURE[name]
    assert point.value == pytest.approx(entry["params"][point.parameter], rel=1e-8)
    assert point.orbit.period == pytest.approx(entry["period"], rel=1e-6)


def test_rossler_cascade():
    orbit = jo.find_orbit(systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
    for number in (1, 2, 3):
        branch = jo.continue_orbit(orbit, "c", (2.5, 4.5))
        (doubling,) = branch.bifurcations
        assert doubling.kind == "period_doubling"
        check(doubling, f"rossler/PD{number}")
        assert branch.stop_reasons == ("bound" if number == 1 else "period_halved", "bound")
        away = branch.values != doubling.value
        np.testing.assert_array_equal(branch.stable[away], branch.values[away] < doubling.value)
        assert branch.orbits.error.max() <= 1e-10
        (inner,) = branch.at(4.4)
        assert gap(rossler(0.2, 0.2, 4.4), inner) < 1e-8
        orbit = jo.switch_branch(doubling)


class Tor(jo.System):
    nu: float = -0.59

    def __call__(self, t, state):
        x, y, z = state
        cubic = 0.933578 * (y - x) ** 3
        return [
            (0.5 * y - (0.5 + self.nu) * x - 0.328578 * x**3 + cubic) / 0.6,
            0.5 * x + 0.1 * y - z - cubic,
            y,
        ]


@pytest.mark.slow
def test_autos_tor():
    symmetric = jo.continue_orbit(jo.orbit_from_hopf(Tor(), [0, 0, 0], "nu"), "nu", (-0.65, -0.55))
    # The neutral saddle at -0.5881194 would be a third entry.
    assert kinds(symmetric) == ["fold", "branch_point"]
    fold, crossing = symmetric.bifurcations
    check(fold, "auto/tor/LP1")
    check(crossing, "auto/tor/BP1")
    with pytest.raises(ValueError, match="fold"):
        jo.switch_branch(fold)
    broken = jo.continue_orbit(jo.switch_branch(crossing), "nu", (-0.62, -0.55))
    assert kinds(broken) == ["period_doubling", "torus", "branch_point", "torus", "period_doubling"]
    for point, name in zip(broken.bifurcations, ["PD1", "TR1", "BP1", "TR1", "PD1"]):
        check(point, f"auto/tor/{name}")


def test_lorenz_from_hopf_to_homoclinic():
    small = jo.orbit_from_hopf(systems.Lorenz(rho=24), [8, 8, 23], "rho")
    branch = jo.continue_orbit(small, "rho", (10, 30))
    assert branch.stop_reasons == ("period_exploded", "hopf_point")
    np.testing.assert_allclose(branch.values[[0, -1]], [13.9266, 470 / 19], atol=1e-3)
    assert not branch.bifurcations
    assert not branch.stable.any()
    for rho in (24.3598, 14.8138):
        (orbit,) = branch.at(rho)
        assert orbit.period == pytest.approx(LITERATURE[f"auto/lrz/rho{rho}"]["period"], rel=1e-9)


def test_brusselator():
    field = lambda t, x, b: [1 - (b + 1) * x[0] + x[0] ** 2 * x[1], b * x[0] - x[0] ** 2 * x[1]]
    branch = jo.continue_orbit(
        jo.orbit_from_hopf(jo.VectorField(field, 1.9), [1, 2], "args"), "args", (1, 5)
    )
    assert branch.stop_reasons == ("hopf_point", "bound")
    assert np.all(np.diff(branch.values) > 0)
    assert not branch.bifurcations
    assert (branch.values[0], branch.orbits.period[0]) == pytest.approx((2, 2 * np.pi), rel=1e-4)


@pytest.mark.slow
def test_fitzhugh_nagumo_through_the_canard():
    field = lambda t, x, i: [x[0] - x[0] ** 3 / 3 - x[1] + i, 0.08 * (x[0] + 0.7 - 0.8 * x[1])]
    small = jo.orbit_from_hopf(jo.VectorField(field, 0.33), [-1, -0.3], "args")
    branch = jo.continue_orbit(small, "args", (0, 2))
    assert branch.stop_reasons == ("hopf_point", "hopf_point")
    assert kinds(branch) == ["fold", "fold"]
    # The system is symmetric about I = 7/8.
    assert sum(point.value for point in branch.bifurcations) == pytest.approx(1.75, rel=1e-8)
    assert np.ptp(branch.at(0.875)[0].sample(64).xs[:, 0]) > 3.5


@pytest.mark.slow
def test_hodgkin_huxley_fold():
    entry = LITERATURE["hodgkin-huxley/I10"]
    orbit = jo.find_orbit(systems.HodgkinHuxley(), entry["x0"], entry["period"])
    branch = jo.continue_orbit(orbit, "I", (5, 10))
    check(min(branch.bifurcations, key=lambda point: point.value), "hodgkin-huxley/LP-main")


@pytest.mark.slow
def test_duffing_doubling():
    branch = jo.continue_orbit(jo.find_orbit(systems.Duffing(), [0.57, 0.41]), "gamma", (0.1, 0.3))
    check(*branch.bifurcations, "duffing/PD1")
    doubled = jo.continue_orbit(jo.switch_branch(*branch.bifurcations), "gamma", (0.1, 0.28))
    expected = complex(*LITERATURE["duffing/gamma0.28"]["multipliers"][0])
    assert np.asarray(jo.floquet(*doubled.at(0.28)).multipliers)[0] == pytest.approx(
        expected, rel=1e-7
    )


@pytest.mark.slow
def test_resonance_curve():
    orbit = jo.find_orbit(systems.Duffing(0.1, 1, 0.2, 0.5, 0.8), [1, 0])
    branch = jo.continue_orbit(orbit, "omega", (0.6, 2.5))
    assert kinds(branch) == ["fold", "fold"]
    np.testing.assert_allclose(branch.orbits.period, 2 * np.pi / branch.values)
    coexisting = branch.at(1.35)
    assert [bool(jo.floquet(one).stable) for one in coexisting] == [True, False, True]
    field = lambda t, x: [x[1], 0.5 * np.cos(1.35 * t) - 0.1 * x[1] - x[0] - 0.2 * x[0] ** 3]
    assert all(gap(field, one) < 1e-8 for one in coexisting)
    for fold in branch.bifurcations:
        assert abs(len(branch.at(fold.value + 1e-7)) - len(branch.at(fold.value - 1e-7))) == 2


def test_duffing_backbone():
    orbit = jo.find_orbit(lambda t, x: [x[1], -x[0] - x[0] ** 3], [1.0, 0], 4.77)
    branch = jo.continue_orbit(orbit, "period", (2, 6))
    x, v = branch.orbits.x0.T
    squared = np.sqrt(1 + 2 * (v**2 + x**2) + x**4) - 1
    expected = 4 * special.ellipk(squared / (2 + 2 * squared)) / np.sqrt(1 + squared)
    np.testing.assert_allclose(branch.values, expected, rtol=1e-9)
    assert branch.stop_reasons == ("bound", "bound")
    assert not branch.bifurcations


@pytest.mark.slow
def test_lyapunov_family_and_halos():
    system = systems.CR3BP()
    planar = jo.continue_orbit(
        jo.orbit_from_hopf(system, [0.84, 0, 0, 0, 0, 0], "period"), "period", (2.5, 3)
    )
    assert kinds(planar) == ["branch_point"]
    halos = jo.continue_orbit(jo.switch_branch(*planar.bifurcations), "period", (2.4, 3))
    # The two doublings of each half are within one ordinary step of each other.
    north = ["period_doubling", "period_doubling", "fold"]
    assert kinds(halos) == [*north, "branch_point", *north[::-1]]
    entry = LITERATURE["cr3bp/L1-halo-N/id1080"]
    found = [one for one in halos.at(entry["period"]) if system.jacobi(one.x0) > 3.11]
    np.testing.assert_allclose(
        [system.jacobi(one.x0) for one in found], [entry["jacobi"]] * 2, rtol=1e-8
    )


@pytest.mark.slow
def test_the_vertical_family():
    system = systems.CR3BP()
    small = jo.orbit_from_hopf(system, [0.84, 0, 0, 0, 0, 0], "period", frequency=2.27)
    branch = jo.continue_orbit(small, "period", (2.5, 3))
    assert branch.stop_reasons == ("hopf_point", "bound")
    mu, x = system.mu, branch.orbits.x0[0, 0]
    stiffness = (1 - mu) / abs(x + mu) ** 3 + mu / abs(x - 1 + mu) ** 3
    assert branch.values[0] == pytest.approx(2 * np.pi / np.sqrt(stiffness), rel=1e-3)


class Transverse(jo.System):
    """A circle whose radius is 1, with directions across it that grow at the given rates."""

    p: float

    def __call__(self, t, x):
        twin, brief = self.p - 0.5, 1e-4 - (self.p - 0.8) ** 2
        across = [twin * x[2] - x[2] ** 3, twin * x[3] - x[3] ** 3, brief * x[4] - x[4] ** 3]
        return jnp.array([*StuartLandau(mu=1.0)(t, x[:2]), *across])


@pytest.mark.slow
def test_a_double_crossing_and_two_close_ones():
    branch = jo.continue_orbit(jo.find_orbit(Transverse(0.0), [1, 0, 0, 0, 0], 3.9), "p", (0, 2))
    assert kinds(branch) == ["branch_point"] * 3
    np.testing.assert_allclose(
        [point.value for point in branch.bifurcations], [0.5, 0.79, 0.81], rtol=1e-8
    )


@pytest.mark.slow
def test_an_isola_closes():
    def field(t, x, p):
        growth = 0.25 - p**2 - (x[0] ** 2 + x[1] ** 2 - 1) ** 2
        return [growth * x[0] - x[1], growth * x[1] + x[0]]

    branch = jo.continue_orbit(
        jo.find_orbit(jo.VectorField(field, 0.1), [1.2, 0], 6.3), "args", (-1, 1)
    )
    assert branch.stop_reasons == ("closed_loop", "closed_loop")
    np.testing.assert_allclose(
        [point.value for point in branch.bifurcations], [0.5, -0.5], rtol=1e-8
    )
    assert len(branch.at(0.1)) == len(branch.at(0.3)) == 2


@pytest.mark.slow
def test_switching_stays_short_of_the_next_doubling():
    orbit, values = jo.find_orbit(systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7), []
    for _ in range(7):
        branch = jo.continue_orbit(orbit, "c", (2.5, 4.21))
        (doubling,) = branch.bifurcations
        values.append(doubling.value)
        orbit = jo.switch_branch(doubling)
        assert jo.floquet(orbit).stable
    # From beyond its doubling, a branch whose halves nearly agree must still come back to it.
    (beyond,) = branch.at(values[-1] + (values[-2] - values[-3]) / 10)
    (again,) = jo.continue_orbit(beyond, "c", (2.5, 4.21)).bifurcations
    assert again.value == pytest.approx(values[-1], rel=1e-10)
    gaps = np.diff(values)
    # Feigenbaum's constant.
    assert gaps[-2] / gaps[-1] == pytest.approx(4.6692, abs=2e-3)


def bautin(t, x, mu):
    """Circles whose squared radius r satisfies mu = r^2 - r, which folds at -1/4."""
    r = x[0] ** 2 + x[1] ** 2
    return [(mu + r - r * r) * x[0] - x[1], (mu + r - r * r) * x[1] + x[0]]


@pytest.mark.slow
def test_zooming_in_on_a_fold():
    whole = jo.continue_orbit(
        jo.orbit_from_hopf(jo.VectorField(bautin, 0.0), [0, 0], "args"), "args", (-1, 1)
    )
    for width in (1, 1e-2, 1e-4, 1e-5):
        bounds = -0.25 - width / 1000, -0.25 + width
        branch = jo.continue_orbit(whole.bifurcations[0].orbit, "args", bounds)
        assert kinds(branch) == ["fold"]
        assert branch.bifurcations[0].value == pytest.approx(-0.25, abs=1e-11)
        steps = np.diff(np.sum(branch.orbits.x0**2, 1))
        assert np.all(steps > -1e-9) or np.all(steps < 1e-9)


@pytest.mark.slow
def test_a_branch_point_within_wide_bounds():
    # At mu = 0 every circle is an orbit.
    branch = jo.continue_orbit(jo.find_orbit(systems.VanDerPol(1.0), [2, 0], 6.6), "mu", (-1, 30))
    assert kinds(branch) == ["branch_point"]
    assert abs(branch.bifurcations[0].value) < 1e-10


@pytest.mark.slow
def test_a_canard_from_a_singular_hopf_point():
    eps = 0.01
    field = lambda t, x, a: [x[1] - x[0] ** 3 / 3 + x[0], eps * (a - x[0])]
    small = jo.orbit_from_hopf(jo.VectorField(field, 1.01), [1, -0.66], "args")
    branch = jo.continue_orbit(small, "args", (0.9, 1.1), max_period=130)
    assert branch.stop_reasons == ("period_exploded", "hopf_point")
    # The asymptotic series for the canard value.
    assert branch.values[0] == pytest.approx(
        1 - eps / 8 - 3 * eps**2 / 32 - 173 * eps**3 / 1024, abs=2e-8
    )


@pytest.mark.slow
def test_no_fold_is_missed_on_the_way_to_a_saddle_focus():
    chua = lambda t, u, a: [a * (u[1] - u[0] ** 3 / 16 + u[0] / 6), u[0] - u[1] + u[2], -14 * u[1]]
    small = jo.orbit_from_hopf(jo.VectorField(chua, 6.5), [1.63, 0, -1.63], "args")
    branch = jo.continue_orbit(small, "args", (5, 12))
    assert branch.stop_reasons == ("hopf_point", "period_exploded")
    periods = [point.orbit.period for point in branch.bifurcations if point.kind == "fold"]
    # Each fold adds half a turn round the origin.
    a = branch.values[-1]
    frequency = np.linalg.eigvals([[a / 6, a, 0], [1, -1, 1], [0, -14, 0]]).imag.max()
    assert len(periods) >= 9
    np.testing.assert_allclose(np.diff(periods)[2:], np.pi / frequency, rtol=0.02)


def test_a_double_homoclinic_end():
    entry = LITERATURE["lorenz/viswanath/AB"]
    orbit = jo.find_orbit(systems.Lorenz(), entry["x0"], entry["period"])
    branch = jo.continue_orbit(orbit, "rho", (10, 28))
    assert branch.stop_reasons == ("period_exploded", "bound")
    assert branch.values[0] == pytest.approx(13.92656, abs=1e-4)
    assert len(branch) < 100


@pytest.mark.slow
def test_through_deep_troughs():
    small = jo.orbit_from_hopf(jo.VectorField(predator_prey, 1.8), [0.43, 1.1], "args")
    branch = jo.continue_orbit(small, "args", (1, 15))
    assert branch.stop_reasons == ("hopf_point", "bound")
    assert branch.orbits.period[-1] == pytest.approx(predator_prey_cycle(15.0).ts[-1], rel=1e-9)


@pytest.mark.slow
def test_single_precision():
    code = """
        import json, jax, jaxorbit as jo
        orbit = jo.find_orbit(jo.systems.Rossler(0.2, 0.2, 2.6), [4, 1, 2], 5.7)
        branch = jo.continue_orbit(orbit, "c", (2.6, 3.1))
        rotor = jo.VectorField(lambda t, x, _: 2 - jax.numpy.sin(x), angles=(0,))
        turns = jo.find_orbit(rotor, [0.0], 3.6).winding.tolist()
        values = [point.value for point in branch.bifurcations]
        print(json.dumps([branch.stop_reasons, values, turns]))
    """
    reasons, values, turns = output_of(start_python(code, JAX_ENABLE_X64="0"))
    assert reasons == ["bound", "bound"] and turns == [1]
    assert values == pytest.approx([LITERATURE["rossler/PD1"]["params"]["c"]], rel=1e-4)


def test_the_limit_on_points(table1):
    branch = jo.continue_orbit(table1, "c", (2, 5), max_points=3, max_step=0.01)
    assert branch.stop_reasons == ("max_points", "max_points")
    assert len(branch) == 7


@pytest.mark.parametrize(
    ("parameter", "bounds", "message"),
    [
        ("d", (3, 4), "a, b, c"),
        ("c", (4, 5), "outside the bounds"),
        ("c", (3, np.inf), "finite"),
        ("period", (5, 7), "conservative"),
    ],
)
def test_bad_input_is_named(table1, parameter, bounds, message):
    with pytest.raises(ValueError, match=message):
        jo.continue_orbit(table1, parameter, bounds)


@pytest.mark.slow
def test_multipliers_barely_off_the_circle_are_still_told_apart():
    def field(t, x, p):
        growth, rate = 1 - x[0] ** 2 - x[1] ** 2, 1e-6 * p
        cycle = [growth * x[0] - x[1], growth * x[1] + x[0]]
        return [*cycle, rate * x[2] - 0.3 * x[3], rate * x[3] + 0.3 * x[2]]

    orbit = jo.find_orbit(jo.VectorField(field, -1.0), [1, 0, 0, 0], 6.3)
    branch = jo.continue_orbit(orbit, "args", (-1, 1))
    is_clear = abs(branch.values) > 0.05
    np.testing.assert_array_equal(branch.stable[is_clear], branch.values[is_clear] < 0)
    assert kinds(branch) == ["torus"]


@pytest.mark.slow
def test_a_hopf_point_whose_smallest_orbits_are_lost_in_rounding():
    """In Hindmarsh and Rose's neuron, y hardly takes part in the mode at this one."""

    def field(t, x, current):
        rate = x[1] - x[0] ** 3 + 3 * x[0] ** 2 + current - x[2]
        return [rate, 1 - 5 * x[0] ** 2 - x[1], 0.01 * (4 * (x[0] + 1.6) - x[2])]

    orbit = jo.orbit_from_hopf(jo.VectorField(field, 5.39), [0, 1, 6.39], "args")
    current = float(orbit.system.args)
    rate = lambda t, x: field(t, x, current)
    path = integrate(rate, orbit.x0, orbit.period, atol=1e-15)
    assert np.all(abs(path.y[:, -1] - orbit.x0) < 1e-7 * np.ptp(path.y, axis=1))
    assert current == pytest.approx(5.3887, abs=1e-2)
