"""One point of a branch: the usual solve with two planes added, and what is known at the result.

A point is one vector: the nodes, then the scalars.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import when
from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.decompositions import singular_triplets, singular_values
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._problems.orbit.branch.monodromy import (
    clear_multipliers,
    for_product,
    has_plain_product,
    monodromy,
)
from jaxorbit._problems.orbit.branch.multipliers import multipliers_of
from jaxorbit._problems.orbit.branch.phase import phase_normal
from jaxorbit._problems.orbit.sets.columns import Columns, to_columns, varying
from jaxorbit._problems.orbit.shooting import solve as _solve
from jaxorbit._problems.orbit.shooting.condense import correct, pseudoinverse
from jaxorbit._problems.orbit.shooting.evaluation import build_model
from jaxorbit._problems.orbit.shooting.problem import Planes, Problem, Unknowns
from jaxorbit._problems.orbit.shooting.residual import Residual
from jaxorbit._problems.orbit.shooting.scaling import Scaling
from jaxorbit._problems.orbit.shooting.solve_state import Guess, Solution, curve_of
from jaxorbit._problems.orbit.stability.laps import step_tolerance
from jaxorbit._propagation.shot import Plan

# The first node is moved once another one responds to it by more than this factor.
_LARGEST_RESPONSE = 300


class Request(NamedTuple):
    """For the orbit on the plane through `vector` with this `normal`."""

    vector: Array
    normal: Array
    scale: Array
    holds_phase: Array
    mesh_tolerance: Array
    # Of the nodes and the end, if they are not equally spaced.
    times: Array | None = None


class Outcome(NamedTuple):
    columns: Columns
    vector: Array
    # Its product with the last plane's normal is 1.
    direction: Array
    # The condensed Jacobian, and the vector that each of its columns stands for; None if it is large.
    matrix: Array | None
    expansion: Array | None
    growth: Array
    rates: Array
    exponents: Array
    multiplier_error: Array
    stable: Array

    @property
    def error(self) -> Array:
        return self.columns["error"]

    @property
    def found(self) -> Array:
        closed = self.columns["result"] == RESULTS.successful.value
        return closed & (self.multiplier_error < np.inf)


def posed(problem: Problem, request: Request) -> tuple[Problem, Guess]:
    (vector, normal, scale, holds_phase, tolerance, times), entries = request, -problem.scalar_count
    nodes, scalars = vector[:entries].reshape(-1, problem.field.size), vector[entries:]
    field, symmetry, period = problem.resolve(scalars)
    problem = dataclasses.replace(
        problem, field=field, symmetry=symmetry, period=period, start=nodes[0], known_scale=scale
    )
    if times is None:
        times = xp.linspace(0, 1, len(nodes) + 1, dtype=vector.dtype)
    along = holds_phase * phase_normal(problem, nodes, times, scale)
    normals = xp.stack([xp.append(along, xp.zeros_like(scalars)), normal])
    problem = dataclasses.replace(problem, planes=Planes(normals, vector))
    return problem, Guess(nodes, times, xp.zeros(len(nodes), bool), tolerance)


def _held(request: Request, solution: Solution) -> Solution:
    """A plane that holds one scalar holds it exactly, so that a branch can end on a bound."""
    nodes, scalars = solution.unknowns
    is_held = (request.normal[nodes.size :] != 0) & (xp.count_nonzero(request.normal) == 1)
    scalars = xp.where(is_held, request.vector[nodes.size :], scalars)
    return solution._replace(unknowns=Unknowns(nodes, scalars))


def _surroundings(problem: Problem, solution: Solution) -> tuple:
    """The fields of `Outcome` from `vector` to `rates`, from a fresh Jacobian; and any `Monodromy`."""
    unknowns, grid, slots = solution.unknowns, solution.grid, problem.formulation.free_system
    (count, size), scalars = unknowns.nodes.shape, len(unknowns.scalars)
    closes = xp.isfinite(solution.error)
    accuracy = for_product(grid.accuracy) if has_plain_product(problem) else grid.accuracy
    plan = Plan(grid.times, xp.zeros(count, bool), accuracy, 4 * problem.max_steps, closes)
    path, propagator = problem.path(unknowns, slots), problem.formulation.propagator
    shot = propagator.linearise(problem.field, slots, path, plan)
    blank = Scaling.blank(problem, unknowns)
    model, growth, _ = build_model(problem, grid, unknowns, shot.ends, shot.extra, blank, np.True_)
    last_plane = xp.eye(len(blank.conditions), dtype=unknowns.nodes.dtype)[-1]
    push = model.scaling.of_residual(Residual(xp.zeros_like(unknowns.nodes), -last_plane))
    change, _ = correct(model.condensed, pseudoinverse(model.condensed), push)
    units, scalars_by_head = (
        xp.append(model.scaling.nodes, model.scaling.scalars),
        xp.eye(scalars, size + scalars, size),
    )
    by_head = xp.concatenate(
        [model.condensed.nodes_by_head.reshape(count * size, -1), scalars_by_head]
    )
    field, _, period = problem.resolve(unknowns.scalars)
    velocities, product = rates(field, grid.times[:-1] * period, unknowns.nodes), None
    if has_plain_product(problem):
        jacobians = xp.where(shot.finished, shot.extra[..., :size], np.nan)
        along = velocities[0] if field.is_autonomous else None
        product = monodromy(jacobians, along, accuracy, solution.error)
    return (
        xp.append(*unknowns),
        units * xp.append(*change),
        model.condensed.matrix,
        units[:, None] * by_head,
        growth,
        velocities,
        product,
    )


def solved(problem: Problem, request: Request) -> tuple[Problem, Solution]:
    problem, guess = posed(problem, request)
    return problem, _held(request, _solve.solve_alone(problem, guess))


def solve_point(
    problem: Problem, request: Request, tolerance: Array | float | None = None
) -> Outcome:
    """`tolerance` is the first that is tried for the multipliers."""
    problem, solution = solved(problem, request)
    curve = curve_of(problem, solution)
    is_found = solution.result == RESULTS.successful
    tolerance = step_tolerance() if tolerance is None else tolerance
    *rest, product = fused(_surroundings)(problem, solution)
    by_laps = lambda: multipliers_of(curve, is_found, solution.error, tolerance)
    if product is None:
        multipliers = by_laps()
    else:
        are_clear, rough = clear_multipliers(product, curve.period, curve.field.is_autonomous)
        will_do = are_clear & is_found & (tolerance > real(step_tolerance()))
        multipliers = when(~will_do, by_laps, rough)
    columns = varying(problem.formulation, to_columns(curve, *solution[2:]))
    return Outcome._make((columns, *rest, *multipliers))


@dataclasses.dataclass
class OrbitPoint:
    outcome: Outcome
    value: float
    has_trivial: bool

    @property
    def vector(self) -> np.ndarray:
        return self.outcome.vector

    @property
    def direction(self) -> np.ndarray:
        return self.outcome.direction

    @property
    def error(self) -> float:
        return float(self.outcome.error)

    @property
    def nodes(self) -> np.ndarray:
        return self.outcome.columns["nodes"]

    @property
    def scale(self) -> np.ndarray:
        return self.outcome.columns["mesh_scale"]

    @property
    def mesh_tolerance(self) -> float:
        return float(self.outcome.columns["mesh_tolerance"])

    @functools.cached_property
    def period(self) -> float:
        return float(self.outcome.columns["period"])

    @property
    def result(self) -> RESULTS:
        return RESULTS(int(self.outcome.columns["result"]))

    @property
    def found(self) -> bool:
        return bool(self.outcome.found)

    @property
    def matrix(self) -> np.ndarray:
        assert self.outcome.matrix is not None
        return self.outcome.matrix

    @property
    def expansion(self) -> np.ndarray | None:
        return self.outcome.expansion

    @property
    def singular_values(self) -> np.ndarray:
        return singular_values(self.matrix)

    @property
    def null_direction(self) -> np.ndarray | None:
        """The change that its conditions resist least, if its Jacobian is known."""
        if not (np.isfinite(self.matrix).all() and np.isfinite(self.error)):
            return None
        assert self.expansion is not None
        movable = self.expansion.any(0)
        return self.expansion[:, movable] @ singular_triplets(self.matrix[:, movable])[2][-1]

    @functools.cached_property
    def size(self) -> float:
        return max(self.scale.tolist())

    @functools.cached_property
    def margin(self) -> float:
        """How far from the unit circle a multiplier must be to count as off it."""
        return min(np.fmax(by_precision(1e-7, 1e-3), 10 * self.outcome.multiplier_error), 1e-2)

    @functools.cached_property
    def logs(self) -> np.ndarray:
        """The logarithms of the nontrivial multipliers, by falling modulus, kept finite."""
        rates = np.asarray(self.outcome.exponents, complex)
        logs = np.clip(rates.real * self.period, -12, 30) + 1j * (rates.imag * self.period)
        return np.delete(logs, abs(logs).argmin()) if self.has_trivial else logs

    @property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.logs, np.full(len(self.logs), self.margin))

    @functools.cached_property
    def tamed(self) -> np.ndarray:
        """Those multipliers, with the large ones cut down so that their products stay finite."""
        return np.exp(np.minimum(self.logs.real, 2.5) + 1j * self.logs.imag)

    @property
    def most_sensitive_node(self) -> int:
        """The node that should be the first; 0 unless another is far better.

        The solve expresses every node by the first. On a canard, a change at the place where the
        orbit jumps dies out both ways in time, and no other node has any digit of it.
        """
        if self.outcome.expansion is None:
            return 0
        by_head = self.outcome.expansion[: self.nodes.size].reshape(*self.nodes.shape, -1)
        responses = np.fmax(abs(by_head / self.scale[:, None]).max((1, 2)), 0)
        return responses.argmax() * (responses.max() > _LARGEST_RESPONSE * responses[0])
