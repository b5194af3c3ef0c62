"""The compiled solves along one branch, as NumPy code calls them."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from .._backend.packing import bind
from .._backend.tiers import Account, Tiered, account_of, in_working_precision
from .._batch.columns import from_columns, to_columns
from .._flow.curve import Curve, equally_spaced
from .._model.precision import real
from .._orbit.orbit import DesignConditions, Orbit, UserStructure
from .._shooting.problem import Problem
from . import stride as _stride
from .point import Point
from .stride import BranchSettings, Position, Stride

# Compiling the steps takes as long as a dozen small branches on the host.
_PRICE = 6.0


@dataclasses.dataclass
class Corrector:
    problem: Problem
    structure: UserStructure
    design: DesignConditions | None
    settings: BranchSettings

    @property
    def index(self) -> int:
        return self.settings.index

    def march(self, position: Position, count: int) -> list[Stride]:
        """Up to `count` attempts at a step, each from where the one before it ended."""
        if not self._account.repays(_PRICE):
            with self._account.charged():
                arrays = jax.tree.map(real, position)
                taken = _stride.stride(self.problem, self.settings, arrays, np.bool_(count == 0))  # type: ignore[arg-type]
            return [in_working_precision(taken)]
        vectors = real([position.vector, position.direction, position.bend])
        numbers = real(
            [*position.scale, position.step, position.mesh_tolerance, count, *self.settings]
        )
        return self._march(vectors, numbers)

    @functools.cached_property
    def _account(self) -> Account:
        return account_of((_stride.march, jax.tree.structure(self.problem)))

    @functools.cached_property
    def _march(self) -> Callable:
        return bind(_stride.march, self.problem)

    def point(self, stride: Stride) -> Point:
        value = float(stride.outcome.vector[self.index])
        return Point(stride.outcome, value, self.problem.field.is_autonomous)

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> Point:
        """The orbit on the plane through `vector` with this `normal`."""
        position = Position(vector, normal, np.zeros_like(vector), scale, 0.0, mesh_tolerance)
        return self.point(*self.march(position, 0))

    def solve_at(
        self, vector: np.ndarray, value: float, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> Point:
        """The orbit near `vector` whose parameter is `value`."""
        vector = vector.copy()
        vector[self.index] = value
        return self.solve(vector, self.parameter_axis(len(vector)), scale, mesh_tolerance)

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
        return _stride.weights(self.problem, self.settings, vector, scale)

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
            problem.formulation.method,
            self.design,
            self.structure,
        )


_resolve = Tiered(Problem.resolve)
_scalars = Tiered(Problem.first_scalars)
