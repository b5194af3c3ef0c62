"""`bifurcation_diagram`, and its result."""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.progress import progress_bar
from jaxorbit._backend.values import is_traced
from jaxorbit._continuation.follow import checked_limits, describe_unresolved
from jaxorbit._dynamics.display import Table, Tabulated, shown_rows
from jaxorbit._problems.bifurcation.growth import Growth
from jaxorbit._problems.bifurcation.starts import first_solutions
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.tables import Columns, WithTable, joined
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch
from jaxorbit._problems.orbit.branch.branch import Branch

# A branch gives way to the next after such a share of `max_seconds`.
_TURNS = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagram(Tabulated, WithTable):
    """Branches of equilibria and orbits in one parameter. Made by `bifurcation_diagram`.

    Attributes:
        branches: In the order in which they were found. One of equilibria has `states`, and one
            of orbits has `orbits`.
        bifurcations: Those of all the branches, each once.
        limits: Those of all the branches of orbits.

    Example:
        >>> diagram = jo.bifurcation_diagram(jo.systems.Lorenz(rho=0.5), [0, 0, 0], "rho", (0, 10))
        >>> print(len(diagram.branches), [f"{p.kind} {p.value:.4f}" for p in diagram.bifurcations])
        2 ['branch_point 1.0000']
    """

    branches: list[Branch | EquilibriumBranch]
    bifurcations: list[Bifurcation]
    # What was left undone, and why.
    _notes: tuple[str, ...]

    @property
    def limits(self) -> list[Bifurcation]:
        """The connections in which its branches of orbits end; see `Branch.limits`."""
        return [limit for one in self.branches if isinstance(one, Branch) for limit in one.limits]

    def _columns(self) -> Columns:
        return joined([branch._columns() for branch in self.branches])

    def _table(self) -> Table:
        def line(index: int) -> tuple[str, ...]:
            one = self.branches[index]
            found = [f"{point.kind} {point.value:.8g}" for point in one.bifurcations]
            return (
                f"{len(one)} {'orbits' if isinstance(one, Branch) else 'equilibria'}",
                f"{one.values.min():.6g} to {one.values.max():.6g}",
                ", ".join(one.stop_reasons),
                ", ".join(found[:3] + ["..."] * (len(found) > 3)),
            )

        title = f"Diagram: {len(self.branches)} branches, {len(self.bifurcations)} bifurcations"
        rows = [("...",) * 4 if i is None else line(i) for i in shown_rows(len(self.branches))]
        header = (
            "branch",
            self.branches[0].parameter if self.branches else "",
            "ends",
            "bifurcations",
        )
        doubts = describe_unresolved(
            [r for one in self.branches for r in one.unresolved], header[1]
        )
        return Table(title, rows, header, "\n".join(filter(None, [*self._notes, doubts])))


def bifurcation_diagram(
    system: Callable,
    x0: PyTree,
    parameter: str,
    bounds: tuple[float, float],
    *,
    depth: int = 3,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Diagram:
    """Follow an equilibrium, the branches born on it, and the branches born on those.

    No branch is followed twice. One that cannot be started is left out with a warning.

    For a `Map` the first branch is that of the fixed point near `x0`, as orbits of period 1. In
    "period", the first branches are the families round a centre of a conservative system.

    Args:
        system: With the parameter within the bounds.
        x0: A guess of an equilibrium. If it is an `Orbit` or a `Trajectory`, the first branch is one
            of orbits; so it is for a forced system, unless the guess leads to rest. In a list of
            `Equilibrium`s and `Orbit`s, each is a start at its own value of the parameter.
        parameter: A name such as "c", "coupling.k" or "w[1]"; or "period".
        bounds: Its lowest and highest value.
        depth: How many times in a row to switch branches. With 0 there is only the first.
        max_seconds: Stop after about this long, and keep what there is, as Ctrl-C does. The
            branches take turns, so that none uses it all up.
        progress: As for `find_orbits`.

    Returns:
        The branches and all their bifurcations.

    Raises:
        OrbitError: If no equilibrium or orbit is found near `x0`, or its branch cannot be started.
        ValueError: If `parameter` does not name one number within `bounds`; if no single branch
            passes through the start; if an option is out of range; or under a JAX transformation.
        TypeError: If `parameter` is not a string, or `x0` does not hold numbers.

    Example:
        >>> class Logistic(jo.Map):  # it doubles at 3 and at 1 + √6
        ...     r: float = 2.5
        ...     def __call__(self, x):
        ...         return self.r * x * (1 - x)
        >>> for point in jo.bifurcation_diagram(Logistic(), 0.6, "r", (2.5, 3.5)).bifurcations:
        ...     print(point.kind, f"{point.value:.6f}")
        period_doubling 3.000000
        period_doubling 3.449490
    """
    began, limits = time.monotonic(), checked_limits(bounds)
    if not isinstance(depth, int | np.integer) or depth < 0:
        raise ValueError(f"`depth` must be an integer of at least 0, not {depth!r}.")
    if max_seconds is not None and not max_seconds > 0:
        raise ValueError(f"`max_seconds` must be positive or None, not {max_seconds!r}.")
    if is_traced((system, x0)):
        raise ValueError(
            "`bifurcation_diagram` needs concrete values. Call it outside `jit`, `vmap` and "
            "`grad`, and use `find_bifurcation` inside."
        )
    starts, allowed = first_solutions(system, x0, parameter, limits), max_seconds or math.inf
    growth = Growth(parameter, limits, depth, began + allowed, allowed / _TURNS)
    with progress_bar(progress, None, "points") as bar:

        def report(value: float) -> None:
            place = f"{len(growth.junctions.branches)} branches, {parameter} = {value:.6g}"
            bar.set_postfix_str(place, refresh=False)
            bar.update()

        try:
            growth.run(starts, report)
        except KeyboardInterrupt:
            growth.notes.append("It was interrupted.")
    return Diagram(growth.junctions.branches, growth.junctions.bifurcations, tuple(growth.notes))
