"""`past`, and a field that calls it as a function of the states that it returns.

It is a primitive, so that it may be called under `vmap` and in a `scan` or a `cond`.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NoReturn

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.primitives import (
    CALLS,
    CHECKPOINTS,
    body_of,
    equations_within,
    plain,
    scan_layout,
    type_of,
)
from jaxorbit._dynamics.state import Layout

_past = core.Primitive("jaxorbit_past")
_past.def_abstract_eval(
    lambda delay, *, size: jax.core.ShapedArray((*delay.shape, size), delay.dtype)
)
batching.defvectorized(_past)


def _refuse_slope(*_: object, **__: object) -> NoReturn:
    raise ValueError(
        "The system differentiates `past` by its delay. That makes it a neutral equation, which is "
        "not supported. Give the rate a component of its own, if it has an equation."
    )


ad.primitive_jvps[_past] = _refuse_slope


def past_of(layout: Layout, dtype: np.dtype) -> Callable[[ArrayLike], PyTree]:
    """What a `DelaySystem` is given."""

    def past(delay: ArrayLike) -> PyTree:
        if jnp.iscomplexobj(delay):
            raise TypeError("A delay must be real. Pass its real part to `past`.")
        return layout.unflatten(_past.bind(jnp.asarray(delay, dtype), size=layout.size))

    return past


# A value, and how many calls of `past` in a row it rests on.
_Value = tuple[Array, int]


class Substitution:
    """Runs a jaxpr with `state(k)` as the result of its kth distinct call of `past`."""

    def __init__(self, state: Callable[[int], Array]) -> None:
        self.state, self.delays, self.depth = state, list[Array](), 1
        # It keeps each delay, whose `id` could otherwise pass to another.
        self._known: dict[Hashable, tuple[Array, Array]] = {}

    def __call__(self, jaxpr: core.ClosedJaxpr, *inputs: Array) -> list[Array]:
        return [value for value, _ in self._run(jaxpr, [(value, 0) for value in inputs])]

    def _run(self, jaxpr: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        consts, jaxpr = getattr(jaxpr, "consts", ()), plain(jaxpr)
        found = {var: (const, 0) for var, const in zip(jaxpr.constvars, consts)}
        found |= zip(jaxpr.invars, inputs)
        read = lambda atom: (atom.val, 0) if isinstance(atom, core.Literal) else found[atom]
        for eqn in jaxpr.eqns:
            found |= zip(eqn.outvars, self._equation(jaxpr, eqn, [*map(read, eqn.invars)]))
        return [*map(read, jaxpr.outvars)]

    def _equation(
        self, jaxpr: core.Jaxpr, eqn: core.JaxprEqn, inputs: list[_Value]
    ) -> list[_Value]:
        name, depth = eqn.primitive.name, max((depth for _, depth in inputs), default=0)
        if eqn.primitive is _past:
            self.depth = max(self.depth, depth + 1)
            return [(self._states(inputs[0][0]), depth + 1)]
        if not any(inner.primitive is _past for inner in equations_within(eqn)):
            variables = [core.Var(atom.aval) for atom in eqn.invars]
            outputs = [core.Var(var.aval) for var in eqn.outvars]
            eqns = [eqn.replace(invars=[*variables], outvars=outputs)]
            alone = jaxpr.replace(constvars=[], invars=variables, outvars=outputs, eqns=eqns)
            values = jax.core.eval_jaxpr(alone, (), *(value for value, _ in inputs))
            return [(value, depth) for value in values]
        if name in CALLS | CHECKPOINTS:
            return self._run(body_of(eqn), inputs)
        if name == "scan":
            return self._written_out(eqn, inputs)
        if name == "cond":
            each = zip(*(self._run(branch, inputs[1:]) for branch in eqn.params["branches"]))
            return [_joined(lambda v: lax.select_n(*v), [inputs[0], *one]) for one in each]
        raise ValueError(
            f"The system calls `past` within a `{name}`, where its delays cannot be counted. Call it "
            "outside, and pass the state in. It takes an array of delays."
        )

    def _states(self, delays: Array) -> Array:
        is_known = not isinstance(delays, jax.core.Tracer)
        key = (np.shape(delays), np.asarray(delays).tobytes()) if is_known else id(delays)
        if key not in self._known:
            first, shape = len(self.delays), np.shape(delays)
            self.delays += list(jnp.ravel(delays)) if shape else [jnp.asarray(delays)]
            states = [self.state(k) for k in range(first, len(self.delays))]
            self._known[key] = delays, jnp.stack(states).reshape(*shape, -1) if shape else states[0]
        return self._known[key][1]

    def _written_out(self, eqn: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        (first, rest), order = scan_layout(eqn), -1 if eqn.params["reverse"] else 1
        carry, rounds = inputs[first:rest], []
        for index in range(eqn.params["length"])[::order]:
            items = [(column[index], depth) for column, depth in inputs[rest:]]
            outputs = self._run(body_of(eqn), [*inputs[:first], *carry, *items])
            carry = outputs[: rest - first]
            rounds.append(outputs[rest - first :])
        if not rounds:
            return [*carry, *((jnp.zeros_like(type_of(v)), 0) for v in eqn.outvars[rest - first :])]
        return [*carry, *(_joined(jnp.stack, column) for column in zip(*rounds[::order]))]


def _joined(join: Callable[[list[Array]], Array], parts: Sequence[_Value]) -> _Value:
    return join([jnp.asarray(value) for value, _ in parts]), max(depth for _, depth in parts)
