"""Two exact executors of a serial list of attempts, each of which sees the result of the last.

Both take the same `Attempts` and give the same bits. `Sequential` runs a scalar loop that XLA compiles into
native code. `Masked` decides a window of attempts against one state, commits those before the first that
read something an earlier one wrote, and goes on from there; it is meant to run under `vmap`.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .native import LIMITED_LOOPS, get, natively, opaque, put
from .odds import binomial
from .streams import U32

Memory = dict[str, Array]
# For each array, (index, value) in order.
Writes = dict[str, list[tuple[Any, Any]]]


class Edit(NamedTuple):
    """What one attempt does. If it does nothing, its writes must leave every live entry as it is."""

    writes: Writes
    count: Array  # type: ignore[assignment]  # the number of agents afterwards
    halt: Any = False  # whether the run must stop after this attempt
    # For `Masked`: whether it did anything, the places that it depended on, and those that it altered.
    changed: Any = True
    reads: tuple[Array, ...] = ()
    touches: tuple[Array, ...] = ()


class Cursor(NamedTuple):
    """How far a list of attempts has got."""

    count: Array  # type: ignore[assignment]  # agents
    done: Array  # attempts drawn and used
    spent: Array  # their total cost
    exhausted: Array  # whether the next attempt costs more than is left
    rounds: Array  # windows that `Masked` has decided

    @classmethod
    def at(cls, count: Array, done: Any = 0, spent: Any = 0) -> "Cursor":
        return cls(count, jnp.asarray(done, U32), jnp.asarray(spent, U32), jnp.asarray(False), U32(0))


class Attempts(abc.ABC):
    """A list of attempts, which runs until the next one would take the total cost past `budget`."""

    budget: Array  # at most 2³⁰
    # Whether every attempt costs 1 and none halts or changes the count, which allows a tighter loop. Draws
    # from `budget` on must then do nothing.
    uniform: bool = False
    # How many attempts to draw at a time on a CPU.
    block: int = 64

    @abc.abstractmethod
    def draw(self, index: Array) -> dict[str, Array]:
        """All that is random about some attempts, and whatever follows from it without reading the state."""

    @abc.abstractmethod
    def cost(self, draw: dict[str, Array], count: Array) -> Array:
        """The part of the budget that one attempt takes, at most 2³⁰ + 1."""

    @abc.abstractmethod
    def decide(self, memory: Memory, count: Array, draw: dict[str, Array], live: Any, spent: Array) -> Edit:
        """One attempt. Unless `live`, it does nothing. `spent` includes its own cost."""

    def warmed(self, memory: Memory, count: Array, draws: dict[str, Array]) -> Memory:
        """The memory, after any reads that bring into a CPU's cache what a block of attempts is likely to need."""
        return memory


def commit(memory: Memory, writes: Writes, write: Callable[..., Array] = put) -> Memory:
    memory = dict(memory)
    for name, edits in writes.items():
        for index, value in edits:
            memory[name] = write(memory[name], index, value)
    return memory


