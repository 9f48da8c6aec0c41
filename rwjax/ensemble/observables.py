"""The observables that serve every model family.

`measure` takes arrays from one state, on the device. `values` turns them into quantities on the host, with leading axes
for realisation and time, and `quantities` gives their dimensions. A `Process` stores its agents in *slots*, of which
only the `alive` count. Its *founders* are the agents of the start. A position x is offset + scale × x in physical
lengths, for its `units`.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..core.errors import InputError, choice, positive_number, whole_number
from ..core.functions import as_user_function
from ..core.layout import Coordinate, Layout
from ..core.memory import require_room_for_bins
from ..core.types import Converted, Values
from ..starts import Positions
from .process import Observable, Process, Quantity, ratio

if TYPE_CHECKING:
    import xarray


def _wide(array: Array) -> Array:
    return array.astype(jnp.int64 if jnp.issubdtype(array.dtype, jnp.integer) else jnp.float64)


def _sums(mask: Array, values: Array) -> dict[str, Array]:
    """Over each row of a (species, slots) mask: the number, sum and sum of squares of (..., slots, axes) values."""
    chosen = jnp.where(mask[:, None, :], jnp.swapaxes(jnp.array(_wide(values), ndmin=3), 1, 2), 0)
    return {"number": mask.sum(axis=1)[:, None], "first": chosen.sum(axis=2), "second": (chosen**2).sum(axis=2)}


def _by_axis(process: Process, description: str) -> Quantity:
    return Quantity(Layout({"species": process.species, "axis": process.domain.axes}, description))


class Population(Observable):
    """`population`: the number of agents.

    Args:
        realisations: How many of the first realisations to keep singly, as `population_each`.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 4)), death=rw.Death(0.1))
        >>> runs = rw.simulate(model, rw.Uniform(count=40), [0, 5], observe=rw.observe.Population(realisations=3))
        >>> runs.population_each.sel(time=5).values.tolist()
        [25, 22, 22]
    """

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        return {"population": process.population(state)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        return {"population": Quantity(Layout({"species": process.species}, "number of agents"))}


class _Binned(Observable):
    """A density on the lattice's sites or, off the lattice, on `bins` cells along each axis."""

    bins: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.bins is not None:
            require_room_for_bins(whole_number("bins", self.bins, 1))

    def _quantity(self, process: Process, axes: tuple[int, ...], description: str) -> Quantity:
        centres, volume = process.cells(self.bins)
        averaged = math.prod(len(along) for k, along in enumerate(centres) if k not in axes)
        coords = {"species": process.species} | {process.domain.axes[k]: centres[k] for k in axes}
        return Quantity(Layout(coords, description), 1 / (volume * averaged))


