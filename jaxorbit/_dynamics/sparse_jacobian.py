"""The Jacobian of a large field at any point, in the best form that the field allows."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.host import Recent
from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._backend.primitives import equations
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.products import POINTS, Products
from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix
from jaxorbit._linalg.sparse.matrices import Band, DiagonalPart, Fourier, Jacobian, SparseJacobian
from jaxorbit._linalg.sparse.pattern import Pattern, find_pattern, merged

# The most components for which an n x n array is formed.
DENSE_LIMIT = 512
_DIAGONAL_PROBES = 20
_POWER_STEPS = 12
# Of a dense Jacobian, the entries above one of these shares of their row may still be few.
_STRONG_SHARES = 3e-3, 1e-1
# A stand-in for it is chosen anew once what it leaves out has changed by this factor.
_DRIFT = 10

_patterns = Recent(32)


class _Sparsity(NamedTuple):
    pattern: Pattern
    band: Band
    # If not, it holds only the strong entries: diffusion, say, without a weak coupling to the mean.
    is_whole: bool

    def jacobian(self, product: functools.partial) -> SparseJacobian:
        return SparseJacobian(self.pattern, self.band, self.pattern.entries(product))


def _generic(size: int, count: int = 1) -> np.ndarray:
    return np.random.default_rng(1).uniform(0.5, 1.5, (count, size))


def _signs(size: int) -> np.ndarray:
    return np.random.default_rng(2).choice([-1.0, 1.0], (_DIAGONAL_PROBES, size))


def _fitted_diagonal(product: functools.partial, size: int, basis: Fourier) -> tuple:
    """The diagonal in `basis` that best explains some products, and the share that it leaves."""
    probes = _signs(size)
    given, images = basis(probes), basis(product(probes))
    values = (images * given.conj()).sum(0) / (abs(given) ** 2).sum(0)
    left = np.linalg.norm(images - values * given) / np.linalg.norm(images)
    return DiagonalPart(basis, values), left


class _Choice(NamedTuple):
    form: _Sparsity | Fourier
    # Unless it is exact: the Jacobian's `_left_out` and `_reach` when it was chosen.
    left: float = 0.0
    reach: int = 0

    @property
    def is_exact(self) -> bool:
        return isinstance(self.form, _Sparsity) and self.form.is_whole


class Linearisation:
    """Call it with `(t, x)` for the Jacobian. Its form is checked at the point that it is made at.

    Elsewhere a sparse form may lack entries. That can slow an iteration, but changes no result, as
    long as residuals come from `products`.
    """

    def __init__(self, field: Dynamics, t: float, x: np.ndarray) -> None:
        self.products = Products(field)
        # Entries that vanish at a special state, such as zero, show at one nearby.
        near = x + np.where(x < 0, -1, 1) * 1e-2 * _generic(len(x))[0] * _sizes(x)
        beside = functools.partial(self.products.at_point, t + 0.0137, near)
        here = functools.partial(self.products.at_point, float(t), x)
        if not np.isfinite(beside(_generic(len(x)))).all():
            beside = here
        choice = _patterns.get(field.program)
        if choice is None or not _fits(choice, beside, x):
            choice = _choose(field, beside, choice)
        # Others show only at the point itself, as behind a narrow gate.
        if choice.is_exact and not _fits(choice, here, x):
            choice = _choose(field, here, choice)
        _patterns[field.program] = choice
        self.form, self.is_exact = choice.form, choice.is_exact

    def __call__(self, t: float, x: np.ndarray) -> Jacobian:
        product = functools.partial(self.products.at_point, t, x)
        if isinstance(self.form, Fourier):
            return _fitted_diagonal(product, len(x), self.form)[0]
        return self.form.jacobian(product)

    def times(self, x: np.ndarray, rows: np.ndarray, transposed: bool) -> np.ndarray:
        if not transposed:
            return self.products.at_point(0.0, x, rows)
        place = np.zeros(POINTS), np.tile(x, (POINTS, 1))
        return self.products.pull(*place, np.repeat(rows[:, None], POINTS, 1))[:, 0]


@by_kind()
def linearisation_of(field: Dynamics, t: float, x: np.ndarray) -> Linearisation:
    return Linearisation(field, t, x)


def _sizes(x: np.ndarray) -> np.ndarray:
    return np.where(x != 0, abs(x), abs(x).max() or 1)


def _left_out(form: _Sparsity | Fourier, product: functools.partial, size: int) -> float:
    if isinstance(form, Fourier):
        return _fitted_diagonal(product, size, form)[1]
    probes = _signs(size)
    images = product(probes)
    missed = images - probes @ form.jacobian(product).matrix.T
    return float(np.linalg.norm(missed) / np.linalg.norm(images))


def _reach(product: functools.partial, size: int) -> int:
    """How many rates read the middle component, up to a half of all."""
    return min(int(np.count_nonzero(product(np.eye(1, size, size // 2)))), size // 2)


def _fits(choice: _Choice, product: functools.partial, x: np.ndarray) -> bool:
    """Whether a form that was chosen elsewhere, or for other parameters, holds for `product`."""
    if isinstance(choice.form, Fourier) or not choice.is_exact:
        left = _left_out(choice.form, product, len(x))
        now, before = (np.maximum(share, epsilon() ** 0.5) for share in (left, choice.left))
        has_thinned = _reach(product, len(x)) < choice.reach
        return bool(before / _DRIFT <= now <= before * _DRIFT) and not has_thinned
    # In the state's own units too, since an entry may be tiny only because its component is huge.
    vectors = _generic(len(x), 2) * np.stack([np.ones(len(x)), _sizes(x)])
    matrix = choice.form.jacobian(product).matrix
    slack = by_precision(1e-10, 1e-4) * (abs(matrix) @ vectors.T)
    return not np.any(abs(matrix @ vectors.T - product(vectors).T) > slack)


def _choose(field: Dynamics, product: functools.partial, earlier: _Choice | None) -> _Choice:
    size = field.size
    pattern = find_pattern(product, size)
    if pattern and earlier and isinstance(earlier.form, _Sparsity) and earlier.is_exact:
        # Otherwise two points with patterns of their own would take turns.
        pattern = merged(pattern, earlier.form.pattern) or pattern
    if pattern is None and size <= DENSE_LIMIT:
        pattern = Pattern(*np.divmod(np.arange(size**2), size), np.arange(size))
    if pattern is not None:
        return _Choice(_Sparsity(pattern, Band.of(pattern), True))
    lengths = {e.params.get("fft_lengths", ()) for e in equations(field.program.jaxpr)}
    grids = sorted({(), (size,)} | {tuple(g) for g in lengths if size % math.prod(g) == 0})
    forms: list[_Sparsity | Fourier] = [Fourier(grid) for grid in grids]
    strong = (find_pattern(product, size, share) for share in _STRONG_SHARES)
    if (pattern := next(filter(None, strong), None)) is not None:
        forms.append(_Sparsity(pattern, Band.of(pattern), False))
    choices = (_Choice(form, _left_out(form, product, size)) for form in forms)
    return min(choices, key=lambda choice: choice.left)._replace(reach=_reach(product, size))


def fastest_rate(products: Products, t: float, x: np.ndarray) -> float:
    """About the largest modulus of the Jacobian's eigenvalues, by the power method."""
    vector, growths = np.random.default_rng(3).normal(size=(1, len(x))), []
    for _ in range(_POWER_STEPS):
        vector = products.at_point(t, x, vector / np.linalg.norm(vector))
        growths.append(np.linalg.norm(vector))
    # Over several steps, since those of a complex pair take turns.
    rate = np.exp(np.mean(np.log(growths[-4:])))
    return float(rate) if np.isfinite(rate) else 0.0


def large_jacobian(field: Dynamics, x: np.ndarray) -> LargeMatrix:
    linearisation, nothing = linearisation_of(field, 0.0, x), np.zeros((0, len(x)))
    return LargeMatrix(linearisation, x, linearisation(0.0, x), nothing.T, nothing)
