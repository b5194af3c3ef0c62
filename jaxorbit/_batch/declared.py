"""What a system declares and the probes cannot see: the directions of resets, and the angles."""

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.blocks import nans_allowed
from jaxorbit._backend.precision import real
from jaxorbit._batch.probes import agree
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.ode import ODE
from jaxorbit._dynamics.pointwise import angle_periods

# As JSON. `periods` is null if there is no entry whose parameters could give them.
Declared = dict[str, list | None]


def declared_by(field: Dynamics, x: np.ndarray | None) -> Declared:
    """`x` is a state of the one entry that `field` is of, or None if that is of no entry."""
    periods: list | None = None if x is None else []
    if x is not None and field.angles:
        with on_host(), nans_allowed():
            each = angle_periods(field, np.nan_to_num(real(x), posinf=0, neginf=0))
        periods = np.nan_to_num(each[list(field.angles)]).tolist()
    directions = [int(direction) for _, direction in field.program.outputs[3]]
    return {
        "kind": [field.kind],
        "resets": directions,
        "angles": list(field.angles),
        "periods": periods,
    }


def difference(saved: Declared, found: Declared) -> str:
    """In words, or empty if there is none."""
    if saved.get("kind", [ODE.kind]) != found["kind"]:
        return "another kind of system, such as a Map in place of an ODE"
    if saved["resets"] != found["resets"]:
        return f"`resets` of the directions {saved['resets']}, not {found['resets']}"
    if saved["angles"] != found["angles"]:
        return f"the `angles` {saved['angles']}, not {found['angles']}"
    if saved["periods"] and not agree(real([saved["periods"]]), real([found["periods"]])):
        return f"`angles` of the periods {saved['periods']}, not {found['periods']}"
    return ""
