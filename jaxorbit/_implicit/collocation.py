"""A Radau step with the mass matrix in its stages.

As in E. Hairer and G. Wanner, Solving Ordinary Differential Equations II, section VI.1, the algebraic
equations hold at each stage, and the last stage ends the step. A charge is itself collocated, so that
whatever sum of charges the equations conserve is conserved to rounding.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import epsilon
from jaxorbit._dynamics.parameters import Slot, write
from jaxorbit._implicit.dynamics import ImplicitDynamics
from jaxorbit._implicit.factors import row_sizes
from jaxorbit._implicit.splitting import Borders
from jaxorbit._linalg.dense import matmul, solve_by_factors
from jaxorbit._propagation.runge_kutta.bundle import collocated
from jaxorbit._propagation.runge_kutta.radau import (
    FIRST_SLOPE,
    NODES,
    REAL_SHIFT,
    SLOPE_ROUNDING,
    STAGES,
    iterated,
    slope_matrix,
)
from jaxorbit._propagation.runge_kutta.scheme import Scheme, stepped

# The start and the stages; and from values there to slopes there.
POINTS, ALL_SLOPES = np.append(0, NODES), slope_matrix()

Blocks: TypeAlias = Float[Array, "points rows points state"]


def slopes_of(values: Array) -> Array:
    """For each point, over a step of length 1."""
    return matmul(ALL_SLOPES[:, 1:].astype(values.dtype), values[1:] - values[:1])


class _Step(NamedTuple):
    """From the state `x` at the time `t`."""

    field: ImplicitDynamics
    t: Array
    h: Array
    x: Array

    def places(self, offsets: Array) -> tuple[Array, Array]:
        return self.t + self.h * POINTS.astype(self.x.dtype), self.x[None] + offsets

    def stored(self, offsets: Array) -> Array:
        """What the polynomial goes through: the charges, or else the `offsets` of the state."""
        if not self.field.has_charge:
            return offsets
        return jax.vmap(lambda t, x: self.field.sides(t, x)[1]["charge"])(*self.places(offsets))

    def pointwise(self, borders: Borders, offsets: Array, slopes: Array, still: Array) -> Array:
        """`still` are the `slopes`, with only their derivatives by the parameters."""
        field, h = self.field, self.h

        def at(t: Array, x: Array, slope: Array, still: Array) -> tuple[Array, Array]:
            drive, weigh, mix = field.split(field.sides, borders, t, x)
            if field.has_charge:
                weigh, own = mix, mix(slope - h * field.sides(t, x)[0])
            else:
                own = weigh(slope) - h * drive
            if not field.splitting.algebraic or (field.splitting.moves and field.has_charge):
                return own, -drive
            # It is zero, but a parameter that would raise the rank has a derivative through it.
            leak = weigh(still)
            return own, (leak - lax.stop_gradient(leak)) / jnp.where(h == 0, 1, h) - drive

        differential, algebraic = jax.vmap(at)(*self.places(offsets), slopes, still)
        return jnp.where(field.splitting.is_algebraic[None], algebraic, differential)

    def slopes(self, offsets: Array) -> tuple[Array, Array]:
        """The last arguments of `pointwise`."""
        held = _Step(self.field, *lax.stop_gradient(self[1:]))
        return slopes_of(self.stored(offsets)), slopes_of(held.stored(lax.stop_gradient(offsets)))

    def coupled(self, rows: Array) -> Array:
        """Equations or their derivatives, so that a step of no length leaves the state as it is."""
        is_moved = (self.h == 0) & (POINTS > 0)[:, None] & self.field.splitting.is_algebraic[None]
        return rows - jnp.where(jnp.expand_dims(is_moved, range(2, rows.ndim)), rows[:1], 0)

    def equations(self, borders: Borders, offsets: Array) -> Array:
        """At each point, where the state is `x` plus its `offsets`. They need not hold at the start."""
        return self.coupled(self.pointwise(borders, offsets, *self.slopes(offsets)))


def _solve_stages(blocks: Blocks, right: Array) -> Array:
    """For columns with a row for each equation of the stages."""
    matrix = blocks[1:, :, 1:].reshape(STAGES * blocks.shape[1], -1)
    sizes = row_sizes(matrix)[:, None]
    return solve_by_factors(matrix / sizes, right / sizes)


def _estimate(
    step: _Step, blocks: Blocks, by_time: Array, defects: Array, stages: Array, scale: Array
) -> Array:
    """The error, from the `defects` of the equations at the start, whose first column is the value's.

    NaN if the step has passed a singular point. It and the `stages` are in units of the `scale`.
    """
    field, x = step.field, step.x / scale
    is_algebraic = field.splitting.is_algebraic[:, None]
    masses = jnp.stack(
        [blocks[0, :, -1] / float(ALL_SLOPES[0, -1]), blocks[-1, :, 0] / float(ALL_SLOPES[-1, 0])]
    )
    masses = jnp.where(is_algebraic[None], 0, masses[::-1] if field.has_charge else masses)
    ends = jnp.where(is_algebraic[None], jnp.stack([blocks[0, :, 0], blocks[-1, :, -1]]), masses)
    signs = jnp.linalg.slogdet(ends / row_sizes(ends)[..., None])[0]

    if field.has_charge:
        # The rounding of the charges does not fall with the step, as that of `drift` below.
        sizes = abs(field.sides(step.t, step.x)[1]["charge"]) + matmul(abs(masses[0]), abs(x))
        is_charge = ~is_algebraic & (np.arange(defects.shape[1]) == 0)
        noise = jnp.where(is_charge, SLOPE_ROUNDING * epsilon() * sizes[:, None], 0)
        defects -= lax.stop_gradient(jnp.clip(defects, -noise, noise))

    matrix = blocks[0, :, 0] + float(REAL_SHIFT - ALL_SLOPES[0, 0]) * masses[0]
    sizes = row_sizes(matrix)
    inverse = solve_by_factors(matrix / sizes[:, None], jnp.diag(1 / sizes))
    # Filtered twice, as for an ODE.
    right = REAL_SHIFT * matmul(masses[0], matmul(inverse, defects))
    if field.splitting.algebraic:
        # The polynomial must set out along the algebraic equations. That resolves components which
        # no other feels, and keeps a step from jumping to another of their solutions.
        slope = matmul(FIRST_SLOPE.astype(stages.dtype)[None], stages)[0]
        drift = matmul(blocks[0, :, 0], slope) + by_time + float(FIRST_SLOPE.sum()) * defects[:, 0]
        # Its rounding does not fall with the step, and would pass for a jump in a very short one.
        noise = SLOPE_ROUNDING * epsilon() * matmul(abs(blocks[0, :, 0]), 1 + abs(x))
        drift -= jnp.clip(drift, -noise, noise)
        is_value = is_algebraic & (np.arange(defects.shape[1]) == 0)
        right += jnp.where(is_value, lax.stop_gradient(drift)[:, None] / REAL_SHIFT, 0)
    return jnp.where(jnp.prod(signs) > 0, matmul(inverse, right), np.nan)


def _linearised(
    varied: Callable[[Array], _Step], inputs: int, borders: Borders, scale: Array, stages: Array
) -> tuple[Array, Blocks, Array]:
    """The equations of `varied(changes)`; and their derivatives by the offsets, and by those `inputs`.

    The points are coupled only through their slopes, so one tangent serves all of them.
    """
    offsets, zeros = jnp.pad(stages, ((1, 0), (0, 0))) * scale[None], jnp.zeros_like(scale)
    step = varied(jnp.zeros(inputs, scale.dtype))

    def nudged(vector: Array) -> tuple[Array, tuple]:
        step = varied(vector[:inputs])
        slopes = step.slopes(offsets)
        value = step.pointwise(borders, offsets + (vector[inputs:] * scale)[None], *slopes)
        return value, (value, *slopes)

    local, (value, slopes, still) = jax.jacfwd(nudged, has_aux=True)(jnp.pad(zeros, (inputs, 0)))
    by_slope = jax.jacfwd(lambda v: step.pointwise(borders, offsets, slopes + v[None], still))(
        zeros
    )
    if step.field.has_charge:
        by_state = jax.jacfwd(lambda v: step.stored(offsets + (v * scale)[None]))(zeros)
        through = matmul(by_slope.reshape(-1, len(scale)), jnp.hstack(by_state))
        through = through.reshape(2 * offsets.shape)
    else:
        through = (by_slope * scale[None, None])[:, :, None]
    spread = lambda matrix: matrix.astype(scale.dtype)[:, None, :, None]
    blocks = spread(ALL_SLOPES) * through + spread(np.eye(len(POINTS))) * local[:, :, None, inputs:]
    return step.coupled(value), step.coupled(blocks), step.coupled(local[..., :inputs])


def _solved(linearised: Callable, like: Array) -> tuple[Array, tuple]:
    """The stages of a step from a state `like` this, and `linearised(stages)`."""
    zeros = jnp.zeros((STAGES, len(like)), like.dtype)

    def change(found: tuple) -> Array:
        value, blocks, _ = found
        return _solve_stages(blocks, value[1:].reshape(-1, 1)).reshape(zeros.shape)

    # As a call, it is traced once.
    return iterated(jax.jit(linearised), change, zeros, at_root=True)


@collocated.register(ImplicitDynamics)
def _step_of_bundle(
    field: ImplicitDynamics, slots: tuple[Slot, ...], seeds: np.ndarray, *step: Array
) -> tuple[Array, Array]:
    time, h, bundle, inputs, scale = step
    (size, columns), x, moving = bundle.shape, bundle[:, 0], np.flatnonzero(seeds.any(1))
    borders = field.borders(write(field, slots, inputs[1:]).sides, inputs[0] * time, x)
    placed = np.eye(len(inputs), dtype=x.dtype)[:, moving]

    def varied(changes: Array) -> _Step:
        z = inputs + matmul(placed, changes[1:]) if len(moving) else inputs
        return _Step(write(field, slots, z[1:]), z[0] * (time + h * changes[0]), z[0] * h, x)

    linearised = fused(functools.partial(_linearised, varied, 1 + len(moving), borders, scale))
    stages, (value, blocks, by_inputs) = _solved(linearised, x)
    after, defects = (x + stages[-1] * scale)[:, None], value[0][:, None]
    if columns > 1:
        starts, changes = bundle[:, 1:] / scale[:, None], seeds[moving, 1:columns].astype(x.dtype)
        given = jnp.concatenate([blocks[:, :, 0], by_inputs[..., 1:]], -1).reshape(
            len(POINTS) * size, -1
        )
        pushed = matmul(given, jnp.concatenate([starts, changes]))
        moved = -_solve_stages(blocks, pushed[size:])
        after = jnp.concatenate([after, moved[-size:] * scale[:, None]], 1)
        moved_defects = pushed[:size] + matmul(blocks[0, :, 1:].reshape(size, -1), moved)
        defects = jnp.concatenate([defects, moved_defects], 1)
    unvaried = varied(jnp.zeros(1 + len(moving), x.dtype))
    error = _estimate(unvaried, blocks, by_inputs[0, :, 0], defects, stages, scale) * scale[:, None]
    return jnp.where(jnp.isnan(error[:, :1]), np.nan, after), error


@stepped.register(ImplicitDynamics)
def _step(field: ImplicitDynamics, scheme: Scheme, *step: Array) -> tuple[Array, Array]:
    start, duration, time, h, x, scale = step
    given = _Step(field, start + duration * time, duration * h, x)
    still = lax.stop_gradient(given)
    borders, shape = still.field.borders(still.field.sides, still.t, still.x), (STAGES, len(x))

    def at(stages: Array) -> Array:
        return given.equations(borders, jnp.pad(stages, ((1, 0), (0, 0))) * scale[None])

    def tangent_solve(linear: Callable, right: Array) -> Array:
        matrix = jax.jacfwd(linear)(jnp.zeros_like(right)).reshape(right.size, -1)
        sizes = lax.stop_gradient(row_sizes(matrix))
        return jnp.linalg.solve(matrix / sizes[:, None], right.ravel() / sizes).reshape(shape)

    delayed = lambda delay: still._replace(t=still.t + still.h * delay[0])
    linearised = functools.partial(_linearised, delayed, 1, borders, scale)
    found, (_, blocks, by_time) = _solved(linearised, x)
    stages = lax.custom_root(lambda z: at(z)[1:], found, lambda _, z: z, tangent_solve)
    defects = at(stages)[0][:, None]
    error = _estimate(still, blocks, by_time[0, :, 0], defects, found, scale)[:, 0] * scale
    return x + stages[-1] * scale + jnp.where(jnp.isnan(error), np.nan, 0).astype(x.dtype), error
