"""`find_bifurcation`, and its derivative by the implicit function theorem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import default_tolerance, real
from jaxorbit._backend.raising import branched_error_if
from jaxorbit._backend.tiers import Tiered, tiered, to_device, without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._continuation.corrector import PARAMETER_UNIT
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.laws import laws_of
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.program import is_analytic
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._linalg.scaled import solve_scaled
from jaxorbit._problems.bifurcation.conditions import equations_of
from jaxorbit._problems.bifurcation.critical import Critical, extras
from jaxorbit._problems.bifurcation.homotopy import (
    Mixture,
    by_parameters,
    carried_over,
    has_same_equations,
    in_field,
)
from jaxorbit._problems.bifurcation.pencils import EquilibriumPencil, OrbitPencil
from jaxorbit._problems.bifurcation.posing import (
    extra_of,
    field_of,
    orbit_at,
    periodic_for,
    require_plain,
    require_test,
)
from jaxorbit._problems.common.bifurcation import Bifurcation, require_bifurcation
from jaxorbit._problems.common.parameters import select_parameters
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import moving_eigenvalues, stability_at
from jaxorbit._problems.equilibrium.hopf import criticality, lyapunov_coefficient
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._problems.orbit.find import find_orbit
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._solve.implicit import as_solution, moving_leaves, moving_places, times_tangents

_FAILURE = (
    "The {kind} was not found in this system: it may have vanished or changed its kind on the way "
    "from the old one. Change the system in smaller steps, passing each result on, or see what "
    "becomes of it with `continue_bifurcation`."
)


def real_leaves(tangent: Dynamics) -> list[Array]:
    """Those that are being differentiated."""
    leaves = moving_leaves(tangent)
    if any(leaf.dtype.kind != "f" for leaf in leaves):
        raise TypeError(
            "`find_bifurcation` has derivatives by real parameters only. Hold the real and "
            "imaginary parts of a complex one apart."
        )
    return leaves


class _Found(NamedTuple):
    """The `Root` of a field."""

    critical: Critical
    unknowns: Array
    units: Array
    found: Array
    # The verifying solve of an orbit; or the eigenvalues, stability and Lyapunov coefficient.
    facts: PyTree

    def change(self, field: Dynamics, vector: Array, tangent: Dynamics) -> Array:
        leaves = real_leaves(tangent)
        critical = _with_field(self.critical, field, self.critical.base.slots)
        matrix = _sensitivity(critical, vector, self.units, Static(moving_places(tangent)))
        return times_tangents(matrix, leaves, vector)


def _posed(
    bifurcation: Bifurcation, field: Dynamics, slot: Slot, fields: list[Dynamics]
) -> tuple[EquilibriumPencil | OrbitPencil, Array, Array]:
    """The equations of the old solution in `field`, with the laws of all `fields`; its vector; units."""
    value, extra = xp.asarray(bifurcation.value)[None], extra_of(bifurcation)
    base: EquilibriumPencil | OrbitPencil
    if bifurcation.orbit is None:
        own, sizes = xp.asarray(bifurcation.equilibrium._state), bifurcation._sizes
        base = EquilibriumPencil(Steady(field, laws_of(fields, own), (slot,)))
    else:
        base, own = periodic_for(bifurcation.orbit, field, (slot,), real(default_tolerance()))
        base = base.through(xp.append(own, value))
        sizes = xp.append(xp.tile(base.accuracy.scale, base.count), own[base.entries :])
    reach = xp.maximum(abs(value), PARAMETER_UNIT * bifurcation._span)
    units = xp.concatenate([sizes, reach, extra if bifurcation.kind == "hopf" else 0 * extra + 1])
    return base, xp.concatenate([own, value, extra]), units


def _with_field(critical: Critical, field: Dynamics, slots: tuple[Slot, ...]) -> Critical:
    return dataclasses.replace(critical, base=critical.base.with_field(field, slots))


def _solve(bifurcation: Bifurcation, field: Dynamics, static: Static) -> _Found:
    """`static` has the slots of its parameter in the old field and in the new, and its equations."""
    old, (old_slot, slot, equations) = field_of(bifurcation), static.value
    between: Callable
    if has_same_equations(old, field):
        start, vector, units = _posed(bifurcation, old, slot, [old, field])
        base, between = in_field(start, field), functools.partial(by_parameters, start, field)
    else:
        start, vector, units = _posed(bifurcation, old, old_slot, [old])
        base = _posed(bifurcation, field, slot, [field])[0]
        between = functools.partial(Mixture, start, base)
    critical = equations(bifurcation.kind, start, vector, units)
    critical, vector, found = carried_over(critical, between, vector, units)
    critical = dataclasses.replace(critical, base=base)
    own, units = critical.of_base(vector), xp.maximum(units, abs(vector))
    facts: PyTree
    if isinstance(base, OrbitPencil):
        facts = base.verified(own)
        found &= facts.result == np.int32(RESULTS.successful)
    else:
        steady, x, terms = base.steady, own[:-1], None
        found &= steady.admits(own, xp.asarray(bifurcation.equilibrium._state))
        if critical.kind == "hopf":
            jacobian, frequency = steady.linearised(own)[1], xp.sqrt(vector[-1])
            terms = lyapunov_coefficient(steady, own, jacobian, frequency, units[: len(x)])
        facts = *stability_at(steady.field_at(own), steady.laws, x), terms
    return _Found(critical, vector, units, found, facts)


# Compiling takes about a second for an equilibrium, and ten or more for an orbit.
_solve_resting, _solve_periodic = Tiered(_solve, price=1.0), Tiered(_solve, price=10.0)


@tiered()
def _sensitivity(critical: Critical, vector: Array, units: Array, moving: Static) -> Array:
    """The derivative of the vector by the field's leaves at the places `moving`."""
    base, size = critical.base, critical.base.size
    slots = tuple(Slot(index) for index in moving.value)
    field = _parameters.write(base.field, base.slots, vector[size:])
    values = _parameters.read(field, slots)
    # The bifurcation's own parameter comes last, and so overrides any copy among the others.
    wide = critical.widened(slots)
    widened = lambda own, more: xp.concatenate([own[:size], more, own[size:]])
    sizes = widened(units, xp.ones(len(values), vector.dtype))
    jacobian = wide.linearised(widened(vector, values), sizes, precise=True)[1]
    by_own = xp.concatenate([jacobian[:, :size], jacobian[:, size + len(values) :]], 1)
    is_other = 1 - _parameters.selection(field, base.slots, slots)
    return -solve_scaled(by_own, jacobian[:, size : size + len(values)] * is_other, units)


