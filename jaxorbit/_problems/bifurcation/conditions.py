"""The equations of a user's event: those of its solution, and a zero of `g` or of its slope.

At an extremum, the Jacobian on the branch is singular once the gradient of `g` is its last row.
That is bordered as for a fold, and so stays regular where a peak passes from a branch to an isola.

Off the solutions `g` means nothing, and its gradient may jump as a peak passes a node. So it is read
at the nearest solution, and only its slopes along the solutions count.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import tracing, xp
from jaxorbit._backend.control import fold_rows, select, stop_gradient
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import by_precision, integer, real, real_dtype
from jaxorbit._backend.tiers import in_working_precision, to_host
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import matmul, solve_linear
from jaxorbit._linalg.scaled import solve_scaled, svd
from jaxorbit._problems.bifurcation.critical import Critical, NullSpace
from jaxorbit._problems.bifurcation.homotopy import Mixture
from jaxorbit._problems.bifurcation.pencils import (
    OFFSETS,
    WEIGHTS,
    EquilibriumPencil,
    OrbitPencil,
    Pencil,
)
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.common.user_tests import UserTest
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import moving_eigenvalues, stability_at
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._problems.orbit.measures.methods import as_states
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.shooting.residual import inputs_by_scalars

_Base = EquilibriumPencil | OrbitPencil
# The place of a flat extremum is only as good as the noise in the slope allows.
_FLAT = 100
_FOUND = integer(RESULTS.successful)


def _with_gradient(
    test: UserTest, solution: Callable, field: Dynamics, slots: tuple[Slot, ...], *own: Array
) -> tuple[Array, Array, list[Array]]:
    """Of `test(solution(field, *own))`: its value, and its gradient by the `slots` and by each of `own`."""
    (leaves, treedef), places = jax.tree.flatten(field), [slot.leaf for slot in slots]

    def with_leaves(changed: dict[int, Array]) -> Dynamics:
        return jax.tree.unflatten(treedef, [changed.get(k, leaf) for k, leaf in enumerate(leaves)])

    def value(given: tuple) -> Array:
        return test.number(solution(with_leaves(given[0]), *given[1:])).astype(real_dtype())

    try:
        with tracing(for_user=True):
            found = jax.value_and_grad(value)(({place: leaves[place] for place in places}, *own))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "This takes the derivative of `g`, which passes a value to NumPy, `math`, `float` or a "
            "Python `if`. Write it with `jax.numpy`, and find the point again."
        ) from error
    number, (by_leaves, *by_own) = to_host(found) if xp.on_host else found
    return number, _parameters.read(with_leaves(by_leaves), slots), by_own


def _orbit_gradient(
    test: UserTest, structure: UserStructure, base: OrbitPencil, vector: Array
) -> tuple[Array, Array]:
    """It is no kernel, so that on the host a measure in `g` takes its own quick way."""
    curve = base.curve(vector, base.accuracy)
    curve = in_working_precision(curve) if xp.on_host else curve

    def orbit(field: Dynamics, nodes: Array, period: Array) -> Orbit:
        moved = dataclasses.replace(curve, field=field, nodes=nodes, period=period)
        x0, error = as_states(structure.layout, nodes[:1])[0], curve.accuracy.tolerance
        return Orbit(x0, error, error, integer(0), _FOUND, moved, None, structure)

    given = curve.field, base.slots, curve.nodes, curve.period
    value, by_slots, (by_nodes, by_period) = _with_gradient(test, orbit, *given)
    scalars = vector[base.entries :]
    through_period = by_period * inputs_by_scalars(base.problem, scalars, base.slots)[0]
    direct = xp.append(0 * scalars[: base.size - base.entries], by_slots)
    return value, xp.append(by_nodes, through_period + direct)


@Kernel
def _equilibrium_gradient(static: Static, steady: Steady, vector: Array) -> tuple[Array, Array]:
    (test, structure), field, x = static.value, steady.field_at(vector), vector[: steady.size]
    values, stable = stability_at(*lax.stop_gradient((field, steady.laws, x)))

    def equilibrium(field: Dynamics, x: Array) -> Equilibrium:
        moving = moving_eigenvalues(field, x, values, jnp.asarray(True))
        return Equilibrium(structure.layout.unflatten(x), moving, stable, _FOUND, field, structure)

    value, by_slots, (by_state,) = _with_gradient(test, equilibrium, field, steady.slots, x)
    return value, jnp.append(by_state, by_slots)


@dataclasses.dataclass(frozen=True)
class Gauge:
    """A user's function, for the solutions of an old system and of a new one."""

    test: UserTest
    old: UserStructure
    new: UserStructure

    def __call__(self, kind: str, base: _Base, vector: Array, units: Array) -> Critical:
        """As `Critical.at`."""
        blank, own = Condition(base, units, units, kind, self), units[: base.size + 1]
        tangent = svd(blank.matrix(base.pencil(vector), vector, units))[2][-1]
        return blank.bordered(tangent * own, (np.arange(len(own)) == base.size) / own, units)

    def read(self, base: _Base | Mixture, vector: Array) -> tuple[Array, Array]:
        """Its value and its gradient."""
        if isinstance(base, Mixture):
            old = Gauge(self.test, self.old, self.old).read(base.old, vector)
            new = self.read(base.new, vector)
            return base.mean(old[0], new[0]), base.mean(old[1], new[1])
        if isinstance(base, EquilibriumPencil):
            return _equilibrium_gradient(Static((self.test, self.new)), base.steady, vector)
        return _orbit_gradient(self.test, self.new, base, vector)


