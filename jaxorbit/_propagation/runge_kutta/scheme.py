"""One Runge-Kutta step, from a Diffrax solver."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array, PyTree, Scalar

from jaxorbit._backend.precision import by_precision, real, usual_promotion
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.runge_kutta.radau import Radau9, allowed_estimate, newton


class Butcher5(diffrax.AbstractERK):
    """Butcher's six-stage scheme of order 5, the one that Dednam and Botha use.

    Its nodes are the row sums of the tableau, not the misprinted ones of their appendix. The
    error estimate is the difference from Simpson's rule on stages 1, 4 and 6.

    Attributes:
        tableau, interpolation_cls, scan_kind: Like its methods, as in `diffrax.AbstractERK`.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3.0], 5.9, solver=jo.Butcher5())
        >>> print(f"{orbit.period:.6f}")
        5.920340
    """

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        c=np.array([1 / 2, 1 / 4, 1 / 2, 3 / 4, 1]),
        a_lower=(
            np.array([1]) / 2,
            np.array([3, 1]) / 16,
            np.array([0, 0, 1]) / 2,
            np.array([0, -3, 6, 9]) / 16,
            np.array([1, 4, 6, -12, 8]) / 7,
        ),
        b_sol=np.array([7, 0, 32, 12, 32, 7]) / 90,
        b_error=np.array([7, 0, 32, 12, 32, 7]) / 90 - np.array([1, 0, 0, 4, 0, 1]) / 6,
    )
    interpolation_cls: ClassVar[Callable] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: PyTree) -> int:
        return 5


def _stages_used(tableau: diffrax.ButcherTableau) -> int:
    """A last stage that only serves as the next step's first is left out."""
    return int(np.flatnonzero(abs(tableau.b_sol) + abs(tableau.b_error))[-1]) + 1


def _weighted_sum(weights: np.ndarray, slopes: Sequence[PyTree]) -> PyTree:
    def leaf(*values: Array) -> Array:
        # A step has hundreds of these, and `lax` traces them in a third of the time.
        terms = [lax.mul(v.dtype.type(weight), v) for weight, v in zip(weights, values) if weight]
        return functools.reduce(lax.add, terms) if terms else jnp.zeros_like(values[0])

    return jax.tree.map(leaf, *slopes)


def unrolled_step(
    tableau: diffrax.ButcherTableau, increment: Callable, t: Scalar, h: Scalar, y: PyTree
) -> tuple[PyTree, PyTree]:
    """The next state and the local error. `increment(t, y)` is h f(t, y)."""
    slopes = [increment(t + tableau.c1 * h, y)]
    for node, row in list(zip(tableau.c, tableau.a_lower))[: _stages_used(tableau) - 1]:
        stage = jax.tree.map(jnp.add, y, _weighted_sum(row, slopes))
        slopes.append(increment(t + float(node) * h, stage))
    change = _weighted_sum(tableau.b_sol, slopes)
    return jax.tree.map(jnp.add, y, change), _weighted_sum(tableau.b_error, slopes)


def switched_step(
    tableau: diffrax.ButcherTableau, increment: Callable, t: Scalar, h: Scalar, y: PyTree
) -> tuple[PyTree, PyTree]:
    """`unrolled_step` with the field compiled once: only the sums of slopes are unrolled."""
    count = _stages_used(tableau)
    nodes = np.append(tableau.c1, tableau.c).astype(h.dtype)
    rows = [*tableau.a_lower[: count - 1], tableau.b_sol]

    def weighted(row: np.ndarray, slopes: PyTree) -> PyTree:
        used = np.flatnonzero(row).tolist() or [0]
        slope = lambda i: jax.tree.map(lambda v: lax.index_in_dim(v, i, keepdims=False), slopes)
        return _weighted_sum(row[used], [slope(i) for i in used])

    advanced = lambda row, slopes: jax.tree.map(jnp.add, y, weighted(row, slopes))

    def stage(index: Array, carry: tuple) -> tuple:
        node = lax.dynamic_index_in_dim(nodes, index, keepdims=False)
        put = lambda stack, slope: lax.dynamic_update_index_in_dim(stack, slope, index, 0)
        slopes = jax.tree.map(put, carry[1], increment(t + node * h, carry[0]))
        return lax.switch(index, [functools.partial(advanced, row) for row in rows], slopes), slopes

    slopes = jax.tree.map(lambda v: jnp.zeros((count, *v.shape), v.dtype), y)
    after, slopes = lax.fori_loop(jnp.uint32(0), jnp.uint32(count), stage, (y, slopes))
    return after, weighted(tableau.b_error, slopes)


