"""A relaxation oscillation, compilation included, and solves on many segments."""

from timing import best_times, print_machine, timed

import jaxorbit as jo

print_machine()
seconds, orbit = timed(lambda: jo.find_orbit(jo.systems.VanDerPol(1000), [2.00007, 0], 1614.40))
print(f"Van der Pol, mu = 1000: {seconds:.0f} s, period {orbit.period:.7f}")


lorenz = lambda count: jo.find_orbit(jo.systems.Lorenz(), [13.76, 19.58, 27], 1.559, segments=count)
times = best_times({str(count): (lambda count=count: lorenz(count)) for count in (256, 4096)}, 4)
print(", ".join(f"{count} segments: {1e3 * seconds:.0f} ms" for count, seconds in times.items()))
