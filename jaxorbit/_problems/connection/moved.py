"""`find_bifurcation` for a connection: it is followed while the old system turns into the new.

Under a trace the number of nodes cannot change, so the tails are stretched as their rates change.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select, while_loop
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import default_tolerance, integer, real
from jaxorbit._backend.primitives import type_of
from jaxorbit._backend.tiers import Tiered, is_staged, tiered, to_device, without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._continuation.corrector import PARAMETER_UNIT
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.laws import laws_of
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.program import Program, trace
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.bifurcation.find import found_in, raising, real_leaves
from jaxorbit._problems.bifurcation.homotopy import has_same_equations, mixed
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.connection import solve as _solve
from jaxorbit._problems.connection.connection import Connection
from jaxorbit._problems.connection.equations import Truncated
from jaxorbit._problems.connection.mesh import Draft
from jaxorbit._problems.connection.verify import NEAR, checked, size_of
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import moving_eigenvalues, stability_at
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._solve.implicit import as_solution, moving_places, times_tangents
from jaxorbit._solve.newton import undamped

# In sizes of the path and steps of the parameter: the longest correction. Steps are sized for a
# third of that.
_LONGEST_MISS = 0.2
_SHORTEST_STEP, _MOST_STEPS = 2.0**-20, 400
# At the new system, so many more solves may improve the mesh and the tails.
_MOST_POLISHES = 6
# A trace solves with a dense matrix, which takes a second at this size.
_MOST_UNKNOWNS = 4096


@functools.lru_cache(maxsize=16)
def _blended_program(*sides: tuple[Program, int, Slot]) -> tuple[Program, tuple]:
    """Each side has a program, the number of its captured values, and its parameter's slot."""
    shapes = [
        [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in map(type_of, program.jaxpr.invars)]
        for program, _, _ in sides
    ]
    t, x = shapes[0][-2:]

    def call(numbers: list, share: Array, value: Array, t: Array, x: Array) -> tuple:
        outputs = []
        for (program, count, slot), own in zip(sides, numbers):
            function = Function(tuple(own[count:]), tuple(own[:count]), program)
            outputs.append(_parameters.write(function, (slot,), value[None])(t, x))
        (old, *_), (new, *rest) = outputs
        return jnp.where(share < 1, old + share * (new - old), new), *rest

    with jax.core.eval_context():
        return trace(call, ([own[:-2] for own in shapes], t, t, t, x), is_field=True)


def _blended(old: Dynamics, new: Dynamics, slots: tuple[Slot, Slot]) -> tuple[Steady, Dynamics]:
    """Two fields that are written differently, as one with two values of a weight."""
    sides = ((field.program, len(field.captured), slot) for field, slot in zip((old, new), slots))
    program, captured = _blended_program(*sides)
    numbers = *old.captured, *old.leaves, *new.captured, *new.leaves
    first, last = (
        dataclasses.replace(
            new, leaves=(*numbers, real(share), real(0)), captured=captured, program=program
        )
        for share in (0, 1)
    )
    return Steady(first, None, (Slot(len(numbers) + 1),)), last


def _stretched(problem: Truncated, vector: Array, goals: Array) -> Array:
    """Times at which the two ends would be about so far from their equilibria."""
    first, last = xp.max(abs(problem.offsets(vector)), 2)
    factors = xp.log(NEAR / goals) / xp.log(NEAR / xp.stack([first[0], last[-1]]))
    factors = xp.where(factors > 0, xp.clip(factors, 0.5, 2), 1)
    in_first, in_last = (first > NEAR).cumsum() == 0, (last > NEAR)[::-1].cumsum()[::-1] == 0
    stretch = xp.where(in_first[:-1], factors[0], xp.where(in_last[1:], factors[1], 1))
    return xp.append(0 * problem.times[:1], (xp.diff(problem.times) * stretch).cumsum())


class _Way(NamedTuple):
    share: Array
    # Of the last solve, without its field.
    times: Array
    scale: Array
    tolerance: Array
    vector: Array
    error: Array
    # For the next.
    slope: Array
    goals: Array
    polishes: Array


