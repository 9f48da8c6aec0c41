"""Which mechanisms and traits an equation must follow. It depends on the formulas alone.

A mechanism is known by its `number` in the model's list. A `Stated` is a formula with the `key` of its place, such as
"daughter.size", before which `under` puts the mechanism's own key. A jump is a Move or a Birth, and its `law` is its
kernel or its length.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...formulas.formula import Formula, as_formula
from ...formulas.nodes import COMPARISONS, Node
from ...space.boxes.kernels import Kernel
from ..continuous import Flow, Force, When
from ..mechanisms import Birth, Change, Death, Jump, Mechanism, Meet, Move
from ..statement import Statement, key_of
from ..vocabulary import Reads, Stated

AGE = "age"
_NEWBORN = as_formula(AGE, 0)
# These give a whole number whatever their arguments are, and these if all their arguments are whole.
_ALWAYS_WHOLE = (*COMPARISONS, "and", "or", "not", "floor")
_KEEP_WHOLE = ("+", "-", "*", "neg", "abs", "min", "max", "clip", "mod")


class Outcome(NamedTuple):
    """What an event leaves of one agent: `who` it is, the species `to` which it changes, and its new `traits`."""

    who: str  # "agent", "daughter" or "partner"
    to: str | None
    traits: dict[str, Stated]


@dataclasses.dataclass(frozen=True)
class Structure:
    """What an equation follows.

    Attributes:
        spatial: Whether it resolves space. If not, agents are taken to be spread evenly.
        traits: The traits over which the agents are distributed. `age` is one if it is read and agents are born.
        whole: The `traits` that are always whole numbers.
        flowing: The `traits` that change continuously.
        constant: The traits that are read, and are the same for all agents at all times.
        mechanisms: The numbers of the mechanisms that have an effect on any of this.
        formulas: All that those mechanisms, the substances and the observables read, after time 0.
    """

    spatial: bool
    traits: tuple[str, ...] = ()
    whole: frozenset[str] = frozenset()
    flowing: frozenset[str] = frozenset()
    constant: tuple[str, ...] = ()
    mechanisms: tuple[int, ...] = ()
    formulas: tuple[Stated, ...] = ()

    @classmethod
    def of(cls, model: Statement, spatial: bool, observed: Sequence[Stated] = ()) -> "Structure":
        """The structure of a model's equation, which must also give the `observed` formulas.

        A trait that is read brings the mechanisms that change it, which may read further traits. So the search begins
        with nothing, and is repeated until it finds no more.
        """
        structure, last = cls(spatial), None
        while structure != last:
            last, formulas = structure, [*structure._read(model), *observed]
            formulas += _weights_of_crowds(model, formulas)
            names = {name for stated in formulas for name in stated.tree.names}
            read = [name for name, _ in model.traits if name in names]
            constant = tuple(name for name in read if _is_constant(model, name))
            traits = [name for name in read if name not in constant]
            traits += [AGE] if AGE in names and model.numbered(Birth) else []
            matter = tuple(k for k in range(len(model.mechanisms)) if structure._matters(model, k))
            structure = cls(spatial, tuple(traits), constant=constant, mechanisms=matter, formulas=tuple(formulas))
        flowing = frozenset(structure.traits) & {*model.flowing, AGE}
        return dataclasses.replace(structure, whole=frozenset(structure.traits) & _whole(model), flowing=flowing)

    def outcomes(self, model: Statement, number: int) -> list[Outcome]:
        """The agents that an event leaves, as far as the equation can tell them from no change. A death leaves none.

        Only the new traits that the equation resolves are kept. A daughter's age is 0. `to` is None if the event names
        no new species.
        """
        event, key = model.mechanisms[number], key_of(number)

        def new(argument: str) -> dict[str, Stated]:
            """The formula of each resolved trait that the event sets through an argument, such as "daughter"."""
            stated = {own.key: own.under(key) for own in event.stated()}
            return {name: stated[f"{argument}.{name}"] for name, _ in getattr(event, argument) if name in self.traits}

        if isinstance(event, Birth):
            # `_NEWBORN` is the formula 0, and `Reads` says what a formula may read.
            newborn = {AGE: Stated(AGE, _NEWBORN, Reads.PARAMETERS)} if AGE in self.traits else {}
            found = [Outcome("daughter", event.to, new("daughter") | newborn)]
            found += [Outcome("agent", event.parent_to, new("parent"))]
        elif isinstance(event, Meet):
            found = [Outcome("agent", event.to, new("traits"))]
            found += [Outcome("partner", event.partner_to, new("partner_traits"))]
        elif isinstance(event, Change | Move):
            found = [Outcome("agent", event.to if isinstance(event, Change) else None, new("traits"))]
        else:
            found = []
        if isinstance(event, Move) and self.scatters(model, event):
            return found  # The mover leaves one place and lands in another, even if nothing else about it changes.
        return [outcome for outcome in found if outcome.who == "daughter" or outcome.to or outcome.traits]

    def lands_by_kernel(self, model: Statement, event: Mechanism, outcome: Outcome) -> bool:
        """Whether an outcome is the mover or the daughter of a jump that `scatters`. A mother stays where she is."""
        return self.scatters(model, event) and (isinstance(event, Move) or outcome.who == "daughter")

    def spreads(self, model: Statement, mechanism: Mechanism) -> bool:
        """Whether a jump is a term of diffusion. On a lattice that of a birth is too slight beside its growth."""
        if not self.spatial or not isinstance(mechanism, Jump) or self.scatters(model, mechanism):
            return False
        if isinstance(mechanism, Birth):
            is_alike = mechanism.to is None or set(mechanism.species or model.species) == {mechanism.to}
            return mechanism.dispersal is not None and is_alike
        return True

    def scatters(self, model: Statement, mechanism: Mechanism) -> bool:
        """Whether a jump is a convolution with its kernel, which is right however long the jump is."""
        if not (self.spatial and isinstance(mechanism, Jump) and isinstance(mechanism.law, Kernel)):
            return False
        is_steered = any(own is not None for own in (mechanism.bias, mechanism.weight, mechanism.accept))
        return not is_steered and not absorbs(model)

    def follows(self, model: Statement, name: str) -> bool:
        """Whether a trait or a coordinate is one of the equation's axes."""
        return name in self.traits or (self.spatial and model.vocabulary.kinds[name] == "axis")

    def _matters(self, model: Statement, number: int) -> bool:
        """Whether a mechanism changes anything that the equation follows."""
        mechanism = model.mechanisms[number]
        if isinstance(mechanism, Flow):
            return any(self.follows(model, name) for name, _ in (*mechanism.drifts, *mechanism.noise))
        if isinstance(mechanism, Force):
            return self.spatial
        always = isinstance(mechanism, Death | When) or (isinstance(mechanism, Meet) and mechanism.kills)
        return always or self.spreads(model, mechanism) or bool(self.outcomes(model, number))

    def _read(self, model: Statement) -> Iterator[Stated]:
        """The formulas of the mechanisms that matter and of the substances.

        A new value, a drift or a noise counts only if the equation follows what it changes. The shape of a jump counts
        only if the jump `spreads`.
        """
        for number in self.mechanisms:
            mechanism = model.mechanisms[number]
            for stated in mechanism.stated():
                argument, _, name = stated.key.partition(".")
                if argument in (*mechanism.assigning, "drifts", "noise"):
                    is_read = self.follows(model, name)
                else:
                    is_read = argument not in ("step", "dispersal", "bias", "weight") or self.spreads(model, mechanism)
                if is_read:
                    yield stated.under(key_of(number))
        for name, substance in model.substances.items():
            for stated in substance.stated():
                if stated.key != "start" and (self.spatial or stated.key != "diffusivity"):
                    yield stated.under(f"fields.{name}")

    def first_values(self, model: Statement) -> dict[str, Stated]:
        """The formulas at time 0 of the resolved traits, and of any traits that those read, in order."""
        needed, found = set(self.traits), {}
        for name, formula in reversed(model.traits):
            if name in needed:
                needed |= formula.tree.names
                found[name] = Stated(f"traits.{name}", formula, Reads.AGENT)
        return dict(reversed(found.items()))


