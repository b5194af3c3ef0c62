import functools
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from connection_models import (
    LORENZ_HOMOCLINIC,
    PULSE_SPEEDS,
    Loop,
    Nagumo,
    Pulse,
    front,
    front_speed,
)

import jaxorbit as jo

DATA = Path(__file__).parents[2] / "data"


@functools.cache
def fronts():
    return jo.continue_bifurcation(front(), "a", (-0.2, 0.6))


def test_a_curve_of_fronts_ends_where_its_saddle_is_lost():
    curve = fronts()
    assert (curve.kind, curve.stop_reasons) == ("heteroclinic", ("branch_point", "bound"))
    np.testing.assert_allclose(curve.values[:, 0], front_speed(curve.values[:, 1]), atol=1e-11)
    np.testing.assert_allclose(curve.points[0].values, [0.5**0.5, 0], atol=1e-10)
    for a in (0.01, 0.4, 0.6):
        (found,) = curve.at(a)
        assert found.equilibrium.system.a == a and abs(found.path.xs[0]).max() < 1e-6
        assert found.value == pytest.approx(front_speed(a), rel=1e-10)
    assert "Nagumo: heteroclinic, " in repr(curve)


@pytest.mark.slow
def test_a_curve_has_a_table_and_events_of_a_function():
    table = fronts().table()
    # Of the path, on which u' = u (1 - u) / √2.
    extremes = [table[f"{end} x[{index}]"] for index in (0, 1) for end in ("min", "max")]
    np.testing.assert_allclose(np.transpose(extremes) - [0, 1, 0, 32**-0.5], 0, atol=1e-10)
    assert table["bifurcation"][0] == "branch_point" and np.isnan(table["period"]).all()
    (zero,) = fronts().zeros(g := lambda saddle: saddle.system.c - front_speed(0.3))
    (top,) = fronts().extrema(lambda saddle: saddle.system.c * saddle.system.a**2)
    ended = jo.continue_bifurcation(front(), "a", (0.2, 0.6), until=g)
    assert ended.stop_reasons == ("bound", "until")
    true = [[front_speed(a), a] for a in (0.3, 1 / 3, 0.3)]
    np.testing.assert_allclose([zero.values, top.values, ended.values[-1]], true, rtol=1e-9)


def test_files_and_pickles(tmp_path):
    jo.save(path := tmp_path / "curve.npz", fronts())
    for curve in (jo.load(path, Nagumo()), pickle.loads(pickle.dumps(fronts()))):
        np.testing.assert_array_equal(curve.values, fronts().values)
        assert curve.at(0.1)[0].value == pytest.approx(front_speed(0.1), rel=1e-10)
    jo.save(path, front())
    np.testing.assert_array_equal(jo.load(path, Nagumo()).path.xs, front().path.xs)
    np.testing.assert_array_equal(jo.plot.orbit(front()).lines[0].get_xydata(), front().path.xs)
    with np.load(path) as archive:
        assert json.loads(str(archive["header"]))["version"] == 3


@pytest.mark.slow
def test_a_file_of_format_3():
    curve = jo.load(DATA / "format3/curve.npz")
    assert curve.at(8 / 3)[0].value == pytest.approx(LORENZ_HOMOCLINIC, abs=1e-10)


def speed(a, k=1.0):
    return jo.find_bifurcation(Nagumo(a, 0.0, k), front()).value


def test_another_system_and_the_gradient():
    assert speed(0.9, 30.0) == pytest.approx(front_speed(0.9, 30.0), rel=1e-10)
    slopes = jax.grad(speed, (0, 1))(0.1, 2.0)
    np.testing.assert_allclose(slopes, [-2, 0.2], rtol=1e-10)


def test_a_connection_that_vanishes_on_the_way():
    with pytest.raises(jo.OrbitError, match="heteroclinic was not found"):
        speed(-0.1)


def test_a_front_has_no_orbits_beside_it():
    with pytest.raises(ValueError, match="no path was found back"):
        jo.switch_branch(front())


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def loose(a):
        return jo.find_bifurcation(Nagumo(a), front(), throw=False).value

    a = np.array([0.03, 0.7, -0.1])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loose)))(a)
    np.testing.assert_allclose(values, [*front_speed(a[:2]), np.nan], rtol=1e-10)
    np.testing.assert_allclose(slopes, [-(2**0.5), -(2**0.5), 0], rtol=1e-9)


@pytest.mark.slow
def test_the_second_derivative():
    assert jax.hessian(speed, 1)(0.1, 2.0) == pytest.approx(-0.05, rel=1e-9)


class Wider(jo.System):
    """A front from 0 to 2 at the speed √(k/2), along which v = √(k/2) u (2 - u)."""

    k: float
    c: float = 0.0

    def __call__(self, t, x):
        return [x[1], self.c * x[1] + self.k * x[0] * (x[0] - 0.5) * (x[0] - 2)]


@pytest.mark.slow
def test_other_equations_and_the_derivative_of_the_path():
    def rate(k):
        found = jo.find_bifurcation(Wider(k), front())
        u, v = found.path.xs[len(found.path.ts) // 2]
        return found.value + v / (u * (2 - u))

    np.testing.assert_allclose(jax.jvp(rate, (2.0,), (1.0,)), [2, 0.5], rtol=1e-9)


@pytest.mark.slow
def test_the_fast_pulse_turns_into_the_slow():
    fast = jo.find_connection(Pulse(0.4), [0, 0, 0], [0, 0, 0], "c")
    curve = jo.continue_bifurcation(fast, "epsilon", (0.002, 0.02))
    speeds = sorted((one.value for one in curve.at(0.0025)), reverse=True)
    np.testing.assert_allclose(speeds, PULSE_SPEEDS, atol=1e-10)


@pytest.mark.slow
def test_belyakov_and_neutral_saddle_points():
    ts = np.linspace(-8, 8, 40)
    height = 1.4 / np.cosh(ts / 2) ** 2
    rough = jo.Trajectory(ts, np.column_stack([height, np.gradient(height, ts), np.zeros((40, 3))]))
    loop = jo.find_connection(Loop(), jnp.zeros(5), jnp.zeros(5), "m", guess=rough)
    curve = jo.continue_bifurcation(loop, "q", (-0.1, 0.08))
    assert [point.kind for point in curve.points] == ["belyakov", "neutral_saddle"]
    np.testing.assert_allclose([p.values for p in curve.points], [[0, 0], [0, 0.04]], atol=1e-10)
