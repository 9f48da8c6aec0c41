"""Conditions on a whole realisation: the Whens that set its variables, and the first times that are observed.

Between events nothing that a condition reads can change but the time. So the moment at which one turns is found to the
last bit, by narrowing a span of time over which interval arithmetic cannot yet rule that out.

The `memory` is the realisation's dict of arrays, and its `horizon` is the time at which the bounds on the rates are
next renewed. A `Reader` gives the values of formulas at a time, or their ranges over an `Interval` of time.
`require(holds, memory, ...)` notes a fault in the memory unless `holds`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.types import Numeric
from ..ensemble.attempts import Memory, where
from ..ensemble.streams import U32, Key, threefry
from ..formulas.intervals import Interval, as_interval, truth
from ..formulas.nodes import DRAWS, Node
from .continuous import When
from .draws import Draws
from .faults import Problem, is_finite, require, with_trials_halted
from .loops import real, when
from .reading import Reader
from .statement import key_of
from .vocabulary import Reads
from .world import Scene, Watch

# Whens that still set each other off after so many rounds at one moment are taken never to stop.
_MOST_ROUNDS = 100
# A search usually tries about a hundred spans. It gives up after so many, as where t − t hides what a condition does.
_MOST_SPANS = 10**6
# A time below this has no neighbour that every device can tell from it.
_SOONEST = 1e-300
# Rounding can make a condition flicker as it turns. So its clock then stands still for this share of the time.
_PAUSE = 2.0**-36


def just_after(time: Array, steps: int = 1) -> Array:
    """The next float, or with −1 the one before."""
    bits = lax.bitcast_convert_type(jnp.maximum(time, _SOONEST), jnp.int64)
    return lax.bitcast_convert_type(bits + steps, jnp.float64)


def _is_sure(reader: Reader, condition: Node, holds: Array | bool) -> Array:
    """Whether a condition surely `holds`, or surely does not, throughout the reader's time."""
    surely, maybe = truth(as_interval(reader.value(condition)))
    return jnp.where(holds, surely == 1, maybe == 0)


class _Search(NamedTuple):
    """The time `reached`, the `width` of the next span to try, whether it has `turned` there, and the spans tried."""

    reached: Array
    width: Array
    turned: Array
    tries: Array


def _first_turn(is_steady: Callable[[Interval], Array], begin: Array, end: Array) -> _Search:
    """The first time after `begin` at which something is not steady, or else `end`.

    It steps on over each span that `is_steady` throughout, and doubles the next. A span that may not be is halved. The
    result has `reached` that time, and says whether it `turned` there.
    """

    def narrow(last: _Search) -> _Search:
        nearest = jnp.minimum(just_after(last.reached), end)
        ahead = jnp.clip(last.reached + last.width, nearest, end)
        # A step to the very next float cannot be halved, so it is decided by the value at its end alone.
        steady = is_steady(Interval(jnp.where(ahead == nearest, ahead, last.reached), ahead))
        reached = jnp.where(steady | (ahead == nearest), ahead, last.reached)
        width = (ahead - last.reached) * jnp.where(steady, 2.0, 0.5)
        return _Search(reached, width, ~steady & (ahead == nearest), last.tries + 1)

    def goes_on(now: _Search) -> Array:
        return (now.reached < end) & ~now.turned & (now.tries < _MOST_SPANS)

    return lax.while_loop(goes_on, narrow, _Search(begin, end - begin, jnp.asarray(False), U32(0)))


def _all(flags: Sequence[Array]) -> Array:
    return functools.reduce(jnp.logical_and, flags, jnp.asarray(True))


