"""Quotients such as `v / norm(v)` of a single number, rewritten with `sign`.

As written they jump with no comparison to locate, and have no value or derivative on the jump.
Each element is read as a product of powers, in which the number cancels against its own size.
"""

import collections
import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from jaxorbit._backend.primitives import (
    CALLS,
    CHECKPOINTS,
    WAVES,
    body_of,
    equations,
    fixed_power,
    is_real,
    plain,
    type_of,
)
from jaxorbit._backend.products import as_call

Atom = core.Var | core.Literal

# A larger state may have no switches.
_LARGEST = 512
# Two sums count as the same number if they are spelled alike to this depth.
_DEPTH = 5
_ROOTS = {"abs", "sqrt", "rsqrt", "pow"}
# Calls that are known by their name.
_NAMED = ("hypot", "signbit", "known_smooth")


class _Factor(NamedTuple):
    """`abs(a) ** power`, times `sign(a)` if it `is_signed`; `a` is this element of `source`."""

    source: Atom
    element: int
    power: float
    is_signed: bool

    @property
    def is_smooth(self) -> bool:
        return self.power % 1 != 0 or self.power % 2 == self.is_signed


# By what each number is. None is a zero that is written into the code.
_Product = dict[Hashable, _Factor] | None


def _inlined(jaxpr: core.Jaxpr, inputs: list[Atom], eqns: list[core.JaxprEqn]) -> list[Atom]:
    """The outputs. The equations are added to `eqns`, with those of calls in place of the calls."""
    names = dict(zip(jaxpr.invars, inputs))
    named = lambda atoms: [a if isinstance(a, core.Literal) else names.get(a, a) for a in atoms]
    for eqn in jaxpr.eqns:
        is_call = eqn.primitive.name in CALLS | CHECKPOINTS and eqn.params.get("name") not in _NAMED
        if is_call and not getattr(body := body_of(eqn), "consts", ()):
            outputs = _inlined(plain(body), named(eqn.invars), eqns)
        else:
            fresh = [core.Var(v.aval) for v in eqn.outvars]
            eqns.append(eqn.replace(invars=named(eqn.invars), outvars=fresh))
            outputs = [*fresh]
        names.update(zip(eqn.outvars, outputs))
    return named(jaxpr.outvars)


def _rearranged(eqn: core.JaxprEqn, arrays: list[np.ndarray]) -> list[np.ndarray] | None:
    """The outputs of an equation that only moves elements; None for any other."""
    name, params, shape = eqn.primitive.name, eqn.params, type_of(eqn.outvars[0]).shape
    if name == "slice":
        strides = params["strides"] or [1] * len(shape)
        cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
        return [arrays[0][tuple(cuts)]]
    if name == "broadcast_in_dim":
        others = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(arrays[0], others), shape)]
    if name == "concatenate":
        return [np.concatenate(arrays, params["dimension"])]
    if name == "stack":
        return [np.stack(arrays, params["axis"])]
    if name == "unstack":
        return list(np.moveaxis(arrays[0], params["axis"], 0))
    keeps_order = name in ("squeeze", "reshape", "convert_element_type", "copy")
    return arrays if keeps_order and (name != "reshape" or not params["dimensions"]) else None


def _times(first: _Product, second: _Product) -> _Product:
    if first is None or second is None:
        return None
    merged = first | second
    for key in first.keys() & second.keys():
        one, other = first[key], second[key]
        power, is_signed = one.power + other.power, one.is_signed != other.is_signed
        merged[key] = one._replace(power=power, is_signed=is_signed)
    return merged


def _raised(product: dict[Hashable, _Factor], power: float, keeps_sign: bool) -> _Product:
    return {
        key: f._replace(power=f.power * power, is_signed=f.is_signed and keeps_sign)
        for key, f in product.items()
    }


