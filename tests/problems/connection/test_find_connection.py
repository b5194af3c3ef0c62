import jax
import jax.numpy as jnp
import numpy as np
import pytest
from connection_models import PULSE_SPEEDS, Nagumo, Pulse, front, front_speed
from map_models import Henon
from scipy.integrate import solve_ivp

import jaxorbit as jo
from jaxorbit._backend.arrays import on_host
from jaxorbit._problems.connection.mesh import Draft
from jaxorbit._problems.connection.solve import converged, posed
from jaxorbit._problems.equilibrium.steady import Steady


def test_nagumos_front_from_its_equilibria():
    found = front()
    assert (found.kind, found.parameter, found.orbit) == ("heteroclinic", "c", None)
    assert found.value == pytest.approx(front_speed(0.25), rel=1e-11)
    assert found.equilibrium.system.c == found.value and not np.any(found.equilibrium.x)
    ts, xs = map(np.asarray, found.path)
    middle = np.argmin(abs(xs[:, 0] - 0.5))
    shift = ts[middle] + 2**0.5 * np.log(1 / xs[middle, 0] - 1)
    np.testing.assert_allclose(xs[:, 0], 1 / (1 + np.exp((shift - ts) / 2**0.5)), atol=1e-10)
    np.testing.assert_allclose(xs[[0, -1]], [[0, 0], [1, 0]], atol=1e-6)
    assert "heteroclinic at c = 0.3535533906, from [0, 0] to [1, 0]" in repr(found)


@pytest.mark.parametrize(("a", "c", "k"), [(0.1, 0.0, 1.0), (0.5, 2.0, 1.0), (0.8, 1.0, 1e4)])
def test_a_start_far_from_the_answer(a, c, k):
    found = jo.find_connection(Nagumo(a, c, k), [0.01, 0], [0.99, 0], "c")
    assert found.value == pytest.approx(front_speed(a, k), rel=1e-10, abs=1e-11)


def test_a_rough_path_of_two_points_and_the_wrong_duration():
    line = jo.Trajectory([0, 1], [[1, 0], [0, 0]])
    found = jo.find_connection(Nagumo(), [1, 0], [0, 0], "c", guess=line)
    assert found.value == pytest.approx(-front_speed(0.25), rel=1e-10)


@pytest.mark.parametrize("cut", [2e-3, 2e-4])
def test_the_error_covers_the_cutting_off_of_the_tails(cut):
    found = front()
    with on_host():
        steady = Steady(found.equilibrium._field, None, (jo._dynamics.parameters.Slot(1),))
        whole = posed(jax.device_get(found), steady, np.ones(1), np.array([found.value]))
        kept = whole.distances.min(0) > cut
        short = Draft.with_nodes(whole, whole.problem.times[kept], whole.nodes[kept])
        solved = converged(short, 1e-10)
    true = abs(solved.draft.vector[-1] / front_speed(0.25) - 1)
    assert 1e-10 < true <= solved.check.error < 100 * true


@pytest.mark.parametrize(
    ("source", "target", "words"),
    [
        ([0.25, 0], [1, 0], "dimension 2 and .* 1, .* persist over a whole range"),
        ([0, 0], [0.25, 0], "No path arrives"),
        ([0, 0], [1, 0, 0], "two states"),
    ],
)
def test_equilibria_without_an_isolated_connection(source, target, words):
    with pytest.raises(ValueError, match=words):
        jo.find_connection(Nagumo(), source, target, "c")


def test_refusals():
    with pytest.raises(ValueError, match="not hyperbolic"):
        jo.find_connection(Nagumo(c=0.0), [0.25, 0], [1, 0], "c")
    with pytest.raises(TypeError, match="must be a Trajectory"):
        jo.find_connection(Nagumo(), [0, 0], [1, 0], "c", guess=np.zeros((5, 2)))
    with pytest.raises(ValueError, match="every component"):
        jo.find_connection(Nagumo(), [0, 0], [1, 0], "c", guess=jo.Trajectory([0, 1], [0.0, 1.0]))
    for system, name in ((jo.systems.Duffing(), "delta"), (Henon(), "a")):
        with pytest.raises(ValueError, match="depends on t, or is a Map"):
            jo.find_connection(system, [0, 0], [0, 0], name)
    with pytest.raises(ValueError, match="find_bifurcation"):
        jax.jit(lambda a: jo.find_connection(Nagumo(a), [0, 0], [1, 0], "c").value)(0.2)


