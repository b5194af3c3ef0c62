import numpy as np
from helpers import lorenz_word

import jaxorbit as jo
from jaxorbit.systems import Lorenz

# Where the orbits AB and AAB pass close.
LOOPS = {"a": ([14.01, 7.779, 39.822], 1.5587), "b": ([13.615, 7.545, 39.188], 2.3059)}


def in_turn(names):
    loops = {name: jo.find_orbit(Lorenz(), *guess).sample(64) for name, guess in LOOPS.items()}
    edges = np.cumsum([0, *(LOOPS[name][1] for name in names)])
    ts = np.concatenate([start + loops[name].ts[:-1] for start, name in zip(edges, names)])
    xs = np.concatenate([loops[name].xs[:-1] for name in names])
    return jo.find_orbit(Lorenz(), jo.Trajectory(ts, xs), edges[-1])


def test_the_same_turns_in_reverse_order_are_another_orbit():
    """Their periods, means and power spectra agree to about seven digits."""
    orbits = [in_turn(names) for names in ("bbbabaa", "aababbb", "abaabbb")]
    words = [lorenz_word(orbit) for orbit in orbits]
    assert words[0] == words[2] != words[1]
    distinct = jo.find_orbits(Lorenz(), orbits, tol=1e-6).unique()
    assert [lorenz_word(orbit) for orbit in distinct] == words[:2]
