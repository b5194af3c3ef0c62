"""The period of a model's forcing, as a formula in the parameters that set its frequency."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxorbit._models.expression import (
    ONE,
    TIME,
    ZERO,
    Expression,
    names_in,
    number,
    substitute,
    symbol,
    walk,
)

OSCILLATING = frozenset("sin cos tan mod rem floor ceil trunc round".split())  # noqa: SIM905


class Forcing(NamedTuple):
    period: Expression
    # The parameters that change some of its frequencies and not others, so that no period follows.
    detuning: frozenset[str]


def _frequencies(motion: list[Expression], states: tuple[Expression, ...]) -> list[Expression]:
    """How fast the argument of each innermost oscillation in the time alone runs."""
    timed, impure, found = {TIME}, set(states), []
    for node in walk(motion):
        for kind in (timed, impure):
            if not kind.isdisjoint(node.operands):
                kind.add(node)
        if node.operation in OSCILLATING and node in timed and node not in impure:
            phase = node.operands[0] / (node.operands[1:] or [ONE])[0]
            found.append(substitute(phase, {TIME: ONE}) - substitute(phase, {TIME: ZERO}))
            impure.add(node)
    return found


def forcing_of(
    motion: list[Expression],
    states: tuple[Expression, ...],
    parameters: Mapping[str, float],
    period: float,
) -> Forcing:
    """`period` is that at these values of the `parameters`."""
    values = {symbol(name): number(value) for name, value in parameters.items()}
    at = lambda root, changes: substitute(root, values | changes).value or 0.0
    rates = [rate for rate in _frequencies(motion, states) if at(rate, {})]
    tuning, detuning = set[str](), set[str]()
    for name in names_in(rates):
        moved = {symbol(name): number(1.1 * parameters[name] + 0.01)}
        ratios = np.array([at(rate, moved) / at(rate, {}) for rate in rates])
        if not np.allclose(ratios, 1, 1e-9, 0):
            (tuning if np.allclose(ratios, ratios[0], 1e-9, 0) else detuning).add(name)
    if not tuning:
        return Forcing(number(period), frozenset(detuning))
    held = {leaf: value for leaf, value in values.items() if leaf.data not in tuning}
    return Forcing(period * (at(rates[0], {}) / substitute(rates[0], held)), frozenset(detuning))
