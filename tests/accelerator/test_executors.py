"""The executors that are meant for a GPU, run on a CPU."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from jax import lax

import rwjax as rw
from rwjax.ensemble import executors, job
from rwjax.ensemble.chunks import run_chunk
from rwjax.ensemble.probe import probe
from rwjax.native import loops, threads
from rwjax.native.jax_internals import Traced
from rwjax.native.platforms import compiling_for
from rwjax.native.translate import translate
from tests.accelerator.families import FAMILIES

QUICK = ("own",)
BY_COST = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in FAMILIES]


@pytest.mark.parametrize("name", BY_COST)
def test_a_sweep_in_one_batch_has_the_bits_of_its_points_in_turn(name, monkeypatch):
    family = FAMILIES[name]
    expected = family.run(threads=1)
    xarray.testing.assert_identical(family.run(executor="kernel"), expected)
    xarray.testing.assert_identical(family.run(executor="warp"), expected)
    # With 16 rounds between tests. No other test has chunks of this size, so nothing compiled is shared.
    monkeypatch.setattr(executors, "platform", lambda: "gpu")
    xarray.testing.assert_identical(family.run(executor="masked", chunk=29), expected)


def predicates(jaxpr):
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "while":
            yield eqn.params["cond_jaxpr"].out_avals[0].shape
        for inner in jax.tree.leaves(list(eqn.params.values())):
            inner = getattr(inner, "closed", inner)
            if hasattr(inner, "eqns"):
                yield from predicates(inner)


def predicates_of_a_sweep(family):
    runner = job.Job(family.model, family.start, [2, 5], sweep=family.sweep, executor="masked").group(0).runner
    assert runner.batch is not None
    given = (runner.loaded.process, runner.observables, runner.seed, *np.ones((2, 1), np.uint32))
    with jax.enable_x64(True), compiling_for("gpu"):
        return list(
            predicates(eqx.filter_make_jaxpr(run_chunk.__wrapped__)(*given, 7, "masked", None, runner.batch)[0])
        )


@pytest.mark.parametrize("name", BY_COST)
def test_no_loop_has_a_predicate_for_each_realisation(name):
    found = predicates_of_a_sweep(FAMILIES[name])
    assert found and set(found) == {()}


def test_such_a_predicate_would_be_seen(monkeypatch):
    monkeypatch.setattr(loops, "in_any_row", lambda flag: flag)
    assert (7,) in predicates_of_a_sweep(FAMILIES["own"])


def test_threads_keep_their_own_arrays_under_nested_vmaps():
    def function(table, scale, values):
        def doubled(state):
            total = lax.fori_loop(0, 50, lambda k, own: own.at[k].add(table[k] * scale), state[0])
            return total, state[1].at[(scale * 7).astype(int) % 300].set(total[3] % 1.7)

        return run(doubled, (values, jnp.zeros(300)))

    rng = np.random.default_rng(0)
    given = [rng.normal(size=shape).astype(np.float32) * 9 for shape in ((3, 50), (5,), (50,))]
    found = []
    for run in (threads.in_threads, executors.natively):  # noqa: B007
        found.append(jax.vmap(jax.vmap(function, (None, 0, None)), (0, None, None))(*given))
    jax.tree.map(np.testing.assert_array_equal, *found)
    assert found[0][1].shape == (3, 5, 300) and found[0][1].any()


def test_arrays_that_are_read_in_step_are_interleaved():
    def function(state):
        _, picked, tiny = state
        return lax.fori_loop(0, 50, lambda k, s: (s[0].at[2 * k].add(picked[s[0][k]] + tiny[s[0][k]]), *s[1:]), state)

    program = translate(Traced.of(function, (*np.zeros((2, 100), np.int32), np.zeros(8, np.int32))).closed, 3)
    swept, _, tiny = program.arguments
    assert threads.read_in_step(program) == {swept, tiny}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_threads_remainder_is_exact(dtype):
    rng, special = np.random.default_rng(1), [0.0, -0.0, 1.0, -3.0, np.inf, np.nan, float(np.finfo(dtype).max)]
    x, y = (
        np.r_[part, rng.normal(size=500) * 10.0 ** rng.uniform(-15, 15, 500)].astype(dtype)
        for part in (special * 7, np.repeat(special, 7))
    )
    with jax.enable_x64(True), np.errstate(invalid="ignore"):
        found = jax.vmap(lambda x, y: threads.in_threads(lambda x: lax.rem(x, y), x))(x, y)
        np.testing.assert_array_equal(found, np.fmod(x, y), strict=True)


def test_a_kernel_for_cuda_rounds_after_each_operation():
    def one(x, y):
        return threads.in_threads(lambda x: jnp.sqrt(x * y + x) / y - jnp.log(x % y), x)

    text = jax.jit(jax.vmap(one)).trace(*np.ones((2, 70), np.float32)).lower(lowering_platforms=("cuda",)).as_text()
    assert threads.PTX_TARGET in text and "grid_x = 3," in text
    used = set(re.findall(r"(?:add|sub|mul|div|sqrt)[.\w]*\.f32", text))
    assert used == {f"{name}.rn.f32" for name in ("add", "sub", "mul", "div", "sqrt")}


@pytest.fixture
def unproven():
    executors._fault_of.cache_clear()
    yield
    executors._fault_of.cache_clear()


def test_a_kernel_that_differs_from_the_masked_executor_is_refused(monkeypatch, unproven):
    module = threads.Launch.module
    monkeypatch.setattr(
        threads.Launch, "module", lambda launch, on_gpu: module(launch, on_gpu).replace("fdiv double", "fmul double")
    )
    with pytest.raises(rw.RunError, match=r'other bits than the masked executor.*Use executor="masked"'):
        FAMILIES["own"].run(executor="kernel", chunk=11)


@pytest.mark.slow
@pytest.mark.parametrize("operation", ["fdiv float", "call float @llvm.sqrt", "fdiv double", "call double @llvm.sqrt"])
def test_the_probe_depends_on_the_last_bit_of_quotients_and_roots(operation, monkeypatch):
    kind, whole = ("float", "i32") if "float" in operation else ("double", "i64")
    lowered = f"\\1.exact = \\2\n\\1.bits = bitcast {kind} \\1.exact to {whole}\n\\1.even = and {whole} \\1.bits, -2"
    rounded_down = f"{lowered}\n\\1 = bitcast {whole} \\1.even to {kind}"
    expected, module = probe(executors.Kernel()), threads.Launch.module
    monkeypatch.setattr(
        threads.Launch,
        "module",
        lambda launch, on_gpu: re.sub(rf"(%v\d+) = ({operation}.*)", rounded_down, module(launch, on_gpu)),
    )
    assert probe(executors.Kernel()) != expected


def test_a_kernel_without_llvmlite_is_refused(monkeypatch):
    monkeypatch.setattr(executors, "has_llvm", lambda: False)
    with pytest.raises(rw.InputError, match="needs llvmlite"):
        rw.sequentially(lambda state, random: state, jnp.zeros(3), attempts=1, key=jax.random.key(0), executor="kernel")
