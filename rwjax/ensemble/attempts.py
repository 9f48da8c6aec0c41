"""A serial list of attempts, each of which sees the result of the last. This is all that an `Executor` runs.

An attempt is one try at an event, such as a move. Its *cost* is what it uses up of a budget: 1 if attempts are counted,
or its wait on a continuous clock. The masked and warp executors decide several attempts in one *round*.
"""

import abc
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

State = TypeVar("State")
Draw = TypeVar("Draw")
Result = TypeVar("Result")
Body = Callable[[State, Array], tuple[State, Array]]
# The arrays and scalars of a built-in model's state, by name.
Memory = dict[str, Array]


class Cursor(NamedTuple):
    """How far a list of attempts has got."""

    done: Array  # attempts
    spent: Array  # their total cost
    halted: Array  # whether the last of them ended the run
    rounds: Array  # made by the masked and warp executors, modulo 2³²

    @classmethod
    def first(cls, dtype: DTypeLike = jnp.uint32) -> "Cursor":
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.asarray(False), jnp.zeros((), jnp.uint32))

    def rewound(self) -> "Cursor":
        return Cursor.first(self.done.dtype)._replace(rounds=self.rounds)


class Attempts(abc.ABC, Generic[State, Draw]):
    """Attempts are made until one halts, or until the next would take their total cost past the `limit`.

    A state is a pytree. Each method is plain JAX for one attempt, and may close over traced values.
    """

    # At most 2³⁰ with a cursor of 32 bits.
    budget: Array
    # Whether every attempt costs 1 and none halts, which allows a tighter loop.
    uniform: bool = False
    # How many attempts a CPU draws at a time, a power of two, and how many the masked executor decides at once.
    block: int = 64
    window: int = 16
    # Whether no attempt can depend on what another writes, so that their reads need not be compared.
    independent: bool = False

    @abc.abstractmethod
    def draw(self, index: Array) -> Draw:
        """Scalars: all that is random about an attempt, and what follows from it without the state."""

    @abc.abstractmethod
    def event(self, state: State, draw: Draw, spent: Array) -> tuple[State, Array | bool]:
        """The state after an attempt, and whether the run halts there. `spent` includes its own cost."""

    def cost(self, state: State, draw: Draw) -> Array:
        """At most 2³⁰ + 1 with a cursor of 32 bits. Like `limit`, it may read only the state's scalars."""
        return jnp.uint32(1)

    def limit(self, state: State) -> Array:
        return self.budget

    def may_act(self, state: State, draw: Draw) -> Array | None:
        """False if an attempt will change nothing. Worth stating where every change affects all later attempts.

        The masked executor then asks this of a window, and works out only the first attempt that may act.
        """
        return None

    def foresee(self, state: State, draw: Draw) -> Iterator[tuple[Array, Array] | None]:
        """The arrays and places that an attempt is likely to read, if the state is too large for a CPU's cache.

        They are fetched for a whole block, so that the misses overlap. Those after a None wait for those before it.
        """
        return iter(())


class Executor(abc.ABC):
    """A way to make attempts. Code that uses it is plain JAX for one realisation, and is called through `whole`."""

    @abc.abstractmethod
    def whole(self, function: Callable[[State], State], state: State) -> State:
        """`function(state)`, with 64-bit types."""

    @abc.abstractmethod
    def serially(self, function: Callable[["Executor", State], State], state: State, unknown: Array) -> State:
        """As `whole`, for work that is serial throughout, in which `lax.cond` and JAX's loops may change the state.

        The function is given the executor for its attempts. `unknown` is any random word.
        """

    @abc.abstractmethod
    def run(self, attempts: Attempts[State, Draw], state: State, cursor: Cursor, going: Array) -> tuple[State, Cursor]:
        """Make attempts from the cursor on. Unless `going`, or with a limit of 0, there are none."""

    @abc.abstractmethod
    def loop(self, body: Body[State], state: State, going: Array, brief: bool = False) -> State:
        """Repeat `state, going = body(state, going)` while `going`. If that is false, the body must change nothing.

        A `brief` body has no loop of its own.
        """

    @abc.abstractmethod
    def map(self, function: Callable[[Array], Result], values: Array) -> Result:
        """A function of each of some values, with the results stacked."""

    @abc.abstractmethod
    def exactly(self, function: Callable[[], Result], unknown: Array) -> Result:
        """A small calculation with floats, rounded alike by every executor. `unknown` is any random word."""


def window_for(agents: int) -> int:
    """About √agents: conflicts end a round near there, and finding them costs the square of the window."""
    return min(512, max(4, 1 << (agents.bit_length() // 2)))


def where(condition: Array | bool, yes: State, no: State) -> State:
    """`jnp.where` for pytrees. In an event it costs only the writes by which they differ."""
    if isinstance(condition, bool):
        return yes if condition else no
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def with_entry(memory: Memory, name: str, index: Array | int, value: Array | int) -> Memory:
    """The memory with one entry of one array replaced."""
    return memory | {name: memory[name].at[index].set(jnp.asarray(value).astype(memory[name].dtype))}
