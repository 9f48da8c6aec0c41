"""`sequentially` against a plain loop over the same event."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import rwjax as rw
from rwjax.ensemble import executors
from rwjax.ensemble.streams import Stream, key_words, pick, substream
from rwjax.native import translate
from rwjax.native.program import Loop, fixed_turns, walk
from rwjax.steps.sequence import _LABEL
from tests.steps.random_events import first_state, random_event

KEY = jax.random.key(5)
EVERY_EXECUTOR = ["sequential", "masked", "kernel", pytest.param("warp", marks=pytest.mark.slow)]
pytestmark = pytest.mark.filterwarnings("error:The event")


class PlainRandom:
    def __init__(self, key, attempt):
        self.stream, self.attempt, self.numbers = Stream(substream(key_words(key), _LABEL)), attempt, itertools.count()

    def integer(self, n):
        return pick(*self.stream.words(self.attempt, next(self.numbers)), n)[0].astype(jnp.int32)


def plain_loop(event, state, attempts, key=KEY):
    return jax.jit(lambda state: lax.fori_loop(0, attempts, lambda k, s: event(s, PlainRandom(key, k)), state))(state)


def run(event, state, attempts, key=KEY, **options):
    return jax.jit(lambda state, key: rw.sequentially(event, state, attempts=attempts, key=key, **options))(state, key)


def assert_same(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)


@pytest.mark.parametrize(
    ("seed", "depth"),
    [
        (2, 1),
        *(pytest.param(k, 1, marks=pytest.mark.slow) for k in range(2)),
        *(pytest.param(k, 2, marks=pytest.mark.slow) for k in range(3, 20)),
    ],
)
def test_random_events_agree_on_all_executors(seed, depth):
    event, state = random_event(seed, depth), first_state(seed)
    expected = plain_loop(event, state, 150)
    assert any((expected[name] != state[name]).any() for name in state)
    for executor in ("sequential", "masked", "kernel", "warp"):
        assert_same(run(event, state, 150, executor=executor), expected)


def unoptimised(function, state):
    """XLA's optimisation is most of the time that a random event takes. It has no part in the native code."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})(state)


@pytest.mark.slow("hundreds of random events")
@pytest.mark.parametrize("first", range(100, 300, 4))
def test_hundreds_of_random_events_agree_with_a_plain_loop(first):
    """All run as native code. The other executors take longer to compile, and get one event in ten each."""
    others = {0: "masked", 1: "kernel", 3: "warp"}
    for seed in range(first, first + 4):
        event, state = random_event(seed, depth=1 + seed % 2), first_state(seed)
        expected = unoptimised(partial(plain_loop, event, attempts=150), state)
        for executor in filter(None, ("sequential", others.get(seed % 10))):
            found = unoptimised(partial(run, event, attempts=150, executor=executor), state)
            for name in state:
                np.testing.assert_array_equal(found[name], expected[name], f"seed {seed}, {executor}", strict=True)


def sweep(cells, random):
    """Its inner loop writes, and goes on for as long as the state says."""

    def push(carry):
        return carry[0] + 1, carry[1].at[carry[0]].add(-1).at[carry[0] + 1].add(1)

    site = random.integer(len(cells))
    return lax.while_loop(
        lambda carry: (carry[0] < len(cells)) & (carry[1][carry[0]] > 2), push, (site, cells.at[site].add(1))
    )[1]


@pytest.mark.parametrize("executor", EVERY_EXECUTOR)
def test_an_event_runs_under_jit_vmap_and_scan_with_traced_attempts(executor):
    def one(key, attempts):
        def step(cells, key):
            return rw.sequentially(sweep, cells, attempts=attempts, key=key, executor=executor), None

        return lax.scan(step, jnp.zeros(40, jnp.int32), jax.random.split(key, 2))[0]

    keys, attempts = jax.random.split(KEY, 3), jnp.array([0, 7, 90])
    found = jax.jit(jax.vmap(one))(keys, attempts)
    first, second = jax.random.split(keys[2])
    assert_same(found[2], plain_loop(sweep, plain_loop(sweep, jnp.zeros(40, jnp.int32), 90, first), 90, second))
    assert found[:2].sum(axis=1).tolist() == [0, 14]


def test_the_callers_state_is_left_as_it_was():
    cells = jnp.zeros(40, jnp.int32)
    assert rw.sequentially(sweep, cells, attempts=9, key=KEY).sum() == 9 and not cells.any()


