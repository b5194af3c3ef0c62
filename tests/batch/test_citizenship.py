"""Results behave as ordinary values: they own their arrays, pickle, and pass JAX's checks."""

import copy
import pickle
import sys
import weakref

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, TABLE1_PERIOD, StuartLandau, output_of, start_python

import jaxorbit as jo
from jaxorbit._backend import blocks as _blocks
from jaxorbit._dynamics import program as _program

TRUE = StuartLandau()
RADIUS = TRUE.mu**0.5


def turning(x):
    return 2.0


class Helped(jo.System):
    def __call__(self, t, x):
        return StuartLandau(omega=turning(x))(t, x)


@pytest.fixture
def as_in_another_process(monkeypatch):
    def loads(data):
        monkeypatch.setattr(_program, "_by_token", weakref.WeakValueDictionary())
        return pickle.loads(data)

    return loads


def test_results_own_their_arrays():
    mu, omega, tol = np.array([0.7, 0.8]), np.array(2.0), np.array(1e-10)
    guesses, periods = np.array([[0.8, 0], [0.9, 0]]), np.array([3.6, 3.7])
    results = [
        jo.find_orbits(StuartLandau(omega=omega), guesses, periods, sweep={"mu": mu}, tol=tol),
        jo.find_orbits(StuartLandau(omega=omega), guesses, periods, sweep={"mu": mu[:1]}),
        jo.find_orbit(StuartLandau(omega=omega), guesses[0], periods[0, ...], tol=tol),
    ]
    before = copy.deepcopy(jax.tree.leaves(results))
    for array in (mu, omega, tol, guesses, periods):
        array += 1
    np.testing.assert_equal(*(list(map(np.asarray, v)) for v in (jax.tree.leaves(results), before)))
    assert results[0].system.mu.tolist() == [0.7, 0.8]


def test_a_batch_runs_under_debug_nans(tmp_path):
    with jax.debug_nans(True), jax.debug_infs(True):
        guesses = [[0.8, 0], [0, 0.9], [np.nan, 0]]
        orbits = jo.find_orbits(TRUE, guesses, 3.6, checkpoint=tmp_path / "run")
        assert orbits.unique().period == pytest.approx([TRUE.true_period], rel=1e-10)
        assert jo.floquet(orbits).stable[:2].all()


def test_spare_lanes_pass_debug_nans():
    jax.config.update("jax_debug_nans", True)
    try:
        pieces = list(_blocks.map_blocks(lambda v: 2 * v[0], np.ones(6), np.arange(6), 4))
    finally:
        jax.config.update("jax_debug_nans", False)
    assert np.concatenate([values for _, values in pieces]).tolist() == [2] * 6


def test_every_result_pickles(as_in_another_process):
    branch, orbits = (jo.load(DATA / "format1" / name) for name in ("branch.npz", "set.npz"))
    error = jo.OrbitError("failed", orbits[2])
    again = as_in_another_process(pickle.dumps((branch, orbits, orbits[:0], error)))
    assert list(map(repr, again)) == list(map(repr, (branch, orbits, orbits[:0], error)))
    assert jax.tree.structure(again[1]) == jax.tree.structure(orbits)
    assert again[1][0].period == pytest.approx(TABLE1_PERIOD, rel=1e-10)
    assert again[3].orbit.result == orbits[2].result


def test_a_pickle_keeps_the_orbits_equations(as_in_another_process, monkeypatch):
    orbit = jo.find_orbit(Helped(), [0.8, 0], 1.8, fix=[1], symmetry=lambda x: -x)
    monkeypatch.setattr(sys.modules[__name__], "turning", lambda x: 3 + jnp.sin(x[0]))
    again = as_in_another_process(pickle.dumps(orbit))
    np.testing.assert_allclose(again.evaluate(0.75 * TRUE.true_period), [0, -RADIUS], atol=1e-9)
    np.testing.assert_array_equal(again.symmetry(again.x0), -again.x0)


def test_equations_with_rules_are_traced_again_and_checked(as_in_another_process, monkeypatch):
    module = sys.modules[__name__]
    monkeypatch.setattr(module, "turning", lambda x: 2 + jax.nn.relu(x[0] - 5))
    data = pickle.dumps(jo.find_orbit(Helped(), [0.8, 0], 3.6, fix=[1]))
    quarter = as_in_another_process(data).evaluate(TRUE.true_period / 4)
    np.testing.assert_allclose(quarter, [0, RADIUS], atol=1e-9)
    monkeypatch.setattr(module, "turning", lambda x: 2 - jax.nn.relu(x[0] - 5))
    with pytest.raises(pickle.UnpicklingError, match="other equations"):
        as_in_another_process(data)


@pytest.mark.slow
def test_a_pickle_opens_in_another_process(table1, tmp_path):
    (tmp_path / "orbit").write_bytes(pickle.dumps(table1))
    code = """
        import pickle, sys, jaxorbit as jo
        print(float(jo.floquet(pickle.load(open(sys.argv[1], "rb"))).max_multiplier))
    """
    assert output_of(start_python(code, tmp_path / "orbit")) == pytest.approx(0.812252, abs=1e-6)


@pytest.mark.slow
def test_a_class_sent_by_value_keeps_its_parameters(tmp_path):
    class Circle(jo.System):
        omega: float = 1.0

        def __call__(self, t, x):
            return (1 - x @ x) * x + self.omega * jnp.array([-x[1], x[0]])

    (path := tmp_path / "pickle").write_bytes(cloudpickle.dumps(Circle(2.0)))
    code = """
        import cloudpickle, pathlib, sys, jaxorbit as jo
        path = pathlib.Path(sys.argv[1])
        orbit = jo.find_orbit(cloudpickle.loads(path.read_bytes()), [1.0, 0], 3.0)
        path.write_bytes(cloudpickle.dumps(orbit))
        print(float(orbit.period))
    """
    assert output_of(start_python(code, path)) == pytest.approx(np.pi, rel=1e-10)
    orbit = pickle.loads(path.read_bytes())
    assert isinstance(orbit.system, Circle)
    assert orbit.system.omega == 2
    np.testing.assert_allclose(orbit.evaluate(np.pi / 2), -orbit.x0, atol=1e-9)


def two_circles(t, x):
    """Circles of radius 1 and 2, both of period 2π."""
    growth = 0.02 * (1 - x @ x) * (4 - x @ x)
    return [growth * x[0] - x[1], growth * x[1] + x[0]]


def on_circles(radii, angles):
    return np.array(radii)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def test_unique_with_a_symmetry():
    guesses = on_circles([1, 1, 2, 1, 2, 1], [0, 1, 2, 3.5, 5.5, 4])
    periods = np.pi * np.array([3, 1, 1, 1, 1, 1])
    orbits = jo.find_orbits(two_circles, guesses, periods, symmetry=lambda x: -x)
    assert orbits.success.all()
    kept = orbits.unique()
    np.testing.assert_allclose(np.linalg.norm(kept.x0, axis=1), [1, 2], rtol=1e-9)
    np.testing.assert_allclose(kept.period, np.pi, rtol=1e-9)


def test_unique_with_a_symmetry_of_infinite_order():
    turn = np.array([[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]])
    guesses = on_circles([2, 2, 1, 2, 1], [0, 3, 1, 5, -2])
    orbits = jo.find_orbits(two_circles, guesses, 1.0, symmetry=lambda x: turn @ x)
    assert orbits.success.all()
    np.testing.assert_allclose(np.linalg.norm(orbits.unique().x0, axis=1), [2, 1], rtol=1e-9)
