"""A bifurcation of an equilibrium or of an orbit."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, PyTree, ScalarLike

from jaxorbit._backend.values import is_traced, require_concrete
from jaxorbit._dynamics.display import Table, Tabulated, vector
from jaxorbit._dynamics.state import Trajectory
from jaxorbit._problems.common.user_tests import UserTest

if TYPE_CHECKING:
    from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
    from jaxorbit._problems.orbit.orbit import Orbit


class IncompleteWarning(UserWarning):
    """Not all the branches through a point may have been found. A diagram keeps it as a note."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bifurcation(Tabulated):
    """A point of a branch at which the stability or the branch's course changes.

    Attributes:
        kind: "fold", "hopf" or "branch_point" of an equilibrium; "fold", "period_doubling",
            "torus" or "branch_point" of an orbit. A `Map` has those of an orbit, even at a fixed
            point. Either can have a "border_collision", where it turns back or changes its
            stability at a kink of the equations. A connection between equilibria, from `limits` or
            `find_connection`, is a "homoclinic", a "heteroclinic" or a "snic" (a saddle-node on a
            cycle). A branch's `zeros` and `extrema` are of the kinds "zero" and "extremum".
        parameter: The name of the continued parameter.
        value: Its value here. NaN if `find_bifurcation` failed.
        orbit, equilibrium: The solution here; the other is None. A connection has the equilibrium
            that it leaves.
        path: Of a connection, a `Trajectory` from beside that equilibrium to beside the one that it
            arrives at; None for any other kind.
        supercritical: For a Hopf point, whether its first Lyapunov coefficient is negative, so
            that the small orbits attract within its plane. None for any other point, and if the
            coefficient vanishes.

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
        >>> (hopf,) = jo.continue_equilibrium(rest, "rho", (20, 30)).bifurcations
        >>> print(hopf.kind, hopf.parameter, f"{hopf.value:.6f}", hopf.supercritical, hopf.orbit)
        hopf rho 24.736842 False None
    """

    kind: str = dataclasses.field(metadata={"static": True})
    parameter: str = dataclasses.field(metadata={"static": True})
    value: ScalarLike
    orbit: PyTree
    # The course of the branch, as a vector of its corrector, and the width of its bounds.
    _direction: Array
    _span: ScalarLike
    equilibrium: PyTree = None
    supercritical: bool | Array | None = None
    # Which pair is critical: its squared frequency at a Hopf point, its cosine at a torus point.
    _pair: ScalarLike = None
    # Of an equilibrium: a size for each component, even one that is zero here.
    _sizes: Array = None
    # Of a zero or an extremum: the user's function, which a file cannot hold.
    _test: UserTest | None = dataclasses.field(default=None, metadata={"static": True})
    # A `Connection`, for those kinds.
    _connection: PyTree = None

    @property
    def path(self) -> Trajectory | None:
        """The states along a connection, from t = 0; None for any other kind."""
        return None if self._connection is None else self._connection.path(self.equilibrium)

    @property
    def _solution(self) -> "Orbit | Equilibrium":
        return self.equilibrium if self.orbit is None else self.orbit

    @property
    def _name(self) -> str:
        return (
            self.kind
            + {True: " (supercritical)", False: " (subcritical)", None: ""}[
                None if self.supercritical is None else bool(self.supercritical)
            ]
        )

    @property
    def _place(self) -> str:
        if self.orbit is None:
            rest = self.equilibrium
            shown = lambda x: vector(x, rest._structure.components.names)
            if self._connection is None:
                return f"x = {shown(rest._state)}"
            return self._connection.summary(rest._state, shown)
        return f"period {float(self.orbit.period):.10g}"

    def _safe_table(self) -> Table:
        if is_traced(self) or not isinstance(self.value, float | np.ndarray | jax.Array):
            return Table("Bifurcation(traced)", [])
        if np.ndim(self.value):
            return Table(f"Bifurcation batch: {self.kind} at {vector(self.value)}", [])
        place = f"{self.parameter} = {float(self.value):.10g}, {self._place}"
        return Table(f"Bifurcation: {self._name} at {place}", [])


def require_bifurcation(value: object, caller: str, *, concrete: bool = True) -> None:
    if not isinstance(value, Bifurcation):
        raise TypeError(f"`{caller}` takes one of a branch's `bifurcations`.")
    if np.ndim(value.value):
        raise ValueError(f"`{caller}` takes one bifurcation, not a batch. Pick one.")
    if concrete:
        require_concrete(value, caller)
    if not is_traced(value.value) and np.isnan(value.value):
        raise ValueError(f"`{caller}` needs a bifurcation that was found, and this one was not.")
