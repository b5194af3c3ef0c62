"""`floquet` for a delay system, and the derivatives of multipliers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.blocks import take
from jaxorbit._backend.callbacks import hosted
from jaxorbit._backend.control import always_jit
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import real, usual_promotion
from jaxorbit._backend.tangents import hold_unless, perturbed_jvp
from jaxorbit._backend.tiers import (
    Account,
    in_working_precision,
    to_device,
    to_host,
    without_derivatives,
)
from jaxorbit._backend.values import is_traced
from jaxorbit._batch.stability import floquet_of_any
from jaxorbit._delays.mesh import DEGREE
from jaxorbit._delays.orbit.curves import field_of, profile_of
from jaxorbit._delays.orbit.derivative import undifferentiable
from jaxorbit._delays.orbit.matrices import Blocks, Bordered
from jaxorbit._delays.orbit.multipliers import Multipliers, Variations, logarithms, spectrum_of
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._linalg.dense import join_complex
from jaxorbit._linalg.eigenvalues.rightmost import LEADING
from jaxorbit._problems.orbit.orbit import Orbit, for_each
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet
from jaxorbit._problems.orbit.stability.multipliers import Floquet, unit_columns
from jaxorbit._problems.orbit.stability.route import multipliers
from jaxorbit._propagation.curve import Curve
from jaxorbit._solve.implicit import as_solution

# Stands in for the logarithm of a multiplier that has none.
HARMLESS = 0.3 + 0.7j


def _border(blocks: Blocks) -> tuple[Array, Array]:
    """A column and a row that lie in no special direction, and are smooth enough to meet every mode."""
    count, width = blocks.sizes.shape
    random = np.random.default_rng(0)
    column, row = (
        real(
            random.normal(size=(-(-count // DEGREE), 1, width))
            .repeat(DEGREE, 1)
            .reshape(count, width)
        )
        for _ in range(2)
    )
    return column * blocks.sizes / count, row / blocks.sizes / count


def _bordered_solve(
    blocks: Blocks, log: np.ndarray, right: np.ndarray, transposed: Static
) -> np.ndarray:
    column, row = _border(blocks)
    matrix = Bordered(
        blocks, column.reshape(-1, 1), np.append(row, 0)[None], np.ones(1), complex(log)
    )
    return np.nan_to_num(matrix.solve(right + 0j, transposed.value), posinf=0, neginf=0)


def mode_at(blocks: Blocks, log: Array) -> tuple[Array, Array]:
    """A mode that grows by exp(`log`) in a period, and a number that vanishes if there is one."""
    laps, places = jnp.divmod(blocks.places, len(blocks.places))
    weights, still = blocks.weights * jnp.exp(log * laps), lax.stop_gradient((blocks, log))
    column, row = _border(still[0])

    def product(vector: Array) -> Array:
        mode = vector[:-1].reshape(column.shape)
        reads = jnp.sum(weights[..., None] * mode[places], 2)
        rows = jnp.sum(blocks.coefficients * reads[:, None], (2, 3)) + column * vector[-1]
        return jnp.append(rows, jnp.sum(row * mode))

    solve, transposed = (
        lambda _, right, way=way: hosted(_bordered_solve, right, *still, right, Static(way))
        for way in (False, True)
    )
    last = jnp.zeros(column.size + 1, log.dtype).at[-1].set(1)
    vector = lax.custom_linear_solve(product, last, solve, transposed)
    return vector[:-1].reshape(column.shape), vector[-1]


class _Logarithm(NamedTuple):
    """The `Root` of the blocks."""

    unknowns: Array
    found: Array

    def change(self, blocks: Blocks, log: Array, tangent: Blocks) -> Array:
        slope = jax.jvp(lambda log: mode_at(blocks, log)[1], (log,), (jnp.ones_like(log),))[1]
        forcing = perturbed_jvp(lambda blocks: mode_at(blocks, log)[1], blocks, tangent)[1]
        return -forcing / jnp.where(slope == 0, 1, slope)


def variations_of(curve: Curve, pieces: int) -> Variations:
    """With derivatives, and with each interval cut into so many `pieces`."""
    field, profile = field_of(curve), profile_of(curve).without_spares().cut(pieces)
    if field.has_jumps:
        field, profile, _ = jax.tree.map(undifferentiable, (field, profile, curve.period))
    return Variations.of(field, profile, curve.period, lax.stop_gradient(curve.accuracy.scale))


def moving_logarithms(curve: Curve, logs: Array, pieces: int) -> tuple[Array, Array]:
    """Those of multipliers, with their derivatives; and their modes at the start."""
    variations = variations_of(curve, pieces)
    blocks = variations.blocks

    def moving(log: Array) -> tuple[Array, Array]:
        # Further back than this, a mode would overflow.
        is_known = jnp.isfinite(log) & (
            abs(log.real) * jnp.max(abs(blocks.places)) < 80 * len(blocks.places)
        )
        moved = as_solution(blocks, _Logarithm(jnp.where(is_known, log, HARMLESS), is_known))
        return jnp.where(is_known, moved, log), mode_at(blocks, moved)[0][-1]

    logs, ends = jax.vmap(moving)(logs)
    return logs, variations.here.at_fixed_times(ends, slice(-1, None))


def _described(
    curve: Curve, found: Multipliers, logs: Array, vectors: Array, error: Array
) -> Floquet:
    found = found._replace(floor=found.floor + error)
    is_zero, is_valid = found.values == 0, found.error < np.inf
    # By its sign and modulus, so that a real one stays real.
    values = found.values * xp.exp(
        xp.where(is_zero, 0, logs)
        - xp.where(is_zero, 0, logs if xp.on_host else lax.stop_gradient(logs))
    )
    largest, every, vectors = (
        xp.where(is_zero[0], 0, xp.exp(xp.where(is_zero, 0, logs)[0].real)),
        values,
        xp.where(xp.any(vectors != 0, 1)[:, None], vectors, 1),
    )
    if curve.field.is_autonomous:
        profile = profile_of(curve)
        along = profile.slopes(profile.stencil(real([0]))).astype(vectors.dtype)
        order = xp.argsort(-xp.append(real(1), abs(found.values)))
        every, logs = (
            xp.append(xp.full(1, first, v.dtype), v)[order] for first, v in ((1, values), (0, logs))
        )
        vectors = xp.concatenate([along, vectors])[order]
    known = lambda value: xp.where(is_valid, value, np.nan)
    is_lost = xp.isinf(logs.real)
    growth = xp.where(is_lost, -np.inf, xp.where(is_lost, 0, logs.real) / curve.period)
    exponents = join_complex(growth, logs.imag / curve.period)
    return Floquet(
        *map(known, (every, exponents, values, largest)),
        found.is_stable,
        None,
        known(unit_columns(vectors.T)),
        found.error,
    )  # type: ignore[call-arg]


def _spectrum(curve: Curve, found: Array, count: Static) -> Multipliers:
    profile, wanted = profile_of(curve).without_spares(), count.value
    profile = profile._replace(nodes=xp.where(found, profile.nodes, np.nan))
    wanted = wanted and max(wanted - curve.field.is_autonomous, 1)
    return spectrum_of(
        Variations.of(field_of(curve), profile, curve.period, curve.accuracy.scale), wanted
    )


_compiled_spectrum = always_jit(usual_promotion(_spectrum))


@always_jit
@usual_promotion
def _with_derivatives(curve: Curve, found: Multipliers, error: Array, pieces: Static) -> Floquet:
    curve = hold_unless(found.error < np.inf, curve)
    logs, vectors = moving_logarithms(curve, logarithms(found.values), pieces.value)
    # The two differ in length and phase.
    still = lax.stop_gradient(vectors)
    squares = jnp.sum(abs(still) ** 2, 1, keepdims=True)
    factors = jnp.sum(still.conj() * found.vectors, 1, keepdims=True) / jnp.where(
        squares > 0, squares, 1
    )
    return _described(
        curve, found, logs, _moved(found.vectors, jnp.nan_to_num(factors) * vectors), error
    )


@jax.custom_jvp
def _moved(value: Array, like: Array) -> Array:
    """`value`, with the derivative of `like`, which is not computed unless that is needed."""
    return value


_moved.defjvp(lambda primals, tangents: (_moved(*primals), tangents[1]))


@multipliers.register(DelayDynamics)
def _multipliers(curve: Curve, found: Array, error: Array, count: int | None = None) -> Floquet:
    still, pieces = without_derivatives((curve, found, error)), 2
    if is_traced(still):
        spectrum = _compiled_spectrum(*still[:2], Static(count))
    else:
        with jax.core.eval_context(), Account().charged():
            spectrum = in_working_precision(
                _spectrum(to_host(still[0]), to_host(still[1]), Static(count))
            )
        pieces = 2 ** max(int(np.ceil(np.log2(spectrum.intervals * DEGREE / len(curve.nodes)))), 1)
    if is_traced((curve, found, error)):
        result = _with_derivatives(curve, spectrum, still[2], Static(pieces))
    else:
        with on_host():
            given = to_host(curve), spectrum, logarithms(spectrum.values), spectrum.vectors
            result = in_working_precision(_described(*given, np.asarray(error)))
    return result if count is None else result._leading(count)


@floquet_of_any.register(DelayDynamics)
def _floquet_of_any(field: DelayDynamics, orbit: Orbit | OrbitSet, count: int | None) -> Floquet:
    orbits = orbit._orbits if isinstance(orbit, OrbitSet) else orbit
    of_one = lambda one, count=count: _multipliers(one._curve, one.success, one.error, count)
    if is_traced(orbits) or not np.ndim(orbits.period):
        return to_device(for_each(of_one, orbits))
    shape = np.shape(orbits.period)
    flat = jax.tree.map(
        lambda v: v.reshape(np.prod(shape), *v.shape[len(shape) :]), to_host(orbits)
    )
    entries = [take(flat, index) for index in range(np.prod(shape))]
    if not entries:
        blank = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), flat)
        shapes = jax.eval_shape(lambda one: of_one(one, count or LEADING), blank)
        return jax.tree.map(lambda v: np.empty((*shape, *v.shape), v.dtype), shapes)
    each = [*map(of_one, entries)]
    # Each gets as many as the most unstable one has needed.
    most = max(len(one.multipliers) for one in each)
    each = [
        one if len(one.multipliers) == most else of_one(entry, most)
        for one, entry in zip(each, entries)
    ]
    return jax.tree.map(lambda *rows: np.reshape(rows, (*shape, *rows[0].shape)), *each)
