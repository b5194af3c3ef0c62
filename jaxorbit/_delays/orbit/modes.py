"""The Floquet vectors all round an orbit, as the present states of their histories."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.control import always_jit
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import by_precision, real, usual_promotion
from jaxorbit._backend.tangents import hold_unless
from jaxorbit._delays.mesh import Profile
from jaxorbit._delays.orbit.floquet import HARMLESS, mode_at, variations_of
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._problems.orbit.measures.modes import modes_along
from jaxorbit._problems.orbit.stability.multipliers import Floquet
from jaxorbit._problems.orbit.stability.route import multipliers
from jaxorbit._propagation.curve import Curve

# A mode that is not resolved has another exponent on this mesh, by more than this in a period.
_RESOLVED = 1e-5, 1e-2


@always_jit
@usual_promotion
def _sampled(curve: Curve, known: Floquet, count: Static) -> Array:
    variations, times = variations_of(curve, 2), real(np.arange(count.value) / count.value)
    profile, blocks = variations.here.profile, variations.blocks
    is_known = jnp.isfinite(known.exponents)
    logs = jnp.where(is_known, known.exponents, 0) * curve.period

    def sampled(log: Array, is_known: Array, first: Array) -> Array:
        log = jnp.where(is_known, log, HARMLESS)
        mode, miss = mode_at(blocks, log)
        slope = jax.jvp(lambda log: mode_at(blocks, log)[1], (log,), (jnp.ones_like(log),))[1]
        mode = variations.here.at_fixed_times(mode)
        nodes = jnp.concatenate([mode[-1:] * jnp.exp(-log), mode])
        # Its own ends differ, which is no turn of an angle.
        vectors = lax.complex(
            *(Profile(profile.edges, v).at(times) for v in (nodes.real, nodes.imag))
        )
        vectors /= jnp.sqrt(jnp.sum((vectors * vectors.conj()).real, 1, keepdims=True))
        overlap = jnp.sum(first.conj() * vectors[0])
        is_resolved = is_known & (abs(miss) <= by_precision(*_RESOLVED) * abs(slope))
        is_resolved &= 1 - abs(overlap) < by_precision(1e-8, 1e-3)
        return jnp.where(is_resolved, vectors * abs(overlap) / overlap, np.nan)

    return jax.vmap(sampled, (0, 0, 1), 2)(logs, is_known, known.vectors)


@modes_along.register(DelayDynamics)
def _modes_along(curve: Curve, found: Array, error: Array, count: Static) -> Array:
    return _sampled(hold_unless(found, curve), multipliers(curve, found, error), count)
