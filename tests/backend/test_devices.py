import pytest
from helpers import output_of, start_python

TWO_DEVICES = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}


def test_each_device_has_its_own_kernels():
    code = """
        import json, jax, numpy as np, jaxorbit as jo
        ran, call = set(), jax.stages.Compiled.__call__

        def spy(compiled, *args):
            output = call(compiled, *args)
            ran.update(d.id for leaf in jax.tree.leaves(output) for d in leaf.devices())
            return output

        def places(rho):
            ran.clear()
            x = jo.find_equilibrium(jo.systems.Lorenz(rho=rho), [5.0, 5.0, 9.0]).x
            assert abs(np.asarray(x)[2] - 9) < 1e-9
            return [*ran, *(d.id for d in x.devices())]

        jax.stages.Compiled.__call__ = spy
        first, second = jax.devices()
        seen = [places(10.0)]
        with jax.default_device(second):
            seen += [places(10.0), places(jax.device_put(10.0, first))]
        seen += [places(jax.device_put(10.0, second)), places(10.0)]
        print(json.dumps(seen))
    """
    assert output_of(start_python(code, **TWO_DEVICES)) == [[0, 0], [1, 1], [0, 0], [1, 1], [0, 0]]


@pytest.mark.slow
def test_an_orbit_follows_its_guess_to_a_device():
    code = """
        import json, jax, numpy as np, jaxorbit as jo
        seen = []
        for device in jax.devices():
            guess = jax.device_put(np.array([2.0, 0.0]), device)
            orbit = jo.find_orbit(jo.systems.VanDerPol(), guess, 6.6)
            with jax.default_device(jax.devices()[1]):
                stable = jo.floquet(orbit).stable
            seen.append([*(d.id for d in orbit.x0.devices()), round(float(orbit.period), 8), bool(stable)])
        print(json.dumps(seen))
    """
    expected = [[0, 6.66328686, True], [1, 6.66328686, True]]
    assert output_of(start_python(code, **TWO_DEVICES)) == expected
