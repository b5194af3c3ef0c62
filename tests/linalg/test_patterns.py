"""The sparse matrix is the Jacobian where it is used, whatever was seen nearby or before."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxorbit as jo
from jaxorbit._backend.arrays import on_host
from jaxorbit._dynamics.sparse_jacobian import large_jacobian

SIZE = 513
DECAYS = 1.2 + np.arange(SIZE) / SIZE


def gated(t, x, links):
    """At 1 its Jacobian has the `links`. Their slopes underflow a little way off."""
    rows, columns, slopes = links
    gate = (x - 1) * jnp.exp(-(((x - 1) / 1e-4) ** 2))
    return (DECAYS * (1 - x)).at[rows].add(slopes * gate[columns])


def rest_with(rows, columns, slopes):
    links = tuple(np.resize(v, 40) for v in (rows, columns)) + (
        np.pad(slopes, (0, 40 - len(slopes))),
    )
    return jo.find_equilibrium(jo.VectorField(gated, links), np.ones(SIZE))


@pytest.mark.parametrize("seed", range(4))
def test_links_that_show_only_at_the_equilibrium(seed):
    """All seeds share a program, and so each starts from the pattern of the last."""
    random = np.random.default_rng(seed)
    ends, slopes = random.choice(SIZE, (2, 20), replace=False), random.uniform(1, 3, 40)
    rows, columns = ends.ravel(), ends[::-1].ravel()
    true = sparse.coo_array((slopes, (rows, columns)), (SIZE, SIZE)).toarray() - np.diag(DECAYS)
    rest = rest_with(rows, columns, slopes)
    with on_host():
        matrix = large_jacobian(rest._field, np.ones(SIZE))
    np.testing.assert_allclose(matrix.form.matrix.toarray(), true, atol=1e-14)
    largest = np.sort(np.linalg.eigvals(true).real)[::-1]
    np.testing.assert_allclose(rest.eigenvalues[:8], largest[:8], atol=1e-10)
    assert not rest.stable


def test_a_link_one_way_is_not_taken_for_growth():
    rest = rest_with([0], [1], [2.2])
    assert rest.stable and rest.eigenvalues[0] == pytest.approx(-1.2)


@pytest.mark.slow
def test_a_field_that_was_dense_for_other_parameters():
    field = lambda t, x, k: k * x.mean() - x + jnp.pad(x[:-1], (1, 0)) / 2
    jo.find_equilibrium(jo.VectorField(field, 0.3), np.zeros(SIZE))
    rest = jo.find_equilibrium(jo.VectorField(field, 0.0), np.zeros(SIZE))
    with on_host():
        assert large_jacobian(rest._field, np.zeros(SIZE)).source.is_exact
    np.testing.assert_allclose(rest.eigenvalues, -1)
