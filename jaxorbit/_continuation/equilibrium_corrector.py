"""Equilibria as a problem of the continuation loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend.host import Recent
from .._backend.scaled import scaled_inverse
from .._equilibria.equilibrium import Equilibrium
from .._equilibria.large_steady import LargeSteady
from .._equilibria.spectrum import spectrum
from .._equilibria.steady import Steady
from .._equilibria.totals import laws_for, total_count
from .._flow.laws import nudged
from .._model import parameters as _parameters
from .._model.arrays import on_host
from .._model.function import Field
from .._model.parameters import Slot
from .._model.precision import by_precision, epsilon, integer, real
from .._model.results import RESULTS
from .._orbit.orbit import UserStructure
from .._sparse.jacobian import DENSE_LIMIT
from .arc import Arc
from .eigenvalue_events import EigenvalueChanges
from .equations import EquationCorrector, Root
from .stride import PARAMETER_UNIT, BranchSettings, Position

# A component that hardly moves at first is measured against this share of its value.
LEAST_SHARE = 1e-2


class Eigenvalues(NamedTuple):
    """Under the conservation laws, by falling real part."""

    values: np.ndarray
    margins: np.ndarray

    @property
    def unstable(self) -> int:
        return int(np.count_nonzero(self.values.real > self.margins))


def steady_for(field: Field, slots: tuple[Slot, ...], x: Any, names: str) -> Steady:
    """The equations of the equilibria that share the conserved totals of `x`."""
    kind = LargeSteady if field.size > DENSE_LIMIT else Steady
    with on_host():
        values = _parameters.read(field, slots)
        kind(field, None, slots).prepare(real(np.append(x, values)))
        both = field, nudged(field, slots)
        laws = laws_for(both, x)
        if all(total_count(laws_for([one], x)) > total_count(laws) for one in both):
            raise ValueError(
                f"The system conserves a total whose weights depend on {names}, so it is not "
                "clear which equilibria belong together. Use the total to eliminate a component."
            )
    return kind(field, laws if total_count(laws) else None, slots)


def local_sizes(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Sizes for the neighbourhood of `x`, a point of a branch whose scale there is `scale`."""
    return np.clip(abs(x), 5 * LEAST_SHARE * scale, scale)


