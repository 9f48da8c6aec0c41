"""One realisation of a `StepModel`, and the observables that need no knowledge of its state."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, TypeAlias, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.errors import InputError
from ..core.functions import UserFunction
from ..core.layout import AGENT, Layout
from ..core.types import StartT, Values
from ..ensemble.chunks import shapes_of
from ..ensemble.clocks import take_steps
from ..ensemble.executors import Sequential
from ..ensemble.observables import Custom, Snapshots
from ..ensemble.options import Options
from ..ensemble.process import Model, Observable, Process, Quantity
from ..ensemble.streams import U32, substream
from ..native.jax_internals import Traced
from ..starts import Start
from .checks import Checks, as_arrays, failing, failure_in, naming_keys, same_form
from .sequence import Settings, settings

Parameters: TypeAlias = dict[str, "Values | Parameters"]
# The random streams of a realisation.
_START, _STEPS = range(2)
# What a user's step holds at once is not known. It is taken to be this many copies of the state.
_COPIES = 4


@runtime_checkable
class _HasParameters(Protocol):
    @property
    def parameters(self) -> Parameters: ...


class State(NamedTuple):
    """The user's `own` state, after so many `steps`."""

    own: object
    steps: Array
    key: Array
    trail: object = None  # what a process that follows single agents keeps of their past


def _jax_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _given(parameters: Parameters) -> Parameters:
    """The parameters as a user's function gets them, in the precision that is now in force.

    A single number is weakly typed, as Python's are, and takes the type of what it meets.
    """

    def one(value: Array) -> Array:
        value = jnp.asarray(value).astype(jax.dtypes.canonicalize_dtype(value.dtype))
        return value if value.ndim or value.dtype == bool else lax.full_like(0.0, value)

    return jax.tree.map(one, parameters)


