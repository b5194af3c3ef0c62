"""The decisions at the end of a solve. Each is a function of a few relative numbers."""

import math
from typing import NamedTuple

from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_of
from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._dynamics.results import RESULTS

# Each check tightens the mesh at least five times, so these reach the limit of rounding. After the
# first few, one that does not halve the error ends them.
_MAX_VERIFICATIONS, _HOPEFUL_VERIFICATIONS = 8, 4
# A tighter mesh moves the solution, so the first checks need not show the steps shrinking.
_MOVING_VERIFICATIONS = 2
# An old Jacobian serves if each step with it gains at least this factor, and is no longer than this.
_CONTRACTION, _LONGEST_STEP = 30, 1e-2
# A residual, or a difference between the two meshes, within this multiple of `tol` is in keeping
# with it.
_SLACK, _NEAR_MISS = 100, 10
# The mesh explains a residual of up to this many times the difference between its two halves.
_MESH_SHARE = 4
# What one period, and one evaluation of the field, can gather in rounding errors.
_PERIOD_ROUNDING, _FIELD_ROUNDING = 1e4, 1e3
# A field that differs by this much one period on does not repeat, whatever `tol` is.
_LARGEST_DEFECT = 1e-2
# With `steps` given, an orbit less accurate than this is an artefact of the mesh.
_ARTEFACT = 0.1
# A tighter mesh aims at this share of `tol`, by a factor within these bounds.
_AIM, _TIGHTEST, _LOOSEST = 1 / 8, 0.01, 0.2
# Noise varies by this factor from check to check.
_NOISE_SCATTER = 4
# Rounding parts two meshes by one to three of its errors, and by more only over thousands of steps.
_FEW_ROUNDINGS = 10
# In 64 and 32 bits. More noise would leave too few digits to call a path an orbit.
LARGEST_NOISE = 1e-4, 1e-2
# Enough to change the size of every step.
_RELAXED = 2
# Then no step is longer than 1e-4 of the period.
MOST_REFINEMENTS = 2


class Check(NamedTuple):
    """What one pass without tangents has shown."""

    residual: Array
    # The Newton correction that the pass asks for, and the error that this implies.
    correction: Array
    error: Array
    # How far the ends move when every step is halved.
    mesh_gap: Array
    tol: Array
    # Whether the field has no divergence, as in mechanics without friction.
    keeps_volume: Array
    # See `measure`.
    most_noise: Array | float = 0.0
    # The `mesh_gap` in rounding errors, each component in its own.
    gap_in_roundings: Array | float = math.inf


def trusts_jacobian(contraction: Array) -> Array:
    """`contraction` is the share of an error that a step with the old Jacobian leaves."""
    return contraction < 1 / _CONTRACTION


def estimated_error(correction: Array, *, is_fitted: bool, order: int) -> Array:
    # Halving the steps removes most of the error, but only half of it where the field jumps.
    return correction * (2 if is_fitted else 1 / (1 - 2.0**-order))


def judge(check: Check, *, is_fitted: bool) -> tuple[Array, Array]:
    """Whether the orbit closes, and whether it is also accurate enough."""
    if not is_fitted:
        # No residual vanishes on a mesh that breaks a conservation law.
        closes = check.residual < xp.maximum(_SLACK * check.tol, _MESH_SHARE * check.mesh_gap)
        return closes, closes & (check.error < _ARTEFACT)
    closes = check.residual < xp.maximum(_SLACK * check.tol, _PERIOD_ROUNDING * epsilon())
    # The check means nothing unless the finer mesh is itself good to `tol`.
    return closes, (check.error <= check.tol) & (check.mesh_gap <= _SLACK * check.tol)


def has_missed_feature(area: Array, check: Check) -> Array:
    """`area` is the most that a step may have passed over. It may be many times what a grid shows."""
    return area > xp.maximum(check.tol, _FIELD_ROUNDING * epsilon()) + check.most_noise


def blames_mesh(check: Check) -> Array:
    """Otherwise it is the iteration that falls short, and a tighter mesh would not help."""
    return (check.residual < _MESH_SHARE * check.mesh_gap) | (check.error <= check.tol)


def is_noisy(check: Check) -> Array:
    """Whether rounding alone could be what parts the two meshes."""
    return check.gap_in_roundings < _FEW_ROUNDINGS


