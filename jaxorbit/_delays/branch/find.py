"""`find_bifurcation` for the orbits of a delay system, and its derivative."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.control import always_jit
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import default_tolerance, integer, real, usual_promotion
from jaxorbit._backend.tangents import perturbed_jvp
from jaxorbit._backend.tiers import in_working_precision, to_device, to_host, without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._continuation.corrector import PARAMETER_UNIT
from jaxorbit._delays.branch.critical import Located, Locus, problem_for
from jaxorbit._delays.orbit.curves import room_for
from jaxorbit._delays.orbit.derivative import moving_orbit
from jaxorbit._delays.orbit.equations import Setup
from jaxorbit._delays.orbit.find import orbit_fields
from jaxorbit._delays.orbit.floquet import moving_logarithms
from jaxorbit._delays.orbit.solve import Solution
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.pointwise import forcing_period
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.bifurcation.find import found_in_field, raising
from jaxorbit._problems.bifurcation.homotopy import has_same_equations, mixed
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._propagation.curve import node_count
from jaxorbit._solve.implicit import as_solution

# In arclength: a bifurcation further from its prediction may be another one.
_LONGEST_MISS = 0.1
_SHORTEST_STEP, _MOST_STEPS = 2.0**-12, 200


def _carried_over(
    source: Bifurcation, field: Dynamics, structure: UserStructure, slots: tuple[Slot, Slot]
) -> tuple[Locus, Located, bool]:
    """While the old system turns into `field`. One with other equations is reached in one step."""
    curve, tol = source.orbit._curve, default_tolerance()
    is_alike = has_same_equations(curve.field, field)
    locus = Locus(source, structure, problem_for(curve, curve.field, slots[:1], tol))
    vector = locus.family.vector_of(locus.problem, curve, node_count(curve))
    scale, cosine, entries = (
        curve.accuracy.scale,
        float(source._pair or 0),
        len(vector) - locus.problem.scalar_count,
    )
    share, step, slope, gradient = 0.0, 1.0, 0 * vector, None
    for _ in range(_MOST_STEPS):
        between = mixed(curve.field, field, real(share + step)) if is_alike else field
        cycles = forcing_period(between) / forcing_period(curve.field) if field.is_forced else 1
        like = dataclasses.replace(curve, period=real(curve.period * cycles))
        locus.problem = problem_for(like, between, slots[1:], tol)
        units = np.append(vector[entries:-1], max(abs(vector[-1]), PARAMETER_UNIT * source._span))
        weights = np.append(np.tile(scale**-2.0 / entries, entries // len(scale)), units**-2.0)
        located = locus.located(
            predicted := vector + step * slope, [], (weights, scale), cosine, gradient
        )
        member, _, values = located.tested
        fits = locus.has_settled(located) and abs(values[1]) < 1
        if fits and weights @ (member.vector - predicted) ** 2 < _LONGEST_MISS**2:
            if (share := share + step) >= 1:
                return locus, located, True
            slope, vector, scale = (
                (member.vector - vector) / step,
                member.vector,
                member.solution.scale,
            )
            step, cosine, gradient = min(2 * step, 1 - share), values[1], located.gradients[0]
        elif not is_alike or (step := step / 4) < _SHORTEST_STEP:
            break
    return locus, located, False


class _Offset(NamedTuple):
    """The `Root` of a field: where along the branch the bifurcation is, from the orbit that was found."""

    unknowns: Array
    found: Array
    setup: Setup
    solution: Solution
    # Of the critical multiplier.
    log: Array
    # The bifurcation's kind and test, and the user's structure.
    static: Static

    def solved(self, field: Dynamics, offset: Array) -> tuple[Orbit, Array]:
        """The orbit, and its parameter."""
        setup = dataclasses.replace(
            self.setup, problem=dataclasses.replace(self.setup.problem, field=field)
        )
        profile, scalars = self.solution[:2]
        gauges = jnp.zeros_like(scalars).at[-1].set(offset)
        profile, scalars = moving_orbit(setup, profile, scalars, self.found, gauges)
        x0, *fields = orbit_fields(setup, self.solution._replace(profile=profile, scalars=scalars))
        structure = self.static.value[2]
        return Orbit(structure.layout.unflatten(x0), *fields, None, structure), scalars[-1]  # type: ignore[call-arg]

    def _test(self, field: Dynamics, offset: Array) -> Array:
        kind, test, _ = self.static.value
        if kind == "fold":
            # Its multiplier is double, together with the trivial one.
            return jax.jvp(lambda s: self.solved(field, s)[1], (offset,), (jnp.ones_like(offset),))[
                1
            ]
        orbit = self.solved(field, offset)[0]
        return (
            test.number(orbit)
            if test
            else moving_logarithms(orbit._curve, self.log[None], 2)[0][0].real
        )

    def change(self, field: Dynamics, offset: Array, tangent: Dynamics) -> Array:
        slope = jax.jvp(lambda s: self._test(field, s), (offset,), (jnp.ones_like(offset),))[1]
        return -perturbed_jvp(lambda field: self._test(field, offset), field, tangent)[1] / slope


@always_jit
@usual_promotion
def _with_derivatives(field: Dynamics, root: _Offset) -> tuple[Orbit, Array]:
    return root.solved(field, as_solution(field, root))


@found_in_field.register(DelayDynamics)
def _found_in_field(
    field: DelayDynamics,
    bifurcation: Bifurcation,
    structure: UserStructure,
    slots: Static,
    throw: bool,
) -> Bifurcation:
    if bifurcation.orbit is None:
        return found_in_field.of_kind(Dynamics)(field, bifurcation, structure, slots, throw)
    if is_traced(still := without_derivatives((bifurcation, field))):
        raise ValueError(
            "For the orbits of a DelaySystem, `find_bifurcation` needs concrete values. It works under "
            "`grad`; in place of `jit` or `vmap`, use a Python loop."
        )
    with jax.core.eval_context(), on_host():
        locus, located, found = _carried_over(
            to_host(still[0]), to_host(still[1]), structure, slots.value
        )
        (member, _, values), kind = located.tested, bifurcation.kind
        if not found:
            member = member._replace(
                solution=member.solution._replace(result=integer(RESULTS.stalled))
            )
        orbit, value = in_working_precision((locus.orbit(member), real(member.vector[-1])))
        profile = member.solution.profile
        solution = member.solution._replace(profile=profile.with_spares(room_for(profile.count)))
    if is_traced(field):
        log = 1j * real(np.arccos(np.clip(values[1], -1, 1)) if kind == "torus" else np.pi)
        static = Static((kind, bifurcation._test, structure))
        root = _Offset(real(0), np.bool_(found), member.setup, solution, log, static)
        orbit, value = _with_derivatives(field, in_working_precision(root))
    value, orbit = to_device((value if found else real(np.nan), orbit))
    if throw:
        value, orbit = raising(kind, value, orbit, np.bool_(found))
    return dataclasses.replace(
        bifurcation, value=value, orbit=orbit, _pair=real(values[1]) if kind == "torus" else None
    )
