import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from rwjax.ensemble.binomial import binomial
from rwjax.ensemble.executors import Masked, Sequential
from rwjax.ensemble.odds import ONE, Odds
from rwjax.ensemble.streams import Stream, key_words, pick, threefry, wyrand

WORDS = st.integers(0, 2**32 - 1)


@given(st.tuples(WORDS, WORDS, WORDS, WORDS))
def test_threefry_is_jaxs(words):
    key, counter = np.array(words, np.uint32).reshape(2, 2)
    np.testing.assert_array_equal(threefry(jnp.asarray(key), *counter), threefry_2x32(jnp.asarray(key), counter))


@given(st.tuples(WORDS, WORDS), WORDS)
def test_wyrand_is_the_published_recurrence(key, index):
    state = ((key[0] << 32 | key[1]) + index * 0xA0761D6478BD642F) % 2**64
    product = state * (state ^ 0xE7037ED1A0B428DB)
    with jax.enable_x64(True):
        high, low = wyrand(np.uint32(key), np.uint32(index), 0)
    assert int(high) << 32 | int(low) == (product >> 64) ^ (product % 2**64)


@pytest.mark.parametrize("x64", [False, True])
@given(WORDS, WORDS, st.integers(1, 2**28))
def test_a_pick_is_the_exact_product(x64, a, b, count):
    with jax.enable_x64(x64):
        whole, fraction = pick(jnp.uint32(a), jnp.uint32(b), count)
    assert int(whole) << 32 | int(fraction) == ((a << 32 | b) * count) >> 32


@given(st.lists(st.floats(1e-9, 0.2), min_size=1, max_size=5))
def test_odds_keep_tiny_widths(widths):
    odds = Odds.cumulative(np.array(widths, np.float32))
    ends = (odds.coarse.astype(np.int64) << 24) + odds.fine
    np.testing.assert_allclose(np.diff(ends, prepend=0) / (ONE * 2.0**24), widths, rtol=1e-5)


def test_binomial_draws_are_binomial_whatever_the_executor():
    cases = [(n, p) for n in (1, 32, 40, 700) for p in (0.03, 1 / 16, 0.3, 0.5, 0.9, 0.98)]
    trials, chances = np.transpose([(40, 0), (40, 1), (0, 0.3), *cases])

    def draws(executor):
        def drawn(label, n, p):
            return executor.whole(lambda label: binomial(executor, Stream(np.uint32([1, 2])), label, n, p), label)

        one = jax.vmap(drawn, (0, None, None))
        labels = jnp.arange(5000, dtype=jnp.uint32)
        return jax.jit(jax.vmap(one, (None, 0, 0)))(labels, trials.astype(np.uint32), chances.astype(np.float32))

    found = np.asarray(draws(Sequential()))
    np.testing.assert_array_equal(found, draws(Masked(4)))
    assert (found[:3].T == [0, 40, 0]).all()
    for row, (n, p) in zip(found[3:], cases, strict=True):
        expected = stats.binom(n, p).pmf(np.arange(n + 1)) * 5000
        terms = ((np.bincount(row, minlength=n + 1) - expected) ** 2 / np.maximum(expected, 10))[expected > 10]
        assert stats.chi2.sf(terms.sum(), len(terms)) > 1e-4


def test_keys_of_any_implementation_are_told_apart():
    keys = [jax.random.key(seed, impl=impl) for seed in (0, 1) for impl in ("threefry2x32", "rbg")]
    assert len({tuple(key_words(key).tolist()) for key in keys}) == 4
