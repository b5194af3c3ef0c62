import jax.numpy as jnp
import numpy as np
import pytest
from diagram_models import (
    LORENZ84_START,
    Bautin,
    Brusselator,
    Circuit,
    Cusp,
    Lorenz84,
    Mathieu,
    adaptive_control,
    equilibria,
    kinds,
    lorenz_hopf,
    multipliers_by_scipy,
    only,
)
from scipy import special

import jaxorbit as jo
from jaxorbit import systems
from jaxorbit._backend.arrays import on_host
from jaxorbit._problems.bifurcation import critical

LORENZ84_POINTS = {
    "bogdanov_takens": (1.44671670112, 0.02094016968),
    "bautin": (2.37636008825, 0.05019743201),
    "double_hopf": (2.53322110696, 0.02627394298),
    "zero_hopf": (1.28341929614, 0.000126540834),
}


def test_lorenz_84_has_every_special_point():
    branch = equilibria(Lorenz84(), LORENZ84_START, "F", (1, 3.5))
    first, second, _, fold = (
        jo.continue_bifurcation(point, "T", (-0.1, 0.1)) for point in branch.bifurcations
    )
    assert kinds(first.points) == ["double_hopf", "zero_hopf", "zero_hopf", "double_hopf"]
    assert kinds(second.points) == ["double_hopf", "bautin", "bogdanov_takens"]
    assert second.stop_reasons == ("bound", "bogdanov_takens")
    half = ["bogdanov_takens", "zero_hopf"]
    assert kinds(fold.points) == [*half, "cusp", *half[::-1]]
    for point in (*first.points, *second.points, *fold.points):
        if point.kind != "cusp":
            np.testing.assert_allclose(abs(point.values), LORENZ84_POINTS[point.kind], atol=2e-10)
    assert (fold.kind, fold.parameters) == ("fold", ("F", "T")) and "zero_hopf" in repr(fold)
    assert [point.supercritical for point in second.at(0.04)] == [True, False]


def test_the_hopf_curve_of_lorenz():
    curve = jo.continue_bifurcation(lorenz_hopf(), "sigma", (1, 20))
    rho, sigma = curve.values.T
    np.testing.assert_allclose(rho * (sigma - 11 / 3), sigma * (sigma + 17 / 3), rtol=1e-9)
    assert curve.stop_reasons == ("unbounded", "bound") and not curve.points
    (point,) = curve.at(12.0)
    assert point.value == pytest.approx(12 * 53 / 25, rel=1e-12) and point.supercritical is False
    assert point.equilibrium.system.sigma == 12
    bounded = jo.continue_bifurcation(lorenz_hopf(), "sigma", (1, 20), first_bounds=(0, 30))
    assert bounded.stop_reasons == ("bound", "bound")
    np.testing.assert_array_equal(bounded.values[[0, -1], 0], 30)


def test_the_hopf_curve_of_the_brusselator():
    (hopf,) = equilibria(Brusselator(), [1, 1], "B", (1, 3)).bifurcations
    curve = jo.continue_bifurcation(hopf, "A", (0.2, 3))
    np.testing.assert_allclose(curve.values[:, 0], 1 + curve.values[:, 1] ** 2, rtol=1e-10)
    assert hopf.supercritical and curve.at(2.5)[0].supercritical and not curve.points


def test_a_curve_passes_a_cusp():
    fold = equilibria(Cusp(-1.0, 1.0), [-1.0], "a", (-1, 1)).bifurcations[0]
    curve = jo.continue_bifurcation(fold, "b", (-1, 2))
    np.testing.assert_allclose(only("cusp", curve.points).values, 0, atol=1e-12)
    np.testing.assert_allclose(sorted(p.value for p in curve.at(0.75)), [-0.25, 0.25], rtol=1e-10)


