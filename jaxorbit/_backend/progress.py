"""A progress bar for long work."""

import sys
import threading
import time
import warnings
from typing import TYPE_CHECKING

import jax
from jaxtyping import Array

from jaxorbit._backend.deadline import check_time

if TYPE_CHECKING:
    from tqdm.auto import tqdm

_DELAY = 2


def is_shown(progress: bool | None) -> bool:
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return progress and jax.process_index() == 0


def progress_bar(
    progress: bool | None, total: int | None, unit: str, delay: float = _DELAY
) -> "tqdm":
    """With `progress=None` it appears after two seconds, and only in a terminal or notebook."""
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns that it falls back to text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(
        total=total,
        unit=f" {unit}",
        disable=not is_shown(progress),
        delay=0 if progress else delay,
        miniters=0,
        leave=bool(progress),
    )


class SolveProgress:
    """A bar for one solve. It is made only once it is due, since that costs more than most solves."""

    def __init__(self, progress: bool | None) -> None:
        self.progress = progress
        self.bar: tqdm | None = None
        self.due = time.monotonic() + (0 if progress else _DELAY)
        self.iterations = 0
        self.residual: Array | None = None

    def __enter__(self) -> None:
        self.outer, _current.watch = _current.watch, self

    def __exit__(self, *_: object) -> None:
        _current.watch = self.outer
        if self.bar is not None:
            self.bar.close()

    def show(self) -> None:
        if self.progress is False or time.monotonic() < self.due:
            return
        bar = self.bar
        if bar is None:
            self.bar = bar = progress_bar(self.progress, None, "iterations", delay=0)
        if self.residual is not None:
            bar.set_postfix_str(f"residual {self.residual:.1e}", refresh=False)
        bar.update(self.iterations - bar.n)


class _Current(threading.local):
    watch: SolveProgress | None = None


_current = _Current()


def heartbeat() -> None:
    """Keep the clock of a solve's bar running, and stop if time is up."""
    check_time()
    if _current.watch is not None:
        _current.watch.show()


def report_iteration(residual: Array) -> None:
    if (watch := _current.watch) is not None:
        watch.iterations, watch.residual = watch.iterations + 1, residual
        watch.show()
