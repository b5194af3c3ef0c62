"""Equilibria of a delay system. They are those of its field with a constant history."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.callbacks import hosted
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._backend.tangents import hold_unless, perturbed_jvp
from jaxorbit._backend.tiers import in_working_precision, tiered, to_host, without_derivatives
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._delays.equilibrium.roots import rightmost
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import matmul, solve_linear
from jaxorbit._linalg.eigenvalues.rightmost import LEADING
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.branch.description import stability_of
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import equilibrium_of, moving_eigenvalues, stability_at
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._solve.implicit import as_solution

_STABLE_ONES = 2


class Linear(NamedTuple):
    """The field near an equilibrium, where a delay that depends on the state acts as a constant one."""

    matrices: Float[Array, "1+delays state state"]
    delays: Float[Array, " delays"]

    def _mixed(self, weights: Array) -> Array:
        return xp.sum(weights[:, None, None] * self.matrices.astype(weights.dtype), 0)

    def _factors(self, value: Array) -> tuple[Array, Array]:
        delays = xp.append(real(0), self.delays).astype(value.dtype)
        return delays, xp.exp(-value * delays)

    def at(self, value: Array) -> Array:
        """The characteristic matrix."""
        return value * np.eye(self.matrices.shape[1], dtype=value.dtype) - self._mixed(
            self._factors(value)[1]
        )

    def slope(self, value: Array) -> Array:
        delays, factors = self._factors(value)
        return np.eye(self.matrices.shape[1], dtype=value.dtype) + self._mixed(delays * factors)

    def null_vectors(
        self, value: Array, units: Array, start: Array | None = None
    ) -> tuple[Array, Array]:
        """The right one and the left one at a root, by inverse iteration."""
        units, size = (
            units.astype(value.dtype),
            abs(value) + xp.max(abs(self.matrices.diagonal(0, 1, 2))),
        )
        # Slightly off, so that the matrix is not exactly singular.
        matrix = (
            self.at(value + (epsilon() ** 0.7 * xp.where(size > 0, size, 1)).astype(value.dtype))
            * units[None]
            / units[:, None]
        )
        right = left = generic_direction(len(units)).astype(value.dtype) if start is None else start
        for _ in range(2):
            right, left = solve_linear(matrix, right), solve_linear(matrix.T, left.conj())
            right, left = (
                v / xp.sqrt(xp.sum((v * v.conj()).real)).astype(v.dtype) for v in (right, left)
            )
            left = left.conj()
        return right * units, left.conj() / units


@Kernel
def linear_at(field: DelayDynamics, x: Array) -> Linear:
    z = field.constant(x)
    jacobian = jax.jacfwd(lambda z: field(0, z))(z).reshape(len(x), -1, len(x))
    return Linear(jacobian.swapaxes(0, 1), field.delays(0, z))


def _stability(linear: Linear) -> tuple[np.ndarray, np.ndarray]:
    found = rightmost(*linear, LEADING, _STABLE_ONES, confirms=True)
    values = found.values
    if np.isnan(values).any():
        values = np.full(LEADING, np.nan + 0j)
    return values, found.is_stable


def _padded_stability(linear: Linear) -> tuple[np.ndarray, np.ndarray]:
    values, stable = _stability(linear)
    return np.append(values, np.full(LEADING, -np.inf))[:LEADING], stable


@stability_at.register(DelayDynamics)
def _stability_at(field: DelayDynamics, laws: object, x: Array) -> tuple[Array, Array]:
    """The zero that a law brings lies within its own margin."""
    if xp.on_host:
        return _stability(linear_at(field, x))
    like = (
        jnp.zeros(LEADING, jnp.result_type(x.dtype.type(0) + np.complex64(0))),
        jnp.zeros((), bool),
    )
    return hosted(_padded_stability, like, linear_at(field, x))


stability_of.register(
    DelayDynamics,
    lambda steady, vector: _stability_at(steady.field_at(vector), None, vector[: steady.size]),
)


def is_causal(steady: Steady, vector: Array) -> Array:
    return xp.all(linear_at(steady.field_at(vector), vector[: steady.size]).delays >= 0)


class _Root(NamedTuple):
    unknowns: Array
    found: Array

    def change(self, linear: Linear, value: Array, tangent: Linear) -> Array:
        right, left = linear.null_vectors(
            value, jnp.ones(linear.matrices.shape[1], linear.delays.dtype)
        )
        forcing = perturbed_jvp(lambda linear: matmul(linear.at(value), right), linear, tangent)[1]
        slope = jnp.sum(left * matmul(linear.slope(value), right))
        return -jnp.sum(left * forcing) / jnp.where(slope == 0, 1, slope)


@moving_eigenvalues.register(DelayDynamics)
def _moving_eigenvalues(field: DelayDynamics, x: Array, values: Array, found: Array) -> Array:
    linear = linear_at(*hold_unless(found, (field, x)))

    def moving(value: Array) -> Array:
        is_known = found & jnp.isfinite(value)
        return jnp.where(
            is_known,
            as_solution(linear, _Root(jnp.where(is_known, value, 1 + 1j), is_known)),
            value,
        )

    return jax.vmap(moving)(lax.stop_gradient(values))


_least_delay = tiered()(lambda field, x: xp.min(linear_at(field, x).delays))


@equilibrium_of.register(DelayDynamics)
def _equilibrium_of(
    field: DelayDynamics, structure: UserStructure, guess: Array, tol: float | None
) -> Equilibrium:
    rest = equilibrium_of.of_kind(Dynamics)(field, structure, guess, tol)
    if field.is_forced:
        return rest
    still, x, values = without_derivatives((field, rest._state, rest.eigenvalues))
    if not is_traced((field, guess, values)) and not (
        np.isfinite(values).all() and np.all(np.asarray(values)[-_STABLE_ONES:].real < 0)
    ):
        # A solve that has been compiled whole gives a fixed number.
        with on_host():
            if len(values) == LEADING and rest.success:
                rest = dataclasses.replace(
                    rest,
                    eigenvalues=in_working_precision(_stability_at(*to_host((still, None, x)))[0]),
                )
    least = _least_delay(still, x)
    first = without_derivatives(rest.eigenvalues)[0]
    arrays = namespace((least, first, rest._result))
    # Without its roots, it would pass for unstable.
    result = arrays.where(arrays.isnan(first), np.int32(RESULTS.inaccurate), rest._result)
    result = arrays.where(least < 0, np.int32(RESULTS.negative_delay), result)
    return dataclasses.replace(rest, _result=arrays.where(rest.success, result, rest._result))
