"""What follows an iteration. Each decision is a function of a few numbers, in scaled units."""

from typing import NamedTuple

from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_of
from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._dynamics.results import RESULTS

# By then the damping has grown ten million times, and the step is nothing.
_MAX_REJECTIONS = 8
# The residual must fall to this share of its record within so many iterations.
_IMPROVEMENT, _PATIENCE = 0.9, 12
# A residual of this many rounding errors cannot fall further.
_ROUNDING_ERRORS = 20
# The iteration may leave this share of `tol`; the rest is for the mesh.
_ITERATION_SHARE = 1 / 20
# With a step this short and a residual this small, the last Jacobian serves to the end.
POLISH_STEP, _POLISH_RESIDUAL = 3e-4, 1e-2
# A step that is this many times the residual goes in a soft direction.
_SOFT = 5
# The error of a whole period is about the first multiple of the mesh's tolerance. A soft direction
# magnifies it further, up to the second.
_MESH_ERROR, _LARGEST_MESH_ERROR = 10, 500
# The error of a coarse mesh grows with its steps, and beyond this many, with their square, as an
# error in the energy turns into one in the timing. It is never taken to explain a residual above this.
_LINEAR_STEPS, _LARGEST_DOUBT = 25, 0.1
# A residual this many times the mesh's tolerance is not the mesh's doing.
_ABOVE_MESH = 1e3
# Once the start has moved this share of the orbit's size, the guess says nothing of the phase.
_FAR_FROM_GUESS = 0.25
# A path of more steps is taken to be stiff. If it misses its start by more than `_MISS`, it is
# run on to `_OVERSHOOT` times its period; one that returns before `_EARLY` has passed its start.
_STIFF_STEPS, _MISS, _OVERSHOOT, _EARLY = 500, 0.01, 1.05, 0.999
# No derivative leads to a reset that the path has yet to reach, so there it is run much further.
_OVERSHOOT_WITH_RESETS = 1.5
# Units are chosen again when the path has grown by this factor.
_OUTGROWN = 8
# A path runs away if it has shrunk to the first share of its units, its gap is the second share of
# its size, and it takes the third multiple of the last path's steps.
_SHRUNK, _OPEN, _DEARER = 0.5, 0.9, 1.5
# A period below this share of its guess is on its way to zero.
_COLLAPSE = 1e-3
# From a rough guess in chaos, each attempt finds an orbit about three times in four.
_MAX_RETRIES, _ITERATIONS_PER_ATTEMPT = 2, 30
# A forced guess is tried again after so many periods, for a strong and for a weak damping.
_SETTLING_PERIODS = 4, 48


class Convergence(NamedTuple):
    """Where the iteration stands after its latest trial."""

    # The largest entry of the residual at the accepted point, and of the step proposed from it.
    residual: Array
    step: Array
    # The step before that, or zero if it was rejected or is not known.
    last_step: Array
    rejections: Array
    iterations_since_record: Array
    steps: Array
    mesh_tolerance: Array
    fine_tolerance: Array
    tol: Array
    # See `measure`.
    most_noise: Array | float = 0.0

    @property
    def accepted(self) -> Array:
        return self.rejections == 0

    @property
    def is_coarse(self) -> Array:
        return self.mesh_tolerance > self.fine_tolerance

    @property
    def mesh_error(self) -> Array:
        """What the errors of a period's steps may add up to."""
        return self.mesh_tolerance * self.steps * xp.maximum(self.steps / _LINEAR_STEPS, 1)

    @property
    def nearly_closed(self) -> Array:
        """Steps also shrink at a minimum that is no solution, but there the residual is larger."""
        return self.residual < xp.maximum(by_precision(1e-4, 1e-2), _SOFT * self.tol)


def beats_record(residual: Array, record: Array) -> Array:
    return residual < _IMPROVEMENT * record


def has_stalled(now: Convergence) -> Array:
    """Whether further iterations on this mesh would gain nothing."""
    gives_up = (now.rejections >= _MAX_REJECTIONS) | (now.iterations_since_record >= _PATIENCE)
    at_minimum = (now.step < now.tol) & ~now.nearly_closed
    # Steps that no longer lower a residual of the mesh's own size only drift along soft directions.
    noise = xp.minimum(now.steps, _ABOVE_MESH) * now.mesh_tolerance + now.most_noise
    gives_up |= (now.iterations_since_record > 0) & (now.residual < noise) & ~now.is_coarse
    return gives_up | at_minimum | (now.residual < _ROUNDING_ERRORS * epsilon())


def has_settled(now: Convergence, *, is_fitted: bool) -> Array:
    """Whether the proposed step is the last that is needed."""
    if not is_fitted:
        return now.step < now.tol
    # It leaves an error that the last two steps predict.
    rate = xp.where(now.last_step > 0, (now.step / now.last_step) ** 2, 1)
    left = now.step * xp.where(now.accepted, xp.clip(rate, now.step, 1), 1)
    return left < _ITERATION_SHARE * now.tol


def leaves_coarse_mesh(now: Convergence, stalled: Array) -> Array:
    # In a soft direction, the coarse mesh's own error would ask for a long step.
    mesh_error = xp.minimum(_MESH_ERROR * now.step / now.residual, _LARGEST_MESH_ERROR)
    chases_mesh = (now.step > _SOFT * now.residual) & (
        now.residual < now.mesh_tolerance * mesh_error
    )
    is_done = (now.step < POLISH_STEP) | stalled | chases_mesh
    return now.is_coarse & (now.residual < _POLISH_RESIDUAL) & is_done


