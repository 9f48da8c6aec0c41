"""The names of a model, and what a formula may read in each of its places."""

import dataclasses
import enum
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from ..core.domain import AXES
from ..core.errors import InputError, unknown
from ..formulas.formula import Formula, FormulaLike, as_formula
from ..formulas.nodes import DRAWS, GRADIENTS, Node
from ..formulas.parsing import is_name

# Formulas by name, in the order given.
Assignments: TypeAlias = tuple[tuple[str, Formula], ...]
AssignmentsLike: TypeAlias = Mapping[str, FormulaLike] | Assignments | None
SpeciesLike: TypeAlias = str | Sequence[str] | None
JUMPS = ("dx", "dy", "dz")


class Reads(enum.Flag):
    """What a formula may read, beside parameters and `pi`."""

    PARAMETERS = 0
    VARIABLES = enum.auto()
    TIME = enum.auto()
    CENSUS = enum.auto()
    PLACE = enum.auto()  # coordinates and fields
    TRAITS = enum.auto()
    AGE = enum.auto()
    CROWDS = enum.auto()
    DRAWS = enum.auto()
    JUMP = enum.auto()  # dx, dy and dz
    ORIGIN = enum.auto()  # here(...)
    NEIGHBOUR = enum.auto()  # other(...) and r

    REALISATION = VARIABLES | TIME | CENSUS
    AGENT = REALISATION | PLACE | TRAITS | AGE | CROWDS


# What each kind of name needs, and why a formula that lacks it cannot have it.
_NEEDS = {
    "parameter": Reads.PARAMETERS,
    "pi": Reads.PARAMETERS,
    "variable": Reads.VARIABLES,
    "t": Reads.TIME,
    "population": Reads.CENSUS,
    "axis": Reads.PLACE,
    "field": Reads.PLACE,
    "trait": Reads.TRAITS,
    "age": Reads.AGE,
    "crowd": Reads.CROWDS,
    "jump": Reads.JUMP,
    "distance": Reads.NEIGHBOUR,
}
_WHY_NOT = {
    Reads.DRAWS: "is a draw, which belongs only where a value is given. Draw it into a trait, and read that",
    Reads.JUMP: "is known only in the weight, the accept and the new traits of a Move or a Birth",
    Reads.ORIGIN: "is known only in the weight and the accept of a Move or a Birth",
    Reads.NEIGHBOUR: "is known only for a pair: in a Meet, a Force or the weight of a Crowd, and not within other(...)",
    Reads.PLACE: "differs from place to place, and this formula has no place",
    Reads.TRAITS: "is one agent's own, and this formula is not an agent's",
}


class Stated(NamedTuple):
    """A formula, the `key` of its place in the model, and what it may read there."""

    key: str
    formula: Formula
    reads: Reads

    @property
    def tree(self) -> Node:
        return self.formula.tree

    def under(self, prefix: str) -> "Stated":
        return self._replace(key=f"{prefix}.{self.key}")

    def refusal(self, reason: object) -> InputError:
        return self.formula.refusal(self.key, reason)


def as_assignments(what: str, given: AssignmentsLike) -> Assignments:
    if isinstance(given, tuple) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in given):
        given = dict(given)  # As a model holds them, and so as `dataclasses.replace` passes them.
    if not isinstance(given, Mapping | None) or not all(isinstance(name, str) for name in given or ()):
        raise InputError(f'{what} must map names to formulas, such as {{"size": "size / 2"}}, not {repr(given)[:80]}.')
    return tuple((name, as_formula(f"{what}.{name}", formula)) for name, formula in (given or {}).items())


def stated_each(key: str, assignments: Assignments, reads: Reads) -> Iterator[Stated]:
    return (Stated(f"{key}.{name}", formula, reads) for name, formula in assignments)