def _looped_step(
    tableau: diffrax.ButcherTableau, increment: Callable, t: Scalar, h: Scalar, y: Array
) -> tuple[Array, Array]:
    """The same step with the field traced once, which keeps its derivatives small."""
    count = _stages_used(tableau)
    # Column j holds the weight of slope j in every later stage, the solution and the error.
    weights = np.zeros((count + 2, count))
    for stage, row in enumerate(tableau.a_lower[: count - 1], 1):
        weights[stage, :stage] = row
    weights[count:] = tableau.b_sol[:count], tableau.b_error[:count]
    nodes = np.append(tableau.c1, tableau.c)[:count]

    def add_slope(sums: Array, stage: tuple) -> tuple[Array, None]:
        index, node, column = stage
        slope = increment(t + node * h, y + lax.dynamic_index_in_dim(sums, index, keepdims=False))
        return sums + column.reshape(-1, *[1] * y.ndim) * slope, None

    stages = np.arange(count), nodes.astype(y.dtype), weights.T.astype(y.dtype)
    sums = lax.scan(add_slope, jnp.zeros((count + 2, *y.shape), y.dtype), stages)[0]
    return y + sums[-2], sums[-1]


def _diagonally_implicit_step(
    tableau: diffrax.ButcherTableau, rate: Callable, origin: Array
) -> tuple[Array, Array]:
    """A step of length 1 from zero. Diffrax's own raises when one that fails is differentiated."""
    count, diagonal = tableau.num_stages, np.asarray(tableau.a_diagonal)
    lower = np.array(
        [np.pad(row, (0, count - len(row))) for row in (np.zeros(0), *tableau.a_lower)]
    )
    nodes, slopes = np.append(tableau.c1, tableau.c), jnp.zeros((count, len(origin)), origin.dtype)
    first = int(diagonal[0] == 0)
    if first:
        slopes = slopes.at[0].set(rate(nodes[0], origin))

    def stage(carry: tuple, coefficients: tuple) -> tuple[tuple, None]:
        (z, slopes), (index, node, row, own) = carry, coefficients
        known = row @ slopes
        equations = lambda z: z - known - own * rate(node, z)
        linear_solve = lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(origin), b)
        z = lax.custom_root(
            equations, z, functools.partial(newton, solve=linear_solve), linear_solve
        )
        return (z, slopes.at[index].set((z - known) / own)), None

    rest = [values[first:].astype(origin.dtype) for values in (nodes, lower, diagonal)]
    (_, slopes), _ = lax.scan(stage, (origin, slopes), (np.arange(first, count), *rest))
    return tableau.b_sol.astype(origin.dtype) @ slopes, tableau.b_error.astype(
        origin.dtype
    ) @ slopes


def _is_itself(solver: object, kind: type) -> bool:
    """To `isinstance`, a Diffrax wrapper also passes for the solver inside it."""
    return issubclass(type(solver), kind)


@dataclasses.dataclass(frozen=True)
class Scheme:
    """How a period is integrated: a solver, on `steps` equal steps or on a fitted mesh."""

    solver: PyTree
    steps: int | None

    def __hash__(self) -> int:
        # Hashing an Equinox module takes longer than a kernel's whole call.
        return hash((type(self.solver), self.steps))

    @property
    def tableau(self) -> diffrax.ButcherTableau | None:
        """The tableau if it is explicit."""
        explicit = _is_itself(self.solver, diffrax.AbstractERK)
        return self.solver.tableau if explicit else None

    @functools.cached_property
    def is_implicit(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractDIRK | Radau9)

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractAdaptiveSolver)

    @functools.cached_property
    def order(self) -> int:
        return self.solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1

    def allowed(self, accuracy: Accuracy) -> Accuracy:
        """What this solver's own error estimate must achieve, for a step to have `accuracy`."""
        if type(self.solver) is not Radau9:
            return accuracy
        tolerance, probe_tolerance = map(allowed_estimate, accuracy[:2])
        return accuracy._replace(tolerance=tolerance, probe_tolerance=probe_tolerance)

    def step(
        self, field: Callable, t: Scalar, h: Scalar, y: Array, scale: Array
    ) -> tuple[Array, Array]:
        """The next state and the local error, differentiable to any order.

        `scale` is the size of each component, to which an implicit solver converges.
        """
        if self.tableau is not None:
            return _looped_step(self.tableau, lambda t, y: h * field(t, y), t, h, y)
        if len(y) > DENSE_LIMIT:
            raise ValueError(
                f"A stiff system of over {DENSE_LIMIT} components is integrated with SciPy's sparse "
                "solvers, which JAX cannot trace. So `sample` and `evaluate` of its orbit cannot be "
                "under `jit`, `vmap` or a second derivative, or in `constraints`. Call them on concrete "
                "values or under plain `grad`; in `constraints`, use `x0` and `period`."
            )
        if type(self.solver) is diffrax.HalfSolver:
            # Built from our own steps, which can be differentiated where Diffrax's cannot.
            step = functools.partial(Scheme(self.solver.solver, None).step, field, scale=scale)
            after = step(t + h / 2, h / 2, step(t, h / 2, y)[0])[0]
            return after, after - step(t, h, y)[0]
        # Stepping the scaled change over unit time keeps the solver's tolerances meaningful.
        rate = lambda u, z, *_: h * field(t + u * h, y + z * scale) / scale
        start, end, origin = jnp.zeros((), y.dtype), jnp.ones((), y.dtype), jnp.zeros_like(y)
        if _is_itself(self.solver, diffrax.AbstractDIRK):
            change, error = _diagonally_implicit_step(self.solver.tableau, rate, origin)
            return y + change * scale, error * scale
        term = diffrax.ODETerm(rate)
        state = self.solver.init(term, start, end, origin, None)
        change, error, _, _, result = self.solver.step(term, start, end, origin, None, state, False)
        broken = jnp.where(result == diffrax.RESULTS.successful, 0, jnp.nan)
        return y + change * scale + broken, broken + (origin if error is None else error * scale)


