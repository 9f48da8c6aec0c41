"""How each rate is to be bounded for thinning. It depends on the formulas and on the signs of the parameters alone.

A *channel* is one kind of event, as in Gillespie's method. A *crowd* is a sum over an agent's neighbours, of a kernel
of their distance times a weight. A *reading* is a node of a formula that needs a value from outside, such as a crowd's
name or its gradient. A crowd in a rate is treated in one of three ways. All are exact, and the choice decides only the
speed.

- *By pairs.* A term b × crowd with b ≥ 0 is a rate for each neighbour. A trial proposes one neighbour, and keeps it
  with a chance that follows the kernel. Nothing is summed.
- *From empty to full.* If a crowd cannot raise the rate, the bound allows for any crowd, and a trial sums the real one.
- *Watched.* Otherwise each agent's sum is kept up to date as its neighbours come and go, and its bound with it.
"""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..formulas.evaluation import applied, evaluate, exactly
from ..formulas.intervals import EVERYTHING, POSITIVE, Interval, Value, as_interval
from ..formulas.nodes import GRADIENTS, Node, name
from .mechanisms import Event, Meet
from .statement import Statement, key_of
from .vocabulary import Reads, Stated

# What stands for a trait, a field or a variable, when a rate is tried to see whether crowds raise it.
_TYPICAL = 0.5
# The arguments whose formulas cannot be negative.
_NEVER_NEGATIVE = ("rate", "step", "dispersal", "accept", "diffusivity", "start")
# A parameter is tried at minus so many times its size, so that it outweighs the rest of a formula.
_LARGE = 1e3


class Pair(NamedTuple):
    """A rate for each neighbour in a `crowd`: the `factor` times the kernel."""

    crowd: str
    factor: Node


class Channel(NamedTuple):
    """The rate of the mechanism with some `number`, as the sum of an agent's `own` part and of rates by `pairs`."""

    number: int
    own: Node | None
    pairs: tuple[Pair, ...]

    @property
    def trees(self) -> list[Node]:
        """The formulas in the rate: its own part first, if it has one, and then each pair's factor."""
        own = [] if self.own is None else [self.own]
        return [*own, *(pair.factor for pair in self.pairs)]


@dataclasses.dataclass(frozen=True)
class Channels:
    """A `Channel` for each event, and the readings of crowds that are `watched`: their values, or their gradients."""

    each: tuple[Channel, ...]
    watched: tuple[Node, ...]

    @classmethod
    def of(cls, model: Statement, signed: bool = True) -> "Channels":
        """The channels of a model. Unless `signed`, they serve for parameters of either sign."""
        analysis = _RateAnalysis(model, signed)
        channels = tuple(analysis.channel(k, event) for k, event in model.numbered(Event).items())
        owns = [channel.own for channel in channels if channel.own is not None]
        crowds = {crowd for own in owns for crowd in analysis.watched(own)}
        readings = [node for own in owns for node in readings_of(own, crowds)]
        return cls(channels, tuple(dict.fromkeys(readings)))


def crowd_of(reading: Node) -> str:
    """The name in a reading that is a name or the gradient of one."""
    return str((reading.args[0] if reading.op in GRADIENTS else reading).label)


def readings_of(tree: Node, crowds: Collection[str]) -> list[Node]:
    """The values and the gradients of some crowds that a formula reads."""
    return [node for node in tree.readings if node.op in ("name", *GRADIENTS) and crowd_of(node) in crowds]


def weighs_each_neighbour(model: Statement, crowd: str) -> bool:
    """Whether a crowd's weight differs from one neighbour to the next."""
    return Reads.NEIGHBOUR in model.vocabulary.read_by(model.all_crowds()[crowd].weight.tree)


def is_census(model: Statement, crowd: str) -> bool:
    """Whether a crowd only counts all the others of some species, wherever they are."""
    return model.all_crowds()[crowd].kernel is None and not model.exclusion and not weighs_each_neighbour(model, crowd)


def _terms(node: Node) -> Iterator[Node]:
    """The terms of a formula that is a sum or a difference, each with its sign."""
    if node.op in ("+", "-"):
        yield from _terms(node.args[0])
        yield from (term if node.op == "+" else Node("neg", (term,)) for term in _terms(node.args[1]))
    else:
        yield node


def _sum(terms: list[Node]) -> Node | None:
    return functools.reduce(lambda a, b: Node("+", (a, b)), terms) if terms else None