@pytest.mark.parametrize("executor", EVERY_EXECUTOR)
def test_an_event_may_swap_and_rewrite_whole_arrays(executor):
    def event(state, random):
        a, b, grid = state
        k = random.integer(len(a))
        return b.at[k].add(a[k - 1]), jnp.where(a > a[k], a - 1, jnp.roll(b, 1)) % 97, grid.T.at[k % 8].set(b[:8])

    state = (jnp.arange(96), jnp.arange(96) ** 2 % 31, jnp.zeros((8, 8), int))
    assert_same(run(event, state, 30, executor=executor), plain_loop(event, state, 30))


@pytest.mark.parametrize("executor", EVERY_EXECUTOR)
def test_an_event_may_search_tile_and_take_remainders(executor):
    def event(x, random):
        k = random.integer(len(x))
        place = jnp.searchsorted(jnp.arange(50.0) * 3, x[k]) + jnp.einsum("i,i", x[:2], jnp.tile(x[k][None], 2) % 2)
        return x.at[k].set((x[k - 1] + place + 0.25) % 128)

    assert_same(run(event, jnp.zeros(30), 20, executor=executor), plain_loop(event, jnp.zeros(30), 20))


def rejected(cells, site, luck):
    return jnp.where(luck % 3 > 0, lax.fori_loop(0, 3, lambda k, now: now.at[site + k].add(now[site]), cells), cells)


def pushed_and_rejected(cells, site, luck):
    """It writes after pending writes, some places twice, and beyond the end."""
    before = cells.at[luck].add(1)
    after = lax.fori_loop(0, luck % 7, lambda k, now: now.at[site + k % 4].add(now[site + k] - cells[k]), before)
    return lax.cond(after[site] % 2 == 0, lambda: after.at[0].add(1), lambda: before)


def shifted(cells, site, luck):
    return lax.fori_loop(site, site + luck % 9, lambda k, now: now.at[k + 1].set(cells[k] + 1), cells)


def shifted_twice(cells, site, luck):
    return lax.fori_loop(0, luck % 3, lambda k, now: shifted(now, site + cells[k] % 5, luck), cells)


def rarely_rescaled(cells, site, luck):
    return lax.cond(luck < 3, lambda now: now - now.min(), lambda now: now, cells.at[site].add(luck)).at[luck].add(-1)


def rarely_halved(cells, site, luck):
    return jnp.where(luck < 3, cells // 2, cells.at[site].add(luck))


@pytest.mark.parametrize(
    "executor", ["sequential", *(pytest.param(e, marks=pytest.mark.slow) for e in ("masked", "kernel"))]
)
@pytest.mark.parametrize(
    "change", [rejected, pushed_and_rejected, shifted, shifted_twice, rarely_rescaled, rarely_halved]
)
def test_an_event_copies_no_array_unless_it_replaces_it(change, executor, monkeypatch):
    programs, finish = [], translate._Translator.program
    monkeypatch.setattr(translate._Translator, "program", lambda *a: programs.append(own := finish(*a)) or own)

    def event(cells, random):
        return change(cells, random.integer(70), random.integer(70))

    state = jnp.arange(70) * 7 % 13
    assert_same(run(event, state, 400, executor=executor), plain_loop(event, state, 400))
    # A copy of 70 entries is a loop of 35 turns.
    assert executor == "masked" or 35 not in turns_outside_branches(programs[-1].statements)
    assert executor == "masked" or (35 in map(fixed_turns, loops(programs[-1].statements))) == (
        "rarely" in change.__name__
    )


@pytest.mark.parametrize("may_reject", [False, True])
def test_an_event_may_make_many_separate_writes(may_reject):
    def event(cells, random):
        after, site = cells, random.integer(50)
        for k in range(34):
            after = after.at[site + k % 5].add(k)
        return jnp.where(after[site] % 3 > 0, after, cells) if may_reject else after

    assert_same(run(event, jnp.arange(50), 30), plain_loop(event, jnp.arange(50), 30))


def loops(statements):
    return [own for own in walk(statements) if isinstance(own, Loop)]


def turns_outside_branches(statements):
    for loop in (own for own in statements if isinstance(own, Loop)):
        yield from (fixed_turns(loop), *turns_outside_branches(loop.body.statements))


def test_a_long_sum_of_costly_terms_has_the_same_bits_on_every_executor():
    def event(x, random):
        return x.at[(k := random.integer(len(x)))].add(1 / jnp.exp(-((x - x[k]) ** 2)).sum())

    state = jnp.linspace(0, 3, 100)
    found = run(event, state, 20)
    assert_same(run(event, state, 20, executor="kernel"), found)
    np.testing.assert_allclose(found, plain_loop(event, state, 20), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, random: jnp.where(jnp.arange(2000) == random.integer(9), 1, x).at[0].add(1), "rewrites all 2,000"),
        (lambda x, random: x + jax.nn.one_hot(random.integer(9), 2000), r"rewrites .* array.at\[i\].set"),
        (lambda x, random: x.at[random.choice(x)].add(1), "adds up 2,000 weights"),
        (lambda x, random: x.at[jnp.searchsorted(jnp.cumsum(x), random.uniform())].add(1), "adds up 2,000 weights"),
        (lambda x, random: jnp.where(x[0] > 0, jnp.where(jnp.arange(2000) == random.integer(9), 1, x), x), "compares"),
        (lambda x, random: lax.cond(x[0] > 0, lambda: x + (jnp.arange(2000) == random.integer(9)), lambda: x), "all 2"),
    ],
)
def test_an_event_that_costs_a_whole_array_is_told_its_line_and_its_quick_form(change, message):
    with pytest.warns(UserWarning, match=message) as warned:
        jax.eval_shape(lambda x: rw.sequentially(change, x, attempts=5, key=KEY), jnp.ones(2000))
    assert len(warned) == 1 and f"test_events.py:{change.__code__.co_firstlineno}" in str(warned[0].message)


