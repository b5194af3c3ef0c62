"""The measures of a cycle are those of its points."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import real
from jaxorbit._backend.tangents import hold_unless
from jaxorbit._backend.tiers import tiered
from jaxorbit._linalg.chebyshev import POINTS
from jaxorbit._maps.map import MapDynamics
from jaxorbit._problems.orbit.measures.measure import reduced
from jaxorbit._problems.orbit.measures.quantity import Quantity
from jaxorbit._problems.orbit.measures.reductions import Samples
from jaxorbit._problems.orbit.measures.sampling import Subject


@tiered()
def _of_points(subject: Subject, quantity: Quantity | None, reduction: Static) -> Array:
    """Each point is a panel on which nothing changes."""
    curve, quantity = hold_unless(subject.found, (subject.curve, quantity))
    nodes, in_use = curve.propagator.for_sampling(curve).nodes, curve.times[:-1] < 1
    steps = xp.where(in_use, real(np.arange(len(nodes))), 0)
    values = xp.where(in_use[:, None], nodes, nodes[0])
    values = values if quantity is None else quantity.values(steps, values)
    count, ones = xp.sum(in_use), xp.ones(len(nodes), nodes.dtype)
    repeated = lambda rows: xp.broadcast_to(rows, (len(POINTS), *rows.shape))
    parts = map(repeated, (steps / count, ones * in_use / (count * len(POINTS)), values))
    samples = Samples(*parts, (-ones, ones), in_use, ones < 0, np.nan * ones[:1])  # type: ignore[call-arg]
    return xp.where(subject.found, reduction.value(samples), np.nan)


reduced.register(
    MapDynamics,
    lambda subject, quantity, reduction: _of_points(subject, quantity, Static(reduction)),
)
