"""What no equation is derived for. Each refusal quotes the formula at fault, and advises ensembles.

A `Stated` is a formula with the `key` of its place, such as "mechanisms.0.rate". `vocabulary.read_by` gives the kinds
of thing that a formula reads as flags of `Reads`, among which a *crowd* is a sum over neighbours. The `structure` has
the `traits`, `mechanisms` and `formulas` that the equation follows, and whether it is `spatial`.
"""

from ...core.errors import InputError
from ...formulas.formula import Formula
from ...formulas.nodes import COMPARISONS, DRAWS, GRADIENTS, Node
from ...space.sites.geometry import Lattice
from ...space.sites.thin import thin_axes
from ..continuous import Force
from ..mechanisms import Jump, Meet
from ..statement import Statement, key_of
from ..vocabulary import Reads, Stated
from .counts import counted_crowds
from .draws import MOST_DRAWS, continuous_draws, threshold_of
from .structure import Structure, absorbs

ADVICE = "Use ensembles of the model instead, with rw.simulate."
# By whether space is resolved too.
_MOST_TRAITS = {False: 2, True: 1}
# The arguments that are read at a jump's destination, and those that give new traits.
_AT_DESTINATION, _NEW_TRAITS = ("weight", "accept"), ("traits", "daughter", "parent", "partner_traits")


def refusal(stated: Stated, reason: str) -> InputError:
    return InputError(f"No equation can be derived, since {stated.key} is {stated.formula!r}. {reason} {ADVICE}")


def check(model: Statement, structure: Structure) -> None:
    """Raise an InputError unless the equation with this structure is right for the model."""
    _check_space(model, structure)
    _check_traits(structure)
    # The formulas at time 0: `starts` for the variables and the substances, and `first_values` for the traits.
    # The last argument of `Stated` says what a formula may read in its place.
    starts = [Stated(f"variables.{name}", formula, Reads.DRAWS) for name, formula in model.variables]
    for name, substance in model.substances.items():
        if isinstance(substance.start, Formula):
            starts.append(Stated(f"fields.{name}.start", substance.start, Reads.DRAWS))
    first_values = list(structure.first_values(model).values())
    for stated in (*structure.formulas, *starts, *first_values):
        if reason := _fault_in(model, structure, stated):
            raise refusal(stated, reason)
    # The draws of formulas that set one agent's traits at once are integrated together, so they share the limit.
    # An outcome is an agent that an event leaves, such as a daughter, with the formulas of its new `traits`.
    together = [[*own.traits.values()] for k in structure.mechanisms for own in structure.outcomes(model, k)]
    for group in (first_values, *together, *([stated] for stated in structure.formulas)):
        if sum(len(continuous_draws(stated.tree)) for stated in group) > MOST_DRAWS:
            raise refusal(group[-1], f"One event can have at most {MOST_DRAWS} continuous draws.")


def _check_space(model: Statement, structure: Structure) -> None:
    """Refuse sides and obstacles in a mean field, and lattices and forces that no equation here can hold."""
    space, box = model.space, model.box
    if box is None:
        return
    leaks = absorbs(model) or any(own.sides for own in model.substances.values())
    if not structure.spatial and (leaks or (isinstance(space, Lattice) and space.obstacles is not None)):
        raise InputError("Obstacles, and sides that absorb or hold a substance, have no mean field. Use continuum().")
    if isinstance(space, Lattice) and thin_axes(space):  # Some axis has under 3 sites.
        if space.hexagonal:
            raise InputError(f"No equation can be derived for hexagons with under 3 sites along an axis. {ADVICE}")
        _check_thin_lattice(model, structure)
    for number, force in model.numbered(Force).items():
        if structure.spatial and 2 * force.reach > box.size.min():
            stated = next(force.stated()).under(key_of(number))
            raise refusal(stated, "Its reach is more than half the length of the domain.")


def _check_thin_lattice(model: Statement, structure: Structure) -> None:
    """Along an axis of one or two sites, a site lacks neighbours or has the same one twice."""
    for stated in structure.formulas:
        mechanism, _ = _argument(model, stated)
        if counted_crowds(model, [stated.tree]) or (isinstance(mechanism, Meet) and mechanism.kernel is None):
            raise refusal(stated, "Neighbours cannot be counted along an axis of under 3 sites.")
    for number in structure.mechanisms:
        jump = model.mechanisms[number]
        if isinstance(jump, Jump) and jump.bias is not None and structure.outcomes(model, number):
            stated = next(own for own in jump.stated() if own.key.startswith("bias")).under(key_of(number))
            raise refusal(stated, "Along an axis of under 3 sites, a bias changes how often the event finds room.")


