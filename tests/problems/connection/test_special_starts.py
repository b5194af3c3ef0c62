import functools

import numpy as np
import pytest
from connection_models import BOGDANOV_HOMOCLINICS, Bogdanov
from diagram_models import Bautin, equilibria, only

import jaxorbit as jo


@functools.cache
def takens():
    fold = only("fold", equilibria(Bogdanov(), [1.1, 0], "b1", (-0.5, 0.5)).bifurcations)
    return only("bogdanov_takens", jo.continue_bifurcation(fold, "b2", (-1.5, 1)).points)


def test_the_local_curves_of_a_bogdanov_takens_point():
    hopf, fold = (jo.switch_branch(takens(), kind) for kind in ("hopf", "fold"))
    assert (hopf.kind, hopf.parameter, hopf.supercritical) == ("hopf", "b1", True)
    assert abs(hopf.value) < 1e-12 and -0.05 < hopf.equilibrium.system.b2 < 0
    assert fold.value == pytest.approx(float(fold.equilibrium.system.b2) ** 2 / 4, rel=1e-9)
    assert jo.continue_bifurcation(hopf, "b2", (-1, 1)).stop_reasons == ("bound", "bogdanov_takens")


def test_the_homoclinics_of_a_bogdanov_takens_point():
    curve = jo.continue_bifurcation(jo.switch_branch(takens(), "homoclinic"), "b2", (-1, 1))
    assert curve.stop_reasons == ("bound", "bogdanov_takens")
    np.testing.assert_allclose(curve.points[0].values, 0, atol=1e-12)
    for b2, b1 in BOGDANOV_HOMOCLINICS.items():
        assert curve.at(b2)[0].value == pytest.approx(b1, abs=1e-12)
    # Bogdanov's own law, between the curve's last loop and its end.
    assert curve.at(-1e-3)[0].value == pytest.approx(-6 / 25 * 1e-6, rel=1e-3)
    assert abs(jo.switch_branch(curve.points[0], "hopf").value) < 1e-12


def test_a_kind_must_suit_the_point():
    for kind in (None, "torus"):
        with pytest.raises(ValueError, match="'fold' or 'hopf' or 'homoclinic'"):
            jo.switch_branch(takens(), kind)
    with pytest.raises(ValueError, match="No curve can be started at a cusp"):
        jo.switch_branch(jo.SpecialPoint("cusp", np.zeros(2)), "fold")
    with pytest.raises(ValueError, match="leave it out"):
        jo.switch_branch(jo.switch_branch(takens(), "hopf"), "fold")


@pytest.mark.slow
def test_the_folds_of_orbits_of_a_bautin_point(tmp_path):
    (hopf,) = equilibria(Bautin(), [0, 0], "a", (-1, 1)).bifurcations
    jo.save(path := tmp_path / "curve.npz", jo.continue_bifurcation(hopf, "b", (-1, 1)))
    fold = jo.switch_branch(only("bautin", jo.load(path, Bautin()).points), "fold")
    b = float(fold.orbit.system.b)
    assert 0 < b < 0.1 and fold.value == pytest.approx(-(b**2) / 4, abs=1e-10)
    curve = jo.continue_bifurcation(fold, "b", (b, 0.5))
    assert curve.values[-1] == pytest.approx([-1 / 16, 0.5], abs=1e-9)


class ZeroHopf(jo.System):
    """With s = 1, its circles at z = 0 and r² = -a have a torus point where b = 0."""

    s: float
    a: float = -0.01
    b: float = 0.05

    def __call__(self, t, x):
        z, u, v = x
        growth = self.b - self.s * z + z**2 / 2
        return [self.a + z**2 + u**2 + v**2, growth * u - v, growth * v + u]


def zero_hopf(s, kind):
    branch = equilibria(ZeroHopf(s), [-0.1, 0, 0], "a", (-0.05, 0.05))
    curve = jo.continue_bifurcation(only(kind, branch.bifurcations), "b", (-0.1, 0.1))
    return only("zero_hopf", curve.points)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fold", "hopf"])
def test_the_torus_of_a_zero_hopf_point(kind):
    torus = jo.switch_branch(zero_hopf(1.0, kind), "torus")
    z, u, v = np.asarray(torus.orbit.x0)
    assert torus.kind == "torus" and -0.005 < torus.value < 0
    np.testing.assert_allclose([torus.orbit.system.b, z, u**2 + v**2 + torus.value], 0, atol=1e-10)
    with pytest.raises(ValueError, match="neutral saddles"):
        jo.switch_branch(zero_hopf(-1.0, kind), "torus")


class DoubleHopf(jo.System):
    """The first mode's circle r² = a loses its stability to the second at b = 2a."""

    a: float = -0.2
    b: float = -0.3

    def __call__(self, t, x):
        first, second = x[0] ** 2 + x[1] ** 2, x[2] ** 2 + x[3] ** 2
        p, q = self.a - first - 3 * second, self.b - 2 * first - second
        return [p * x[0] - x[1], p * x[1] + x[0], q * x[2] - 1.37 * x[3], q * x[3] + 1.37 * x[2]]


@pytest.mark.slow
def test_the_torus_of_a_double_hopf_point():
    (hopf,) = equilibria(DoubleHopf(), np.zeros(4), "a", (-1, 1)).bifurcations
    point = only("double_hopf", jo.continue_bifurcation(hopf, "b", (-1, 1)).points)
    torus = jo.switch_branch(point, "torus")
    assert 0 < torus.value < 0.05 and torus.orbit.period == pytest.approx(2 * np.pi)
    assert torus.orbit.system.b == pytest.approx(2 * torus.value, abs=1e-10)
