"""The mean of a response when the sites that it counts are independent.

A *response* multiplies a rule's rate by `factors[k]`, where its *census* counts k nearby sites in some `states`. A rule
fixes the states of the sites that it reads, such as the empty one that a daughter needs. Only the other sites of the
neighbourhood are left to chance.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...core.types import Numeric, Term, Values
from ...space.sites.frame import Offset
from ..patterns import Entry

# Up to this many sites, a mean is written out in full. More would be slow to compile.
_FEW = 8


def decided(entries: Sequence[Entry]) -> Iterator[Entry]:
    """The entries, split so that each knows whether its census counts the site behind."""
    for entry in entries:
        if entry.response is None or (behind := entry.pattern.behind) is None:
            yield entry
            continue
        for states in filter(None, (behind & entry.response.census.states, behind - entry.response.census.states)):
            yield entry._replace(pattern=dataclasses.replace(entry.pattern, behind=states))


def _averaged(times: int, means: Array, chance: Array) -> tuple[Array, None]:
    """The mean response for each count, with one more site averaged out, which counts so many times."""
    return means + chance[None] * (jnp.roll(means, -times, 0) - means), None


class Around(NamedTuple):
    """A response among particular sites. `factors` start from the count of those that the rule has fixed."""

    states: frozenset[int]
    sites: dict[Offset, int]  # how often each free one counts; more than once on a short periodic axis
    factors: tuple[Numeric, ...]

    def mean(self, chance: Callable[[Offset], Values]) -> Numeric:
        """The mean response, where the site at each offset is counted with this `chance`.

        Sites are averaged out one after another. `means[k]` is the mean over those so far, if the others add k to the
        count.
        """
        if len(self.sites) <= _FEW:
            means = list(self.factors)
            for offset, times in self.sites.items():
                means = [low + chance(offset) * (high - low) for low, high in zip(means, means[times:], strict=False)]
            return means[0]
        like = chance(next(iter(self.sites)))
        table = jnp.asarray(self.factors, like.dtype).reshape(-1, *[1] * like.ndim) + jnp.zeros_like(like)[None]
        for times in sorted(set(self.sites.values())):
            chances = jnp.stack([chance(offset) for offset, own in self.sites.items() if own == times])
            table, _ = lax.scan(functools.partial(_averaged, times), table, chances)
        return table[0]

    def products(self) -> Iterator[tuple[tuple[Offset, ...], Numeric]]:
        """The response as a polynomial: for each set of sites, the coefficient of their all being counted."""

        def subsets(sites: Sequence[Offset]) -> Iterator[tuple[Offset, ...]]:
            return itertools.chain.from_iterable(itertools.combinations(sites, k) for k in range(len(sites) + 1))

        for chosen in subsets(list(self.sites)):
            # By inclusion and exclusion, over the responses when only some of the chosen sites are counted.
            coefficient: Numeric = 0
            for some in subsets(chosen):
                count = sum(self.sites[site] for site in some)
                coefficient = coefficient + (-1) ** (len(chosen) - len(some)) * self.factors[count]
            yield chosen, coefficient


class Smooth(NamedTuple):
    """A response where densities vary slowly, so that the count among its `number` free sites is binomial.

    It stands beside a rule's conditions. `places` is the sum of those sites' offsets, in steps along the rule.
    """

    slopes: tuple[int, ...]  # whether each species counts
    number: int
    places: int
    factors: tuple[Term, ...]

    def chance(self, u: Sequence[Term]) -> Term:
        """The mean response at the densities `u`. It multiplies a rule's rate, as the chance of a condition does."""
        return _binomial_mean(self.factors, self._counted(u))

    def slope(self, u: Sequence[Term], species: int) -> Term:
        """How the mean rises with the density of a species that counts, at any one of the sites."""
        return _binomial_mean([high - low for low, high in itertools.pairwise(self.factors)], self._counted(u))

    def _counted(self, u: Sequence[Term]) -> Term:
        return sum(u[s] for s, counts in enumerate(self.slopes) if counts)


def _binomial_mean(values: Sequence[Term], chance: Term) -> Term:
    """The mean of `values[k]`, where k counts the successes in n = len(values) − 1 trials of this chance."""
    # Symbols keep whole coefficients. Among arrays, a large one would overflow an integer.
    n, number = len(values) - 1, float if eqx.is_array(chance) else int
    return sum(number(math.comb(n, k)) * chance**k * (1 - chance) ** (n - k) * value for k, value in enumerate(values))
