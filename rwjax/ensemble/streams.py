"""Counter-based random numbers: any draw of any realisation can be computed without those before it.

`jax.random` costs more on a CPU than a lattice update, and its results depend on the user's settings.
These functions give the same bits on every device, with or without `jax_enable_x64`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.errors import InputError, whole_number

U32 = jnp.uint32
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Any, x0: Any, x1: Any) -> tuple[Array, Array]:
    """Two random words for each counter (x0, x1): Threefry-2x32, unrolled so that XLA vectorises it.

    `key` is two uint32 words. XLA repeats the work for each array that is stored, so derive one array from
    both words where speed matters.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    x0, x1 = jnp.asarray(x0).astype(U32) + schedule[0], jnp.asarray(x1).astype(U32) + schedule[1]
    for i in range(20):
        turn = _ROTATIONS[i % 8]
        x0 = x0 + x1
        x1 = ((x1 << turn) | (x1 >> (32 - turn))) ^ x0
        if i % 4 == 3:
            j = i // 4 + 1
            x0, x1 = x0 + schedule[j % 3], x1 + (schedule[(j + 1) % 3] + np.uint32(j))
    return x0, x1


def substream(key: Any, label: Any, index: Any = 0) -> Array:
    """The key of an independent stream. Use a key either for draws or for substreams, never for both."""
    return jnp.stack(threefry(key, label, index))


def beside(key: Any, label: int) -> tuple[Array, Array]:
    """The key of an independent stream, for a `key` that came from `substream`. It costs nothing to compile.

    Threefry's outputs under related keys are independent, and random keys are unlikely to lie this close.
    """
    return key[0], key[1] + np.uint32(label)


def seed_key(seed: int) -> np.ndarray:
    """The key of a whole ensemble. Realisation `i` draws from `substream(seed_key(seed), i)`."""
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def key_words(key: Any) -> Array:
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


def high_product(a: Array, b: Any) -> Array:
    """The upper 32 bits of the product of two uint32 arrays."""
    b = jnp.asarray(b).astype(U32)
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return ((a.astype(jnp.uint64) * b.astype(jnp.uint64)) >> 32).astype(U32)
    a1, a0, b1, b0 = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a1 * b0 + ((a0 * b0) >> 16)
    return a1 * b1 + (middle >> 16) + ((a0 * b1 + (middle & 0xFFFF)) >> 16)


def pick(a: Array, b: Array, count: Any) -> tuple[Array, Array]:
    """A uniform integer below `count`, and an independent uniform word, from the 64 bits (a, b).

    They are the whole and fractional parts of count · (a, b) / 2⁶⁴, so no integer is favoured by more
    than count / 2⁶⁴.
    """
    count = jnp.asarray(count).astype(U32)
    low = a * count
    fraction = low + high_product(b, count)
    return high_product(a, count) + (fraction < low).astype(U32), fraction


def exponential(word: Array) -> Array:
    """A float32 exponential variate of mean 1 from a random word."""
    return -jnp.log(((word >> 1).astype(jnp.int32).astype(jnp.float32) + np.float32(0.5)) * np.float32(2**-31))
