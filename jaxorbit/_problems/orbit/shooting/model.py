"""The shooting equations near one point, as the damped step sees them.

Its coordinates are the share of their own correction that the inner nodes take, and then the head.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._problems.orbit.shooting.condense import Condensed, expand, noise_damping, reduce
from jaxorbit._problems.orbit.shooting.problem import Unknowns
from jaxorbit._problems.orbit.shooting.projection import Projection
from jaxorbit._problems.orbit.shooting.residual import Residual
from jaxorbit._problems.orbit.shooting.scaling import Scaling, largest
from jaxorbit._solve.equations import Reduced

# A step crosses a valley if it is this short, and leaves a residual of second order: far below
# its length, and at most this multiple of its square.
_VALLEY_WIDTH, _VALLEY_DEPTH, _VALLEY_CURVATURE = 0.1, 1 / 30, 100
# Between these residuals, a step may double the residual.
_FAR_OFF = 1e-3, 0.5


class Model(NamedTuple):
    """The scaled problem, linearised at one point."""

    # The largest entry of the residual.
    size: Array
    reduced: Reduced
    # The correction that the inner nodes would take if the head stayed.
    own: Float[Array, "segments state"]
    condensed: Condensed
    scaling: Scaling
    # For a large system, the `Projection` in whose coordinates the three above are.
    projection: Projection | None = None

    def change(self, step: Array) -> Unknowns:
        change = expand(self.condensed, step[0] * self.own, step[1:])
        return change if self.projection is None else self.projection.lifted(change)

    def moved(self, unknowns: Unknowns, change: Unknowns) -> Unknowns:
        return unknowns.plus(self.scaling.to_unknowns(change))

    def excuses(self, change: Unknowns, before: Array, after: Array) -> Array:
        length = xp.sqrt(xp.sum(change.nodes**2) + xp.sum(change.scalars**2))
        weight = 1 if self.projection is None else self.projection.weight
        return crosses_valley(length / weight, before, after)


def make_model(value: Residual, condensed: Condensed, scaling: Scaling) -> Model:
    carried, own, conditions_by_share = reduce(condensed, value)
    # Optimistix rejects a NaN residual; a NaN Jacobian must not be accepted either.
    spoiled = 0 * xp.sum(condensed.matrix)
    inner = xp.sqrt(xp.maximum(xp.sum(value.gaps**2) - xp.sum(carried**2), 0))[None] + spoiled
    by_share = xp.concatenate([-inner, xp.zeros_like(carried), conditions_by_share])
    by_head = xp.concatenate([xp.zeros_like(condensed.matrix[:1]), condensed.matrix])
    reduced = Reduced(
        xp.concatenate([inner, carried, value.conditions]),
        xp.concatenate([by_share[:, None], by_head], 1),
        noise_damping(condensed),
    )
    size = xp.where(xp.isnan(spoiled), np.inf, largest(value))
    return Model(size, reduced, own, condensed, scaling)


def crosses_valley(length: Array, before: Array, after: Array) -> Array:
    """Whether a step that raises the residual from `before` to `after` is still worth taking.

    Across a narrow, curved valley, or along unstable segments, a good Newton step leaves a
    second-order residual that the next one removes. Insisting on descent would crawl instead.
    """
    second_order = xp.minimum(_VALLEY_DEPTH * length, _VALLEY_CURVATURE * length**2)
    in_valley = (length < _VALLEY_WIDTH) & (after < second_order)
    far_off = (before > _FAR_OFF[0]) & (after < xp.minimum(2 * before, _FAR_OFF[1]))
    return (after > before) & (in_valley | far_off)
