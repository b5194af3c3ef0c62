"""From a rough path to a verified connection: solve, lengthen the tails, and solve again."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import by_precision, default_tolerance, epsilon, real
from jaxorbit._backend.progress import heartbeat
from jaxorbit._backend.tiers import in_working_precision
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.scaled import solve_scaled
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.connection import mesh as _mesh
from jaxorbit._problems.connection.connection import Connection
from jaxorbit._problems.connection.equations import Truncated
from jaxorbit._problems.connection.jacobian import Jacobian
from jaxorbit._problems.connection.mesh import Draft
from jaxorbit._problems.connection.verify import NEAR, Check, checked, size_of
from jaxorbit._problems.equilibrium.branch.description import equilibrium_at
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._solve.newton import LEVEL, Correction, damped, undamped

# In the units of the unknowns.
_LONGEST_CORRECTION = 2.0
# The first mesh's tolerance is this share of the error to reach, and each finer one of the last.
_MESH_SHARE, _TIGHTER = 1e-2, 0.03
# The tails are made so long that cutting them off costs this share of the error to reach.
_TRUNCATION_SHARE = 1e-4
# A result's path ends this near its saddles, in 64 and 32 bits, or this near a saddle-node; unless
# that takes more than this share of the room for segments.
_REACH, _CENTRE_REACH, _ROOM_FOR_TAILS = (1e-6, 1e-3), (1e-3, 1e-2), 0.25
_MOST_ROUNDS, _LEAST_TRUST = 48, 1e-3
# The default tolerance gives way to rounding by this factor.
YIELD = 10


class Newton(NamedTuple):
    """The `Equations` of one solve. With two parameters, it keeps to a plane through `origin`."""

    problem: Truncated
    origin: Array
    units: Array
    tol: float
    # The last entries of that plane's normal.
    normal: Array | None = None

    def linearised(self, vector: Array, last: Correction | None) -> Correction:
        """Its extra is the Jacobian."""
        value, jacobian = self.problem.linearised(vector)
        if self.normal is not None:
            row = xp.append(xp.zeros(len(vector) - len(self.normal), vector.dtype), self.normal)
            value = xp.append(value, xp.sum(row * (vector - self.origin)))
            jacobian = jacobian.with_row(row)
        solved = lambda matrix: -matrix.solve(value[:, None], self.units)[:, 0]
        change = solved(jacobian).astype(vector.dtype)
        here = Correction(
            change, self.units, xp.max(abs(change) / self.units) <= self.tol, jacobian
        )
        if last is None:
            return here
        length = lambda change: xp.sqrt(xp.sum((change / self.units) ** 2))
        level = LEVEL * length(solved(last.extra)) / length(last.value)
        return here._replace(level=real(np.nan_to_num(level + 0 * length(change), nan=np.inf)))


class Solved(NamedTuple):
    draft: Draft
    jacobian: Jacobian
    check: Check


def first_tolerance(tol: float) -> Array:
    return real(max(_MESH_SHARE * tol, least_tolerance()))


def least_tolerance() -> float:
    return 4 * epsilon()


def finer(tolerance: Array) -> Array:
    return xp.maximum(_TIGHTER * tolerance, real(least_tolerance()))


def room_for_tails(size: int) -> float:
    """The segments that a path may have for its looks, or gain along a curve."""
    return _ROOM_FOR_TAILS * _mesh.most_segments(size)


def refusal(field: Dynamics) -> str | None:
    """Why it can have no connections that these equations describe."""
    if not field.is_autonomous:
        return "the system depends on t, or is a Map. Connections join equilibria of a flow"
    if field.has_resets:
        return "the system has resets, and the path must be continuous. Write a smooth spike"
    if field.size > DENSE_LIMIT:
        return (
            f"the state has {field.size} components, and the dense matrices take at most "
            f"{DENSE_LIMIT}. Use a coarser grid"
        )
    return None


def converged(
    draft: Draft, tol: float, normal: np.ndarray | None = None, *, is_rough: bool = False
) -> Solved | None:
    """On the nodes that it has. A noisy solve counts, with that noise in its error."""
    problem, start = draft.problem.anchored(draft.vector), draft.vector
    equations = Newton(problem, start, problem.units(start), tol, normal)
    vector, change, last = undamped(equations, start, _LONGEST_CORRECTION, zigzags=True)
    has_settled = lambda: np.max(abs(change)) <= tol**0.5
    if is_rough and not has_settled():
        roughly = equations._replace(tol=default_tolerance() ** 0.5)
        if (found := damped(roughly, start)).last.is_last:
            vector, change, last = undamped(equations, found.unknowns, _LONGEST_CORRECTION)
    heartbeat()
    if not has_settled():
        return None
    check = checked(problem, vector := problem.without_residue(vector), last.extra)
    noise = np.maximum(check.discretisation, 0 if last.is_last else size_of(problem, change))
    return Solved(Draft(problem, vector), last.extra, check._replace(discretisation=noise))


def _shortfalls(solved: Solved, tol: float, *, for_looks: bool) -> np.ndarray:
    """For each end, the logarithm of how many times nearer to its equilibrium it should come."""
    (draft, _, check), problem = solved, solved.draft.problem
    reach = NEAR / 4
    if for_looks:
        reach = by_precision(*(_CENTRE_REACH if problem.kind == "snic" else _REACH))
    # The error falls at least as the square of the distance.
    wanted = np.fmax(check.distances / reach, (check.truncation / _TRUNCATION_SHARE / tol) ** 0.5)
    possible = check.distances / (10 * _mesh.rounding_distance(draft))
    return np.log(np.fmax(np.minimum(wanted, possible), 1))


def _durations(solved: Solved, tol: float, trust: float, *, for_looks: bool) -> np.ndarray:
    """To add at each end. Far from an equilibrium its linear flow is trusted for only so long."""
    problem, check = solved.draft.problem, solved.check
    rates, span = (
        _mesh.approach_rates(solved.draft, check.ends),
        problem.times[-1] - problem.times[0],
    )
    fastest = np.array([max(end.spectrum.values[0].real, 0) for end in check.ends])

    def needed(for_looks: bool) -> np.ndarray:
        shortfalls = _shortfalls(solved, tol, for_looks=for_looks)
        # With room to spare, so that the next point of a curve needs no more.
        durations = np.minimum((shortfalls + 1) / rates, trust * span)
        return np.where(shortfalls > 0, durations, 0)

    room = _mesh.most_segments(problem.steady.size)
    count = lambda durations: len(problem.times) + durations @ fastest / _mesh.GROWTH
    if for_looks and count(wanted := needed(True)) <= room_for_tails(problem.steady.size):
        return wanted
    return wanted if count(wanted := needed(False)) <= room else np.zeros(2)


def is_adequate(solved: Solved, tol: float) -> bool:
    """Whether its nodes and its tails will do for a step along a curve."""
    growths = _mesh.growths_of(solved.jacobian.by_node)
    is_long = not _shortfalls(solved, tol, for_looks=False).any()
    return is_long and _mesh.is_well_placed(solved.draft, growths)


def improved(solved: Solved, tol: float, trust: float, *, for_looks: bool) -> Draft | None:
    """The next thing to solve, on the way to an error of `tol`; None if nothing would help."""
    draft, jacobian, check = solved
    if not _mesh.is_well_placed(draft, growths := _mesh.growths_of(jacobian.by_node)):
        better = _mesh.remeshed(draft, growths)
        if better is not None and not np.array_equal(better.problem.times, draft.problem.times):
            return better
    if (durations := _durations(solved, tol, trust, for_looks=for_looks)).any():
        return _mesh.lengthened(_mesh.rescaled(draft), check.ends, durations)
    if not check.discretisation <= tol and draft.problem.tolerance > least_tolerance():
        return draft.changed(tolerance=real(finer(draft.problem.tolerance)))
    return None


def finished(solved: Solved, tol: float, normal: np.ndarray | None = None) -> Solved | None:
    """With tails and a mesh that make it accurate; None if it turns out to be no connection."""
    trust, strikes = 1.0, 0
    for _ in range(_MOST_ROUNDS):
        if np.isnan(solved.check.distances).any():
            return None
        if (draft := improved(solved, tol, trust, for_looks=True)) is None:
            break
        span = np.ptp(draft.problem.times) / np.ptp(solved.draft.problem.times)
        if (after := converged(draft, tol, normal)) is None:
            if span <= 1 or (trust := min(trust, span - 1) / 4) < _LEAST_TRUST:
                break
            continue
        # More time that brings it no nearer is being spent somewhere else.
        is_nearer = after.check.distances.prod() < solved.check.distances.prod()
        solved, trust, strikes = after, min(2 * trust, 1), strikes + (span > 1 and not is_nearer)
        if strikes > 2:
            break
    return solved if solved.check.is_genuine and solved.check.error <= YIELD * tol else None


def solve(draft: Draft, normal: np.ndarray | None = None) -> Solved | None:
    """The connection near a rough `draft`, to the default tolerance."""
    tol = default_tolerance()
    solved = converged(draft, tol, normal, is_rough=True)
    return solved and finished(solved, tol, normal)


def from_path(draft: Draft) -> Draft | None:
    """A `draft` whose nodes are samples of a true motion, on nodes that suit it."""
    draft = _mesh.with_propagator(draft)
    return _mesh.remeshed(draft, _mesh.growths_of(draft.problem.segments(draft.vector)[1]))


def posed(bifurcation: Bifurcation, steady: Steady, spans: Array, values: Array) -> Draft:
    """The connection as a solution of its equations, where the slots of `steady` hold `values`."""
    own, source = bifurcation._connection, bifurcation.equilibrium._state
    given = own.times, own.scale, own.tolerance, spans
    problem = Truncated(steady, *given, bifurcation.kind, own.unstable, own.is_stiff)
    return Draft(problem, xp.concatenate([own.nodes.ravel(), source, own.target, values]))


def kept(problem: Truncated, vector: Array, error: Array) -> Connection:
    nodes, target = problem.nodes(vector), problem.equilibria(vector)[1]
    mesh = problem.scale, problem.tolerance
    return Connection(
        problem.times, nodes, target, *mesh, error, problem.unstable, problem.is_stiff
    )


def described(solved: Solved, structure: UserStructure, parameter: str) -> Bifurcation:
    """In the first of its parameters."""
    problem, vector = solved.draft
    return Bifurcation(
        problem.kind,
        parameter,
        float(problem.parameters(vector)[0]),
        None,
        None,
        float(problem.spans[0]),
        equilibrium_at(problem.steady, structure, problem.point(vector, 0)),
        _sizes=problem.scale,
        _connection=in_working_precision(kept(problem, vector, solved.check.error)),
    )


class _AtRest(NamedTuple):
    steady: Steady
    values: np.ndarray
    units: np.ndarray

    def linearised(self, x: np.ndarray, last: Correction | None) -> Correction:
        value, jacobian = self.steady.linearised(real(np.append(x, self.values)))
        change = -solve_scaled(jacobian[:, : len(x)], value[:, None], self.units)[:, 0]
        return Correction(change, self.units, np.max(abs(change) / self.units) <= epsilon() ** 0.5)


def equilibrium_near(
    steady: Steady, x: np.ndarray, values: np.ndarray, sizes: np.ndarray
) -> np.ndarray | None:
    """The one that Newton's method leads straight to, if any, where the slots hold `values`."""
    found = undamped(_AtRest(steady, values, np.maximum(sizes, abs(x))), x, _LONGEST_CORRECTION)
    return real(found.unknowns) if found.last.is_last else None
