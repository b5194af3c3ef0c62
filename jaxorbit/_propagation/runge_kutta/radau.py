"""Radau IIA with five stages and order 9: the scheme for stiff systems.

The formulas are those of E. Hairer and G. Wanner, Solving Ordinary Differential Equations II,
section IV.8. Diffrax's own implicit schemes have stages of order 2, and so need tens of times as
many steps for ten digits.
"""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree, ScalarLike
from numpy.polynomial import legendre

from jaxorbit._backend.control import when
from jaxorbit._backend.precision import by_precision
from jaxorbit._linalg.dense import matmul, solve_by_factors

STAGES = 5
NODES = np.append((legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real[:-1] + 1) / 2, 1)
_NEWTON_STEPS = 12


def slope_matrix(nodes: np.ndarray = NODES) -> np.ndarray:
    """From a polynomial's values at 0 and at the nodes, to its slopes there."""
    points = np.append(0, nodes)
    gaps = points[:, None] - points + np.eye(len(points))
    matrix = gaps.prod(1)[:, None] / gaps.prod(1) / gaps
    return matrix - np.diag(matrix.sum(1))


# These take the stages' changes from the start to the slope at the start, and at each stage.
FIRST_SLOPE, SLOPES = slope_matrix()[0, 1:], slope_matrix()[1:, 1:]
# In rounding errors of a value: those of the slope at the start.
SLOPE_ROUNDING = 4 * float(abs(FIRST_SLOPE).sum())


def _decoupling() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The real eigenvalue of `SLOPES` and one of each pair; and real maps to and from their parts,
    of which the real ones come first."""
    values, vectors = np.linalg.eig(SLOPES)
    kept = np.argsort(values.imag)[STAGES // 2 :]
    into, back = np.linalg.inv(vectors)[kept], vectors[:, kept]
    return (
        values[kept],
        np.concatenate([into.real, into[1:].imag]),
        np.concatenate([back[:, :1].real, 2 * back[:, 1:].real, -2 * back[:, 1:].imag], 1),
    )


SHIFTS, INTO, BACK = _decoupling()
REAL_SHIFT = float(SHIFTS[0].real)


def allowed_estimate(tolerance: ArrayLike) -> ArrayLike:
    """The error estimate goes as the sixth power of the step, and the error as the tenth."""
    return 0.1 * tolerance**0.6


def iterated(
    linearise: Callable,
    solve: Callable,
    z: Array,
    *,
    at_root: bool = False,
    approach: Callable[[PyTree], tuple[Array, Array]] | None = None,
) -> tuple[Array, PyTree]:
    """The root by Newton's changes `solve(linearise(z))`, or NaN; and the last linearisation, which
    takes one more round if it must be `at_root`.

    From the first linearisation, a cheaper `approach` gives a better z, and whether it is the root.
    """

    def improve(carry: tuple) -> tuple:
        z, _, last, count, settled = carry
        notes = linearise(z)
        is_due = (settled == 0) & (count >= int(approach is not None))
        change = when(is_due, lambda: solve(notes), 0 * z) if at_root or approach else solve(notes)
        size = jnp.max(abs(change))
        # Convergence is quadratic, so a loose stop is enough; or the field's rounding ends it.
        is_noise = (size > last / 4) & (size < by_precision(1e-6, 1e-3))
        has_settled = (size <= by_precision(1e-9, 1e-4)) | is_noise
        if approach is not None:
            z, has_settled = when(count == 0, lambda: approach(notes), (z, has_settled))
            size = jnp.where(count == 0, last, size)
        return z - change, notes, size, count + 1, settled + has_settled.astype(np.int32)

    def goes_on(carry: tuple) -> Array:
        _, _, size, count, settled = carry
        return (settled <= int(at_root)) & (count < _NEWTON_STEPS + settled) & (size < np.inf)

    notes = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearise, z))
    first = z, notes, jnp.ones((), z.dtype), np.int32(0), np.int32(0)
    z, notes, *_, settled = lax.while_loop(goes_on, improve, first)
    return jnp.where(settled > 0, z, jnp.nan), notes


def newton(equations: Callable, z: Array, solve: Callable) -> Array:
    """A root of `equations`, or NaN. `solve(linear, b)` inverts their derivative."""

    def change_at(z: Array) -> Array:
        value, linear = jax.linearize(equations, z)
        return solve(linear, value)

    return iterated(jax.jit(change_at), lambda change: change, z)[0]


def _stage_matrix(jacobians: Array) -> Array:
    """The derivative of the stage equations, from the rate's at each stage."""
    size, dtype = jacobians.shape[1], jacobians.dtype
    matrix = SLOPES.astype(dtype)[:, None, :, None] * jnp.eye(size, dtype=dtype)[None, :, None, :]
    matrix -= np.eye(STAGES, dtype=dtype)[:, None, :, None] * jacobians[:, :, None, :]
    return matrix.reshape(STAGES * size, -1)


