"""What lattice-free agents do, and the list of events from which the simulator and the equations are derived.

Every rate has one form: max(0, rate + Σ strength × response(crowd)), with a term for each interaction. Its crowd is
the sum of kernel(distance) over all the other agents, and without a response the term is linear in that.
"""

import abc
from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np

from ..core.errors import InputError, choice
from ..core.parameters import Parametrised, Scalar, as_dict, parameter
from ..core.types import Values
from ..space.boxes.kernels import Kernel, array_module
from .responses import Response


def _kernel(*, inline: bool = False) -> Kernel:
    """A required field. Type checkers take a `parameter` for a default, and would let no plain field follow one."""
    return eqx.field(metadata={"inline": inline})


def _require_kernel(name: str, kernel: object) -> None:
    if not isinstance(kernel, Kernel):
        raise InputError(f"{name} must be a kernel, such as rw.points.Gaussian(0.1), not {kernel!r}.")


class Interaction(Parametrised):
    """What an agent's neighbours add to the rate of one of its events.

    The agent's crowd c is the sum of kernel(distance) over the other agents: a local density, in agents per unit
    volume. An event happens at the rate

        max(0, rate + Σ strength × response(c)),

    with a term for each interaction. A mechanism takes one interaction with all other agents, or a dict of them by the
    neighbours' species. Each of those has a crowd of its own.

    Args:
        strength: A rate × a volume or, with a response, a rate. A negative one inhibits.
        kernel: The weight of a neighbour by its distance: a [`Gaussian`][rwjax.points.Gaussian],
            [`Exponential`][rwjax.points.Exponential], [`TopHat`][rwjax.points.TopHat] or
            [`Tabulated`][rwjax.points.Tabulated] one.
        response: A [`Saturating`][rwjax.points.Saturating], [`Threshold`][rwjax.points.Threshold] or
            [`TabulatedResponse`][rwjax.points.TabulatedResponse]. By default the effect is strength × c.

    Examples:
        >>> rivals = rw.points.Interaction(0.001, rw.points.Gaussian(0.1))
        >>> rw.parameters(rw.points.Death(0.2, competition=rivals))
        {'rate': 0.2, 'competition.strength': 0.001, 'competition.scale': 0.1}
    """

    strength: Scalar = parameter()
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


def _as_interactions(given: Interactions) -> Interactions:
    return as_dict(given)


class Term(eqx.Module):
    """An interaction with the neighbours of some species."""

    partners: tuple[int, ...] = eqx.field(static=True)
    strength: Values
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
    rate: Values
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
    """Every kernel of some events: those of their jumps, their interactions and their biases."""
    jumps = [event.jump for event in events if event.jump is not None]
    return jumps + [term.kernel for event in events for term in (*event.terms, *event.bias)]


def _terms(name: str, given: Interactions, species: Sequence[str]) -> tuple[Term, ...]:
    """The terms of an argument that takes interactions, in the order of the species. `name` is for its errors."""
    if given is None:
        return ()
    if isinstance(given, Interaction):
        return (Term(tuple(range(len(species))), given.strength, given.kernel, given.response),)
    if not isinstance(given, dict) or not all(isinstance(value, Interaction) for value in given.values()):
        raise InputError(
            f"{name} must be an Interaction, such as Interaction(0.001, Gaussian(0.1)), or a dict of them by the "
            f"neighbours' species, not {given!r}."
        )
    found = {species_index(f"species in {name}", key, species): value for key, value in given.items()}
    return tuple(Term((k,), found[k].strength, found[k].kernel, found[k].response) for k in sorted(found))


def check_species(names: Sequence[str]) -> None:
    if not names or not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise InputError(f'species must be distinct names, such as ["oak", "ash"], not {list(names)!r}.')


def species_index(what: str, name: str, species: Sequence[str]) -> int:
    return species.index(choice(what, name, species))


class Mechanism(Parametrised):
    """Something that the agents of a species do."""

    @abc.abstractmethod
    def event(self, actor: int, species: Sequence[str]) -> Event:
        """The event for agents of the species with the index `actor`."""


class Birth(Mechanism):
    """An agent has a daughter, who lands a random displacement away.

    Args:
        rate: The births to a lone agent in unit time, at least 0.
        dispersal: The law of the displacement: a kernel, such as [`Gaussian`][rwjax.points.Gaussian].
        neighbours: What neighbours add to the rate: an [`Interaction`][rwjax.points.Interaction], or a dict of them by
            the neighbours' species. By default they add nothing.
        daughter: The name of her species. By default it is her parent's.

    Examples:
        >>> seeding = rw.points.Birth(0.4, rw.points.Exponential(0.05), daughter="seedling")
        >>> wood = rw.PointModel(rw.Domain(x=(0, 1)), species=["tree", "seedling"], birth={"tree": seeding})
        >>> rw.parameters(wood)
        {'birth.tree.rate': 0.4, 'birth.tree.dispersal.scale': 0.05}
    """

    rate: Scalar = parameter(0)
    dispersal: Kernel = _kernel()
    neighbours: Interactions = eqx.field(default=None, kw_only=True, converter=_as_interactions)
    daughter: str | None = eqx.field(static=True, default=None, kw_only=True)

    def event(self, actor: int, species: Sequence[str]) -> Event:
        _require_kernel("Birth.dispersal", self.dispersal)
        product = actor if self.daughter is None else species_index("species of daughter", self.daughter, species)
        terms = _terms("Birth.neighbours", self.neighbours, species)
        return Event(actor, False, product, self.rate, terms, self.dispersal)


