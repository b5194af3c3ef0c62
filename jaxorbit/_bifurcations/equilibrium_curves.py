"""Curves of folds, Hopf points and branch points of equilibria."""

from typing import Any

import numpy as np

from .._backend.tiers import to_device
from .._continuation.bifurcation import Bifurcation
from .._continuation.branch_setup import with_parameters
from .._continuation.equations import Root
from .._continuation.equilibrium_branch import is_supercritical
from .._continuation.equilibrium_corrector import (
    Eigenvalues,
    equilibrium_at,
    local_sizes,
    steady_for,
)
from .._continuation.stride import Position
from .._equilibria.hopf import degeneracy, lyapunov_coefficient
from .._equilibria.spectrum import spectrum
from .._model.arrays import on_host
from .._model.precision import by_precision, real
from .critical import NullSpace
from .curve_corrector import CurveCorrector
from .curve_events import Reading
from .pencils import Resting
from .posing import extra_of


class EquilibriumCurve(CurveCorrector):
    def __init__(self, source: Bifurcation, parameter: str, span: float, tol: float) -> None:
        rest, names = source.equilibrium, [source.parameter, parameter]
        field, structure, slots = with_parameters(rest._field, rest._structure, names)
        super().__init__(source, structure, span, tol)
        x = rest._state
        self.steady = steady_for(field, slots, x, " or ".join(map(repr, names)))
        with on_host():
            vector = np.append(self.steady.vector_of(x), extra_of(source)).astype(float)
        self.start_from(Resting(self.steady), vector, source._sizes)

    def solution_units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return scale

    def state_scale(self, position: Position, outcome: Root) -> np.ndarray:
        size = self.steady.size
        return np.maximum(position.scale[:size], abs(outcome.vector - self.origin)[:size])

    def tested(self, root: Root, null: NullSpace) -> tuple[dict[str, Reading], Any]:
        size, jacobian = self.steady.size, null.pencil.jacobian
        values, margins = spectrum(jacobian[:, :size])
        squared = root.vector[-1]
        critical = np.sqrt(-squared + 0j) * np.array([1, -1]) if self.kind == "hopf" else [0]
        for value in critical:
            others = np.arange(len(values)) != np.argmin(abs(values - value))
            values, margins = values[others], margins[others]
        if self.kind != "hopf":
            readings = {"bogdanov_takens": self.jordan_reading(null)}
            if self.kind == "fold":
                readings["cusp"] = self.cusp_reading(root, null, by_precision(1e-9, 1e-4))
            return readings, Eigenvalues(values, margins)
        bautin = Reading(0.0, 1.0)
        if squared > 0:
            own, units = real(root.vector[:-1]), root.scale[:size]
            value, terms = lyapunov_coefficient(self.steady, own, jacobian, squared**0.5, units)
            bautin = Reading(float(value), float(degeneracy() * terms))
        meeting = Reading(squared / root.scale[-1], by_precision(1e-12, 1e-5), is_final=True)
        return {"bogdanov_takens": meeting, "bautin": bautin}, Eigenvalues(values, margins)

    def bifurcation(self, root: Root) -> Bifurcation:
        own, supercritical = root.vector[: self.steady.size + 2], None
        if self.kind == "hopf" and root.facts.readings["bogdanov_takens"].sign > 0:
            units = root.scale[: self.steady.size]
            supercritical = is_supercritical(self.steady, own, root.vector[-1], units)
        sizes = local_sizes(own[:-2], root.scale[: self.steady.size])
        equilibrium = to_device(equilibrium_at(self.steady, self.structure, own))
        return self.described(
            root, equilibrium=equilibrium, supercritical=supercritical, _sizes=sizes
        )
