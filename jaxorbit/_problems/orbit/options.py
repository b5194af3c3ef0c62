"""From the arguments of `find_orbit` to a shooting problem, naming any mistake in them."""

import operator
from collections.abc import Callable, Sequence

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arguments import positive_count
from jaxorbit._backend.precision import integer, real
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.declarations import check_angles
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Function, split, trace_symmetry, traced
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._dynamics.state import Layout, as_state
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.shooting.problem import Formulation, PeriodKind
from jaxorbit._propagation.curve import Curve, first_state
from jaxorbit._propagation.mesh import Accuracy, max_steps
from jaxorbit._propagation.ode import propagator_for
from jaxorbit._propagation.propagator import Propagator

MAX_STATE_SIZE = 2**16
_MAX_LARGE_SEGMENTS = 16
_MAX_FREE_PARAMETERS = 512
_MAX_GIVEN_STEPS = 2**23
_MAX_JACOBIAN_ENTRIES = 2**23

Fix = int | str | Sequence[int | str]
Free = str | Callable | Sequence[str | Callable]


def as_tuple(value: object) -> tuple:
    if value is None or type(value) is tuple:
        return value or ()
    if isinstance(value, str) or callable(value) or not np.iterable(value):
        return (value,)
    return tuple(value)


def max_segments(size: int) -> int:
    if size > DENSE_LIMIT:
        return _MAX_LARGE_SEGMENTS
    return min(_MAX_JACOBIAN_ENTRIES // size**2, max_steps(size) // 8)


def check_sizes(size: int, segments: int | None) -> None:
    if size > MAX_STATE_SIZE:
        raise ValueError(
            f"The state has {size} components, and the limit is {MAX_STATE_SIZE}. "
            "Use a coarser grid or a reduced model."
        )
    if segments is not None and positive_count("segments", segments) > max_segments(size):
        raise ValueError(
            f"segments={segments} is too many for a state of {size} components. Pass at most "
            f"{max_segments(size)}, or None to let the library choose."
        )


def _fixed_indices(fix: tuple, structure: UserStructure) -> tuple[int, ...]:
    fixed: set[int] = set()
    size = structure.layout.size
    for entry in fix:
        if isinstance(entry, str) and entry in ("state", "period"):
            fixed.update(range(size) if entry == "state" else ())
            continue
        if isinstance(entry, str) and (named := structure.components.under(entry)):
            fixed.update(named)
            continue
        if isinstance(entry, bool | np.bool_) or not hasattr(entry, "__index__"):
            raise ValueError(
                f'`fix` takes indices into the flattened state, "state" and "period", not '
                f"{entry!r}. {structure.components.listed()} Parameters stay fixed unless they "
                "are named in `free`."
            )
        if not -size <= operator.index(entry) < size:
            raise ValueError(
                f"`fix` index {entry} is out of range for a state of {size} components. Use 0 to "
                f"{size - 1}."
            )
        fixed.add(operator.index(entry) % size)
    return tuple(sorted(fixed))


def _merged(picked: list[tuple[Slot, ...]]) -> tuple[Slot, ...]:
    if not picked:
        return ()
    slots = dict.fromkeys(slot for group in picked for slot in group)
    return tuple(s for s in slots if s.element is None or Slot(s.leaf) not in slots)


def _names(entries: tuple, word: str) -> bool:
    return word in [entry for entry in entries if isinstance(entry, str)]


def prepare(
    system: Callable,
    layout: Layout,
    *,
    fix: Fix | None,
    free: Free | None,
    symmetry: Callable | None,
    segments: int | None,
    steps: int | None,
    solver: diffrax.AbstractSolver | None,
    closure_points: int,
) -> tuple[Dynamics, Function | None, UserStructure, Formulation]:
    fix, free = as_tuple(fix), as_tuple(free)
    check_sizes(layout.size, segments)
    if steps is not None:
        steps = positive_count("steps", steps)
        if steps > _MAX_GIVEN_STEPS:
            raise ValueError(f"steps={steps} is too many. Pass at most {_MAX_GIVEN_STEPS}.")
        if segments is not None and segments > steps:
            raise ValueError(f"segments={segments} needs at least as many `steps`, not {steps}.")
    if _names(fix, "period") and _names(free, "period"):
        raise ValueError('"period" is in both `fix` and `free`. Keep it in one of them.')
    for entry in free:
        if not (isinstance(entry, str) or callable(entry)):
            raise ValueError(
                f"`free` takes parameter names or a function that picks them, not {entry!r}. "
                "The state is free unless `fix` says otherwise."
            )

    of_symmetry = lambda e: isinstance(e, str) and f"{e}.".startswith("symmetry.")
    picks = [e for e in free if e != "period" and not (symmetry is not None and of_symmetry(e))]
    skeleton, leaves, picked = _parameters.select(system, picks)
    field = trace_system(skeleton, leaves, layout)
    check_angles(system, layout, bool(field.angles))
    mapping, symmetry_skeleton = None, None
    symmetry_picked: list[tuple[Slot, ...]] = []
    if symmetry is not None:
        if not callable(symmetry):
            raise TypeError("`symmetry` must be a function or module that maps a state to a state.")
        names = [e.partition(".")[2] for e in free if of_symmetry(e)]
        symmetry_skeleton, leaves, symmetry_picked = _parameters.select(
            symmetry, [name or (lambda whole: whole) for name in names], "symmetry"
        )
        mapping = trace_symmetry(symmetry_skeleton, leaves, layout)

    period: PeriodKind = "given"
    if _names(free, "period") or (field.is_autonomous and not _names(fix, "period")):
        period = "free"
    elif field.is_forced:
        period = "forced"
    structure = UserStructure(layout, skeleton, symmetry_skeleton)
    formulation = Formulation(
        propagator=(propagator := propagator_for(field, solver, steps)),
        fixed=_fixed_indices(fix, structure),
        period=period,
        free_system=_merged(picked),
        free_symmetry=_merged(symmetry_picked),
        closure_points=positive_count("closure_points", closure_points),
        splits_segments=segments is None and propagator.may_cut,
    )
    freed = _parameters.count(field, formulation.free_system) if picks else 0
    if freed > _MAX_FREE_PARAMETERS:
        raise ValueError(
            f"`free` picks {freed} numbers, and the limit is {_MAX_FREE_PARAMETERS}. To fit many "
            "parameters, differentiate through `find_orbit` and use an optimiser."
        )
    if (
        len(formulation.fixed) == layout.size
        and period != "free"
        and not freed + len(formulation.free_symmetry)
    ):
        raise ValueError(
            "There is nothing left to solve for: the state and the period are fixed, and no "
            "parameter is free. Fix less, or name a parameter in `free`."
        )
    return field, mapping, structure, formulation


def iteration_limit(max_iterations: int | Array) -> Array:
    if is_traced(max_iterations):
        return jnp.asarray(max_iterations, jnp.int32)
    return integer(min(positive_count("max_iterations", max_iterations), 2**30))


def trace_constraints(
    constraints: Callable | None,
    field: Dynamics,
    symmetry: Function | None,
    structure: UserStructure,
    propagator: Propagator,
    capacity: int,
) -> Function | None:
    """`constraints` as a function of the parts of a candidate curve."""
    if constraints is None:
        return None
    if not callable(constraints):
        raise TypeError(
            "`constraints` must be one function of the orbit. For several conditions, return "
            "them together: `lambda orbit: [g1(orbit), g2(orbit)]`."
        )

    def call(function: Callable, *parts: PyTree) -> Array:
        field, symmetry, nodes, times, period, accuracy = parts
        curve = Curve(field, symmetry, nodes, times, period, accuracy, propagator)
        unknown, found = jnp.full((), jnp.inf), jnp.int32(RESULTS.successful.value)
        x0 = structure.layout.unflatten(first_state(curve))
        values = as_state(
            function(Orbit(x0, unknown, unknown, found, found, curve, None, structure))
        )
        leaves = jax.tree.leaves(values)
        if not leaves or any(leaf.dtype == bool for leaf in leaves):
            raise ValueError(
                "`constraints` must return the numbers to drive to zero: `a - b`, not `a == b`."
            )
        return Layout.of(values).flatten(values)

    zeros = lambda *shape: real(np.zeros(shape))
    size = structure.layout.size
    accuracy = Accuracy(zeros(), zeros(), zeros(size), zeros(size) > 0)
    parts = field, symmetry, zeros(capacity, size), zeros(capacity + 1), zeros(), accuracy
    context = structure, propagator, capacity, jax.tree.structure(parts)
    return Function(*traced("constraint function", context, *split(constraints), call, *parts))
