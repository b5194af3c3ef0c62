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

from jaxorbit._backend.precision import by_precision

STAGES = 5
NODES = np.append((legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real[:-1] + 1) / 2, 1)
_NEWTON_STEPS = 12


def _slope_matrix() -> np.ndarray:
    """From a polynomial's values at 0 and at the nodes, to its slopes there."""
    points = np.append(0, NODES)
    gaps = points[:, None] - points + np.eye(STAGES + 1)
    matrix = gaps.prod(1)[:, None] / gaps.prod(1) / gaps
    return matrix - np.diag(matrix.sum(1))


# These take the stages' changes from the start to the slope at the start, and at each stage.
FIRST_SLOPE, SLOPES = _slope_matrix()[0, 1:], _slope_matrix()[1:, 1:]
REAL_SHIFT = float(min(np.linalg.eigvals(SLOPES), key=lambda value: abs(value.imag)).real)


def allowed_estimate(tolerance: ArrayLike) -> ArrayLike:
    """The error estimate goes as the sixth power of the step, and the error as the tenth."""
    return 0.1 * tolerance**0.6


def newton(equations: Callable, z: Array, solve: Callable) -> Array:
    """A root of `equations`, or NaN. `solve(linear, b)` inverts their derivative."""

    def improve(carry: tuple) -> tuple:
        z, last, _, count = carry
        value, linear = jax.linearize(equations, z)
        change = solve(linear, value)
        return z - change, jnp.max(abs(change)), last, count + 1

    def has_settled(carry: tuple) -> Array:
        # Convergence is quadratic, so a loose stop is enough; or the field's rounding ends it.
        _, change, last, _ = carry
        is_noise = (change > last / 4) & (change < by_precision(1e-6, 1e-3))
        return (change <= by_precision(1e-9, 1e-4)) | is_noise

    goes_on = lambda carry: ~has_settled(carry) & (carry[3] < _NEWTON_STEPS) & (carry[1] < np.inf)
    one = jnp.ones((), z.dtype)
    last = lax.while_loop(goes_on, improve, (z, one, one, 0))
    return jnp.where(has_settled(last), last[0], jnp.nan)


def _solve_stages(linear: Callable, right: Array) -> Array:
    """Stages are coupled only through `SLOPES`, so one tangent serves all of them."""
    size, dtype = right.shape[1], right.dtype
    blocks = jax.jacfwd(lambda v: linear(jnp.broadcast_to(v, right.shape)))(jnp.zeros(size, dtype))
    coupling = (SLOPES - np.diag(SLOPES.sum(1))).astype(dtype)[:, None, :, None]
    matrix = coupling * jnp.eye(size, dtype=dtype)[None, :, None, :]
    matrix += np.eye(STAGES, dtype=dtype)[:, None, :, None] * blocks[:, :, None, :]
    return jnp.linalg.solve(matrix.reshape(right.size, -1), right.ravel()).reshape(right.shape)


def collocation_step(rate: Callable, origin: Array) -> tuple[Array, Array]:
    """The change over a step of length 1 from zero, and its error estimate."""
    nodes, slopes, first = (v.astype(origin.dtype) for v in (NODES, SLOPES, FIRST_SLOPE))
    equations = lambda z: jnp.sum(slopes[..., None] * z[None], 1) - jax.vmap(rate)(nodes, z)
    root = lambda equations, z: newton(equations, z, _solve_stages)
    stages = lax.custom_root(equations, jnp.tile(origin, (STAGES, 1)), root, _solve_stages)
    jacobian, value = jax.jacfwd(lambda z: (rate(0 * nodes[0], z),) * 2, has_aux=True)(origin)
    shifted = REAL_SHIFT * np.eye(len(origin), dtype=origin.dtype) - lax.stop_gradient(jacobian)
    inverse = jnp.linalg.inv(shifted)
    filtered = lambda vector: jnp.sum(inverse * vector[None], 1)
    # Filtered twice, since what has yet to decay at the start is no error at the end.
    return stages[-1], REAL_SHIFT * filtered(filtered(value - jnp.sum(first[:, None] * stages, 0)))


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
