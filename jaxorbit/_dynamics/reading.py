"""A traced field, run so that its switches can be held still and its narrow features watched.

A switch is an operation whose result jumps, or bends, where one number passes a bound: a
comparison, `sign`, `floor`, `%`, `maximum`. It is held by a mark, which is any value of that number
on the side that is meant. With all its switches held, a field is smooth, also beyond their bounds.
"""

import copy
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend import primitives as known
from jaxorbit._backend.primitives import (
    body_of,
    equations,
    equations_within,
    is_real,
    is_truncation,
    plain,
    type_of,
)
from jaxorbit._backend.values import namespace
from jaxorbit._dynamics.rules import is_primitive_object

_COMPARISONS = {
    "lt": lax.lt,
    "le": lax.le,
    "gt": lax.gt,
    "ge": lax.ge,
    "lt_to": lax.lt,
    "le_to": lax.le,
}
_MAY_OVERFLOW = known.POWERS | {"exp", "cosh", "add", "sub", "mul", "square", "sqrt"}
_BENDS = known.JUMPS | known.KINKS | {"reduce_max", "reduce_min"}
_TRANSCENDENTAL = (known.SHARP | known.PARTIAL) - {"div", "integer_pow"}
# A power of at least this degree can be a narrow peak.
_SHARP_POWER = 8
# A product with more results than this is a layer of a network, whose many gentle units would
# cost more to watch than to integrate.
_LAYER = 8
# Up to so many rounds, as in the search of a table, a loop compiles far sooner when written out.
_SHORT_LOOP = 16
# Holding a switch needs dense matrices. Within loops, checkpoints and custom rules, it is done only
# up to these sizes of the state: for a jump, and for a kink, which step size control can pass too.
_LARGEST_WITH_JUMPS, _LARGEST_WITH_KINKS = 512, 32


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
    # It is linear in the choice of a `where`, as a force of sticking is.
    chosen = 32
    # It comes from a function, such as a root, that has no value beyond some bound.
    partial = 64


class Switch(NamedTuple):
    """Elementwise: the number, its mark, the bounds that the mark lies within, and the size of
    the numbers that it is the difference of."""

    value: Array
    mark: Array
    lower: Array
    upper: Array
    size: Array


class Watched(NamedTuple):
    """The arguments of the smooth functions that could make a feature narrower than a step."""

    bases: Array
    # The power to which each of those is raised.
    powers: Array
    exponents: Array
    # Of `tanh` and its like, which step up or peak near zero.
    sigmoids: Array
    # Of sines and cosines.
    phases: Array


def _can_jump(eqn: core.JaxprEqn) -> bool:
    is_jump = eqn.primitive.name in known.JUMPS and any(map(is_real, eqn.invars))
    return is_jump or is_truncation(eqn)


