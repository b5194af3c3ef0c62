"""The custom rules of a jaxpr, which JAX keeps as Python to be run later, traced now."""

import itertools
import types
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.extend import linear_util
from jaxtyping import Array

from jaxorbit._backend.primitives import type_of

# The parameters that hold Python, of each primitive whose rules are traced here.
RULE_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
}
# A rule that is told which inputs move is traced for every choice among up to this many.
_FEW_INPUTS = 3

Choice = tuple[bool, ...]
# By the choice of inputs that move: the traced rule, or None where it refuses.
Rules = dict[Choice, tuple | None]
_T = TypeVar("_T")
_S = TypeVar("_S", bound=tuple | list)
_J = TypeVar("_J", core.Jaxpr, core.JaxprEqn)


def is_primitive_object(value: object) -> bool:
    """Whether this is one of the objects in which newer versions of JAX keep a call's `params`."""
    return any(cls.__module__ == "jax._src.hijax" for cls in type(value).__mro__) and isinstance(
        getattr(value, "params", None), dict
    )


def _own_inputs(eqn: core.JaxprEqn) -> list:
    return eqn.invars[eqn.params.get("num_consts", 0) :]


def _are_inexact(atoms: list) -> Choice:
    return tuple(bool(jnp.issubdtype(atom.aval.dtype, jnp.inexact)) for atom in atoms)


def _alone(eqn: core.JaxprEqn) -> Callable:
    """One equation as a function of all its inputs."""
    inputs = [core.Var(atom.aval) for atom in eqn.invars]
    body = eqn.params.get("call_jaxpr") or eqn.params["call"]
    jaxpr = body.jaxpr.replace(
        constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn.replace(invars=[*inputs])]
    )
    return lambda *values: jax.core.eval_jaxpr(jaxpr, (), *values)


def _with_consts(rule: Callable, shapes: list) -> tuple:
    closed = jax.make_jaxpr(rule)(*shapes)
    return closed, list(closed.consts)


def _jvp_rule(eqn: core.JaxprEqn, moving: Choice) -> tuple:
    return eqn.params["jvp_jaxpr_fun"].call_wrapped(*(not flag for flag in moving))


def _vjp_rule(eqn: core.JaxprEqn, moving: Choice) -> tuple:
    moving = (False,) * (len(eqn.invars) - len(moving)) + moving

    def pulled_back(*values: Array) -> tuple:
        def floats(*moved: Array) -> list:
            given = iter(moved)
            outputs = _alone(eqn)(*(next(given) if m else v for m, v in zip(moving, values)))
            return list(itertools.compress(outputs, _are_inexact(eqn.outvars)))

        outputs, pull = jax.vjp(floats, *itertools.compress(values, moving))
        return outputs, pull(outputs)

    return _with_consts(pulled_back, [atom.aval for atom in eqn.invars])


def _vmap_rule(eqn: core.JaxprEqn, batched: Choice) -> tuple:
    batched = (False,) * (len(eqn.invars) - len(batched)) + batched
    shapes = [
        jax.ShapeDtypeStruct((2,) * flag + aval.shape, aval.dtype)
        for flag, aval in zip(batched, map(type_of, eqn.invars))
    ]
    return _with_consts(jax.vmap(_alone(eqn), [0 if b else None for b in batched]), shapes)


def _attempt(rule: Callable, eqn: core.JaxprEqn, choice: Choice) -> tuple | None:
    try:
        return rule(eqn, choice)
    except Exception:
        # A rule may refuse inputs that the solve never moves. If it does move them, it raises then.
        return None


def traced_rules(eqn: core.JaxprEqn, *, thorough: bool = False) -> Rules:
    """The rule of `eqn` by the choice of inputs that move; None where it refuses.

    Moving them all shows the whole of a forward rule, so other choices need `thorough`.
    """
    name, inputs = eqn.primitive.name, _own_inputs(eqn)
    rule: Callable = {"custom_jvp_call": _jvp_rule, "custom_vjp_call": _vjp_rule}.get(
        name, _vmap_rule
    )
    if rule is _jvp_rule and not eqn.params["symbolic_zeros"]:
        return {(every := (True,) * len(inputs)): _attempt(rule, eqn, every)}
    if rule is _vmap_rule:
        inputs = inputs[len(inputs) - eqn.params["in_tree"].children()[-1].num_leaves :]
    every = _are_inexact(inputs)
    rules = {every: _attempt(rule, eqn, every)}
    choices: list[Choice] = []
    if sum(every) <= _FEW_INPUTS and (thorough or rule is not _jvp_rule or rules[every] is None):
        choices = list(itertools.product(*({False, flag} for flag in every)))
    elif rules[every] is None:
        choices = [tuple(i == j for j in range(len(every))) for i in np.flatnonzero(every).tolist()]
    return rules | {c: _attempt(rule, eqn, c) for c in choices if any(c) and c != every}