def has_met_rounding(verifications: Array, check: Check, least_gap: Array) -> Array:
    """Whether a tighter mesh has failed to bring its two halves closer. More steps only add to that."""
    is_telling = (verifications > _MOVING_VERIFICATIONS) | is_noisy(check)
    return is_telling & (check.mesh_gap > least_gap / 2)


def is_field_noise(check: Check, error_before: Array) -> Array:
    """Whether the error has stopped falling, at a size that rounding in the field can explain.

    Fast rates that nearly cancel leave such noise in every step, however short.
    """
    is_small = noisy_error(check, error_before) < check.most_noise
    return is_small & (check.error > error_before / _NOISE_SCATTER)


def is_magnified_rounding(check: Check, error_before: Array) -> Array:
    """Whether two meshes agree to rounding, so that the error is what a slow mode makes of that."""
    is_small = noisy_error(check, error_before) < by_precision(*LARGEST_NOISE)
    return is_small & (check.gap_in_roundings < _PERIOD_ROUNDING)


def noisy_error(check: Check, error_before: Array) -> Array:
    """Each check is then one sample of the noise, and may be small by chance."""
    return 2 * xp.maximum(xp.maximum(check.error, error_before), check.mesh_gap)


def is_member_of_family(check: Check) -> Array:
    """Whether the orbit closes, and rounding only leaves in doubt which of a family it is.

    A conservative system has whole families of orbits, along which closure barely varies. A shift
    that small along one is a shift off it of second order, and so within `tol`.
    """
    closes = (check.residual <= check.tol) & (check.mesh_gap <= _SLACK * check.tol)
    return check.keeps_volume & closes & (check.error**2 < check.tol)


def is_worth_another_check(
    verifications: Array, check: Check, error_before: Array, in_rounding: Array
) -> Array:
    hopeless = (verifications > _HOPEFUL_VERIFICATIONS) & (check.error > error_before / 2)
    # Near the limit of rounding, the next step may well land closer.
    hopeless = xp.where(in_rounding, check.residual > _NEAR_MISS * check.tol, hopeless)
    return ~hopeless & (verifications < _MAX_VERIFICATIONS)


def old_jacobian_serves(check: Check, last_step: Array, verifications: Array) -> Array:
    """`verifications` counts this pass, and is zero unless the mesh is to blame."""
    contracts = (last_step == 0) | (check.correction * _CONTRACTION < last_step)
    contracts |= (verifications > 0) & (verifications <= _MOVING_VERIFICATIONS)
    return contracts & (check.correction < _LONGEST_STEP)


def field_repeats(defect: Array, tol: Array) -> Array:
    allowed = _SLACK * xp.maximum(tol, _FIELD_ROUNDING * epsilon())
    return defect <= xp.minimum(allowed, _LARGEST_DEFECT)


def next_mesh(mesh_tolerance: Array, check: Check, in_rounding: Array) -> Array:
    """The next check needs another mesh than this one, which the step is about to fit: a tighter
    one, or at the limit of rounding a looser one."""
    factor = xp.clip(_AIM * check.tol / check.error, _TIGHTEST, _LOOSEST)
    for_gap = xp.maximum(0.1 * _SLACK * check.tol / check.mesh_gap, _TIGHTEST)
    # Steps that aim below the rounding errors chase noise, and grow as many as the mesh is tight.
    factor = xp.clip(1 / check.gap_in_roundings, xp.minimum(factor, for_gap), _LOOSEST)
    factor = xp.where(blames_mesh(check), factor, _LOOSEST)
    is_tightest = in_rounding | (mesh_tolerance < 2 * epsilon())
    return xp.fmax(mesh_tolerance * xp.where(is_tightest, _RELAXED, factor), epsilon())


def verdict(
    *,
    at_rest: Array,
    closes: Array,
    repeats: Array,
    verified: Array,
    passed: Array,
    goes_on: Array,
    exhausted: Array,
) -> Array:
    """The result; also `successful` for a solve that goes on."""
    return first_of(
        (at_rest, RESULTS.equilibrium),
        (closes & ~repeats, RESULTS.not_periodic),
        (goes_on | (verified & passed & repeats), RESULTS.successful),
        (verified & closes, RESULTS.inaccurate),
        (exhausted, RESULTS.max_iterations_reached),
        otherwise=RESULTS.stalled,
    )
