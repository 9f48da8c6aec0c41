"""One realisation through time, in *epochs* within each of which the upper bounds on the agents' rates hold.

Events come by thinning: *trials* are made at the rate of the bounds, and some become events. A *When* is a user's rule
that sets variables once its condition holds. An epoch ends at its `horizon`, or when its trials halt: after their
`quota`, when the counts of agents (the *census*) leave the ranges that the bounds allow for, or when a When must act.
What is due then happens, and the bounds are found anew. None of that depends on the saved times.

The span of time and the ranges of the census adapt. They widen when they end an epoch, and narrow when its quota does,
since loose bounds waste trials. So a brief pulse is met by ever shorter spans, and cannot be stepped over.

| In the memory (the realisation's dict of arrays) | Holds |
|---|---|
| `began`, `horizon` | The times between which the bounds hold |
| `stop` | The next saved time |
| `limit`, `quota` | The ticks up to the horizon or the stop, and those that the epoch may use. A trial takes 1 / TICK |
| `span` | The longest epoch, if rates or conditions read the time |
| `spread`, `least`, `most` | The share by which a count may change, and the ends of each count's range |
| `stalls` | The epochs in a row in which no time has passed |
| `steps` | The time steps of flows and substances so far |
| `failed`, `note` | Whether a formula has had an invalid value, and which |
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.types import Values
from ..ensemble.attempts import Attempts, Memory, where, with_entry
from ..ensemble.clocks import Clock, Epochs
from ..ensemble.streams import U32, Stream, substream, wyrand
from ..ensemble.waits import MOST_TICKS, TICK, Timing
from . import bounds, excess, leeway
from .conditions import FirstTimes, Switches, just_after
from .draws import Draws
from .edits import is_within, time_at, timing_of, with_timing
from .faults import NOTE_LENGTH, Problem, is_finite, require
from .flows import Flows
from .habitats.base import trait_column
from .loops import rarely, real, when
from .reading import Reader
from .steps import end_of, has_reached
from .substances import SubstanceStepper
from .trials import Trial, Trials
from .world import Scene

# The labels of a realisation's independent random streams.
START, _TRIALS, _NOISE, _WHENS, _TRAITS, _VARIABLES, _SUBSTANCES = range(7)
# The trials of an epoch for each agent: few if bounds can be loose, and otherwise enough to spread the cost of renewal.
_FEW_TRIALS, _MANY_TRIALS = 4, 64
# The fixed cost of renewing the bounds, as a number of agents. It is the whole cost if they all have one bound.
_OVERHEAD = 16
# The census may change by this share before the bounds are renewed: at first, and at most.
_FIRST_SPREAD, _WIDEST_SPREAD = 1 / 16, 1 / 2
# After so many epochs in which no time could pass, the ranges are as narrow as floats allow.
_MOST_STALLS = 100
# At this spread a count of 32 bits has a range of one value, from which the spread can soon double back.
_NARROWEST_SPREAD = 2.0**-32


class Handover(NamedTuple):
    """The next change of a schedule. Whens and measurements at that very `time` read its `settings`."""

    time: Values
    settings: dict[str, Values]


class Realisation(Epochs[Memory, None, Trial]):
    """The realisation with some random key. The engine's `flow` runs it, through the methods of `Epochs`.

    `switches` are its Whens, and `firsts` its FirstTime observables.
    """

    def __init__(self, scene: Scene, key: Array, handover: Handover | None = None) -> None:
        self.scene, self.key, self.handover = scene, key, handover
        generator = scene.world.options.generator
        self.switches, self.firsts = Switches(scene), FirstTimes(scene)
        self.trials = Trials(scene, self.switches, self.firsts, Stream(substream(key, _TRIALS), generator))
        self.flows = Flows(scene, Stream(substream(key, _NOISE), generator))
        self.substances = [SubstanceStepper(scene, name) for name in scene.model.substances]
        # The entries of the census for which the bounds allow a range.
        self.ranged = [] if scene.needs.has_one_bound else scene.needs.counts
        self.is_timed = scene.needs.is_timed or bool(self.switches.timed)

    def at_first(self) -> Memory:
        """All that the memory holds beside the agents and the settings. Its first epoch ends at once.

        Beside the table above, these are the `base` rate of trials for each agent, each agent's own `bound`, and the
        entries that the bounds, the Whens, the flows and the substances keep for themselves.
        """
        capacity = self.scene.habitat.capacity
        memory = {name: real(0) for name in ("began", "horizon", "stop", "base")} | Timing.at_rest()._asdict()
        memory |= {"span": real(1), "spread": real(_FIRST_SPREAD), "limit": jnp.uint64(0), "quota": jnp.uint64(0)}
        memory |= {"steps": U32(0), "stalls": U32(0), "failed": jnp.asarray(False), "note": jnp.zeros(NOTE_LENGTH)}
        memory |= {f"{end} {entry}": U32(0) for entry in self.ranged for end in ("least", "most")}
        memory |= {f"variable {name}": real(0) for name, _ in self.scene.model.variables}
        # If rates depend on the place, one bound may serve for all places while no substance passes its `most`.
        if self.scene.needs.may_roam:
            memory |= {"roaming": jnp.asarray(False)} | {f"most {n}": real(0) for n in self.scene.needs.substances}
        # If agents differ in their bounds, the *excess* of each is how far its own lies above the base.
        if not self.scene.needs.has_one_bound:
            memory |= excess.no_excess(capacity) | {"bound": jnp.zeros(capacity, jnp.uint64)}
        memory |= self.switches.at_first() | self.firsts.at_first() | self.flows.at_first()
        # The *leeway* is how far a flowing trait may go before the bounds must be renewed.
        memory |= leeway.at_first(self.scene.needs)
        for substance in self.substances:
            memory |= substance.at_first()
        return memory

    def started(self, memory: Memory) -> Memory:
        """The memory with the variables, the substances and the traits of time 0, which are set in that order.

        A trait that the start gives is kept. Any other is NaN until its formula is worked out here. A `Reader` gives a
        formula's value, and `require` notes a fault unless that is finite. An agent's draws follow from its `slot`,
        which is its index in the arrays.
        """
        scene = self.scene
        reader = Reader(scene, memory, real(0), draws=Draws(substream(self.key, _VARIABLES)))
        for name, formula in scene.model.variables:
            value = reader(formula.tree)
            memory = require(is_finite(value), memory, reader, f"variables.{name}", Problem.INFINITE, value)
            memory |= {f"variable {name}": value}
        for k, substance in enumerate(self.substances):
            memory = substance.started(memory, substream(self.key, _SUBSTANCES, k))
        # `wyrand` makes a key for each agent from this one, and `for_agents` calls `endow` with each agent's slot.
        key = substream(self.key, _TRAITS)

        def endow(slot: Array, memory: Memory) -> Memory:
            draws = Draws(wyrand(key, slot, 0))
            for name, formula in scene.model.traits:
                reader, given = Reader(scene, memory, real(0)).of_agent(slot), memory[trait_column(name)][slot]
                value = jnp.where(jnp.isnan(given), reader.drawing(draws)(formula.tree), given)
                memory = require(is_finite(value), memory, reader, f"traits.{name}", Problem.INFINITE, value)
                memory = with_entry(memory, trait_column(name), slot, value)
            return memory

        return scene.habitat.for_agents(memory, endow, memory) if scene.model.traits else memory

    def toward(self, memory: Memory, stop: Array) -> Memory:
        """The memory, ready to go on to a stop."""
        return with_timing(memory | {"stop": stop}, timing_of(memory))

    def attempts(self, state: Memory, clock: Clock[None]) -> tuple[Attempts[Memory, Trial], Array]:
        return self.trials, state["stop"] < state["horizon"]

    def following(self, state: Memory, clock: Clock[None]) -> Clock[None]:
        # At a horizon the next trial is known to come later, so its wait is no longer a fair one.
        cursor = clock.cursor
        return Clock(None, cursor.rewound()._replace(done=cursor.done + ~cursor.halted))

    def can_go_on(self, state: Memory) -> Array:
        return ~(state["failed"] | self.scene.habitat.is_full(state))

    def renewed(self, state: Memory, clock: Clock[None], ends: Array) -> Memory:
        return when(ends & self.can_go_on(state), lambda: self._next_epoch(state, clock), state)

    def _next_step(self, memory: Memory) -> Array:
        """The time at which the next time step ends. It is infinite if nothing changes continuously."""
        step = self.scene.model.time_step
        if not (step and self.scene.model.is_stepped):
            return real(math.inf)
        return real(end_of(real(memory["steps"]) + 1, step))

    def _next_due(self, memory: Memory, time: Array) -> Array:
        """The next time step, or the change of a schedule if that comes sooner."""
        due = self._next_step(memory)
        if self.handover is None:
            return due
        return jnp.where(time < self.handover.time, jnp.minimum(due, self.handover.time), due)

    def _next_epoch(self, memory: Memory, clock: Clock[None]) -> Memory:
        """The memory with which the next epoch begins, at the moment when the last one has ended.

        A time step that is due is taken, a schedule's new values come into force, and Whens act. The bounds are then
        found anew, unless the epoch has ended only for a time step that leaves them valid. The clock's `cursor` says
        whether the trials `halted` before the horizon, and how many ticks they have `spent`.
        """
        halted = clock.cursor.halted
        time = jnp.where(halted, jnp.minimum(time_at(memory, clock.cursor.spent), memory["horizon"]), memory["horizon"])
        # An event that halts the trials sets the quota to 0. Otherwise it has been used up.
        is_spent = halted & (memory["quota"] > 0)
        stalls = jnp.where(time > memory["began"], 0, memory["stalls"] + is_spent)
        # FirstTimes of the whole realisation are sought in the time that has passed, and those of agents further down.
        memory = self._adapted(self.firsts.passed(memory, time), time, is_spent) | {"stalls": stalls}
        rounds = memory["rounds"]  # It changes if a When acts.
        if self.flows.absorbing and not self.scene.needs.has_one_bound:
            # Removals will renumber the agents, so the tree that picks those with bounds above the base is emptied.
            memory = excess.without_leaves(memory)
        if self.scene.model.is_stepped:
            is_due = has_reached(time, self._next_step(memory))
            memory = when(jnp.asarray(is_due), lambda: self._stepped(memory, time), memory)
        if self.handover is not None:
            settings = {name: real(value) for name, value in self.handover.settings.items()}
            memory = where(time >= self.handover.time, memory | settings, memory)
        memory = self.switches.fired(memory, time, substream(self.key, _WHENS))
        memory = self.firsts.after_any_change(memory, time)
        if not self._may_outlast_a_step():
            return self._bounded(memory, time)
        # The quota is 0 at first, and at a change of a schedule.
        is_due = halted | (memory["quota"] <= clock.cursor.spent) | (memory["rounds"] != rounds)
        lasts = ~is_due & self._is_still_bounded(memory)
        return lax.cond(
            lasts, lambda: self._continued(memory, time, clock.cursor.spent), lambda: self._bounded(memory, time)
        )

    def _may_outlast_a_step(self) -> bool:
        """Whether there are bounds of single agents, which a time step need not spoil."""
        needs = self.scene.needs
        is_spoilt = self.is_timed or needs.watched or self.flows.absorbing
        return self.scene.model.is_stepped and not needs.has_one_bound and not is_spoilt

    def _is_still_bounded(self, memory: Memory) -> Array:
        """Whether the bounds hold after a time step.

        Counts and flowing traits must lie within their ranges. If the step changes places or substances that rates
        read, the agents must be `roaming`, with one bound for all places, and no substance's `peak` may have passed the
        `most` that this bound allows for.
        """
        needs = self.scene.needs
        holds = is_within(self.scene, memory, self.ranged) & leeway.is_within(needs, memory)
        if not needs.substances and not (needs.may_roam and self.flows.axes):
            return holds
        if not needs.may_roam:
            return jnp.asarray(False)
        for name in needs.substances:
            holds &= memory[f"peak {name}"] <= memory[f"most {name}"]
        return holds & memory["roaming"]

    def _continued(self, memory: Memory, time: Array, spent: Array) -> Memory:
        """The memory of an epoch that has the bounds of the last, and the rest of its quota."""
        memory = memory | {"began": time, "horizon": self._next_due(memory, time), "quota": memory["quota"] - spent}
        return with_timing(memory, Timing(time, jnp.uint64(0), memory["total"]))

    def _adapted(self, memory: Memory, time: Array, is_spent: Array) -> Memory:
        """The memory with the span and the spread that suit how an epoch has ended.

        Each doubles if it was reached. Both halve instead if the quota `is_spent`.
        """
        span, spread, began = memory["span"], memory["spread"], memory["began"]
        span = jnp.where((time >= began + span) & (time > began), 2 * span, span)
        spread = jnp.where(is_within(self.scene, memory, self.ranged), spread, jnp.minimum(2 * spread, _WIDEST_SPREAD))
        memory = memory | {"span": span, "spread": spread}
        return where(is_spent, _narrowed(memory), memory)

    def _stepped(self, memory: Memory, time: Array) -> Memory:
        """The memory after the time step that ends at a time. Formulas read the time of its middle.

        All rates of change are prepared before anything advances, so that each reads the state before the step.
        """
        step = self.scene.model.time_step or 0.0
        middle = time - step / 2
        memory, steps = self.flows.prepared(memory, middle), []
        for substance in self.substances:
            memory, own = substance.prepared(memory, middle)
            steps.append(own)
        for substance, own in zip(self.substances, steps, strict=True):
            memory = substance.advanced(memory, own, step)
        memory = self.flows.advanced(memory)
        return memory | {"steps": memory["steps"] + 1}

    def _bounded(self, memory: Memory, time: Array) -> Memory:
        """The memory with the horizon, the ranges, the bounds and the quota of an epoch that begins at a time.

        `top` is the largest bound of any agent, and `total` the rate of all trials. `leeway` is the range that the
        bounds allow for traits that flow. If a bound is not finite, the epoch ends at once and the next tries narrower
        ranges. After many such stalls the rate itself is at fault, and is reported.
        """
        scene, horizon = self.scene, self._next_due(memory, time)
        if self.is_timed:
            horizon = jnp.minimum(horizon, jnp.maximum(time + memory["span"], just_after(time)))
        memory = self.switches.until_a_turn(memory | {"began": time, "horizon": horizon}, time)
        memory = leeway.renewed(scene, memory)
        for entry in self.ranged:
            memory = self._with_range(memory, entry)
        memory, top = bounds.renewed(scene, memory if scene.needs.has_one_bound else excess.without_leaves(memory))
        total = bounds.total_rate(scene, memory)
        usable, stalls = is_finite(top) & is_finite(total), memory["stalls"]
        memory = rarely(stalls >= _MOST_STALLS, lambda: bounds.with_culprit_noted(scene, memory, top), memory)
        memory = where(usable, memory, _narrowed(memory) | {"horizon": time, "stalls": stalls + 1})
        memory = memory | {"quota": jnp.where(usable, self._quota(memory), 0)}
        return with_timing(memory, Timing(time, jnp.uint64(0), jnp.where(usable, total, 0.0)))

    def _with_range(self, memory: Memory, entry: str) -> Memory:
        """The memory with the range of an entry of the census that new bounds are to allow for."""
        count = self.scene.count(memory, entry)
        # With the 2, the widest spread lets even a count of 0 change by one.
        width = (memory["spread"] * (real(count) + 2)).astype(U32)
        if entry == "fullest":  # Only the most in a cell enters a bound, and it changes by one all the time.
            least, most = U32(0), count + 1
        else:
            least, most = count - jnp.minimum(width, count), count + width
        return memory | {f"least {entry}": least, f"most {entry}": most}

    def _quota(self, memory: Memory) -> Array:
        """The ticks that an epoch may use: some trials for each agent. One bound that lasts needs no limit."""
        needs = self.scene.needs
        if needs.has_one_bound and not needs.is_timed:
            return jnp.uint64(MOST_TICKS // 2)
        agents = jnp.uint64(0) if needs.has_one_bound else self.scene.habitat.population(memory).astype(jnp.uint64)
        is_loose = needs.is_timed or bool(needs.drifting or set(self.ranged) - {"fullest"})
        return (agents + _OVERHEAD) * int((_FEW_TRIALS if is_loose else _MANY_TRIALS) / TICK)


def _narrowed(memory: Memory) -> Memory:
    """The memory with half the spread, and with half the span or half the epoch's length, whichever is less."""
    span = jnp.minimum(memory["span"], jnp.maximum(memory["horizon"], just_after(memory["began"])) - memory["began"])
    return memory | {"span": span / 2, "spread": jnp.maximum(memory["spread"] / 2, _NARROWEST_SPREAD)}
