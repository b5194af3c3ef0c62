"""The one implicit derivative: a solution as a function of what it was solved for."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxorbit._backend.control import always_jit
from jaxorbit._backend.precision import usual_promotion
from jaxorbit._backend.tangents import hold_unless, is_perturbed, zero_tangent, zero_unless
from jaxorbit._backend.values import is_traced


class Root(Protocol):
    """A solution that was found without derivatives, as a pytree."""

    @property
    def unknowns(self) -> PyTree: ...

    @property
    def found(self) -> Array: ...

    def change(self, given: PyTree, unknowns: PyTree, tangent: PyTree) -> PyTree:
        """That of the `unknowns` which keeps the residual at zero, as `given` moves by `tangent`.

        It is linear in `tangent`, most of whose leaves are symbolic zeros. Higher derivatives are
        those of this function by `given` and `unknowns`.
        """


@jax.custom_jvp
def as_solution(given: PyTree, root: Root) -> PyTree:
    """The unknowns of `root`, which `given` determines. A failure has a derivative of zero."""
    return root.unknowns


@usual_promotion
def _as_solution_jvp(primals: tuple[PyTree, Root], tangents: tuple) -> tuple[PyTree, PyTree]:
    given, root, tangent = *primals, tangents[0]
    unknowns, found = as_solution(given, root), root.found
    if not moving_places(tangent) or not (is_traced(found) or found):
        return unknowns, jax.tree.map(zero_tangent, unknowns)
    if not is_traced(found):
        return unknowns, root.change(given, unknowns, tangent)
    # Gating what goes in and what comes out keeps a failed lane's NaN from the other lanes.
    given, held = hold_unless(found, (given, unknowns))
    change = root.change(given, held, zero_unless(found, tangent))
    return unknowns, jax.tree.map(lambda leaf: jnp.where(found, leaf, 0), change)


as_solution.defjvp(_as_solution_jvp, symbolic_zeros=True)


def moving_places(tangent: PyTree) -> tuple[int, ...]:
    """Those of the leaves that are being differentiated."""
    return tuple(place for place, leaf in enumerate(jax.tree.leaves(tangent)) if is_perturbed(leaf))


def moving_leaves(tangent: PyTree) -> list[Array]:
    return list(filter(is_perturbed, jax.tree.leaves(tangent)))


@always_jit
@usual_promotion
def times_tangents(matrix: Array, leaves: list[Array], like: PyTree) -> PyTree:
    """A change shaped `like` the unknowns, from their derivative by the flattened `leaves`."""
    flat = jnp.concatenate([leaf.ravel() for leaf in leaves], dtype=matrix.dtype)
    return ravel_pytree(like)[1](jnp.matmul(matrix, flat, precision="highest"))


def as_vector(tree: PyTree, places: tuple[int, ...]) -> tuple[Array, Callable[[Array], PyTree]]:
    """The leaves at these `places`, flattened; and the tree as a function of that vector."""
    leaves, treedef = jax.tree.flatten(tree)
    vector, unravel = ravel_pytree([leaves[place] for place in places])

    def rebuilt(vector: Array) -> PyTree:
        changed = dict(zip(places, unravel(vector)))
        return jax.tree.unflatten(
            treedef, [changed.get(place, leaf) for place, leaf in enumerate(leaves)]
        )

    return vector, rebuilt
