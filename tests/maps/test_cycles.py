import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from map_models import Circle, Henon, Lattice, Logistic, Tent, two_cycle
from numpy.testing import assert_allclose

import jaxorbit as jo

# Hénon (1976).
HENON_4 = [1.125069936536, -0.706766777219, 0.638193992627, 0.217761765719]


def test_a_cycle_with_its_points_and_multipliers():
    cycle = jo.find_orbit(Henon(), [1.125, 0.065], 4)
    assert cycle.period == 4 and cycle.period.dtype.kind == "i" and cycle.error < 1e-12
    ts, xs = cycle.sample()
    assert ts.tolist() == [0, 1, 2, 3] and ts.dtype.kind == "i"
    assert_allclose(xs[:, 0], HENON_4, atol=1e-12)
    assert_allclose(cycle.evaluate([-1, 4, 4001])[:, 0], np.take(HENON_4, [3, 0, 1]), atol=1e-12)
    assert cycle.sample(2).ts.tolist() == [0, 2]
    found = jo.floquet(cycle)
    assert_allclose(found.multipliers, [-8.639444604898, -0.000937560268], atol=1e-11)
    assert len(found.nontrivial) == 2 and not found.stable and "period      4" in repr(cycle)


@pytest.mark.parametrize(("guess", "x"), [((-1, -0.3), -1.131354477090), ((0, 0), 0.631354477090)])
def test_fixed_points(guess, x):
    assert_allclose(jo.find_orbit(Henon(), guess, 1).x0, [x, 0.3 * x], atol=1e-12)
    rest = jo.find_equilibrium(Henon(), guess)
    assert_allclose(rest.x[0], x, atol=1e-12)
    assert_allclose(np.sort(rest.eigenvalues.real), np.sort(np.roots([1, 2.8 * x, -0.3])))


@pytest.mark.parametrize("guess", [0.0, 0.1, -1e-9])
def test_a_fixed_point_at_zero(guess):
    point = jo.find_orbit(Logistic(0.5), guess, 1)
    assert abs(point.x0) < 1e-14 and jo.floquet(point).max_multiplier == pytest.approx(0.5)


def test_a_superstable_point_has_a_multiplier_of_zero_with_a_derivative():
    multiplier = lambda r: jo.floquet(jo.find_orbit(Logistic(r), 0.5, 1)).multipliers[0].real
    assert_allclose(jax.value_and_grad(multiplier)(2.0), [0, -1], atol=1e-12)


def test_a_long_unstable_cycle_converges():
    n = 200
    # At r = 4, x = sin²(πθ) doubles θ, whose binary digits are then those that repeat.
    digits = np.random.default_rng(0).integers(0, 2, n)
    exact = np.array([np.roll(digits, -k) @ 0.5 ** np.arange(1, n + 1) for k in range(n)])
    exact = np.sin(np.pi * exact) ** 2
    rough = exact * (1 + 1e-5 * np.random.default_rng(1).normal(size=n))
    cycle = jo.find_orbit(Logistic(4.0), jo.Trajectory(np.arange(n), rough))
    assert cycle.period == n
    assert_allclose(cycle.sample().xs, exact, atol=1e-10)
    assert jo.floquet(cycle).exponents[0].real == pytest.approx(np.log(2), abs=1e-9)


def test_other_guesses():
    cycle = jo.find_orbit(Logistic(), 0.5, 2)
    closed = jo.Trajectory(np.arange(3), two_cycle(3.2)[[0, 1, 0]] + 1e-3)
    assert jo.find_orbit(Logistic(), closed).period == 2
    assert_allclose(jo.find_orbit(Logistic(3.3), cycle).sample().xs, two_cycle(3.3))
    thrice = jo.find_orbit(Logistic(), cycle, 6)
    assert thrice.period == 6
    assert_allclose(jo.minimal_period(thrice).sample().xs, two_cycle(3.2))


@pytest.mark.parametrize(("r", "period"), [(2.5, 1), (3.2, 2), (3.5, 4), (3.83, 3)])
def test_without_a_period_it_finds_the_attractor(r, period):
    cycle = jo.find_orbit(Logistic(r), 0.3)
    assert cycle.period == period == len(cycle.sample().ts) and jo.floquet(cycle).stable


def point_and_multiplier(r):
    cycle = jo.find_orbit(Logistic(r), 0.5, 2)
    return jnp.stack([cycle.sample().xs[0], jo.floquet(cycle).multipliers[0].real])


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    rs, exact = np.array([3.15, 3.2, 3.3]), lambda r: np.array([two_cycle(r)[0], 4 + 2 * r - r**2])
    both = lambda r: (point_and_multiplier(r), jax.jacrev(point_and_multiplier)(r))
    values, slopes = jax.jit(jax.vmap(both))(rs)
    assert_allclose(values, [exact(r) for r in rs], atol=1e-12)
    assert_allclose(slopes, [exact(r + 1e-20j).imag * 1e20 for r in rs], atol=1e-10)
    slope = jax.grad(lambda r: jo.find_orbit(Logistic(r), 0.5, 2).x0)(3.2)
    assert slope == pytest.approx(float(slopes[1, 0]), rel=1e-10)


@pytest.mark.slow
def test_second_derivatives():
    assert jax.hessian(lambda r: point_and_multiplier(r)[1])(3.2) == pytest.approx(-2, abs=1e-8)


def test_a_batch_of_several_periods():
    found = jo.find_orbits(
        Logistic(3.83), [[0.7], [0.37], [0.89], [0.514], [0.74]], [1, 2, 2, 3, 2]
    )
    assert found.success.all() and found.period.tolist() == [1, 2, 2, 3, 2]
    assert_allclose(found[1].sample().xs[:, 0], two_cycle(3.83))
    assert found.unique().period.tolist() == [1, 2, 3]
    assert jo.floquet(found).stable.tolist() == [False, False, False, True, False]
    swept = jo.find_orbits(Logistic(), 0.5, 2, sweep={"r": [3.15, 3.3]})
    assert_allclose(swept.x0, [two_cycle(r)[0] for r in (3.15, 3.3)])


