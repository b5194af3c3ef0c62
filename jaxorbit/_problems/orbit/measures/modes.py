"""The Floquet vectors all round an orbit.

Carried forward, a vector would soon lean towards a more unstable one. So their nested spans are
carried forward, and each vector backward within its span, which are both stable (F. Ginelli et
al., Physical Review Letters 99, 2007).
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex

from jaxorbit._backend.arguments import positive_count
from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._backend.tangents import hold_unless
from jaxorbit._backend.tiers import tiered, to_device
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.pointwise import linearised_map
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.eigenvalues.rightmost import LEADING
from jaxorbit._problems.orbit.options import max_segments
from jaxorbit._problems.orbit.orbit import Orbit, for_each, require_orbit
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet
from jaxorbit._problems.orbit.shooting.linearised_segments import (
    linearised_segments,
    shot_for_derivatives,
)
from jaxorbit._problems.orbit.shooting.problem import SegmentGrid
from jaxorbit._problems.orbit.stability.laps import step_tolerance
from jaxorbit._problems.orbit.stability.multipliers import WIDEST_MARGIN
from jaxorbit._problems.orbit.stability.route import multipliers
from jaxorbit._propagation.curve import Curve, equally_spaced
from jaxorbit._propagation.shot import Path

# The host tries each of these in turn, until the pieces are short enough.
_PIECES = 256, 2048, 16384
# A direction that one piece shrinks to this share of the largest hides those that follow it.
_FAINT = 1e-5, 1e-2


@Kernel
def _swept(jacobians: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """The vectors at the start of each piece, from those at the ends; and which are resolved."""

    def forward(frame: Array, jacobian: Array) -> tuple[Array, tuple[Array, Array]]:
        after, triangle = jnp.linalg.qr(jnp.matmul(jacobian + 0j, frame, precision="highest"))
        return after, (frame, triangle / lax.stop_gradient(jnp.max(abs(triangle)) + 1e-30))

    def backward(shares: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
        frame, triangle = piece
        # A reset may take a direction to nothing.
        floor = jnp.diag(epsilon() * (abs(jnp.diagonal(triangle)) < epsilon()))
        shares = solve_triangular(triangle + floor, shares)
        shares /= lax.stop_gradient(jnp.max(abs(shares), 0))
        return shares, jnp.matmul(frame, shares, precision="highest")

    frame, pieces = lax.scan(forward, jnp.linalg.qr(first)[0], jacobians)
    shares = jnp.triu(jnp.matmul(frame.conj().T, last, precision="highest"))
    is_faint = jnp.any(abs(jnp.diagonal(pieces[1], axis1=1, axis2=2)) < by_precision(*_FAINT), 0)
    return lax.scan(backward, shares, pieces, reverse=True)[1], jnp.cumsum(is_faint) - is_faint == 0


def _jacobians(curve: Curve, found: Array, count: int) -> Array:
    """Of so many equal pieces."""
    nodes, accuracy = equally_spaced(curve, found, count)[1], stop_gradient(curve.accuracy)
    accuracy = accuracy._replace(tolerance=xp.minimum(accuracy.tolerance, step_tolerance()))
    grid = SegmentGrid(real(np.arange(count + 1) / count), accuracy, 1 / accuracy.scale)
    shoot = shot_for_derivatives if xp.on_host else linearised_segments
    shooting, path = (curve.propagator.fitted(curve.field), ()), Path(nodes, curve.period[None])
    return shoot(shooting, curve.field, path, grid, found)[1][..., : curve.field.size]


@by_kind("field")
@tiered()
def modes_along(curve: Curve, found: Array, error: Array, count: Static) -> Array:
    curve, n = hold_unless(found, curve), count.value
    scale, known = stop_gradient(curve.accuracy.scale)[:, None], multipliers(curve, found, error)
    first = last = known.vectors
    if curve.symmetry is not None:
        last = linearised_map(curve.symmetry, curve.nodes[0])[1] @ first
    for wanted in _PIECES if xp.on_host and found else _PIECES[:1]:
        stride = -(-max(min(wanted, max_segments(len(scale))), len(curve.nodes)) // n)
        jacobians = _jacobians(curve, found, n * stride) * scale.T / scale
        vectors, is_resolved = _swept(jacobians, first / scale, last / scale)
        if not xp.on_host or is_resolved.all():
            break
    vectors = scale * vectors[::stride]
    vectors = vectors / xp.sqrt(xp.sum((vectors * vectors.conj()).real, 1))[:, None]
    # The sweep must have come back to where `floquet` began.
    overlaps = xp.sum(first.conj() * vectors[0], 0)
    is_resolved = (
        is_resolved
        & (1 - abs(overlaps) < by_precision(1e-10, 1e-4))
        & (known.error <= WIDEST_MARGIN)
    )
    return xp.where(found & is_resolved, vectors * (abs(overlaps) / overlaps), np.nan)


def floquet_modes(
    orbit: Orbit | OrbitSet, n: int | None = None
) -> Complex[Array, "... n state modes"]:
    """The Floquet vectors at the times of `orbit.sample(n)`.

    The first are `floquet(orbit).vectors`. Each later one is where the linearised motion has taken
    that vector, scaled to unit length. It works under `jit`, `vmap` and `grad`.

    Args:
        orbit: One that was found, or a set.
        n: The number of times. For a `Map`, None gives all the points of the cycle.

    Returns:
        A complex array of time × component × mode, with the state flattened and the modes ordered
        like the `multipliers`. A set has an axis of entries in front. A failed entry is NaN. So is a
        mode of a stiff orbit that decays too fast to be told from the one before it.

    Raises:
        TypeError: If `orbit` is neither an `Orbit` nor an `OrbitSet`.
        ValueError: If it was not found, or has over 512 components; or if `n` is not a positive
            integer, or too large for the state.

    Example:
        >>> system = jo.systems.VanDerPol()
        >>> orbit = jo.find_orbit(system, [2, 0], 6.7)
        >>> modes, (ts, xs) = jo.floquet_modes(orbit, 8), orbit.sample(8)
        >>> rate = np.array(system(ts[3], xs[3]))  # the trivial mode lies along the motion
        >>> print(modes.shape, f"{abs(modes[3, :, 0] @ rate) / np.linalg.norm(rate):.8f}")
        (8, 2, 2) 1.00000000
    """
    if not isinstance(orbit, OrbitSet):
        require_orbit(orbit, "floquet_modes")
    orbits = orbit._orbits if isinstance(orbit, OrbitSet) else orbit
    curve, size = orbits._curve, orbits._structure.layout.size
    if n is None and not curve.propagator.may_cut:
        n = curve.propagator.segments(curve, 0)
    count = positive_count("n", n)
    if size > DENSE_LIMIT:
        raise ValueError(
            f"`floquet_modes` needs dense Jacobians, and so at most {DENSE_LIMIT} components, not "
            f"{size}. `floquet(orbit).vectors` has the leading vectors at `x0`."
        )
    if count > max_segments(size):
        raise ValueError(
            f"n={count} is too many for {size} components; pass at most {max_segments(size)}."
        )
    modes = lambda one: modes_along(one._curve, one.success, one.error, Static(count))
    if isinstance(orbit, Orbit) or is_traced(orbit):
        return to_device(for_each(modes, orbits))
    if not len(orbit):
        width = curve.field.dimension if curve.field.dimension <= size else LEADING
        return to_device(np.zeros((0, count, size, width), np.result_type(real(0), 1j)))
    each = [*map(modes, orbit)]
    # Where only the leading ones are known, an orbit that is more unstable has more.
    width = min(one.shape[-1] for one in each)
    return to_device(namespace(each).stack([one[..., :width] for one in each]))
