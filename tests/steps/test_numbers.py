"""Long sums, unusual types, many writes, and what `check=True` lets pass."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import rwjax as rw
from tests.steps.test_events import KEY, assert_same, plain_loop, run

slow = pytest.mark.slow


@pytest.mark.parametrize("executor", ["sequential", pytest.param("masked", marks=slow)])
def test_long_sums_of_float32_do_not_drift(executor):
    def totals(state, random):
        x, _ = state
        return x, jnp.stack([x.sum(), x.mean() * len(x), jnp.cumsum(x)[-1], x @ x / x[0]])

    x = jnp.full(300_000, 0.3, jnp.float32)
    np.testing.assert_allclose(run(totals, (x, jnp.zeros(4)), 1, executor=executor)[1], 90_000, rtol=1e-6)


@pytest.mark.parametrize("dtype", [jnp.float8_e5m2, jnp.float8_e4m3fn, jnp.bfloat16, jnp.float16])
def test_narrow_floats_run_through_xla(dtype):
    with pytest.warns(UserWarning, match=f"because of the type {np.dtype(dtype)}"):
        found = run(lambda x, random: x.at[20].add(x[21]), jnp.ones(40, dtype), 2)
    assert found.dtype == dtype and np.asarray(found, float).tolist() == [1] * 20 + [3] + [1] * 19


def test_the_mean_of_a_narrow_float_is_taken_in_full():
    model = rw.StepModel(lambda x, key, parameters: x + 0.5)
    runs = rw.simulate(model, jnp.ones(2, jnp.bfloat16), [1], realisations=301)
    assert runs.state.values.tolist() == [[1.5, 1.5]]


def test_a_complex_state_is_kept_whole_but_not_averaged(tmp_path):
    model, start = rw.StepModel(lambda z, key, parameters: z + 1j), jnp.ones(1, jnp.complex64)
    for observe in (None, rw.observe.Custom("z", jnp.sum)):
        with pytest.raises(rw.InputError, match=r"is complex.*real and imaginary"):
            rw.simulate(model, start, [3], observe=observe)
    runs = rw.simulate(model, start, [3], observe=[rw.observe.Snapshots(), rw.observe.Custom("y", jnp.imag)])
    rw.save(runs, tmp_path / "runs.nc")
    assert (rw.load(tmp_path / "runs.nc").snapshot.item(), runs.y.item()) == (1 + 3j, 3)


@pytest.mark.parametrize("start", [jnp.ones((4, 4)), {"cells": jnp.ones(4), "n": jnp.int32(1)}, (jnp.int32(1),)])
def test_the_snapshot_of_a_step_model_is_left_for_its_author_to_draw(start, tmp_path):
    model = rw.StepModel(lambda state, key, parameters: state)
    runs = rw.simulate(model, start, [0, 1], realisations=1, observe=rw.observe.Snapshots())
    for draw in (rw.plot.snapshot, lambda runs: rw.plot.animate(runs, tmp_path / "runs.gif")):
        with pytest.raises(rw.InputError, match=r"StepModel.*runs\.snapshot\w*\.isel"):
            draw(runs)


def masked_text(event, state):
    def attempts(state):
        return rw.sequentially(event, state, attempts=50, key=KEY, executor="masked")

    return jax.jit(attempts).trace(state).lower(lowering_platforms=("cuda",)).as_text()


def test_a_gpu_is_given_no_quotient_or_root_of_float32():
    """It would only approximate them."""
    text = masked_text(lambda x, random: x.at[0].set(lax.rsqrt(x[random.integer(30)]) / x[1]), jnp.ones(30))
    assert set(re.findall(r"stablehlo\.(?:divide|sqrt) .*(f\d\d)>", text)) == {"f64"}


def scattering(writes):
    """Some of its places repeat, and some are out of range."""
    return lambda x, random: x.at[(random.integer(90) + jnp.arange(writes) ** 2) % 110].add(x[:writes] % 7 + 1)


def chained(writes):
    """Each write reads an entry that an earlier one may have changed. Some places repeat, and some are out of range."""

    def event(x, random):
        first = random.integer(len(x))
        for k in range(writes):
            place = first + k * k % 23
            x = x.at[place].set(x[place - 1] ^ (k % 3 > 0) if x.dtype == bool else x[place - 1] + k)
        return x

    return event


@pytest.mark.parametrize("event", [scattering, chained])
def test_the_masked_program_grows_only_in_proportion_to_the_writes(event):
    few, many = (masked_text(event(n), jnp.zeros(100, jnp.int32)).count("\n") for n in (20, 60))
    assert many < 3 * few


@slow
@pytest.mark.parametrize("executor", ["masked", "kernel", "warp"])
def test_many_writes_at_once_or_in_turn_are_those_of_a_plain_loop(executor):
    def in_turn(x, random):
        first = random.integer(90)
        for k in range(15):
            x = x.at[(first + k * k) % 20].add(k)
        return x

    for event in (scattering(24), in_turn):
        assert_same(run(event, jnp.arange(100), 40, executor=executor), plain_loop(event, jnp.arange(100), 40))


def rejected(x, random):
    after = chained(16)(x, random)
    return jnp.where(after[random.integer(len(x))] % 3 > 0, after, x)


def in_either_arm(x, random):
    x, place = chained(14)(x, random), random.integer(len(x))
    x = lax.cond(x[place] % 2 == 0, lambda: x.at[place].add(x[place + 1]), lambda: x.at[place + 2].add(x[place]))
    return x.at[place + 1].add(x[place] - x[place + 2])


def read_in_a_loop(x, random):
    x, place = chained(14)(x, random), random.integer(len(x))
    return x.at[place].set(lax.fori_loop(0, x[place] % 9, lambda k, total: total + x[place + k] % 5, 0))


def blind(x, random):
    """Only its writes can conflict with another attempt's."""
    first, value = random.integer(len(x)), random.integer(1000)
    return x.at[first + jnp.arange(14) * 3].set(value)


