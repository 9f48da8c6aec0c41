"""An agent model's equation as lines of text, or of LaTeX.

A `Phrase` is a list of pieces: plain words, formulas, and `Sign`s, each of which has its text and its LaTeX. The
`structure` says which mechanisms and traits the equation follows. In it a jump either `spreads`, as a term of
diffusion, or `scatters`, as a convolution with its kernel. An `Outcome` is an agent that an event leaves: `who` it is,
the species `to` which it changes, and its new `traits`.
"""

from collections.abc import Iterator, Sequence

from ...core.domain import AXES
from ...formulas.formula import Formula
from ...formulas.nodes import Node, name, number
from ...formulas.writing import as_latex
from ...space.boxes.kernels import Kernel
from ...space.sites.geometry import Lattice
from ...space.sites.thin import share_of_steps
from .. import printing
from ..continuous import Flow, Force, When
from ..mechanisms import Death, Event, Jump, Meet
from ..printing import BECOMES, EQUALS, Line, Phrase, Sign, bracketed
from ..statement import Statement
from ..surroundings import Crowd
from .counts import counted_crowds
from .structure import AGE, Outcome, Structure

_PLUS, _MINUS, _TIMES = Sign(" + ", " + "), Sign(" − ", " - "), Sign(" ", r"\,")
_OPEN, _CLOSE = Sign("(", "("), Sign(")", ")")
_DIVERGENCE, _GRADIENT, _LAPLACIAN = Sign("∇·", r"\nabla \cdot "), Sign("∇", r"\nabla "), Sign("∇²", r"\nabla^2 ")
_CONVOLVED = Sign(" ∗ ", " * ")
_VACANCY, _ALL = Sign("(1 − U) ", r"(1 - U)\,"), Sign("U", "U")

# A term: its sign, and the rest of it.
Term = tuple[Sign, Phrase]


def _indexed(letter: str, number: int) -> Sign:
    """A symbol that belongs to one mechanism. They are counted from 1."""
    return Sign(f"{letter}{number + 1}", f"{letter}_{{{number + 1}}}")


def _derivative(by: str, order: int = 1) -> Sign:
    return Sign(
        f"∂/∂{by} " if order == 1 else f"∂²/∂{by}² ", rf"\partial_{{{as_latex(name(by))}}}" + "^2 " * (order - 1)
    )


