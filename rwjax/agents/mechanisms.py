"""The events of an `AgentModel`: what happens to an agent at some rate.

Each lists its formulas in `stated`, with the flags `Reads` for the kinds of name that a formula may use there. The
constructors only convert and check: `as_assignments` turns a dict into pairs of a name and a formula, and `as_species`
turns names into a tuple, or keeps None for all species. Their first argument names the place in an error.
"""

import abc
from collections.abc import Iterator, Sequence
from typing import ClassVar

import equinox as eqx

from ..core.domain import AXES
from ..core.errors import InputError, whole_number
from ..core.parameters import Parametrised, as_tuple
from ..formulas.formula import Formula, FormulaLike, as_formula
from ..space.boxes.kernels import Kernel
from .surroundings import Crowd
from .vocabulary import (
    Assignments,
    AssignmentsLike,
    Reads,
    SpeciesLike,
    Stated,
    as_assignments,
    as_species,
    stated_each,
)

# A formula that gives a new value may read all that a rate may, and may also draw random numbers.
_NEW_VALUE = Reads.AGENT | Reads.DRAWS


class Mechanism(Parametrised):
    """Something that happens in an `AgentModel`. `species` are those that act, or None for all."""

    species: tuple[str, ...] | None = eqx.field(static=True)

    # The fields that name species, and those that give new values to traits.
    naming: ClassVar[tuple[str, ...]] = ("species",)
    assigning: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def stated(self) -> Iterator[Stated]:
        """The mechanism's formulas, each with its key and with what it may read."""


class Event(Mechanism):
    """A mechanism that happens to each agent at a `rate`."""

    rate: Formula = eqx.field(static=True)

    def _set_rate(self, rate: FormulaLike, species: SpeciesLike) -> None:
        """Store the rate as a formula, and the species that have the event."""
        self.rate = as_formula(self._key("rate"), rate)
        self.species = as_species(self._key("species"), species)

    def _key(self, argument: str) -> str:
        return f"{type(self).__name__}.{argument}"

    def _species(self, argument: str, given: str | None) -> str | None:
        """An argument that names one species or is None, checked."""
        if not isinstance(given, str | None):
            raise InputError(f"{self._key(argument)} takes the name of one species, not {given!r}.")
        return given

    def stated(self) -> Iterator[Stated]:
        yield Stated("rate", self.rate, Reads.AGENT)


class Jump(Event):
    """An event that chooses a destination. Its length comes from the field that `travel` names."""

    bias: tuple[Formula, ...] | None = eqx.field(static=True)
    weight: Formula | None = eqx.field(static=True)
    accept: Formula | None = eqx.field(static=True)

    travel: ClassVar[str]

    def _steer(
        self, bias: FormulaLike | Sequence[FormulaLike] | None, weight: FormulaLike | None, accept: FormulaLike | None
    ) -> None:
        """Store the arguments that shape the choice of a destination, as formulas. The bias has one for each axis."""
        self.bias = None if bias is None else tuple(as_formula(self._key("bias"), part) for part in as_tuple(bias))
        self.weight = None if weight is None else as_formula(self._key("weight"), weight)
        self.accept = None if accept is None else as_formula(self._key("accept"), accept)

    def _law(self, given: Kernel | FormulaLike | None) -> Kernel | Formula | None:
        """A step or a dispersal as it is stored: a kernel, a formula for its length, or None."""
        return given if given is None or isinstance(given, Kernel) else as_formula(self._key(self.travel), given)

    @property
    def law(self) -> Kernel | Formula | None:
        """The kernel of the jump, or its length."""
        return getattr(self, self.travel)

    def stated(self) -> Iterator[Stated]:
        yield from super().stated()
        if isinstance(self.law, Formula):
            yield Stated(self.travel, self.law, _NEW_VALUE)
        yield from (
            Stated(f"bias.{axis}", part, Reads.AGENT) for axis, part in zip(AXES, self.bias or (), strict=False)
        )
        for key, formula in (("weight", self.weight), ("accept", self.accept)):
            if formula is not None:
                yield Stated(key, formula, Reads.AGENT | Reads.JUMP | Reads.ORIGIN)
        for key in self.assigning:
            yield from stated_each(key, getattr(self, key), _NEW_VALUE | Reads.JUMP)


