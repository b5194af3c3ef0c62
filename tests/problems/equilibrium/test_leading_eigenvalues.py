"""The leading eigenvalues are right or refused, however often they repeat and however sensitive."""

import jax
import jax.numpy as jnp
import known_spectra as known
import numpy as np
import pytest
from diagram_models import equilibria
from scipy import sparse

import jaxorbit as jo

KINDS = [
    known.cells,
    known.chain_of_cells,
    known.weakly_coupled_cells,
    known.central,
    known.upwind,
    known.plane,
    known.convected_cells,
]


def rest_of(matrix):
    return jo.find_equilibrium(known.linear(matrix), np.zeros(matrix.shape[0]))


def assert_leading(rest, true):
    found, largest = np.asarray(rest.eigenvalues), np.sort(true.real)[::-1]
    assert rest.stable == (largest[0] < 0)
    assert len(found) >= max(1, np.sum(largest > 0))
    np.testing.assert_allclose(found.real, largest[: len(found)], rtol=1e-6, atol=1e-6)
    assert np.all(abs(found[:, None] - true).min(1) <= 1e-6 * (1 + abs(found)))


def check_kind(kind, size, seed):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    matrix, true = known.with_growth(kind(random, size), (-1) ** seed * random.uniform(0.1, 1))
    assert_leading(rest_of(known.disguised(random, matrix)), true)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("size", "seed"), [(520, 0), (520, 1), (100, 2), (100, 3)])
def test_a_chosen_spectrum(kind, size, seed):
    check_kind(kind, size, seed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("size", "seed"), [(800, 4), (800, 6), (2200, 5), (2200, 7)])
def test_a_chosen_spectrum_of_a_larger_matrix(kind, size, seed):
    check_kind(kind, size, seed)


def test_one_eigenvalue_many_times():
    rest = jo.find_equilibrium(lambda t, x: 1 - x, np.zeros(600))
    assert_leading(rest, np.full(600, -1.0))


def test_convection_with_a_source():
    matrix, true = known.transport(600, 150.0)
    field = known.linear(matrix + 5600 * sparse.eye_array(600))
    assert_leading(jo.find_equilibrium(lambda t, u: 1 + field(t, u), np.zeros(600)), true + 5600)


@pytest.mark.parametrize("growth", [-0.3, 0.3])
def test_identical_cells_that_feel_their_mean(growth):
    cell = np.array([[growth, -4], [1, growth]])
    field = lambda t, x: x @ cell.T - 0.5 * x.mean(0, keepdims=True)
    true = np.append(np.full(259, growth), growth - 0.5)[:, None] + np.array([2j, -2j])
    assert_leading(jo.find_equilibrium(field, np.ones((260, 2))), true.ravel())


def test_a_total_that_a_chain_passes_on():
    matrix = sparse.lil_array(known.toeplitz(520, 1.0, -1.0, 0.0)[0])
    matrix[-1, -1] = 0
    rest = rest_of(matrix)
    assert rest.stable
    np.testing.assert_allclose(rest.eigenvalues[:3], [0, -1, -1], atol=1e-12)


def test_what_no_scaling_cures_is_refused():
    with pytest.raises(ValueError, match="far from normal"):
        rest_of(known.with_growth(known.opposed_streams(520), -1.0)[0])


def test_rounding_does_not_pass_for_an_instability_of_a_small_matrix():
    rest = rest_of(known.with_growth(known.opposed_streams(200), -1.0)[0])
    assert np.isnan(rest.eigenvalues).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [known.upwind, known.chain_of_cells])
def test_a_small_matrix_is_balanced_under_jit_too(kind):
    matrix, true = known.with_growth(kind(np.random.default_rng(0), 60), -0.1)
    solve = jax.jit(lambda x: jo.find_equilibrium(known.linear(matrix), x))
    assert_leading(solve(jnp.zeros(60)), true)


@pytest.mark.slow
def test_a_hopf_point_under_convection():
    matrix = known.with_growth(known.transport(300, 80.0), 0.0)[0]
    stream = known.linear(matrix)

    def field(t, x, p):
        return [stream(t, x[0]) + p * x[0] - x[1], stream(t, x[1]) + p * x[1] + x[0]]

    branch = equilibria(jo.VectorField(field, -2.0), np.zeros((2, 300)), "args", (-2, 3))
    assert [(b.kind, round(float(b.value), 6)) for b in branch.bifurcations] == [("hopf", 0)]
    np.testing.assert_array_equal(branch.stable[[0, -1]], [True, False])


@pytest.mark.slow
def test_identical_cells_lose_their_stability_together():
    def field(t, x, p):
        growth = p - x[0] ** 2 - x[1] ** 2
        return [growth * x[0] - x[1], growth * x[1] + x[0]]

    branch = equilibria(jo.VectorField(field, -1.0), np.zeros((2, 300)), "args", (-1, 0.7))
    assert {(b.kind, round(float(b.value), 8)) for b in branch.bifurcations} == {("hopf", 0)}
    np.testing.assert_array_equal(branch.stable[[0, -1]], [True, False])
