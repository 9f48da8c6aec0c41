"""Sequential Monte Carlo for ABC, in the normal scores of the priors.

The first generation is drawn from the prior, and each later one from a Gaussian mixture about the simulations nearest
to the data so far. None is thrown away: all count as draws from the mixture of all generations, which gives their
importance weights. That mixture holds the prior, so the weights are bounded. A parameter's *score* is the standard
normal number at the quantile that it has in its prior. A simulation predicts each measured value, or *row*, and its
*summaries* are the statistics of those that are compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial import KDTree

from ...core.errors import InputError, RunError
from ..priors import Prior, values_at
from .replicas import Progress
from .simulators import Simulator
from .summaries import Summaries

# A model may refuse this many draws for each that it accepts.
_MOST_REFUSALS = 1000
# A Gaussian takes its shape from one in so many of the particles, and from at least so many for each dimension and one.
_PARTICLES_PER_NEIGHBOUR, _NEIGHBOURS_PER_DIMENSION = 5, 4
# It also has this share of the covariance of all of them, so that it is never flat.
_OF_OVERALL = 1e-4
# The next generation is drawn about at least so many particles for each dimension and one.
_PARTICLES_PER_DIMENSION = 15
# With fewer complete simulations than this there is no posterior at all.
_FEWEST_COMPLETE = 10
# Densities are worked out for about this many pairs of a score and a centre at a time, which bounds the memory.
_PAIRS_AT_ONCE = 2**22


class Mixture(NamedTuple):
    """Gaussians about `centres`. The covariance of each has its Cholesky factor in `roots`."""

    centres: np.ndarray
    weights: np.ndarray
    roots: np.ndarray

    @classmethod
    def about(cls, scores: np.ndarray, weights: np.ndarray) -> "Mixture":
        """Each Gaussian has twice the covariance of its centre's neighbours, so they can follow a curved ridge."""
        count, size = scores.shape
        overall = np.atleast_2d(np.cov(scores.T)) + 1e-14 * np.eye(size)
        even = linalg.solve_triangular(np.linalg.cholesky(overall), scores.T, lower=True).T
        neighbours = min(count, max(count // _PARTICLES_PER_NEIGHBOUR, _NEIGHBOURS_PER_DIMENSION * (1 + size)))
        near = scores[KDTree(even).query(even, neighbours)[1]]
        near = near - near.mean(axis=1, keepdims=True)
        local = near.swapaxes(1, 2) @ near / near.shape[1]
        return cls(scores, weights, np.linalg.cholesky(2 * local + _OF_OVERALL * overall))

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        own = random.choice(len(self.centres), count, p=self.weights)
        steps = random.standard_normal((count, self.centres.shape[1], 1))
        return self.centres[own] + (self.roots[own] @ steps)[..., 0]

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """The logarithm of the density at each row of scores, up to a constant that all mixtures share."""
        inverses = np.linalg.inv(self.roots).swapaxes(1, 2)
        heights, sums = np.linalg.slogdet(inverses)[1][:, None], []
        for part in np.array_split(scores, 1 + scores.size * len(self.centres) // _PAIRS_AT_ONCE):
            squares = (((part[None] - self.centres[:, None]) @ inverses) ** 2).sum(axis=2)
            sums.append(special.logsumexp(heights - squares / 2, axis=0, b=self.weights[:, None]))
        return np.concatenate(sums)


class Pool:
    """Every simulation of one model so far, with its scores, predictions, summaries and distance from the data."""

    def __init__(self, simulator: Simulator, priors: Sequence[Prior]) -> None:
        self.simulator, self.priors = simulator, priors
        self.prior = Mixture(np.zeros((1, len(priors))), np.ones(1), np.eye(len(priors))[None])
        self.proposals: list[tuple[int, Mixture]] = []
        self.scores, self.predictions = np.zeros((0, len(priors))), np.zeros((0, len(simulator.rows)))
        self.summaries, self.distances = np.zeros((0, 0)), np.zeros(0)
        self.accepted_share = 1.0

    def extend(self, count: int, proposal: Mixture, random: np.random.Generator, report: Progress) -> None:
        """Simulate `count` more draws. Values that the model refuses are outside the prior, and cost nothing."""
        drawn, done = 0, 0
        while done < count:
            if drawn > _MOST_REFUSALS * (done + 1):
                raise InputError(f"The model refuses nearly all values of the priors. {self.simulator.refusal}")
            scores = proposal.draw(count - done, random)
            accepted, predictions = self.simulator.run(values_at(self.priors, scores), report)
            self.scores = np.concatenate([self.scores, scores[accepted]])
            self.predictions = np.concatenate([self.predictions, predictions])
            drawn, done = drawn + len(scores), done + len(predictions)
        if not self.proposals:
            self.accepted_share = count / drawn
        self.proposals.append((drawn, proposal))

    def log_weights(self, chosen: np.ndarray) -> np.ndarray:
        """Weights whose sum estimates the prior probability of landing where the chosen simulations did."""
        scores = self.scores[chosen]
        densities = [np.log(drawn) + proposal.log_density(scores) for drawn, proposal in self.proposals]
        return self.prior.log_density(scores) - special.logsumexp(densities, axis=0) - np.log(self.accepted_share)

    def nearest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The simulations nearest to the data, with any that tie with the last, and their weights."""
        chosen = within(self.distances, count)
        return chosen, special.softmax(self.log_weights(chosen))


def within(distances: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` smallest finite distances, and of any that tie with the last."""
    finite = np.sort(distances[np.isfinite(distances)])
    if len(finite) < _FEWEST_COMPLETE:
        raise RunError(
            f"Only {len(finite)} of {len(distances):,} simulations gave every value of the data; in the rest the "
            "agents died out or overflowed. Narrow the priors, or raise simulations."
        )
    return np.flatnonzero(distances <= finite[min(count, len(finite)) - 1] * (1 + 1e-12))


class Schedule(NamedTuple):
    """The simulations of each model, the generations that share them, and the particles that are kept at the end."""

    simulations: int
    generations: int
    particles: int


def sample(
    pools: Sequence[Pool], summaries: Summaries, schedule: Schedule, random: np.random.Generator, report: Progress
) -> None:
    """Fill the pools, generation by generation. Their distances are in one unit, so that they can be compared."""
    # Each generation has the simulations from one edge, `first`, up to the next, `last`.
    # A *particle* is a simulation that is kept for being near the data. `report` is told of the progress.
    edges = np.arange(schedule.generations + 1) * schedule.simulations // schedule.generations
    kept = 0
    for first, last in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        for pool in pools:
            proposal = pool.prior
            if first:
                chosen, weights = pool.nearest(kept)
                # Where distances tie there can be very many, and a few serve as well.
                some = random.permutation(len(chosen))[: 2 * kept]
                proposal = Mixture.about(pool.scores[chosen[some]], weights[some] / weights[some].sum())
            pool.extend(last - first, proposal, random, report)
        # The nearest `kept` lead the next generation. They are the share of the pool that will make the posterior.
        fewest = min(_PARTICLES_PER_DIMENSION * (1 + max(len(pool.priors) for pool in pools)), last // 2)
        kept = max(schedule.particles * last // schedule.simulations, fewest)
        _measure(pools, summaries, first, kept, random)


def _measure(pools: Sequence[Pool], summaries: Summaries, first: int, kept: int, random: np.random.Generator) -> None:
    """Summarise the simulations from `first` on, take the scales from them, and find every distance anew."""
    if estimating := summaries.is_estimating:
        _estimate_noise(pools, summaries, first, kept)
    for pool in pools:
        fresh = summaries.of(summaries.noisy(pool.predictions[0 if estimating else first :], random))
        pool.summaries = fresh if estimating or not first else np.concatenate([pool.summaries, fresh])
    scales = summaries.scales(np.concatenate([pool.summaries[first:] for pool in pools]))
    for pool in pools:
        pool.distances = summaries.distances(pool.summaries, scales)


def _estimate_noise(pools: Sequence[Pool], summaries: Summaries, first: int, kept: int) -> None:
    """Set the noise's sd to that of the model which needs the least, so that a worse one cannot excuse itself by noise.

    It comes from each pool's `kept` nearest simulations. `first` is 0 in the first generation, which has no distances.
    """
    estimates = []
    for pool in pools:
        if first:
            near = within(pool.distances, kept)
        else:
            gaps = pool.predictions - summaries.rows["value"].to_numpy()
            near = within(np.nan_to_num((gaps**2).sum(axis=1), nan=np.inf), kept)
        summaries.estimate_noise(pool.scores[near], pool.predictions[near])
        estimates.append(summaries.sd)
    summaries.sd = np.min(estimates, axis=0)
