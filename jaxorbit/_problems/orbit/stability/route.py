"""Which way the multipliers of one orbit are computed."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.effort import is_long
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.eigenvalues.arnoldi import MOST_LEADING
from jaxorbit._problems.orbit.stability.arnoldi import analyse_large
from jaxorbit._problems.orbit.stability.laps import RESOLVING
from jaxorbit._problems.orbit.stability.multipliers import Floquet, analyse
from jaxorbit._problems.orbit.stiffness import explicit_steps, is_stiff_at
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.matrix_free.shot import SMALL_STIFF_STATE
from jaxorbit._propagation.mesh import max_steps
from jaxorbit._propagation.ode import propagator_for, stiff_propagator

# Products lose the small multipliers beside a huge one. Past this error, the slow way is taken.
_LARGEST_ERROR = 1e-6


def check_count(count: int | None, field: Dynamics) -> None:
    size = field.size
    most = MOST_LEADING if max(size, field.dimension) > DENSE_LIMIT else field.dimension
    if count is not None and count > most:
        raise ValueError(
            f"count={count} is too many for a state of {size} components. Pass at most {most}."
        )


@by_kind("field")
def multipliers(curve: Curve, found: Array, error: Array, count: int | None = None) -> Floquet:
    """The leading `count`; with None, all that a state of this size can give."""
    field, is_beyond = curve.field, curve.field.size > DENSE_LIMIT
    if is_beyond and not xp.on_host:
        raise ValueError(
            f"The state has {field.size} components. Above {DENSE_LIMIT}, `floquet` is matrix-free, and "
            "cannot be under `jit`, `vmap` or `grad`. Call it on concrete orbits, in a Python loop."
        )
    if xp.on_host and field.size > SMALL_STIFF_STATE and not field.features.has_events:
        steps = min(explicit_steps(field), max_steps(field.size))
        needs = lambda steps: (
            curve.propagator.may_be_held_back
            and is_stiff_at(field, curve.nodes[:1], curve.period, steps)
        )
        # A few more shots of a long field are sooner than compiling it for another scheme.
        keeps_kernel = is_long(field.program.scalar_length) and not is_beyond
        is_stiff = curve.propagator.is_implicit or (not keeps_kernel and needs(steps))
        propagator = stiff_propagator(field) if is_stiff else propagator_for(field)
        if is_beyond or count or propagator.is_implicit or needs(steps / RESOLVING):
            whole = not is_beyond and (count is None or count > MOST_LEADING)
            result = analyse_large(curve, found, error, propagator, count, whole=whole)
            if (
                is_beyond
                or not found
                or result.error < max(_LARGEST_ERROR, 100 * np.float64(error))
            ):
                return result if count is None else result._leading(count)
    result = analyse(curve, found, error)
    return result if count is None else result._leading(count)
