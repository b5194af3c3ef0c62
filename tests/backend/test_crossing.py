import jax
import numpy as np
import pytest

from jaxorbit._backend.crossing import call_compiled, fetch_compiled
from jaxorbit._backend.dense import log_determinant, ordering, solve_by_pivots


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