def may_close_already(now: Convergence, growth: Array | float = 0) -> Array:
    """Whether the coarse mesh alone may be why a guess misses. A step on it would spoil the guess.

    An unstable path magnifies the mesh's error by its `growth`, until it misses by any amount.
    """
    doubt = xp.maximum(
        xp.minimum(now.mesh_error, _LARGEST_DOUBT), growth * now.mesh_tolerance * _MESH_ERROR
    )
    return now.is_coarse & (now.residual < doubt)


def mesh_for_family(now: Convergence) -> Array:
    """A conservative orbit turns any error of the mesh into a long step along its family. So the
    mesh for a good guess of one is as tight from the start as its many steps will call for."""
    excess = xp.clip((now.steps / _LINEAR_STEPS) ** 2, 1, _ABOVE_MESH).astype(now.tol.dtype)
    return xp.minimum(
        now.fine_tolerance, xp.maximum(now.fine_tolerance / excess, _ABOVE_MESH * epsilon())
    )


def is_ready_to_verify(now: Convergence, stalled: Array, *, is_fitted: bool) -> Array:
    return ~now.is_coarse & (has_settled(now, is_fitted=is_fitted) | stalled) & now.nearly_closed


def step_is_real(now: Convergence) -> Array:
    """A step that only chases the error of a coarse mesh could drift along a family."""
    above_mesh = (now.residual > _MESH_ERROR * now.mesh_tolerance) | (now.last_step > 0)
    return (now.step < _SOFT * now.residual) & above_mesh


def releases_phase(now: Convergence, residual_before: Array, distance_from_guess: Array) -> Array:
    """The plane through the guess may miss the orbit, or contradict a constraint.

    `residual_before` is infinite after a restart.
    """
    is_slow = (now.accepted & (now.residual > residual_before / 2)) | (now.rejections > 1)
    is_slow &= now.residual > _ABOVE_MESH * now.mesh_tolerance + now.most_noise
    return is_slow | (distance_from_guess > _FAR_FROM_GUESS)


def is_stiff(steps: Array) -> Array:
    return steps > _STIFF_STEPS


def aim(
    may_miss: Array,
    has_overshot: Array,
    residual: Array,
    return_time: Array,
    *,
    has_resets: bool = False,
) -> tuple:
    """Whether the next iteration overshoots the period, and the factor to apply to it now.

    If a stiff orbit starts near a jump, a period that is right to five digits can end on the
    wrong side of it, where no derivative points the way. So look for the nearest return instead.
    """
    overshoots = may_miss & (residual > _MISS)
    has_passed = has_overshot | (may_miss & (return_time < _EARLY))
    return overshoots, xp.where(
        overshoots,
        _OVERSHOOT_WITH_RESETS if has_resets else _OVERSHOOT,
        xp.where(has_passed, return_time, 1),
    )


def has_outgrown(scale: Array, units: Array) -> Array:
    return xp.any(scale > _OUTGROWN * units)


def runs_away(now: Convergence, size: Array, steps_before: Array) -> Array:
    """Whether the gap falls only since the path moves out to where the motion creeps, as along a
    slow manifold. It is then an open arc, ever smaller and stiffer. `size` is in its units."""
    is_dearer = is_stiff(now.steps) & (now.steps > _DEARER * steps_before)
    return is_dearer & (size < _SHRUNK) & (now.residual > _OPEN * size)


def failure(
    *,
    too_many_steps: Array,
    share_of_guessed_period: Array,
    at_rest: Array,
    blew_up: Array,
    stuck: Array,
    exhausted: Array,
) -> Array:
    """Why to give up, the most telling cause first; `successful` to go on."""
    return first_of(
        (too_many_steps, RESULTS.max_steps_reached),
        (share_of_guessed_period < _COLLAPSE, RESULTS.period_collapsed),
        (at_rest, RESULTS.equilibrium),
        (blew_up, RESULTS.nonfinite),
        (stuck, RESULTS.stalled),
        (exhausted, RESULTS.max_iterations_reached),
        otherwise=RESULTS.successful,
    )


def _is_lost(result: Array) -> Array:
    """Whether a failure may be down to where the path started, and not to the problem."""
    is_lost = (result == RESULTS.stalled) | (result == RESULTS.equilibrium)
    return is_lost | (result == RESULTS.period_collapsed)


def tries_again(result: Array, retries: Array) -> Array:
    return _is_lost(result) & (retries < _MAX_RETRIES)


def settles_further(result: Array, periods: Array) -> Array:
    """Whether a forced solve that began so many `periods` along the motion moves on by one."""
    short, long = _SETTLING_PERIODS
    is_on_the_way = (periods > 0) & (periods != short) & (result == RESULTS.successful)
    return (_is_lost(result) | is_on_the_way) & (periods < long)


def is_crawling(iterations: Array, retries: Array) -> Array:
    return (retries < _MAX_RETRIES) & (iterations >= _ITERATIONS_PER_ATTEMPT * (retries + 1))


def staleness(now: Convergence) -> Array:
    """Roughly the relative error of the last Jacobian, once the proposed step is taken."""
    return xp.maximum(xp.maximum(now.step, now.residual), 3 * now.mesh_tolerance)
