"""Discretised PDEs with default options."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from large_models import Brusselator, GinzburgLandau, lowest_mode

import jaxorbit as jo

POINTS = 260
# By SciPy, in the limit of a fine grid.
LIMIT_MULTIPLIERS = [1, 0.736931, 0.158107 + 0.248144j, 0.158107 - 0.248144j, 0.224553]


@pytest.fixture(scope="module")
def guess():
    system = Brusselator(points=POINTS)
    return system.simulated(system.bump(), 40, 1e-4)


@pytest.fixture(scope="module")
def orbit(guess):
    return jo.find_orbit(Brusselator(points=POINTS), guess, 3.4)


def test_orbit_closes_under_scipy(orbit):
    end = orbit.system.simulated(orbit.x0, float(orbit.period), 1e-10)
    assert abs(end - orbit.x0).max() < 1e-7


def test_period_on_a_coarse_grid():
    system = Brusselator(points=31)
    found = jo.find_orbit(
        system, system.simulated(system.bump(), 40, 1e-4), 3.4, solver=jo.Radau9()
    )
    assert abs(found.period - 3.43153233) < 1e-8


def test_leading_multipliers(orbit):
    result = jo.floquet(orbit)
    np.testing.assert_allclose(result.multipliers[:5], LIMIT_MULTIPLIERS, atol=5e-5)
    assert result.stable and result.error < 1e-7 and "leading 8 of 520" in repr(result)
    np.testing.assert_allclose(
        jo.floquet(orbit, count=2).multipliers, result.multipliers[:2], atol=1e-8
    )


@pytest.mark.slow
def test_adjoint_equals_finite_differences(orbit):
    def measures(length):
        found = jo.find_orbit(Brusselator(length, POINTS), orbit)
        return jnp.stack([found.period, found.evaluate(5.0)[0, 100]])

    expected = (measures(0.9911) - measures(0.9909)) / 2e-4
    gradient = jax.grad(lambda length: measures(length) @ np.array([1, 0.5]))(0.991)
    assert abs(gradient - expected @ np.array([1, 0.5])) < 1e-6


def test_files_and_pickles_keep_the_scheme(orbit, tmp_path):
    jo.save(tmp_path / "orbit.npz", orbit)
    for copy in jo.load(tmp_path / "orbit.npz", orbit.system), pickle.loads(pickle.dumps(orbit)):
        np.testing.assert_array_equal(copy.evaluate(1.0), orbit.evaluate(1.0))


def test_space_time_plot(orbit):
    ax = jo.plot.space_time(orbit, lambda state: state[1], positions=np.linspace(0, 1, POINTS))
    np.testing.assert_allclose(ax.collections[0].get_array()[0], orbit.x0[1])
    assert ax.get_ylim()[1] == pytest.approx(float(orbit.period), rel=0.01)
    plt.close(ax.figure)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"closure_points": 2}, "closure_points"),
        ({"solver": diffrax.Kvaerno5()}, "dense matrices"),
        ({"fix": range(20)}, "fixed components"),
        ({"segments": 64}, "segments"),
    ],
)
def test_what_needs_dense_matrices_is_refused(guess, options, cause):
    with pytest.raises(ValueError, match=cause):
        jo.find_orbit(Brusselator(points=POINTS), guess, 3.4, **options)


def test_transformations_that_need_tracing_are_refused(orbit, guess):
    with pytest.raises(ValueError, match="`jit`"):
        jax.jit(lambda x: jo.find_orbit(orbit.system, x, 3.4).period)(guess)
    with pytest.raises(ValueError, match="512"):
        jo.phase_response(orbit, 8)


@pytest.mark.slow
def test_design_on_several_segments(orbit):
    found = jo.find_orbit(orbit.system, orbit, 3.42, fix="period", free="L", segments=3)
    assert abs(found.system.simulated(found.x0, 3.42, 1e-10) - found.x0).max() < 1e-7


@pytest.mark.slow
def test_unstable_ginzburg_landau_orbit():
    found = jo.find_orbit(GinzburgLandau(), 0.14 * lowest_mode(41, 21), 6.3)
    assert abs(found.period - 6.2895594459) < 1e-9
    assert not jo.floquet(found, count=2).stable


@pytest.mark.slow
def test_spectral_field_keeps_a_plane_wave():
    waves = np.fft.fftfreq(288, 1 / 288)

    def field(t, u):
        spread = jnp.fft.ifft((-0.1 - 0.05j) * waves**2 * jnp.fft.fft(u))
        return u + spread - (1 + 1j) * (jnp.abs(u) ** 2).astype(u.dtype) * u

    found = jo.find_orbit(field, 0.9 * np.exp(2j * np.pi * np.arange(288) / 288), 6.5)
    assert abs(found.period - 2 * np.pi / 0.95) < 1e-9
