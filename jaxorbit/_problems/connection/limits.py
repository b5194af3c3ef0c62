"""What a branch of orbits ends in, where its period explodes.

The last orbit is cut where it lingers, and each piece is the guess of a connection.
"""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.garbage import without_collections
from jaxorbit._backend.precision import default_tolerance, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._continuation.follow import Limits
from jaxorbit._dynamics.ode import ODE
from jaxorbit._dynamics.pointwise import angle_periods, on_circles, rates, whole_turns
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import with_parameters
from jaxorbit._problems.connection import solve as _solve
from jaxorbit._problems.connection.equations import Truncated
from jaxorbit._problems.connection.mesh import Draft, dense_samples, extent
from jaxorbit._problems.equilibrium.branch.corrector import steady_for
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._problems.orbit.branch.branch import Branch, limit_of
from jaxorbit._problems.orbit.branch.continue_orbit import orbit_branch
from jaxorbit._problems.orbit.branch.setup import without_spare_nodes
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._propagation.curve import states_at

_SAMPLES = 1024
# In sizes of the orbit: it is beside an equilibrium or a path within the first, and has left an
# equilibrium beyond the second.
_BESIDE, _AWAY = 0.05, 0.25
# Equilibria are looked for from so many of its slowest places.
_MOST_PAUSES = 12
# A pass that is closing in has moved by this share of its distance, since the period was that share
# of what it is.
_CLOSING_IN, _EARLIER = 0.2, 0.85
# A saddle-node's passage is cut out up to this multiple of its least speed.
_PASSAGE = 4
# An orbit that is not yet beside its limit is followed for so many points, or to so long a period.
_FURTHER_POINTS, _FURTHER_GROWTH = 60, 30


class _Lap(NamedTuple):
    """One period of an orbit, from its slowest place on."""

    ts: np.ndarray
    xs: np.ndarray
    speeds: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, orbit: Orbit) -> "_Lap":
        curve = to_host(without_spare_nodes(orbit))._curve
        shares, xs = (part[:-1] for part in dense_samples(curve, _SAMPLES))
        scale = real(extent(xs))
        speeds = lambda xs: np.linalg.norm(rates(curve.field, 0, xs) / scale, axis=1)
        first = int(speeds(xs).argmin())
        ts = real(np.append(shares[first:], 1 + shares[: first + 1]) * curve.period)
        # Between those, since no step can be as short as the rounding beside a node.
        xs = states_at(curve, np.True_, ts := (ts[1:] + ts[:-1]) / 2)
        return cls(ts, xs, speeds(xs), scale)


class _Pass(NamedTuple):
    sample: int
    equilibrium: np.ndarray


def _passes(steady: Steady, lap: _Lap, value: np.ndarray) -> list[_Pass]:
    """Its closest to each equilibrium that it visits, in order. The last is the first again."""
    speeds = lap.speeds
    found: dict[int, np.ndarray] = {}
    is_pause = np.append(True, speeds[1:] < speeds[:-1]) & np.append(
        speeds[:-1] <= speeds[1:], True
    )
    pauses = np.flatnonzero(is_pause[1:-1]) + 1
    for sample in [0, len(speeds) - 1, *pauses[np.argsort(speeds[pauses])][:_MOST_PAUSES]]:
        x = _solve.equilibrium_near(steady, lap.xs[sample], value, lap.scale)
        if x is None or (distances := abs((lap.xs - x) / lap.scale).max(1))[sample] > _BESIDE:
            if sample == 0:
                return []
            continue
        # Pauses with no departure between them belong to one visit.
        departures = np.cumsum(distances > _AWAY)
        if not any(
            departures[known] == departures[sample] and distances[known] < _AWAY for known in found
        ):
            found[int(sample)] = x
    return [_Pass(sample, found[sample]) for sample in sorted(found)]


def _nearest(states: np.ndarray, lap: _Lap, periods: np.ndarray) -> np.ndarray:
    """How far each of the `states` is from the samples of `lap`."""
    placed = lambda xs: on_circles(xs / lap.scale, periods / lap.scale)
    return KDTree(placed(lap.xs)).query(placed(states), p=np.inf)[0]


def _closing_in(
    steady: Steady, passes: list[_Pass], lap: _Lap, earlier: Orbit, value: np.ndarray
) -> list[_Pass]:
    """Less those that only happen to lie near an equilibrium, as the `earlier` orbit's did at
    its `value`."""
    before, periods = (
        _Lap.of(earlier)._replace(scale=lap.scale),
        angle_periods(steady.field, lap.xs[0]),
    )

    def closes_in(one: _Pass) -> bool:
        offset = lap.xs[one.sample] - one.equilibrium
        if (x := _solve.equilibrium_near(steady, one.equilibrium, value, lap.scale)) is None:
            return True
        return (
            _nearest((x + offset)[None], before, periods)[0]
            > _CLOSING_IN * abs(offset / lap.scale).max()
        )

    return [passes[0], *filter(closes_in, passes[1:-1]), passes[-1]]


