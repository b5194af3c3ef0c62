"""The weights of the linear laws that one field keeps near one state. For the host."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.laws import (
    LARGEST_ORBIT_STATE,
    column_units,
    laws_of_rates,
    sample_states,
    sampled_rates,
    timed_rates,
)
from jaxorbit._dynamics.pointwise import linearised
from jaxorbit._dynamics.sparse_jacobian import linearisation_of
from jaxorbit._linalg.scaled import equilibrated, svd

# Of a large field, at most this many laws are found.
_CANDIDATES = 8
# A coefficient this close to a multiple of the fraction is one, and rounding has blurred it.
_NEAR, _FRACTION = 1e-4, 1 / 12


def _holds(row: np.ndarray, values: np.ndarray, states: np.ndarray, jacobians: list) -> bool:
    """`values` are rates near the `states`, as columns."""
    slack = by_precision(1e-11, 1e-4)
    noise = abs(values) + np.reshape(
        sum(abs(m) @ abs(x) for m, x in zip(jacobians, states)), (-1, 1)
    )
    holds = [abs(row @ matrix) <= slack * (abs(row) @ abs(matrix)) for matrix in jacobians]
    return all(map(np.all, [*holds, abs(row @ values) <= slack * (abs(row) @ noise)]))


def _readings(row: np.ndarray, jacobians: list) -> Iterator[np.ndarray]:
    """What a `row` that rounding has blurred may stand for, the simplest first."""
    simple = np.round(row / _FRACTION) * _FRACTION + 0.0
    is_simple = abs(row - simple) < _NEAR
    yield (rounded := np.where(is_simple, simple, row))
    if jacobians and not is_simple.all() and len(row) <= LARGEST_ORBIT_STATE:
        # The other weights were found beside the fastest rates. Among their own they are sharper.
        slopes = np.hstack(jacobians)
        sizes = abs(rounded) @ abs(slopes)
        slopes = np.divide(slopes, sizes, out=np.zeros_like(slopes), where=sizes > 0)
        rounded = rounded.copy()
        rounded[~is_simple] -= np.linalg.lstsq(slopes[~is_simple].T, rounded @ slopes, None)[0]
        yield rounded
    yield row


def _without_momenta(rows: np.ndarray, jacobians: list) -> np.ndarray:
    """A momentum is the rate of another sum of components, so periodicity sets its value."""
    slopes = np.hstack(jacobians)
    scaled, _, columns = equilibrated(slopes, column_units(slopes))
    _, values, right = svd(scaled)
    right = right[values > 10 * len(values) * epsilon() * values[0]]
    weights = np.tile(rows, len(jacobians)) * np.where(slopes.any(0), columns, 1)
    lengths = np.linalg.norm(weights, axis=1)[:, None]
    mixes, sines, _ = svd((weights - weights @ right.T @ right) / lengths)
    momenta = (mixes / lengths).T[sines < 1e3 * epsilon()]
    return linalg.null_space(momenta).T @ rows if len(momenta) else rows


def _small_laws(field: Dynamics, x: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, list]:
    projector = laws_of_rates(sampled_rates(field, states), x).projector
    rows = linalg.qr(projector.T, pivoting=True)[0].T[: round(np.trace(projector))]
    if not len(rows):
        return rows, []
    jacobians = [np.nan_to_num(linearised(field, state)[1]) for state in states]
    # Where there is a momentum, there is a direction in which the whole may be moved.
    values = svd(equilibrated(np.vstack(jacobians), real(np.ones(len(x))))[0])[1]
    may_translate = values[-1] <= 10 * len(x) * epsilon() * values[0]
    return _without_momenta(rows, jacobians) if may_translate else rows, jacobians


def _large_laws(field: Dynamics, x: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, list]:
    linearisation = linearisation_of(field, 0.0, x)
    if not linearisation.is_exact:
        # All that is known of a dense field is whether it keeps the sum over a grid.
        points = int(np.prod(getattr(linearisation.form, "grid", ()) or len(x)))
        rows = np.kron(np.eye(len(x) // points), np.ones(points))[:_CANDIDATES]
        values = np.nan_to_num(timed_rates(field, states)).T
        return rows[[_holds(row, values, states, []) for row in rows]], []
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
    if len(rows) and len(translations := null_rows(left=False)):
        # No translation changes a momentum, and one that changes a total shows it to be none.
        mixes, cosines, _ = svd(rows @ translations.T)
        rows = mixes.T[cosines > epsilon() ** 0.25] @ rows
    return rows, matrices


def reduced(rows: np.ndarray) -> np.ndarray:
    """Rows with the same span, in a form that does not depend on how they were found."""
    # The nudge makes the choice among equal columns the same whatever their rounding.
    nudged = rows * np.linspace(1.001, 1, rows.shape[1])
    leading = linalg.qr(nudged, pivoting=True)[2][: len(rows)]
    return np.linalg.solve(rows[:, np.sort(leading)], rows)


def laws_near(field: Dynamics, x: np.ndarray) -> np.ndarray:
    """One row for each, `reduced`."""
    states = real(sample_states(x))
    find = _small_laws if field.size <= LARGEST_ORBIT_STATE else _large_laws
    rows, jacobians = find(field, x, states)
    if not len(rows):
        return rows
    values = np.nan_to_num(timed_rates(field, states)).T
    holds = functools.partial(_holds, values=values, states=states, jacobians=jacobians)
    laws = (next(filter(holds, _readings(row, jacobians)), None) for row in reduced(rows))
    return np.reshape([law for law in laws if law is not None], (-1, len(x)))