def _carried_over(start: Draft, field: Dynamics) -> _Way:
    tol, problem = default_tolerance(), start.problem

    def advance(carry: tuple[_Way, Array, Array]) -> tuple:
        way, step, count = carry
        share = xp.minimum(way.share + step, 1)
        steady = dataclasses.replace(
            problem.steady, field=mixed(problem.steady.field, field, share)
        )
        before = dataclasses.replace(problem, steady=steady, times=way.times, scale=way.scale)
        own = xp.ptp(before.nodes(way.vector), 0)
        scale = xp.maximum(own, way.scale * xp.minimum(xp.max(own / way.scale), 1))
        is_coarse = (way.share == 1) & (way.error > tol)
        finer = _solve.finer(way.tolerance)
        tolerance, goals = select(is_coarse, (finer, way.goals / 4), (way.tolerance, way.goals))
        times = _stretched(before, way.vector, goals)
        predicted = way.vector + (share - way.share) * way.slope
        stage = dataclasses.replace(before, times=times, scale=scale, tolerance=tolerance)
        stage = stage.anchored(predicted)
        equations = _solve.Newton(stage, predicted, stage.units(predicted), tol)
        vector, change, last = undamped(equations, predicted, 1 / PARAMETER_UNIT)
        check = checked(stage, vector := stage.without_residue(vector), last.extra)
        reach = xp.maximum(abs(vector[-1:]), PARAMETER_UNIT * problem.spans)
        miss = xp.max(abs(vector - predicted) / xp.append(xp.tile(scale, len(times) + 2), reach))
        fits = (xp.max(abs(change)) <= tol**0.5) & (miss < _LONGEST_MISS)
        fits &= check.is_genuine & (check.error < np.inf)
        error = xp.maximum(check.error, xp.where(last.is_last, 0, size_of(stage, change)))
        slope = (vector - way.vector) / xp.maximum(share - way.share, _SHORTEST_STEP)
        polishes = way.polishes + (way.share == 1)
        onward = _Way(share, times, scale, tolerance, vector, error, slope, goals, polishes)
        factor = xp.clip(xp.sqrt(_LONGEST_MISS / 3 / (miss + tol)), 0.5, 4)
        step = xp.where(fits, factor, 0.25) * xp.where(way.share < 1, share - way.share, fits)
        return select(fits, onward, way), step, count + 1

    def goes_on(carry: tuple[_Way, Array, Array]) -> Array:
        way, step, count = carry
        is_done = (way.share == 1) & ((way.error <= tol) | (way.polishes >= _MOST_POLISHES))
        return ~is_done & (step >= _SHORTEST_STEP) & (count < _MOST_STEPS)

    offsets = problem.offsets(start.vector)
    goals = xp.minimum(xp.max(abs(xp.stack([offsets[0, 0], offsets[1, -1]])), 1), NEAR / 4)
    mesh = problem.times, problem.scale, problem.tolerance
    first = _Way(real(0), *mesh, start.vector, real(np.inf), 0 * start.vector, goals, integer(0))
    return while_loop(goes_on, advance, (first, real(1), integer(0)))[0]


class _Found(NamedTuple):
    """The `Root` of a field."""

    problem: Truncated
    unknowns: Array
    found: Array
    error: Array
    # The source's eigenvalues and stability.
    facts: tuple[Array, Array]

    def change(self, field: Dynamics, vector: Array, tangent: Dynamics) -> Array:
        problem = _in_field(self.problem, field, self.problem.steady.slots)
        matrix = _sensitivity(problem, vector, Static(moving_places(tangent)))
        return times_tangents(matrix, real_leaves(tangent), vector)


def _in_field(problem: Truncated, field: Dynamics, slots: tuple[Slot, ...]) -> Truncated:
    return dataclasses.replace(problem, steady=Steady(field, problem.steady.laws, slots))


