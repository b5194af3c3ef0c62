"""Short ways to pose a field of one parameter, and to read its branches."""

import numpy as np

import jaxorbit as jo


def model(rate, p=0.0):
    """The system x' = rate(x, p), whose parameter is called "args"."""
    return jo.VectorField(lambda t, x, p: rate(x, p), p)


def equilibria(rate, x, p, bounds):
    return jo.continue_equilibrium(jo.find_equilibrium(model(rate, p), x), "args", bounds)


def events(result):
    """The kind and value of each bifurcation, by value."""
    return sorted(((b.kind, float(b.value)) for b in result.bifurcations), key=lambda e: e[1])


def states_at(diagram, value):
    """Its equilibria there, rounded and in order."""
    return sorted(
        tuple(np.asarray(e.x).round(6) + 0.0) for b in diagram.branches for e in b.at(value)
    )
