"""The ODEs of an agent model's equation.

Each rate is added up in a `Ledger`, from the events, the motion and the substances of one `Moment`. After a solve,
`check` goes over the saved states for whatever would make them wrong. A `Moment` is a state at one time. A `State` has
each species' density of `agents` by trait and cell, the `substances`, the `variables`, and `records` such as the time
and the share of the agents that have met the ends of a trait's range, which is "beyond".
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.diagnosis import CELLS_PER_FRONT, NEARLY_EMPTY
from ...continuum.events import Eventful
from ...continuum.volumes import FiniteVolumes
from ...core.compiling import bounded_jit
from ...core.domain import AXES
from ...core.errors import RunError
from ...core.layout import Layout
from ...core.schedule import is_scheduled, schedules_in
from ...core.types import Numeric, Values
from ...formulas.evaluation import evaluate
from ...formulas.nodes import Node
from ...space.sites.geometry import Lattice
from ...space.sites.thin import thin_axes
from ..mechanisms import Birth, Event
from ..observables import FirstTime, OfFormula
from ..statement import Statement, key_of
from .conditions import Conditions, conditions_of
from .events import add_event
from .gauss import GaussAxis
from .ledger import Ledger
from .measuring import measured
from .motion import add_motion
from .reading import Moment, Setting, State
from .structure import AGE, Structure
from .substances import substance_change

# A range is too short once this share of the agents has met one of its ends.
MOST_BEYOND = 1e-5
# A formula may lack a valid value for this share of the agents, which a grid's own spreading can take anywhere.
_MOST_INVALID = 1e-3
# A trait's cells are too coarse if halving their number changes a result by more than this share.
_MOST_DOUBT = 0.02
# A diffusivity counts as negative below this share of the largest.
_NEGATIVE = 1e-6
# Any value at which the terms of a formula are unlikely to cancel.
_ANY_VALUE = 0.37


def reads_time(structure: Structure) -> bool:
    names = {name for stated in structure.formulas for name in stated.tree.names}
    return "t" in names or (AGE in names and AGE not in structure.traits)


def is_timed(model: Statement, structure: Structure) -> bool:
    return reads_time(structure) or is_scheduled(model)


class _Signs(NamedTuple):
    """What one state shows of the equation's health."""

    invalid: dict[str, Array]
    diffusivities: Array  # the least and the largest, for each species
    growth: Array  # the largest rate of increase by events, for each species


