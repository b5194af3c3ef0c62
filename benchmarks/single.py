"""One orbit: Table 1 of the paper, from its guess."""

import jax
import numba
import numpy as np
import peers
from timing import best_times, print_machine, timed

import jaxorbit as jo

print_machine()
guess = peers.TABLE_1_GUESS
x0, period = jax.numpy.array([*guess[:2], 3.0]), jax.numpy.array(guess[2])
solve = lambda x0, period: jo.find_orbit(jo.systems.Rossler(), x0, period, fix=[2])
print(f"first call, with compilation: {timed(lambda: solve(x0, period))[0]:.1f} s")

jitted, newton, stock = jax.jit(solve), peers.heyoka_newton(1), jax.jit(peers.stock_jax)
plain, compiled = peers.papers_method(), peers.papers_method(numba.njit)
fast = {
    "heyoka with Newton": lambda: newton(guess)[0],
    "jaxorbit under jit": lambda: jitted(x0, period).period,
    "jaxorbit, no jit": lambda: solve(x0, period).period,
}
slow = {
    "leastsq with Numba": lambda: compiled(guess),
    "diffeqsolve in stock LM": lambda: stock(guess),
    "leastsq, plain": lambda: plain(guess),
}
print(f"first call under jit: {timed(lambda: jitted(x0, period))[0]:.1f} s\n")
errors = {
    name: abs(np.asarray(run()) / peers.TABLE_1_PERIOD - 1) for name, run in (fast | slow).items()
}
times = best_times(fast, 1000) | best_times(slow, 3)
for name, seconds in times.items():
    ratio = seconds / times["heyoka with Newton"]
    print(
        f"{name:25}{1e3 * seconds:9.3f} ms {ratio:8.1f} x heyoka   period error {errors[name]:.0e}"
    )
