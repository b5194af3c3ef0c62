import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import StuartLandau, integrate
from switching_models import Impacts, Izhikevich, RimlessWheel, Walker, after_landing

import jaxorbit as jo

LONG_GAIT = np.array(after_landing(0.2, -0.2))


def after_the_event(orbit):
    (time,) = orbit.event_times
    return np.asarray(orbit.evaluate(time))


def test_impacts():
    orbit = jo.find_orbit(Impacts(), [-0.98, -0.29])
    np.testing.assert_allclose(orbit.event_times, [np.pi + 0.07595216494], atol=1e-9)
    np.testing.assert_allclose(after_the_event(orbit), [1, -1.35658635008], atol=1e-8)
    multipliers = np.asarray(jo.floquet(orbit).multipliers)
    assert multipliers[0].real == pytest.approx(-0.584295, abs=1e-6)
    assert multipliers.prod() == pytest.approx(0.64 * np.exp(-0.2 * np.pi), abs=1e-9)


@pytest.mark.parametrize("shift", [0.0, 0.07, 0.076, 0.1])
def test_an_impact_on_either_side_of_the_start(shift):
    for guess in ([0.9, 1.6], [0.98, -1.3]):
        orbit = jo.find_orbit(Impacts(shift=shift), guess)
        np.testing.assert_allclose(
            orbit.event_times, [(0.07595216494 - shift) % (2 * np.pi)], atol=1e-8
        )
        assert orbit.x0[0] < 1


def test_grazing_is_refused():
    np.testing.assert_allclose(jo.find_orbit(Impacts(0.0999), [0, -1.0]).x0, [0, -0.999], atol=1e-9)
    with pytest.raises(jo.OrbitError, match="grazing"):
        jo.find_orbit(Impacts(0.1), [0, -1.0])


@pytest.mark.parametrize(
    ("guess", "state", "period", "multipliers"),
    [
        ((0.2, -0.2), (0.20031090054, -0.19983247300), 3.8824637529, [-0.1900998 + 0.5575988j]),
        ((0.194, -0.204), (0.19393736981, -0.20386692744), 3.0961058681, [4.003864, 0.4595896]),
    ],
)
def test_the_simplest_walker(guess, state, period, multipliers):
    orbit = jo.find_orbit(Walker(), np.array(after_landing(*guess)), round(period, 1))
    np.testing.assert_allclose(orbit.x0[:2], state, atol=1e-10)
    assert orbit.period == pytest.approx(period, abs=1e-9)
    assert orbit.event_times.tolist() == [0]
    np.testing.assert_allclose(
        jo.floquet(orbit).nontrivial[: len(multipliers)], multipliers, atol=1e-6
    )


def test_the_gradient_of_a_gait():
    def gait(slope):
        orbit = jo.find_orbit(Walker(slope), LONG_GAIT, 3.8)
        return jnp.append(orbit.x0, orbit.period)

    difference = (gait(0.009 + 1e-7) - gait(0.009 - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.jacfwd(gait)(0.009), difference, rtol=1e-6)


def test_a_design_with_a_reset():
    step = lambda orbit: orbit.period - 3.8824637529
    orbit = jo.find_orbit(Walker(0.01), LONG_GAIT, 3.8, free="slope", constraints=step)
    assert orbit.system.slope == pytest.approx(0.009, abs=1e-9)


@pytest.mark.parametrize(
    ("guess", "period", "fix"),
    [
        ([-65, 1.0], 40, [0]),
        ([-65.01, 1.0], 55, []),
        ([-70, -3.0], 40, []),
        ([-70, -14.0], None, []),
    ],
)
@pytest.mark.slow
def test_izhikevichs_neuron(guess, period, fix):
    orbit = jo.find_orbit(Izhikevich(), guess, period, fix=fix)
    assert orbit.period == pytest.approx(44.812413668, abs=1e-8)
    assert after_the_event(orbit)[1] == pytest.approx(0.5009540156, abs=1e-8)


def wheel(slope=0.08, **options):
    return jo.find_orbit(RimlessWheel(slope), [0.08 - np.pi / 8, 1.2], 1.0, **options)


def wheel_speed(slope, xp=np):
    return xp.sqrt(4 * 9.81 * np.sin(np.pi / 8) * xp.sin(slope))


@pytest.mark.slow
def test_a_rimless_wheel():
    orbit = wheel()
    np.testing.assert_allclose(orbit.x0, [0.08 - np.pi / 8, 1.0954628396], atol=1e-9)
    assert orbit.period == pytest.approx(1.0345498114, abs=1e-9)
    assert jo.floquet(orbit).max_multiplier == pytest.approx(0.5, abs=1e-9)
    slopes = np.linspace(0.07, 0.09, 5)
    found = jo.find_orbits(RimlessWheel(), orbit, sweep={"slope": slopes})
    speeds = [after_the_event(one)[1] for one in found]
    np.testing.assert_allclose(speeds, wheel_speed(slopes), atol=1e-8)
    assert len(jo.find_orbits(RimlessWheel(), orbit.sample(3).xs, [1.0, 1.05, 2.07]).unique()) == 1


@pytest.mark.slow
def test_a_reset_under_jit_vmap_and_grad():
    slopes, speed = jnp.array([0.075, 0.08]), lambda slope: wheel(slope).x0[1]
    exact = jax.vmap(jax.value_and_grad(lambda slope: wheel_speed(slope, jnp)))(slopes)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.value_and_grad(speed)))(slopes), exact, rtol=1e-8
    )


