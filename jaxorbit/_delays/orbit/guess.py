"""From a trajectory, an orbit or a state of rest to the profile that a solve starts from."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import for_rows
from jaxorbit._backend.precision import real
from jaxorbit._delays.mesh import DEGREE, SERIES, Profile, equal_edges
from jaxorbit._delays.orbit.collocation import local_sizes
from jaxorbit._delays.orbit.curves import curve_of, profile_of
from jaxorbit._delays.orbit.solve import WIDEST, remeshed
from jaxorbit._delays.orbit.switches import find_breaks
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import angle_periods, forcing_period, whole_turns
from jaxorbit._problems.equilibrium.forced import curve_at_rest
from jaxorbit._problems.orbit.guess import BareState, Samples, Source, capacity_for
from jaxorbit._problems.orbit.shooting.problem import Formulation
from jaxorbit._propagation.curve import Curve, states_at
from jaxorbit._propagation.mesh import Accuracy

_FIRST_INTERVALS = 16
# Under a trace, for a guess that has no mesh of its own.
_TRACED_INTERVALS = 96
# The host fits a mesh to a guess until it is this near: to samples, and to the orbit of an ODE.
_NEAR_SAMPLES, _NEAR_ORBIT = 2e-3, 1e-6
_MOST_FITTED, _MOST_HALVINGS = 1024, 12
# Constraints are traced for one mesh with room to spare, of about so many numbers.
_CONSTRAINED_NUMBERS, _CONSTRAINED_INTERVALS = 2**15, (256, 2048)


def _fitted(function: Callable[[Array], Array], lift: Array, near: float, most: int) -> Profile:
    if not xp.on_host:
        return Profile.of(function, equal_edges(_TRACED_INTERVALS), lift)
    edges = equal_edges(_FIRST_INTERVALS)
    for _ in range(_MOST_HALVINGS):
        profile = Profile.of(function, edges, lift)
        # In a deep trough, a fit to the whole swing would swing through zero.
        sizes = local_sizes(
            profile.nodes, np.ptp(profile.nodes, axis=0) + 1e-6 * abs(profile.nodes[0])
        )
        allowed = near * profile._replace(nodes=sizes).pieces.min(1, keepdims=True)
        is_rough = (abs(SERIES[-2:] @ profile.pieces) > allowed).any((1, 2))
        if not is_rough.any() or len(edges) + is_rough.sum() > most:
            break
        edges = np.union1d(edges, ((edges[:-1] + edges[1:]) / 2)[is_rough])
    return profile


def _of_samples(field: Dynamics, samples: Samples, period: Array) -> Profile:
    (ts, xs), origin = samples, samples.ts[0]
    # The samples go round in the time that they span, whatever the period is guessed to be.
    is_short = ts[-1] - ts[0] < period - (ts[-1] - ts[-2]) / 2
    duration = xp.where(is_short, xp.minimum(period, 2 * ts[-1] - ts[-2] - ts[0]), period)
    if not field.is_autonomous:
        cycle = forcing_period(field) if field.is_forced else period
        origin, duration = cycle * xp.ceil(ts[0] / cycle - 1e-9), period
    at = lambda times, ts, xs: for_rows(lambda values: xp.interp(times, ts, values), xs.T).T
    lift = whole_turns(at(ts[:1] + duration, ts, xs)[0] - xs[0], angle_periods(field, xs[0]))
    # Those that lie beyond one period give way to the first again.
    is_within = ts < ts[0] + duration
    ts = xp.append(xp.where(is_within, ts, ts[0] + duration), ts[:1] + duration)
    xs = xp.concatenate(
        [xp.where(is_within[:, None], xs, (xs[0] + lift)[None]), (xs[0] + lift)[None]]
    )

    def function(points: Array) -> Array:
        laps = xp.floor(points + (origin - ts[0]) / duration)
        return at(origin + (points - laps) * duration, ts, xs) + laps[:, None] * lift[None]

    profile = _fitted(function, lift, _NEAR_SAMPLES, int(np.clip(len(ts), 64, _MOST_FITTED)))
    return profile._replace(nodes=xp.where(xp.all(xp.diff(samples.ts) > 0), profile.nodes, np.nan))


def constant_profile(x: Array) -> Profile:
    count = _FIRST_INTERVALS if xp.on_host else _TRACED_INTERVALS
    return Profile(equal_edges(count), xp.tile(x, (DEGREE * count + 1, 1)))


def profile_like(curve: Curve) -> Profile:
    """That of an orbit of any kind of flow."""
    if isinstance(curve.field, DelayDynamics):
        return profile_of(curve).without_spares()
    function = lambda points: states_at(curve, xp.asarray(True), points * curve.period)
    start, end = function(real([0, 1]))
    lift = whole_turns(end - start, angle_periods(curve.field, start))
    return _fitted(function, lift, _NEAR_ORBIT, _MOST_FITTED)


def repeated(profile: Profile, laps: int) -> Profile:
    edges = np.append((profile.edges[:-1] + np.arange(laps)[:, None]) / laps, 1)
    return Profile.of(lambda points: profile.at(laps * points), real(edges), laps * profile.lift)


def first_profile(field: Dynamics, source: Source, period: Array) -> Profile:
    """An orbit is gone round several times if the period is about so many times its own."""
    if isinstance(source, BareState):
        return constant_profile(source.x)
    if isinstance(source, Samples):
        return _of_samples(field, source, period)
    profile, laps = profile_like(source), period / source.period
    if field.is_forced and source.field.is_forced:
        laps = laps * forcing_period(source.field) / forcing_period(field)
    is_several = xp.on_host and 1.5 < laps < 65 and abs(laps - np.round(laps)) < 0.1
    return repeated(profile, int(np.round(laps))) if is_several else profile


@curve_at_rest.register(DelayDynamics)
def _resting_curve(
    field: DelayDynamics, x: Array, period: Array, accuracy: Accuracy, *_: object
) -> Curve:
    profile = constant_profile(x)
    if field.features.has_events:
        wishes = (
            real(np.ones(profile.count)),
            find_breaks(field, profile, period),
            accuracy.tolerance,
        )
        profile = remeshed(field, profile, period, wishes, (WIDEST, _MOST_FITTED))
    return curve_of(field, profile, period, accuracy.tolerance, accuracy.scale)


def constrained_intervals(field: Dynamics, own: int) -> int:
    """The room for which constraints are traced, if the guess has so many intervals of its `own`."""
    count = np.clip(_CONSTRAINED_NUMBERS // (DEGREE * field.size), *_CONSTRAINED_INTERVALS)
    return max(int(count), 2 * own)


@capacity_for.register(DelayDynamics)
def _capacity(
    field: Dynamics,
    source: Source,
    period: Array | None,
    formulation: Formulation,
    segments: int | None,
) -> int:
    """The nodes for which constraints are traced."""
    unsuited = {
        "`segments`": segments is not None,
        "`closure_points`": formulation.closure_points > 1,
        '"period" in `free` if it depends on t': formulation.period == "free"
        and not field.is_autonomous,
    }
    for option in (option for option, is_used in unsuited.items() if is_used):
        raise ValueError(
            f"A DelaySystem is solved by collocation, and takes no {option}. Leave that out."
        )
    if isinstance(source, Curve) and (source.symmetry is not None or not source.propagator.may_cut):
        raise ValueError(
            "The guess is a cycle of a Map, or has a `symmetry`. For a DelaySystem, pass a Trajectory that "
            "goes once round."
        )
    own = source.nodes.shape[-2] // DEGREE if isinstance(source, Curve) else 0
    return DEGREE * constrained_intervals(field, own) + 1