@by_kind()
def stepped(field: Dynamics, scheme: Scheme, *step: Array) -> tuple[Array, Array]:
    """`Scheme.step` within a span. `step` is the span's start and duration, the step's start and
    length as shares of that, the state, and its scale."""
    start, duration, *rest = step
    return scheme.step(lambda time, x: duration * field(start + duration * time, x), *rest)


DEFAULT_SCHEME = Scheme(diffrax.Dopri8(), None)
STIFF_SCHEME = Scheme(Radau9(), None)


def choose_scheme(solver: object, steps: int | None) -> Scheme:
    if solver is None:
        return DEFAULT_SCHEME if steps is None else Scheme(DEFAULT_SCHEME.solver, steps)
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"`solver` must be a Diffrax solver such as `diffrax.Tsit5()`, not {solver!r}."
        )
    solver = _runnable(solver)
    if steps is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(
            f"{solver_name(solver)} has no error estimate to fit a mesh with. Pass `steps`."
        )
    return Scheme(solver, steps)


def solver_name(solver: diffrax.AbstractSolver | None) -> str:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return f"{type(solver).__name__}({solver_name(solver.solver)})"
    return type(solver).__name__


def _has_memory(solver: diffrax.AbstractSolver) -> bool:
    """Whether a step uses more of the earlier ones than the state that they reached."""
    if type(solver) is diffrax.HalfSolver:
        return _has_memory(solver.solver)
    # What a Runge-Kutta solver carries over is a slope that it could compute again.
    if _is_itself(solver, diffrax.AbstractRungeKutta):
        return False
    if isinstance(solver, diffrax.AbstractWrappedSolver) and not _has_memory(solver.solver):
        return _carried(solver) != _carried(solver.solver)
    return bool(_carried(solver))


def _carried(solver: diffrax.AbstractSolver) -> list:
    start = lambda y: solver.init(diffrax.ODETerm(lambda t, y, args: y), y[0], y[0] + 1, y, None)
    return jax.tree.leaves(jax.eval_shape(usual_promotion(start), real(np.zeros(2))))


def _with_tolerances(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    if type(solver) is diffrax.HalfSolver:
        return diffrax.HalfSolver(_with_tolerances(solver.solver))
    if type(solver) is not diffrax.ImplicitEuler:
        return solver
    # Its default takes tolerances from a step size controller, and there is none here.
    tolerance = by_precision(1e-12, 1e-5)
    return diffrax.ImplicitEuler(optx.Newton(rtol=tolerance, atol=tolerance))


def _runnable(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """`solver` ready to take steps, or an error if they would not be its own."""
    if not any(solver.term_structure is t for t in (diffrax.AbstractTerm, diffrax.ODETerm)):
        cause = "needs the field split into several terms"
    elif _has_memory(solver := _with_tolerances(solver)):
        cause = "carries values from step to step, and shooting restarts from the state alone"
    else:
        return solver
    raise ValueError(
        f"{solver_name(solver)} {cause}. Pass a one-step solver for plain ODEs, such as "
        "`diffrax.Tsit5()` or `jaxorbit.Radau9()`, or None to let the library choose."
    )
