"""`continue_orbit`."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import ScalarLike

from jaxorbit._backend.precision import by_precision
from jaxorbit._backend.tiers import to_host
from jaxorbit._continuation.follow import Limits, checked_limits, follow
from jaxorbit._continuation.step import STEP_ASIDE
from jaxorbit._continuation.test_functions import Event
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._problems.common.user_tests import checked_until
from jaxorbit._problems.orbit.branch.branch import Branch, bifurcation_at
from jaxorbit._problems.orbit.branch.corrector import GRAZING, OrbitCorrector
from jaxorbit._problems.orbit.branch.point import OrbitPoint
from jaxorbit._problems.orbit.branch.setup import (
    corrector_for,
    freedom,
    redesigned,
    segments_for,
    settle_phase,
)
from jaxorbit._problems.orbit.orbit import Orbit, require_concrete_orbit
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet
from jaxorbit._propagation.mesh import Accuracy

_AT_ONE = "fold", "branch_point"


def continue_orbit(
    orbit: Orbit,
    parameter: str,
    bounds: tuple[float, float],
    *,
    fix: int | str | Sequence[int | str] | None = None,
    free: str | Callable | Sequence[str | Callable] | None = None,
    constraints: Callable | tuple[()] | None = None,
    max_step: float = 0.2,
    max_points: int = 2000,
    max_period: float = math.inf,
    until: Callable[[Orbit], ScalarLike] | None = None,
    segments: int | None = None,
    tol: float | None = None,
    progress: bool | None = None,
) -> Branch:
    """Follow `orbit` both ways as `parameter` varies within `bounds`, round any folds.

    The method is pseudo-arclength continuation (H. B. Keller, 1977). Bifurcations are located as
    zeros of functions of the Floquet multipliers. Ctrl-C returns the branch so far.

    A cycle of a `Map` is followed likewise, and keeps its period.

    Args:
        orbit: An orbit that was found, with the parameter within the bounds.
        parameter: A name as for `free`, or "period" for a conservative family.
        bounds: The lowest and highest value.
        fix, free, constraints: As for `find_orbit`. If None, an orbit found with `free` or
            `constraints` keeps all three; for any other the phase follows the orbit.
        max_step: The longest step. A step of 1 changes the orbit by about its own size, or the
            parameter by a fifth of the bounds.
        max_points: The most points in each direction.
        max_period: Stop beyond this period. A homoclinic end is noticed without it.
        until: A function `g(orbit)`. Each way, the branch ends exactly where that changes sign.
        segments: The number of shooting segments. If None, it grows as needed.
        tol: As for `find_orbit`, for every point.
        progress: As for `find_orbits`.

    Returns:
        The branch, with its bifurcations and the reason for each of its ends.

    Raises:
        TypeError: If `orbit` is not an `Orbit`, `parameter` not a string, or `until` returns
            anything but one real number.
        ValueError: If it was not found, is traced or a batch, or lies outside `bounds`; if
            `parameter` does not name one number that is free to vary; or if an option is out of
            range.
        OrbitError: If it cannot be solved again as the start of a branch, as on a branch point.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
        >>> (point,) = jo.continue_orbit(orbit, "c", (2.5, 3)).bifurcations
        >>> print(point.kind, f"{point.value:.6f}")
        period_doubling 2.832445
    """
    require_concrete_orbit(orbit, "continue_orbit")
    limits = checked_limits(bounds, max_step, max_points, progress)
    limits = limits._replace(until=checked_until(until))
    if not (max_period := float(max_period)) > 0:
        raise ValueError("`max_period` must be positive.")
    if not (fix is None and free is None and constraints is None):
        orbit = redesigned(orbit, fix, free, constraints, segments)
    return next(orbit_branch(orbit, parameter, limits, max_period, segments, tol))


def orbit_branch(
    orbit: Orbit,
    parameter: str,
    limits: Limits,
    max_period: float = math.inf,
    segments: int | None = None,
    tol: float | None = None,
) -> Iterator[Branch]:
    """The branch so far, at each deadline and at its end."""
    corrector, orbit = corrector_for(to_host(orbit), parameter, limits.span, tol)
    vector = corrector.vector_of(orbit._curve, segments_for(orbit, segments))
    limits.require_within("orbit", parameter, float(vector[corrector.index]))
    start = _first_point(corrector, vector, orbit._curve.accuracy, parameter, limits)
    may_cut = orbit._curve.propagator.may_cut and corrector.problem.constraints is None
    corrector.adds_segments = segments is None and may_cut
    corrector.max_period = max_period
    for points, events, reasons, unresolved in follow(
        corrector, start, limits, parameter, "orbits"
    ):
        yield Branch(
            parameter,
            np.array([point.value for point in points]),
            OrbitSet(corrector.orbits(points)),
            np.array([point.outcome.stable for point in points]),
            [bifurcation_at(corrector, parameter, e) for e in _without_fading(events, points)],
            reasons,
            limits.span,
            float(corrector.problem.tol),
            unresolved,
        )


def _without_fading(events: list[Event], points: list[OrbitPoint]) -> list[Event]:
    """Less those beyond which a multiplier only stays lost in its margin, up to an end of the branch.

    So it does near a point where several branches are born together.
    """
    counts = np.array([np.sum(abs(point.logs) < 10 * point.margin) for point in points])
    clear = np.flatnonzero(counts == counts.min())
    ends = points[: clear[0]], points[clear[-1] + 1 :]
    faded = {id(point) for end in ends if len(end) > 2 for point in end}

    def has_faded(event: Event) -> bool:
        distance = lambda p: np.hypot(
            p.value - event.point.value, np.linalg.norm(p.nodes[0] - event.point.nodes[0])
        )
        return event.kind in _AT_ONE and id(min(points, key=distance)) in faded

    return [e for e in events if not (has_faded(e) or _ends_centre(e, points))]


def _ends_centre(event: Event, points: Sequence[OrbitPoint]) -> bool:
    """Whether a fold is only the rim of a family at one parameter, as round a linear centre.

    There a multiplier stays at 1 and the slope at zero, and their signs are noise.
    """
    place = next((i for i, point in enumerate(points) if point is event.point), None)
    if event.kind != "fold" or place is None or not 3 <= place < len(points) - 3:
        return False
    at_one = lambda point: sum(abs(log) < point.margin for log in point.logs)
    before, after = ({at_one(points[place + side * k]) for k in (2, 3)} for side in (-1, 1))
    values = [point.value for point in points]
    is_flat = any(
        abs(values[place + k] - values[place]) < by_precision(1e-9, 1e-5) * np.ptp(values)
        for k in (-3, 3)
    )
    return is_flat and (min(before) > max(after) or min(after) > max(before))


def _remedy(parameter: str) -> str:
    if parameter == "period":
        return "Only the orbits of a conservative system form a family in the period; name a parameter."
    return "Its `fix` and `constraints` leave no freedom; free another parameter, or fix less."


def _across_branch(
    corrector: OrbitCorrector, vector: np.ndarray, mesh: Accuracy, steepest: float = math.inf
) -> OrbitPoint | None:
    """The solve across the branch, if the parameter's share of the arclength is below `steepest`."""
    scale, tolerance = np.asarray(mesh.scale), float(mesh.tolerance)
    quick = dataclasses.replace(corrector, needs_multipliers=False, parent=corrector)
    direction = quick.solve(vector, np.zeros_like(vector), scale, tolerance).null_direction
    if direction is None:
        return None
    normal = corrector.weights(vector, scale) * direction
    if (normal * direction)[corrector.index] > steepest**2 * (normal @ direction):
        return None
    return corrector.solve(vector, normal, scale, tolerance)


