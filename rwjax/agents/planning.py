"""Binding a model to a start: its habitat, the tables of its crowds, and the grids of its fields.

A *habitat* stores the agents, each in a *slot* of some arrays, the *columns*. A *crowd* is a sum over an agent's
neighbours, and its *reach* has the tables that find them. A `Scatter` is one part of a start in a box. All of this file
is NumPy on the host, before a run. The sizes that are chosen here are a matter of speed, and storage grows if it fills.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..core.domain import Domain
from ..core.errors import InputError, whole_number
from ..core.parameters import as_tuple, with_parameters
from ..ensemble.options import Options
from ..formulas.formula import Formula
from ..space.boxes.cells import power_of_two, stencil
from ..space.boxes.kernels import Kernel
from ..space.boxes.sizing import cheapest_cells, slots_for
from ..space.boxes.starts import Scatter, scatters
from ..space.sites.arrays import called, fitted
from ..space.sites.fields import Field
from ..space.sites.geometry import Lattice
from ..space.sites.placement import Placement
from ..space.sites.starts import sites_at
from ..starts import Positions, Start, StartLike, Uniform, by_species, named_starts
from .channels import Channels
from .continuous import Force
from .flows import changing
from .grids import Grid, Medium, Raster
from .habitats.base import Columns, Habitat, Reach, trait_column, unknown_trait
from .habitats.box import Box, CellReach
from .habitats.mixed import UNIT_BOX, Everyone, Mixed
from .habitats.sites import SiteReach, Sites
from .mechanisms import Birth
from .statement import AgentStart, Statement, key_of
from .surroundings import Substance
from .world import Needs, Watch, World

# A population with births gets room to grow by this factor, since more room means a new compilation.
_ROOM = 16
# That room is at least so many slots, which cost next to nothing. Beyond the second number it is only twice the start.
_LEAST_ROOM, _MOST_ROOM = 2**13, 2**20
# Small starts all get so many slots, so that they share one compilation.
_FEWEST_SLOTS = 64
# The cells of a cell list are chosen for a population that has grown by this factor, if it has births.
_TYPICAL_GROWTH = 8
# However few the agents are, a cell list may have so many cells.
_SPARE_CELLS = 2**16
# A cell has room for twice the agents that the fullest is expected to hold, and so many more for chance.
_SPARE_DEPTH = 8
# A force, or a watched crowd, is taken to be summed so many times for each event.
_OFTEN = 10
# The time that a sum takes for each cell, and for each agent in it, where a trial takes 1.
_VISIT, _CANDIDATE = 0.8, 0.2
# In the same unit, the time for each cell when the agents are lined up for a force.
_LINING = 0.02
# Along each axis, by the number of dimensions: the cells of a substance, and those of a Field that is a function.
_SUBSTANCE_CELLS, _FUNCTION_CELLS = {1: 50, 2: 50, 3: 25}, {1: 4096, 2: 512, 3: 64}


def world_for(model: Statement, start: AgentStart, options: Options, watches: tuple[Watch, ...]) -> World:
    """All that a run of a model from a start needs. `watches` are its FirstTime observables."""
    channels = Channels.of(model)
    needs = Needs(model, channels)
    columns = needs.columns(options.tracked)
    if isinstance(model.space, Lattice):
        habitat: Habitat = _sites(model, model.space, _placed(model, start), columns)
    elif model.space is None:
        parts = scatters(_counts(model, start), model.species, UNIT_BOX)
        habitat = Mixed(columns, _capacity(model, slots_for(parts)), parts)
    else:
        habitat = _box(model, model.space, _placed(model, start), columns, needs)
    fields = {name: _field(model, name, field) for name, field in model.fields.items()}
    return World(model, channels, habitat, reaches_in(model, habitat), fields, options.planned(), watches)


def _placed(model: Statement, start: AgentStart) -> StartLike:
    """The start of a model that has a space, which cannot be a number alone."""
    parts: Mapping[str, object] = named_starts(start, model.species, "Uniform(count=100)")
    if any(isinstance(part, numbers.Real) for part in parts.values()):
        raise InputError("A number alone starts a well-mixed population. Give places, such as Uniform(count=100).")
    return cast(StartLike, start)


def _counts(model: Statement, start: AgentStart) -> StartLike:
    """The start of a well-mixed population, as one in a box of volume 1."""

    def as_start(part: object) -> Start:
        if isinstance(part, Start) and not isinstance(part, Uniform):
            raise InputError(f"A well-mixed population has no places for a {type(part).__name__}. Give a count.")
        return part if isinstance(part, Uniform) else Uniform(count=whole_number("A well-mixed start", part))

    return {name: [*map(as_start, as_tuple(own))] for name, own in named_starts(start, model.species, "100").items()}


def _capacity(model: Statement, slots: int) -> int:
    """The slots to provide for agents, if the start needs so many."""
    room = min(max(_ROOM * slots, _LEAST_ROOM), max(_MOST_ROOM, 2 * slots)) if model.numbered(Birth) else 0
    return power_of_two(max(room, slots + 2, _FEWEST_SLOTS))


def _given_traits(model: Statement, start: StartLike, domain: Domain) -> tuple[list[Positions], dict[str, np.ndarray]]:
    """The parts of a start that are `Positions`, and the columns that they give, which are NaN where one does not."""
    parts = [part for own in by_species(start, model.species, domain) for part in own if isinstance(part, Positions)]
    names, traits = sorted({name for part in parts for name in part.traits or ()}), list(dict(model.traits))
    for name in (name for name in names if name not in traits):
        raise unknown_trait(name, traits)

    def column(part: Positions, name: str) -> np.ndarray:
        return (part.traits or {}).get(name, np.full(len(part.points), np.nan))

    return parts, {trait_column(name): np.concatenate([column(part, name) for part in parts]) for name in names}


class _OnLattice(NamedTuple):
    lattice: Lattice
    species: tuple[str, ...]
    exclusion: bool = True


def _sites(model: Statement, lattice: Lattice, start: StartLike, columns: Columns) -> Sites:
    """The habitat on a lattice. Any traits that the start gives are stored by site, for its agents to pick up."""
    grows, tight = bool(model.numbered(Birth)), bool(model.substances)
    placement = Placement.of(_OnLattice(lattice, model.species), start, grows, tight=tight)
    parts, given = _given_traits(model, start, lattice.domain)
    by_cell = {name: np.full(placement.storage.size, np.nan) for name in given}
    for name, values in given.items():
        points = np.concatenate([np.reshape(part.points, (-1, lattice.ndim)) for part in parts])
        by_cell[name][placement.storage.cell(sites_at(points, lattice))] = values
    return Sites(columns, placement.slots, placement, bool(model.all_crowds()), {**by_cell})


def _reaching(model: Statement) -> dict[str, Kernel | float]:
    """The kernel of each crowd that has one, and the reach of each force."""
    kernels = {name: crowd.kernel for name, crowd in model.all_crowds().items() if crowd.kernel is not None}
    return {**kernels, **{key_of(k): force.reach for k, force in model.numbered(Force).items()}}


def _box(model: Statement, domain: Domain, start: StartLike, columns: Columns, needs: Needs) -> Box:
    """The habitat in a domain, with a cell list of some `cells` that each have room for `depth` agents.

    A grid of one cell needs no list, and `cells` is then 0. The number in the fullest cell bounds a crowd with a
    kernel, so it is kept exact as agents leave, unless coordinates flow and all agents are filed anew at each step.
    """
    # The agents whose traits are given come first in every realisation, since no slot before theirs is left unused.
    listed = [part for own in by_species(start, model.species, domain) for part in own]
    pairs = list(zip(listed, scatters(start, model.species, domain), strict=True))
    pairs.sort(key=lambda pair: not isinstance(pair[0], Positions))
    parts = tuple(scatter for _, scatter in pairs)
    capacity = _capacity(model, slots_for(parts))
    shape, fullest = _cells(model, domain, parts, needs)
    cells = power_of_two(math.prod(shape) + 1) if math.prod(shape) > 1 else 0
    depth = min(power_of_two(2 * fullest + _SPARE_DEPTH), capacity) if cells else 1
    has_kernels = any(crowd.kernel is not None for crowd in model.all_crowds().values())
    counts_fullest = has_kernels and not set(domain.axes) & set(changing(model))
    given = _given_traits(model, start, domain)[1]
    return Box(columns, capacity, domain, cells, depth, counts_fullest, np.array(shape, np.uint32), parts, {**given})


def _cells(model: Statement, domain: Domain, parts: Sequence[Scatter], needs: Needs) -> tuple[tuple[int, ...], float]:
    """The number of cells along each axis with which a run should be quickest, and the agents in the fullest.

    Rates are not known before a run, so each crowd is taken to matter as much as the rest. A *trial* is one proposal of
    an event. For a crowd in `needs.paired`, a trial proposes one neighbour from the `stencil`, which is the cells
    within reach. Any other crowd is summed: when it is read or, if it is `watched`, whenever a neighbour changes.
    """
    reaching, grows = _reaching(model), bool(model.numbered(Birth))
    reaches = {name: float(own.reach if isinstance(own, Kernel) else own) for name, own in reaching.items()}
    agents = max(float(sum(part.expected for part in parts)), 1.0) * (_TYPICAL_GROWTH if grows else 1)

    # Only a rate's multiples of a crowd go by pairs. Any other mention of it is a sum, as an observable's may be.
    rates = {f"{key_of(channel.number)}.rate" for channel in needs.channels.each}
    summed = needs.summed.union(*(stated.tree.names for stated in model.stated() if stated.key not in rates))

    def work(shape: tuple[int, ...], mean: float, fullest: float) -> float:
        """The time for one event, in trials, if cells of this shape hold so many agents on average and at most."""
        total, density = 1.0, mean * math.prod(shape) / domain.volume
        for name, own in reaching.items():
            if name in needs.paired and isinstance(own, Kernel):
                distances = stencil(domain, shape, reaches[name]).distances
                largest = own.height(domain.ndim) * np.exp(own.log_ceiling(distances / own.scale))
                # The trials for each neighbour that is kept, since all cells are tried as if they were the fullest.
                total += fullest * float(largest.sum()) / density
            if name in summed or name not in needs.paired:
                # The cells that a sum visits along each axis.
                spans = np.minimum(shape, 2 * reaches[name] * np.array(shape) / domain.size + 1)
                if isinstance(own, Kernel):
                    total += (_OFTEN if name in needs.watched else 1) * spans.prod() * (_VISIT + mean * _CANDIDATE)
                else:  # A force takes each pair once, and a row of cells in one visit.
                    pairs = spans[:-1].prod() * _VISIT + spans.prod() * mean * _CANDIDATE / 2
                    total += _OFTEN * (pairs + math.prod(shape) / agents * _LINING)
        return total

    reach = max(reaches.values(), default=0.0)
    # Ever finer grids are tried, and that with the least `work` is taken.
    return cheapest_cells(domain, agents, parts, reach, work, _SPARE_CELLS)


def reaches_in(model: Statement, habitat: Habitat) -> dict[str, Reach]:
    """For each crowd, Meet and Force, the tables by which its neighbours are found in this habitat."""
    crowds = model.all_crowds()
    if isinstance(habitat, Sites):
        keys = {name: f"crowds.{name}" if name in model.crowds else name for name in crowds}
        return {name: SiteReach.of(crowd, habitat.lattice, keys[name]) for name, crowd in crowds.items()}
    reaches: dict[str, Reach] = dict.fromkeys(crowds, Everyone())
    if isinstance(habitat, Box):
        reaches |= {k: CellReach.of(own, habitat.domain, habitat.shape.tolist()) for k, own in _reaching(model).items()}
    return reaches


def _field(model: Statement, name: str, field: Field | Substance) -> Raster | Medium:
    """A fixed field as a `Raster`, or a substance as a `Medium` with its values at time 0."""
    if isinstance(field, Field):
        return Raster.of(*_on_grid(model, f"fields.{name}", field, None))
    key, held = f"fields.{name}.start", {} if model.box is None else field.held_sides(model.box)
    # One number of cells stands for every axis.
    cells = field.cells and field.cells * (model.ndim // len(field.cells))
    if isinstance(field.start, Formula):
        shape = cells or (_SUBSTANCE_CELLS.get(model.ndim, 1),) * model.ndim
        return Medium.of(Grid.of(model.space, shape, tight=True), None, held)
    grid, values = _on_grid(model, key, field.start, cells, _SUBSTANCE_CELLS)
    if (values * field.start.scale).min() < 0:
        raise InputError(f"{key} must be at least 0 everywhere. Mend its negative values.")
    return Medium.of(grid, values, held)


def _on_grid(
    model: Statement, key: str, field: Field, cells: Sequence[int] | None, usual: Mapping[int, int] = _FUNCTION_CELLS
) -> tuple[Grid, np.ndarray]:
    """A grid for a Field, with these `cells` if they are given, and its values there before its scale.

    A lattice's grid is its sites. In a domain an array keeps its own cells, and a function has the `usual` number.
    `key` names the field in an error. The field's `at` says at which end of a jump a lattice model reads it.
    """
    # A `tight` grid has no spare cells. On a lattice it must be as `_sites` chose, so that a site has one index.
    space, tight = model.space, bool(model.substances)
    if space is None:
        raise InputError(f"{key} is a Field, but a well-mixed population has no places. Use a number or a parameter.")
    if field.at != "departure":
        raise InputError(
            f"{key} is to be read at {field.at!r}, but formulas say where they read. Use weight or accept."
        )
    if isinstance(space, Lattice):
        grid, values = Grid.of(space, (), tight), np.asarray(with_parameters(field, {"scale": 1.0}).on(space, key))
    elif field.values is None:
        assert field.function is not None
        grid = Grid.of(space, cells or (usual[space.ndim],) * space.ndim, tight)
        values = called(key, field.function, np.ix_(*grid.centres))
    else:
        if field.values.ndim > space.ndim:
            raise InputError(f"{key} has {field.values.ndim} axes, but the domain has {space.ndim}. Give x first.")
        values = np.reshape(field.values, field.values.shape + (1,) * (space.ndim - field.values.ndim))
        grid = Grid.of(space, cells or values.shape, tight)
        if any(n % m for m, n in zip(values.shape, grid.shape, strict=True)):
            raise InputError(
                f"{key} has the shape {values.shape}, which does not divide the cells {grid.shape}. Match them."
            )
        # Each value is repeated over its block of cells.
        values = np.asarray(fitted(key, values, grid.shape))
    if not np.isfinite(values).all():
        raise InputError(f"{key} must be finite everywhere. Fill in its missing values, as with np.nan_to_num.")
    return grid, np.broadcast_to(values, grid.shape)
