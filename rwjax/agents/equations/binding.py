"""Binding a model to a start: the cells, the fields on them, and the state at time 0.

The `structure` says what the equation follows: whether it is `spatial`, which `traits` it resolves on *nodes*, and
which `mechanisms` and `formulas` matter. A *crowd* is a sum of a kernel over neighbours. A `Carrier` stands for the
model where `planning` chooses a grid and reads a start.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum import planning
from ...continuum.grid import Grid, rebinned
from ...continuum.ode import Amounts, amount_of
from ...continuum.volumes import FiniteVolumes
from ...core.compiling import bounded_jit
from ...core.domain import AXES
from ...core.errors import InputError
from ...core.parameters import as_tuple, numpy_for
from ...core.schedule import at_time, stages_of
from ...core.types import Numeric, Values
from ...formulas.evaluation import value_of
from ...formulas.formula import Formula
from ...formulas.nodes import number
from ...space.boxes.kernels import Kernel
from ...space.sites.arrays import called
from ...space.sites.fields import Field
from ...space.sites.geometry import Lattice
from ...starts import Positions, StartLike, named_starts
from ..continuous import Flow, Force, When
from ..mechanisms import Jump
from ..observables import FirstTime
from ..statement import AgentStart, Statement, key_of
from ..vocabulary import JUMPS
from .cells import Carrier, Cells
from .conditions import NEVER, Conditions, conditions_of
from .draws import AT_FIRST
from .gauss import GaussAxis
from .reading import Drawn, Moment, Setting, State
from .refusals import ADVICE
from .structure import AGE, Structure
from .system import is_timed
from .traits import TraitAxis, Traits


class Space(NamedTuple):
    """The `cells`, each species' `densities` on them at time 0, and the `frame` of the results if space is resolved."""

    cells: Cells | None
    densities: Values
    frame: FiniteVolumes | None


def carrier_of(model: Statement, structure: Structure) -> Carrier:
    assert model.space is not None
    varying = [axis for axis in range(model.ndim) if structure.spatial and _varies_along(model, structure, axis)]
    return Carrier(model.space, model.species, tuple(varying))


def _varies_along(model: Statement, structure: Structure, axis: int) -> bool:
    """Whether the solution may come to vary along an axis, even if the start does not."""
    assert model.box is not None
    starts = [substance.start for substance in model.substances.values()]
    formulas = [own.formula for own in (*structure.formulas, *structure.first_values(model).values())]
    formulas += [start for start in starts if isinstance(start, Formula)]
    names = {name for formula in formulas for name in formula.tree.names}
    fields = [own for own in (*starts, *(model.fields.get(name) for name in names)) if isinstance(own, Field)]
    held = [side for substance in model.substances.values() for side, _ in substance.held_sides(model.box)]
    # It varies if a formula reads the coordinate, a side holds a substance, or a field or the obstacles vary.
    if AXES[axis] in names or axis in held or any(_field_varies(model, field, axis) for field in fields):
        return True
    # `open` marks the sites without obstacles, and has length 1 along an axis where that is constant.
    if isinstance(model.space, Lattice) and model.space.open.shape[axis] > 1:
        return True
    if model.box.periodic[axis]:
        return False
    # Beside a wall a crowd is thinner, and a drift piles agents up.
    # `JUMPS` are dx, dy and dz, by which a formula may favour one direction of a jump.
    has_kernel = any(model.all_crowds()[name].kernel is not None for name in _crowds_read(model, structure))
    return has_kernel or JUMPS[axis] in names or any(_drifts(model.mechanisms[k], axis) for k in structure.mechanisms)


def _drifts(mechanism: object, axis: int) -> bool:
    if isinstance(mechanism, Flow):
        return AXES[axis] in dict(mechanism.drifts)
    if isinstance(mechanism, Jump):
        return mechanism.bias is not None and mechanism.bias[axis].tree != number(0)
    return isinstance(mechanism, Force)


def _crowds_read(model: Statement, structure: Structure) -> list[str]:
    """The crowds that some formula names, and the partners of each Meet that matters."""
    names = {name for stated in structure.formulas for name in stated.tree.names}
    return [name for name in model.all_crowds() if name in names or name in map(key_of, structure.mechanisms)]