def _is_grazed(corrector: OrbitCorrector, point: OrbitPoint) -> bool:
    """Whether the plane of constant parameter that `point` was solved on is all but along the branch."""
    shares = corrector.weights(point.vector, point.scale) * point.direction**2
    if point.direction[corrector.index] < 0.999 or shares[corrector.index] < 1e-4 * shares.sum():
        return True
    # Right on a fold the solve is blind to the branch, and its direction is only the plane's normal.
    return (
        point.matrix is not None
        and freedom(corrector, point, with_plane=True) > 0
        and freedom(corrector, point) == 1
    )


def _beside(
    corrector: OrbitCorrector, vector: np.ndarray, mesh: Accuracy, limits: Limits
) -> OrbitPoint | None:
    """A regular orbit close by, in case this one is a branch point."""
    for shift in (STEP_ASIDE, -STEP_ASIDE):
        if limits.low <= (value := vector[corrector.index] + shift * limits.span) <= limits.high:
            point = corrector.solve_at(vector, value, np.asarray(mesh.scale), float(mesh.tolerance))
            if point.found and (point.matrix is None or freedom(corrector, point) == 1):
                return point
    return None


def _first_point(
    corrector: OrbitCorrector, vector: np.ndarray, mesh: Accuracy, parameter: str, limits: Limits
) -> OrbitPoint:
    """The orbit solved again, with a direction in which the parameter does not fall."""
    scale, tolerance = np.asarray(mesh.scale), float(mesh.tolerance)
    settle_phase(corrector, vector, scale)
    point = None
    if corrector.is_large and corrector.design is None and parameter != "period":
        # A solve that fails would take as long as ten points, so a fold is looked for first.
        point = _across_branch(corrector, vector, mesh, steepest=GRAZING)
    if point is None or not point.found:
        point = corrector.solve_at(vector, vector[corrector.index], scale, tolerance)
        if point.found and freedom(corrector, point) == 0:
            raise ValueError(
                f"This orbit cannot be continued in {parameter!r}. {_remedy(parameter)}"
            )
        # At or near a fold, a plane of constant parameter only grazes the branch.
        if not point.found or _is_grazed(corrector, point):
            point = _across_branch(corrector, vector, mesh) or point
    if not point.found or (point.matrix is not None and freedom(corrector, point) > 1):
        point = _beside(corrector, vector, mesh, limits) or point
    if not point.found:
        raise OrbitError(
            f"The orbit could not be solved again as the start of a branch ({point.result}). At a "
            "branch point, use `switch_branch`; otherwise pass a larger `tol` or more `segments`.",
            corrector.orbit(point),
        )
    direction = point.outcome.direction
    point.outcome = point.outcome._replace(
        direction=np.copysign(1, direction[corrector.index]) * direction
    )
    return point
