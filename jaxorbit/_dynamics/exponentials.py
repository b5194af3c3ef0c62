"""Divisors such as `exp(u) - 1`, rewritten with `expm1`.

Gating rates and channel currents divide by them, and pass through u = 0 in every spike. As written,
their derivatives lose all digits there, and steps that must resolve tangents shrink without end.
"""

import jax.extend.core as core
import numpy as np
from jax import lax

from jaxorbit._backend.primitives import is_real, type_of
from jaxorbit._backend.products import as_call

Atom = core.Var | core.Literal


def _is(atom: Atom, value: float) -> bool:
    return isinstance(atom, core.Literal) and bool(np.all(np.asarray(atom.val) == value))


def _rewritten(eqn: core.JaxprEqn, makers: dict[core.Var, core.JaxprEqn]) -> core.JaxprEqn:
    """`eqn` itself, unless it is the difference of an exponential and 1."""
    if (name := eqn.primitive.name) not in ("add", "sub") or not is_real(eqn.outvars[0]):
        return eqn
    for is_first, (power, one) in zip((True, False), (eqn.invars, eqn.invars[::-1])):
        maker = None if isinstance(power, core.Literal) else makers.get(power)
        if (
            maker is None
            or maker.primitive.name != "exp"
            or not _is(one, 1 if name == "sub" else -1)
        ):
            continue
        if type_of(power).shape == type_of(eqn.outvars[0]).shape:
            is_negated = name == "sub" and not is_first
            form = (lambda u: -lax.expm1(u)) if is_negated else lax.expm1
            return as_call(eqn.replace(invars=maker.invars), form)
    return eqn


def with_expm1(jaxpr: core.Jaxpr) -> core.Jaxpr:
    makers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
    divisors: set[core.Var] = set()
    eqns = []
    for eqn in reversed(jaxpr.eqns):
        name, divides = eqn.primitive.name, not divisors.isdisjoint(eqn.outvars)
        factors = eqn.invars[1:] if name == "div" else []
        if divides and name in ("mul", "neg"):
            factors = eqn.invars
        divisors.update(atom for atom in factors if not isinstance(atom, core.Literal))
        eqns.append(_rewritten(eqn, makers) if divides else eqn)
    return jaxpr.replace(eqns=eqns[::-1])
