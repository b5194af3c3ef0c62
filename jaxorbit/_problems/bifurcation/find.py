"""`find_bifurcation`, and its derivative by the implicit function theorem."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select, while_loop
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import default_tolerance, integer, real
from jaxorbit._backend.raising import branched_error_if
from jaxorbit._backend.tiers import Tiered, tiered, to_device, without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._continuation.corrector import PARAMETER_UNIT
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.laws import laws_of
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.pointwise import forcing_period
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._linalg.scaled import solve_scaled
from jaxorbit._problems.bifurcation.critical import Critical, extras
from jaxorbit._problems.bifurcation.pencils import EquilibriumPencil, OrbitPencil
from jaxorbit._problems.bifurcation.posing import (
    extra_of,
    field_of,
    orbit_at,
    periodic_for,
    require_plain,
)
from jaxorbit._problems.common.bifurcation import Bifurcation, require_bifurcation
from jaxorbit._problems.common.parameters import select_parameters
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import moving_eigenvalues, stability_at
from jaxorbit._problems.equilibrium.hopf import criticality, is_analytic, lyapunov_coefficient
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._solve.implicit import as_solution, moving_leaves, moving_places, times_tangents
from jaxorbit._solve.newton import Correction, undamped

# The system is changed in stages if one is too much. A stage moves no unknown by more than this
# share of its size, so that it cannot land on another bifurcation.
_LONGEST_MOVE = 0.5
_SHORTEST_STAGE, _MOST_STAGES = 2.0**-12, 200
_FAILURE = (
    "The {kind} was not found in this system: it may have vanished or changed its kind on the way "
    "from the old one. Change the system in smaller steps, passing each result on, or see what "
    "becomes of it with `continue_bifurcation`."
)


class _Found(NamedTuple):
    """The `Root` of a field."""

    critical: Critical
    unknowns: Array
    units: Array
    found: Array
    # The verifying solve of an orbit; or the eigenvalues, stability and Lyapunov coefficient.
    facts: PyTree

    def change(self, field: Dynamics, vector: Array, tangent: Dynamics) -> Array:
        leaves = moving_leaves(tangent)
        if any(leaf.dtype.kind != "f" for leaf in leaves):
            raise TypeError(
                "`find_bifurcation` has derivatives by real parameters only. Hold the real and "
                "imaginary parts of a complex one apart."
            )
        critical = _with_field(self.critical, field, self.critical.base.slots)
        matrix = _sensitivity(critical, vector, self.units, Static(moving_places(tangent)))
        return times_tangents(matrix, leaves, vector)


class _Stage(NamedTuple):
    """The `Equations` of the bifurcation in one field, with unknowns of these `sizes`."""

    critical: Critical
    sizes: Array

    def linearised(self, vector: Array, last: Correction | None) -> Correction:
        critical, sizes = self
        value, jacobian, _ = critical.linearised(vector, sizes, precise=critical.may_slide)
        change = -solve_scaled(jacobian, value[:, None], sizes)[:, 0]
        return Correction(change, sizes, xp.max(abs(change) / sizes) <= default_tolerance())


def _blend(old: Dynamics, new: Dynamics, share: Array) -> Dynamics:
    """The field this share of the way from `old` to `new`, if they have the same equations."""
    shapes = lambda field: [(v.shape, v.dtype) for v in jax.tree.leaves(field)]
    if old.program is not new.program or shapes(old) != shapes(new):
        return new

    def mixed(a: Array, b: Array) -> Array:
        if b.dtype.kind not in "fc":
            return b
        return xp.where((share < 1) & (a != b), a + share * (b - a), b).astype(b.dtype)

    return jax.tree.map(mixed, old, new)


def _posed(bifurcation: Bifurcation, field: Dynamics, slot: Slot) -> tuple[Critical, Array, Array]:
    """The equations of the old bifurcation, as near as `field` can give them; its vector; units."""
    old, value = _blend(field_of(bifurcation), field, real(0)), xp.asarray(bifurcation.value)[None]
    base: EquilibriumPencil | OrbitPencil
    if bifurcation.orbit is None:
        own = xp.asarray(bifurcation.equilibrium._state)
        base, sizes = (
            EquilibriumPencil(Steady(old, laws_of([old, field], own), (slot,))),
            bifurcation._sizes,
        )
    else:
        base, own = periodic_for(bifurcation.orbit, old, (slot,), real(default_tolerance()))
        base = base.through(xp.append(own, value))
        sizes = xp.append(xp.tile(base.accuracy.scale, base.count), own[base.entries :])
    extra = extra_of(bifurcation)
    vector = xp.concatenate([own, value, extra])
    reach = xp.maximum(abs(value), PARAMETER_UNIT * bifurcation._span)
    units = xp.concatenate([sizes, reach, extra if bifurcation.kind == "hopf" else 0 * extra + 1])
    return Critical.at(bifurcation.kind, base, vector, units), vector, units


def _with_field(critical: Critical, field: Dynamics, slots: tuple[Slot, ...]) -> Critical:
    return dataclasses.replace(critical, base=critical.base.with_field(field, slots))


def _carried_over(critical: Critical, field: Dynamics, vector: Array, units: Array) -> tuple:
    """The bifurcation's vector in `field`, and whether it got there."""
    old, slots, tol = critical.base.field, critical.base.slots, default_tolerance()

    def stage(carry: tuple) -> tuple:
        vector, share, stride, count = carry
        target, sizes = xp.minimum(share + stride, 1), xp.maximum(units, abs(vector))
        between = _with_field(critical, _blend(old, field, target), slots)
        if isinstance(between.base, OrbitPencil):
            # The number of forcing cycles is told from the field that the period belongs to.
            between = dataclasses.replace(between, base=_same_cycles(critical.base, between.base))

        moved, change, _ = undamped(
            _Stage(between, sizes), vector, _LONGEST_MOVE, critical.may_slide
        )
        fits = critical.has_settled(change, tol) & critical.is_genuine(moved)
        return *select(fits, (moved, target, 2 * stride), (vector, share, stride / 4)), count + 1

    unfinished = lambda c: (c[1] < 1) & (c[2] >= _SHORTEST_STAGE) & (c[3] < _MOST_STAGES)
    vector, share, *_ = while_loop(unfinished, stage, (vector, real(0), real(1), integer(0)))
    return vector, share >= 1


