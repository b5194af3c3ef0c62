"""Other ways to solve the benchmarks' problems. A Rössler guess is (x1, x2, period), with x3 = 3."""

from collections.abc import Callable
from typing import Any

import diffrax
import heyoka
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from scipy.optimize import leastsq

TABLE_1_GUESS = np.array([2.7002161609, 3.4723025491, 5.92030065])
TABLE_1_PERIOD = 5.920340248193995


def heyoka_newton(lanes: int) -> Callable[[np.ndarray], np.ndarray]:
    """Newton's method on heyoka's variational equations, `lanes` guesses at a time by SIMD."""
    x, y, z = heyoka.make_vars("x", "y", "z")
    equations = heyoka.var_ode_sys(
        [(x, -y - z), (y, x + 0.15 * y), (z, 0.2 + z * (x - 3.5))], [x, y]
    )
    make = heyoka.taylor_adaptive if lanes == 1 else heyoka.taylor_adaptive_batch
    integrator = make(
        equations, np.zeros(3 if lanes == 1 else (3, lanes)), tol=1e-13, compact_mode=False
    )
    fresh = integrator.state.copy()
    fresh[2] = 3

    def flow(guesses: np.ndarray) -> np.ndarray:
        integrator.state[:] = fresh
        if lanes == 1:
            integrator.state[:2], integrator.time = guesses[0, :2], 0.0
            integrator.propagate_until(guesses[0, 2])
        else:
            integrator.state[:2] = guesses[:, :2].T
            integrator.set_time(0.0)
            integrator.propagate_until(guesses[:, 2])
        return integrator.state.T

    def solve(guesses: np.ndarray) -> np.ndarray:
        unknowns = np.array(guesses, ndmin=2)
        ends, jacobians = np.empty((len(unknowns), 9)), np.empty((len(unknowns), 3, 3))
        for _ in range(20):
            for first in range(0, len(unknowns), lanes):
                ends[first : first + lanes] = flow(unknowns[first : first + lanes])
            x, y, z = ends[:, :3].T
            jacobians[..., :2] = ends[:, 3:].reshape(-1, 3, 2) - np.eye(3, 2)
            jacobians[..., 2] = np.transpose([-y - z, x + 0.15 * y, 0.2 + z * (x - 3.5)])
            gaps = np.transpose([x - unknowns[:, 0], y - unknowns[:, 1], z - 3])
            step = np.linalg.solve(jacobians, gaps[..., None])[..., 0]
            unknowns -= step
            # Convergence is quadratic, so what is left after such a step is below 1e-12.
            if abs(step).max() < 1e-6:
                break
        return unknowns[:, 2]

    return solve


def papers_method(
    compile_with: Callable = lambda function: function,
) -> Callable[[np.ndarray], float]:
    """1,024 steps of Butcher's scheme inside SciPy's `leastsq`, closed at two points."""

    @compile_with
    def field(x: np.ndarray) -> np.ndarray:
        return np.array([-x[1] - x[2], x[0] + 0.15 * x[1], 0.2 + x[2] * (x[0] - 3.5)])

    @compile_with
    def residual(unknowns: np.ndarray) -> np.ndarray:
        h, path = unknowns[2] / 1024, np.full((1026, 3), 3.0)
        path[0, :2] = unknowns[:2]
        for i in range(1025):
            x = path[i]
            a = field(x)
            b = field(x + h / 2 * a)
            c = field(x + h / 16 * (3 * a + b))
            d = field(x + h / 2 * c)
            e = field(x + 3 * h / 16 * (2 * c + 3 * d - b))
            f = field(x + h / 7 * (a + 4 * b + 6 * c - 12 * d + 8 * e))
            path[i + 1] = x + h / 90 * (7 * (a + f) + 32 * (c + e) + 12 * d)
        return (path[1024:] - path[:2]).ravel()

    return lambda guess: leastsq(residual, guess, ftol=1e-12)[0][2]


def stock_jax(guess: Any) -> Any:
    """64 steps of `diffeqsolve` inside Optimistix's Levenberg-Marquardt as it comes."""
    field = lambda t, x, _: jnp.array([-x[1] - x[2], x[0] + 0.15 * x[1], 0.2 + x[2] * (x[0] - 3.5)])

    def residual(unknowns: Any, _: None) -> Any:
        start = unknowns.at[2].set(3.0)
        term = diffrax.ODETerm(lambda t, x, period: period * field(t, x, None))
        options: dict = {"adjoint": diffrax.ForwardMode(), "max_steps": 65, "throw": False}
        return (
            diffrax.diffeqsolve(
                term, diffrax.Dopri8(), 0, 1, 1 / 64, start, unknowns[2], **options
            ).ys[0]
            - start
        )

    return optx.least_squares(
        residual, optx.LevenbergMarquardt(1e-12, 1e-12), guess, max_steps=40, throw=False
    ).value[2]


def heyoka_lorenz() -> Callable[[np.ndarray, float], bool]:
    """SciPy's Levenberg-Marquardt with heyoka's Jacobian. Says whether it found a true orbit."""
    x, y, z = heyoka.make_vars("x", "y", "z")
    equations = [(x, 10 * (y - x)), (y, 28 * x - y - x * z), (z, x * y - 8 / 3 * z)]
    variational = heyoka.var_ode_sys(equations, heyoka.var_args.vars)
    integrator = heyoka.taylor_adaptive(variational, np.zeros(3), tol=1e-13, compact_mode=False)
    fresh, held = integrator.state.copy(), np.empty(4)
    field = lambda x, y, z: np.array([10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z])

    def flow(unknowns: np.ndarray) -> np.ndarray:
        if not np.array_equal(unknowns, held):
            held[:], integrator.state[:] = unknowns, fresh
            integrator.state[:3], integrator.time = unknowns[:3], 0.0
            integrator.propagate_until(abs(unknowns[3]), max_steps=2000)
        return integrator.state

    # MINPACK wants as many rows as unknowns; a zero row leaves the phase free.
    residual = lambda unknowns: np.append(flow(unknowns)[:3] - unknowns[:3], 0)

    def jacobian(unknowns: np.ndarray) -> np.ndarray:
        state, matrix = flow(unknowns), np.zeros((4, 4))
        matrix[:3, :3] = state[3:].reshape(3, 3) - np.eye(3)
        matrix[:3, 3] = np.sign(unknowns[3]) * field(*state[:3])
        return matrix

    def solve(x0: np.ndarray, period: float) -> bool:
        found = leastsq(
            residual, np.append(x0, period), Dfun=jacobian, xtol=1e-12, maxfev=200, full_output=True
        )[0]
        moves = abs(found[3]) > 0.1 and np.linalg.norm(field(*found[:3])) > 1e-3
        return bool(moves and abs(residual(found)).max() < 1e-8)

    return solve