def _field_varies(model: Statement, field: Field, axis: int) -> bool:
    if field.values is not None:
        return axis < field.values.ndim and field.values.shape[axis] > 1
    assert model.space is not None
    grid = planning.output_grid(Carrier(model.space, model.species, ()), None)
    return bool(np.ptp(_raster("a Field", field, grid), axis).any())


def _raster(key: str, field: Field, grid: Grid) -> Values:
    """A field on the cells, before its scale."""
    if field.values is None:
        assert field.function is not None
        with jax.ensure_compile_time_eval():
            values: Values = called(key, field.function, grid.points())
    elif field.values.ndim > len(grid.shape):
        raise InputError(f"{key} has {field.values.ndim} axes, but the space has {len(grid.shape)}. Give x first.")
    else:
        values = rebinned(field.values, grid)
    return numpy_for(values).broadcast_to(values, grid.shape)


def space_of(model: Statement, structure: Structure, start: AgentStart, options: Mapping[str, object]) -> Space:
    """The cells of space, and each species' density on them at time 0.

    A mean field has one cell, with the start's mean density. For a PDE the `options` are the `cells` of the results'
    grid, the factor by which to `refine` that for the solver, and the `axes` to solve along.
    Kernels are sampled on the second grid of `Cells`, which has cells along every axis.
    """
    # `named_starts` gives the start by species. Its last argument is an example for its error message.
    if model.space is None:
        named = named_starts(cast(Amounts, start), model.species, "100")
        amounts = [amount_of(named.get(name, 0.0)) for name in model.species]
        return Space(None, numpy_for(amounts).stack(amounts), None)
    # An equation needs a trait's distribution, so a table of each agent's own value is refused if the trait is read.
    for part in (part for own in named_starts(start, model.species, "Block()").values() for part in as_tuple(own)):
        given = {*(part.traits or ())} if isinstance(part, Positions) else set()
        if read := given & {*structure.first_values(model), *structure.constant}:
            raise InputError(f"An equation cannot take {min(read)} from a table. Give it a formula. Or else: {ADVICE}")
    # A frame has the solver's `grid`, the results' grid `output`, the solved `axes`, and the `start` on its grid by
    # (species, *space).
    carrier = carrier_of(model, structure)
    if not structure.spatial:
        frame = planning.discretise(carrier, cast(StartLike, start), cells=None, refine=1, axes=None)
        one = Grid(carrier.domain, (1,) * model.ndim)
        densities = frame.start.mean(tuple(range(1, model.ndim + 1)), keepdims=True)
        return Space(Cells(carrier, one, frame.output, ()), densities, None)
    frame = planning.discretise(carrier, cast(StartLike, start), options["cells"], options["refine"], options["axes"])
    fine = Grid(carrier.domain, tuple(map(max, frame.grid.shape, frame.output.shape)))
    return Space(Cells(carrier, frame.grid, fine, frame.axes), frame.start, frame)


def setting_of(
    model: Statement, structure: Structure, cells: Cells | None, axes: Sequence[TraitAxis | GaussAxis]
) -> Setting:
    """A model on its cells and its traits' axes, with all that is worked out once: fields, kernels and constants.

    `rasters` has each fixed field, and each substance's start that is a Field, on the cells. `spectra` has the Fourier
    transform of each crowd's kernel, and of each jump's kernel with a row for each stage of its schedule.
    """
    first, rasters, spectra = at_time(model, 0), {}, {}
    if cells is not None:
        for name, field in first.fields.items():
            source = field if isinstance(field, Field) else field.start
            if isinstance(source, Field):
                # A mean field takes the mean of a substance's start, so a function is read in every cell.
                on = cells.grid if structure.spatial else cells.fine
                rasters[name] = rebinned(_raster(f"fields.{name}", source, on), cells.grid)
        kernels = {name: model.all_crowds()[name].kernel for name in _crowds_read(model, structure)}
        spectra = {name: _spectrum(cells, kernel) for name, kernel in kernels.items() if kernel is not None}
        for k in structure.mechanisms if cells.solved else ():
            # A jump `scatters` if it is a plain convolution: nothing steers it, and no side absorbs.
            if isinstance(jump := model.mechanisms[k], Jump) and structure.scatters(model, jump):
                # A stage's `plain` is the kernel that holds in one span of time.
                stages = [cast(Kernel, stage.plain) for stage in stages_of(jump.law)]
                spectra[key_of(k)] = jnp.stack([_jump_spectrum(cells, kernel) for kernel in stages])
    # The `constant` traits are the same for all agents at all times.
    given = [(name, formula) for name, formula in model.traits if name in structure.constant] + list(model.variables)
    constants = {name: jnp.asarray(value_of(formula.tree, first.parameters), float) for name, formula in given}
    return Setting(model, structure, Traits(tuple(axes), model.ndim), cells, rasters, spectra, {**constants})


