"""Branches with known events, in random coordinates and units.

`python normal_forms.py 1000` follows that many, and counts what goes wrong.
"""

import collections
import sys
import warnings
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxorbit as jo

SIZE = 6


class Disguised(jo.System):
    """y' = form(y, q), where y is a curved function of the state and q a linear one of `p`."""

    p: float
    form: object = eqx.field(static=True)
    numbers: np.ndarray
    mix: np.ndarray
    unmix: np.ndarray
    # Rows: units, offset, drift with q, and warp.
    frame: np.ndarray
    # The origin and unit of p, and the unit of time.
    rest: np.ndarray

    def __call__(self, t, x):
        units, offset, drift, warp = self.frame
        q = (self.p - self.rest[0]) / self.rest[1]
        z = self.mix @ (x / units - offset - drift * q)
        rate = jnp.stack(self.form(z + warp * z[0] ** 2, q, self.numbers))
        return self.rest[2] * units * (self.unmix @ (rate - 2 * warp * z[0] * rate[0]))

    def state(self, y, q):
        units, offset, drift, warp = self.frame
        return units * (self.unmix @ (y - warp * y[0] ** 2) + offset + drift * q)

    def q(self, p):
        return (p - self.rest[0]) / self.rest[1]

    def bounds(self):
        return tuple(self.rest[0] + self.rest[1] * np.array([-1.0, 1.0]))


class Case(NamedTuple):
    """For q from -1 to 1."""

    form: object
    numbers: list
    y: list
    q: float
    events: list


def disguised(case, random):
    turns = np.linalg.qr(random.normal(size=(2, SIZE, SIZE)))[0]
    mix = turns[0] * random.uniform(0.5, 2, SIZE) @ turns[1]
    offset, drift, warp = random.normal(size=(3, SIZE)) * (random.random((3, 1)) < 0.6) / 2
    warp[0] = 0
    frame = np.array([10 ** random.uniform(-3, 3, SIZE), offset, drift, warp / 2])
    unit = 10 ** random.uniform(-3, 3) * random.choice([-1, 1])
    rest = np.array([unit * random.normal(), unit, 10 ** random.uniform(-2, 2)])
    numbers = np.array(case.numbers, float)
    system = Disguised(
        rest[0] + unit * case.q, case.form, numbers, mix, np.linalg.inv(mix), frame, rest
    )
    return system, system.state(np.pad(np.array(case.y, float), (0, SIZE - len(case.y))), case.q)


def pair(y, growth, frequency):
    growth = growth - y[0] ** 2 - y[1] ** 2
    return [growth * y[0] - frequency * y[1], growth * y[1] + frequency * y[0]]


def cluster(random):
    """One to three values, down to a thousandth of the bounds apart. The rest lie outside."""
    values = random.uniform(-0.7, 0.3) + np.cumsum(2 * 10 ** random.uniform(-3, -1, 3))
    return np.where(np.arange(3) <= random.integers(3), values, 3.0)


def crossing_form(y, q, c):
    growth = lambda roots, bend: bend * jnp.prod(jnp.tanh(abs(bend) * (q - roots)))
    real = growth(c[:3], c[9]) * y[0] - y[0] ** 3
    return [
        real,
        *pair(y[1:3], growth(c[3:6], c[10]), 1),
        *pair(y[3:5], growth(c[6:9], c[11]), 1.7),
        -y[5],
    ]


def crossings(random):
    """Branch points and the Hopf points of two pairs, in clusters that may overlap."""
    roots = np.concatenate([cluster(random) for _ in range(3)])
    kinds = np.repeat(["branch_point", "hopf", "hopf"], 3)
    bends = random.uniform(0.7, 3, 3) * random.choice([-1, 1], 3)
    return Case(
        crossing_form, [*roots, *bends], [], -0.9, [e for e in zip(kinds, roots) if e[1] < 1]
    )


def hysteresis_form(y, q, c):
    width, shift, hopf, sign = c
    return [
        q - shift + 3 * width**2 * y[0] - y[0] ** 3,
        *pair(y[1:3], sign * (y[0] - hopf), 1),
        *-y[3:],
    ]


def hysteresis(random):
    """Two folds, and a Hopf point that may be right beside one."""
    width, shift = 10 ** random.uniform(-1, -0.3), random.uniform(-0.2, 0.2)
    hopf = width + random.choice([-1, 1]) * 10 ** random.uniform(-3, -0.7)
    q = lambda y: shift - 3 * width**2 * y + y**3
    events = [("fold", q(width)), ("fold", q(-width)), ("hopf", q(hopf))]
    return Case(
        hysteresis_form, [width, shift, hopf, random.choice([-1, 1])], [-0.85], q(-0.85), events
    )


