"""From an orbit and the name of a parameter to the corrector that follows its branch."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from jaxorbit._backend.arguments import tolerance
from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import integer, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._continuation.corrector import BranchSettings
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.function import number_positions, own_or_retraced, trace_symmetry
from jaxorbit._dynamics.laws import nudged
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._dynamics.total_search import common_rows
from jaxorbit._dynamics.totals import Totals
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._linalg.decompositions import singular_values
from jaxorbit._problems.common.parameters import with_parameters
from jaxorbit._problems.orbit import options as _options
from jaxorbit._problems.orbit.branch import resets
from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector, with_propagator
from jaxorbit._problems.orbit.branch.point import OrbitPoint
from jaxorbit._problems.orbit.branch.refinement import SmoothCorrector
from jaxorbit._problems.orbit.options import Fix, Free
from jaxorbit._problems.orbit.orbit import DesignConditions, Orbit
from jaxorbit._problems.orbit.rest import may_rest
from jaxorbit._problems.orbit.shooting.problem import Formulation, PeriodKind, Problem
from jaxorbit._problems.orbit.shooting.solve import require_possible
from jaxorbit._problems.orbit.stiffness import explicit_steps
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.mesh import max_steps
from jaxorbit._propagation.runge_kutta.scheme import DEFAULT_SCHEME

_CORRECTOR_ITERATIONS = 24
# Each segment of a matrix-free orbit has a Krylov basis of its own, so those get fewer.
_SEGMENTS, _LARGE_SEGMENTS = (16, 64), (4, 16)


def usual_segments(curve: Curve) -> tuple[int, int]:
    """Only a few sizes, so that branches share compiled code."""
    return _LARGE_SEGMENTS if curve.propagator.is_matrix_free else _SEGMENTS


@by_kind("_curve.field")
def segments_for(orbit: Orbit, segments: int | None) -> int:
    curve = orbit._curve
    if orbit._design is not None and orbit._design.constraints is not None:
        if segments not in (None, len(curve.nodes)):
            raise ValueError(
                "The orbit's constraints are tied to its segments. Pass `constraints` again."
            )
        return len(curve.nodes)
    _options.check_sizes(curve.field.size, segments)
    if not curve.propagator.may_cut:
        return curve.propagator.segments(curve, len(curve.nodes))
    if curve.field.has_resets:
        return segments or resets.SEGMENTS
    used = int(np.sum(np.asarray(curve.times) < 1))
    wanted = next((count for count in usual_segments(curve) if used <= count), used)
    return segments or min(wanted, _options.max_segments(curve.field.size))


@by_kind("_curve.field")
def for_constraints(orbit: Orbit, segments: int | None) -> Curve:
    """Its curve, on the nodes that constraints are to be traced for."""
    count = segments_for(orbit, segments)
    nodes = orbit._structure.layout.flatten(orbit.sample(count).xs)
    return dataclasses.replace(orbit._curve, nodes=nodes, times=real(np.linspace(0, 1, count + 1)))


def redesigned(
    orbit: Orbit,
    fix: Fix | None,
    free: Free | None,
    constraints: Callable | tuple[()] | None,
    segments: int | None,
) -> Orbit:
    """`orbit`, carrying these conditions in place of those that it was found under."""
    curve, old = orbit._curve, orbit._design
    field, symmetry, structure, formulation = _options.prepare(
        orbit.system,
        orbit._structure.layout,
        fix=fix,
        free=free,
        symmetry=orbit.symmetry,
        segments=None,
        steps=None,
        solver=None,
        closure_points=1,
    )
    if old is not None and fix is None:
        period = old.formulation.period if free is None else formulation.period
        formulation = dataclasses.replace(formulation, fixed=old.formulation.fixed, period=period)
    if old is not None and free is None:
        formulation = dataclasses.replace(
            formulation,
            free_system=old.formulation.free_system,
            free_symmetry=old.formulation.free_symmetry,
        )
    before = orbit._structure
    field = own_or_retraced(trace_system, curve.field, before.system, field, before.layout)
    if symmetry is not None:
        symmetry = own_or_retraced(
            trace_symmetry, curve.symmetry, before.symmetry, symmetry, before.layout
        )
    curve = dataclasses.replace(curve, field=field, symmetry=symmetry)
    orbit = dataclasses.replace(orbit, _curve=curve, _structure=structure)
    if constraints is None:
        design = (
            DesignConditions(None, formulation)
            if old is None
            else dataclasses.replace(old, formulation=formulation)
        )
        return dataclasses.replace(orbit, _design=design)
    if constraints == ():
        return dataclasses.replace(orbit, _design=DesignConditions(None, formulation))
    curve = for_constraints(dataclasses.replace(orbit, _design=None), segments)
    traced = _options.trace_constraints(
        cast(Callable, constraints),
        field,
        symmetry,
        structure,
        curve.propagator.fitted(curve.field),
        len(curve.nodes),
    )
    return dataclasses.replace(orbit, _curve=curve, _design=DesignConditions(traced, formulation))


def _with_parameter(orbit: Orbit, parameter: str) -> tuple[Orbit, Slot]:
    """The parameter's slot, in an orbit in which it is a float."""
    field, structure, (slot,) = with_parameters(orbit._curve.field, orbit._structure, [parameter])
    has_moved = number_positions(structure.system) != number_positions(orbit._structure.system)
    if orbit._design is not None and has_moved:
        raise ValueError(f"Give {parameter!r} as a float to continue a design problem in it.")
    curve = dataclasses.replace(orbit._curve, field=field)
    return dataclasses.replace(orbit, _curve=curve, _structure=structure), slot


