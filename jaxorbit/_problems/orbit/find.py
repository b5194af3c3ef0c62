"""`find_orbit`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import diffrax
import jax.numpy as jnp
from jaxtyping import PyTree, ScalarLike

from jaxorbit._backend.effort import single_solve
from jaxorbit._backend.platforms import beside
from jaxorbit._backend.precision import real_dtype
from jaxorbit._backend.progress import SolveProgress
from jaxorbit._backend.raising import branched_error_if
from jaxorbit._backend.tiers import to_device, without_derivatives
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._dynamics.described import Described, advice_on
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._problems.orbit.drift import advice_on_angles
from jaxorbit._problems.orbit.guess import BareState, Samples, check_values, read_guess
from jaxorbit._problems.orbit.options import as_tuple
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.period_guess import solve_by_simulating
from jaxorbit._problems.orbit.stiffness import run_suitably
from jaxorbit._problems.orbit.task import OrbitTask, make_task
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.ode import is_stiff_default
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.runge_kutta.scheme import STIFF_SCHEME


def find_orbit(
    system: Callable,
    guess: PyTree,
    period: ScalarLike | None = None,
    *,
    fix: int | str | Sequence[int | str] = (),
    free: str | Callable | Sequence[str | Callable] = (),
    constraints: Callable[[Orbit], PyTree] | None = None,
    symmetry: Callable | None = None,
    segments: int | None = None,
    steps: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    closure_points: int = 1,
    tol: float | None = None,
    max_iterations: int = 200,
    throw: bool = True,
    progress: bool | None = None,
) -> Orbit:
    """Find a periodic orbit of x' = system(t, x) near `guess`.

    The period and any freed parameters join the state as unknowns, and Levenberg-Marquardt drives
    x(T) - x(0) to zero. The error is then measured on a mesh of half the step size. Derivatives
    come from the implicit function theorem.

    For a `Map` the orbit is a cycle, and `period` is a positive integer, which cannot be traced. A
    map takes no `segments`, `steps`, `solver` or `closure_points`, and its period cannot be freed.

    W. Dednam and A. E. Botha, "Optimized shooting method for finding periodic orbits of nonlinear
    dynamical systems", Engineering with Computers.

    Args:
        system: A `System`, any Equinox module, or a function `f(t, x)`.
        guess: A state, a `Trajectory` that goes roughly once round, or an `Orbit`.
        period: A guess of the period. If None it comes from `guess` or from the forcing; for a
            bare state it is found by simulating, which needs concrete values.
        fix: What stays as guessed: components by name or flat index, "state", "period".
        free: What else is solved for: parameter names, a function as for `equinox.tree_at`,
            "symmetry.<name>", or "period" for a forced system.
        constraints: A function of the candidate orbit whose values are driven to zero.
        symmetry: A map S of the state; the orbit then satisfies x(period) = S(x(0)).
        segments: The number of shooting segments. If None, unstable stretches are cut as needed.
        steps: The number of equal steps in a period. If None, a mesh is fitted to meet `tol`.
        solver: A Diffrax solver; if None, `Dopri8`, or an implicit scheme where the system is stiff.
        closure_points: Close the orbit at this many successive steps (the paper's p).
        tol: The relative error to reach: 1e-10 if None, or 1e-4 in float32.
        max_iterations: The most evaluations of the Jacobian.
        throw: Whether a failure raises. If not, look at `success` and `result`.
        progress: Whether to show a bar. If None, a long solve shows one in a terminal or notebook.

    Returns:
        The orbit; or, after a failure with `throw=False`, the last attempt.

    Raises:
        OrbitError: If no orbit is found and `throw` is set. Under `jit` it is Equinox's runtime
            error, with the same message.
        ValueError: If the guess is not finite or does not fit the system, the period is not
            positive, a name is no parameter, or options are out of range or at odds.
        TypeError: If the guess, `solver`, `symmetry`, `constraints`, or the system's `resets` or
            `angles` are of the wrong type.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3.0], 5.9, fix=[2])
        >>> print(f"{orbit.period:.6f}", np.round(orbit.x0, 4))
        5.920340 [2.6287 3.5095 3.    ]
    """
    layout, source = read_guess(guess)
    if period is not None:
        period = namespace(period).array(period, real_dtype())
    check_values(source, period)
    if (
        isinstance(system, Described)
        and period is None
        and isinstance(source, BareState)
        and not as_tuple(fix)
        and system.forcing_period is None
    ):
        # The stimulus may decide which orbit the motion comes to.
        source = BareState(system._after_stimulus(source.x))
    chooses = solver is None and steps is None
    if chooses and isinstance(source, Curve) and is_stiff_default(source.propagator):
        solver = STIFF_SCHEME.solver
    posed = functools.partial(
        make_task,
        system,
        layout,
        source,
        period,
        fix=fix,
        free=free,
        constraints=constraints,
        symmetry=symmetry,
        segments=segments,
        steps=steps,
        closure_points=closure_points,
        tol=tol,
        max_iterations=max_iterations,
    )
    task, structure = posed(solver=solver)

    def with_propagator(task: OrbitTask, propagator: Propagator) -> OrbitTask:
        # The constraints are traced with the method too.
        other = posed(solver=propagator.solver)[0]
        return dataclasses.replace(
            task, constraints=other.constraints, formulation=other.formulation
        )

    simulates = period is None and isinstance(source, BareState) and not task.field.is_forced
    with SolveProgress(progress), beside((system, guess)), single_solve():
        solve = solve_by_simulating if simulates else run_suitably
        orbit = to_device(solve(task, structure, with_propagator if chooses else None)._trimmed())
    return raise_if_failed(orbit, task, system) if throw else orbit


def _headline(result: RESULTS, advice: str = "") -> str:
    return f"No periodic orbit was found ({result}). {advice or result.message}".rstrip()


def raise_if_failed(orbit: Orbit, task: OrbitTask, system: Callable) -> Orbit:
    result = orbit.result
    if result is RESULTS.successful:
        return orbit
    if isinstance(result, RESULTS):
        field, source = without_derivatives((task.field, task.source))
        x = (
            source.x
            if isinstance(source, BareState)
            else (source.xs if isinstance(source, Samples) else source.nodes)[0]
        )
        advice = "" if is_traced((field, x)) else advice_on_angles(field, x)
        advice = advice_on(system) + (advice or result.message)
        raise OrbitError(_headline(result, advice), orbit)
    messages = [
        f"{_headline(member)} Pass `throw=False` to get this as `result`." for member in RESULTS
    ]
    curve = orbit._curve
    # The check runs if any of these is used, so that asking for `success` alone cannot skip it.
    x0, nodes, period, error, code = branched_error_if(
        (orbit.x0, curve.nodes, curve.period, orbit.error, orbit._result),
        ~orbit.success,
        jnp.asarray(result),
        messages,
    )
    curve = dataclasses.replace(curve, nodes=nodes, period=period)
    return dataclasses.replace(orbit, x0=x0, error=error, _result=code, _curve=curve)
