import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve

import jaxorbit as jo


def states(*arguments, **options):
    return np.array([np.ravel(one.x) for one in jo.find_equilibria(*arguments, **options)])


class Polynomial(jo.System):
    """Written out, so that rounding blurs a multiple root."""

    coefficients: np.ndarray

    def __call__(self, t, x):
        return jnp.polyval(self.coefficients, x)


def test_a_toggle_switch_has_two_stable_states_and_a_saddle_in_a_box_decades_too_wide():
    toggle = lambda t, s: {"x": 3 / (1 + s["y"] ** 2) - s["x"], "y": 3 / (1 + s["x"] ** 2) - s["y"]}
    low, saddle, high = jo.find_equilibria(toggle, 0, {"x": 1e4, "y": 1e4})
    assert [bool(one.stable) for one in (low, saddle, high)] == [True, False, True]
    np.testing.assert_allclose([low.x["x"], high.x["x"]], (3 + np.array([-1, 1]) * 5**0.5) / 2)
    np.testing.assert_allclose(saddle.x["x"] + saddle.x["x"] ** 3, 3, rtol=1e-12)


@pytest.mark.parametrize(
    ("roots", "distinct", "error"),
    [
        ([1, 1, 1], [1], 1e-4),
        ([-2, 1 - 1e-5, 1 + 1e-5], [-2, 1 - 1e-5, 1 + 1e-5], 1e-10),
        ([0, 1e-9, 1e-4], [0, 1e-9, 1e-4], 1e-18),
        ([-7, 1 + 1e-3j, 1 - 1e-3j], [], 0),
    ],
)
def test_each_root_comes_once_however_close_or_multiple(roots, distinct, error):
    found = states(Polynomial(np.poly(roots).real.astype(float)), -5, 5).ravel()
    np.testing.assert_allclose(found, distinct, atol=error, rtol=0)


def test_conserved_totals_come_from_a_state_or_with_a_warning_from_the_box():
    switch = lambda t, x: jnp.array([1.0, -1.0]) * (x[1] * (0.05 + 4 * x[0] ** 2) - x[0])
    found = states(switch, 0, 2, x0=[1.1, 0])
    np.testing.assert_allclose(found.sum(1), 1.1)
    np.testing.assert_allclose(found[:, 0], np.sort(np.roots([-4, 4.4, -1.05, 0.055])))
    with pytest.warns(UserWarning, match="conserves totals"):
        np.testing.assert_allclose(states(switch, [0, 0], [2, 2]).sum(1), 2)


def test_a_continuous_family_is_named_and_not_listed():
    with pytest.warns(UserWarning, match="continuous family"):
        found = states(lambda t, x: x * (1 - x @ x), [-2, -2], [2, 2])
    np.testing.assert_allclose(np.sort(np.linalg.norm(found, axis=1)), [0, 1], atol=1e-10)


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([0, 1], [1, 1], "empty: in component 1"),
        ([0, 0], [1, np.inf], "must be finite"),
        ([0, 0], [1, 1, 1], "`upper` has shape"),
        (0, 1, "give one corner the state's structure"),
    ],
)
def test_a_bad_box_is_refused(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        jo.find_equilibria(jo.systems.VanDerPol(), lower, upper)


@pytest.mark.slow
def test_six_bistable_cells_have_729_equilibria():
    cells = lambda t, x: x - x**3 + 0.02 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)
    in_numpy = lambda x: x - x**3 + 0.02 * (np.roll(x, 1) + np.roll(x, -1) - 2 * x)
    found = jo.find_equilibria(cells, -10 * np.ones(6), 10)
    xs = np.array([one.x for one in found])
    assert len(found) == 729 and sum(bool(one.stable) for one in found) == 64
    for corner in itertools.product([-1.0, 0.0, 1.0], repeat=6):
        assert abs(xs - fsolve(in_numpy, corner, full_output=True)[0]).max(1).min() < 1e-7


@pytest.mark.slow
def test_saddles_with_narrow_basins_angles_and_maps():
    steep = lambda t, x: jnp.tanh(200 * x) - x + 0.02 * jnp.roll(x, 1)
    assert len(states(steep, -3 * np.ones(4), 3)) == 81
    pendulum = jo.VectorField(lambda t, x, _: [x[1], 0.5 - x[1] - jnp.sin(x[0])], angles=(0,))
    angles = states(pendulum, [-7, -1], [7, 1])[:, 0] % (2 * np.pi)
    np.testing.assert_allclose(np.sort(angles), [np.pi / 6, 5 * np.pi / 6])

    class Logistic(jo.Map):
        def __call__(self, x):
            return 2.5 * x * (1 - x)

    np.testing.assert_allclose(states(Logistic(), -1, 2).ravel(), [0, 0.6], atol=1e-12)
