"""The compiler's own functions, its call from XLA, and its use of memory. Random events test the rest."""

import math
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from rwjax.ensemble.streams import unit
from rwjax.native.calls import ASKS_FOR_METADATA, OFFSETS, natively
from rwjax.native.machines import object_file
from rwjax.native.masks import Compiled
from rwjax.native.program import Branch, walk

RNG = np.random.default_rng(0)
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, np.inf, -np.inf, np.nan]
X = np.concatenate([SPECIAL * 9, RNG.normal(size=2000) * 10.0 ** RNG.uniform(-12, 2, 2000)])
Y = np.concatenate([np.repeat(SPECIAL, 9), RNG.normal(size=2000) * 3])
NAMES = "exp expm1 log log2 log1p sqrt sin cos tan tanh arctan arcsin arccos exp2"


def functions(xp, x, y):
    return xp.stack([*(getattr(xp, name)(x) for name in NAMES.split()), xp.arctan2(x, y), xp.power(x, y)])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_elementary_functions_are_right_to_a_few_last_places_and_equal_under_masks(dtype):
    x, y = X.astype(dtype), Y.astype(dtype)
    with np.errstate(all="ignore"):
        expected = functions(np, x.astype(np.longdouble), y.astype(np.longdouble)).astype(dtype).T
        # A power may be off by |y log x| last places.
        places = np.full(expected.shape, 8.0)
        places[:, [-3, -1]] += 2 * np.nan_to_num(np.abs([x, y * np.log(np.abs(x))]).T, posinf=0)

    def masked(x, y):
        return Compiled(lambda x, y: functions(jnp, x, y), x, y).result((x, y), x.astype(jnp.float32).view(jnp.uint32))

    with jax.enable_x64(True):
        rows = (jnp.asarray(x), jnp.asarray(y), jnp.zeros(expected.shape, dtype))
        found = np.asarray(natively(lambda s: (*s[:2], jax.lax.map(lambda row: functions(jnp, *row), s[:2])), rows)[2])
        np.testing.assert_array_equal(jax.jit(jax.vmap(masked))(x, y), found)
    finite = np.isfinite(expected)
    assert not (wrong := np.argwhere(~finite & (found != expected) & ~(np.isnan(found) & np.isnan(expected)))).size, (
        wrong
    )
    error = np.abs(found[finite] - expected[finite])
    assert np.all(error <= places[finite] * np.spacing(np.abs(expected[finite])) + np.finfo(dtype).tiny)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler to read XLA's header")
def test_the_offsets_are_those_of_xlas_header(tmp_path):
    wanted = {f"offsetof({name.replace('.', ', ', 1)})": offset for name, offset in OFFSETS.items()}
    wanted |= {"XLA_FFI_Extension_Metadata": ASKS_FOR_METADATA, "XLA_FFI_API_MAJOR": 0}
    lines = [f'_Static_assert({name} == {value}, "{name}");' for name, value in wanted.items()]
    (tmp_path / "check.c").write_text("\n".join(['#include "xla/ffi/api/c_api.h"', *lines]))
    subprocess.run(["cc", "-fsyntax-only", "-I", jax.ffi.include_dir(), tmp_path / "check.c"], check=True)


def test_a_target_is_named_by_its_code():
    def text(step):
        return jax.jit(lambda x: natively(lambda x: x.at[3].add(step), x)).lower(jnp.zeros(40)).as_text()

    assert text(1) == text(1) != text(2)


def test_sines_and_cosines_of_huge_angles_are_right_and_equal_under_masks():
    x = np.append(RNG.normal(size=1000) * 10.0 ** RNG.uniform(5, 307, 1000), [np.finfo(float).max, 2.0**20 + 1])

    def both(x):
        return jnp.stack([jnp.sin(x), jnp.cos(x)])

    with jax.enable_x64(True):
        _, found = natively(lambda s: (s[0], jax.lax.map(both, s[0])), (x, jnp.zeros((len(x), 2))))
        masked = jax.jit(jax.vmap(lambda x: Compiled(both, x).result((x,), x.view(jnp.uint64))))(x)
    np.testing.assert_allclose(found, [[math.sin(angle), math.cos(angle)] for angle in x], rtol=1e-15)
    np.testing.assert_array_equal(masked, found)


def test_the_sine_of_a_drawn_angle_needs_no_branch():
    def branches(angle):
        with jax.enable_x64(True):
            program = Compiled(lambda word: jnp.sin(angle(word)), np.uint32(0)).program
        return sum(isinstance(statement, Branch) for statement in walk(program.statements))

    assert branches(lambda word: 2 * math.pi * unit(word)) == 0
    assert branches(lambda word: 1 / unit(word)) == 1


def test_code_for_windows_is_in_the_one_format_that_llvm_can_load_there(monkeypatch):
    llvm = pytest.importorskip("llvmlite.binding")
    processor = llvm.get_process_triple().partition("-")[0]
    monkeypatch.setattr(llvm, "get_process_triple", lambda: f"{processor}-pc-windows-msvc")
    if processor != "x86_64":
        pytest.skip("llvmlite has no wheel for Windows on this processor")
    assert object_file("define void @nothing() {\nret void\n}").startswith(b"\x7fELF")


def rearranged(x):
    """Of a matrix with ties, and perhaps NaNs."""
    return [
        *(jnp.flip(x, axes) for axes in (0, 1, (0, 1))),
        *(extreme(x, axis) for extreme in (jnp.argmax, jnp.argmin) for axis in (0, 1, None)),
        jnp.argmax(x > 1, 1),
        jnp.argmin(jnp.nan_to_num(x).astype(jnp.int32), 1),
        jnp.pad(x, ((2, 0), (1, 3)), constant_values=7),
        jax.lax.pad(x, jnp.float32(7), [(-1, 2, 0), (1, -2, 0)]),
        jax.lax.round(x),
        jax.lax.stop_gradient(jnp.copy(x)),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 4), (3, 70)], ids=["written out", "in loops"])
def test_flips_pads_and_places_of_extremes_are_those_of_xla(shape):
    plain = np.random.default_rng(1).integers(-6, 7, shape).astype(np.float32) / 2
    holed = plain.copy()
    holed[0, 2:4], holed[1, 0], holed[2] = np.nan, np.nan, -np.inf
    native = jax.jit(lambda x, out: natively(lambda s: (s[0], rearranged(s[0])), (x, out))[1])
    for x in (plain, holed):
        with jax.enable_x64(True):
            expected = jax.jit(rearranged)(x)
            found = native(x, [np.zeros_like(own) for own in expected])
        for own, wanted in zip(found, expected, strict=True):
            np.testing.assert_array_equal(own, wanted, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_logistic_function_is_right_in_both_tails(dtype):
    x = np.append(X, [-1000, -700, -80, 80, 1000]).astype(dtype)
    with jax.enable_x64(True):
        _, found = natively(lambda s: (s[0], jax.nn.sigmoid(s[0])), (jnp.asarray(x), jnp.zeros_like(x)))
    expected = special.expit(x.astype(float))
    np.testing.assert_allclose(found, expected, rtol=8 * np.finfo(dtype).eps, atol=np.finfo(dtype).tiny)
