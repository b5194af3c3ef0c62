"""One point of a branch: the usual solve with two planes added, and what is known at the result.

On the host a point is one vector: the nodes, which are equally spaced in time, then the scalars.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import _solve
from ._columns import Columns, from_columns, to_columns
from ._condense import correct, pseudoinverse
from ._curve import Curve, equally_spaced
from ._floquet import analyse
from ._iterate import build_model
from ._kernel import fused, jit
from ._orbit import Design, Form, Orbit
from ._precision import real, usual_promotion
from ._problem import Planes, Problem, Residual, Unknowns, with_parameters
from ._results import RESULTS
from ._solve_state import Guess
from ._sweep import Plan, sweep_with_tangents
from ._task import curve_of

# A step of length 1 changes the orbit by about its own size, or the parameter by this share of
# its bounds.
_PARAMETER_UNIT = 0.2


class _Outcome(NamedTuple):
    columns: Columns
    vector: Any
    # Its product with the last plane's normal is 1.
    direction: Any
    # The condensed Jacobian, and the vector that each of its columns stands for.
    matrix: Any
    expansion: Any
    growth: Any
    rates: Any
    exponents: Any
    multiplier_error: Any
    stable: Any


def _solve_on_planes(problem: Problem, vector: Array, normal: Array, phase_weights: Array) -> tuple:
    size = problem.field.size
    count = (len(vector) - len(problem.first_scalars())) // size
    nodes, scalars = vector[: count * size].reshape(count, size), vector[count * size :]
    field, symmetry, period = problem.resolve(scalars)
    # Orthogonality to the flow at every node, so that the fastest part of the orbit holds still.
    along = jax.vmap(field, (None, 0))(0, nodes) * phase_weights
    planes = Planes(jnp.stack([jnp.append(along, jnp.zeros_like(scalars)), normal]), vector)
    problem = dataclasses.replace(
        problem, field=field, symmetry=symmetry, period=period, start=nodes[0], planes=planes
    )
    times, unchained = jnp.linspace(0, 1, count + 1, dtype=vector.dtype), jnp.zeros(count, bool)
    solution = _solve.solve(problem, Guess(nodes, times, unchained))

    unknowns, frame, slots = solution.unknowns, solution.frame, problem.spec.free_system
    closes = jnp.isfinite(solution.error)
    plan = Plan(times, unchained, frame.accuracy, 4 * problem.max_steps, closes)
    path = problem.path(unknowns, slots)
    swept = sweep_with_tangents(with_parameters(slots), field, problem.spec.method, path, plan)
    model, jacobian = build_model(problem, frame, unknowns, swept.ends, swept.extra, None, True)
    rows = len(model.residual.conditions)
    push = Residual(jnp.zeros_like(nodes), -jnp.eye(rows, dtype=vector.dtype)[-1])
    inverse = pseudoinverse(model.condensed)
    change, _ = correct(model.condensed, inverse, model.scaling.of_residual(push))
    flat = lambda scaled: jnp.append(*model.scaling.to_unknowns(scaled))
    by_head = Unknowns(
        model.condensed.nodes_by_head, jnp.eye(len(scalars), size + len(scalars), size)
    )
    curve = curve_of(problem, solution)
    return (
        curve,
        (solution.residual, solution.error, solution.iterations, solution.result),
        jnp.append(*unknowns),
        flat(change),
        model.condensed.matrix,
        jax.vmap(flat, -1, -1)(by_head),
        jnp.max(abs(jacobian.end_by_node)),
        jax.vmap(curve.field)(times[:-1] * curve.period, unknowns.nodes),
    )


@jit
@usual_promotion
def _correct(problem: Problem, vector: Array, normal: Array, phase_weights: Array) -> _Outcome:
    curve, verdict, *rest = fused(_solve_on_planes)(problem, vector, normal, phase_weights)
    stability = analyse(curve, verdict[3] == RESULTS.successful, verdict[1], least=0.0)
    columns = to_columns(curve, *verdict)
    return _Outcome._make((columns, *rest, stability.exponents, stability.error, stability.stable))


@dataclasses.dataclass
class Point:
    outcome: _Outcome
    value: float
    has_trivial: bool

    @property
    def vector(self) -> np.ndarray:
        return self.outcome.vector

    @property
    def nodes(self) -> np.ndarray:
        return self.outcome.columns["nodes"]

    @property
    def scale(self) -> np.ndarray:
        return self.outcome.columns["mesh_scale"]

    @property
    def period(self) -> float:
        return float(self.outcome.columns["period"])

    @property
    def result(self) -> RESULTS:
        return RESULTS(int(self.outcome.columns["result"]))

    @property
    def found(self) -> bool:
        return self.result is RESULTS.successful and bool(
            np.isfinite(self.outcome.multiplier_error)
        )

    @functools.cached_property
    def logs(self) -> np.ndarray:
        """The logarithms of the nontrivial multipliers, by falling modulus, kept finite."""
        exponents = self.outcome.exponents
        logs = np.clip(exponents.real * self.period, -12, 30) + 1j * exponents.imag * self.period
        return np.delete(logs, np.argmin(abs(logs))) if self.has_trivial else logs

    @functools.cached_property
    def tamed(self) -> np.ndarray:
        """Those multipliers, with the large ones cut down so that their products stay finite."""
        return np.exp(np.minimum(self.logs.real, 2.5) + 1j * self.logs.imag)


@dataclasses.dataclass
class Corrector:
    problem: Problem
    form: Form
    design: Design | None
    # The continued parameter's place in a vector, counted from the end, and the width of its bounds.
    index: int
    span: float
    holds_phase: bool = True

    def solve(self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray) -> Point:
        """The orbit on the plane through `vector` with this `normal`."""
        phase_weights = self.holds_phase * (scale.max() / scale) / scale
        arrays = (real(v) for v in (vector, normal, phase_weights))
        outcome = jax.tree.map(np.asarray, _correct(self.problem, *arrays))
        return Point(outcome, float(outcome.vector[self.index]), self.problem.field.is_autonomous)

    def solve_at(self, vector: np.ndarray, value: float, scale: np.ndarray) -> Point:
        """The orbit near `vector` whose parameter is `value`."""
        vector = vector.copy()
        vector[self.index] = value
        point = self.solve(vector, self.parameter_axis(len(vector)), scale)
        vector = point.vector.copy()
        vector[self.index] = value
        return self.moved_to(point, vector) if point.found else point

    def moved_to(self, point: Point, vector: np.ndarray) -> Point:
        """`point` with its unknowns replaced by values that lie within its error."""
        vector = real(vector)
        field, symmetry, period = _resolve(self.problem, vector[point.nodes.size :])
        nodes = real(vector[: point.nodes.size].reshape(point.nodes.shape))
        old = self.orbit(point)
        curve = dataclasses.replace(
            old._curve, field=field, symmetry=symmetry, nodes=nodes, period=period
        )
        columns = to_columns(curve, old.residual, old.error, old.iterations, old._result)
        outcome = point.outcome._replace(columns=jax.tree.map(np.asarray, columns), vector=vector)
        return Point(outcome, float(vector[self.index]), point.has_trivial)

    def parameter_axis(self, length: int) -> np.ndarray:
        axis = np.zeros(length)
        axis[self.index] = 1
        return axis

    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The diagonal of the inner product in which arclength is measured near `vector`."""
        count = (len(vector) - self.scalar_count) // len(scale)
        scalars = np.zeros(self.scalar_count)
        if self.problem.spec.period == "free":
            scalars[0] = vector[-self.scalar_count] ** -2.0
        scalars[self.index] = max(scalars[self.index], (_PARAMETER_UNIT * self.span) ** -2.0)
        return np.append(
            np.tile(2 / (count * len(scale) * scale.astype(float) ** 2), count), scalars
        )

    @functools.cached_property
    def scalar_count(self) -> int:
        return jax.eval_shape(Problem.first_scalars, self.problem).shape[0]

    def vector_of(self, curve: Curve, count: int) -> np.ndarray:
        """`curve` as a vector with `count` nodes."""
        problem = dataclasses.replace(
            self.problem, field=curve.field, symmetry=curve.symmetry, period=curve.period
        )
        nodes = curve.nodes
        if len(nodes) != count or not np.allclose(
            curve.times, np.linspace(0, 1, count + 1), atol=1e-6
        ):
            nodes = equally_spaced(curve, np.True_, count)[1]
        return np.append(nodes, _scalars(problem))

    def orbit(self, point: Point) -> Orbit:
        problem = self.problem
        return from_columns(
            point.outcome.columns,
            problem.field,
            problem.symmetry,
            problem.spec.method,
            self.design,
            self.form,
        )


_resolve = jax.jit(usual_promotion(Problem.resolve))
_scalars = jax.jit(usual_promotion(Problem.first_scalars))
