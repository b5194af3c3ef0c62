"""The first derivative of states along a large curve, as a linear map and its transpose."""

import numpy as np

from jaxorbit._backend.precision import real
from jaxorbit._propagation.matrix_free.shot import shoot_large
from jaxorbit._propagation.matrix_free.steps import Motion
from jaxorbit._propagation.runge_kutta.scheme import Scheme
from jaxorbit._propagation.shot import Plan


class SampleDerivative:
    """Of the starts of the chained segments of `plan`, by the other starts and the motion's inputs.

    `places` says which segment each of those nodes starts, and then each of the samples.
    """

    def __init__(
        self, motion: Motion, scheme: Scheme, starts: np.ndarray, plan: Plan, places: np.ndarray
    ) -> None:
        shot = shoot_large(motion, scheme, starts, plan, records=True, probes=True)
        self.tape, self.chained, self.shape = shot.extra, plan.chained, starts.shape
        self.nodes, self.samples = np.split(places, [np.sum(~plan.chained)])
        self.inputs, self.spoiled = len(motion.inputs), 0 if shot.finished else np.nan
        self.links = [k for k in range(1, len(self.tape.segments)) if plan.chained[k]]

    def __call__(self, change: np.ndarray) -> np.ndarray:
        nodes, inputs = np.split(change, [-self.inputs])
        starts = np.zeros(self.shape)
        starts[self.nodes] = nodes.reshape(len(self.nodes), -1)
        for k in self.links:
            starts[k] = self.tape.push(k - 1, starts[k - 1, None], inputs[None])[0]
        return real(starts[self.samples].ravel() + self.spoiled)

    def transposed(self, credit: np.ndarray) -> np.ndarray:
        starts, inputs = np.zeros(self.shape), np.zeros(self.inputs)
        starts[self.samples] = credit.reshape(len(self.samples), -1)
        for k in reversed(self.links):
            by_start, by_inputs = self.tape.pull(k - 1, starts[k, None], credits=True)
            starts[k - 1] += by_start[0]
            inputs += np.ravel(by_inputs)
        return real(np.append(starts[self.nodes], inputs) + self.spoiled)
