"""The parameters that a continuation varies."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxorbit._backend.host import Recent
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Skeleton, require_unchanged
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._problems.common.structure import UserStructure

# Of parameters that were floats already.
_float_slots = Recent(64)


def select_parameters(
    system: Callable, names: Sequence[str]
) -> tuple[Skeleton, tuple, tuple[Slot, ...]]:
    """Split `system` with these parameters as floats, and give the slot of each."""
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f'`parameter` must be a name such as "c", not {name!r}.')
    skeleton, leaves, picks = _parameters.select(system, names)
    for name, slots in zip(names, picks):
        if len(slots) > 1 or (slots[0].element is None and leaves[slots[0].leaf].size > 1):
            raise ValueError(f'{name!r} holds several numbers. Name one, as in "{name}[0]".')
    if len(set(picks)) < len(picks):
        raise ValueError(f"The bifurcation is already in {names[0]!r}. Name a second parameter.")
    return skeleton, leaves, tuple(slots[0] for slots in picks)


def with_parameters(
    field: Dynamics, structure: UserStructure, names: Sequence[str]
) -> tuple[Dynamics, UserStructure, tuple[Slot, ...]]:
    """The slot of each parameter, in a field in which they are floats."""
    key = field.program, structure.system, repr(names)
    if (slots := _float_slots.get(key)) is None:
        skeleton, leaves, slots = select_parameters(structure.system.build(field.leaves), names)
        if [v.dtype for v in leaves] != [v.dtype for v in field.leaves]:
            require_unchanged(trace_system, field, structure.system, structure.layout)
            field = trace_system(skeleton, leaves, structure.layout)
            return field, dataclasses.replace(structure, system=skeleton), slots
        _float_slots[key] = slots
    return field, structure, slots


def named_value(system: Callable, name: str) -> float:
    _, leaves, (slot,) = select_parameters(system, [name])
    return float(np.ravel(leaves[slot.leaf])[slot.element or 0])


def with_value(system: Callable, name: str, value: float) -> Callable:
    """A copy of `system` in which the parameter has this value."""
    skeleton, leaves, (slot,) = select_parameters(system, [name])
    changed = np.array(leaves[slot.leaf])
    changed.flat[slot.element or 0] = value
    return skeleton.build([*leaves[: slot.leaf], changed, *leaves[slot.leaf + 1 :]])
