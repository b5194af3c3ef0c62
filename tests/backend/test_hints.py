"""XLA may reject any option, and the user may turn all hints off."""

import conftest
import jax
import numpy as np
import pytest
from helpers import StuartLandau, output_of, start_python

import jaxorbit as jo
from jaxorbit._backend import blocks, hints, host, native
from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.host import Kernel

GOOD = {"xla_backend_optimization_level": 1}
BAD = {"xla_no_such_option": True, "xla_cpu_prefer_vector_width": "wide"}
X = np.arange(3.0)


@pytest.fixture
def given(monkeypatch):
    """The options of each program that was compiled ahead of time."""
    seen, compile = [], jax.stages.Lowered.compile

    def spy(lowered, options=None):
        result = compile(lowered, options)
        seen.append(options)
        return result

    monkeypatch.setattr(jax.stages.Lowered, "compile", spy)
    monkeypatch.setattr(hints, "_rejected", set())
    hints._compiles.cache_clear()
    yield seen
    hints._compiles.cache_clear()


def doubled_by_a_kernel():
    with on_host():
        return Kernel(lambda x: 2 * x)(X)


def doubled_in_blocks():
    ((_, rows),) = blocks.map_blocks(lambda both: 2 * both[0], X, np.arange(3), 8)
    return rows


@pytest.mark.parametrize(
    "doubled", [doubled_by_a_kernel, doubled_in_blocks, lambda: native.jit(lambda x: 2 * x)(X)]
)
def test_a_rejected_option_is_dropped_and_the_others_stay(given, monkeypatch, doubled):
    for module, name in [
        (host, "quick_options"),
        (native, "quick_options"),
        (blocks, "compiler_options"),
    ]:
        monkeypatch.setattr(module, name, lambda **_: GOOD | BAD)
    np.testing.assert_array_equal(doubled(), 2 * X)
    assert given[-1] == GOOD


def test_options_that_work_are_not_probed(given):
    doubled_by_a_kernel()
    assert len(given) == 1


def test_a_program_that_fails_under_its_options_is_compiled_without(given):
    class Choosy:
        def compile(self, options):
            if options:
                raise RuntimeError("INTERNAL")
            return "compiled"

    assert hints.compiled(Choosy(), GOOD) == "compiled"


def test_a_failure_with_another_cause_is_raised(given):
    class Broken:
        def compile(self, options):
            raise RuntimeError("out of memory")

    with pytest.raises(RuntimeError, match="out of memory"):
        hints.compiled(Broken(), GOOD)
    assert not hints._rejected


@pytest.mark.slow
def test_the_tests_own_flags_leave_out_what_is_rejected(monkeypatch):
    monkeypatch.setattr(conftest, "quick_options", lambda **_: GOOD | {"xla_no_such_option": 1})
    assert conftest.quick_flags() == ["--xla_backend_optimization_level=1"]


@pytest.mark.slow
def test_the_variable_turns_every_hint_off():
    code = """
        import json, jax, jaxorbit as jo
        from jaxorbit._backend import native
        texts, given, compile = [], [], jax.stages.Lowered.compile

        def spy(lowered, options=None):
            texts.append(lowered.as_text())
            given.append(options)
            return compile(lowered, options)

        jax.stages.Lowered.compile = spy
        period = jo.find_orbit(lambda t, x: [x[1], -x[0]], [1.0, 0.0], 6.2).period
        words = "frontend_attributes", "xla_cpu_small_call", "inlineable", "optimization_barrier"
        found = [word for word in words if word in "".join(texts)]
        print(json.dumps([float(period), found, given, native.compiler_options()]))
    """
    period, found, given, for_batches = output_of(start_python(code, JAXORBIT_XLA_HINTS="0"))
    assert period == pytest.approx(2 * np.pi, rel=1e-9)
    assert given
    assert not (found or any(given) or for_batches)


@pytest.mark.slow
def test_a_solve_needs_none_of_the_options(given, monkeypatch):
    monkeypatch.setattr(host, "quick_options", lambda **_: BAD)
    system = StuartLandau()
    # A field of its own, so that no kernel is shared with another test.
    orbit = jo.find_orbit(lambda t, x: [3 * v / 3 for v in system(t, x)], [0.8, 0.1], 3.6)
    assert orbit.period == pytest.approx(system.true_period, rel=1e-10)
    assert hints._rejected == set(BAD.items())
