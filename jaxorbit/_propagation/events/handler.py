"""What a shot does about events, narrow features and angles. Times are shares of its period."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select
from jaxorbit._backend.effort import is_long
from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import epsilon
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot, write
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._propagation.events.held import NONE, Held, Mode, hold
from jaxorbit._propagation.events.modes import Crossing, cross, jump, margin, settle
from jaxorbit._propagation.events.on_host import linearised_jump
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.runge_kutta.bundle import BundleStepper, field_in, with_tangents
from jaxorbit._propagation.runge_kutta.defect import Defect, step_defect
from jaxorbit._propagation.runge_kutta.monitor import Monitor, StepCheck, check_step

# A reset this close to the end of the period may belong before it or after it.
CLOSING_WINDOW = 0.1
# A node this close to a reset could end up on the wrong side of it, and so is chained.
_NODE_WINDOW = 0.02


class Closing(NamedTuple):
    """The reset that is nearest to the end of a shot.

    The gap of an orbit that starts right after a reset would jump as that reset passes the end of
    the period. So one that is still to come is brought forward, if the goal lies beyond it.
    """

    # When it is, less 1; positive if it was brought forward, and minus infinity if there is none.
    lag: Array
    goal_is_beyond: Array
    # Where the shot ends if nothing is brought forward.
    true_end: Array
    # How soon after the last step the next reset is due.
    next_delay: Array
    # How much later it would be, for each column of the bundle.
    delays: Array

    @classmethod
    def first(cls, bundle: Array) -> "Closing":
        infinity = np.asarray(np.inf, bundle.dtype)
        return cls(
            -infinity, np.False_, bundle[:, 0], infinity, np.zeros(bundle.shape[1], bundle.dtype)
        )

    def is_near(self, time: Array) -> Array:
        return (time - (1 + self.lag) < _NODE_WINDOW) | (self.next_delay < _NODE_WINDOW)


class EventHandler(NamedTuple):
    """A bundle may have further rows below the field's own, which no event changes."""

    stepper: BundleStepper
    inputs: Array
    accuracy: Accuracy
    goal: Array | None
    has_tangents: bool

    @property
    def _slots(self) -> tuple[Slot, ...]:
        return getattr(self.stepper.field, "slots", ())

    def _field(self, shared: PyTree, inputs: Array) -> Dynamics:
        return write(field_in(shared), self._slots, inputs[1:])

    def _on_step(self, function: Callable, held: BundleStepper, *step: Array) -> PyTree:
        """`step` is its start, its length, the states before and after, and then other arrays."""

        def one_lane(shared: PyTree, z: Array, time: Array, h: Array, *rest: Array) -> PyTree:
            field = self._field(shared, z)
            ends = (x[: field.size] for x in rest[:2])
            return function(field, z[0] * time, z[0] * h, *ends, z[0], *rest[2:])

        each = held.each_lane(one_lane, 1 + len(step))
        # An implicit step calls a library, which keeps the loop from being one native function.
        is_apart = held.scheme.is_implicit and held.lane_axes is None
        fuses = is_apart and is_long(field_in(held.shared).program.scalar_length)
        return (fused(each) if fuses else each)(held.shared, self.inputs, *step)

    def look(self, held: BundleStepper, *step: Array) -> StepCheck:
        return self._on_step(check_step, held, *step)

    def defect(self, held: BundleStepper, *step: Array) -> Defect:
        return self._on_step(step_defect, held, *step)

    def whole_turns(self, change: Array, x: Array) -> Array:
        def one_lane(shared: PyTree, z: Array, change: Array, x: Array) -> Array:
            field = self._field(shared, z)
            return whole_turns(
                change, jnp.pad(field.turns(x[: field.size]), (0, len(x) - field.size))
            )

        return self.stepper.each_lane(one_lane, 3)(self.stepper.shared, self.inputs, change, x)

    def after_step(
        self, monitor: Monitor, closing: Closing, check: StepCheck, is_kept: Array, time: Array
    ) -> tuple[Monitor, Closing]:
        closing = closing._replace(
            next_delay=select(is_kept, check.reset_delay, closing.next_delay)
        )
        if self.goal is None:
            return monitor, closing
        assert monitor.mode is not None
        assert check.next_reset is not None and check.reset_delay is not None
        is_near = is_kept & (time >= 1) & (check.reset_delay < CLOSING_WINDOW)
        pending = jnp.where(
            is_near & (monitor.mode.pending == NONE), check.next_reset, monitor.mode.pending
        )
        return monitor._replace(mode=monitor.mode._replace(pending=pending)), closing

    def _jumped(self, crossing: Crossing, time: Array, bundle: Array) -> tuple[Array, Array]:
        """The bundle past the event, and the event's delay for each of its columns."""
        if xp.on_host:
            return self._jumped_on_host(crossing, time, bundle)

        def one(x: Array, z: Array) -> Array:
            field = self._field(self.stepper.shared, z)
            after, delay = jump(field, crossing, z[0] * time, x[: field.size])
            return jnp.concatenate([after, x[field.size :], delay[None]])

        (size, columns), inputs = bundle.shape, len(self.inputs)
        if self.has_tangents:
            rows = with_tangents(
                one, bundle, self.inputs, np.eye(inputs, columns, 1 + size, bundle.dtype)
            )
        else:
            rows = jax.vmap(one, (1, None), 1)(bundle, self.inputs)
        return rows[:-1], rows[-1]

    def _jumped_on_host(
        self, crossing: Crossing, time: Array, bundle: Array
    ) -> tuple[Array, Array]:
        field = field_in(self.stepper.shared)
        at = lambda x: linearised_jump(field, self._slots, crossing, time, x, self.inputs)
        own, count = bundle[: field.size], len(self.inputs)
        if self.has_tangents:
            (value, jacobian), seeds = at(own[:, 0]), np.eye(count, own.shape[1] - 1, len(bundle))
            rows = np.column_stack([value, jacobian @ np.vstack([own[:, 1:], seeds])])
        else:
            rows = np.column_stack([at(x)[0] for x in own.T])
        return np.vstack([rows[:-1], bundle[field.size :]]), rows[-1]

    def settle(
        self, monitor: Monitor, time: Array, bundle: Array, closing: Closing | None, scale: Array
    ) -> tuple[Monitor, Array, Closing | None]:
        """Read the mode, or take the bundle through the event that is pending."""
        assert monitor.mode is not None
        field, period = self._field(self.stepper.shared, self.inputs), self.inputs[0]
        field = field.compact() if xp.on_host else field
        t, x, scale = period * time, bundle[: field.size, 0], scale[: field.size]
        accuracy = self.accuracy._replace(scale=scale)

        def apply(held: Held, carry: tuple) -> tuple[Mode, tuple]:
            if closing is None:
                crossing = cross(held, t, x, period, accuracy)
                return crossing.after, (self._jumped(crossing, time, bundle)[0], None)
            crossing = cross(held, t, x, period, accuracy, 2 * CLOSING_WINDOW * (time >= 1))
            (jumped, delays), lag = (
                self._jumped(crossing, time, bundle),
                time - 1 + crossing.delay / period,
            )
            is_beyond = np.False_
            if (goal := self.goal) is not None:

                def miss(mode: Mode, y: Array) -> Array:
                    gap = y + (1 - time) * period * hold(field, mode)(t, y) - goal[: field.size]
                    gap -= whole_turns(gap, angle_periods(field, y)) if field.angles else 0
                    return xp.sum((gap / scale) ** 2)

                # A reset that changes nothing has no side to be on the wrong one of.
                allowed = (1 + epsilon() ** 0.5) * miss(held.mode, x) + epsilon()
                is_beyond = miss(crossing.after, jumped[: field.size, 0]) < allowed
            is_early = lag > margin(self.accuracy.tolerance)
            # Several in a row may be brought forward.
            true_end = xp.where(is_early, bundle, jumped)[:, 0]
            true_end = xp.where(
                closing.lag > margin(accuracy.tolerance), closing.true_end, true_end
            )
            noted = Closing(lag, is_beyond, true_end, closing.next_delay, delays)
            taken = crossing.after, (jumped, select(crossing.is_reset, noted, closing))
            return select(is_early & ~is_beyond, (held.mode._replace(pending=NONE), carry), taken)

        tolerance = self.accuracy.tolerance
        mode, carry = settle(field, monitor.mode, t, x, period, tolerance, apply, (bundle, closing))
        return monitor._replace(mode=mode), carry[0], carry[1]