def _solve_stages(linear: Callable, right: Array) -> Array:
    """Stages are coupled only through `SLOPES`, so one tangent serves all of them."""
    size, dtype = right.shape[1], right.dtype
    blocks = jax.jacfwd(lambda v: linear(jnp.broadcast_to(v, right.shape)))(jnp.zeros(size, dtype))
    own = SLOPES.sum(1).astype(dtype)[:, None, None] * np.eye(size, dtype=dtype)[None]
    return jnp.linalg.solve(_stage_matrix(own - blocks), right.ravel()).reshape(right.shape)


def _estimate(jacobian: Array, rate: Array, stages: Array) -> Array:
    """The error of a step from where the `rate` has this `jacobian`. Both end in an axis of columns."""
    identity = jnp.eye(len(rate), dtype=rate.dtype)
    inverse = solve_by_factors(REAL_SHIFT * identity - jacobian, identity)
    defect = rate - jnp.sum(FIRST_SLOPE.astype(rate.dtype)[:, None, None] * stages, 0)
    # Filtered twice, since what has yet to decay at the start is no error at the end.
    return REAL_SHIFT * matmul(inverse, matmul(inverse, defect))


def _residual(stages: Array, rates: Array) -> Array:
    return jnp.sum(SLOPES.astype(stages.dtype)[..., None] * stages[None], 1) - rates


def collocation_step(rate: Callable, origin: Array) -> tuple[Array, Array]:
    """The change over a step of length 1 from zero, and its error estimate."""
    nodes = NODES.astype(origin.dtype)
    equations = lambda z: _residual(z, jax.vmap(rate)(nodes, z))
    root = lambda equations, z: newton(equations, z, _solve_stages)
    stages = lax.custom_root(equations, jnp.tile(origin, (STAGES, 1)), root, _solve_stages)
    jacobian, value = jax.jacfwd(lambda z: (rate(0 * nodes[0], z),) * 2, has_aux=True)(origin)
    error = _estimate(lax.stop_gradient(jacobian), value[:, None], stages[..., None])
    return stages[-1], error[:, 0]


def collocation_of_bundle(
    linearised: Callable, size: int, tangents: Array, approach: Callable | None = None
) -> tuple[Array, Array]:
    """The same with the field compiled once, as columns: the values, and then their derivatives.

    `linearised(times, states)` gives for each the rate, and beside it the Jacobian by the state and
    by further inputs, of which `tangents` are changes. It cannot be differentiated. An `approach` is
    as for `iterated`, and takes the Jacobian in the middle of the step.
    """
    dtype, count = tangents.dtype, tangents.shape[1]

    @jax.jit
    def linearise(stages: Array) -> tuple[Array, Array]:
        times, states = np.append(0, NODES).astype(dtype), jnp.pad(stages, ((1, 0), (0, 0)))
        found = linearised(times, states)
        return found, _residual(stages, found[1:, :, 0])

    def solve(found: Array, right: Array) -> Array:
        matrix = _stage_matrix(found[1:, :, 1 : 1 + size])
        return solve_by_factors(matrix, right.reshape(len(matrix), -1)).reshape(right.shape)

    midway = lambda notes: notes[0][STAGES // 2 + 1, :, 1 : 1 + size]
    stages, (found, _) = iterated(
        linearise,
        lambda notes: solve(*notes),
        jnp.zeros((STAGES, size), dtype),
        # The tangents need the Jacobians at the root itself.
        at_root=count > 0,
        approach=approach and (lambda notes: approach(midway(notes))),
    )
    stages, rate = stages[..., None], found[0, :, :1]
    if count:
        pushed = matmul(found[..., 1:].reshape(-1, len(tangents)), tangents)
        moved = solve(found, pushed[size:]).reshape(STAGES, size, count)
        stages, rate = (
            jnp.concatenate([stages, moved], 2),
            jnp.concatenate([rate, pushed[:size]], 1),
        )
    return stages[-1], _estimate(found[0, :, 1 : 1 + size], rate, stages)


class Radau9(diffrax.AbstractAdaptiveSolver):
    """Radau IIA of order 9, for stiff systems, as a Diffrax solver for a state that is a vector.

    With `solver=None` it is chosen where a system is stiff. Under `jit` or `vmap` that is not
    noticed, so pass it as `solver` there.

    Attributes:
        term_structure, interpolation_cls: Like its methods, as in `diffrax.AbstractSolver`.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.VanDerPol(10.0), [2, 0], 19, solver=jo.Radau9())
        >>> print(f"{orbit.period:.5f}")
        19.07837
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable] = diffrax.LocalLinearInterpolation

    def order(self, terms: PyTree) -> int:
        return 2 * STAGES - 1

    def init(self, terms: PyTree, t0: ScalarLike, t1: ScalarLike, y0: Array, args: PyTree) -> None:
        return None

    def func(self, terms: PyTree, t0: ScalarLike, y0: Array, args: PyTree) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: ScalarLike,
        t1: ScalarLike,
        y0: Array,
        args: PyTree,
        solver_state: None,
        made_jump: ScalarLike,
    ) -> tuple:
        rate = lambda u, z: terms.vf_prod(t0 + u * (t1 - t0), y0 + z, args, terms.contr(t0, t1))
        change, error = collocation_step(rate, jnp.zeros_like(y0))
        return y0 + change, error, {"y0": y0, "y1": y0 + change}, None, diffrax.RESULTS.successful
