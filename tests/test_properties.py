"""What must not change an orbit. The truth is a circle with a lagging third component."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import StuartLandau
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxorbit as jo

TRUE = StuartLandau()
RADIUS, PERIOD = TRUE.mu**0.5, TRUE.true_period
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=20)
phases = st.floats(0, 2 * np.pi)
factors = st.builds(lambda s, e: s * 10**e, st.sampled_from([1, -1]), st.floats(-6, 6))
triples = lambda values: st.tuples(values, values, values).map(np.array)


class Disguised(jo.System):
    """The same flow in the state `(scale * (x + shift))[order]`, running `speed` times as fast."""

    scale: np.ndarray
    shift: np.ndarray
    order: np.ndarray
    speed: float

    def __call__(self, t, state):
        x = self.reveal(state)
        rate = jnp.array([*TRUE(t, x[:2]), x[0] - x[2]])
        return self.speed * (self.scale * rate)[self.order]

    def hide(self, x):
        return (self.scale * (x + self.shift))[self.order]

    def reveal(self, state):
        return state[self.order.argsort()] / self.scale - self.shift


def disguised(scale=(1, 1, 1), shift=(0, 0, 0), order=(0, 1, 2), speed=1.0):
    return Disguised(np.array(scale, float), np.array(shift, float), np.array(order), speed)


def on_orbit(phase):
    z = RADIUS * np.exp(1j * phase)
    return np.array([z.real, z.imag, (z / (1 + 2j * np.pi / PERIOD)).real])


def solve(system, phase=0.3):
    return jo.find_orbit(system, system.hide(1.03 * on_orbit(phase)), 1.02 * PERIOD / system.speed)


def assert_is_the_orbit(orbit, system):
    x = system.reveal(np.asarray(orbit.x0))
    assert orbit.period * system.speed == pytest.approx(PERIOD, rel=1e-9)
    np.testing.assert_allclose(x, on_orbit(np.arctan2(x[1], x[0])), atol=1e-9)
    expected = np.exp(PERIOD * np.array([0, -1, -2 * TRUE.mu]))
    np.testing.assert_allclose(jo.floquet(orbit).multipliers, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "values"),
    [
        ("scale", triples(factors)),
        ("shift", triples(st.floats(-100, 100))),
        ("order", st.permutations(range(3))),
        ("speed", factors.map(abs).map(float)),
    ],
)
@seeded
@given(st.data())
def test_a_change_of_coordinates(change, values, data):
    system = disguised(**{change: data.draw(values)})
    assert_is_the_orbit(solve(system), system)


@seeded
@given(phases)
def test_the_phase_of_the_guess(phase):
    assert_is_the_orbit(solve(disguised(), phase), disguised())


@settings(seeded, max_examples=8)
@given(st.lists(st.tuples(phases, st.floats(0.5, 2)), min_size=1, max_size=4))
def test_batching(entries):
    phase, speed = np.array(entries).T
    guesses, periods = 1.03 * on_orbit(phase).T, 1.02 * PERIOD / speed
    orbits = jo.find_orbits(disguised(), guesses, periods, sweep={"speed": speed})
    for orbit, (phase, speed) in zip(orbits, entries, strict=True):
        assert_is_the_orbit(orbit, system := disguised(speed=speed))
        np.testing.assert_allclose(orbit.x0, solve(system, phase).x0, atol=1e-9)


@settings(seeded, max_examples=8)
@given(triples(factors), phases)
def test_saving_and_loading(tmp_path_factory, scale, phase):
    system, path = disguised(scale), tmp_path_factory.getbasetemp() / "property.npz"
    jo.save(path, orbit := solve(system, phase))
    loaded = jo.load(path, disguised())
    np.testing.assert_array_equal(loaded.sample(5).xs, orbit.sample(5).xs)
    assert_is_the_orbit(loaded, system)