def _parts(structure: Static, field: Dynamics, vector: Array, solved: _Found) -> tuple:
    """The value, and the orbit or equilibrium."""
    critical = _with_field(solved.critical, field, solved.critical.base.slots)
    base, own, found = critical.base, critical.of_base(vector), solved.found
    value = xp.where(found, own[-1], np.nan)
    result = xp.where(found, np.int32(RESULTS.successful), np.int32(RESULTS.stalled))
    if isinstance(base, OrbitPencil):
        return value, orbit_at(base, structure.value, own, solved.facts._replace(result=result))
    (values, stable, _), x, moved = solved.facts, own[:-1], base.steady.field_at(own)
    if not xp.on_host:
        values = moving_eigenvalues(moved, x, values, found)
    state, values = structure.value.layout.unflatten(x), xp.where(found, values, np.nan)
    return value, Equilibrium(state, values, stable & found, result, moved, structure.value)


_assemble = Tiered(_parts)


def find_bifurcation(
    system: Callable, bifurcation: Bifurcation, *, throw: bool = True
) -> Bifurcation:
    """The same bifurcation of a nearby `system`, solved for its parameter.

    It works under `jit`, `vmap` and `grad`, so that a system can be trained to move `value`.
    The bifurcations of a `Map` are those of an orbit.

    Args:
        system: Like the one that `bifurcation` belongs to, with other parameters or equations. Its
            value of the bifurcation's own parameter does not matter.
        bifurcation: A fold or Hopf point of an equilibrium; a fold, period doubling or torus
            point of an orbit; a connection; or one of a branch's `zeros` or `extrema`.
        throw: Whether a failure raises `OrbitError`. If not, `value` is NaN, and the orbit or
            equilibrium has no `success`.

    Returns:
        The bifurcation in `system`, of the same `kind` and `parameter`.

    Raises:
        OrbitError: If it is not found and `throw` is set. Under `jit` it is Equinox's runtime
            error.
        ValueError: If `bifurcation` is a branch point or a batch, was not found, or belongs to a design
            problem or, unless it is a zero, to a conservative family; if its state has over 512 components, or its
            segments over 4,096; or if `system` lacks its parameter, or differs in whether it is
            forced.
        TypeError: If it is not a `Bifurcation`, or for a derivative by a complex parameter.

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
        >>> (hopf,) = jo.continue_equilibrium(rest, "rho", (20, 30)).bifurcations
        >>> onset = lambda sigma: jo.find_bifurcation(jo.systems.Lorenz(sigma), hopf).value
        >>> print(f"{onset(12.0):.6f} {jax.grad(onset)(10.0):.6f}")  # 636 / 25 and 53 / 361
        25.440000 0.146814
    """
    require_bifurcation(bifurcation, "find_bifurcation", concrete=False)
    if (bifurcation.kind, bifurcation.parameter) == ("zero", "period") and bifurcation.orbit:
        return _member_of_family(system, bifurcation, throw)
    require_plain(bifurcation, "find_bifurcation")
    kind, old = bifurcation.kind, bifurcation._solution
    if kind == "branch_point":
        raise ValueError(
            "A branch_point does not survive a general change of the system, so it has no "
            "derivative. Use `continue_bifurcation`, which checks that it persists."
        )
    skeleton, leaves, (slot,) = select_parameters(system, [bifurcation.parameter])
    field = trace_system(skeleton, leaves, old._structure.layout)
    nature = lambda one: (one.is_autonomous, one.is_forced, one.dimension > one.size)
    if nature(field) != nature(field_of(bifurcation)):
        raise ValueError(
            "One of the two systems depends on t, or has a `forcing_period` or delays, and the other "
            "does not. Pass a system like the one that the bifurcation was found in."
        )
    structure = UserStructure(old._structure.layout, skeleton, old._structure.symmetry)
    numbers = {name: getattr(bifurcation, name) for name in ("value", "_span", "_pair", "_sizes")}
    arrays = {k: v if v is None or is_traced(v) else real(v) for k, v in numbers.items()}
    start = dataclasses.replace(bifurcation, **arrays, _direction=None)
    old_slot = select_parameters(old.system, [bifurcation.parameter])[2][0]
    return found_in(start, field, structure, Static((old_slot, slot)), throw)