_spectrum, _jump_spectrum = bounded_jit(Cells.spectrum), bounded_jit(Cells.jump_spectrum)


def _before_traits(setting: Setting, densities: Values) -> State:
    """The state at time 0, with each species' density not yet shared among the nodes of its traits."""
    model, traits = setting.model, setting.traits
    agents = tuple(traits.in_space(jnp.asarray(own, float)) for own in densities)
    switched = {name for when in model.numbered(When).values() for name, _ in when.variables}
    state = State(agents, {}, {name: jnp.asarray(setting.constants[name]) for name in sorted(switched)}, {})
    moment, substances = Moment(setting, jnp.zeros(()), state), {}
    reader = moment.reader()
    for name, substance in model.substances.items():
        start = substance.start
        values = reader(start.tree) if isinstance(start, Formula) else start.scale * jnp.asarray(setting.rasters[name])
        substances[name] = moment.outside_obstacles(jnp.broadcast_to(traits.in_space(values), agents[0].shape))
    return state._replace(substances=substances)


def _first_traits(setting: Setting, state: State) -> Drawn:
    """The values of the resolved traits at time 0, for all values of their draws."""
    trees = {name: stated.tree for name, stated in setting.structure.first_values(setting.model).items()}
    reader = Moment(setting, jnp.zeros(()), state).reader().given({AGE: 0.0})
    values, weights = reader.drawn(trees, in_turn=True, points=AT_FIRST)
    return Drawn({**values, AGE: jnp.zeros(())}, weights)


@bounded_jit
def first_ranges(setting: Setting, densities: Values) -> dict[str, tuple[Array, Array]]:
    """The least and the largest value of each resolved trait among the agents of the start."""
    setting = dataclasses.replace(setting, traits=Traits((), setting.model.ndim))
    state = _before_traits(setting, densities)
    values, weights = _first_traits(setting, state)
    everyone: Numeric = sum(state.agents)
    # An empty start has the values that its agents would have.
    is_there = jnp.asarray(weights * jnp.where(jnp.any(everyone > 0), everyone, 1) > 0)
    return {
        name: (jnp.where(is_there, values[name], np.inf).min(), jnp.where(is_there, values[name], -np.inf).max())
        for name in setting.structure.traits
    }


@bounded_jit
def first_state(setting: Setting, densities: Values, watches: tuple[FirstTime, ...]) -> State:
    """The state at time 0, with the agents shared among their traits' nodes, and after any When that holds then.

    `densities` has a row for each species. The state's `records` have the time, the share of the agents that lie
    `beyond` each end of each trait's range, whether each condition has `held`, and the `first` time of each of the
    `watches`.
    """
    model, structure, state = setting.model, setting.structure, _before_traits(setting, densities)
    records = {"time": jnp.zeros(())} if is_timed(model, structure) else {}
    if structure.traits and isinstance(axis := setting.traits.axes[0], GaussAxis):
        shares = setting.traits.along(setting.traits.positions[0], axis.shares)
        state = state._replace(agents=tuple(own * shares for own in state.agents))
    elif structure.traits:
        values, weights = _first_traits(setting, state)
        placed = [setting.traits.placed(own, weights, {k: values[k] for k in structure.traits}) for own in state.agents]
        everyone = sum(own.sum() for own in state.agents)
        beyond = sum(own.beyond for own in placed) / jnp.where(everyone > 0, everyone, 1)
        state, records = state._replace(agents=tuple(own.density for own in placed)), records | {"beyond": beyond}
    records |= {f"held {key}": jnp.zeros(()) for key in conditions_of(model, watches)}
    records |= {f"first {watch.quantity}": jnp.asarray(NEVER) for watch in watches}
    return Conditions(setting, watches, jnp.zeros(()), state._replace(records=records)).fired()
