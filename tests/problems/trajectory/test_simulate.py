import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxorbit as jo


class Spiral(jo.System):
    """z' = (i turn - decay) z + square z² + force, with a third component that follows the first."""

    decay: float = 1.0
    turn: float = 0.0
    square: float = 0.0
    force: float = 0.0
    haste: float = 0.0

    def __call__(self, t, x):
        return [
            self.force - self.decay * x[0] - self.turn * x[1] + self.square * x[0] ** 2,
            self.turn * x[0] - self.decay * x[1],
            self.haste * (x[0] - x[2]),
        ]


class Ball(jo.System):
    """It bounces, a counter rises at each whole time, and a dose is given before t = 1e-6."""

    def __call__(self, t, x):
        return [x[1], -2.0, 0.0, jnp.where(t < 1e-6, 1e6, 0.0)]

    @property
    def resets(self):
        bounce = jo.Reset(lambda t, x: x[0], lambda t, x: x.at[1].mul(-0.5), direction=-1)
        return [bounce, jo.Reset(lambda t, x: jnp.sin(jnp.pi * t), lambda t, x: x.at[2].add(1))]


class Growth(jo.Map):
    factor: float = 2.0

    def __call__(self, x):
        return {"n": self.factor * x["n"], "steps": x["steps"] + 1}


@pytest.mark.parametrize("turn", [0.0, 10.0])
def test_a_decay_keeps_its_digits(turn):
    ts = np.array([-3, -3, 0, 0.5, 0.5, 40, 97])
    result = jo.simulate(Spiral(turn=turn), [1, 0, 0], ts)
    np.testing.assert_array_equal(result.ts, ts)
    x, y, _ = np.asarray(result.xs).T
    np.testing.assert_allclose(x + 1j * y, np.exp((1j * turn - 1) * (ts + 3)), rtol=1e-7)


def test_rest_one_time_and_small_units():
    np.testing.assert_array_equal(jo.simulate(Spiral(), [0, 0, 0], [0, 1]).xs, np.zeros((2, 3)))
    np.testing.assert_array_equal(jo.simulate(Spiral(), [1, 2, 3], [5]).xs, [[1, 2, 3]])
    x, y, _ = jo.simulate(Spiral(0.0, 1.0, force=1e-20), [0, 0, 0], [0, 50]).xs[-1]
    np.testing.assert_allclose([x, y], 1e-20 * np.array([np.sin(50), 1 - np.cos(50)]), rtol=1e-8)


def test_stiffness_is_noticed():
    xs = jo.simulate(Spiral(haste=1e12), [1, 0, 0], [0, 1, 10]).xs
    np.testing.assert_allclose(xs[1:, 2], np.exp([-1, -10]), rtol=1e-9)


def test_rounding_in_the_field_does_not_stop_a_decay():
    ts = np.linspace(0, 100, 21)
    xs = jo.simulate(lambda t, x: 1 - jnp.exp(x), 1.0, ts).xs
    np.testing.assert_allclose(xs, -np.log1p(np.expm1(-1) * np.exp(-ts)), atol=1e-11)


def test_events_at_the_output_times_have_happened():
    xs = jo.simulate(Ball(), [1, 0, 0, 0], [0, 1, 2, 2.5]).xs
    expected = [[1, 0, 0, 0], [0, 1, 1, 1], [0, 0.5, 2, 1], [0, 0.25, 2, 1]]
    np.testing.assert_allclose(xs, expected, atol=1e-9)
    np.testing.assert_allclose(jo.simulate(Ball(), xs[1], [1, 2, 2.5]).xs, xs[1:], atol=1e-9)


def test_a_ball_that_starts_on_the_floor_does_not_fall_through():
    xs = jo.simulate(Ball(), [0, -2, 0, 0], [7, 7.5]).xs
    np.testing.assert_allclose(xs, [[0, 1, 0, 0], [0.25, 0, 0, 0]], atol=1e-9)


def test_a_brief_first_pulse_and_many_kicks():
    xs = jo.simulate(Ball(), [1e7, 0, 0, 0], [0, 300.5]).xs
    np.testing.assert_allclose(xs[-1, 2:], [300, 1], rtol=1e-8)


def test_a_failure_says_when():
    with pytest.raises(jo.OrbitError, match=r"t = (2\.99\d*|3) \(chattering"):
        jo.simulate(Ball(), [1, 0, 0, 0], [0, 4])
    with pytest.raises(jo.OrbitError, match=r"t = (5\.99\d*|6) \(nonfinite"):
        jo.simulate(Spiral(0.0, square=1.0), [1, 0, 0], [5, 9])
    with pytest.raises(jo.OrbitError, match=r"t = 1023 \(nonfinite"):
        jo.simulate(Growth(), {"n": 1.0, "steps": 0.0}, [0, 2000])


@pytest.mark.parametrize("ts", [1.0, [], [[0, 1]], [1, 0], [0, np.nan], [0, np.inf], [0, 1j]])
def test_bad_times_are_refused(ts):
    with pytest.raises(ValueError, match="`ts`"):
        jo.simulate(Spiral(), [1, 0, 0], ts)


def test_other_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="`x0`"):
        jo.simulate(Spiral(), [np.nan, 0, 0], [0, 1])
    with pytest.raises(ValueError, match="error estimate"):
        jo.simulate(Spiral(), [1, 0, 0], [0, 1], solver=diffrax.Euler())
    with pytest.raises(ValueError, match="whole numbers"):
        jo.simulate(Growth(), {"n": 1.0, "steps": 0.0}, [0, 0.5])


def test_a_map_with_a_pytree_state():
    run = lambda factor, ts: jo.simulate(Growth(factor), {"n": 1.0, "steps": 0.0}, ts)
    ts, xs = run(2.0, [3, 3, 4, 13])
    assert ts.dtype.kind == "i"
    np.testing.assert_array_equal(xs["n"], [1, 1, 2, 1024])
    assert run(1.0, [0, 10**6]).xs["steps"][-1] == 10**6
    assert jax.grad(lambda factor: run(factor, [0, 10]).xs["n"][-1])(2.0) == 10 * 2**9


def test_under_transformations():
    def end(decay):
        return jo.simulate(lambda t, x: -decay * t * x, 1.0, [1, 2]).xs[-1]

    decays = jnp.array([1.0, 20.0])
    values, slopes = jax.jit(jax.vmap(lambda k: jax.jvp(end, (k,), (1.0,))))(decays)
    np.testing.assert_allclose(values, np.exp(-1.5 * decays), rtol=1e-8)
    np.testing.assert_allclose(slopes, -1.5 * np.exp(-1.5 * decays), rtol=1e-8)
