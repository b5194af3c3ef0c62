"""A user's callable (system, symmetry or constraints) as arrays plus a traced program."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.packing import as_row
from jaxorbit._backend.precision import real_dtype
from jaxorbit._backend.values import is_key, is_traced
from jaxorbit._dynamics.named import OwnName
from jaxorbit._dynamics.program import Program, trace
from jaxorbit._dynamics.references import References
from jaxorbit._dynamics.shipped import has_lost_fields, with_all_fields
from jaxorbit._dynamics.state import Layout

_NUMERIC = (float, complex, np.ndarray, np.generic, jax.Array)
# Most systems hold nothing else, and are spared a look at each leaf.
_FLOATS = frozenset([float, np.float64])

_F = TypeVar("_F", bound="Function")


@dataclasses.dataclass(frozen=True)
class _Number:
    """Marks where a number was taken out. A random key is held as its data, which NumPy can hold."""

    key_impl: Any = None

    def restore(self, value: Array) -> Array:
        if self.key_impl is None or getattr(value, "dtype", None) != np.uint32:
            return value
        return jax.random.wrap_key_data(value, impl=self.key_impl)


_ARRAY = _Number()


def _is_library_value(leaf: object) -> bool:
    if isinstance(leaf, int | str | _Number):
        return True
    function = getattr(leaf, "fun", leaf)
    return str(getattr(function, "__module__", "")).startswith(("jax.", "equinox."))


class Skeleton:
    """What is left of a user's pytree when its numbers are taken out."""

    def __init__(self, treedef: PyTreeDef, rest: tuple) -> None:
        self.treedef = treedef
        self.rest = rest
        # Any other leaf (a Python function, say) is often new in each call, so is not remembered.
        others = [(place, v) for place, v in enumerate(rest) if v is not _ARRAY]
        self.is_pure = all([_is_library_value(v) for _, v in others])
        self._key = (
            treedef,
            *[(place, v if isinstance(v, Hashable) else id(v)) for place, v in others],
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Skeleton) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __deepcopy__(self, memo: dict) -> "Skeleton":
        return self

    def __reduce__(self) -> tuple[Callable, tuple]:
        # Through the user's own object, so that this pickles whenever that does.
        return _skeleton_of, (self.treedef.unflatten(self.rest),)

    def parts(self) -> list:
        """The classes, static fields and other leaves that the user's object is made of."""
        nodes = [self.treedef]
        for node in nodes:
            nodes += node.children()
        others = [leaf for leaf in self.rest if not isinstance(leaf, _Number)]
        return [*(node.node_data() for node in nodes), *others]

    def build(self, leaves: Sequence[Array]) -> PyTree:
        numbers = iter(leaves)
        return self.treedef.unflatten(
            [v.restore(next(numbers)) if isinstance(v, _Number) else v for v in self.rest]
        )


def _skeleton_of(marked: PyTree) -> Skeleton:
    rest, treedef = jax.tree.flatten(with_all_fields(marked))
    return Skeleton(
        treedef, tuple(_ARRAY if isinstance(v, _Number) and v == _ARRAY else v for v in rest)
    )


def _marked(leaf: Any) -> object:
    if is_key(leaf):
        return _Number(jax.random.key_impl(leaf))
    return _ARRAY if isinstance(leaf, _NUMERIC) else leaf


def _as_array(leaf: ArrayLike) -> Array:
    """A strongly typed array, so that `3.5` and `jnp.array(3.5)` share compiled code."""
    if is_key(leaf):
        return jax.random.key_data(leaf)
    if isinstance(leaf, jax.core.Tracer):
        return jnp.asarray(leaf, leaf.dtype)
    if isinstance(leaf, jax.Array) and not leaf.weak_type:
        return leaf
    # A copy, since the caller may write to theirs later.
    array = np.array(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _is_integer(leaf: object) -> bool:
    return type(leaf) is int or (
        isinstance(leaf, _NUMERIC)
        and not is_key(leaf)
        and np.dtype(getattr(leaf, "dtype", float)).kind in "iu"
    )


def _declared_float(tree: PyTree, path: tuple) -> bool:
    owner = None
    for key in path:
        owner = tree
        if isinstance(key, jax.tree_util.GetAttrKey):
            tree = getattr(tree, key.name)
        elif isinstance(key, jax.tree_util.DictKey | jax.tree_util.SequenceKey):
            tree = tree[key.key if isinstance(key, jax.tree_util.DictKey) else key.idx]
        else:
            return False
    field = getattr(owner, "__dataclass_fields__", {}).get(getattr(path[-1], "name", None))
    return field is not None and field.type in (float, "float")


def split(tree: PyTree, as_float: Sequence[int] = ()) -> tuple[Skeleton, tuple]:
    """Separate the numbers of `tree` from the rest.

    A Python integer may set a size, so it stays static, unless its field is annotated `float`
    or its place among the leaves is in `as_float`.
    """
    leaves, treedef = jax.tree_util.tree_flatten(tree)
    if has_lost_fields(treedef):
        leaves, treedef = jax.tree.flatten(tree := with_all_fields(tree))
    if set(map(type, leaves)) <= _FLOATS:
        dtype = real_dtype()
        numbers = tuple([np.array(leaf, dtype) for leaf in leaves])
        return Skeleton(treedef, (_ARRAY,) * len(leaves)), numbers
    floats = set(as_float)
    if any(map(_is_integer, leaves)):
        for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(tree)):
            if _is_integer(leaf) and _declared_float(tree, path):
                floats.add(index)
    for index in floats:
        leaves[index] = _as_array(leaves[index]).astype(real_dtype())
    rest = tuple(map(_marked, leaves))
    numbers = tuple(_as_array(leaf) for leaf in leaves if isinstance(leaf, _NUMERIC))
    return Skeleton(treedef, rest), numbers