class _Writer:
    """It gathers the `terms` of each species, and the lines that define their symbols."""

    def __init__(self, model: Statement, structure: Structure) -> None:
        self.model, self.structure = model, structure
        self.terms: dict[str, list[Term]] = {species: [] for species in model.species}
        self.definitions: list[Line] = []
        for species in model.species if AGE in structure.traits else ():
            self.terms[species].append((_MINUS, [_derivative(AGE), self.density(species)]))
        for k in structure.mechanisms:
            self._add(k)

    def density(self, species: str) -> Node:
        return name("u" if len(self.model.species) == 1 else f"u_{species}")

    def _sum(self, species: Sequence[str] | None) -> Phrase:
        first, *rest = map(self.density, species or self.model.species)
        return [_OPEN, first, *(piece for own in rest for piece in (_PLUS, own)), _CLOSE] if rest else [first]

    def averaged(self, tree: Node) -> Phrase:
        """A formula in brackets: ⟨…⟩ for its mean, if it counts neighbours on a lattice."""
        counts = counted_crowds(self.model, [tree])
        return [Sign("⟨", r"\langle "), tree, Sign("⟩", r" \rangle")] if counts else bracketed(tree)

    def _add(self, k: int) -> None:
        """Add the terms of the k-th mechanism to each species that has it, and the lines that define their symbols."""
        mechanism = self.model.mechanisms[k]
        # A `Line` is a label and its phrases. A When sets variables once a condition holds, and so has no term.
        if isinstance(mechanism, When):
            self.definitions.append(printing.line_of(mechanism))
        if isinstance(mechanism, Force):
            push: Phrase = [
                _indexed("F", k),
                EQUALS,
                mechanism.formula.tree,
                f" away from a neighbour within {mechanism.reach:g}",
            ]
            self.definitions.append(Line("Force", [push]))
        if isinstance(mechanism, Jump) and self.structure.spreads(self.model, mechanism):
            self.definitions.append(Line(type(mechanism).__name__, list(self._of_a_jump(k, mechanism))))
        if (
            isinstance(mechanism, Jump)
            and isinstance(law := mechanism.law, Kernel)
            and self.structure.scatters(self.model, mechanism)
        ):
            self.definitions.append(
                Line(type(mechanism).__name__, [[_indexed("J", k), f" is {printing.kernel_text(law)}"]])
            )
        for outcome in (own for own in self.structure.outcomes(self.model, k) if own.traits):
            new: list[Phrase] = [[name(trait), BECOMES, stated.tree] for trait, stated in outcome.traits.items()]
            self.definitions.append(Line("New traits", [[self._kernel(k, outcome), " gives ", *new[0]], *new[1:]]))
        for species in mechanism.species or self.model.species:
            self.terms[species] += self._moving(k, self.density(species))
            if isinstance(mechanism, Event):
                self._add_event(k, mechanism, species)

    def _kernel(self, k: int, outcome: Outcome) -> Sign:
        """The symbol for an outcome's new traits: T for the agent's own, B for a daughter's and P for a partner's."""
        return _indexed({"agent": "T", "daughter": "B", "partner": "P"}[outcome.who], k)

    def _of_a_jump(self, k: int, jump: Jump) -> Iterator[Phrase]:
        """The definitions of a jump's diffusivity D, of its length ℓ and of any drift v.

        D = rate × accept × E[ℓ²] / (2 ndim). A weight or an accept f gives the drift 2 D ∇′ln f, where ∇′ is the
        gradient at the destination. A bias gives rate × accept × E[ℓ] m, where m is the mean direction.
        """
        ndim, diffusivity, space = self.model.ndim, _indexed("D", k), self.model.space
        made: Phrase = [
            *self.averaged(jump.rate.tree),
            *([_TIMES, *bracketed(jump.accept.tree)] if jump.accept else []),
        ]
        length = Sign("ℓ", r"\ell")
        yield [diffusivity, EQUALS, *made, _TIMES, Sign(f"E[ℓ²] / {2 * ndim}", rf"\mathrm{{E}}[\ell^2] / {2 * ndim}")]
        if isinstance(space, Lattice):
            yield [length, EQUALS, number(space.spacing)]
        elif isinstance(jump.law, Formula):
            yield [length, EQUALS, jump.law.tree]
        elif jump.law is not None:
            yield [length, f" is the length of a step by {printing.kernel_text(jump.law)}"]
        steering = [own.tree for own in (jump.weight, jump.accept) if own is not None]
        slope = Sign(" ∇′ln ", r"\, \nabla' \ln ")
        drifts: list[Phrase] = [[Sign("2 ", r"2\,"), diffusivity, slope, *bracketed(tree)] for tree in steering]
        if jump.bias is not None:
            first, *rest = (part.tree for part in jump.bias)
            bias = [first, *(piece for part in rest for piece in (", ", part))]
            drifts.append([*made, _TIMES, Sign("E[ℓ] m(", r"\mathrm{E}[\ell]\, m("), *bias, _CLOSE])
        if drifts:
            yield [_indexed("v", k), EQUALS, *[piece for drift in drifts for piece in (_PLUS, *drift)][1:]]

    def _moving(self, k: int, u: Node) -> Iterator[Term]:
        """The terms by which the k-th mechanism moves the density u, as a force, a flow or a jump.

        On a lattice U is the occupancy of all agents. A jump's rate may count the agents on k nearby sites, which
        leave out its empty destination. The flux then has a further term in ∇ₙD, the gradient of D through that count.
        """
        mechanism = self.model.mechanisms[k]
        if isinstance(mechanism, Force):
            pushed = [_indexed("F", k), _CONVOLVED, *self._sum(mechanism.partner)]
            yield _MINUS, [_DIVERGENCE, _OPEN, u, _TIMES, *pushed, _CLOSE]
        if isinstance(mechanism, Flow):
            # A flow changes a trait or a coordinate, `by`. It has a term only if that is an axis of the equation.
            for by, drift in (own for own in mechanism.drifts if self.structure.follows(self.model, own[0])):
                yield _MINUS, [_derivative(by), _OPEN, *self.averaged(drift.tree), _TIMES, u, _CLOSE]
            for by, noise in (own for own in mechanism.noise if self.structure.follows(self.model, own[0])):
                variance = Node("/", (Node("**", (noise.tree, number(2))), number(2)))
                yield _PLUS, [_derivative(by, 2), _OPEN, *self.averaged(variance), _TIMES, u, _CLOSE]
        if not (isinstance(mechanism, Jump) and self.structure.spreads(self.model, mechanism)):
            return
        spread: Phrase = [_indexed("D", k), _TIMES, u]
        vacancy = [_VACANCY] if self.model.exclusion else []
        if self.model.exclusion:
            flux: Phrase = [_VACANCY, _GRADIENT, _OPEN, *spread, _CLOSE, _PLUS, *spread, _TIMES, _GRADIENT, _ALL]
            # Whether the rate counts nearby sites. The k that is printed is their number, and not the mechanism's.
            if counted_crowds(self.model, [mechanism.rate.tree]):
                behind = Sign(" + (2/k) (1 − U) ", r" + \frac{2}{k} (1 - U)\,")
                flux = [*flux, behind, u, _TIMES, Sign("∇ₙ", r"\nabla_n "), _indexed("D", k)]
            yield _PLUS, [_DIVERGENCE, _OPEN, *flux, _CLOSE]
        else:
            yield _PLUS, [_LAPLACIAN, _OPEN, *spread, _CLOSE]
        if mechanism.bias or mechanism.weight or mechanism.accept:
            yield _MINUS, [_DIVERGENCE, _OPEN, *vacancy, _indexed("v", k), _TIMES, u, _CLOSE]

    def _add_event(self, k: int, event: Event, species: str) -> None:
        """Add the terms of an event of one species: a loss for whoever dies or changes, and a gain for each outcome.

        `fluxes` says how often it happens to the agent, to a daughter and to a partner, each with its species. On a
        lattice a jump needs an empty site, and `share_of_steps` is below 1 only where an axis is too thin for some
        steps.
        """
        outcomes, u = self.structure.outcomes(self.model, k), self.density(species)
        rate: list[str | Node | Sign] = (
            [] if event.rate.tree == number(1) else [*self.averaged(event.rate.tree), _TIMES]
        )
        if isinstance(event, Jump):
            rate += [*bracketed(event.accept.tree), _TIMES] if event.accept else []
            if isinstance(lattice := self.model.space, Lattice):
                rate += [_VACANCY] if (share := share_of_steps(lattice)) == 1 else [number(share), _TIMES, _VACANCY]
        fluxes: list[tuple[str, str, Phrase]] = [("agent", species, [*rate, u]), ("daughter", species, [*rate, u])]
        if isinstance(event, Meet):
            # A Meet happens between two neighbours, and K[…] sums over the other of the two. It has no daughter.
            gathered = [_indexed("K", k), Sign("[", "[")]
            fluxes = [("agent", species, [u, _TIMES, *gathered, *rate, *self._sum(event.partner), Sign("]", "]")])]
            for partner in event.partner or self.model.species:
                fluxes.append(
                    ("partner", partner, [self.density(partner), _TIMES, *gathered, *rate, u, Sign("]", "]")])
                )
            anyone = Crowd(event.kernel, radius=event.radius)
            sums = Line("Meet", [[_indexed("K", k), f" sums over each {printing.neighbour_text(anyone)}"]])
            if sums not in self.definitions:
                self.definitions.append(sums)
        for who, whose, flux in fluxes:
            outcome = next((own for own in outcomes if own.who == who), None)
            dies = who == "agent" and isinstance(event, Death)
            is_killed = who == "partner" and isinstance(event, Meet) and event.kills
            if dies or is_killed or (outcome and who != "daughter"):
                self.terms[whose].append((_MINUS, flux))
            if outcome:
                gain = [self._kernel(k, outcome), Sign("[", "["), *flux, Sign("]", "]")] if outcome.traits else flux
                # The mover or the daughter of a jump that scatters arrives elsewhere. A mother stays where she is.
                if self.structure.lands_by_kernel(self.model, event, outcome):
                    gain = [_indexed("J", k), _CONVOLVED, _OPEN, *gain, _CLOSE]
                self.terms[outcome.to or whose].append((_PLUS, gain))

    def of_a_substance(self, own: str) -> list[Term]:
        """The terms of a substance's equation: its diffusion, its reaction and its source."""
        substance, terms = self.model.substances[own], list[Term]()
        if self.structure.spatial and substance.diffusivity.tree != number(0):
            terms.append((_PLUS, [*bracketed(substance.diffusivity.tree), _TIMES, _LAPLACIAN, name(own)]))
        if substance.reaction is not None:
            terms.append((_PLUS, bracketed(substance.reaction.tree)))
        if substance.source is not None:
            over = [Sign("∫ ", r"\int ")] if self.structure.traits else []
            space = self.model.space
            volume = space.site_volume if isinstance(space, Lattice) else 1
            per = [Sign(f" / {volume:g}", f" / {volume:g}")] if volume != 1 else []
            terms.append(
                (_PLUS, [*over, *self.averaged(substance.source.tree), _TIMES, *self._sum(substance.species), *per])
            )
        return terms

    def equation(self, unknown: Node, terms: Sequence[Term]) -> Line:
        d, typeset = ("∂", r"\partial ") if self.structure.spatial or self.structure.traits else ("d", "d")
        change = Sign(f"{d}{unknown.label}/{d}t", rf"\frac{{{typeset}{as_latex(unknown)}}}{{{typeset}t}}")
        pieces = [piece for sign, phrase in terms for piece in (sign, *phrase)] or [_PLUS, number(0)]
        first_sign = [Sign("−", "-")] if pieces[0] == _MINUS else []
        return Line("", [[change, EQUALS, *first_sign, *pieces[1:]]])


