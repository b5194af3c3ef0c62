"""The leading Floquet multipliers of an orbit, from two meshes."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.callbacks import hosted
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._delays.frequencies import highest_frequency
from jaxorbit._delays.mesh import DEGREE, Profile
from jaxorbit._delays.orbit.collocation import OWN, Collocation, Pull
from jaxorbit._delays.orbit.matrices import Blocks
from jaxorbit._delays.orbit.monodromy import PRECISE, Pairs, largest_multipliers, unknown_pairs
from jaxorbit._delays.orbit.switches import modes_of
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._linalg.dense import join_complex
from jaxorbit._linalg.eigenvalues.rightmost import LEADING
from jaxorbit._problems.orbit.stability.multipliers import WIDEST_MARGIN

# An interval resolves a mode that turns by so many radians in it.
_RADIANS = 5
_MOST_HALVINGS, _MOST_ENTRIES = 4, 2**25
# Two meshes must agree so well: for `floquet`, and on a branch. The finer one is then far better.
_WANTED_ERROR, _ROUGH_ERROR = (1e-9, 1e-4), (1e-7, 1e-4)
# A small multiplier that two meshes do not agree on to this share is zero, to within the error.
_UNRESOLVED, _SMALL = 0.2, 1e-2
# A rough multiplier this far from the unit circle is on the right side of it.
_CLEAR = 1e-3
# The tolerance of a rough one; and the modulus from which they are refined, if any is not clear.
_ROUGH, _NEAR = 1e-9, 0.9


class Multipliers(NamedTuple):
    """The nontrivial ones by falling modulus, each with its error relative to max(1, modulus)."""

    values: Complex[Array, " count"]
    errors: Array
    # What adds to the error of them all.
    floor: Array
    # Their modes at the start.
    vectors: Complex[Array, "count state"]
    # Of the mesh that they are from.
    intervals: Array

    @property
    def error(self) -> Array:
        error = xp.max(self.errors) + self.floor
        return xp.where(xp.isfinite(error), error, np.inf)

    @property
    def margin(self) -> Array:
        """How far outside the unit circle their error could put one."""
        is_near = abs(abs(self.values) - 1) < 0.1
        floor = xp.minimum(by_precision(100, 4) * self.floor, WIDEST_MARGIN)
        return 4 * xp.max(xp.where(is_near, self.errors, 0)) + floor

    @property
    def is_stable(self) -> Array:
        return (self.error < np.inf) & xp.all(abs(self.values) <= 1 + self.margin)


class Variations(NamedTuple):
    """The equations of small changes of an orbit."""

    here: Collocation
    blocks: Blocks
    scale: Array

    @classmethod
    def of(
        cls,
        field: DelayDynamics,
        profile: Profile,
        period: Array,
        scale: Array,
        pull: Pull | None = None,
    ) -> "Variations":
        here = Collocation(field, profile, period, modes_of(field, profile, period), pull)
        return cls(
            here, here.linearised(follows=False).blocks._replace(sizes=here.sizes(scale)), scale
        )

    def on(self, profile: Profile) -> "Variations":
        here = self.here
        return Variations.of(here.field, profile, here.period, self.scale, here.pull)

    def _trivial(self) -> Array | None:
        """A shift in time. The breaks go along with it, and the other edges stay."""
        here = self.here
        if not here.field.is_autonomous:
            return None
        slopes = here.profile.point_slopes
        if not here.modes.are_held:
            return slopes
        is_break = (here.modes.leaders >= 0).astype(slopes.dtype)
        shares = xp.interp(
            here.profile.points, here.profile.edges, xp.append(is_break[-1:], is_break)
        )
        return xp.concatenate([slopes * (1 - shares[:, None]), -shares[:, None]], 1)

    def pairs(
        self, count: int, *, reaches_circle: bool = False, tolerance: float = PRECISE
    ) -> Pairs:
        like = unknown_pairs(count, self.blocks.sizes.shape[1])
        like = jax.tree.map(lambda v: v.astype(jax.dtypes.canonicalize_dtype(v.dtype)), like)
        largest = functools.partial(
            largest_multipliers,
            count=count,
            reaches_circle=reaches_circle and xp.on_host,
            tolerance=tolerance,
        )
        return hosted(largest, like, self.blocks, self._trivial())

    def pieces(self) -> Array:
        """Into how many each interval must be cut. The orbit's own mesh need not resolve a mode that it
        does not excite, and would damp it."""
        field, size = self.here.field, self.here.field.size
        matrices = -self.blocks.coefficients[
            DEGREE // 2 :: DEGREE, :size, OWN : OWN + 1 + field.delay_count, :size
        ]
        radians = hosted(highest_frequency, matrices[:, 0, 0, 0], matrices.swapaxes(1, 2))
        return xp.maximum(xp.ceil(xp.nan_to_num(radians) / _RADIANS), 1)

    def breaks_stay_together(self) -> Array:
        """Whether all the switches that change at one time still do after a small change of the state."""
        here = self.here
        features, reached = here.field.features, here.modes.are_reached
        if not features.may_slide:
            return xp.asarray(True)
        terms = here.terms()
        rows = terms.linearised(())[1].switches[DEGREE - 1 :: DEGREE]
        rows = rows / xp.sqrt(xp.sum(rows**2, -1))[..., None]
        leading = xp.take_along_axis(rows, xp.maximum(here.modes.leaders, 0)[:, None, None], 1)
        is_apart = abs(xp.sum(rows * leading, -1)) < 1 - epsilon() ** 0.5
        return ~xp.any(reached & is_apart & xp.any(reached & features.is_jump[None], 1)[:, None])


def _compared(variations: Variations, fine: Pairs, rough: Pairs) -> Multipliers:
    moduli = abs(fine.values)
    errors = xp.min(abs(fine.values[:, None] - rough.values[None]), 1) + fine.errors
    is_zero = (moduli < _SMALL) & (errors > _UNRESOLVED * moduli)
    order = xp.argsort(is_zero.astype(np.int32))
    return Multipliers(
        xp.where(is_zero, 0, fine.values)[order],
        (xp.where(is_zero, xp.maximum(errors, moduli), errors) / xp.maximum(moduli, 1))[order],
        xp.where(variations.breaks_stay_together(), fine.trivial_error, np.inf),
        variations.here.at_fixed_times(fine.ends, slice(-1, None))[order],
        np.int32(variations.here.profile.count),
    )


def resolving(variations: Variations) -> Variations:
    """On a mesh that resolves every mode that could be unstable. For the host."""
    pieces, profile = variations.pieces(), variations.here.profile
    if pieces.sum() * variations.blocks.coefficients.size > _MOST_ENTRIES * profile.count:
        return variations.on(profile._replace(nodes=np.nan * profile.nodes))
    return (
        variations
        if np.all(pieces == 1)
        else variations.on(profile.cut_unevenly(pieces.astype(int)))
    )


def _first(pairs: Pairs, count: int) -> Pairs:
    return Pairs(
        pairs.values[:count], pairs.errors[:count], pairs.trivial_error, pairs.ends[:count]
    )


def _refined(
    variations: Variations, rough: Pairs, count: int, wanted: float, spare: int = 0
) -> Multipliers:
    """The mesh is halved until the first `count` agree with those of the last. For the host.

    A `spare` few are computed too, in case the order changes.
    """
    best = None
    for _ in range(_MOST_HALVINGS):
        variations = variations.on(variations.here.profile.cut(2))
        fine = variations.pairs(count + spare)
        found = _compared(variations, _first(fine, count), rough)
        gains, rough = best is None or found.error < best.error / 4, fine
        best = found if best is None or found.error < best.error else best
        has_room = 2 * variations.blocks.coefficients.size <= _MOST_ENTRIES
        if not (gains and has_room and np.max(best.errors) > wanted):
            break
    assert best is not None
    return best


def spectrum_of(variations: Variations, count: int | None = None) -> Multipliers:
    """So many nontrivial multipliers; by default the leading few, and on the host all that are unstable."""
    wanted = LEADING - variations.here.field.is_autonomous if count is None else count
    if not xp.on_host:
        is_resolved, rough = xp.all(variations.pieces() <= 2), variations.pairs(wanted + 2)
        variations = variations.on(variations.here.profile.cut(2))
        found = _compared(variations, variations.pairs(wanted), rough)
        return found._replace(floor=xp.where(is_resolved, found.floor, np.inf))
    variations = resolving(variations)
    rough = variations.pairs(wanted + 2, reaches_circle=count is None)
    if count is None:
        # The last is within the circle, which shows that none outside is missing.
        wanted = max(
            wanted, min(int(np.sum(abs(rough.values) > 1 - _CLEAR)) + 2, len(rough.values))
        )
    return _refined(variations, rough, wanted, by_precision(*_WANTED_ERROR), 2)


def rough_spectrum(variations: Variations) -> Multipliers:
    """The leading few and all that are unstable. Only those near the unit circle are accurate. For the host."""
    variations = resolving(variations)
    rough = variations.pairs(LEADING // 2, reaches_circle=True, tolerance=_ROUGH)
    found, moduli = _compared(variations, rough, rough), abs(rough.values)
    if not np.any(abs(moduli - 1) < by_precision(_CLEAR, 10 * _CLEAR)):
        return found
    count = int(np.sum(moduli > _NEAR))
    near = _refined(variations, rough, count, by_precision(*_ROUGH_ERROR))
    joined = lambda name: np.concatenate([getattr(near, name), getattr(found, name)[count:]])
    return near._replace(**{name: joined(name) for name in ("values", "errors", "vectors")})


def logarithms(values: Array) -> Array:
    """Of multipliers, which may be zero."""
    return join_complex(xp.log(abs(values)), xp.where(values == 0, real(0), xp.angle(values)))
