"""Reading a user's start: its parts for each species, and the one place that tells their kinds apart."""

from collections.abc import Mapping, Sequence
from typing import Generic, TypeAlias, TypeVar

from ..core.domain import Domain
from ..core.errors import InputError, unknown
from ..core.parameters import as_tuple
from .kinds import Block, Density, Disc, Positions, Region, Start, Uniform

Own = TypeVar("Own")
Meaning = TypeVar("Meaning")


class StartReader(Generic[Meaning]):
    """What each kind of start means in one setting, such as a grid, a lattice or a graph.

    A subclass defines a method for each kind that it takes, and `read` calls the right one. The three shapes go to
    `region`, unless the subclass tells them apart. A kind that it leaves out gets the `refusal`.
    """

    def read(self, part: Start) -> Meaning:
        """The meaning of one part of a start."""
        match part:
            case Uniform():
                return self.uniform(part)
            case Block():
                return self.block(part)
            case Disc():
                return self.disc(part)
            case Region():
                return self.region(part)
            case Density():
                return self.density(part)
            case Positions():
                return self.positions(part)
        raise self.refusal(part)

    def uniform(self, part: Uniform) -> Meaning:
        return self.region(part)

    def block(self, part: Block) -> Meaning:
        return self.region(part)

    def disc(self, part: Disc) -> Meaning:
        return self.region(part)

    def region(self, part: Region) -> Meaning:
        raise self.refusal(part)

    def density(self, part: Density) -> Meaning:
        raise self.refusal(part)

    def positions(self, part: Positions) -> Meaning:
        raise self.refusal(part)

    def refusal(self, part: Start) -> InputError:
        return _no_start(part)


def _no_start(given: object) -> InputError:
    return InputError(f"A start is a Block, Disc, Uniform, Density or Positions, not {type(given).__name__}.")


StartLike: TypeAlias = Start | Sequence[Start] | Mapping[str, Start | Sequence[Start]]


def named_starts(start: Own | Mapping[str, Own], species: Sequence[str], example: str) -> Mapping[str, Own]:
    """The start by species. One that names none is that of the only species. An error shows the `example`."""
    if not isinstance(start, Mapping):
        if len(species) > 1:
            raise InputError(
                f"The model has the species {', '.join(species)}, so the start must say whose it is, "
                f"such as {{{species[0]!r}: {example}}}."
            )
        return {species[0]: start}
    for name in start:
        if name not in species:
            raise unknown("species in the start", name, species)
    return start


def by_species(start: StartLike, species: Sequence[str], domain: Domain) -> tuple[tuple[Start, ...], ...]:
    """The parts of each species' start, checked against the domain. Parts add up; no part means no agents."""
    named: Mapping[str, Start | Sequence[Start]] = named_starts(start, species, "Uniform(density=0.1)")
    listed = (named.get(name, ()) for name in species)
    parts = tuple(map(as_tuple, listed))
    for part in (part for group in parts for part in group):
        if not isinstance(part, Start):
            raise _no_start(part)
        part.check_inside(domain)
    return parts
