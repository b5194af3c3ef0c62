"""A bad `resets` or `angles` is an error, unless the name has another purpose."""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxorbit as jo
from jaxorbit._dynamics.function import split
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.tracing import trace_system

WHEN, TO = lambda t, x: x[0] - 9, lambda t, x: 0 * x
RESET = jo.Reset(WHEN, TO)


def rates(t, x, k=0.5):
    return [x[1], -k * x[1] - jnp.sin(x[0])]


class Swing(jo.System):
    k: float = 0.5

    def __call__(self, t, x):
        return rates(t, x, self.k)


def with_members(base=Swing, **members):
    return type("Own", (base,), members)


def as_keyword(name, value):
    return jo.VectorField(rates, 0.5, **{name: value})


def as_field(name, value, **members):
    field = {"__annotations__": {name: object}, name: None}
    return with_members(**field, **members)(**{name: value})


def as_attribute(name, value, **members):
    return with_members(**{name: value}, **members)()


def as_property(name, value, **members):
    return as_attribute(name, property(lambda self: value), **members)


ON_A_SYSTEM = [as_field, as_attribute, as_property]


def declared(system):
    field = trace_system(*split(system), Layout.of(np.zeros(2)))
    return field.angles, field.has_resets


def assert_refused(system, message):
    for solve in (jo.find_equilibrium, functools.partial(jo.find_orbit, period=6.0)):
        with pytest.raises((TypeError, ValueError), match=message):
            solve(system, [0.1, 0.0])


def assert_accepted(system, angles=()):
    assert jo.find_equilibrium(system, [0.1, 0.0]).stable
    assert declared(system) == (angles, False)


@pytest.mark.parametrize("way", [as_keyword, *ON_A_SYSTEM])
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("angles", (2,), "out of range"),
        ("angles", [0, -3], "out of range"),
        ("angles", {7: 1.0}, "out of range"),
        ("angles", np.array([5]), "out of range|an array"),
        *(("angles", {0: v}, "positive") for v in (0, 0.0, -1.0, np.nan, np.inf, jnp.zeros(()))),
        ("resets", [(WHEN, TO)], "must be a `jaxorbit.Reset`"),
        ("resets", [RESET, None], "must be a `jaxorbit.Reset`"),
        ("resets", [[RESET]], "must be a `jaxorbit.Reset`"),
        ("resets", {"wall": RESET}, "must be a `jaxorbit.Reset`"),
    ],
)
def test_a_bad_declaration_is_an_error(way, name, value, message):
    assert_refused(way(name, value), f"`{name}`.*({message})")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("angles", v) for v in (3, (0.0,), "x", (30, 45), {0: "a"}, {0: 1j}, [True, False])),
        *(("resets", v) for v in (3, [0.5, 1.5], "daily")),
    ],
)
def test_only_a_keyword_must_be_a_declaration(name, value):
    assert_refused(as_keyword(name, value), f"`{name}`")
    for way in ON_A_SYSTEM:
        assert_accepted(way(name, value))


@pytest.mark.parametrize("value", [0, np.int64(0), np.array([0]), [np.int32(-2)], {0}, range(1)])
def test_other_spellings_of_an_index(value):
    for way in (as_keyword, as_attribute, as_property):
        assert declared(way("angles", value)) == ((0,), False)


def test_an_array_of_indices_cannot_be_a_field():
    assert_refused(as_field("angles", np.array([0])), r"an array.*angles = \(0,\)")


def test_a_period_is_checked_when_its_trace_is_known():
    class Wrapped(Swing):
        turn: float = 2 * np.pi
        angles = property(lambda self: {0: self.turn})

    assert_accepted(Wrapped(), (0,))
    assert_refused(Wrapped(turn=0.0), "positive")


def reading(system, name):
    return 0 * len(str(getattr(system, name)))


@pytest.mark.parametrize("way", ON_A_SYSTEM)
@pytest.mark.parametrize(
    ("name", "value"),
    [("angles", (7, 11)), ("angles", np.array([1])), ("angles", 1), ("resets", [WHEN])],
)
def test_what_the_equations_read_has_another_purpose(way, name, value):
    call = lambda self, t, x: rates(t, x, self.k + reading(self, name))
    assert_accepted(way(name, value, __call__=call))


def test_so_has_what_another_method_reads():
    assert_accepted(as_field("angles", (7, 11), label=lambda self: str(self.angles)))


def test_and_what_a_subclass_defines_anew():
    class Older(jo.VectorField):
        angles: tuple = eqx.field(default=(0.1, 0.2), kw_only=True)

    assert_accepted(Older(rates, 0.5))


@pytest.mark.parametrize("name", ["resets", "angles"])
@pytest.mark.parametrize("kind", [RuntimeError, AttributeError, KeyError])
@pytest.mark.parametrize("base", [Swing, eqx.Module])
def test_a_property_that_raises(name, kind, base):
    def get(self):
        raise kind("misspelt")

    system = with_members(base, **{name: property(get), "__call__": lambda _, t, x: rates(t, x)})()
    assert_refused(system, f"`{name}` of Own raised {kind.__name__}.*misspelt")


def walls(height):
    return [jo.Reset(WHEN, TO)] if height < 0.9 else []


@pytest.mark.parametrize(
    ("name", "get"),
    [("resets", lambda self: walls(self.k)), ("angles", lambda self: {0: float(self.k)})],
)
def test_a_declaration_that_cannot_be_traced(name, get):
    assert_refused(as_attribute(name, property(get)), "cannot trace")


@pytest.mark.parametrize("name", ["resets", "angles"])
@pytest.mark.parametrize(
    "get",
    [lambda self: math.degrees(self.k), lambda self: f"{self.k:.2f}", lambda self: int(self.k)],
)
def test_a_property_of_another_purpose_need_not_be_traceable(name, get):
    assert_accepted(as_attribute(name, property(get)))


def test_resets_that_are_not_returned_as_a_list():
    assert_refused(as_attribute("resets", lambda self: walls(0)), "@property")
    assert_refused(as_attribute("resets", property(lambda _: (r for r in walls(0)))), "iterator")
    assert_accepted(as_attribute("resets", lambda self: 3))
