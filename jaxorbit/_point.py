"""One point of a branch: the usual solve with two planes added, and what is known at the result.

A point is one vector: the nodes, which are equally spaced in time, then the scalars.
"""

import cmath
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import _solve
from ._columns import Columns, to_columns
from ._condense import correct, pseudoinverse
from ._floquet import analyse
from ._iterate import build_model
from ._kernel import fused
from ._precision import by_precision
from ._problem import Planes, Problem, Residual, Unknowns, with_parameters
from ._results import RESULTS
from ._solve_state import Guess
from ._sweep import Plan, sweep_with_tangents
from ._task import curve_of


class Request(NamedTuple):
    """For the orbit on the plane through `vector` with this `normal`."""

    vector: Array
    normal: Array
    phase_weights: Array
    mesh_tolerance: Array


class Outcome(NamedTuple):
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

    @property
    def found(self) -> Any:
        closed = self.columns["result"] == RESULTS.successful.value
        return closed & (self.multiplier_error < np.inf)


def _solve_on_planes(problem: Problem, request: Request) -> tuple:
    (vector, normal, phase_weights, tolerance), size = request, problem.field.size
    count = (len(vector) - problem.scalar_count) // size
    nodes, scalars = vector[: count * size].reshape(count, size), vector[count * size :]
    field, symmetry, period = problem.resolve(scalars)
    # Orthogonality to the flow at every node, so that the fastest part of the orbit holds still.
    along = jax.vmap(field, (None, 0))(0, nodes) * phase_weights
    planes = Planes(jnp.stack([jnp.append(along, jnp.zeros_like(scalars)), normal]), vector)
    problem = dataclasses.replace(
        problem, field=field, symmetry=symmetry, period=period, start=nodes[0], planes=planes
    )
    times, unchained = jnp.linspace(0, 1, count + 1, dtype=vector.dtype), jnp.zeros(count, bool)
    solution = _solve.solve(problem, Guess(nodes, times, unchained, tolerance))

    # A plane that holds one scalar holds it exactly, so that a branch can end on a bound.
    is_held = (normal[nodes.size :] != 0) & (jnp.count_nonzero(normal) == 1)
    unknowns, frame, slots = solution.unknowns, solution.frame, problem.spec.free_system
    unknowns = unknowns._replace(scalars=jnp.where(is_held, scalars, unknowns.scalars))
    closes = jnp.isfinite(solution.error)
    plan = Plan(times, unchained, frame.accuracy, 4 * problem.max_steps, closes)
    path = problem.path(unknowns, slots)
    swept = sweep_with_tangents(with_parameters(slots), field, problem.spec.method, path, plan)
    model, jacobian, _ = build_model(problem, frame, unknowns, swept.ends, swept.extra, None, True)
    rows = len(model.residual.conditions)
    push = Residual(jnp.zeros_like(nodes), -jnp.eye(rows, dtype=vector.dtype)[-1])
    inverse = pseudoinverse(model.condensed)
    change, _ = correct(model.condensed, inverse, model.scaling.of_residual(push))
    flat = lambda scaled: jnp.append(*model.scaling.to_unknowns(scaled))
    by_head = Unknowns(
        model.condensed.nodes_by_head, jnp.eye(len(scalars), size + len(scalars), size)
    )
    curve = curve_of(problem, solution._replace(unknowns=unknowns))
    return (
        curve,
        (solution.residual, solution.error, solution.iterations, solution.result),
        jnp.append(*unknowns),
        flat(change),
        model.condensed.matrix,
        jax.vmap(flat, -1, -1)(by_head),
        jnp.max(model.scaling.growth(jacobian)),
        jax.vmap(curve.field)(times[:-1] * curve.period, unknowns.nodes),
    )


def solve_point(problem: Problem, request: Request) -> Outcome:
    curve, verdict, *rest = fused(_solve_on_planes)(problem, request)
    stability = analyse(curve, verdict[3] == RESULTS.successful, verdict[1], least=0.0)
    columns = to_columns(curve, *verdict)
    return Outcome._make((columns, *rest, stability.exponents, stability.error, stability.stable))


@dataclasses.dataclass
class Point:
    outcome: Outcome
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
    def mesh_tolerance(self) -> float:
        return float(self.outcome.columns["mesh_tolerance"])

    @property
    def period(self) -> float:
        return float(self.outcome.columns["period"])

    @property
    def result(self) -> RESULTS:
        return RESULTS(int(self.outcome.columns["result"]))

    @property
    def found(self) -> bool:
        return bool(self.outcome.found)

    @functools.cached_property
    def margin(self) -> float:
        """How far from the unit circle a multiplier must be to count as off it."""
        return min(max(by_precision(1e-7, 1e-3), 10 * float(self.outcome.multiplier_error)), 1e-2)

    @functools.cached_property
    def logs(self) -> list[complex]:
        """The logarithms of the nontrivial multipliers, by falling modulus, kept finite."""
        logs = [
            complex(min(max(rate.real * self.period, -12), 30), rate.imag * self.period)
            for rate in self.outcome.exponents.tolist()
        ]
        if self.has_trivial:
            logs.remove(min(logs, key=abs))
        return logs

    @functools.cached_property
    def tamed(self) -> list[complex]:
        """Those multipliers, with the large ones cut down so that their products stay finite."""
        return [cmath.rect(math.exp(min(log.real, 2.5)), log.imag) for log in self.logs]
