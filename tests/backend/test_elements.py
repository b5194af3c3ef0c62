"""Tiny arrays, taken apart into their elements or multiplied without a library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxorbit as jo
from jaxorbit._backend.elements import by_elements
from jaxorbit._backend.primitives import equations

MATRIX = np.arange(9.0).reshape(3, 3) ** 2
STATE = np.array([0.5, -1.0, 2.0])


@pytest.mark.parametrize(
    "function",
    [
        lambda xp, x: xp.roll(x, 1) * x[::-1] - xp.sum(x),
        lambda xp, x: xp.asarray(MATRIX).T @ xp.tanh(x),
        lambda xp, x: xp.where(x > 0, x**2, xp.max(xp.outer(x, x), 0)),
        lambda xp, x: xp.sum(xp.sin(x[:, None] - x[None]), 1) + xp.concatenate([x[1:], x[:1]]),
    ],
)
def test_only_scalars_are_computed_with(function):
    rewritten = by_elements(lambda x: tuple(function(jnp, x)))
    np.testing.assert_allclose(jax.jit(rewritten)(STATE), function(np, STATE), rtol=1e-14)
    eqns = equations(jax.make_jaxpr(rewritten)(STATE).jaxpr)
    assert all(v.aval.shape == () for e in eqns if e.primitive.name != "reshape" for v in e.outvars)


def test_what_cannot_be_taken_apart_is_left():
    rewritten = by_elements(lambda x: tuple(2 * jnp.sort(x)))
    np.testing.assert_array_equal(jax.jit(rewritten)(STATE), [-2, 1, 4])


def test_a_tiny_product_in_a_field_calls_no_library():
    def field(t, x):
        square = jnp.asarray(MATRIX[:2]) @ jnp.asarray(MATRIX[:, 1:])
        return x @ square - 1

    rest = jo.find_equilibrium(field, [0.0, 0.0])
    true = np.linalg.solve((MATRIX[:2] @ MATRIX[:, 1:]).T, np.ones(2))
    np.testing.assert_allclose(rest.x, true, rtol=1e-10)
    assert "dot_general" not in str(rest._field.program.jaxpr)
