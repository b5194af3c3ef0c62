"""Stiff and large orbits with default options, compilation included."""

import numpy as np
from timing import best_times, peak_megabytes, print_machine, timed

import jaxorbit as jo

print_machine()
seconds, orbit = timed(lambda: jo.find_orbit(jo.systems.VanDerPol(1000), [2.00007, 0], 1614.40))
print(f"Van der Pol, mu = 1000: {seconds:.0f} s, period {orbit.period:.7f}")


lorenz = lambda count: jo.find_orbit(jo.systems.Lorenz(), [13.76, 19.58, 27], 1.559, segments=count)
times = best_times({str(count): (lambda count=count: lorenz(count)) for count in (256, 4096)}, 4)
print(", ".join(f"{count} segments: {1e3 * seconds:.0f} ms" for count, seconds in times.items()))

system, guess = jo.systems.KuramotoSivashinsky(modes=30), np.zeros((2, 30))
guess[0, :9] = [0.15, -0.225, -0.128, 0.01, -0.068, -0.019, -0.013, -0.004, -0.003]
guess[1, :9] = [-0.185, 0.629, 0.17, 0.337, 0.012, 0.067, 0.007, 0.009, 0.001]
seconds, orbit = timed(lambda: jo.find_orbit(system, guess.ravel(), 10.25, symmetry=system.reflect))
print(
    f"Kuramoto-Sivashinsky, 30 modes: {seconds:.0f} s, period {orbit.period:.9f}, peak {peak_megabytes():.0f} MB"
)
