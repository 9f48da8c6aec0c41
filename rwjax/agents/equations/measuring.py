"""The observables that are formulas, for a state of an equation.

A `Moment` is the state at one time, with each species' density of `agents` at each *node* of the traits and in each
cell of space. Its `reader` gives a formula's values there, and `averaged` their mean over the counts of neighbours on a
lattice.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.domain import AXES
from ...core.types import Numeric
from ..observables import FirstTime, Histogram, Mean, OfFormula, Value
from .counts import Counts
from .reading import Moment
from .traits import DRAW

# A histogram reads so many points in each cell, since a bin's edge may cut through it.
_POINTS = 32
# Along each axis they are spread evenly, in steps of one of these. All are odd, so that each visits every place.
_ORDERS = (1, 7, 11, 13)


def measured(moment: Moment, observable: OfFormula) -> dict[str, Array]:
    """The quantities of one observable in a state, by the names that an ensemble gives them."""
    name, tree = observable.quantity, observable.stated(moment.model.vocabulary).tree
    if isinstance(observable, FirstTime):
        first = moment.state.records[f"first {name}"]  # It is negative until the condition has held.
        return {name: jnp.where(first < 0, jnp.nan, first), f"{name}_reached": jnp.where(first < 0, 0.0, 1.0)}
    if isinstance(observable, Value):
        return {name: moment.reader()(tree).reshape(())}
    agents = moment.summed(moment.state.agents, observable.species) * moment.agents_in_a_cell
    if isinstance(observable, Histogram):
        return _histogram(moment, observable, agents)
    values = moment.reader().averaged(tree)
    # A formula need have no value at nodes that nobody reaches.
    is_reached = abs(agents) > jnp.finfo(agents.dtype).eps * abs(agents).max()
    total = (jnp.where(is_reached | jnp.isfinite(values), values, 0) * agents).sum()
    return {name: total / agents.sum() if isinstance(observable, Mean) else total}


def _histogram(moment: Moment, histogram: Histogram, agents: Array) -> dict[str, Array]:
    """The agents in each bin, and those in none. The agents of a cell are taken to be spread evenly over it."""
    tree, edges = histogram.formula.tree, jnp.asarray(histogram.bins)
    counts = Counts(moment.model, [tree])
    values = moment.reader().counting(counts).given(_within_cells(moment))(tree)
    evenly = moment.traits.along(DRAW, np.full(_POINTS, 1 / _POINTS))
    values, amounts = jnp.broadcast_arrays(values, agents * counts.chances(moment.totals) * evenly)
    inside = (values >= edges[0]) & (values <= edges[-1])
    bins = jnp.clip(jnp.searchsorted(edges, values, side="right") - 1, 0, len(edges) - 2)
    found = jnp.zeros(len(edges) - 1).at[bins].add(jnp.where(inside, amounts, 0))
    return {histogram.quantity: found, f"{histogram.quantity}_outside": jnp.where(inside, 0, amounts).sum()}


def _within_cells(moment: Moment) -> dict[str, Numeric]:
    """Traits and coordinates at some points around each node. Whole numbers and a lattice's sites are kept."""
    traits, found = moment.traits, dict[str, Numeric]()
    offsets = (traits.along(DRAW, (np.arange(_POINTS) * order % _POINTS + 0.5) / _POINTS - 0.5) for order in _ORDERS)
    for axis, offset in zip(traits.even, offsets, strict=False):
        if axis.name not in moment.structure.whole:
            found[axis.name] = jnp.clip(traits.own()[axis.name] + offset * axis.spacing, axis.low, axis.high)
    if moment.structure.spatial and not moment.model.exclusion:
        grid = moment.cells.grid
        for name, centres, spacing, offset in zip(AXES, grid.points(), grid.spacing, offsets, strict=False):
            found[name] = traits.in_space(centres) + offset * spacing
    return found
