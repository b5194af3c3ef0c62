"""The left side of the equations as a user gives it: a charge, or a mass matrix in one of three forms."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy import sparse

from jaxorbit._dynamics.function import on_flat_state
from jaxorbit._dynamics.state import Layout, as_state

# It has one key: "charge", "diagonal", "matrix", or "sparse" for values, rows and columns.
Storage: TypeAlias = dict[str, PyTree]


def _wrong_shape(found: str, layout: Layout) -> ValueError:
    size = layout.size
    return ValueError(
        f"`mass` returned {found} for a state of {layout.describe()}. Return a real matrix of shape "
        f"({size}, {size}), or its diagonal in the shape of the state."
    )


def _sparse_entries(mass: object) -> tuple[Array, Array, Array] | None:
    if sparse.issparse(mass):
        entries = sparse.coo_array(mass)
        return entries.data, entries.row, entries.col
    if type(mass).__module__.startswith("jax.experimental.sparse"):
        # It is slow to import, and only someone who has imported it gets here.
        from jax.experimental.sparse import BCOO, BCSR

        matrix = mass.to_bcoo() if isinstance(mass, BCSR) else mass
        if not isinstance(matrix, BCOO) or matrix.n_sparse != matrix.ndim:
            raise ValueError("A sparse `mass` of JAX must be a BCOO or BCSR with no other axes.")
        return matrix.data, matrix.indices[:, 0], matrix.indices[:, -1]
    return None


def _mass(mass: PyTree, layout: Layout, dtype: np.dtype) -> Storage:
    square = layout.size, layout.size
    if (entries := _sparse_entries(mass)) is not None:
        if mass.shape != square or np.iscomplexobj(entries[0]):
            raise _wrong_shape(f"a sparse matrix of shape {mass.shape}", layout)
        return {"sparse": (jnp.asarray(entries[0], dtype), *map(jnp.asarray, entries[1:]))}
    leaves = jax.tree.leaves(as_state(mass))
    shapes = tuple(leaf.shape for leaf in leaves)
    if not any(map(jnp.iscomplexobj, leaves)):
        if shapes in ((square,), ((layout.size,),) * layout.size) and shapes != layout.shapes:
            return {"matrix": jnp.asarray(leaves[0] if len(leaves) == 1 else leaves, dtype)}
        if shapes == layout.shapes:
            # A real mass weighs both parts of a complex entry.
            both = [v * (1 + 1j) if c else v for v, c in zip(leaves, layout.is_complex)]
            return {"diagonal": jnp.asarray(layout.flatten(both), dtype)}
        if shapes == ((layout.size,),) or (shapes == ((),) and layout.size == 1):
            return {"diagonal": jnp.asarray(leaves[0], dtype).reshape(-1)}
    found = " and ".join(f"shape {leaf.shape} of {leaf.dtype}" for leaf in leaves[:3])
    raise _wrong_shape(found or "nothing", layout)


def trace_storage(system: Callable, layout: Layout, t: Array, x: Array) -> Storage:
    mass, charge = (getattr(system, name, None) for name in ("mass", "charge"))
    if (mass is None) == (charge is None):
        has = "neither `mass` nor `charge`" if mass is None else "both `mass` and `charge`"
        raise ValueError(
            f"The ImplicitSystem has {has}. Define one: `mass(t, x)` for M x' = f, or `charge(t, x)` "
            "for d/dt q = f. Give a parameter that has one of these names another."
        )
    if charge is None:
        return _mass(mass(t, layout.unflatten(x)) if callable(mass) else mass, layout, x.dtype)
    if not callable(charge):
        raise ValueError(
            "`charge` must be a method `(t, x)` that returns the charges of the state."
        )
    return {"charge": on_flat_state("charge", "charge(t, x)", layout, lambda y: charge(t, y), x)}


def mass_times(storage: Storage, vector: Array) -> Array:
    """For any form but a charge."""
    if "diagonal" in storage:
        return storage["diagonal"] * vector
    if "matrix" in storage:
        return jnp.matmul(storage["matrix"], vector, precision="highest")
    values, rows, columns = storage["sparse"]
    # JAX pads a sparse matrix with entries that lie outside it.
    terms = values * jnp.asarray(vector).at[columns].get(mode="fill", fill_value=0)
    return jnp.zeros_like(vector).at[rows].add(terms, mode="drop")
