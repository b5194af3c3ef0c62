import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxorbit as jo
from jaxorbit._problems.orbit.guess import read_guess
from jaxorbit._problems.orbit.shooting.problem import SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import linearise, residual
from jaxorbit._problems.orbit.task import make_task
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.runge_kutta.scheme import Scheme, switched_step, unrolled_step
from jaxorbit._propagation.shot import Plan

SOLVERS = [diffrax.Dopri8(), diffrax.Tsit5(), diffrax.Heun(), jo.Butcher5()]
X0 = np.array([1.0, 0.3])


def duffing(t, x, args=None):
    return jnp.array([x[1], jnp.cos(1.3 * t) - x[0] ** 3 - 0.1 * x[1]])


def by_diffrax(solver, field, start, duration, steps, x0):
    mesh = diffrax.StepTo(start + duration * jnp.linspace(0, 1, steps + 1))
    term, adjoint = diffrax.ODETerm(field), diffrax.ForwardMode()
    options = {"stepsize_controller": mesh, "adjoint": adjoint}
    with jax.numpy_dtype_promotion("standard"):
        return diffrax.diffeqsolve(term, solver, mesh.ts[0], mesh.ts[-1], None, x0, **options).ys[0]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
def test_every_form_of_the_step_matches_diffrax(solver):
    expected, h = by_diffrax(solver, duffing, 0.2, 0.5, 1, X0), jnp.array(0.5)
    unrolled = unrolled_step(solver.tableau, lambda t, x: h * duffing(t, x), 0.2, h, X0)[0]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        looped = Scheme(solver, None).step(duffing, 0.2, h, jnp.array(X0), X0)
        switched = switched_step(
            solver.tableau, lambda t, x: h * duffing(t, x), 0.2, h, jnp.array(X0)
        )
    for found in (unrolled, looped[0], switched[0]):
        np.testing.assert_allclose(found, expected, rtol=1e-13)
    np.testing.assert_allclose(looped[1], switched[1], atol=1e-14)


def test_implicit_step_matches_diffrax():
    import optimistix as optx

    solver = diffrax.Kvaerno5(root_finder=optx.Newton(1e-13, 1e-13))
    expected = by_diffrax(solver, duffing, 0.2, 0.3, 1, X0)
    with jax.numpy_rank_promotion("allow"):
        found = Scheme(solver, None).step(duffing, 0.2, 0.3, jnp.array(X0), X0)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_butcher5_has_order_five_on_a_forced_system():
    # x' = sin t - x has the periodic solution (sin t - cos t) / 2.
    field = lambda t, x: jnp.sin(t) - x
    errors = []
    for steps in (24, 48):
        orbit = jo.find_orbit(field, [0.0], 2 * np.pi, solver=jo.Butcher5(), steps=steps)
        errors.append(abs(float(orbit.x0[0]) + 0.5))
        assert orbit.error == pytest.approx(errors[-1] / 2**0.5, rel=0.2)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.25)


def test_jacobian_matches_jacfwd_of_the_plain_residual():
    layout, source = read_guess([2.7, 3.5, 3.0])
    options = {"free": "c", "segments": 2, "steps": 16, "constraints": lambda o: o.x0[0] * o.period}
    task, _ = make_task(jo.systems.Rossler(), layout, source, np.array(5.9), **options)
    problem, guess = task.pose()
    unknowns = Unknowns(jnp.array([[2.7, 3.5, 3.0], [-4.0, -2.0, 0.1]]), problem.first_scalars())
    one, slots = jnp.ones(()), problem.formulation.free_system
    grid = SegmentGrid(
        guess.times, Accuracy(one, one, jnp.ones(3), jnp.zeros(3, bool)), jnp.ones(3)
    )

    def plain(unknowns):
        period, c = unknowns.scalars
        field = lambda t, x, _: jo.systems.Rossler(c=c)(t, x)
        half = lambda x: by_diffrax(diffrax.Dopri8(), field, 0, period / 2, 8, x)
        return residual(problem, grid, unknowns, jax.vmap(half)(unknowns.nodes))

    @jax.jit
    def tuned(change):
        plan = Plan(guess.times, jnp.zeros(2, bool), grid.accuracy, jnp.int32(99), jnp.array(True))
        path, method = problem.path(unknowns, slots), problem.formulation.propagator
        shot = method.linearise(problem.field, slots, path, plan)
        return linearise(problem, grid, unknowns, shot.ends, shot.extra, slots)[1].times(
            grid, change
        )

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        expected, found = jax.jit(jax.jacfwd(plain))(unknowns), jax.jacfwd(tuned)(unknowns)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)
