"""`MeanField` and `Continuum`: the two equations of an agent model.

The `structure` says which traits an equation resolves, each on some *nodes* over a range. The option `ranges` is the
user's dict at first, and a `Planned` once `plan` has chosen all the ranges by trial solves.
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self, cast

import equinox as eqx
import jax
import numpy as np

from ...continuum import planning
from ...continuum.equation import Equation, Typeset
from ...core.errors import InputError
from ...core.memory import require_memory
from ...core.parameters import Range, as_tuple, is_traced
from ...core.schedule import at_time
from ...core.types import Keywords
from ...ensemble.process import Observable
from ...starts import StartLike
from ..observables import FirstTime, OfFormula
from ..statement import AgentStart, Statement
from ..vocabulary import Reads
from . import gauss, printing, ranges, refusals
from .binding import carrier_of, first_ranges, first_state, setting_of, space_of
from .gauss import GaussAxis
from .ranges import Planned
from .structure import Structure
from .system import AgentSystem, is_timed
from .traits import TraitAxis

# Copies of the state that a step holds, with the arrays of its terms.
_WORKING_COPIES = 100
_OF_SPACE = ("cells", "refine", "axes")


class _Solving(eqx.Module):
    """The methods that see a model with its schedules. Those of an `Equation` itself would see one stage at a time.

    A When may act at any moment of any stage, so the system follows the schedules itself.
    """

    model: Statement = eqx.field(metadata={"inline": True})
    observables: tuple[OfFormula, ...] = eqx.field(static=True)
    structure: Structure = eqx.field(static=True, repr=False)

    spatial: ClassVar[bool]

    def _has_gauss_nodes(self, options: Keywords) -> bool:
        """Either option asks for even cells."""
        is_open = options.get("ranges") is None and options.get("trait_cells") is None
        return is_open and gauss.suits(self.model, self.structure, self.observables)

    def _trait_axes(self, start: AgentStart, times: np.ndarray, options: Keywords) -> Sequence[TraitAxis | GaussAxis]:
        if self._has_gauss_nodes(options):
            return [GaussAxis.of(self.model, self.structure.traits[0], at_time(self.model, 0).parameters)]
        planned = options["ranges"]
        ends = planned.ranges if isinstance(planned, Planned) else self._first_ranges(start, times, options)
        return ranges.axes_of(self.structure, ends)

    def _system(self, start: AgentStart, times: np.ndarray, options: Keywords) -> AgentSystem:
        """The ODEs from a start, on the grids that the options describe, if those fit in memory."""
        model, structure, axes = self.model, self.structure, self._trait_axes(start, times, options)
        cells, densities, frame = space_of(model, structure, start, self._of_space(options))
        nodes = math.prod(axis.cells for axis in axes)
        pairs = any(stated.tree.uses("other") for stated in structure.formulas)
        # In bytes. A formula that reads a partner's traits has a value for each pair of nodes.
        needed = 8.0 * nodes * math.prod(densities.shape) * (_WORKING_COPIES + nodes * pairs)
        require_memory(needed, "The equation's grid", "Lower trait_cells, cells or refine.")
        setting = setting_of(model, structure, cells, axes)
        watches = tuple(own for own in self.observables if isinstance(own, FirstTime))
        state = first_state(setting, densities, watches)
        doubt = planned.doubt if isinstance(planned := options["ranges"], Planned) else 0.0
        return AgentSystem(setting, state, frame, self.observables, np.asarray(doubt))

    def _of_space(self, options: Keywords) -> Keywords:
        """The options of a PDE. A trait leaves no time for cells finer than those of the result."""
        own = {name: options.get(name) for name in _OF_SPACE}
        return own | {"refine": 1} if own["refine"] is None and self.structure.traits else own

    def _first_ranges(self, start: AgentStart, times: np.ndarray, options: Keywords) -> dict[str, ranges.Range]:
        """The range of each trait: the user's, or else a first guess from its values at time 0."""
        model, structure = self.model, self.structure
        # The `number` of even cells into which each trait's range is divided.
        number = ranges.cells_of(structure, options.get("trait_cells"))
        found = ranges.given_ranges(structure, options.get("ranges"), number)
        if not (missing := [name for name in structure.traits if name not in found]):
            return found
        if is_traced((self, start)):
            raise InputError(
                f"The range of {missing[0]} cannot be found under jit, vmap or grad. Give it, as in "
                f"ranges={{{missing[0]!r}: (0, 5)}}, and check it with solve."
            )
        # `ends` has each trait's least and largest value among the agents of the start.
        # `cells` is the grid in space, and `densities` has each species' density on it at time 0.
        cells, densities, _ = space_of(model, structure, start, self._of_space(options))
        # The setting, which is the model on that grid, has no axes for its traits yet.
        ends = jax.device_get(first_ranges(setting_of(model, structure, cells, ()), densities))
        for name in missing:
            found[name] = ranges.first_range(model, structure, name, [*map(float, ends[name])], times[-1], number)
        return found

    def plan(self, start: AgentStart, times: np.ndarray, variants: Sequence[Self], options: Keywords) -> Keywords:
        """Options that suit all the `variants`, such as a sweep's points: one grid, and a range for each trait.

        Each variant is this equation with other parameters. The `first` ranges cover the first guesses of all variants,
        and trial solves then adjust the `free` ones, which the user did not give. Gauss nodes need no range.
        """
        structure = self.structure
        if self.spatial:
            # The carrier is a PDE without terms in the model's space, so that the grid is chosen as for any PDE.
            carrier = carrier_of(self.model, structure)
            options = {**options, **planning.plan(carrier, cast(StartLike, start), [carrier], self._of_space(options))}
        if isinstance(given := options.get("ranges"), Planned) or self._has_gauss_nodes(options):
            return options
        each = [variant._first_ranges(start, times, options) for variant in variants]
        if not structure.traits:
            return {**options, "ranges": Planned({})}
        first = {name: ranges.covering(structure, name, [own[name] for own in each]) for name in structure.traits}
        free = [name for name in structure.traits if not (isinstance(given, Mapping) and name in given)]

        def systems(planned: Planned) -> list[AgentSystem]:
            return [variant._system(start, times, {**options, "ranges": planned}) for variant in variants]

        return {**options, "ranges": ranges.chosen(structure, first, free, systems, times)}