def test_an_event_that_seldom_or_never_costs_a_whole_array_is_not_warned_of():
    def event(cells, random):
        cells = rarely_halved(cells, random.choice(np.arange(2000)), random.integer(10**6))
        return rejected(cells.at[0].set(cells.sum()), 5, cells[1])

    assert jax.eval_shape(lambda x: rw.sequentially(event, x, attempts=5, key=KEY), jnp.ones(2000, int)).size == 2000


def test_a_check_outside_a_model_names_the_array():
    with pytest.raises(rw.InputError, match=r"An index into state\[1\], of shape \(3,\)"):
        state = (jnp.zeros(9), jnp.zeros(3))
        rw.sequentially(
            lambda s, r: (s[0].at[0].set(s[1][r.integer(9)]), s[1]), state, attempts=50, key=KEY, check=True
        )


@pytest.mark.parametrize(
    "change",
    [
        lambda x, key: x + jax.random.bernoulli(key, 1.0),
        lambda x, key: (x.astype(jnp.bfloat16) + 1).astype(x.dtype),
        lambda x, key: (x + 1 + 0j).real,
    ],
)
def test_keys_and_unusual_types_run_through_xla(change):
    def counted(key):
        return rw.sequentially(lambda x, random: change(x, key), jnp.float32(0), attempts=5, key=key)

    with pytest.warns(UserWarning, match="cannot be compiled"):
        assert jax.jit(counted)(KEY) == 5


def test_no_index_reaches_outside_its_array():
    far = jnp.array([-(2**31), -41, 40, 2**31 - 1])

    def event(state, random):
        k = far[random.integer(4)]
        return state[0].at[k].set(9), state[1].at[random.integer(30)].set(state[0][k] + state[0].reshape(8, 5)[k, k])

    state = (jnp.arange(40), jnp.ones(30, jnp.int32))
    assert_same(run(event, state, 200), plain_loop(event, state, 200))


def test_an_event_that_cannot_be_compiled_runs_with_a_warning():
    def event(cells, random):
        k = random.integer(30)
        return cells.at[k].add(jnp.sort(cells[k + jnp.arange(3)])[1] % 5 + 1)

    line = event.__code__.co_firstlineno + 2
    with pytest.warns(UserWarning, match=rf"because of sort at .*test_events.py:{line}\b"):
        found = run(event, jnp.arange(30), 50)
    assert_same(found, plain_loop(event, jnp.arange(30), 50))


def test_without_llvmlite_events_run_through_xla(monkeypatch):
    monkeypatch.setattr(executors, "has_llvm", lambda: False)
    with pytest.warns(UserWarning, match="llvmlite is not installed"):
        found = run(sweep, jnp.zeros(40, jnp.int32), 60)
    assert_same(found, plain_loop(sweep, jnp.zeros(40, jnp.int32), 60))


