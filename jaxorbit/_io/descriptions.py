"""The static parts of an orbit as JSON, and back. Only names from fixed lists are looked up."""

from typing import Any

import diffrax
import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxorbit import systems
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Skeleton, leaf_names, number_positions
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.system import System
from jaxorbit._problems.orbit.shooting.problem import Formulation
from jaxorbit._propagation.ode import is_stiff_default, propagator_for, stiff_propagator
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.runge_kutta.scheme import Butcher5

_SOLVERS = {
    name: getattr(diffrax, name)
    for name in """Bosh3 Dopri5 Dopri8 Euler Heun ImplicitEuler Kvaerno3 Kvaerno4 Kvaerno5
    Midpoint Ralston Tsit5""".split()  # noqa: SIM905
} | {"Butcher5": Butcher5}
# A file that names a solver with a memory holds an orbit of the method that starts that solver.
_RAN_AS = {"LeapfrogMidpoint": "Euler", "ReversibleHeun": "Heun"}
_MOST_HALVINGS = 8


def describe_method(propagator: Propagator) -> dict:
    if is_stiff_default(propagator):
        # A reader that knows no "scheme" then takes an implicit one that it does know.
        return {"solver": "Kvaerno5", "steps": None, "scheme": "Radau9"}
    solver, halvings = propagator.solver, 0
    while type(solver) is diffrax.HalfSolver:
        solver, halvings = solver.solver, halvings + 1
    name = type(solver).__name__
    if _SOLVERS.get(name) is not type(solver):
        return {"solver": None, "steps": None}
    return {"solver": name, "steps": propagator.steps} | (
        {"halvings": halvings} if halvings else {}
    )


def method_from(description: dict, field: Dynamics) -> Propagator:
    """A solver of the user's own is replaced by the default, on a fitted mesh."""
    if description.get("scheme") == "Radau9":
        return stiff_propagator(field)
    name = description["solver"]
    solver: Any = None if name is None else _SOLVERS[_RAN_AS.get(name, name)]()
    for _ in range(min(description.get("halvings", 0), _MOST_HALVINGS)):
        solver = diffrax.HalfSolver(solver)
    return propagator_for(field, solver, description["steps"])


def describe_formulation(formulation: Formulation) -> dict:
    names = ("fixed", "period", "free_system", "free_symmetry", "closure_points", "splits_segments")
    return {name: getattr(formulation, name) for name in names}


def formulation_from(description: dict, propagator: Propagator) -> Formulation:
    slots = {
        name: tuple(Slot(*s) for s in description[name])
        for name in ("free_system", "free_symmetry")
    }
    fields: dict = description | slots | {"fixed": tuple(description["fixed"])}
    return Formulation(propagator, **fields)


def describe_layout(layout: Layout) -> dict:
    def of_node(node: PyTree) -> object:
        if node is None or isinstance(node, int):
            return node
        if type(node) is dict and all(isinstance(key, str) for key in node):
            return {"dict": {key: of_node(value) for key, value in node.items()}}
        if type(node) in (list, tuple):
            return {type(node).__name__: list(map(of_node, node))}
        return {"class": type(node).__name__}

    tree = layout.treedef.unflatten(range(len(layout.shapes)))
    return {"tree": of_node(tree), "shapes": layout.shapes, "complex": layout.is_complex}


def layout_from(description: dict, state: PyTree) -> Layout:
    """`state`, if given, supplies the structure. It is needed if that has classes of its own."""

    def node_from(node: object) -> PyTree:
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "class":
            raise LookupError(f"its states are of class {content}. Pass any such state as `state=`")
        if kind == "dict":
            return {key: node_from(value) for key, value in content.items()}
        return {"list": list, "tuple": tuple}[kind](map(node_from, content))

    treedef: PyTreeDef = jax.tree.structure(
        node_from(description["tree"]) if state is None else state
    )
    shapes = tuple(map(tuple, description["shapes"]))
    if treedef.num_leaves != len(shapes):
        raise LookupError(
            f"its states have {len(shapes)} arrays, and `state` has {treedef.num_leaves}"
        )
    return Layout(treedef, shapes, tuple(description["complex"]))


def describe_owner(skeleton: Skeleton) -> dict:
    """A system or symmetry: its name, and where its saved numbers go."""
    positions = number_positions(skeleton)
    owner = skeleton.build([0.0] * len(positions))
    paths = leaf_names(owner)
    name = getattr(owner, "__name__", type(owner).__name__)
    built_in = name in systems.__all__ and type(owner) is getattr(systems, name)
    return {
        "name": name,
        "built_in": built_in,
        "parameters": [paths[position] for position in positions],
        "settings": {"modes": owner.modes} if built_in and hasattr(owner, "modes") else {},
    }


def built_in_from(description: dict) -> System | None:
    if not description["built_in"] or description["name"] not in systems.__all__:
        return None
    return getattr(systems, description["name"])(**description["settings"])
