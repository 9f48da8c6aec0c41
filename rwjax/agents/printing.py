"""An `AgentModel` as lines of text, or of LaTeX.

A `Node` is a formula's `tree`, or a part of one, and `name` makes the node of a name. A model's traits, and the new
values that an event gives, are pairs of a name and a formula.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core.domain import AXES
from ..core.parameters import is_traced
from ..core.schedule import Schedule
from ..formulas.formula import Formula
from ..formulas.functions import FormulaFunction
from ..formulas.nodes import Node, name, number
from ..formulas.writing import as_latex, as_text, latex_words
from ..space.boxes.kernels import Kernel
from ..space.sites.fields import Field
from ..space.sites.geometry import Lattice
from .continuous import Flow, Force, When
from .mechanisms import Birth, Change, Event, Jump, Mechanism, Meet, Move
from .statement import Statement
from .surroundings import Crowd, Substance
from .vocabulary import Assignments


class Sign(NamedTuple):
    """A symbol that is written one way in text, and another in LaTeX."""

    text: str
    latex: str


# Words, mathematics and signs, in the order in which they are read.
Phrase = Sequence[str | Node | Sign]
BECOMES, EQUALS = Sign(" ← ", r" \leftarrow "), Sign(" = ", " = ")
_LAPLACIAN = Sign(" ∇²", r"\, \nabla^2 ")


class Line(NamedTuple):
    """One row of the print: a label such as "Birth", and clauses that are set apart by semicolons."""

    label: str
    clauses: list[Phrase]


def _value(value: object) -> str:
    return repr(value) if isinstance(value, Schedule) or is_traced(value) else f"{float(np.asarray(value)):g}"


def kernel_text(kernel: Kernel) -> str:
    return f"{type(kernel).__name__}({_value(kernel.scale)})"


def _names(species: Sequence[str]) -> str:
    return " or ".join(species)


def bracketed(tree: Node) -> Phrase:
    return [tree] if not tree.args or tree.op.isidentifier() else ["(", tree, ")"]


def _assigned(whose: str, assignments: Assignments, target: Callable[[str], Node] = name) -> list[Phrase]:
    """A clause "whose name ← formula" for each assignment. `target` makes the node that stands left of the arrow."""
    return [[whose, target(own), BECOMES, formula.tree] for own, formula in assignments]


def _jump(jump: Jump) -> Iterator[Phrase]:
    if jump.law is not None:
        yield [f"{jump.travel} ", jump.law.tree if isinstance(jump.law, Formula) else kernel_text(jump.law)]
    if jump.bias is not None:
        first, *rest = (part.tree for part in jump.bias)
        yield ["bias (", first, *(piece for part in rest for piece in _after_a_comma(part)), ")"]
    for key, formula in (("weight ", jump.weight), ("accept ", jump.accept)):
        if formula is not None:
            yield [key, formula.tree]


def _after_a_comma(tree: Node) -> Phrase:
    return [", ", tree]


def _event(event: Event) -> Iterator[Phrase]:
    """The clauses of an event: its rate, its jump, and all that it changes."""
    yield ["at rate ", event.rate.tree]
    if isinstance(event, Meet):
        yield [f"for each {neighbour_text(event.partners)}"]
        # A Meet also acts on a partner, whose traits are written as other(name).
        yield from _assigned("", event.partner_traits, lambda own: Node("other", (name(own),)))
        if event.kills:
            yield ["kills it"]
        if event.partner_to:
            yield [f"makes it {event.partner_to}"]
    # A Move and a Birth are both Jumps. `to` and `parent_to` name new species, as `partner_to` does.
    if isinstance(event, Jump):
        yield from _jump(event)
    if isinstance(event, Birth):
        yield from _assigned("daughter's ", event.daughter) + _assigned("parent's ", event.parent)
        if event.to:
            yield [f"the daughter is {event.to}"]
        if event.parent_to:
            yield [f"the parent becomes {event.parent_to}"]
    if isinstance(event, Move | Change | Meet):
        yield from _assigned("", event.traits)
    if isinstance(event, Change | Meet) and event.to:
        yield [f"becomes {event.to}"]


def _flow(flow: Flow) -> Iterator[Phrase]:
    drifts, noise = dict(flow.drifts), dict(flow.noise)
    for own in drifts | noise:
        drift: Phrase = [*bracketed(drifts[own].tree), " dt"] if own in drifts else []
        kick: Phrase = [*bracketed(noise[own].tree), " dW"] if own in noise else []
        plus = [" + "] if drift and kick else []
        yield ["d(", name(own), ")", EQUALS, *drift, *plus, *kick]


def line_of(mechanism: Mechanism) -> Line:
    label = type(mechanism).__name__ + (f" of {_names(mechanism.species)}" if mechanism.species else "")
    if isinstance(mechanism, Event):
        return Line(label, list(_event(mechanism)))
    if isinstance(mechanism, Force):
        whom = _names(mechanism.partner) if mechanism.partner else "neighbour"
        return Line(label, [[mechanism.formula.tree, f" from each {whom} within {mechanism.reach:g}"]])
    if isinstance(mechanism, When):
        return Line(label, [[mechanism.condition.tree], *_assigned("", mechanism.variables)])
    assert isinstance(mechanism, Flow)
    return Line(label, list(_flow(mechanism)))


def neighbour_text(crowd: Crowd) -> str:
    whom = f"other {_names(crowd.species)}" if crowd.species else "other agent"
    if crowd.kernel is not None:
        return f"{whom}, by {kernel_text(crowd.kernel)}"
    return whom + (f" within {crowd.radius} steps" if crowd.radius > 1 else "")


def _raster(field: Field) -> str:
    if field.values is not None:
        shape = f"{' × '.join(map(str, field.values.shape))} values"
    elif isinstance(function := getattr(field.function, "__wrapped__", field.function), FormulaFunction):
        shape = getattr(function.formulas, "text", "")
    else:
        shape = "a function of position"
    return shape + (f", times {scale}" if (scale := _value(field.scale)) != "1" else "")


def _substance(own: str, substance: Substance) -> Iterator[Phrase]:
    """The clauses of a substance: its equation, its start, and any sides that are held."""
    terms: list[Phrase] = []
    if substance.diffusivity.tree != number(0):
        terms.append([*bracketed(substance.diffusivity.tree), _LAPLACIAN, name(own)])
    if substance.reaction is not None:
        terms.append(bracketed(substance.reaction.tree))
    if substance.source is not None:
        whom = _names(substance.species) if substance.species else "agent"
        terms.append([*bracketed(substance.source.tree), f" at each {whom}"])
    change = Sign(f"∂{own}/∂t", rf"\partial_t {as_latex(name(own))}")
    yield [change, EQUALS, *([piece for term in terms for piece in (*term, " + ")][:-1] or ["0"])]
    yield ["at first ", substance.start.tree if isinstance(substance.start, Formula) else _raster(substance.start)]
    for side, value in substance.sides:
        yield [f"the sides {side!r} held at ", value.tree]


def heading(model: Statement) -> str:
    space = model.space
    if isinstance(space, Lattice):
        where = f"on a {space.geometry} lattice of {' × '.join(map(str, space.shape))} sites"
    elif space is None:
        where = "in a well-mixed population"
    else:
        where = "in " + ", ".join(f"{a:g} ≤ {x} ≤ {b:g}" for x, (a, b) in zip(AXES, space.extent, strict=False))
    whose = f" of {', '.join(model.species)}" if len(model.species) > 1 else ""
    return f"AgentModel{whose} {where}" + (f", with the time step {model.time_step:g}" if model.is_stepped else "")


def crowd_line(model: Statement, own: str) -> Line:
    crowd = model.crowds[own]
    weight: Phrase = [] if crowd.weight.tree == number(1) else [*bracketed(crowd.weight.tree), " for "]
    nearby = " on a nearest site" if model.exclusion and crowd.kernel is None and crowd.radius == 1 else ""
    return Line("Crowd", [[name(own), " counts ", *weight, f"each {neighbour_text(crowd)}{nearby}"]])


def parameters_line(model: Statement) -> Line:
    return Line("Parameters", [[name(own), EQUALS, _value(value)] for own, value in model.parameters.items()])


def lines(model: Statement) -> Iterator[Line]:
    yield from map(line_of, model.mechanisms)
    yield from (crowd_line(model, own) for own in model.crowds)
    for own, field in model.fields.items():
        if isinstance(field, Substance):
            yield Line("Substance", list(_substance(own, field)))
        else:
            yield Line("Field", [[name(own), f" is {_raster(field)}"]])
    for label, assignments in (("Traits at first", model.traits), ("Variables at first", model.variables)):
        if assignments:
            yield Line(label, [[name(own), EQUALS, formula.tree] for own, formula in assignments])
    if model.parameters:
        yield parameters_line(model)


def as_lines(heading: str, lines: Iterable[Line]) -> str:
    """A heading and some lines, as text."""

    def written(piece: str | Node | Sign) -> str:
        if isinstance(piece, str):
            return piece
        return piece.text if isinstance(piece, Sign) else as_text(piece)

    rows = [heading]
    for label, clauses in lines:
        opening = f"  {label}: " if label else "  "
        rows.append(opening + "; ".join("".join(map(written, own)) for own in clauses))
    return "\n".join(rows)


def as_aligned(heading: str, lines: Iterable[Line]) -> str:
    """A heading and some lines, as an environment of LaTeX."""

    def written(piece: str | Node | Sign) -> str:
        if isinstance(piece, str):
            return latex_words(piece)
        return piece.latex if isinstance(piece, Sign) else as_latex(piece)

    rows = [f"& {latex_words(heading)}"]
    for label, clauses in lines:
        phrases = (" ".join(written(piece) for piece in own if piece != "") for own in clauses)
        rows.append(f"{latex_words(label)} \\quad & " + r";\quad ".join(phrases))
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