def imperfect_form(y, q, c):
    return [c[0] + (q - c[1]) * y[0] - c[2] * y[0] ** 2 - (1 - c[2]) * y[0] ** 3, *-y[1:]]


def imperfect(random):
    """A pitchfork or a transcritical point. With an imperfection, the stable branch has no event."""
    small = 10 ** random.uniform(-8, -3) * random.integers(2)
    shift, is_transcritical = random.uniform(-0.5, 0.5), random.integers(2)
    events = [] if small else [("branch_point", shift)]
    return Case(imperfect_form, [small, shift, is_transcritical], [], -0.9, events)


def ring_form(y, q, c):
    return list(
        (2 + 1.5 * q) * jnp.tanh(y) - 2 * y + c @ jnp.stack([jnp.roll(y, k) for k in range(SIZE)])
    )


def ring(random):
    """Six cells, whose modes cross in twos and fours unless the coupling turns them."""
    own = random.uniform(-0.25, 0.25, 4)
    coupling = np.array([*own, *own[2:0:-1]]) if random.random() < 0.7 else np.full(SIZE, own[0])
    coupling[[1, 5]] += random.integers(2) * np.array([0.2, -0.2])
    modes = np.fft.rfft(coupling)
    events = {
        ("hopf" if abs(z.imag) > 1e-9 else "branch_point", round(-z.real / 1.5, 12) + 0)
        for z in modes
    }
    return Case(ring_form, coupling, [], -0.995, [e for e in events if abs(e[1]) < 1])


def triangle_form(y, q, c):
    growth = q - c[0] - y[0] ** 2 - y[1] ** 2
    return [
        growth * y[0] + c[1] * (y[0] ** 2 - y[1] ** 2),
        growth * y[1] - 2 * c[1] * y[0] * y[1],
        *-y[2:],
    ]


def triangle(random):
    """A branch on which two eigenvalues pass zero together, in opposite ways."""
    shift, k = random.uniform(-0.3, 0.3), random.uniform(0.3, 1)
    events = [("branch_point", shift), ("fold", shift - k**2 / 4)]
    return Case(triangle_form, [shift, k], [-0.2], shift + 0.2 * k + 0.04, events)


def kinked_form(y, q, c):
    kinks = (
        jnp.maximum(y[0] - c[0], 0),
        (abs(y[0] - c[1]) + y[0] - c[1]) / 2,
        jnp.where(y[0] > c[2], y[0] - c[2], 0),
    )
    return [q - y[0] - c[3:] @ jnp.stack(kinks), *(jnp.tanh(y[0]) - y[1:])]


def kinked(random):
    """Three kinks, at any of which the branch may turn back."""
    places = -0.4 + np.cumsum(10 ** random.uniform(-2.3, -0.9, 3))
    slopes = np.append(1, random.uniform(0.4, 2, 3) * [*random.choice([-1, 1], 2), 1])
    qs = places[0] + np.cumsum([0, *np.diff(places) * slopes[1:3]])
    events = [("border_collision", q) for q, a, b in zip(qs, slopes, slopes[1:]) if a * b < 0]
    return Case(
        kinked_form, [*places, *np.diff(slopes)], [-0.9, *[np.tanh(-0.9)] * 5], -0.9, events
    )


FAMILIES = crossings, hysteresis, imperfect, ring, triangle, kinked


def outcome(seed):
    """The family, the events that were invented and missed, and whether the result admits a doubt."""
    random, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    case = family(random)
    system, x = disguised(case, random)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        branch = jo.continue_equilibrium(
            jo.find_equilibrium(system, x), "p", system.bounds(), progress=False
        )
    invented, missed = [], list(case.events)
    for found in ((point.kind, system.q(point.value)) for point in branch.bifurcations):
        true = next((e for e in missed if e[0] == found[0] and abs(e[1] - found[1]) < 1e-7), None)
        missed.remove(true) if true else invented.append(found)
    return (
        family.__name__,
        invented,
        missed,
        bool(branch.unresolved) or set(branch.stop_reasons) != {"bound"},
    )


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        name, invented, missed, has_doubt = found = outcome(seed)
        counts.update(branches=1, invented=len(invented), missed=len(missed), doubts=has_doubt)
        if invented or missed or has_doubt:
            print(seed, *found, flush=True)
    print(dict(counts))
