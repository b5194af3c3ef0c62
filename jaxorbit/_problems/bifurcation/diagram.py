"""`bifurcation_diagram`, and its result."""

import collections
import dataclasses
import math
import time
import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.progress import progress_bar
from jaxorbit._backend.values import is_traced
from jaxorbit._continuation.follow import Limits, checked_limits
from jaxorbit._dynamics.display import Table, Tabulated, shown_rows
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.state import Trajectory
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._problems.bifurcation.junctions import Junctions
from jaxorbit._problems.bifurcation.switching import switch_branch
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import select_parameters
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch, equilibrium_branch
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import find_equilibrium, read_state
from jaxorbit._problems.orbit.branch.branch import Branch
from jaxorbit._problems.orbit.branch.continue_orbit import orbit_branch
from jaxorbit._problems.orbit.find import find_orbit
from jaxorbit._problems.orbit.orbit import Orbit

_CUT_SHORT = ("interrupted", "max_seconds")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagram(Tabulated):
    """Branches of equilibria and orbits in one parameter. Made by `bifurcation_diagram`.

    Attributes:
        branches: In the order in which they were found. One of equilibria has `states`, and one
            of orbits has `orbits`.
        bifurcations: Those of all the branches, each once.

    Example:
        >>> diagram = jo.bifurcation_diagram(jo.systems.Lorenz(rho=0.5), [0, 0, 0], "rho", (0, 10))
        >>> print(len(diagram.branches), [f"{p.kind} {p.value:.4f}" for p in diagram.bifurcations])
        2 ['branch_point 1.0000']
    """

    branches: list[Branch | EquilibriumBranch]
    bifurcations: list[Bifurcation]
    # What was left undone, and why.
    _notes: tuple[str, ...]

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
        return Table(title, rows, header, "\n".join(self._notes))


def _first_solution(system: Callable, x0: PyTree, parameter: str) -> Orbit | Equilibrium:
    if isinstance(x0, Orbit | Trajectory):
        return find_orbit(system, x0)
    skeleton, leaves, _ = select_parameters(system, [parameter])
    field = trace_system(skeleton, leaves, read_state(x0, "x0")[0])
    return simplest_solution(field, system, x0.x if isinstance(x0, Equilibrium) else x0)


@by_kind()
def simplest_solution(field: Dynamics, system: Callable, x0: PyTree) -> Orbit | Equilibrium:
    """Where a diagram starts, near the state `x0`."""
    if field.is_autonomous:
        return find_equilibrium(system, x0)
    try:
        return find_orbit(system, x0)
    except OrbitError as error:
        advice = "Those are options of `find_orbit`; pass its result as `x0`."
        if error.orbit.result is RESULTS.equilibrium:
            advice += (
                " To follow a state of rest under forcing, make it an orbit: write the system "
                "for x + sin(2πt / forcing_period)."
            )
        raise OrbitError(f"{error} {advice}", error.orbit) from None


def _branch_from(
    start: Orbit | Equilibrium, parameter: str, limits: Limits
) -> Branch | EquilibriumBranch:
    if isinstance(start, Orbit):
        return orbit_branch(start, parameter, limits)
    return equilibrium_branch(start, parameter, limits)


def _grow(junctions: Junctions, notes: list[str], limits: Limits, depth: int) -> None:
    """Add the branches that are born on those of `junctions`, the nearest generation first."""
    waiting = collections.deque((point, 1) for point in junctions.bifurcations)
    while waiting and not set(junctions.branches[-1].stop_reasons) & set(_CUT_SHORT):
        point, generation = waiting.popleft()
        if generation > depth or not junctions.leads_somewhere_new(point):
            continue
        if time.monotonic() > limits.deadline:
            notes.append("It stopped at `max_seconds`.")
            return
        try:
            branch = _branch_from(switch_branch(point), point.parameter, limits)
        except (ValueError, RuntimeError, ArithmeticError) as error:
            if not (
                point.value in (limits.low, limits.high) and "outside the bounds" in str(error)
            ):
                place = f"{point.kind} at {point.parameter} = {point.value:.8g}"
                notes.append(f"The branch from the {place} is missing. {error}")
                warnings.warn(notes[-1], stacklevel=3)
            continue
        waiting.extend((new, generation + 1) for new in junctions.add(branch))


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

    For a `Map` the first branch is that of the fixed point near `x0`, as orbits of period 1.

    Args:
        system: With the parameter within the bounds.
        x0: A guess of an equilibrium. For a forced system, or if it is an `Orbit` or a
            `Trajectory`, the first branch is one of orbits.
        parameter: A name such as "c", "coupling.k" or "w[1]".
        bounds: Its lowest and highest value.
        depth: How many times in a row to switch branches. With 0 there is only the first.
        max_seconds: Stop after about this long, and keep what there is, as Ctrl-C does.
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
    start, junctions = _first_solution(system, x0, parameter), Junctions(limits.span)
    notes: list[str] = []
    with progress_bar(progress, None, "points") as bar:

        def report(value: float) -> None:
            place = f"branch {len(junctions.branches) + 1}, {parameter} = {value:.6g}"
            bar.set_postfix_str(place, refresh=False)
            bar.update()

        limits = limits._replace(deadline=began + (max_seconds or math.inf), report=report)
        try:
            junctions.add(_branch_from(start, parameter, limits))
            _grow(junctions, notes, limits, depth)
        except KeyboardInterrupt:
            notes.append("It was interrupted.")
    return Diagram(junctions.branches, junctions.bifurcations, tuple(notes))
