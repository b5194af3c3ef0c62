"""Parameters picked by name or by a `tree_at` function, and their places among the leaves."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import real_dtype
from jaxorbit._backend.values import is_key
from jaxorbit._dynamics.described import Described
from jaxorbit._dynamics.function import Function, Skeleton, leaf_names, number_positions, split
from jaxorbit._dynamics.shipped import with_all_fields

_F = TypeVar("_F", bound=Function)


class Slot(NamedTuple):
    """One numeric leaf of a pytree, or one element of that leaf."""

    leaf: int
    element: int | None = None


class _Marker:
    def __init__(self, position: int) -> None:
        self.position = position


def _is_real(leaf: object) -> bool:
    dtype = getattr(leaf, "dtype", None)
    if dtype is None:
        return type(leaf) in (int, float)
    return not is_key(leaf) and np.dtype(dtype).kind in "iuf"


def named_leaves(tree: PyTree) -> dict[str, tuple[int, ArrayLike]]:
    """The real-valued leaves by dotted name, each with its place among all the leaves."""
    leaves = enumerate(zip(leaf_names(tree), jax.tree.leaves(tree)))
    return {name: (position, leaf) for position, (name, leaf) in leaves if _is_real(leaf)}


def _by_name(tree: PyTree, name: str, role: str) -> list[Slot]:
    if isinstance(tree, Described):
        # The prefix tells a parameter that is called "period" from the orbit's period.
        tree._require_variable(name := name.removeprefix("parameters."))
    leaves = named_leaves(tree)
    dotted = re.sub(r"\[['\"]?(\w+)['\"]?\]", r".\1", name)
    matches = [p for key, (p, _) in leaves.items() if f"{key}.".startswith(f"{dotted}.")]
    if matches:
        return [Slot(position) for position in matches]
    parent, _, index = dotted.rpartition(".")
    if parent in leaves and index.isdigit() and int(index) < np.size(leaves[parent][1]):
        return [Slot(leaves[parent][0], int(index))]
    known = (
        f"Its parameters are: {', '.join(leaves)}."
        if leaves
        else (
            "It has no parameters: make them fields of a `jaxorbit.System`, or the `args` of a "
            "`jaxorbit.VectorField`."
        )
    )
    raise ValueError(f"The {role} has no parameter {name!r}. {known}")


def _by_function(tree: PyTree, where: Callable) -> list[Slot]:
    leaves, treedef = jax.tree.flatten(tree)
    try:
        picked = jax.tree.leaves(
            where(jax.tree.unflatten(treedef, map(_Marker, range(len(leaves)))))
        )
    except (AttributeError, TypeError, KeyError, IndexError) as error:
        raise ValueError(
            f"The function that picks parameters failed ({error}). It must return fields of the "
            f"system, as for `equinox.tree_at`. They are: {', '.join(named_leaves(tree))}."
        ) from error
    slots = [
        Slot(m.position) for m in picked if isinstance(m, _Marker) and _is_real(leaves[m.position])
    ]
    if not slots:
        raise ValueError("The function that picks parameters returned no real-valued field.")
    return slots


def select(
    tree: PyTree, picks: Sequence[str | Callable], role: str = "system"
) -> tuple[Skeleton, tuple, list[tuple[Slot, ...]]]:
    """Split `tree` with the picked parameters as floats, and give each pick's slots."""
    tree = with_all_fields(tree) if picks else tree
    found = [
        _by_name(tree, p, role) if isinstance(p, str) else _by_function(tree, p) for p in picks
    ]
    skeleton, numbers = split(tree, [slot.leaf for slots in found for slot in slots])
    positions = number_positions(skeleton) if found else []
    return (
        skeleton,
        numbers,
        [
            tuple(Slot(positions.index(slot.leaf), slot.element) for slot in slots)
            for slots in found
        ],
    )


def count(function: Function, slots: Sequence[Slot]) -> int:
    leaves = (*function.leaves, *function.captured)
    return sum(leaves[s.leaf].size if s.element is None else 1 for s in slots)


def selection(function: Function, wanted: Sequence[Slot], given: Sequence[Slot]) -> np.ndarray:
    """The derivative of the values in `wanted` by those in `given`."""
    leaves = (*function.leaves, *function.captured)

    def elements(slots: Sequence[Slot]) -> list[tuple[int, int]]:
        return [
            (leaf, index)
            for leaf, element in slots
            for index in (range(leaves[leaf].size) if element is None else [element])
        ]

    rows, columns = elements(wanted), elements(given)
    matches = [[row == column for column in columns] for row in rows]
    return np.array(matches, real_dtype()).reshape(len(rows), len(columns))


def read(function: Function, slots: Sequence[Slot]) -> Array:
    """The values in `slots`, as one vector. Captured values follow the function's own leaves."""
    leaves = (*function.leaves, *function.captured)
    parts = [
        xp.ravel(leaves[leaf]) if element is None else xp.ravel(leaves[leaf])[element][None]
        for leaf, element in slots
    ]
    return xp.concatenate(parts, dtype=real_dtype()) if parts else xp.zeros(0)


def write(function: _F, slots: Sequence[Slot], values: Array) -> _F:
    """`function` with the start of the vector `values` in its `slots`."""
    if not slots:
        return function
    own = [*function.leaves]
    leaves, start = [*own, *function.captured], 0
    for leaf, element in slots:
        old = leaves[leaf]
        if element is None:
            new = values[start : start + old.size].reshape(old.shape)
        else:
            new = xp.where((np.arange(old.size) == element).reshape(old.shape), values[start], old)
        leaves[leaf] = new.astype(old.dtype)
        start += old.size if element is None else 1
    own, captured = leaves[: len(own)], leaves[len(own) :]
    return dataclasses.replace(function, leaves=tuple(own), captured=tuple(captured))
