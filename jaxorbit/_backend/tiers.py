"""Whether work runs on the host or as one compiled program.

The host starts at once and takes milliseconds; a whole program takes seconds to compile and then
a tenth of the time. So work stays on the host until it has cost there about what compiling would.
Only counts decide, never the clock, so that a script gives the same digits on every run.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.extend.core as core
import numpy as np
from jax.interpreters import batching
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.garbage import without_collections
from jaxorbit._backend.host import Recent, tally
from jaxorbit._backend.native import at_top_level, jit
from jaxorbit._backend.precision import real_dtype, usual_promotion
from jaxorbit._backend.values import is_key, is_traced

_MOST_ACCOUNTS = 1024


class _Staged(Exception):
    pass


def _refuse_to_stage() -> None:
    raise _Staged


_staging_probe = core.Primitive("jaxorbit_staging_probe")
_staging_probe.def_impl(lambda: np.False_)
_staging_probe.def_abstract_eval(_refuse_to_stage)
batching.defvectorized(_staging_probe)


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, and not run."""
    if at_top_level():
        return False
    try:
        _staging_probe.bind()
    except _Staged:
        return True
    return False


class Account:
    """The nominal seconds that one program's work has taken on the host."""

    def __init__(self) -> None:
        self.python = self.native = 0.0
        # And how many entries it has been given in batches, wherever they ran.
        self.entries = 0
        # Whether the last of those was even enough.
        self.suits_lanes = False

    @property
    def spent(self) -> float:
        return self.python + self.native

    @contextlib.contextmanager
    def charged(self) -> Iterator[None]:
        python, native = tally.python, tally.native
        # JAX hooks into the garbage collector, where a Ctrl-C would be lost.
        with on_host(), without_collections():
            yield
        # Rounded, so that the sum does not depend on what else the thread has done.
        self.python += round(tally.python - python, 7)
        self.native += round(tally.native - native, 7)

    def repays(self, price: float) -> bool:
        """Compiling removes only the time spent in Python, so that must be most of it."""
        return self.python > max(price, self.native)


_shared_accounts = Recent(_MOST_ACCOUNTS)


class _Books(threading.local):
    accounts = _shared_accounts


_books = _Books()


def account_of(key: Hashable) -> Account:
    if (account := _books.accounts.get(key)) is None:
        account = _books.accounts[key] = Account()
    return account


@contextlib.contextmanager
def fresh_accounts() -> Iterator[None]:
    """Forget earlier work for a while, so that the digits cannot depend on it."""
    before, _books.accounts = _books.accounts, Recent(_MOST_ACCOUNTS)
    try:
        yield
    finally:
        _books.accounts = before


def to_host(tree: PyTree) -> PyTree:
    """`tree` as NumPy arrays, apart from random keys, which NumPy cannot hold."""
    return jax.tree.map(lambda v: v if type(v) is np.ndarray or is_key(v) else np.asarray(v), tree)


def in_working_precision(tree: PyTree) -> PyTree:
    """What the host has computed, with the dtypes that a compiled program would give."""
    tree = to_host(tree)
    if real_dtype() == np.float64:
        return tree
    narrow = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    return jax.tree.map(lambda v: v.astype(narrow(v.dtype)), tree)


def to_device(tree: PyTree) -> PyTree:
    """`tree` with JAX's arrays in place of NumPy's, for handing to a user."""
    leaves, treedef = jax.tree_util.tree_flatten(tree)
    if not any([issubclass(kind, np.ndarray) for kind in set(map(type, leaves))]) or is_staged():
        return tree
    places = [index for index, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray)]
    for index, array in zip(places, jax.device_put([leaves[index] for index in places])):
        leaves[index] = array
    return jax.tree.unflatten(treedef, leaves)


def without_derivatives(tree: PyTree) -> PyTree:
    """`tree`, which is then concrete under `grad` and `jacfwd`, though not under `vmap` or `jit`."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda v: jax.lax.stop_gradient(v) if is_traced(v) else v, tree)


class Tiered:
    """A function written against `xp`. On concrete values it returns NumPy's arrays or JAX's.

    `price` is the nominal time on the host after which it is compiled whole.
    """

    def __init__(self, function: Callable, price: float = math.inf) -> None:
        self.function, self.price = function, price
        self.compiled = jit(usual_promotion(function))

    def account(self, args: tuple) -> Account | None:
        """Where to charge a call on the host, or None if it is not to run there."""
        leaves, treedef = jax.tree.flatten(args)
        return None if is_traced(leaves) or is_staged() else self.account_for(treedef)

    def account_for(self, treedef: PyTreeDef) -> Account | None:
        """The same, for concrete arguments of this structure."""
        account = account_of((self, treedef))
        return None if account.repays(self.price) else account

    def __call__(self, *args: PyTree) -> PyTree:
        if xp.on_host:
            return self.function(*args)
        if (account := self.account(args)) is None:
            return self.compiled(*args)
        return self.on_host(account, *args)

    def on_host(self, account: Account, *args: PyTree) -> PyTree:
        with account.charged():
            return in_working_precision(self.function(*to_host(args)))


def tiered(price: float = math.inf) -> Callable[[Callable], Tiered]:
    return functools.partial(Tiered, price=price)
