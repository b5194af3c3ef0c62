"""A key that two jaxprs share only if they act alike, in their rules and callbacks too."""

import copy
import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import jax.extend.core as core
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.primitives import plain
from jaxorbit._backend.values import is_key
from jaxorbit._dynamics.references import cell_value, is_library, slot_values
from jaxorbit._dynamics.rules import RULE_PARAMETERS, Rules, is_primitive_object, traced_rules

# Rules call functions that have rules. The Hessian of a multiplier goes this deep.
_RULE_DEPTH = 3
_PLAIN = (type(None), int, str, bytes, np.dtype, type)
_EQUINOX_FAMILY = ("equinox.", "lineax.", "optimistix.", "diffrax.")


class _Same:
    """Equal only for the very same object."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _array_key(value: Array) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return _Same(value)
    if is_key(value):
        with jax.core.eval_context():
            return str(value.dtype), _array_key(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


class Structure:
    """The `key` of a jaxpr, and the `rules` that were traced to make it."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.rules: dict[int, Rules] = {}
        self._known: dict[tuple, tuple[object, Hashable]] = {}
        self._open_rules: tuple = ()
        self._open_objects: list[int] = []
        self._callbacks: list[tuple[object, Hashable]] = []
        self._live_rules: list[tuple[core.JaxprEqn, Hashable]] = []
        self.key = self._jaxpr(jaxpr)

    def is_current(self) -> bool:
        """Whether the callbacks and rules that stay live Python still act as they did."""
        reader = copy.copy(self)
        reader.rules, reader._known, reader._open_objects = {}, {}, []
        reader._callbacks, reader._live_rules = [], []
        return all(reader._value(value, True) == key for value, key in self._callbacks) and all(
            reader._params(eqn) == key for eqn, key in self._live_rules
        )

    def _jaxpr(self, jaxpr: core.Jaxpr | core.ClosedJaxpr) -> Hashable:
        place = id(jaxpr), self._open_rules
        if place in self._known:
            return self._known[place][1]
        consts, body = getattr(jaxpr, "consts", ()), plain(jaxpr)
        # A tracer here is a leftover: its holder passes the value as an input.
        consts = [value for value in consts if not isinstance(value, jax.core.Tracer)]
        numbers: dict[core.Var, int] = {}

        def name(atom: "core.Var | core.Literal") -> Hashable:
            if isinstance(atom, core.Literal):
                return _array_key(atom.val)
            return numbers.setdefault(atom, len(numbers))

        inputs = tuple((name(v), v.aval) for v in (*body.constvars, *body.invars))
        eqns = tuple(
            (e.primitive, tuple(map(name, e.invars)), tuple(map(name, e.outvars)), self._params(e))
            for e in body.eqns
        )
        key = inputs, eqns, tuple(map(name, body.outvars)), tuple(map(_array_key, consts))
        self._known[place] = jaxpr, key
        return key

    def _params(self, eqn: core.JaxprEqn) -> Hashable:
        held = RULE_PARAMETERS.get(eqn.primitive.name, ())
        keys = {name: self._value(v, True) for name, v in eqn.params.items() if name not in held}
        if "callback" in keys:
            self._callbacks.append((eqn.params["callback"], keys["callback"]))
        key = *keys.values(), self._rules(eqn, held[0]) if held else None
        # A forward rule is replayed from its trace. JAX runs the other kinds itself.
        if held and eqn.primitive.name != "custom_jvp_call" and not self._open_rules:
            self._live_rules.append((eqn, key))
        return key

    def _rules(self, eqn: core.JaxprEqn, parameter: str) -> Hashable:
        # Most rules call their own function, whose rule is then the one being read.
        body = eqn.params.get("call_jaxpr") or eqn.params["call"]
        source = getattr(getattr(eqn.params[parameter], "debug_info", None), "func_src_info", None)
        mark = eqn.primitive, source, body.jaxpr.debug_info.func_src_info
        before = self._open_rules
        if mark in before or len(before) == _RULE_DEPTH:
            return None
        if id(eqn) not in self.rules:
            self.rules[id(eqn)] = traced_rules(eqn)
        self._open_rules = (*before, mark)
        key = self._value(self.rules[id(eqn)], True)
        self._open_rules = before
        return key

    def _value(self, value: object, of_library: bool) -> Hashable:
        """A library's lists and dicts count by what they hold. A user's may be written to."""
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, float | complex):
            return repr(value)
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return self._jaxpr(value)
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return _array_key(value)
        if id(value) in self._open_objects:
            return self._open_objects[::-1].index(id(value)), "again"
        if (found := _parts(value, of_library)) is None:
            try:
                hash(value)
            except TypeError:
                return _Same(value)
            return value
        kind, parts, of_library = found
        self._open_objects.append(id(value))
        key = kind, *(self._value(part, of_library) for part in parts)
        self._open_objects.pop()
        return key


def _parts(value: Any, of_library: bool) -> tuple[object, Iterable, bool] | None:
    """The kind of `value`, what it is made of, and whether that is a library's own."""
    cls = type(value)
    if isinstance(value, tuple) or (of_library and cls is list):
        return cls, value, of_library
    if of_library and cls is dict:
        return cls, value.items(), True
    if isinstance(value, jax.tree_util.PyTreeDef):
        return cls, (value.node_data(), *value.children()), True
    if isinstance(value, types.FunctionType):
        module = str(value.__globals__.get("__name__"))
        cells = dict(zip(value.__code__.co_freevars, map(cell_value, value.__closure__ or ())))
        if module == "equinox._errors":
            # Where the call was made from, which only adorns a message.
            cells.pop("stack", None)
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        kind = value.__code__, _Same(value.__globals__)
        return kind, (*cells.values(), *defaults), is_library(module)
    if isinstance(value, functools.partial):
        return cls, (value.func, value.args, *value.keywords.items()), False
    if isinstance(value, types.MethodType):
        return cls, (value.__func__, value.__self__), False
    if is_primitive_object(value):
        return cls, (value.params,), True
    is_frozen = dataclasses.is_dataclass(value) and vars(cls).get("__dataclass_params__")
    if getattr(is_frozen, "frozen", False) or cls.__module__.startswith(_EQUINOX_FAMILY):
        attributes = getattr(value, "__dict__", {}).items()
        return cls, (*attributes, *slot_values(value)), is_library(cls.__module__)
    return None


def digest(key: Hashable) -> str:
    """A hash of those parts of a key that mean the same in another process."""
    total = hashlib.sha256()

    def add(part: object) -> None:
        if type(part) is tuple:
            total.update(b"%d(" % len(part))
            for item in part:
                add(item)
        elif isinstance(part, types.CodeType):
            total.update(part.co_code)
        elif isinstance(part, int | str | bytes | np.dtype | core.Primitive | jax.core.ShapedArray):
            total.update(repr(part).encode())

    add(key)
    return total.hexdigest()