@pytest.mark.slow
def test_a_bautin_point_and_its_folds_of_orbits():
    (hopf,) = equilibria(Bautin(), [0, 0], "a", (-1, 1)).bifurcations
    hopfs = jo.continue_bifurcation(hopf, "b", (-1, 2))
    np.testing.assert_allclose(only("bautin", hopfs.points).values, 0, atol=1e-10)
    (fold,) = jo.continue_orbit(jo.switch_branch(hopf), "a", (-1, 0.1)).bifurcations
    curve = jo.continue_bifurcation(fold, "b", (-1, 2))
    np.testing.assert_allclose(curve.values[:, 0], -(curve.values[:, 1] ** 2) / 4, atol=1e-10)
    assert curve.stop_reasons == ("hopf_point", "bound") and not curve.points
    assert 0 < curve.values[0, 1] < 1e-3


@pytest.mark.slow
def test_the_doubling_curve_of_adaptive_control():
    hopf, doubling = adaptive_control().bifurcations
    assert (hopf.value, doubling.value) == pytest.approx((1, 0.63030200616), abs=1e-10)
    curve = jo.continue_bifurcation(doubling, "beta", (0, 2))
    assert curve.stop_reasons == ("closed_loop", "closed_loop")
    assert kinds(curve.points) == ["resonance_1_2"] * 2
    np.testing.assert_allclose(curve.points[0].values, [0, 1.69871069234], atol=1e-9)
    np.testing.assert_allclose(curve.points[1].values, [0, 0.6782783], atol=1e-7)
    for beta, alpha in ((1.2, 0.48096156568), (1.45971906695, 0.3)):
        np.testing.assert_allclose([p.value for p in curve.at(beta)], [alpha, -alpha], atol=1e-9)
    (tip,) = curve.at(curve.points[0].values[1])[:1]
    assert tip.orbit.period == pytest.approx(4.84183511632, abs=1e-8)
    half = jo.continue_bifurcation(doubling, "beta", (1, 2), first_bounds=(0, 1))
    np.testing.assert_allclose(
        only("resonance_1_2", half.points).values, half.values[-1], atol=1e-9
    )
    point = curve.at(1.2)[0]
    assert jo.switch_branch(point).period == pytest.approx(2 * float(point.orbit.period), rel=1e-2)


@pytest.mark.slow
def test_the_circuit_of_matconts_manual():
    start = [0.00125, -0.001, 0.00052502]
    hopf = only("hopf", equilibria(Circuit(), start, "nu", (-0.9, -0.55)).bifurcations)
    branch = jo.continue_orbit(jo.switch_branch(hopf), "nu", (-0.62, -0.55))
    assert kinds(branch.bifurcations) == ["fold", "torus", "period_doubling"]
    fold, torus, doubling = branch.bifurcations
    assert hopf.value == pytest.approx(-0.589286, abs=5e-7)
    assert (fold.value, doubling.value) == pytest.approx((-0.5844928, -0.6146817), abs=5e-8)
    # The manual's last digit is off by one and a half, as SciPy's multipliers show.
    assert torus.value == pytest.approx(-0.5957504, abs=2e-7)
    np.testing.assert_allclose(abs(multipliers_by_scipy(torus.orbit)), 1, atol=1e-8)

    curve = jo.continue_bifurcation(torus, "eps", (-0.01, 0.01))
    assert kinds(curve.points) == ["resonance_1_1", "resonance_1_4"]
    assert curve.stop_reasons == ("resonance_1_1", "bound")
    (quarter,) = curve.at(curve.points[1].values[1])
    np.testing.assert_allclose(
        np.poly(multipliers_by_scipy(quarter.orbit)), [1, -1, 1, -1], atol=1e-8
    )
    moved = jo.find_bifurcation(Circuit(eps=0.003), torus)
    assert moved.value == pytest.approx(curve.at(0.003)[0].value, abs=1e-10)


