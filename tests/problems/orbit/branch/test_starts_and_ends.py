"""Branches of orbits from singular points, through close events, and up to infinite periods."""

import jax.numpy as jnp
import numpy as np
import pytest
from branch_models import events, model

import jaxorbit as jo


def bautin(x, p):
    growth = p + 2 * (x @ x) - (x @ x) ** 2
    return [growth * x[0] - x[1], growth * x[1] + x[0]]


def with_mode(rate):
    """The unit circle, and a third component with this rate."""

    def field(x, p):
        growth = 1 - x[0] ** 2 - x[1] ** 2
        return [growth * x[0] - x[1], growth * x[1] + x[0], rate(x[2], p)]

    return field


@pytest.mark.parametrize("shift", [None, 1e-7, 1e-4])
def test_a_fold_or_its_neighbour_is_a_start(shift):
    if shift is None:
        outer = jo.find_orbit(model(bautin, -0.5), [1.3, 0], 6.3)
        start = jo.continue_orbit(outer, "args", (-2, -0.5)).bifurcations[0].orbit
    else:
        start = jo.find_orbit(model(bautin, shift**2 - 1), [(1 + shift) ** 0.5, 0], 2 * np.pi)
    branch = jo.continue_orbit(start, "args", (-2, -0.5))
    assert sorted(float(one.x0 @ one.x0) for one in branch.at(-0.75)) == pytest.approx([0.5, 1.5])
    assert events(branch) == [("fold", pytest.approx(-1))]
    assert len(branch.values) < 100


def test_a_branch_point_is_a_start():
    orbit = jo.find_orbit(model(with_mode(lambda z, p: p * z - z**3), -0.5), [1, 0, 0], 6.3)
    (point,) = jo.continue_orbit(orbit, "args", (-1, 1)).bifurcations
    branch = jo.continue_orbit(point.orbit, "args", (-1, 1))
    assert branch.stop_reasons == ("bound", "bound")
    assert events(branch) == [("branch_point", pytest.approx(0, abs=1e-7))]


def test_an_imperfect_pitchfork_is_followed_on_its_own_branch():
    orbit = jo.find_orbit(model(with_mode(lambda z, p: 1e-6 + p * z - z**3), -0.5), [1, 0, 0], 6.3)
    branch = jo.continue_orbit(orbit, "args", (-1, 1))
    assert [float(one.x0[2]) for one in branch.at(0.25)] == pytest.approx([0.500002])
    assert not branch.bifurcations


@pytest.mark.slow
def test_three_torus_points_close_together():
    def rate(x, p):
        own, growth = 1 - x[0] ** 2 - x[1] ** 2, (p - 1) * (p - 1.01) * (p - 1.02)
        return [
            own * x[0] - x[1],
            own * x[1] + x[0],
            growth * x[2] - 0.3 * x[3],
            growth * x[3] + 0.3 * x[2],
        ]

    branch = jo.continue_orbit(jo.find_orbit(model(rate, 0.2), [1, 0, 0, 0], 6.3), "args", (0, 2))
    assert events(branch) == [("torus", pytest.approx(p)) for p in (1, 1.01, 1.02)]


@pytest.mark.slow
def test_two_multipliers_cross_together():
    def rate(x, p):
        own, z = 1 - x[0] ** 2 - x[1] ** 2, x[2:]
        return [own * x[0] - x[1], own * x[1] + x[0], *(z * (p - z**2 - 0.5 * z[::-1] ** 2))]

    orbit = jo.find_orbit(model(rate, -0.3), [1, 0, 0, 0], 6.3)
    diagram = jo.bifurcation_diagram(orbit.system, orbit, "args", (-0.3, 0.3))
    assert events(diagram) == [("branch_point", pytest.approx(0, abs=1e-7))]
    found = [
        tuple(np.asarray(one.x0)[2:].round(5) + 0.0) for b in diagram.branches for one in b.at(0.2)
    ]
    assert len(found) == len(set(found)) == 9


def test_a_frequency_of_zero_ends_the_branch():
    orbit = jo.find_orbit(jo.systems.Duffing(0.1, 1.0, 0.0, 1.0, 1.5), [0.0, 0.0])
    branch = jo.continue_orbit(orbit, "omega", (0, 2))
    assert branch.stop_reasons == ("period_exploded", "bound") and branch.values.min() < 0.1


def test_a_rate_of_zero_ends_the_branch():
    rate = lambda x, p: jnp.array([x[0] - x[0] ** 3 / 3 - x[1], p * x[0]])
    branch = jo.continue_orbit(jo.find_orbit(model(rate, 0.5), [2.0, 0.0]), "args", (0, 1))
    assert branch.stop_reasons == ("period_exploded", "bound") and branch.values.min() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(2.7, 2.8), (1.5, 3.2)])
def test_the_halo_pitchfork_is_a_branch_point_whatever_the_bounds(bounds):
    start = [0.82339, 0, 0.0022, 0, 0.12641, 0]
    halo = jo.find_orbit(jo.systems.CR3BP(0.01215058560962404), start, 2.743, fix=[1, 2])
    found = events(jo.continue_orbit(halo, "period", bounds))
    near = {(kind, round(value, 6)) for kind, value in found if abs(value - 2.743) < 1e-3}
    assert near == {("branch_point", 2.742994)}
