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
# These catch the error, call JAX's routines, or decompose constants or what is known to be finite.
EXEMPT = """_linalg/decompositions.py _linalg/dense.py _propagation/runge_kutta/radau.py
_propagation/matrix_free/steps.py _dynamics/totals.py _dynamics/law_search.py _linalg/chebyshev.py
_problems/orbit/shooting/conservation.py _problems/bifurcation/takens.py _problems/connection/manifold.py
_implicit/factors.py _implicit/analysis.py _search/equilibria/descent.py _search/equilibria/roots.py""".split()  # noqa: SIM905


def test_no_other_module_calls_a_routine_that_raises():
    files = (path for path in PACKAGE.glob("**/*.py") if RAISING.search(path.read_text()))
    assert {path.relative_to(PACKAGE).as_posix() for path in files} <= set(EXEMPT)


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