@pytest.mark.slow
def test_mathieus_tongues():
    branch = jo.continue_orbit(jo.find_orbit(Mathieu(2.5, 1.0), [0, 1]), "a", (-1, 5))
    edges = [
        (special.mathieu_a, 0),
        *((f, n) for n in (1, 2) for f in (special.mathieu_b, special.mathieu_a)),
    ]
    assert len(branch.bifurcations) == len(edges)
    for point, (edge, order) in zip(branch.bifurcations, edges):
        assert point.kind == ("period_doubling" if order == 1 else "branch_point")
        curve = jo.continue_bifurcation(point, "q", (0.5, 4))
        assert curve.stop_reasons == ("bound", "bound") and not curve.points
        np.testing.assert_allclose(curve.values[:, 0], edge(order, curve.values[:, 1]), atol=1e-8)
    # Both edges of a tongue meet at its tip. That is no resonance, and ends the second tongue's.
    first, second = (jo.continue_bifurcation(branch.bifurcations[i], "q", (0, 2)) for i in (2, 3))
    # The tip is also the bound, and rounding decides whether the last step reaches it.
    at_tip = "bound" if second.values[0, 1] == 0 else "branch_point"
    assert not first.points and second.stop_reasons == (at_tip, "bound")
    np.testing.assert_allclose([first.values[0], second.values[0]], [[1, 0], [4, 0]], atol=5e-3)


@pytest.mark.slow
def test_the_folds_of_orbits_with_a_symmetry():
    half = jo.find_orbit(Bautin(-0.2), [0.85, 0], np.pi, symmetry=lambda x: -x)
    (fold,) = jo.continue_orbit(half, "a", (-0.3, -0.19)).bifurcations
    curve = jo.continue_bifurcation(fold, "b", (0.9, 1.5))
    np.testing.assert_allclose(curve.values[:, 0], -(curve.values[:, 1] ** 2) / 4, atol=1e-10)
    assert curve.stop_reasons == ("bound", "bound")
    assert curve.at(1.2)[0].orbit.period == pytest.approx(np.pi, rel=1e-10)


@pytest.mark.slow
def test_the_cusp_of_a_resonance_curve():
    orbit = jo.find_orbit(systems.Duffing(0.1, 1, 0.2, 0.5, 0.8), [1, 0])
    upper, lower = jo.continue_orbit(orbit, "omega", (0.6, 2.5)).bifurcations
    curve = jo.continue_bifurcation(upper, "gamma", (0, 1))
    assert sorted(p.value for p in curve.at(0.5)) == pytest.approx(
        [lower.value, upper.value], rel=1e-9
    )
    cusp = only("cusp", curve.points)
    assert cusp.values[1] == curve.values[:, 1].min()
    # Harmonic balance puts it at omega = 1 + 3^(1/2) delta / 2.
    assert cusp.values[0] == pytest.approx(1 + 0.05 * 3**0.5, abs=5e-3)
    assert min(abs(multipliers_by_scipy(curve.at(0.3)[0].orbit) - 1)) < 1e-8


@pytest.mark.slow
def test_a_fold_flip_point():
    def field(t, x, p):
        """A circle that folds at a = -1/4, with a Möbius band across it that flips at b = 0."""
        (a, b), squared = p, x[0] ** 2 + x[1] ** 2
        growth, (cosine, sine) = a + squared - squared**2, x[:2] / squared**0.5
        mean, half = (b - 1) / 2, (b + 1) / 2
        return [
            growth * x[0] - x[1],
            growth * x[1] + x[0],
            (mean + half * cosine) * x[2] + (half * sine - 0.5) * x[3],
            (half * sine + 0.5) * x[2] + (mean - half * cosine) * x[3],
        ]

    orbit = jo.find_orbit(jo.VectorField(field, (-0.2, -0.1)), [0.85, 0, 0, 0], 6.3)
    (fold,) = jo.continue_orbit(orbit, "args.0", (-0.3, -0.19)).bifurcations
    curve = jo.continue_bifurcation(fold, "args.1", (-0.2, 0.2))
    np.testing.assert_allclose(only("fold_flip", curve.points).values, [-0.25, 0], atol=1e-10)


