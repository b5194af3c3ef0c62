"""`manifold`: motions that start just beside a solution, along its eigenvectors."""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg

from jaxorbit._backend.arguments import positive_count
from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.garbage import without_collections
from jaxorbit._backend.precision import (
    by_precision,
    default_tolerance,
    integer,
    real,
    usual_promotion,
)
from jaxorbit._backend.tiers import to_device, to_host
from jaxorbit._backend.values import require_concrete
from jaxorbit._dynamics.dynamics import Dynamics, by_kind, require_point_states
from jaxorbit._dynamics.laws import law_count, laws_of
from jaxorbit._dynamics.pointwise import image_change, linearised
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._dynamics.state import Trajectory
from jaxorbit._linalg.decompositions import eigenpairs, eigenvalues, least_squares, sorted_schur
from jaxorbit._linalg.dense import solve_linear
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._linalg.scaled import svd
from jaxorbit._problems.connection.mesh import extent
from jaxorbit._problems.connection.shots import (
    OFFSET,
    Motion,
    followed,
    linear_reach,
    reversed_in_time,
)
from jaxorbit._problems.connection.solve import first_tolerance
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium, require_equilibrium
from jaxorbit._problems.equilibrium.jacobians import finite_part
from jaxorbit._problems.orbit.orbit import Orbit, require_concrete_orbit
from jaxorbit._problems.orbit.stability.multipliers import WIDEST_MARGIN, analyse
from jaxorbit._problems.trajectory.failures import explanation
from jaxorbit._propagation.curve import equal_nodes
from jaxorbit._propagation.mesh import max_steps
from jaxorbit._propagation.shot import Path, Plan

# A trajectory gets more samples, up to about the second, wherever a chord is longer than this share
# of its size.
_SAMPLES, _MOST_SAMPLES, _LONGEST_CHORD, _REFINEMENTS = 512, 2**14, 0.05, 3
# Two real rates on a surface count as unequal if they differ by this share.
_UNEQUAL = 0.1
# After so many time constants, a start has gone well beyond the range in which the field is linear.
_DEPARTURE = 14
# A Floquet vector is carried round in at least so many pieces, of this logarithm of growth each.
_FEWEST_PIECES, _MOST_PIECES, _GROWTH = 64, 4096, 2
# The sign of the time in which each leaves its solution.
_SIGNS = {"unstable": 1, "stable": -1}

Sweep = list[tuple[np.ndarray, np.ndarray]]


class _Starts(NamedTuple):
    times: np.ndarray
    states: np.ndarray
    # What the errors of their motions are measured against at first.
    scale: np.ndarray


def require_dimension(sign: int, directions: int, more: int = 0) -> None:
    """For a manifold along so many eigenvectors, and `more` dimensions of the solution itself."""
    which = "unstable" if sign > 0 else "stable"
    if not directions:
        raise ValueError(
            f"The solution has no {which} manifold but itself: nothing "
            f"{'grows' if sign > 0 else 'decays'} beside it. Neutral directions count for neither "
            "manifold; follow those with `simulate`."
        )
    if directions + more > 2:
        raise ValueError(
            f"The {which} manifold has {directions + more} dimensions, and `manifold` sweeps at "
            "most two. Use `simulate` from states of your choice along the eigenvectors."
        )


