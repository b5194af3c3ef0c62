"""Many starts taken towards roots at once. The one solve then finishes and judges each new root."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.host import Kernel, padded
from jaxorbit._backend.precision import default_tolerance, epsilon, real
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.laws import Laws
from jaxorbit._search.equilibria.box import Box

# One call takes so many states, or as many as have Jacobians of so many entries.
_BLOCK, _BLOCK_ENTRIES = 256, 2**18
# Enough for a triple root, which each step brings only a third nearer; and for a start to get near one.
_MOST_STEPS, _PATIENCE = 120, 30
# Of the box: the longest step, and of the way to a wall, the most that a step goes.
_LONGEST_STEP, _TO_WALL = 0.25, 0.99
_BISECTIONS = 12


def _linearised_each(field: Dynamics, laws: Laws, xs: Array) -> Array:
    """The Jacobians under the laws, each with the field as one more column."""

    def one(x: Array) -> Array:
        jacobian, value = jax.jacfwd(lambda x: (field(0, x),) * 2, has_aux=True)(x)
        value, jacobian = laws.applied(x, value, jacobian)
        return jnp.concatenate([jacobian, value[:, None]], 1)

    return jax.vmap(one)(xs)


_kernel = Kernel(_linearised_each)


class Descent:
    def __init__(self, field: Dynamics, laws: Laws, box: Box, samples: np.ndarray) -> None:
        """The `samples` are states all over the box."""
        self.field, self.laws, self.box = field, laws, box
        self._call = functools.partial(_kernel, field.compact(), laws)
        # The usual size of each entry of the Jacobian.
        self.typical = np.median(np.nan_to_num(abs(self.linearised(samples)[1]), posinf=0), 0)

    def linearised(self, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = xs.shape[1]
        count = min(_BLOCK, max(_BLOCK_ENTRIES // size**2, 1))
        block = lambda k: self._call(padded(real(xs[k : k + count]), count, xs[k]))
        blocks = map(block, range(0, len(xs), count))
        both = np.concatenate([np.zeros((0, size, size + 1)), *blocks])[: len(xs)]
        return both[..., -1], both[..., :-1]

    def may_be_rounding(self, values: np.ndarray, xs: np.ndarray) -> np.ndarray:
        return np.all(abs(values) <= 100 * epsilon() * self.box.sizes(xs) @ self.typical.T, -1)

    def _corrections(self, xs: np.ndarray, values: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """Newton's, or where the Jacobian is singular the shortest; NaN where there is none."""
        units = self.box.sizes(xs) + epsilon() ** 0.25 * self.box.widths
        rows = abs(jacobians * units[:, None]).max(2, keepdims=True)
        rows[rows == 0] = 1
        matrices, right = jacobians * units[:, None] / rows, -values[..., None] / rows
        is_finite = np.isfinite(matrices).all((1, 2)) & np.isfinite(values).all(1)
        matrices[~is_finite] = 0
        changes, is_regular = np.nan * right, np.linalg.slogdet(matrices)[0] != 0
        changes[is_regular] = np.linalg.solve(matrices[is_regular], right[is_regular])
        length = lambda columns: abs(columns).max((1, 2))
        if (is_singular := is_finite & ~(length(changes) < epsilon() ** -0.75)).any():
            changes[is_singular] = np.linalg.pinv(matrices[is_singular]) @ right[is_singular]
            is_blind = length(matrices @ changes - right) > (1 - epsilon() ** 0.5) * length(right)
            changes[is_singular & is_blind] = np.nan
        return changes[..., 0] * units

    def roots_from(self, starts: np.ndarray) -> np.ndarray:
        """The one that each comes to in the box, or NaN."""
        box, xs, roots, places = self.box, starts, np.nan * starts, np.arange(len(starts))
        radii, before = np.full(len(xs), _LONGEST_STEP), np.zeros_like(xs)
        for count in range(_MOST_STEPS):
            values, jacobians = self.linearised(xs)
            changes = self._corrections(xs, values, jacobians)
            shares, relative = changes / box.widths, abs(changes / box.sizes(xs)).max(1)
            lengths, last = abs(shares).max(1), abs(before).max(1)
            # Beside a multiple root, rounding stops the corrections from shrinking.
            is_stuck = (relative < epsilon() ** 0.25) & (lengths >= last) & (last > 0)
            is_done = (relative <= default_tolerance()) | is_stuck & self.may_be_rounding(
                values, xs
            )
            roots[places[is_done]] = np.where(is_stuck[:, None], xs, xs + changes)[is_done]
            # A step that would undo the last has overshot, as across a steep sigmoid.
            is_back = (np.sum(shares * before, 1) < 0) & (2 * lengths > last)
            radii = np.where(is_back, last / 2, np.minimum(1.5 * radii, _LONGEST_STEP))
            moved = xs + changes * np.minimum(radii / lengths, 1)[:, None]
            moved = np.clip(moved, *(xs + _TO_WALL * (wall - xs) for wall in box))
            before = (moved - xs) / box.widths
            is_free = abs(before).max(1) > epsilon() ** 0.5 * np.minimum(lengths, radii)
            goes_on = ~is_done & is_free & (count < _PATIENCE or lengths < np.minimum(last, radii))
            xs, radii, before, places = (v[goes_on] for v in (moved, radii, before, places))
            if not len(xs):
                break
        return np.where(box.holds(roots, default_tolerance() ** 0.5)[:, None], roots, np.nan)

    def between(self, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """On each line from one root to another, a place where the field along it changes sign.

        However narrow its basin, the saddle between two stable states is found so.
        """
        chords, low, high = seconds - firsts, np.zeros(len(firsts)), np.ones(len(firsts))
        at, normals = lambda shares: firsts + shares[:, None] * chords, chords / self.box.widths**2
        heads_on = lambda shares: np.sum(self.linearised(at(shares))[0] * normals, 1) > 0
        side = heads_on(low + epsilon() ** 0.25)
        for _ in range(_BISECTIONS):
            is_before = heads_on(middle := (low + high) / 2) == side
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        return at(np.where(high < 1, (low + high) / 2, 0.5))
