"""A step of a state together with its forward-mode tangents, laid out for speed."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.elements import by_elements
from jaxorbit._backend.native import fused, stored, unmerged, with_sines_stored
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.parameters import Slot, write
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._propagation.runge_kutta.radau import Radau9, collocation_of_bundle
from jaxorbit._propagation.runge_kutta.scheme import Scheme, switched_step, unrolled_step
from jaxorbit._propagation.runge_kutta.simplified_newton import simplified_newton

# Up to this size, lanes pay best with each component of the state in an array of its own.
SMALL_STATE = 8
# A field with more operations than this, or with many rows, is compiled once, not once for each stage.
_LONG_FIELD = 20


def takes_lanes(field: Dynamics) -> bool:
    """Whether it can be stepped with the lanes as a last axis. Events happen lane by lane."""
    return not field.features.has_events


@dataclasses.dataclass(frozen=True)
class WithParameters:
    """A field in the form that a bundle is stepped with, with the values of `slots` as inputs."""

    slots: tuple[Slot, ...] = ()

    def __call__(self, field: Dynamics, t: Array, x: Array, values: Array) -> Array:
        return write(field, self.slots, values)(t, x)


def field_in(shared: PyTree) -> Dynamics:
    return _fields(shared)[0]


def with_field(shared: PyTree, field: Dynamics) -> PyTree:
    if isinstance(shared, Dynamics):
        return field
    is_field = lambda node: isinstance(node, Dynamics)
    return jax.tree.map(lambda node: field if is_field(node) else node, shared, is_leaf=is_field)


def compacted(shared: PyTree) -> PyTree:
    return with_field(shared, field_in(shared).compact())


def _fields(shared: PyTree) -> list[Dynamics]:
    if isinstance(shared, Dynamics):
        return [shared]
    leaves = jax.tree.leaves(shared, lambda node: isinstance(node, Dynamics))
    return [leaf for leaf in leaves if isinstance(leaf, Dynamics)]


def step_cost(shared: PyTree, scheme: Scheme, size: int, columns: int) -> int:
    """Roughly how many arithmetic operations one step of a bundle takes."""
    field = sum(field.program.cost for field in _fields(shared)) + 10 * size
    if scheme.is_implicit:
        return 20 * (field * (size + columns) + size**3 // 8 + 2000)
    return 12 * field * columns


class BundleStepper:
    """Steps a bundle: an array [state, 1 + tangents, lanes...] whose first column is the state.

    The ODE is x' = field(shared, t, x, parameters). Its inputs are the period and then those
    parameters, and steps are in units of the period. A `compact` step compiles sooner, and runs a
    little slower.
    """

    def __init__(
        self,
        field: Callable,
        shared: PyTree,
        lane_axes: tuple | None,
        scheme: Scheme,
        size: int,
        *,
        compact: bool = False,
    ) -> None:
        self.field, self.shared, self.lane_axes, self.scheme = field, shared, lane_axes, scheme
        length = sum(field.program.length for field in _fields(shared))
        compact |= field_in(shared).features.has_events or length > _LONG_FIELD
        has_few_rows = size <= SMALL_STATE // 2
        # In one array, a lone state is written by components and read whole, which stalls the CPU.
        rows_pay = has_few_rows and not compact if lane_axes is None else size <= SMALL_STATE
        self.by_rows = rows_pay and scheme.tableau is not None
        self.compact = compact or (self.by_rows and not has_few_rows)

    def on(self, field: Dynamics) -> "BundleStepper":
        """The same stepper, for the field in another mode."""
        stepper = copy.copy(self)
        stepper.shared = with_field(self.shared, field)
        return stepper

    def pack(self, bundle: Array, has_tangents: bool) -> PyTree:
        """Columns that are stepped one by one stay apart, since lanes copy slowly."""
        if not self.by_rows:
            return bundle
        is_one = has_tangents or bundle.shape[1] == 1
        return tuple(row if is_one else tuple(row) for row in bundle)

    def unpack(self, bundle: PyTree) -> Array:
        return jnp.stack([jnp.asarray(row) for row in bundle]) if self.by_rows else bundle

    def apart(self, values: PyTree) -> PyTree:
        """`values`, in a loop of their own. Merged with what follows, lanes would not vectorise."""
        return values if self.lane_axes is None else stored(values)

    def column(self, bundle: PyTree, index: int) -> Array:
        return jnp.stack([row[index] for row in bundle]) if self.by_rows else bundle[:, index]

    def slice(self, bundle: PyTree, index: int) -> PyTree:
        """One column, as a bundle."""
        return tuple(row[index][None] for row in bundle) if self.by_rows else bundle[:, index, None]

    def join(self, left: PyTree, right: PyTree) -> PyTree:
        if self.by_rows:
            return tuple((first[0], second[0]) for first, second in zip(left, right))
        return jnp.concatenate([left, right], 1)

    def mix(self, bundle: PyTree, weights: Array) -> Array:
        """A combination of the first tangents."""
        if self.by_rows:
            mixed = [sum(row[1 + j] * w for j, w in enumerate(weights)) for row in bundle]
            return jnp.stack(self.apart(mixed))
        return jnp.sum(bundle[:, 1 : 1 + len(weights)] * weights, 1)

    def step(
        self, time: Array, h: Array, bundle: PyTree, inputs: Array, seeds: np.ndarray, scale: Array
    ) -> tuple[PyTree, PyTree]:
        """`seeds` holds the tangents of the inputs: [inputs, 1 + tangents]."""
        if type(self.scheme.solver) is Radau9 and len(bundle) <= DENSE_LIMIT:
            step = self.each_lane(functools.partial(self._collocation, seeds), 5)
            return step(self.shared, time, h, bundle, inputs, scale)
        if self.scheme.tableau is None:

            def own_step(
                shared: PyTree, time: Array, h: Array, y: Array, z: Array, scale: Array
            ) -> tuple:
                def advance(x: Array, z: Array) -> tuple[Array, Array]:
                    rate = lambda time, x: z[0] * self.field(shared, z[0] * time, x, z[1:])
                    return self.scheme.step(rate, time, h, x, scale)

                return with_tangents(advance, y, z, seeds)

            return self.each_lane(own_step, 5)(self.shared, time, h, bundle, inputs, scale)

        def one_lane(shared: PyTree, time: Array, h: Array, y: Array, z: Array) -> Array:
            change = lambda x, z: _length(h, z, seeds) * self.field(shared, z[0] * time, x, z[1:])
            return with_tangents(change, y, z, seeds)

        if self.by_rows:
            rows = functools.partial(self._row_increments, seeds)
            increment = unmerged(rows if self.lane_axes is None else with_sines_stored(rows))
        else:
            increment = unmerged(self.each_lane(one_lane, 4))
        length = h if seeds[0].any() else h * inputs[0]
        stage = lambda time, y: increment(self.shared, time, length, y, inputs)
        return (switched_step if self.compact else unrolled_step)(
            self.scheme.tableau, stage, time, h, bundle
        )

    def _collocation(self, seeds: np.ndarray, shared: PyTree, *step: Array) -> tuple[Array, Array]:
        if isinstance(self.field, WithParameters):
            return collocated(shared, self.field.slots, seeds, *step)
        return _collocation(functools.partial(self.field, shared), seeds, *step)

    def each_lane(self, function: Callable, arrays: int) -> Callable:
        if self.lane_axes is None:
            return function
        return jax.vmap(function, (*self.lane_axes, *[-1] * arrays), -1)

    def _row_increments(
        self, seeds: np.ndarray, shared: PyTree, time: Array, h: Array, rows: tuple, inputs: Array
    ) -> tuple:
        # XLA cancels the user's indexing and stacking against these, leaving plain arithmetic.
        def one_lane(shared: PyTree, time: Array, h: Array, x: tuple, z: tuple) -> tuple:
            rate = self.field(shared, z[0] * time, jnp.stack(x), jnp.array(z[1:]))
            return tuple(_length(h, z, seeds) * rate[index] for index in range(len(x)))

        lanes = self.each_lane(one_lane if self.lane_axes is None else by_elements(one_lane), 4)
        rates = lambda x, z: lanes(shared, time, h, x, z)
        state, inputs_by_row = tuple(row[0] for row in rows), tuple(inputs)
        if seeds.shape[1] == 1:
            return tuple(rate[None] for rate in rates(state, inputs_by_row))
        by_column = -1, *[1] * (rows[0].ndim - 1)
        if seeds.any():
            value, linear = jax.linearize(rates, state, inputs_by_row)
            input_tangents = tuple(
                jnp.broadcast_to(s.reshape(by_column), rows[0].shape) for s in seeds
            )
            tangents = jax.vmap(linear)(rows, input_tangents)
        else:
            value, linear = jax.linearize(lambda x: rates(x, inputs_by_row), state)
            tangents = jax.vmap(linear)(rows)
        is_state = (np.arange(seeds.shape[1]) == 0).reshape(by_column)
        return tuple(jnp.where(is_state, v, tangent) for v, tangent in zip(value, tangents))


def _collocation(field: Callable, seeds: np.ndarray, *step: Array) -> tuple[Array, Array]:
    time, h, bundle, inputs, scale = step
    (size, columns), units = bundle.shape, scale[:, None]
    moving = np.flatnonzero(seeds.any(1))
    # One tangent for each component, and for each input that has any.
    basis = np.eye(size + len(inputs), dtype=bundle.dtype)[:, [*range(size), *(size + moving)]]
    basis = np.pad(basis, ((0, 0), (1, 0)))

    def rate(u: Array, change: Array, z: Array = inputs) -> Array:
        x = bundle[:, 0] + change * scale
        return h * z[0] * field(z[0] * (time + u * h), x, z[1:]) / scale

    def linearised(u: Array, change: Array) -> Array:
        start = jnp.concatenate([change[:, None], basis[:size, 1:]], 1)
        return with_tangents(functools.partial(rate, u), start, inputs, basis[size:])

    # For a small state, what it saves would seldom repay compiling it.
    approach = None
    if size > SMALL_STATE:
        approach = functools.partial(simplified_newton, jax.vmap(rate), bundle[:, 0] / scale)
    tangents = jnp.concatenate([bundle[:, 1:] / units, seeds[moving, 1:columns].astype(h.dtype)])
    change, error = collocation_of_bundle(fused(jax.vmap(linearised)), size, tangents, approach)
    return bundle + change * units, error * units


@by_kind()
def collocated(
    field: Dynamics, slots: tuple[Slot, ...], seeds: np.ndarray, *step: Array
) -> tuple[Array, Array]:
    """A Radau step of a bundle, with the arguments of `BundleStepper.step`."""
    return _collocation(functools.partial(WithParameters(slots), field), seeds, *step)


def _length(h: Array, inputs: Array | Sequence[Array], seeds: np.ndarray) -> Array:
    """Of a step in the field's own time. A period without a tangent is already part of `h`."""
    return h * inputs[0] if seeds[0].any() else h


def with_tangents(function: Callable, bundle: Array, inputs: Array, seeds: np.ndarray) -> PyTree:
    """`function(x, inputs)` on the first column, and its derivative on the others."""
    x, tangents = bundle[:, 0], bundle[:, 1:]
    if tangents.shape[1] == 0:
        return jax.tree.map(lambda value: value[:, None], function(x, inputs))
    if seeds.any():
        push = lambda dx, dz: jax.jvp(function, (x, inputs), (dx, dz))
        value, pushed = jax.vmap(push, 1, (None, 1))(tangents, seeds[:, 1:])
    else:
        push_state = lambda dx: jax.jvp(lambda x: function(x, inputs), (x,), (dx,))
        value, pushed = jax.vmap(push_state, 1, (None, 1))(tangents)
    return jax.tree.map(lambda v, p: jnp.concatenate([v[:, None], p], 1), value, pushed)
