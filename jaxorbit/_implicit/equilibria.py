"""Equilibria, which are the zeros of f, and their finite eigenvalues."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxorbit._backend.arguments import tolerance
from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import always_jit, first_of
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import real, usual_promotion
from jaxorbit._backend.tangents import perturbed_jvp
from jaxorbit._backend.tiers import Account, is_staged, tiered, to_host, without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.laws import Laws, carried_along, laws_of, sizes_of
from jaxorbit._dynamics.ode import ODE
from jaxorbit._dynamics.pointwise import linearised
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._implicit.consistent import Transition, consistent_state
from jaxorbit._implicit.dynamics import ImplicitDynamics
from jaxorbit._implicit.factors import row_sizes
from jaxorbit._implicit.totals import gained_charges
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix
from jaxorbit._linalg.scaled import solve_scaled
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.conservation import laws_for, total_count
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import equilibrium_of, moving_eigenvalues, stability_at
from jaxorbit._problems.equilibrium.jacobians import finite_part
from jaxorbit._problems.equilibrium.resets import is_beyond_reset
from jaxorbit._problems.equilibrium.solve import solve
from jaxorbit._problems.equilibrium.steady import is_beyond_singularity
from jaxorbit._solve.implicit import as_solution


@Kernel
def _reduced_jacobian(field: ImplicitDynamics, x: Array) -> Array:
    """That of the charges' own ODE, at an equilibrium."""
    t, is_algebraic = jnp.zeros((), x.dtype), field.splitting.is_algebraic
    borders = field.borders(field.sides, t, x)
    jacobian = jax.jacfwd(lambda x: field.split(field.sides, borders, t, x).drive)(x)
    mass = jax.jacfwd(field.split(field.sides, borders, t, x).weigh)(x)
    matrix = jnp.where(is_algebraic[:, None], jacobian, mass)
    sizes = lax.stop_gradient(row_sizes(matrix))
    inverse = jnp.linalg.inv(matrix / sizes[:, None]) / sizes[None]
    slopes = matmul(jacobian[~is_algebraic], inverse)
    own = slopes[:, ~is_algebraic]
    # It is zero, but a parameter that would raise the rank has a derivative through it.
    leak = matmul((mass - lax.stop_gradient(mass))[is_algebraic], inverse[:, ~is_algebraic])
    return own + matmul(slopes[:, is_algebraic], matmul(leak, own))


@finite_part.register(ImplicitDynamics)
def _finite_part(
    field: ImplicitDynamics, x: Array, jacobian: Array | LargeMatrix
) -> Array | LargeMatrix:
    """The other eigenvalues of a large one lie far to the left of those that are given."""
    is_whole = isinstance(jacobian, LargeMatrix) or not field.splitting.algebraic
    return jacobian if is_whole else _reduced_jacobian(field, x)


@Kernel
def _orientation(field: ImplicitDynamics, x: Array) -> Array:
    """It changes sign at a singular point, where an eigenvalue passes through infinity."""
    t = jnp.zeros((), x.dtype)
    sign, borders = (
        field.reduction(field.sides, t, x).factors.sign(),
        field.borders(field.sides, t, x),
    )
    return sign if borders is None else sign * jnp.linalg.slogdet(borders[0])[0]


