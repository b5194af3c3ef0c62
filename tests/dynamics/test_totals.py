"""Conserved totals stay as guessed, whatever holds them and however the solve is called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxorbit as jo
from jaxorbit._problems.orbit.guess import read_guess
from jaxorbit._problems.orbit.task import make_task

TAU = 2 * np.pi
START = np.array([2.0, 0.0, 1.9, 0.1])


class Exchange(jo.System):
    """Van der Pol, beside two tanks that keep `volume * u + w` unless they leak."""

    inflow: float = 1.0
    volume: float = 1.0

    def __call__(self, t, x):
        flux = (1 + 0.5 * jnp.sin(x[0])) * x[2] - x[3]
        leak = (self.inflow - 1) * (1 - x[2])
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0], (leak - flux) / self.volume, flux]


def settled(system, start, orbit):
    """Where SciPy's motion from `start` has the first two components of the orbit's `x0`."""
    rate = jax.jit(lambda t, x: jnp.array(system(t, x)))
    start = np.append(orbit.x0[:2], start[2:])
    span = 0, 30 * float(orbit.period)
    return solve_ivp(rate, span, start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]


def test_a_total_does_not_depend_on_what_was_solved_before():
    leaking = jo.find_orbit(Exchange(inflow=1.5), START, 6.6)
    np.testing.assert_allclose(leaking.x0, settled(Exchange(1.5), START, leaking), atol=1e-7)
    assert jo.find_orbit(Exchange(), START, 6.6).x0[2:].sum() == pytest.approx(2, abs=1e-11)


@pytest.mark.parametrize("first", [1.0, 1.4])
def test_each_entry_of_a_sweep_keeps_its_own_total(first):
    inflow, volume = np.array([first, 1.5, 1, 1, 2, 1]), np.array([1, 1, 1, 2.5, 2, 0.3])
    found = jo.find_orbits(Exchange(), START, 6.6, sweep={"inflow": inflow, "volume": volume})
    assert found.success.all()
    totals = volume * found.x0[:, 2] + found.x0[:, 3]
    np.testing.assert_allclose(totals[inflow == 1], (volume * 1.9 + 0.1)[inflow == 1], atol=1e-10)
    np.testing.assert_allclose(found.x0[4], settled(Exchange(2.0, 2.0), START, found[4]), atol=1e-7)


def test_one_entry_with_a_law_is_noticed_among_many():
    inflow = np.linspace(0.9, 1.6, 71)
    inflow[10] = 1
    found = jo.find_orbits(Exchange(), START, 6.6, sweep={"inflow": inflow})
    assert found.x0[10, 2:].sum() == pytest.approx(2, abs=1e-10)


@pytest.mark.slow
def test_traced_parameters_keep_the_total_that_they_have():
    solve = jax.jit(lambda *numbers: jo.find_orbit(Exchange(*numbers), START, 6.6))
    x = solve(1.0, 2.5).x0
    assert 2.5 * x[2] + x[3] == pytest.approx(2.5 * 1.9 + 0.1, abs=1e-10)
    leaking = solve(1.5, 2.5)
    np.testing.assert_allclose(leaking.x0, settled(Exchange(1.5, 2.5), START, leaking), atol=1e-7)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_derivative_follows_weights_that_move(wrap):
    def excess(volume):
        x = jo.find_orbit(Exchange(1.0, volume), START, 6.6).x0
        return volume * (x[2] - 1.9) + x[3] - 0.1

    assert wrap(jax.grad(excess))(2.0) == pytest.approx(0, abs=1e-8)


def network(seed, size=5):
    """Two matrices of rates, which keep weighted sums over two separate groups."""
    rng = np.random.default_rng(seed)
    groups, weights = np.arange(size) < 2, 10 ** rng.uniform(-2, 2, size)
    flows = rng.uniform(0.2, 3, (2, size, size)) * (groups[:, None] == groups)
    flows -= flows.sum(1)[:, None] * np.eye(size)
    return flows * weights / weights[:, None], np.stack([groups, ~groups]) * weights


class Switched(jo.System):
    rates: jax.Array
    # In a short window, the first component drains at this rate and is fed.
    drain: float = 0.0
    forcing_period = 1.0

    def __call__(self, t, x):
        drained = jnp.where(abs(t % 1 - 0.605) < 0.005, self.drain * (1 - x[0]), 0)
        return jnp.where(t % 1 < 0.4, *self.rates) @ x + drained * np.eye(len(x))[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_generated_networks_keep_the_totals_that_no_pulse_changes(seed):
    rates, weights = network(seed)
    start = np.random.default_rng(seed).uniform(1, 2, 5) / weights.sum(0)
    drain = 80.0 * (seed % 2)
    affine = np.pad(rates, ((0, 0), (0, 1), (0, 1)))
    pulse = drain * np.outer(np.eye(6)[0], np.eye(6)[5] - np.eye(6)[0])
    lap = expm(0.39 * affine[1]) @ expm(0.01 * (affine[1] + pulse)) @ expm(0.2 * affine[1])
    true = np.linalg.matrix_power(lap @ expm(0.4 * affine[0]), 3000) @ np.append(start, 1)
    orbit = jo.find_orbit(Switched(jnp.array(rates), drain), start)
    np.testing.assert_allclose(orbit.x0, true[:5], rtol=1e-8)


def test_a_forcing_that_vanishes_at_first_spoils_no_other_total():
    def field(t, x):
        flux = (2 + jnp.cos(t)) * x[0] - x[1] ** 2
        return [-flux, flux, jnp.sin(t) * (1 + x[0]) - jnp.sin(t) ** 2 * x[2]]

    orbit = jo.find_orbit(jo.VectorField(lambda t, x, _: field(t, x), 0.0, TAU), [3.0, 0.5, 0.0])
    assert orbit.x0[:2].sum() == pytest.approx(3.5, abs=1e-11)


def test_a_component_that_nothing_reads_spoils_no_total():
    field = lambda t, x: [*Exchange()(t, x[:4]), 0.0]
    orbit = jo.find_orbit(field, [*START, 7.0], 6.6)
    np.testing.assert_allclose([orbit.x0[2:4].sum(), orbit.x0[4]], [2, 7], atol=1e-10)


def test_a_momentum_is_left_to_periodicity():
    def field(t, x, _):
        force = x[1] - x[0] + 0.3 * (x[3] - x[2]) + jnp.cos(t)
        return [x[2], x[3], force, -force]

    orbit = jo.find_orbit(jo.VectorField(field, 0.0, TAU), [0.0, 0.0, 0.5, 0.0])
    assert orbit.x0[2:].sum() == pytest.approx(0, abs=1e-9)


class Gated(jo.System):
    """The tanks leak only far from the guess."""

    speed: float = 1.0

    def __call__(self, t, x):
        rate = jnp.array(Exchange()(t, x))
        return self.speed * rate.at[2].add(jnp.maximum(-1 - x[0], 0) * (1 - x[2]))


@pytest.mark.slow
@pytest.mark.parametrize("period", [6.6, None])
def test_a_law_that_holds_only_near_the_guess_decides_no_orbit(period):
    orbit = jo.find_orbit(Gated(), [2.0, 0.0, 5.0, 5.0], period)
    np.testing.assert_allclose(orbit.x0, settled(Gated(), orbit.x0 + 0.01, orbit), atol=1e-6)


@pytest.mark.slow
def test_a_branch_keeps_a_total_under_a_switch():
    rates, weights = network(0)
    start = 1 / weights.sum(0)

    class Paced(jo.System):
        pace: float = 1.0
        forcing_period = 1.0

        def __call__(self, t, x):
            return self.pace * jnp.where(t % 1 < 0.4, *rates) @ x

    branch = jo.continue_orbit(jo.find_orbit(Paced(), start), "pace", (1, 2))
    assert branch.stop_reasons == ("bound", "bound")
    np.testing.assert_allclose(branch.orbits.x0 @ weights.T / [2, 3], 1, rtol=1e-9)


def gated(t, x, level):
    """The second component is constant while the first is above 1."""
    return [level * x[1] - x[0], jnp.maximum(1 - x[0], 0) * x[1]]


def test_a_law_that_holds_only_near_the_guess_decides_no_equilibrium():
    found = jo.find_equilibrium(jo.VectorField(gated, 1.0), [3.0, 0.0])
    np.testing.assert_allclose(found.eigenvalues, [1, -1])
    assert not found.stable
    x = jo.find_equilibrium(jo.VectorField(gated, 1.0), [3.0, 0.2]).x
    np.testing.assert_allclose(gated(0, x, 1.0), 0, atol=1e-10)


def test_a_branch_of_equilibria_ends_where_its_law_does():
    rest = jo.find_equilibrium(jo.VectorField(gated, 2.0), [4.0, 2.0])
    branch = jo.continue_equilibrium(rest, "args", (0.1, 3))
    assert branch.stop_reasons == ("total_not_conserved", "bound")
    assert branch.values[0] == pytest.approx(0.5, abs=1e-5)


class Cell(jo.System):
    """It grows at a rate of its copies of a gene, which are doubled at one size and halved at another."""

    def __call__(self, t, x):
        return [x[1] * (1 + x[2]), 0.0, x[0] - x[2]]

    @property
    def resets(self):
        return [
            jo.Reset(lambda t, x: x[0] - 1.5, lambda t, x: x * jnp.array([1.0, 2, 1]), direction=1),
            jo.Reset(lambda t, x: x[0] - 2, lambda t, x: x * jnp.array([0.5, 0.5, 1]), direction=1),
        ]


def test_a_total_that_a_later_reset_restores():
    orbit = jo.find_orbit(Cell(), [1.2, 0.1, 1.0], 3.0)
    assert orbit.x0[1] == pytest.approx(0.1, rel=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_uneven_weights_beside_fast_reactions_lose_no_law(seed):
    random = np.random.default_rng(seed)
    laws = np.hstack(
        [np.eye(3), random.uniform(0.01, 0.04, (3, 7)) * (random.random((3, 7)) < 0.4)]
    )
    changes = np.vstack([-laws[:, 3:], np.eye(7)]) * np.logspace(-4, 5, 7)
    orders = random.integers(0, 2, (7, 10)) + np.eye(7, 10, 3)
    network = lambda t, x: changes @ jnp.prod(x[None] ** orders, 1)
    start = 10 ** random.uniform(-2, 2, 10)
    rows = make_task(network, *read_guess(start), None)[0].formulation.totals.rows
    np.testing.assert_allclose(rows, laws, atol=1e-12)
