"""From an `.ode` file to its description."""

import math
from pathlib import Path

from jaxorbit._models.description import Description
from jaxorbit._models.expression import ZERO, Expression, number, rewrite
from jaxorbit._models.refusal import Refusal
from jaxorbit._models.xppaut.events import events_of, with_cascades
from jaxorbit._models.xppaut.lines import lines_with_ranges, shown, statements_of, text_of
from jaxorbit._models.xppaut.scope import Scope
from jaxorbit._models.xppaut.source import Source
from jaxorbit._models.xppaut.syntax import number_in


def _read_options(source: Source, model: Description) -> None:
    """All others steer XPPAUT's own solvers and windows."""
    folded, period = [], 2 * math.pi
    for name, (value, line) in source.options:
        if name.startswith("meth"):
            # XPPAUT goes by the first letter.
            model.is_map = value.lower().startswith(("d", "0"))
            if model.is_map and value.lower()[:4] not in ("0", "d", "di", "dis", "disc"):
                remedy = "Write `discrete` for that, or `8` for Dormand and Prince's method."
                raise Refusal(
                    f"the method {shown(value)}, which XPPAUT takes as discrete,", line, remedy
                )
        elif name == "t0":
            model.start = number_in(value, line)
        elif name == "tor_per" and (period := number_in(value, line)) <= 0:
            raise Refusal("a `tor_per` that is not positive", line, "Correct it.")
        elif name == "fold":
            if value.lower() not in source.rates:
                raise Refusal(
                    f"a `fold` of {shown(value)}, which is no variable,", line, "Correct it."
                )
            folded.append(source.declared[value.lower()].text)
        elif name.startswith("dll_"):
            raise Refusal(
                f"a compiled library (`{name}`)", line, "Write its formulas into this file."
            )
    model.is_map |= source.has_next_values
    # Files give 2π to a few digits, with which a sine would not repeat.
    turns = [turn for turn in (math.pi, 2 * math.pi) if math.isclose(period, turn, rel_tol=1e-3)]
    model.angles = dict.fromkeys(folded, turns[0] if turns else period)


def _initial_values(scope: Scope) -> dict[Expression, Expression]:
    source = scope.source
    first = {scope.symbol(name): number(source.values.get(name, 0)) for name in scope.states}
    for name, formula in source.initial.items():
        if name not in source.rates:
            construct = f"an initial value of {shown(name)}, which is no variable,"
            raise Refusal(construct, formula.line, "Give it an equation, or remove the value.")
        first[scope.symbol(name)] = scope.formula(formula)
    return first


def _add_histories(scope: Scope, model: Description, ranged: set[int]) -> None:
    """In XPPAUT only `x(0)=` sets one. Both `init` and `x[1..9](0)=` leave it at zero."""
    source = scope.source
    given = {key: one for key, one in source.histories.items() if one.line not in ranged}
    for key in source.rates:
        history = scope.formula(given[key]) if key in given else ZERO
        model.histories[source.declared[key].text] = history


def _add_quantities(scope: Scope, model: Description) -> None:
    source = scope.source
    for key in source.fixed | source.derived:
        (name, line), formula = source.declared[key], scope.definition(key)
        # A derived parameter is not computed again while the variables move.
        is_frozen = key in source.derived and scope.written(own := scope.symbol(key), line) is own
        (model.add_constant if is_frozen else model.add_quantity)(name, formula, line)
    for name, given in source.outputs:
        formula, declared = scope.formula(given), source.declared.get(name.lower())
        if declared is None or declared.text != name:
            model.add_quantity(name, formula, given.line)
        elif formula is not scope.symbol(name.lower()):
            model.add_quantity(f"aux {name}", formula, given.line)


def read_ode(path: Path) -> Description:
    model = Description(path.stem)
    source = Source(statements_of(text := text_of(path)), model.budget)
    if not source.rates:
        raise Refusal("no differential or difference equation", None, "Write one, as in `x'=-x`.")
    _read_options(source, model)
    scope = Scope(source, path.parent, model.delayed)
    for table in source.tables:
        scope.table(table)
    events, changes = events_of(scope, model.start)
    first = _initial_values(scope)
    first |= zip(changes, rewrite(list(changes.values()), dict(first)))
    for key, initial in zip(scope.states, first.values()):
        name, line = source.declared[key]
        rate = scope.formula(source.rates[key]) if key in source.rates else ZERO
        (model.add_algebraic if key in source.guesses else model.add_state)(
            name, rate, initial, line
        )
    for when, direction, changes, line in with_cascades(scope, events):
        if changes:
            model.add_event(when, direction, [{str(k.data): v for k, v in changes.items()}], line)
    _add_quantities(scope, model)
    for key, value in source.values.items():
        name, line = source.declared[key]
        if scope.symbol(key) in scope.moving:
            continue
        if key in source.parameters and key not in scope.structural:
            model.add_parameter(name, value, line)
        else:
            model.add_constant(name, number(value), line)
    if model.has_delays:
        _add_histories(scope, model, lines_with_ranges(text))
    return model