@is_beyond_singularity.register(ImplicitDynamics)
def _is_beyond_singularity(
    field: ImplicitDynamics, x: Array, first: ImplicitDynamics, origin: Array
) -> Array:
    return ~(_orientation(field, x) * _orientation(first, origin) > 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Balance(ImplicitDynamics):
    """f, with the rows that its `laws` make redundant replaced by the charges' return to the guess's."""

    laws: Laws
    weights: Array

    def __call__(self, t: ArrayLike, x: Array) -> Array:
        drive, gained = self.sides(0, x)[0], gained_charges(self, self.laws.origin, x)
        return self.laws.on_rates(drive) - self.laws.rate * matmul(self.weights, gained)


def _balance(field: ImplicitDynamics, laws: Laws, weights: Array) -> _Balance:
    return _Balance(field.leaves, field.captured, field.program, field.splitting, laws, weights)


@Kernel
def _largest_mass(field: ImplicitDynamics, x: Array) -> Array:
    return jnp.max(abs(jax.jacfwd(lambda y: gained_charges(field, x, y))(x)))


def _from_consistent(field: ImplicitDynamics, guess: Array) -> Array:
    start = (
        consistent_state(field, Transition(real(0), guess)) if field.splitting.algebraic else guess
    )
    return xp.where(xp.all(xp.isfinite(start)), start, guess)


def operating_point(field: ImplicitDynamics, guess: Array, tol: Array) -> tuple[Array, Array, Laws]:
    """A zero of f at the time 0 with the totals of the `guess`; a member of `RESULTS`; and the laws."""
    laws = laws_of([plain := field.right_side()], guess)
    laws = laws._replace(rate=laws.rate / _largest_mass(field, guess))
    no_laws = laws._replace(projector=0 * laws.projector)
    has_laws = not xp.on_host or laws.projector.any()
    equations = _balance(field, laws, laws.projector) if has_laws else plain
    return *solve(equations, no_laws, _from_consistent(field, guess), tol), laws


@tiered(price=1.0)
def _solved(field: ImplicitDynamics, guess: Array, tol: Array) -> tuple:
    (x, result, laws), plain = operating_point(field, guess, tol), field.right_side()
    values, stable = stability_at(field, None, x)
    result = first_of(
        (result == np.int32(RESULTS.invalid_guess), RESULTS.invalid_guess),
        (result == np.int32(RESULTS.nonfinite), RESULTS.nonfinite),
        (
            (result != np.int32(RESULTS.successful)) | ~laws.hold_at(x, *linearised(plain, x)),
            RESULTS.stalled,
        ),
        (~xp.all(xp.isfinite(values)), RESULTS.singular),
        (is_beyond_reset(field, x, guess), RESULTS.beyond_reset),
        otherwise=RESULTS.successful,
    )
    found = result == np.int32(RESULTS.successful)
    return x, xp.where(found, values, np.nan), stable & found, result, laws


def _residual(laws: Laws, x: Array, given: tuple[ImplicitDynamics, Array]) -> Array:
    field, guess = given
    weights = carried_along(laws.projector, field.right_side(), laws.origin)
    return _balance(field, laws._replace(origin=guess), weights)(0, x)


class _Root(NamedTuple):
    unknowns: Array
    found: Array
    laws: Laws

    def change(self, given: tuple, x: Array, tangent: tuple) -> Array:
        forcing = perturbed_jvp(lambda given: _residual(self.laws, x, given), given, tangent)[1]
        matrix = jax.jacfwd(_residual, 1)(self.laws, x, given)
        matrix = jnp.where(self.found, matrix, jnp.eye(len(x), dtype=x.dtype))
        return -solve_scaled(matrix, forcing[:, None], sizes_of(self.laws.origin))[:, 0]


@always_jit
@usual_promotion
def _with_derivatives(field: ImplicitDynamics, guess: Array, solved: tuple) -> tuple[Array, Array]:
    x, values, _, result, laws = solved
    found = result == RESULTS.successful.value
    x = as_solution((field, guess), _Root(x, found, laws))
    return x, moving_eigenvalues(field, x, values, found)


def _large_guess(field: ImplicitDynamics, guess: Array, tol: Array) -> Array:
    """A zero of f, from which the solve of an ODE has nothing left to do."""
    if is_traced((field, guess)) or is_staged():
        return guess
    with Account().charged():
        field, guess, tol = to_host((field, guess, tol))
        if total_count(laws := laws_for([plain := field.right_side()], guess)):
            raise ValueError(
                f"The system conserves a total, which the equilibria of an ImplicitSystem of over "
                f"{DENSE_LIMIT} components cannot keep. Use the total to eliminate a component."
            )
        return real(solve(plain, laws, _from_consistent(field, guess), tol)[0])


@equilibrium_of.register(ImplicitDynamics)
def _equilibrium_of(
    field: ImplicitDynamics, structure: UserStructure, guess: Array, tol: float | None
) -> Equilibrium:
    if not field.dimension:
        raise ValueError(
            "The mass matrix is zero, so the system has no dynamics. Use a root finder."
        )
    if not field.is_autonomous:
        return equilibrium_of.of_kind(ODE)(field, structure, guess, tol)
    if field.size > DENSE_LIMIT:
        return equilibrium_of.of_kind(ODE)(
            field, structure, _large_guess(field, guess, tolerance(tol)), tol
        )
    solved = x, values, stable, result, _ = _solved(
        *without_derivatives((field, guess, tolerance(tol)))
    )
    if is_traced((field, guess)):
        x, values = _with_derivatives(field, guess, solved)
    return Equilibrium(structure.layout.unflatten(x), values, stable, result, field, structure)
