"""What a GPU would round otherwise than a CPU, if it were left to."""

import re

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
from jax import lax

import rwjax as rw
from rwjax.native.platforms import compiling_for
from tests.accelerator.families import KERNEL, SQUARE

KEY = jax.random.key(0)


def near_zero(x, random):
    least, quarter, subnormal, over, large = x[:5]
    found = [least * quarter, subnormal * large, over - least, -least / large, jnp.sqrt(subnormal), jnp.ceil(subnormal)]
    found += [subnormal > 0, lax.rem(over, least), lax.rem(subnormal, quarter), jnp.exp(jnp.log(least) - 2)]
    found += [(least * 2**30).astype(np.float32) * 2.0**-31, -subnormal, least * large]
    return x.at[5 : 5 + len(found)].set(jnp.stack(found).astype(x.dtype))


def assert_subnormals_are_zeros(executor, dtype):
    least = np.finfo(dtype).tiny
    given = np.array([least, 0.25, least / 4, 1.5 * least, 2**20, *[7] * 13], dtype)
    expected = np.array([*given[:5], 0, 0, 0, -0.0, *[0] * 7, -least / 4, least * 2**20], dtype)
    with jax.enable_x64(True):
        found = rw.sequentially(near_zero, given, attempts=1, key=KEY, executor=executor)
    assert np.asarray(found).tobytes() == expected.tobytes(), found


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("executor", ["sequential", pytest.param("masked", marks=pytest.mark.slow), "kernel", "warp"])
def test_subnormal_floats_count_as_zeros(executor, dtype):
    assert_subnormals_are_zeros(executor, dtype)


@pytest.mark.slow
def test_masks_flush_subnormal_floats_themselves_only_for_a_gpu():
    def tests_of_an_exponent(platform):
        def attempts(x):
            return rw.sequentially(lambda x, _: x.at[0].mul(x[1]), x, attempts=5, key=KEY, executor="masked")

        with compiling_for(platform):
            return jax.jit(attempts).lower(np.ones(30, np.float32)).as_text().count(f"<{0x7F800000}>")

    assert tests_of_an_exponent("gpu") > 0 == tests_of_an_exponent("cpu")
    with compiling_for("gpu"):
        assert_subnormals_are_zeros("masked", np.float32)


PLANTS = rw.PointModel(SQUARE, birth=rw.points.Birth(0.4, KERNEL), death=rw.points.Death(0.1))
CLOSURES = {
    "network": lambda: (
        rw.NetworkModel(networkx.lollipop_graph(4, 3), infection=0.5, recovery=1.0).pair(),
        {"I": rw.Uniform(count=2)},
    ),
    "lattice": lambda: (rw.LatticeModel(rw.Lattice((15, 8)), move=rw.Move(0.5)).pair(), rw.Block(x=(5, 9))),
    "points": lambda: (PLANTS.pair(), rw.Uniform(count=12)),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n == "network" else pytest.mark.slow) for n in CLOSURES])
def test_a_closure_multiplies_matrices_in_full_precision(name):
    equation, start = CLOSURES[name]()
    text = jax.jit(lambda: rw.integrate(equation, start, [1], method="explicit")).lower().as_text()
    products = re.findall(r"stablehlo\.dot_general.*f32>", text)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)