@pytest.mark.slow
def test_the_gradient_of_a_multiplier_through_a_reset():
    multiplier = lambda alpha: (
        jo.floquet(
            jo.find_orbit(RimlessWheel(alpha=alpha), [0.08 - np.pi / 8, 1.2], 1.0)
        ).max_multiplier
    )
    assert jax.jacfwd(multiplier)(0.39) == pytest.approx(-2 * np.sin(4 * 0.39), abs=1e-6)


@pytest.mark.slow
def test_the_phase_response_of_a_leaky_neuron():
    # It fires at 1, and a kick brings that forward by its size over the speed.
    fire = jo.Reset(lambda t, x: x[0] - 1, lambda t, x: [0.0], direction=1)
    orbit = jo.find_orbit(
        jo.VectorField(lambda t, x, drive: drive - x, 1.5, resets=[fire]), [0.0], 1.0
    )
    assert orbit.period == pytest.approx(np.log(3), abs=1e-10)
    ts, zs = jo.phase_response(orbit, 8)
    np.testing.assert_allclose(zs[:, 0], np.exp(ts) / 1.5, rtol=1e-8)


@pytest.mark.slow
def test_a_kick_that_leaves_the_state_on_its_surface():
    kick = jo.Reset(lambda t, x: x[0], lambda t, x, size: [x[0], x[1] + size], direction=1)
    clock = jo.VectorField(lambda t, x, size: [x[1], -x[0] - 0.2 * x[1]], 0.5, resets=kick)
    period = 2 * np.pi / np.sqrt(0.99)
    orbit = jo.find_orbit(clock, [0.0, 1.0], 6.3)
    np.testing.assert_allclose(orbit.x0, [0, 0.5 / (1 - np.exp(-0.1 * period))], atol=1e-9)


class Ball(jo.System):
    bounce: float

    def __call__(self, t, x):
        return [x[1], -9.81]

    @property
    def resets(self):
        return [jo.Reset(lambda t, x: x[0], lambda t, x: [x[0], -self.bounce * x[1]], direction=-1)]


@pytest.mark.parametrize(("bounce", "period"), [(0.8, None), (0.8, 10.0), (0.0, 0.9)])
@pytest.mark.slow
def test_chattering_is_refused(bounce, period):
    with pytest.raises(jo.OrbitError, match="chattering"):
        jo.find_orbit(Ball(bounce), [1.0, 0.0], period)


@pytest.mark.slow
def test_files_hold_resets(tmp_path):
    class Softer(RimlessWheel):
        @property
        def resets(self):
            (own,) = RimlessWheel.resets.fget(self)
            return [jo.Reset(own.when, lambda t, x: own.to(t, 0.9 * x))]

    jo.save(tmp_path / "wheel.npz", orbit := wheel())
    for again in (
        jo.load(tmp_path / "wheel.npz", RimlessWheel()),
        pickle.loads(pickle.dumps(orbit)),
    ):
        np.testing.assert_array_equal(again.evaluate([0.3, 1.2]), orbit.evaluate([0.3, 1.2]))
    with pytest.raises(ValueError, match="other equations"):
        jo.load(tmp_path / "wheel.npz", Softer())


def test_a_plot_breaks_its_line_at_a_reset():
    (line,) = jo.plot.orbit(jo.find_orbit(Impacts(), [-0.98, -0.29])).lines
    plt.close()
    points = line.get_xydata()
    (gap,) = np.flatnonzero(np.isnan(points[:, 0]))
    expected = [[1, 1.35658635008 / 0.8], [1, -1.35658635008]]
    np.testing.assert_allclose(points[[gap - 1, gap + 1]], expected, atol=1e-5)


@pytest.mark.slow
def test_the_search_among_impacts():
    found = jo.search_orbits(Impacts(0.11), [0.0, -1.0], 20)
    wall = lambda t, x: x[0] - 1
    wall.terminal, wall.direction = True, 1
    assert len(found)
    for orbit in found[:3]:
        t, x = 0.0, np.asarray(orbit.x0)
        while t < orbit.period - 1e-9:
            field = lambda s, x, t=t: [x[1], -0.11 * np.cos(t + s) - 0.1 * x[1] - x[0]]
            path = integrate(field, x, orbit.period - t, events=wall, max_step=0.02)
            t, x = t + path.t[-1], path.y[:, -1] * [1, -0.8 if path.status else 1]
        np.testing.assert_allclose(x, orbit.x0, atol=1e-6)


def test_other_uses_of_the_names_keep_working():
    class Named(StuartLandau):
        angles: tuple = (0, 1)
        resets: int = 3

    orbit = jo.find_orbit(Named(mu=30.0, shear=0.0), [5.0, 0.0], 2.5)
    assert orbit.period == pytest.approx(np.pi, rel=1e-10)
    assert not orbit.winding.any()


@pytest.mark.parametrize(
    ("reset", "message"),
    [
        (lambda: jo.Reset(lambda t, x: x[0] > 1, lambda t, x: x), "a - b"),
        (lambda: jo.Reset(lambda t, x: x, lambda t, x: x), "one number"),
        (lambda: jo.Reset(lambda t, x: x[0], lambda t, x: x[0]), "reset returned"),
        (lambda: jo.Reset(lambda t, x: x[0], [0, 0]), "functions"),
        (lambda: jo.Reset(lambda t, x: x[0], lambda t, x: x, direction=2), "direction"),
    ],
)
def test_bad_resets_are_named(reset, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jo.find_orbit(jo.VectorField(lambda t, x, _: -x, resets=[reset()]), [1.0, 0.0], 1.0)