def _joined(taints: Sequence[Taint]) -> Taint:
    return functools.reduce(Taint.__or__, taints, Taint.none)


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

    def __init__(self, jaxpr: core.Jaxpr, marks: Array | None, state: Array) -> None:
        self.jaxpr, self.marks, self.dtype, self.size = jaxpr, marks, state.dtype, state.size
        self._clear_notes()
        # What each operation depends on that is neither held nor watched, and may hide a feature.
        self.unseen: set[Taint] = set()
        # Whether a layer of a network has kinks, which are not held.
        self.has_kinked_layer = False
        # Of each sum, by its `id`: itself, and the sizes of its terms added up.
        self.sizes: dict[int, tuple[Array, Array]] = {}
        # If not, switches are left as they fall, and only narrow features are noted.
        self.holds = True
        # Whether the present branch of a `cond` is taken, and whether a switch is out of bounds.
        self.is_live: Array | bool = True
        self.has_strayed: Array | bool = False
        self.may_give_nan = any(e.primitive.name in known.PARTIAL for e in equations(jaxpr))

    def _clear_notes(self) -> None:
        self.switches: list[Switch] = []
        # For each element of those, whether it is a jump, and whether the state sets it off.
        self.is_jump: list[bool] = []
        self.reads_state: list[bool] = []
        self.watched: dict[str, list[Array]] = {kind: [] for kind in Watched._fields}

    @functools.cached_property
    def sticks(self) -> bool:
        """Whether it has what a band of sticking is written with."""
        names = {eqn.primitive.name for eqn in equations(self.jaxpr)}
        return bool(names & known.COMPARISONS and names & {"select_n", "cond"})

    def read(self, values: Sequence[Array], taints: Sequence[Taint]) -> tuple[list, list]:
        return self._run(self.jaxpr, values, taints)

    def _run(
        self, jaxpr: core.Jaxpr | core.ClosedJaxpr, values: Sequence[Array], taints: Sequence[Taint]
    ) -> tuple[list, list]:
        consts, jaxpr = getattr(jaxpr, "consts", ()), plain(jaxpr)
        found = {v: (const, Taint.none) for v, const in zip(jaxpr.constvars, consts)}
        found |= dict(zip(jaxpr.invars, zip(values, taints)))

        def get(atoms: "Sequence[core.Var | core.Literal]") -> tuple[list, list]:
            pairs = [
                (a.val, Taint.none) if isinstance(a, core.Literal) else found[a] for a in atoms
            ]
            return [value for value, _ in pairs], [taint for _, taint in pairs]

        for eqn in jaxpr.eqns:
            found |= dict(zip(eqn.outvars, zip(*self._equation(eqn, *get(eqn.invars)))))
        return get(jaxpr.outvars)

    def _equation(self, eqn: core.JaxprEqn, values: list, taints: list) -> tuple[list, list]:
        name, params, taint = eqn.primitive.name, eqn.params, _joined(taints) & ~Taint.remainder
        if not taint or params.get("name") == "known_smooth":
            return self._bound(eqn, values, taint)
        if name in known.CALLS:
            if params.get("name") == "signbit" and self.holds:
                return [self._hold(values[0], taint) < 0], [Taint.none]
            return self._run(body_of(eqn), values, taints)
        if name == "cond" and not taints[0]:
            return self._branches(params["branches"], values, taints)
        if name in known.CHECKPOINTS | known.RULES | {"scan"}:
            return self._enclosed(eqn, values, taints)
        if (expanded := self._expanded(eqn, values)) is not None:
            return self._run(expanded, values, taints)
        if name not in known.KNOWN:
            self.unseen.add(taint)
        taint |= Taint.partial if name in known.PARTIAL else Taint.none
        if any(t and is_real(atom) for t, atom in zip(taints, eqn.invars)):
            if self.holds and (held := self._switch(eqn, values, taints, taint)) is not None:
                return [held[0]], [held[1]]
            if name in _BENDS or (name in known.SHARP and taint & Taint.layer):
                self.unseen.add(taint)
            if name in known.KINKS and taint & Taint.layer and taint & Taint.state:
                self.has_kinked_layer |= type_of(eqn.outvars[0]).size > _LAYER
            self._watch(eqn, values, taints)
            is_exponential = name in ("exp", "cosh") or taint & Taint.exponential
            if is_exponential and name in _MAY_OVERFLOW and not taint & Taint.state:
                return [self._without_overflow(eqn, values)], [taint | Taint.exponential]
        is_scaled = name in ("mul", "div") and not all(taints)
        taint &= ~Taint.none if name in known.LINEAR or is_scaled else ~Taint.chosen
        taint |= Taint.chosen if name == "select_n" and taint & Taint.state else Taint.none
        outputs, taints_out = self._bound(eqn, values, taint)
        if name in ("add", "sub") and is_real(eqn.outvars[0]) and self.sticks:
            outputs = [self._summed(outputs[0], values, taint)]
        if name == "select_n" and len(values) == 3 and not taints[0] and taint & Taint.partial:
            # A step's last stages reach a little past the bound, where a root may have no value.
            is_lost = self.has_strayed & ~jnp.isfinite(outputs[0])
            outputs = [jnp.where(is_lost, lax.select_n(*values[:1], *values[:0:-1]), outputs[0])]
        return outputs, taints_out

    def _summed(self, total: Array, terms: list, taint: Taint) -> Array:
        """Exactly zero if a choice cancels the other terms to rounding. The noise in a velocity that
        sticks at zero would otherwise set off the switches there without end."""
        size = sum(self.sizes[id(v)][1] if id(v) in self.sizes else abs(v) for v in terms)
        if taint & Taint.chosen:
            is_noise = abs(total) <= 4 * np.finfo(total.dtype).eps * size
            total -= lax.stop_gradient(jnp.where(is_noise & jnp.isfinite(size), total, 0))
        self.sizes[id(total)] = total, size
        return total

    def _alone(self, eqn: core.JaxprEqn) -> Callable[..., list]:
        inputs, outputs = ([core.Var(atom.aval) for atom in v] for v in (eqn.invars, eqn.outvars))
        eqns = [eqn.replace(invars=[*inputs], outvars=outputs)]
        alone = self.jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=eqns)
        return lambda *values: jax.core.eval_jaxpr(alone, (), *values)

    def _bound(self, eqn: core.JaxprEqn, values: list, taint: Taint) -> tuple[list, list]:
        """The equation as it stands."""
        if eqn.primitive.name == "dot_general" and taint and type_of(eqn.outvars[0]).size > _LAYER:
            taint |= Taint.layer
        if taint and any(e.primitive.name in known.PARTIAL for e in (eqn, *equations_within(eqn))):
            taint |= Taint.partial
        return self._alone(eqn)(*values), [taint] * len(eqn.outvars)

    def _expanded(self, eqn: core.JaxprEqn, values: list) -> core.ClosedJaxpr | None:
        """In plain primitives, if it is one that newer versions of JAX define by others."""
        if not any(map(is_primitive_object, eqn.params.values())):
            return None
        traced: Any = jax.jit(self._alone(eqn)).trace(*values)
        return traced.lojax.jaxpr

    def _without_overflow(self, eqn: core.JaxprEqn, values: list) -> Array:
        """Far from a pulse its inverse is zero either way, but the slope of that would be NaN."""
        apply, largest = lambda *values: self._alone(eqn)(*values)[0], np.finfo(self.dtype).max
        if eqn.primitive.name in ("exp", "cosh"):
            reach = np.log(largest, dtype=float) - 2
            values = [jnp.clip(values[0], -reach if eqn.primitive.name == "cosh" else None, reach)]
        still = lax.stop_gradient(values)
        # That leaves room for any slope that a step can follow.
        room = largest * np.finfo(self.dtype).eps
        is_huge = functools.reduce(jnp.maximum, map(abs, [value := apply(*still), *still])) > room
        tamed = [jnp.where(is_huge, 1, v) if np.shape(v) == value.shape else v for v in values]
        return jnp.where(is_huge, value, apply(*tamed))

    def _enclosed(self, eqn: core.JaxprEqn, values: list, taints: list) -> tuple[list, list]:
        """A loop, a checkpoint, or a function with a custom rule."""
        inner, taint = list(equations_within(eqn)), _joined(taints) & ~Taint.remainder
        names, has_jump = {e.primitive.name for e in inner}, any(map(_can_jump, inner))
        is_rule = eqn.primitive.name in known.RULES
        if is_rule and not names <= known.KNOWN | known.CALLS | known.RULES | {"cond"}:
            # What is inside may have no derivative of its own.
            self.unseen.add(taint)
            return self._bound(eqn, values, taint)
        # Among other functions, the kinks under a rule only keep a smooth one from overflowing.
        has_kink = bool(names & known.KINKS) and not (is_rule and names & _TRANSCENDENTAL)
        largest = _LARGEST_WITH_JUMPS if has_jump else _LARGEST_WITH_KINKS * has_kink
        outer, was_kinked = self.holds, self.has_kinked_layer
        self.holds = holds = (
            outer and self.size <= largest and not (taint & Taint.layer and not has_jump)
        )
        if eqn.primitive.name == "scan":
            is_short = 0 < eqn.params["length"] <= _SHORT_LOOP
            result = (self._written_out if is_short else self._scan)(eqn, values, taints)
        else:
            result = self._run(body_of(eqn), values, taints)
        self.holds = outer
        self.has_kinked_layer &= has_kink or was_kinked
        # A rule gives way to a switch, whose own derivative must come into the orbit's.
        return self._bound(eqn, values, taint) if is_rule and not holds else result

    def _mark(self, value: Array) -> Array:
        natural = lax.stop_gradient(value).astype(self.dtype)
        if self.marks is None:
            return natural
        start = len(self.is_jump)
        mark = self.marks[start : start + value.size].reshape(value.shape)
        return lax.select(mark != mark, natural, mark)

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
        self,
        value: Array,
        taint: Taint,
        size: Array | float = 0.0,
        *,
        is_jump: bool = True,
        zero: int = 1,
    ) -> Array:
        """The mark of a switch at zero, which itself counts to the side of the sign of `zero`."""
        mark = self._mark(value)
        is_below, is_above = (
            mark <= 0 if zero < 0 else mark < 0,
            mark >= 0 if zero > 0 else mark > 0,
        )
        none, infinity = (np.full(mark.shape, bound, self.dtype) for bound in (0, np.inf))
        lower, upper = lax.select(is_below, -infinity, none), lax.select(is_above, infinity, none)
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
        self, eqn: core.JaxprEqn, values: list, taints: list, taint: Taint
    ) -> tuple[Array, Taint] | None:
        name, dtype = eqn.primitive.name, type_of(eqn.outvars[0]).dtype
        if name in _COMPARISONS:
            a, b = values
            zero = 1 if name in ("lt", "lt_to", "ge") else -1
            mark = self._hold(a - b, taint, abs(a) + abs(b), zero=zero)
            return _COMPARISONS[name](mark, jnp.zeros_like(mark)), Taint.none
        if name in ("eq", "ne"):
            if Taint.remainder in taints[0] and not taints[1]:
                return jnp.full(type_of(eqn.outvars[0]).shape, name == "ne"), Taint.none
            return self._bound(eqn, values, taint)[0][0], Taint.none
        if name == "is_finite":
            return jnp.isfinite(values[0]), Taint.none
        if name == "sign":
            return jnp.sign(self._hold(values[0], taint, zero=0)).astype(dtype), Taint.none
        if name in known.ROUNDINGS or is_truncation(eqn):
            kind = name if name in known.ROUNDINGS else "trunc"
            return self._whole(kind, values[0], taint).astype(dtype), Taint.none
        if name == "rem":
            whole = self._whole("trunc", values[0] / values[1], taint).astype(dtype)
            return values[0] - whole * values[1], taint | Taint.remainder
        if name not in known.KINKS or taint & Taint.layer:
            return None
        if name == "abs":
            return self._larger(values[0], -values[0], taint), taint
        if name == "max":
            return self._larger(values[0], values[1], taint), taint
        if name == "clamp":
            values = [self._larger(values[0], values[1], taint), values[2]]
        return -self._larger(-values[0], -values[1], taint), taint

    def _watch(self, eqn: core.JaxprEqn, values: list, taints: list) -> None:
        """Note what could make a feature narrower than a step, though it is smooth."""
        name, place = eqn.primitive.name, int(eqn.primitive.name == "div")
        if name == "pow" and taints[1] and not taints[0]:
            name, values, taints = "exp", [values[1] * jnp.log(values[0])], taints[1:]
        if (
            name not in known.SHARP | known.WAVES
            or not taints[place]
            or taints[place] & Taint.layer
        ):
            return
        value = jnp.asarray(values[place], self.dtype)
        if name not in known.POWERS:
            other = "exponents" if name.startswith("exp") else "sigmoids"
            notes = self.watched["phases" if name in known.WAVES else other]
            if not any(value is noted for noted in notes):
                notes.append(value)
            return
        power: ArrayLike = (
            values[1]
            if name == "pow"
            else {"div": -1, "rsqrt": -0.5}.get(name, eqn.params.get("y"))
        )
        if name == "integer_pow" and 0 <= power < _SHARP_POWER:
            return
        if taints[place] & Taint.exponential and self.holds:
            # Only a field with a switch is run through a reading.
            self._hold(jnp.ones((), self.dtype), Taint.none, is_jump=False)
        shape = np.broadcast_shapes(value.shape, np.shape(power))
        self.watched["bases"].append(jnp.broadcast_to(value, shape) if shape else value)
        self.watched["powers"].append(namespace(power).full(shape, power, self.dtype))

    def _branches(
        self, branches: Sequence[core.ClosedJaxpr], values: list, taints: list
    ) -> tuple[list, list]:
        index, outer, results = jnp.clip(values[0], 0, len(branches) - 1), self.is_live, []
        for number, branch in enumerate(branches):
            self.is_live = outer & (index == number)
            results.append(self._run(branch, values[1:], taints[1:]))
        self.is_live = outer
        outputs, marks = zip(*results)
        joined = [taint and taint | Taint.chosen for taint in map(_joined, zip(*marks))]
        return [
            lax.select_n(index, *map(jnp.asarray, options)) for options in zip(*outputs)
        ], joined

    def _written_out(self, eqn: core.JaxprEqn, values: list, taints: list) -> tuple[list, list]:
        (first, rest), order = known.scan_layout(eqn), -1 if eqn.params["reverse"] else 1
        values, taints, count, items = list(values), list(taints), rest - first, []
        for index in range(eqn.params["length"])[::order]:
            given = [*values[:rest], *(column[index] for column in values[rest:])]
            outputs, out = self._run(body_of(eqn), given, taints)
            values[first:rest], taints[first:rest] = outputs[:count], out[:count]
            items.append((outputs[count:], out[count:]))
        columns, marks = (zip(*part) for part in zip(*items[::order]))
        stacked = map(jnp.stack, columns), (_joined(one) & ~Taint.remainder for one in marks)
        return [*values[first:rest], *stacked[0]], [*taints[first:rest], *stacked[1]]

    def _scan(self, eqn: core.JaxprEqn, values: list, taints: list) -> tuple[list, list]:
        """It stays a loop, whose further outputs are the notes of each round."""
        (first, rest), rounds, taints = known.scan_layout(eqn), eqn.params["length"], list(taints)
        seen: list[tuple[Reading, list]] = []

        def one_round(carry: tuple, item: tuple) -> tuple[tuple, tuple]:
            own = copy.copy(self)
            own._clear_notes()
            own.marks, own.has_strayed = item[1], carry[1]
            outputs, out = own._run(body_of(eqn), [*values[:first], *carry[0], *item[0]], taints)
            seen.append((own, out))
            notes = own.switches, own.watched
            return (outputs[: rest - first], own.has_strayed), (outputs[rest - first :], notes)

        start = values[first:rest], jnp.asarray(self.has_strayed)
        run = lambda marks: lax.scan(
            one_round, start, (values[rest:], marks), rounds, eqn.params["reverse"]
        )
        # What the carry depends on in any round counts in all of them.
        before = None
        while before != taints:
            before = taints.copy()
            jax.eval_shape(lambda: run(None))
            own, out = seen[-1]
            taints[first:rest] = (_joined(pair) for pair in zip(taints[first:rest], out))
            taints[first:rest] = (taint & ~Taint.remainder for taint in taints[first:rest])
        count, used, marks = len(own.is_jump), len(self.is_jump), self.marks
        if marks is not None:
            marks = marks[used : used + rounds * count].reshape(rounds, count)
        (carry, self.has_strayed), (items, (switches, watched)) = run(marks)
        if count:
            self.switches.append(Switch(*(jnp.hstack(v).ravel() for v in zip(*switches))))
        self.has_kinked_layer |= own.has_kinked_layer
        self.is_jump += own.is_jump * rounds
        self.reads_state += own.reads_state * rounds
        for kind, new in watched.items():
            self.watched[kind] += new
        return [*carry, *items], out


def known_smooth(function: Callable) -> Callable:
    """`function`, whose comparisons only choose between two forms of one smooth expression."""

    def known_smooth(*args: PyTree) -> PyTree:
        return function(*args)

    return jax.jit(known_smooth)