class EquilibriumCorrector(EquationCorrector):
    """A vector is the state and the parameter. A scale is how far each component has moved."""

    # The step of the differences that give the eigenvalues' slopes, in double and single precision.
    difference = 1e-7, 1e-3

    def __init__(self, steady: Steady, structure: UserStructure, span: float, tol: float) -> None:
        super().__init__(BranchSettings(-1, span), tol, 1)
        self.steady, self.structure = steady, structure
        self.origin = np.zeros(steady.size)
        self._slopes = Recent(2)

    def linearised(self, vector: np.ndarray) -> tuple[Any, Any, None]:
        return *self.steady.linearised(real(vector)), None

    def examined(self, root: Root) -> Root:
        root.facts = Eigenvalues(*spectrum(root.jacobian[:, :-1]))
        return root

    def growth_slopes(self, point: Root) -> np.ndarray:
        """How the real parts change along the direction of `point`, which ends two arcs."""
        key = point.vector.tobytes(), point.direction.tobytes()
        if (slopes := self._slopes.get(key)) is None:
            length = np.sqrt(self.weights(point.vector, point.scale) @ point.direction**2)
            step = by_precision(*self.difference) / length
            near = self.interpolated(point.vector + step * point.direction, point.direction, point)
            with np.errstate(invalid="ignore"):
                change = near.facts.values.real - point.facts.values.real
            is_clear = (point.facts.margins / 10 < abs(change)) & (abs(change) < np.inf)
            slopes = np.where(is_clear, change / step, 0)
        self._slopes[key] = slopes
        self._slopes.move_to_end(key)
        return slopes

    def changes(self, arc: Arc) -> EigenvalueChanges:
        return EigenvalueChanges(arc)

    def determinant_on(self, arc: Arc) -> Callable[[Root], tuple[float, float]]:
        """The sign and logarithm of that of the Jacobian, with the arc's normal as a last row."""
        units = self.units(arc.start.vector, arc.scale)
        rows = np.concatenate([(abs(arc.start.jacobian) + abs(arc.end.jacobian)) @ units, [1]])
        units, last = units / np.where(rows > 0, rows, 1)[:, None], arc.normal[None]
        return lambda point: np.linalg.slogdet(np.concatenate([point.jacobian, last]) * units)

    def is_regular(self, point: Root) -> bool:
        """Whether exactly one branch passes through `point`."""
        scaled = point.jacobian * self.units(point.vector, point.scale)
        rows = abs(scaled).max(1, keepdims=True)
        if not (point.found and rows.all()):
            return False
        scaled = scaled / rows
        columns = abs(scaled).max(0)
        values = np.linalg.svd(scaled / np.where(columns > 0, columns, 1), compute_uv=False)
        return bool(values[-1] > by_precision(1e-13, 1e-6))

    def null_vectors(self, vector: np.ndarray, old: np.ndarray, units: np.ndarray) -> tuple:
        """At a branch point: the left one, and in `units` the right one that is across `old`."""
        jacobian = self.linearised(vector)[1] * units
        slope = self.steady.bent(real(vector), real(old * units))[0] * units
        # The row that vanishes at the branch point takes its size from the old branch nearby.
        rows = abs(jacobian).max(1) + abs(slope).max(1)
        rows = np.where(rows > 0, rows, 1)
        scaled = jacobian / rows[:, None]
        left = np.linalg.svd(scaled)[0][:, -1] / rows
        return left, np.linalg.svd(np.vstack([scaled, old]))[2][-1]

    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        own = (PARAMETER_UNIT * self.settings.span) ** -2.0
        return np.concatenate([1 / (len(scale) * scale**2), [own]])

    def units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.maximum(abs(vector), np.concatenate([scale, [LEAST_SHARE * self.settings.span]]))

    def units_after(self, position: Position, outcome: Root) -> tuple[Any, Any]:
        return np.maximum(position.scale, abs(outcome.vector[:-1] - self.origin)), 1.0

    def _significant(self, vector: np.ndarray) -> np.ndarray:
        """The sizes of the components, with zero for those that are only a solve's residue."""
        (value, jacobian, _), sizes = self.linearised(vector), abs(vector[:-1])
        terms = abs(jacobian) @ np.append(sizes, PARAMETER_UNIT * self.settings.span)
        allowed = np.maximum(10 * abs(value), 1e3 * epsilon() * terms)
        # A component in very small units is told from such residue by what halving it does.
        for share in (np.inf, epsilon() ** 0.4, epsilon() ** 0.8):
            is_small = sizes < share * sizes.max()
            halved = np.where(np.append(is_small, False), vector / 2, vector)
            if np.all(abs(self.linearised(halved)[0]) <= allowed):
                return np.where(is_small, 0, sizes)
        return sizes

    def scale_at(self, vector: np.ndarray) -> np.ndarray:
        """The scale with which to set out from `vector`: how far each component may well move."""
        self.origin = vector[:-1]
        with on_host():
            sizes = self._significant(vector)
            vector = np.append(np.where(sizes > 0, self.origin, 0), vector[-1])
            jacobian = self.linearised(vector)[1]
            inverse = scaled_inverse(jacobian[:, :-1], real(np.where(sizes > 0, sizes, 1)))
        change = np.nan_to_num(PARAMETER_UNIT * self.settings.span * abs(inverse @ jacobian[:, -1]))
        scale = np.where(sizes > 0, np.clip(change, LEAST_SHARE * sizes, sizes), change)
        # Rounding errors must stay a small share of it. Near a fold they seem far too large.
        floor = by_precision(1e-4, 1e-2) * abs(inverse) @ (abs(jacobian) @ abs(vector))
        scale = np.fmax(scale, np.minimum(floor, LEAST_SHARE * sizes.max()))
        is_still = (sizes == 0) & (scale <= 100 * epsilon() * scale.max())
        return np.where(is_still, max(scale.max(), sizes.max()) or 1.0, scale).astype(float)


def equilibrium_at(steady: Steady, structure: UserStructure, vector: Any) -> Equilibrium:
    """The equilibrium that `vector`, a solution of `steady`, stands for."""
    vector, size = real(vector), steady.size
    with on_host():
        (values, stable), field = steady.stability(vector), steady.field_at(vector)
    values = values.astype(np.result_type(vector.dtype, np.complex64))
    state, result = structure.layout.unflatten(vector[:size]), integer(RESULTS.successful)
    return Equilibrium(state, values, np.asarray(stable), result, field, structure)
