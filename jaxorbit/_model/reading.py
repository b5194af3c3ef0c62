"""A traced field, run so that its switches can be held still and its narrow features watched.

A switch is an operation whose result jumps, or bends, where one number passes a bound: a
comparison, `sign`, `floor`, `%`, `maximum`. It is held by a mark, which is any value of that number
on the side that is meant. With all its switches held, a field is smooth, also beyond their bounds.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .program import equations

_COMPARISONS = {
    "lt": lax.lt,
    "le": lax.le,
    "gt": lax.gt,
    "ge": lax.ge,
    "lt_to": lax.lt,
    "le_to": lax.le,
}
_ROUNDINGS = ("floor", "ceil", "round")
_JUMPS = {*_COMPARISONS, *_ROUNDINGS, "sign", "rem"}
_KINKS = {"max", "min", "abs", "clamp"}
# These jump too, where nothing here can tell.
_HIDING = {"argmax", "argmin", "atan2", "bitcast_convert_type", "pure_callback", "io_callback"}
_STEPS_UP = {"tanh", "logistic", "erf", "erfc", "atan"}
_SHARP = {*_STEPS_UP, "exp", "exp2", "expm1", "cosh", "div", "pow", "rsqrt", "integer_pow"}
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat"}
# Beyond their bounds these give NaN.
_PARTIAL = {"sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh"}
# A power of at least this degree can be a narrow peak.
_SHARP_POWER = 8
_LONGEST_UNROLLED = 128
# A product with more results than this is a layer of a network, whose many gentle units would
# cost more to watch than to integrate.
_LAYER = 8


class Taint(enum.IntFlag):
    """What a value depends on, between two switchings."""

    none = 0
    time = 1
    state = 2
    layer = 4
    # A remainder. It is zero only at a switch, so tests for that are never true.
    remainder = 8
    # It comes from an exponential of the time alone, which may be huge away from a narrow pulse.
    exponential = 16


class Switch(NamedTuple):
    """Elementwise: the number, its mark, the bounds that the mark lies within, and the size of
    the numbers that it is the difference of."""

    value: Array
    mark: Array
    lower: Array
    upper: Array
    size: Array


class Peak(NamedTuple):
    """Something `exp(log)` that peaks where `value` has an extremum, unless that is a pole."""

    value: Array
    log: Array


def _is_real(atom: Any) -> bool:
    return bool(jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating))


def _is_truncation(eqn: Any) -> bool:
    if eqn.primitive.name != "convert_element_type" or not _is_real(eqn.invars[0]):
        return False
    return bool(jnp.issubdtype(eqn.params["new_dtype"], jnp.integer))


def _can_jump(eqn: Any) -> bool:
    name = eqn.primitive.name
    return _is_truncation(eqn) or (name in _JUMPS | _HIDING and any(map(_is_real, eqn.invars)))


def _inner(eqn: Any) -> list:
    return [e for inner in core.jaxprs_in_params(eqn.params) for e in equations(inner)]


def is_plain(jaxpr: Any) -> bool:
    """Whether it holds no operation that a reading would note, as a polynomial does not."""

    def is_noted(eqn: Any) -> bool:
        if eqn.primitive.name == "integer_pow":
            return not 0 <= eqn.params["y"] < _SHARP_POWER
        return _can_jump(eqn) or eqn.primitive.name in _KINKS | _SHARP

    return not any(map(is_noted, equations(jaxpr)))


def _bounds_of_rounding(kind: str, mark: Array) -> tuple[Array, Array, Array]:
    """The whole number that `mark` gives, and the bounds within which it stays so."""
    if kind == "round":
        return (whole := jnp.round(mark)), whole - 0.5, whole + 0.5
    if kind == "trunc":
        return (whole := jnp.trunc(mark)), whole - (whole <= 0), whole + (whole >= 0)
    whole = jnp.floor(mark) if kind == "floor" else jnp.ceil(mark)
    return whole, whole - (kind == "ceil"), whole + (kind == "floor")


class Reading:
    """One run of a jaxpr. `marks` holds all its switches in turn; NaN leaves one free."""

    def __init__(self, marks: Array | None, dtype: Any) -> None:
        self.marks, self.dtype = marks, dtype
        self.switches: list[Switch] = []
        # For each element of those, whether it is a jump, and whether the state sets it off.
        self.is_jump: list[bool] = []
        self.reads_state: list[bool] = []
        self.peaks: list[Peak] = []
        # Arguments of functions that step up near zero, and of sines and cosines.
        self.steps: list[Array] = []
        self.phases: list[Array] = []
        self.hides_jumps = False
        # Whether the present branch of a `cond` is taken, and whether a switch is out of bounds.
        self.is_live: Any = True
        self.has_strayed: Any = False
        self.may_give_nan = False

    def read(self, jaxpr: Any, values: Sequence[Any], taints: Sequence[Taint]) -> tuple[list, list]:
        self.jaxpr = jaxpr
        self.may_give_nan = any(e.primitive.name in _PARTIAL for e in equations(jaxpr))
        return self._run(jaxpr, values, taints)

    def _run(self, jaxpr: Any, values: Sequence[Any], taints: Sequence[Taint]) -> tuple[list, list]:
        consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        known = {v: (const, Taint.none) for v, const in zip(jaxpr.constvars, consts)}
        known |= dict(zip(jaxpr.invars, zip(values, taints)))

        def get(atoms: Sequence[Any]) -> tuple[list, list]:
            pairs = [
                (a.val, Taint.none) if isinstance(a, core.Literal) else known[a] for a in atoms
            ]
            return [value for value, _ in pairs], [taint for _, taint in pairs]

        for eqn in jaxpr.eqns:
            known |= dict(zip(eqn.outvars, zip(*self._equation(eqn, *get(eqn.invars)))))
        return get(jaxpr.outvars)

    def _equation(self, eqn: Any, values: list, taints: list) -> tuple[list, list]:
        name, params = eqn.primitive.name, eqn.params
        taint = functools.reduce(Taint.__or__, taints, Taint.none) & ~Taint.remainder
        if not taint:
            return self._bound(eqn, values, taint)
        if name in _CALLS:
            if params.get("name") == "signbit":
                return [self._hold(values[0], taint) < 0], [Taint.none]
            if params.get("name") == "known_smooth":
                return self._bound(eqn, values, taint)
            return self._run(next(iter(_subprograms(eqn))), values, taints)
        if name == "cond" and not taints[0]:
            return self._branches(params["branches"], values, taints)
        if inner := _inner(eqn):
            if not any(map(_can_jump, inner)):
                return self._bound(eqn, values, taint)
            if name == "scan" and params["length"] <= _LONGEST_UNROLLED:
                return self._unrolled(params, values, taints)
            # The rule gives way, since the jump's own derivative must come into the orbit's.
            is_open = not any(e.primitive.name in ("while", "scan", *_HIDING) for e in inner)
            if name in ("custom_jvp_call", "custom_vjp_call") and is_open:
                return self._run(params["call_jaxpr"], values, taints)
            self.hides_jumps = True
        elif any(t and _is_real(atom) for t, atom in zip(taints, eqn.invars)):
            if (held := self._switch(eqn, values, taints, taint)) is not None:
                return [held[0]], [held[1]]
            self.hides_jumps |= name in _HIDING
            self._watch(eqn, values, taints)
            if name in ("exp", "cosh") and not taint & Taint.state:
                # Its inverse is zero either way, but an overflow would make the slope of that NaN.
                largest = np.log(np.finfo(self.dtype).max) / 4.2
                lowest = -largest if name == "cosh" else None
                values, taint = [jnp.clip(values[0], lowest, largest)], taint | Taint.exponential
        outputs, taints_out = self._bound(eqn, values, taint)
        if name == "select_n" and len(values) == 3 and not taints[0] and self.may_give_nan:
            # A step's last stages reach a little past the bound, where a root may have no value.
            is_lost = self.has_strayed & ~jnp.isfinite(outputs[0])
            outputs = [jnp.where(is_lost, lax.select_n(*values[:1], *values[:0:-1]), outputs[0])]
        return outputs, taints_out

    def _bound(self, eqn: Any, values: list, taint: Taint) -> tuple[list, list]:
        """The equation as it stands."""
        inputs, outputs = ([core.Var(atom.aval) for atom in v] for v in (eqn.invars, eqn.outvars))
        eqns = [eqn.replace(invars=inputs, outvars=outputs)]
        alone = self.jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=eqns)
        if eqn.primitive.name == "dot_general" and taint and eqn.outvars[0].aval.size > _LAYER:
            taint |= Taint.layer
        return jax.core.eval_jaxpr(alone, (), *values), [taint] * len(outputs)

    def _mark(self, value: Array) -> Array:
        natural = lax.stop_gradient(value).astype(self.dtype)
        if self.marks is None:
            return natural
        start = len(self.is_jump)
        mark = self.marks[start : start + value.size].reshape(value.shape)
        return jnp.where(jnp.isnan(mark), natural, mark)

    def _note(self, switch: Switch, taint: Taint, is_jump: bool) -> None:
        value, mark, lower, upper, size = (
            jnp.broadcast_to(jnp.asarray(part, self.dtype), switch.value.shape).ravel()
            for part in switch
        )
        if self.is_live is not True:
            lower, upper = (
                jnp.where(self.is_live, lower, -np.inf),
                jnp.where(self.is_live, upper, np.inf),
            )
        self.switches.append(Switch(value, mark, lower, upper, lax.stop_gradient(size)))
        self.is_jump += [is_jump] * len(value)
        self.reads_state += [bool(taint & Taint.state)] * len(value)
        if self.may_give_nan:
            self.has_strayed |= jnp.any((value < lower) | (value > upper))

    def _hold(
        self, value: Array, taint: Taint, size: Any = 0.0, *, is_jump: bool = True, zero: int = 1
    ) -> Array:
        """The mark of a switch at zero, which itself counts to the side of the sign of `zero`."""
        mark = self._mark(value)
        side = jnp.where(mark == 0, zero, mark)
        lower, upper = jnp.where(side < 0, -np.inf, 0), jnp.where(side > 0, np.inf, 0)
        self._note(Switch(value, mark, lower, upper, size), taint, is_jump)
        return mark

    def hold_reset(self, value: Array, taint: Taint) -> None:
        self._hold(value, taint, is_jump=False)

    def _whole(self, kind: str, value: Array, taint: Taint) -> Array:
        mark = self._mark(value)
        whole, lower, upper = _bounds_of_rounding(kind, mark)
        self._note(Switch(value, mark, lower, upper, abs(value)), taint, True)
        return whole

    def _larger(self, a: Array, b: Array, taint: Taint) -> Array:
        """The true value, so that nothing further on leaves its domain, with the held slope."""
        a, b = jnp.broadcast_arrays(a, b)
        held = jnp.where(self._hold(a - b, taint, abs(a) + abs(b), is_jump=False) >= 0, a, b)
        return held + lax.stop_gradient(jnp.maximum(a, b) - held) if self.may_give_nan else held

    def _switch(
        self, eqn: Any, values: list, taints: list, taint: Taint
    ) -> tuple[Array, Taint] | None:
        name, dtype = eqn.primitive.name, eqn.outvars[0].aval.dtype
        if name in _COMPARISONS:
            a, b = values
            zero = 1 if name in ("lt", "lt_to", "ge") else -1
            mark = self._hold(a - b, taint, abs(a) + abs(b), zero=zero)
            return _COMPARISONS[name](mark, jnp.zeros_like(mark)), Taint.none
        if name in ("eq", "ne"):
            if Taint.remainder in taints[0] and not taints[1]:
                return jnp.full(eqn.outvars[0].aval.shape, name == "ne"), Taint.none
            return self._bound(eqn, values, taint)[0][0], Taint.none
        if name == "is_finite":
            return jnp.isfinite(values[0]), Taint.none
        if name == "sign":
            return jnp.sign(self._hold(values[0], taint, zero=0)).astype(dtype), Taint.none
        if name in _ROUNDINGS or _is_truncation(eqn):
            kind = name if name in _ROUNDINGS else "trunc"
            return self._whole(kind, values[0], taint).astype(dtype), Taint.none
        if name == "rem":
            whole = self._whole("trunc", values[0] / values[1], taint).astype(dtype)
            return values[0] - whole * values[1], taint | Taint.remainder
        if name not in _KINKS or taint & Taint.layer:
            return None
        if name == "abs":
            return self._larger(values[0], -values[0], taint), taint
        if name == "max":
            return self._larger(values[0], values[1], taint), taint
        if name == "clamp":
            values = [self._larger(values[0], values[1], taint), values[2]]
        return -self._larger(-values[0], -values[1], taint), taint

    def _watch(self, eqn: Any, values: list, taints: list) -> None:
        """Note what could make a feature narrower than a step, though it is smooth."""
        name, place = eqn.primitive.name, int(eqn.primitive.name == "div")
        if name not in _SHARP | {"sin", "cos"} or not taints[place] or taints[place] & Taint.layer:
            return
        value = jnp.asarray(values[place], self.dtype)
        if name in ("sin", "cos"):
            self.phases.append(value.ravel())
            return
        if name in ("div", "pow", "rsqrt", "integer_pow"):
            power = (
                values[1]
                if name == "pow"
                else {"div": -1, "rsqrt": -0.5}.get(name, eqn.params.get("y"))
            )
            if name == "integer_pow" and 0 <= power < _SHARP_POWER:
                return
            if taints[place] & Taint.exponential:
                # Only a field with a switch is run through a reading.
                self._hold(jnp.ones((), self.dtype), Taint.none, is_jump=False)
            log = lax.stop_gradient(power) * jnp.log(abs(value))
        else:
            log = value if name.startswith("exp") else -abs(value)
            self.steps.append(value.ravel())
            value = jnp.where(value < 0, value, -value) if not name.startswith("exp") else value
        self.peaks.append(Peak(*(part.ravel() for part in jnp.broadcast_arrays(value, log))))

    def _branches(self, branches: Sequence[Any], values: list, taints: list) -> tuple[list, list]:
        index, outer, results = jnp.clip(values[0], 0, len(branches) - 1), self.is_live, []
        for number, branch in enumerate(branches):
            self.is_live = outer & (index == number)
            results.append(self._run(branch, values[1:], taints[1:]))
        self.is_live = outer
        outputs, marks = zip(*results)
        joined = [functools.reduce(Taint.__or__, options) for options in zip(*marks)]
        return [
            lax.select_n(index, *map(jnp.asarray, options)) for options in zip(*outputs)
        ], joined

    def _unrolled(self, params: dict, values: list, taints: list) -> tuple[list, list]:
        if "num_consts" in params:
            first, carries = params["num_consts"], params["num_carry"]
        else:
            # Newer versions of JAX give the layout of the inputs as a tree.
            first, carries, _ = (len(list(part)) for part in params["ft_in"].unpack())
        rest = first + carries
        carry, carried, rounds = values[first:rest], taints[first:rest], []
        order = range(params["length"])[:: -1 if params["reverse"] else 1]
        for index in order:
            inputs = [*values[:first], *carry, *(stack[index] for stack in values[rest:])]
            outputs, out = self._run(
                params["jaxpr"], inputs, [*taints[:first], *carried, *taints[rest:]]
            )
            carry, carried = outputs[: rest - first], out[: rest - first]
            rounds.append((outputs[rest - first :], out[rest - first :]))
        items, marks = zip(*rounds[:: order.step])
        joined = [functools.reduce(Taint.__or__, options) for options in zip(*marks)]
        return [*carry, *map(jnp.stack, zip(*items))], [*carried, *joined]


def _subprograms(eqn: Any) -> list:
    return [
        value for value in eqn.params.values() if isinstance(value, core.Jaxpr | core.ClosedJaxpr)
    ]


def known_smooth(function: Any) -> Any:
    """`function`, whose comparisons only choose between two forms of one smooth expression."""

    def known_smooth(*args: Any) -> Any:
        return function(*args)

    return jax.jit(known_smooth)
