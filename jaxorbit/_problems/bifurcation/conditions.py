"""The equations of a user's event: those of its solution, and a zero of `g` or of its slope.

Off the solutions, `g` means nothing. So it is read at the solution that has the same parameters,
apart from the event's own, and the same place along the branch in that. Its derivatives are those
by that place and those parameters.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import fold_rows, for_rows, stop_gradient
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import by_precision, integer, real, real_dtype
from jaxorbit._backend.tiers import in_working_precision
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.laws import Laws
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
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.shooting.residual import inputs_by_scalars
from jaxorbit._propagation.curve import Curve

_Base = EquilibriumPencil | OrbitPencil
# The place of a flat extremum is only as good as the noise in the slope allows.
_FLAT = 100


def _with_gradient(test: UserTest, solution: Callable, moving: PyTree) -> tuple[Array, PyTree]:
    """By all the real numbers in `moving`, so that one kernel serves whichever parameters vary."""
    is_real = lambda leaf: leaf.dtype.kind == "f"
    numbers, rest = eqx.partition(moving, is_real)
    value = lambda numbers: test.number(solution(*eqx.combine(numbers, rest))).astype(real_dtype())
    try:
        value, gradient = jax.value_and_grad(value)(numbers)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "This takes the derivative of `g`, which passes a value to NumPy, `math`, `float` or a "
            "Python `if`. Write it with `jax.numpy`, and find the point again."
        ) from error
    return value, eqx.combine(gradient, rest)


def _of_orbit(static: Static, curve: Curve) -> tuple[Array, tuple]:
    test, structure = static.value

    def orbit(field: Dynamics, nodes: Array, period: Array) -> Orbit:
        moved, error = (
            dataclasses.replace(curve, field=field, nodes=nodes, period=period),
            curve.accuracy.tolerance,
        )
        verdict = error, error, integer(0), integer(RESULTS.successful)
        return Orbit(structure.layout.unflatten(nodes[0]), *verdict, moved, None, structure)

    return _with_gradient(test, orbit, (curve.field, curve.nodes, curve.period))


_orbit_gradient = Kernel(_of_orbit, loops=True)


@Kernel
def _equilibrium_gradient(
    static: Static, field: Dynamics, laws: Laws | None, x: Array
) -> tuple[Array, tuple]:
    (test, structure), (values, stable) = (
        static.value,
        stability_at(*lax.stop_gradient((field, laws, x))),
    )

    def equilibrium(field: Dynamics, x: Array) -> Equilibrium:
        facts = (
            moving_eigenvalues(field, x, values, jnp.asarray(True)),
            stable,
            integer(RESULTS.successful),
        )
        return Equilibrium(structure.layout.unflatten(x), *facts, field, structure)

    return _with_gradient(test, equilibrium, (field, x))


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
        static, narrowed = (
            Static((self.test, self.new)),
            in_working_precision if xp.on_host else lambda v: v,
        )
        if isinstance(base, EquilibriumPencil):
            given = base.steady.field_at(vector), base.steady.laws, vector[: base.size]
            value, (by_field, by_state) = _equilibrium_gradient(static, *narrowed(given))
            return value, xp.append(by_state, _parameters.read(by_field, base.slots))
        value, (by_field, by_nodes, by_period) = _orbit_gradient(
            static, narrowed(base.curve(vector, base.accuracy))
        )
        by_scalars = (
            by_period * inputs_by_scalars(base.problem, vector[base.entries :], base.slots)[0]
        )
        direct = xp.append(
            0 * vector[base.entries : base.size], _parameters.read(by_field, base.slots)
        )
        return value, xp.append(by_nodes, by_scalars + direct)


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
