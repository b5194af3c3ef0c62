"""A profile as the `Curve` of an orbit. Its nodes are the profile's, so the one at the end is spare."""

import dataclasses
from typing import NoReturn

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import integer, real, usual_promotion
from jaxorbit._backend.tiers import tiered
from jaxorbit._delays.mesh import DEGREE, Profile, points_of
from jaxorbit._delays.orbit.collocation import keeps_sign
from jaxorbit._delays.orbit.switches import modes_of
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._problems.orbit.branch.setup import without_spare_nodes
from jaxorbit._propagation.curve import Curve, first_state, within_period
from jaxorbit._propagation.events.times import event_times
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.ode import propagator_for
from jaxorbit._propagation.propagator import Propagator


@dataclasses.dataclass(frozen=True)
class Collocated(Propagator):
    """A state alone says nothing of where it goes, so this refuses all that would follow one."""

    solver: None = None
    steps: None = None

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            "This call follows single states through time, and the state of a DelaySystem is a whole "
            "history. See docs/delays.md for what takes one."
        )

    shoot = linearise = record = advance = carry_frame = extent = _refuse

    def for_sampling(self, curve: Curve) -> Curve:
        return curve

    def carried_scale(self, scale: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.maximum(scale * (own.max() / scale.max()), own)


@propagator_for.register(DelayDynamics)
def _collocated(field: Dynamics, solver: object = None, steps: int | None = None) -> Collocated:
    if solver is not None or steps is not None:
        raise ValueError(
            "A DelaySystem is solved by collocation, on a mesh that is fitted to `tol`. Leave `solver` "
            "and `steps` out."
        )
    return Collocated()


def node_times(edges: Array) -> Array:
    return xp.append(points_of(edges), edges[-1:])


def accuracy_of(nodes: Array, tol: Array, scale: Array) -> Accuracy:
    return Accuracy(tol, tol, scale, keeps_sign(nodes), integer(0))


def curve_of(field: Dynamics, profile: Profile, period: Array, tol: Array, scale: Array) -> Curve:
    accuracy = accuracy_of(profile.nodes, tol, scale)
    return Curve(
        field, None, profile.nodes, node_times(profile.edges), period, accuracy, Collocated()
    )


def profile_of(curve: Curve) -> Profile:
    return Profile(xp.asarray(curve.times)[:-1:DEGREE], xp.asarray(curve.nodes))


def with_profile(curve: Curve, profile: Profile, period: Array) -> Curve:
    return dataclasses.replace(
        curve, nodes=profile.nodes, times=node_times(profile.edges), period=period
    )


def field_of(curve: Curve) -> DelayDynamics:
    assert isinstance(curve.field, DelayDynamics)
    return curve.field


def room_for(count: int) -> int:
    """The intervals of a result that uses so many. Under `jit` a mesh cannot grow, so a guess brings
    room for a harder orbit; and with only a few sizes, little is compiled."""
    power = 2 ** int(np.ceil(np.log2(max(2 * count, 32))))
    return power * 3 // 4 if power * 3 // 4 >= max(2 * count, 32) else power


within_period.register(DelayDynamics, lambda curve, fractions: profile_of(curve).at(fractions))
first_state.register(
    DelayDynamics, usual_promotion(lambda curve: profile_of(curve).at(real([0]))[0])
)
without_spare_nodes.register(DelayDynamics, lambda orbit: orbit)


@event_times.register(DelayDynamics)
@tiered()
def _event_times(curve: Curve, capacity: Static) -> tuple[Array, Array]:
    profile = profile_of(curve).without_spares()
    leaders = modes_of(*stop_gradient((field_of(curve), profile, curve.period))).leaders
    # One at the very end is the one at the start.
    times = xp.where(xp.roll(leaders, 1) >= 0, profile.edges[:-1] * curve.period, np.nan)
    times = xp.append(times, real(np.full(capacity.value, np.nan)))
    times, count = times[xp.argsort(times)[: capacity.value]], xp.sum(leaders >= 0)
    return xp.where(count <= capacity.value, times, np.nan), count.astype(times.dtype)
