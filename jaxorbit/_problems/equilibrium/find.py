"""`find_equilibrium`, and its derivative by the implicit function theorem."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxorbit._backend.arguments import tolerance
from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import always_jit, select, when, while_loop
from jaxorbit._backend.platforms import beside
from jaxorbit._backend.precision import integer, usual_promotion
from jaxorbit._backend.raising import branched_error_if
from jaxorbit._backend.tangents import hold_unless, perturbed_jvp
from jaxorbit._backend.tiers import (
    Account,
    in_working_precision,
    is_staged,
    tiered,
    to_device,
    to_host,
    without_derivatives,
)
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.declarations import check_angles
from jaxorbit._dynamics.described import advice_on
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.function import split
from jaxorbit._dynamics.laws import Laws, carried_along, sizes_of
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._linalg.dense import eigen, matmul
from jaxorbit._linalg.eigenvalues.dense import stability
from jaxorbit._linalg.eigenvalues.rightmost import LEADING
from jaxorbit._linalg.scaled import solve_scaled
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.conservation import LargeLaws, laws_for, total_count
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium, headline
from jaxorbit._problems.equilibrium.forced import steady_field, under_forcing
from jaxorbit._problems.equilibrium.jacobians import finite_part, linearised_at
from jaxorbit._problems.equilibrium.resets import is_beyond_reset
from jaxorbit._problems.equilibrium.solve import solve
from jaxorbit._problems.orbit import guess as _guess
from jaxorbit._problems.orbit.options import check_sizes
from jaxorbit._solve.implicit import as_solution


@by_kind()
def stability_at(field: Dynamics, laws: Laws | LargeLaws | None, x: Array) -> tuple[Array, Array]:
    """The eigenvalues, and whether the equilibrium is stable among states with its totals."""
    value, jacobian = linearised_at(field, x)
    lawful = None if laws is None else laws.applied(x, value, jacobian)[1]
    return stability(finite_part(field, x, jacobian), lawful)


def _under_laws(
    field: Dynamics, guess: Array, tol: Array
) -> tuple[Array, Array, Laws | LargeLaws | None]:
    """The equilibrium, the result, and the laws that hold both there and near the guess."""
    laws = laws_for([field], guess)
    if field.features.is_plain:
        return *solve(field, laws, guess, tol), laws

    def attempt(carry: tuple) -> tuple:
        _, _, laws, _ = carry
        x, result = solve(field, laws, guess, tol)
        left = when(total_count(laws) > 0, lambda: laws_for([field], guess, x), laws)
        has_lost = total_count(left) < total_count(laws)
        failed = result != np.int32(RESULTS.successful)
        return x, result, select(has_lost, left, laws), has_lost & failed

    first = guess, integer(RESULTS.successful), laws, np.True_
    x, result, laws, _ = while_loop(lambda carry: carry[-1], attempt, first)
    is_barred = (result == np.int32(RESULTS.successful)) & is_beyond_reset(field, x, guess)
    return x, select(is_barred, np.int32(RESULTS.beyond_reset), result), laws


def _solve_large(field: Dynamics, guess: Array, tol: Array) -> tuple:
    """As `_solved`, but always on the host."""
    if is_traced((field, guess, tol)) or is_staged():
        raise ValueError(
            f"The state has {field.size} components. Above {DENSE_LIMIT}, `find_equilibrium` uses "
            "SciPy's sparse solvers, and cannot be under `jit`, `vmap` or `grad`. Call it on "
            "concrete values, in a Python loop."
        )
    with Account().charged():
        field, guess, tol = to_host((field, guess, tol))
        x, result, laws = _under_laws(field, guess, tol)
        found = result == RESULTS.successful
        facts = stability_at(field, laws, x) if found else (np.full(LEADING, np.nan + 0j), False)
    return in_working_precision((x, *facts, result, None))


# Some hundred and fifty solves; a compiled one is twenty times quicker.
@tiered(price=1.0)
def _solved(field: Dynamics, guess: Array, tol: Array) -> tuple:
    x, result, laws = _under_laws(field, guess, tol)
    values, stable = stability_at(field, laws, x)
    found = result == np.int32(RESULTS.successful)
    return x, xp.where(found, values, np.nan), stable & found, result, laws


def _residual(laws: Laws, x: Array, given: tuple[Dynamics, Array]) -> Array:
    """Zero at the equilibrium, also if the laws themselves change with the parameters."""
    field, guess = given
    weights = carried_along(laws.projector, field, laws.origin)
    return laws.on_rates(field(0, x)) - laws.rate * matmul(weights, x - guess)


class _Root(NamedTuple):
    """It is a function of the field and of the guess, which sets any conserved totals."""

    unknowns: Array
    found: Array
    laws: Laws

    def change(
        self, given: tuple[Dynamics, Array], x: Array, tangent: tuple[Dynamics, Array]
    ) -> Array:
        laws = self.laws
        forcing = perturbed_jvp(lambda given: _residual(laws, x, given), given, tangent)[1]
        matrix = jax.jacfwd(_residual, 1)(laws, x, given)
        matrix = jnp.where(self.found, matrix, jnp.eye(len(x), dtype=x.dtype))
        return -solve_scaled(matrix, forcing[:, None], sizes_of(laws.origin))[:, 0]


@by_kind()
def moving_eigenvalues(field: Dynamics, x: Array, values: Array, found: Array) -> Array:
    """`values`, with the derivatives that they have as eigenvalues of `field` at `x`."""
    field, x = hold_unless(found, (field, x))
    jacobian = jnp.asarray(finite_part(field, x, jax.jacfwd(lambda x: field(0, x))(x)))
    stand_in = np.diag(np.arange(len(jacobian), dtype=x.dtype))
    own = eigen(jnp.where(found, jacobian, stand_in))[0]
    still = lax.stop_gradient(own)
    order = jnp.lexsort((-still.imag, -still.real))
    return values + (own - still)[order]


@always_jit
@usual_promotion
def _with_derivatives(field: Dynamics, guess: Array, solved: tuple) -> tuple[Array, Array]:
    x, values, _, result, laws = solved
    found = result == RESULTS.successful.value
    x = as_solution((field, guess), _Root(x, found, laws))
    return x, moving_eigenvalues(field, x, values, found)


def read_state(guess: PyTree, name: str) -> tuple[Layout, Array]:
    """The layout and the flat form of a state or an `Equilibrium`."""
    layout, source = _guess.read_guess(guess.x if isinstance(guess, Equilibrium) else guess)
    if not isinstance(source, _guess.BareState):
        raise TypeError(f"`{name}` must be a state.")
    _guess.check_values(source, None)
    check_sizes(layout.size, None)
    return layout, source.x


@by_kind()
def require_steady(field: Dynamics) -> None:
    if not (field.is_autonomous or field.is_forced):
        raise ValueError(
            "An equilibrium needs a system that does not depend on t, or that declares its "
            "`forcing_period`. For a response that moves, use `find_orbit`."
        )


@by_kind()
def equilibrium_of(
    field: Dynamics, structure: UserStructure, guess: Array, tol: float | None
) -> Equilibrium:
    if field.is_forced:
        root = equilibrium_of(steady_field(field), structure, guess, tol)
        return under_forcing(root, field, tolerance(tol))
    require_steady(field)
    given = field, guess, tolerance(tol)
    is_large = field.size > DENSE_LIMIT
    solved = _solve_large(*given) if is_large else _solved(*without_derivatives(given))
    x, values, stable, result, _ = solved
    if is_traced((field, guess)):
        x, values = _with_derivatives(field, guess, solved)
    return Equilibrium(structure.layout.unflatten(x), values, stable, result, field, structure)


def find_equilibrium(
    system: Callable, guess: PyTree, *, tol: float | None = None, throw: bool = True
) -> Equilibrium:
    """Find a state near `guess` at which the field of `system` vanishes.

    It works under `jit`, `vmap` and `grad`. Derivatives come from the implicit function theorem.
    Above 512 components it is matrix-free, takes concrete values, and gives the leading
    eigenvalues.

    For a `Map` it finds a fixed point, whose `eigenvalues` are its multipliers. For a system with a
    `forcing_period` it finds a state at which the field vanishes at all times, or fails.

    Args:
        system: A `System`, any Equinox module, or a function `f(t, x)`.
        guess: A state, or an `Equilibrium`. It also sets any totals that the system conserves.
        tol: The relative error to reach: 1e-10 if None, or 1e-4 in float32.
        throw: Whether a failure raises `OrbitError`. If not, look at `success` and `result`.

    Returns:
        The equilibrium with its eigenvalues; or, after a failure with `throw=False`, the last
        attempt.

    Raises:
        OrbitError: If none is found and `throw` is set. Under `jit` it is Equinox's runtime error.
        ValueError: If the system depends on t without a `forcing_period`, the guess is not finite or
            does not fit it, or `tol` is out of range; or under a JAX transformation above 512
            components.
        TypeError: If `guess` is neither a state nor an `Equilibrium`.

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
        >>> print(np.round(rest.x, 4), rest.stable)  # √72, √72, 27
        [ 8.4853  8.4853 27.    ] False
    """
    layout, x = read_state(guess, "guess")
    skeleton, leaves = split(system)
    field, structure = trace_system(skeleton, leaves, layout), UserStructure(layout, skeleton, None)
    check_angles(system, layout, bool(field.angles))
    with beside((system, guess)):
        equilibrium = to_device(equilibrium_of(field, structure, x, tol))
    return _raise_if_failed(equilibrium, system) if throw else equilibrium


class _NeverAtRest(OrbitError, ValueError):
    """Programs catch either for a forced system that has no state of rest."""


def _raise_if_failed(equilibrium: Equilibrium, system: Callable) -> Equilibrium:
    result = equilibrium.result
    if result is RESULTS.successful:
        return equilibrium
    if isinstance(result, RESULTS):
        error = _NeverAtRest if equilibrium._field.is_forced else OrbitError
        raise error(f"{headline(result)} {advice_on(system)}".rstrip(), equilibrium)
    messages = [f"{headline(one)} Pass `throw=False` to get this as `result`." for one in RESULTS]
    x, values, stable, code = branched_error_if(
        (equilibrium.x, equilibrium.eigenvalues, equilibrium.stable, equilibrium._result),
        ~equilibrium.success,
        jnp.asarray(result),
        messages,
    )
    return dataclasses.replace(equilibrium, x=x, eigenvalues=values, stable=stable, _result=code)
