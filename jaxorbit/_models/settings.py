"""Components that only events at given times change, such as a current that is switched on."""

from collections.abc import Callable, Sequence

from jaxorbit._models.expression import (
    ONE,
    TIME,
    ZERO,
    Expression,
    apply,
    rewrite,
    substitute,
    walk,
    where,
)
from jaxorbit._models.formulas import Formulas, Jump


def _date(jump: Jump) -> Expression:
    """Right if its `when` is linear in the time."""
    first, second = (substitute(jump.when, {TIME: time}) for time in (ZERO, ONE))
    return first / (first - second)


def final_settings(
    formulas: Formulas, lasting: Sequence[Jump], value: Callable[[Expression], Expression]
) -> dict[Expression, Expression]:
    """What the events that are over leave in each, where the parameters alone decide that.

    `lasting` are the other events, and `value` gives the number that a formula stands for.
    """
    states = set(formulas.states)
    is_dated = lambda jump: TIME in (read := walk([jump.when])) and states.isdisjoint(read)
    dated = [jump for jump in formulas.jumps if is_dated(jump)]
    dates = {jump: value(_date(jump)).value or 0.0 for jump in dated}
    misses = (value(substitute(jump.when, {TIME: _date(jump)})).value for jump in dated)
    if not all(abs(miss or 0) <= 1e-9 * abs(date) for miss, date in zip(misses, dates.values())):
        return {}
    held = {
        place: state
        for place, (state, rate) in enumerate(zip(formulas.states, formulas.rates))
        if rate is ZERO and all(jump.to[place] is state for jump in lasting)
    }
    now = {state: formulas.initial[place] for place, state in held.items()}
    for jump in sorted((jump for jump in dated if dates[jump] > 0), key=dates.__getitem__):
        before = now | {TIME: _date(jump)}
        rise = substitute(jump.when, {TIME: ONE}) - substitute(jump.when, {TIME: ZERO})
        provided, *values = rewrite([jump.provided, *(jump.to[k] for k in held)], before)
        fires = provided & apply("ge", jump.direction * rise, 0)
        now = {state: where(fires, new, now[state]) for state, new in zip(now, values)}
    return {
        state: now[state]
        for place, state in held.items()
        if now[state] is not formulas.initial[place] and states.isdisjoint(walk([now[state]]))
    }
