import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxorbit._backend import hints
from jaxorbit._backend.crossing import call_compiled, fetch_compiled
from jaxorbit._backend.primitives import equations
from jaxorbit._backend.reductions import without_short_reductions
from jaxorbit._linalg.dense import log_determinant, ordering, solve_by_pivots
from jaxorbit._linalg.scaled import solve_scaled_both_ways


def unchanged(tree):
    return tree


def test_every_dtype_crosses_whole():
    tree = {
        "flag": np.array([True, False]),
        "key": np.uint32([2**32 - 1, 7]),
        "long": np.int64(2**62 + 1),
        "single": np.float32([0.1]),
        "complex": np.array([[1 + 2j, np.inf - 1j]]),
        "real": np.array([np.nan, -0.1]),
    }
    for call in (call_compiled, fetch_compiled):
        for name, value in call(unchanged, tree).items():
            np.testing.assert_array_equal(value, tree[name], strict=True)


@pytest.mark.parametrize("size", [1, 4, 20])
def test_traced_linear_algebra_agrees_with_numpy(size):
    random = np.random.default_rng(size)
    matrix, right = random.normal(size=(size, size)), random.normal(size=(size, 2))
    # The first pivot needs a swap, and the first key has ties.
    matrix[0, 0] *= size == 1
    keys = np.round(right[:, 0]), right[:, 1]
    everything = lambda: (solve_by_pivots(matrix, right), log_determinant(matrix), ordering(*keys))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        solved, determinant, order = jax.jit(everything)()
        assert jax.jit(log_determinant)(matrix * (np.arange(size) > 0)) == (0, -np.inf)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, right), rtol=1e-10)
    np.testing.assert_allclose(determinant, np.linalg.slogdet(matrix), rtol=1e-12)
    np.testing.assert_array_equal(order, np.lexsort(keys[::-1]))


def test_one_set_of_factors_solves_both_ways():
    random = np.random.default_rng(0)
    rows, units = 10.0 ** random.uniform(-6, 6, (2, 20))
    plain, right, left = (random.normal(size=(20, columns)) for columns in (20, 1, 2))
    scaled = rows[:, None] * plain / units, rows[:, None] * right, left / units[:, None]
    solve = lambda: solve_scaled_both_ways(*scaled, units, is_differentiable=False)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        forward, backward = map(np.asarray, jax.jit(solve)())
    np.testing.assert_allclose(forward / units[:, None], np.linalg.solve(plain, right), rtol=1e-9)
    np.testing.assert_allclose(backward * rows[:, None], np.linalg.solve(plain.T, left), rtol=1e-9)


def reductions(table, xp=jnp):
    found = [xp.argmax(table, 1), xp.argmax(table[:, :1], 1), xp.any(table > 1, 0)]
    found += [
        xp.sum(table[::2, :1], (0, 1)),
        xp.max(table, 1),
        xp.min(table, 0),
        xp.all(table > 1, 1),
    ]
    return found


def in_a_loop_and_a_branch(table):
    branch = lambda table: jax.lax.cond(
        table[0, 0] > 0, reductions, lambda v: reductions(-v), table
    )
    return jax.lax.map(jax.jit(branch), table[None])


@pytest.mark.skipif(not hints.ENABLED, reason="Writing them out is a hint.")
def test_short_reductions_are_written_out_with_the_same_results():
    table = np.array([[2, 5, 5], [-np.inf, -np.inf, -np.inf], [3, np.nan, np.nan], [np.nan, 9, 2]])
    program = jax.make_jaxpr(without_short_reductions(in_a_loop_and_a_branch))(table)
    assert not {"argmax", "reduce_sum", "reduce_or"} & {
        e.primitive.name for e in equations(program)
    }
    for found, expected in zip(
        fetch_compiled(in_a_loop_and_a_branch, table), reductions(table, np)
    ):
        np.testing.assert_array_equal(found[0], expected)
