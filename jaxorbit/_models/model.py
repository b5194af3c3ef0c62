"""The systems that a model file becomes."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxorbit._backend.precision import epsilon, real_dtype
from jaxorbit._backend.tiers import without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._delays import DelaySystem
from jaxorbit._dynamics.declarations import Reset
from jaxorbit._dynamics.described import Described
from jaxorbit._dynamics.function import split
from jaxorbit._dynamics.named import NamedSystem, NamedValues
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.total_search import conserved_totals
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._implicit import ImplicitSystem
from jaxorbit._maps.map import Map
from jaxorbit._models.delays import evaluate_with_past, reads_past
from jaxorbit._models.expression import TIME, TRUE, Expression, evaluate, names_in
from jaxorbit._models.formulas import Formulas
from jaxorbit._models.lasting import Lasting, lasting
from jaxorbit._models.sinks import sinks, timers
from jaxorbit._problems.trajectory.simulate import simulate

_MOST_SHOWN = 12
# States that agree to this share lie on one motion.
_SAME_MOTION = 1e-5


def _listed(items: Sequence[str], most: int = _MOST_SHOWN) -> str:
    more = [f"and {len(items) - most} more"] * (len(items) > most)
    return ", ".join([*items[:most], *more]) or "none"


def _array(value: ArrayLike) -> Array:
    return (jnp if is_traced(value) else np).asarray(value, real_dtype())


def _stacked(values: Sequence[Array]) -> Array:
    """Along a last axis. The parameters of a sweep give some of them a first one."""
    if is_traced(values):
        return jnp.stack(jnp.broadcast_arrays(*values), -1)
    return np.moveaxis(np.array(np.broadcast_arrays(*values), real_dtype()), 0, -1)


class Model(NamedSystem, Described):
    """What `read_model` returns. Its parameters are also its attributes."""

    _values: NamedValues
    _formulas: Formulas = eqx.field(static=True)
    # What is left of them when a stimulus is over, if that no longer reads the time.
    _left: Formulas | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each component of the state."""
        return self._formulas.labels

    @property
    def parameters(self) -> dict[str, ArrayLike]:
        """The values of the parameters, by the file's own names."""
        return dict(self._values.items)

    @property
    def initial_state(self) -> Array:
        """The file's initial values, as a flat array. They follow the parameters."""
        return _stacked(self._evaluate(self._formulas.initial, 0.0, None))

    @property
    def angles(self) -> dict[int, float] | None:
        places = self._formulas.places
        return {places[state]: period for state, period in self._formulas.angles} or None

    def replace(self, /, **values: ArrayLike) -> Self:
        """A copy with other values of some parameters.

        Args:
            **values: One number for each name. It may be traced.

        Returns:
            The copy. What the file computes from those parameters follows them.

        Raises:
            ValueError: If a name is no parameter's, or a value is not one real number.
        """
        for name, value in values.items():
            if name not in self._values.items:
                raise ValueError(self._no_parameter(name))
            if np.shape(value) or jnp.asarray(value).dtype.kind not in "biuf":
                raise ValueError(f"{name!r} must be one real number. For many, use `sweep`.")
            if is_traced(value):
                self._require_in_tune(name)
        numbers = {k: _array(v) if is_traced(v) else float(v) for k, v in values.items()}  # type: ignore[arg-type]
        copy = dataclasses.replace(self, _values=NamedValues(self._values.items | numbers))
        return copy._examined(self)

    def value(self, name: str, t: ArrayLike, x: ArrayLike) -> Array:
        """Any quantity that the file names, as its own formulas mean it.

        Args:
            name: A species, a compartment, a parameter, a rule, a reaction or an `aux`.
            t: A time, or an array of them.
            x: A state, or one for each time along the leading axes.

        Returns:
            One number for each time and state.

        Raises:
            ValueError: If the model has no such name, or `x` has the wrong size; or if the quantity
                reads the past, and `x` is not the state at `t` of the motion from `initial_state`.
        """
        known = self._formulas.by_name
        if name not in known:
            raise ValueError(f"The model has no {name!r}. It has: {_listed(list(known), 200)}.")
        t, x = _array(t), _array(x)
        past = (
            self._own_past(name, t, x)
            if self._formulas.history and reads_past([known[name]])
            else None
        )
        (value,) = self._evaluate([known[name]], t, x, past)
        return value + np.zeros(np.broadcast_shapes(t.shape, x.shape[:-1]), real_dtype())

    def without(self, *names: str) -> Self:
        """A copy without components that nothing depends on, such as a sink that only fills.

        Args:
            *names: Some of `state_names`.

        Returns:
            The copy. It also lacks the quantities that are computed from those components.

        Raises:
            ValueError: If a name is no component's, or one that stays depends on it.
        """
        for name in names:
            if not isinstance(name, str):
                raise ValueError(f"`without` takes each name on its own, not {name!r}.")
            is_computed = name in self._formulas.by_name and name not in self._values.items
            if name not in self.state_names and not is_computed:
                known = _listed(self.state_names, 200)
                raise ValueError(f"The model has no component {name!r}. They are: {known}.")
        copy = dataclasses.replace(self, _formulas=self._formulas.without(names), _left=None)
        return copy._examined(self)

    def _numbers(self) -> dict[str, float]:
        """The parameters whose values are known."""
        items = without_derivatives(self._values).items.items()
        return {name: float(v) for name, v in items if not is_traced(v) and not np.ndim(v)}

    def _limit(self, numbers: dict[str, float]) -> Lasting | None:
        is_known = len(numbers) == len(self._values.items)
        return lasting(self._formulas, numbers) if is_known else None

    def _examined(self, before: "Model") -> Self:
        """With `_left` for these parameters. A traced one is taken to be like it was `before`."""
        if not self._formulas.is_timed:
            return self
        if len(numbers := before._numbers() | self._numbers()) < len(self._values.items):
            return self
        limit = self._limit(numbers)
        return dataclasses.replace(self, _left=limit and limit.formulas)

    def _lasting(self) -> Self:
        return dataclasses.replace(self, _formulas=self._left, _left=None) if self._left else self

    def _with_stimulus(self) -> Self:
        return dataclasses.replace(self, _left=None)

    def _stimulus_end(self) -> float:
        limit = self._left and self._limit(self._numbers())
        return limit.start if limit else 0.0

    def _after_stimulus(self, x: Array) -> Array:
        if not (end := self._stimulus_end()):
            return x
        return _array(simulate(self, x, [0, end], tol=epsilon() ** 0.5).xs[-1])

    def _require_in_tune(self, name: str) -> None:
        if (forcing := self._formulas.forcing) and name in forcing.detuning:
            raise ValueError(
                f"{name!r} changes one frequency of the forcing and not another, so the forcing would "
                "no longer repeat. In the file, write all of them in terms of one parameter."
            )

    def _sets_total(self, name: str, numbers: dict[str, float]) -> bool:
        if len(numbers) < len(self._values.items) or name not in names_in(self._formulas.initial):
            return False
        own = dataclasses.replace(self, _values=NamedValues(numbers))
        x, moved = own.initial_state, own.replace(**{name: 1.01 * numbers[name] + 1e-3})
        totals = conserved_totals(trace_system(*split(own), Layout.of(x)), x)
        change = moved.initial_state - x
        return totals is not None and any(abs(totals.rows @ change) > 1e-6 * abs(change).max())

    def _require_variable(self, name: str) -> None:
        self._require_in_tune(name)
        if self._sets_total(name, self._numbers()):
            warnings.warn(
                f"{name!r} sets a conserved total through `initial_state`, and a solve keeps the "
                "totals of its guess whatever that parameter is. Pass the `initial_state` of each "
                "value as a guess, or use the total in the file to eliminate a component.",
                stacklevel=2,
            )
        numbers = self._numbers() if self._left else {}
        if (
            name in numbers
            and self._limit(numbers)
            and not self._limit(numbers | {name: 1.01 * numbers[name] + 1e-3})
        ):
            raise ValueError(
                f"{name!r} keeps a stimulus switched off, and with other values the model depends on "
                "t. To vary it, pass the stimulus's period as `forcing_period` to `read_model`."
            )

    def _advice(self) -> str:
        advice = ""
        if found := sinks(self._left or self._formulas):
            names = ", ".join(map(repr, found))
            advice += (
                f"Nothing depends on {names}. A sink that only fills never repeats: "
                f"use `model.without({names})`. "
            )
        if found := timers(self._left or self._formulas):
            advice += (
                f"Events are timed by {', '.join(map(repr, found))}, which moves on with the time and "
                "so never repeats. In the file, trigger them by the time modulo their period. "
            )
        if (end := self._stimulus_end()) and not self._formulas.forcing:
            advice += (
                f"The model's stimulus is over by t = {end:.3g}, and this is about what follows. For "
                "the response to one that repeats, pass `forcing_period` to `read_model`. "
            )
        return advice

    def _no_parameter(self, name: str) -> str:
        if name in self.state_names:
            return f"{name!r} is a component of the state. Change it in a copy of `initial_state`."
        if name in self._formulas.by_name:
            sources = [v for v in names_in([self._formulas.by_name[name]]) if v in self.parameters]
            if not sources:
                return f"{name!r} is no parameter of the model. Make it one in the file."
            return f"{name!r} is computed by the model. Its parameters are: {_listed(sources)}."
        return f"The model has no parameter {name!r}. It has: {_listed([*self.parameters], 200)}."

    def _history(self, t: Array, x: Array) -> Array:
        """The states at these times from the start, which are not positive."""
        formulas = self._formulas
        own = [
            state if given is None else given
            for state, given in zip(formulas.states, formulas.history)
        ]
        return _stacked([*self._evaluate(own, t + formulas.start, x), t])[..., :-1]

    def _own_past(self, name: str, t: Array, x: Array) -> Callable[[Array], Array]:
        """One state does not tell its past. That of the motion from `initial_state` is known."""
        start, first = self._formulas.start, self.initial_state

        def states_at(times: Array) -> np.ndarray:
            later, places = np.unique(
                np.append(start, np.maximum(times, start)), return_inverse=True
            )
            states = np.asarray(simulate(self, first, later).xs) if len(later) > 1 else first[None]
            states = states[places[1:]].reshape(*np.shape(times), -1)
            early = self._history(_array(np.minimum(times - start, 0)), first)
            return np.where(np.asarray(times < start)[..., None], early, states)

        def past(delay: Array) -> np.ndarray:
            if np.any(delay < 0):
                raise ValueError(f"{name!r} has no value here. {RESULTS.negative_delay.message}")
            return states_at(t - delay)

        own = None if is_traced((self, t, x)) or x.shape[-1:] != first.shape else states_at(t)
        if own is None or not np.allclose(x, own, _SAME_MOTION, _SAME_MOTION * abs(own).max()):
            raise ValueError(
                f"{name!r} reads the past, which is known only along the motion from `initial_state`, "
                "and outside `jit`, `vmap` and `grad`. Pass the times and states of that motion, or "
                "compute it from `orbit.evaluate(t - delay)`."
            )
        return past

    def _evaluate(
        self,
        roots: Sequence[Expression],
        t: ArrayLike,
        x: Array | None,
        past: Callable[[Array], Array] | None = None,
    ) -> list[Array]:
        places, values = self._formulas.places, self._values.items
        if x is not None and (x := _array(x)).shape[-1:] != (len(places),):
            raise ValueError(
                f"The model's state has {len(places)} components, and this one has shape "
                f"{x.shape}. Start from its `initial_state`."
            )

        def read(leaf: Expression) -> Array:
            if x is not None and leaf in places:
                return x[..., places[leaf]]
            return _array(t if leaf is TIME else values[str(leaf.data)])

        return evaluate_with_past(roots, read, places, past) if past else evaluate(roots, read)

    def _vector(self, roots: Sequence[Expression], t: ArrayLike, x: Array) -> Array:
        return _stacked(self._evaluate(roots, t, x))

    def _rates(self, t: ArrayLike, x: Array) -> Array:
        program, rates = self._formulas.rates_by_arrays, self._formulas.rates
        if program is None or np.shape(x) != (len(rates),):
            return self._vector(rates, t, x)
        return program(lambda leaf: self._evaluate([leaf], t, None)[0], _array(x))

    def _number(self, root: Expression, t: ArrayLike, x: Array) -> Array:
        return self._evaluate([root], t, x)[0]

    def __getattr__(self, name: str) -> ArrayLike:
        values = vars(self).get("_values")
        if isinstance(values, NamedValues) and name in values.items and name not in _RESERVED:
            return values.items[name]
        return super().__getattr__(name)

    def __repr__(self) -> str:
        shown = lambda v: f"{v:.6g}" if isinstance(v, float | np.ndarray | jax.Array) else "..."
        numbers = [
            f"{name}={'...' if is_traced(v) or np.ndim(v) else shown(v)}"
            for name, v in self.parameters.items()
        ]
        rows = {"components": _listed(self.state_names), "parameters": _listed(numbers)}
        if self._formulas.jumps:
            rows["resets"] = str(len(self._formulas.jumps))
        if self.forcing_period is not None and not is_traced(self.forcing_period):
            rows["forcing period"] = str(self.forcing_period)
        lines = (f"  {key:14}  {text}" for key, text in rows.items())
        return "\n".join([f"Model {self._formulas.title}", *lines])