class AgentSystem(Eventful[State]):
    """The equation in some `setting`.

    Attributes:
        start: The state at time 0.
        frame: If it resolves space, finite volumes whose cells and results it shares.
        doubt: By what share some result changes if the traits have half the cells.
    """

    setting: Setting
    start: State
    frame: FiniteVolumes | None
    observables: tuple[OfFormula, ...]
    doubt: Values

    def initial(self) -> State:
        return self.start

    def _ledger(self, t: Array, y: State) -> Ledger:
        ledger = Ledger(moment := Moment(self.setting, t, y))
        for number in moment.structure.mechanisms:
            if isinstance(moment.model.mechanisms[number], Event):
                add_event(ledger, number)
        for species in range(len(y.agents)):
            add_motion(ledger, species)
        return ledger

    def rate(self, t: Array, y: State) -> State:
        """The rate of change of a state. Variables change only at events, and of the records only two ever run."""
        ledger, still = self._ledger(t, y), jax.tree.map(jnp.zeros_like, y)
        agents = tuple(local + carried for local, carried in zip(ledger.local, ledger.carried, strict=True))
        running = {"time": jnp.ones_like(t), "beyond": ledger.share(ledger.beyond)}
        records = {name: running.get(name, zero) for name, zero in still.records.items()}
        return State(agents, {name: substance_change(ledger, name) for name in y.substances}, still.variables, records)

    def sizes(self, y: State) -> list[Array]:
        return [abs(values).max() for values in (*y.agents, *y.substances.values())]

    @property
    def timed(self) -> bool:
        return is_timed(self.setting.model, self.setting.structure)

    def timed_terms(self, t: Array) -> object:
        """All that changes with time alone: the stage of each schedule, and each formula that reads the time.

        The solver searches them for abrupt changes, so any value will do for their other names.
        """
        model, structure = self.setting.at(t), self.setting.structure
        known: dict[str, Numeric] = {**model.parameters, **self.setting.constants, "t": t, "pi": np.pi}
        known |= {} if AGE in structure.traits else {AGE: t}

        def read(node: Node) -> Numeric:
            return known.get(str(node.label), _ANY_VALUE) if node.op == "name" else _ANY_VALUE

        changes = [time for schedule in schedules_in(self.setting.model) for time in schedule.times]
        timed = [stated.tree for stated in structure.formulas if stated.tree.names & {"t", AGE}]
        return t >= jnp.asarray(changes, t.dtype), [evaluate(tree, read) for tree in timed]

    @property
    def watches(self) -> list[FirstTime]:
        return [observable for observable in self.observables if isinstance(observable, FirstTime)]

    @property
    def has_events(self) -> bool:
        return bool(conditions_of(self.setting.model, self.watches))

    def _conditions(self, t: Array, y: State) -> Conditions:
        return Conditions(self.setting, self.watches, t, y)

    def is_due(self, t: Array, y: State) -> Array:
        return jnp.stack(list(self._conditions(t, y).rising.values())).any()

    def levels(self, t: Array, y: State) -> Array:
        return self._conditions(t, y).levels()

    def fired(self, t: Array, y: State) -> State:
        return self._conditions(t, y).fired()

    def released(self, t: Array, y: State) -> State:
        return self._conditions(t, y).released()

    def observe(self, y: State) -> Mapping[str, Values]:
        """The results of one state: the populations, any profiles and densities, the substances and the observables."""
        moment = Moment(self.setting, y.records.get("time", jnp.zeros(())), y)
        found: dict[str, Values]
        if self.frame is None:
            found = {"population": jnp.stack([moment.census([name]) for name in moment.model.species])}
            found |= {name: values.reshape(()) for name, values in y.substances.items()}
        else:
            shape = self.frame.grid.shape  # The frame turns densities on the solver's cells into results.
            found = {**self.frame.observe([total.reshape(shape) for total in moment.totals])}
            for name, values in y.substances.items():
                found[name] = self.frame.observe([values.reshape(shape)])["density"][0]
        for observable in self.observables:
            found |= measured(moment, observable)
        return found

    def layouts(self) -> dict[str, Layout]:
        model = self.setting.model
        found = {"population": Layout({"species": list(model.species)}, "number of agents")}
        found |= {} if self.frame is None else self.frame.layouts()
        places = {} if self.frame is None else {k: v for k, v in found["density"].coords.items() if k != "species"}
        found |= {name: Layout(places, name) for name in model.substances}
        return found | {name: own.layout for each in self.observables for name, own in each.layouts().items()}

    def check(self, times: np.ndarray, states: State) -> list[str]:
        """Raise if a solution has an invalid rate or a negative diffusivity, and give a sentence for each warning."""
        signs = jax.device_get(_signs(self, times, states))
        self._refuse_invalid(times, signs.invalid)
        least, largest = signs.diffusivities[..., 0].min(axis=0), signs.diffusivities[..., 1].max(axis=0)
        if least.min() < -_NEGATIVE * largest.max():
            raise RunError(
                f"The equation is ill-posed: its diffusivity is negative ({least.min():.3g}) at densities that the "
                "solution reaches. Strong adhesion does this. Use ensembles of the model instead, with rw.simulate."
            )
        notes = self._of_traits(states) + self._of_dispersal() + self._of_thin_axes()
        return notes + self._of_fronts(states, largest, signs.growth.max(axis=0)) if times[-1] > 0 else notes

    def _refuse_invalid(self, times: np.ndarray, invalid: Mapping[str, Values]) -> None:
        for stated in self.setting.structure.formulas:
            shares = np.asarray(invalid.get(stated.key, [0]))
            if (shares > _MOST_INVALID).any():
                raise RunError(
                    f"At time {times[(shares > _MOST_INVALID).argmax()]:.6g}, {stated.key}, which is "
                    f"{stated.formula!r}, has no valid value for some agents. It must be finite, a rate or a weight at "
                    "least 0, and a chance at most 1. Keep it so, as with max(0, ...)."
                )

    def _of_traits(self, states: State) -> list[str]:
        """Sentences about a trait whose range is too short, or whose cells or Gauss nodes are too few.

        A trait that never changes may have the few nodes of Gauss quadrature, whose `doubt` estimates their relative
        error.
        """
        # A trait on Gauss nodes is always the only one. Otherwise all are `even`: cut into equal cells.
        if self.setting.traits.axes and isinstance(only := self.setting.traits.axes[0], GaussAxis):
            amounts = np.concatenate([np.reshape(own, (len(own), only.cells, -1)) for own in states.agents])
            note = (
                f"Selection on {only.name} is too strong for its {only.cells} Gauss nodes, so results may be off by "
                f"over {_MOST_DOUBT:.0%}. Give it even cells instead, as with trait_cells=64."
            )
            return [note] if only.doubt(amounts) > _MOST_DOUBT else []
        notes, axes = [], self.setting.traits.even
        # The record is by (time, trait, end), and only grows, so its last time tells all.
        for axis, shares in zip(axes, np.asarray(states.records.get("beyond", np.zeros((1, 0))))[-1], strict=False):
            if shares.max() > MOST_BEYOND:
                notes.append(
                    f"Agents reach the {('lower', 'upper')[shares.argmax()]} end of the range of {axis.name}, which is "
                    f"{float(axis.low):.6g} to {float(axis.high):.6g}, and are held back there. Give wider `ranges`."
                )
        if self.doubt > _MOST_DOUBT:
            notes.append(
                f"With half as many cells for {' and '.join(axis.name for axis in axes)}, a result changes by "
                f"{float(self.doubt):.0%}. Raise `trait_cells`."
            )
        return notes

    def _of_dispersal(self) -> list[str]:
        """Sentences about births that spread agents in the model, and none in the equation."""
        model, structure = self.setting.model, self.setting.structure
        if self.frame is None or not self.frame.axes:
            return []
        if model.exclusion and any(structure.spreads(model, mechanism) for mechanism in model.mechanisms):
            return []
        return [
            f"In the equation the daughters of {key_of(number)} stay where their mothers are, so it spreads less than "
            "the model does. Compare it with an ensemble."
            for number, birth in model.numbered(Birth).items()
            if model.exclusion or birth.dispersal is not None
            if not structure.spreads(model, birth) and not structure.scatters(model, birth)
        ]

    def _of_thin_axes(self) -> list[str]:
        """Sentences about a solution that varies along an axis of one or two sites."""
        space, solved = self.setting.model.space, () if self.frame is None else self.frame.axes
        return [
            f"The solution varies along {AXES[axis]}, which has under 3 sites, so it has no diffusion limit there. "
            "Compare it with an ensemble."
            for axis in solved
            if isinstance(space, Lattice) and axis in thin_axes(space)
        ]

    def _of_fronts(self, states: State, diffusivities: np.ndarray, growths: np.ndarray) -> list[str]:
        """A sentence if a species has a front at the last time whose width √(D / growth) is less than a cell's."""
        if self.frame is None or not self.frame.axes:
            return []
        spacing, traits = max(self.frame.grid.spacing[axis] for axis in self.frame.axes), self.setting.traits
        for agents, diffusivity, growth in zip(states.agents, diffusivities, growths, strict=True):
            last = np.asarray(agents)[-1].sum(traits.positions)
            if last.min() < NEARLY_EMPTY * last.max() and 0 < diffusivity < growth * spacing**2:
                width = np.sqrt(diffusivity / growth)
                return [
                    f"Fronts are about {width:.3g} wide and the solver's cells {spacing:.3g}, so fronts move at the "
                    f"wrong speed. Make `refine` {np.ceil(CELLS_PER_FRONT * spacing / width):.0f} times as large."
                ]
        return []


@bounded_jit
def _signs(system: AgentSystem, times: Values, states: State) -> _Signs:
    """What the states at the saved times show of invalid values, of diffusivities and of growth."""

    def at_one_time(now: tuple[Array, State]) -> _Signs:
        ledger = system._ledger(*now)
        for name in now[1].substances:
            substance_change(ledger, name)
        diffusivities = jnp.zeros((len(ledger.local), 2))
        for species, least, largest in ledger.diffusivities:
            diffusivities = diffusivities.at[species, 0].min(least).at[species, 1].max(largest)
        # All species together, since one that others turn into has no growth of its own.
        everyone, gain = ledger.moment.everyone, sum(map(ledger.moment.traits.total, ledger.local))
        growth = jnp.where(everyone > jnp.finfo(everyone.dtype).eps * everyone.max(), gain / everyone, 0).max()
        return _Signs(ledger.invalid, diffusivities, jnp.full(len(ledger.local), growth))

    return jax.lax.map(at_one_time, (jnp.asarray(times), states))
