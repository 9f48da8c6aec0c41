"""The observables that serve every model family."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import InputError, choice, positive_number, whole_number
from ..core.functions import watched
from ..core.layout import Layout
from ..core.starts import Positions
from .observable import Observable, Quantity, ratio
from .process import Process


def _wide(array: Any) -> Any:
    return array.astype(jnp.int64 if jnp.issubdtype(array.dtype, jnp.integer) else jnp.float64)


def _sums(mask: Any, values: Any) -> dict[str, Any]:
    """Over each row of a (species, slots) mask: the number, sum and sum of squares of (..., slots, axes) values."""
    chosen = jnp.where(mask[:, None, :], jnp.swapaxes(jnp.array(_wide(values), ndmin=3), 1, 2), 0)
    return {"number": mask.sum(axis=1)[:, None], "first": chosen.sum(axis=2), "second": (chosen**2).sum(axis=2)}


def _by_axis(process: Process, description: str) -> Quantity:
    return Quantity(Layout({"species": process.species, "axis": process.domain.axes}, description))


class Population(Observable):
    """`population`: the number of agents."""

    def measure(self, process: Process, state: Any) -> dict[str, Any]:
        return {"population": process.population(state)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        return {"population": Quantity(Layout({"species": process.species}, "number of agents"))}


class _Binned(Observable):
    """A density on the lattice's sites or, off the lattice, on `bins` cells along each axis."""

    bins: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.bins is not None:
            whole_number("bins", self.bins, 1)

    def _quantity(self, process: Process, axes: tuple[int, ...], description: str) -> Quantity:
        centres, volume = process.cells(self.bins)
        averaged = math.prod(len(along) for k, along in enumerate(centres) if k not in axes)
        coords = {"species": process.species} | {process.domain.axes[k]: centres[k] for k in axes}
        return Quantity(Layout(coords, description), 1 / (volume * averaged))


class Profile(_Binned):
    """`profile`: the density along x, averaged over the other axes. Along another axis it is `profile_y`."""

    axis: str = eqx.field(static=True, default="x")

    def _named(self, process: Process) -> tuple[str, tuple[int]]:
        axes = process.domain.axes
        return "profile" if self.axis == "x" else f"profile_{self.axis}", (axes.index(choice("axis", self.axis, axes)),)

    def measure(self, process: Process, state: Any) -> dict[str, Any]:
        name, axes = self._named(process)
        return {name: process.counts(state, axes, self.bins)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        name, axes = self._named(process)
        return {name: self._quantity(process, axes, "density, averaged over the other axes")}


class Density(_Binned):
    """`density`: the density at every site."""

    def measure(self, process: Process, state: Any) -> dict[str, Any]:
        return {"density": process.counts(state, range(process.domain.ndim), self.bins)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        return {"density": self._quantity(process, tuple(range(process.domain.ndim)), "density")}


class Moments(Observable):
    """`position_mean` and `position_variance` of an agent taken at random from a random realisation."""

    def measure(self, process: Process, state: Any) -> dict[str, Any]:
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

    def summarise(self, dataset: Any) -> Any:
        # The variance within realisations leaves out the variance of their centres.
        sd, se = (dataset.variables[f"position_mean_{name}"].data for name in ("sd", "se"))
        dataset.variables["position_variance"].data += np.where(np.isnan(sd), 0, sd**2 - se**2)
        return dataset


class MSD(Observable):
    """`msd` and mean `displacement` of the start's surviving agents, by the species they started as."""

    tracked: ClassVar[bool] = True

    def measure(self, process: Process, state: Any) -> dict[str, Any]:
        founders = process.founders(state)
        return _sums(process.members(founders), founders.displacement)  # type: ignore[arg-type]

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
    """`track`: the unwrapped positions of the agents that start nearest to the points `at`; NaN once gone.

    `tagged_position` is their mean over the ensemble.
    """

    at: Any = eqx.field(converter=lambda points: Positions(points).points)
    realisations: int = eqx.field(static=True, default=1, kw_only=True)
    tracked: ClassVar[bool] = True

    def measure(self, process: Process, state: Any) -> dict[str, Any]:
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
        coords = {"agent": np.arange(len(self.at)), "axis": process.domain.axes}
        return {"tagged_position": Quantity(Layout(coords, "position of a tagged agent"))}

    def summarise(self, dataset: Any) -> Any:
        return dataset.rename({"tagged_position_each": "track"}) if self.realisations else dataset


class Snapshots(Observable):
    """The first realisations whole: `snapshot` (agents at each site) on a lattice.

    Off the lattice, `snapshot_position` and `snapshot_species` have a row for each slot, NaN where unused. The
    attribute `extent` of the first holds the low and the high end of each axis of the domain.
    """

    realisations: int = eqx.field(static=True, default=1)
    averaged: ClassVar[bool] = False

    def measure(self, process: Process, state: Any) -> dict[str, Any]:
        agents, (offset, scale) = process.agents(state), process.units
        position = jnp.where(agents.alive[:, None], offset[None] + scale[None] * agents.position, jnp.nan)
        return {"snapshot_position": position, "snapshot_species": jnp.where(agents.alive, agents.species, jnp.nan)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        box = {"extent": [end for ends in process.domain.extent for end in ends]}
        return {
            "snapshot_position": Quantity(Layout({"slot": None, "axis": process.domain.axes}, "position", box)),
            "snapshot_species": Quantity(Layout({"slot": None}, "index of the agent's species")),
        }


class PairCorrelation(Observable):
    """`pair_correlation`: pairs at distance r, relative to the same agents placed at random.

    Each family counts pairs in its own way, and chooses `max_distance` and `bins` unless they are given.
    """

    max_distance: float | None = eqx.field(static=True, default=None)
    bins: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.bins is not None:
            whole_number("bins", self.bins, 1)
        if self.max_distance is not None:
            positive_number("PairCorrelation.max_distance", self.max_distance)

    def measure(self, process: Process, state: Any) -> dict[str, Any]:
        raise InputError("This model has no pair correlation. Remove PairCorrelation from `observe`.")

    def quantities(self, process: Process) -> dict[str, Quantity]:
        return {}


class Custom(Observable):
    """The user's own: `Custom("corner", lambda counts: counts[0, 0])`.

    The function is traced by JAX and returns a number or an array, whose axes `dims` may name. On a lattice it
    receives the number of agents at each site (with a leading species axis if there are several), and
    elsewhere an object with `position`, `species` and `alive`.
    """

    name: str = eqx.field(static=True)
    function: Callable[[Any], Any] = eqx.field(converter=watched)
    dims: tuple[str, ...] | None = eqx.field(
        static=True, default=None, kw_only=True, converter=lambda d: d and ((d,) if isinstance(d, str) else tuple(d))
    )

    def __check_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier() or not callable(self.function):
            raise InputError('Custom takes a one-word name and a function, such as Custom("total", jnp.sum).')

    def measure(self, process: Process, state: Any) -> dict[str, Any]:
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
