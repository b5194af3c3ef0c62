"""The Jacobian of a large field at any point, in the best form that the field allows."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._backend.host import Recent
from .._model.function import Field
from .._model.precision import by_precision
from .._model.program import equations
from .matrices import Band, DiagonalPart, Fourier, Jacobian, SparseJacobian
from .pattern import Pattern, find_pattern
from .products import Products

# The most components for which an n x n array is formed.
DENSE_LIMIT = 512
_DIAGONAL_PROBES = 20
_POWER_STEPS = 12
# Of a dense Jacobian, the entries above this share of their row may still be few.
_STRONG_SHARE = 3e-3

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


class Linearisation:
    """Call it with `(t, x)` for the Jacobian. Its form is chosen near the point that it is made at.

    A sparse form may lack entries that vanish there. That can slow an iteration, but changes no
    result, as long as residuals come from `products`.
    """

    def __init__(self, field: Field, t: float, x: np.ndarray) -> None:
        self.products = Products(field)
        # Entries that vanish at a special state, such as zero, show at one nearby.
        near = x + np.where(x < 0, -1, 1) * 1e-2 * _generic(len(x))[0] * _sizes(x)
        product = functools.partial(self.products.at_point, t + 0.0137, near)
        self.form: Any = _patterns.get(field.program)
        if self.form is None or not _fits(self.form, product, len(x)):
            self.form = _patterns[field.program] = _form(field, product)

    @property
    def is_exact(self) -> bool:
        return isinstance(self.form, _Sparsity) and self.form.is_whole

    def __call__(self, t: float, x: np.ndarray) -> Jacobian:
        product = functools.partial(self.products.at_point, t, x)
        if isinstance(self.form, Fourier):
            return _fitted_diagonal(product, len(x), self.form)[0]
        return self.form.jacobian(product)


def _sizes(x: np.ndarray) -> np.ndarray:
    return np.where(x != 0, abs(x), abs(x).max() or 1)


def _fits(form: _Sparsity | Fourier, product: functools.partial, size: int) -> bool:
    """Whether a pattern found earlier still holds, now that the field has other numbers."""
    if isinstance(form, Fourier) or not form.is_whole:
        return True
    matrix, vector = form.jacobian(product).matrix, _generic(size)
    slack = by_precision(1e-10, 1e-4) * (abs(matrix) @ vector[0])
    return not np.any(abs(matrix @ vector[0] - product(vector)[0]) > slack)


def _form(field: Field, product: functools.partial) -> _Sparsity | Fourier:
    size = field.size
    pattern = find_pattern(product, size)
    if pattern is None and size <= DENSE_LIMIT:
        pattern = Pattern(*np.divmod(np.arange(size**2), size), np.arange(size))
    if pattern is not None:
        return _Sparsity(pattern, Band.of(pattern), True)
    lengths = {e.params.get("fft_lengths", ()) for e in equations(field.program.jaxpr)}
    grids = sorted({(), (size,)} | {tuple(g) for g in lengths if size % math.prod(g) == 0})
    left = {b: _fitted_diagonal(product, size, b)[1] for b in map(Fourier, grids)}
    basis = min(left, key=left.__getitem__)
    if (pattern := find_pattern(product, size, _STRONG_SHARE)) is None:
        return basis
    strong, probes = _Sparsity(pattern, Band.of(pattern), False), _signs(size)
    images = product(probes)
    missed = np.linalg.norm(images - probes @ strong.jacobian(product).matrix.T)
    return strong if missed < left[basis] * np.linalg.norm(images) else basis


def fastest_rate(products: Products, t: float, x: np.ndarray) -> float:
    """About the largest modulus of the Jacobian's eigenvalues, by the power method."""
    vector, growths = np.random.default_rng(3).normal(size=(1, len(x))), []
    for _ in range(_POWER_STEPS):
        vector = products.at_point(t, x, vector / np.linalg.norm(vector))
        growths.append(np.linalg.norm(vector))
    # Over several steps, since those of a complex pair take turns.
    rate = np.exp(np.mean(np.log(growths[-4:])))
    return float(rate) if np.isfinite(rate) else 0.0