def absorbs(model: Statement) -> bool:
    return model.box is not None and model.box.absorbs


def _weights_of_crowds(model: Statement, formulas: Sequence[Stated]) -> list[Stated]:
    read = [name for name in model.crowds if any(name in stated.tree.names for stated in formulas)]
    return [stated.under(f"crowds.{name}") for name in read for stated in model.crowds[name].stated()]


def _later_values(model: Statement, trait: str) -> list[Formula]:
    """The formulas by which events set a trait."""
    assigned = (pair for own in model.mechanisms for argument in own.assigning for pair in getattr(own, argument))
    return [formula for name, formula in assigned if name == trait]


def changes(model: Statement, trait: str) -> bool:
    """Whether an agent's value of a trait can differ from that of its ancestor at time 0."""
    return trait in (AGE, *model.flowing) or bool(_later_values(model, trait))


def _is_constant(model: Statement, trait: str) -> bool:
    return not changes(model, trait) and model.vocabulary.read_by(dict(model.traits)[trait].tree) == Reads.PARAMETERS


def _whole(model: Statement) -> set[str]:
    """The traits that begin as whole numbers and stay so, such as a count of divisions or a state of 0 or 1.

    Every trait that does not flow is first supposed to be whole. Any trait with a formula that then need not give a
    whole number is dropped, and so on. Of `where(test, a, b)` only a and b count.
    """

    def is_whole(node: Node) -> bool:
        if node.op in ("number", "name"):
            return float(str(node.label)).is_integer() if node.op == "number" else node.label in whole
        if node.op in ("where", "other"):
            return all(map(is_whole, node.args[-2:]))
        return node.op in _ALWAYS_WHOLE or (node.op in _KEEP_WHOLE and all(map(is_whole, node.args)))

    first = dict(model.traits)
    whole = first.keys() - model.flowing
    for _ in first:
        whole = {name for name in whole if all(is_whole(f.tree) for f in (first[name], *_later_values(model, name)))}
    return whole
