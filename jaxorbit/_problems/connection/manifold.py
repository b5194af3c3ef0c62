"""`manifold`: motions that start just beside a solution, along its eigenvectors."""

import math
from collections.abc import Callable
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
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.laws import law_count, laws_of
from jaxorbit._dynamics.pointwise import image_change, linearised
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._dynamics.state import Trajectory
from jaxorbit._linalg.dense import solve_linear
from jaxorbit._linalg.eigenvalues.dense import spectrum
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
from jaxorbit._problems.orbit.orbit import Orbit, require_concrete_orbit
from jaxorbit._problems.orbit.stability.multipliers import WIDEST_MARGIN, analyse
from jaxorbit._problems.trajectory.failures import explanation
from jaxorbit._propagation.curve import equal_nodes
from jaxorbit._propagation.mesh import max_steps
from jaxorbit._propagation.shot import Path, Plan

# All trajectories get four times the samples, up to the second, while a chord of one is longer than
# this share of its size.
_SAMPLES, _MOST_SAMPLES, _LONGEST_CHORD = 512, 8192, 0.05
# The starts round an equilibrium lie on an ellipse that is at least this flat. Any flatter, and the
# manifold's curvature would put them all on one side of its slow direction.
_FLATTEST = 1e-3, 1e-1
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
            f"{'grows' if sign > 0 else 'decays'} beside it. Ask for the other one."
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


def _ellipse(matrix: np.ndarray, count: int) -> np.ndarray:
    """Points on a curve that the linear flow of `matrix` crosses once, and then spreads evenly."""
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    form = linalg.solve_continuous_lyapunov(matrix.T, np.eye(2))
    circle = linalg.solve_triangular(
        linalg.cholesky(form), np.array([np.cos(angles), np.sin(angles)])
    )
    slow, fast = np.sort(linalg.eigvals(matrix).real)
    time = min(
        -np.log(by_precision(*OFFSET)) / slow, -np.log(by_precision(*_FLATTEST)) / (fast - slow)
    )
    points = linalg.expm(-time * (matrix - slow * np.eye(2))) @ circle
    return points / np.linalg.norm(points, axis=0).max()


def _beside_equilibrium(rest: Equilibrium, sign: int, count: int) -> _Starts:
    field, x = rest._field, rest._state
    if not field.is_autonomous:
        raise ValueError("`manifold` takes the equilibrium of a system that does not depend on t.")
    (value, jacobian), laws = linearised(field, x), laws_of([field], x)
    values, margins = spectrum(laws.applied(x, value, jacobian)[1])
    directions = int(np.sum(sign * values.real > margins) - (sign < 0) * law_count(laws))
    require_dimension(sign, directions)
    matrix, (units, _) = linalg.matrix_balance(sign * jacobian, permute=False, separate=True)
    growths = np.append(np.sort(linalg.eigvals(matrix).real)[::-1], -np.inf)
    between = growths[directions - 1 : directions + 1].mean()
    form, basis, _ = linalg.schur(matrix, sort=lambda real, imaginary: real > between)
    own = form[:directions, :directions]
    points = np.array([[1.0, -1.0]]) if directions == 1 else _ellipse(own, count)
    modes = (basis[:, :directions] @ points).T * units
    if directions == 1:
        modes *= np.sign(modes[0, abs(modes[0]).argmax()])
    widest = modes[np.linalg.norm(points, axis=0).argmax()]
    reach = linear_reach(field, x, widest, abs(linalg.eigvals(own)).min())
    offsets = by_precision(*OFFSET) * reach * modes
    return _Starts(np.zeros(len(offsets)), x + offsets, extent(np.vstack([offsets, 0 * x])))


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
    scale, vector, carried = extent(nodes), real(vectors[:, 0].real), []
    if sign < 0 and curve.symmetry is not None:
        vector = image_change(curve.symmetry, nodes[0], vector)
    # In the direction of time in which it grows, the vector's errors die out.
    for jacobian in shot.extra[::sign, :, :size]:
        before, vector = vector, jacobian @ vector if sign > 0 else solve_linear(jacobian, vector)
        vector = vector / abs(vector / scale).max()
        carried.append(before / abs(before / scale).max() if sign > 0 else vector)
    offsets = by_precision(*OFFSET) * np.array(carried[::sign])[::each]
    if not (shot.finished and np.isfinite(offsets).all()):
        raise OrbitError(
            "The orbit attracts too strongly for its stable direction to be carried round it. Use "
            "`simulate` with the field reversed."
        )
    starts = times[:-1:each] * curve.period * (not curve.field.is_autonomous)
    return _Starts(
        np.tile(starts, 2), np.vstack([nodes[::each] + offsets, nodes[::each] - offsets]), scale
    )


def _is_coarse(motion: Motion) -> bool:
    if motion.result != RESULTS.successful:
        return False
    return bool(abs(np.diff(motion.states, axis=0) / extent(motion.states)).max() > _LONGEST_CHORD)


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
    with on_host():
        return _swept_by_flow(field, solution, sign, time, count)


def _swept_by_flow(
    field: Dynamics, solution: Orbit | Equilibrium, sign: int, time: float, count: int
) -> Sweep:
    beside: Callable = _beside_orbit if isinstance(solution, Orbit) else _beside_equilibrium
    starts, samples = beside(solution, sign, count), _SAMPLES
    field, tolerance = (
        field if sign > 0 else reversed_in_time(field),
        float(first_tolerance(default_tolerance())),
    )
    while True:
        ts, motions = np.linspace(0, time, samples + 1), list[Motion]()
        for start, x in zip(starts.times, starts.states):
            is_stiff = bool(motions) and motions[-1].is_stiff
            motions.append(
                followed(field, x, sign * start + ts, starts.scale, tolerance, is_stiff=is_stiff)
            )
            if motions[-1].result not in (RESULTS.successful, RESULTS.nonfinite):
                raise OrbitError(
                    explanation(motions[-1].result, " on the manifold").replace("`ts`", "`time`")
                )
            if samples < _MOST_SAMPLES and _is_coarse(motions[-1]):
                break
        else:
            return [
                (real(t + sign * ts[: len(xs)]), xs) for t, (xs, *_) in zip(starts.times, motions)
            ]
        samples *= 4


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
        OrbitError: If a trajectory chatters, meets a hidden jump or takes too many steps.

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
