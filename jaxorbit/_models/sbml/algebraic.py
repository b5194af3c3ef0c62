"""Which variable each algebraic rule of SBML determines. The file does not say."""

from collections.abc import Collection, Mapping, Sequence

import libsbml
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxorbit._models.expression import Expression, names_in
from jaxorbit._models.refusal import Refusal


def _variables(model: libsbml.Model) -> set[str]:
    """Those that are not constant, and that no reaction changes."""
    reactions = model.getListOfReactions()
    references = [v for r in reactions for v in (*r.getListOfReactants(), *r.getListOfProducts())]
    reacting = {reference.getSpecies() for reference in references}
    species = [
        v for v in model.getListOfSpecies() if v.getBoundaryCondition() or v.getId() not in reacting
    ]
    others = [*model.getListOfParameters(), *model.getListOfCompartments()]
    others += references if model.getLevel() > 2 else []
    return {v.getId() for v in (*species, *others) if v.isSetId() and not v.getConstant()}


def _read_through(formula: Expression, assigned: Mapping[str, Expression]) -> list[str]:
    names = names_in([formula])
    for name in names:
        names += [
            v for v in names_in([assigned[name]] if name in assigned else []) if v not in names
        ]
    return names


def determined_variables(
    model: libsbml.Model,
    rules: Sequence[tuple[Expression, int]],
    assigned: Mapping[str, Expression],
    taken: Collection[str],
) -> dict[str, Expression]:
    """The rule of each. `rules` come with their lines, and the `taken` have a rate or an event."""
    if not rules:
        return {}
    free = _variables(model) - {*assigned, *taken}
    read = [[v for v in _read_through(formula, assigned) if v in free] for formula, _ in rules]
    names = sorted({name for own in read for name in own})
    graph = sparse.csr_array(np.array([[name in own for name in [*names, ""]] for own in read]))
    chosen = csgraph.maximum_bipartite_matching(graph, "column").tolist()
    for (_, line), own, place in zip(rules, read, chosen):
        if place < 0:
            remedy = "Make a variable in it non-constant, with no other rule, reaction or event."
            raise Refusal("an algebraic rule that has no variable left to determine", line, remedy)
        if spare := [name for name in own if names.index(name) not in chosen]:
            construct = f"an algebraic rule that could determine {names[place]!r} or {spare[0]!r}"
            raise Refusal(construct, line, "Make one of them constant.")
    return {names[place]: formula for (formula, _), place in zip(rules, chosen)}
