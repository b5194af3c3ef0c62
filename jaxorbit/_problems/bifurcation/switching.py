"""`switch_branch`, and the branches that leave a bifurcation."""

import math
from collections.abc import Iterator
from typing import Protocol, overload

from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._problems.bifurcation.curve import SpecialPoint
from jaxorbit._problems.bifurcation.orbit_switching import OrbitFork
from jaxorbit._problems.bifurcation.rest_switching import RestFork
from jaxorbit._problems.bifurcation.small_orbits import HopfFork
from jaxorbit._problems.bifurcation.special_starts import born_at
from jaxorbit._problems.common.bifurcation import Bifurcation, require_bifurcation
from jaxorbit._problems.common.user_tests import USER_KINDS
from jaxorbit._problems.equilibrium.branch.switching import EquilibriumFork
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.rest import is_rest


class Fork(Protocol):
    @property
    def is_multiple(self) -> bool:
        """Whether more than one other branch may leave it."""

    def leaving(self, deadline: float = math.inf) -> Iterator[Orbit | Equilibrium]:
        """A solution on each. If it should have one and none is found, that is an `OrbitError`.

        Work that is done before the first is given ends at the `deadline`, by `time.monotonic`.
        """


@by_kind("_connection")
def fork_at(bifurcation: Bifurcation) -> Fork | None:
    if bifurcation.kind == "hopf":
        return HopfFork(bifurcation)
    if bifurcation.orbit is None:
        return None if bifurcation.kind in ("fold", *USER_KINDS) else EquilibriumFork(bifurcation)
    has_fork = bifurcation.kind in ("period_doubling", "branch_point")
    if not has_fork:
        return None
    return (RestFork if is_rest(bifurcation.orbit._curve) else OrbitFork)(bifurcation)


@overload
def switch_branch(bifurcation: Bifurcation) -> Orbit | Equilibrium: ...


@overload
def switch_branch(bifurcation: SpecialPoint, kind: str) -> Bifurcation: ...


def switch_branch(
    bifurcation: Bifurcation | SpecialPoint, kind: str | None = None
) -> Orbit | Equilibrium | Bifurcation:
    """A solution a short way along the other branch through a bifurcation; or a bifurcation a short
    way along a curve that is born at a special point.

    The step is along the null vector of the Jacobian that is orthogonal to the old branch, for the
    doubled orbit in the case of a period doubling. Where a symmetry lets several branches leave, it
    gives one of them, and `bifurcation_diagram` follows all.

    Args:
        bifurcation: A Hopf point, a period doubling or a branch point; a border collision of
            equilibria from which several branches leave; a connection; or an item of a curve's
            `points`.
        kind: For such an item, the curve to start: "homoclinic", "hopf" or "fold" at a
            Bogdanov-Takens point, "fold" (of orbits) at a Bautin point, or "torus" at a zero-Hopf
            or double Hopf point.

    Returns:
        At a branch point of equilibria, an `Equilibrium`, for `continue_equilibrium`. Otherwise,
        and always for a `Map`, an `Orbit`, for `continue_orbit`; beside a connection, one of long
        period. For a special point, a `Bifurcation` in the first parameter of its curve, for
        `continue_bifurcation` in the second.

    Raises:
        TypeError: If `bifurcation` is neither a `Bifurcation` nor a `SpecialPoint`.
        ValueError: If it is of another kind, was not found, or is traced or a batch; or if no curve
            of this `kind` is born there.
        OrbitError: If nothing is found on the other branch, as at a degenerate point.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
        >>> (doubling,) = jo.continue_orbit(orbit, "c", (2.5, 3)).bifurcations
        >>> print(f"{doubling.orbit.period:.2f} {jo.switch_branch(doubling).period:.2f}")
        5.77 11.54
    """
    if isinstance(bifurcation, SpecialPoint):
        return born_at(bifurcation, kind)
    require_bifurcation(bifurcation, "switch_branch")
    if kind is not None:
        raise ValueError(
            "`kind` is for an item of a curve's `points`. For a Bifurcation, leave it out."
        )
    fork = fork_at(bifurcation)
    if fork is None or (solution := next(fork.leaving(), None)) is None:
        raise ValueError(
            f"No other branch of equilibria or periodic orbits starts at a {bifurcation.kind}. "
            "Pass a hopf, a period_doubling or a branch_point."
        )
    return solution
