"""Switches and resets, at which the algebraic components jump and the charges stay."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import epsilon
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._implicit.consistent import Transition, consistent_state, with_derivatives
from jaxorbit._implicit.dynamics import ImplicitDynamics
from jaxorbit._implicit.storage import Storage
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._propagation.events.held import NONE, Held, Mode, hold


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HeldImplicit(Held, ImplicitDynamics):
    def sides(self, t: ArrayLike, x: Array) -> tuple[Array, Storage]:
        own, t = self.held_sides(self.mode.marks), jnp.asarray(t, x.dtype)
        drive, storage = own(t, x)
        if self.splitting.algebraic or not self.features.may_slide:
            return drive, storage
        sliding = lambda: self.mass_times(own, t, x, self(t, x)) + self.charge_drift(own, t, x)
        return lax.cond(self.mode.surface != NONE, sliding, lambda: drive), storage

    @property
    def _may_jump(self) -> bool:
        return bool(self.splitting.algebraic) or self.has_charge

    def _transition(self, marks: Array, is_reset: Array, t: Array, x: Array) -> tuple:
        """What a reset gives is a state of the new mode."""
        free = ImplicitDynamics(self.leaves, self.captured, self.program, self.splitting)
        before = xp.where(is_reset, marks, self.mode.marks)
        return free, Transition(xp.asarray(t, x.dtype), x, before, marks)

    def landed(self, marks: Array, is_reset: Array, t: Array, x: Array) -> Array:
        return consistent_state(*self._transition(marks, is_reset, t, x)) if self._may_jump else x

    def entered(
        self, after: Mode, is_reset: Array, t: Array, x: Array, scale: Array
    ) -> tuple[Mode, Array]:
        if not self._may_jump:
            return after, x
        landing = self.landed(after.marks, is_reset, t, x)
        nudge = generic_direction(len(x)).astype(x.dtype) * scale
        own = hold(self, after)
        (old, _), (new, reach) = (own.guards_along(t, y, 0 * t, nudge) for y in (x, landing))
        noise = epsilon() ** 0.4 * abs(reach)
        # The jump may take the state out of the mode that caused it.
        is_lost = xp.any((new < -noise) & (abs(new - old) > noise)) | ~xp.all(xp.isfinite(landing))
        is_lost |= (after.surface != NONE) & bool(self.splitting.algebraic)
        trouble = xp.where(is_lost, np.int32(RESULTS.singular), after.trouble)
        return after._replace(trouble=trouble), landing

    def entering(
        self, after: Mode, is_reset: Array, t: Array, x: Array, landing: Array, order: int
    ) -> Array:
        if not self._may_jump:
            return x
        field, transition = self._transition(after.marks, is_reset, t, x)
        return with_derivatives(field, transition, landing, order)


@hold.register(ImplicitDynamics)
def _hold(field: ImplicitDynamics, mode: Mode) -> HeldImplicit:
    return HeldImplicit(field.leaves, field.captured, field.program, field.splitting, mode)
