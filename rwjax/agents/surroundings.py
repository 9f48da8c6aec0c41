"""What the agents of an `AgentModel` sense: crowds of others, and substances.

Each lists its formulas in `stated`, with the flags `Reads` for the kinds of name that a formula may use there. The
fields in `unscheduled` cannot change with time by a schedule.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from ..core.domain import AXES, Domain
from ..core.errors import InputError, choice, whole_number
from ..core.parameters import Parametrised, as_tuple
from ..core.types import Values
from ..formulas.formula import Formula, FormulaLike, as_formula
from ..space.boxes.kernels import Kernel
from ..space.sites.fields import Field
from .vocabulary import Assignments, Reads, SpeciesLike, Stated, as_species, stated_each

_ENDS = ("low", "high")
_EVERY_SIDE = "all"
_SIDES = (_EVERY_SIDE, *AXES, *(f"{axis}_{end}" for axis in AXES for end in _ENDS))


class Crowd(Parametrised):
    """A sum over the *other* agents: of kernel(distance) × `weight`.

    A kernel integrates to 1, so with the weight 1 a crowd is a local density. Formulas read a crowd by its name in the
    model, and its gradient as `d_dx(NAME)`.

    Args:
        kernel: Such as [`Gaussian`][rwjax.points.Gaussian]. Without one, each agent within `radius` counts once on a
            lattice, and each other agent elsewhere.
        species: The name or names of those that count; all unless given.
        weight: A formula, which cannot read crowds. A plain name is that of the agent whose crowd it is, and
            `other(f)` is the neighbour's f. `r` is their distance, unless the model has a name `r` of its own.
        radius: On a lattice and without a kernel, how many steps away a neighbour may be.

    Examples:
        The mean number of occupied nearest sites, on a full line of four:

        >>> model = rw.AgentModel(rw.Lattice(4), [], crowds={"touching": rw.agents.Crowd()})
        >>> rw.simulate(model, rw.Block(), [0], observe=rw.observe.Mean("contacts", "touching")).contacts.item()
        1.5
    """

    kernel: Kernel | None
    species: tuple[str, ...] | None = eqx.field(static=True)
    weight: Formula = eqx.field(static=True)
    radius: int = eqx.field(static=True)

    unscheduled: ClassVar[tuple[str, ...]] = ("kernel",)

    def __init__(
        self, kernel: Kernel | None = None, *, species: SpeciesLike = None, weight: FormulaLike = 1, radius: int = 1
    ) -> None:
        if not isinstance(kernel, Kernel | None):
            raise InputError(f"Crowd.kernel must be a kernel, such as rw.points.Gaussian(2.0), not {kernel!r}.")
        self.kernel, self.species = kernel, as_species("Crowd.species", species)
        self.weight, self.radius = as_formula("Crowd.weight", weight), whole_number("Crowd.radius", radius, 1)

    def stated(self) -> Iterator[Stated]:
        yield Stated("weight", self.weight, Reads.AGENT & ~Reads.CROWDS | Reads.NEIGHBOUR)


class Substance(Parametrised):
    """A field f that diffuses and reacts, and that agents make or use up.

        ∂f/∂t = diffusivity ∇²f + reaction + Σᵢ source δ(x − xᵢ)

    It has one value in each site of a lattice, or in each of some equal cells of a domain. It advances once in each
    `time_step` of the model, is stable at any step, and never falls below 0.

    Args:
        start: f at time 0, at least 0: a formula of parameters and coordinates, an array, or a [`Field`][rwjax.Field].
        diffusivity: In length² for each unit of time: a formula of the whole realisation.
        reaction: A formula of the place. It may read this field and the others.
        source: What one agent adds in unit time: a formula of the agent. A negative one is an uptake. It is an amount,
            and is divided by the volume of the agent's site or cell.
        cells: In a domain, the number of cells along each axis, or one number for all. By default those of an array
            that is the start, and otherwise 50, or 25 in three dimensions.
        sides: A value at which every side that is not periodic is held, or a dict of values by "x", "x_low", "x_high"
            and so on. Other sides follow the space: nothing passes a wall, and an absorbing side is held at 0. On a
            lattice the value is that of a site just beyond the side.
        species: The name or names of those whose `source` counts; all unless given.

    Examples:
        Ten agents secrete what decays, until the two balance:

        >>> signal = rw.agents.Substance(0, reaction="-0.5 * signal", source=1)
        >>> model = rw.AgentModel(None, [], fields={"signal": signal}, time_step=0.1)
        >>> round(rw.simulate(model, 10, [50]).signal.item(), 3)
        20.0
    """

    start: Formula | Field
    diffusivity: Formula = eqx.field(static=True)
    reaction: Formula | None = eqx.field(static=True)
    source: Formula | None = eqx.field(static=True)
    cells: tuple[int, ...] | None = eqx.field(static=True)
    sides: Assignments = eqx.field(static=True)
    species: tuple[str, ...] | None = eqx.field(static=True)

    unscheduled: ClassVar[tuple[str, ...]] = ("start",)

    def __init__(
        self,
        start: FormulaLike | Values | Sequence[object] | Field = 0.0,
        diffusivity: FormulaLike = 0.0,
        *,
        reaction: FormulaLike | None = None,
        source: FormulaLike | None = None,
        cells: int | Sequence[int] | None = None,
        sides: FormulaLike | Mapping[str, FormulaLike] | None = None,
        species: SpeciesLike = None,
    ) -> None:
        if isinstance(start, list | tuple) or (isinstance(start, np.ndarray | Array) and start.ndim):
            start = Field(start)  # An array of values in space, rather than one number.
        self.start = start if isinstance(start, Field) else as_formula("Substance.start", start)
        self.diffusivity = as_formula("Substance.diffusivity", diffusivity)
        self.reaction = None if reaction is None else as_formula("Substance.reaction", reaction)
        self.source = None if source is None else as_formula("Substance.source", source)
        self.cells = None if cells is None else tuple(whole_number("Substance.cells", n, 1) for n in as_tuple(cells))
        if sides is None:
            sides = {}
        by_side = sides if isinstance(sides, Mapping) else {_EVERY_SIDE: sides}
        self.sides = tuple((choice("side", k, _SIDES), as_formula("Substance.sides", v)) for k, v in by_side.items())
        self.species = as_species("Substance.species", species)

    def held_sides(self, domain: Domain) -> dict[tuple[int, int], str]:
        """For each side that is held at a value, by (axis, end), the name under which `sides` gives that value.

        The end is 0 for low and 1 for high. "x_low" overrides "x", and "x" overrides "all".
        """
        given, held = dict(self.sides), {}
        overriding: dict[str, list[str]] = {}
        for k, axis in enumerate(domain.axes):
            for end, word in enumerate(_ENDS):
                names = [name for name in (_EVERY_SIDE, axis, f"{axis}_{word}") if name in given]
                if names and not domain.periodic[k]:
                    held[k, end] = names[-1]
                    for name in names[:-1]:
                        overriding.setdefault(name, []).append(names[-1])
        for name in (name for name in given if name not in held.values()):
            if name in overriding:
                others = " and ".join(map(repr, dict.fromkeys(overriding[name])))
                raise InputError(
                    f"Substance.sides has {name!r}, which is overridden on every side by {others}. Remove it."
                )
            raise InputError(
                f"Substance.sides has {name!r}, which holds no side that exists and is not periodic. Remove it."
            )
        return held

    def stated(self) -> Iterator[Stated]:
        if isinstance(self.start, Formula):
            yield Stated("start", self.start, Reads.VARIABLES | Reads.PLACE | Reads.DRAWS)
        yield Stated("diffusivity", self.diffusivity, Reads.REALISATION)
        yield from stated_each("sides", self.sides, Reads.REALISATION)
        if self.reaction is not None:
            yield Stated("reaction", self.reaction, Reads.REALISATION | Reads.PLACE)
        if self.source is not None:
            yield Stated("source", self.source, Reads.AGENT)