def floquet_directions(orbit: Orbit, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the multipliers that grow in this direction of time, and their vectors."""
    found = analyse(orbit._curve, orbit.success, orbit.error)
    if not np.isfinite(found.error):
        raise OrbitError(
            "The orbit's multipliers could not be computed. Find it with a larger `tol`."
        )
    logs = found.exponents.real * orbit._curve.period
    # Two neutral multipliers, as of a conservative system, split by the root of their error.
    margin = min(10 * max(float(found.error), default_tolerance() ** 0.5), WIDEST_MARGIN)
    chosen = sign * logs > margin
    return logs[chosen], found.vectors[:, chosen]


def _ring(matrix: np.ndarray, time: float, count: int) -> np.ndarray:
    """Points, as columns, on a closed curve that the linear flow of `matrix` crosses once."""
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    circle, (values, vectors) = np.array([np.cos(angles), np.sin(angles)]), eigenpairs(matrix)
    slow, fast = values.real[order := values.real.argsort()]
    if fast - slow <= _UNEQUAL * slow:
        form = linalg.solve_continuous_lyapunov(matrix.T, np.eye(2))
        points = linalg.solve_triangular(linalg.cholesky(form), circle)
    else:
        # From a circle all would leave along the fast direction. These take it at different times.
        circle[1] *= np.exp(-(fast - slow) * min(time, _DEPARTURE / slow) * circle[0] ** 2)
        points = vectors.real[:, order] @ circle
    return points / np.linalg.norm(points, axis=0).max()


def _beside_equilibrium(rest: Equilibrium, sign: int, time: float, count: int) -> _Starts:
    field, x = rest._field, rest._state
    if not field.is_autonomous:
        raise ValueError("`manifold` takes the equilibrium of a system that does not depend on t.")
    (value, jacobian), laws = linearised(field, x), laws_of([field], x)
    lawful = spectrum(laws.applied(x, value, jacobian)[1])
    # Laws and algebraic equations bring decays that are no motions.
    spurious = (sign < 0) * (law_count(laws) + field.size - field.dimension)
    directions = int(np.sum(sign * lawful.values.real > lawful.margins) - spurious)
    require_dimension(sign, directions)
    matrix, (units, _) = linalg.matrix_balance(sign * jacobian, permute=False, separate=True)
    true = sign * eigenvalues(np.asarray(finite_part(field, x, jacobian)))
    wanted, found = true[np.argsort(-true.real)[:directions]], eigenvalues(matrix)
    misses = np.append(np.sort(abs(found[:, None] - wanted).min(1)), np.inf)
    between = misses[directions - 1 : directions + 1].mean()
    form, basis = sorted_schur(matrix, lambda value: abs(value - wanted).min() < between)
    if not np.isfinite(basis).all():
        raise ValueError(
            "The directions of this manifold cannot be told from the others, since their eigenvalues "
            "lie too close together. Move a parameter away from the bifurcation."
        )
    own = form[:directions, :directions]
    points = np.array([[1.0, -1.0]]) if directions == 1 else _ring(own, time, count)
    modes = (basis[:, :directions] @ points).T * units
    if directions == 1:
        modes *= np.sign(modes[0, abs(modes[0]).argmax()])
    widest = modes[np.linalg.norm(points, axis=0).argmax()]
    reach = linear_reach(field, x, widest, abs(eigenvalues(own)).min())
    offsets = by_precision(*OFFSET) * reach * modes
    return _Starts(np.zeros(len(offsets)), x + offsets, extent(np.vstack([offsets, 0 * x])))


def _carried(blocks: np.ndarray, vector: np.ndarray, sign: int, dimension: int) -> np.ndarray:
    """A Floquet vector at the start of each piece, from the Jacobians of those. It is taken the way
    in which it grows, so that its errors die out."""
    unit, rows = lambda v: v / abs(v).max(), [vector / abs(vector).max()]
    for k in range(len(blocks))[::sign]:
        if sign > 0:
            rows.append(unit(blocks[k] @ rows[-1]))
        elif dimension == len(vector):
            rows.append(unit(solve_linear(blocks[k], rows[-1])))
        else:
            # Only the changes that the piece before can make keep to the algebraic equations.
            basis = svd(blocks[k - 1])[0][:, :dimension]
            rows.append(unit(basis @ least_squares(blocks[k] @ basis, rows[-1])))
    return np.array(rows[::sign][:-1])


def _beside_orbit(orbit: Orbit, sign: int, count: int) -> _Starts:
    curve, (logs, vectors) = orbit._curve, floquet_directions(orbit, sign)
    require_dimension(sign, len(logs), 1)
    each = math.ceil(np.clip(abs(logs[0]) / _GROWTH, _FEWEST_PIECES, _MOST_PIECES) / count)
    nodes, size = equal_nodes(curve, each * count), curve.field.size
    times, most = real(np.linspace(0, 1, len(nodes) + 1)), integer(4 * max_steps(size))
    plan = Plan(times, np.zeros(len(nodes), bool), curve.accuracy, most, np.True_)
    shot = curve.propagator.fitted(curve.field).linearise(
        curve.field, (), Path(nodes, curve.period[None]), plan
    )
    # A component that is zero all round holds only the noise of the solve, which is no size.
    is_zero = abs(nodes).max(0) < default_tolerance() ** 0.5 * curve.accuracy.scale
    scale, vector = extent(np.where(is_zero, 0, nodes)), real(vectors[:, 0].real)
    if sign < 0 and curve.symmetry is not None:
        vector = image_change(curve.symmetry, nodes[0], vector)
    blocks = shot.extra[..., :size] * scale / scale[:, None]
    carried = _carried(blocks, vector / scale, sign, curve.field.dimension)
    offsets = by_precision(*OFFSET) * scale * carried[::each]
    if not (shot.finished and np.isfinite(offsets).all()):
        raise OrbitError(
            "The orbit attracts too strongly for its stable direction to be carried round it. Use "
            "`simulate` with the field reversed."
        )
    if (sideways := is_zero * scale * carried[0]).any():
        # It has borrowed the size of another, whose units may be far smaller.
        share = min(linear_reach(curve.field, nodes[0], sideways, abs(logs[0]) / curve.period), 1)
        offsets, scale = share * offsets, np.where(is_zero, share * scale, scale)
    starts = times[:-1:each] * curve.period * (not curve.field.is_autonomous)
    return _Starts(
        np.tile(starts, 2), np.vstack([nodes[::each] + offsets, nodes[::each] - offsets]), scale
    )


def _sampled(
    field: Dynamics, x: np.ndarray, ts: np.ndarray, scale: np.ndarray, is_stiff: bool
) -> tuple[np.ndarray, Motion]:
    """At those of the times that it lives to see; or at earlier ones, if it escapes before any."""
    tolerance = float(first_tolerance(default_tolerance()))
    for _ in range(_REFINEMENTS + 1):
        motion = followed(field, x, ts, scale, tolerance, is_stiff=is_stiff)
        if motion.result not in (RESULTS.successful, RESULTS.nonfinite):
            advice = explanation(motion.result, " on the manifold")
            raise OrbitError(advice.replace("End `ts` sooner", "Pass a shorter `time`"))
        if len(motion.states) > 1:
            return ts[: len(motion.states)], motion
        ts = np.linspace(ts[0], ts[1], len(ts))
    raise OrbitError(
        "A trajectory on the manifold blew up or met NaN as soon as it started. Pass a `time` of "
        "some tens of its time constants, and check that the field is defined on both sides."
    )


def _trajectory(
    field: Dynamics, x: np.ndarray, ts: np.ndarray, scale: np.ndarray, is_stiff: bool
) -> tuple[np.ndarray, Motion]:
    """At these times, and more of them where the motion is fast."""
    for refinement in range(_REFINEMENTS + 1):
        ts, motion = _sampled(field, x, ts, scale, is_stiff)
        is_stiff = motion.is_stiff
        chords = abs(np.diff(motion.states, axis=0) / extent(motion.states, scale)).max(1)
        pieces = np.where(chords > _LONGEST_CHORD, np.ceil(2 * chords / _LONGEST_CHORD), 1)
        if refinement == _REFINEMENTS or not len(chords) < pieces.sum() <= _MOST_SAMPLES:
            break
        known = np.append(0, np.cumsum(pieces))
        # Few lengths, since JAX compiles what a user does with the states for each.
        ts = np.interp(
            np.linspace(0, known[-1], 2 ** math.ceil(math.log2(known[-1])) + 1), known, ts
        )
    return ts, motion


@by_kind()
def swept(
    field: Dynamics, solution: Orbit | Equilibrium, sign: int, time: float, count: int
) -> Sweep:
    """The times and flat states of each trajectory, from the solution outwards."""
    if sign < 0 and field.has_resets:
        raise ValueError(
            "A stable manifold is followed backwards in time, and a reset cannot be undone. Only the "
            "unstable manifold of a system with resets can be had."
        )
    sweep, is_stiff = [], False
    with on_host():
        if isinstance(solution, Orbit):
            starts = _beside_orbit(solution, sign, count)
        else:
            starts = _beside_equilibrium(solution, sign, time, count)
        field = field if sign > 0 else reversed_in_time(field)
        for start, x in zip(starts.times, starts.states):
            ts = sign * start + np.linspace(0, time, _SAMPLES + 1)
            ts, motion = _trajectory(field, x, ts, starts.scale, is_stiff)
            sweep.append((real(sign * ts + 0), motion.states))
            is_stiff = motion.is_stiff
    return sweep


@usual_promotion
def manifold(
    solution: Equilibrium | Orbit,
    which: Literal["stable", "unstable"],
    time: float,
    *,
    count: int = 50,
) -> list[Trajectory]:
    """Trajectories that sweep the stable or the unstable manifold of a solution, on both sides.

    Each begins beside the solution, along its eigenvectors, at 1e-4 of the orbit's size or of the
    range in which the field is linear. So it takes some 9 time constants to get away.

    Args:
        solution: An equilibrium or an orbit, of a flow or of a `Map`.
        which: "stable" or "unstable". Neutral directions belong to neither.
        time: For how long to follow each away from the solution; for a `Map`, in whole steps.
        count: How many leave on each side: round an orbit, or within one step of a `Map`. An
            equilibrium of a flow has 2 separatrices, or `count` trajectories round a surface.

    Returns:
        The trajectories, for `plot.orbit`; first those of one side. Their times rise, so on the
        stable manifold they run up to 0 and end beside the solution. Under forcing they are shifted
        by the phase there. One that blows up, or that a `Map` cannot take back, is cut short.

    Raises:
        TypeError: If `solution` is neither an `Equilibrium` nor an `Orbit`.
        ValueError: If the manifold has more than two dimensions, an orbit's own included, or none;
            if the solution was not found, is traced or a batch, or has over 512 components; for the
            stable manifold of a system with resets; or if an option is out of range.
        OrbitError: If a trajectory chatters, meets a hidden jump or a singular point, takes too
            many steps, or cannot start.

    Example:
        >>> saddle = jo.find_equilibrium(jo.systems.Lorenz(rho=10.0), [0, 0, 0])
        >>> for one in jo.manifold(saddle, "unstable", 40):  # to ±√24, ±√24, 9
        ...     print(one.xs[-1].round(3))
        [4.899 4.899 9.   ]
        [-4.899 -4.899  9.   ]
    """
    if isinstance(solution, Orbit):
        require_concrete_orbit(solution, "manifold")
    elif isinstance(solution, Equilibrium):
        require_equilibrium(solution, "manifold")
    else:
        raise TypeError(
            f"`manifold` takes an Equilibrium or an Orbit, not {type(solution).__name__}."
        )
    if not isinstance(which, str) or which not in _SIGNS:
        raise ValueError(f'`which` must be "stable" or "unstable", not {which!r}.')
    require_concrete(time, "manifold")
    if np.ndim(time) or np.asarray(time).dtype.kind not in "iuf" or not 0 < time < np.inf:
        raise ValueError(
            f"`time` must be one positive number, also for a stable manifold, not {time!r}."
        )
    solution, sign, count = to_host(solution), _SIGNS[which], positive_count("count", count)
    field = solution._curve.field if isinstance(solution, Orbit) else solution._field
    require_point_states(field, "manifold")
    if field.size > DENSE_LIMIT:
        raise ValueError(
            f"`manifold` needs all the eigenvalues, and so at most {DENSE_LIMIT} components; the "
            f"state has {field.size}. Use a coarser grid, or `simulate` from a displaced state."
        )
    with without_collections():
        sweep = swept(
            field, solution, sign, float(field.checked_times(np.asarray([time]))[0]), count
        )
    unflatten = solution._structure.layout.unflatten
    return to_device(
        [Trajectory(field.shown_times(ts[::sign]), unflatten(xs[::sign])) for ts, xs in sweep]
    )
