"""What lattice-free agents do, and the list of events from which the simulator and the equations are derived.

Every rate has one form: max(0, rate + Σ strength × response(crowd)), with a term for each interaction. Its crowd is
the sum of kernel(distance) over all the other agents, and without a response the term is linear in that.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..core.errors import InputError, choice
from ..core.parameters import Parametrised, as_dict, parameter
from .kernels import Kernel, array_module
from .responses import Response, Values


def _kernel(*, inline: bool = False) -> Any:
    return eqx.field(metadata={"inline": inline})


def _require_kernel(name: str, kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise InputError(f"{name} must be a kernel, such as rw.points.Gaussian(0.1), not {kernel!r}.")


class Interaction(Parametrised):
    """What neighbours add to a rate: `strength` × `response`(c), where the crowd c is Σ `kernel`(distance).

    Args:
        strength: A negative one lowers the rate. It is a rate × a volume or, with a response, a rate.
        kernel: The weight of a neighbour by its distance. The crowd is a local density, in agents per unit volume.
        response: A `Saturating`, `Threshold` or `TabulatedResponse`. By default the effect is linear in c.

    Example:
        >>> rivals = rw.points.Interaction(0.001, rw.points.Gaussian(0.1))
    """

    strength: Any = parameter()
    kernel: Kernel = _kernel(inline=True)
    response: Response | None = None

    def __check_init__(self) -> None:
        _require_kernel("Interaction.kernel", self.kernel)
        if not isinstance(self.response, Response | None):
            raise InputError(
                "Interaction.response must be a Saturating, a Threshold or a TabulatedResponse from rw.points, not "
                f"{self.response!r}. A function needs a known bound, so give TabulatedResponse(function, scale)."
            )


# One interaction with all other agents, or one for each species of neighbour.
Interactions = Interaction | Mapping[str, Interaction] | None


def _interactions() -> Any:
    return eqx.field(default=None, kw_only=True, converter=as_dict)


class Term(eqx.Module):
    """An interaction with the neighbours of some species."""

    partners: tuple[int, ...] = eqx.field(static=True)
    strength: Any
    kernel: Kernel
    response: Response | None = None

    def effect(self, crowd: Values) -> Values:
        """What it adds to the rate of an agent with this crowd."""
        return self.strength * (crowd if self.response is None else self.response(crowd))

    @property
    def ends(self) -> tuple[Values, Values]:
        """The effects at the bounds of its response."""
        assert self.response is not None
        low, high = self.response.bounds
        return self.strength * low, self.strength * high

    @property
    def ceiling(self) -> Values:
        """With a response, a bound on its effect that is at least 0."""
        xp = array_module(self)
        return xp.maximum(xp.maximum(*self.ends), 0)

    @property
    def inhibits(self) -> Values:
        """Whether its effect can be negative."""
        return (self.strength if self.response is None else array_module(self).minimum(*self.ends)) < 0


class Event(eqx.Module):
    """An agent of species `actor` stays or `leaves`, and one of species `product` appears a `jump` away.

    A birth has a product and its actor stays. A death has no product. In a move or a change the actor leaves.
    """

    actor: int = eqx.field(static=True)
    leaves: bool = eqx.field(static=True)
    product: int | None = eqx.field(static=True)
    rate: Any
    terms: tuple[Term, ...]
    jump: Kernel | None = None
    bias: tuple[Term, ...] = ()

    @property
    def linear(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.response is None)

    @property
    def responsive(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.response is not None)

    @property
    def own_rate(self) -> Values:
        """A bound on the rate without its linear terms, which holds whatever the neighbours are."""
        return sum((term.ceiling for term in self.responsive), self.rate)


def kernels_of(events: Sequence[Event]) -> list[Kernel]:
    jumps = [event.jump for event in events if event.jump is not None]
    return jumps + [term.kernel for event in events for term in (*event.terms, *event.bias)]


def _terms(name: str, given: Any, species: Sequence[str]) -> tuple[Term, ...]:
    if given is None:
        return ()
    if isinstance(given, Interaction):
        return (Term(tuple(range(len(species))), given.strength, given.kernel, given.response),)
    if not isinstance(given, dict) or not all(isinstance(value, Interaction) for value in given.values()):
        raise InputError(
            f"{name} must be an Interaction, such as Interaction(0.001, Gaussian(0.1)), or a dict of them by the "
            f"neighbours' species, not {given!r}."
        )
    found = {_index(f"species in {name}", key, species): value for key, value in given.items()}
    return tuple(Term((k,), found[k].strength, found[k].kernel, found[k].response) for k in sorted(found))


def check_species(names: Sequence[str]) -> None:
    if not names or not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise InputError(f'species must be distinct names, such as ["oak", "ash"], not {list(names)!r}.')


def _index(what: str, name: Any, species: Sequence[str]) -> int:
    return species.index(choice(what, name, species))


class Mechanism(Parametrised):
    """Something that the agents of a species do."""

    @abc.abstractmethod
    def event(self, actor: int, species: Sequence[str]) -> Event:
        """The event for agents of the species with the index `actor`."""


class Birth(Mechanism):
    """A daughter, displaced from her parent by a draw from the kernel `dispersal`.

    Args:
        neighbours: What each neighbour adds to the rate.
        daughter: Her species, if it is not her parent's.
    """

    rate: Any = parameter(0)
    dispersal: Kernel = _kernel()
    neighbours: Interactions = _interactions()
    daughter: str | None = eqx.field(static=True, default=None, kw_only=True)

    def event(self, actor: int, species: Sequence[str]) -> Event:
        _require_kernel("Birth.dispersal", self.dispersal)
        product = actor if self.daughter is None else _index("species of daughter", self.daughter, species)
        terms = _terms("Birth.neighbours", self.neighbours, species)
        return Event(actor, False, product, self.rate, terms, self.dispersal)


class Death(Mechanism):
    """Removal. `competition` is what each neighbour adds to the rate."""

    rate: Any = parameter(0, default=0.0)
    competition: Interactions = _interactions()

    def event(self, actor: int, species: Sequence[str]) -> Event:
        return Event(actor, True, None, self.rate, _terms("Death.competition", self.competition, species))


class Move(Mechanism):
    """A jump by a draw from the kernel `step`.

    Args:
        neighbours: What each neighbour adds to the rate.
        bias: Steers the jump, as in Binny et al. (2016). Its direction e has a density proportional to exp(B·e),
            where B = −∇ Σ strength × kernel(distance). A positive strength leads away from neighbours.
    """

    rate: Any = parameter(0)
    step: Kernel = _kernel()
    neighbours: Interactions = _interactions()
    bias: Interactions = _interactions()

    def event(self, actor: int, species: Sequence[str]) -> Event:
        _require_kernel("Move.step", self.step)
        terms, bias = _terms("Move.neighbours", self.neighbours, species), _terms("Move.bias", self.bias, species)
        for term in bias:
            term.kernel.slope(np.zeros(()))  # Refuses a kernel that has none.
            if term.response is not None:
                raise InputError("Move.bias takes no response, which shapes a rate and not a direction. Remove it.")
        return Event(actor, True, actor, self.rate, terms, self.step, bias)


class Change(Mechanism):
    """An agent of the species `source` becomes one of `target`. `neighbours` is what each adds to the rate."""

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    rate: Any = parameter(0, default=0.0)
    neighbours: Interactions = _interactions()

    @property
    def name(self) -> str:
        """Its part in the names of parameters, as in `changes.S_to_I.rate`."""
        return f"{self.source}_to_{self.target}"

    def event(self, actor: int, species: Sequence[str]) -> Event:
        target = _index("target of a change", self.target, species)
        if target == actor:
            raise InputError(f"A change from {self.source!r} to itself does nothing. Name another target.")
        return Event(actor, True, target, self.rate, _terms("Change.neighbours", self.neighbours, species))
