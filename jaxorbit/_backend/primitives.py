"""What is known of JAX's primitives. One that is in none of these sets is suspect, so a new
version of JAX can make a solve slower, but not wrong."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

import jax
import jax.extend.core as core
import numpy as np


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


CALLS = _names("jit pjit closed_call core_call")
CHECKPOINTS = _names("checkpoint remat remat2")
RULES = _names("custom_jvp_call custom_vjp_call")

LINEAR = _names(
    """add add_any broadcast_in_dim complex concatenate conj convert_element_type copy copy_p cumsum
    device_put dynamic_slice dynamic_update_slice fft gather imag name neg optimization_barrier pad
    real reduce_sum reduce_window_sum reshape rev scatter scatter-add scatter-sub scatter_add
    select_n sharding_constraint slice split squeeze stack sub tile transpose unstack"""
)
PRODUCTS = _names("mul dot_general conv_general_dilated")
WAVES = _names("sin cos")
POLYNOMIAL = LINEAR | PRODUCTS | {"square", "integer_pow"}

COMPARISONS = _names("lt le gt ge lt_to le_to")
ROUNDINGS = _names("floor ceil round")
JUMPS = COMPARISONS | ROUNDINGS | {"sign", "rem"}
KINKS = _names("max min abs clamp")
LOGIC = _names("eq ne is_finite and or not xor reduce_and reduce_or iota")

SIGMOIDS = _names("tanh logistic erf erfc atan")
POWERS = _names("div pow rsqrt integer_pow")
# These can make a feature that is narrower than a step.
SHARP = SIGMOIDS | POWERS | _names("exp exp2 expm1 cosh")
# Beyond their bounds these give NaN.
PARTIAL = _names("sqrt rsqrt pow log log1p asin acos acosh atanh")
# These have derivatives of all orders wherever they are finite.
ANALYTIC = (POLYNOMIAL | WAVES | SHARP | _names("log log1p sinh asinh atanh tan")) - {"pow"}
# All that happens inside these can be seen.
KNOWN = ANALYTIC | PARTIAL | JUMPS | KINKS | LOGIC | {"stop_gradient", "reduce_max", "reduce_min"}

# A polynomial of up to this degree has no feature much narrower than its arguments do.
PLAIN_DEGREE = 16


def equations(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation of `jaxpr`, those of loops and calls included."""
    for eqn in jaxpr.eqns:
        yield eqn
        yield from equations_within(eqn)


def equations_within(eqn: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    for inner in core.jaxprs_in_params(eqn.params):
        yield from equations(inner)


def type_of(atom: core.Var | core.Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)


def plain(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr:
    return cast(core.Jaxpr, getattr(jaxpr, "jaxpr", jaxpr))


def is_real(atom: core.Var | core.Literal) -> bool:
    dtype = getattr(atom.aval, "dtype", None)
    return dtype is not None and bool(jax.dtypes.issubdtype(dtype, np.floating))


def is_truncation(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "convert_element_type" or not is_real(eqn.invars[0]):
        return False
    return bool(jax.dtypes.issubdtype(eqn.params["new_dtype"], np.integer))


def body_of(eqn: core.JaxprEqn) -> core.Jaxpr | core.ClosedJaxpr:
    """Of a call, a checkpoint, a scan or a function with a custom rule."""
    return eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]


def scan_layout(eqn: core.JaxprEqn) -> tuple[int, int]:
    """Where the carry begins among the inputs, and where it ends."""
    if "num_consts" in eqn.params:
        first, carries = eqn.params["num_consts"], eqn.params["num_carry"]
    else:
        # Newer versions of JAX give the layout of the inputs as a tree.
        first, carries, _ = (len(list(part)) for part in eqn.params["ft_in"].unpack())
    return first, first + carries


def degrees(
    jaxpr: core.Jaxpr | core.ClosedJaxpr, given: Sequence[float], other: float = math.inf
) -> list[float]:
    """Of each output as a polynomial in the inputs and their sines, if the inputs have the degrees
    `given`. Any other function has the degree `other`."""
    jaxpr = plain(jaxpr)
    known = dict(zip(jaxpr.invars, given))
    of = lambda atoms: [0 if isinstance(a, core.Literal) else known.get(a, 0) for a in atoms]
    for eqn in jaxpr.eqns:
        if any(inputs := of(eqn.invars)):
            known.update(zip(eqn.outvars, _output_degrees(eqn, inputs, other)))
    return of(jaxpr.outvars)


def _output_degrees(eqn: core.JaxprEqn, inputs: list[float], other: float) -> list[float]:
    name = eqn.primitive.name
    if name in CALLS | CHECKPOINTS:
        return degrees(body_of(eqn), inputs, other)
    if name == "cond" and not inputs[0]:
        branches = (degrees(branch, inputs[1:], other) for branch in eqn.params["branches"])
        return [max(options) for options in zip(*branches)]
    if name == "scan":
        return _scan_degrees(eqn, inputs, other)
    return [_degree(eqn, inputs, other)] * len(eqn.outvars)


def _scan_degrees(eqn: core.JaxprEqn, inputs: list[float], other: float) -> list[float]:
    (first, rest), outputs = scan_layout(eqn), [0.0] * len(eqn.outvars)
    for _ in range(eqn.params["length"]):
        outputs = [
            d if d <= PLAIN_DEGREE else math.inf for d in degrees(body_of(eqn), inputs, other)
        ]
        carry = list(map(max, inputs[first:rest], outputs))
        if carry == inputs[first:rest]:
            break
        inputs = [*inputs[:first], *carry, *inputs[rest:]]
    return outputs


def _degree(eqn: core.JaxprEqn, inputs: list[float], other: float) -> float:
    name = eqn.primitive.name
    if name in PRODUCTS:
        return sum(inputs)
    if name in LINEAR | WAVES or (name == "div" and not inputs[1]):
        is_inexact = jax.dtypes.issubdtype(type_of(eqn.outvars[0]).dtype, np.inexact)
        return max(inputs) if is_inexact else other
    power = fixed_power(eqn)
    is_natural = power is not None and power > 0 and power % 1 == 0
    return inputs[0] * power if power and is_natural else other


def fixed_power(eqn: core.JaxprEqn) -> float | None:
    """The exponent, if `eqn` raises its first input to one that is written into the code."""
    name = eqn.primitive.name
    if name == "pow" and isinstance(exponent := eqn.invars[1], core.Literal):
        return float(exponent.val) if is_real(exponent) and not type_of(exponent).shape else None
    if name == "integer_pow":
        return eqn.params["y"]
    return {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}.get(name)
