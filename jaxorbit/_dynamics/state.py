"""Users' states (arrays of any shape, pytrees, lists) as flat real vectors, and back."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, PyTreeDef

from jaxorbit._backend.precision import real_dtype
from jaxorbit._backend.values import namespace

# Longer arrays of a `Trajectory` print only their ends.
_SHOWN = 24


class Trajectory(NamedTuple):
    """States at a series of times. One that goes roughly once round is a guess for `find_orbit`.

    Attributes:
        ts: The times, rising. For a guess of a `Map`, successive steps.
        xs: The states. Time is the leading axis of `xs`, or of each of its leaves.

    Example:
        >>> ts = np.linspace(0, 2 * np.pi, 50)
        >>> circle = jo.Trajectory(ts, 2 * np.stack([np.cos(ts), -np.sin(ts)], 1))
        >>> print(f"{jo.find_orbit(jo.systems.VanDerPol(), circle).period:.6f}")
        6.663287
    """

    ts: Array
    xs: PyTree

    def __repr__(self) -> str:
        # A manifold is a list of a hundred, each with hundreds of times.
        with np.printoptions(threshold=min(np.get_printoptions()["threshold"], _SHOWN)):
            return f"Trajectory(ts={self.ts!r}, xs={self.xs!r})"


def _spells_array(x: object) -> bool:
    if type(x) is not list and type(x) is not tuple:
        return False
    if type(x) is list and all(type(row) is list for row in x):
        return len({len(row) for row in x}) <= 1 and all(map(_spells_array, x))
    return all(isinstance(v, int | float | complex) or getattr(v, "shape", 0) == () for v in x)


def as_state(x: PyTree) -> PyTree:
    """`x` with every number, and every list or tuple of numbers, made an array."""
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf), x, is_leaf=_spells_array)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a state. A complex entry takes two places, real part first."""

    treedef: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    @classmethod
    def of(cls, state: PyTree, batch_axes: int = 0) -> "Layout":
        leaves, treedef = jax.tree.flatten(state)
        for leaf in leaves:
            if leaf.dtype.kind not in "biufc":
                raise TypeError(f"A state must hold numbers, but this one holds {leaf!r}.")
        layout = cls(
            treedef,
            tuple(leaf.shape[batch_axes:] for leaf in leaves),
            tuple(leaf.dtype.kind == "c" for leaf in leaves),
        )
        if layout.size == 0:
            raise ValueError("The guess is empty. Pass one number for each component of the state.")
        return layout

    def __reduce__(self) -> tuple[Callable[..., "Layout"], tuple]:
        tree = self.treedef.unflatten(range(len(self.shapes)))
        return _layout_like, (tree, self.shapes, self.is_complex)

    @functools.cached_property
    def size(self) -> int:
        return sum(math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex))

    def describe(self) -> str:
        return " and ".join(f"shape {shape}" for shape in self.shapes)

    def flatten(self, state: PyTree) -> Array:
        """Leading axes beyond the state's own are kept."""
        xp = namespace(state)
        parts = []
        for leaf, shape, is_complex in zip(jax.tree.leaves(state), self.shapes, self.is_complex):
            leaf = xp.asarray(leaf)
            batch = leaf.shape[: leaf.ndim - len(shape)]
            if is_complex:
                leaf = xp.stack([leaf.real, leaf.imag], -1)
            width = math.prod(shape) * (1 + is_complex)
            parts.append(leaf.reshape(*batch, width).astype(real_dtype()))
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, -1)

    def unflatten(self, vector: Array) -> PyTree:
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.is_complex):
            stop = start + math.prod(shape) * (1 + is_complex)
            part = vector if stop - start == vector.shape[-1] else vector[..., start:stop]
            if is_complex:
                join = (
                    (lambda re, im: re + 1j * im)
                    if isinstance(part, np.ndarray)
                    else jax.lax.complex
                )
                part = join(part[..., 0::2], part[..., 1::2])
            leaves.append(part.reshape((*vector.shape[:-1], *shape)))
            start = stop
        return jax.tree.unflatten(self.treedef, leaves)

    def flatten_output(self, output: PyTree, source: str) -> Array:
        """Flatten what `source` returned for one state, or say why it is not a state."""
        try:
            leaves = [jnp.asarray(leaf) for leaf in self.treedef.flatten_up_to(output)]
        except (ValueError, TypeError):
            leaves = jax.tree.leaves(as_state(output))
        shapes = tuple(leaf.shape for leaf in leaves)
        if shapes != self.shapes:
            returned = " and ".join(f"shape {shape}" for shape in shapes) or "nothing"
            raise ValueError(
                f"The {source} returned {returned} for a state of {self.describe()}. Pass a guess "
                f"of the size that the {source} expects, or make it return the state's shape."
            )
        if any(jnp.iscomplexobj(leaf) and not c for leaf, c in zip(leaves, self.is_complex)):
            raise ValueError(
                f"The {source} returned complex values for a real state. Pass a complex guess."
            )
        return self.flatten(leaves)


@functools.lru_cache(maxsize=64)
def _vector_layout(size: int) -> Layout:
    return Layout.of(np.zeros(size))


def read_state(x: PyTree, batch_axes: int = 0) -> tuple[Layout, Array]:
    """A user's state as its layout and a flat vector."""
    is_list = type(x) in (list, tuple) and set(map(type, x)) <= {int, float, np.float64}
    is_vector = is_list or (type(x) is np.ndarray and x.ndim == 1 and x.dtype.kind == "f")
    if is_vector and not batch_axes:
        return _vector_layout(len(x)), np.array(x, real_dtype())
    layout = Layout.of(state := as_state(x), batch_axes)
    return layout, layout.flatten(state)


def _layout_like(tree: PyTree, shapes: tuple, is_complex: tuple) -> Layout:
    return Layout(jax.tree.structure(tree), shapes, is_complex)
