"""What every process on a lattice has, and the observables in the forms that a lattice gives them."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ...core.domain import AXES, Domain
from ...core.errors import InputError
from ...core.layout import Layout
from ...core.types import StateT
from ...ensemble.observables import Density, Moments, PairCorrelation, Snapshots
from ...ensemble.process import Cells, Observable, Process, Quantity, StopT, ratio
from .distances import pair_layout, separations
from .geometry import Lattice
from .obstacles import Obstacles

if TYPE_CHECKING:
    import xarray as xr

# Along a longer axis than this, a sum of squared positions could outgrow int64, so it is made in floats.
_LONGEST_EXACT_AXIS = 2**18


class SitedProcess(Process[StateT, StopT]):
    """A process whose agents are on the sites of a lattice."""

    has_sites: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def lattice(self) -> Lattice: ...

    @property
    @abc.abstractmethod
    def exclusion(self) -> bool:
        """Whether a site holds one agent at most."""

    @abc.abstractmethod
    def sites(self, state: StateT) -> Array:
        """The agents of each species at each site."""

    def adapt(self, observable: Observable) -> Observable:
        return lattice_form(observable, self.lattice)

    @property
    def domain(self) -> Domain:
        return self.lattice.domain

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.lattice.origin), self.lattice.step_lengths

    def view(self, state: StateT) -> Array:
        return as_seen(self.sites(state))

    def cells(self, bins: int | None) -> Cells:
        if bins is not None:
            raise InputError("On a lattice, densities are reported site by site. Remove bins.")
        return Cells(self.lattice.centres, 1.0)

    def counts(self, state: StateT, axes: Sequence[int], bins: int | None) -> Array:
        others = tuple(k + 1 for k in range(self.lattice.ndim) if k not in axes)
        return self.sites(state).sum(axis=others, dtype=jnp.int32)


def as_seen(counts: Array) -> Array:
    """Counts by species and site as users get them: without the first axis if there is one species."""
    return counts if len(counts) > 1 else counts[0]


def sited(process: Process) -> SitedProcess:
    """A process that has sites, as such. It may be a scheduled one, which forwards to its first stage."""
    assert process.has_sites
    return cast(SitedProcess, process)


def by_site(process: Process) -> dict[str, tuple[str, ...] | np.ndarray]:
    """The coordinates of a quantity that has a value for each species at each site."""
    return {"species": process.species, **dict(zip(process.domain.axes, process.cells(None).centres, strict=True))}


class _Moments(Moments):
    """The moments of the agents' positions, from their number in each layer of sites along each axis."""

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        return {axis: process.counts(state, (k,), None) for k, axis in enumerate(process.domain.axes)}

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        rows = [measured[axis] for axis in process.domain.axes]
        lengths = [row.shape[-1] for row in rows]
        index = [np.arange(n, dtype=np.int64 if n < _LONGEST_EXACT_AXIS else np.float64) for n in lengths]
        sums = {
            name: np.stack([(row * at**power).sum(axis=-1) for row, at in zip(rows, index, strict=True)], axis=-1)
            for power, name in enumerate(("number", "first", "second"))
        }
        return super().values(process, sums)


class _Mapped(Observable[PyTree]):
    """A map of the sites, which brings the coordinate `obstacle` if the lattice has any."""

    obstacles: Obstacles | None = eqx.field(static=True, default=None, kw_only=True)

    def summarise(self, dataset: "xr.Dataset") -> "xr.Dataset":
        if self.obstacles is None:
            return dataset
        axes = AXES[: self.obstacles.mask.ndim]
        blocked = np.broadcast_to(self.obstacles.mask, [dataset.sizes[axis] for axis in axes]).copy()
        return dataset.assign_coords(obstacle=(axes, blocked, {"long_name": "whether a site is blocked"}))


class _Density(_Mapped, Density):
    pass


class _Snapshots(_Mapped, Snapshots):
    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        counts = sited(process).sites(state)
        return {"snapshot": counts.astype(jnp.int8) if sited(process).exclusion else counts}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        return {"snapshot": Quantity(Layout(by_site(process), "agents at each site"))}


class _PairCorrelation(PairCorrelation):
    """The ordered pairs of agents at each distance, over their mean number if the agents were placed at random."""

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        """The ordered pairs of agents by their two species and their distance, and the number of each species.

        `separations` lists the offsets between sites, the distinct distances, and each offset's index among those.
        """
        lattice, counts = sited(process).lattice, sited(process).sites(state)
        # The offset 0 is not among them, so no agent is paired with itself.
        offsets, distances, distance_of = separations(lattice, self.max_distance)
        # The counts are padded once, so that each shift of them is a window.
        margins, padded = np.abs(offsets).max(axis=0), counts
        for k, (margin, periodic) in enumerate(zip(margins, lattice.domain.periodic, strict=True)):
            widths = [(margin, margin) if axis == k + 1 else (0, 0) for axis in range(counts.ndim)]
            padded = jnp.pad(padded, widths, mode="wrap" if periodic else "constant")
        species, dtype = len(counts), jnp.int32 if sited(process).exclusion else jnp.int64

        def pairs_at(corner: Array) -> Array:
            """For each two species, the pairs at the offset whose window begins at this corner."""
            shifted = lax.dynamic_slice(padded, [0, *corner], counts.shape).astype(dtype)
            return (counts[:, None].astype(dtype) * shifted[None]).reshape(species, species, -1).sum(-1, dtype)

        pairs = lax.map(pairs_at, jnp.asarray(offsets + margins)).astype(jnp.int64)
        pooled = jnp.zeros((len(distances), *pairs.shape[1:]), jnp.int64).at[distance_of].add(pairs)
        return {"pairs": jnp.moveaxis(pooled, 0, -1), "number": process.population(state)}

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        lattice, number = sited(process).lattice, measured["number"].astype(float)
        offsets, _, distance_of = separations(lattice, self.max_distance)
        # Along an axis with walls, an offset of k leaves k layers of sites without a partner.
        with_partners = lattice.shape - np.abs(offsets) * ~np.array(lattice.domain.periodic)
        pairs_of_sites = np.bincount(distance_of, np.prod(with_partners, axis=1))
        pairs_of_agents = number[..., None] * (number[..., None, :] - np.eye(number.shape[-1]))
        # Without exclusion, two agents may also share a site.
        placings = lattice.sites * (lattice.sites - sited(process).exclusion)
        expected = pairs_of_agents[..., None] * pairs_of_sites / placings
        return {"pair_correlation": ratio(measured["pairs"], expected)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        if self.bins is not None:
            raise InputError("On a lattice, the pair correlation is reported at every distance. Remove bins.")
        distances = separations(sited(process).lattice, self.max_distance).distances
        return {"pair_correlation": Quantity(pair_layout(process.species, distances))}


def lattice_form(observable: Observable, lattice: Lattice) -> Observable:
    """The form of a general observable that measures a lattice's sites, or the observable itself if it has none."""
    kept = observable.realisations
    if type(observable) is Moments and lattice.hexagonal:
        return observable
    if type(observable) is PairCorrelation:
        return _PairCorrelation(observable.max_distance, bins=observable.bins, realisations=kept)
    if type(observable) is Snapshots:
        return _Snapshots(realisations=kept, obstacles=lattice.obstacles)
    if type(observable) is Density and lattice.obstacles is not None:
        return _Density(realisations=kept, bins=observable.bins, obstacles=lattice.obstacles)
    return _Moments(realisations=kept) if type(observable) is Moments else observable
