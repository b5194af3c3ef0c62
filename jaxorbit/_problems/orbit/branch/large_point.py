"""What is known at a point of a matrix-free branch of orbits. For the host."""

import ctypes
import dataclasses
import functools
import sys

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.decompositions import singular_triplets
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._problems.orbit.branch.multipliers import doubtful_count
from jaxorbit._problems.orbit.branch.point import OrbitPoint, Outcome, Request, posed, solved
from jaxorbit._problems.orbit.sets.columns import curve_from, to_columns, varying
from jaxorbit._problems.orbit.shooting.problem import Planes, Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.projection import Projection
from jaxorbit._problems.orbit.shooting.residual import Residual
from jaxorbit._problems.orbit.shooting.solve_state import curve_of, with_tolerance
from jaxorbit._problems.orbit.shooting.subspace import KrylovSolution
from jaxorbit._problems.orbit.stability.arnoldi import analyse_large
from jaxorbit._problems.orbit.stability.multipliers import Floquet
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.shot import Plan

# A generic residual is resolved this far, to bring every slow mode into the subspace.
_SEEDED = 1e-3


def fine_tolerance() -> float:
    """That of the multipliers, for placing a bifurcation."""
    return by_precision(1e-10, 1e-5)


def _tangent_tolerance() -> float:
    """A direction only has to predict the next point, and show a fold."""
    return by_precision(1e-7, 1e-4)


def _projection(problem: Problem, curve: Curve, unknowns: Unknowns) -> Projection | None:
    accuracy = with_tolerance(curve.accuracy, real(_tangent_tolerance()))
    grid, slots = (
        SegmentGrid(curve.times, accuracy, 0 * accuracy.scale),
        problem.formulation.free_system,
    )
    plan = Plan(grid.times, ~grid.in_use, accuracy, 4 * problem.max_steps, True)
    shot = curve.propagator.record(problem.field, slots, problem.path(unknowns, slots), plan)
    return Projection(problem, grid, unknowns, shot.extra, slots) if shot.finished else None


def _across_last_plane(projection: Projection) -> KrylovSolution:
    """The scaled change that moves by 1 along the last plane's normal, and upsets nothing else."""
    scaling = projection.scaling
    push = Residual(0 * scaling.gaps, -np.eye(len(scaling.conditions))[-1])
    return projection.correct(scaling.of_residual(push), _tangent_tolerance())


def _release_memory() -> None:
    """Freed sparse factors leave glibc's heap in holes, and a long branch would hold gigabytes."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _course(problem: Problem, curve: Curve, unknowns: Unknowns) -> tuple | None:
    """The branch's direction, and each segment's growth. Its tape is let go before the next is made."""
    if (projection := _projection(problem, curve, unknowns)) is None:
        return None
    change = projection.scaling.to_unknowns(_across_last_plane(projection).change)
    return np.append(*change), abs(projection.subspace.projected().end_by_node).max((1, 2))


def _multipliers(problem: Problem, curve: Curve, error: Array, tolerance: float) -> Floquet:
    """To `tolerance`, unless that leaves in doubt on which side of the unit circle one lies."""
    found = analyse_large(curve, True, error, curve.propagator, None, tolerance=tolerance)
    totals = problem.formulation.totals
    doubtful = doubtful_count(found)
    if tolerance > fine_tolerance() and doubtful > (0 if totals is None else len(totals.rows)):
        return _multipliers(problem, curve, error, fine_tolerance())
    return found


def solve_large_point(problem: Problem, request: Request, tolerance: float | None) -> Outcome:
    """As `solve_point`, with the leading multipliers to this `tolerance`, or with None without."""
    problem, solution = solved(problem, request)
    curve, vector = curve_of(problem, solution), np.append(*solution.unknowns)
    direction, growth = vector * np.nan, np.zeros(len(curve.nodes))
    exponents, error, stable = np.zeros(0, complex), np.inf, False
    is_closed = solution.result == RESULTS.successful
    if is_closed and (course := _course(problem, curve, solution.unknowns)):
        (direction, growth), error = course, 0.0
    if tolerance is not None and error == 0:
        found = _multipliers(problem, curve, solution.error, tolerance)
        exponents, error, stable = found.exponents, found.error, found.stable
        # The count may have parted a pair.
        exponents = exponents[:-1] if found.multipliers[-1].imag > 0 else exponents
    _release_memory()
    speeds = rates(curve.field, curve.times[:-1] * curve.period, curve.nodes)
    facts = growth, speeds, exponents, real(error), np.bool_(stable)
    columns = varying(problem.formulation, to_columns(curve, *solution[2:]))
    return Outcome(columns, vector, direction, None, None, *facts)


@dataclasses.dataclass
class LargePoint(OrbitPoint):
    """Its Jacobian is a projection, made when it is asked for, that holds the softest direction."""

    problem: Problem
    request: Request

    @functools.cached_property
    def _softest(self) -> tuple[np.ndarray, np.ndarray | None]:
        unknown = np.full((2, 2), np.nan), None
        if not np.isfinite(self.error):
            return unknown
        with on_host():
            problem, nodes = posed(self.problem, self.request)[0], self.nodes
            curve = curve_from(
                self.outcome.columns,
                problem.field,
                problem.symmetry,
                problem.formulation.propagator,
            )
            generic = np.sin(np.arange(nodes.size) * generic_direction(nodes.size)).reshape(
                nodes.shape
            )
            # To move along one more plane, which is generic, takes mostly the softest direction.
            normals, origin = problem.planes  # type: ignore[misc]
            normal = np.append(generic / self.scale, np.ones(problem.scalar_count) / self.size)
            problem = dataclasses.replace(
                problem, planes=Planes(np.vstack([normals, normal]), origin)
            )
            projection = _projection(problem, curve, Unknowns(nodes, self.vector[nodes.size :]))
            if projection is None:
                return unknown
            projection.correct(Residual(generic, 0 * projection.scaling.conditions), _SEEDED)
            condensed = _across_last_plane(projection).condensed
            matrix, held = condensed.matrix[:-1], len(projection.fixed)
            if not np.isfinite(matrix).all():
                return unknown
            head = np.append(np.zeros(held), singular_triplets(matrix[:, held:])[2][-1])
            change = Unknowns(
                condensed.nodes_by_head @ head, head[len(head) - problem.scalar_count :]
            )
            return matrix, np.append(*projection.scaling.to_unknowns(projection.lifted(change)))

    @property
    def matrix(self) -> np.ndarray:
        return self._softest[0]

    @property
    def null_direction(self) -> np.ndarray | None:
        return self._softest[1]

    @property
    def singular_values(self) -> np.ndarray:
        """Only the least that is not zero: the others depend on the subspace."""
        values = super().singular_values
        return values[values > by_precision(1e-8, 1e-4)][-1:]