def as_species(what: str, given: SpeciesLike) -> tuple[str, ...] | None:
    """Some names of species, or None for all."""
    if given is None:
        return None
    names = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} takes the name of a species or a list of names, not {given!r}.")
    return tuple(map(str, names))


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    """The names that a model declares, each with its kind, beside those that every model has."""

    declared: tuple[tuple[str, str], ...]
    species: tuple[str, ...]
    ndim: int

    def __post_init__(self) -> None:
        kinds = {"pi": "pi", "t": "t", "age": "age", "population": "population"}
        kinds |= dict.fromkeys(AXES[: self.ndim], "axis") | dict.fromkeys(JUMPS[: self.ndim], "jump")
        own = set(kinds)
        for name, kind in self.declared:
            if not is_name(name):
                raise InputError(
                    f"{name!r} cannot name a {kind}, because formulas could not refer to it. Use letters, digits and "
                    "underscores, beginning with a letter."
                )
            if name in kinds:
                other = "has a meaning of its own in formulas" if name in own else f"names a {kinds[name]} too"
                raise InputError(f"{kind}s.{name} uses a name twice: {name!r} {other}. Rename the {kind}.")
            kinds[name] = kind
        object.__setattr__(self, "_kinds", {"r": "distance"} | kinds)

    @property
    def kinds(self) -> dict[str, str]:
        return vars(self)["_kinds"]

    def names_in(self, tree: Node, *kinds: str) -> set[str]:
        """The names of some kinds, such as "trait", that a formula reads."""
        return {name for name in tree.names if self.kinds.get(name) in kinds}

    def needs(self, node: Node) -> Reads:
        """What a formula must be allowed to read, to hold this node."""
        if node.op == "name":
            kind = self.kinds[str(node.label)]
            # A well-mixed population has one value of each field.
            return Reads.VARIABLES if kind == "field" and not self.ndim else _NEEDS[kind]
        by_op = {"count": Reads.CENSUS, "here": Reads.ORIGIN, "other": Reads.NEIGHBOUR}
        return Reads.DRAWS if node.op in DRAWS else by_op.get(node.op, Reads.PARAMETERS)

    def read_by(self, tree: Node) -> Reads:
        found = Reads.PARAMETERS
        for node in tree.walk():
            found |= self.needs(node)
        return found

    def check(self, stated: Stated) -> None:
        """Refuse a formula that reads what is unknown, or what its place does not have."""
        try:
            self._check(stated.tree, stated.reads)
        except InputError as error:
            raise stated.refusal(error) from None

    def _check(self, node: Node, reads: Reads) -> None:
        """Refuse a node, or any within it, that is unknown or needs more than `reads` allows.

        Within `other(...)` and `here(...)` only an agent's own names are allowed, so no draw, jump or further
        neighbour.
        """
        # A node is an operation `op` on some `args`. Its `label` is a name's spelling, or the species of a `count`.
        if node.op == "name" and node.label not in self.kinds:
            usable = [name for name in self.kinds if self.needs(Node("name", label=name)) in reads]
            raise unknown("name", node.label, usable)
        if node.op == "count" and node.label not in self.species:
            raise unknown("species", node.label, self.species)
        if (needs := self.needs(node)) not in reads:
            what = repr(node.label) if node.op == "name" else f"{node.op}(...)"
            raise InputError(f"{what} {_WHY_NOT.get(needs, 'is not known here')}.")
        # These are d_dx, d_dy and d_dz, in the order of the axes.
        if node.op in GRADIENTS:
            if GRADIENTS.index(node.op) >= self.ndim:
                raise InputError(f"The model has no {node.op[-1]} axis for {node.op}. Remove it.")
            if self.kinds.get(str(node.args[0].label), "field") not in ("field", "crowd"):
                raise InputError(f"{node.op} takes a field or a crowd, and {node.args[0].label!r} is neither.")
        for arg in node.args:
            self._check(arg, reads & Reads.AGENT if node.op in ("other", "here") else reads)
