"""What the names of a formula are worth in an equation: arrays over traits and space.

Every array has the axes (counts of neighbours, values of draws, partner's traits, *own traits, *space), with length 1
wherever nothing varies. So a formula is worked out once, by broadcasting.

A *crowd* is a weighted sum over an agent's neighbours, its *partners*. A *field* is fixed, or else is a substance that
the equation solves for.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.domain import AXES
from ...core.schedule import Schedule, stages_of
from ...core.trees import replaced
from ...core.types import Numeric, Values
from ...formulas.evaluation import evaluate, exactly
from ...formulas.nodes import DRAWS, GRADIENTS, Node
from ...space.sites.fields import Field
from ...space.sites.geometry import Lattice
from ...space.sites.thin import share_of_steps
from ..channels import crowd_of
from ..mechanisms import Jump
from ..statement import Statement, key_of
from ..vocabulary import JUMPS
from .cells import Cells
from .counts import Counts, sites_within
from .draws import IN_AN_EVENT, Quadrature
from .structure import AGE, Structure
from .traits import COUNT, DRAW, PARTNER, Traits


class State(NamedTuple):
    """All that an equation solves for. What its model does not need is empty."""

    agents: tuple[Array, ...]  # each species' density at each node of the traits
    substances: dict[str, Array]
    variables: dict[str, Array]  # those that a When sets
    records: dict[str, Array]  # the time, how much has met the ends of the traits' ranges, and what conditions did


class Setting(eqx.Module):
    """A model on its grids.

    Attributes:
        cells: None for a well-mixed population.
        rasters: Each fixed field on the cells, before its scale.
        spectra: The Fourier transforms of the kernels of crowds and of Meets, and of jumps by the stages of a schedule.
        constants: The traits and the variables that never change.
    """

    model: Statement
    structure: Structure = eqx.field(static=True)
    traits: Traits
    cells: Cells | None
    rasters: dict[str, Values]
    spectra: dict[str, Array]
    constants: dict[str, Numeric]

    def at(self, t: Array) -> Statement:
        """The model with the values that its schedules have at a time."""

        def value(schedule: Schedule) -> Array:
            return jnp.stack(schedule.values)[(t >= jnp.asarray(schedule.times[1:], t.dtype)).sum()]

        return replaced(self.model, Schedule, value)


class Moment:
    """A state at a time, with what all formulas share."""

    def __init__(self, setting: Setting, t: Array, state: State) -> None:
        self.setting, self.t, self.state, self.model = setting, t, state, setting.at(t)
        self.structure, self.traits, self.kinds = setting.structure, setting.traits, setting.model.vocabulary.kinds
        self.crowds = setting.model.all_crowds()
        # Each species' density, whatever its traits.
        self.totals = [self.traits.total(density) for density in state.agents]
        self.everyone = self.summed(self.totals, None)
        self.agents_in_a_cell = 1.0 if setting.cells is None else setting.cells.agents_in_a_cell

    @property
    def cells(self) -> Cells:
        assert self.setting.cells is not None
        return self.setting.cells

    @property
    def vacancy(self) -> Numeric:
        """The chance that a jump finds an empty site."""
        lattice = self.model.space
        return share_of_steps(lattice) * (1 - self.everyone) if isinstance(lattice, Lattice) else 1.0

    def outside_obstacles(self, values: Array) -> Array:
        """The values, with 0 on any obstacles."""
        is_open = None if self.setting.cells is None else self.cells.open
        return values if is_open is None else jnp.where(self.traits.in_space(is_open), values, 0)

    def among(self, names: Sequence[str] | None) -> list[int]:
        """The indices of some species, or with None of all."""
        return [k for k, name in enumerate(self.model.species) if names is None or name in names]

    def summed(self, densities: Sequence[Array], names: Sequence[str] | None) -> Array:
        """The sum of the densities of some species."""
        first, *rest = (densities[k] for k in self.among(names))
        return sum(rest, first)

    def census(self, names: Sequence[str] | None) -> Array:
        return self.agents_in_a_cell * self.summed(self.totals, names).sum()

    def gathered(self, crowd: str, density: Array) -> Array:
        """The sum over the agents of some density, each with its strength in a crowd."""
        if crowd in self.setting.spectra:
            return self.cells.convolved(self.setting.spectra[crowd], density)
        if isinstance(lattice := self.model.space, Lattice):
            return sites_within(lattice, self.crowds[crowd].radius) * density
        return self.agents_in_a_cell * density.sum(tuple(range(-self.traits.ndim, 0)), keepdims=True)

    def scattered(self, number: int, leaving: Array) -> Array:
        """The density of agents where the jumps of one mechanism land, from that at the places which they leave."""
        changes = [stage.begins for stage in stages_of(cast(Jump, self.setting.model.mechanisms[number]).law)]
        stage = (self.t >= jnp.asarray(changes[1:], self.t.dtype)).sum()
        return self.cells.convolved(self.setting.spectra[key_of(number)][stage], leaving, folded=True)

    def partners(self, crowd: str, by_traits: bool) -> Array:
        """The kernel's sum over a crowd's species: for all together, or `by_traits` along the partners' axis."""
        each = [self.traits.as_partners(own) for own in self.state.agents] if by_traits else self.totals
        return self.gathered(crowd, self.summed(each, self.crowds[crowd].species))

    def reader(self) -> "Reader":
        return Reader(self, self.traits.own())


