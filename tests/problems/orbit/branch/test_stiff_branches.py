import jax.numpy as jnp
import numpy as np
import pytest
from diagram_models import kinds
from large_models import Slaved
from scipy.integrate import solve_ivp

import jaxorbit as jo


class Buffered(jo.System):
    """A Brusselator whose X binds quickly to a buffer, of which there is a conserved total."""

    b: float = 2.0

    def __call__(self, t, state):
        x, y, free, bound = state
        made, binding = x * x * y - self.b * x, 1e7 * (x * free - 2 * bound)
        return [1 - x + made - binding, -made, -binding, binding]


@pytest.mark.slow
def test_a_stiff_network_from_its_hopf_point():
    small = jo.orbit_from_hopf(Buffered(), [1, 2, 0.2, 0.1], "b")
    branch = jo.continue_orbit(small, "b", (2, 2.2))
    assert branch.stop_reasons == ("hopf_point", "bound")
    assert branch.stable.all() and not branch.bifurcations
    # The buffer slows X by a factor of 1 + 0.3 * 2 / 9.
    assert branch.values[0] == pytest.approx(2 + 1 / 15, abs=1e-3)
    np.testing.assert_allclose(branch.orbits.x0[:, 2:].sum(1), 0.3, rtol=1e-9)
    last = branch.orbits[-1]
    path = solve_ivp(Buffered(2.2), (0, last.period), last.x0, "Radau", rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(path.y[:, -1], last.x0, atol=1e-8)


@pytest.mark.slow
def test_a_branch_that_becomes_stiff():
    def field(t, x, p):
        return [*Slaved(1e-3)(t, x)[:2], 10**p * (x[0] - x[2])]

    period, radius = 2 * np.pi / 0.003, 1e-3**0.5
    orbit = jo.find_orbit(jo.VectorField(field, 0.0), [radius, 0, radius], period)
    branch = jo.continue_orbit(orbit, "args", (0, 4), max_step=2)
    assert branch.stop_reasons == ("bound", "bound") and branch.stable.all()
    np.testing.assert_allclose(branch.orbits.period, period, rtol=1e-9)
    np.testing.assert_allclose(np.hypot(*branch.orbits.x0.T[:2]), radius, rtol=1e-9)


def rod(t, w, mu):
    """Its uniform orbits are circles whose squared radius r satisfies mu = r^2 - r."""
    r = w[0] ** 2 + w[1] ** 2
    spread = 50 * jnp.diff(jnp.pad(w, ((0, 0), (1, 1)), "edge"), 2) * w.shape[1] ** 2
    return spread + (mu + r - r * r)[None] * w + jnp.stack([-w[1], w[0]])


@pytest.mark.slow
def test_a_matrix_free_hopf_start():
    small = jo.orbit_from_hopf(jo.VectorField(rod, 0.0), np.zeros((2, 17)), "args")
    r = np.sum(small.x0**2, 0)
    np.testing.assert_allclose(r * r - r, small.system.args, rtol=1e-7)
    assert small.period == pytest.approx(2 * np.pi, rel=1e-9)


@pytest.mark.slow
def test_a_matrix_free_fold(tmp_path):
    system = jo.VectorField(rod, -0.2499)
    orbit = jo.find_orbit(system, np.tile([[0.51**0.5], [0]], 17), 2 * np.pi)
    branch = jo.continue_orbit(orbit, "args", (-3, -0.2499), max_step=1)
    assert kinds(branch.bifurcations) == ["fold"] and branch.stop_reasons == ("bound", "bound")
    assert branch.bifurcations[0].value == pytest.approx(-0.25, abs=1e-10)
    r = np.sum(branch.orbits.x0**2, 1)[:, 0]
    np.testing.assert_allclose(r * r - r, branch.values, atol=1e-9)
    away = abs(r - 0.5) > 1e-5
    np.testing.assert_array_equal(branch.stable[away], r[away] > 0.5)
    jo.save(tmp_path / "branch.npz", branch)
    again = jo.load(tmp_path / "branch.npz", system=system)
    np.testing.assert_array_equal(again.orbits.x0, branch.orbits.x0)
    assert jo.plot.branch(again, "period").lines