def _heading(model: Statement, structure: Structure) -> str:
    unit = "the agents on a site" if model.exclusion else "the agents in unit volume" if model.ndim else "the agents"
    over = [*AXES[: model.ndim * structure.spatial], *structure.traits]
    heading = f"{'Continuum limit' if structure.spatial else 'Mean field'}: u counts {unit}"
    return heading + (f", by {', '.join(over)}" if over else "") + (", and U all of them" if model.exclusion else "")


def _lines(model: Statement, structure: Structure, symbols: bool) -> Iterator[Line]:
    writer = _Writer(model, structure)
    yield from (writer.equation(writer.density(species), terms) for species, terms in writer.terms.items())
    yield from (writer.equation(name(own), writer.of_a_substance(own)) for own in model.substances)
    yield from writer.definitions
    read = {own for stated in structure.formulas for own in stated.tree.names}
    yield from (printing.crowd_line(model, own) for own in model.crowds if own in read)
    if isinstance(model.space, Lattice) and model.space.obstacles is not None:
        yield Line("Obstacles", [["nothing flows into them"]])
    if model.parameters and not symbols:
        yield printing.parameters_line(model)


def text(model: Statement, structure: Structure, symbols: bool) -> str:
    return printing.as_lines(_heading(model, structure), _lines(model, structure, symbols))


def latex(model: Statement, structure: Structure, symbols: bool) -> str:
    return printing.as_aligned(_heading(model, structure), _lines(model, structure, symbols))