def _replayed(original: linear_util.WrappedFun, rules: Rules) -> linear_util.WrappedFun:
    def rule(*zeros: bool) -> tuple:
        return rules.get(tuple(not zero for zero in zeros)) or original.call_wrapped(*zeros)

    return linear_util.wrap_init(rule, debug_info=original.debug_info)


class Detacher:
    """Copies the NumPy arrays in a jaxpr and its rules, which JAX shares with their owner.

    The rules of the equations whose `id` is in `rules` are replayed from then on, not run again.
    """

    def __init__(self, rules: dict[int, Rules]) -> None:
        self.rules = rules
        self.done: dict[int, tuple] = {}

    def __call__(self, value: _T) -> _T:
        if id(value) not in self.done:
            self.done[id(value)] = value, self._detached(value)
        return self.done[id(value)][1]

    def _all(self, values: _S) -> _S:
        """What holds no array stays the same object, and so keeps its place in JAX's caches."""
        copies = list(map(self, values))
        if all(copy is value for copy, value in zip(copies, values)):
            return values
        return getattr(type(values), "_make", type(values))(copies)

    def _detached(self, value: object) -> object:
        if isinstance(value, tuple | list):
            return self._all(value)
        if isinstance(value, core.ClosedJaxpr) and value.jaxpr is not value:
            jaxpr, consts = self(value.jaxpr), self(value.consts)
            same = jaxpr is value.jaxpr and consts is value.consts
            return value if same else core.ClosedJaxpr(jaxpr, consts)
        if isinstance(value, core.Jaxpr):
            names = [name for name in ("eqns", "outvars", "consts") if hasattr(value, name)]
            return self._replaced(value, {name: self(getattr(value, name)) for name in names})
        if isinstance(value, core.JaxprEqn):
            return self._equation(value)
        if is_primitive_object(value):
            return self._primitive_object(value)
        if isinstance(value, core.Literal):
            copy = self(value.val)
            return value if copy is value.val else core.Literal(copy, value.aval)
        # A weakly typed array was made from a Python number, and belongs to nobody.
        is_array = hasattr(value, "__array__") and not isinstance(value, jax.Array | np.generic)
        is_shared = is_array and not isinstance(value, type) and not getattr(value, "weak_type", 0)
        return np.array(value) if is_shared else value

    def _primitive_object(self, value: Any) -> object:
        """Its rules are jaxprs in the closures of JAX's own functions."""
        changed = {}
        for name, rule in value.params.items():
            if isinstance(rule, types.FunctionType) and rule.__module__.startswith("jax."):
                cells = [cell.cell_contents for cell in rule.__closure__ or ()]
                if (copies := self._all(cells)) is not cells:
                    closure = tuple(map(types.CellType, copies))
                    changed[name] = types.FunctionType(
                        rule.__code__, rule.__globals__, closure=closure
                    )
        if not changed:
            return value
        twin = object.__new__(type(value))
        vars(twin).update(vars(value), **changed, params=value.params | changed)
        return twin

    def _equation(self, eqn: core.JaxprEqn) -> core.JaxprEqn:
        params = {name: self(value) for name, value in eqn.params.items()}
        if eqn.primitive.name == "custom_jvp_call" and id(eqn) in self.rules:
            rules = {
                choice: self(rule) for choice, rule in traced_rules(eqn, thorough=True).items()
            }
            params["jvp_jaxpr_fun"] = _replayed(params["jvp_jaxpr_fun"], rules)
        if all(value is eqn.params[name] for name, value in params.items()):
            params = eqn.params
        return self._replaced(eqn, {"invars": self(eqn.invars), "params": params})

    @staticmethod
    def _replaced(value: _J, parts: dict[str, Any]) -> _J:
        changed = {name: part for name, part in parts.items() if part is not getattr(value, name)}
        return value.replace(**changed) if changed else value
