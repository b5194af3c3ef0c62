"""The equations of a user's event: those of its solution, and a zero of `g` or of its slope.

Off the solutions, `g` means nothing. So it is read at the solution that has the same parameters,
apart from the event's own, and the same place along the branch in that. Its derivatives are those
by that place and those parameters.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import tracing, xp
from jaxorbit._backend.control import fold_rows, for_rows, stop_gradient
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import by_precision, integer, real, real_dtype
from jaxorbit._backend.tiers import in_working_precision, to_host
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import matmul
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
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.shooting.residual import inputs_by_scalars

_Base = EquilibriumPencil | OrbitPencil
# The place of a flat extremum is only as good as the noise in the slope allows.
_FLAT = 100


def _with_gradient(
    test: UserTest, solution: Callable, field: Dynamics, slots: tuple[Slot, ...], *own: Array
) -> tuple[Array, Array, list[Array]]:
    """Of `test(solution(field, *own))`: its value, and its gradient by the `slots` and by each of `own`."""
    (leaves, treedef), places = jax.tree.flatten(field), [slot.leaf for slot in slots]

    def with_leaves(changed: dict[int, Array]) -> Dynamics:
        return treedef.unflatten([changed.get(place, leaf) for place, leaf in enumerate(leaves)])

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
        verdict = *[curve.accuracy.tolerance] * 2, integer(0), integer(RESULTS.successful)
        return Orbit(structure.layout.unflatten(nodes[0]), *verdict, moved, None, structure)

    given = curve.field, base.slots, curve.nodes, curve.period
    value, by_slots, (by_nodes, by_period) = _with_gradient(test, orbit, *given)
    scalars = vector[base.entries :]
    through_period = by_period * inputs_by_scalars(base.problem, scalars, base.slots)[0]
    return value, xp.append(
        by_nodes, through_period + xp.append(0 * scalars[: base.size - base.entries], by_slots)
    )


@Kernel
def _equilibrium_gradient(static: Static, steady: Steady, vector: Array) -> tuple[Array, Array]:
    (test, structure), field, x = static.value, steady.field_at(vector), vector[: steady.size]
    values, stable = stability_at(*lax.stop_gradient((field, steady.laws, x)))

    def equilibrium(field: Dynamics, x: Array) -> Equilibrium:
        facts = moving_eigenvalues(field, x, values, jnp.asarray(True)), stable
        return Equilibrium(
            structure.layout.unflatten(x), *facts, integer(RESULTS.successful), field, structure
        )

    value, by_slots, (by_state,) = _with_gradient(test, equilibrium, field, steady.slots, x)
    return value, jnp.append(by_state, by_slots)


class Gauge(NamedTuple):
    """A user's function, for the solutions of an old system and of a new one."""

    test: UserTest
    old: UserStructure
    new: UserStructure

    def __call__(self, kind: str, base: _Base, vector: Array, units: Array) -> "Condition":
        """As `Critical.at`."""
        blank, own = Condition(base, units, units, kind, self), units[: base.size + 1]
        tangent = svd(blank.matrix(base.pencil(vector), vector, units))[2][-1] * own
        return blank.bordered(tangent, tangent, units)

    def read(self, base: _Base | Mixture, vector: Array) -> tuple[Array, Array]:
        """Its value and its gradient."""
        if isinstance(base, Mixture):
            old, new = (
                self._replace(new=self.old).read(base.old, vector),
                self.read(base.new, vector),
            )
            return base.mean(old[0], new[0]), base.mean(old[1], new[1])
        if isinstance(base, EquilibriumPencil):
            return _equilibrium_gradient(Static((self.test, self.new)), base.steady, vector)
        return _orbit_gradient(self.test, self.new, base, vector)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Condition(Critical):
    """Its `row` measures the place along the branch, from the solution and the event's own parameter."""

    gauge: Gauge = dataclasses.field(metadata={"static": True})
    # How many other parameters come before that.
    earlier: int = dataclasses.field(default=0, metadata={"static": True})

    def widened(self, slots: tuple[Slot, ...]) -> "Condition":
        return dataclasses.replace(
            super().widened(slots), earlier=_parameters.count(self.base.field, slots)
        )

    def _parted(self, array: Array) -> tuple[Array, Array]:
        """Along the last axis: what varies on a branch, and the other parameters."""
        size, place = self.base.size, self.base.size + self.earlier
        own = xp.concatenate([array[..., :size], array[..., place : place + 1]], -1)
        return own, xp.concatenate([array[..., size:place], array[..., place + 1 :]], -1)

    def _joined(self, own: Array, others: Array) -> Array:
        size, earlier = self.base.size, self.earlier
        return xp.concatenate(
            [own[..., :size], others[..., :earlier], own[..., size:], others[..., earlier:]], -1
        )

    def matrix(self, pencil: Pencil, vector: Array, units: Array) -> Array:
        """The Jacobian on a branch, with rows of size 1, and one of zeros that makes it square."""
        scaled = self._parted(pencil.jacobian * units)[0]
        sizes = xp.max(abs(scaled), 1)[:, None]
        return xp.concatenate([scaled / xp.where(sizes > 0, sizes, 1), 0 * scaled[:1]])

    def bordered(self, right: Array, left: Array, units: Array) -> "Condition":
        units = self._parted(units)[0]
        along = right / units / xp.sqrt(xp.sum((right / units) ** 2))
        return dataclasses.replace(self, column=along * units, row=along / units)

    def has_settled(self, change: Array, tol: Array | float) -> Array:
        return super().has_settled(change, tol * (_FLAT if self.kind == "extremum" else 1))

    def _changes(self, pencil: Pencil, units: Array) -> Array:
        """As rows: the change that closes the solution; then its tangents along the branch, and by
        each other parameter."""
        own, others = self._parted(pencil.jacobian)
        count, value = others.shape[1], pencil.value[:, None]
        identity = np.eye(2 + count, dtype=value.dtype)
        right = xp.concatenate([-xp.concatenate([value, 0 * value, others], 1), identity[1:2]])
        solved = solve_scaled(xp.concatenate([own, self.row[None]]), right, self._parted(units)[0])
        return self._joined(solved.T, identity[:, 2:])

    def _reading(self, vector: Array, units: Array) -> Array:
        """The value of `g`, and then its slopes along those tangents."""

        def closer(carry: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
            changes = self._changes(self.base.pencil(carry[0]), units)
            return (carry[0] + changes[0]).astype(vector.dtype), changes[1:].astype(vector.dtype)

        blank = xp.zeros((len(vector) - self.base.size, len(vector)), vector.dtype)
        closed, tangents = fold_rows(closer, (vector, blank), np.arange(2))
        value, gradient = self.gauge.read(self.base, closed)
        return xp.append(value, matmul(tangents, gradient))

    def linearised(
        self, vector: Array, units: Array, *, precise: bool = False
    ) -> tuple[Array, Array, NullSpace]:
        """The Jacobian of an extremum comes from differences: of fourth order if it is `precise`."""
        pencil = self.base.pencil(vector)
        tangent = self._changes(pencil, units)[1]
        if self.kind == "zero":
            test, slopes = (reading := self._reading(vector, units))[0], reading[1:]
        else:
            share = by_precision(5e-4, 5e-2) if precise else by_precision(1e-6, 3e-3)
            step = stop_gradient(share / xp.max(abs(tangent) / units))
            offsets, weights = map(
                real, ([0, *OFFSETS], [0, *WEIGHTS]) if precise else ([0, 1], [-1, 1])
            )
            at = lambda offset: self._reading(vector + offset * step * tangent, units)[1:]
            readings = (for_rows if xp.on_host else lax.map)(at, offsets)
            test, slopes = readings[0, 0], matmul(readings.T, weights) / step
        jacobian = xp.concatenate(
            [pencil.jacobian, self._joined(slopes[0] * self.row, slopes[1:])[None]]
        )
        along, own = self._parted(tangent)[0], self._parted(units)[0]
        return (
            xp.append(pencil.value, test),
            jacobian,
            NullSpace(along, along / own**2, pencil, tangent),
        )


def equations_of(bifurcation: Bifurcation, structure: UserStructure) -> Callable[..., Critical]:
    """What stands in for `Critical.at`, in a system with this `structure`. It can be hashed."""
    if (test := bifurcation._test) is None:
        return Critical.at
    return Gauge(test, bifurcation._solution._structure, structure)