def _holding_totals(formulation: Formulation, curve: Curve) -> Formulation:
    """With the totals that the system conserves at any parameter, or the branch would let them drift."""
    with on_host():
        field, x = to_host((curve.field, curve.nodes[0]))
        rows = common_rows([field, nudged(field, formulation.free_system)], x)
    if not len(rows):
        return formulation
    totals = Totals.of(rows, are_certain=field.features.is_plain)
    return dataclasses.replace(formulation, totals=totals)


def explicit_allowance(field: Dynamics) -> int:
    """The steps in a period beyond which a stiff branch goes implicit."""
    return explicit_steps(field, 0 if field.size > DENSE_LIMIT else None)


@by_kind()
def corrector_type(field: Dynamics) -> type[OrbitCorrector]:
    return resets.ResetCorrector if field.has_resets else SmoothCorrector


def corrector_for(
    orbit: Orbit, parameter: str, span: float, tol: float | None, *, keeps_solver: bool = False
) -> tuple[OrbitCorrector, Orbit]:
    """The corrector, and `orbit` in the form that the corrector uses."""
    design, field = orbit._design, orbit._curve.field
    # Constraints are traced with the method.
    keeps_solver |= design is not None and design.constraints is not None
    chooses = not keeps_solver and orbit._curve.propagator.solver == DEFAULT_SCHEME.solver
    period: PeriodKind = "free" if field.is_autonomous else "forced" if field.is_forced else "given"
    formulation = Formulation(
        orbit._curve.propagator.fitted(orbit._curve.field), (), period, (), (), 1, False
    )
    if design is not None:
        frees = design.formulation.free_system or design.formulation.free_symmetry
        constrains = design.constraints is not None or design.lost_constraints
        if parameter == "period" and constrains and not frees:
            # Constraints alone can only have picked one member of the family.
            design = None
        elif design.lost_constraints:
            raise ValueError(
                "This orbit was found under `constraints`, which a file cannot hold. Pass them to "
                "`continue_orbit` again, or `constraints=()` to go on without them."
            )
        else:
            formulation = dataclasses.replace(
                design.formulation,
                propagator=formulation.propagator,
                closure_points=1,
                splits_segments=False,
            )

    if parameter == "period":
        if not field.is_autonomous:
            raise ValueError(
                "The forcing sets this system's period. Continue in its frequency instead."
            )
        formulation = dataclasses.replace(formulation, period="free")
    else:
        orbit, slot = _with_parameter(orbit, parameter)
        if slot in formulation.free_system:
            raise ValueError(
                f"{parameter!r} was solved for, so it cannot vary on its own. Pass `free=` without "
                "it, and `fix=` to match."
            )
        formulation = dataclasses.replace(formulation, free_system=(*formulation.free_system, slot))
    curve, steps = orbit._curve, max_steps(field.size)
    if parameter != "period" and design is None and curve.symmetry is None:
        formulation = _holding_totals(formulation, curve)
    if chooses:
        steps = min(steps, explicit_allowance(field))
    formulation = with_propagator(formulation, formulation.propagator, tol_is_default=tol is None)
    problem = Problem(
        curve.field,
        curve.symmetry,
        None if design is None else design.constraints,
        curve.nodes[0],
        curve.period,
        tolerance(tol),
        integer(_CORRECTOR_ITERATIONS),
        integer(steps),
        formulation,
        refinements=curve.accuracy.refinements,
    )
    with on_host():
        require_possible(problem)
        problem = dataclasses.replace(problem, may_rest=may_rest(curve, curve.nodes))
    after = (
        0
        if curve.symmetry is None
        else _parameters.count(curve.symmetry, formulation.free_symmetry)
    )
    index = -problem.scalar_count if parameter == "period" else -1 - after
    corrector = corrector_type(field)(
        jax.tree.map(np.asarray, problem),
        orbit._structure,
        design,
        BranchSettings(index, span),
        holds_phase=curve.field.is_autonomous and not formulation.fixed,
        may_go_implicit=chooses,
        tol_is_default=tol is None,
    )
    return corrector, dataclasses.replace(orbit, _design=design)


@by_kind("_curve.field")
def without_spare_nodes(orbit: Orbit) -> Orbit:
    curve = orbit._curve
    used = int(np.sum(np.asarray(curve.times) < 1))
    curve = dataclasses.replace(curve, nodes=curve.nodes[:used], times=curve.times[: used + 1])
    return dataclasses.replace(orbit, _curve=curve)


def settle_phase(corrector: OrbitCorrector, vector: np.ndarray, scale: np.ndarray) -> None:
    """Drop the phase condition if the constraints already set the phase."""
    if corrector.holds_phase and corrector.problem.constraints is not None:
        corrector.holds_phase = False
        point = corrector.solve(vector, np.zeros_like(vector), scale)
        corrector.holds_phase = freedom(corrector, point) > 1


def freedom(corrector: OrbitCorrector, point: OrbitPoint, *, with_plane: bool = False) -> int:
    """In how many directions the solution can move, with the last plane or without."""
    matrix = point.matrix if with_plane else point.matrix[:-1]
    if not np.isfinite(matrix).all():
        return 0
    rank = np.sum(singular_values(matrix) > np.finfo(matrix.dtype).eps ** 0.45)
    return int(matrix.shape[1] - len(corrector.problem.formulation.fixed) - rank)