class Move(Jump):
    """An agent jumps.

    On a lattice it tries one of the nearest sites, and the jump is aborted if that is taken or lies beyond a wall. In
    a domain, walls reflect it. An agent that jumps across an absorbing side is removed.

    Args:
        rate: A formula: the jumps of one agent in unit time.
        step: In a domain, the kernel of the jump, such as [`Gaussian`][rwjax.points.Gaussian], or a formula for its
            length, which may draw.
        bias: A vector B, with a formula for each axis. The direction e has a density proportional to exp(B·e).
        weight: A formula that multiplies the density of destinations, which is then normalised. This is step
            selection: it leaves the rate as it is. Places, fields and crowds are read at the destination, and
            `here(f)` is f at the origin.
        accept: The chance that the chosen destination is taken: a formula from 0 to 1, read as `weight` is.
        traits: New values of some traits, if the jump is made. In them `dx`, `dy` and `dz` are the jump.
        species: The name or names of those that move; all unless given.

    Examples:
        A walker's mean squared displacement is the number of its jumps times their squared length:

        >>> model = rw.AgentModel(rw.Domain(x=(0, 1), boundary="periodic"), [rw.agents.Move(2.0, step=0.5)])
        >>> runs = rw.simulate(model, rw.Uniform(count=1000), [10], observe=rw.observe.MSD())
        >>> round(runs.msd.item(), 1)
        5.0
    """

    step: Kernel | Formula | None
    traits: Assignments = eqx.field(static=True)

    travel: ClassVar[str] = "step"
    assigning: ClassVar[tuple[str, ...]] = ("traits",)

    def __init__(
        self,
        rate: FormulaLike,
        step: Kernel | FormulaLike | None = None,
        *,
        bias: FormulaLike | Sequence[FormulaLike] | None = None,
        weight: FormulaLike | None = None,
        accept: FormulaLike | None = None,
        traits: AssignmentsLike = None,
        species: SpeciesLike = None,
    ) -> None:
        self._set_rate(rate, species)
        self._steer(bias, weight, accept)
        self.step, self.traits = self._law(step), as_assignments("Move.traits", traits)


class Birth(Jump):
    """An agent has a daughter, who is placed as by a [`Move`][rwjax.agents.Move] from her mother's place.

    She inherits her mother's traits and species, and her `age` is 0. If her site is taken, if she would lie beyond a
    side that neither wraps nor reflects her, or if `accept` fails, nothing at all happens.

    Args:
        rate: A formula: the births that one agent attempts in unit time.
        dispersal: In a domain, the kernel of her displacement, or a formula for its length. Without it she is born
            where her mother is.
        bias: As for a `Move`.
        weight: As for a `Move`. The mother is not in the crowds that it reads.
        accept: As for a `Move`.
        daughter: Her values of some traits, from the mother's state before the birth. They may draw, and read the
            displacement `dx`, `dy` and `dz`.
        parent: The mother's new values of some traits, likewise. Her `age` goes on.
        to: The daughter's species, if it is not her mother's.
        parent_to: The mother's new species, such as the first phase of a cell cycle.
        species: The name or names of those that give birth; all unless given.

    Examples:
        Division shares out a mass, and keeps its total:

        >>> halved = {"mass": "mass / 2"}
        >>> model = rw.AgentModel(None, [rw.agents.Birth(1.0, daughter=halved, parent=halved)], traits={"mass": 3})
        >>> rw.simulate(model, 10, [2], observe=rw.observe.Total("biomass", "mass")).biomass.item()
        30.0
    """

    dispersal: Kernel | Formula | None
    daughter: Assignments = eqx.field(static=True)
    parent: Assignments = eqx.field(static=True)
    to: str | None = eqx.field(static=True)
    parent_to: str | None = eqx.field(static=True)

    travel: ClassVar[str] = "dispersal"
    naming: ClassVar[tuple[str, ...]] = ("species", "to", "parent_to")
    assigning: ClassVar[tuple[str, ...]] = ("daughter", "parent")

    def __init__(
        self,
        rate: FormulaLike,
        dispersal: Kernel | FormulaLike | None = None,
        *,
        bias: FormulaLike | Sequence[FormulaLike] | None = None,
        weight: FormulaLike | None = None,
        accept: FormulaLike | None = None,
        daughter: AssignmentsLike = None,
        parent: AssignmentsLike = None,
        to: str | None = None,
        parent_to: str | None = None,
        species: SpeciesLike = None,
    ) -> None:
        self._set_rate(rate, species)
        self._steer(bias, weight, accept)
        self.dispersal = self._law(dispersal)
        self.to, self.parent_to = self._species("to", to), self._species("parent_to", parent_to)
        self.daughter, self.parent = as_assignments("Birth.daughter", daughter), as_assignments("Birth.parent", parent)


class Death(Event):
    """An agent is removed.

    Args:
        rate: A formula: one agent's hazard, in unit time.
        species: The name or names of those that die; all unless given.

    Examples:
        With a hazard equal to the age, a share exp(−t²/2) survives:

        >>> model = rw.AgentModel(None, [rw.agents.Death("age")])
        >>> round(rw.simulate(model, 10_000, [1]).population.item(), -2)
        6100.0
    """

    def __init__(self, rate: FormulaLike, *, species: SpeciesLike = None) -> None:
        self._set_rate(rate, species)


