"""A failure takes few steps, and so does looking at it."""

import jax
import numpy as np
import pytest

import jaxorbit as jo
from jaxorbit._backend.arrays import on_host
from jaxorbit._propagation.runge_kutta.escape import Escape


def steps_until_stopped(time_at, size_at):
    with on_host():
        escape = Escape.first(np.zeros(()))
        for steps in range(1024, 2**22, 1024):
            escape = escape.after(steps, time_at(steps), size_at(steps))
            if escape.is_certain:
                return steps
    return np.inf


def test_only_a_path_that_grows_and_slows_is_stopped():
    assert steps_until_stopped(np.log, np.sqrt) == 2**16
    assert steps_until_stopped(np.cbrt, np.cbrt) == 2**16
    assert steps_until_stopped(float, np.sqrt) == np.inf
    assert steps_until_stopped(np.log, np.ones_like) == np.inf


@pytest.mark.slow
def test_an_escape_under_jit_ends_at_once_and_is_sampled_only_so_far():
    @jax.jit
    def step(k):
        field = lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + k * x[0] ** 3]
        orbit = jo.find_orbit(field, [2.0, 0.0], 6.6, throw=False)
        return orbit.result, orbit.iterations, orbit.sample(64).xs

    assert np.isfinite(step(0.0)[2]).all()
    result, iterations, xs = step(1.0)
    assert (result, iterations) == (jo.RESULTS.max_steps_reached, 1)
    assert np.isfinite(xs[:16]).all() and np.isnan(xs[-1]).all()
