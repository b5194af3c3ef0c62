import jax
import numpy as np
import pytest
from connection_models import Nagumo
from map_models import Henon
from scipy.integrate import solve_ivp

import jaxorbit as jo


def origin():
    return jo.find_equilibrium(Nagumo(c=0.0), [0, 0])


@pytest.mark.parametrize(
    ("which", "near", "span"), [("unstable", 0, (0, 40)), ("stable", -1, (-40, 0))]
)
def test_separatrices_keep_the_energy_of_their_saddle(which, near, span):
    loop, escape = (jax.device_get(one) for one in jo.manifold(origin(), which, 40))
    for ts, xs in (loop, escape):
        u, v = xs[abs(xs).max(1) < 2].T
        np.testing.assert_allclose(v**2 / 2, u**4 / 4 - 1.25 * u**3 / 3 + u**2 / 8, atol=1e-10)
        assert ts[near] == 0 and np.all(np.diff(ts) > 0) and 0 < abs(xs[near]).max() < 1e-4
        assert np.sign(xs[near].prod()) == (1 if which == "unstable" else -1)
    assert tuple(loop.ts[[0, -1]]) == span and np.ptp(escape.ts) < 40 and escape.xs[:, 0].min() < -2
    assert loop.xs[:, 0].max() == pytest.approx((5 - 7**0.5) / 6, abs=1e-4)


def test_a_manifold_is_saved_without_its_system(tmp_path):
    jo.save(path := tmp_path / "manifold.npz", paths := jo.manifold(origin(), "unstable", 40))
    jax.tree.map(np.testing.assert_array_equal, jo.load(path), paths)
    with pytest.raises(TypeError, match="not this list"):
        jo.save(path, [*paths, origin()])


def test_a_focus_is_swept_all_round():
    focus = jo.find_equilibrium(Nagumo(c=0.2), [0.25, 0])
    paths = jo.manifold(focus, "unstable", 5, count=12)
    angles = np.sort([np.arctan2(xs[0, 1], xs[0, 0] - 0.25) for _, xs in jax.device_get(paths)])
    assert len(paths) == 12 and np.diff(angles, append=angles[0] + 2 * np.pi).max() < 1.2
    assert {line.get_color() for line in jo.plot.orbit(paths).lines} == {"C0"}


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jo.manifold([0, 0], "stable", 1), TypeError, "Equilibrium or an Orbit"),
        (lambda: jo.manifold(origin(), "centre", 1), ValueError, "`which`"),
        (lambda: jo.manifold(origin(), "stable", -1), ValueError, "`time`"),
        (lambda: jo.manifold(origin(), "stable", 1, count=0), ValueError, "`count`"),
        (
            lambda: jo.manifold(jo.find_equilibrium(Nagumo(c=0.0), [0.25, 0]), "stable", 1),
            ValueError,
            "no stable manifold",
        ),
        (
            lambda: jo.manifold(jo.find_equilibrium(lambda t, x: -x, [0, 0, 0]), "stable", 1),
            ValueError,
            "has 3 dimensions",
        ),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


def henon(xs):
    return np.stack([1 - 1.4 * xs[..., 0] ** 2 + xs[..., 1], 0.3 * xs[..., 0]], -1)


@pytest.mark.slow
@pytest.mark.parametrize("period", [1, 2])
def test_henon(period):
    saddle = (
        jo.find_orbit(Henon(), [0.97, -0.14], 2)
        if period > 1
        else jo.find_equilibrium(Henon(), [0.6, 0.2])
    )
    x = np.asarray(saddle.x0 if period > 1 else saddle.x)
    for which, time, near in (("unstable", 30, 0), ("stable", 6, -1)):
        paths = jax.device_get(jo.manifold(saddle, which, time, count=20))
        xs = np.array([one.xs for one in paths])
        assert xs.shape == (40, time + 1, 2) and paths[0].ts.dtype.kind == "i"
        np.testing.assert_allclose(henon(xs[:, :-1]), xs[:, 1:], rtol=1e-12, atol=1e-13)
        offsets = xs[:, near] - x
        np.testing.assert_allclose(offsets[:20], -offsets[20:], atol=1e-15)
        # One period takes each start along its own line, and by its multiplier.
        ratios = (henon(henon(xs[:, near]) if period > 1 else xs[:, near]) - x) / offsets
        assert np.ptp(ratios) < 0.01 * abs(ratios).max() and (abs(ratios[0, 0]) > 1) == (near == 0)
    assert jo.plot.orbit(paths).lines[0].get_linestyle() == "None"
    with pytest.raises(ValueError, match="whole numbers"):
        jo.manifold(saddle, "unstable", 2.5)


@pytest.mark.slow
@pytest.mark.parametrize(("which", "near"), [("unstable", 0), ("stable", -1)])
def test_the_tubes_of_a_halo_orbit(which, near):
    system = jo.systems.CR3BP()
    halo = jo.find_orbit(system, [0.8234, 0, 0.0224, 0, 0.1343, 0], 2.7464, fix=["period"])
    tubes = jax.device_get(jo.manifold(halo, which, 4.0, count=4))
    on_orbit, rate = np.tile(halo.sample(4).xs, (2, 1)), jax.jit(system)
    largest = jo.floquet(halo).max_multiplier
    for (ts, xs), x in zip(tubes, on_orbit):
        assert abs(system.jacobi(xs[-1 - near]) - system.jacobi(halo.x0)) < 1e-9
        # Towards the orbit, half a period shrinks the offset by the root of the multiplier.
        half = float(halo.period) / 2 * (1 if near else -1)
        ends = [
            solve_ivp(rate, (0, half), y, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
            for y in (xs[near], x)
        ]
        shrunk = np.linalg.norm(ends[0] - ends[1]) / np.linalg.norm(xs[near] - x)
        assert shrunk < 2 / largest**0.5 and np.ptp(ts) == 4
    far = np.array([xs[-1 - near, 0] for _, xs in tubes]).reshape(2, 4)
    # One side leads to the Moon, and the other to the Earth.
    assert (far.min(1) > on_orbit[:, 0].max()).any() and (far.max(1) < on_orbit[:, 0].min()).any()


@pytest.mark.slow
def test_a_forced_orbit_keeps_its_phase():
    system = jo.systems.Duffing(0.25, -1.0, 1.0, 0.1, 1.0)
    saddle, rate = jo.find_orbit(system, [-0.05, 0.0], 2 * np.pi), jax.jit(system)
    for ts, xs in jax.device_get(jo.manifold(saddle, "stable", 8, count=3)):
        end = solve_ivp(rate, ts[[0, -1]], xs[0], "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        np.testing.assert_allclose(end, xs[-1], atol=1e-8)
        assert (
            abs(end - saddle.evaluate(ts[-1])).max()
            < 2e-5
            < abs(xs[0] - saddle.evaluate(ts[0])).max() / 100
        )
