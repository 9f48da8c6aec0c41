"""The tuned peers' generator, SplitMix64, which Numba inlines. Each function returns the next state first."""

import numba
import numpy as np


@numba.njit(inline="always")
def splitmix(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    state += np.uint64(0x9E3779B97F4A7C15)
    z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, z ^ (z >> np.uint64(31))


@numba.njit(inline="always")
def below(word: np.uint64, count: int) -> np.uint64:
    return ((word >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32)


@numba.njit(error_model="numpy")
def seeded(number: int) -> np.uint64:
    """A first state. It also seeds `np.random`, which the peers use where it is seldom called."""
    np.random.seed(number)
    return splitmix(np.uint64(number))[1]


@numba.njit(error_model="numpy")
def uniform(state: np.uint64) -> tuple[np.uint64, float]:
    state, word = splitmix(state)
    return state, np.int64(word >> np.uint64(11)) * 2.0**-53


@numba.njit(error_model="numpy")
def exponential(state: np.uint64) -> tuple[np.uint64, float]:
    state, u = uniform(state)
    return state, -np.log(1 - u)


@numba.njit(error_model="numpy")
def direction(state: np.uint64) -> tuple[np.uint64, float, float]:
    """The cosine and sine of twice the angle of a point in a disc, which needs no circular function."""
    x = y = square = 2.0
    while square >= 1:
        state, word = splitmix(state)
        x, y = (np.int32(word) + 0.5) * 2.0**-31, (np.int32(word >> np.uint64(32)) + 0.5) * 2.0**-31
        square = x * x + y * y
    return state, (x * x - y * y) / square, 2 * x * y / square
