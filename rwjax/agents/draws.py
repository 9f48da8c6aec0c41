"""The random numbers that decide what one event does."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ..core.types import Numeric
from ..ensemble.streams import U32, Key, Word, joined, pick, wyrand
from ..ensemble.variates import More, gamma
from ..ensemble.ziggurat import normal
from .loops import real

# The serial numbers of `fork` and of `aside`. No event makes so many draws, so these are free.
_FORKS, _ASIDE = 2**30, 2**30 + 1
# The uniform variates that one attempt of each rejection sampler takes.
_FOR_GAMMA, _FOR_NORMAL = 4, 3


def fraction(word: Array) -> Array:
    """A variate strictly between 0 and 1, from the upper 52 of 64 random bits."""
    return ((word >> 12).astype(jnp.int64).astype(jnp.float64) + 0.5) * 2.0**-52


def index_and_fraction(word: Array, count: Array) -> tuple[Array, Array]:
    """A whole number below `count` from 64 random bits, and the `fraction` that they leave, which is uniform too."""
    # Take the word as a fraction of 1. Its product with the count has a whole part, and wraps round to the rest.
    index, _ = pick((word >> 32).astype(U32), word.astype(U32), count)
    return index, fraction(word * count.astype(jnp.uint64))


class Draws:
    """Each call gives a new variate. A loop must draw from a `fork`, or through `more`, since it is traced only once.

    The key is two fresh words of the realisation's generator. The few variates of one event are spread from them by
    wyrand, at a fifth of Threefry's cost.
    """

    def __init__(self, key: Key) -> None:
        self.key, self._serials = key, itertools.count()

    def uniform(self) -> Array:
        return self.uniforms(1)[0]

    def uniforms(self, count: int) -> Sequence[Array]:
        return self.more(count)(jnp.uint32(0))

    def more(self, count: int) -> More:
        """A function from the number of an attempt in a loop to `count` new uniform variates."""
        serials = [next(self._serials) for _ in range(count)]
        return lambda attempt: [fraction(joined(*wyrand(self.key, attempt, serial))) for serial in serials]

    def fork(self, attempt: Word) -> "Draws":
        """Independent draws for an attempt. One loop of an event may ask for them."""
        return Draws(wyrand(self.key, attempt, _FORKS))

    def of_law(self, law: str, *arguments: Numeric) -> Array:
        """The value of `gamma(shape)`, `normal()`, `uniform()` or `exponential()` in a formula."""
        if law == "gamma":
            return gamma(real(arguments[0]), self.more(_FOR_GAMMA))
        if law == "normal":
            return normal(self.more(_FOR_NORMAL))
        return self.uniform() if law == "uniform" else -jnp.log(self.uniform())

    def aside(self) -> Array:
        """A uniform variate that no call of the other methods gives."""
        return fraction(joined(*wyrand(self.key, 0, _ASIDE)))