class Death(Mechanism):
    """An agent is removed.

    Args:
        rate: The death rate of a lone agent, in 1/time and at least 0.
        competition: What neighbours add to the rate: an [`Interaction`][rwjax.points.Interaction], or a dict of them
            by the neighbours' species. By default they add nothing.

    Examples:
        >>> model = rw.PointModel(rw.Domain(x=(0, 1), boundary="periodic"), death=rw.points.Death(0.5))
        >>> round(rw.solve(model.mean_field(), rw.Uniform(count=100), [2])["population"].item(), 1)  # 100 / e
        36.8
    """

    rate: Scalar = parameter(0, default=0.0)
    competition: Interactions = eqx.field(default=None, kw_only=True, converter=_as_interactions)

    def event(self, actor: int, species: Sequence[str]) -> Event:
        return Event(actor, True, None, self.rate, _terms("Death.competition", self.competition, species))


class Move(Mechanism):
    """An agent jumps by a random displacement.

    Args:
        rate: The jumps of a lone agent in unit time, at least 0.
        step: The law of the displacement: a kernel, such as [`Gaussian`][rwjax.points.Gaussian].
        neighbours: What neighbours add to the rate: an [`Interaction`][rwjax.points.Interaction], or a dict of them by
            the neighbours' species. By default they add nothing.
        bias: Interactions that steer the jump, given in the same way, as in Binny et al. (2016). Its direction e has a
            density proportional to exp(B·e), where B = −∇ Σ strength × kernel(distance) over the neighbours. The
            strength is a volume × a length, and a positive one leads away from them. A bias takes no response and no
            `TopHat`. By default all directions are equally likely.

    Examples:
        >>> from rwjax.points import Gaussian, Interaction, Move
        >>> rw.parameters(Move(1.0, Gaussian(0.02), bias=Interaction(0.001, Gaussian(0.05))))
        {'rate': 1.0, 'step.scale': 0.02, 'bias.strength': 0.001, 'bias.scale': 0.05}
    """

    rate: Scalar = parameter(0)
    step: Kernel = _kernel()
    neighbours: Interactions = eqx.field(default=None, kw_only=True, converter=_as_interactions)
    bias: Interactions = eqx.field(default=None, kw_only=True, converter=_as_interactions)

    def event(self, actor: int, species: Sequence[str]) -> Event:
        _require_kernel("Move.step", self.step)
        terms, bias = _terms("Move.neighbours", self.neighbours, species), _terms("Move.bias", self.bias, species)
        for term in bias:
            term.kernel.slope(np.zeros(()))  # Refuses a kernel that has none.
            if term.response is not None:
                raise InputError("Move.bias takes no response, which shapes a rate and not a direction. Remove it.")
        return Event(actor, True, actor, self.rate, terms, self.step, bias)


class Change(Mechanism):
    """An agent becomes one of another species, where it stands.

    Args:
        source: The name of its species before the change.
        target: The name of its species afterwards, which must be another.
        rate: The rate at which a lone agent changes, in 1/time and at least 0.
        neighbours: What neighbours add to the rate: an [`Interaction`][rwjax.points.Interaction], or a dict of them by
            the neighbours' species. By default they add nothing.

    Examples:
        >>> from rwjax.points import Change, Interaction, TopHat
        >>> infection = Change("S", "I", neighbours={"I": Interaction(0.004, TopHat(0.08))})
        >>> outbreak = rw.PointModel(rw.Domain(x=(0, 1)), species=["S", "I"], changes=[infection])
        >>> list(rw.parameters(outbreak))
        ['changes.S_to_I.rate', 'changes.S_to_I.neighbours.I.strength', 'changes.S_to_I.neighbours.I.scale']
    """

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    rate: Scalar = parameter(0, default=0.0)
    neighbours: Interactions = eqx.field(default=None, kw_only=True, converter=_as_interactions)

    @property
    def name(self) -> str:
        """Its part in the names of parameters, as in `changes.S_to_I.rate`."""
        return f"{self.source}_to_{self.target}"

    def event(self, actor: int, species: Sequence[str]) -> Event:
        target = species_index("target of a change", self.target, species)
        if target == actor:
            raise InputError(f"A change from {self.source!r} to itself does nothing. Name another target.")
        return Event(actor, True, target, self.rate, _terms("Change.neighbours", self.neighbours, species))
