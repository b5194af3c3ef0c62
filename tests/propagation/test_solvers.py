"""Every solver that Diffrax exports runs as itself, or is refused by name."""

import inspect

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import StuartLandau

import jaxorbit as jo
from jaxorbit._propagation.runge_kutta.scheme import choose_scheme

RUN = """Bosh3 Dopri5 Dopri8 Euler Heun ImplicitEuler Kvaerno3 Kvaerno4 Kvaerno5 Midpoint Ralston
Tsit5""".split()  # noqa: SIM905
EXPORTED = [
    name
    for name, value in vars(diffrax).items()
    if inspect.isclass(value) and issubclass(value, diffrax.AbstractSolver)
    if not name.startswith("Abstract") and name != "HalfSolver"
]
QUICK = [("Euler", False), ("Midpoint", True)]


def field(t, x, args=None):
    return jnp.array([x[1], jnp.cos(1.3 * t) - x[0] ** 3 - 0.1 * x[1]])


@pytest.mark.parametrize(
    ("name", "halved"),
    [
        pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow)
        for case in [(name, False) for name in RUN]
        + [(name, True) for name in ("Midpoint", "ImplicitEuler", "Kvaerno3")]
    ],
)
def test_steps_equal_those_of_diffeqsolve(name, halved):
    cls, wrap = getattr(diffrax, name), diffrax.HalfSolver if halved else lambda solver: solver
    implicit = issubclass(cls, diffrax.AbstractImplicitSolver)
    reference, dt = wrap(cls()), 0.25
    if implicit:
        # Diffrax cannot run a HalfSolver round an implicit solver. It would take two half steps.
        reference, dt = cls(root_finder=optx.Newton(1e-13, 1e-13)), 0.125 if halved else 0.25
    method, x0 = choose_scheme(wrap(cls()), 4), jnp.array([1.0, 0.3])
    step = lambda i, x: method.step(field, 0.25 * i, 0.25, x, jnp.ones(2))[0]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        expected = diffrax.diffeqsolve(diffrax.ODETerm(field), reference, 0, 1, dt, x0).ys[0]
        np.testing.assert_allclose(jax.lax.fori_loop(0, 4, step, x0), expected, rtol=1e-11)


@pytest.mark.parametrize("name", sorted(set(EXPORTED) - set(RUN)))
@pytest.mark.parametrize("steps", [None, 64])
def test_the_others_are_refused_by_name(name, steps):
    solver = getattr(diffrax, name)()
    for given in (solver, diffrax.HalfSolver(solver)):
        with pytest.raises(ValueError, match=f"{name}.*Tsit5"):
            jo.find_orbit(StuartLandau(), [0.8, 0], 3.6, solver=given, steps=steps)


def test_a_half_solver_finds_an_orbit_and_is_saved(tmp_path):
    solver = diffrax.HalfSolver(diffrax.Tsit5())
    orbit = jo.find_orbit(StuartLandau(), [0.8, 0], 3.6, solver=solver)
    assert orbit.period == pytest.approx(StuartLandau().true_period, rel=1e-10)
    jo.save(tmp_path / "orbit", orbit)
    assert jo.load(tmp_path / "orbit", StuartLandau())._curve.propagator.solver == solver
