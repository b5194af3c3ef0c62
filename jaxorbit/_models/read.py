"""`read_model`."""

import dataclasses
import importlib.util
import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.named import NamedValues
from jaxorbit._models.delays import reads_past
from jaxorbit._models.description import Description
from jaxorbit._models.forcing import forcing_of
from jaxorbit._models.model import DelayModel, ImplicitModel, MapModel, Model, ODEModel
from jaxorbit._models.refusal import MOST_BYTES, Refusal
from jaxorbit._models.xppaut.reader import read_ode


def _read_sbml(path: Path) -> Description:
    if importlib.util.find_spec("libsbml") is None:
        raise ImportError('Reading SBML needs python-libsbml: `pip install "jaxorbit[sbml]"`.')
    from jaxorbit._models.sbml.reader import describe

    return describe(path)


# By the file's suffix, in lower case.
_READERS: dict[str, Callable[[Path], Description]] = {
    ".xml": _read_sbml,
    ".sbml": _read_sbml,
    ".ode": read_ode,
}


def model_of(description: Description, forcing_period: float | None = None) -> Model:
    values, formulas = NamedValues(description.parameters), description.formulas()
    if description.is_map:
        if forcing_period is not None:
            raise ValueError("Difference equations have no `forcing_period`. Leave it out.")
        return MapModel(values, formulas)
    if forcing_period is not None:
        given = formulas.motion(), formulas.states, description.parameters, forcing_period
        formulas = dataclasses.replace(formulas, forcing=forcing_of(*given))
    if formulas.history and reads_past(formulas.rates):
        return DelayModel(values, formulas).replace()
    return (ImplicitModel if formulas.algebraic else ODEModel)(values, formulas).replace()


def read_model(path: str | os.PathLike, *, forcing_period: float | None = None) -> Model:
    """Read a model from an SBML file or from XPPAUT's `.ode`. Its text is never executed.

    Args:
        path: A file whose name ends in `.xml` or `.sbml`, which needs the extra `sbml`, or in `.ode`.
        forcing_period: The period with which the formulas repeat in time, if they read it. It
            then follows a parameter that sets their frequency.

    Returns:
        A `System`, an `ImplicitSystem` if it has algebraic equations, a `DelaySystem` if its rates
        read the past, or a `Map` for difference equations, with `initial_state`, `state_names`,
        `parameters`, `replace`, `value` and `without`.

    Raises:
        ValueError: If the file is malformed, or holds what cannot be represented. The message
            gives the construct and its line.
        FileNotFoundError: If there is no such file.
        ImportError: If the file is SBML and `python-libsbml` is not installed.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("decay.ode").write_text("par k=2\\nx'=-k*x\\ninit x=3")
        >>> model = jo.read_model("decay.ode")
        >>> print(model.state_names, model.parameters, model(0, model.initial_state))
        ('x',) {'k': 2.0} [-6.]
    """
    path = Path(path).expanduser()
    size = path.stat().st_size
    if not path.is_file() or path.suffix.lower() not in _READERS:
        raise ValueError(f"{path} must be a file whose name ends in one of {', '.join(_READERS)}.")
    if forcing_period is not None:
        is_number = not is_traced(forcing_period) and np.asarray(forcing_period).dtype.kind in "iuf"
        if not (is_number and 0 < (forcing_period := float(forcing_period)) < math.inf):
            raise ValueError(
                f"`forcing_period` must be a positive and finite number, not {forcing_period}. Pass "
                "the period at the file's own parameters; it follows them from there."
            )
    try:
        if size > MOST_BYTES:
            raise Refusal(f"over {MOST_BYTES // 2**20} MiB", None, "That is the limit.")
        return model_of(_READERS[path.suffix.lower()](path), forcing_period)
    except Refusal as refusal:
        refusal.file = path.name
        raise
