"""An orbit as a function of its problem. The solves stay with SciPy, at every order."""

import dataclasses
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.callbacks import hosted
from jaxorbit._backend.tangents import perturbed_jvp
from jaxorbit._delays.mesh import Profile
from jaxorbit._delays.orbit.conditions import conditions, has_conditions
from jaxorbit._delays.orbit.equations import Jacobian, OnMesh, Setup
from jaxorbit._delays.orbit.switches import modes_of
from jaxorbit._linalg.dense import matmul
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._solve.implicit import as_solution


@jax.custom_jvp
def undifferentiable(values: Array) -> Array:
    return values


@undifferentiable.defjvp
def _refuse(primals: tuple, tangents: tuple) -> NoReturn:
    raise ValueError(
        "Derivatives of multipliers, and second derivatives of an orbit, cannot be had through a jump in "
        "the field of a DelaySystem. Smooth it, as with `tanh(x / width)` for `sign(x)`."
    )


def _closing(jacobian: Jacobian) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the conditions and of the gauges, in as many rows as there are scalars."""
    met = jacobian.remedy @ jacobian.conditions @ jacobian.free
    return jacobian.remedy, np.eye(len(met)) - met


def _solved(jacobian: Jacobian, right: np.ndarray, found: np.ndarray) -> np.ndarray:
    if not found:
        return np.zeros_like(right)
    size = len(jacobian.columns)
    if not len(jacobian.conditions):
        return jacobian.matrix.solve(right)
    is_held = np.append(np.ones(size, bool), jacobian.freedoms == 0)
    return jacobian.meeting(jacobian.matrix.solve(is_held * right)) + jacobian.free @ right[size:]


def _solved_transposed(jacobian: Jacobian, right: np.ndarray, found: np.ndarray) -> np.ndarray:
    if not found:
        return np.zeros_like(right)
    solved, size = jacobian.matrix.solve(right, True), len(jacobian.columns)
    pushed = solved[size:] @ jacobian.remedy @ jacobian.conditions
    is_held = np.append(np.ones(size, bool), jacobian.freedoms == 0)
    return solved - is_held * jacobian.matrix.solve(pushed, True)


class _Root(NamedTuple):
    """It is a function of the problem, and of the values of the gauges."""

    unknowns: Array
    found: Array
    equations: OnMesh

    def _posed(self, problem: Problem) -> OnMesh:
        return self.equations._replace(
            setup=dataclasses.replace(self.equations.setup, problem=problem)
        )

    def change(self, given: tuple[Problem, Array], vector: Array, tangent: tuple) -> Array:
        still, totals = self.equations, given[0].formulation.totals
        if totals is not None and totals.may_move:
            raise ValueError(
                "The system conserves a total whose weights depend on the parameters that are being "
                "differentiated. Use the total to eliminate a component."
            )
        if given[0].field.features.is_jump.any():
            vector = undifferentiable(vector)
        jacobian = still.findings(self.unknowns).jacobian
        weights = None
        if has_conditions(given[0], still.setup.holds_period):
            like = jacobian.conditions[:, : len(jacobian.gauges)].T, jnp.diag(jacobian.freedoms)
            weights = jax.tree.map(jnp.nan_to_num, hosted(_closing, like, jacobian))

        def residual(given: tuple[Problem, Array], vector: Array) -> Array:
            equations = self._posed(given[0])
            profile, scalars = equations.unpacked(vector)
            here = equations.setup.collocation(profile, scalars, equations.modes)
            core = here.residual(here.terms().values(), equations.shifts(vector))
            closing = matmul(jacobian.gauges, vector - self.unknowns) - given[1]
            if weights is not None and len(closing):
                values = conditions(given[0], still.setup.holds_period, profile, scalars)
                closing = matmul(weights[0], values) + matmul(weights[1], closing)
            return jnp.append(core, closing)

        forcing = perturbed_jvp(lambda given: residual(given, vector), given, tangent)[1]
        product = lambda change: jax.jvp(lambda v: residual(given, v), (vector,), (change,))[1]
        solve, transposed = (
            lambda _, right, way=way: hosted(way, right, jacobian, right, self.found)
            for way in (_solved, _solved_transposed)
        )
        return lax.custom_linear_solve(product, -forcing, solve, transposed)


def moving_orbit(
    setup: Setup, profile: Profile, scalars: Array, found: Array, gauges: Array | None = None
) -> tuple[Profile, Array]:
    """A solution of `setup`, with its derivatives. Any `gauges` are zeros, and have derivatives too."""
    still, profile, scalars = lax.stop_gradient((setup, profile, scalars))
    profile = profile.without_spares()
    field, period = still.resolve(scalars)
    equations = OnMesh(still, modes_of(field, profile, period), profile.lift, still.problem.tol)
    given = setup.problem, jnp.zeros_like(scalars) if gauges is None else gauges
    root = _Root(equations.packed(profile, scalars), found, equations)
    return equations.unpacked(as_solution(given, root))
