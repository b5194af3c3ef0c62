"""A Radau step with the mass matrix in its stages.

As in E. Hairer and G. Wanner, Solving Ordinary Differential Equations II, section VI.1, the algebraic
equations hold at each stage, and the last stage ends the step. A charge is itself collocated, so that
whatever sum of charges the equations conserve is conserved to rounding.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg
from jaxtyping import Array, Float

from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import epsilon
from jaxorbit._dynamics.parameters import Slot, write
from jaxorbit._implicit.dynamics import ImplicitDynamics
from jaxorbit._implicit.factors import row_sizes
from jaxorbit._implicit.splitting import Borders
from jaxorbit._linalg.dense import matmul
from jaxorbit._propagation.runge_kutta.bundle import collocated
from jaxorbit._propagation.runge_kutta.radau import (
    FIRST_SLOPE,
    NODES,
    REAL_SHIFT,
    STAGES,
    iterated,
    slope_matrix,
)
from jaxorbit._propagation.runge_kutta.scheme import Scheme, stepped

# The start and the stages; and from values there to slopes there.
POINTS, ALL_SLOPES = np.append(0, NODES), slope_matrix()

# In rounding errors of a value: those of the slope at the start.
_ROUNDING = 4 * float(abs(FIRST_SLOPE).sum())

Blocks: TypeAlias = Float[Array, "points rows points state"]


def slopes_of(values: Array) -> Array:
    """For each point, over a step of length 1."""
    return matmul(ALL_SLOPES[:, 1:].astype(values.dtype), values[1:] - values[:1])


def _equations(
    field: ImplicitDynamics, borders: Borders, t: Array, h: Array, x: Array, offsets: Array
) -> Array:
    """At each point, where the state is `x` plus its `offsets`. They need not hold at the start."""
    ts, xs = t + h * POINTS.astype(x.dtype), x[None] + offsets
    charges = jax.vmap(lambda t, x: field.sides(t, x)[1]["charge"])
    slopes = slopes_of(charges(ts, xs) if field.has_charge else offsets)
    # With only the derivatives by the parameters.
    still = (
        slopes_of(charges(*lax.stop_gradient((ts, xs))))
        if field.has_charge
        else lax.stop_gradient(slopes)
    )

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

    differential, algebraic = jax.vmap(at)(ts, xs, slopes, still)
    # A step of no length leaves the state as it is.
    algebraic -= jnp.where((h == 0) & (POINTS > 0)[:, None], algebraic[:1], 0)
    return jnp.where(field.splitting.is_algebraic[None], algebraic, differential)


def _stage_solver(blocks: Blocks) -> Callable[[Array], Array]:
    """For columns with a row for each equation of the stages."""
    matrix = blocks[1:, :, 1:].reshape(STAGES * blocks.shape[1], -1)
    sizes = row_sizes(matrix)[:, None]
    factors = linalg.lu_factor(matrix / sizes)
    return lambda right: linalg.lu_solve(factors, right / sizes)


def _estimate(
    field: ImplicitDynamics, blocks: Blocks, by_time: Array, defects: Array, stages: Array, x: Array
) -> Array:
    """The error, from the `defects` of the equations at the start, whose first column is the value's.

    NaN if the step has passed a singular point. `stages` and the start `x` are in units of the scale.
    """
    is_algebraic = field.splitting.is_algebraic[:, None]
    masses = jnp.stack(
        [blocks[0, :, -1] / float(ALL_SLOPES[0, -1]), blocks[-1, :, 0] / float(ALL_SLOPES[-1, 0])]
    )
    masses = jnp.where(is_algebraic[None], 0, masses[::-1] if field.has_charge else masses)
    ends = jnp.where(is_algebraic[None], jnp.stack([blocks[0, :, 0], blocks[-1, :, -1]]), masses)
    signs = jnp.linalg.slogdet(ends / row_sizes(ends)[..., None])[0]

    matrix = blocks[0, :, 0] + float(REAL_SHIFT - ALL_SLOPES[0, 0]) * masses[0]
    sizes = row_sizes(matrix)
    inverse = jnp.linalg.inv(matrix / sizes[:, None]) / sizes[None]
    # Filtered twice, as for an ODE.
    right = REAL_SHIFT * matmul(masses[0], matmul(inverse, defects))
    if field.splitting.algebraic:
        # The polynomial must set out along the algebraic equations. That resolves components which
        # no other feels, and keeps a step from jumping to another of their solutions.
        slope = matmul(FIRST_SLOPE.astype(stages.dtype)[None], stages)[0]
        drift = matmul(blocks[0, :, 0], slope) + by_time + float(FIRST_SLOPE.sum()) * defects[:, 0]
        # Its rounding does not fall with the step, and would pass for a jump in a very short one.
        noise = _ROUNDING * epsilon() * matmul(abs(blocks[0, :, 0]), 1 + abs(x))
        drift -= jnp.clip(drift, -noise, noise)
        is_value = is_algebraic & (np.arange(defects.shape[1]) == 0)
        right += jnp.where(is_value, lax.stop_gradient(drift)[:, None] / REAL_SHIFT, 0)
    return jnp.where(jnp.prod(signs) > 0, matmul(inverse, right), np.nan)


def _linearised(equations: Callable, stages: Array, inputs: int) -> tuple[Array, Blocks, Array]:
    """`equations(offsets, changes)`; and its derivatives by the offsets, and by so many `changes`."""
    offsets = jnp.pad(stages, ((1, 0), (0, 0)))

    def flat(vector: Array) -> tuple[Array, Array]:
        return (equations(vector[inputs:].reshape(offsets.shape), vector[:inputs]),) * 2

    first = jnp.append(jnp.zeros(inputs, stages.dtype), offsets)
    jacobian, value = jax.jacfwd(flat, has_aux=True)(first)
    return value, jacobian[..., inputs:].reshape(2 * offsets.shape), jacobian[..., :inputs]


def _solved(linearised: Callable, shape: tuple, dtype: np.dtype, spare: int) -> tuple[Array, tuple]:
    """The stages, and what `linearised(stages)` last gave."""

    def change_at(stages: Array) -> tuple[Array, tuple]:
        found = value, blocks, _ = linearised(stages)
        return _stage_solver(blocks)(value[1:].reshape(-1, 1)).reshape(shape), found

    zeros = jnp.zeros((STAGES, shape[1]), dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearised, zeros))
    return iterated(change_at, zeros, blank, spare)


@collocated.register(ImplicitDynamics)
def _step_of_bundle(
    field: ImplicitDynamics, slots: tuple[Slot, ...], seeds: np.ndarray, *step: Array
) -> tuple[Array, Array]:
    time, h, bundle, inputs, scale = step
    (size, columns), x, moving = bundle.shape, bundle[:, 0], np.flatnonzero(seeds.any(1))
    borders = field.borders(write(field, slots, inputs[1:]).sides, inputs[0] * time, x)
    placed = np.eye(len(inputs), dtype=x.dtype)[:, moving]

    def equations(offsets: Array, changes: Array) -> Array:
        z = inputs + matmul(placed, changes[1:]) if len(moving) else inputs
        span = z[0] * (time + h * changes[0]), z[0] * h
        return _equations(write(field, slots, z[1:]), borders, *span, x, offsets * scale[None])

    # As a call, it is traced once.
    linearised = jax.jit(fused(functools.partial(_linearised, equations, inputs=1 + len(moving))))
    stages, (value, blocks, by_inputs) = _solved(linearised, (STAGES, size), x.dtype, 1)
    after, defects = (x + stages[-1] * scale)[:, None], value[0][:, None]
    if columns > 1:
        starts, changes = bundle[:, 1:] / scale[:, None], seeds[moving, 1:columns].astype(x.dtype)
        given = jnp.concatenate([blocks[:, :, 0], by_inputs[..., 1:]], -1).reshape(
            len(POINTS) * size, -1
        )
        pushed = matmul(given, jnp.concatenate([starts, changes]))
        moved = -_stage_solver(blocks)(pushed[size:])
        after = jnp.concatenate([after, moved[-size:] * scale[:, None]], 1)
        moved_defects = pushed[:size] + matmul(blocks[0, :, 1:].reshape(size, -1), moved)
        defects = jnp.concatenate([defects, moved_defects], 1)
    error = (
        _estimate(field, blocks, by_inputs[0, :, 0], defects, stages, x / scale) * scale[:, None]
    )
    return jnp.where(jnp.isnan(error[:, :1]), np.nan, after), error


@stepped.register(ImplicitDynamics)
def _step(field: ImplicitDynamics, scheme: Scheme, *step: Array) -> tuple[Array, Array]:
    start, duration, time, h, x, scale = step
    given = field, start + duration * time, duration * h, x
    still = lax.stop_gradient(given)
    borders, shape = still[0].borders(still[0].sides, still[1], still[3]), (STAGES, len(x))

    def equations(given: tuple, offsets: Array, delay: Array) -> Array:
        field, t, h, x = given
        return _equations(field, borders, t + h * delay[0], h, x, offsets * scale[None])

    def at(stages: Array) -> Array:
        return equations(given, jnp.pad(stages, ((1, 0), (0, 0))), jnp.zeros(1, x.dtype))

    def tangent_solve(linear: Callable, right: Array) -> Array:
        matrix = jax.jacfwd(linear)(jnp.zeros_like(right)).reshape(right.size, -1)
        sizes = lax.stop_gradient(row_sizes(matrix))
        return jnp.linalg.solve(matrix / sizes[:, None], right.ravel() / sizes).reshape(shape)

    linearised = functools.partial(_linearised, functools.partial(equations, still), inputs=1)
    found, (_, blocks, by_time) = _solved(jax.jit(linearised), shape, x.dtype, 1)
    stages = lax.custom_root(lambda z: at(z)[1:], found, lambda _, z: z, tangent_solve)
    defects = at(stages)[0][:, None]
    error = _estimate(field, blocks, by_time[0, :, 0], defects, found, x / scale)[:, 0] * scale
    return x + stages[-1] * scale + jnp.where(jnp.isnan(error), np.nan, 0).astype(x.dtype), error
