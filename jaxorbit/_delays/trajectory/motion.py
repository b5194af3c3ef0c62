"""What a simulation follows: a field from a history, and perhaps a small change of both.

Times are counted from its start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.precision import epsilon
from jaxorbit._delays.mesh import Profile
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics.features import switches_at

# A history is interpolated through so many of its samples.
_NEIGHBOURS = 6

# From times to a row for each.
Past = Callable[[Array], Array]


class Constant(NamedTuple):
    """Unless the system has a history of its own, as a model file may."""

    x: Array

    def at(self, field: DelayDynamics, origin: Array, ts: Array) -> Array:
        return jax.vmap(field.history, (0, None))(ts, self.x)

    def start(self, origin: Array) -> Array:
        return self.x

    def first_time(self, origin: Array) -> Array | float:
        return -np.inf


class Sampled(NamedTuple):
    ts: Array
    xs: Array

    def at(self, field: DelayDynamics | None, origin: Array, ts: Array) -> Array:
        count, ts = min(_NEIGHBOURS, len(self.ts)), origin + ts
        first = jnp.clip(jnp.searchsorted(self.ts, ts) - count // 2, 0, len(self.ts) - count)
        places, is_own = first[:, None] + np.arange(count), np.eye(count, dtype=bool)
        knots = self.ts[places]
        gaps = jnp.where(is_own, 1, knots[:, :, None] - knots[:, None])
        weights = jnp.prod(jnp.where(is_own, 1, (ts[:, None] - knots)[:, None] / gaps), 2)
        return jnp.sum(weights[..., None] * self.xs[places], 1)

    def start(self, origin: Array) -> Array:
        return self.at(None, origin, jnp.zeros(1, origin.dtype))[0]

    def first_time(self, origin: Array) -> Array | float:
        """A state may be asked for a little earlier than the first sample, as one that is rounded is."""
        return self.ts[0] - origin - epsilon() ** 0.25 * (self.ts[1] - self.ts[0])


class Periodic(NamedTuple):
    profile: Profile
    period: Array

    def at(self, field: DelayDynamics | None, origin: Array, ts: Array) -> Array:
        return self.profile.at((origin + ts) / self.period)

    def start(self, origin: Array) -> Array:
        return self.at(None, origin, jnp.zeros(1, origin.dtype))[0]

    def first_time(self, origin: Array) -> Array | float:
        return -np.inf


History = Constant | Sampled | Periodic


class Rate(NamedTuple):
    value: Array
    arguments: Array
    delays: Array


class Motion(NamedTuple):
    field: DelayDynamics
    history: History
    origin: Array

    @property
    def own(self) -> "Motion":
        return self

    def start(self) -> Array:
        return self.history.start(self.origin)

    def before(self, ts: Array) -> Array:
        return self.history.at(self.field, self.origin, ts)

    def rate(self, t: Array, x: Array, past: Past) -> Rate:
        time, field = self.origin + t, self.field
        z = field.arguments(time, x, lambda delays: past(t - delays))
        both = field.part(field.program.outputs[0], time, z)
        return Rate(both[: field.size], z, both[field.size :])

    def sides(self, t: Array, z: Array) -> Float[Array, "2 jumps"]:
        """The bounds of the side that each jump of the field is on."""
        if not self.field.has_jumps:
            return jnp.zeros((2, 0), z.dtype)
        switches = switches_at(self.field, None, self.origin + t, z)
        return jnp.stack([switches.lower, switches.upper])[
            :, np.flatnonzero(self.field.features.is_jump)
        ]


class Varied(NamedTuple):
    """Its state is that of a motion, and then the change of that. So the steps resolve both."""

    # The motion as a function of some numbers; those; and their change.
    motion: Callable[[Array], Motion]
    numbers: Array
    change: Array

    @property
    def own(self) -> Motion:
        return self.motion(self.numbers)

    def _both(self, function: Callable[[Motion], Array]) -> Array:
        pair = jax.jvp(
            lambda numbers: function(self.motion(numbers)), (self.numbers,), (self.change,)
        )
        return jnp.concatenate(pair, -1)

    def start(self) -> Array:
        return self._both(Motion.start)

    def before(self, ts: Array) -> Array:
        return self._both(lambda motion: motion.before(ts))

    def rate(self, t: Array, x: Array, past: Past) -> Rate:
        def moved(share: Array) -> Rate:
            mixed = lambda xs: xs[..., : len(x) // 2] + share * xs[..., len(x) // 2 :]
            motion = self.motion(self.numbers + share * self.change)
            return motion.rate(t, mixed(x), lambda ts: mixed(past(ts)))

        rate, change = jax.jvp(moved, (jnp.zeros_like(t),), (jnp.ones_like(t),))
        return rate._replace(value=jnp.append(rate.value, change.value))
