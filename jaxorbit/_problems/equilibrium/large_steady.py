"""The equations of a large equilibrium, whose derivatives are operators. For the host."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse import linalg

from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import real
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix
from jaxorbit._problems.equilibrium.jacobians import linearised_at
from jaxorbit._problems.equilibrium.steady import Steady


def _rate(slots: Static, field: Dynamics, vector: Array) -> Array:
    return _parameters.write(field, slots.value, vector[field.size :])(0, vector[: field.size])


@Kernel
def _by_parameters(slots: Static, field: Dynamics, vector: Array) -> Array:
    x, values = jnp.split(vector, [field.size])
    return jax.jacfwd(lambda values: _rate(slots, field, jnp.append(x, values)))(values)


@Kernel
def _bent(slots: Static, field: Dynamics, vector: Array, along: Array, change: Array) -> Array:
    moved = lambda vector: jax.jvp(lambda v: _rate(slots, field, v), (vector,), (change,))[1]
    slope = lambda vector: jax.jvp(moved, (vector,), (along,))[1]
    return jnp.stack(jax.jvp(slope, (vector,), (along,)))


class LargeSteady(Steady):
    def plain(self, vector: Array) -> tuple[Array, LargeMatrix]:
        value, matrix = linearised_at(self.field_at(vector), vector[: self.size])
        columns = _by_parameters(Static(self.slots), self.field, vector)
        return value, dataclasses.replace(matrix, columns=columns)

    def _operators(
        self, vector: Array, along: Array, width: int
    ) -> tuple[linalg.LinearOperator, linalg.LinearOperator]:
        """The rates conserve the totals everywhere, so their derivatives need no projection."""
        whole = lambda part: real(np.pad(np.ravel(part), (0, len(vector) - part.size)))
        bent = lambda part: _bent(Static(self.slots), self.field, vector, whole(along), whole(part))

        def operator(order: int) -> linalg.LinearOperator:
            product = lambda change: bent(change.real)[order] + 1j * bent(change.imag)[order]
            return linalg.LinearOperator((self.size, width), product, dtype=complex)

        return operator(0), operator(1)

    def bent(
        self, vector: Array, along: Array
    ) -> tuple[linalg.LinearOperator, linalg.LinearOperator]:
        return self._operators(vector, along, len(vector))

    def bent_by_state(
        self, vector: Array, along: Array
    ) -> tuple[linalg.LinearOperator, linalg.LinearOperator]:
        return self._operators(vector, along, self.size)

    def prepare(self, vector: Array) -> None:
        _by_parameters.prepare(Static(self.slots), self.field, vector)
        _bent.prepare(Static(self.slots), self.field, vector, vector, vector)
