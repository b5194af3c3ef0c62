"""Equilibria that are followed as orbits that do not move: under forcing, and of maps."""

from collections.abc import Iterator

import numpy as np

from jaxorbit._backend.blocks import take
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import to_device, to_host
from jaxorbit._continuation.follow import Limits
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.forced import as_equilibrium, as_orbit, verdict_on_rest
from jaxorbit._problems.orbit.branch.branch import Branch
from jaxorbit._problems.orbit.branch.continue_orbit import orbit_branch
from jaxorbit._problems.orbit.orbit import Orbit


def as_equilibria(branch: Branch) -> EquilibriumBranch:
    orbits = branch.orbits._orbits
    vectors = np.column_stack([orbits._state, branch.values])
    # `at` only interpolates with these, before it solves.
    directions = np.gradient(vectors, axis=0) if len(vectors) > 1 else 0 * vectors
    return EquilibriumBranch(
        branch.parameter,
        branch.values,
        orbits.x0,
        branch.stable,
        branch.bifurcations,
        branch.stop_reasons,
        as_equilibrium(take(orbits, 0)),
        directions,
        orbits._curve.accuracy.scale,
        branch._span,
        branch._tol,
        branch.unresolved,
    )


def still_branch(
    orbit: Orbit, parameter: str, limits: Limits, tol: float | None
) -> Iterator[Branch]:
    """That of `orbit`, on which `until` is given equilibria."""
    if (until := limits.until) is not None:
        limits = limits._replace(until=lambda orbit: until(to_device(as_equilibrium(orbit))))
    return orbit_branch(orbit, parameter, limits, tol=tol)


def stays_at_rest(branch: Branch) -> bool:
    """Of a branch of forced orbits. Rest has any period, so the solves have not checked it."""
    verdicts = (verdict_on_rest(orbit._curve, real(branch._tol)) for orbit in branch.orbits)
    result = next((RESULTS(int(verdict)) for verdict in verdicts if verdict), RESULTS.successful)
    if result is RESULTS.not_periodic:
        raise ValueError(
            f"The field no longer repeats after `forcing_period` when {branch.parameter!r} changes. "
            "Make `forcing_period` a property that depends on it."
        )
    return result is RESULTS.successful


def rest_branch(
    rest: Equilibrium, parameter: str, limits: Limits, tol: float | None
) -> Iterator[EquilibriumBranch]:
    for branch in still_branch(to_host(as_orbit(rest)), parameter, limits, tol):
        if not stays_at_rest(branch):
            raise ValueError(
                f"The forcing sets this state in motion when {parameter!r} changes, so it has no "
                "branch of equilibria. `bifurcation_diagram` follows the orbits that it turns into."
            )
        yield as_equilibria(branch)