@pytest.mark.slow
def test_a_loop_that_an_energy_keeps_has_no_value():
    with pytest.raises(jo.OrbitError, match="No isolated connection"):
        jo.find_connection(Nagumo(c=0.0), [0, 0], [0, 0], "a")


@pytest.mark.slow
@pytest.mark.parametrize(("start", "speed"), list(zip((0.4, 0.2), PULSE_SPEEDS)))
def test_the_fast_pulse_and_the_slow(start, speed):
    found = jo.find_connection(Pulse(start), [0, 0, 0], [0, 0, 0], "c")
    assert found.kind == "homoclinic" and found.value == pytest.approx(speed, abs=1e-10)
    ts, xs = map(np.asarray, found.path)
    assert abs(xs[[0, -1]]).max() < 1e-6
    for k in range(0, len(ts) - 4, 97):
        piece = solve_ivp(
            Pulse(found.value), ts[[k, k + 4]], xs[k], "DOP853", rtol=1e-12, atol=1e-14
        )
        np.testing.assert_allclose(piece.y[:, -1], xs[k + 4], atol=1e-9)


@pytest.mark.slow
def test_a_pulse_that_lasts_longer_than_one_shot_has_digits():
    """To first order, its speed falls short of the front's in proportion to epsilon."""
    lags = [
        front_speed(0.2) - jo.find_connection(Pulse(0.4, one), [0, 0, 0], [0, 0, 0], "c").value
        for one in (3e-4, 6e-4)
    ]
    assert lags[1] / lags[0] == pytest.approx(2, rel=0.03)


class Spelled(jo.System):
    """Nagumo's front in odd units, with a total that is conserved and a rate that is fast."""

    c: float = 0.3

    def __call__(self, t, x):
        u, v = 1e4 * x["u"], x["v"] / 1e3
        force = u * (0.25 - u) * x["rest"]
        rates = {"u": v / 1e4, "v": 1e3 * (self.c * v + force), "rest": -v}
        return rates | {"fast": 1e5 * (u - x["fast"])}


@pytest.mark.slow
def test_names_units_a_conserved_total_and_stiffness():
    source = {"u": 0.0, "v": 0.0, "rest": 1.0, "fast": 0.0}
    target = {"u": 1e-4, "v": 0.0, "rest": 0.1, "fast": 1.0}
    found = jo.find_connection(Spelled(), source, target, "c")
    assert found.value == pytest.approx(front_speed(0.25), rel=1e-10)
    xs = found.path.xs
    np.testing.assert_allclose(xs["rest"] + 1e4 * xs["u"], 1, atol=1e-10)


class Driven(jo.System):
    """Each manifold has two dimensions. x = 3/2 sech²(t/2) at m = 0 only drives the others."""

    m: float = 0.05

    def __call__(self, t, x):
        return [
            x[1],
            x[0] - x[0] ** 2 + self.m * x[1],
            2 * x[2] + x[0] ** 2,
            x[0] * x[2] - 3 * x[3],
        ]


@pytest.mark.slow
def test_manifolds_of_several_dimensions():
    found = jo.find_connection(Driven(), jnp.zeros(4), jnp.zeros(4), "m")
    assert abs(found.value) < 1e-11
    assert found.path.xs[:, 0].max() == pytest.approx(1.5, abs=1e-4)


class Constrained(jo.ImplicitSystem):
    """Nagumo's front with a mass, and with its force as a third, algebraic component."""

    c: float = 0.3

    def __call__(self, t, x):
        return [2 * x[1], self.c * x[1] + x[2], x[0] * (x[0] - 0.25) * (x[0] - 1) - x[2]]

    def mass(self, t, x):
        return jnp.array([2.0, 1.0, 0.0])


@pytest.mark.slow
def test_algebraic_equations():
    found = jo.find_connection(Constrained(), [0, 0, 0], [1, 0, 0], "c")
    assert found.value == pytest.approx(front_speed(0.25), rel=1e-10)
    target = jo.find_equilibrium(found.equilibrium.system, [1, 0, 0])
    for _, xs in jax.device_get(jo.manifold(target, "stable", 12)):
        u, v, force = xs.T
        np.testing.assert_allclose(
            [v, force], [u * (1 - u) / 2**0.5, u * (u - 0.25) * (u - 1)], atol=1e-8
        )
