import math
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

from jaxorbit._backend import deadline
from jaxorbit._backend.control import select
from jaxorbit._backend.host import count_operations
from jaxorbit._backend.progress import heartbeat


def test_a_wait_ends_when_time_is_up():
    release = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(release.wait)
        with deadline.time_limit(-math.inf), pytest.raises(deadline.OutOfTime):
            deadline.result_in_time(future)
        release.set()
        assert deadline.result_in_time(future)


@pytest.mark.parametrize("work", [heartbeat, lambda: jax.eval_shape(select, True, 1.0, 2.0)])
def test_kernels_and_tracing_stop_once_the_least_work_is_done(work):
    with deadline.time_limit(-math.inf):
        heartbeat()
        count_operations(10**10)
        with pytest.raises(deadline.OutOfTime):
            work()
    work()