def leaf_names(tree: PyTree) -> list[str]:
    """The dotted name of every leaf."""
    shown = lambda path: (*path[:-2], path[-1]) if path and isinstance(path[-1], OwnName) else path
    paths = (shown(path) for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def number_positions(skeleton: Skeleton) -> list[int]:
    """For each number of the pytree, its place among all the leaves."""
    return [index for index, leaf in enumerate(skeleton.rest) if isinstance(leaf, _Number)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A callable with all its data as leaves: its own numbers, and those it closes over."""

    leaves: tuple
    captured: tuple
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program(self.captured, self.leaves, *args)

    @property
    def output_size(self) -> int:
        return self.program.output_size

    def compact(self) -> Self:
        """For the host's kernels: the same, with many single numbers held as one array."""
        return dataclasses.replace(self, leaves=as_row(self.leaves), captured=as_row(self.captured))


_pure_traces: dict[Hashable, tuple[Program, tuple, References]] = {}
_MAX_PURE_TRACES = 256
# What the library itself reads of a user's object.
_DECLARED = ("__call__", "forcing_period", "angles", "resets")


def traced(
    role: str, context: Hashable, skeleton: Skeleton, leaves: tuple, call: Callable, *args: PyTree
) -> tuple[tuple, tuple, Program]:
    """The parts of a `Function` that runs `call(user's object, *args)`.

    `context` stands for everything else that `call` and the shapes of `args` depend on.
    """
    key = role, context, skeleton, real_dtype(), *[(v.shape, v.dtype) for v in leaves]
    if skeleton.is_pure and (known := _pure_traces.get(key)) is not None:
        program, captured, references = known
        if references.are_current():
            return leaves, captured, program
    shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), (leaves, *args))
    try:
        program, captured = trace(
            lambda numbers, *rest: call(skeleton.build(numbers), *rest),
            shapes,
            is_field=role == "system",
        )
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"The {role} uses a Python `if`, `while`, `min` or `max` on the state or a parameter, "
            "which JAX cannot trace. Use `jax.numpy.where`, `minimum` or `maximum` instead."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise _numpy_error(role) from error
    except ValueError as error:
        # Assigning into a NumPy array hides JAX's error behind NumPy's own.
        if isinstance(error.__cause__, jax.errors.JAXTypeError) or "array element" in str(error):
            raise _numpy_error(role) from error
        raise
    if skeleton.is_pure and not is_traced(captured):
        if len(_pure_traces) >= _MAX_PURE_TRACES:
            del _pure_traces[next(iter(_pure_traces))]
        _pure_traces[key] = program, captured, References(skeleton.parts(), _DECLARED)
    return leaves, captured, program


def _numpy_error(role: str) -> TypeError:
    return TypeError(
        f"The {role} passes the state or a parameter to NumPy, `math` or `float`, which JAX cannot "
        "trace. Use `jax.numpy` instead (`jnp.sin`, `jnp.array`), or return a plain list."
    )


def on_flat_state(
    role: str, signature: str, layout: Layout, call: Callable[[PyTree], PyTree], x: Array
) -> Array:
    try:
        output = call(layout.unflatten(x))
    except (ValueError, IndexError, TypeError) as error:
        hints = ("unpack", "out of bounds", "shapes", "positional argument", "0-dimensional")
        if isinstance(error, jax.errors.JAXTypeError) or not any(h in str(error) for h in hints):
            raise
        reads_past = signature == "f(t, x)" and "argument: 'past'" in str(error)
        raise ValueError(
            f"The {role} failed on a state of {layout.describe()}: {error}. Check that the guess "
            f"has the size that it expects, and that it can be called as `{signature}`."
            + " A delay equation is a subclass of `jaxorbit.DelaySystem`."
            * reads_past
        ) from error
    return layout.flatten_output(output, role)


def trace_symmetry(skeleton: Skeleton, leaves: tuple, layout: Layout) -> Function:
    def call(symmetry: Callable, x: Array) -> Array:
        return on_flat_state("symmetry", "S(x)", layout, symmetry, x)

    x = np.zeros(layout.size, real_dtype())
    return Function(*traced("symmetry", layout, skeleton, leaves, call, x))


def require_unchanged(trace: Callable, own: Function, skeleton: Any, layout: Layout) -> None:
    """Refuse to go on if the code that `trace` made `own` from has been edited since."""
    now = trace(skeleton, own.leaves, layout)
    if now.program is not own.program or not all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(own.captured, now.captured)
    ):
        raise ValueError(
            "The equations have changed since this orbit was found: a global or a helper that "
            "they use is no longer the same. Find the orbit again, with this one as the guess."
        )


def own_or_retraced(trace: Callable, own: Any, skeleton: Any, fresh: _F, layout: Layout) -> _F:
    """An orbit's `own` function, unless only a `fresh` trace has an integer as a float."""
    if [v.dtype for v in own.leaves] == [v.dtype for v in fresh.leaves]:
        return own
    require_unchanged(trace, own, skeleton, layout)
    return fresh
