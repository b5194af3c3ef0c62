"""`find_equilibria`."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.precision import default_tolerance, real
from jaxorbit._backend.tiers import Account, in_working_precision, to_device, to_host
from jaxorbit._backend.values import require_concrete
from jaxorbit._dynamics.declarations import check_angles
from jaxorbit._dynamics.described import Described
from jaxorbit._dynamics.display import vector
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import split
from jaxorbit._dynamics.laws import law_count, laws_of_rates, sampled_rates
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._dynamics.state import Layout, as_state, read_state
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import equilibrium_of, require_steady
from jaxorbit._problems.equilibrium.forced import steady_field
from jaxorbit._search.equilibria.box import Box, read_box
from jaxorbit._search.equilibria.descent import Descent
from jaxorbit._search.equilibria.roots import Roots, blur

# A round scatters so many starts, or as many as have Jacobians of so many entries, but these at least.
_STARTS, _ENTRIES, _FEWEST_STARTS = 2048, 2**21, 32
# And it makes so many for each root that is known.
_FOR_EACH_ROOT = 4
_DRY_ROUNDS, _MOST_ROOTS = 3, 20_000
# The states from which laws and the usual sizes are judged.
_SAMPLES = 32


def _search(field: Dynamics, box: Box, origin: np.ndarray, seed: int) -> Roots:
    """Rounds of starts, until several in a row have brought nothing new."""
    random = np.random.default_rng(seed)
    samples = box.scattered(random, _SAMPLES)
    laws = in_working_precision(laws_of_rates(sampled_rates(field, real(samples)), origin))
    descent, dry = Descent(field, laws, box, samples[: _SAMPLES // 2]), 0
    roots, count = Roots(descent), int(np.clip(_ENTRIES // field.size**2, _FEWEST_STARTS, _STARTS))
    while dry < _DRY_ROUNDS and (known := len(roots.states)) < _MOST_ROOTS:
        starts = [np.clip([origin, 0 * origin], *box), box.scattered(random, count)]
        if known > 1:
            starts.append(roots.crossed(random, _FOR_EACH_ROOT * known + count // 8))
            starts.append(roots.between(random, max(known, count // 4)))
        dry = 0 if roots.add(descent.roots_from(np.concatenate(starts))) else dry + 1
    return roots


def _finished(field: Dynamics, structure: UserStructure, roots: Roots) -> Iterator[Equilibrium]:
    """Those that the one solve confirms, in order."""
    box, kept = roots.box, roots.states[:0]
    states = np.vstack([roots.states, *([] if roots.of_family is None else [roots.of_family])])
    # What is left of a zero would pass for a component in very small units.
    states = np.where(abs(states) < 10 * default_tolerance() * box.floor, 0, states)
    for x in states[np.lexsort(np.round(states / box.widths, 8).T[::-1])]:
        rest = in_working_precision(equilibrium_of(field, structure, real(x), None))
        if not rest.success and roots.is_at_rounding(x):
            # Rounding blurs a multiple root, so that the solve meets its `tol` only by chance.
            rest = in_working_precision(equilibrium_of(field, structure, real(x), blur()))
        x = np.asarray(rest._state, float)
        if (
            rest.success
            and box.holds(x, default_tolerance())
            and not roots.are_copies(x, kept).any()
        ):
            kept = np.vstack([kept, x])
            yield rest


def _warn(roots: Roots, *, has_totals: bool) -> None:
    notes = []
    if law_count(roots.descent.laws) and not has_totals:
        notes.append(
            "The system conserves totals, and only the equilibria that have those of the middle of the "
            "box were sought. Pass a state with the totals that you mean as `x0`."
        )
    if roots.of_family is not None:
        notes.append(
            f"The equilibrium {vector(roots.of_family)} is one of a continuous family, and the list holds "
            "no other member of any. Eliminate a component to make them isolated."
        )
    if len(roots.states) >= _MOST_ROOTS:
        notes.append(f"The search stopped at {len(roots.states)} equilibria. Use a smaller box.")
    for note in notes:
        warnings.warn(note, stacklevel=3)


def find_equilibria(
    system: Callable, lower: PyTree, upper: PyTree, *, seed: int = 0, x0: PyTree = None
) -> list[Equilibrium]:
    """Search a box for the equilibria of `system`. It never claims to have found them all.

    Newton's method runs from thousands of starts at once: scattered in the box, between the roots
    found so far, and made of their components. It stops when three such rounds bring nothing new.

    For a `Map` it finds fixed points, and under forcing states of rest.

    Args:
        system: As for `find_equilibrium`.
        lower, upper: The corners of the box, structured like the state. One number stands for every
            component, if the other corner, `x0` or a model's file tells the structure.
        seed: The same one gives the same result.
        x0: A state that sets any totals that the system conserves. If None, it is a model's
            `initial_state`; or else, with a warning if it matters, the middle of the box.

    Returns:
        The distinct equilibria, in the order of their flattened states; it may be empty. Angles that
        differ by whole turns are the same. Of a continuous family it holds one, with a warning.

    Raises:
        ValueError: If the box is empty, is not finite or does not fit the system; if the system
            depends on t without a `forcing_period`, or has over 512 components; or under a JAX
            transformation.
        TypeError: If a corner does not hold numbers.

    Example:
        >>> for rest in jo.find_equilibria(jo.systems.Lorenz(), [-20, -20, 0], [20, 20, 50]):
        ...     print(np.round(rest.x, 4))
        [-8.4853 -8.4853 27.    ]
        [0. 0. 0.]
        [ 8.4853  8.4853 27.    ]
    """
    require_concrete((system, lower, upper, x0), "find_equilibria")
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"`seed` must be an integer of at least 0, not {seed!r}.")
    x0 = x0.x if isinstance(x0, Equilibrium) else x0
    x0 = (
        getattr(system, "initial_state", None)
        if x0 is None and isinstance(system, Described)
        else x0
    )
    layout, box = read_box(lower, upper, x0)
    if layout.size > DENSE_LIMIT:
        raise ValueError(
            f"`find_equilibria` needs dense Jacobians, and so at most {DENSE_LIMIT} components, not "
            f"{layout.size}. Call `find_equilibrium` from guesses of your own, or draw a diagram."
        )
    origin = real((box.lower + box.upper) / 2 if x0 is None else read_state(x0)[1])
    if origin.shape != box.lower.shape or not np.isfinite(origin).all():
        raise ValueError("`x0` must be a finite state, structured like the corners of the box.")
    skeleton, leaves = split(system)
    try:
        field = to_host(trace_system(skeleton, leaves, layout))
    except (TypeError, IndexError, ValueError) as error:
        if layout != Layout.of(as_state(0.0)) or x0 is not None:
            raise
        raise ValueError(
            f"Both corners are one number, and so is the state then, but the system fails on that: {error}\n"
            "If it has more components, give one corner the state's structure, or pass a state as `x0`."
        ) from error
    check_angles(system, layout, bool(field.angles))
    require_steady(field)
    with Account().charged():
        roots = _search(steady_field(field), box, origin, seed)
        found = list(_finished(field, UserStructure(layout, skeleton, None), roots))
    _warn(roots, has_totals=x0 is not None)
    return [*map(to_device, found)]