class _Algebra:
    """Reads the elements of these equations' values, each only when it is asked for."""

    def __init__(self, eqns: list[core.JaxprEqn]) -> None:
        self.makers = {var: eqn for eqn in eqns for var in eqn.outvars}
        self._read = functools.cache(self._element)

    def product(self, atom: Atom, index: int, depth: int = _DEPTH) -> _Product:
        if not isinstance(atom, core.Literal):
            return self._read(atom, index, depth)
        value = np.ravel(atom.val)[index].item()
        return {value: _Factor(atom, index, 1, value < 0)} if value else None

    def operands(self, eqn: core.JaxprEqn, index: int, depth: int = _DEPTH) -> list[_Product]:
        """Those of one element of an elementwise operation."""
        place = np.unravel_index(index, type_of(eqn.outvars[0]).shape)
        own = lambda shape: int(np.ravel_multi_index(place, shape, "clip")) if shape else 0
        return [self.product(atom, own(type_of(atom).shape), depth) for atom in eqn.invars]

    def _element(self, var: core.Var, index: int, depth: int) -> _Product:
        itself = lambda key=(var, index): {key: _Factor(var, index, 1, True)}
        if (eqn := self.makers.get(var)) is None or not depth:
            return itself()
        if not all(is_real(atom) and type_of(atom).size <= 4 * _LARGEST for atom in eqn.invars):
            return itself()
        name, count = eqn.primitive.name, len(eqn.invars)
        places = [
            (np.arange(type_of(atom).size) * count + k).reshape(type_of(atom).shape)
            for k, atom in enumerate(eqn.invars)
        ]
        if is_real(var) and (moved := _rearranged(eqn, places)) is not None:
            index, k = divmod(int(np.ravel(moved[eqn.outvars.index(var)])[index]), count)
            return self.product(eqn.invars[k], index, depth)
        if name in ("mul", "div", "abs", "neg") or fixed_power(eqn):
            found = self._multiplied(eqn, self.operands(eqn, index, depth))
            return itself() if found == {} else found
        if (terms := self._terms(eqn, index, places, depth - 1)) is None:
            return itself()
        left = [term for term in terms if term is not None]
        if len(left) <= 1 and name not in WAVES and (name != "sub" or terms[1] is None):
            only = left[0] if left else None
            return _raised(only, 1, False) if only and name in CALLS else only
        spelled = (term and frozenset((key, *f[2:]) for key, f in term.items()) for term in terms)
        return itself((name, *spelled))

    def _multiplied(self, eqn: core.JaxprEqn, operands: list[_Product]) -> _Product:
        """Empty where the result is no product of the operands' factors."""
        name, first, power = eqn.primitive.name, operands[0], fixed_power(eqn) or 1
        if name == "mul":
            return _times(*operands)
        if name == "div":
            return _times(first, _raised(operands[1], -1, True)) if operands[1] else {}
        if first is None:
            return None if power > 0 else {}
        if name == "neg":
            minus = core.Literal(type_of(eqn.outvars[0]).dtype.type(-1), _scalar(eqn))
            return _times(first, self.product(minus, 0))
        if power % 1 and any(factor.is_signed for factor in first.values()):
            return {}
        return _raised(first, power, name != "abs" and power % 2 == 1)

    def _terms(
        self, eqn: core.JaxprEqn, index: int, places: list[np.ndarray], depth: int
    ) -> list[_Product] | None:
        """Those of a sum, a `hypot` or a sine."""
        name, atoms = eqn.primitive.name, eqn.invars
        if name in ("add", "sub", *WAVES) or eqn.params.get("name") == "hypot":
            return self.operands(eqn, index, depth)
        if name == "reduce_sum":
            axes = eqn.params["axes"]
            rows = np.moveaxis(places[0], axes, range(-len(axes), 0))
            row = rows.reshape(type_of(eqn.outvars[0]).size, -1)[index]
            return [self.product(atoms[0], int(k), depth) for k in row]
        if (
            name == "dot_general"
            and type_of(atoms[0]).ndim == 1
            and not type_of(eqn.outvars[0]).ndim
        ):
            pair = lambda k: (self.product(atom, k, depth) for atom in atoms)
            return [_times(*pair(k)) for k in range(type_of(atoms[0]).size)]
        return None

    def cancels(self, eqn: core.JaxprEqn) -> bool:
        """Whether `eqn` divides a number by its own size, in any element."""
        if (name := eqn.primitive.name) not in ("mul", "div"):
            return False
        if not is_real(output := eqn.outvars[0]) or type_of(output).size > _LARGEST:
            return False
        for index in range(type_of(output).size):
            first, second = (product or {} for product in self.operands(eqn, index))
            whole, turn = self.product(output, index) or {}, -1 if name == "div" else 1
            for key in first.keys() & second.keys() & whole.keys():
                is_opposed = first[key].power * second[key].power * turn < 0
                if is_opposed and whole[key].power >= 0 and not whole[key].is_smooth:
                    return True
        return False


