"""A time limit, which long work checks wherever it can stop."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from concurrent import futures
from typing import TypeVar

from jaxorbit._backend.host import tally

# This many nominal seconds of work on the host are always done, so that even the shortest limit
# gives a result, and the same one.
_LEAST_WORK = 1.0
# A wait comes back this often, so that Python can see Ctrl-C.
_PAUSE_SECONDS = 0.05

_T = TypeVar("_T")


class OutOfTime(Exception):
    pass


class _Limit(threading.local):
    deadline = math.inf
    least_tally = 0.0


_limit = _Limit()


@contextlib.contextmanager
def time_limit(deadline: float) -> Iterator[None]:
    """`deadline` is on the clock of `time.monotonic`."""
    before = _limit.deadline, _limit.least_tally
    _limit.deadline, _limit.least_tally = deadline, tally.python + tally.native + _LEAST_WORK
    try:
        yield
    finally:
        _limit.deadline, _limit.least_tally = before


def is_late() -> bool:
    return time.monotonic() > _limit.deadline


def check_time() -> None:
    if is_late() and tally.python + tally.native > _limit.least_tally:
        raise OutOfTime


def result_in_time(future: futures.Future[_T]) -> _T:
    while not is_late():
        if futures.wait([future], _PAUSE_SECONDS).done:
            return future.result()
    raise OutOfTime
