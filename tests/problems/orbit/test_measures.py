import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import integrate
from paper_models import Resonator, amplitude, resonance, response, true_amplitude
from scipy.linalg import expm
from switching_models import Izhikevich, Junction

import jaxorbit as jo

A = true_amplitude(0.05, 0.7)
close = lambda *pair, tol=1e-10: np.testing.assert_allclose(*pair, rtol=tol, atol=tol)


def test_a_sine_has_its_extremes_mean_and_one_harmonic():
    lowest, highest = response().extrema()
    close([lowest["x"], highest["x"], highest["v"]], [-A, A, 0.7 * A])
    close(response().mean(lambda t, x: x["x"] ** 2), A**2 / 2)
    close(response().harmonics(40)["x"], np.eye(41)[1] * 0.5 / (1 - 0.49 + 0.07j))
    assert response().harmonics(0)["v"].shape == (1,)


def test_the_kinks_and_jumps_of_a_function_are_located():
    orbit = response()
    close(orbit.mean(lambda t, x: abs(x["x"])), 2 * A / np.pi)
    close(orbit.extrema(lambda t, x: abs(x["x"])), [0, A])
    # The second is over between two samples.
    for share in (0.5, 0.99999):
        close(orbit.mean(lambda t, x, s=share: x["x"] > s * A), np.arccos(share) / np.pi)


def test_a_set_has_a_row_for_each_orbit_and_nan_for_a_failure():
    close(resonance().orbits.extrema()[1]["x"], true_amplitude(0.05, resonance().values))
    lost = jo.find_orbit(Resonator(), {"x": 5.0, "v": 0.0}, max_iterations=1, throw=False)
    assert not lost.success and np.isnan(amplitude(lost))
    assert resonance().orbits[:0].harmonics(2)["x"].shape == (0, 3)


def test_modes_are_where_the_linear_motion_takes_the_vectors():
    modes, ts = jo.floquet_modes(response(), 5), response().sample(5).ts
    for t, mode in zip(np.asarray(ts), modes):
        # The keys are sorted, so the velocity comes first.
        moved = expm(t * np.array([[-0.1, -1], [1, 0]])) @ np.asarray(
            jo.floquet(response()).vectors
        )
        close(mode, moved / np.linalg.norm(moved, axis=0))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda orbit: orbit.mean(0), TypeError, "must be a function"),
        (lambda orbit: orbit.mean(lambda x: x), TypeError, r"f\(t, x\)"),
        (lambda orbit: orbit.extrema(lambda t, x: None), TypeError, "must return a number"),
        (lambda orbit: orbit.extrema(lambda t, x: np.sin(x["x"])), TypeError, "jax.numpy"),
        (lambda orbit: orbit.harmonics(-1), ValueError, "at least 0"),
        (lambda orbit: jo.floquet_modes(orbit, 0), ValueError, "at least 1"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(response())


def test_a_function_without_a_value_gives_nan_and_says_so():
    with pytest.warns(UserWarning, match="no value"):
        assert np.isnan(response().extrema(lambda t, x: jnp.log(x["x"]))).all()


def by_scipy(orbit, component, **options):
    """The extremes of a component where its rate vanishes, and its mean."""
    rate = jax.jit(lambda t, y: jnp.append(jnp.array(orbit.system(t, y[:-1])), y[component]))
    turns = lambda t, y: rate(t, y)[component]
    path = integrate(rate, np.append(orbit.x0, 0), orbit.period, events=turns, **options)
    heights = path.y_events[0][:, component]
    return heights.min(), heights.max(), path.y[-1, -1] / float(orbit.period)


@pytest.mark.slow
def test_a_spike_is_measured_to_tol():
    orbit = jo.find_orbit(jo.systems.HodgkinHuxley(), [0, 0.05, 0.6, 0.3])
    close([part[0] for part in (*orbit.extrema(), orbit.mean())], by_scipy(orbit, 0), tol=1e-9)
    modes, xs = jo.floquet_modes(orbit, 6), orbit.sample(6).xs
    # Every mode, down to a multiplier of 1e-16, is that of the orbit which starts there.
    later = jo.floquet(jo.find_orbit(orbit.system, xs[4], orbit.period)).vectors
    close(abs(np.sum(np.conj(later) * modes[4], 0)), 1, tol=1e-8)


@pytest.mark.slow
def test_both_sides_of_a_reset_count_and_move_with_it():
    orbit = jo.find_orbit(Izhikevich(), [-70.0, -4.0], 44.8)
    (lowest, highest), (landing,) = orbit.extrema(), orbit.evaluate(orbit.event_times)
    close([highest[0], highest[1] - lowest[1] > 8], [30, 1])
    rate = lambda t, y: [*Izhikevich()(t, y[:2]), y[0]]
    path = integrate(rate, [*landing, 0], orbit.period)
    close(orbit.mean()[0], path.y[2, -1] / float(orbit.period), tol=1e-9)

    def measures(current):
        moved = jo.find_orbit(Izhikevich(current), orbit)
        return jnp.append(moved.mean(), moved.extrema()[1])

    slopes = jax.jacfwd(measures)(10.0)
    close(slopes, (measures(10.0001) - measures(9.9999)) / 2e-4, tol=1e-6)


@pytest.mark.slow
def test_an_angle_is_measured_along_its_turn():
    orbit = jo.find_orbit(Junction(), [0.0, 2.0], 2.7)
    lowest, highest = orbit.extrema()
    close([highest[0] - lowest[0], orbit.mean()[1] * orbit.period], [2 * np.pi] * 2)


@pytest.mark.slow
def test_derivatives_on_concrete_values():
    def measures(damping):
        orbit = jo.find_orbit(Resonator(damping), response())
        above = orbit.mean(lambda t, x: x["x"] > 1)
        return jnp.stack([amplitude(orbit), 2 * abs(orbit.harmonics(1)["x"][1]), above])

    def true(damping):
        size = true_amplitude(damping, 0.7)
        return jnp.stack([size, size, jnp.arccos(1 / size) / np.pi])

    close(jax.jacrev(measures)(0.05), jax.jit(jax.jacrev(true))(0.05), tol=1e-8)
    hidden = lambda d: jo.find_orbit(Resonator(d), response()).mean(
        lambda t, x: jnp.argmax(jnp.stack([x["x"], x["v"]]))
    )
    with pytest.raises(ValueError, match="cannot be differentiated"):
        jax.grad(hidden)(0.05)


@pytest.mark.slow
def test_under_jit_and_vmap_a_failure_keeps_to_its_lane():
    orbits = resonance().orbits[:3]._orbits
    orbits = eqx.tree_at(lambda o: o._result, orbits, np.int32([0, 3, 0]))

    def measures(factor, orbit):
        f = lambda t, x: (factor * x["x"]) ** 2
        return orbit.extrema(f)[1] + orbit.mean(f)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(measures), (None, 0)))(2.0, orbits)
    squares = true_amplitude(0.05, resonance().values[:3]) ** 2
    close(values, 6 * squares * [1, np.nan, 1])
    close(slopes, 6 * squares * [1, 0, 1])


@pytest.mark.slow
def test_a_second_derivative_follows_the_peak():
    height = lambda omega: amplitude(jo.find_orbit(Resonator(0.05, omega), response()))
    true = jax.jit(jax.hessian(true_amplitude, 1))(0.05, 0.7)
    close(jax.jacfwd(jax.jacfwd(height))(0.7), true, tol=1e-7)
