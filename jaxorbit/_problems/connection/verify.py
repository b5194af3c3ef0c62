"""The error of a connection, from its mesh, from rounding, and from cutting off its ends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import by_precision, epsilon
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
    # Of the parameters, from cutting off each end; and how far from its equilibrium that is.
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


def centrality(problem: Truncated, vector: Array, source: End) -> Array:
    """Positive if the path leaves a saddle-node on one side of it, and arrives on the other."""
    left, offsets = problem.centre(source)[1], problem.offsets(vector)
    return -xp.sum(left * offsets[1, -1]) / xp.sum(left * offsets[0, 0])


def _is_on_cycle(problem: Truncated, vector: Array, source: End) -> Array:
    """Whether the path is central, and the motion at its first node is away from the saddle-node."""
    left, offset = problem.centre(source)[1], problem.offsets(vector)[0, 0]
    node = xp.append(problem.nodes(vector)[0], problem.parameters(vector))
    drift = xp.sum(left * problem.steady.linearised(node)[0] / problem.scale)
    return (drift * xp.sum(left * offset) > 0) & (centrality(problem, vector, source) > 0)


def has_collapsed(problem: Truncated, vector: Array) -> Array:
    """A path that has shrunk onto its equilibrium meets all the equations too."""
    return ~(xp.max(abs(problem.offsets(vector)[0])) > 10 * NEAR)


def checked(problem: Truncated, vector: Array, jacobian: Jacobian) -> Check:
    """At a solution, given its square `jacobian`."""
    ends, units, size = problem.ends(vector), problem.units(vector), problem.steady.size
    gaps, rows = _finer_gaps(problem, vector), problem.boundary_rows(*ends)
    signs = np.sign(generic_direction(len(gaps)) % 1 - 0.5).astype(gaps.dtype)
    both = xp.stack([gaps, epsilon() * signs * units[size : problem.entries]], 1)
    both = xp.concatenate([both, xp.zeros((len(vector) - len(gaps), 2), gaps.dtype)])
    boundary = xp.eye(len(vector), len(rows[0]) + len(rows[1]), -len(gaps), gaps.dtype)
    responses = jacobian.solve(xp.concatenate([both, boundary], 1), units) / units[:, None]
    discretisation = size_of(problem, abs(responses[:, 0]) + abs(responses[:, 1]))

    by_row = abs(responses[-len(problem.spans) :, 2:])
    truncation = [
        xp.max(xp.sum(part * _curvature(problem, vector, end, ends[end], rows[end]), 1))
        for end, part in enumerate((by_row[:, : len(rows[0])], by_row[:, len(rows[0]) :]))
    ]
    offsets = problem.offsets(vector)
    distances = xp.max(abs(xp.stack([offsets[0, 0], offsets[1, -1]])), 1)
    is_genuine = _is_saddle(problem, ends[0]) & _is_saddle(problem, ends[1])
    is_genuine &= ~has_collapsed(problem, vector)
    for end in (0, 1):
        is_genuine &= problem.steady.keeps_laws(problem.point(vector, end))
    if problem.kind == "snic":
        is_genuine &= _is_on_cycle(problem, vector, ends[0])
    return Check(discretisation, xp.stack(truncation), distances, is_genuine, ends)
