"""The calls for equilibria, which for a map go through its orbits of period 1."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._backend.tiers import in_working_precision, to_device, to_host
from jaxorbit._continuation.follow import Limits
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._maps.map import MapDynamics
from jaxorbit._problems.bifurcation.starts import simplest_solution
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.branch.as_orbits import as_equilibria, still_branch
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch
from jaxorbit._problems.equilibrium.branch.continue_equilibrium import equilibrium_branch
from jaxorbit._problems.equilibrium.branch.description import equilibrium_at
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import equilibrium_of, require_steady
from jaxorbit._problems.equilibrium.forced import as_equilibrium
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._problems.orbit.find import find_orbit
from jaxorbit._problems.orbit.guess import BareState
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.run import run
from jaxorbit._problems.orbit.task import make_task

_image = Kernel(lambda field, x: field.image(x))


def fixed_point(
    field: Dynamics, structure: UserStructure, guess: Array, tol: float | None
) -> Orbit:
    task, _ = make_task(
        structure.system.build(field.leaves), structure.layout, BareState(guess), real(1), tol=tol
    )
    return run(dataclasses.replace(task, field=field), structure)


@equilibrium_of.register(MapDynamics)
def _equilibrium_of(
    field: Dynamics, structure: UserStructure, guess: Array, tol: float | None
) -> Equilibrium:
    """Its eigenvalues are the multipliers."""
    return as_equilibrium(fixed_point(field, structure, guess, tol))


@equilibrium_at.register(MapDynamics)
def _equilibrium_at(steady: Steady, structure: UserStructure, vector: np.ndarray) -> Equilibrium:
    with on_host():
        field = in_working_precision(steady.field_at(vector))
    return to_device(_equilibrium_of(field, structure, real(vector[: steady.size]), None))


def _without_residue(start: Equilibrium) -> np.ndarray:
    """Its state. What a solve has left of a zero would pass for a component in very small units."""
    field, x = to_host((start._field, start._state))
    is_tiny = abs(x) < epsilon() ** 0.75 * max(abs(x).max(), 1)
    with on_host():
        nudge = real(is_tiny * x * epsilon() ** 0.25)
        is_unseen = np.any(
            [_image(field, x + way) == _image(field, x) for way in (nudge, -nudge)], 0
        )
    return np.where(is_tiny & is_unseen, 0, x)


@equilibrium_branch.register(MapDynamics)
def _equilibrium_branch(
    start: Equilibrium, parameter: str, limits: Limits, tol: float | None = None
) -> Iterator[EquilibriumBranch]:
    orbit = fixed_point(start._field, start._structure, _without_residue(start), tol)
    return map(as_equilibria, still_branch(orbit, parameter, limits, tol))


require_steady.register(MapDynamics, lambda field: None)


@simplest_solution.register(MapDynamics)
def _simplest_solution(field: Dynamics, system: Callable, x0: PyTree) -> Orbit:
    return find_orbit(system, x0.x if isinstance(x0, Equilibrium) else x0, 1)
