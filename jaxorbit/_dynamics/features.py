"""What a field holds that the mesh must respect: switches, resets and narrow features."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.arrays import tracing
from jaxorbit._backend.packing import picked
from jaxorbit._backend.primitives import PLAIN_DEGREE, degrees, type_of
from jaxorbit._backend.values import namespace
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.program import Program
from jaxorbit._dynamics.reading import Reading, Switch, Taint, Watched


class Observation(NamedTuple):
    """A field at one point, with each kind of thing that a `Reading` notes in one array."""

    rate: Array
    switches: Switch
    watched: Watched
    # The rate and any outputs that the kind of system adds, as the program has them.
    sides: tuple = ()


class Peak(NamedTuple):
    """Something `exp(log)` that peaks where `value` has an extremum, unless that is a pole."""

    value: Array
    log: Array


def peaks_of(watched: Watched) -> Peak:
    bases, powers, exponents, sigmoids, _ = watched
    others = exponents, jnp.where(sigmoids < 0, sigmoids, -sigmoids)
    logs = lax.stop_gradient(powers) * jnp.log(abs(bases))
    return Peak(jnp.concatenate([bases, *others]), jnp.concatenate([logs, *others]))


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
    """The jaxpr of the rate, of each reset's `when`, and of any further outputs."""
    rate, _, _, resets, *further = program.outputs
    return program.part([rate, *(when for when, _, _ in resets.values()), *further])


def _read(program: Program, marks: Array | None, inputs: list) -> tuple[Reading, tuple]:
    reading = Reading(_motion(program), marks, inputs[-1])
    taints = [Taint.none] * (len(inputs) - 2) + [Taint.time, Taint.state]
    (rate, *rest), (_, *taints) = reading.read(inputs, taints)
    resets = len(program.outputs[3])
    for when, taint in zip(rest[:resets], taints):
        reading.hold_reset(jnp.asarray(when), taint)
    return reading, (rate, *rest[resets:])


def _joined(parts: Sequence[Array], dtype: np.dtype) -> Array:
    rows = [part.reshape(-1) for part in parts] or [np.zeros(0, dtype)]
    return namespace(rows).concatenate(rows)


class _Observer:
    """A field's reading, traced once. A call takes only the equations that it needs."""

    def __init__(self, program: Program, switches: int | None) -> None:
        """It takes marks if it is told the number of `switches`."""
        inputs = [
            jax.ShapeDtypeStruct(v.shape, v.dtype) for v in map(type_of, program.jaxpr.invars)
        ]
        marks = None if switches is None else jax.ShapeDtypeStruct((switches,), inputs[-1].dtype)

        def whole(marks: Array | None, inputs: list) -> Observation:
            reading, sides = _read(program, marks, inputs)
            self.is_jump, self.reads_state = reading.is_jump, reading.reads_state
            self.unseen, self.has_kinked_layer = reading.unseen, reading.has_kinked_layer
            joined = functools.partial(_joined, dtype=reading.dtype)
            columns = ([row[k] for row in reading.switches] for k in range(len(Switch._fields)))
            watched = Watched(*map(joined, reading.watched.values()))
            return Observation(sides[0], Switch(*map(joined, columns)), watched, sides)

        promotions = jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard")
        with tracing(), jax.core.eval_context(), promotions[0], promotions[1]:
            closed, self.shapes = jax.make_jaxpr(whole, return_shape=True)(marks, inputs)
        jaxpr, self.consts = closed.jaxpr, closed.consts
        self.jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])

    def __call__(self, part: str, *groups: tuple) -> PyTree:
        """The `groups` hold the marks, if any, and then the program's inputs."""
        wanted = [path[0].name == part for path, _ in jax.tree.leaves_with_path(self.shapes)]
        jaxpr, used = dce_jaxpr(self.jaxpr, wanted)
        flags = iter(used)
        inputs = [
            array for group in (tuple(self.consts), *groups) for array in picked(group, flags)
        ]
        outputs = jax.core.eval_jaxpr(jaxpr, (), *inputs)
        return jax.tree.unflatten(jax.tree.structure(getattr(self.shapes, part)), outputs)


_observer = functools.lru_cache(maxsize=256)(_Observer)


@functools.partial(jax.jit, static_argnums=0)
def _observe(part: str, field: Function, marks: Array | None, t: Array, x: Array) -> PyTree:
    observer = _observer(field.program, None if marks is None else len(marks))
    return observer(part, () if marks is None else (marks,), field.captured, field.leaves, (t, x))


def _observed(part: str, field: Function, marks: Array | None, t: ArrayLike, x: Array) -> PyTree:
    bare = Function(field.leaves, field.captured, field.program)
    return _observe(part, bare, marks, jnp.asarray(t, x.dtype), x)


# Of `(field, marks, t, x)`. The marks hold the switches; where NaN or None, those are as they fall.
rate_at: Callable[..., Array] = functools.partial(_observed, "rate")
sides_at: Callable[..., tuple] = functools.partial(_observed, "sides")
switches_at: Callable[..., Switch] = functools.partial(_observed, "switches")
watched_at: Callable[..., Watched] = functools.partial(_observed, "watched")


PLAIN = Features(np.zeros(0, bool), np.zeros(0, bool), (), False, True, True, True, False, False)


@functools.lru_cache(maxsize=256)
def features_of(program: Program) -> Features:
    directions = tuple(direction for _, direction in program.outputs[3])
    given = [0] * (len(program.jaxpr.invars) - 2) + [1, 1]
    if not directions and max(degrees(_motion(program), given)) <= PLAIN_DEGREE:
        return PLAIN
    reading = _observer(program, None)
    shapes = reading.shapes.watched
    is_sharp = any(v.size for v in (shapes.bases, shapes.exponents, shapes.sigmoids))
    is_jump, reads_state = (
        np.array(values, bool) for values in (reading.is_jump, reading.reads_state)
    )
    is_opaque = bool(reading.unseen) or max(degrees(_motion(program), given, 1)) > PLAIN_DEGREE
    in_time = any(not taint & Taint.state for taint in reading.unseen)
    by_time = lambda outputs: max(degrees(program.part(outputs), [*given[:-1], 0]), default=0)
    effects = [reset[1:] for reset in program.outputs[3].values()]
    is_plain_in_time = by_time([program.outputs[0], *program.outputs[3:]]) <= PLAIN_DEGREE * (
        not directions
    )
    plainness = False, is_plain_in_time, by_time(effects) <= PLAIN_DEGREE, is_opaque, in_time
    return Features(
        is_jump, reads_state, directions, is_sharp, *plainness, reading.has_kinked_layer
    )
