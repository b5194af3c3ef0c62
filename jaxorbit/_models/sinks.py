"""Components that nothing holds in check."""

from jaxorbit._models.expression import TIME, ZERO, Expression, walk
from jaxorbit._models.formulas import Formulas


def sinks(formulas: Formulas) -> list[str]:
    """The components that only add up what others feed them, and that only such ones read."""
    states, readers = formulas.states, {state: set[Expression]() for state in formulas.states}
    candidates = set()
    for place, (state, rate) in enumerate(zip(states, formulas.rates)):
        for read in readers.keys() & walk(formulas.motion([place])):
            readers[read].add(state)
        jumps = [jump for jump in formulas.jumps if jump.to[place] is not state]
        checks = walk([rate, *(jump.when for jump in jumps)])
        adds_up = all(state in walk([jump.to[place]]) for jump in jumps)
        if state not in checks and adds_up and (rate is not ZERO or jumps):
            candidates.add(state)
    found: set[Expression] = set()
    while new := {state for state in candidates - found if readers[state] <= found | {state}}:
        found |= new
    return [label for label, state in zip(formulas.labels, states) if state in found]


def timers(formulas: Formulas) -> list[str]:
    """The components that hold the time of the next event, and that each event moves on."""
    found = set()
    for jump in formulas.jumps:
        if TIME in (read := set(walk([jump.when]))):
            moved = zip(formulas.states, formulas.rates, jump.to)
            found |= {v for v, rate, to in moved if v in read and rate is ZERO and to is not v}
    return [label for label, state in zip(formulas.labels, formulas.states) if state in found]
