"""The Jacobians of short pieces of an orbit, which many orbits can compute side by side.

A frame is then straightened after each piece instead of each step, and further laps need no
further integration.
"""

import functools
import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxorbit._backend.lanes import SMALL_GROUP, in_groups
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._propagation.curve import Curve, through
from jaxorbit._propagation.runge_kutta.bundle import WithParameters
from jaxorbit._propagation.runge_kutta.dense import shoot_by
from jaxorbit._propagation.runge_kutta.frames import for_frames
from jaxorbit._propagation.runge_kutta.integrator import Integrand
from jaxorbit._propagation.runge_kutta.scheme import Scheme
from jaxorbit._propagation.shot import Path

_FEWEST, _MOST = 16, 256
_MOST_STEPS = 2**15


class Pieces(NamedTuple):
    """In scaled coordinates; NaN if the integration failed."""

    jacobians: Float[Array, "pieces state state"]
    final_rates: Float[Array, "pieces state"]
    in_use: Bool[Array, " pieces"]


def widest_range() -> float:
    """In e-folds. The steps do not resolve what shrinks by more than this within one piece."""
    return by_precision(7.0, 4.0)


def count_for(log_range: float) -> int:
    """For multipliers that span so many e-folds, though unevenly in time; 0 if it is too many."""
    needed = max(4 * log_range / widest_range(), _FEWEST)
    return 2 ** math.ceil(math.log2(needed)) if needed <= _MOST else 0


def cut(curve: Curve, tolerance: Array, count: int, active: Array) -> Pieces:
    """At each node, and into `count` equal times."""
    starts, plan, _ = through(curve, real(np.arange(1, count) / count))
    accuracy = for_frames(curve.accuracy, tolerance)
    # An orbit that needs more would hold up its lanes, and is done again step by step.
    limit = jnp.minimum(plan.step_limit, _MOST_STEPS)
    plan, scale = plan._replace(accuracy=accuracy, active=active, step_limit=limit), accuracy.scale
    path = Path(starts, curve.period[None])
    scheme = Integrand(
        WithParameters(), cast(Scheme, curve.propagator), True, by_period=False, finds_return=False
    )
    shoot = in_groups(functools.partial(shoot_by, scheme), vectorise=True, group=SMALL_GROUP)
    shot = shoot(curve.field, path, plan)
    jacobians = shot.extra * (scale / scale[:, None])[None]
    final_rates = rates(curve.field, 0, shot.ends)
    return Pieces(
        jnp.where(shot.finished, jacobians, np.nan), final_rates, jnp.diff(plan.times) > 0
    )