@by_kind("_connection")
def found_in(
    bifurcation: Bifurcation, field: Dynamics, structure: UserStructure, slots: Static, throw: bool
) -> Bifurcation:
    """`slots` are those of its parameter in its own field and in this one."""
    return found_in_field(field, bifurcation, structure, slots, throw)


@by_kind()
def found_in_field(
    field: Dynamics, bifurcation: Bifurcation, structure: UserStructure, slots: Static, throw: bool
) -> Bifurcation:
    """The same, for one of an equilibrium or of an orbit."""
    kind, start = bifurcation.kind, dataclasses.replace(bifurcation, supercritical=None)
    solve = _solve_resting if bifurcation.orbit is None else _solve_periodic
    equations = equations_of(bifurcation, structure)
    solved = solve(*without_derivatives((start, field)), Static((*slots.value, equations)))
    vector = as_solution(field, solved) if is_traced(field) else solved.unknowns
    value, solution = to_device(_assemble(Static(structure), field, vector, solved))

    supercritical = None
    if kind == "hopf":
        terms = solved.facts[2]
        # Under a trace it cannot depend on the numbers whether there is an answer.
        is_like = (
            bifurcation.supercritical is not None and field.program is field_of(bifurcation).program
        )
        if not is_traced(terms):
            supercritical = criticality(*terms)
        elif is_like or is_analytic(field.program):
            supercritical = terms[0] < 0
    if throw:
        value, solution = raising(kind, value, solution, solved.found)
    return dataclasses.replace(
        start,
        value=value,
        supercritical=supercritical,
        _pair=solved.unknowns[-1] if extras(kind) else None,
        **{"equilibrium" if bifurcation.orbit is None else "orbit": solution},
    )


def _member_of_family(system: Callable, zero: Bifurcation, throw: bool) -> Bifurcation:
    """Among the orbits of a conservative system, a zero is a constraint that picks one."""
    require_test(zero, "find_bifurcation")
    assert zero._test is not None
    options: dict = {"constraints": zero._test.number, "symmetry": zero.orbit.symmetry}
    orbit = find_orbit(system, zero.orbit, throw=throw, **options)
    value = xp.where(orbit.success, orbit.period, np.nan)
    return dataclasses.replace(zero, value=value, orbit=orbit, _direction=None)


def raising(
    kind: str, value: Array, solution: Orbit | Equilibrium, found: Array
) -> tuple[Array, PyTree]:
    message = _FAILURE.format(kind=kind)
    if is_traced(found):
        hint = " Pass `throw=False` to get NaN instead."
        return branched_error_if((value, solution), ~found, 0, [message + hint])
    if not found:
        raise OrbitError(message, solution)
    return value, solution