def _is_wide(state: object) -> bool:
    """Whether any array of a state has a 64-bit type."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(state) if isinstance(getattr(leaf, "dtype", None), np.dtype)]
    return any(dtype.itemsize == (16 if dtype.kind == "c" else 8) for dtype in dtypes)


def start_of(start: object, x64: bool) -> tuple[object, bool]:
    """A start as the process holds it, and whether the model has 64-bit types."""
    if callable(start):
        return UserFunction(start), x64
    if start is None or isinstance(start, Start):
        raise InputError(
            "A StepModel's start is its state, or a function (key, parameters) -> state. Pass one as start."
        )
    wide = x64 or _is_wide(start)

    def converted(leaf: object) -> object:
        return leaf if isinstance(leaf, np.ndarray | Array) else np.asarray(jnp.asarray(leaf))

    with jax.enable_x64(wide):
        return as_arrays("start", start, converted), wide


class StepProcess(Process[State, Values]):
    stops: Values
    species: tuple[str, ...] = eqx.field(static=True, default=(AGENT,), kw_only=True)
    step: UserFunction
    start: object
    parameters: Parameters
    options: Options = eqx.field(static=True)
    check: bool = eqx.field(static=True)
    wide: bool = eqx.field(static=True)

    def _called(self, function: Callable[..., object], state: object, words: Array, of_step: bool) -> object:
        """The result of the user's step or start, with the model's types, settings and checks. `words` are its key.

        `of_step` says which of the two the function is. With `check`, it is traced, and run again with a test before
        each index and draw. `fault` is then 0, or else says which of the `messages` is that of the first failure.
        """

        def call(state: object) -> object:
            # A KeyError becomes an error that lists the entries there are.
            with naming_keys("step" if of_step else "start", state, self.parameters):
                if not of_step:
                    return as_arrays("The result of start", function(_jax_key(words), _given(self.parameters)))
                after = function(state, _jax_key(words), _given(self.parameters))
            # A compiled loop needs the state to keep its structure, shapes and types.
            same_form("step", state, after)
            return jax.tree.map(jnp.asarray, after)

        with jax.enable_x64(self.wide), settings(Settings(self.options.executor, self.options.generator, self.check)):
            if not self.check:
                return call(state)
            traced = Traced.of(call, state)
            # The function and the state give names to the arrays in the messages. True asks for every kind of test.
            checks = Checks(function, traced.closed, state, True)
            after, fault = checks.applied(traced, state, jnp.int32(0))
            # `failing` gives the state back, or ends the run with the fault's message.
            return failing(after, fault, checks.messages) if checks.messages else after

    def init(self, key: Array) -> State:
        own = self._called(self.start, (), substream(key, _START), False) if callable(self.start) else self.start
        # A weak type would change with the first step.
        own = jax.tree.map(_strong, own)
        return State(own, U32(0), substream(key, _STEPS), self.first_trail(own))

    def advance(self, state: State, stop: Values) -> State:
        def one_step(now: tuple[object, object], number: Array, going: Array) -> tuple[tuple[object, object], Array]:
            own, trail = now
            own = jax.tree.map(_strong, self._called(self.step, own, substream(state.key, number), True))
            return (own, self.followed(trail, own)), going

        # Every realisation takes the same steps, so this loop needs no masks.
        last = jnp.asarray(stop)
        own, trail = take_steps(Sequential(), one_step, (state.own, state.trail), state.steps, last)
        return State(own, last, state.key, trail)

    def first_trail(self, own: object) -> object:
        """The `trail` of the user's state at time 0."""
        return None

    def followed(self, trail: object, own: object) -> object:
        """The `trail` after a step has led to this state of the user's."""
        return None

    def resumed(self, state: State, stop: Values) -> State:
        return state

    def memory(self) -> int:
        state = shapes_of(self)[0]
        leaves = jax.tree.leaves((state.own, state.trail))
        return _COPIES * sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)

    def retuned(self, model: Model[StartT], options: Options) -> "StepProcess":
        assert isinstance(model, _HasParameters)
        return dataclasses.replace(self, parameters=model.parameters)

    def fault_in(self, error: Exception) -> str | None:
        return failure_in(error)

    def adapt(self, observable: Observable) -> Observable:
        if type(observable) is Snapshots:
            return _Snapshots(realisations=observable.realisations)
        if not isinstance(observable, Custom | Arrays):
            raise InputError(
                f"{type(observable).__name__} cannot know where a StepModel's state keeps its agents. Say so with "
                'agents=rw.AgentArrays(...), or measure it with rw.observe.Custom("name", function), whose function '
                "receives the state. In a fit, pass that as observe, and say that the data measure it with "
                'quantity="name".'
            )
        return observable

    def view(self, state: State) -> object:
        return state.own


def _strong(leaf: Array) -> Array:
    """An array without a weak type."""
    return lax.convert_element_type(leaf, leaf.dtype) if jax.typeof(leaf).weak_type else jnp.asarray(leaf)


class Arrays(Observable[State]):
    """Each array of the state: `state`, or `state_0`, `state_cells` and so on."""

    prefix: ClassVar[str] = "state"

    def _named(self, own: object) -> dict[str, Array]:
        paths = jax.tree.leaves_with_path(own)
        names = ["_".join([self.prefix, *re.findall(r"\w+", jax.tree_util.keystr(path))]) for path, _ in paths]
        if len(set(names)) < len(names):
            raise InputError(f"Two arrays of the state would share a name among {', '.join(names)}. Rename one.")
        return {name: leaf for name, (_, leaf) in zip(names, paths, strict=True)}

    def measure(self, process: Process, state: State) -> dict[str, Array]:
        return self._named(state.own)

    def quantities(self, process: Process) -> dict[str, Quantity]:
        named = self._named(shapes_of(process)[0].own).items()
        return {name: Quantity(Layout({f"{name}_axis{k}": None for k in range(leaf.ndim)})) for name, leaf in named}


class _Snapshots(Arrays):
    prefix: ClassVar[str] = "snapshot"
    averaged: ClassVar[bool] = False
