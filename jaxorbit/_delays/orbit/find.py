"""`find_orbit` and `find_orbits` for a delay system."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.blocks import take
from jaxorbit._backend.control import always_jit
from jaxorbit._backend.precision import integer, real, usual_promotion
from jaxorbit._backend.tiers import Account, in_working_precision, to_host, without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._batch.checkpoint import nodes_in_record
from jaxorbit._batch.methods import needs_host
from jaxorbit._batch.stages import solve_on_host
from jaxorbit._delays.mesh import DEGREE, Profile, points_of
from jaxorbit._delays.orbit.curves import curve_of, room_for
from jaxorbit._delays.orbit.derivative import moving_orbit
from jaxorbit._delays.orbit.equations import Setup
from jaxorbit._delays.orbit.guess import constant_profile, first_profile
from jaxorbit._delays.orbit.identity import once_round, repeats_of
from jaxorbit._delays.orbit.multipliers import Variations, rough_spectrum
from jaxorbit._delays.orbit.settling import loops_from
from jaxorbit._delays.orbit.solve import Solution, set_up, solve
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._delays.terms import prepare
from jaxorbit._delays.trajectory.steps import prepare_steps
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import BareState
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.period_guess import require_free_period, solve_by_simulating
from jaxorbit._problems.orbit.run import run
from jaxorbit._problems.orbit.sets.columns import Columns, to_columns, varying
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._problems.orbit.task import OrbitTask, first_states
from jaxorbit._propagation.curve import Curve

_MOST_ATTEMPTS = 10

_Solved = tuple[Setup, Solution]


def _problem(task: OrbitTask) -> Problem:
    if task.period is None and isinstance(task.source, BareState) and not task.field.is_forced:
        task = dataclasses.replace(task, period=real(1))
    return task.problem(first_states(task.source))


def _solved_from(problem: Problem, profile: Profile) -> _Solved:
    setup, scalars = set_up(problem, profile)
    return setup, solve(setup, profile, scalars)[0]


def _facing(profile: Profile, problem: Problem) -> Profile:
    """Started at its point nearest the guess that has the fixed components."""
    fixed, turns = list(problem.formulation.fixed), angle_periods(problem.field, problem.start)
    offsets, extent = profile.nodes - problem.start, np.ptp(profile.nodes, axis=0)
    shifts, place = whole_turns(offsets, turns), 0
    if fixed and problem.field.is_autonomous:
        squares = ((offsets - shifts) / np.where(extent > 0, extent, np.inf)) ** 2
        place = int(np.argmin(100 * squares[:-1, fixed].sum(1) + 1e-2 * squares[:-1].sum(1)))
    at = lambda points: profile.at(points + points_of(profile.edges)[place]) - shifts[place]
    edges = np.roll(np.diff(profile.edges), -(place // DEGREE)).cumsum()
    return Profile.of(at, real(np.concatenate([[0], edges[:-1], [1]])), profile.lift)


def _traversed_once(solved: _Solved) -> _Solved:
    setup, solution = solved
    field, period = setup.resolve(solution.scalars)
    if (
        repeats := repeats_of(field, solution.profile, period, solution.scale, solution.error)
    ) == 1:
        return solved
    problem = dataclasses.replace(setup.problem, field=field, period=period / repeats)
    again = _solved_from(problem, once_round(solution.profile, repeats).without_spares())
    return again if again[1].result == RESULTS.successful else solved


def _attracts(solved: _Solved) -> bool:
    setup, solution = solved
    field, period = setup.resolve(solution.scalars)
    return bool(
        rough_spectrum(
            Variations.of(field, solution.profile, period, solution.scale, setup.to_totals)
        ).is_stable
    )


def _from_history(problem: Problem, knows_period: bool) -> _Solved:
    """The orbit that the motion comes to; if it comes to none, one that it passes."""
    field, x = problem.field, problem.start
    assert isinstance(field, DelayDynamics)
    tried: list[_Solved] = []
    passed: list[tuple[float, _Solved]] = []
    is_found = lambda solved: solved[1].result == RESULTS.successful
    ending = RESULTS.stalled
    for loop in loops_from(field, x, float(problem.period) if knows_period else None):
        if isinstance(loop, RESULTS) or len(tried) == _MOST_ATTEMPTS:
            ending = loop if isinstance(loop, RESULTS) else ending
            break
        is_free = problem.formulation.period == "free"
        posed = dataclasses.replace(problem, period=real(loop.period)) if is_free else problem
        solved = _solved_from(posed, _facing(loop.profile(angle_periods(field, x)), posed))
        tried.append(_traversed_once(solved) if is_found(solved) and not knows_period else solved)
        is_meant = loop.has_settled or (knows_period and field.is_autonomous)
        if solved[1].result in (RESULTS.inaccurate, RESULTS.not_periodic) and loop.has_settled:
            return solved
        if is_found(solved) and not is_meant and loop.has_long_delay:
            passed.append((loop.gap, tried[-1]))
        elif is_found(solved) and (is_meant or _attracts(tried[-1])):
            return tried[-1]
    if passed:
        return min(passed, key=lambda pair: pair[0])[1]
    if found := [*filter(is_found, tried)]:
        return min(found, key=lambda solved: solved[0].resolve(solved[1].scalars)[1])
    if not tried or not field.is_autonomous:
        limit = problem.max_iterations if ending is not RESULTS.negative_delay else integer(1)
        tried.append(
            _solved_from(dataclasses.replace(problem, max_iterations=limit), constant_profile(x))
        )
    setup, last = tried[-1]
    # What the simulation ran into says more than a solve from a poor start.
    keeps = is_found(tried[-1]) or (
        ending is RESULTS.stalled and last.result != RESULTS.equilibrium
    )
    keeps |= not field.is_autonomous and last.result == RESULTS.equilibrium
    return setup, last if keeps else last._replace(result=integer(ending), error=real(np.inf))


def _solved(task: OrbitTask) -> _Solved:
    problem, source = _problem(task), task.source
    field = problem.field
    assert isinstance(field, DelayDynamics)
    if not xp.on_host:
        if isinstance(source, BareState) and field.is_autonomous:
            raise ValueError(
                "The motion from a constant history has to be simulated, which needs concrete values, but "
                "this call is under `jit` or `vmap`. Find one orbit outside, and pass it as the guess."
            )
        profile = first_profile(field, source, problem.period)
        return _solved_from(problem, jax.tree.map(xp.asarray, profile))
    simulates = (
        isinstance(source, BareState)
        and np.isfinite(source.x).all()
        and 0 < problem.period < np.inf
    )
    if simulates:
        prepare_steps(field)
    prepare(field, problem.formulation.free_system)
    if simulates:
        setup, solution = _from_history(problem, task.period is not None or field.is_forced)
    else:
        setup, solution = _solved_from(problem, first_profile(field, source, problem.period))
    count = solution.profile.count
    own = (
        len(source.nodes) // DEGREE
        if isinstance(source, Curve) and source.field.kind == field.kind
        else 0
    )
    # It keeps the shape of its guess if it can, so that a loop round it compiles once.
    return setup, solution._replace(
        profile=solution.profile.with_spares(own if own >= count else room_for(count))
    )


_compiled_solve = always_jit(usual_promotion(_solved))


def orbit_fields(setup: Setup, solution: Solution) -> tuple:
    """Those of an `Orbit` up to its curve, with a flat state."""
    (profile, scalars, scale, *verdict), problem = solution, setup.problem
    field, period = setup.resolve(scalars)
    x0 = profile.at(real([0]))[0] if field.features.has_events else profile.nodes[0]
    is_closed = solution.error < np.inf
    x0 = xp.where(problem.is_fixed & is_closed, problem.start, x0)
    if xp.on_host:
        is_end = (np.arange(len(profile.nodes)) == 0) | (points_of(profile.edges) == 1)
        profile = profile._replace(
            nodes=profile.nodes + is_end[:, None] * np.nan_to_num(x0 - profile.nodes[0])
        )
        profile.nodes[0] = x0
    period = xp.where(is_closed, problem.period, period) if setup.holds_period else period
    return x0, *verdict, curve_of(field, profile, period, problem.tol, scale)


@always_jit
@usual_promotion
def _traced_fields(task: OrbitTask, setup: Setup, solution: Solution) -> tuple:
    own = _problem(task)
    # A free period was only a guess, and the formulation is the solve's.
    period = setup.problem.period if own.formulation.period == "free" else own.period
    setup = dataclasses.replace(
        setup,
        problem=dataclasses.replace(own, period=period, formulation=setup.problem.formulation),
    )
    found = solution.result == np.int32(RESULTS.successful)
    profile, scalars = moving_orbit(setup, solution.profile, solution.scalars, found)
    return orbit_fields(setup, solution._replace(profile=profile, scalars=scalars))


@run.register(DelayDynamics)
def _run(task: OrbitTask, structure: UserStructure, _: Callable | None = None) -> Orbit:
    if task.symmetry is not None:
        raise ValueError(
            "A DelaySystem takes no `symmetry`. Find the whole orbit; for a rotating wave, write the "
            "equations in the rotating frame, or declare its phase in `angles`."
        )
    if task.period is None and isinstance(task.source, BareState) and not task.field.is_forced:
        require_free_period(task)
    if is_traced(still := without_derivatives(task)):
        solved = _compiled_solve(still)
    else:
        with jax.core.eval_context(), Account().charged():
            solved = in_working_precision(_solved(to_host(still)))
    if is_traced(task):
        x0, *fields = _traced_fields(task, *solved)
    else:
        with on_host():
            x0, *fields = in_working_precision(orbit_fields(*solved))
    return Orbit(structure.layout.unflatten(x0), *fields, task.design(), structure)  # type: ignore[call-arg]


@solve_on_host.register(DelayDynamics)
def _solve_on_host(task: OrbitTask) -> Columns:
    with on_host():
        *verdict, curve = orbit_fields(*_solved(task))[1:]
    columns: dict[str, Array] = in_working_precision(
        varying(task.formulation, to_columns(curve, *verdict))
    )
    return take(columns, None)  # type: ignore[arg-type]


solve_by_simulating.register(DelayDynamics, _run)
needs_host.register(DelayDynamics, lambda tasks, implicit: True)
nodes_in_record.register(DelayDynamics, lambda tasks, record: record["nodes"].shape[-2])
