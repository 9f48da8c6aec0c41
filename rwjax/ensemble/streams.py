"""Counter-based random numbers: any draw of any realisation can be computed without those before it.

`jax.random` costs more on a CPU than a lattice update, and its results depend on the user's settings.
These functions give the same bits on every device, with or without `jax_enable_x64`. A *word* is 32 random bits.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.errors import InputError, choice, whole_number

U32 = jnp.uint32
# The constants of Threefry-2x32 (Salmon et al. 2011), and then those of wyrand.
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_WY_STEP, _WY_MASK = 0xA0761D6478BD642F, np.uint64(0xE7037ED1A0B428DB)
# 2⁶⁴ over the golden ratio. Its first 2³² multiples lie more than 2³⁰ apart, modulo 2⁶⁴.
_GOLDEN = 0x9E3779B97F4A7C15

GENERATORS = ("threefry", "wyrand")
# Two uint32 words.
Key = Array | np.ndarray | tuple[Array, Array]
Word = Array | int


_Generator = Callable[[Key, Word, Word], tuple[Array, Array]]


def _traced_once(generator: _Generator) -> _Generator:
    """`jax.jit`, with the generator's own type."""
    return jax.jit(generator)


@_traced_once
def threefry(key: Key, x0: Word, x1: Word) -> tuple[Array, Array]:
    """Two random words for each counter (x0, x1): Threefry-2x32, unrolled so that it vectorises."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    x0, x1 = jnp.asarray(x0).astype(U32) + schedule[0], jnp.asarray(x1).astype(U32) + schedule[1]
    for i in range(20):
        turn = _ROTATIONS[i % 8]
        x0 = x0 + x1
        x1 = ((x1 << turn) | (x1 >> (32 - turn))) ^ x0
        if i % 4 == 3:  # After every fourth round, the key is added again.
            j = i // 4 + 1
            x0, x1 = x0 + schedule[j % 3], x1 + (schedule[(j + 1) % 3] + np.uint32(j))
    return x0, x1


@_traced_once
def wyrand(key: Key, x0: Word, x1: Word) -> tuple[Array, Array]:
    """Two random words for each counter: the output of Wang Yi's wyrand, x0 + x1 × `_GOLDEN` places after `key`.

    It needs 64-bit types.
    """
    first = joined(key[0], key[1]) + jnp.asarray(x1).astype(jnp.uint64) * np.uint64(_GOLDEN * _WY_STEP % 2**64)
    a = first + jnp.asarray(x0).astype(jnp.uint64) * np.uint64(_WY_STEP)
    b, half = a ^ _WY_MASK, np.uint64(2**32 - 1)
    # The output is the upper 64 bits of a × b, xor the lower 64. That product is made from the products of 32-bit
    # halves, since vectors have no wider one. Its lower 64 bits are the lower halves of `other` and `low`.
    low = (a & half) * (b & half)
    middle = (a >> 32) * (b & half) + (low >> 32)
    other = (a & half) * (b >> 32) + (middle & half)
    high = (a >> 32) * (b >> 32) + (middle >> 32) + (other >> 32)
    return ((high >> 32) ^ other).astype(U32), (high ^ low).astype(U32)


def choose_generator(generator: str) -> str:
    return choice("generator", generator, GENERATORS)


def joined(high: Array, low: Array) -> Array:
    """Two 32-bit words as one of 64."""
    return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)


class Stream(eqx.Module):
    """The random words of a key, by one of the `GENERATORS`."""

    key: Key
    generator: str = eqx.field(static=True, default="threefry")

    def words(self, x0: Word, x1: Word) -> tuple[Array, Array]:
        return (threefry if self.generator == "threefry" else wyrand)(self.key, x0, x1)

    def far_words(self, index: Array, second: bool) -> tuple[Array, Array]:
        """The first or the `second` pair of words for a counter of 63 bits. It is not to be mixed with `words`."""
        if self.generator == "threefry":
            return threefry(self.key, index.astype(U32), (index >> 32).astype(U32) * 2 + int(second))
        return wyrand(self.key, index, int(second))

    def uniforms(self, x0: Word, x1: Word, pairs: int = 1) -> list[Array]:
        """Two of `unit` from each of the counters (x0, x1), (x0, x1 + 1) and so on."""
        return [unit(word) for k in range(pairs) for word in self.words(x0, x1 + k)]

    def beside(self, label: int) -> "Stream":
        """An independent stream, for a key that came from `substream` and is not itself used for draws.

        Threefry's outputs under related keys are independent, and random keys are unlikely to lie this close.
        """
        if self.generator == "threefry":
            return Stream((self.key[0], self.key[1] + np.uint32(label)))
        return Stream(self.words(label, 0), self.generator)


def unit(word: Array) -> Array:
    """A float64 variate strictly between 0 and 1."""
    return (word.astype(jnp.float64) + 0.5) * 2.0**-32


def substream(key: Key, label: Word, index: Word = 0) -> Array:
    """The key of an independent stream. Use a key either for draws or for substreams, never for both."""
    return jnp.stack(threefry(key, label, index))


def seed_key(seed: int) -> np.ndarray:
    """The key of a whole ensemble. Realisation `i` draws from `substream(seed_key(seed), i)`."""
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def key_words(key: Array | np.ndarray) -> Array:
    """Two uint32 words from a JAX key of any implementation."""
    if not hasattr(key, "dtype") or not (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == np.uint32):
        raise InputError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")
    words = jnp.asarray(key if key.dtype == np.uint32 else jax.random.key_data(key))
    if words.ndim != 1:
        raise InputError("key must be a single key. Use jax.vmap over several.")
    folded = words[:2]
    for k in range(2, len(words), 2):
        folded = substream(folded, words[k], words[k + 1])
    return folded


def high_product(a: Array, b: ArrayLike) -> Array:
    """The upper 32 bits of the product of two uint32 arrays."""
    b = jnp.asarray(b).astype(U32)
    if jax.config.values["jax_enable_x64"]:
        return ((a.astype(jnp.uint64) * b.astype(jnp.uint64)) >> 32).astype(U32)
    a1, a0, b1, b0 = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a1 * b0 + ((a0 * b0) >> 16)
    return a1 * b1 + (middle >> 16) + ((a0 * b1 + (middle & 0xFFFF)) >> 16)


def pick(a: Array, b: Array, count: ArrayLike) -> tuple[Array, Array]:
    """A uniform integer below `count`, and an independent uniform word, from the 64 bits (a, b).

    They are the whole and fractional parts of count · (a, b) / 2⁶⁴, so no integer is favoured by more
    than count / 2⁶⁴.
    """
    count = jnp.asarray(count).astype(U32)
    if jax.config.values["jax_enable_x64"]:
        wide = count.astype(jnp.uint64)
        product = a.astype(jnp.uint64) * wide + (b.astype(jnp.uint64) * wide >> 32)
        return (product >> 32).astype(U32), product.astype(U32)
    # The same without 64-bit types. A sum that wraps round carries 1 into the whole part.
    low = a * count
    fraction = low + high_product(b, count)
    return high_product(a, count) + (fraction < low).astype(U32), fraction
