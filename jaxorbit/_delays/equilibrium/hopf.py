"""Hopf points of a delay system: their equations, their modes and their first Lyapunov coefficient.

The coefficient is that of Kuznetsov's formula with the characteristic matrix in place of λ - A. Its
forms are derivatives of the field along whole histories, so a delay may depend on the state.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._delays.equilibrium.roots import rightmost
from jaxorbit._delays.equilibrium.stability import Linear, linear_at
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics.laws import Laws
from jaxorbit._dynamics.program import is_analytic
from jaxorbit._linalg.dense import join_complex, matmul, solve_linear
from jaxorbit._linalg.eigenvalues.rightmost import LEADING, SPARE
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._problems.bifurcation.critical import Critical, NullSpace, critical_type
from jaxorbit._problems.bifurcation.homotopy import Mixture
from jaxorbit._problems.bifurcation.hopf import critical_mode, nonlinear_response, spectrum_at
from jaxorbit._problems.bifurcation.pencils import EquilibriumPencil, Pencil
from jaxorbit._problems.equilibrium.hopf import degeneracy, lyapunov_coefficient
from jaxorbit._problems.equilibrium.steady import Steady

_PHASES = 2 * np.pi * (np.arange(8) + 0.3) / 8
# The amplitudes, in the mode's units, at which a field that may have a kink is expanded.
_AMPLITUDES = 1e-5, 1e-2


@critical_mode.register(DelayDynamics)
def _critical_mode(
    field: DelayDynamics, x: Array, frequency: float, units: Array, seed: int
) -> Array:
    start = [1, 1j] @ np.random.default_rng(seed).normal(size=(2, len(x))) if seed else None
    return linear_at(field, x).null_vectors(np.asarray(1j * frequency), units, start)[0]


@spectrum_at.register(DelayDynamics)
def _spectrum_at(field: DelayDynamics, x: Array) -> Spectrum:
    matrices, delays = linear_at(field, x)
    return rightmost(matrices, delays, LEADING, SPARE)


@Kernel
def _rate_on_wave(field: DelayDynamics, x: Array, frequency: Array, parts: Array) -> Array:
    """`parts` are the real and the imaginary one of its amplitude."""

    def past(delays: Array) -> Array:
        angles = (frequency * delays)[:, None]
        return x + parts[0] * jnp.cos(angles) + parts[1] * jnp.sin(angles)

    return field(0, field.arguments(0, x + parts[0], past))


@nonlinear_response.register(DelayDynamics)
def _nonlinear_response(
    field: DelayDynamics, x: Array, frequency: float
) -> Callable[[Array], Array]:
    linear, value = linear_at(field, x), np.asarray(1j * frequency)

    def response(wave: Array) -> Array:
        rate = _rate_on_wave(field, x, real(frequency), real(np.array([wave.real, wave.imag])))
        excess = rate - (value * wave - linear.at(value) @ wave).real
        return solve_linear(linear.at(np.asarray(1.5 * value)), excess + 0j)

    return response


@Kernel
def _expansions(
    field: DelayDynamics, x: Array, frequency: Array, parts: Array, amplitudes: Array
) -> Array:
    """The first three derivatives of the rate by the amplitude of a small oscillation, at each of the
    `amplitudes` and `_PHASES`. `parts` are its mode, its second harmonic and the shift of its mean."""

    def rate(phase: Array, size: Array) -> Array:
        def past(delays: Array) -> Array:
            angles = (phase - frequency * delays)[:, None]
            wave = lambda k: (
                parts[k - 1].real * jnp.cos(k * angles) - parts[k - 1].imag * jnp.sin(k * angles)
            )
            return x + size * (2 * wave(1) + size * (wave(2) + parts[2].real))

        return field(0, field.arguments(0, past(jnp.zeros(1, x.dtype))[0], past))

    def derivatives(phase: Array, size: Array) -> Array:
        slope = lambda function: lambda size: jax.jvp(function, (size,), (jnp.ones_like(size),))
        (_, first), (_, second) = slope(slope(lambda size: rate(phase, size)))(size)
        third = slope(slope(slope(lambda size: rate(phase, size))))(size)[1][1][1]
        return jnp.stack([first, second / 2, third / 6])

    return jax.vmap(jax.vmap(derivatives, (0, None)), (None, 0))(real(_PHASES), amplitudes)


def _harmonic(values: Array, order: int) -> Array:
    waves = (np.exp(-1j * order * _PHASES) / len(_PHASES)).astype(np.result_type(values.dtype, 1j))
    return xp.sum(waves[:, None] * values.astype(waves.dtype), 0)


@lyapunov_coefficient.register(DelayDynamics)
def _lyapunov_coefficient(
    steady: Steady, vector: Array, jacobian: Array, frequency: Array, units: Array
) -> tuple[Array, Array]:
    field, x = steady.field_at(vector), vector[: steady.size]
    frequency, units = xp.asarray(frequency, x.dtype), xp.asarray(units, x.dtype)
    linear, value = linear_at(field, x), join_complex(0 * frequency, frequency)
    right, left = linear.null_vectors(value, units)
    left = left / xp.sum(left * matmul(linear.slope(value), right))
    is_smooth = is_analytic(field.program)
    amplitudes = real(
        [0] if is_smooth else by_precision(*_AMPLITUDES) * np.array([1, -1, 0.1, -0.1])
    )
    expanded = lambda *parts: _expansions(field, x, frequency, xp.stack(parts), amplitudes)
    at_zero = lambda found, order: xp.sum(found[-2:, :, order - 1], 0) / len(found[-2:])
    plain = expanded(right, 0 * right, 0 * right)
    scale = units.astype(value.dtype)
    solve = lambda matrix, right: (
        scale * solve_linear(matrix * scale[None] / scale[:, None], right / scale)
    )
    second = solve(linear.at(2 * value), 2 * _harmonic(at_zero(plain, 2), 2))
    # That Jacobian is under the conservation laws.
    mean = -solve(jacobian[:, : len(x)].astype(value.dtype), _harmonic(at_zero(plain, 2), 0))
    whole = at_zero(expanded(right, second, mean), 3)
    coefficient = xp.sum(left * _harmonic(whole, 1)).real / frequency
    terms = xp.sum(abs(left) * xp.max(abs(whole) + abs(at_zero(plain, 3)), 0)) / frequency
    is_known = xp.asarray(True)
    if not is_smooth:
        # The derivatives of a smooth field draw together on both sides.
        far, near = abs(plain[0] - plain[1]), abs(plain[2] - plain[3])
        is_known = xp.all(
            near
            <= far / 2 + by_precision(1e-7, 1e-2) * xp.sum(xp.max(abs(plain[0]), 0), 0)[None, None]
        )
        terms *= 1 + amplitudes[0] / degeneracy()
    if isinstance(steady.laws, Laws):
        # A total that takes in the history too shifts the mean in another way.
        is_known &= steady.laws.hold_for(linear.matrices.swapaxes(0, 1).reshape(len(x), -1))
    return xp.where(is_known, coefficient, 0), xp.where(is_known, terms, np.inf)


def _linears(base: EquilibriumPencil | Mixture, vector: Array) -> Linear:
    if isinstance(base, EquilibriumPencil):
        return linear_at(base.steady.field_at(vector), vector[: base.size])
    old, new = (_linears(one, vector) for one in (base.old, base.new))  # type: ignore[arg-type]
    matrices = xp.concatenate([(1 - base.share) * old.matrices, base.share * new.matrices])
    return Linear(matrices, xp.concatenate([old.delays, real([0]), new.delays]))


def _rotation(squared: Array, delays: Array) -> tuple[Array, Array]:
    """cos ωτ and sin ωτ / ω, which are smooth in the `squared` frequency as that passes zero."""
    square = squared * delays**2
    is_small = abs(square) < epsilon() ** 0.25
    angle = jnp.sqrt(jnp.where(is_small, 1, abs(square)))
    rises = jnp.where(square < 0, angle, 0)
    cosine = jnp.where(square < 0, jnp.cosh(rises), jnp.cos(angle))
    sine = jnp.where(square < 0, jnp.sinh(rises), jnp.sin(angle)) / angle
    series = lambda a, b, c: 1 - square / a * (1 - square / b * (1 - square / c))
    return jnp.where(is_small, series(2, 12, 30), cosine), delays * jnp.where(
        is_small, series(6, 20, 42), sine
    )


@Kernel
def _tests(
    critical: "DelayHopf", vector: Array, units: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Their gradients; and their values, with a right and a left null vector."""
    size = critical.base.size
    units = units[:size]
    column, row = critical.column / units, critical.row * units

    def tests(vector: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        (matrices, delays), squared = _linears(critical.base, vector[:-1]), vector[-1]
        matrices = matrices * units[None, None] / units[None, :, None]
        cosines, sines = (
            jnp.sum(v[:, None, None] * matrices, 0)
            for v in _rotation(squared, jnp.append(real(0), delays))
        )
        same = jnp.block([[cosines, column[:, None]], [row[None], jnp.zeros((1, 1), row.dtype)]])
        across = jnp.pad(sines + jnp.eye(size, dtype=row.dtype), (0, 1))
        matrix, corner = (
            jnp.block([[same, squared * across], [-across, same]]),
            jnp.eye(2 * size + 2, dtype=row.dtype)[size],
        )
        right, left = (jnp.linalg.solve(one, corner) for one in (matrix, matrix.T))
        values = right[size :: size + 1]
        return values, (values, right[:size] * units, left[:size] / units)

    return jax.jacrev(tests, has_aux=True)(vector)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DelayHopf(Critical):
    """As for an ODE, the pair enters as a real 2 x 2 matrix, of which the delays take the exponential."""

    def matrix(self, pencil: Pencil, vector: Array, units: Array) -> Array:
        value, units = xp.asarray(self._root(vector)), units[: self.base.size]
        return _linears(self.base, real(vector[:-1]) if xp.on_host else vector[:-1]).at(value) * (
            units[None] / units[:, None]
        ).astype(value.dtype)

    def linearised(
        self, vector: Array, units: Array, *, precise: bool = False
    ) -> tuple[Array, Array, NullSpace]:
        pencil = self.base.pencil(own := self.of_base(vector))
        gradients, (tests, right, left) = _tests(self, vector, units)
        jacobian = xp.concatenate(
            [xp.concatenate([pencil.jacobian, 0 * pencil.value[:, None]], 1), gradients]
        )
        onward = xp.append(right, 0 * own[len(right) :])
        return xp.append(pencil.value, tests), jacobian, NullSpace(right, left, pencil, onward)


critical_type.register(DelayDynamics, lambda field, kind: DelayHopf if kind == "hopf" else Critical)
