"""The linear combinations of the state that a field conserves, and that an orbit keeps as guessed."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from scipy import linalg

from .._backend.host import Recent
from .._backend.scaled import equilibrated, svd
from .._backend.tiers import without_derivatives
from .._model.arrays import on_host
from .._model.function import Field
from .._model.precision import by_precision, epsilon, real
from .._model.state import is_traced
from .._model.survey import survey
from .._sparse.jacobian import Linearisation
from .laws import LARGEST_ORBIT_STATE, laws_of, sample_states
from .pointwise import linearised, rates

# Of a large field, at most this many laws are found.
_CANDIDATES = 8
# A coefficient this close to a multiple of the fraction is one, and rounding has blurred it.
_NEAR, _FRACTION = 1e-4, 1 / 12
# Arrays up to this size are told apart by their values: one may hold the stoichiometry.
_LARGEST_KEY = 4096
_TIMES = (0.1319, 0.7548, 4.142)

_lawless = Recent(256)


@dataclasses.dataclass(frozen=True)
class Totals:
    """One row for each. It compares by value, so that it can be part of a compiled program."""

    data: bytes
    size: int

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return np.frombuffer(self.data).reshape(-1, self.size)

    def restoring(self, x: np.ndarray, change: Any, fixed: tuple[int, ...]) -> Any:
        """A change of `x` with the totals of `change`, which may be traced, and none that is `fixed`."""
        sizes = np.where(np.isin(np.arange(self.size), fixed), 0, abs(x))
        lengths = np.linalg.norm(self.rows * sizes, axis=1)[:, None] + 1e-300
        inverse = sizes[:, None] * np.linalg.pinv(self.rows * sizes / lengths)
        return real(inverse) @ (real(self.rows / lengths) @ change)


def _hold(rows: np.ndarray, field: Field, states: np.ndarray, jacobians: list) -> bool:
    slack = by_precision(1e-11, 1e-4)
    values = np.nan_to_num(rates(field, real(_TIMES), states)).T
    noise = abs(values) + np.reshape(
        sum(abs(m) @ abs(x) for m, x in zip(jacobians, states)), (-1, 1)
    )
    holds = [abs(rows @ matrix) <= slack * (abs(rows) @ abs(matrix)) for matrix in jacobians]
    return all(map(np.all, [*holds, abs(rows @ values) <= slack * (abs(rows) @ noise)]))


def _small_laws(field: Field, x: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, list]:
    jacobians = [np.nan_to_num(linearised(field, state)[1]) for state in states]
    # A free translation makes the law a momentum, whose value is set by periodicity.
    values = svd(equilibrated(np.vstack(jacobians), real(np.ones(len(x))))[0])[1]
    if values[-1] <= 10 * len(x) * epsilon() * values[0]:
        return np.zeros((0, len(x))), jacobians
    projector = laws_of([field], x).projector
    return linalg.qr(projector.T, pivoting=True)[0].T[: round(np.trace(projector))], jacobians


def _large_laws(field: Field, x: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, list]:
    linearisation = Linearisation(field, 0.0, x)
    if not linearisation.is_exact:
        # All that is known of a dense field is whether it keeps the sum over a grid.
        points = int(np.prod(getattr(linearisation.form, "grid", ()) or len(x)))
        rows = np.kron(np.eye(len(x) // points), np.ones(points))[:_CANDIDATES]
        return rows[[_hold(row[None], field, states, []) for row in rows]], []
    jacobians = [linearisation(0.0, state) for state in states]
    matrices = [jacobian.matrix for jacobian in jacobians]
    solve = jacobians[0].shifted(1e3 * epsilon() * abs(matrices[0]).max()).solve

    def null_rows(*, left: bool) -> np.ndarray:
        rows = np.random.default_rng(0).normal(size=(_CANDIDATES, len(x)))
        for _ in range(3):
            rows = np.linalg.qr(np.nan_to_num(solve(rows, left)).T)[0].T
        sides = [matrix if left else matrix.T for matrix in matrices]
        shares = np.hstack([rows @ m / ((abs(rows) @ abs(m)).sum(0) + 1e-300) for m in sides])
        mixes, values, _ = svd(shares)
        return (mixes.T @ rows)[values < by_precision(1e-12, 1e-5) * np.sqrt(shares.size)]

    rows = null_rows(left=True)
    return rows[:0] if len(rows) and len(null_rows(left=False)) else rows, matrices


def _laws(field: Field, x: np.ndarray) -> np.ndarray:
    """In a form that does not depend on how they were found."""
    states = real(sample_states(x))
    find = _small_laws if field.size <= LARGEST_ORBIT_STATE else _large_laws
    rows, jacobians = find(field, x, states)
    if not len(rows):
        return rows
    # The nudge makes the choice among equal columns the same whatever their rounding.
    leading = linalg.qr(rows * np.linspace(1.001, 1, len(x)), pivoting=True)[2][: len(rows)]
    rows = np.linalg.solve(rows[:, np.sort(leading)], rows)
    simple = np.round(rows / _FRACTION) * _FRACTION + 0.0
    for choice in (np.where(abs(rows - simple) < _NEAR, simple, rows), rows):
        if _hold(choice, field, states, jacobians):
            return choice
    return rows[:0]


def _mark(value: Any, is_parameter: bool) -> Any:
    if isinstance(value, jax.core.Tracer) or value.size > _LARGEST_KEY:
        return None
    # A rate that is set to zero can make a law, but its other values are all alike.
    value = np.asarray(value)
    return not value if is_parameter and not value.ndim else value.tobytes()


def _key(field: Field) -> tuple:
    marks = [_mark(v, True) for v in field.leaves] + [_mark(v, False) for v in field.captured]
    return field.program, *marks


def _with_stand_ins(tree: Any, seed: int) -> Any:
    draw = lambda v: np.random.default_rng([seed, v.size]).uniform(1, 2, v.shape).astype(v.dtype)
    leaves, treedef = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        treedef,
        [
            draw(v) * v.dtype.type(1 + k % 7 / 10) if is_traced(v) else np.asarray(v)
            for k, v in enumerate(leaves)
        ],
    )


def conserved_totals(field: Field, states: Any) -> Totals | None:
    """Near the first of `states`. Where numbers are traced, only the laws that hold whatever they are."""
    kinds = survey(field)
    # Samples could miss the event or the pulse that changes a total.
    if kinds.has_events or (kinds.needs_lookout and not field.is_autonomous):
        return None
    field, states = without_derivatives((field, states)) if is_traced(field) else (field, states)
    if (key := _key(field)) in _lawless:
        return None
    draws = [_with_stand_ins((field, states), seed) for seed in range(1 + is_traced(field))]
    with on_host():
        found = [_laws(f, np.nan_to_num(x.reshape(-1, field.size)[0])) for f, x in draws if x.size]
    if not found:
        return None
    rows = found[0]
    if not len(rows) or rows.shape != found[-1].shape or not np.allclose(rows, found[-1]):
        _lawless[key] = True
        return None
    return Totals(rows.astype(float).tobytes(), field.size)
