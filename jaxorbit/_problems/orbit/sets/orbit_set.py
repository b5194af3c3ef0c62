"""Many orbits of one system."""

import dataclasses
import os
from collections.abc import Iterator
from typing import overload

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.blocks import is_repeated, take
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.display import Table, Tabulated, describe_system, shown_rows, vector
from jaxorbit._dynamics.named import NamedSystem
from jaxorbit._dynamics.parameters import named_leaves
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.state import Layout
from jaxorbit._problems.common.tables import write_csv
from jaxorbit._problems.orbit.measures.methods import Measured
from jaxorbit._problems.orbit.measures.sampling import Subject
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.identity import distinct


@dataclasses.dataclass(frozen=True)
class SearchReport:
    """How a search ended. No value of it means that every orbit was found.

    Attributes:
        stop_reason: "dried_up", "max_seconds", "interrupted", "stable_orbit", "equilibrium",
            "escape", "too_stiff" or "no_returns"; or, for an event that cannot be followed, a name
            from `RESULTS` such as "chattering".
        still_finding: Whether new orbits were still turning up when it stopped.
        candidates: How many close returns were solved.
        message: The above in words, with what to try.

    Example:
        >>> report = jo.search_orbits(jo.systems.Lorenz(rho=0.5), [1, 1, 1], 2.4).report
        >>> print(report.stop_reason, report.still_finding)
        equilibrium False
    """

    stop_reason: str
    still_finding: bool
    candidates: int
    message: str


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class OrbitSet(Tabulated, Measured):
    """A sequence of orbits, failed ones included. Each array has one row for each.

    An integer index gives an `Orbit`; a slice, a mask or an array of indices gives a set. An index
    out of range or a mask of the wrong length raises `IndexError`, and any other kind `TypeError`.

    Attributes:
        x0, period, success, result, residual, error, iterations: As on `Orbit`.
        system: The system, with each parameter an array of its values in the entries.
        report: A `SearchReport` if the set came from `search_orbits`, or else None.

    Example:
        >>> guesses = np.array([[2, 0], [-2, 0], [np.nan, 0]])
        >>> orbits = jo.find_orbits(jo.systems.VanDerPol(), guesses, 6.7)
        >>> print(orbits.success, f"{orbits[0].period:.6f}", len(orbits.unique()))
        [ True  True False] 6.663287 1
    """

    _orbits: Orbit
    report: SearchReport | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def x0(self) -> PyTree:
        return self._orbits.x0

    @property
    def period(self) -> Array:
        return self._orbits.period

    @property
    def success(self) -> Array:
        return self._orbits.success

    @property
    def result(self) -> Array:
        """The `RESULTS` of each entry, as integers that compare equal to its members."""
        return self._orbits.result

    @property
    def residual(self) -> Array:
        return self._orbits.residual

    @property
    def error(self) -> Array:
        return self._orbits.error

    @property
    def iterations(self) -> Array:
        return self._orbits.iterations

    @property
    def system(self) -> PyTree:
        """The system, with each parameter an array of its values in the entries."""
        return self._orbits.system

    @property
    def _subject(self) -> tuple[Subject, Layout]:
        return self._orbits._subject

    def __len__(self) -> int:
        return len(self.period)

    def __iter__(self) -> Iterator[Orbit]:
        return (self[index] for index in range(len(self)))

    @overload
    def __getitem__(self, index: int | np.integer) -> Orbit: ...
    @overload
    def __getitem__(self, index: slice | list | np.ndarray | jax.Array) -> "OrbitSet": ...
    def __getitem__(
        self, index: int | np.integer | slice | list | np.ndarray | jax.Array
    ) -> "Orbit | OrbitSet":
        if isinstance(index, slice):
            return OrbitSet(take(self._orbits, index))
        index = np.asarray(index)
        if (
            index.ndim > 1
            or (index.dtype.kind not in "iub" and index.size)
            or index.ndim == 0
            and index.dtype == bool
        ):
            raise TypeError(
                "Index an OrbitSet with an integer, a slice, a mask or a list of integers."
            )
        if index.dtype == bool:
            if len(index) != len(self):
                raise IndexError(f"The mask has {len(index)} entries, and the set {len(self)}.")
            index = np.flatnonzero(index)
        if np.any((index < -len(self)) | (index >= len(self))):
            raise IndexError(f"The index is out of range for a set of {len(self)} orbits.")
        if index.ndim == 0:
            return take(self._orbits, int(index))._trimmed()
        return OrbitSet(take(self._orbits, index.astype(int)))

    def unique(self) -> "OrbitSet":
        """The successful orbits, each curve once and traversed once, in order of first appearance.

        Orbits are the same if they have the same parameters and are the same curve, whatever
        their phase. Mirror images are different, and so are orbits that only shadow each other.
        The curve of an orbit with a symmetry goes on through its images.

        Returns:
            A new set, which may be empty.

        Raises:
            ValueError: Under `jit`, `vmap` or `grad`.
        """
        if is_traced(self):
            raise ValueError(
                "`unique` changes the length of a set, so call it outside `jit` and `grad`."
            )
        found = jax.tree.map(np.asarray, self)[np.asarray(self.success)]
        return OrbitSet(distinct(found._orbits)) if len(found) else found

    def _varied_parameters(self) -> dict[str, np.ndarray]:
        """The scalar parameters, and the elements of the others, that differ between entries."""
        varied = {}
        for prefix, owner in (("", self.system), ("symmetry.", self._orbits.symmetry)):
            for name, (_, leaf) in named_leaves(owner).items():
                if np.ndim(leaf) == 0 or is_repeated(leaf) or not len(self):
                    continue
                for element, values in enumerate(np.reshape(leaf, (len(self), -1)).T):
                    varied[prefix + (name if np.ndim(leaf) == 1 else f"{name}[{element}]")] = values
        return varied

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write one row for each entry, with numbers that read back exactly.

        The columns are result, period, the flattened x0, the parameters that were swept or freed,
        residual, error and iterations. A component is `x0[0]`, or by a model's `state_names`, `x0[V]`.

        Args:
            path: The file. An existing one is replaced atomically.

        Raises:
            OSError: If `path` cannot be written, as when its folder is missing.
        """
        x0 = np.asarray(self._orbits._curve.nodes)[:, 0]
        names = (
            self.system.state_names if isinstance(self.system, NamedSystem) else range(x0.shape[1])
        )
        columns = [
            ("result", [RESULTS(code).name for code in np.asarray(self.result)]),
            ("period", self.period),
            *((f"x0[{name}]", values) for name, values in zip(names, x0.T)),
            *self._varied_parameters().items(),
            ("residual", self.residual),
            ("error", self.error),
            ("iterations", self.iterations),
        ]
        write_csv(path, columns)

    def _table(self) -> Table:
        varied = dict(list(self._varied_parameters().items())[:4])
        names = self._orbits._structure.components.names

        def line(index: int) -> tuple[str, ...]:
            orbit = self[index]
            values = (f"{column[index]:.8g}" for column in varied.values())
            period, x0 = f"{float(orbit.period):.11g}", vector(orbit._curve.nodes[0], names)
            return str(index), str(orbit.result), period, *values, f"{float(orbit.error):.0e}", x0

        header = ("", "result", "period", *varied, "error", "x0")
        rows = [("...",) * len(header) if i is None else line(i) for i in shown_rows(len(self))]
        codes, counts = np.unique(np.asarray(self.result), return_counts=True)
        tally = ", ".join(f"{count} {RESULTS(code)}" for code, count in zip(codes, counts))
        name = describe_system(self.system).partition("(")[0]
        title = f"OrbitSet of {name}: {tally or 'empty'}"
        return Table(title, rows, header, self.report.message if self.report else "")
