"""The streams of wyrand under dieharder, with neighbouring realisations, steps and purposes interleaved."""

import contextlib
import itertools
import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rwjax.ensemble.streams import Stream, seed_key, substream

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("dieharder"), reason="dieharder is not installed")]

# Those that dieharder rates as good, less a few that take minutes each.
TESTS = [0, 1, 3, 4, 8, 9, 10, 11, 12, 13, 15, 16, 100, 101, 102, 202, 203, 204, 205, 206, 207, 208, 209]


@jax.jit
def block(number):
    """Both words of 8 realisations × 8 steps × 2 purposes, for each of 4,096 attempts."""
    keys = substream(seed_key(0), jnp.arange(8, dtype=jnp.uint32))
    attempts, steps = (
        jnp.arange(4096, dtype=jnp.uint32)[:, None, None],
        8 * number + jnp.arange(8, dtype=jnp.uint32)[:, None],
    )
    return jnp.stack([w for k in (2, 3) for w in Stream(keys, "wyrand").beside(k).words(attempts, steps)], axis=-1)


def passes(test, words):
    """By dieharder's own measure of failure."""
    process = subprocess.Popen(
        ["dieharder", "-g", "200", "-d", str(test)], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    )
    with contextlib.suppress(BrokenPipeError), jax.enable_x64(True):
        for number in itertools.count(test << 16):
            process.stdin.write(np.asarray(words(np.uint32(number))).data)
    chances = [float(p) for p in re.findall(r"\|([01]\.\d+)\|", process.communicate()[0].decode())]
    assert chances
    return all(1e-6 < p < 1 - 1e-6 for p in chances)


@pytest.mark.parametrize("test", TESTS)
def test_interleaved_streams_pass(test):
    assert passes(test, block)


def test_the_battery_fails_streams_that_overlap():
    assert not passes(205, lambda number: jnp.repeat(block(number), 6, axis=1))
