"""Binomial variates, at a cost at most proportional to the rarer outcome."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .attempts import Attempts, Cursor, where
from .executors import Executor
from .odds import ONE, gaps
from .streams import U32, Stream

# From this probability on, tossing coins counts successes faster than adding up gaps.
_COMMON = 1 / 16
# Words of coins that are tossed at a time.
_WORDS = 16


def binomial(executor: Executor, stream: Stream, label: Array, trials: Array, probability: Array) -> Array:
    """The number of successes among `trials` (uint32), each of which has this `probability` (float32).

    The rarer outcome is counted, by its gaps or by coins; the other method is given nothing to do. `stream.words` gives
    two random 32-bit words for each counter, of which (0, label), (1, label) and so on are used.
    """
    rarer = jnp.minimum(probability, 1 - probability)  # Below 0 where round-off took the probability past 1.
    common = rarer >= _COMMON
    _, cursor = executor.run(_Gaps(stream, label, trials, rarer), (), Cursor.first(), ~common & (rarer > 0))
    hits = cursor.done + _by_coins(executor, stream, label, trials, jnp.where(common, rarer, 0))
    return jnp.where(probability > 0.5, trials - hits, hits)


@dataclass
class _Gaps(Attempts[tuple[()], Array]):
    """Successes as attempts whose cost is the trials since the last success. As many are made as fit in the trials."""

    stream: Stream
    label: Array
    budget: Array
    probability: Array

    def __post_init__(self) -> None:
        self.block, self.window = 16, 64

    def draw(self, index: Array) -> Array:
        return gaps(*self.stream.words(index, self.label), self.probability, self.budget + 1)

    def cost(self, state: tuple[()], draw: Array) -> Array:
        return draw

    def event(self, state: tuple[()], draw: Array, spent: Array) -> tuple[tuple[()], bool]:
        return state, False


class _Tosses(NamedTuple):
    hits: Array  # trials whose uniform number is known to lie below the probability
    tied: Array  # trials whose digits so far are the probability's
    digits: Array  # the probability's binary digits that are still to come, the next in the highest bit
    counter: Array  # of the next random word
    left: Array  # tied trials that have yet to toss this digit
    heads: Array  # among those that have tossed this digit


def _by_coins(executor: Executor, stream: Stream, label: Array, trials: Array, probability: Array) -> Array:
    """Compare each trial's uniform number with the probability, one binary digit after another.

    A digit decides half of the trials that are still tied, on average, so a trial costs two random bits.
    Returns how many trials lie below the probability. A trial still tied when no 1 is left to come does not.
    """

    def toss(now: _Tosses, going: Array) -> tuple[_Tosses, Array]:
        """Toss up to 32 × `_WORDS` coins, one to a bit. Returns also whether more tosses are needed."""

        def heads_in(k: Array) -> Array:
            wanted = jnp.clip(now.left - 32 * k.astype(jnp.int32), 0, 32).astype(U32)
            return lax.population_count(stream.words(now.counter + k, label)[0] >> (32 - wanted))

        heads = now.heads + executor.map(heads_in, jnp.arange(_WORDS, dtype=U32)).sum(dtype=U32)
        counter = now.counter + jnp.minimum((now.left + 31) >> 5, _WORDS).astype(U32)
        same_digit = now._replace(counter=counter, left=now.left - 32 * _WORDS, heads=heads)
        # Heads are the trials whose digit is the probability's. The rest are below it if that digit is 1.
        hits = now.hits + (now.digits >> 31) * (now.tied - heads)
        next_digit = _Tosses(hits, heads, now.digits << 1, counter, heads.astype(jnp.int32), U32(0))
        now = where(going, where(same_digit.left > 0, same_digit, next_digit), now)
        return now, (now.tied > 0) & (now.digits > 0)

    # A float32 of 1/16 or more has no digit past the 30th. `ONE` is 2³⁰, so the first digit lands in bit 31.
    digits = (probability * np.float32(ONE)).astype(jnp.int32).astype(U32) << 2
    first = _Tosses(U32(0), trials, digits, U32(0), trials.astype(jnp.int32), U32(0))
    # The executor repeats `toss` while it asks for more. It may also call it when `going` is false, and then nothing
    # must change. `brief` says that it has no loop of its own.
    return executor.loop(toss, first, (trials > 0) & (digits > 0), brief=True).hits