@tiered()
def _moved(bifurcation: Bifurcation, field: Dynamics, slots: Static) -> _Found:
    """`slots` are those of its parameter in the old field and in the new."""
    old, tol, slot = bifurcation.equilibrium._field, default_tolerance(), slots.value[1:]
    laws = laws_of([old, field], xp.asarray(bifurcation.equilibrium._state))
    is_same = has_same_equations(old, field)
    steady, last = (
        (Steady(old, None, slot), field) if is_same else _blended(old, field, slots.value)
    )
    numbers = (xp.asarray(number)[None] for number in (bifurcation._span, bifurcation.value))
    start = _solve.posed(bifurcation, dataclasses.replace(steady, laws=laws), *numbers)
    way = _carried_over(start, last)
    mesh = {"times": way.times, "scale": way.scale, "tolerance": way.tolerance}
    problem, vector, error = (
        _in_field(start.changed(**mesh).problem, field, slot),
        way.vector,
        way.error,
    )
    if xp.on_host and way.share == 1:
        # Here the nodes can be placed anew, so that a result can be passed on without end.
        solved = _solve.converged(Draft(problem, vector), tol)
        if (solved := solved and _solve.finished(solved, tol)) is not None:
            (problem, vector), error = solved.draft, solved.check.error
    found = (way.share == 1) & (error <= _solve.YIELD * tol)
    facts = stability_at(problem.field(vector), laws, problem.equilibria(vector)[0])
    return _Found(problem.anchored(vector), vector, found, error, facts)


@tiered()
def _sensitivity(problem: Truncated, vector: Array, moving: Static) -> Array:
    """The derivative of the vector by the field's leaves at the places `moving`."""
    steady, slots = problem.steady, tuple(Slot(index) for index in moving.value)
    values = _parameters.read(field := problem.field(vector), slots)
    # The connection's own parameter comes last, and so overrides any copy among the others.
    wide = _in_field(problem, steady.field, (*slots, *steady.slots))
    wide = dataclasses.replace(wide, spans=xp.append(1 + 0 * values, problem.spans))
    jacobian = wide.linearised(xp.concatenate([vector[:-1], values, vector[-1:]]), precise=True)[1]
    by_own, by_others = jacobian.without(len(values))
    is_other = 1 - _parameters.selection(field, steady.slots, slots)
    return -by_own.solve(by_others * is_other, problem.units(vector))


def _parts(structure: Static, field: Dynamics, vector: Array, solved: _Found) -> tuple:
    """The value, the source, and the rest."""
    problem, found = _in_field(solved.problem, field, solved.problem.steady.slots), solved.found
    (values, stable), x, moved = solved.facts, problem.equilibria(vector)[0], problem.field(vector)
    if not xp.on_host:
        values = moving_eigenvalues(moved, x, values, found)
    result = xp.where(found, np.int32(RESULTS.successful), np.int32(RESULTS.stalled))
    state, values = structure.value.layout.unflatten(x), xp.where(found, values, np.nan)
    source = Equilibrium(state, values, stable & found, result, moved, structure.value)
    connection = _solve.kept(problem, vector, xp.where(found, solved.error, np.inf))
    return xp.where(found, vector[-1], np.nan), source, connection


_assemble = Tiered(_parts)


@found_in.register(Connection)
def _found_in(
    start: Bifurcation, field: Dynamics, structure: UserStructure, slots: Static, throw: bool
) -> Bifurcation:
    if reason := _solve.refusal(field):
        raise ValueError(f"A {start.kind} cannot be found in this system, since {reason}.")
    given = without_derivatives((start, field))
    if (is_traced(given) or is_staged()) and start._connection.nodes.size > _MOST_UNKNOWNS:
        raise ValueError(
            f"Under `jit` or `vmap`, the nodes of a connection may have {_MOST_UNKNOWNS} components "
            f"in all, and this one's have {start._connection.nodes.size}. Call `find_bifurcation` "
            "on concrete values, where `grad` works at any size."
        )
    solved = _moved(*given, slots)
    vector = as_solution(field, solved) if is_traced(field) else solved.unknowns
    value, source, connection = to_device(_assemble(Static(structure), field, vector, solved))
    if throw:
        value, source = raising(start.kind, value, source, solved.found)
    return dataclasses.replace(
        start, value=value, equilibrium=source, _sizes=connection.scale, _connection=connection
    )
