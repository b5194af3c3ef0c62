"""One solver: the host, `jit` and `vmap` give the same verdicts and the same numbers."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import LITERATURE, output_of, start_python

import jaxorbit as jo
from jaxorbit._backend import host
from jaxorbit._backend.tiers import fresh_accounts
from jaxorbit.systems import Duffing, Lorenz, Rossler, VanDerPol

AABAB = LITERATURE["lorenz/viswanath/AABAB"]
NEAR = [2.7, 3.5, 3.0]
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
# A system, its options, and guesses with the verdict on each.
PROBLEMS = {
    "autonomous and failing": (
        Rossler(),
        {},
        [
            (NEAR, 5.9, "successful"),
            (NEAR, 0.05, "period_collapsed"),
            ([0.01, -0.06, 0.06], 6.0, "equilibrium"),
            ([50, 0, -50], 6.0, "nonfinite"),
        ],
    ),
    "forced": (Duffing(), {}, [([0.57, 0.41], 5.2, "successful")]),
    "designed": (
        Rossler(),
        {"free": "c", "fix": [2], "constraints": lambda orbit: orbit.period - 5.925},
        [(NEAR, 5.9, "successful")],
    ),
    "segmented": (Lorenz(), {}, [(np.round(AABAB["x0"], 4), AABAB["period"], "successful")]),
    "stiff": (VanDerPol(100.0), {"solver": diffrax.Kvaerno5()}, [([2, 0], 163.0, "successful")]),
}


@pytest.mark.parametrize("name", [next(iter(PROBLEMS)), *map(slow, list(PROBLEMS)[1:])])
def test_the_same_result_each_way(name):
    system, options, cases = PROBLEMS[name]
    solve = lambda x, period: jo.find_orbit(system, x, period, throw=False, **options)
    xs, periods = (jnp.array([case[k] for case in cases], float) for k in (0, 1))
    jitted, batch = jax.jit(solve), jax.vmap(solve)(xs, periods)
    for index, (*_, verdict) in enumerate(cases):
        with fresh_accounts():
            on_host = solve(xs[index], periods[index])
        assert on_host.result.name == verdict
        for orbit in (
            jitted(xs[index], periods[index]),
            jax.tree.map(lambda v, i=index: v[i], batch),
        ):
            assert orbit.result == on_host.result
            if on_host.success:
                size = np.ptp(on_host.sample(64).xs, axis=0)
                assert np.all(abs(np.asarray(orbit.x0) - on_host.x0) <= 1e-10 * size)
                assert orbit.period == pytest.approx(float(on_host.period), rel=1e-10)
                parameters = (jax.tree.leaves(one.system) for one in (orbit, on_host))
                np.testing.assert_allclose(*parameters, rtol=1e-10)


def test_optimistix_takes_the_step_on_the_host(monkeypatch):
    def stand_still(solver, *arguments):
        point, state, aux = step(solver, *arguments)
        return state.y_eval, state, aux

    step = optx.LevenbergMarquardt.step
    monkeypatch.setattr(host, "_compiled", {k: v for k, v in host._compiled.items() if k[0].loops})
    monkeypatch.setattr(optx.LevenbergMarquardt, "step", stand_still)
    with fresh_accounts():
        assert jo.find_orbit(Rossler(), NEAR, 5.9, throw=False).result == jo.RESULTS.stalled


@pytest.mark.slow
def test_a_script_gives_the_same_digits_on_every_run():
    # Long enough to pass from the host to the compiled program on the way.
    code = """
        import json, numpy as np, jaxorbit as jo
        solve = lambda c: jo.find_orbit(jo.systems.Rossler(c=c), [2.7, 3.5, 3.0], 5.9)
        print(json.dumps([solve(c).x0.tolist() for c in np.linspace(3.4, 3.6, 400)]))
    """
    first, second = map(output_of, [start_python(code), start_python(code)])
    assert first == second