class _WithoutSpace(_Solving):
    spatial: ClassVar[bool] = False

    def discretise(
        self, start: AgentStart, times: np.ndarray, *, ranges: object = None, trait_cells: int | None = None
    ) -> AgentSystem:
        return self._system(start, times, {"ranges": ranges, "trait_cells": trait_cells})


class _InSpace(_Solving):
    spatial: ClassVar[bool] = True

    def discretise(
        self,
        start: AgentStart,
        times: np.ndarray,
        *,
        cells: int | Sequence[int] | None = None,
        refine: int | None = None,
        axes: Sequence[str] | None = None,
        ranges: object = None,
        trait_cells: int | None = None,
    ) -> AgentSystem:
        options = {"cells": cells, "refine": refine, "axes": axes, "ranges": ranges, "trait_cells": trait_cells}
        return self._system(start, times, options)


class AgentEquation(_Solving, Equation[AgentStart], Typeset):
    """An equation whose parameters are those of its model."""

    def __init__(self, model: Statement, observe: Observable | Sequence[Observable] = ()) -> None:
        """Work out what the equation must follow, and refuse a model or an observable for which there is none."""
        listed = as_tuple(observe)
        if not all(isinstance(observable, Observable) for observable in listed):
            raise InputError(f'observe takes observables, such as [rw.observe.Mean("m", "size")], not {observe!r}.')
        if self.spatial and model.space is None:
            raise InputError("A well-mixed population has no continuum limit in space. Use mean_field().")
        # Only the observables of a formula are kept. `stated` is that formula, and its `reads` what it may read.
        self.model, self.observables = model, tuple(own for own in listed if isinstance(own, OfFormula))
        for observable in self.observables:
            observable.check(model)
            stated = observable.stated(model.vocabulary)
            # A first time that does not read the whole realisation is a condition on one agent.
            if isinstance(observable, FirstTime) and stated.reads is not Reads.REALISATION:
                raise refusals.refusal(stated, "An equation has no single agent that could be the first.")
        names = ["population", "profile", "density", *model.substances, *(own.quantity for own in self.observables)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two results of the equation would be named {twice[0]!r}. Rename one.")
        self.structure = Structure.of(model, self.spatial, [own.stated(model.vocabulary) for own in self.observables])
        refusals.check(model, self.structure)

    @property
    def species(self) -> tuple[str, ...]:
        return self.model.species

    @property
    def timed(self) -> bool:
        return is_timed(self.model, self.structure)

    def range_of(self, name: str) -> Range:
        return self.model.range_of(name)

    def text(self, *, symbols: bool = False) -> str:
        """The equation as `print` shows it. With `symbols`, the values of the parameters are left out."""
        return printing.text(self.model, self.structure, symbols)

    def latex(self, *, symbols: bool = False) -> str:
        """The lines of `text` as one environment of LaTeX, for math mode."""
        return printing.latex(self.model, self.structure, symbols)


class MeanField(_WithoutSpace, AgentEquation):
    """The equation of an agent model without space."""

    __init__ = AgentEquation.__init__


class Continuum(_InSpace, AgentEquation):
    """The diffusion limit of an agent model."""

    __init__ = AgentEquation.__init__