class Profile(_Binned):
    """`profile`: the density along one axis, averaged over the others.

    A density is the mean number of agents on a site of a lattice, and agents per unit volume elsewhere.

    Args:
        axis: "x", "y" or "z". Along the last two the result is named `profile_y` or `profile_z`.
        bins: Off the lattice, the number of equal cells along each axis: 50 unless given. A lattice has its sites.
        realisations: How many of the first realisations to keep singly, as `profile_each`.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 4)), move=rw.Move(1.0))
        >>> runs = rw.simulate(model, rw.Block(x=(0, 4)), [0], observe=rw.observe.Profile("y"))
        >>> runs.profile_y.values  # 5 of the 20 sites of each row
        array([[0.25, 0.25, 0.25, 0.25]])
    """

    axis: str = eqx.field(static=True, default="x")

    def _named(self, process: Process) -> tuple[str, tuple[int]]:
        axes = process.domain.axes
        return "profile" if self.axis == "x" else f"profile_{self.axis}", (axes.index(choice("axis", self.axis, axes)),)

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        name, axes = self._named(process)
        return {name: process.counts(state, axes, self.bins)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        name, axes = self._named(process)
        return {name: self._quantity(process, axes, "density, averaged over the other axes")}


class Density(_Binned):
    """`density`: the density at every site or in every cell, in the units of [`Profile`][rwjax.observe.Profile].

    Args:
        bins: Off the lattice, the number of equal cells along each axis: 50 unless given. A lattice has its sites.
        realisations: How many of the first realisations to keep singly, as `density_each`.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 4)), move=rw.Move(1.0))
        >>> runs = rw.simulate(model, rw.Block(x=(0, 4)), [0, 10], observe=rw.observe.Density())
        >>> dict(runs.density.sizes)
        {'time': 2, 'x': 20, 'y': 4}
    """

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        return {"density": process.counts(state, range(process.domain.ndim), self.bins)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        return {"density": self._quantity(process, tuple(range(process.domain.ndim)), "density")}


class Moments(Observable):
    """`position_mean` and `position_variance` of an agent taken at random from a random realisation.

    Both have the dimension `axis`, and are in units of length and of its square. Positions are not unwrapped across
    periodic sides; those of [`MSD`][rwjax.observe.MSD] are.

    Args:
        realisations: How many of the first realisations to keep singly, as `position_mean_each` and
            `position_variance_each`. The second is the variance within that realisation.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 4)), move=rw.Move(1.0))
        >>> runs = rw.simulate(model, rw.Block(x=(0, 4)), [0], observe=rw.observe.Moments())
        >>> runs.position_mean.sel(axis="x").item(), runs.position_variance.sel(axis="x").item()
        (2.0, 2.0)
    """

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        agents = process.agents(state)
        members, position = process.members(agents), agents.position
        if jnp.issubdtype(position.dtype, jnp.integer):
            return _sums(members, position)
        # Far from the origin a variance would be lost in the squares, so they are taken about one of the agents.
        centre = position[members.argmax(axis=1)]
        return _sums(members, position[None] - centre[:, None]) | {"centre": centre}

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        offset, scale = process.units
        mean, square = (ratio(measured[power], measured["number"]) for power in ("first", "second"))
        position = offset + scale * (measured.get("centre", 0) + mean)
        return {"position_mean": position, "position_variance": scale**2 * (square - mean**2)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        return {
            "position_mean": _by_axis(process, "mean position"),
            "position_variance": _by_axis(process, "variance of position"),
        }

    def summarise(self, dataset: "xarray.Dataset") -> "xarray.Dataset":
        # The variance within realisations leaves out that of their centres, which is sd² (n − 1)/n = sd² − se².
        sd, se = (dataset.variables[f"position_mean_{name}"].data for name in ("sd", "se"))
        dataset.variables["position_variance"].data += np.where(np.isnan(sd), 0, sd**2 - se**2)
        return dataset


class MSD(Observable):
    """`msd` and mean `displacement` of the start's surviving agents, by the species they started as.

    Displacements are unwrapped across periodic sides. `displacement` has the dimension `axis`, and is a length. `msd`
    is the mean of its squared length.

    Args:
        realisations: How many of the first realisations to keep singly, as `msd_each` and `displacement_each`.

    Examples:
        A lone walker's is the number of its steps.

        >>> model = rw.LatticeModel(rw.Lattice(20, boundary="periodic"), move=rw.Move(1.0))
        >>> runs = rw.simulate(model, rw.Uniform(count=1), [20], realisations=4000, observe=rw.observe.MSD())
        >>> print(f"{runs.msd.item():.1f} ± {runs.msd_se.item():.1f}")
        20.7 ± 0.4
    """

    tracked: ClassVar[bool] = True

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        founders = process.founders(state)
        return _sums(process.members(founders), founders.displacement)

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        _, scale = process.units
        mean, square = (ratio(measured[power], measured["number"]) for power in ("first", "second"))
        return {"displacement": scale * mean, "msd": (scale**2 * square).sum(axis=-1)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        return {
            "displacement": _by_axis(process, "mean displacement"),
            "msd": Quantity(Layout({"species": process.species}, "mean squared displacement")),
        }


class Tracks(Observable):
    """`track`: the positions of tagged agents, unwrapped across periodic sides, and NaN once they are gone.

    Its dimensions are `realisation`, `time`, `agent` and `axis`. `tagged_position` is its mean over the whole ensemble.

    Args:
        at: Points, with a row for each. In each realisation the agent that starts nearest to a point is tagged.
        realisations: How many of the first realisations have a `track`.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 4)), move=rw.Move(1.0))
        >>> runs = rw.simulate(model, rw.Block(x=(0, 4)), [0, 30], observe=rw.observe.Tracks(at=[[4, 2]]))
        >>> runs.track.sel(realisation=0, agent=0).values.tolist()
        [[4.0, 2.0], [8.0, 2.0]]
    """

    at: Converted[Values, ArrayLike | Sequence[Sequence[float]]] = eqx.field(
        converter=lambda points: Positions(points).points
    )
    realisations: int = eqx.field(static=True, default=1, kw_only=True)
    tracked: ClassVar[bool] = True

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        founders, (offset, scale) = process.founders(state), process.units
        gaps = (offset[None] + scale[None] * founders.origin)[None] - self.at[:, None]
        nearest = jnp.where(founders.present[None], (gaps**2).sum(axis=2), jnp.inf).argmin(axis=1)
        return {"position": (founders.origin + founders.displacement)[nearest], "alive": founders.alive[nearest]}

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        offset, scale = process.units
        return {
            "tagged_position": np.where(measured["alive"][..., None], offset + scale * measured["position"], np.nan)
        }

    def quantities(self, process: Process) -> dict[str, Quantity]:
        Positions(self.at).check_inside(process.domain)
        coords: dict[str, Coordinate] = {"agent": np.arange(len(self.at)), "axis": process.domain.axes}
        return {"tagged_position": Quantity(Layout(coords, "position of a tagged agent"))}

    def summarise(self, dataset: "xarray.Dataset") -> "xarray.Dataset":
        return dataset.rename({"tagged_position_each": "track"}) if self.realisations else dataset


class Snapshots(Observable):
    """The first realisations whole, as [`plot.snapshot`][rwjax.plot.snapshot] draws them.

    On a lattice, `snapshot` is the number of agents at each site. Off it, `snapshot_position` and `snapshot_species`
    have a row for each `slot`, NaN where unused, and the attribute `extent` of the first holds the low and the high
    end of each axis of the domain. On a network `snapshot_species` is the index of each node's state, and a
    `StepModel` without `agents` gives each array of its state.

    An `AgentModel` adds `snapshot_trait_NAME` for each trait, by site or by slot, with NaN where there is no agent. It
    adds `snapshot_field_NAME` for each field, by site or, in a domain, along the field's own axes `snapshot_NAME_x` and
    so on. A well-mixed population has these and `snapshot_species`, but no positions.

    Args:
        realisations: How many to keep.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice(10), move=rw.Move(1.0))
        >>> runs = rw.simulate(model, rw.Block(x=(0, 3)), [50], observe=rw.observe.Snapshots(2))
        >>> print(runs.snapshot.sel(time=50).values)
        [[0 1 1 0 1 0 1 0 0 0]
         [1 0 1 1 0 0 0 0 1 0]]
    """

    realisations: int = eqx.field(static=True, default=1)
    averaged: ClassVar[bool] = False

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        agents, (offset, scale) = process.agents(state), process.units
        position = jnp.where(agents.alive[:, None], offset[None] + scale[None] * agents.position, jnp.nan)
        return {"snapshot_position": position, "snapshot_species": jnp.where(agents.alive, agents.species, jnp.nan)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        box = {"extent": [end for ends in process.domain.extent for end in ends]}
        names = {"species": list(process.species)} if len(process.species) > 1 else {}
        return {
            "snapshot_position": Quantity(Layout({"slot": None, "axis": process.domain.axes}, "position", box)),
            "snapshot_species": Quantity(Layout({"slot": None}, "index of the agent's species", names)),
        }


class PairCorrelation(Observable):
    """`pair_correlation`: pairs at distance `r`, relative to the same agents placed at random.

    It is above 1 where agents cluster, and below 1 where they keep apart. Several species add the dimensions `species`
    and `other_species`.

    Args:
        max_distance: The largest distance, in the model's units of length. By default 5 spacings on a lattice, and
            elsewhere a distance that suits the model, which the coordinate `r` shows.
        bins: Off the lattice, the number of equal rings. A lattice has each distance between two sites.
        realisations: How many of the first realisations to keep singly, as `pair_correlation_each`.

    Examples:
        Daughters that do not move stay beside their mothers.

        >>> model = rw.LatticeModel(rw.Lattice((30, 30), boundary="periodic"), birth=rw.Birth(0.1))
        >>> runs = rw.simulate(model, rw.Uniform(density=0.05), [10], observe=rw.observe.PairCorrelation(2))
        >>> runs.pair_correlation.sel(time=10, r=[1, 2]).values.round(1)
        array([3.4, 1.5])
    """

    max_distance: float | None = eqx.field(static=True, default=None)
    bins: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.bins is not None:
            require_room_for_bins(whole_number("bins", self.bins, 1))
        if self.max_distance is not None:
            positive_number("PairCorrelation.max_distance", self.max_distance)

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        raise InputError("This model has no pair correlation. Remove PairCorrelation from `observe`.")

    def quantities(self, process: Process) -> dict[str, Quantity]:
        return {}


class Concentration(Observable):
    """A field of an `AgentModel`, or the diffusing [`Signal`][rwjax.Signal] of a lattice model, at every place.

    It adds a quantity with `_sd` and `_se`, over `time` and the axes. That of a field has the field's name, and that of
    a signal is `concentration`. If another observable has other cells, the field `food` gets axes of its own:
    `food_x`, `food_y` and `food_z`. A model observes its substances, or its signal, by default.

    Args:
        field: The name of the field. It may be left out if the model has one field, or a signal.
        realisations: Also keep the values of this many realisations, under a name that ends in `_each`.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice(3), signal=rw.Signal(0.0, secretion=0.5))
        >>> runs = rw.simulate(model, rw.Positions([[1]]), [4], realisations=2, observe=rw.observe.Concentration())
        >>> runs.concentration.values
        array([[0., 2., 0.]])
    """

    field: str | None = eqx.field(static=True, default=None)
    gives_way: ClassVar[bool] = True

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        return {}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        if self.field is not None:
            raise InputError(f"This model has no field {self.field!r}. Only an AgentModel has fields with names.")
        raise InputError("Concentration needs a lattice model with a Signal. Remove it from `observe`.")


class Custom(Observable):
    """A quantity of your own, which a JAX function computes from one realisation at one time.

    Args:
        name: The name of the result's variable: one word.
        function: Returns a number or an array. On a lattice it receives the number of agents at each site, with a
            leading axis for the species if there are several. Off it, it receives an object with `position` (slots,
            axes), `species` and `alive`, whose slots count only where `alive`. On a network it receives the index of
            each node's state, and in a `StepModel` the state.
        dims: A name for each axis of the array. By default `NAME_0`, `NAME_1` and so on.
        realisations: How many of the first realisations to keep singly, as `NAME_each`.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 4)), move=rw.Move(1.0))
        >>> beyond = rw.observe.Custom("beyond", lambda counts: counts[10:].sum())
        >>> rw.simulate(model, rw.Block(x=(0, 4)), [0, 100], observe=beyond).beyond.values.round(1)
        array([0. , 3.8])
    """

    name: str = eqx.field(static=True)
    function: Callable[[PyTree], ArrayLike] = eqx.field(converter=as_user_function)
    dims: Converted[tuple[str, ...] | None, str | Sequence[str] | None] = eqx.field(
        static=True, default=None, kw_only=True, converter=lambda d: d and ((d,) if isinstance(d, str) else tuple(d))
    )

    def __check_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier() or not callable(self.function):
            raise InputError('Custom takes a one-word name and a function, such as Custom("total", jnp.sum).')

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        return {self.name: jnp.asarray(self.function(process.view(state)))}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        key = jax.ShapeDtypeStruct((2,), jnp.uint32)
        ndim = jax.eval_shape(lambda key: self.measure(process, process.init(key)), key)[self.name].ndim
        dims = self.dims or tuple(f"{self.name}_{k}" for k in range(ndim))
        if len({*dims, "time", "realisation"}) < len(dims) + 2:
            raise InputError(f"The dims of {self.name!r} must differ, and not be 'time' or 'realisation'. Rename one.")
        if len(dims) != ndim:
            raise InputError(f"{self.name!r} has {ndim} axes, but dims names {len(dims)}. Give a name for each axis.")
        return {self.name: Quantity(Layout(dict.fromkeys(dims)))}
