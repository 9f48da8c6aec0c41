"""Faults of some JAX versions that the version pin keeps out, checked on the version that is installed."""

import re

import jax
import jax.numpy as jnp
import numpy as np


def test_sums_after_a_vmapped_product_are_right():
    """jax#39103."""
    rows, matrix = np.random.default_rng(0).random((16_385, 3)), np.arange(9.0).reshape(3, 3)
    with jax.enable_x64(True):
        for axis in (None, 0, 1):
            found = jax.jit(lambda a, rows, axis=axis: jax.vmap(lambda row: a @ row)(rows).sum(axis))(matrix, rows)
            np.testing.assert_allclose(found, (rows @ matrix.T).sum(axis), rtol=1e-12)


def test_a_small_update_in_a_loop_is_in_place():
    """jax#40101."""

    def fill(buffer):
        return jax.lax.fori_loop(
            0, 100, lambda k, b: jax.lax.dynamic_update_slice(b, jnp.full(1, k, b.dtype), [k]), buffer
        )

    compiled = jax.jit(fill, donate_argnums=0).lower(jnp.zeros(10**6)).compile()
    assert not re.search(r"\[1000000\]\S* (copy|select)\(", compiled.as_text())
    assert compiled.memory_analysis().temp_size_in_bytes < 10**6