# The library reads these of any system, so a parameter of such a name is no attribute.
_RESERVED = ("forcing_period", "resets")


class _Continuous(Model):
    @property
    def forcing_period(self) -> Array | None:
        forcing = self._formulas.forcing
        return forcing and self._evaluate([forcing.period], 0.0, None)[0]


class ODEModel(_Continuous):
    """A model of differential equations."""

    __repr__ = Model.__repr__

    def __call__(self, t: ArrayLike, x: Array) -> Array:
        return self._rates(t, x)

    @property
    def resets(self) -> list[Reset]:
        holds = lambda root: lambda t, x: self._number(root, t, x) != 0
        return [
            Reset(
                functools.partial(self._number, jump.when),
                functools.partial(self._vector, jump.to),
                direction=jump.direction,
                provided=None if jump.provided is TRUE else holds(jump.provided),
            )
            for jump in self._formulas.jumps
        ]


class ImplicitModel(ODEModel, ImplicitSystem):
    """A model with algebraic equations, whose residuals stand among its rates."""

    __repr__ = Model.__repr__
    # Not a parameter of that name.
    charge = None

    def mass(self, t: ArrayLike, x: Array) -> Array:
        return _array([state not in self._formulas.algebraic for state in self._formulas.states])


class DelayModel(_Continuous, DelaySystem):
    """A model whose rates read the past."""

    __repr__ = Model.__repr__

    def __call__(self, t: ArrayLike, x: Array, past: Callable[[Array], Array]) -> Array:  # type: ignore[override]
        return _stacked(self._evaluate(self._formulas.rates, t, x, past))


class MapModel(Model, Map):
    """A model of difference equations."""

    __repr__ = Model.__repr__

    def __call__(self, x: Array) -> Array:  # type: ignore[override]
        return self._rates(0.0, x)
