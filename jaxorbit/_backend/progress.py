"""A progress bar for long work."""

import sys
import warnings
from typing import Any

import jax


def progress_bar(progress: bool | None, total: int | None, unit: str) -> Any:
    """With `progress=None` it appears after two seconds, and only in a terminal or notebook."""
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns that it falls back to text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = (watched if progress is None else progress) and jax.process_index() == 0
    return tqdm(
        total=total,
        unit=f" {unit}",
        disable=not shown,
        delay=0 if progress else 2,
        leave=bool(progress),
    )