def _row_sizes(matrix: Array) -> Array:
    sizes = stop_gradient(xp.max(abs(matrix), 1))
    return xp.where(sizes > 0, sizes, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Condition(Critical):
    """Its borders and null vectors have one more entry: for its own parameter, and for `g`."""

    gauge: Gauge = dataclasses.field(metadata={"static": True})
    # How many other parameters come before its own.
    earlier: int = dataclasses.field(default=0, metadata={"static": True})

    def widened(self, slots: tuple[Slot, ...]) -> "Condition":
        earlier = _parameters.count(self.base.field, slots)
        return dataclasses.replace(super().widened(slots), earlier=earlier)

    def _places(self) -> np.ndarray:
        """In a vector, of what varies on a branch."""
        return np.append(np.arange(self.base.size), self.base.size + self.earlier)

    def matrix(self, pencil: Pencil, vector: Array, units: Array) -> Array:
        """The Jacobian on a branch, with rows of size 1, and one of zeros that makes it square."""
        scaled = (pencil.jacobian * units)[:, self._places()]
        return xp.concatenate([scaled / _row_sizes(scaled)[:, None], 0 * scaled[:1]])

    def bordered(self, right: Array, left: Array, units: Array) -> "Condition":
        unit, units = lambda vector: vector / xp.sqrt(xp.sum(vector**2)), units[self._places()]
        column, row = unit(left * units) * units, unit(right / units) / units
        return dataclasses.replace(self, column=column, row=row)

    def has_settled(self, change: Array, tol: Array | float) -> Array:
        return super().has_settled(change, tol * (_FLAT if self.kind == "extremum" else 1))

    def _extended(self, vector: Array, across: Array, units: Array) -> tuple[Array, Array]:
        """The value of `g` at the solution with the same products with `across`; and the Jacobian
        here, with the gradient of that as its last row."""
        size, count, dtype = self.base.size, len(across), vector.dtype
        moves = xp.eye(size + count, count, -size, dtype=dtype)

        def closer(carry: tuple, is_first: Array) -> tuple:
            pencil = self.base.pencil(carry[0])
            misses = xp.append(-pencil.value, xp.zeros(count, dtype))[:, None]
            matrix, right = (
                xp.concatenate([pencil.jacobian, across]),
                xp.concatenate([misses, moves], 1),
            )
            solved = solve_scaled(matrix, right, units).astype(dtype)
            jacobian = select(is_first, pencil.jacobian, carry[2])
            return carry[0] + solved[:, 0], solved[:, 1:], jacobian

        blank = vector, 0 * moves, xp.zeros((size, len(vector)), dtype)
        closed, tangents, jacobian = fold_rows(closer, blank, np.array([True, False]))
        value, gradient = self.gauge.read(self.base, closed)
        gradient = matmul(across.T, matmul(tangents.T, gradient))
        return value, xp.concatenate([jacobian, gradient[None]])

    def _null_vectors(self, extended: Array, units: Array) -> tuple[Array, Array, Array, Array]:
        """The test; the right one as a whole vector; the left one; and its weights for the rows."""
        places, own = self._places(), units[self._places()]
        rows = xp.append(_row_sizes(extended[:-1] * units), real(self.gauge.test.size))
        scaled = extended[:, places] * own / rows[:, None]
        top = xp.concatenate([scaled, (self.column / own)[:, None]], 1)
        matrix = xp.concatenate([top, xp.append(self.row * own, real(0))[None]])
        corner = np.eye(len(matrix), 1, 1 - len(matrix), dtype=extended.dtype)
        right, left = (solve_linear(side, corner)[:, 0] for side in (matrix, matrix.T))
        entries = np.arange(len(units))
        spread = right[np.minimum(entries, self.base.size)] * np.isin(entries, places)
        return right[-1], spread * units, left[:-1] / own, left[:-1] / rows

    def linearised(
        self, vector: Array, units: Array, *, precise: bool = False
    ) -> tuple[Array, Array, NullSpace]:
        """The Jacobian of an extremum comes from differences: of fourth order if it is `precise`."""
        pencil, places = self.base.pencil(vector), self._places()
        scaled = stop_gradient(pencil.jacobian * units)
        basis = (np if xp.on_host else jnp).linalg.qr(scaled.T / _row_sizes(scaled), "complete")[0]
        across = basis[:, self.base.size :].T / units
        if self.kind == "zero":
            test, extended = self._extended(vector, across, units)
            right, left = self.row * units[places] ** 2, self.column / units[places] ** 2
            null = NullSpace(right, left, pencil, 0 * vector)
            return xp.append(pencil.value, test), extended, null
        share = by_precision(5e-4, 5e-2) if precise else by_precision(1e-6, 3e-3)
        stencil = ([0, *OFFSETS], [0, *WEIGHTS]) if precise else ([0, 1], [-1, 1])

        # One loop serves for the point and for those beside it, so that `g` is compiled once.
        def add(carry: tuple, offset: Array, weight: Array) -> tuple:
            null, gradient = carry
            extended = self._extended(vector + offset * share * null[1], across, units)[1]
            null = select(offset == 0, self._null_vectors(extended, units), null)
            return null, gradient - weight / share * matmul(extended.T, null[3])

        blank = 0 * vector[0], 0 * vector, 0 * self.row, 0 * self.row
        (test, right, left, _), gradient = fold_rows(add, (blank, 0 * vector), *map(real, stencil))
        jacobian = xp.concatenate([pencil.jacobian, gradient[None]])
        null = NullSpace(right[places], left, pencil, right)
        return xp.append(pencil.value, test), jacobian, null


def equations_of(bifurcation: Bifurcation, structure: UserStructure) -> Callable[..., Critical]:
    """What stands in for `Critical.at`, in a system with this `structure`. It can be hashed."""
    if (test := bifurcation._test) is None:
        return Critical.at
    return Gauge(test, bifurcation._solution._structure, structure)
