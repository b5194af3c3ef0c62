"""Python callables traced to jaxprs that compare by structure.

Two lambdas that compute the same thing become the same `Program`, so neither a new closure nor
a new value of a captured variable compiles anything, and a changed global is never stale.
"""

import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.extend.core as core
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

from .arrays import tracing


class Program:
    """A traced function of `(captured, *args)`. Interned, so it compares by identity."""

    def __init__(self, jaxpr: core.Jaxpr, out_tree: Any) -> None:
        self.jaxpr = jaxpr
        self.out_tree = out_tree

    def __call__(self, captured: tuple, *args: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.jaxpr, (), *captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.out_tree, outputs)

    def __deepcopy__(self, memo: dict) -> "Program":
        return self

    def __reduce__(self) -> Any:
        raise TypeError("A result holds traced code, which cannot be pickled. Use `jaxorbit.save`.")

    @functools.cached_property
    def cost(self) -> int:
        """Roughly how many arithmetic operations one call takes."""
        return sum(map(_cost, equations(self.jaxpr)))

    def first_output_reads(self, position: int) -> bool:
        """Whether the first output depends on the flat input at `position`."""
        wanted = [index == 0 for index in range(len(self.jaxpr.outvars))]
        return dce_jaxpr(self.jaxpr, wanted)[1][position]


_programs: "weakref.WeakValueDictionary[Hashable, Program]" = weakref.WeakValueDictionary()
_nested_keys: "weakref.WeakKeyDictionary[Any, Hashable]" = weakref.WeakKeyDictionary()


def trace(function: Callable, args: tuple) -> tuple[Program, tuple]:
    """The program of `function(*args)`, and the values that it captured.

    Floats written into the code count as captured too, so that editing one compiles nothing.
    """
    # A fresh wrapper keeps JAX from reusing an earlier trace of the same function.
    with tracing():
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    jaxpr, captured = closed.jaxpr, list(closed.consts)
    inputs = list(jaxpr.constvars)

    def hoist(atom: Any) -> Any:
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
    jaxpr = jaxpr.replace(constvars=[], invars=[*inputs, *jaxpr.invars], eqns=eqns)
    out_tree = jax.tree.structure(shapes)
    program = _programs.setdefault((_jaxpr_key(jaxpr), out_tree), Program(jaxpr, out_tree))
    return program, tuple(v if isinstance(v, jax.Array) else np.array(v) for v in captured)


def equations(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    """Every equation of `jaxpr`, those of loops and calls included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def _cost(eqn: Any) -> int:
    size = sum(math.prod(getattr(v.aval, "shape", ())) for v in eqn.outvars)
    if eqn.primitive.name != "dot_general":
        return size
    # Matrix products use the vector units, which do about eight at once.
    summed = eqn.params["dimension_numbers"][0][0]
    return size * max(math.prod(eqn.invars[0].aval.shape[axis] for axis in summed) // 8, 1)


def _jaxpr_key(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _array_key(atom.val)
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
    eqns = tuple(
        (
            eqn.primitive,
            tuple(map(name, eqn.invars)),
            tuple(map(name, eqn.outvars)),
            tuple(_parameter_key(v, eqn.primitive.name) for v in eqn.params.values()),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, eqns, tuple(map(name, jaxpr.outvars))


def _array_key(value: Any) -> Hashable:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _parameter_key(value: Any, primitive: str) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if value not in _nested_keys:
            consts = tuple(map(_array_key, getattr(value, "consts", ())))
            _nested_keys[value] = _jaxpr_key(getattr(value, "jaxpr", value)), consts
        return _nested_keys[value]
    if isinstance(value, tuple | list):
        return tuple(_parameter_key(item, primitive) for item in value)
    # Derivative and batching rules are new objects in each trace; the primal identifies them.
    if primitive.startswith("custom_") and (callable(value) or hasattr(value, "call_wrapped")):
        return None
    return value if isinstance(value, Hashable) else id(value)