@dataclasses.dataclass(frozen=True)
class Reader:
    """It works out formulas for agents with all values of their traits, in all cells.

    Attributes:
        names: The values of the traits, and of any other names that the moment does not give.
        counts: The numbers of neighbours on a lattice, before their weights.
        toward: The axis and the way of a jump to the next cell, if places are to be read there.
        draw: It gives the values of a draw.
    """

    moment: Moment
    names: Mapping[str, Numeric]
    counts: Mapping[str, Numeric] = dataclasses.field(default_factory=dict)
    toward: tuple[int, int] | None = None
    draw: Callable[[Node, Callable[[Node], Numeric]], Numeric] | None = None

    def __call__(self, tree: Node) -> Array:
        """The value of a formula, with all axes."""
        value = exactly(evaluate(tree, self._read))
        return self.moment.traits.in_space(jnp.asarray(value, float))

    def given(self, names: Mapping[str, Numeric]) -> Self:
        return dataclasses.replace(self, names={**self.names, **names})

    def counting(self, counts: Counts) -> Self:
        """A reader for each of the ways to fill the sites nearby."""
        along = functools.partial(self.moment.traits.along, COUNT)
        return dataclasses.replace(self, counts={name: along(own) for name, own in counts.numbers.items()})

    def averaged(self, tree: Node) -> Array:
        """The mean of a formula over the numbers of an agent's neighbours."""
        counts = Counts(self.moment.model, [tree])
        return (self.counting(counts)(tree) * counts.chances(self.moment.totals)).sum(COUNT, keepdims=True)

    def drawn(self, trees: Mapping[str, Node], in_turn: bool = False, points: dict[int, int] = IN_AN_EVENT) -> "Drawn":
        """The values of some formulas that may draw. If `in_turn`, each can read those before it by their names."""
        rule = Quadrature(list(trees.values()), lambda index: np.asarray(self.moment.traits.along(DRAW, index)), points)
        values: dict[str, Numeric] = {}
        for k, (name, tree) in enumerate(trees.items()):
            reader = self.given(values) if in_turn else self
            values[name] = dataclasses.replace(reader, draw=functools.partial(rule.values, k))(tree)
        return Drawn(values, rule.weights)

    def at_the_end(self, toward: tuple[int, int] | None = None) -> Self:
        """A reader for the end of a jump: to the next cell, or else one too short to change anything."""
        steps = dict.fromkeys(JUMPS, 0.0)
        if toward is not None:
            axis, way = toward
            steps[JUMPS[axis]] = way * self.moment.cells.grid.spacing[axis]
        jumps = {name: step for name, step in steps.items() if self.moment.kinds.get(name) == "jump"}
        return dataclasses.replace(self.given(jumps), toward=toward)

    def _read(self, node: Node) -> Numeric:
        """The value of one node that arithmetic cannot give: a name, a gradient, a count, a draw, `other` or `here`.

        `other(f)` is the partner's f, and `here(f)` is f at the origin of a jump, where `at_the_end()` without an
        argument reads. A value at a jump's destination is read from the next cell, by `shifted`.
        """
        moment = self.moment
        if node.op == "other":
            return self.given(moment.traits.of_partners())(node.args[0])
        if node.op == "here":
            return self.at_the_end()(node.args[0])
        if node.op in DRAWS:
            assert self.draw is not None
            return self.draw(node, self)
        if node.op == "count":
            return moment.census([str(node.label)])
        # Any other node is a name, or the gradient of one. `crowd_of` gives that name, whether or not it is a crowd's.
        name = crowd_of(node)
        if moment.kinds[name] not in ("axis", "field", "crowd"):
            return self._number(name)
        if self.toward is None:
            return self._at_the_place(node)
        return moment.cells.shifted(self.at_the_end()._at_the_place(node), *self.toward)

    def _number(self, name: str) -> Numeric:
        """The value of a name that does not depend on the place."""
        moment = self.moment
        for known in (self.names, moment.state.variables, moment.setting.constants, moment.model.parameters):
            if name in known:
                return jnp.asarray(known[name])
        if name == "population":
            return moment.census(None)
        # Age is no trait of the equation only if nobody is born.
        return moment.t if name in ("t", AGE) else np.float64(np.pi)

    def _at_the_place(self, node: Node) -> Numeric:
        """The value of a coordinate, a field or a crowd in each cell, or the gradient of a field or a crowd."""
        moment, name = self.moment, crowd_of(node)  # The node's own name, or that within its gradient.

        def read(values: Array) -> Array:
            """The values, or their slope if that is what the node asks for."""
            return moment.cells.slope(values, GRADIENTS.index(node.op)) if node.op in GRADIENTS else values

        if moment.kinds[name] == "axis":
            # `in_space` adds the leading axes. `names` may hold other points than the centres, as for a histogram.
            centres = moment.traits.in_space(moment.cells.grid.points()[AXES.index(name)])
            return self.names.get(name, centres)
        if isinstance(field := moment.model.fields.get(name), Field):
            return read(moment.traits.in_space(field.scale * moment.setting.rasters[name]))
        if field is not None:
            # The solver's error can leave a value just below 0, of which a formula might take the root.
            values = moment.state.substances[name]
            return read(jnp.where(values < 0, 0, values))
        weight = moment.crowds[name].weight.tree
        if name in self.counts:  # The neighbours on a lattice, which have no gradient.
            return self(weight) * self.counts[name]
        # A weight that reads `other` depends on the partner's traits, so those are kept apart until this sum.
        return (self(weight) * read(moment.partners(name, weight.uses("other")))).sum(PARTNER, keepdims=True)


class Drawn(NamedTuple):
    """The `values` of some formulas by name, for all values of their draws, which have the `weights`."""

    values: dict[str, Numeric]
    weights: Numeric
