"""The statement of an `AgentModel`: its parts, and the checks that they fit together.

A *crowd* is a sum over an agent's neighbours. A `Stated` is a formula with the `key` of its place, such as
"mechanisms.0.rate", and with what it may read there. `choice(what, name, known)` raises an error unless the name is
known. A mechanism's `naming` lists its fields that name species, and `assigning` those that set traits.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx

from ..core.domain import AXES, Domain
from ..core.errors import InputError, choice, finite_number, positive_number
from ..core.layout import AGENT
from ..core.parameters import as_leaf, as_tuple
from ..core.schedule import Schedule
from ..core.types import Converted, Numeric, Values
from ..ensemble.process import Model
from ..formulas.nodes import GRADIENTS
from ..space.boxes.kernels import TopHat
from ..space.sites.fields import Field
from ..space.sites.geometry import Lattice
from ..starts import StartLike
from .continuous import Flow, Force, When
from .mechanisms import Jump, Mechanism, Meet, Move
from .surroundings import Crowd, Substance
from .vocabulary import Assignments, AssignmentsLike, Reads, Stated, Vocabulary, as_assignments, stated_each

# A well-mixed population may start from counts alone.
AgentStart: TypeAlias = StartLike | int | Mapping[str, int]
Part = TypeVar("Part")
# A lattice's cell holds its agent's species in a byte, beside the marks of sides.
_MOST_SPECIES = 250


def _by_name(what: str, given: Mapping[str, Part] | None) -> dict[str, Part]:
    if not isinstance(given, Mapping | None) or not all(isinstance(name, str) for name in given or ()):
        raise InputError(f"{what} must be a dict by name, not {repr(given)[:80]}.")
    # In the order that JAX gives a dict, so that a model stays the same when it is rebuilt.
    return dict(sorted((given or {}).items()))


def _as_parameters(given: Mapping[str, Numeric | Schedule] | None) -> dict[str, Values | Schedule]:
    return {name: as_leaf(value) for name, value in _by_name("parameters", given).items()}


class Statement(Model[AgentStart]):
    """All that a user says of an `AgentModel`. Its simulator and its printing read only this."""

    space: Lattice | Domain | None = eqx.field(static=True)
    """The lattice or the domain, or None for a well-mixed population."""
    mechanisms: Converted[tuple[Mechanism, ...], Mechanism | Sequence[Mechanism]] = eqx.field(converter=as_tuple)
    parameters: Converted[dict[str, Values], Mapping[str, Numeric | Schedule] | None] = eqx.field(
        default=None, kw_only=True, converter=_as_parameters, metadata={"inline": True}
    )
    species: Converted[tuple[str, ...], str | Sequence[str]] = eqx.field(
        static=True, default=(AGENT,), kw_only=True, converter=as_tuple
    )
    """The names of the species, in the order in which results list them."""
    traits: Converted[Assignments, AssignmentsLike] = eqx.field(
        static=True, default=None, kw_only=True, converter=functools.partial(as_assignments, "traits")
    )
    crowds: Converted[dict[str, Crowd], Mapping[str, Crowd] | None] = eqx.field(
        default=None, kw_only=True, converter=functools.partial(_by_name, "crowds")
    )
    fields: Converted[dict[str, Field | Substance], Mapping[str, Field | Substance] | None] = eqx.field(
        default=None, kw_only=True, converter=functools.partial(_by_name, "fields")
    )
    variables: Converted[Assignments, AssignmentsLike] = eqx.field(
        static=True, default=None, kw_only=True, converter=functools.partial(as_assignments, "variables")
    )
    time_step: float | None = eqx.field(
        static=True,
        default=None,
        kw_only=True,
        converter=lambda v: None if v is None else positive_number("time_step", v),
    )

    @property
    def ndim(self) -> int:
        return 0 if self.space is None else self.space.ndim

    @property
    def box(self) -> Domain | None:
        return self.space.domain if isinstance(self.space, Lattice) else self.space

    @property
    def exclusion(self) -> bool:
        return isinstance(self.space, Lattice)

    @property
    def vocabulary(self) -> Vocabulary:
        groups: dict[str, Iterable[str]] = {"parameter": self.parameters, "trait": dict(self.traits)}
        groups |= {"crowd": self.crowds, "field": self.fields, "variable": dict(self.variables)}
        declared = tuple((name, kind) for kind, names in groups.items() for name in names)
        return Vocabulary(declared, self.species, self.ndim)

    @property
    def substances(self) -> dict[str, Substance]:
        return {name: field for name, field in self.fields.items() if isinstance(field, Substance)}

    def numbered(self, kind: type[Part]) -> dict[int, Part]:
        """The mechanisms of a kind, by their places in the list."""
        return {k: mechanism for k, mechanism in enumerate(self.mechanisms) if isinstance(mechanism, kind)}

    @property
    def flowing(self) -> set[str]:
        """The axes and the traits to which some Flow gives a drift or noise."""
        return {name for flow in self.numbered(Flow).values() for name, _ in (*flow.drifts, *flow.noise)}

    @property
    def is_stepped(self) -> bool:
        """Whether anything changes continuously."""
        return bool(self.substances or self.numbered(Flow) or self.numbered(Force))

    def all_crowds(self) -> dict[str, Crowd]:
        """The crowds that have names, and the partners of each Meet by its key."""
        return self.crowds | {key_of(k): meet.partners for k, meet in self.numbered(Meet).items()}

    def stated(self) -> Iterator[Stated]:
        """Every formula of the model."""
        for k, mechanism in enumerate(self.mechanisms):
            yield from (stated.under(key_of(k)) for stated in mechanism.stated())
        for group, parts in (("crowds", self.crowds), ("fields", self.substances)):
            yield from (stated.under(f"{group}.{name}") for name, part in parts.items() for stated in part.stated())
        yield from stated_each("traits", self.traits, Reads.AGENT & ~Reads.CROWDS | Reads.DRAWS)
        yield from stated_each("variables", self.variables, Reads.DRAWS)

    def __check_init__(self) -> None:
        self._check_parts()
        _check_formulas(self.vocabulary, tuple(self.stated()))
        self._check_order()
        for key, crowd in self.all_crowds().items():
            self._check_crowd(key if key not in self.crowds else f"crowds.{key}", crowd)
        for name, substance in self.substances.items():
            self._check_substance(f"fields.{name}", substance)
        for k, mechanism in enumerate(self.mechanisms):
            self._check_names(key_of(k), mechanism)
            self._check_space(key_of(k), mechanism)
        for stated in self.stated():
            self.check_gradients(stated)
        if self.is_stepped and self.time_step is None:
            raise InputError("A Flow, a Force or a Substance changes continuously, so the model needs a time_step.")

    def _check_parts(self) -> None:
        """Refuse a space, a species, a mechanism, a parameter, a crowd or a field that is of the wrong type."""
        if not isinstance(self.space, Lattice | Domain | None):
            raise InputError(f"The first argument is a Lattice, a Domain or None, not {repr(self.space)[:80]}.")
        names = self.species
        if not 0 < len({name for name in names if name and isinstance(name, str)}) == len(names) <= _MOST_SPECIES:
            raise InputError(f'species must be up to {_MOST_SPECIES} distinct names, such as ["prey", "predator"].')
        for k, mechanism in enumerate(self.mechanisms):
            if not isinstance(mechanism, Mechanism):
                kind = f"{type(mechanism).__module__}.{type(mechanism).__name__}"
                raise InputError(f"{key_of(k)} is a {kind}. Use those of rw.agents, such as rw.agents.Move(1.0).")
        for name, value in self.parameters.items():
            finite_number(f"parameters.{name}", value)
        for name, crowd in self.crowds.items():
            if not isinstance(crowd, Crowd):
                raise InputError(f"crowds.{name} must be a rw.agents.Crowd, such as Crowd(Gaussian(2.0)).")
        for name, field in self.fields.items():
            if not isinstance(field, Field | Substance):
                raise InputError(f"fields.{name} must be a rw.Field or a rw.agents.Substance, such as Field(array).")

    def _check_order(self) -> None:
        """At time 0 the substances are set in turn, and then each agent's traits."""
        unset = [name for name, _ in self.traits]
        for stated in stated_each("traits", self.traits, Reads.AGENT):
            if early := stated.tree.names.intersection(unset):
                raise stated.refusal(f"The trait {min(early)!r} has no value yet. Read only those that come before.")
            unset.pop(0)
        for name, substance in self.substances.items():
            for stated in (stated.under(f"fields.{name}") for stated in substance.stated() if stated.key == "start"):
                if early := stated.tree.names.intersection(self.substances):
                    raise stated.refusal(f"The substance {min(early)!r} has no value yet. Write out its own start.")

    def _check_species(self, key: str, names: str | Sequence[str] | None) -> None:
        for name in [names] if isinstance(names, str) else names or ():
            choice(f"species in {key}:", name, self.species)

    def _check_crowd(self, key: str, crowd: Crowd) -> None:
        self._check_species(key, crowd.species)
        if crowd.kernel is not None and self.space is None:
            raise InputError(f"{key} has a kernel, but a well-mixed population has no distances. Remove it.")
        if crowd.radius != 1 and (crowd.kernel is not None or not self.exclusion):
            raise InputError(f"{key}.radius counts steps on a lattice, without a kernel. Use a TopHat kernel instead.")

    def _check_substance(self, key: str, substance: Substance) -> None:
        self._check_species(key, substance.species)
        if substance.cells is not None and not isinstance(self.space, Domain):
            raise InputError(f"{key}.cells divides a domain. Remove it, since this model's space sets its own cells.")
        if substance.cells is not None and len(substance.cells) not in (1, self.ndim):
            raise InputError(f"{key}.cells has {len(substance.cells)} numbers for {self.ndim} axes. Give one for each.")
        if self.box is not None:
            substance.held_sides(self.box)
        elif substance.sides:
            raise InputError(f"{key}.sides has no meaning in a well-mixed population. Put inflows in its reaction.")

    def _check_names(self, key: str, mechanism: Mechanism) -> None:
        """Refuse a mechanism that names a species, a trait, an axis or a variable which the model lacks."""
        traits = list(dict(self.traits))
        for field in mechanism.naming:
            self._check_species(f"{key}.{field}", getattr(mechanism, field))
        for field in mechanism.assigning:
            for name, _ in getattr(mechanism, field):
                choice(f"trait in {key}.{field}:", name, traits)
        if isinstance(mechanism, Flow):
            axes = self.space.axes if isinstance(self.space, Domain) else ()
            for name, _ in (*mechanism.drifts, *mechanism.noise):
                if self.exclusion and name in AXES[: self.ndim]:
                    raise InputError(f"{key} lets {name} flow, but on a lattice agents only jump. Use a Move.")
                choice(f"trait or axis in {key}:", name, [*traits, *axes])
        if isinstance(mechanism, When):
            for name, _ in mechanism.variables:
                choice(f"variable in {key}:", name, dict(self.variables))

    def _check_space(self, key: str, mechanism: Mechanism) -> None:
        """Refuse a force or a jump that does not suit the model's space, such as a step's length on a lattice.

        A jump is a Move or a Birth. Its `law` is its kernel or its length, which it takes as the argument `travel`.
        """
        in_domain = isinstance(self.space, Domain)
        if isinstance(mechanism, Force):
            if not in_domain:
                raise InputError(f"{key} is a Force, which needs a Domain. On a lattice, give a Move a bias.")
            if "r" in mechanism.formula.tree.names and (kind := self.vocabulary.kinds["r"]) != "distance":
                reason = f"It uses a name twice: 'r' is the distance, and a {kind} too. Rename the {kind}."
                raise mechanism.formula.refusal(f"{key}.formula", reason)
        if not isinstance(mechanism, Jump):
            return
        if isinstance(mechanism, Move) and self.space is None:
            raise InputError(f"{key} is a Move, but a well-mixed population has no places. Use a Change.")
        if mechanism.law is not None and not in_domain:
            raise InputError(f"{key}.{mechanism.travel} needs a Domain; a lattice's jumps go to a nearest site.")
        if mechanism.law is None and not self.exclusion:
            if isinstance(mechanism, Move):
                raise InputError(f"{key} needs a step in a domain: a length, or a kernel such as Gaussian(1.0).")
            if mechanism.bias is not None or mechanism.weight is not None:
                raise InputError(f"{key} has a bias or a weight, but no dispersal for it to steer. Give or remove one.")
        if mechanism.bias is not None and len(mechanism.bias) != self.ndim:
            raise InputError(f"{key}.bias has {len(mechanism.bias)} entries for {self.ndim} axes. Give one for each.")

    def check_gradients(self, stated: Stated) -> None:
        """Refuse the gradient of a crowd that has none."""
        for name in (str(node.args[0].label) for node in stated.tree.walk() if node.op in GRADIENTS):
            crowd = self.crowds.get(name)
            if crowd and (isinstance(crowd.kernel, TopHat) or (crowd.kernel is None and not self.exclusion)):
                raise stated.refusal(f"{name!r} has no gradient. Give it a Gaussian kernel.")


def key_of(number: int) -> str:
    """The key of a mechanism, with which the names of its formulas and of its parameters begin."""
    return f"mechanisms.{number}"


@functools.lru_cache(maxsize=64)  # A fit rebuilds a model for each new value of a parameter.
def _check_formulas(vocabulary: Vocabulary, formulas: tuple[Stated, ...]) -> None:
    for stated in formulas:
        vocabulary.check(stated)
