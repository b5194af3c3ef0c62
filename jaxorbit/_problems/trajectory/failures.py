"""Why a simulation ended early."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_of
from jaxorbit._backend.precision import epsilon
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._propagation.shot import Plan, Shot

# What a field's rounding can make the defect, in units of `epsilon`.
_ROUNDING = 1e4

_ADVICE = {
    RESULTS.nonfinite: (
        "The solution blew up, or the equations gave NaN or infinity. Check the first state and "
        "the parameters, or end `ts` sooner."
    ),
    RESULTS.max_steps_reached: (
        "It takes too many steps. End `ts` sooner, or pass a larger `tol`. If the system is stiff, "
        "leave `solver` out; under `jit` or `vmap`, where stiffness is not noticed, pass "
        "`solver=jaxorbit.Radau9()`."
    ),
    RESULTS.hidden_jump: (
        "The field jumps where that cannot be located: in a callback, a `while_loop`, a sort, an "
        "`argmax`, an `arctan2` or a very steep sigmoid. Write the jump with `jax.numpy.where` on "
        "a comparison. Under `jit` or `vmap`, the cause may also be a very narrow feature."
    ),
}


def outcome(shot: Shot, plan: Plan) -> Array:
    """A member of `RESULTS`, for a shot that took the defect."""
    result = first_of(
        (shot.steps > plan.step_limit, RESULTS.max_steps_reached),
        (~shot.finished, RESULTS.nonfinite),
        otherwise=RESULTS.successful,
    )
    if (monitor := shot.monitor) is None:
        return result
    allowed = xp.maximum(100 * plan.accuracy.tolerance, _ROUNDING * epsilon())
    result = xp.where(
        shot.finished & (monitor.missed > allowed), np.int32(RESULTS.hidden_jump), result
    )
    return xp.where(monitor.trouble != RESULTS.successful, monitor.trouble, result)


def explanation(result: RESULTS, place: str = "") -> str:
    return f"The simulation stopped{place} ({result}). {_ADVICE.get(result, result.message)}"


def failure(result: RESULTS, time: float) -> OrbitError:
    shown = np.format_float_positional(time, 6, fractional=False, trim="-")
    return OrbitError(explanation(result, f" just after t = {shown}"))
