"""Linear solves with a large Jacobian, by projecting it on a Krylov subspace at each node.

In those bases it is the Jacobian of a small shooting problem, which is condensed, damped and judged
like any other. The bases grow by what the projected solution leaves of the true residual, so they
come to hold the directions that the flow does not damp.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from jaxorbit._linalg.krylov import MOST_VECTORS, extended
from jaxorbit._problems.orbit.shooting.condense import Condensed, condense, correct, pseudoinverse
from jaxorbit._problems.orbit.shooting.large_jacobian import LargeJacobian
from jaxorbit._problems.orbit.shooting.problem import Unknowns
from jaxorbit._problems.orbit.shooting.residual import Jacobian, Residual

# The most numbers in all of the bases.
_MOST_NUMBERS = 2**25


class KrylovSolution(NamedTuple):
    change: Unknowns
    # What it leaves of the residual: within the bases, and then the length of the rest.
    unexplained: np.ndarray
    condensed: Condensed
    inverse: np.ndarray
    has_converged: bool


class Subspace:
    """For a Jacobian in units in which plain lengths are the measure. The start holds `fixed`."""

    def __init__(self, jacobian: LargeJacobian, fixed: tuple[int, ...] = ()) -> None:
        self.jacobian, self.fixed = jacobian, fixed
        count, size, scalars = jacobian.end_by_scalars.shape
        self.most = min(MOST_VECTORS, _MOST_NUMBERS // (count * size))
        # The bases at the nodes and, last, at the end; and the images of all but that one.
        self.bases = [np.zeros((0, size))] * (count + 1)
        self.images, self.targets = self.bases[:-1], self.bases[0]
        for index in fixed:
            self._add(np.eye(1, size, index)[0], np.zeros((count, size)))
        for column in range(scalars):
            gaps = jacobian.end_by_scalars[..., column].copy()
            gaps[-1] -= jacobian.target_by_scalars[:, column]
            self.include(gaps)

    def _add(self, first: np.ndarray, gaps: np.ndarray, *, sweeps: bool = True) -> None:
        """One more vector in each basis. If it `sweeps`, each gap is carried on to the next."""
        direction, target = first, self.jacobian.target
        for k, gap in enumerate(gaps):
            self.bases[k] = basis = extended(self.bases[k], direction)
            image = self.jacobian.push(k, basis[-1:]) if basis[-1].any() else basis[-1:]
            self.images[k] = np.vstack([self.images[k], image])
            direction = gap + sweeps * (basis @ direction) @ self.images[k]
        if target is None:
            self.bases[-1] = self.targets = self.bases[0]
        else:
            self.targets = np.vstack([self.targets, target[0](self.bases[0][-1:])])
            self.bases[-1] = extended(self.bases[-1], self.targets[-1])

    def _at_start(self, gap: np.ndarray) -> np.ndarray:
        """The change of the start that moves its target by `gap`."""
        if (target := self.jacobian.target) is None:
            return gap
        products = (lambda v, product=product: product(v[None])[0] for product in target)
        operator = linalg.LinearOperator((len(gap),) * 2, *products, dtype=gap.dtype)
        return linalg.lsqr(operator, gap, atol=1e-8, btol=1e-8, iter_lim=MOST_VECTORS)[0]

    def include(self, gaps: np.ndarray) -> None:
        self._add(self._at_start(gaps[-1]), gaps, sweeps=False)

    def projected(self) -> Jacobian:
        jacobian, ends = self.jacobian, self.bases[1:]
        is_void = ~ends[-1].any(1)
        by_start = ends[-1] @ self.targets.T + np.diag(is_void)
        return Jacobian(
            np.stack([end @ images.T for end, images in zip(ends, self.images)]),
            np.stack([end @ block for end, block in zip(ends, jacobian.end_by_scalars)]),
            np.hstack([by_start, ends[-1] @ jacobian.target_by_scalars]),
            np.stack(
                [jacobian.conditions_by_nodes[:, k] @ v.T for k, v in enumerate(self.bases[:-1])], 1
            ),
            jacobian.conditions_by_scalars,
        )

    def coordinates(self, value: Residual) -> Residual:
        return value._replace(
            gaps=np.stack([v @ gap for v, gap in zip(self.bases[1:], value.gaps)])
        )

    def lifted(self, change: Unknowns) -> Unknowns:
        """`change` may be from a time when the bases were shorter."""
        nodes = np.stack([y @ basis[: len(y)] for y, basis in zip(change.nodes, self.bases)])
        nodes[0, list(self.fixed)] = 0
        return change._replace(nodes=nodes)

    def _outside(self, value: Residual, change: Unknowns) -> np.ndarray:
        """What the gaps come to after `change`, less the part within the bases."""
        gaps = value.gaps + self.jacobian.end_by_scalars @ change.scalars
        gaps += np.stack([y @ images for y, images in zip(change.nodes, self.images)])
        gaps[-1] -= self.jacobian.target_by_scalars @ change.scalars
        return np.stack([gap - (basis @ gap) @ basis for gap, basis in zip(gaps, self.bases[1:])])

    def correct(self, value: Residual, share: float) -> KrylovSolution:
        """The least-squares change, which leaves at most this `share` of `value` outside the bases."""
        self.include(value.gaps)
        allowed, in_use = share * np.linalg.norm(np.append(*value)), np.ones(len(value.gaps), bool)
        while True:
            count = len(self.bases[0])
            condensed = condense(self.projected(), in_use, np.arange(count) < len(self.fixed))
            inverse = pseudoinverse(condensed)
            change, unexplained = correct(condensed, inverse, self.coordinates(value))
            outside = self._outside(value, change)
            length = np.linalg.norm(outside)
            if not length > allowed or count >= self.most:
                unexplained = np.append(unexplained, length)
                return KrylovSolution(
                    self.lifted(change), unexplained, condensed, inverse, length <= allowed
                )
            self._add(self._at_start(outside[-1]), outside)
