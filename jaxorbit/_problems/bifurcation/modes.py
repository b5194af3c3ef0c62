"""Telling apart the branches that leave a point at which a symmetry makes several modes critical."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from jaxorbit._backend.precision import epsilon
from jaxorbit._linalg.decompositions import singular_triplets

_Solution = TypeVar("_Solution")
# The search ends after so many tries in vain, or twice as many as there were before them.
_FEWEST_IN_VAIN = 20
_MOST_MODES = 64
_PARALLEL = 0.995


def are_parallel(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(abs(np.vdot(one, other)) > _PARALLEL * np.linalg.norm(one) * np.linalg.norm(other))


def mixtures(modes: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Random ones of these rows, of which `count` are independent.

    In every other one some entries vanish. A solve hardly ever brings a component to rest by itself,
    since it measures each by its own size.
    """
    random, basis = np.random.default_rng(0), singular_triplets(modes, False)[2][:count]
    moving = np.flatnonzero(abs(basis).max(0) > epsilon() ** 0.25 * abs(basis).max())
    for attempt in itertools.count():
        left = basis
        for entry in random.choice(moving, random.integers(1, count) * (attempt % 2)):
            left = singular_triplets(left[:, [entry]])[0][:, 1:].conj().T @ left
        shares = random.normal(size=(2, len(left)))
        mixed = (shares[0] + 1j * shares[1] if np.iscomplexobj(modes) else shares[0]) @ left
        yield np.where(abs(mixed) > epsilon() ** 0.4 * abs(mixed).max(), mixed, 0)


def each_mode_once(tries: Iterable[tuple[_Solution, np.ndarray] | None]) -> Iterator[_Solution]:
    """From solves with random starts, each with its mode or None. A mode's sign or phase is no matter."""
    known: list[np.ndarray] = []
    last = 0
    for count, found in enumerate(tries):
        if found and not any(are_parallel(found[1], mode) for mode in known):
            known.append(found[1])
            last = count
            yield found[0]
        if count - last >= max(2 * last, _FEWEST_IN_VAIN) or len(known) == _MOST_MODES:
            return
