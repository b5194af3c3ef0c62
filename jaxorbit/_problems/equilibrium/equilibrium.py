"""The result of a solve for an equilibrium."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.tiers import to_device
from jaxorbit._backend.values import require_concrete
from jaxorbit._dynamics.display import Table, Tabulated, describe_system, shown_rows, vector
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.results import RESULTS, Judged
from jaxorbit._linalg.generic import nudged
from jaxorbit._problems.common.structure import UserStructure

_REMEDIES = {
    RESULTS.nonfinite: (
        "The field or its Jacobian is NaN or infinite at the guess. Check the guess and the "
        "parameters."
    ),
    RESULTS.invalid_guess: "The guess holds NaN or infinity. Pass finite values.",
    RESULTS.beyond_reset: RESULTS.beyond_reset.message,
    RESULTS.not_periodic: (
        "The field vanishes there, but does not repeat after `forcing_period`, so its multipliers "
        "would mean nothing. Give the system the period of its forcing."
    ),
    RESULTS.singular: RESULTS.singular.message,
    RESULTS.negative_delay: RESULTS.negative_delay.message,
    RESULTS.inaccurate: (
        "The field vanishes there, but the rightmost characteristic roots cannot be had: a delay "
        "is not finite, or is so long beside the fastest rate that too many crowd the axis. "
        "Shorten the delay, or slow that rate; `throw=False` gives the state."
    ),
}
_STALLED = (
    "The solve stalled before the field vanished. Pass a state at which it nearly does, and check "
    "that an equilibrium exists at these parameters. Under forcing it must vanish at all times; "
    "for a response that moves, use `find_orbit`."
)


def headline(result: RESULTS) -> str:
    return f"No equilibrium was found ({result}). {_REMEDIES.get(result, _STALLED)}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Equilibrium(Judged, Tabulated):
    """A state at which the field vanishes, or the last attempt at one. See `find_equilibrium`.

    Of a `Map` it is a fixed point, and its `eigenvalues` and `stable` are as from `floquet`: the
    multipliers by falling modulus, and whether none is outside the unit circle. Under forcing the
    field vanishes at all times, and the `eigenvalues` are the Floquet exponents.

    Attributes:
        x: The state, structured like the guess.
        eigenvalues: Those of the Jacobian, complex, by falling real part. NaN after a failure.
            Of a `DelaySystem`, the rightmost roots of its characteristic equation.
            Above 512 components, only the leading ones, which include all that are unstable.
        stable: Whether none has a real part above its own error. The zero that a conservation
            law brings does not count.
        success: Whether it was found.
        result: A member of `RESULTS`; traced or batched, integers that compare with them.
        system: The system, with the parameters that it has here.

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.VanDerPol(), [0.1, 0.1])
        >>> print(rest.success, rest.stable, np.round(rest.eigenvalues, 4))  # (1 ± i√3) / 2
        True False [0.5+0.866j 0.5-0.866j]
    """

    x: PyTree
    eigenvalues: Array
    stable: Array
    _result: Array
    _field: Dynamics
    _structure: UserStructure = dataclasses.field(metadata={"static": True})

    @property
    def system(self) -> PyTree:
        return self._structure.system.build(self._field.leaves)

    @property
    def _state(self) -> Array:
        return self._structure.layout.flatten(self.x)

    def _nudged(self, share: float) -> "Equilibrium":
        """As an error of this `share` of each component might have left its state."""
        (state,) = nudged(np.asarray(self._state)[None], share)
        return dataclasses.replace(self, x=to_device(self._structure.layout.unflatten(state)))

    def _table(self) -> Table:
        if np.ndim(self._result):
            found = int(np.sum(self.success))
            return Table(f"Equilibrium batch of shape {np.shape(self._result)}: {found} found", [])
        x = vector(self._state, self._structure.components.names)
        rows = [("system", describe_system(self.system)), ("x", x)]
        if not self.success:
            return Table(f"Equilibrium: {self.result}", rows, note=headline(self.result))
        values = np.asarray(self.eigenvalues)
        number = lambda z: f"{z.real:.8g}" + (f" {z.imag:+.8g}i" if z.imag else "")
        rows += [
            ("eigenvalues" if i == 0 else "", "..." if i is None else number(values[i]))
            for i in shown_rows(len(values))
        ]
        size = self._field.dimension
        total = size if size < np.inf else "infinitely many"
        note = f"These are the leading {len(values)} of {total} eigenvalues." * (len(values) < size)
        return Table(f"Equilibrium: {'stable' if self.stable else 'unstable'}", rows, note=note)


def require_equilibrium(value: object, caller: str) -> None:
    if not isinstance(value, Equilibrium):
        raise TypeError(
            f"`{caller}` takes an Equilibrium from `find_equilibrium`, not {type(value).__name__}."
        )
    require_concrete(value, caller)
    if np.ndim(value._result):
        raise ValueError(f"`{caller}` takes one equilibrium, not a batch. Pick one.")
    if value.result is not RESULTS.successful:
        raise ValueError(
            f"`{caller}` needs an equilibrium that was found. {headline(value.result)}"
        )
