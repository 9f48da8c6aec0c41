"""Pair statistics of lattice-free ensembles. Positions are measured on the device, and pairs counted on the host."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ...core.domain import Domain
from ...core.errors import InputError
from ...core.layout import Layout
from ...ensemble.observables import PairCorrelation
from ...ensemble.process import DEFAULT_BINS, Observable, Process, Quantity
from . import pairs
from .kernels import BULK, Kernel

# Fewer bins hide the shape of a pair correlation, and more are too noisy.
_FEWEST_BINS, _MOST_BINS = 20, 100


class PairBins(NamedTuple):
    """The defaults of pair statistics."""

    max_distance: float
    bins: int

    @classmethod
    def suiting(cls, kernels: Sequence[Kernel], domain: Domain) -> "PairBins":
        """A range of distances that covers the widest kernel, in bins that resolve the narrowest."""
        side = float(domain.size.min())
        if not kernels:
            return cls(side / 4, DEFAULT_BINS)
        radii = [kernel.radius(BULK, domain.ndim) for kernel in kernels]
        widest = max(radii)
        # Three times the widest radius, cut down towards a quarter of the side. It is rounded to one digit.
        wanted = min(3 * widest, max(widest, side / 4))
        farthest = min(side / 2, float(f"{wanted:.1g}"))
        # About four bins to the narrowest radius, in tens.
        bins = 10 * round(0.4 * farthest / min(radii))
        return cls(farthest, int(np.clip(bins, _FEWEST_BINS, _MOST_BINS)))


class _Pairs(PairCorrelation):
    """The pair correlation of any process whose agents have coordinates."""

    @property
    def radii(self) -> np.ndarray:
        assert self.max_distance is not None and self.bins is not None
        return pairs.edges(self.max_distance, self.bins)

    def measure(self, process: Process, state: object) -> dict[str, Array]:
        return process.agents(state)._asdict()

    def cumulative(self, process: Process, measured: dict[str, np.ndarray]) -> np.ndarray:
        """Ripley's K of each realisation at each time."""
        kinds, radii, position, species = len(process.species), self.radii, measured["position"], measured["species"]
        result = np.empty((*species.shape[:2], kinds, kinds, len(radii)))
        for at in np.ndindex(species.shape[:2]):
            alive = measured["alive"][at]
            result[at] = pairs.cumulative(position[at][alive], species[at][alive], kinds, process.domain, radii)
        return result

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        ripley = self.cumulative(process, measured)
        return {"pair_correlation": pairs.correlation(ripley, self.radii, process.domain.ndim)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        coords = pairs.pair_coordinates(process.species, pairs.centres(self.radii))
        return {"pair_correlation": Quantity(Layout(coords, "pair correlation"))}


class RipleyK(_Pairs):
    """Ripley's K of each realisation, as [`ripley_k`][rwjax.ripley_k] estimates it. It is for models off the lattice.

    The result holds the mean `ripley_k` (time, r), with `ripley_k_sd` and `ripley_k_se`. Several species add the
    dimensions `species` and `other_species`. Realisations without a pair are left out. The distances r are the centres
    of the bins of a [`PairCorrelation`][rwjax.observe.PairCorrelation] with the same arguments.

    Args:
        max_distance: Where the last bin ends: at most half a periodic side, and less than any other. By default the
            model chooses it, from its kernels, its radii or its domain.
        bins: The number of distances. By default it is 50, or for a `PointModel` 20 to 100, to suit its kernels.
        realisations: How many of the first realisations also keep their own values, in `ripley_k_each`.

    Examples:
        Along a line, agents at random have K = 2r:

        >>> still = rw.PointModel(rw.Domain(x=(0, 10), boundary="periodic"))
        >>> observe = rw.observe.RipleyK(2.0, bins=2)
        >>> runs = rw.simulate(still, rw.Uniform(count=200), [0], realisations=16, observe=observe)
        >>> runs["r"].values, runs["ripley_k"].values.round(1)
        (array([0.5, 1.5]), array([[1., 3.]]))
    """

    @property
    def radii(self) -> np.ndarray:
        return pairs.centres(super().radii)

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"ripley_k": self.cumulative(process, measured)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        if self.max_distance is None or self.bins is None or process.has_sites:  # No lattice-free family adapted it.
            raise InputError("RipleyK is for models off the lattice. Observe the PairCorrelation instead.")
        coords = pairs.pair_coordinates(process.species, self.radii)
        return {"ripley_k": Quantity(Layout(coords, "Ripley's K"))}


def adapted(observable: Observable, domain: Domain, max_distance: float, bins: int) -> Observable:
    """The lattice-free form of an observable, with these defaults for a pair statistic."""
    if not isinstance(observable, PairCorrelation):
        return observable
    given = {field.name: getattr(observable, field.name) for field in dataclasses.fields(observable)}
    given |= {"max_distance": observable.max_distance or max_distance, "bins": int(observable.bins or bins)}
    pairs.check_distance("max_distance", given["max_distance"], domain)
    return (RipleyK if isinstance(observable, RipleyK) else _Pairs)(**given)
