import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diagram_models import kinds, multipliers_by_scipy
from helpers import gap, integrate
from paper_models import Parametric
from scipy.special import mathieu_a, mathieu_b

import jaxorbit as jo


def test_rest_has_the_multipliers_of_the_linear_equation():
    rest = jo.find_equilibrium(Parametric(1.0, damping=0.1), [0.1, 0.0])
    linear = lambda t, x: [x[1], -0.1 * x[1] - (1 - 0.6 * np.cos(2 * t)) * x[0]]
    monodromy = [integrate(linear, x, np.pi).y[:, -1] for x in np.eye(2)]
    true = np.sort(np.linalg.eigvals(monodromy))
    assert not np.any(rest.x) and not rest.stable
    np.testing.assert_allclose(jo.floquet(rest).multipliers, true, rtol=1e-9)
    np.testing.assert_allclose(np.exp(np.pi * np.asarray(rest.eigenvalues)), true, rtol=1e-9)


def test_what_is_not_rest_is_a_failure():
    with pytest.raises(jo.OrbitError, match="vanish at all times"):
        jo.find_equilibrium(Parametric(force=1e-9), [0.0, 0.0])
    wrong = jo.find_equilibrium(Parametric(forcing_period=3.0), [0.0, 0.0], throw=False)
    assert wrong.result == jo.RESULTS.not_periodic
    with pytest.raises(ValueError, match="forcing_period"):
        jo.find_equilibrium(lambda t, x: jnp.cos(t) * x, 1.0)
    with pytest.raises(TypeError, match="eigenvalues"):
        jo.floquet(jo.find_equilibrium(jo.systems.VanDerPol(), [0, 0]))


@pytest.mark.slow
def test_its_branch_has_the_edges_of_the_tongues():
    rest = jo.find_equilibrium(Parametric(), [0.0, 0.0])
    branch = jo.continue_equilibrium(rest, "a", (0.1, 4.5))
    assert kinds(branch.bifurcations) == ["period_doubling"] * 2 + ["branch_point"] * 2
    edges = [edge(order, 0.3) for order in (1, 2) for edge in (mathieu_b, mathieu_a)]
    np.testing.assert_allclose([point.value for point in branch.bifurcations], edges, rtol=1e-8)
    assert [bool(branch.at(a)[0].stable) for a in (0.5, 1.0)] == [True, False]
    edge = lambda q: jo.find_bifurcation(Parametric(q=q), branch.bifurcations[0]).value
    slope = (mathieu_b(1, 0.4001) - mathieu_b(1, 0.3999)) / 2e-4
    np.testing.assert_allclose(jax.value_and_grad(edge)(0.4), [mathieu_b(1, 0.4), slope], rtol=1e-7)
    with pytest.raises(ValueError, match="sets this state in motion"):
        jo.continue_equilibrium(rest, "force", (0, 0.1), max_step=1)
    with pytest.raises(ValueError, match="no longer repeats"):
        jo.continue_equilibrium(rest, "forcing_period", (3, 4), max_points=2)


@pytest.mark.slow
def test_a_diagram_starts_at_rest_but_a_solve_for_an_orbit_does_not_end_there():
    system = Parametric(damping=0.1)
    assert jo.find_orbit(system, [0.1, 0.0], throw=False).result == jo.RESULTS.equilibrium
    diagram = jo.bifurcation_diagram(system, [0.0, 0.0], "a", (-0.1, 1.0), depth=1)
    rest, first, mirrored, doubled = diagram.branches
    assert kinds(diagram.bifurcations) == ["branch_point", "period_doubling"]
    assert isinstance(rest, jo.EquilibriumBranch)
    assert all(one.stop_reasons == ("bound", "equilibrium") for one in diagram.branches[1:])
    np.testing.assert_allclose(first.orbits[0].x0, -mirrored.orbits[0].x0, atol=1e-9)
    orbit = doubled.orbits[0]
    assert orbit.period == pytest.approx(2 * np.pi) and gap(orbit.system, orbit) < 1e-9
    assert abs(multipliers_by_scipy(diagram.bifurcations[1].orbit) + 1).min() < 1e-8


@pytest.mark.slow
def test_a_kick_between_the_times_that_are_looked_at_is_seen():
    def kicked(offset):
        kick = jo.Reset(lambda t, x: jnp.sin(t - 1), lambda t, x: 3 * x + offset, direction=1)
        return jo.VectorField(lambda t, x, _: -x, forcing_period=2 * np.pi, resets=[kick])

    rest = jo.find_equilibrium(kicked(0.0), 0.1)
    np.testing.assert_allclose(jo.floquet(rest).multipliers, 3 * np.exp(-2 * np.pi), rtol=1e-9)
    assert not jo.find_equilibrium(kicked(0.5), 0.1, throw=False).success