@slow
@pytest.mark.parametrize(
    ("event", "state"),
    [
        (chained(18), jnp.linspace(-1, 1, 300)),
        (chained(18), jnp.arange(300) % 5 == 0),
        *((event, jnp.arange(300)) for event in (rejected, in_either_arm, read_in_a_loop, blind)),
    ],
)
def test_masks_search_a_long_log_for_what_a_plain_loop_reads(event, state):
    assert_same(run(event, state, 60, executor="masked"), plain_loop(event, state, 60))


def checked(change):
    """After a step that changes an array in which one entry is no index into it."""
    model = rw.StepModel(lambda x, key, parameters: change(x), check=True)
    return rw.simulate(model, jnp.array([0, 9, 2, 1]), [1], realisations=1).state.values[0]


def everything_valid(x):
    return sum(
        [
            x.repeat(jnp.array([1, 3, 0, 0]), total_repeat_length=4),
            jnp.bincount(x, length=4),
            jax.ops.segment_sum(x, x, 4),
            x.at[x].get(mode="fill", fill_value=-5),
            x.at[x[1]].get(mode="clip"),
            x.at[x].add(1, mode="drop"),
            jax.vmap(lambda k: x.at[k].get(mode="clip"))(x),
        ]
    )


def test_a_check_passes_a_chosen_mode_and_the_indices_of_jaxs_own_functions():
    np.testing.assert_array_equal(checked(everything_valid), everything_valid(jnp.array([0, 9, 2, 1])))


@pytest.mark.parametrize(
    "careless",
    [
        lambda x: x.at[x].add(x.at[0].get(mode="clip")),
        lambda x: jax.vmap(lambda k: x[k])(x),
        lambda x: jnp.apply_along_axis(lambda row: row[row], 0, x),
        lambda x: x.at[x].get(mode="promise_in_bounds"),
    ],
)
def test_a_check_still_finds_an_index_beside_a_mode_or_within_a_map(careless):
    with pytest.raises(rw.InputError, match="out of range"):
        checked(careless)


@slow
@pytest.mark.filterwarnings("error:The event")
@pytest.mark.parametrize("executor", ["sequential", "masked", "kernel", "warp"])
def test_an_event_may_flip_pad_and_seek_the_best_of_some_sites(executor):
    def climb(x, random):
        first = random.integer(len(x) - 4)
        seen = jnp.pad(lax.dynamic_slice(x, (first,), (3,))[::-1], 1, constant_values=2)
        return x.at[first + jnp.argmax(seen)].add(-1).at[first + jnp.argmin(seen)].add(2)

    x = jnp.arange(40) * 7 % 5
    assert_same(run(climb, x, 100, executor=executor), plain_loop(climb, x, 100))
