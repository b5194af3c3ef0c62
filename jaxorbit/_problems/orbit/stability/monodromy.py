"""The monodromy matrix of a large orbit, by its products. For the host."""

import copy

import numpy as np
from scipy.sparse import linalg as operators

from jaxorbit._backend.effort import is_long
from jaxorbit._backend.precision import real, real_dtype
from jaxorbit._dynamics.pointwise import image_change, image_credit
from jaxorbit._dynamics.sparse_jacobian import linearisation_of
from jaxorbit._linalg.sparse.balancing import balanced_blocks
from jaxorbit._linalg.sparse.matrices import SparseJacobian
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.mesh import max_steps
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.shot import Path, Plan
from jaxorbit._propagation.tape import Product, Tape

_FEW_STEPS = 16


class Monodromy:
    """Acts on rows, in units of the curve's scale. Gives NaN if the path could not be followed."""

    def __init__(self, curve: Curve, propagator: Propagator, tolerance: float) -> None:
        accuracy = curve.accuracy._replace(
            tolerance=real(tolerance), probe_tolerance=real(tolerance)
        )
        chained, limit = np.zeros(len(curve.nodes), bool), 2 * max_steps(curve.field.size)
        plan = Plan(curve.times, chained, accuracy, limit, np.True_)
        path, self.size = Path(curve.nodes, curve.period[None]), curve.field.size
        if is_long(curve.field.program.scalar_length) and not propagator.is_matrix_free:
            # The solve's own kernel forms the Jacobians sooner than those of a tape compile.
            shot = propagator.linearise(curve.field, (), path, plan)
            blocks = shot.extra[curve.times[:-1] < 1, :, : self.size]
            self.tape = Tape([[Product(block)] for block in blocks], accuracy.scale)
        else:
            shot = propagator.record(curve.field, (), path, plan, probes=True)
            self.tape = shot.extra
        self.curve, self.tolerance = curve, tolerance
        self.is_cheap = shot.steps <= _FEW_STEPS
        self.scale = curve.accuracy.scale * (1 if shot.finished else np.nan)

    def in_units(self, units: np.ndarray) -> "Monodromy":
        other = copy.copy(self)
        other.scale, other.tape = (
            self.scale * units,
            self.tape._replace(scale=self.tape.scale * units),
        )
        return other

    def _undone(self, rows: np.ndarray, *, transposed: bool) -> np.ndarray:
        symmetry, x = self.curve.symmetry, self.curve.nodes[0]
        if symmetry is None:
            return rows
        products = [lambda v, k=k: k(symmetry, x, v) for k in (image_change, image_credit)]
        operator = operators.LinearOperator(
            (len(x),) * 2, *products[:: -1 if transposed else 1], dtype=x.dtype
        )
        stop = {"atol": self.tolerance / 1e3, "btol": self.tolerance / 1e3}
        return np.stack([operators.lsqr(operator, row, **stop)[0] for row in rows])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rows = rows * self.scale
        for k in range(len(self.tape.segments)):
            rows = self.tape.push(k, rows)
        return self._undone(rows, transposed=False) / self.scale

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        rows = self._undone(rows / self.scale, transposed=True)
        for k in reversed(range(len(self.tape.segments))):
            rows = self.tape.pull(k, rows)[0]
        return rows * self.scale


def balancing_units(curve: Curve) -> np.ndarray:
    """In units of the curve's scale, those that balance the sizes of its Jacobians at the nodes."""
    scale, in_use = curve.accuracy.scale, curve.times[:-1] < 1
    linearisation = linearisation_of(curve.field, 0.0, curve.nodes[0])
    places = zip(curve.times[:-1][in_use] * curve.period, curve.nodes[in_use])
    jacobians = [linearisation(t, x) for t, x in places]
    if not isinstance(first := jacobians[0], SparseJacobian):
        return np.ones(len(scale))
    sizes = np.nan_to_num(sum(abs(jacobian.values) for jacobian in jacobians))
    rows, columns, _ = first.pattern
    logs = balanced_blocks(first.with_values(sizes * scale[columns] / scale[rows]))[2]
    # The tangents are carried in the state's own units, and must not overflow there.
    room = 0.9 * np.log(np.finfo(real_dtype()).max)
    return np.exp((logs - (logs.max() + logs.min()) / 2) * room / max(np.ptp(logs), room))
