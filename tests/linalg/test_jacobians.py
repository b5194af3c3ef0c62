"""Sparse Jacobians, against the matrices that the fields were built from."""

import numpy as np
import pytest
from scipy import sparse

from jaxorbit._linalg.sparse.matrices import Band, SparseJacobian
from jaxorbit._linalg.sparse.pattern import find_pattern


def chain(size):
    return sparse.diags_array([1.0, -2.1, 1.2], offsets=[-1, 0, 1], shape=(size, size))


MATRICES = {
    "chain": chain(700),
    "plane": sparse.kronsum(chain(30), chain(25)),
    "scattered": sparse.random_array((600, 600), density=0.004, rng=0) - sparse.eye_array(600),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("shift", [3.0, 2 + 1j])
def test_products_give_the_matrix_and_its_factors(name, shift):
    matrix = MATRICES[name].toarray()
    product = lambda rows: rows @ matrix.T
    pattern = find_pattern(product, len(matrix))
    assert pattern.colours.max() < 20
    jacobian = SparseJacobian(pattern, Band.of(pattern), pattern.entries(product))
    np.testing.assert_array_equal(jacobian.matrix.toarray(), matrix)
    rows = np.random.default_rng(0).normal(size=(2, len(matrix))) + 0 * shift
    shifted, solve = shift * np.eye(len(matrix)) - matrix, jacobian.shifted(shift).solve
    np.testing.assert_allclose(solve(rows, False) @ shifted.T, rows, atol=1e-12)
    np.testing.assert_allclose(solve(rows, True) @ shifted, rows, atol=1e-12)


def test_strong_entries_are_found_under_a_coupling_to_the_mean():
    strong = 1e4 * chain(700).toarray()
    product = lambda rows: rows @ (strong + 1 / 700).T
    assert find_pattern(product, 700) is None
    pattern = find_pattern(product, 700, 3e-3)
    assert set(zip(pattern.rows, pattern.columns)) == set(zip(*np.nonzero(strong)))