def _drafts(
    steady: Steady, lap: _Lap, earlier: tuple[Orbit, np.ndarray] | None, span: float
) -> Iterator[Draft]:
    value, periods = steady.vector_of(lap.xs[0])[-1:], angle_periods(steady.field, lap.xs[0])
    spectrum_at = lambda x: spectrum(steady.linearised(np.append(x, value))[1][:, :-1])

    def draft(kind: str, part: slice, ends: tuple[np.ndarray, np.ndarray], unstable: int) -> Draft:
        given = lap.ts[part], lap.scale, _solve.first_tolerance(default_tolerance()), real([span])
        vector = np.concatenate([lap.xs[part].ravel(), *ends, value])
        return Draft(Truncated(steady, *given, kind, unstable), real(vector))

    def is_one(first: np.ndarray, last: np.ndarray) -> bool:
        gap = last - first - whole_turns(last - first, periods)
        return bool(abs(gap / lap.scale).max() < default_tolerance() ** 0.5)

    passes = _passes(steady, lap, value)
    if len(passes) > 2 and earlier is not None:
        passes = _closing_in(steady, passes, lap, *earlier)
    for (first, source), (last, target) in zip(passes, passes[1:]):
        unstable, other = (int(spectrum_at(x).unstable) for x in (source, target))
        if 0 < unstable == other < steady.size:
            kind = "homoclinic" if is_one(source, target) else "heteroclinic"
            yield draft(kind, slice(first, last + 1), (source, target), unstable)
    is_slow = lap.speeds <= _PASSAGE * lap.speeds[0]
    # By a symmetry, the orbit may pass several saddle-nodes.
    starts, stops = (np.flatnonzero(np.diff(1 * is_slow) == change) + 1 for change in (-1, 1))
    for stop in np.unique([*stops[:1], *stops[-1:]]):
        after = slice(stop, next((start for start in starts if start > stop), None))
        ends = lap.xs[0], lap.xs[after][lap.speeds[after].argmin()]
        unstable = int(abs(spectrum_at(lap.xs[0]).values).argmin())
        yield draft("snic", slice(starts[0], stop), ends, unstable)


def _limit(branch: Branch, end: int) -> Bifurcation | None:
    """The connection that lies all along a piece of the orbit at this end."""
    orbit, periods = to_host(branch.orbits[end]), np.asarray(branch.orbits.period)
    inward = np.arange(len(branch))[:: -1 if end else 1]
    shorter = inward[periods[inward] < _EARLIER * periods[end]]
    earlier = (
        (branch.orbits[int(shorter[0])], real(branch.values[shorter[:1]])) if len(shorter) else None
    )
    field, structure, slots = with_parameters(
        orbit._curve.field, orbit._structure, [branch.parameter]
    )
    with on_host(), without_collections():
        lap = _Lap.of(orbit)
        steady = steady_for(field, slots, lap.xs[lap.speeds.argmax()], repr(branch.parameter))
        for rough in _drafts(steady, lap, earlier, branch._span):
            draft = _solve.from_path(rough.changed(is_stiff=orbit._curve.propagator.is_implicit))
            if draft is None or (solved := _solve.solve(draft)) is None:
                continue
            if _nearest(solved.draft.nodes, lap, angle_periods(field, lap.xs[0])).max() < _BESIDE:
                without_symmetry = dataclasses.replace(structure, symmetry=None)
                return _solve.described(solved, without_symmetry, branch.parameter)
    return None


def _further(branch: Branch, end: int) -> Bifurcation | None:
    """The limit beyond an end at which `max_period` has stopped the branch early."""
    orbit, value = branch.orbits[end], float(branch.values[end])
    bounds = value - branch._span, value + branch._span
    limits = Limits(*bounds, max_points=_FURTHER_POINTS, progress=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            longest = _FURTHER_GROWTH * float(orbit.period)
            more = next(orbit_branch(orbit, branch.parameter, limits, longest, None, None))
    except OrbitError:
        return None
    periods = np.asarray(more.orbits.period)
    start = int(
        np.argmin(abs(periods / float(orbit.period) - 1) + abs(more.values - value) / branch._span)
    )
    onward = -1 if periods[min(start + 1, len(more) - 1)] > periods[max(start - 1, 0)] else 0
    return (
        _limit(more, onward)
        if more.stop_reasons[onward] in ("period_exploded", "max_points")
        else None
    )


@limit_of.register(ODE)
def _limit_of(branch: Branch, end: int) -> Bifurcation | str:
    orbit = branch.orbits[end]
    if branch.parameter == "period" or orbit._design is not None:
        return "a conservative family or a design problem has no connection in one parameter"
    if reason := _solve.refusal(orbit._curve.field):
        return reason
    try:
        found = _limit(branch, end) or _further(branch, end)
    except ValueError as error:
        return str(error).rstrip(".")
    return found or (
        "no isolated homoclinic or heteroclinic orbit, and no saddle-node on the cycle, lies beside "
        "its last orbit. The period may grow because a rate goes to zero"
    )
