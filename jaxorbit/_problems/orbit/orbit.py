"""The result of a solve."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.arguments import positive_count
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import real_dtype
from jaxorbit._backend.tangents import hold_unless
from jaxorbit._backend.tiers import is_staged, to_device, without_derivatives
from jaxorbit._backend.values import is_traced, namespace, require_concrete
from jaxorbit._dynamics.display import Table, Tabulated, describe_system, vector
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.results import RESULTS, Judged
from jaxorbit._dynamics.state import Layout, Trajectory
from jaxorbit._linalg.generic import nudged
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit import pickling as _pickling
from jaxorbit._problems.orbit.measures.methods import Measured
from jaxorbit._problems.orbit.measures.sampling import EVENT_CAPACITY, Subject
from jaxorbit._problems.orbit.shooting.problem import Formulation
from jaxorbit._propagation.curve import Curve, equally_spaced, states_at, winding
from jaxorbit._propagation.events.times import event_times


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DesignConditions:
    """The conditions under which an orbit with freed parameters or constraints was found."""

    constraints: Function | None
    formulation: Formulation = dataclasses.field(metadata={"static": True})
    # A file holds no functions.
    lost_constraints: bool = dataclasses.field(default=False, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Orbit(Judged, Tabulated, Measured):
    """A periodic orbit, or the last attempt at one: see `success`. Made by `find_orbit`.

    Attributes:
        x0: The state at t = 0, structured like the guess.
        residual: The largest gap or constraint, relative to the orbit's size.
        error: The estimated true relative error of `x0`, `period` and the freed parameters,
            discretisation included. Infinite if the orbit did not close.
        iterations: How many times the Jacobian was evaluated.
        period: For a `Map`, a whole number of steps.
        success: Whether the orbit was found, to within `tol`.
        result: A member of `RESULTS`; traced or batched, integers that compare with them.
        system: With any freed parameters at their solved values.
        symmetry: Likewise, or None.
        event_times: When the field switches or the state is reset.
        winding: The whole turns of each of the system's `angles`.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.VanDerPol(), [2, 0], 6.7, fix=[1])
        >>> print(orbit.result, f"{orbit.period:.6f} {orbit.x0[0]:.6f}")
        successful 6.663287 2.008620
        >>> print(f"{orbit.evaluate(orbit.period / 2)[0]:.6f}", orbit.sample(100).xs.shape)
        -2.008620 (100, 2)
    """

    x0: PyTree
    residual: Array
    error: Array
    iterations: Array
    _result: Array
    _curve: Curve
    _design: DesignConditions | None
    _structure: UserStructure = dataclasses.field(metadata={"static": True})

    @property
    def period(self) -> Array:
        return self._curve.field.shown_times(self._curve.period)

    @property
    def _state(self) -> Array:
        return self._curve.nodes[..., 0, :]

    def _nudged(self, share: float) -> "Orbit":
        """One orbit, as an error of this `share` of each component's size might have left it."""
        nodes = nudged(np.asarray(self._curve.nodes), share)
        x0, curve = self._structure.layout.unflatten(nodes[0]), self._curve
        return dataclasses.replace(
            self, x0=to_device(x0), _curve=dataclasses.replace(curve, nodes=nodes)
        )

    def _trimmed(self) -> "Orbit":
        """One orbit, without spare nodes that its propagator has no use for."""
        curve = self._curve
        if (count := curve.propagator.segments(curve, len(curve.nodes))) == len(curve.nodes):
            return self
        curve = dataclasses.replace(
            curve, nodes=curve.nodes[:count], times=curve.times[: count + 1]
        )
        return dataclasses.replace(self, _curve=curve)

    @property
    def system(self) -> PyTree:
        """The system, with any freed parameters at their solved values."""
        return self._structure.system.build(self._curve.field.leaves)

    @property
    def symmetry(self) -> PyTree:
        """The map S with x(period) = S(x0), likewise solved; None if there is none."""
        if self._structure.symmetry is None or self._curve.symmetry is None:
            return None
        return self._structure.symmetry.build(self._curve.symmetry.leaves)

    @property
    def event_times(self) -> Array:
        """The times in [0, period) at which the field switches or the state is reset, in order.

        Under `jit` or `vmap`, where their number cannot vary, there are 64, padded with NaN.
        """
        if not self._curve.field.features.has_events:
            return to_device(np.zeros((*np.shape(self.period), 0), self._curve.nodes.dtype))
        listed = lambda orbit, capacity: for_each(
            lambda one: event_times(
                hold_unless(one.success, one._sampled) if is_traced(one) else one._sampled,
                Static(capacity),
            ),
            orbit,
        )
        still, capacity = without_derivatives(self), EVENT_CAPACITY
        if is_traced(still) or is_staged():
            return listed(self, capacity)[0]
        while (count := int(np.max((found := listed(still, capacity))[1]))) > capacity:
            capacity *= 16
        return to_device((listed(self, capacity) if is_traced(self) else found)[0][..., :count])

    @property
    def winding(self) -> Array:
        """The whole turns that each of the system's `angles` makes in a period, by rising index."""
        angles = list(self._curve.field.angles)
        if not angles:
            return to_device(np.zeros((*np.shape(self.period), 0), np.int32))
        return to_device(for_each(lambda one: winding(one._curve), self)[..., angles])

    @property
    def _sampled(self) -> Curve:
        result, error = map(
            namespace((self._result, self.error)).asarray, (self._result, self.error)
        )
        return self._curve.limited_unless((result == RESULTS.successful.value) | (error < np.inf))

    @property
    def _subject(self) -> tuple[Subject, Layout]:
        return Subject(self._sampled, self.success, self.error), self._structure.layout

    def evaluate(self, t: ArrayLike) -> PyTree:
        """The state at any time `t`, or at each of an array of times.

        Args:
            t: It may lie outside [0, period). For a `Map`, whole numbers of steps.

        Returns:
            States structured like `x0`, with the shape of `t` in front. At the time of an event,
            the state after it.

        Raises:
            ValueError: If a time of a `Map` is not whole (traced, its state is NaN); or under `jit`
                or `vmap`, for a stiff system of over 512 components.
        """
        ts = self._curve.field.checked_times(t)
        xs = for_each(lambda one: states_at(one._sampled, one.success, ts.ravel()), self)
        xs = xs.reshape(*xs.shape[:-2], *ts.shape, xs.shape[-1])
        return to_device(self._structure.layout.unflatten(xs))

    def sample(self, n: int | None = None) -> Trajectory:
        """The states at `n` equally spaced times in [0, period).

        Args:
            n: How many. For a `Map`, None gives all the points of the cycle.

        Returns:
            The times and the states. A map's times are rounded down to whole steps.

        Raises:
            ValueError: If `n` is not a positive Python integer, or is left out for an ODE; or under
                `jit` or `vmap`, for a stiff system of over 512 components.
        """
        curve = self._curve
        if n is None and not curve.propagator.may_cut:
            steps = np.arange(curve.propagator.segments(curve, 0), dtype=real_dtype())
            ts = np.broadcast_to(steps, (*np.shape(curve.period), len(steps)))
            return to_device(Trajectory(curve.field.shown_times(ts), self.evaluate(steps)))
        count = positive_count("n", n)
        ts, xs = for_each(lambda one: equally_spaced(one._sampled, one.success, count), self)
        return to_device(
            Trajectory(curve.field.shown_times(ts), self._structure.layout.unflatten(xs))
        )

    def __reduce__(self) -> tuple[Callable[..., "Orbit"], tuple]:
        return _unpickled, _pickling.packed(self)

    def _table(self) -> Table:
        if np.ndim(self.period):
            found = int(np.sum(self.success))
            return Table(f"Orbit batch of shape {np.shape(self.period)}: {found} successful", [])
        rows = [
            ("system", describe_system(self.system)),
            ("period", f"{float(self.period):.13g}"),
            ("x0", vector(np.asarray(self._curve.nodes)[0], self._structure.components.names)),
            ("error", f"{float(self.error):.1e}"),
            ("residual", f"{float(self.residual):.1e}"),
            ("iterations", str(int(self.iterations))),
        ]
        return Table(
            f"Orbit: {self.result}", rows, note="" if self.success else self.result.message
        )


def _unpickled(*parts: PyTree) -> Orbit:
    return Orbit(**_pickling.unpacked(*parts))


def for_each(function: Callable[[Orbit], PyTree], orbit: Orbit) -> PyTree:
    """`function(orbit)`, mapped over the batch axes that `vmap` left on `orbit`."""
    for _ in range(np.ndim(orbit._curve.period)):
        function = jax.vmap(function)
    return function(orbit)


def require_orbit(value: object, caller: str) -> None:
    """Refuse anything but one orbit that was found, as far as that is known at this point."""
    if not isinstance(value, Orbit):
        raise TypeError(f"`{caller}` takes an Orbit from `find_orbit`, not {type(value).__name__}.")
    if isinstance(value.result, RESULTS) and value.result != RESULTS.successful:
        raise ValueError(
            f"`{caller}` needs an orbit that was found, but this one's result is "
            f"`{value.result}`. {value.result.message}"
        )


def require_concrete_orbit(value: PyTree, caller: str) -> None:
    require_orbit(value, caller)
    require_concrete(value, caller)
    if np.ndim(value.period):
        raise ValueError(f"`{caller}` takes one orbit, not a batch. Pick one.")
