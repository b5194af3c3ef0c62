"""Conserved totals. They are sums of charges, and so need not be linear in the state."""

import dataclasses

import jax
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import real
from jaxorbit._dynamics.total_search import conserved_totals, totals_of_batch
from jaxorbit._dynamics.totals import Totals
from jaxorbit._implicit.dynamics import ImplicitDynamics
from jaxorbit._implicit.storage import mass_times
from jaxorbit._linalg.dense import matmul
from jaxorbit._problems.orbit.shooting.conservation import kept_weights, law_field, total_changes
from jaxorbit._problems.orbit.shooting.problem import Problem


def gained_charges(field: ImplicitDynamics, origin: Array, x: Array) -> Array:
    if not field.has_charge:
        return mass_times(field.sides(0, origin)[1], x - origin)
    return field.sides(0, x)[1]["charge"] - field.sides(0, origin)[1]["charge"]


def _of_charges(field: ImplicitDynamics, found: Totals | None) -> Totals | None:
    """A mass that varies has no charges, and a reset need not keep any."""
    if found is None or field.has_resets or not (field.has_charge or field.has_constant_mass):
        return None
    return dataclasses.replace(found, are_certain=True)


@conserved_totals.register(ImplicitDynamics)
def _conserved_totals(field: ImplicitDynamics, x: Array) -> Totals | None:
    return _of_charges(field, conserved_totals(field.right_side(), x))


@totals_of_batch.register(ImplicitDynamics)
def _totals_of_batch(fields: ImplicitDynamics, states: Array) -> Totals | None:
    return _of_charges(fields, totals_of_batch(fields.right_side(), states))


@total_changes.register(ImplicitDynamics)
@Kernel
def _total_changes(field: ImplicitDynamics, weights: Array, origin: Array, x: Array) -> tuple:
    changes = lambda x: (matmul(weights, gained_charges(field, origin, x)),) * 2
    return jax.jacrev(changes, has_aux=True)(x)[::-1]


@kept_weights.register(ImplicitDynamics)
def _kept_weights(problem: Problem, *_: object) -> Array:
    assert problem.formulation.totals is not None
    return xp.asarray(real(problem.formulation.totals.rows))


law_field.register(ImplicitDynamics, ImplicitDynamics.right_side)
