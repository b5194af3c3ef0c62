import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TABLE1_PERIOD
from scipy.linalg import block_diag

import jaxorbit as jo
from jaxorbit._backend import hints, native, platforms
from jaxorbit._linalg.schur import small_eigen
from jaxorbit.systems import Rossler

# A prime, so that no other axis has this length.
ENTRIES = 131
CPU_HINTS = "xla_cpu_small_call", "inlineable", "optimization_barrier"


def circle(a):
    """The circle of radius sqrt(a) has the period 2π / a and the multiplier exp(-4π)."""
    turn = jnp.array([[0.0, -1.0], [1.0, 0.0]])
    field = lambda t, x: (a - x @ x) * x + (x @ x) * jnp.sum(turn * x[None], 1)
    return jo.find_orbit(field, jnp.array([1.0, 0.1]), 6.0, throw=False)


def everything(values):
    def one(a):
        period = lambda a: ((orbit := circle(a)).period, orbit)
        (value, orbit), slope = jax.value_and_grad(period, has_aux=True)(a)
        return value, slope, jo.floquet(orbit).max_multiplier

    return jax.vmap(one)(values)


def text_for(platform, function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).as_text()


@pytest.fixture(scope="module")
def cuda_program():
    return text_for("cuda", everything, jnp.ones(ENTRIES))


@pytest.mark.slow
def test_the_cuda_program_has_nothing_of_the_cpu(cuda_program):
    assert not [word for word in (*CPU_HINTS, "callback") if word in cuda_program]
    # Batched LU is the only call to a library, and it stays on the device.
    calls = set(re.findall(r"custom_call @(\w+)", cuda_program))
    assert calls <= {"cusolver_getrf_ffi", "cu_lu_pivots_to_permutation"}


@pytest.mark.slow
def test_the_cuda_program_holds_the_whole_batch_in_each_operation(cuda_program):
    loops = re.findall(r"stablehlo\.while.*", cuda_program)
    assert loops
    assert all(re.search(rf"[<x]{ENTRIES}x", loop) for loop in loops)
    # A loop over entries or groups would have to cut the batch.
    cuts = re.findall(r"stablehlo\.(?:dynamic_slice|slice|reshape).*", cuda_program)
    assert cuts
    for cut in cuts:
        before, after = (re.search(rf"[<x]{ENTRIES}x", part) for part in cut.rsplit("->", 1))
        assert after or not before, cut


@pytest.mark.slow
def test_the_accelerators_form_gives_the_closed_form(cuda_program):
    a = np.linspace(0.9, 1.2, ENTRIES)
    with platforms.accelerator_form(True):
        traced = jax.jit(everything).trace(a)
        lowered = traced.lower()
        same = traced.lower(lowering_platforms=("cuda",)).as_text()
    operations = lambda text: set(re.findall(r"stablehlo\.\w+|tensor<\w+>", text))
    assert operations(same) == operations(cuda_program)
    period, slope, multiplier = lowered.compile(native.quick_options(optimised=False))(a)
    np.testing.assert_allclose(period, 2 * np.pi / a, rtol=1e-10)
    np.testing.assert_allclose(slope, -2 * np.pi / a**2, rtol=1e-8)
    np.testing.assert_allclose(multiplier, np.exp(-4 * np.pi), rtol=1e-8)


def halved_until_small(x):
    return native.fused(lambda x: jax.lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, x))(x)


@pytest.mark.parametrize("default", ["cpu", "gpu"])
def test_the_form_follows_the_target_and_not_the_default(default, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: default)
    function, x = lambda x: halved_until_small(x), np.array([12.0, 8.0])
    assert ("xla_cpu_small_call" in text_for("cpu", function, x)) == hints.ENABLED
    assert "xla_cpu_small_call" not in text_for("cuda", function, x)
    assert jax.jit(function)(x).tolist() == [0.75, 0.5]
    assert platforms.on_cpu() == (default == "cpu")
    with platforms.beside([1.0, jax.device_put(x, jax.devices("cpu")[0])]):
        assert platforms.on_cpu()


def hint_works():
    """Whether XLA emits machine code for a whole call, and not only for its operations."""
    function = native.fused(lambda x: x / jnp.sum(x * jnp.max(x)))
    executable = jax.jit(function).lower(np.ones(3000)).compile().runtime_executable()
    # The emitter's names in jaxlib 0.10 and 0.12.
    code = executable.serialize()
    return b"computation_kernel" in code or b"thunk_sequence_kernel" in code


@pytest.mark.skipif(not hints.ENABLED, reason="the hints are turned off")
def test_xla_still_makes_native_functions():
    assert hint_works(), (
        "This XLA ignores `xla_cpu_small_call`. Results stay right, but the CPU's fast path is gone."
    )


def test_without_the_hint_results_stay_right_and_the_loss_is_seen(monkeypatch):
    monkeypatch.setattr(native, "set_xla_metadata", lambda value, **_: value)
    assert not hint_works()
    # A field of its own, so that no kernel is shared with another test.
    orbit = jo.find_orbit(lambda t, x: 2 * Rossler()(t, x) / 2, [2.7, 3.5, 3], 5.9)
    assert orbit.period == pytest.approx(TABLE1_PERIOD, rel=1e-10)


def test_eigenvalues_without_lapack():
    rng = np.random.default_rng(0)
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    special = np.zeros((4, 4)), np.eye(4), np.roll(np.eye(4), 1, 0), block_diag(turn, turn)
    matrices = np.concatenate([rng.normal(size=(200, 4, 4)), special, [np.full((4, 4), np.nan)]])
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        values, vectors = map(np.asarray, jax.jit(jax.vmap(small_eigen))(matrices))
    assert np.isnan(values[-1]).all()
    for matrix, found, columns in zip(matrices[:-1], values, vectors):
        expected = np.linalg.eigvals(matrix)
        assert abs(found - expected[:, None]).min(1).max() < 1e-12
        assert np.count_nonzero(found.imag) == np.count_nonzero(expected.imag)
        assert set(found) == set(found.conj())
        np.testing.assert_allclose(matrix @ columns, columns * found, atol=1e-12)
        assert np.linalg.cond(columns) < 1e4