class _RateAnalysis:
    """It works out from a model's formulas how each crowd in each rate is to be treated.

    Attributes:
        signed: Whether each parameter can be relied on to keep its present sign.
        summed: The crowds that need a sum over neighbours, which those that only count the population do not.
    """

    def __init__(self, model: Statement, signed: bool) -> None:
        self.model, self.signed, self.kinds = model, signed, model.vocabulary.kinds
        self.crowds = model.all_crowds()
        self.summed = {crowd for crowd in self.crowds if not is_census(model, crowd)}

    def channel(self, number: int, event: Event) -> Channel:
        """The channel of one event. A rate is split into pairs only if no part of it can be negative.

        A Meet's partners are a crowd that is named by the mechanism's key, and whose weight is the Meet's rate.
        """
        if isinstance(event, Meet):
            if weighs_each_neighbour(self.model, key_of(number)):
                return Channel(number, name(key_of(number)), ())
            return Channel(number, None, (Pair(key_of(number), event.rate.tree),))
        whole = Channel(number, event.rate.tree, ())
        if self.model.exclusion:  # A site has few neighbours, so watching them is cheap.
            return whole
        rest, pairs = self._split(event.rate.tree)
        channel = Channel(number, rest, tuple(pairs))
        return channel if pairs and all(map(self._is_never_negative, channel.trees)) else whole

    def _split(self, node: Node) -> tuple[Node | None, list[Pair]]:
        """A formula as rest + Σ factor × crowd: the rest, or None if there is none, and a `Pair` for each crowd.

        A factor includes its crowd's weight. The search looks through sums, products and numerators. Whatever is not
        linear in a crowd stays in the rest.
        """
        # A `Node` applies its `op` to its `args`. A "name" has its spelling as `label`, and `names` has all within it.
        if (
            node.op == "name"
            and (crowd := str(node.label)) in self.summed
            and not weighs_each_neighbour(self.model, crowd)
        ):
            return None, [Pair(crowd, self.crowds[crowd].weight.tree)]
        if node.op in ("+", "-"):
            parts = [self._split(term) for term in _terms(node)]
            return _sum([rest for rest, _ in parts if rest]), [pair for _, pairs in parts for pair in pairs]
        crowded = [k for k, arg in enumerate(node.args) if arg.names & self.summed]
        is_linear = (node.op == "*" and len(crowded) == 1) or (node.op == "/" and crowded == [0])
        if not is_linear:
            return node, []

        def scaled(part: Node) -> Node:
            return Node(node.op, tuple(part if k in crowded else arg for k, arg in enumerate(node.args)))

        rest, pairs = self._split(node.args[crowded[0]])
        return None if rest is None else scaled(rest), [Pair(crowd, scaled(factor)) for crowd, factor in pairs]

    def _is_never_negative(self, tree: Node) -> bool:
        """Whether interval arithmetic shows that a formula is at least 0, whatever values its names can have."""

        def possible(node: Node) -> Value:
            kind = self.kinds.get(str(node.label)) if node.op == "name" else node.op
            if kind == "parameter" and self.signed:
                return POSITIVE if self.model.parameters[str(node.label)] >= 0 else Interval(-math.inf, 0.0)
            if kind == "crowd":
                return POSITIVE if self._is_never_negative(self.crowds[str(node.label)].weight.tree) else EVERYTHING
            is_substance = kind == "field" and node.label in self.model.substances
            return POSITIVE if is_substance or kind in ("t", "age", "population", "count", "pi") else EVERYTHING

        return bool(as_interval(evaluate(tree, possible)).low >= 0)

    def watched(self, rate: Node) -> list[str]:
        """The crowds in a rate that must be watched."""
        readings = readings_of(rate, self.summed)
        plain = all(node.op == "name" and not weighs_each_neighbour(self.model, crowd_of(node)) for node in readings)
        is_tame = plain and self.signed and not self._may_soar(rate)
        # No crowd gives a higher rate than the empty one, so the bound for an agent alone is also a tight one.
        crowds_only_lower = is_tame and self._most(rate, POSITIVE) <= self._most(rate, 0.0) < math.inf
        return [] if crowds_only_lower else [crowd_of(node) for node in readings]

    def _may_soar(self, node: Node) -> bool:
        """Whether a formula may grow exponentially with a crowd. A bound for the fullest one would then be useless."""
        if node.op in ("exp", "**") and (exponent := node.args[-1]).names & self.summed:
            return node.op == "**" or not self._is_never_negative(Node("neg", (exponent,)))
        return any(map(self._may_soar, node.args))

    def _most(self, rate: Node, crowds: Value) -> float:
        """The largest value of a rate for a typical agent, if each crowd before its weight lies in the range `crowds`.

        Each parameter is taken as 1 or −1, so that a new value of the same sign gives the same channels.
        """

        def typical(node: Node) -> Value:
            if node.op == "name" and node.label in self.summed:
                return applied("*", evaluate(self.crowds[str(node.label)].weight.tree, typical), crowds)
            if node.op == "name" and node.label in self.model.parameters:
                return 1.0 if self.model.parameters[str(node.label)] >= 0 else -1.0
            return _TYPICAL

        return float(as_interval(evaluate(rate, typical)).high)


def must_stay_positive(model: Statement, parameter: str) -> bool:
    """Whether a fit must keep a parameter from below 0.

    That is so if it is at least 0 now, and a large negative value would give a typical agent a NaN in some formula, or
    a negative rate, length or the like, which its present value does not.
    """
    values = {own: float(jax.tree.leaves(value)[0]) for own, value in model.parameters.items()}
    if values[parameter] < 0:
        return False

    def is_spoilt(stated: Stated, value: float) -> bool:
        known = values | {parameter: value}
        found = exactly(evaluate(stated.tree, lambda node: known.get(str(node.label), _TYPICAL)))
        return bool(np.isnan(found) or (found < 0 and stated.key.rpartition(".")[2] in _NEVER_NEGATIVE))

    formulas = [stated for stated in model.stated() if not is_spoilt(stated, values[parameter])]
    return any(is_spoilt(stated, -_LARGE * (1 + values[parameter])) for stated in formulas)
