"""The equations of an equilibrium, with some parameters among the unknowns."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.laws import Laws
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._linalg.eigenvalues.dense import stability
from jaxorbit._problems.equilibrium.conservation import LargeLaws
from jaxorbit._problems.equilibrium.jacobians import by_state, finite_part
from jaxorbit._problems.equilibrium.resets import is_beyond_reset


@Kernel
def _linearised(slots: Static, field: Dynamics, vector: Array) -> Array:
    """The Jacobian, with the field as one more column."""

    def rate(vector: Array) -> tuple[Array, Array]:
        moved = _parameters.write(field, slots.value, vector[field.size :])
        return (moved.rate_near_rest(vector[: field.size]),) * 2

    jacobian, value = jax.jacfwd(rate, has_aux=True)(vector)
    return jnp.concatenate([jacobian, value[:, None]], 1)


@Kernel
def _bent(slots: Static, field: Dynamics, vector: Array, along: Array) -> tuple[Array, Array]:
    jacobian = lambda vector: _linearised(slots, field, vector)[:, :-1]
    slope = lambda vector: jax.jvp(jacobian, (vector,), (along,))[1]
    return jax.jvp(slope, (vector,), (along,))


@by_kind()
def is_beyond_singularity(field: Dynamics, x: Array, first: Dynamics, origin: Array) -> Array:
    """Whether the equations cease to give a rate, between `origin` of the `first` field and `x`."""
    return np.False_


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Steady:
    """A vector is the state, and then the values of `slots`."""

    field: Dynamics
    laws: Laws | LargeLaws | None
    slots: tuple[Slot, ...] = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.field.size

    def vector_of(self, x: Array) -> Array:
        return xp.append(x, _parameters.read(self.field, self.slots))

    def field_at(self, vector: Array) -> Dynamics:
        return _parameters.write(self.field, self.slots, vector[self.size :])

    @functools.cached_property
    def _bound(self) -> Callable:
        return _linearised.bound(Static(self.slots), self.field)

    def plain(self, vector: Array) -> tuple[Array, Array]:
        """The field and its Jacobian by `vector`, as the user wrote them."""
        traced = functools.partial(_linearised, Static(self.slots), self.field)
        both = (self._bound if xp.on_host else traced)(vector)
        return both[:, -1], both[:, :-1]

    def linearised(self, vector: Array) -> tuple[Array, Array]:
        """The same, under the conservation laws."""
        parts = self.plain(vector)
        return parts if self.laws is None else self.laws.applied(vector[: self.size], *parts)

    def bent(self, vector: Array, along: Array) -> tuple[Array, Array]:
        """The first and second derivatives of the Jacobian `along` a change of the state."""
        along = xp.append(along, np.zeros(len(vector) - len(along), vector.dtype))
        first, second = _bent(Static(self.slots), self.field, vector, along)
        if self.laws is None:
            return first, second
        assert isinstance(self.laws, Laws)
        return self.laws.on_rates(first), self.laws.on_rates(second)

    def bent_by_state(self, vector: Array, along: Array) -> tuple[Array, Array]:
        first, second = self.bent(vector, along)
        return first[:, : self.size], second[:, : self.size]

    def stability(self, vector: Array) -> tuple[Array, Array]:
        """The eigenvalues, and whether the equilibrium is stable."""
        value, jacobian = self.plain(vector)
        own = finite_part(self.field_at(vector), vector[: self.size], by_state(jacobian))
        if self.laws is None:
            return stability(own, None)
        lawful = self.laws.applied(vector[: self.size], value, jacobian)[1]
        return stability(own, by_state(lawful))

    def keeps_laws(self, vector: Array) -> Array | bool:
        """Whether they hold here, as they do near the state at which they were found."""
        if self.laws is None or self.field.features.is_plain:
            return np.True_
        value, jacobian = self.plain(vector)
        return self.laws.hold_at(vector[: self.size], value, by_state(jacobian))

    def is_singular_since(self, vector: Array, origin: Array) -> Array:
        places = vector[: self.size], self.field, origin[: self.size]
        return is_beyond_singularity(self.field_at(vector), *places)

    def admits(self, vector: Array, origin: Array) -> Array | bool:
        """Whether a root of these equations, on a branch from `origin`, is an equilibrium."""
        holds = self.keeps_laws(vector) & ~self.is_singular_since(vector, origin)
        if not self.field.has_resets:
            return holds
        is_barred = is_beyond_reset(self.field_at(vector), vector[: self.size], origin[: self.size])
        return holds & ~is_barred

    def prepare(self, vector: Array) -> None:
        """Start compiling both kernels, side by side."""
        _linearised.prepare(Static(self.slots), self.field, vector)
        _bent.prepare(Static(self.slots), self.field, vector, vector)
