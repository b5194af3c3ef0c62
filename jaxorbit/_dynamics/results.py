"""Why a solve ended, and what to try next."""

import enum

import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.values import is_traced


class RESULTS(enum.IntEnum):
    """The verdict on a solve. Compare with `==`, also under `jit` and on whole batches.

    Attributes:
        successful: It was found. Every other member is a failure.
        message: Of each member, the cause and a remedy.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3.0], 0.05, throw=False)
        >>> orbit.result
        RESULTS.period_collapsed
        >>> print(jo.RESULTS.max_iterations_reached.message)
        The iteration limit was reached. Raise `max_iterations`, or improve the guess.
    """

    # Saved files hold these numbers: add members, never renumber them.
    successful = 0
    equilibrium = 1
    period_collapsed = 2
    stalled = 3
    max_iterations_reached = 4
    nonfinite = 5
    inaccurate = 6
    max_steps_reached = 7
    not_periodic = 8
    invalid_guess = 9
    chattering = 10
    grazing = 11
    sliding_on_two_surfaces = 12
    hidden_jump = 13
    beyond_reset = 14
    singular = 15
    negative_delay = 16

    @property
    def message(self) -> str:
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"RESULTS.{self.name}"


class Judged:
    """The outcome of a solve, which holds its verdict as the integer `_result`."""

    _result: Array

    @property
    def result(self) -> "RESULTS | Array":
        """A member of `RESULTS`; under a JAX transformation or in a batch, an array of them."""
        single = not is_traced(self._result) and not np.shape(self._result)
        return RESULTS(np.asarray(self._result).item()) if single else self._result

    @property
    def success(self) -> Array:
        return self._result == RESULTS.successful.value


_MESSAGES = {
    RESULTS.successful: "The orbit closes to the requested accuracy.",
    RESULTS.equilibrium: (
        "The solve fell onto an equilibrium, which closes for any period. Start further from it, "
        "hold a component away from it with `fix=[i]`, or pass `period=None` to simulate first. For "
        "rest itself, also under forcing, use `find_equilibrium`."
    ),
    RESULTS.period_collapsed: (
        "The period shrank to zero, where every point closes. Guess a longer period, or pass "
        "`period=None` to estimate it by simulation. Declare a component that rotates in `angles`."
    ),
    RESULTS.stalled: (
        "The solve stalled before the orbit closed. Improve the guess (`period=None` simulates "
        "first; a `Trajectory` suits unstable orbits), and check that an orbit can meet `fix` and "
        "`constraints`. Declare a component that rotates in `angles`."
    ),
    RESULTS.max_iterations_reached: (
        "The iteration limit was reached. Raise `max_iterations`, or improve the guess."
    ),
    RESULTS.nonfinite: (
        "The solution blew up, or the field gave NaN or infinity, within one period. Check the "
        "guess and the parameters, or guess a shorter period. With `steps` given, pass more "
        "steps; for a stiff system, leave `steps` out."
    ),
    RESULTS.inaccurate: (
        "The orbit closes, but its error could not be brought below `tol`: it is ill-conditioned "
        "(at a bifurcation, say), it is tiny beside its distance from zero, the field is noisy or not "
        "smooth, or `steps` is far too small. See `orbit.error`, and pass a larger `tol` or more `steps`."
    ),
    RESULTS.max_steps_reached: (
        "One period takes too many steps: the guess is escaping, or the period is too long. If the "
        "system is stiff, leave `solver` out; under `jit` or `vmap`, where stiffness is not noticed, "
        "pass `solver=jaxorbit.Radau9()`."
    ),
    RESULTS.not_periodic: (
        "The path closes, but the field does not repeat after this period (or `symmetry` is not a "
        "symmetry of it), so the motion does not. Give the system the right `forcing_period`, or "
        "pass a multiple of the forcing's period as `period`."
    ),
    RESULTS.invalid_guess: (
        "The guess holds NaN or infinity, its period is not positive, or its times do not rise. "
        "Pass finite values and a period above zero."
    ),
    RESULTS.chattering: (
        "Events follow one another ever faster and never end, as when a ball comes to rest. Start "
        "with more energy, or give the contact a stiffness in place of a `Reset`."
    ),
    RESULTS.grazing: (
        "The path only just touches a switching surface or a reset, where it has no derivative. "
        "Move a parameter or the guess a little to one side. If the field is all but a jump "
        "there, as `v / (abs(v) + 1e-12)` is, write it with `sign`."
    ),
    RESULTS.sliding_on_two_surfaces: (
        "The path would slide along two switching surfaces at once, where the equations do not "
        "say how it moves. Smooth one of the switches, as with `tanh(x / width)` for `sign(x)`."
    ),
    RESULTS.hidden_jump: (
        "The field jumps where that cannot be located, or has a feature too narrow for the mesh: "
        "in a callback, a `while_loop`, a sort, an `argmax`, an `arctan2`, a very steep sigmoid, or "
        "a vector divided by its length. Write the jump with `jax.numpy.where` on a comparison, or "
        "with `sign`. For a narrow feature, leave `steps` out."
    ),
    RESULTS.beyond_reset: (
        "The field vanishes at a state that a reset keeps the motion from, as above a neuron's "
        "threshold or behind a wall. Look for an orbit with `find_orbit`, or change the parameters."
    ),
    RESULTS.singular: (
        "The equations of the ImplicitSystem cease to determine the motion: the mass matrix changes "
        "its rank, the algebraic equations are singular, NaN or without a solution, or the path would "
        "slide along a switch of theirs. Add a small capacitance, mass or resistance there. Under "
        "`jit` or `vmap`, keep the zeros of a singular mass matrix out of the traced arguments."
    ),
    RESULTS.negative_delay: (
        "A delay is negative, or turns negative on the way, so the equations would read the future. "
        "Change the parameters or the guess; if the model means it to stop at zero, pass "
        "`jax.numpy.maximum(delay, 0)` to `past`."
    ),
}


class OrbitError(RuntimeError):
    """No periodic orbit was found, or no equilibrium or bifurcation.

    Attributes:
        orbit: The last attempt, an `Orbit` or an `Equilibrium`, with its `result`. From a branch it
            may be a solution nearby instead, or None.

    Example:
        >>> try:
        ...     jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3.0], 0.05)
        ... except jo.OrbitError as error:
        ...     print(error.orbit.result)
        period_collapsed
    """

    def __init__(self, message: str, orbit: PyTree = None) -> None:
        super().__init__(message)
        self.orbit = orbit
