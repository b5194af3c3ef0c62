"""From a guess to a verified orbit: solve on a mesh, check on the halved one, and fit a better mesh."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.callbacks import hosted
from jaxorbit._backend.control import first_of, fold_rows, select, when, while_loop
from jaxorbit._backend.precision import by_precision, epsilon, integer, real
from jaxorbit._delays.mesh import DEGREE, Profile
from jaxorbit._delays.orbit.collocation import OWN, Collocation
from jaxorbit._delays.orbit.conditions import room_of
from jaxorbit._delays.orbit.equations import COLLAPSED, Findings, OnMesh, Setup
from jaxorbit._delays.orbit.remeshing import new_edges
from jaxorbit._delays.orbit.switches import find_breaks, modes_of, still_hold
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._delays.terms import Terms, edge_reach
from jaxorbit._dynamics.program import is_analytic
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.scaled import svd
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._solve.newton import counted_damped, counted_undamped

WIDEST = 1 / 8
_MOST_ROUNDS = 24
# So many rounds in a row may fail to halve the error: of a smooth field, and of one with kinks.
_PATIENCE = 2, 4
# A new mesh aims at this share of `tol`, and each interval becomes so few to so many.
_AIM, _LOADS = 0.03, (0.3, 4.0)
# The most intervals, and the most entries of the Jacobians at their points.
_MOST_INTERVALS, _MOST_ENTRIES = 2**13, 2**24
# A first step that is longer, in the orbit's size, may pass over the nearest orbit.
_LONGEST_FULL_STEP = 1.0
# Rounding may keep Newton's method from getting nearer than this.
_CLOSED = 1e-5, 1e-2
# The times at which the defect is taken, if the field could hide a feature: in the state, and in time.
_FINE_GRIDS = 2048, 2**14
# The least delay is looked for on so many grids, each so much finer than the last.
_ZOOMS, _ZOOM = 3, 64


class Solution(NamedTuple):
    profile: Profile
    scalars: Array
    scale: Array
    residual: Array
    error: Array
    iterations: Array
    result: Array


class Check(NamedTuple):
    """The equations on the halved mesh, at the solution. Only the host keeps them."""

    equations: OnMesh
    vector: Array
    findings: Findings


class _Progress(NamedTuple):
    solution: Solution
    check: Check | None
    # For the next mesh.
    load: Array
    breaks: Array
    rounds: Array
    # The least error so far, and the rounds since.
    best: Array
    idle: Array
    goes_on: Array


def most_intervals(problem: Problem) -> int:
    field = problem.field
    assert isinstance(field, DelayDynamics)
    entries = 2 * DEGREE * (2 + field.delay_count) * field.size**2
    most = int(np.clip(_MOST_ENTRIES // entries, 16, _MOST_INTERVALS))
    return min(most, (room_of(problem) or 2 * most) // 2)


def _pull(setup: Setup, profile: Profile, scalars: Array) -> Array | None:
    """Of the totals that are conserved with a constant history, those that are along the guess too."""
    if (totals := setup.problem.formulation.totals) is None:
        return None
    field, period = setup.resolve(scalars)
    linear = Collocation(field, profile, period, modes_of(field, profile, period)).linearised()
    scale = setup.scale(profile.nodes, linear.jacobians, period)
    slopes = (
        (linear.jacobians[::DEGREE] * scale[None, None, None])
        .swapaxes(0, 1)
        .reshape(field.size, -1)
    )
    motions = xp.concatenate([slopes, linear.values.rates.T], 1) / scale[:, None]
    rows = svd(real(totals.rows) * scale[None])[2]
    mixes, leaks, _ = svd(matmul(rows, motions / xp.max(abs(motions))))
    rows = xp.where(leaks[:, None] < by_precision(1e-10, 1e-4), matmul(mixes.T, rows), 0)
    return scale[:, None] * matmul(rows.T, rows) / scale[None] * 4 / period


def set_up(problem: Problem, profile: Profile) -> tuple[Setup, Array]:
    """For a solve from this guess; and its first scalars."""
    holds_period = problem.field.is_autonomous and problem.formulation.period != "free"
    if holds_period:
        formulation = dataclasses.replace(problem.formulation, period="free")
        problem = dataclasses.replace(problem, formulation=formulation)
    scalars, extent = problem.first_scalars(), xp.ptp(profile.nodes, 0)
    units, guessed = (
        xp.where(scalars != 0, abs(scalars), 1),
        xp.where(extent > 0, extent, xp.max(extent)),
    )
    setup = Setup(problem, units, guessed, holds_period=holds_period)
    return dataclasses.replace(setup, pull=_pull(setup, profile, scalars)), scalars


def remeshed(
    field: DelayDynamics,
    profile: Profile,
    period: Array,
    wishes: tuple[Array, Array, Array],
    limits: tuple[float, int],
) -> Profile:
    """The `wishes` are the load of each interval, the breaks and the tolerance; the `limits`, the
    widest interval and the most. Under a trace their number stays."""
    lags = real(np.zeros((len(profile.nodes), 0)))
    if field.features.has_events:
        points = xp.append(profile.edges[:1], profile.points)
        lags = Terms.along(field, profile, period, points).values().delays / period
    counts = (1, limits[1]) if xp.on_host else (profile.count,) * 2
    fit = functools.partial(new_edges, limits=(limits[0], *counts))
    return profile.on(hosted(fit, profile.edges, Profile(profile.edges, lags), *wishes))


def _newton(equations: OnMesh, start: Array, most: Array, is_rough: Array) -> tuple[Array, ...]:
    """The vector, whether it has closed, and the iterations."""
    is_autonomous = equations.setup.problem.field.is_autonomous
    longest = _LONGEST_FULL_STEP if is_autonomous else np.inf

    def outcome(vector: Array, change: Array, is_last: Array, count: Array) -> tuple[Array, ...]:
        return vector, is_last | (xp.max(abs(change)) < by_precision(*_CLOSED)), count

    (vector, change, last), count = counted_undamped(equations, start, longest, most=most)
    first = outcome(vector, change, last.is_last, count)
    # Full steps readily fall onto an equilibrium, which shorter ones may pass by.
    has_fallen = equations.setup.shrinkage(equations.unpacked(vector)[0].nodes) < by_precision(
        *COLLAPSED
    )

    def carefully() -> tuple[Array, ...]:
        (vector, change, last), more = counted_damped(equations, start, most - count)
        return outcome(vector, change, last.is_last, count + more)

    return when(
        is_rough & (~first[1] | (has_fallen & is_autonomous)) & (count < most), carefully, first
    )


def _defects(findings: Findings, size: int) -> tuple[Array, Array, Array]:
    """For each interval of the mesh that was halved: its local error, that of rounding alone, and by
    how much the stiffness of each component magnifies a defect."""
    blocks = findings.jacobian.blocks
    own = blocks.coefficients[:, :size, OWN, :size].diagonal(0, 1, 2)
    stiffness = 1 + abs(own) / DEGREE
    sizes, misses = (
        blocks.sizes[:, :size],
        findings.misses.core.reshape(blocks.sizes.shape)[:, :size],
    )
    each = lambda values: xp.max(values.reshape(-1, 2 * DEGREE, size), 1)
    return xp.max(each(abs(misses) / sizes / stiffness), 1), each(sizes), each(stiffness)


def _stepped_over(here: Collocation, scale: Array, stiffness: Array) -> Array:
    """For each interval, what the defect on a fine grid adds up to."""
    profile, features = here.profile, here.field.features
    each = max(_FINE_GRIDS[not features.is_plain_in_time] // profile.count, 4 * DEGREE)
    widths = xp.diff(profile.edges)[:, None]
    points = (
        profile.edges[:-1, None] + widths * real((np.arange(each)[None] + 0.382) / each)
    ).ravel()
    stencil, marks = profile.stencil(points), xp.repeat(here.modes.marks, each, 0)
    rates = (
        Terms.along(here.field, profile, here.period, points, marks, profile.read(stencil))
        .values()
        .rates
    )
    defects = abs(profile.slopes(stencil) - here.period * rates).reshape(profile.count, each, -1)
    return xp.max(xp.sum(defects, 1) * widths / each / scale[None] / stiffness, 1)


def _least_delay(here: Collocation, findings: Findings) -> Array:
    """In periods. It may lie between the points, which matters only if it is near zero."""
    profile, shortest = here.profile, xp.min(findings.delays, 1)

    def closer(carry: tuple[Array, Array, Array], _: Array) -> tuple[Array, Array, Array]:
        centre, width, least = carry
        points = centre + width * real(np.linspace(-1, 1, 2 * _ZOOM + 1))
        delays = xp.min(Terms.along(here.field, profile, here.period, points).values().delays, 1)
        return points[xp.argmin(delays)], width / _ZOOM, xp.minimum(least, xp.min(delays))

    place, least = xp.argmin(shortest), xp.min(shortest)
    first = profile.points[place], profile.widths[place], least
    is_near = least < xp.ptp(shortest) / DEGREE
    return (
        when(is_near, lambda: fold_rows(closer, first, np.arange(_ZOOMS))[2], least) / here.period
    )


def _repeats(here: Collocation, scale: Array, tol: Array) -> Array:
    """Whether the field is the same a period later."""
    profile = here.profile
    points = profile.points[DEGREE // 2 :: DEGREE]
    now, later = (
        Terms.along(here.field, profile, here.period, points + lap).values().rates for lap in (0, 1)
    )
    sizes = scale / here.period + xp.max(abs(now), 0)
    return xp.max(abs(later - now) / sizes[None]) <= xp.maximum(100 * tol, epsilon() ** 0.6)


def _round(setup: Setup, widest: float, is_rough: bool, progress: _Progress) -> _Progress:
    (profile, scalars, *_), problem = progress.solution, setup.problem
    (field, period), tol, is_first = setup.resolve(scalars), problem.tol, progress.rounds == 0
    has_events, wishes = field.features.has_events, (progress.load, progress.breaks, tol)
    limits = widest, most_intervals(problem)
    profile = when(
        ~is_first | has_events, lambda: remeshed(field, profile, period, wishes, limits), profile
    )
    # What a last correction leaves is about its square, and the check sees that too.
    enough = xp.sqrt(tol) * xp.where(is_first, real(0.03), real(1e-3))
    equations = OnMesh(setup, modes_of(field, profile, period), profile.lift, enough)
    start, left = (
        equations.packed(profile, scalars),
        problem.max_iterations - progress.solution.iterations,
    )
    vector, has_closed, count = _newton(equations, start, left, xp.asarray(is_rough))
    profile, scalars = equations.unpacked(vector)
    here = setup.collocation(profile, scalars, equations.modes)
    failed = progress.solution._replace(
        profile=profile,
        scalars=scalars,
        error=real(np.inf),
        iterations=progress.solution.iterations + count,
    )
    if xp.on_host and not (has_closed or is_rough):
        return progress._replace(
            solution=failed._replace(result=integer(RESULTS.stalled)), goes_on=np.False_
        )

    halved = profile.cut(2)
    fine = equations._replace(modes=equations.modes.halved(halved.edges))
    correction = fine.linearised(finer := fine.packed(halved, scalars), None)
    findings: Findings = correction.extra
    scale, units = findings.scale, findings.jacobian.units
    noise = epsilon() * xp.max(xp.max(abs(profile.nodes), 0) / scale)
    # Across a kink that is no edge, halving gains little.
    error = xp.max(abs(correction.value) / units) * (1 if is_analytic(field.program) else 2) + noise
    defects, sizes, stiffness = _defects(findings, field.size)
    if not field.features.is_plain:
        missed = when(error <= tol, lambda: _stepped_over(here, scale, stiffness), 0 * defects)
        missed = xp.where(missed > xp.maximum(30 * defects, tol), missed, 0)
        defects, error = xp.maximum(defects, missed), xp.maximum(error, xp.max(missed))
    rounding = 100 * epsilon() * xp.max(xp.max(abs(profile.pieces), 1) / sizes, 1)
    aim = _AIM * tol * xp.minimum(xp.max(defects) / error, 30)
    load = xp.clip((defects / xp.maximum(aim, rounding)) ** (1 / (DEGREE + 1)), *_LOADS)

    breaks, is_settled, is_moving = progress.breaks, xp.asarray(True), xp.asarray(False)
    if has_events:
        breaks = find_breaks(here.field, profile, here.period)
        moved = xp.max(abs(vector - start) / units[len(finer) - len(vector) :])
        holds = still_hold(equations.modes, modes_of(here.field, profile, here.period), breaks)
        is_settled = (
            holds & (moved <= xp.maximum(edge_reach(field), tol)) & (abs(profile.edges[0]) <= tol)
        )
        # The echoes have left their edges, which is the cause of the error.
        is_moving = ~holds | (moved > epsilon() ** 0.4)
        load = xp.where(is_moving, 1, load)

    conditions = abs(findings.misses.conditions) / xp.maximum(
        matmul(abs(findings.jacobian.conditions), units), 1e-30
    )
    unmet = xp.max(xp.append(conditions, real(0)))
    is_still = xp.all(xp.ptp(profile.nodes, 0) <= 1e3 * epsilon() * xp.max(abs(profile.nodes), 0))
    is_still |= setup.shrinkage(profile.nodes) < by_precision(*COLLAPSED)
    is_finite = xp.all(xp.isfinite(findings.misses.core))
    result = first_of(
        (is_still & (setup.at_rest is None), RESULTS.equilibrium),
        (
            has_closed
            & (
                _least_delay(here._replace(profile=halved), findings)
                < -xp.minimum(tol, epsilon() ** 0.75)
            ),
            RESULTS.negative_delay,
        ),
        (here.period < 1e-3 * problem.period, RESULTS.period_collapsed),
        (~has_closed & (count >= left), RESULTS.max_iterations_reached),
        (~is_finite & (here.period > 0) & (count <= 2), RESULTS.nonfinite),
        (
            ~has_closed | ~xp.isfinite(error) | (unmet > xp.maximum(100 * error, 10 * tol)),
            RESULTS.stalled,
        ),
        (
            xp.asarray(False) if field.is_autonomous else ~_repeats(here, scale, tol),
            RESULTS.not_periodic,
        ),
        (~is_settled & (error <= tol), RESULTS.grazing),
        (~(error <= tol), RESULTS.inaccurate),
        otherwise=RESULTS.successful,
    )
    is_better = (error < progress.best / 2) & ~is_moving
    idle = xp.where(is_better, 0, progress.idle + (~is_moving).astype(np.int32))
    may_improve = (result == np.int32(RESULTS.inaccurate)) | (result == np.int32(RESULTS.grazing))
    goes_on = may_improve & (idle < _PATIENCE[not is_analytic(field.program)]) & (count < left)
    is_known = may_improve | (result == np.int32(RESULTS.successful))
    gaps = xp.max(abs(findings.misses.core) / units[: len(findings.misses.core)])
    solution = failed._replace(
        scale=scale,
        residual=xp.maximum(xp.minimum(gaps, xp.where(has_closed, error, np.inf)), unmet).astype(
            tol.dtype
        ),
        error=xp.where(is_known & ~is_moving, error, np.inf).astype(tol.dtype),
        iterations=failed.iterations + 1,
        result=xp.asarray(result),
    )
    check = Check(fine, finer, findings) if xp.on_host else None
    rounds, best = progress.rounds + 1, select(is_better, error, progress.best)
    return _Progress(
        solution, check, load, breaks, rounds, best, idle, goes_on & (rounds < _MOST_ROUNDS)
    )


def solve(
    setup: Setup, profile: Profile, scalars: Array, *, is_rough: bool = True, widest: float = WIDEST
) -> tuple[Solution, Check | None]:
    """Not differentiable. Unless the guess `is_rough`, it takes only full steps."""
    (field, period), infinity, zero = setup.resolve(scalars), real(np.inf), integer(0)
    if xp.on_host and np.all(np.diff(profile.edges) > 0):
        profile = profile.cut_unevenly(np.ceil(0.8 * np.diff(profile.edges) / widest).astype(int))
    breaks = find_breaks(field, profile, period) if field.features.has_events else real([])
    is_valid = xp.all(xp.isfinite(profile.nodes)) & xp.all(xp.isfinite(scalars)) & (period > 0)
    scale = xp.where(setup.guessed > 0, setup.guessed, 1)
    first = Solution(
        profile, scalars, scale, infinity, infinity, zero, integer(RESULTS.invalid_guess)
    )
    progress = _Progress(
        first, None, real(np.ones(profile.count)), breaks, zero, infinity, zero, is_valid
    )
    advance = functools.partial(_round, setup, widest, is_rough)
    solution, check = while_loop(lambda progress: progress.goes_on, advance, progress)[:2]

    def with_cause() -> Array:
        delays = Terms.along(field, profile, period, profile.points).values().delays
        return select(xp.min(delays) < 0, integer(RESULTS.negative_delay), solution.result)

    has_failed = is_valid & ~(solution.error < np.inf)
    solution = solution._replace(result=when(has_failed, with_cause, solution.result))
    if field.features.has_events:
        # The mesh has moved with the breaks, by no more than the error.
        edges = solution.profile.edges
        edges = xp.where(abs(edges[0]) < xp.min(xp.diff(edges)), edges, edges - edges[0])
        solution = solution._replace(
            profile=solution.profile.on(xp.concatenate([real([0]), edges[1:-1], real([1])]))
        )
    return solution, check