def _scalar(eqn: core.JaxprEqn) -> jax.core.ShapedArray:
    return jax.core.ShapedArray((), type_of(eqn.outvars[0]).dtype)


def _power(values: Array, power: float, is_signed: bool) -> Array:
    if power % 1:
        return abs(values) ** power * (jnp.sign(values) if is_signed else 1)
    whole = values ** int(power)
    return whole if power % 2 == is_signed else whole * jnp.sign(values)


def _rewritten(eqn: core.JaxprEqn, algebra: _Algebra) -> core.JaxprEqn:
    """`eqn` as the product of its factors. Elements with factors alike are computed together."""
    aval = type_of(eqn.outvars[0])
    products = [algebra.product(eqn.outvars[0], index) for index in range(aval.size)]
    sources: dict[int, Atom] = {}
    groups: dict[tuple, dict[int, int]] = collections.defaultdict(dict)
    for element, product in enumerate(products):
        for rank, (source, index, *form) in enumerate((product or {}).values()):
            sources[id(source)] = source
            groups[id(source), *form, rank][element] = index

    def multiplied(*values: Array) -> Array:
        given = dict(zip(sources, values))
        result = jnp.asarray([product is not None for product in products], aval.dtype)
        for (source, power, is_signed, _), indices in groups.items():
            used, flat = sorted(set(indices.values())), given[source].astype(aval.dtype).ravel()
            factors = jnp.append(_power(flat[np.array(used)], power, is_signed), 1)
            rows = [used.index(indices[k]) if k in indices else len(used) for k in range(aval.size)]
            result *= factors[np.array(rows)]
        return result.reshape(aval.shape)

    return as_call(eqn.replace(invars=list(sources.values())), multiplied)


def _may_cancel(eqns: list[core.JaxprEqn]) -> list[core.JaxprEqn]:
    """The products with a root or a size among the divisors. Most fields have none."""
    # 1 for a value that holds a root, and 2 for one that may divide by it.
    levels: dict[core.Var, int] = {}
    found = []
    for eqn in eqns:
        name = eqn.primitive.name
        held = [0 if isinstance(a, core.Literal) else levels.get(a, 0) for a in eqn.invars]
        level = max(*held, 0, name in _ROOTS or eqn.params.get("name") == "hypot")
        divides = (name == "div" and held[1]) or (level and (fixed_power(eqn) or 0) < 0)
        level = 0 if name in ("add", "sub") else 2 if divides else level
        levels.update(dict.fromkeys(eqn.outvars, level))
        found += [eqn] * (level == 2)
    return found


def with_signs(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """`jaxpr` itself, unless it holds such a quotient."""
    if not any(eqn.primitive.name in _ROOTS for eqn in equations(jaxpr)):
        return jaxpr
    eqns: list[core.JaxprEqn] = []
    outputs = _inlined(jaxpr, list(jaxpr.invars), eqns)
    algebra = _Algebra(eqns)
    changed = {id(eqn) for eqn in _may_cancel(eqns) if algebra.cancels(eqn)}
    if not changed:
        return jaxpr
    eqns = [_rewritten(eqn, algebra) if id(eqn) in changed else eqn for eqn in eqns]
    return dce_jaxpr(jaxpr.replace(eqns=eqns, outvars=outputs), [True] * len(outputs), True)[0]
