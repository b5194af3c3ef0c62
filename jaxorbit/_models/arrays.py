"""Formulas that repeat one pattern many times, computed as operations on arrays.

A program takes time to compile for each of its operations, whatever their size. So all that are
alike, and equally far from the inputs, become one.
"""

import collections
import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.precision import real_dtype
from jaxorbit._backend.values import namespace
from jaxorbit._models.expression import TIME, ZERO, Expression, walk
from jaxorbit._models.operations import as_number, compute

# Picking entries has its own cost, which only so many operations in all, and in an array, repay.
_FEWEST_OPERATIONS, _FEWEST_ALIKE = 400, 12
# So many additions in a row are one operation.
_LONG_SUM, _SUM = 5, "sum"
# The first arrays are the state, the time, the numbers and the parameters.
_STATE, _TIME, _NUMBERS, _PARAMETERS = range(4)


class _Pick(NamedTuple):
    """Entries of some arrays, joined and then put in `order`."""

    parts: list[tuple[int, np.ndarray]]
    order: np.ndarray

    @classmethod
    def of(cls, places: Sequence[tuple[int, int]]) -> "_Pick":
        order = sorted(range(len(places)), key=lambda k: places[k][0])
        groups = itertools.groupby((places[k] for k in order), lambda place: place[0])
        return cls([(k, np.array([v for _, v in group])) for k, group in groups], np.argsort(order))

    def __call__(self, arrays: Sequence[Array]) -> Array:
        parts = [_taken(arrays[k], indices) for k, indices in self.parts]
        if len(parts) == 1:
            return parts[0]
        return _taken(namespace(parts).concatenate([as_number(v) for v in parts]), self.order)


def _taken(array: Array, indices: np.ndarray) -> Array:
    steps, first = np.unique(np.diff(indices)), int(indices[0])
    if steps.tolist() in ([], [1]):
        return array[first : first + len(indices)]
    if steps.tolist() == [0]:
        return namespace(array).broadcast_to(array[first : first + 1], indices.shape)
    return array[indices]


class ArrayProgram(NamedTuple):
    numbers: list[float]
    parameters: list[Expression]
    steps: list[tuple[str, Hashable, list[_Pick]]]
    result: _Pick

    def __call__(self, read: Callable[[Expression], Array], x: Array) -> Array:
        """`read` gives the time and each parameter."""
        given = [read(v) for v in self.parameters] or [np.zeros((), real_dtype())]
        numbers = np.array(self.numbers, real_dtype())
        arrays = [x, read(TIME)[None], numbers, namespace(given).stack(given)]
        with np.errstate(all="ignore"):
            for operation, data, picks in self.steps:
                values = [pick(arrays) for pick in picks]
                if operation == _SUM:
                    arrays.append(as_number(values[0]).reshape(-1, data).sum(1))
                else:
                    arrays.append(compute(operation, values, data))
        return as_number(self.result(arrays))


def _with_long_sums(roots: Sequence[Expression]) -> dict[Expression, Sequence[Expression]]:
    """The operands of each part, in order. A long sum has all its terms, and no partial sums."""
    nodes = walk(roots)
    uses = collections.Counter([*roots, *(v for node in nodes for v in node.operands)])
    operands: dict[Expression, Sequence[Expression]] = {}
    absorbed: set[Expression] = set()
    for node in (node for node in reversed(nodes) if node not in absorbed):
        sums = [node]
        while node.operation == "add" and (left := sums[-1].operands[0]).operation == "add":
            if uses[left] > 1:
                break
            sums.append(left)
        if len(sums) < _LONG_SUM:
            operands[node] = node.operands
        else:
            operands[node] = [sums[-1].operands[0], *(v.operands[1] for v in reversed(sums))]
            absorbed.update(sums[1:])
    return dict(reversed(operands.items()))


def array_program(
    roots: Sequence[Expression], states: Mapping[Expression, int]
) -> ArrayProgram | None:
    """None if too few operations are alike."""
    places = {state: (_STATE, k) for state, k in states.items()} | {TIME: (_TIME, 0)}
    # Each part's depth, and as two bits whether it reads the state and the time. Those are kept
    # apart too, or a constant would seem to change.
    ranks = dict.fromkeys(states, (0, 2)) | {TIME: (0, 1)}
    leaves: dict[int, list[Expression]] = {_NUMBERS: [], _PARAMETERS: []}
    groups: dict[tuple, list[Expression]] = {}
    operands, count = _with_long_sums([*roots, ZERO]), 0
    for node, own in operands.items():
        if own:
            depths, reads = zip(*(ranks[v] for v in own))
            ranks[node] = depth, read = max(depths) + 1, functools.reduce(operator.or_, reads)
            is_sum = len(own) > len(node.operands)
            key = (_SUM, None, read) if is_sum else (node.operation, node.data, *reads)
            groups.setdefault((depth, *key), []).append(node)
            count += len(own) - 1 if is_sum else 1
        elif node not in places:
            kind = _PARAMETERS if node.value is None else _NUMBERS
            places[node], ranks[node] = (kind, len(leaves[kind])), (0, 0)
            leaves[kind].append(node)
    if count < max(_FEWEST_OPERATIONS, _FEWEST_ALIKE * len(groups)):
        return None
    steps = []
    for index, key in enumerate(sorted(groups, key=lambda key: key[0]), _PARAMETERS + 1):
        columns = list(itertools.zip_longest(*(operands[v] for v in groups[key]), fillvalue=ZERO))
        data = len(columns) if key[1] == _SUM else key[2]
        columns = [tuple(itertools.chain(*zip(*columns)))] if key[1] == _SUM else columns
        steps.append((key[1], data, [_Pick.of([places[v] for v in one]) for one in columns]))
        places |= {node: (index, k) for k, node in enumerate(groups[key])}
    numbers = [node.value or 0.0 for node in leaves[_NUMBERS]]
    return ArrayProgram(numbers, leaves[_PARAMETERS], steps, _Pick.of([places[v] for v in roots]))
