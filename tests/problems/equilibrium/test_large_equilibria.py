import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diagram_models import equilibria, kinds
from large_models import Brusselator
from scipy.optimize import brentq

import jaxorbit as jo

POINTS = 260
REST = np.tile([[2.0], [2.725]], POINTS)


def wavenumbers_squared(points, modes):
    return (2 * (points + 1) * np.sin(np.pi * np.asarray(modes) / (2 * points + 2))) ** 2


def laplacian(u, mode="constant"):
    return jnp.diff(jnp.pad(u, 1, mode), 2) * (len(u) + 1) ** 2


def test_the_leading_eigenvalues_and_a_hopf_point(tmp_path):
    rest = jo.find_equilibrium(Brusselator(0.5, POINTS), 1.01 * REST)
    np.testing.assert_allclose(rest.x, REST, rtol=1e-12)
    squares = wavenumbers_squared(POINTS, [1, 2, 3, 4])
    blocks = [[4.45, 4], [-5.45, -4]] - squares[:, None, None] * np.diag([0.008, 0.004]) / 0.25
    np.testing.assert_allclose(rest.eigenvalues, np.linalg.eigvals(blocks).ravel(), rtol=1e-9)
    assert rest.stable and "leading 8 of 520" in repr(rest)

    branch = jo.continue_equilibrium(rest, "L", (0.5, 0.53), max_step=2)
    (hopf,) = branch.bifurcations
    assert hopf.kind == "hopf" and hopf.supercritical
    assert hopf.value == pytest.approx((0.012 * squares[0] / 0.45) ** 0.5, rel=1e-9)
    np.testing.assert_array_equal(branch.stable[[0, -1]], [True, False])
    jo.save(tmp_path / "branch.npz", branch)
    again = jo.load(tmp_path / "branch.npz", system=Brusselator(points=POINTS))
    np.testing.assert_array_equal(again.states, branch.states)
    assert jo.plot.branch(again).lines

    with pytest.raises(ValueError, match="continue_equilibrium"):
        jo.find_bifurcation(rest.system, hopf)
    with pytest.raises(ValueError, match="at most 512"):
        jo.continue_bifurcation(hopf, "other", (0, 1))
    with pytest.raises(ValueError, match="concrete values"):
        jax.grad(lambda L: jo.find_equilibrium(Brusselator(L, POINTS), REST).x.sum())(0.5)


def test_a_fast_unstable_pair_far_from_zero():
    def field(t, x):
        return jnp.append(laplacian(x[2:]), jnp.array([x[0] - 5e3 * x[1], x[1] + 5e3 * x[0]]))

    rest = jo.find_equilibrium(lambda t, x: jnp.roll(field(t, x), 2), np.zeros(520))
    assert not rest.stable
    np.testing.assert_allclose(rest.eigenvalues[:2], [1 + 5e3j, 1 - 5e3j], rtol=1e-10)


def test_diffusion_with_a_coupling_to_the_mean():
    def field(t, u):
        return laplacian(u, "edge") - u + 3 * jnp.mean(u) - u**3

    rest = jo.find_equilibrium(field, np.full(520, 0.1))
    np.testing.assert_allclose(rest.x, 0, atol=1e-12)
    modes = (2 * 521 * np.sin(np.pi * np.arange(1, 3) / 1040)) ** 2
    np.testing.assert_allclose(rest.eigenvalues[:3], [2, *(-1 - modes)], rtol=1e-8)


def test_a_total_that_is_conserved_on_a_grid():
    def field(t, x, k):
        made = k * x[1] - x[0] ** 2
        return [laplacian(x[0], "edge") + made, 2 * laplacian(x[1], "edge") - made]

    branch = equilibria(jo.VectorField(field, 1.0), np.ones((2, 260)), "args", (1, 2), max_step=2)
    k = branch.values[:, None]
    assert branch.stop_reasons == ("bound", "bound") and branch.stable.all() and len(branch) < 12
    np.testing.assert_allclose(branch.states[:, 0] / (np.sqrt(k * k + 8 * k) - k), 0.5, rtol=1e-9)


@pytest.mark.slow
def test_bratus_fold():
    system = jo.VectorField(lambda t, u, p: laplacian(u) + p * jnp.exp(u), 3.45)
    branch = equilibria(system, np.zeros(600), "args", (3.45, 4), max_step=1)
    root = brentq(lambda z: z * np.tanh(z) - 1, 1, 2)
    assert kinds(branch.bifurcations) == ["fold"]
    assert branch.bifurcations[0].value == pytest.approx(8 * (root / np.cosh(root)) ** 2, rel=3e-6)


@pytest.mark.slow
def test_a_pitchfork_on_a_grid():
    system = jo.VectorField(lambda t, u, p: laplacian(u) + p * u - u**3, 9.0)
    (fork,) = equilibria(system, np.zeros(600), "args", (9, 11), max_step=2).bifurcations
    assert fork.value == pytest.approx(wavenumbers_squared(600, 1), rel=1e-9)
    bent = jo.switch_branch(fork)
    assert bent.stable
    np.testing.assert_allclose(bent.system.args - fork.value, 0.75 * abs(bent.x).max() ** 2, 1e-3)