def test_a_calculation_on_large_constants_is_made_beforehand():
    def pushed(table):
        def event(cells, random):
            return cells.at[jnp.argsort(table)[random.integer(100)]].add(table.max())

        return event

    table = jnp.arange(100) * 37 % 100
    found = jax.jit(lambda table: rw.sequentially(pushed(table), jnp.zeros(100, jnp.int32), attempts=70, key=KEY))(
        table
    )
    assert_same(found, plain_loop(pushed(table), jnp.zeros(100, jnp.int32), 70))


WEIGHTS = np.arange(100.0) % 7


def sampling(state, random):
    rows, k = state
    looped = lax.scan(lambda _, __: (None, random.uniform()), None, length=2)[1]
    mapped = jax.vmap(lambda scale: scale * random.exponential())(jnp.ones(2))
    until = lax.while_loop(lambda n: random.uniform() < 0.5, lambda n: n + 1, 0)
    choices = [
        random.choice(WEIGHTS[:5]),
        random.choice(WEIGHTS),
        random.choice(WEIGHTS[:20] + 0 * k),
        random.integer(k % 2 + 6),
    ]
    values = [random.uniform(), *looped, random.exponential(), *mapped, random.normal(), until, *choices]
    return rows.at[k].set(jnp.array(values, rows.dtype)), k + 1


@pytest.mark.parametrize("generator", ["threefry", "wyrand"])
def test_variates_have_their_laws_and_are_independent_in_loops_and_maps(generator):
    n = 200_000
    rows = np.asarray(run(sampling, (jnp.zeros((n, 12)), 0), n, generator=generator)[0], float)
    laws = [stats.uniform] * 3 + [stats.expon] * 3 + [stats.norm]
    chances = [stats.kstest(column, law.cdf).pvalue for column, law in zip(rows.T, laws, strict=False)]
    counted = [
        (np.minimum(rows[:, 7], 8), 0.5 ** np.r_[1:9, 8]),
        (rows[::2, 11], np.ones(6)),
        (rows[1::2, 11], np.ones(7)),
    ]
    counted += [(rows[:, 8 + k], WEIGHTS[:size]) for k, size in enumerate((5, 100, 20))]
    for values, weights in counted:
        counts = np.bincount(values.astype(int), minlength=len(weights))
        assert not counts[weights == 0].any()
        chances.append(stats.chisquare(counts[weights > 0], len(values) * weights[weights > 0] / weights.sum()).pvalue)
    assert min(chances) > 1e-4
    together = np.corrcoef(np.hstack([rows[1:, :11], rows[:-1, :11]]).T) - np.eye(22)
    assert np.abs(together).max() < 5 / np.sqrt(n)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_floats_have_the_same_bits_on_both_executors(x64):
    def event(x, random):
        k, turn = random.integer(len(x)), 6.3 * random.uniform()
        step = jnp.stack([jnp.cos(turn), jnp.sin(turn)]) * random.exponential() + random.normal() / 3
        return x.at[k].set(0.7 * x[k] + step * jnp.exp(-jnp.sqrt((x[k - 1] ** 2).sum())))

    with jax.enable_x64(x64):
        one, other = (
            run(event, jnp.ones((30, 2), jnp.float32), 300, executor=name) for name in ("sequential", "masked")
        )
    assert_same(one, other)
    assert len(np.unique(one)) == 60


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda s, r: s | {"at": s["at"][1:]}, r"shape of state\['at'\] from \(5,\) to \(4,\)"),
        (lambda s, r: s | {"at": s["at"] / 2}, r"type of state\['at'\] from int32 to float32"),
        (lambda s, r: None, "returned None"),
        (lambda s, r: r.integer(0), "n of random.integer must be a whole number from 1"),
        (lambda s, r: r.choice([0, 0]), "not all 0"),
        (lambda s, r: r.choice(jnp.ones((2, 2))), "Ravel it"),
    ],
)
def test_a_faulty_event_is_refused(event, message):
    with pytest.raises(rw.InputError, match=message):
        rw.sequentially(event, {"at": jnp.arange(5)}, attempts=3, key=KEY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attempts": -1}, "attempts must be"),
        ({"attempts": 2.5}, "attempts must be"),
        ({"key": 0}, "JAX key"),
        ({"generator": "wy"}, "wyrand"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(rw.InputError, match=message):
        rw.sequentially(sweep, jnp.zeros(9, int), **{"attempts": 3, "key": KEY} | options)
