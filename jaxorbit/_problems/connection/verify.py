"""The error of a connection, from its mesh, from rounding, and from cutting off its ends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import by_precision, default_tolerance, epsilon
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import matmul, solve_linear
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._problems.connection.connection import propagator_of
from jaxorbit._problems.connection.equations import End, Truncated
from jaxorbit._problems.connection.jacobian import Jacobian
from jaxorbit._problems.trajectory.failures import outcome
from jaxorbit._propagation.shot import Path, Plan

# In sizes of the path: from further off, an end is not known to lead to its equilibrium.
NEAR = 0.02
# The timing along a slow stretch is ill-conditioned where the parameter is not. So the nodes may
# have this multiple of the error of the equilibria and the parameters.
_NODE_SLACK = 1e3, 1e2


class Check(NamedTuple):
    """Errors are relative to the `units` of the unknowns."""

    # From the mesh and from rounding.
    discretisation: Array
    # Of the parameters, from cutting off each end; and how far from its equilibrium that is,
    # or NaN if the path is no connection at all.
    truncation: Float[Array, " 2"]
    distances: Float[Array, " 2"]
    # Whether the equilibria are of the kind that the equations assume.
    is_genuine: Array
    ends: tuple[End, End]

    @property
    def error(self) -> Array:
        error = self.discretisation + xp.sum(self.truncation)
        return xp.where(xp.all(self.distances <= NEAR) & (error < np.inf), error, np.inf)


def size_of(problem: Truncated, change: Array) -> Array:
    """Of a `change` of a vector that is in its units."""
    nodes, rest = abs(change[: problem.entries]), abs(change[problem.entries :])
    return xp.maximum(xp.max(nodes) / by_precision(*_NODE_SLACK), xp.max(rest))


def _finer_gaps(problem: Truncated, vector: Array) -> Array:
    """On a mesh of half the steps."""
    propagator = propagator_of(problem.steady.field, problem.is_stiff)

    def run(field: Dynamics, path: Path, plan: Plan) -> Array:
        shot = propagator.shoot(field, path, plan, xp.asarray(True))
        return xp.where(outcome(shot, plan) == np.int32(RESULTS.successful), shot.extra, np.nan)

    path = Path(problem.nodes(vector)[:-1], (problem.times[-1] - problem.times[0])[None])
    ends = in_groups(run, vectorise=False)(problem.field(vector), path, problem.plan(vector))
    return problem.gaps(vector, ends)


def _curvature(problem: Truncated, vector: Array, end: int, own: End, rows: Array) -> Array:
    """For each of the `rows` of a boundary condition, how far the manifold lies from its subspace."""
    if not len(rows):
        return rows[:, 0]
    offset = problem.offsets(vector)[end, -end]
    node = xp.append(problem.nodes(vector)[-end], problem.parameters(vector))
    rate = (problem.steady.linearised(node)[0] - own.value) / problem.scale
    excess = matmul(rows, rate - matmul(own.matrix, offset))
    # The excess is quadratic, and so dies out at twice the slowest rate of the path or sooner.
    slowest = own.spectrum.values.real[problem.unstable if end else problem.leaving - 1]
    shifted = matmul(matmul(rows, own.matrix), rows.T) - 2 * slowest * matmul(rows, rows.T)
    rounding = matmul(abs(rows), matmul(abs(own.jacobian), abs(node)) / problem.scale)
    excess = xp.where(abs(excess) > 16 * epsilon() * rounding, excess, 0)
    return abs(solve_linear(shifted, excess))


def _is_saddle(problem: Truncated, end: End) -> Array:
    values, margins = end.spectrum
    grows, decays = values.real > margins, values.real < -margins
    return xp.all(grows[: problem.unstable]) & xp.all(decays[problem.leaving :])


def centre_rates(problem: Truncated, vector: Array, ends: tuple[End, End]) -> Array:
    """The rate at which each end moves away from its saddle-node, by the normal form c' = ac²."""
    centres, rates = (problem.centre(vector, end, ends[end]) for end in (0, 1)), []
    for end, (_, gradient, right, left) in enumerate(centres):
        offset = problem.offsets(vector)[end, -end] * problem.scale
        rates.append(xp.sum(gradient[: len(right)] * right) / 2 * xp.sum(left * offset))
    return xp.stack(rates)


def centrality(problem: Truncated, vector: Array, ends: tuple[End, End]) -> Array:
    """Positive if a path that leaves a saddle-node arrives on the side that attracts."""
    first, last = centre_rates(problem, vector, ends)
    return -last / first


def _is_sound(problem: Truncated, vector: Array, ends: tuple[End, End]) -> Array:
    """Whether it joins two equilibria. A path that has shrunk onto one meets the equations too."""
    is_sound = xp.max(abs(problem.offsets(vector)[0])) > 10 * NEAR
    for end in (0, 1):
        is_sound &= problem.steady.keeps_laws(problem.point(vector, end))
    if problem.kind == "snic":
        left, units = problem.centre(vector, 1, ends[1]).left, problem.units(vector)
        terms = matmul(abs(left[None]), abs(ends[1].jacobian))[0]
        terms = xp.sum(terms * problem.point(units, 1))
        is_sound &= abs(xp.sum(left * ends[1].value)) <= default_tolerance() * terms
        is_sound &= centre_rates(problem, vector, ends)[0] > 0
    return is_sound


def checked(
    problem: Truncated, vector: Array, jacobian: Jacobian, tangent: Array | None = None
) -> Check:
    """At a solution, given its square `jacobian`. A move along a curve's `tangent` is no error."""
    ends, units, size = problem.ends(vector), problem.units(vector), problem.steady.size
    gaps, rows = _finer_gaps(problem, vector), problem.boundary_rows(*ends)
    signs = np.sign(generic_direction(len(gaps)) % 1 - 0.5).astype(gaps.dtype)
    both = xp.stack([gaps, epsilon() * signs * units[size : problem.entries]], 1)
    both = xp.concatenate([both, xp.zeros((len(vector) - len(gaps), 2), gaps.dtype)])
    boundary = xp.eye(len(vector), len(rows[0]) + len(rows[1]), -len(gaps), gaps.dtype)
    responses = jacobian.solve(xp.concatenate([both, boundary], 1), units) / units[:, None]
    discretisation = size_of(problem, abs(responses[:, 0]) + abs(responses[:, 1]))

    by_row = responses[-len(problem.spans) :, 2:]
    if tangent is not None:
        along = (tangent / units / xp.max(abs(tangent / units)))[-2:]
        by_row = by_row - along[:, None] * matmul(along[None], by_row) / (
            xp.sum(along**2) + epsilon()
        )
    truncation = [
        xp.max(xp.sum(abs(part) * _curvature(problem, vector, end, ends[end], rows[end]), 1))
        for end, part in enumerate((by_row[:, : len(rows[0])], by_row[:, len(rows[0]) :]))
    ]
    offsets = problem.offsets(vector)
    distances = xp.max(abs(xp.stack([offsets[0, 0], offsets[1, -1]])), 1)
    is_genuine = _is_saddle(problem, ends[0]) & _is_saddle(problem, ends[1])
    if problem.kind == "snic":
        is_genuine &= centrality(problem, vector, ends) > 0
    distances = xp.where(_is_sound(problem, vector, ends), distances, np.nan)
    return Check(discretisation, xp.stack(truncation), distances, is_genuine, ends)
