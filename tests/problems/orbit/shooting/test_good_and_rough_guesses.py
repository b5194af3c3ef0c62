import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PAPER, gap, integrate, lorenz, predator_prey, predator_prey_cycle, rounded

import jaxorbit as jo
from jaxorbit.systems import CR3BP, Lorenz, Rossler, VanDerPol

# From JPL's catalogue of periodic orbits.
HALO = np.array([0.9932573612007618, 0, -0.1408376245280256, 0, -0.029221800669264164, 0])
HALO_PERIOD = 1.0008722606044334
# Li and Liao (2017): the first body's velocity, and the period.
THREE_BODY = {
    "I.A.2": (0.3068934205, 0.1255065670, 6.2346748391),
    "I.B.2": (0.4059155671, 0.230163126, 13.8671234361),
    "I.B.3": (0.0833000718, 0.1278892555, 10.4648495256),
}
EACH_WAY = pytest.mark.parametrize(
    ("digits", "fix"), [(16, ["period"]), (16, []), (6, ["period"]), (6, [])]
)


def from_digits(system, x0, period, digits, fix):
    return jo.find_orbit(
        system, rounded(x0, digits), period if fix else rounded(period, digits), fix=fix
    )


@EACH_WAY
def test_a_near_rectilinear_halo(digits, fix):
    orbit = from_digits(CR3BP(), HALO, HALO_PERIOD, digits, fix)
    allowed = 1e-8 if fix or digits == 16 else 1e-4
    np.testing.assert_allclose(orbit.x0, HALO, atol=allowed)
    assert CR3BP().jacobi(orbit.x0) == pytest.approx(3.1041979037322, abs=allowed)
    if fix:
        multipliers = np.asarray(jo.floquet(orbit).multipliers)
        for expected in (-0.00142076 + 0.99999899j, 0.84863145 + 0.52898455j):
            assert abs(multipliers - expected).min() < 1e-6


def three_bodies(t, state, xp=jnp):
    offsets = state[:6].reshape(1, 3, 2) - state[:6].reshape(3, 1, 2)
    distances = xp.sum(offsets**2, -1) + xp.eye(3)
    return xp.append(state[6:], xp.sum(offsets / distances[..., None] ** 1.5, 1))


@EACH_WAY
@pytest.mark.parametrize("name", THREE_BODY)
@pytest.mark.slow
def test_three_bodies_with_close_approaches(name, digits, fix):
    u, v, period = THREE_BODY[name]
    x0 = np.array([-1, 0, 1, 0, 0, 0, u, v, u, v, -2 * u, -2 * v])
    orbit = from_digits(three_bodies, x0, period, digits, fix)
    np.testing.assert_allclose(orbit.x0, x0, atol=1e-6 if digits == 16 else 1e-4)
    if digits == 6 and not fix:
        assert gap(lambda t, x: three_bodies(t, x, np), orbit) < 1e-7


@pytest.mark.slow
def test_nine_in_ten_points_of_the_attractor_lead_to_an_orbit():
    points = integrate(lorenz, [1, 1, 20], 220, rtol=1e-6, t_eval=np.linspace(20, 220, 500)).y.T
    for period in (2.3, 3.8, 5.3):
        orbits = jo.find_orbits(Lorenz(), points, period)
        assert orbits.success.mean() >= 0.9
        assert all(gap(lorenz, orbit) < 1e-7 for orbit in orbits[orbits.success][::60])


@pytest.mark.parametrize("segments", [4, 8, 32])
def test_a_trough_away_from_zero_never_passes_at_the_wrong_depth(segments):
    shifted, cycle = lambda t, x: predator_prey(t, x - 1, 10.0), predator_prey_cycle(10.0)
    for stretch in (0.9, 1.001):
        guess = jo.Trajectory(stretch * cycle.ts, cycle.xs + 1)
        for tol in (1e-4, 1e-5, 1e-7):
            orbit = jo.find_orbit(shifted, guess, segments=segments, tol=tol, throw=False)
            assert not orbit.success or orbit.period == pytest.approx(cycle.ts[-1], rel=tol)


@pytest.mark.parametrize("tol", [1e-5, 1e-10])
def test_the_deepest_pulse_on_eight_segments(tol):
    entry, at_peak = PAPER["pulse0"], lambda orbit: orbit.system(0, orbit.x0)[2]
    a, b, c = (entry["params"][name] for name in "abc")
    options = {"fix": "state", "free": ["a", "b", "c"], "constraints": at_peak, "segments": 8}
    orbit = jo.find_orbit(Rossler(a, 3 * b, c), entry["x0"], entry["period"], tol=tol, **options)
    assert orbit.system.b == pytest.approx(b, rel=tol, abs=0)


def test_a_loose_tolerance_is_met():
    orbit = jo.find_orbit(Rossler(), [2.7, 3.5, 3.0], 5.9, segments=8, tol=1e-2)
    assert orbit.period == pytest.approx(PAPER["table1"]["period"], rel=1e-2)


def test_a_path_that_runs_out_along_the_slow_manifold_is_not_taken_for_stiffness():
    orbit = jo.find_orbit(VanDerPol(3.0), [4.054, -6.426], 9.273)
    assert not orbit._curve.propagator.is_implicit
    assert gap(lambda t, x: [x[1], 3 * (1 - x[0] ** 2) * x[1] - x[0]], orbit) < 1e-8


def test_a_long_unstable_orbit_is_kept_when_given_to_many_digits():
    x0, period = [-7.533598127306891, -12.876470646252114, 15.152823452630138], 14.50003773509065
    orbit = jo.find_orbit(Lorenz(), x0, period)
    assert orbit.period == pytest.approx(period, rel=1e-10)
    assert gap(lorenz, orbit) < 1e-4
