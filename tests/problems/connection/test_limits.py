import functools

import jax.numpy as jnp
import numpy as np
import pytest
from connection_models import LORENZ_HOMOCLINIC, MorrisLecar
from scipy.optimize import minimize_scalar

import jaxorbit as jo

pytestmark = pytest.mark.slow


def morris_lecar_fold():
    def current(V):
        m, s = (1 + np.tanh((V + 1.2) / 18)) / 2, (1 + np.tanh((V - 12) / 17.4)) / 2
        return 2 * (V + 60) + 8 * s * (V + 84) + 4 * m * (V - 120)

    return -minimize_scalar(lambda V: -current(V), (-35, -29, -20)).fun


@functools.cache
def neuron(phi):
    return jo.bifurcation_diagram(MorrisLecar(phi=phi), [-60, 0], "I", (-20, 120))


def test_morris_lecar_ends_in_a_homoclinic():
    (limit,) = neuron(0.23).limits
    assert limit.kind == "homoclinic" and limit.value == pytest.approx(35.0067341976, abs=1e-10)
    assert "homoclinic" not in [point.kind for point in neuron(0.23).bifurcations]
    np.testing.assert_allclose(limit.path.xs[-1], limit.equilibrium.x, rtol=1e-4)
    orbit = jo.switch_branch(limit)
    assert orbit.success and orbit.period > 100 and 0 < orbit.system.I - limit.value < 0.01
    ax = jo.plot.branch(neuron(0.23))
    (mark,) = [line for line in ax.lines if line.get_label() == "HOM: homoclinic"]
    assert mark.get_xdata()[0] == limit.value


def test_morris_lecar_ends_in_a_saddle_node_on_the_cycle():
    (limit,) = neuron(0.067).limits
    assert limit.kind == "snic" and limit.value == pytest.approx(morris_lecar_fold(), abs=1e-10)
    orbit = jo.switch_branch(limit)
    assert orbit.period > 400 and 0 < orbit.system.I - limit.value < 0.2
    assert jo.find_bifurcation(MorrisLecar(phi=0.1), limit).value == pytest.approx(limit.value)
    # The fold is still there, but the cycle no longer passes through it.
    assert np.isnan(jo.find_bifurcation(MorrisLecar(phi=0.23), limit, throw=False).value)


def test_an_end_at_max_period_is_followed_to_its_limit():
    orbit = jo.find_orbit(MorrisLecar(50.0, 0.067), [0.0, 0.0])
    branch = jo.continue_orbit(orbit, "I", (30, 51), max_period=100)
    assert branch.values[0] > 44
    assert [(one.kind, one.value) for one in branch.limits] == [
        ("snic", pytest.approx(morris_lecar_fold(), abs=1e-10))
    ]


def test_the_two_kinds_meet_in_a_saddle_node_loop():
    loops, cycles = (
        jo.continue_bifurcation(neuron(phi).limits[0], "phi", (0.05, 0.5)) for phi in (0.23, 0.067)
    )
    assert loops.stop_reasons == ("saddle_node_loop", "bogdanov_takens")
    assert cycles.stop_reasons == ("bound", "saddle_node_loop")
    np.testing.assert_allclose(loops.points[1].values, [-9.949039, 0.390962], atol=1e-6)
    np.testing.assert_allclose(loops.points[0].values, cycles.points[0].values, rtol=1e-9)
    np.testing.assert_allclose(cycles.values[:, 0], morris_lecar_fold(), atol=1e-9)
    ax = jo.plot.branch([loops, cycles])
    assert {"homoclinic", "SNL: saddle-node loop"} < set(ax.get_legend_handles_labels()[1])


@pytest.mark.parametrize("turns", [1, 2], ids=["one wing", "both wings"])
def test_lorenz(turns, tmp_path):
    if turns == 1:
        orbit = jo.orbit_from_hopf(jo.systems.Lorenz(rho=25.0), [8, 8, 24], "rho")
    else:
        orbit = jo.find_orbit(jo.systems.Lorenz(), [-13.76, -19.58, 27], 1.5587)
    jo.save(path := tmp_path / "branch.npz", jo.continue_orbit(orbit, "rho", (10, 28)))
    (limit,) = jo.load(path).limits
    assert limit.kind == "homoclinic" and not np.any(limit.equilibrium.x)
    assert limit.value == pytest.approx(LORENZ_HOMOCLINIC, abs=1e-10)


class Lens(jo.System):
    """At m = 0 the level H = 0 is invariant, and joins the saddles (±1, 0)."""

    m: float = -0.02

    def __call__(self, t, x):
        level = x[1] ** 2 / 2 - (1 - x[0] ** 2) ** 2 / 4
        return [x[1], x[0] ** 3 - x[0] + (self.m - level) * x[1]]


def test_a_heteroclinic_cycle():
    branch = jo.continue_orbit(jo.find_orbit(Lens(), [0.0, 0.68]), "m", (-0.03, 0.03))
    (limit,) = branch.limits
    assert limit.kind == "heteroclinic" and abs(limit.value) < 1e-12
    u, v = np.asarray(limit.path.xs).T
    np.testing.assert_allclose(abs(v), (1 - u**2) / 2**0.5, atol=1e-10)
    assert -1e-3 < jo.switch_branch(limit).system.m < 0


class Rotor(jo.System):
    """With a bias of 1, it has two saddle-nodes in each turn, both at a drive of 1."""

    drive: float = 1.5
    bias: float = 1.0
    angles = (0,)

    def __call__(self, t, x):
        return self.drive - self.bias * jnp.sin(2 * x)


def test_two_saddle_nodes_on_a_circle():
    orbit = jo.find_orbit(Rotor(), jnp.zeros(1))
    (limit,) = jo.continue_orbit(orbit, "drive", (0, 2)).limits
    assert limit.kind == "snic" and limit.value == pytest.approx(1, abs=1e-12)


def test_an_end_that_is_no_connection_is_left_out():
    branch = jo.continue_orbit(jo.find_orbit(Rotor(bias=0.0), jnp.zeros(1)), "drive", (-1, 2))
    assert branch.stop_reasons[0] == "period_exploded"
    with pytest.warns(UserWarning, match="left out of `limits`"):
        assert branch.limits == []
