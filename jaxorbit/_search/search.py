"""`search_orbits`."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Protocol

import diffrax
import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.deadline import OutOfTime, time_limit
from jaxorbit._backend.progress import progress_bar
from jaxorbit._backend.tiers import fresh_accounts
from jaxorbit._backend.values import require_concrete
from jaxorbit._dynamics.dynamics import by_kind, require_point_states
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import BareState, check_values, read_guess
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet, SearchReport
from jaxorbit._problems.orbit.task import OrbitTask, make_task
from jaxorbit._search.ensemble import NoAttractor
from jaxorbit._search.flows import FlowSearch

# An orbit that passes close to a saddle may need fifty. A hopeless solve stalls long before.
_MAX_ITERATIONS = 100

_MESSAGES = {
    "dried_up": "New orbits stopped turning up. Others may exist that the motion seldom comes near.",
    "max_seconds": "Stopped at `max_seconds`.",
    "interrupted": "Interrupted.",
    "stable_orbit": "The motion from `x0` settles on a stable orbit. Other `x0` may lead to others.",
    "equilibrium": "The motion from `x0` comes to rest at an equilibrium. Try another `x0`.",
    "escape": "The motion from `x0` escapes to infinity. Start in the attractor's basin.",
    "too_stiff": "The motion takes too many steps to follow. Leave out `solver` if you passed "
    "one, and check that no oscillation is far faster than the others.",
    "no_returns": "No close return led to an orbit within `max_period`. Try a longer one.",
} | {member.name: member.message for member in RESULTS if member >= RESULTS.chattering}


def search_orbits(
    system: Callable,
    x0: PyTree,
    max_period: float,
    *,
    seed: int = 0,
    max_seconds: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    tol: float | None = None,
    progress: bool | None = None,
) -> OrbitSet:
    """Find the periodic orbits in the attractor that `x0` leads to, up to `max_period`.

    An ensemble of trajectories is simulated, and those of its close returns that resemble no
    known orbit are solved in batches (after Auerbach et al., Phys. Rev. Lett. 58, 1987). So are
    pairs of known orbits, joined where they pass close. Ctrl-C returns those found so far.

    For a `Map` it finds the cycles, and `max_period` is a positive integer.

    Args:
        system: As for `find_orbit`; if it depends on t, it needs a `forcing_period`.
        x0: Any state in the attractor's basin.
        max_period: The longest period wanted. The number of orbits grows exponentially with it.
        seed: The same seed gives the same result, unless `max_seconds` cuts it short.
        max_seconds: Stop when this time runs out, compilation included.
        solver, tol: As for `find_orbit`: a stiff system gets an implicit scheme by itself.
        progress: As for `find_orbits`.

    Returns:
        Distinct orbits, each traversed once, by rising period. The set's `report` says why the
        search stopped and whether it was still finding orbits.

    Raises:
        TypeError: If `x0` is not a state.
        ValueError: If `x0` is not finite or has over 512 components; if the system depends on t and
            has no `forcing_period`; if an option is out of range; or under a JAX transformation.

    Example:
        >>> class Henon(jo.Map):
        ...     def __call__(self, x):
        ...         return [1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]]
        >>> cycles = jo.search_orbits(Henon(), [0, 0], 6)
        >>> print(cycles.period, cycles.report.stop_reason)
        [1 1 2 4 6 6] dried_up
    """
    deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
    layout, source = read_guess(x0)
    if not isinstance(source, BareState):
        raise TypeError("`x0` must be a state. For an orbit, pass its `x0`.")
    check_values(source, None)
    if layout.size > DENSE_LIMIT:
        raise ValueError(
            f"The state has {layout.size} components, and the search takes at most {DENSE_LIMIT}, "
            "since it solves with dense Jacobians. Search a reduced model, or pass close returns of "
            "your own simulation to `find_orbits`."
        )
    task, structure = make_task(
        system, layout, source, None, solver=solver, tol=tol, max_iterations=_MAX_ITERATIONS
    )
    require_concrete((task, max_period), "search_orbits")
    require_point_states(task.field, "search_orbits")
    if not 0 < max_period < math.inf or not (max_seconds is None or max_seconds > 0):
        raise ValueError(
            "`max_period` must be positive and finite, and `max_seconds` positive or None."
        )

    search = search_for(task, structure, float(max_period), np.random.default_rng(seed))
    with fresh_accounts(), progress_bar(progress, None, "orbits") as bar:
        try:
            with time_limit(deadline):
                reason = search.run(bar.update, chooses=solver is None)
        except OutOfTime:
            reason = "max_seconds"
        except NoAttractor as ending:
            reason = ending.args[0]
        except KeyboardInterrupt:
            reason = "interrupted"
    finding = reason in ("max_seconds", "interrupted") and search.is_finding
    message = _MESSAGES[reason] + " It was still finding new orbits." * finding
    return OrbitSet(search.orbits(), SearchReport(reason, finding, search.solves, message))


class Search(Protocol):
    # How many candidates have been solved.
    solves: int

    @property
    def is_finding(self) -> bool:
        """Whether new orbits have turned up lately."""

    def run(self, report: Callable[[int], object], *, chooses: bool) -> str:
        """Why it has stopped. It reports how many more it has found, and `chooses` its solver."""

    def orbits(self) -> Orbit:
        """Those so far, as a batch."""


@by_kind("field")
def search_for(
    task: OrbitTask, structure: UserStructure, max_period: float, rng: np.random.Generator
) -> Search:
    if not (task.field.is_autonomous or task.field.is_forced):
        raise ValueError("The system depends on t, so the search needs its `forcing_period`.")
    formulation = dataclasses.replace(task.formulation, splits_segments=False)
    task = dataclasses.replace(task, formulation=formulation)
    return FlowSearch(task, structure, max_period, rng)
