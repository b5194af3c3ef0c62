"""A user's function `g(solution)`, and the search for its zeros and extrema."""

import contextlib
import math
import pickle
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ScalarLike

from jaxorbit._backend.arrays import on_host, tracing
from jaxorbit._backend.precision import default_tolerance
from jaxorbit._backend.values import is_traced
from jaxorbit._continuation.arc import Arc
from jaxorbit._continuation.scan import Course, Scan
from jaxorbit._continuation.test_functions import Event

if TYPE_CHECKING:
    from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
    from jaxorbit._problems.orbit.orbit import Orbit
    from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet

    Solution = Orbit | Equilibrium

USER_KINDS = "zero", "extremum"
_Item = TypeVar("_Item")


class UserTest:
    """It compares by identity, and may be the static part of a program."""

    def __init__(self, function: Callable, name: str = "g") -> None:
        if not callable(function):
            raise TypeError(
                f"`{name}` must be a function of an orbit or equilibrium, such as "
                f"`lambda orbit: orbit.period - 2`, not {function!r}."
            )
        self.function, self.name = function, name
        # About how much it varies along a branch.
        self.size = 1.0
        # The first solution at which it had a value, and that.
        self._first: tuple[Solution, float] | None = None

    def number(self, solution: "Solution") -> Array:
        """Its value, which may be traced."""
        value = self.function(solution)
        array = value
        with contextlib.suppress(TypeError, ValueError):
            array = value if isinstance(value, jax.Array) else np.asarray(value)
        if getattr(array, "size", 0) != 1 or array.dtype.kind not in "iuf":
            raise TypeError(
                f"`{self.name}` must return one real number, such as `a - b` and not `a > b`, but it "
                f"returned {value!r}. Pick one component, as in `orbit.extrema()[1][0]`."
            )
        return array.reshape(())

    def __call__(self, solution: "Solution") -> float:
        with tracing(for_user=True):
            value = self.number(solution)
        if is_traced(value):
            raise ValueError(
                f"`{self.name}` needs concrete values. Call this outside `jit`, `vmap` and `grad`, "
                "and use `find_bifurcation` inside."
            )
        if self._first is None and math.isfinite(value):
            self._first = solution, float(value)
        return float(value)

    def of(self, convert: Callable, solution: "Solution") -> "UserTest":
        """For solutions like this one, which have to be converted first."""
        test = UserTest(lambda solution: self.function(convert(solution)), self.name)
        test.size = self.size
        test(solution)
        return test

    def noise_among(
        self, solutions: "Sequence[Solution] | OrbitSet", values: np.ndarray, tol: float
    ) -> float:
        """What an error of `tol` makes of it, if that is more than all its `values` differ by; else 0.

        Where a symmetry or a law holds it at zero, its own size says nothing of its error.
        """
        ends = int(np.nanargmin(values)), int(np.nanargmax(values))
        noise = np.min([abs(self(solutions[i]._nudged(tol)) - values[i]) for i in ends])
        return float(noise) if values[ends[1]] - values[ends[0]] < noise else 0.0

    def require_unchanged(self) -> None:
        """A `lambda` in a loop reads the loop's variable as it is now."""
        if self._first is None:
            return
        with jax.core.eval_context():
            now = self(self._first[0])
        if not math.isclose(now, self._first[1], rel_tol=default_tolerance() ** 0.5):
            raise ValueError(
                "The function `g` has changed since this point was found: a variable that it reads "
                "is no longer the same. Bind that as a default, as in `lambda orbit, c=c: ...`, or "
                "find the point again."
            )

    def __deepcopy__(self, memo: dict) -> "UserTest":
        return self

    def __reduce__(self) -> tuple[Callable, tuple]:
        """As in a file, a function that cannot be kept is dropped."""
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError):
            return type(None), ()
        return UserTest, (self.function, self.name)


def checked_until(until: Callable | None) -> Callable[["Solution"], float] | None:
    if until is None:
        return None
    test = UserTest(until, "until")

    def value(solution: "Solution") -> float:
        if math.isnan(number := test(solution)):
            raise ValueError(
                "`until` returned NaN, which has no sign. Make it a number all along the branch."
            )
        return number

    return value


class WithZeros(Generic[_Item]):
    """A branch or curve on which a user's events can be located afterwards."""

    stop_reasons: tuple[str, str]

    def _solutions(self) -> "Sequence[Solution] | OrbitSet":
        """One for each point."""
        raise NotImplementedError

    def _course(self) -> Course:
        raise NotImplementedError

    def _item(self, arc: Arc, event: Event, test: UserTest) -> _Item:
        raise NotImplementedError

    def _located(
        self, g: Callable, search: Callable[[Scan], Iterable[tuple[Arc, Event]]]
    ) -> list[_Item]:
        test, items, solutions = UserTest(g), [], self._solutions()
        values = np.array([*map(test, solutions)])
        if not np.isfinite(values).any():
            raise ValueError("`g` is NaN or infinite at every point. Check it on one of them.")
        if len(values) < 2:
            return []
        test.size = float(np.ptp(values[np.isfinite(values)])) or 1.0
        is_closed = self.stop_reasons[1] == "closed_loop"
        with on_host():
            course = self._course()
            noise = test.noise_among(solutions, values, course.tol)
            for arc, event in search(Scan(course, test, values, noise, is_closed=is_closed)):
                items.append(self._item(arc, event, test))
                if event.bracket:
                    warnings.warn(event.doubt, stacklevel=3)
        return items

    def zeros(self, g: Callable[..., ScalarLike]) -> list[_Item]:
        """Every point at which `g(solution)` passes zero, located to `tol`.

        A change of sign at a jump or a pole is no zero. Nor is a stretch on which `g` stays at zero,
        or a branch on which it does so to within its error.

        Args:
            g: From an `Orbit` or an `Equilibrium` to one real number. For `find_bifurcation` and
                `continue_bifurcation` to take the points, it must use `jax.numpy`.

        Returns:
            The points in order, of the kind "zero": of a branch, each a `Bifurcation`; of a curve,
            each a `SpecialPoint`.

        Raises:
            TypeError: If `g` is no function, or returns anything but one real number.
            ValueError: If it is NaN at every point, or traced.

        Example:
            >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
            >>> branch = jo.continue_equilibrium(rest, "rho", (20, 30))
            >>> print([f"{point.value:.8f}" for point in branch.zeros(lambda one: one.x[0] - 8)])
            ['25.00000000']
        """
        return self._located(g, Scan.zeros)

    def extrema(self, g: Callable[..., ScalarLike]) -> list[_Item]:
        """Every point at which `g(solution)` has a local maximum or minimum, apart from the ends.

        Args:
            g: As for `zeros`.

        Returns:
            The points in order, of the kind "extremum": of a branch, each a `Bifurcation`; of a
            curve, each a `SpecialPoint`.

        Raises:
            TypeError, ValueError: As from `zeros`.

        Example:
            >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
            >>> branch = jo.continue_equilibrium(rest, "rho", (20, 30))
            >>> (top,) = branch.extrema(lambda one: 6 * one.x[0] - one.x[2])
            >>> print(top.kind, f"{top.value:.8f}")
            extremum 25.00000000
        """
        return self._located(g, Scan.extrema)
