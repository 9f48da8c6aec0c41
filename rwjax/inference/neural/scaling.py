"""Wells as numbers of about unit size, and the few linear combinations of their values that say most.

`Wells` has the measured `values` by (well, row) and, for each *film* (the tracks of one experiment and species), the
`steps` between frames and their `counts`. *Scores* are parameters mapped so that each prior is a standard normal.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.types import Values
from .design import Wells

# The combinations are sought among this many principal components, and at most one for so many simulations. With
# more, they would fit the noise of the training's wells, and promise too much of new ones.
_COMPONENTS, _SIMULATIONS_PER_COMPONENT = 128, 50
# At most so many are kept. Beyond one for each parameter, each must be explained this many times as well as noise is.
_COMBINATIONS, _BEYOND_CHANCE = 24, 2.0


class Inputs(NamedTuple):
    """What the network takes, for one well or for several along a first axis."""

    numbers: Values
    grids: tuple[Values, ...]
    steps: tuple[Values, ...]


class Scaling(NamedTuple):
    """A value v becomes (asinh(v / `size`) − `centre`) / `spread`, which is linear if small and a logarithm if large.

    Those times `weights`, less `offsets`, are the combinations. Each film has a usual step and a usual count of them.
    """

    size: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    usual_step: np.ndarray
    usual_count: np.ndarray

    @classmethod
    def of(
        cls, wells: Wells, scores: np.ndarray, grids: Sequence[np.ndarray], random: np.random.Generator
    ) -> "Scaling":
        """The scaling that suits some simulated wells, whose parameters have these normal `scores` in their priors.

        Each of the `grids` has the positions of one quantity's values, by (replicate, *axes, channel). All the places
        of a channel are scaled alike, so that a pattern looks the same wherever it lies.
        """
        # A *well* is one simulated data set. A *channel* is one series of values over the axes, such as a species'.
        size, centre, spread = np.ones((3, wells.values.shape[1]), np.float32)
        for grid in grids:
            for rows in grid.reshape(-1, grid.shape[-1]).T:
                size[rows] = _usual_size(wells.values[:, rows])
                compressed = np.arcsinh(wells.values[:, rows] / size[rows])
                centre[rows], spread[rows] = compressed.mean(dtype=float), compressed.std(dtype=float)
        spread[spread < 1e-6] = 1
        scaled = (np.arcsinh(wells.values / size) - centre) / spread
        # Replicates are interchangeable, so the combinations are of their means.
        by_place = [grid.reshape(len(grid), -1) for grid in grids]
        found = _combinations(np.hstack([scaled[:, own].mean(axis=1) for own in by_place]), scores, random)
        weights, first = np.zeros((len(size), found.shape[1]), np.float32), 0
        for own in by_place:
            weights[own], first = found[first : first + own.shape[1]] / len(own), first + own.shape[1]
        steps = np.array([_usual_size(own) for own in wells.steps], np.float32)
        return cls(size, centre, spread, weights, (scaled @ weights).mean(axis=0), steps, wells.counts.mean(axis=0))

    def inputs(self, wells: Wells, grids: Sequence[np.ndarray]) -> Inputs:
        scaled = ((np.arcsinh(wells.values / self.size) - self.centre) / self.spread).astype(np.float32)
        numbers = np.hstack([scaled @ self.weights - self.offsets, np.log(wells.counts / self.usual_count)])
        steps = tuple(own / usual for own, usual in zip(wells.steps, self.usual_step, strict=True))
        return Inputs(numbers.astype(np.float32), tuple(scaled[:, grid] for grid in grids), steps)


def _usual_size(values: np.ndarray) -> float:
    sizes = np.abs(values[np.abs(values) > 0])
    return float(np.median(sizes)) if sizes.size else 1.0


def polynomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Every product of up to `degree` of the entries along the last axis, beginning with 1."""
    entries = range(points.shape[-1])
    terms = [own for order in range(degree + 1) for own in itertools.combinations_with_replacement(entries, order)]
    return np.stack([points[..., list(own)].prod(axis=-1) for own in terms], axis=-1)


def _combinations(values: np.ndarray, scores: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Weights (value, combination) that give the combinations which a polynomial in the scores explains best.

    These are canonical variates, each with a variance of 1. A network would need many more simulations to find them.
    `values` is by (well, value), and `scores` by (well, parameter).
    """
    values = values - values.mean(axis=0)
    count = min(_COMPONENTS, len(values) // _SIMULATIONS_PER_COMPONENT, values.shape[1])
    # A few rounds of power iteration turn random directions into the principal ones.
    directions = random.standard_normal((values.shape[1], count), np.float32)
    for _ in range(3):
        directions = np.linalg.qr(values.T @ (values @ directions))[0]
    components, sizes, turn = np.linalg.svd((values @ directions).astype(float), full_matrices=False)
    if not (varying := sizes > 1e-4 * sizes[0]).any():
        return np.zeros((values.shape[1], 1))
    whitening = directions @ turn[varying].T / sizes[varying] * np.sqrt(len(values))
    # An orthonormal basis of polynomials in the squashed scores. `shares` are the squared canonical correlations.
    smooth = np.linalg.qr(polynomials(np.tanh(scores / 2), 4 if scores.shape[1] <= 4 else 2))[0]
    explained = smooth.T @ components[:, varying]
    shares, turn = np.linalg.eigh(explained.T @ explained)
    # Pure noise is explained up to about this share. Such combinations would only help to learn wells by heart.
    by_chance = np.sqrt(explained.shape).sum() ** 2 / len(values)
    kept = np.clip((shares > _BEYOND_CHANCE * by_chance).sum(), scores.shape[1], _COMBINATIONS)
    return whitening @ turn[:, ::-1][:, :kept]
