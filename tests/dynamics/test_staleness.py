"""A system gives the equations that stand at the call, and an orbit keeps its own."""

import collections
import dataclasses
import functools
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxorbit as jo
from jaxorbit._dynamics import function as _function
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.tracing import trace_system

NOTEBOOK = """
class Circle(jo.System):
    mu: float = 1.0
    {member}

    def __call__(self, t, x):
        growth, turning = self.mu - x[0] ** 2 - x[1] ** 2, {reads}
        return [growth * x[0] - turning * x[1], growth * x[1] + turning * x[0]]
"""
# A cell that sets the rate of turning to 2, how the system reads it, and a cell that makes it 3.
EDITS = {
    "global": ("w = 2.0", "w", "w = 3.0"),
    "helper": ("def w(): return 2.0", "w()", "def w(): return 1 + jnp.sqrt(4.0)"),
    "helper's global": ("k = 2\ndef w(): return (lambda: k)()", "w()", "k = 3"),
    "reloaded code": ("def w(): return 2.0", "w()", "w.__code__ = (lambda: 3.0).__code__"),
    "default": ("a = [2.0]\ndef w(a=a): return a[0]", "w()", "a[0] = 3.0"),
    "function attribute": ("def w(): pass\nw.k = 2.0", "w.k", "w.k = 3.0"),
    "module": ("m = types.ModuleType('m'); m.w = 2.0", "m.w", "m.w = 3.0"),
    "namespace": ("m = types.SimpleNamespace(w=2.0)", "m.w", "m.w = 3.0"),
    "class": ("class C: w = 2.0", "C.w", "C.w = 3.0"),
    "shadowed": ("class C: w = 2.0\nc = C()", "c.w", "c.w = 3.0"),
    "slot": ("class C: __slots__ = ('w',)\nc = C(); c.w = 2.0", "c.w", "c.w = 3.0"),
    "dataclass": ("@dataclasses.dataclass\nclass C: w: float\nc = C(2.0)", "c.w", "c.w = 3.0"),
    "callable": ("k = 2.0\nclass C:\n def __call__(s): return k\nc = C()", "c()", "k = 3.0"),
    "computed name": ("class C: w1 = 2.0", "getattr(C, 'w' + str(1))", "C.w1 = 3.0"),
    "dict": ("d = {'a': {'w': 2.0}}", "d['a']['w']", "d['a']['w'] = 3.0"),
    "bound method": ("d = {'w': 2.0}; get = d.get", "get('w')", "d['w'] = 3.0"),
    "deque": ("d = collections.deque([2.0])", "d[-1]", "d.append(3.0)"),
    "array": ("a = np.full(5000, 2.0)", "a[2500]", "a[2500] = 3"),
    "view": ("a = np.full(4, 2.0); b = a[::2]", "jnp.asarray(b)[1]", "a += 1"),
    "cell": (
        "def make(k): return lambda: k\nw = make(2.0)",
        "w()",
        "w.__closure__[0].cell_contents = 3.0",
    ),
    "partial": ("a = [2.0]; w = functools.partial(lambda a: a[0], a)", "w()", "a[0] = 3.0"),
    "transformed": ("k = 2.0; w = jax.grad(lambda x: k * x)", "w(1.0)", "k = 3.0"),
    "custom_jvp": (
        "k = 2.0; w = jax.custom_jvp(lambda x: k * x); w.defjvps(lambda t, y, x: k * t)",
        "w(1.0)",
        "k = 3.0",
    ),
    "builtin shadowed": ("", "abs(2.0)", "abs = lambda x: 3.0"),
    "property": ("k = 2.0", "self.w", "k = 3.0", "w = property(lambda self: k)"),
    "method": ("", "self.w()", "Circle.w = lambda self: 3.0", "def w(self): return 2.0"),
    "static field": (
        "k = 2.0; f = lambda: k",
        "self.w()",
        "k = 3.0",
        "w: object = eqx.field(static=True, default_factory=lambda: f)",
    ),
    "static dict": (
        "d = {'w': 2.0}",
        "self.d['w']",
        "d['w'] = 3.0",
        "d: dict = eqx.field(static=True, default_factory=lambda: d)",
    ),
}


def notebook(first, reads, edit, member=""):
    modules = collections, dataclasses, functools, jax, types
    scope = {m.__name__: m for m in modules} | {"jo": jo, "jnp": jnp, "np": np, "eqx": eqx}
    scope["__name__"] = __name__
    exec(first + NOTEBOOK.format(reads=reads, member=member), scope)
    return scope["Circle"], lambda: exec(edit, scope)


def field_of(system):
    return trace_system(*_function.split(system), Layout.of(np.zeros(2)))


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_seen(name):
    system, edit = notebook(*EDITS[name])
    before = field_of(system())
    edit()
    after = field_of(system())
    assert [float(field(0, np.array([1.0, 0]))[1]) for field in (before, after)] == [2, 3]


@pytest.mark.parametrize("name", sorted(EDITS.keys() - {"computed name", "deque"}))
def test_an_unedited_system_is_traced_once(name, monkeypatch):
    system, _ = notebook(*EDITS[name])
    first = field_of(system())
    monkeypatch.delattr(_function, "trace")
    assert field_of(system(mu=2.0)).program is first.program


def test_a_forcing_period_set_later_is_seen():
    system, edit = notebook("", "2.0", "Circle.forcing_period = 3.0")
    assert not field_of(system()).is_forced
    edit()
    assert field_of(system()).declared_forcing_period() == 3


def test_a_module_imported_inside_the_call_is_seen(monkeypatch):
    monkeypatch.setitem(sys.modules, "settings", settings := types.ModuleType("settings"))
    system, _ = notebook("def w():\n from settings import k\n return k", "w()", "")
    for settings.k in (2.0, 3.0):
        assert field_of(system())(0, np.array([1.0, 0]))[1] == settings.k


def test_an_orbit_keeps_its_equations_and_an_edited_constant_compiles_nothing(compilations):
    system, edit = notebook(*EDITS["array"])
    old = jo.find_orbit(system(), [1.0, 0], 3.0, fix=[1])
    edit()
    compilations.clear()
    assert jo.find_orbit(system(), [1.0, 0], 2.0, fix=[1]).period == pytest.approx(2 * np.pi / 3)
    assert not compilations
    np.testing.assert_allclose(old.evaluate(0.5), [np.cos(1), np.sin(1)], atol=1e-9)
    branch = jo.continue_orbit(old, "mu", (0.9, 1.1))
    np.testing.assert_allclose(branch.orbits.period, np.pi, rtol=1e-9)


def test_a_branch_with_new_conditions_keeps_the_orbits_equations():
    system, edit = notebook(*EDITS["helper"])
    old = jo.find_orbit(system(), [1.0, 0], 3.0, fix=[1])
    edit()
    branch = jo.continue_orbit(old, "mu", (0.9, 1.1), fix=[1])
    np.testing.assert_allclose(branch.orbits.period, np.pi, rtol=1e-9)


def test_a_branch_that_must_trace_edited_equations_is_refused():
    system, edit = notebook("w = 1.0", "w * self.n", "w = 1.5", "n: int = 2")
    old = jo.find_orbit(system(), [1.0, 0], 3.0, fix=[1])
    edit()
    with pytest.raises(ValueError, match="changed since this orbit was found"):
        jo.continue_orbit(old, "n", (1.9, 2.1))
