"""How a kernel is compiled for a long field: one of many operations on single numbers.

Optimising is most of the time that it takes to compile, and one solve seldom repays that. So such a
kernel starts as it is; as in `tiers`, only counts decide when that changes. And dispatching its
operations one by one would take ten times as long as they do, so it is `fused` at any size.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator

from jaxorbit._backend.host import Kernel, nominal_seconds
from jaxorbit._backend.native import fused
from jaxorbit._backend.tiers import account_of

# A field of up to so many operations is optimised at once: that is quick, and gains the most.
_SHORT_FIELD = 32
# The nominal seconds of running in which optimising would have paid; and more for each operation.
_PRICE, _PRICE_PER_OPERATION = 0.4, 3e-3


def is_long(length: int) -> bool:
    return length > _SHORT_FIELD


class _Work(threading.local):
    is_single = False


_work = _Work()


@contextlib.contextmanager
def single_solve() -> Iterator[None]:
    """Marks work that may be the last on its system, unlike a branch, a batch or a search."""
    before, _work.is_single = _work.is_single, True
    try:
        yield
    finally:
        _work.is_single = before


def is_single() -> bool:
    return _work.is_single


class Loop:
    """A function that steps or samples a field, as the kernel that suits the field and the work.

    A `length` is that of `Program.scalar_length`, and a `key` tells the kernels of one field apart.
    `loops` is for the kernel of any other field.
    """

    def __init__(self, function: Callable, *, is_fused: bool = False, loops: bool = True) -> None:
        native = function if is_fused else functools.wraps(function)(lambda *a: fused(function)(*a))
        self.usual = Kernel(function, loops=loops)
        self.plain, self.optimised = (Kernel(native, loops=v, whole=True) for v in (False, True))

    def kernel(self, key: Hashable, length: int, *, is_heavy: bool = False) -> Kernel:
        if not is_long(length):
            return self.usual
        account = account_of((self, key))
        if is_heavy or not _work.is_single:
            # Once it is there, every call may as well use it.
            account.native = math.inf
        is_repaid = account.native > _PRICE + _PRICE_PER_OPERATION * length
        return self.optimised if is_repaid else self.plain

    def charge(self, key: Hashable, length: int, operations: int) -> None:
        if is_long(length):
            account_of((self, key)).native += nominal_seconds(operations)
