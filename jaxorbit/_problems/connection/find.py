"""`find_connection`."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.garbage import without_collections
from jaxorbit._backend.precision import default_tolerance, epsilon, real, usual_promotion
from jaxorbit._backend.tiers import is_staged, to_host
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.declarations import check_angles
from jaxorbit._dynamics.display import vector as as_text
from jaxorbit._dynamics.dynamics import require_point_states
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.state import Layout, Trajectory
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import select_parameters
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.connection import guess as _guess
from jaxorbit._problems.connection.connection import propagator_of
from jaxorbit._problems.connection.equations import Truncated
from jaxorbit._problems.connection.mesh import Draft, approach_rates, extent
from jaxorbit._problems.connection.search import Rough, Search
from jaxorbit._problems.connection.shots import reflected
from jaxorbit._problems.connection.solve import (
    described,
    equilibrium_near,
    first_tolerance,
    from_path,
    refusal,
    solve,
)
from jaxorbit._problems.connection.subspaces import projector
from jaxorbit._problems.equilibrium.branch.corrector import steady_for
from jaxorbit._problems.equilibrium.conservation import laws_for, total_count
from jaxorbit._problems.equilibrium.find import read_state
from jaxorbit._problems.equilibrium.solve import solve as solve_equilibrium
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._problems.orbit.guess import Samples, check_values, read_guess

# Of the paths that a search offers.
_MOST_ATTEMPTS = 16
# A direction counts as faster than the slowest by this factor.
_FASTER = 1.1
# A parameter near zero is as large as what moves the eigenvalues by this share.
_SMALL_CHANGE = 0.1


def _equilibria(steady: Steady, guesses: np.ndarray) -> tuple[np.ndarray, bool]:
    """Both have the conserved totals of the first guess. Also whether they are one, up to turns."""
    field, found = steady.field, []
    laws = laws_for([field], guesses[0])
    for name, guess in zip(("source", "target"), guesses):
        x, result = solve_equilibrium(field, laws, guess, real(default_tolerance()))
        if result != RESULTS.successful:
            # The other guess may give the size of a component that is zero here.
            x = equilibrium_near(steady, x, steady.vector_of(x)[-1:], extent(guesses))
        if x is None:
            raise OrbitError(
                f"No equilibrium was found near the {name} {as_text(guess)}. Pass a state at which "
                "the field nearly vanishes, and a parameter at which it exists."
            )
        found.append(x)
    turns = whole_turns(found[1] - found[0], angle_periods(field, found[0]))
    sizes = abs(np.vstack([guesses, found])).max(0)
    allowed = default_tolerance() ** 0.5 * sizes + 100 * epsilon() * sizes.max()
    is_loop = bool(np.all(abs(found[1] - found[0] - turns) <= allowed))
    return real([found[0], found[0] + turns if is_loop else found[1]]), is_loop


def _dimensions(steady: Steady, equilibria: np.ndarray, is_loop: bool) -> tuple[int, int]:
    """Of the source's unstable manifold and the target's stable one, if they can meet in isolation."""
    laws = 0 if steady.laws is None else int(total_count(steady.laws))
    size, counts = steady.field.dimension - laws, []
    for name, x in zip(("source", "target"), equilibria):
        found = spectrum(steady.linearised(real(steady.vector_of(x)))[1][:, :-1])
        if not np.all(abs(found.values.real) > found.margins):
            raise ValueError(
                f"The {name} {as_text(x)} is not hyperbolic: it has an eigenvalue on the imaginary "
                "axis. Start from a parameter at which it is a saddle. For a saddle-node on a cycle, "
                "use the `limits` of a branch of orbits."
            )
        counts.append(int(found.unstable))
    leaving, arriving = counts[0], size - counts[1]
    needed = size + 1 - leaving - arriving
    if min(leaving, arriving) > 0 and needed == 1:
        return leaving, arriving
    if not leaving:
        cause = "No path leaves the source, which is stable. Pass a saddle"
    elif not arriving:
        cause = "No path arrives at the target, which repels in all directions. Pass a saddle"
    elif needed < 1:
        cause = (
            "A connection would persist over a whole range of the parameter. Follow it with "
            "`manifold` instead"
        )
    else:
        cause = f"They meet only if {needed} parameters are tuned at once. Pass other equilibria"
    swap = "" if is_loop else ", or check that the two are in the right order"
    raise ValueError(
        f"The source's unstable manifold has dimension {leaving} and the target's stable manifold "
        f"{arriving}, in a space of dimension {size}. That leaves no isolated connection in one "
        f"parameter, for which the two must sum to {size}. {cause}{swap}."
    )


def _read_path(guess: object, layout: Layout) -> Samples:
    if not isinstance(guess, Trajectory):
        raise TypeError(
            f"`guess` must be a Trajectory, such as a connection's `path`, not {type(guess).__name__}."
        )
    own, samples = read_guess(guess)
    assert isinstance(samples, Samples)
    if own.size != layout.size:
        raise ValueError(
            f"The states of `guess` have {own.describe()}, and the source has {layout.describe()}. "
            "Give every component of the path, if only roughly."
        )
    check_values(samples, None)
    return Samples(*map(real, samples))


def _span(steady: Steady, equilibria: np.ndarray, value: float) -> float:
    """The size of the parameter."""
    step = epsilon() ** 0.5 * (abs(value) or 1)
    own, moved = (
        spectrum(steady.linearised(real(np.append(equilibria[0], v)))[1][:, :-1]).values
        for v in (value, value + step)
    )
    natural = _SMALL_CHANGE * step * abs(own).max() / abs(moved - own).max()
    return max(abs(value), natural) if 0 < natural < 1 else abs(value) or 1


@dataclasses.dataclass
class _Task:
    steady: Steady
    equilibria: np.ndarray
    is_loop: bool
    dimensions: tuple[int, int]
    value: float
    span: float
    search: Search | None = None

    def draft(self, rough: Rough) -> Draft:
        scale = real(extent(np.vstack([rough.xs, rough.equilibria])))
        given = real(rough.ts), scale, first_tolerance(default_tolerance()), real([self.span])
        kind = "homoclinic" if self.is_loop else "heteroclinic"
        vector = np.concatenate([rough.xs.ravel(), rough.equilibria.ravel(), [rough.value]])
        return Draft(Truncated(self.steady, *given, kind, self.dimensions[0]), real(vector))

    def drawn(self, ts: np.ndarray, xs: np.ndarray) -> Iterator[Draft | None]:
        periods = angle_periods(self.steady.field, xs[0])
        xs = xs - np.cumsum(
            whole_turns(np.diff(xs, axis=0, prepend=self.equilibria[:1]), periods), 0
        )
        equilibria = self.equilibria + whole_turns(xs[[0, -1]] - self.equilibria, periods)
        draft = _guess.between_passes(self.draft(Rough(ts, xs, equilibria, self.value)))
        yield _guess.from_drawing(draft)
        yield _guess.from_drawing(_guess.retimed(draft))

    def along_slowest(self) -> Iterator[Rough]:
        """Where both manifolds have several dimensions, a path leaves or arrives along the slowest.

        Reversing the faster directions makes that manifold a curve, along which they just follow.
        """
        is_explicit = self.steady.field.dimension == self.steady.size
        for end, sign in enumerate((1, -1) if min(self.dimensions) > 1 and is_explicit else ()):
            at = lambda own, x: own.linearised(real(np.append(x, self.value)))[1][:, :-1]
            matrix = sign * at(
                Steady(self.steady.field, None, self.steady.slots), self.equilibria[end]
            )
            values, count = spectrum(matrix).values, self.dimensions[end] - 1
            if not values[count - 1].real > _FASTER * values[count].real:
                continue
            steady = reflected(self.steady, projector(matrix, values.real, count))
            unstable = self.dimensions[0] - sign * count
            if all(spectrum(at(steady, x)).unstable == unstable for x in self.equilibria):
                dimensions = unstable, sum(self.dimensions) - unstable
                yield from Search(
                    steady, self.equilibria, self.value, self.span, dimensions
                ).paths()

    def drafts(self, guess: Samples | None) -> Iterator[Draft | None]:
        """The likeliest first."""
        if guess is not None:
            yield from self.drawn(*guess)
        for rough in itertools.islice(self.along_slowest(), _MOST_ATTEMPTS):
            yield _guess.from_drawing(self.draft(rough))
        given = self.equilibria, self.value, self.span, self.dimensions
        self.search = search = Search(self.steady, *given)
        side = None if guess is None or not self.is_loop else search.side_of(guess.xs)
        for rough in itertools.islice(search.paths(side), _MOST_ATTEMPTS):
            yield from_path(self.draft(rough))
        if not self.is_loop:
            line = self.draft(Rough(real([0, 1]), self.equilibria, self.equilibria, self.value))
            rate = approach_rates(line, line.problem.ends(line.vector)).prod() ** 0.5
            yield from self.drawn(*_guess.straight(self.equilibria, rate))


@usual_promotion
def find_connection(
    system: Callable,
    source: PyTree,
    target: PyTree,
    parameter: str,
    *,
    guess: Trajectory | None = None,
) -> Bifurcation:
    """The value of `parameter` at which a path leads from one saddle to another, or back to itself.

    Such paths are the profiles of travelling fronts and pulses. The time span is chosen so that
    `value` has a relative error of about 1e-10, the cutting off of both tails included. The ends are
    held by projection boundary conditions (W.-J. Beyn, 1990).

    Args:
        system: An autonomous system. The search starts from its value of the parameter, and takes
            the first connection that it finds on either side.
        source: A guess of the equilibrium that the path leaves, or an `Equilibrium`.
        target: Likewise for the one that it arrives at. It may be the same.
        parameter: A name such as "c", "coupling.k" or "w[1]".
        guess: A rough path from the one to the other. If that leads nowhere, or there is none, the
            source's unstable manifold is followed at other values of the parameter.

    Returns:
        A `Bifurcation` of kind "homoclinic" or "heteroclinic", with its `path`, and with the
        source as its `equilibrium`. For derivatives, pass it to `find_bifurcation`.

    Raises:
        OrbitError: If an equilibrium or the connection is not found.
        ValueError: If the dimensions of the two manifolds leave no isolated connection in one
            parameter; if the system depends on t, is a `Map`, or has resets or over 512
            components; if the states do not fit it; or under a JAX transformation.
        TypeError: If `guess` is not a `Trajectory`, or `parameter` not a string.

    Example:
        >>> class Nagumo(jo.System):  # its front has the speed √2 (1/2 - a)
        ...     a: float = 0.25
        ...     c: float = 0.3
        ...     def __call__(self, t, x):
        ...         return [x[1], self.c * x[1] + x[0] * (x[0] - self.a) * (x[0] - 1)]
        >>> front = jo.find_connection(Nagumo(), [0, 0], [1, 0], "c")
        >>> print(front.kind, f"{front.value:.9f}", front.path.xs[-1].round(4) + 0)
        heteroclinic 0.353553391 [1. 0.]
    """
    if is_traced((system, source, target, guess)) or is_staged():
        raise ValueError(
            "`find_connection` needs concrete values. Call it outside `jit`, `vmap` and `grad`, and "
            "pass its result to `find_bifurcation` inside."
        )
    (layout, first), (other, last) = read_state(source, "source"), read_state(target, "target")
    if other.size != layout.size:
        raise ValueError(
            f"The source has {layout.describe()} and the target {other.describe()}. Pass two states "
            "of the system."
        )
    samples = None if guess is None else _read_path(guess, layout)
    skeleton, leaves, slots = select_parameters(system, [parameter])
    field = to_host(trace_system(skeleton, leaves, layout))
    check_angles(system, layout, bool(field.angles))
    require_point_states(field, "find_connection")
    if reason := refusal(field):
        raise ValueError(f"`find_connection` cannot be used, since {reason}.")
    with on_host(), without_collections():
        propagator_of(field, False).prepare(field, slots)
        steady = steady_for(field, slots, real(first), repr(parameter))
        equilibria, is_loop = _equilibria(steady, real([first, last]))
        dimensions = _dimensions(steady, equilibria, is_loop)
        value = float(steady.vector_of(equilibria[0])[-1])
        task = _Task(
            steady, equilibria, is_loop, dimensions, value, _span(steady, equilibria, value)
        )
        for draft in task.drafts(samples):
            if draft is not None and (solved := solve(draft)) is not None:
                return described(solved, UserStructure(layout, skeleton, None), parameter)
    assert task.search is not None
    raise OrbitError(
        "No isolated connection was found for {} from {:.6g} to {:.6g}. Start the parameter nearer to "
        "one, or pass a rough path as `guess`. If an energy or a symmetry keeps the connection "
        "at every value, name a parameter that breaks it, such as a damping.".format(
            parameter, *task.search.tried
        )
    )
