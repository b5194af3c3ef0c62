"""The field and its derivatives at many points, by a few kernels of one size each."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import Kernel, Static, in_pieces
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._backend.progress import heartbeat
from jaxorbit._delays.mesh import Profile, Stencil
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.features import rate_at, switches_at
from jaxorbit._dynamics.parameters import Slot

# The host evaluates up to so many points in one call, which returns up to so many numbers.
_MOST_ROWS, _MOST_NUMBERS = 512, 2**19


class Outputs(NamedTuple):
    """For each point. Derivatives have one more axis."""

    rates: Array
    delays: Array
    switches: Array
    forcing_period: Array

    @classmethod
    def of(cls, field: DelayDynamics, rows: Array) -> "Outputs":
        rates, delays = field.size, field.size + field.delay_count
        return cls(rows[:, :rates], rows[:, rates:delays], rows[:, delays:-1], rows[:, -1])


def _outputs(field: DelayDynamics, marks: Array, t: Array, z: Array) -> Array:
    forcing = field.declared_forcing_period() if field.is_forced else jnp.ones((), z.dtype)
    if not field.features.has_events:
        return jnp.append(field.part(field.program.outputs[0], t, z), forcing)
    switches = switches_at(field, marks, t, z).value
    return jnp.concatenate([rate_at(field, marks, t, z), switches, forcing[None]])


@Kernel
def _values(field: DelayDynamics, marks: Array, ts: Array, zs: Array) -> Array:
    return jax.vmap(functools.partial(_outputs, field))(marks, ts, zs)


@Kernel
def _sides(field: DelayDynamics, marks: Array, ts: Array, zs: Array) -> Array:
    switches = jax.vmap(functools.partial(switches_at, field))(marks, ts, zs)
    return jnp.stack([switches.value, switches.lower, switches.upper], 1)


@Kernel
def _jacobians(slots: Static, field: DelayDynamics, marks: Array, ts: Array, zs: Array) -> Array:
    """By the time, the arguments and the parameters; and then the values, as one more column."""
    values = _parameters.read(field, slots.value)

    def at_point(marks: Array, t: Array, z: Array) -> Array:
        def outputs(inputs: Array) -> tuple[Array, Array]:
            moved = _parameters.write(field, slots.value, inputs[1 + len(z) :])
            return (_outputs(moved, marks, inputs[0], inputs[1 : 1 + len(z)]),) * 2

        inputs = jnp.concatenate([t[None], z, values], dtype=z.dtype)
        jacobian, value = jax.jacfwd(outputs, has_aux=True)(inputs)
        return jnp.concatenate([jacobian, value[:, None]], 1)

    return jax.vmap(at_point)(marks, ts, zs)


def _rows(field: DelayDynamics, columns: int) -> int:
    outputs = field.size + field.delay_count + len(field.features.is_jump)
    return int(np.clip(_MOST_NUMBERS // (outputs * columns), 1, _MOST_ROWS))


def _at_each(kernel: Callable, rows: int, *arrays: Array) -> Array:
    if not xp.on_host:
        return kernel(*arrays)
    heartbeat()
    return in_pieces(kernel, *map(real, arrays), rows=rows)


def _for_kernels(field: DelayDynamics) -> DelayDynamics:
    return field.compact() if xp.on_host else field


def prepare(field: DelayDynamics, slots: tuple[Slot, ...]) -> None:
    """Start compiling the kernels, side by side."""
    width, field = (1 + field.delay_count) * field.size, field.compact()
    blank = lambda rows: (
        real(np.zeros(shape))
        for shape in ((rows, len(field.features.is_jump)), rows, (rows, width))
    )
    _jacobians.prepare(Static(slots), field, *blank(_rows(field, width)))
    _values.prepare(field, *blank(_rows(field, 1)))


def edge_reach(field: DelayDynamics) -> float:
    """So near an edge, a delayed time counts as on it. The slope may jump there, and Radau's points
    need the one from before."""
    return epsilon() ** 0.55 if field.features.has_events else 0.0


class Terms(NamedTuple):
    """A field's arguments at some times of an orbit."""

    field: DelayDynamics
    # They hold its switches; where NaN, those are as they fall.
    marks: Float[Array, "points switches"]
    ts: Float[Array, " points"]
    arguments: Float[Array, "points arguments"]
    # That of the delayed states.
    stencil: Stencil

    @classmethod
    def along(
        cls,
        field: DelayDynamics,
        profile: Profile,
        period: Array,
        points: Array,
        marks: Array | None = None,
        xs: Array | None = None,
    ) -> "Terms":
        """`xs` are the states at the `points`, if they are known."""
        xs = profile.at(points) if xs is None else xs
        if marks is None:
            marks = real(np.full((len(points), len(field.features.is_jump)), np.nan))
        arguments = xp.tile(xs, (1, 1 + field.delay_count))
        terms = cls(field, marks, points * period, arguments, None)  # type: ignore[arg-type]
        for _ in range(field.depth):
            times = points[:, None] - terms.values().delays / period
            stencil = profile.stencil(times, edge_reach(field))
            arguments = xp.concatenate([xs, profile.read(stencil).reshape(len(xs), -1)], 1)
            terms = terms._replace(arguments=arguments, stencil=stencil)
        return terms

    def _by(self, kernel: Callable, columns: int) -> Array:
        bound = functools.partial(kernel, _for_kernels(self.field))
        return _at_each(bound, _rows(self.field, columns), self.marks, self.ts, self.arguments)

    def values(self) -> Outputs:
        return Outputs.of(self.field, self._by(_values, 1))

    def sides(self) -> Float[Array, "points 3 switches"]:
        """The value of each switch, and the lower and upper bound of the side that it is held on."""
        return self._by(_sides, 1)

    def linearised(self, slots: tuple[Slot, ...]) -> tuple[Outputs, Outputs]:
        """The values, and their derivatives by the time, the arguments and the parameters."""
        both = self._by(functools.partial(_jacobians, Static(slots)), self.arguments.shape[1])
        return Outputs.of(self.field, both[..., -1]), Outputs.of(self.field, both[..., :-1])