class Switches:
    """The Whens of a model. One acts when its condition *rises*: it holds, and did not when it was last asked.

    The memory has whether each `held` when last asked, when it last `turned`, and how many `rounds` there were. `timed`
    lists those that read the time.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene, self.whens = scene, {key_of(k): own for k, own in scene.model.numbered(When).items()}
        self.reads = {key: scene.vocabulary.read_by(own.condition.tree) for key, own in self.whens.items()}
        self.timed = [key for key in self.whens if Reads.TIME in self.reads[key]]

    def at_first(self) -> Memory:
        turned = {f"turned {key}": real(0) for key in self.timed}
        return {f"held {key}": jnp.asarray(False) for key in self.whens} | turned | {"rounds": U32(0)}

    def _clock(self, memory: Memory, key: str, time: Numeric) -> Numeric:
        """The time that one condition reads. It stands still for a moment after the condition has turned."""
        if key not in self.timed:
            return time
        turned = memory[f"turned {key}"]
        return jnp.where(time < turned * (1 + _PAUSE), turned, time)

    def _value(self, memory: Memory, key: str, time: Array) -> Array:
        return Reader(self.scene, memory, self._clock(memory, key, time))(self.whens[key].condition.tree)

    def _holding(self, memory: Memory, time: Array) -> dict[str, Array]:
        return {key: self._value(memory, key, time) != 0 for key in self.whens}

    def _noted(self, memory: Memory, time: Array, holding: Mapping[str, Array]) -> Memory:
        """The memory with whether each condition is `holding`, and with the time for those that have just turned."""

        def turned(key: str) -> Array:
            is_as_before = holding[key] == memory[f"held {key}"]
            return jnp.where(is_as_before, memory[f"turned {key}"], self._clock(memory, key, time))

        held = {f"held {key}": holds for key, holds in holding.items()}
        return memory | held | {f"turned {key}": turned(key) for key in self.timed}

    def _is_steady(self, memory: Memory, time: Interval) -> Array:
        """Whether every condition that reads the time surely stays as it was throughout a span."""

        def is_steady(key: str) -> Array:
            reader = Reader(self.scene, memory, Interval(*(self._clock(memory, key, end) for end in time)))
            return _is_sure(reader, self.whens[key].condition.tree, memory[f"held {key}"])

        return _all([*map(is_steady, self.timed)])

    def fired(self, memory: Memory, time: Array, key: Key) -> Memory:
        """The memory once every When that rises at this time has set its variables.

        All the Whens of one round read the state before that round. What they set may make others rise, in a further
        round. `key` is the random key of any draws, and `own` is a When's name in the model, such as "mechanisms.2".
        """

        def rising(memory: Memory) -> dict[str, Array]:
            holding = self._holding(memory, time)
            return {own: holds & ~memory[f"held {own}"] for own, holds in holding.items()}

        def one_round(now: tuple[Memory, Array]) -> tuple[Memory, Array]:
            before, rounds = now
            memory = before
            # The count of all rounds so far, at any time, gives each round draws of its own.
            reader = Reader(self.scene, before, time, draws=Draws(threefry(key, before["rounds"], 0)))
            # After too many rounds, a When that still rises is a fault. The error gives its condition's value, 1.
            for own, rises in rising(before).items():
                memory = require(
                    ~rises | (rounds < _MOST_ROUNDS), memory, reader, f"{own}.condition", Problem.ENDLESS, 1.0
                )
                memory = self._set(memory, reader, own, rises)
            memory = self._noted(memory, time, self._holding(before, time))
            return memory | {"rounds": before["rounds"] + 1}, rounds + 1

        def goes_on(now: tuple[Memory, Array]) -> Array:
            memory, _ = now
            none_rises = _all([~rises for rises in rising(memory).values()])
            # A realisation has "failed" once `require` has noted a fault.
            return ~none_rises & ~memory["failed"]

        if not self.whens:
            return memory
        memory, _ = lax.while_loop(goes_on, one_round, (memory, U32(0)))
        reader = Reader(self.scene, memory, time)
        for own in self.whens:
            value = self._value(memory, own, time)
            memory = require(~jnp.isnan(value), memory, reader, f"{own}.condition", Problem.INFINITE, value)
        return self._noted(memory, time, self._holding(memory, time))

    def _set(self, memory: Memory, reader: Reader, key: str, rises: Array) -> Memory:
        """The memory with the variables of one When set, if it `rises`."""
        for variable, formula in self.whens[key].variables:
            value = reader(formula.tree)
            memory = require(
                ~rises | is_finite(value), memory, reader, f"{key}.variables.{variable}", Problem.INFINITE, value
            )
            memory = where(rises, memory | {f"variable {variable}": value}, memory)
        return memory

    def until_a_turn(self, memory: Memory, time: Array) -> Memory:
        """The memory with its `horizon` no later than the first moment at which time alone turns a condition."""
        if not self.timed:
            return memory
        found = _first_turn(functools.partial(self._is_steady, memory), time, memory["horizon"])
        reader, key = Reader(self.scene, memory, found.reached), self.timed[0]
        memory = require(found.tries < _MOST_SPANS, memory, reader, f"{key}.condition", Problem.UNSETTLED, np.nan)
        return memory | {"horizon": found.reached}

    def after_a_count(self, memory: Memory, time: Array) -> Memory:
        """The memory after the census has changed. Its trials halt if a When must act, or may before the horizon."""
        if not any(Reads.CENSUS in reads for reads in self.reads.values()):
            return memory
        reader = Reader(self.scene, memory, time)
        holding = self._holding(memory, time)
        idle = [~holds | memory[f"held {key}"] | self._sets_nothing(reader, key) for key, holds in holding.items()]
        noted = self._noted(memory, time, holding)
        ahead = Interval(time, jnp.maximum(time, just_after(memory["horizon"], -1)))
        return where(_all(idle) & self._is_steady(noted, ahead), noted, with_trials_halted(memory))

    def _sets_nothing(self, reader: Reader, key: str) -> Array:
        """Whether a When would leave all its variables as they are."""
        variables = self.whens[key].variables
        if any(formula.tree.uses(*DRAWS) for _, formula in variables):
            return jnp.asarray(False)
        return _all([reader(formula.tree) == reader.memory[f"variable {name}"] for name, formula in variables])


class FirstTimes:
    """The FirstTime observables, or *watches*: those `of_whole` realisations, and those `of_agents`.

    The memory has the `first` time of each watch, or NaN, and `since` when the counts and variables have stood.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene, self.stated = scene, {watch: watch.stated(scene.vocabulary) for watch in scene.world.watches}
        self.of_whole = [watch for watch, stated in self.stated.items() if stated.reads is Reads.REALISATION]
        self.of_agents = [watch for watch in self.stated if watch not in self.of_whole]

    def at_first(self) -> Memory:
        return {f"first {watch.quantity}": real(np.nan) for watch in self.scene.world.watches} | {"since": real(0)}

    def passed(self, memory: Memory, time: Array, is_stop: bool = False) -> Memory:
        """The memory of a state that has lasted until a time. One that lasted no time counts only at a stop."""
        lasted = is_stop or time > memory["since"]
        for watch in self.of_whole:
            memory = when(
                lasted & jnp.isnan(memory[f"first {watch.quantity}"]),
                functools.partial(self._sought, watch, memory, time, is_stop),
                memory,
            )
        return memory | {"since": time} if self.of_whole else memory

    def _sought(self, watch: Watch, memory: Memory, end: Array, is_stop: bool) -> Memory:
        """The memory with the first time at which a watch has held since the last change and until `end`, or NaN.

        `is_stop` says that `end` is a saved time, so that the present state goes on beyond it.
        """
        since, condition = memory["since"], self.stated[watch].tree
        reader = Reader(self.scene, memory, since)
        value = reader(condition)
        memory = require(~jnp.isnan(value), memory, reader, self.stated[watch].key, Problem.INFINITE, value)
        first = jnp.where(value != 0, since, np.nan)
        if Reads.TIME in self.scene.vocabulary.read_by(condition):
            found = _first_turn(lambda time: _is_sure(Reader(self.scene, memory, time), condition, False), since, end)
            memory = require(
                found.tries < _MOST_SPANS, memory, reader, self.stated[watch].key, Problem.UNSETTLED, np.nan
            )
            # What holds at the very end is for the next state to say, unless this one goes on.
            is_found = found.turned & (is_stop or found.reached < end)
            first = jnp.where((value == 0) & is_found, found.reached, first)
        return memory | {f"first {watch.quantity}": first}

    def after_a_change(self, memory: Memory, time: Array, slot: Array) -> Memory:
        """The memory with this time noted for each watch that first holds for an agent who has changed or been born."""
        reader = Reader(self.scene, memory, time).of_agent(slot)
        for watch in self.of_agents:
            key, value = f"first {watch.quantity}", reader(self.stated[watch].tree)
            counts = jnp.isnan(memory[key]) & self.scene.acts(memory, slot, watch.species)
            memory = require(
                ~(counts & jnp.isnan(value)), memory, reader, self.stated[watch].key, Problem.INFINITE, value
            )
            memory = memory | {key: jnp.where(counts & (value != 0), time, memory[key])}
        return memory

    def after_any_change(self, memory: Memory, time: Array) -> Memory:
        """The memory with `after_a_change` applied to every agent, since something may have changed them all."""
        if not self.of_agents:
            return memory
        return self.scene.habitat.for_agents(memory, lambda slot, now: self.after_a_change(now, time, slot), memory)
