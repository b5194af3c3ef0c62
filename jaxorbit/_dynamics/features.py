"""What a field holds that the mesh must respect: switches, resets and narrow features."""

import functools
from typing import NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxorbit._backend.arrays import tracing
from jaxorbit._backend.primitives import PLAIN_DEGREE, degrees, type_of
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.program import Program
from jaxorbit._dynamics.reading import Peak, Reading, Switch, Taint


class Observation(NamedTuple):
    """A field at one point, with each kind of thing that a `Reading` notes in one array."""

    rate: Array
    switches: Switch
    peaks: Peak
    steps: Array
    phases: Array


class Features(NamedTuple):
    """The same at every point. The resets are the last of the switches."""

    is_jump: np.ndarray
    reads_state: np.ndarray
    reset_directions: tuple[int, ...]
    has_sharp_features: bool
    # A polynomial in the state, the time and their sines can hide nothing, and needs no checks.
    is_plain: bool
    is_plain_in_time: bool
    # Whether each `to` and `provided` is that.
    has_plain_resets: bool
    # Whether a narrow feature could come from something that is not watched; and in time alone.
    is_opaque: bool
    has_opaque_forcing: bool
    has_kinked_layer: bool = False

    @property
    def has_events(self) -> bool:
        return len(self.is_jump) > 0

    @property
    def may_slide(self) -> bool:
        return bool(np.any(self.is_jump & self.reads_state))

    @property
    def needs_monitor(self) -> bool:
        return self.has_events or self.has_sharp_features


def _motion(program: Program) -> core.Jaxpr:
    """The jaxpr of the rate and of each reset's `when`."""
    rate, _, _, resets = program.outputs
    return program.part([rate, *(when for when, _, _ in resets.values())])


def _read(program: Program, marks: Array | None, inputs: list) -> tuple[Reading, Array]:
    reading = Reading(_motion(program), marks, inputs[-1])
    taints = [Taint.none] * (len(inputs) - 2) + [Taint.time, Taint.state]
    (rate, *whens), (_, *taints) = reading.read(inputs, taints)
    for when, taint in zip(whens, taints):
        reading.hold_reset(jnp.asarray(when), taint)
    return reading, rate


@functools.partial(jax.jit, static_argnums=0)
def _observe(program: Program, marks: Array | None, inputs: list) -> Observation:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        reading, rate = _read(program, marks, inputs)
        joined = lambda parts: jnp.concatenate([jnp.zeros(0, reading.dtype), *parts])
        columns = lambda kind, rows: kind(
            *(joined(r[k] for r in rows) for k in range(len(kind._fields)))
        )
        switches, peaks = columns(Switch, reading.switches), columns(Peak, reading.peaks)
        return Observation(rate, switches, peaks, joined(reading.steps), joined(reading.phases))


def observe(field: Function, marks: Array | None, t: ArrayLike, x: Array) -> Observation:
    """`marks` holds the field's switches; where it is NaN or None, they are as they fall."""
    inputs = [*field.captured, *field.leaves, jnp.asarray(t, x.dtype), x]
    return _observe(field.program, marks, inputs)


PLAIN = Features(np.zeros(0, bool), np.zeros(0, bool), (), False, True, True, True, False, False)


@functools.lru_cache(maxsize=256)
def features_of(program: Program) -> Features:
    directions = tuple(direction for _, direction in program.outputs[3])
    given = [0] * (len(program.jaxpr.invars) - 2) + [1, 1]
    if not directions and max(degrees(_motion(program), given)) <= PLAIN_DEGREE:
        return PLAIN
    readings = []
    shapes = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in map(type_of, program.jaxpr.invars)]
    with tracing(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        jax.eval_shape(lambda inputs: readings.append(_read(program, None, inputs)[0]), shapes)
    (reading,) = readings
    is_jump, reads_state = (
        np.array(values, bool) for values in (reading.is_jump, reading.reads_state)
    )
    is_opaque = bool(reading.unseen) or max(degrees(_motion(program), given, 1)) > PLAIN_DEGREE
    in_time = any(not taint & Taint.state for taint in reading.unseen)
    by_time = lambda outputs: max(degrees(program.part(outputs), [*given[:-1], 0]), default=0)
    effects = [reset[1:] for reset in program.outputs[3].values()]
    is_plain_in_time = by_time(program.outputs[::3]) <= PLAIN_DEGREE * (not directions)
    plainness = False, is_plain_in_time, by_time(effects) <= PLAIN_DEGREE, is_opaque, in_time
    return Features(
        is_jump, reads_state, directions, bool(reading.peaks), *plainness, reading.has_kinked_layer
    )
