"""The rule table of a network: the one statement from which the simulator and the equations are derived."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import equinox as eqx
import numpy as np
from jax import Array

from ..core.errors import InputError, choice
from ..core.parameters import Parametrised, Scalar, parameter
from ..core.rules import Sides, sides_of
from ..core.types import Values
from .graph import Graph

# Whole numbers, on the host or traced.
Whole = TypeVar("Whole", np.ndarray, Array)


class Change(NamedTuple):
    """The state of a node before and after, as indices into the species."""

    before: int
    after: int

    @property
    def happens(self) -> bool:
        return self.before != self.after


class Row(NamedTuple):
    """What a rule does to one node, or to the `source` and the `target` of an edge."""

    source: Change
    target: Change | None = None

    @property
    def main(self) -> Change:
        """The change of the node that is sure to change: the target, or else the only node."""
        return self.target or self.source


class NetworkRule(Parametrised):
    """A change of one node, "I -> R", or of the two nodes of an edge, "S + I -> E + I".

    In a [`NetworkModel`][rwjax.NetworkModel], a rule of one node fires at `rate` for each node in that state. A rule
    of two fires at `rate` × weight for each ordered pair of neighbours in those states, so "A + A -> B + B" fires at
    twice that on an undirected edge. In a directed graph, an edge leads from the node that stays as it is to the one
    that changes. If both change, it leads from the first to the second.

    Args:
        text: The states before and after, in the same order on both sides. Each is one of the model's `species`.
        rate: Events in unit time, at least 0, or a [`Schedule`][rwjax.Schedule] of such rates.
        name: The rate is then the parameter `rules.NAME.rate`. Without one it is `rules.INDEX.rate`, counted from 0.

    Examples:
        >>> adopt = rw.NetworkRule("A + B -> B + B", rate=1.0, name="adopt")
        >>> forget = rw.NetworkRule("B -> A", rate=0.2)
        >>> rw.parameters(rw.NetworkModel([(0, 1), (1, 2)], species=["A", "B"], rules=[adopt, forget]))
        {'rules.adopt.rate': 1.0, 'rules.1.rate': 0.2}
    """

    text: str = eqx.field(static=True)
    rate: Scalar = parameter(0)
    name: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        before, after = _sides(self.text)
        if before == after:
            raise InputError(f"The rule {self.text!r} changes nothing. Correct its right side, or remove it.")
        if not isinstance(self.name, str | None):
            raise InputError(f"In the rule {self.text!r}, name must be text, not {self.name!r}.")


def _sides(text: str) -> Sides:
    return sides_of(text, 2, "Write one node on each side, as in 'I -> R', or two, as in 'S + I -> E + I'.")


def row_of(text: str, species: Sequence[str]) -> Row:
    """The row of a rule's text. Of two nodes, one that stays as it is becomes the source."""

    def state(name: str) -> int:
        return species.index(choice(f"state in the rule {text!r}:", name, species))

    changes = [Change(state(before), state(after)) for before, after in zip(*_sides(text), strict=True)]
    return Row(*sorted(changes, key=lambda change: change.happens))


@dataclass(frozen=True)
class Table:
    """The rules without their rates."""

    species: tuple[str, ...]
    rows: tuple[Row, ...]

    @cached_property
    def acting(self) -> frozenset[int]:
        """The states in which a node is the source of some rule."""
        return frozenset(row.source.before for row in self.rows)

    @cached_property
    def spreading(self) -> frozenset[int]:
        """The states in which a node is the source of a rule of two nodes."""
        return frozenset(row.source.before for row in self.rows if row.target)

    @property
    def bits(self) -> int:
        """How many of the lowest bits of a node's status hold its state. The others hold its group of degrees."""
        return max(2, (len(self.species) - 1).bit_length())

    def status(self, group: Whole, state: Whole) -> Whole:
        return (group << self.bits) | state

    def state_of(self, status: Whole) -> Whole:
        return status & (2**self.bits - 1)

    def group_of(self, status: Whole) -> Whole:
        return status >> self.bits


@runtime_checkable
class Statement(Protocol):
    """All that the simulator and the equations read of a model."""

    @property
    def graph(self) -> Graph: ...

    @property
    def table(self) -> Table: ...

    @property
    def rates(self) -> Mapping[str, Values]:
        """The rate of each row of the table, by the name of its parameter."""