def test_a_design_problem():
    peak = lambda cycle: cycle.sample().xs[1] - 0.82
    cycle = jo.find_orbit(Logistic(), 0.5, 2, free="r", constraints=peak)
    assert two_cycle(float(cycle.system.r))[1] == pytest.approx(0.82, abs=1e-10)


def test_a_piecewise_map():
    cycle = jo.find_orbit(Tent(), 0.42, 2)
    assert_allclose(cycle.sample().xs, np.array([1.8, 1.8**2]) / (1 + 1.8**2))
    assert_allclose(jo.floquet(cycle).multipliers, [-(1.8**2)])


class Shift(jo.Map):
    def __call__(self, x):
        return 2 * x % 1


class AngleShift(jo.Map):
    angles = {0: 1.0}

    def __call__(self, x):
        return 2 * x


def test_a_jump_is_no_fixed_point():
    # Just below 1 the gap is as small as one likes, but 1 goes to 0.
    for guess in (0.9, 1 - 1e-13):
        point = jo.find_orbit(Shift(), guess, 1, throw=False)
        assert not point.success or point.x0 == 0
    assert_allclose(jo.find_orbit(Shift(), 0.14, 3).sample().xs, np.array([1, 2, 4]) / 7)


def test_an_expanding_angle_keeps_its_digits():
    exact = np.array([pow(2, k, 101) / 101 for k in range(100)])
    cycle = jo.find_orbit(AngleShift(), jo.Trajectory(np.arange(100), exact + 1e-4))
    assert_allclose(cycle.sample().xs % 1, exact, atol=1e-11)


@pytest.mark.parametrize("wraps", [True, False])
def test_angles(wraps):
    cycle = jo.find_orbit(Circle(wraps=wraps), 0.02, 2)
    assert_allclose(np.cos(2 * np.pi * cycle.sample().xs), [1, -1])
    assert_allclose(jo.floquet(cycle).multipliers, [1 - 0.8**2])
    assert cycle.winding == (0 if wraps else 1)
    assert cycle.evaluate(5) == pytest.approx(0.5 if wraps else 2.5)
    # A guess may give each point any turn.
    scattered = jo.find_orbit(Circle(wraps=wraps), jo.Trajectory([0, 1], np.array([0.01, 3.5])))
    assert_allclose(jax.jit(lambda one: one.sample().xs)(scattered), [0, 0.5], atol=1e-12)


class Drift(jo.Map):
    def __call__(self, x):
        return x + 1 + x**2


def test_failures_have_names():
    assert not jo.find_orbit(Drift(), 0.3, 1, throw=False).success
    assert not jo.find_equilibrium(Drift(), 0.3, throw=False).success
    with pytest.raises(jo.OrbitError, match="nonfinite"):
        jo.find_orbit(Drift(), 0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 2.5}, "positive integer"),
        ({"period": 0}, "positive"),
        ({"period": -2}, "positive"),
        ({"period": 2, "steps": 8}, "not integrated"),
        ({"period": 2, "solver": jo.Radau9()}, "not integrated"),
        ({"period": 2, "segments": 4}, "takes no `segments`"),
        ({"period": 2, "free": "period"}, "whole number of steps"),
    ],
)
def test_what_means_nothing_for_a_map_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jo.find_orbit(Logistic(), 0.5, **options)


def test_other_refusals():
    cycle = jo.find_orbit(Logistic(), 0.5, 2)
    with pytest.raises(ValueError, match="whole numbers"):
        cycle.evaluate(0.5)
    with pytest.raises(ValueError, match="positive integer"):
        jo.find_orbits(Logistic(), [[0.5], [0.5]], [2, 1.5])
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda n: jo.find_orbit(Logistic(), 0.5, n).x0)(2)
    with pytest.raises(ValueError, match="map has no phase response"):
        jo.phase_response(cycle, 2)


def test_a_lattice_of_a_thousand_maps():
    guess = 0.5 + 0.02 * np.random.default_rng(0).normal(size=1000)
    cycle = jo.find_orbit(Lattice(), guess, 2)
    assert_allclose(cycle.x0, two_cycle(3.2)[0], atol=1e-10)
    waves = 1 - 0.3 * (1 - np.cos(2 * np.pi * np.array([0, 1, 1, 2, 2, 3]) / 1000))
    assert_allclose(jo.floquet(cycle, 6).multipliers, 0.16 * waves**2, atol=1e-9)
    slope = jax.grad(lambda r: jo.find_orbit(Lattice(r), cycle).x0.mean())(3.2)
    assert slope == pytest.approx(two_cycle(3.2 + 1e-20j)[0].imag * 1e20, rel=1e-7)


def test_files_and_pickles(tmp_path):
    cycle = jo.find_orbit(Henon(), [1.125, 0.065], 4)
    jo.save(tmp_path / "cycle", cycle)
    for copy in (jo.load(tmp_path / "cycle", Henon(1.0)), pickle.loads(pickle.dumps(cycle))):
        assert copy.period == 4
        assert_allclose(copy.sample().xs[:, 0], HENON_4, atol=1e-12)

    class Flow(jo.System):
        a: float = 1.4
        b: float = 0.3

        def __call__(self, t, x):
            return jnp.array(Henon(self.a, self.b)(x)) - x

    with pytest.raises(ValueError, match="another kind"):
        jo.load(tmp_path / "cycle", Flow())
