"""Linear algebra on the host gives NaN where NumPy and SciPy would raise."""

import re
from pathlib import Path

import numpy as np
import pytest

import jaxorbit
from jaxorbit._linalg import decompositions

PACKAGE = Path(jaxorbit.__file__).parent
RAISING = re.compile(
    r"\bnp\.(roots|linalg\.(eig\w*|svd\w*|inv|pinv|solve|lstsq|cholesky|matrix_rank|cond))\("
    r"|(?<![\w.])linalg\.(eig\w*|svd\w*|inv|pinv|solve\w*|lstsq|schur|lu\w*)\("
)
# These calls catch the error, are JAX's, or decompose constants or what is known to be finite.
EXEMPT = {
    "_dynamics/law_search.py": 2,
    "_dynamics/totals.py": 1,
    "_implicit/analysis.py": 1,
    "_implicit/factors.py": 3,
    "_linalg/chebyshev.py": 1,
    "_linalg/dense.py": 1,
    "_problems/connection/manifold.py": 2,
    "_problems/orbit/shooting/conservation.py": 1,
    "_propagation/matrix_free/steps.py": 1,
    "_propagation/runge_kutta/radau.py": 2,
    "_search/equilibria/descent.py": 2,
    "_search/equilibria/roots.py": 2,
}


def test_no_other_call_is_of_a_routine_that_raises():
    files = set(PACKAGE.glob("**/*.py")) - {Path(decompositions.__file__)}
    calls = {f.relative_to(PACKAGE).as_posix(): len(RAISING.findall(f.read_text())) for f in files}
    assert {name: count for name, count in calls.items() if count} == EXEMPT


def test_a_sorted_schur_form_begins_with_the_chosen_eigenvalues():
    matrix = np.triu(np.ones((3, 3))) + np.diag([2.0, 1, 0])
    form, basis = decompositions.sorted_schur(matrix, lambda value: abs(value) < 1.5)
    np.testing.assert_allclose([form[0, 0], *(matrix @ basis[:, 0])], [1, *basis[:, 0]])
    assert np.isnan(decompositions.sorted_schur(np.nan * matrix, bool)).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    "name",
    [
        "eigenvalues",
        "eigenpairs",
        "two_sided_eigen",
        "singular_values",
        "singular_triplets",
        "inverse",
    ],
)
def test_a_matrix_that_is_not_finite_gives_nan_of_the_usual_shapes(name, bad):
    routine, matrix = getattr(decompositions, name), np.diag([1.0, 2, 3])
    usual = routine(matrix)
    matrix[0, 1] = bad
    for part, like in zip(routine(matrix), usual, strict=True):
        assert np.shape(part) == np.shape(like) and np.isnan(part).all()


def test_a_singular_matrix_and_a_polynomial_that_is_not_finite():
    assert np.isnan(decompositions.inverse(np.ones((2, 2)))).all()
    assert np.isnan(decompositions.least_squares(np.full((3, 2), np.nan), np.ones(3))).all()
    assert not len(decompositions.polynomial_roots(np.array([1, np.nan, 1])))
