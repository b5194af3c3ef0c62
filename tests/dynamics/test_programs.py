"""Programs match when they act alike, rules and callbacks included, and only then."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
from helpers import StuartLandau

import jaxorbit as jo
from jaxorbit._dynamics.program import trace

ONE = np.array(1.0)


def with_jvp(k):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda xs, ts: (f(*xs), k * ts[0]))
    return f


def with_filtered_jvp(k):
    f = eqx.filter_custom_jvp(lambda x, y: x)
    f.def_jvp(lambda xs, ts: (xs[0], k * ts[0]))
    return lambda x: f(x, jnp.ones(()))


def with_vjp(k):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (x, None), lambda _, g: (k * g,))
    return f


def with_second_derivative(k):
    f, slope = jax.custom_jvp(lambda x: x), with_jvp(k)
    f.defjvp(lambda xs, ts: (f(*xs), slope(*xs) * ts[0]))
    return f


def with_root(k):
    return lambda x: jax.lax.custom_root(lambda y: y - x, x, lambda _, y: y, lambda _, b: k * b)


def with_vmap(k):
    f = jax.custom_batching.custom_vmap(lambda x: x)
    f.def_vmap(lambda size, batched, x: (k * x, True))
    return f


def with_callback(k):
    return lambda x: jax.pure_callback(lambda x: k * np.asarray(x), ONE, x)


def looped(k):
    f = with_jvp(k)
    return jax.jit(lambda x: jax.lax.fori_loop(0, 1, lambda _, x: f(x), x))


def mapped(f):
    return lambda x: jax.vmap(f)(x[None])[0]


# Each function, and how to see its k.
KINDS = [
    (with_jvp, jax.grad),
    (with_filtered_jvp, jax.grad),
    (with_root, jax.grad),
    (looped, jax.grad),
    (with_second_derivative, jax.hessian),
    (with_vjp, jax.grad),
    (with_vmap, mapped),
    (with_callback, lambda f: f),
]


def seen_in(traced, transform):
    return float(transform(lambda x: traced[0](traced[1], x))(jnp.array(1.0)))


@pytest.mark.parametrize(("make", "transform"), KINDS)
def test_programs_differ_by_their_rules(make, transform):
    traces = [trace(make(np.array(k)), (ONE,)) for k in (2.0, 3.0, 2.0)]
    assert [seen_in(traced, transform) for traced in traces] == [2, 3, 2]
    assert traces[0][0] is traces[2][0]


@pytest.mark.parametrize(("make", "transform"), KINDS[:5])
def test_a_rule_keeps_the_array_that_it_was_traced_with(make, transform):
    k = np.array(4.0)
    first = trace(make(k), (ONE,))
    k += 1
    assert [seen_in(traced, transform) for traced in (trace(make(k), (ONE,)), first)] == [5, 4]


@pytest.mark.parametrize(("make", "transform"), KINDS[5:])
def test_live_python_whose_array_was_changed_is_not_reused(make, transform):
    k = np.array(6.0)
    first = trace(make(k), (ONE,))
    k += 1
    second = trace(make(np.array(6.0)), (ONE,))
    assert second[0] is not first[0]
    assert seen_in(second, transform) == 6


def test_each_callback_writes_to_its_own_list():
    def logging(log):
        return lambda x: jax.debug.callback(lambda x: log.append(float(x)), x) or x

    logs = [], []
    for traced in [trace(logging(log), (ONE,)) for log in logs]:
        seen_in(traced, lambda f: f)
    jax.effects_barrier()
    assert logs == ([1], [1])


@pytest.mark.slow
def test_multipliers_follow_a_rule():
    def circle(k):
        growth = jax.custom_jvp(lambda r2, k: k * (1 - r2))
        growth.defjvp(lambda xs, ts: (growth(*xs), -k * ts[0]))

        def field(t, x):
            rate = growth(x[0] ** 2 + x[1] ** 2, k)
            return [rate * x[0] - x[1], rate * x[1] + x[0]]

        return field

    orbits = {k: jo.find_orbit(circle(np.array(k)), [1.0, 0], 6.2) for k in (0.2, 0.21)}
    for k, orbit in orbits.items():
        assert jo.floquet(orbit).max_multiplier == pytest.approx(np.exp(-4 * np.pi * k), rel=1e-8)


def by_diffrax(x):
    term = diffrax.ODETerm(lambda t, y, args: -y)
    adjoint = diffrax.ForwardMode()
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, x, adjoint=adjoint).ys


LIBRARY_CALLS = {
    "root_find": lambda x: optx.root_find(lambda y, _: y**3 - x, optx.Newton(1e-9, 1e-9), x).value,
    "linear_solve": lambda x: (
        lx.linear_solve(lx.FunctionLinearOperator(lambda v: x * v, x), x).value
    ),
    "diffeqsolve": by_diffrax,
    "error_if": lambda x: eqx.error_if(x, x < 0, "negative"),
    "print": lambda x: jax.debug.print("{}", x) or x,
    "checkpoint": lambda x: jax.checkpoint(jax.nn.softplus, policy=lambda *_, **__: False)(x),
}


@pytest.mark.parametrize("name", LIBRARY_CALLS)
def test_equal_programs_match(name):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        first = trace(LIBRARY_CALLS[name], (ONE,))[0]
        assert trace(LIBRARY_CALLS[name], (ONE,))[0] is first


class Drawn(jo.System):
    key: jax.Array
    mu: float = 0.7

    def __call__(self, t, x):
        return StuartLandau(self.mu, 2 + jax.random.uniform(self.key) / 8)(t, x)


def test_random_keys(tmp_path):
    key = jax.random.key(3)
    period = lambda mu: StuartLandau(mu, 2 + float(jax.random.uniform(key)) / 8).true_period
    orbits = jo.find_orbits(Drawn(key), [0.8, 0], 3.5, sweep={"mu": [0.7, 0.8]})
    np.testing.assert_allclose(orbits.period, [period(0.7), period(0.8)], rtol=1e-9)
    jo.save(tmp_path / "orbit", orbits[1])
    loaded = jo.load(tmp_path / "orbit", Drawn(jax.random.key(0)))
    assert loaded.system.key == key
    assert "Drawn(mu=0.8)" in repr(loaded)
    program, captured = trace(lambda x: x * jax.random.uniform(key), (ONE,))
    assert program(tuple(map(np.asarray, captured)), ONE) == jax.random.uniform(key)
