"""Stiff entries, and states too large to compile."""

import jax
import numpy as np
import pytest
from helpers import LITERATURE
from large_models import Brusselator

import jaxorbit as jo
from jaxorbit._batch import batch as _batch
from jaxorbit._propagation.runge_kutta.scheme import DEFAULT_SCHEME, STIFF_SCHEME
from jaxorbit.systems import VanDerPol

PERIODS = [LITERATURE[f"vanderpol/mu{mu}"]["period"] for mu in (1, 1000)]


def sweep(count, **options):
    values = {"mu": [1.0, 1000.0][:count]}
    return jo.find_orbits(VanDerPol(), [2, 0], [6.6, 1614][:count], sweep=values, **options)


def test_a_stiff_entry_goes_implicit_and_resumes_so(tmp_path, monkeypatch):
    assert sweep(1)._orbits._curve.propagator.solver == DEFAULT_SCHEME.solver
    orbits = sweep(2, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(orbits.period, PERIODS, rtol=1e-9)
    again = jo.find_orbits(VanDerPol(), orbits, sweep={"mu": [1.0, 1000.0]})
    np.testing.assert_allclose(again.period, PERIODS, rtol=1e-9)
    monkeypatch.delattr(_batch, "_in_stages")
    resumed = sweep(2, checkpoint=tmp_path / "run")
    assert resumed._orbits._curve.propagator == orbits._orbits._curve.propagator
    assert orbits._orbits._curve.propagator.solver == STIFF_SCHEME.solver
    np.testing.assert_allclose(resumed[1].evaluate(PERIODS[1] / 2), -orbits.x0[1], atol=1e-6)


def test_a_large_state_is_refused_where_it_cannot_work():
    system = Brusselator(points=260)
    with pytest.raises(ValueError, match="at most 512.*reduced model"):
        jo.search_orbits(system, system.bump(), 4)
    with pytest.raises(ValueError, match="matrix-free.*concrete values"):
        jax.jit(lambda periods: jo.find_orbits(system, system.bump(), periods).period)(np.ones(2))


@pytest.mark.slow
def test_large_states_are_solved_one_by_one():
    system = Brusselator(points=260)
    x = system.simulated(system.bump(), 30, 1e-5)
    orbits = jo.find_orbits(system, [x, system.simulated(x, 1, 1e-5), np.nan * x], 3.43)
    assert orbits.success.tolist() == [True, True, False]
    (orbit,) = unique = orbits.unique()
    np.testing.assert_allclose(system.simulated(orbit.x0, orbit.period, 1e-9), orbit.x0, atol=1e-6)
    found = jo.floquet(unique, count=2)
    assert found.multipliers[0, 0] == pytest.approx(1, abs=1e-6)
    shapes = lambda result: jax.tree.map(lambda v: (v.shape[1:], v.dtype), jax.tree.leaves(result))
    assert shapes(jo.floquet(orbits[:0], count=2)) == shapes(found)
