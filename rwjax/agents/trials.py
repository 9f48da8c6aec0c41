"""One trial of thinning: a random agent, and a level that is uniform below the bound on its total rate.

The true rates of the agent's events, or *channels*, are laid end to end from 0. The event within whose span the level
lies happens. If it lies beyond them all, nothing does.

The *memory* is a realisation's dict of arrays, and a *slot* is an agent's index in them. A *crowd* is a sum of a kernel
over an agent's neighbours. A `Reader` gives the values of formulas for one agent. `require(holds, memory, ...)` notes a
fault unless `holds`.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..ensemble.attempts import Attempts, Memory, where
from ..ensemble.streams import Stream, joined
from ..ensemble.waits import exponential, ticks_to_wait
from ..formulas.intervals import as_interval
from ..formulas.nodes import Node, name
from . import excess
from .channels import Channel
from .conditions import FirstTimes, Switches
from .draws import Draws, index_and_fraction
from .edits import Editor, time_at
from .events import Occurrence
from .faults import Problem, require
from .habitats.base import Neighbour
from .loops import committed, rarely, real, when
from .mechanisms import Event, Meet
from .reading import Reader
from .statement import key_of
from .vocabulary import Reads
from .world import Scene


class Trial(NamedTuple):
    """All that is random about a trial. What its model does not need is None."""

    ticks: Array  # the wait since the last trial, in small parts of the mean wait
    choice: Array  # 64 bits: the agent, and the level
    word: Array  # a direction on a lattice. With `other_word`, the key of the event's draws
    other_word: Array
    keep: Array | None  # an exponential variate, by which a neighbour is kept


@dataclasses.dataclass
class Trials(Attempts[Memory, Trial]):
    """The endless list of a realisation's trials, each of which costs its wait in ticks.

    They run up to the tick `limit` in the memory, and halt at the tick `quota`, which an event may set to 0.
    """

    scene: Scene
    switches: Switches
    firsts: FirstTimes
    stream: Stream

    def draw(self, index: Array) -> Trial:
        """The trial with some number, from four random words of 32 bits."""
        choice = self.stream.far_words(index, False)
        wait, word = self.stream.far_words(index, True)
        other_word = wait ^ choice[1]
        has_pairs_in_a_box = self.scene.needs.paired and not self.scene.model.exclusion
        keep = exponential(word) if has_pairs_in_a_box else None
        return Trial(ticks_to_wait(wait), joined(*choice), word, other_word, keep)

    def cost(self, state: Memory, draw: Trial) -> Array:
        return draw.ticks.astype(jnp.uint64)

    def limit(self, state: Memory) -> Array:
        return state["limit"]

    def event(self, state: Memory, draw: Trial, spent: Array) -> tuple[Memory, Array]:
        """The memory after one trial at the tick `spent`, and whether the trials halt there."""
        slot, level = self._proposal(state, draw)
        reader = Reader(self.scene, state, lambda: time_at(state, spent)).of_agent(slot)
        editor = Editor(self.scene, self.switches, self.firsts, spent)
        after = _Thinning(editor, draw).from_channel(0, state, reader, level)
        return after, spent >= after["quota"]

    def _proposal(self, memory: Memory, draw: Trial) -> tuple[Array, Array]:
        """The slot of a trial's agent, and its level.

        All agents have trials with levels below the `base` rate. Those whose bounds exceed it have `leaves` in a tree,
        and further trials with levels above it. These make up the part `excess` of the `total` rate.
        """
        agents = self.scene.habitat.population(memory)
        # A uniform choice among the agents, and a uniform fraction of 1 from the bits that are left.
        slot, within = index_and_fraction(draw.choice, agents)
        at_base = slot, within * memory["base"]
        if self.scene.needs.has_one_bound:
            return at_base

        def by_excess(hot: excess.Picked) -> tuple[Array, Array]:
            return hot.slot, memory["base"] + hot.level

        def either() -> tuple[Array, Array]:
            # Whether a trial is one by excess cannot be predicted. If the leaves are alike, no branch is needed.
            # `spot` is uniform below the total rate. Leaves are `alike` if they all have trials at one rate, so that
            # any may be picked without a search of the tree.
            # `aside` gives a uniform variate that the event's own draws never use.
            spot = Draws((draw.word, draw.other_word)).aside() * memory["total"]
            is_by_excess = spot < memory["excess"]
            likely = where(is_by_excess, by_excess(excess.picked_evenly(memory, draw.choice, agents)), at_base)
            is_in_tree = spot < jnp.where(memory["alike"], 0.0, memory["excess"])
            return rarely(is_in_tree, lambda: by_excess(excess.picked(memory, draw.choice, spot)), likely)

        # `when(test, f, other)` is `f()` if the test holds, and else `other`. So is `rarely`, for a rare one.
        return when(memory["leaves"] > 0, either, at_base)


class _Thinning(NamedTuple):
    """It tries each channel in turn, so a rate is worked out only if no earlier event happens."""

    editor: Editor
    trial: Trial

    def from_channel(self, k: int, memory: Memory, reader: Reader, level: Array) -> Memory:
        """The memory after the trial, if none of the channels before the k-th has happened.

        `level` is what is left of the trial's level after their spans. `acts` says whether the agent's species has the
        event. `committed` is only a hint to the compiler.
        """
        scene = reader.scene
        if k == len(scene.channels.each):
            return memory
        channel = scene.channels.each[k]
        event = scene.model.mechanisms[channel.number]
        assert isinstance(event, Event)
        acts = scene.acts(memory, reader.agent, event.species)
        if acts is True:  # Later channels, and the event itself, may then use the same sums.
            reader = reader.with_crowds_summed(*channel.trees)
        memory, happens, partner, passed = self._tried(channel, acts, memory, reader, level)

        def happen() -> Memory:
            # The two words are the key of the event's draws, and the first also picks any direction on a lattice.
            draws = Draws((self.trial.word, self.trial.other_word))
            occurrence = Occurrence(self.editor, key_of(channel.number), reader, draws, self.trial.word)
            if isinstance(event, Meet) and partner is None:  # Its rate was a sum, so no partner has been proposed.
                return committed(memory, occurrence.meet(event, *_partner(memory, reader, occurrence.key, level)))
            return committed(memory, occurrence.of(event, memory, partner))

        # `lax.cond` is JAX's if and else: only one of the two functions runs.
        return lax.cond(happens, happen, lambda: self.from_channel(k + 1, memory, reader, level - passed))

    def _tried(
        self, channel: Channel, acts: Array | bool, memory: Memory, reader: Reader, level: Array
    ) -> tuple[Memory, Array, Array | None, Array]:
        """The memory with any fault, whether the event happens, its neighbour if any, and the width of its span.

        The span begins with the agent's own rate, within which the event happens. Each rate by pairs follows, as its
        factor times the most that the crowd could be. There one neighbour is proposed, and is kept with a chance that
        follows the kernel. Unless the agent `acts` in this channel, the width is 0. `channel.trees` has the formula of
        the own rate, if there is one, and then each pair's factor.
        """
        scene, width, happens, partner = reader.scene, real(0), jnp.asarray(False), None
        values = [when(acts, functools.partial(reader, tree), real(0)) for tree in channel.trees]
        if any(_is_unchecked(scene, tree) for tree in channel.trees):
            least = jnp.stack(values).min()
            memory = require(least >= 0, memory, reader, f"{key_of(channel.number)}.rate", Problem.RATE, least)
        if channel.own is not None:
            width = values.pop(0)
            happens = (level >= 0) & (level < width)
        for (crowd, _), factor in zip(channel.pairs, values, strict=True):
            # A crowd's `reach` finds its neighbours. Its `ceiling` is the most that the crowd can be, given the
            # `largest` counts of agents that the present bounds allow for.
            reach, beyond = scene.reaches[crowd], level - width
            width += factor * reach.ceiling(reader.largest)
            proposed = (beyond >= 0) & (level < width)
            # Within the pair's span the level is uniform again, so it also chooses the neighbour.
            keep = real(0 if self.trial.keep is None else self.trial.keep)
            spot = jnp.where(proposed, beyond * (1 / factor), 0.0)
            partner, kept = reach.candidate(scene.habitat, memory, reader.agent, spot, keep)
            happens |= proposed & kept & scene.acts(memory, partner, scene.crowds[crowd].species)
        return memory, happens, partner, width


def _is_unchecked(scene: Scene, rate: Node) -> bool:
    """Whether a rate's bound may come from a range. Otherwise it is its own bound, and has been checked as that."""
    ranged = Reads.TIME | Reads.AGE | Reads.CENSUS
    if scene.needs.may_roam:
        ranged |= Reads.PLACE
    has_ranged_names = rate.names & {*scene.crowds, *scene.needs.drifting}
    return bool(has_ranged_names or scene.vocabulary.read_by(rate) & ranged)


class _Choice(NamedTuple):
    """The progress of a search through a Meet's partners."""

    slot: Array  # the last partner so far whose rate is above 0, and whose share does not begin above the level
    level: Array  # what is left of it after the rates so far
    least: Array  # the least of those rates, to report a negative one


def _partner(memory: Memory, reader: Reader, key: str, level: Array) -> tuple[Memory, Array]:
    """The memory with any fault, and the neighbour in whose share of a Meet's whole rate a level lies."""
    scene = reader.scene

    def offer(choice: _Choice, neighbour: Neighbour) -> _Choice:
        rate = real(as_interval(reader.terms(key, [name(key)], neighbour)[0]).high)
        slot = jnp.where((choice.level >= 0) & (rate > 0), neighbour.slot, choice.slot)
        offered = _Choice(slot, choice.level - rate, jnp.minimum(choice.least, rate))
        return where(scene.among(neighbour.species, scene.crowds[key].species), offered, choice)

    first = _Choice(reader.agent, level, real(0))
    chosen = scene.reaches[key].fold(scene.habitat, memory, reader.agent, reader.place, offer, first)
    return require(chosen.least >= 0, memory, reader, f"{key}.rate", Problem.RATE, chosen.least), chosen.slot
