import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from switching_models import Junction, Pendulum

import jaxorbit as jo

JUNCTION_PERIOD = 2.6574358795
ROTATION = [-0.04814654, 0.76264858]


def test_a_josephson_junction():
    orbit = jo.find_orbit(Junction(), [0.0, 0.0])
    assert orbit.period == pytest.approx(JUNCTION_PERIOD, abs=1e-9)
    assert orbit.winding.tolist() == [1]
    assert jo.floquet(orbit).max_multiplier == pytest.approx(np.exp(-JUNCTION_PERIOD / 2), abs=1e-9)
    later = orbit.evaluate(0.4 - 2 * orbit.period) - orbit.evaluate(0.4)
    np.testing.assert_allclose(later, [-4 * np.pi, 0], atol=1e-9)


def test_whole_turns_make_no_other_orbit():
    found = jo.find_orbits(Junction(), [[0, 2.3], [7, 2.0], [-20, 2.5]], [2.6, 2.7, 8.0])
    assert found.success.all()
    assert found[2].winding.tolist() == [3]
    assert jo.minimal_period(found[2]).winding.tolist() == [1]
    np.testing.assert_allclose(found.unique().period, [JUNCTION_PERIOD], atol=1e-9)


def test_a_period_of_ones_own():
    phase = lambda t, x, _: 1.25 - jnp.sin(2 * np.pi * x)
    orbit = jo.find_orbit(jo.VectorField(phase, angles={0: 1.0}), [0.3])
    assert orbit.period == pytest.approx(4 / 3, abs=1e-10)


def test_an_undeclared_angle_is_named():
    with pytest.raises(jo.OrbitError, match=r"angles = \(0,\)"):
        jo.find_orbit(lambda t, x: Junction()(t, x), [0.0, 0.0])


def test_angles_that_only_turn_together_are_sent_to_symmetry():
    def on_a_spring(t, x, _):
        own = jnp.stack([jnp.array(Junction()(t, x[part])) for part in np.array([[0, 2], [1, 3]])])
        return jnp.concatenate([own[:, 0], own[:, 1] + 0.2 * (x[1::-1] - x[:2])])

    system, guess = jo.VectorField(on_a_spring, angles=(0, 1)), [0, 0, 2.3, 2.3]
    with pytest.raises(jo.OrbitError, match=r"components \[0, 1\].*symmetry="):
        jo.find_orbit(system, guess, 2.6)
    turn = np.array([2 * np.pi, 2 * np.pi, 0, 0])
    in_step = jo.find_orbit(system, guess, 2.6, symmetry=lambda x: x + turn)
    assert in_step.period == pytest.approx(JUNCTION_PERIOD, abs=1e-9)


@pytest.mark.slow
def test_a_driven_pendulum_and_its_doubling():
    orbit = jo.find_orbit(Pendulum(), [-0.05, 0.76])
    np.testing.assert_allclose(orbit.x0, ROTATION, atol=1e-8)
    assert orbit.winding.tolist() == [-1]
    assert jo.floquet(orbit).stable
    branch = jo.continue_orbit(orbit, "g", (1.28, 1.36))
    doublings = [point.value for point in branch.bifurcations if point.kind == "period_doubling"]
    assert min(abs(np.array(doublings) - 1.29006284)) < 1e-7


@pytest.mark.slow
def test_the_search_finds_a_rotation_once():
    np.testing.assert_allclose(jo.search_orbits(Pendulum(), [0, 0.7], 10).x0, [ROTATION], atol=1e-8)


def test_a_plot_keeps_an_angle_within_one_turn():
    (line,) = jo.plot.orbit(jo.find_orbit(Junction(), [20.0, 2.3], 8.0)).lines
    plt.close()
    angles = line.get_xdata()
    assert np.isnan(angles).sum() == 3
    np.testing.assert_allclose([np.nanmin(angles), np.nanmax(angles)], [-np.pi, np.pi], atol=0.05)
