import numpy as np
import pytest
from diagram_models import Bautin, kinds
from paper_models import Ellipse, Resonator, response

import jaxorbit as jo


class Detached(Ellipse):
    def __call__(self, t, x):
        return super().__call__(t, x) * (x - 3)


def test_each_branch_through_a_list_of_starts_is_followed_once():
    starts = jo.find_equilibria(Detached(), -5, 5) + jo.find_equilibria(Detached(a=0.5), -5, 5)
    assert len(starts) == 6
    loop, line = jo.bifurcation_diagram(Detached(a=1.5), starts, "a", (-2, 2)).branches
    assert loop.stop_reasons == ("closed_loop",) * 2 and kinds(loop.bifurcations) == ["fold"] * 2
    np.testing.assert_allclose(line.states, 3)


def test_bad_starts_are_named():
    rest = jo.find_equilibrium(Ellipse(), 1.0)
    with pytest.raises(ValueError, match="is empty"):
        jo.bifurcation_diagram(Ellipse(), [], "a", (-2, 2))
    with pytest.raises(TypeError, match="holds Equilibriums and Orbits"):
        jo.bifurcation_diagram(Ellipse(), [rest, 1.0], "a", (-2, 2))
    with pytest.raises(ValueError, match="outside the bounds"):
        jo.bifurcation_diagram(Ellipse(), [rest, rest], "a", (1, 2))
    with pytest.raises(ValueError, match="no pair of its eigenvalues is imaginary"):
        jo.bifurcation_diagram(Ellipse(), 1.0, "period", (1, 2))
    with pytest.raises(ValueError, match="forcing sets"):
        jo.bifurcation_diagram(Resonator(), response(), "period", (1, 20))


@pytest.mark.slow
def test_an_orbit_on_a_branch_from_a_hopf_point_adds_none():
    system = Bautin(0.5, -1.0)
    starts = [jo.find_orbit(system, [0.6, 0], 6.28), jo.find_equilibrium(system, [0, 0])]
    assert len(jo.bifurcation_diagram(system, starts, "a", (-0.5, 0.5)).branches) == 2


@pytest.mark.slow
def test_a_loop_of_orbits_closes_when_it_starts_on_its_fold():
    class Ring(jo.System):
        """Its circles have (r² - 2)² + a² = 1."""

        a: float = 0.0

        def __call__(self, t, x):
            squared = x[0] ** 2 + x[1] ** 2
            growth, turning = 0.1 * (1 - self.a**2 - (squared - 2) ** 2), 1 + 0.1 * squared
            return [growth * x[0] - turning * x[1], growth * x[1] + turning * x[0]]

    orbit = jo.find_orbit(Ring(), [3**0.5, 0], 4.8)
    fold = jo.continue_orbit(orbit, "a", (0, 2), max_step=0.5).bifurcations[0]
    loop = jo.continue_orbit(fold.orbit, "a", (-2, 2), max_step=0.5, max_points=200)
    assert loop.stop_reasons == ("closed_loop",) * 2
    np.testing.assert_allclose(sorted(point.value for point in loop.bifurcations), [-1, 1])


@pytest.mark.slow
def test_from_a_lagrange_point_to_the_halos():
    """The values are those of SciPy, for the Earth and the Moon at a Jacobi constant of 3.15."""
    system, point = jo.systems.CR3BP(0.01215058560962404), [0.84, 0, 0, 0, 0, 0]
    diagram = jo.bifurcation_diagram(system, point, "period", (2.72, 2.765), depth=1)
    lyapunov, halos = diagram.branches
    assert kinds(diagram.bifurcations) == ["branch_point"]
    np.testing.assert_allclose(diagram.bifurcations[0].value, 2.742994, atol=1e-6)
    north, south = halos.zeros(lambda orbit: orbit.system.jacobi(orbit.x0) - 3.15)
    np.testing.assert_allclose([north.value, south.value], 2.76140525, atol=1e-8)
    assert list(diagram.table())[:3] == ["branch", "period", "min x[0]"]
