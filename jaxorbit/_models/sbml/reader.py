"""What the parts of an SBML model mean, as a `Description`."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import libsbml

from jaxorbit._models.cascade import Triggered
from jaxorbit._models.description import Description
from jaxorbit._models.expression import (
    ONE,
    TIME,
    TRUE,
    ZERO,
    Expression,
    apply,
    names_in,
    number,
    symbol,
    walk,
    where,
)
from jaxorbit._models.refusal import Refusal
from jaxorbit._models.sbml.algebraic import determined_variables
from jaxorbit._models.sbml.document import read_document
from jaxorbit._models.sbml.mathml import Translator, rate_name

# Their bodies only stand in for a draw, and an annotation says so.
_RANDOM = "http://sbml.org/annotations/distribution"


def _has_math(element: libsbml.SBase | None) -> bool:
    """One without it has no effect, by the standard."""
    return element is not None and element.isSetMath()


def _refuse_unsupported(model: libsbml.Model) -> None:
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            remedy = "Give it a large rate constant in place of `fast`."
            raise Refusal(f"a fast reaction {reaction.getId()!r}", reaction.getLine(), remedy)
        if not _has_math(reaction.getKineticLaw()):
            construct = f"a reaction {reaction.getId()!r} without a kinetic law"
            raise Refusal(construct, reaction.getLine(), "Give it one, or delete it.")
    for event in model.getListOfEvents():
        delay, priority = event.getDelay(), event.getPriority()
        if _has_math(delay) and not (
            delay.getMath().isNumber() and delay.getMath().getValue() == 0
        ):
            raise Refusal("an event with a delay", delay.getLine(), "Put the wait in its trigger.")
        if _has_math(priority) and model.getNumEvents() > 1:
            remedy = "Delete it: events that fire together are taken in the file's order."
            raise Refusal("an event with a priority", priority.getLine(), remedy)
    for function in model.getListOfFunctionDefinitions():
        if _RANDOM in function.getAnnotationString():
            construct = f"noise (the random function {function.getId()!r})"
            raise Refusal(construct, function.getLine(), "Put a parameter in its place.")


class _Reader:
    def __init__(self, model: libsbml.Model, title: str) -> None:
        self.model, self.description = model, Description(title)
        self.translator = Translator(model, self.description)
        self.formulas: list[Expression] = []
        rules = [v for v in model.getListOfRules() if _has_math(v) and not v.isAlgebraic()]
        self.lines: dict[str, int] = {}
        self.initial = self._by_target(
            [(v.getSymbol(), v) for v in model.getListOfInitialAssignments()]
        )
        ruled = self._by_target([(rule.getVariable(), rule) for rule in rules])
        self.rates = {v.getVariable(): ruled[v.getVariable()] for v in rules if v.isRate()}
        self.assigned = {name: formula for name, formula in ruled.items() if name not in self.rates}
        self.events = [event for event in model.getListOfEvents() if _has_math(event.getTrigger())]
        assignments = (v for event in self.events for v in event.getListOfEventAssignments())
        self.set_by_events = {v.getVariable() for v in assignments if _has_math(v)}
        unsolved = [v for v in model.getListOfRules() if _has_math(v) and v.isAlgebraic()]
        equations = [(self._formula(rule), rule.getLine()) for rule in unsolved]
        taken = {*self.rates, *self.set_by_events}
        self.algebraic = determined_variables(model, equations, self.assigned, taken)
        # What reactions add to the amount of each species in unit time.
        self.fluxes: dict[str, Expression] = {}
        # The rate of each name, as `rateOf` means it.
        self.changes: dict[str, Expression] = {}
        # The species whose state is their amount, though formulas mean their concentration.
        self.volumes: dict[str, Expression] = {}
        self.unvalued: dict[str, int] = {}

    def _formula(self, element: libsbml.SBase, renamed: dict[str, str] | None = None) -> Expression:
        self.formulas.append(self.translator.formula(element, renamed))
        return self.formulas[-1]

    def _by_target(self, elements: list[tuple[str, libsbml.SBase]]) -> dict[str, Expression]:
        formulas = {}
        for name, element in elements:
            if _has_math(element):
                if name in formulas:
                    raise Refusal(
                        f"a second formula for {name!r}", element.getLine(), "Delete one."
                    )
                formulas[name], self.lines[name] = self._formula(element), element.getLine()
        return formulas

    def _add(
        self, name: str, given: Expression | None, line: int, rate: Expression | None = None
    ) -> None:
        """Something with a value. `given` is that of its attribute, and `rate` that of reactions."""
        description, start = self.description, self.initial.get(name, given)
        rate, line = self.rates.get(name, rate), self.lines.get(name, line)
        if name in self.assigned:
            description.add_quantity(name, self.assigned[name], line)
            return
        if name in self.algebraic:
            description.add_algebraic(name, self.algebraic[name], start or ONE, line)
            return
        self.changes[name] = rate or ZERO
        if rate is not None or name in self.set_by_events:
            if start is None:
                raise Refusal(f"no initial value for {name!r}", line, "Give it one.")
            description.add_state(name, rate or ZERO, start, line)
        elif start is None:
            self.unvalued[name] = line
        elif start.value is not None:
            description.add_parameter(name, start.value, line)
        else:
            description.add_constant(name, start, line)

    def _stoichiometry(self, reference: libsbml.SpeciesReference) -> Expression:
        name = reference.getId() if reference.isSetId() else None
        is_given = reference.getLevel() < 3 or reference.isSetStoichiometry()
        value = number(reference.getStoichiometry() / reference.getDenominator() if is_given else 1)
        if _has_math(reference.getStoichiometryMath()):
            value = self._formula(reference.getStoichiometryMath())
            if name:
                self.assigned[name] = value
        if not name:
            return value
        self._add(name, value, reference.getLine())
        return symbol(name)

    def _locals(self, reaction: libsbml.Reaction, taken: set[str]) -> dict[str, str]:
        law, renamed = reaction.getKineticLaw(), {}
        for local in map(law.getParameter, range(law.getNumParameters())):
            name = f"{reaction.getId()}_{local.getId()}"
            while name in taken:
                name += "_"
            taken.add(name)
            renamed[local.getId()] = name
            self._add(
                name, number(local.getValue()) if local.isSetValue() else None, local.getLine()
            )
        return renamed

    def _add_reactions(self) -> None:
        model = self.model
        references = lambda r: [*r.getListOfReactants(), *r.getListOfProducts()]
        reactions = list(model.getListOfReactions())
        lists = [
            model.getListOfCompartments(),
            model.getListOfSpecies(),
            model.getListOfParameters(),
        ]
        taken = {
            v.getId() for items in (*lists, reactions, *map(references, reactions)) for v in items
        }
        known = {species.getId() for species in model.getListOfSpecies()}
        for index, reaction in enumerate(reactions):
            name, law = reaction.getId() or f"reaction {index}", reaction.getKineticLaw()
            rate = self._formula(law, self._locals(reaction, taken))
            self.description.add_quantity(name, rate, law.getLine())
            net: dict[str, Expression] = {}
            for place, reference in enumerate(references(reaction)):
                if (species := reference.getSpecies()) not in known:
                    raise Refusal(
                        f"the unknown species {species!r}", reference.getLine(), "Define it."
                    )
                count, old = self._stoichiometry(reference), net.get(species, ZERO)
                net[species] = old - count if place < reaction.getNumReactants() else old + count
            for species, count in net.items():
                if count.value != 0:
                    old, is_loss = self.fluxes.get(species, ZERO), (count.value or 0) < 0
                    self.fluxes[species] = (
                        old - -count * symbol(name) if is_loss else old + count * symbol(name)
                    )

    def _varies(self, name: str) -> bool:
        seen, pending = {name}, [name]
        for name in pending:
            if name in self.rates or name in self.set_by_events or name in self.algebraic:
                return True
            if name in self.assigned:
                if TIME in walk([self.assigned[name]]):
                    return True
                pending += (new := set(names_in([self.assigned[name]])) - seen)
                seen |= new
            elif name not in self.changes:
                # A species, a reaction or a rate.
                return True
        return False

    def _flux(self, species: libsbml.Species) -> Expression | None:
        name = species.getId()
        if species.getBoundaryCondition() or name not in self.fluxes:
            return None
        if name in self.rates or name in self.assigned or species.getConstant():
            construct = (
                f"a species {name!r} that reactions change, though it is constant or has a rule"
            )
            raise Refusal(construct, species.getLine(), "Make it a boundary species.")
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        return self.fluxes[name] * symbol(factor) if factor else self.fluxes[name]

    def _add_species(
        self, species: libsbml.Species, compartment: libsbml.Compartment, varies: bool
    ) -> None:
        name, line, flux = species.getId(), species.getLine(), self._flux(species)
        size = symbol(compartment.getId())
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        is_amount = is_point or species.getHasOnlySubstanceUnits()
        has_rule = name in self.rates or name in self.assigned or name in self.algebraic
        holds_amount = is_amount or (varies and not has_rule)
        # A species that nothing changes is then a parameter, in the units that formulas mean.
        plain = self.description.parameters.get(compartment.getId())
        is_fixed = flux is None and not has_rule and name not in self.set_by_events
        first_size = number(plain) if is_fixed and plain is not None else size
        given = None
        if species.isSetInitialAmount():
            given = number(species.getInitialAmount()) / (ONE if holds_amount else first_size)
        elif species.isSetInitialConcentration():
            given = number(species.getInitialConcentration()) * (
                first_size if holds_amount else ONE
            )
        if holds_amount and not is_amount:
            self._add_amount(name, size, given, flux, line)
        else:
            self._add(name, given, line, flux if flux is None or is_amount else flux / size)
            if varies and not is_amount and name in self.rates:
                self.description.volumes[name] = size

    def _add_amount(
        self,
        name: str,
        size: Expression,
        given: Expression | None,
        flux: Expression | None,
        line: int,
    ) -> None:
        """Where the volume changes, it is the amount that follows an ODE."""
        description, amount = self.description, f"amount({name})"
        start = self.initial[name] * size if name in self.initial else given
        if start is None:
            raise Refusal(f"no initial value for {name!r}", line, "Give it one.")
        if flux is None and name not in self.set_by_events:
            description.add_constant(amount, start, line)
        else:
            description.add_state(amount, flux or ZERO, start, line, label=name)
        description.add_quantity(name, symbol(amount) / size, line, initial=self.initial.get(name))
        self.volumes[name] = size
        if (growth := self.changes.get(str(size.data))) is not None:
            self.changes[name] = ((flux or ZERO) - symbol(name) * growth) / size

    def _triggered(self) -> Iterator[Triggered]:
        for event in self.events:
            trigger, values = event.getTrigger(), {}
            for assignment in filter(_has_math, event.getListOfEventAssignments()):
                name = assignment.getVariable()
                state = symbol(f"amount({name})" if name in self.volumes else name)
                values[state] = self._formula(assignment), self.volumes.get(name, ONE)
            is_old = event.getLevel() < 3
            yield Triggered(
                TRUE & self._formula(trigger),
                values,
                is_old or trigger.getInitialValue(),
                is_old or trigger.getPersistent(),
                event.getUseValuesFromTriggerTime(),
                event.getLine(),
            )

    def read(self) -> Description:
        model, description = self.model, self.description
        for parameter in model.getListOfParameters():
            value = number(parameter.getValue()) if parameter.isSetValue() else None
            self._add(parameter.getId(), value, parameter.getLine())
        compartments = {v.getId(): v for v in model.getListOfCompartments()}
        for compartment in model.getListOfCompartments():
            size = number(compartment.getSize() if compartment.isSetSize() else 1)
            self._add(compartment.getId(), size, compartment.getLine())
        self._add_reactions()
        varies = {name: self._varies(name) for name in compartments}
        for species in model.getListOfSpecies():
            if (name := species.getCompartment()) not in compartments:
                raise Refusal(f"the unknown compartment {name!r}", species.getLine(), "Define it.")
            self._add_species(species, compartments[name], varies[name])
        for event in self._triggered():
            description.add_triggered(event)
        used = set(names_in(self.formulas))
        for name in self.unvalued.keys() & used:
            raise Refusal(f"no value for {name!r}", self.unvalued[name], "Give it one.")
        for name, line in self.lines.items():
            if not description.defines(name):
                raise Refusal(f"a formula for the unknown name {name!r}", line, "Define it.")
        for name, change in self.changes.items():
            if rate_name(name) in used:
                description.add_quantity(
                    rate_name(name), self._with_history(name, change), self.lines.get(name)
                )
        return description

    def _with_history(self, name: str, change: Expression) -> Expression:
        """Before the start, a constant history has no rate."""
        if not self.description.has_delays:
            return change
        if TIME in walk(self.initial.values()):
            construct = f"a delay, rateOf({name}) and an initial assignment that reads the time"
            raise Refusal(construct, self.lines.get(name), "Write the rate as a formula.")
        return where(apply("lt", TIME, 0), 0, change)


def describe(path: Path) -> Description:
    document = read_document(path)
    model = document.getModel()
    _refuse_unsupported(model)
    for constraint in filter(_has_math, model.getListOfConstraints()):
        message = f"The constraint on line {constraint.getLine()} of {path.name} is not checked."
        warnings.warn(message, stacklevel=4)
    return _Reader(model, model.getName() or model.getId() or path.stem).read()
