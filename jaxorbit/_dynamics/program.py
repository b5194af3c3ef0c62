"""Python callables traced to jaxprs that compare by structure.

Two lambdas that compute the same thing become the same `Program`, so neither a new closure nor
a new value of a captured variable compiles anything, and a changed global is never stale.
"""

import functools
import math
import uuid
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.arrays import tracing
from jaxorbit._backend.native import operation_count
from jaxorbit._backend.packing import picked
from jaxorbit._backend.primitives import ANALYTIC, CALLS, equations, type_of
from jaxorbit._backend.products import with_plain_products
from jaxorbit._backend.values import is_key
from jaxorbit._dynamics import portable
from jaxorbit._dynamics.exponentials import with_expm1
from jaxorbit._dynamics.rules import Detacher
from jaxorbit._dynamics.signs import with_signs
from jaxorbit._dynamics.stops import without_stops
from jaxorbit._dynamics.structure import Structure, digest

# In an operation, on average.
_FEW_NUMBERS = 8


class Program:
    """A traced function of `(captured, *args)`. Interned, so it compares by identity."""

    def __init__(self, jaxpr: core.Jaxpr, out_tree: PyTreeDef, structure: Structure) -> None:
        self.jaxpr: core.Jaxpr = with_plain_products(Detacher(structure.rules)(jaxpr))
        self.out_tree = out_tree
        self.structure = structure
        self._parts: dict[tuple, core.Jaxpr] = {}
        self._token = uuid.uuid4().hex
        _by_token[self._token] = self

    def __call__(self, captured: tuple, *args: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.jaxpr, (), *captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.out_tree, outputs)

    def __deepcopy__(self, memo: dict) -> "Program":
        return self

    def __reduce__(self) -> tuple[Callable, tuple]:
        return _unpickled, (self._token, self.digest, self.as_bytes, jax.__version__, self.outputs)

    @functools.cached_property
    def digest(self) -> str:
        return digest(self.structure.key)

    @functools.cached_property
    def as_bytes(self) -> bytes | None:
        return portable.to_bytes(self.jaxpr)

    @functools.cached_property
    def cost(self) -> int:
        """Roughly how many arithmetic operations one call takes."""
        return sum(map(_cost, equations(self.jaxpr)))

    @functools.cached_property
    def length(self) -> int:
        """How many arithmetic operations there are to compile, whatever their sizes."""
        return operation_count(self.jaxpr)

    @functools.cached_property
    def scalar_length(self) -> int:
        """`length` if most of the work is on single numbers, and otherwise zero."""
        return self.length if self.cost < _FEW_NUMBERS * self.length else 0

    @functools.cached_property
    def output_size(self) -> int:
        """Of the first output."""
        return type_of(self.jaxpr.outvars[0]).size

    @functools.cached_property
    def outputs(self) -> PyTree:
        """The structure of the result, with the place of each leaf among the jaxpr's outputs."""
        return self.out_tree.unflatten(range(self.out_tree.num_leaves))

    def part(self, outputs: PyTree) -> core.Jaxpr:
        """The jaxpr, with all its inputs, for only these of the `outputs`."""
        places = tuple(jax.tree.leaves(outputs))
        if places not in self._parts:
            wanted = [index in places for index in range(len(self.jaxpr.outvars))]
            is_whole = all(wanted)
            self._parts[places] = self.jaxpr if is_whole else dce_jaxpr(self.jaxpr, wanted, True)[0]
        return self._parts[places]

    def call_part(self, outputs: PyTree, *inputs: ArrayLike) -> PyTree:
        values = jax.core.eval_jaxpr(self.part(outputs), (), *inputs)
        return jax.tree.unflatten(jax.tree.structure(outputs), values)

    def call_sparingly(self, outputs: PyTree, *groups: tuple) -> PyTree:
        """`call_part` for a small part of a long program. It unpacks only the inputs it reads."""
        jaxpr, used = dce_jaxpr(part := self.part(outputs), [True] * len(part.outvars))
        flags = iter(used)
        values = jax.core.eval_jaxpr(jaxpr, (), *(v for one in groups for v in picked(one, flags)))
        return jax.tree.unflatten(jax.tree.structure(outputs), values)

    def reads(self, outputs: PyTree, position: int) -> bool:
        """Whether these of the `outputs` depend on the flat input at `position`."""
        places = jax.tree.leaves(outputs)
        wanted = [index in places for index in range(len(self.jaxpr.outvars))]
        return dce_jaxpr(self.jaxpr, wanted)[1][position]


