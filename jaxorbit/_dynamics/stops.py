"""`stop_gradient` of the state or the time, taken out of a field.

Multipliers are derivatives of the motion itself, which a field must not hide. On parameters alone
it stays, and freezes them as the user means.
"""

import jax.extend.core as core

from jaxorbit._backend.primitives import CALLS, CHECKPOINTS, RULES, equations, plain
from jaxorbit._backend.products import as_call


def _opened(body: object, moving: list[bool] | None) -> object:
    """Any parameter of an equation. With no `moving`, all inputs of a jaxpr count as that."""
    if type(body) is tuple:
        return tuple(_opened(item, None) for item in body)
    if not isinstance(body, core.Jaxpr | core.ClosedJaxpr):
        return body
    jaxpr = plain(body)
    new = without_stops(jaxpr, [True] * len(jaxpr.invars) if moving is None else moving)
    return body if new is jaxpr else new if jaxpr is body else body.replace(jaxpr=new)


def without_stops(jaxpr: core.Jaxpr, moving: list[bool]) -> core.Jaxpr:
    """With none on what depends on the inputs that are `moving`."""
    if not any(eqn.primitive.name == "stop_gradient" for eqn in equations(jaxpr)):
        return jaxpr
    moved, eqns = {var for var, flag in zip(jaxpr.invars, moving) if flag}, []
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        flags = [not isinstance(atom, core.Literal) and atom in moved for atom in eqn.invars]
        if any(flags):
            moved.update(eqn.outvars)
            if name == "stop_gradient":
                eqn = as_call(eqn, lambda value: value)
            elif name not in RULES:
                own = flags if name in CALLS | CHECKPOINTS else None
                eqn = eqn.replace(params={k: _opened(v, own) for k, v in eqn.params.items()})
        eqns.append(eqn)
    return jaxpr.replace(eqns=eqns)
