import gc
import os
import subprocess
import sys
import tempfile

import jax
import matplotlib
import pytest

import jaxorbit as jo
from jaxorbit._backend.native import quick_options
from jaxorbit._backend.tiers import fresh_accounts

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def xla_takes(flags):
    """XLA ends the process over a flag that it does not know, so another process tries them."""
    command = [sys.executable, "-c", "import jax; jax.jit(lambda x: x + 1)(1)"]
    environment = os.environ | {"XLA_FLAGS": " ".join(flags)}
    return subprocess.run(command, env=environment, capture_output=True).returncode == 0


def quick_flags():
    flags = [f"--{k}={str(v).lower()}" for k, v in quick_options(optimised=False).items()]
    return flags if not flags or xla_takes(flags) else [f for f in flags if xla_takes([f])]


def pytest_configure(config):
    # Compilation is most of the run time, so workers and subprocesses share what they compile.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    # What a test jits runs once, so it is not optimised unless XLA_FLAGS is set, even to "".
    # The library's own programs set their options, and stay as they are.
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = " ".join(quick_flags())
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # The workers take a core each.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def own_accounts():
    """Earlier tests must not decide whether this one's work is compiled whole."""
    with fresh_accounts():
        yield
    # JAX's caches grow to millions of objects, which each collection would go through.
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def table1():
    return jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3.0], 5.9, fix=[2])


@pytest.fixture
def compilations():
    """A list that grows by one with each program lowered during the test."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
