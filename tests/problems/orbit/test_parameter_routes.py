"""Every transformation, over every way of passing a parameter, against differences by SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import integrate

import jaxorbit as jo


def rate(x, stiffness):
    return [x[1], (1 - x[0] ** 2) * x[1] - stiffness * x[0]]


class WithField(jo.System):
    stiffness: float

    def __call__(self, t, x):
        return rate(x, self.stiffness)


class WithArray(jo.System):
    """It has more numbers than ride along as tangents."""

    parts: jax.Array

    def __call__(self, t, x):
        return rate(x, self.parts.mean())


WAYS = {
    "closure": lambda w: lambda t, x: rate(x, w),
    "field": WithField,
    "array field": lambda w: WithArray(w * jnp.ones(12)),
    "args": lambda w: jo.VectorField(lambda t, x, w: rate(x, w), w),
}
SLOPES = {
    "jvp": lambda f: jax.jvp(f, (1.0,), (1.0,))[1],
    "linearize": lambda f: jax.linearize(f, 1.0)[1](1.0),
    "vjp": lambda f: jax.vjp(f, 1.0)[1](1.0)[0],
    "grad": lambda f: jax.grad(f)(1.0),
    "jacfwd": lambda f: jax.jacfwd(f)(1.0),
}


@functools.cache
def by_scipy(stiffness):
    peak = lambda t, x: x[1]
    peak.direction = -1
    path = integrate(lambda t, x: rate(x, stiffness), [2.0, 0.1], 60, events=peak)
    return np.diff(path.t_events[0])[-1]


def differences():
    before, middle, after = (by_scipy(1 + step) for step in (-2e-4, 0, 2e-4))
    return middle, (after - before) / 4e-4, (after - 2 * middle + before) / 4e-8


def period_by(way):
    return lambda w: jo.find_orbit(WAYS[way](w), [2.0, 0.0], 6.6).period


@pytest.mark.parametrize("way", WAYS)
def test_first_derivatives(way):
    slopes = {name: float(take(period_by(way))) for name, take in SLOPES.items()}
    assert slopes == pytest.approx(dict.fromkeys(SLOPES, differences()[1]), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_jit_vmap_and_second_derivatives(way):
    def with_slopes(w):
        (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(period_by(way)), (w,), (1.0,))
        return jnp.stack([value, slope, bend])

    found, expected = jax.jit(jax.vmap(with_slopes))(jnp.array([1.0, 1.2])), differences()
    np.testing.assert_allclose(found[0, :2], expected[:2], rtol=1e-6)
    assert found[0, 2] == pytest.approx(expected[2], rel=1e-3)
    assert found[1, 0] == pytest.approx(by_scipy(1.2), rel=1e-9)
