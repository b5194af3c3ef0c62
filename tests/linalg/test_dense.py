import jax
import numpy as np
import pytest

from jaxorbit._linalg.dense import ordering, solve_by_pivots
from jaxorbit._linalg.scaled import solve_scaled_both_ways


@pytest.mark.parametrize("size", [1, 4, 20])
def test_traced_linear_algebra_agrees_with_numpy(size):
    random = np.random.default_rng(size)
    matrix, right = random.normal(size=(size, size)), random.normal(size=(size, 2))
    # The first pivot needs a swap, and the first key has ties.
    matrix[0, 0] *= size == 1
    keys = np.round(right[:, 0]), right[:, 1]
    everything = lambda: (solve_by_pivots(matrix, right), ordering(*keys))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        solved, order = jax.jit(everything)()
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, right), rtol=1e-10)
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