_programs: "weakref.WeakValueDictionary[Hashable, Program]" = weakref.WeakValueDictionary()
_by_token: "weakref.WeakValueDictionary[str, Program]" = weakref.WeakValueDictionary()


class Untraced(NamedTuple):
    """Stands for a program that a pickle could not hold, until it is traced again."""

    digest: str


def _interned(jaxpr: core.Jaxpr, out_tree: PyTreeDef) -> Program:
    with tracing():
        structure = Structure(jaxpr)
        program = _programs.get(key := (structure.key, out_tree))
        if program is None or not program.structure.is_current():
            program = _programs[key] = Program(jaxpr, out_tree, structure)
    return program


def _unpickled(
    token: str, digest: str, data: bytes | None, version: str, outputs: PyTree
) -> Program | Untraced:
    if (program := _by_token.get(token)) is not None:
        return program
    jaxpr = portable.from_bytes(data, version)
    return Untraced(digest) if jaxpr is None else _interned(jaxpr, jax.tree.structure(outputs))


def _with_key_data(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """`closed` with plain integers in place of the random keys it captured, for NumPy to hold."""
    consts = [jax.random.key_data(v) if is_key(v) else v for v in closed.consts]

    def call(*args: Array) -> list:
        wrap = lambda data, key: jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))
        keys = [wrap(data, v) if is_key(v) else v for data, v in zip(consts, closed.consts)]
        return jax.core.eval_jaxpr(closed.jaxpr, keys, *args)

    return jax.make_jaxpr(call)(*closed.in_avals)


def trace(function: Callable, args: tuple, *, is_field: bool = False) -> tuple[Program, tuple]:
    """The program of `function(*args)`, and the values that it captured.

    Floats written into the code count as captured too, so that editing one compiles nothing.
    """
    # A fresh wrapper keeps JAX from reusing an earlier trace of the same function.
    with tracing(for_user=True):
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    if any(map(is_key, closed.consts)):
        closed = _with_key_data(closed)
    jaxpr, captured = closed.jaxpr, list(closed.consts)
    inputs, arguments = list(jaxpr.constvars), jaxpr.invars
    if is_field:
        jaxpr = jaxpr.replace(constvars=[], invars=[*inputs, *arguments])
        moving = [False] * (len(jaxpr.invars) - 2) + [True, True]
        jaxpr = with_expm1(with_signs(without_stops(jaxpr, moving)))

    def hoist(atom: "core.Var | core.Literal") -> "core.Var | core.Literal":
        if not isinstance(atom, core.Literal) or np.asarray(atom.val).dtype.kind != "f":
            return atom
        captured.append(atom.val)
        inputs.append(core.Var(atom.aval))
        return inputs[-1]

    # A literal exponent lets XLA turn `x ** 2.0` into a product.
    eqns = [
        eqn.replace(invars=[hoist(atom) for atom in eqn.invars])
        if eqn.primitive.name != "pow"
        else eqn
        for eqn in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(constvars=[], invars=[*inputs, *arguments], eqns=eqns)
    program = _interned(jaxpr, jax.tree.structure(shapes))
    return program, tuple(map(_as_captured, captured))


def _as_captured(value: ArrayLike) -> ArrayLike:
    if isinstance(value, jax.core.Tracer):
        # Under `jax.jvp`, its value and its tangent may be plain Python numbers.
        return jnp.asarray(value, value.dtype)
    return value if isinstance(value, jax.Array) else np.array(value)


def _cost(eqn: core.JaxprEqn) -> int:
    size = sum(math.prod(getattr(v.aval, "shape", ())) for v in eqn.outvars)
    if eqn.primitive.name != "dot_general":
        return size
    # Matrix products use the vector units, which do about eight at once.
    summed = eqn.params["dimension_numbers"][0][0]
    return size * max(math.prod(type_of(eqn.invars[0]).shape[axis] for axis in summed) // 8, 1)


@functools.lru_cache(maxsize=256)
def is_analytic(program: Program) -> bool:
    """Whether it is known to have derivatives of all orders wherever it is finite."""
    return all(eqn.primitive.name in ANALYTIC | CALLS for eqn in equations(program.jaxpr))
