"""`continue_equilibrium`."""

from collections.abc import Callable, Iterator

from jaxtyping import ScalarLike

from jaxorbit._continuation.follow import Limits, checked_limits
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._problems.common.user_tests import checked_until
from jaxorbit._problems.equilibrium.branch.as_orbits import rest_branch
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch, steady_branch
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium, require_equilibrium


@by_kind("_field")
def equilibrium_branch(
    equilibrium: Equilibrium, parameter: str, limits: Limits, tol: float | None = None
) -> Iterator[EquilibriumBranch]:
    """The branch so far, at each deadline and at its end."""
    follow = rest_branch if equilibrium._field.is_forced else steady_branch
    return follow(equilibrium, parameter, limits, tol)


def continue_equilibrium(
    equilibrium: Equilibrium,
    parameter: str,
    bounds: tuple[float, float],
    *,
    max_step: float = 0.2,
    max_points: int = 2000,
    until: Callable[[Equilibrium], ScalarLike] | None = None,
    tol: float | None = None,
    progress: bool | None = None,
) -> EquilibriumBranch:
    """Follow `equilibrium` both ways as `parameter` varies within `bounds`, round any folds.

    Folds, Hopf points and branch points are located on the way. Totals that the system conserves
    keep their values. Ctrl-C returns the branch so far.

    A fixed point of a `Map` is followed as an orbit of period 1, and rest under forcing as an orbit
    that does not move, so their bifurcations are an orbit's.

    Args:
        equilibrium: One that was found, with the parameter within the bounds.
        parameter: A name such as "c", "coupling.k" or "w[1]".
        bounds: The lowest and highest value.
        max_step, max_points, until, tol, progress: As for `continue_orbit`.

    Returns:
        The branch, with its bifurcations and the reason for each of its ends.

    Raises:
        TypeError: If `equilibrium` is not an `Equilibrium`, or `parameter` not a string.
        ValueError: If it was not found, is traced or a batch, lies outside `bounds`, or is one of a
            family; if `parameter` does not name one number, changes the weights of a conserved
            total, or sets a state of rest in motion; or if an option is out of range.
        OrbitError: If a fixed point of a `Map` cannot be solved again as the start of a branch.

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
        >>> (point,) = jo.continue_equilibrium(rest, "rho", (20, 30)).bifurcations
        >>> print(point.kind, f"{point.value:.6f}")  # 470 / 19
        hopf 24.736842
    """
    require_equilibrium(equilibrium, "continue_equilibrium")
    limits = checked_limits(bounds, max_step, max_points, progress)
    limits = limits._replace(until=checked_until(until))
    return next(equilibrium_branch(equilibrium, parameter, limits, tol))