def _check_traits(structure: Structure) -> None:
    most = _MOST_TRAITS[structure.spatial]
    if len(structure.traits) > most:
        extra, names = structure.traits[most], ", ".join(structure.traits)
        culprit = next(stated for stated in structure.formulas if extra in stated.tree.names)
        limit = "one beside space" if structure.spatial else "two"
        raise refusal(culprit, f"It would need the traits {names}, and an equation can resolve {limit}.")


def _argument(model: Statement, stated: Stated) -> tuple[object, str]:
    """The mechanism that a formula belongs to, and the name of its argument. Others have None, and their group."""
    group, number, argument, *_ = *stated.key.split("."), "", ""
    return (model.mechanisms[int(number)], argument) if group == "mechanisms" else (None, group)


def _fault_in(model: Statement, structure: Structure, stated: Stated) -> str | None:
    """The reason why no equation can be derived with one formula, or None if there is none."""
    (mechanism, argument), tree, vocabulary = _argument(model, stated), stated.tree, model.vocabulary
    reads, nodes = vocabulary.read_by(tree), list(tree.walk())
    places = vocabulary.names_in(tree, "axis", "field") - model.substances.keys()
    if places and not structure.spatial:
        return f"A mean field has no places at which to read {min(places)}. Try continuum()."
    if Reads.DRAWS in reads and argument in ("variables", "fields"):
        return "Its draws would differ between realisations, and an equation has only one."
    if Reads.JUMP in reads and argument in _NEW_TRAITS:
        return "A trait that remembers a jump has no diffusion limit."
    if argument == "partner_traits" and reads & (Reads.PLACE | Reads.CROWDS):
        return "A partner's new traits can read only traits, and what belongs to the whole realisation."
    # `other(...)` reads its argument of a neighbour. `Reads.PLACE` stands for coordinates and fields.
    if any(node.op == "other" and vocabulary.read_by(node.args[0]) & (Reads.PLACE | Reads.CROWDS) for node in nodes):
        return "Of a neighbour, only the traits and the age can be read."
    if isinstance(mechanism, Force):
        # With the distance r put at 1, only the variables, the time and the counts of agents may be left.
        if vocabulary.read_by(tree.replacing(Node("name", label="r"), Node("number", label=1.0))) & ~Reads.REALISATION:
            return "A force can read only the distance, and what belongs to the whole realisation."
    elif vocabulary.names_in(tree, "distance"):
        return "Only a force can read the distance. Put it into a Tabulated kernel."
    for node in (node for node in nodes if node.op in COMPARISONS):
        if reason := _fault_in_comparison(model, structure, node):
            return reason
    return _fault_in_counts(model, stated)


def _fault_in_comparison(model: Statement, structure: Structure, node: Node) -> str | None:
    """The reason why one comparison in a formula cannot be averaged, or None if it can."""
    reads = model.vocabulary.read_by(node)
    if node.uses(*DRAWS) and threshold_of(node) is None:
        return "Of comparisons with a draw, only uniform() < chance can be averaged exactly."
    if reads & (Reads.JUMP | Reads.ORIGIN):
        return "A comparison that turns with the direction of a jump has no diffusion limit. Make it smooth."
    smooth = node.names & (set(structure.traits) - structure.whole) or reads & (Reads.CENSUS | Reads.TIME)
    if node.op in ("==", "!=") and smooth:
        return "In an equation what it compares varies smoothly, and is never exactly equal. Use < or >."
    return None


def _fault_in_counts(model: Statement, stated: Stated) -> str | None:
    """A count of the nearby sites of a lattice is averaged over its values, and only that around the agent itself."""
    (mechanism, argument), tree = _argument(model, stated), stated.tree
    if not (counted := counted_crowds(model, [tree])):
        return None
    if isinstance(mechanism, Meet) or argument in (*_AT_DESTINATION, "bias"):
        return f"A count of neighbours on a lattice, such as {counted[0]}, cannot be averaged there."
    if any(node.op in GRADIENTS and node.args[0].label in counted for node in tree.walk()):
        return "A count of neighbours on a lattice has no smooth gradient. Give the crowd a kernel."
    if any(Reads.NEIGHBOUR in model.vocabulary.read_by(model.crowds[name].weight.tree) for name in counted):
        return "A count of neighbours on a lattice cannot be averaged if each has a weight of its own."
    return None
