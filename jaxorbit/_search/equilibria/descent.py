"""Many starts taken towards roots at once. The one solve then finishes and judges each new root."""

import functools
from typing import NamedTuple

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


def _linearised_each(field: Dynamics, laws: Laws, xs: Array) -> Array:
    """The Jacobians under the laws, each with the field as one more column."""

    def one(x: Array) -> Array:
        jacobian, value = jax.jacfwd(lambda x: (field(0, x),) * 2, has_aux=True)(x)
        value, jacobian = laws.applied(x, value, jacobian)
        return jnp.concatenate([jacobian, value[:, None]], 1)

    return jax.vmap(one)(xs)


_kernel = Kernel(_linearised_each)


class Descent(NamedTuple):
    field: Dynamics
    laws: Laws
    box: Box

    def linearised(self, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = xs.shape[1]
        count, call = (
            min(_BLOCK, max(_BLOCK_ENTRIES // size**2, 1)),
            functools.partial(_kernel, self.field.compact(), self.laws),
        )
        blocks = (
            call(padded(real(xs[k : k + count]), count, xs[k])) for k in range(0, len(xs), count)
        )
        both = np.concatenate([np.zeros((0, size, size + 1)), *blocks])[: len(xs)]
        return both[..., -1], both[..., :-1]

    def scaled(self, jacobians: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With entries up to 1, and the sizes of their rows."""
        scaled = jacobians * units[..., None, :]
        rows = abs(scaled).max(-1)
        return scaled / (rows := np.where(rows > 0, rows, 1))[..., None], rows

    def _corrections(self, xs: np.ndarray) -> np.ndarray:
        """Newton's, or where the Jacobian is singular the shortest; NaN where there is none."""
        (values, jacobians), units = (
            self.linearised(xs),
            self.box.sizes(xs) + epsilon() ** 0.25 * self.box.widths,
        )
        scaled, rows = self.scaled(jacobians, units)
        right, changes = -(values / rows)[..., None], np.full((*xs.shape, 1), np.nan)
        is_finite = np.isfinite(scaled).all((1, 2)) & np.isfinite(values).all(1)
        is_regular = is_finite & np.isfinite(
            np.linalg.slogdet(np.where(is_finite[:, None, None], scaled, 0))[1]
        )
        changes[is_regular] = np.linalg.solve(scaled[is_regular], right[is_regular])
        if (is_singular := is_finite & ~(abs(changes).max((1, 2)) < epsilon() ** -0.75)).any():
            changes[is_singular] = np.linalg.pinv(scaled[is_singular]) @ right[is_singular]
            # It may see nothing of the field.
            is_blind = abs(scaled @ changes - right).max((1, 2)) > abs(right).max((1, 2)) * (
                1 - epsilon() ** 0.5
            )
            changes[is_singular & is_blind] = np.nan
        return changes[..., 0] * units

    def roots_from(self, starts: np.ndarray) -> np.ndarray:
        """The one that each comes to in the box, or NaN."""
        box, xs, roots, places = self.box, starts, np.nan * starts, np.arange(len(starts))
        radii, before = np.full(len(xs), _LONGEST_STEP), np.zeros_like(xs)
        for count in range(_MOST_STEPS):
            changes = self._corrections(xs)
            shares, relative = changes / box.widths, abs(changes / box.sizes(xs)).max(1)
            lengths, last = abs(shares).max(1), abs(before).max(1)
            # Beside a multiple root, rounding stops the corrections from shrinking.
            is_done = (relative <= default_tolerance()) | (
                (relative < epsilon() ** 0.25) & (lengths >= last) & (last > 0)
            )
            roots[places[is_done]] = (xs + changes)[is_done]
            # A step that would undo the last has overshot, as across a steep sigmoid.
            is_back = (np.sum(shares * before, 1) < 0) & (2 * lengths > last)
            radii = np.where(is_back, last / 2, np.minimum(1.5 * radii, _LONGEST_STEP))
            moved = xs + changes * np.minimum(radii / lengths, 1)[:, None]
            moved = np.clip(moved, *(xs + _TO_WALL * (wall - xs) for wall in box))
            before = (moved - xs) / box.widths
            goes_on = ~is_done & (
                abs(before).max(1) > epsilon() ** 0.5 * np.minimum(lengths, radii)
            )
            goes_on &= count < _PATIENCE or lengths < np.minimum(last, radii)
            xs, radii, before, places = (v[goes_on] for v in (moved, radii, before, places))
            if not len(xs):
                break
        return np.where(box.holds(roots, default_tolerance() ** 0.5)[:, None], roots, np.nan)

    def between(self, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """On each line from one root to another, a place where the field along it changes sign.

        However narrow its basin, the saddle between two stable states is found so.
        """
        chords, (low, high) = seconds - firsts, np.array([[0.0], [1.0]]).repeat(len(firsts), 1)
        at = lambda shares: firsts + shares[:, None] * chords
        along = lambda shares: (
            np.sum(self.linearised(at(shares))[0] * chords / self.box.widths**2, 1) > 0
        )
        side = along(low + epsilon() ** 0.25)
        for _ in range(12):
            is_before = along(middle := (low + high) / 2) == side
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        return at(np.where(high < 1, (low + high) / 2, 0.5))
