"""Whether XLA is given hints, and which options it takes. None is documented, so any may go."""

import functools
import os

import jax
import numpy as np

from jaxorbit._backend.precision import without_debugging

VARIABLE = "JAXORBIT_XLA_HINTS"
# Read once, since every cache of programs would have to know of a change.
ENABLED = os.environ.get(VARIABLE, "").strip().lower() not in ("0", "false", "no", "off")

Options = dict[str, str | int | bool]

_rejected: set[tuple[str, object]] = set()


@functools.cache
def _compiles(options: tuple) -> bool:
    """Tried on a trivial program, so that nothing rests on the wording of XLA's errors."""
    try:
        with jax.core.eval_context(), without_debugging():
            jax.jit(lambda x: x).lower(np.int32(0)).compile(dict(options))
    except Exception:
        return False
    return True


def _remaining(options: Options) -> Options:
    return dict(item for item in options.items() if item not in _rejected)


def accepted(options: Options) -> Options:
    """Without those that this XLA rejects. That takes a hundredth of a second or two, once."""
    options = _remaining(options)
    if options and not _compiles(tuple(options.items())):
        _rejected.update(item for item in options.items() if not _compiles((item,)))
        options = _remaining(options)
    return options if options and _compiles(tuple(options.items())) else {}


def compiled(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """With as many of the `options` as XLA takes. They are looked into only after a failure."""
    options = _remaining(options)
    try:
        return lowered.compile(options)  # type: ignore[arg-type]
    except Exception as error:
        if not options:
            if ENABLED:
                error.add_note(f"If this came with a new JAX, set {VARIABLE}=0.")
            raise
    # Options that pass alone may still fail on this program.
    fewer = accepted(options)
    return compiled(lowered, fewer if fewer != options else {})