def _same_cycles(old: OrbitPencil, new: OrbitPencil) -> OrbitPencil:
    """`new` with the period that spans as many cycles of its forcing as that of `old` does."""
    if old.problem.formulation.period != "forced":
        return new
    period = old.problem.period * forcing_period(new.field) / forcing_period(old.field)
    return dataclasses.replace(new, problem=dataclasses.replace(new.problem, period=period))


def _solve(bifurcation: Bifurcation, field: Dynamics, slot: Static) -> _Found:
    critical, vector, units = _posed(bifurcation, field, slot.value)
    vector, found = _carried_over(critical, field, vector, units)
    old, critical = critical.base, _with_field(critical, field, (slot.value,))
    base, own, units = critical.base, critical.of_base(vector), xp.maximum(units, abs(vector))
    facts: PyTree
    if isinstance(base, OrbitPencil):
        base = _same_cycles(old, base)
        critical, facts = dataclasses.replace(critical, base=base), base.verified(own)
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
    wide = _with_field(critical, base.field, (*slots, *base.slots))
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
        bifurcation: A fold or Hopf point of an equilibrium; or a fold, period doubling or torus
            point of an orbit.
        throw: Whether a failure raises `OrbitError`. If not, `value` is NaN, and the orbit or
            equilibrium has no `success`.

    Returns:
        The bifurcation in `system`, of the same `kind` and `parameter`.

    Raises:
        OrbitError: If it is not found and `throw` is set. Under `jit` it is Equinox's runtime
            error.
        ValueError: If `bifurcation` is a branch point or a batch, was not found, or belongs to a
            conservative family or a design problem; if its state has over 512 components, or its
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
    require_plain(bifurcation, "find_bifurcation")
    kind, old = bifurcation.kind, bifurcation._solution
    if kind == "branch_point":
        raise ValueError(
            "A branch_point does not survive a general change of the system, so it has no "
            "derivative. Use `continue_bifurcation`, which checks that it persists."
        )
    skeleton, leaves, (slot,) = select_parameters(system, [bifurcation.parameter])
    field = trace_system(skeleton, leaves, old._structure.layout)
    if (field.is_autonomous, field.is_forced) != (
        field_of(bifurcation).is_autonomous,
        field_of(bifurcation).is_forced,
    ):
        raise ValueError(
            "One of the two systems depends on t, or has a `forcing_period`, and the other does "
            "not. Pass a system like the one that the bifurcation was found in."
        )
    structure = UserStructure(old._structure.layout, skeleton, old._structure.symmetry)
    numbers = {name: getattr(bifurcation, name) for name in ("value", "_span", "_pair", "_sizes")}
    arrays = {k: v if v is None or is_traced(v) else real(v) for k, v in numbers.items()}
    start = dataclasses.replace(bifurcation, **arrays, _direction=None, supercritical=None)
    solve = _solve_resting if bifurcation.orbit is None else _solve_periodic
    solved = solve(*without_derivatives((start, field)), Static(slot))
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
        value, solution = _checked(kind, value, solution, solved.found)
    return dataclasses.replace(
        start,
        value=value,
        supercritical=supercritical,
        _pair=solved.unknowns[-1] if extras(kind) else None,
        **{"equilibrium" if bifurcation.orbit is None else "orbit": solution},
    )


def _checked(
    kind: str, value: Array, solution: Orbit | Equilibrium, found: Array
) -> tuple[Array, PyTree]:
    message = _FAILURE.format(kind=kind)
    if is_traced(found):
        hint = " Pass `throw=False` to get NaN instead."
        return branched_error_if((value, solution), ~found, 0, [message + hint])
    if not found:
        raise OrbitError(message, solution)
    return value, solution
