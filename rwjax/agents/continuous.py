"""The mechanisms of an `AgentModel` that have no rate: flows, forces and switches.

Each lists its formulas in `stated`, with the flags `Reads` for the kinds of name that a formula may use there.
`Assignments` are pairs of a name and a formula.
"""

from collections.abc import Iterator

import equinox as eqx

from ..core.errors import InputError, positive_number
from ..formulas.formula import Formula, FormulaLike, as_formula
from .mechanisms import Mechanism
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


class Flow(Mechanism):
    """Traits or coordinates that change continuously: dX = drift dt + noise dW, in Itô's sense.

    Each advances once in each `time_step` of the model, by Euler and Maruyama's method, and has a Wiener process of its
    own. Walls reflect an agent, and an absorbing side removes it. On a lattice only traits can flow.

    Args:
        drifts: A formula for each of some traits, or for `x`, `y` and `z`.
        noise: Likewise. A diffusivity D is the noise `sqrt(2 * D)`.
        species: The name or names of those that it changes; all unless given.

    Examples:
        >>> model = rw.AgentModel(None, [rw.agents.Flow({"size": "1 - size"})], traits={"size": 0}, time_step=0.001)
        >>> round(rw.simulate(model, 1, [1], observe=rw.observe.Mean("grown", "size")).grown.item(), 3)  # 1 − 1/e
        0.632
    """

    drifts: Assignments = eqx.field(static=True)
    noise: Assignments = eqx.field(static=True)

    def __init__(
        self, drifts: AssignmentsLike = None, noise: AssignmentsLike = None, *, species: SpeciesLike = None
    ) -> None:
        self.drifts, self.noise = as_assignments("Flow.drifts", drifts), as_assignments("Flow.noise", noise)
        self.species = as_species("Flow.species", species)
        if not self.drifts and not self.noise:
            raise InputError('This Flow changes nothing. Give it drifts or noise, such as {"size": "growth * size"}.')

    def stated(self) -> Iterator[Stated]:
        yield from stated_each("drifts", self.drifts, Reads.AGENT)
        yield from stated_each("noise", self.noise, Reads.AGENT)


class Force(Mechanism):
    """Each neighbour within reach gives an agent a velocity along the line of their centres.

    Agents move by the sum of these once in each `time_step` of the model. Two at the very same place part in a random
    direction. It needs a domain.

    Args:
        formula: The velocity, of which a positive one repels. `r` is the distance, and `other(f)` is the neighbour's f.
        reach: The distance beyond which there is no force: a number above 0.
        partner: The name or names of the species that exert it; all unless given.
        species: The name or names of those that it moves; all unless given.

    Examples:
        Two soft cells part until they only touch:

        >>> model = rw.AgentModel(rw.Domain(x=(-5, 5)), [rw.agents.Force("2 - r", reach=2)], time_step=0.01)
        >>> runs = rw.simulate(model, rw.Positions([-0.5, 0.5]), [10], observe=rw.observe.Mean("half", "abs(x)"))
        >>> round(runs.half.item(), 3)
        1.0
    """

    formula: Formula = eqx.field(static=True)
    reach: float = eqx.field(static=True)
    partner: tuple[str, ...] | None = eqx.field(static=True)

    naming = ("species", "partner")

    def __init__(
        self, formula: FormulaLike, reach: float, *, partner: SpeciesLike = None, species: SpeciesLike = None
    ) -> None:
        self.formula, self.reach = as_formula("Force.formula", formula), positive_number("Force.reach", reach)
        self.partner, self.species = as_species("Force.partner", partner), as_species("Force.species", species)

    def stated(self) -> Iterator[Stated]:
        # It may read the agent, its neighbour and their distance, but no crowd, which is itself a sum over neighbours.
        yield Stated("formula", self.formula, Reads.AGENT & ~Reads.CROWDS | Reads.NEIGHBOUR)


class When(Mechanism):
    """Variables are set at the very moment when a condition becomes true, or at time 0 if it holds then.

    It acts again only after the condition has been false. If several act at one moment, all read the state before it,
    and the last has the last word. Any that they make true then follow.

    Args:
        condition: A formula of the whole realisation: of parameters, variables, `t`, `population` and `count(...)`.
        variables: New values of some of the model's variables. They may draw.

    Examples:
        A dose that ends when half of the agents are left:

        >>> stop = rw.agents.When("population <= 50", {"dose": 0})
        >>> model = rw.AgentModel(None, [rw.agents.Death("dose"), stop], variables={"dose": 1})
        >>> rw.simulate(model, 100, [20]).population.item()
        50.0
    """

    condition: Formula = eqx.field(static=True)
    variables: Assignments = eqx.field(static=True)

    def __init__(self, condition: FormulaLike, variables: AssignmentsLike) -> None:
        self.condition, self.species = as_formula("When.condition", condition), None
        self.variables = as_assignments("When.variables", variables)
        if not self.variables:
            raise InputError('This When sets nothing. Give it variables, such as {"dose": 1}.')

    def stated(self) -> Iterator[Stated]:
        yield Stated("condition", self.condition, Reads.REALISATION)
        yield from stated_each("variables", self.variables, Reads.REALISATION | Reads.DRAWS)
