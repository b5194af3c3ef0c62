"""Pickling an orbit with its own equations.

A traced program goes into the pickle as it is. One with custom rules or callbacks cannot, so
another process traces it again, and refuses it if it comes out different.
"""

import dataclasses
import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.blocks import is_repeated, repeat
from jaxorbit._dynamics.function import Function, Skeleton, split, trace_symmetry
from jaxorbit._dynamics.program import Untraced
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.tracing import trace_system

if TYPE_CHECKING:
    from jaxorbit._problems.orbit.orbit import Orbit

_F = TypeVar("_F", bound=Function | None)


@dataclasses.dataclass(frozen=True)
class _Repeated:
    """A column of one value, which NumPy would write out in full."""

    value: np.ndarray
    count: int


@dataclasses.dataclass(frozen=True, eq=False)
class _TracedSymmetry:
    """Takes the place of a symmetry, such as a lambda, that cannot be pickled itself."""

    function: Function
    layout: Layout

    def __call__(self, state: PyTree) -> PyTree:
        return self.layout.unflatten(self.function(self.layout.flatten(state)))


def _pickles(value: object) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def packed(orbit: "Orbit") -> tuple[dict]:
    fields, symmetry, structure = dict(vars(orbit)), orbit._curve.symmetry, orbit._structure
    if (
        symmetry is not None
        and not symmetry.leaves
        and np.size(orbit.period) > 0
        and symmetry.program.as_bytes
        and not _pickles(structure.symmetry)
    ):
        first = (0,) * np.ndim(orbit.period)
        one = jax.tree.map(lambda leaf: np.array(leaf[first]), symmetry)
        stand_in = split(_TracedSymmetry(one, structure.layout))[0]
        fields["_structure"] = dataclasses.replace(structure, symmetry=stand_in)
    compact = lambda v: _Repeated(v[0, ...], len(v)) if is_repeated(v) else v
    return (jax.tree.map(compact, fields),)


def _traced_again(
    function: _F, trace: Callable, skeleton: Skeleton, layout: Layout, batch_axes: int, role: str
) -> _F:
    if function is None or not isinstance(function.program, Untraced):
        return function
    first = lambda v: np.asarray(
        v[(0,) * batch_axes] if v.size else np.ones(v.shape[batch_axes:], v.dtype)
    )
    leaves = tuple(map(first, function.leaves))
    program = trace(skeleton, leaves, layout).program
    if program.digest != function.program.digest:
        raise pickle.UnpicklingError(
            f"The {role} of this orbit has other equations here than when the orbit was found, or "
            "JAX has another version. Define it as it was then, or find the orbit again."
        )
    return dataclasses.replace(function, program=program)


def unpacked(fields: dict) -> dict:
    expand = lambda v: repeat(v.value, v.count) if isinstance(v, _Repeated) else v
    fields = jax.tree.map(expand, fields)
    curve, design, structure = fields["_curve"], fields["_design"], fields["_structure"]
    common = structure.layout, np.ndim(curve.period)
    fields["_curve"] = dataclasses.replace(
        curve,
        field=_traced_again(curve.field, trace_system, structure.system, *common, "system"),
        symmetry=_traced_again(
            curve.symmetry, trace_symmetry, structure.symmetry, *common, "symmetry"
        ),
    )
    if design and design.constraints and isinstance(design.constraints.program, Untraced):
        fields["_design"] = dataclasses.replace(design, constraints=None, lost_constraints=True)
    return fields
