"""Searches, compilation included: `lorenz`, `rossler` or `lorenz20` (up to ten minutes)."""

import collections
import sys

import numpy as np
from timing import peak_megabytes, print_machine, timed

import jaxorbit as jo

# The number of Lorenz orbits of 2 to 20 symbols (Viswanath, Nonlinearity 16, 2003).
KNOWN = [1, 2, 3, 6, 9, 18, 30, 56, 99, 186, 335, 630, 1161, 2182, 4080, 7710, 14532, 27594, 52377]


def lorenz_words(orbits: jo.OrbitSet) -> list[str]:
    """Each orbit's sequence of lobes, from an integration that shares nothing with the search."""
    field = lambda x, y, z: np.array([10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z])
    steps = int(400 * orbits.period.max())
    state, h = orbits.x0.T.copy(), orbits.period / steps
    rising, letters = field(*state)[2] > 0, [[] for _ in range(len(orbits))]
    first_rising = rising
    for step in range(steps):
        a = field(*state)
        b = field(*(state + h / 2 * a))
        c = field(*(state + h / 2 * b))
        state = state + h / 6 * (a + 2 * b + 2 * c + field(*(state + h * c)))
        now_rising = first_rising if step == steps - 1 else state[0] * state[1] > 8 / 3 * state[2]
        for index in np.flatnonzero(rising & ~now_rising):
            letters[index].append("AB"[int(state[0, index] > 0)])
        rising = now_rising
    words = map("".join, letters)
    return [min(word[i:] + word[:i] for i in range(len(word))) for word in words]


def lorenz(max_period: float, longest: int, max_seconds: float) -> None:
    search = lambda: jo.search_orbits(
        jo.systems.Lorenz(), [1, 1, 1], max_period, max_seconds=max_seconds
    )
    seconds, orbits = timed(search)
    print(
        f"{len(orbits)} orbits in {seconds:.0f} s, peak {peak_megabytes():.0f} MB. {orbits.report}",
        flush=True,
    )
    words = [w for i in range(0, len(orbits), 4096) for w in lorenz_words(orbits[i : i + 4096])]
    counts = collections.Counter(map(len, set(words)))
    found = [counts[length] for length in range(2, longest + 1)]
    print(f"2 to {longest} symbols: {sum(found)} of {sum(KNOWN[: longest - 1])}; by length {found}")
    print(f"found twice: {len(words) - len(set(words))}")


def rossler() -> None:
    seconds, orbits = timed(
        lambda: jo.search_orbits(jo.systems.Rossler(0.2, 0.2, 5.7), [1, 1, 1], 59.5)
    )
    turns = np.bincount(np.round(orbits.period / 5.85).astype(int))[1:]
    print(f"by turns {turns.tolist()} in {seconds:.0f} s, peak {peak_megabytes():.0f} MB")


print_machine()
searches = {
    "lorenz": lambda: lorenz(9.5, 12, 60),
    "rossler": rossler,
    "lorenz20": lambda: lorenz(15.6, 20, 595),
}
searches[sys.argv[1] if len(sys.argv) > 1 else "lorenz"]()