@dataclass(frozen=True)
class Sequential:
    """One attempt after another. An iteration first writes the last attempt's edit, then reads for its own."""

    def binomial(self, key: Any, label: Array, trials: Array, probability: Array) -> Array:
        return binomial(key, label, trials, probability, 32, serial=True)

    def whole(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function that holds runs of this executor."""
        return natively(function, *arguments)

    def run(self, attempts: Attempts, memory: Memory, cursor: Cursor) -> tuple[Memory, Cursor]:
        # Where each iteration stores its whole carry, unrolling spreads that cost over several attempts.
        unroll = 8 if LIMITED_LOOPS and attempts.block > 64 else 1

        def decide(memory: Memory, cursor: Cursor, going: Array, draws: Memory, k: Array) -> Any:
            draw = {name: get(values, k) for name, values in draws.items()}
            if attempts.uniform:
                return attempts.decide(memory, cursor.count, draw, True, cursor.spent).writes, None
            spent = cursor.spent + attempts.cost(draw, cursor.count)
            fits = spent <= attempts.budget
            live = going & fits
            edit = attempts.decide(memory, cursor.count, draw, live, spent)
            return edit.writes, (edit.count, jnp.where(live, spent, cursor.spent), live, live & ~jnp.asarray(edit.halt))

        def one_block(carry: Any) -> Any:
            memory, writes, cursor, _ = carry
            draws = attempts.draw(cursor.done + jnp.arange(attempts.block, dtype=U32))
            memory = attempts.warmed(memory, cursor.count, draws)
            end = jnp.minimum(attempts.budget - cursor.done, attempts.block) if attempts.uniform else attempts.block

            def some_attempts(carry: Any) -> Any:
                k, memory, writes, cursor, going = carry
                for j in range(unroll):
                    memory = commit(memory, writes)
                    arguments = (memory, cursor, going, draws, k + j)
                    writes, progress = opaque(decide, *arguments) if unroll > 1 else decide(*arguments)
                    if progress is not None:
                        count, spent, live, still = progress
                        cursor = Cursor(
                            count, cursor.done + live, spent, cursor.exhausted | (going & ~live), cursor.rounds
                        )
                        going = still
                return k + unroll, memory, writes, cursor, going

            if attempts.uniform:
                # Only what changes is carried.
                memory, writes = lax.while_loop(
                    lambda carry: carry[0] < end,
                    lambda carry: some_attempts((*carry, cursor, True))[:3],
                    (U32(0), memory, writes),
                )[1:]
                done = cursor.done + end
                return memory, writes, cursor._replace(done=done, spent=done), done < attempts.budget
            start = (U32(0), memory, writes, cursor, jnp.asarray(True))
            return lax.while_loop(lambda carry: (carry[0] < end) & carry[4], some_attempts, start)[1:]

        # The first edit to be written is that of an attempt that does nothing.
        nothing = jax.tree.map(lambda leaf: jnp.zeros((), leaf.dtype), jax.eval_shape(attempts.draw, U32(0)))
        writes = attempts.decide(memory, cursor.count, nothing, jnp.asarray(False), cursor.spent).writes
        start = (memory, writes, cursor, (cursor.count > 0) & (attempts.budget > 0))
        memory, writes, cursor, _ = lax.while_loop(lambda carry: carry[3], one_block, start)
        return commit(memory, writes), cursor


@dataclass(frozen=True)
class Masked:
    """A window of attempts at once. The number of agents is one more thing that each of them reads."""

    window: int

    @classmethod
    def for_agents(cls, agents: float) -> "Masked":
        """A window of about √agents: conflicts end a round near there, and finding them costs its square."""
        return cls(min(512, max(4, 1 << (int(agents).bit_length() // 2))))

    def binomial(self, key: Any, label: Array, trials: Array, probability: Array) -> Array:
        return binomial(key, label, trials, probability, self.window, serial=False)

    def whole(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def run(self, attempts: Attempts, memory: Memory, cursor: Cursor) -> tuple[Memory, Cursor]:
        order = jnp.arange(self.window, dtype=U32)

        def first(mask: Array) -> Array:
            return jnp.where(mask, order, self.window).min()

        def one_round(carry: Any) -> Any:
            memory, cursor, _ = carry
            draws = attempts.draw(cursor.done + order)
            costs = jax.vmap(attempts.cost, (0, None))(draws, cursor.count)
            spent = cursor.spent + jnp.cumsum(costs, dtype=U32)
            edits = jax.vmap(lambda draw, spent: attempts.decide(memory, cursor.count, draw, True, spent))(draws, spent)
            clash, earlier = jnp.zeros((self.window, self.window), bool), order[None] < order[:, None]
            for read in edits.reads:
                for touched in edits.touches:
                    clash |= read[:, None] == touched[None]
            stale = (clash & earlier & edits.changed[None]).any(axis=1) if edits.reads else jnp.zeros_like(order, bool)
            valid = jnp.minimum(first(stale), first((edits.count != cursor.count) | edits.halt) + 1)
            fitting = first(spent > attempts.budget)
            kept = jnp.minimum(valid, fitting)
            commits = edits.changed & (order < kept)

            def scatter(array: Array, index: Array, value: Array) -> Array:
                return array.at[jnp.where(commits, index, len(array))].set(value.astype(array.dtype), mode="drop")

            def of_last(values: Array, otherwise: Any) -> Array:
                return jnp.where(kept > 0, values[jnp.maximum(kept, 1) - 1], otherwise)

            count, total = of_last(edits.count, cursor.count), of_last(spent, cursor.spent)
            cursor = Cursor(count, cursor.done + kept, total, fitting < valid, cursor.rounds + 1)
            going = total < attempts.budget if attempts.uniform else ~cursor.exhausted & ~of_last(edits.halt, False)
            return commit(memory, edits.writes, scatter), cursor, going

        start = (memory, cursor, (cursor.count > 0) & (attempts.budget > 0))
        return lax.while_loop(lambda carry: carry[2], one_round, start)[:2]


Executor = Sequential | Masked


def executor_named(name: str, agents: float) -> Executor:
    return Sequential() if name == "sequential" else Masked.for_agents(agents)
