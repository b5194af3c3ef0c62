"""From a `Bifurcation` to the equations of its solution, and back."""

import dataclasses

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import by_precision, default_tolerance, epsilon, integer, real
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.laws import laws_along, nudged
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._problems.bifurcation.critical import extras
from jaxorbit._problems.bifurcation.pencils import OrbitPencil
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.common.user_tests import USER_KINDS
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.rest import may_rest
from jaxorbit._problems.orbit.shooting.problem import Formulation, PeriodKind, Problem
from jaxorbit._problems.orbit.shooting.solve_state import Solution
from jaxorbit._problems.orbit.stability.multipliers import analyse
from jaxorbit._propagation.curve import equal_nodes
from jaxorbit._propagation.mesh import Accuracy, max_steps

_FEWEST_SEGMENTS = 16
_VERIFYING_ITERATIONS = 24
# The pencil is a dense matrix, whose solves take a second at this size.
_MOST_UNKNOWNS = 4096


def field_of(bifurcation: Bifurcation) -> Dynamics:
    orbit = bifurcation.orbit
    return bifurcation.equilibrium._field if orbit is None else orbit._curve.field


def require_test(bifurcation: Bifurcation, caller: str) -> None:
    """Refuse a user's event whose function is no longer the one that it was found with."""
    if bifurcation._test is not None:
        bifurcation._test.require_unchanged()
    elif bifurcation.kind in USER_KINDS:
        raise ValueError(
            f"`{caller}` needs the function `g` of this {bifurcation.kind}, which a file cannot hold. "
            "Call `zeros` or `extrema` of its branch again."
        )


def require_plain(bifurcation: Bifurcation, caller: str) -> None:
    """Refuse a bifurcation that these equations do not describe, or that is too large for them."""
    orbit, size = bifurcation.orbit, field_of(bifurcation).size
    instead = "continue_equilibrium" if orbit is None else "continue_orbit"
    require_test(bifurcation, caller)
    if bifurcation.kind == "border_collision":
        raise ValueError(
            f"`{caller}` takes no border_collision, which has no smooth equations. Call `{instead}` "
            "for each system, or round off the kink."
        )
    if size > DENSE_LIMIT:
        raise ValueError(
            f"`{caller}` needs dense matrices, and so at most {DENSE_LIMIT} components; the state "
            f"has {size}. Use a coarser grid, or call `{instead}` for each system."
        )
    if orbit is None:
        return
    if bifurcation.parameter == "period" or orbit._design is not None:
        raise ValueError(
            f"`{caller}` needs a bifurcation in a parameter of the system, of an orbit that was "
            "found without `free` or `constraints`. For a conservative family or a design problem, "
            "call `continue_orbit` at each value of the second parameter."
        )
    require_room(orbit._curve.field, bifurcation, caller)


@by_kind()
def require_room(field: Dynamics, bifurcation: Bifurcation, caller: str) -> None:
    """For the equations of a bifurcation of orbits."""
    orbit = bifurcation.orbit
    if segment_count(orbit) * orbit._curve.field.size > _MOST_UNKNOWNS:
        raise ValueError(
            f"`{caller}` takes orbits whose segments have up to {_MOST_UNKNOWNS} components in "
            "all. Use a reduced model, or call `continue_orbit` at each value of the second "
            "parameter."
        )


def segment_count(orbit: Orbit) -> int:
    curve = orbit._curve
    return curve.propagator.segments(curve, max(len(curve.nodes), _FEWEST_SEGMENTS))


def periodic_for(
    orbit: Orbit, field: Dynamics, slots: tuple[Slot, ...], tol: Array
) -> tuple[OrbitPencil, Array]:
    """The equations of orbits like `orbit` in `field`, and its unknowns less the parameters."""
    curve, count = orbit._curve, segment_count(orbit)
    period: PeriodKind = "free" if field.is_autonomous else "forced" if field.is_forced else "given"
    formulation = Formulation(curve.propagator.fitted(field), (), period, slots, (), 1, False)
    limits = tol, integer(_VERIFYING_ITERATIONS), integer(max_steps(field.size))
    nodes = equal_nodes(curve, count)
    problem = Problem(field, curve.symmetry, None, nodes[0], curve.period, *limits, formulation)
    problem = dataclasses.replace(problem, may_rest=may_rest(curve, nodes))
    laws = laws_along([field, nudged(field, slots)], nodes) if curve.symmetry is None else None
    # The orbit's own mesh is as fine as the default `tol` needs it, or finer.
    loosened = curve.accuracy.tolerance * xp.maximum(tol / default_tolerance(), 1)
    accuracy = for_tests(curve.accuracy._replace(tolerance=loosened), tol)
    periodic = OrbitPencil(problem, accuracy, laws, count)
    return periodic, xp.append(nodes, curve.period) if period == "free" else nodes.ravel()


def for_tests(accuracy: Accuracy, tol: Array) -> Accuracy:
    """A mesh on which the multipliers, and not only the orbit, are good to `tol`."""
    tolerance = xp.minimum(accuracy.tolerance, real(by_precision(1e-2, 1e-1)) * tol)
    tolerance = xp.maximum(tolerance, 4 * epsilon())
    return accuracy._replace(tolerance=tolerance, probe_tolerance=10 * tolerance)


def extra_of(bifurcation: Bifurcation) -> Array:
    """The last entries of the bifurcation's vector."""
    pair = real(0) if bifurcation._pair is None else bifurcation._pair
    if bifurcation._pair is None and bifurcation.kind == "torus":
        # A file of format 1 does not say which pair it is.
        orbit = bifurcation.orbit
        logs = analyse(orbit._curve, orbit.success, orbit.error).exponents * orbit.period
        distances = xp.where(abs(xp.sin(logs.imag)) > 1e-6, abs(logs.real), np.inf)
        pair = xp.cos(logs.imag[xp.argmin(distances)])
    return xp.full(extras(bifurcation.kind), pair, real(0).dtype)


def orbit_at(
    periodic: OrbitPencil, structure: UserStructure, vector: Array, solution: Solution
) -> Orbit:
    """The orbit at `vector`, which `solution` has verified."""
    curve = periodic.curve(vector, solution.grid.accuracy)
    verdict = solution.residual, solution.error, solution.iterations, solution.result
    return Orbit(structure.layout.unflatten(curve.nodes[0]), *verdict, curve, None, structure)