@pytest.mark.slow
def test_orbits_and_their_curves_keep_a_total():
    def field(t, x, p):
        """Bautin's normal form, whose `a` is shifted by the total of x[0] and x[2]."""
        rates = Bautin(p[0] + x[0] + x[2], p[1])(t, x)
        return [*rates, -rates[0]]

    system = jo.VectorField(field, (-1.0, 1.0))
    diagram = jo.bifurcation_diagram(system, [0.0, 0, 0.3], "args.0", (-1, 0), depth=1)
    np.testing.assert_allclose([p.value for p in diagram.bifurcations], [-0.3, -0.55], rtol=1e-9)
    np.testing.assert_allclose(
        np.asarray(diagram.branches[1].orbits.x0) @ [1, 0, 1], 0.3, rtol=1e-9
    )
    curve = jo.continue_bifurcation(diagram.bifurcations[1], "args.1", (0.5, 1.5))
    np.testing.assert_allclose(curve.values[:, 0], -0.3 - curve.values[:, 1] ** 2 / 4, rtol=1e-9)
    assert curve.stop_reasons == ("bound", "bound") and not curve.points


def test_a_branch_point_is_followed_only_if_it_persists():
    (pitchfork,) = equilibria(Cusp(0.0, -1.0), [0.0], "b", (-1, 1)).bifurcations
    with pytest.raises(jo.OrbitError, match="does not persist"):
        jo.continue_bifurcation(pitchfork, "a", (-1, 1))
    (pitchfork,) = equilibria(systems.Lorenz(rho=0.5), [0, 0, 0], "rho", (0, 2)).bifurcations
    curve = jo.continue_bifurcation(pitchfork, "sigma", (1, 20))
    np.testing.assert_allclose(curve.values[:, 0], 1, rtol=1e-10)


@pytest.mark.parametrize(
    ("parameter", "options", "message"),
    [
        ("rho", {}, "second parameter"),
        ("gamma", {}, "sigma, rho, beta"),
        ("beta", {}, "outside the bounds"),
        ("sigma", {"first_bounds": (0, 20)}, "rho = 24.7"),
    ],
)
def test_bad_input_is_named(parameter, options, message):
    with pytest.raises(ValueError, match=message):
        jo.continue_bifurcation(lorenz_hopf(), parameter, (5, 30), **options)


class SeasonalPredation(jo.System):
    """Rinaldi, Muratori and Kuznetsov (1993), with a seasonal half saturation."""

    season: float
    saturation: float = 0.3
    forcing_period = 1.0

    def __call__(self, t, x):
        eaten = 2 * x[0] * x[1]
        eaten /= self.saturation * (1 + self.season * jnp.sin(2 * np.pi * t)) + x[0]
        return 2 * np.pi * jnp.array([x[0] * (1 - x[0]) - eaten, eaten - x[1]])


@pytest.mark.slow
def test_a_curve_of_folds_that_shrinks_on_its_way_to_a_doubling():
    diagram = jo.bifurcation_diagram(
        SeasonalPredation(0.5), [0.5, 0.5], "season", (0.1, 0.6), depth=1
    )
    doubling, fold = (
        next(b for b in diagram.bifurcations if b.kind == k) for k in ("period_doubling", "fold")
    )
    curve = jo.continue_bifurcation(fold, "saturation", (0.3, 0.6))
    assert curve.stop_reasons == ("bound", "period_halved")
    season, saturation = curve.values[-1]
    single = jo.find_orbit(SeasonalPredation(season, saturation), doubling.orbit.x0)
    assert abs(jo.floquet(single).multipliers + 1).min() < 1e-4


def test_the_borders_are_found_however_rounding_falls():
    # Some of these become exactly singular when they are shifted by a few rounding errors.
    for errors in range(-70, 10):
        matrix = np.array([[-1, 1], [-0.5, 0.5]]) + errors * np.finfo(float).eps * np.eye(2)
        with on_host():
            right, left = critical._softest(matrix)
        np.testing.assert_allclose([right[0] / right[1], left[0] / left[1]], [1, -0.5])