class Change(Event):
    """An agent takes new traits, another species, or both.

    Args:
        rate: A formula: the changes of one agent in unit time.
        traits: New values of some traits. They may draw.
        to: Its new species.
        species: The name or names of those that change; all unless given.

    Examples:
        >>> recovery = rw.agents.Change(1.0, species="ill", to="well")
        >>> model = rw.AgentModel(None, [recovery], species=["ill", "well"])
        >>> rw.simulate(model, {"ill": 10_000}, [1]).population.values.round(-2)
        array([[3700., 6300.]])
    """

    traits: Assignments = eqx.field(static=True)
    to: str | None = eqx.field(static=True)

    naming: ClassVar[tuple[str, ...]] = ("species", "to")
    assigning: ClassVar[tuple[str, ...]] = ("traits",)

    def __init__(
        self, rate: FormulaLike, traits: AssignmentsLike = None, *, to: str | None = None, species: SpeciesLike = None
    ) -> None:
        self._set_rate(rate, species)
        self.traits, self.to = as_assignments("Change.traits", traits), self._species("to", to)
        if not self.traits and to is None:
            raise InputError("This Change changes nothing. Give it traits, or a species to change `to`.")

    def stated(self) -> Iterator[Stated]:
        yield from super().stated()
        yield from stated_each("traits", self.traits, _NEW_VALUE)


class Meet(Event):
    """An event of an agent and a partner, such as predation, infection or a transfer.

    It comes at `rate` for each partner in the [`Crowd`][rwjax.agents.Crowd] of the kernel, times the kernel. In all
    its formulas, `partner_traits` among them, a plain name is the acting agent's. `other(f)` is the partner's f, and
    `r` is their distance unless the model has a name `r` of its own.

    Args:
        rate: A formula: the events of one pair in unit time, before the kernel.
        kernel: The weight of a partner by its distance. Without one, each agent within `radius` counts once on a
            lattice, and each other agent elsewhere.
        partner: The name or names of the species that can be partners; all unless given.
        traits: New values of some of the acting agent's traits. They may draw.
        partner_traits: Those of the partner's, such as `{"energy": "other(energy) - 1"}`.
        to: The acting agent's new species.
        partner_to: The partner's new species.
        kills: Whether the partner is removed.
        radius: On a lattice and without a kernel, how many steps away a partner may be.
        species: The name or names of those that act; all unless given.

    Examples:
        One predator takes each prey at the rate 1, and gains what that held:

        >>> hunt = rw.agents.Meet(1.0, species="fox", partner="hare", kills=True, traits={"fat": "fat + other(fat)"})
        >>> model = rw.AgentModel(None, [hunt], species=["fox", "hare"], traits={"fat": 2})
        >>> fat = rw.observe.Mean("fed", "fat", species="fox")
        >>> rw.simulate(model, {"fox": 1, "hare": 20}, [50], observe=fat).fed.item()
        42.0
    """

    kernel: Kernel | None
    partner: tuple[str, ...] | None = eqx.field(static=True)
    traits: Assignments = eqx.field(static=True)
    partner_traits: Assignments = eqx.field(static=True)
    to: str | None = eqx.field(static=True)
    partner_to: str | None = eqx.field(static=True)
    kills: bool = eqx.field(static=True)
    radius: int = eqx.field(static=True)

    naming: ClassVar[tuple[str, ...]] = ("species", "partner", "to", "partner_to")
    assigning: ClassVar[tuple[str, ...]] = ("traits", "partner_traits")
    unscheduled: ClassVar[tuple[str, ...]] = ("kernel",)  # It cannot change with time by a schedule.

    def __init__(
        self,
        rate: FormulaLike,
        kernel: Kernel | None = None,
        *,
        partner: SpeciesLike = None,
        traits: AssignmentsLike = None,
        partner_traits: AssignmentsLike = None,
        to: str | None = None,
        partner_to: str | None = None,
        kills: bool = False,
        radius: int = 1,
        species: SpeciesLike = None,
    ) -> None:
        self._set_rate(rate, species)
        if not isinstance(kernel, Kernel | None):
            raise InputError(f"Meet.kernel must be a kernel, such as rw.points.TopHat(2.0), not {kernel!r}.")
        self.kernel, self.radius = kernel, whole_number("Meet.radius", radius, 1)
        self.partner, self.traits = as_species("Meet.partner", partner), as_assignments("Meet.traits", traits)
        self.partner_traits = as_assignments("Meet.partner_traits", partner_traits)
        self.to, self.partner_to = self._species("to", to), self._species("partner_to", partner_to)
        if not isinstance(kills, bool):
            raise InputError(f"Meet.kills must be true or false, not {kills!r}.")
        self.kills, alters_partner = kills, bool(self.partner_traits or partner_to)
        if kills and alters_partner:
            raise InputError("A Meet that kills its partner cannot change it too. Remove one or the other.")
        if not (kills or alters_partner or self.traits or to):
            raise InputError("This Meet changes nothing. Give it traits, partner_traits, to, partner_to or kills.")

    @property
    def partners(self) -> Crowd:
        """The crowd whose value is an agent's whole rate of this event."""
        return Crowd(self.kernel, species=self.partner, weight=self.rate, radius=self.radius)

    def stated(self) -> Iterator[Stated]:
        yield Stated("rate", self.rate, Reads.AGENT & ~Reads.CROWDS | Reads.NEIGHBOUR)
        for key in self.assigning:
            yield from stated_each(key, getattr(self, key), _NEW_VALUE | Reads.NEIGHBOUR)
