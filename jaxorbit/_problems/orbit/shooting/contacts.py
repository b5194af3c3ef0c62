"""What a solve does about events: one at the orbit's very start, and those that it cannot pass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import real
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import at_last, target
from jaxorbit._propagation.curve import Curve, clearance
from jaxorbit._propagation.events.handler import CLOSING_WINDOW
from jaxorbit._propagation.events.modes import GRAZE, margin
from jaxorbit._propagation.shot import Shot

# A solve that fails with a contact this near to a graze has failed because of it.
_NEAR_GRAZE = 100 * GRAZE
# The share of the period by which a start may fall short of the surface that it has landed on.
_SHORT_OF_RESET = 0.02


class Contact(NamedTuple):
    """What a shot has met. See `Monitor`, `Mode` and `Closing` for the meanings."""

    trouble: Array
    clearance: Array
    # Zero if no reset is near the end, or the start lies before it.
    lag: Array
    # Whether the shot has ended past a reset that the start lies before; and where it ended.
    has_overrun: Array
    true_end: Array
    # How the reset's delay changes with the start and the period. Zero where that is not known.
    lag_slopes: Array

    @classmethod
    def blank(cls, problem: Problem) -> "Contact | None":
        if problem.field.features.is_plain:
            return None
        start, trouble = problem.start, np.int32(RESULTS.successful)
        return cls(trouble, real(np.inf), real(0), np.False_, start, real(np.zeros(len(start) + 1)))


def contact_of(shot: Shot, grid: SegmentGrid) -> Contact | None:
    monitor, closing, end = shot.monitor, shot.closing, at_last(grid, shot.ends)
    if monitor is None:
        return None
    clearance = real(np.inf) if monitor.mode is None else monitor.mode.clearance
    slopes = real(np.zeros(len(end) + 1))
    if closing is None:
        return Contact(monitor.trouble, clearance, real(0), np.False_, end, slopes)
    is_near = shot.finished & (closing.lag > -CLOSING_WINDOW)
    lag = xp.where(is_near & closing.goal_is_beyond, closing.lag, 0)
    end = select(is_early(lag, grid), closing.true_end, end)
    if len(closing.delays) == len(end) + 2:
        slopes = xp.where((lag != 0) & (grid.times[1] >= 1), closing.delays[1:], 0)
    return Contact(monitor.trouble, clearance, lag, is_near & ~closing.goal_is_beyond, end, slopes)


def is_early(lag: Array, grid: SegmentGrid) -> Array:
    """Whether the start has had a reset that is not yet due, and so is no state of the orbit."""
    return lag > margin(grid.accuracy.tolerance)


def goal(problem: Problem, unknowns: Unknowns) -> Array | None:
    return (
        target(problem, unknowns.nodes[0], unknowns.scalars) if problem.field.has_resets else None
    )


def may_lock(problem: Problem) -> bool:
    """Whether a start that is just after a reset is moved onto it, which then sets the phase."""
    return problem.field.has_resets and problem.has_phase_condition and problem.constraints is None


def may_cross_over(problem: Problem) -> bool:
    """Whether the start may be replaced by the end, to bring it to the other side of a reset."""
    is_held = (
        problem.formulation.fixed or problem.planes is not None or problem.symmetry is not None
    )
    return problem.field.has_resets and not is_held


@Kernel
def _not_before_reset(field: Dynamics, x: Array, period: Array, has_landed: Array) -> Array:
    """`x`, moved onto the surface of a reset that it has already had and is a little short of.

    That is taken to be so if the reset leaves states on its surface, heading the way `x` does;
    or either way, if `x` is known to have landed.
    """

    def guards(x: Array) -> tuple[Array, Array]:
        whens = lambda x: jnp.stack([when for when, _, _ in field.resets(0, x)])
        return jax.jvp(whens, (x,), (field(0, x),))

    def nearer(index: int, x: Array) -> Array:
        values, slopes = guards(x)
        delays, (_, landings, provided) = -values / slopes, map(jnp.stack, zip(*field.resets(0, x)))
        # `jnp.diagonal` cannot be part of a native function.
        own = lambda matrix: jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), 1)
        after, headings = map(own, jax.vmap(guards)(landings))
        is_due = provided & (slopes * np.array(field.features.reset_directions) >= 0)
        is_due &= (delays > 0) & (delays < _SHORT_OF_RESET * period)
        is_had = (abs(after) <= 2 * abs(values)) & (has_landed | (headings * slopes > 0))
        return x + jnp.max(jnp.where(is_due & is_had, delays, 0)) * field(0, x)

    return jax.lax.fori_loop(0, 3, nearer, x)


def onto_reset(
    problem: Problem, before: Unknowns, unknowns: Unknowns, contact: Contact
) -> Unknowns:
    """The unknowns moved along the flow by the lag, so that the start is right after the reset.

    `contact` was met from those `before`.
    """
    field, _, period = problem.resolve(unknowns.scalars)
    change = xp.append(
        unknowns.nodes[0] - before.nodes[0], period - problem.resolve(before.scalars)[2]
    )
    delay = contact.lag * period + xp.where(
        contact.lag != 0, xp.sum(contact.lag_slopes * change), 0
    )
    nodes = unknowns.nodes + delay * rates(field, 0, unknowns.nodes)
    start = _not_before_reset(field, nodes[0], period, contact.lag != 0)
    return unknowns._replace(nodes=xp.concatenate([start[None], nodes[1:]]))


def is_grazing(curve: Curve) -> bool:
    """Whether a graze is near enough to explain why no orbit is found beyond `curve`."""
    return curve.field.features.has_events and bool(clearance(curve) < 3 * _NEAR_GRAZE)


def explained(result: Array, contact: Contact | None) -> Array:
    """`result`, unless an event is the truer cause of a failure, or spoils a success."""
    if contact is None:
        return result
    is_vague = (result == RESULTS.stalled) | (result == RESULTS.nonfinite)
    is_vague |= (result == RESULTS.inaccurate) | (result == RESULTS.max_iterations_reached)
    grazes = (is_vague & (contact.clearance < _NEAR_GRAZE)) | (result == RESULTS.successful) & (
        contact.clearance < GRAZE
    )
    result = select(grazes, np.int32(RESULTS.grazing), result)
    return select(is_vague & (contact.trouble != RESULTS.successful), contact.trouble, result)
