"""Systems with a mass matrix, and their values from SciPy on the equations reduced by hand."""

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxorbit as jo


class Amplifier(jo.ImplicitSystem):
    """The transistor amplifier of the IVP test set (Lioen and de Swart, 1999)."""

    drive: float = 0.1
    load: float = 9000.0
    forcing_period = 0.01

    def __call__(self, t, y):
        g, h = (1e-6 * jnp.expm1(v / 0.026) for v in (y[1] - y[2], y[4] - y[5]))
        return [
            (self.drive * jnp.sin(200 * np.pi * t) - y[0]) / 1000,
            (6 - 2 * y[1]) / 9000 - 0.01 * g,
            g - y[2] / 9000,
            (6 - y[3]) / 9000 - 0.99 * g,
            (6 - 2 * y[4]) / 9000 - 0.01 * h,
            h - y[5] / 9000,
            (6 - y[6]) / 9000 - 0.99 * h,
            -y[7] / self.load,
        ]

    def mass(self, t, y):
        floating = np.array([[1, -1], [-1, 1]])
        return 1e-6 * sparse.block_diag([floating, [[2]], 3 * floating, [[4]], 5 * floating]).toarray()


AMPLIFIER_X0 = [-0.00556214501, 3.00652247190, 2.84995878861, 2.91277292597, 2.71144265290, 2.76857281965, 4.59034604526, 1.41757404337]


class Rectifier(jo.ImplicitSystem):
    forcing_period = 0.02

    def __call__(self, t, x):
        current = 1e-9 * jnp.expm1((x[0] - x[1]) / 0.05)
        return [(5 * jnp.sin(100 * np.pi * t) - x[0]) / 100 - current, current - x[1] / 1000]

    def mass(self, t, x):
        return [0, 1e-4]


class Colpitts(jo.ImplicitSystem):
    """After Maggio, De Feo and Kennedy (1999). Its Hopf point is at g = 1 + resistance."""

    g: float = 1.5
    resistance: float = 0.1

    def __call__(self, t, state):
        x, y, z, n = state
        law = jnp.exp(-y - self.resistance * n) - 1 - n
        return [self.g * (z - n), self.g * z, -(x + y) / (2 * self.g) - z / 2, law]

    def mass(self, t, x):
        return [1, 1, 1, 0]


class DoublePendulum(jo.ImplicitSystem):
    forcing_period = 2 * np.pi

    def __call__(self, t, x):
        a, b, p, q = x
        s = jnp.sin(a - b)
        return [p, q, -s * q**2 - 2 * jnp.sin(a) - 0.3 * p + 0.6 * jnp.cos(t), s * p**2 - jnp.sin(b) - 0.3 * q]

    def mass(self, t, x):
        c = jnp.cos(x[0] - x[1])
        return [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 2, c], [0, 0, c, 1]]


class Chopper(jo.ImplicitSystem):
    """A switch ties the node u to a source of 1 or to ground, and from there a resistor charges v."""

    duty: float = 0.3
    forcing_period = 1.0

    def __call__(self, t, x):
        u, v = x
        return [jnp.where(t % 1 < self.duty, 1.0, 0.0) + v - 2 * u, 2 * (u - v)]

    def mass(self, t, x):
        return [0, 1]


class Brusselator(jo.ImplicitSystem):
    """In linear finite elements on [0, 1], with the homogeneous equilibrium (2, b / 2) at both ends."""

    b: float = 5.6
    form: str = "sparse"
    diffusion = np.array([[0.03], [0.015]])

    def __call__(self, t, x):
        rest = jnp.array([[2.0], [self.b / 2]])
        u, v = whole = jnp.concatenate([rest, x, rest], 1)
        reactions = jnp.stack([2 - (self.b + 1) * u + u**2 * v, self.b * u - u**2 * v])
        return self.diffusion * (x.shape[1] + 1) ** 2 * jnp.diff(whole, 2) + self.weighed(reactions)

    @staticmethod
    def weighed(whole):
        return (whole[:, :-2] + 4 * whole[:, 1:-1] + whole[:, 2:]) / 6

    @property
    def charge(self):
        return (lambda t, x: self.weighed(jnp.pad(x, ((0, 0), (1, 1))))) if self.form == "charge" else None

    @property
    def mass(self):
        def matrix(t, x):
            one = sparse.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=[-1, 0, 1], shape=(x.shape[1],) * 2)
            both = sparse.block_diag([one, one])
            return {"sparse": lambda: both, "dense": both.toarray, "jax": lambda: BCOO.from_scipy_sparse(both)}[self.form]()

        return None if self.form == "charge" else matrix

    def guess(self, nodes):
        wave = np.sin(np.pi * np.arange(1, nodes + 1) / (nodes + 1))
        return np.array([[2.0], [self.b / 2]]) + np.outer([0.6, -0.4], wave)

    def eigenvalues(self, nodes, modes):
        """At the equilibrium, of the lowest sines."""
        cosines = np.cos(np.pi * np.arange(1, modes + 1) / (nodes + 1))
        squares = 6 * (nodes + 1) ** 2 * (1 - cosines) / (2 + cosines)
        local = np.array([[self.b - 1, 4], [-self.b, -4]])
        return np.linalg.eigvals(local - squares[:, None, None] * np.diagflat(self.diffusion)).ravel()
