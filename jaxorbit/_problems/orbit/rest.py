"""Telling a state of rest under forcing from an orbit that moves."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.precision import epsilon
from jaxorbit._backend.tiers import tiered, to_host
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._propagation.curve import Curve, plain_shot


def is_nothing(extent: Array, curve: Curve) -> Array:
    """The scale of an orbit that moves is about its extent."""
    return xp.all(extent <= epsilon() ** 0.5 * curve.accuracy.scale)


@by_kind("field")
@tiered()
def stays_put(curve: Curve) -> Array:
    shot = plain_shot(curve)
    return shot.finished & is_nothing(shot.high - shot.low, curve)


def is_rest(curve: Curve) -> bool:
    """Of a concrete curve."""
    if not curve.field.is_forced:
        return False
    with on_host():
        curve = to_host(curve)
        spread = np.ptp(curve.nodes[curve.times[:-1] < 1], axis=0)
        return bool(is_nothing(spread, curve) and stays_put(curve))


def may_rest(curve: Curve, nodes: Array) -> Array | None:
    """For a `Problem` that starts from `curve`, which passes these `nodes`."""
    if xp.on_host:
        return xp.asarray(True) if is_rest(curve) else None
    return is_nothing(xp.ptp(nodes, 0), curve) if curve.field.is_forced else None
