"""The very text that a GPU would be given, run by an interpreter."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import rwjax as rw
from benchmarks.cuda.cases import figure_2d
from rwjax.ensemble import executors
from rwjax.ensemble.probe import probe
from rwjax.native import shared_memory, threads, warps
from tests.accelerator.families import FAMILIES
from tests.accelerator.ptx.kernel import Kernel
from tests.accelerator.ptx.memory import Fault, Region
from tests.accelerator.test_rounding import assert_subnormals_are_zeros
from tests.accelerator.test_warps import CROWD, hop
from tests.agents.test_engine import COLONY
from tests.steps.random_events import first_state, random_event
from tests.steps.test_events import assert_same, run

slow = pytest.mark.slow
both = pytest.mark.parametrize("executor", ["kernel", "warp"])


@pytest.fixture
def fresh_programs():
    """For tests of whole models, whose compiled programs would otherwise be shared with other tests."""
    jax.clear_caches()
    yield
    jax.clear_caches()


@both
def test_walkers_with_exclusion_have_the_sequential_bits(executor, device):
    assert_same(run(hop, CROWD, 300, executor=executor), run(hop, CROWD, 300))


@slow
@both
def test_the_probe_has_the_sequential_bits(executor, device):
    rows = {"kernel": 34, "warp": 8}[executor]
    assert probe(executors.executor_named(executor), rows) == probe(executors.Sequential(), rows)


@slow
@both
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "walkers"])
def test_each_family_has_the_sequential_bits(name, executor, device, fresh_programs):
    options = {"realisations": 2, "sweep": None}
    xarray.testing.assert_identical(FAMILIES[name].run(executor=executor, **options), FAMILIES[name].run(**options))


ON_SITES = rw.AgentModel(
    rw.Lattice((12, 12)),
    [rw.agents.Move("1 + near"), rw.agents.Birth(0.2), rw.agents.Death(0.1)],
    crowds={"near": rw.agents.Crowd()},
)
FEEDING = rw.AgentModel(
    rw.Lattice((10, 6), boundary=("reflecting", "periodic")),
    [rw.agents.Move(1.0), rw.agents.Birth("food")],
    fields={"food": rw.agents.Substance(diffusivity=2.0, start=1.0, source="-food")},
    time_step=0.25,
)
MODELS = {
    "agents with a substance": (FEEDING, rw.Uniform(count=10), 0.5),
    "Figure 2d": (*figure_2d(), 2),
    "agents on a lattice": (ON_SITES, rw.Uniform(count=30), 1),
    "colony": (COLONY, rw.Uniform(count=8), 0.3),
}


@slow
@both
@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_the_sequential_bits(name, executor, device, fresh_programs):
    model, start, time = MODELS[name]
    options = {"realisations": 2, "observe": [rw.observe.Population(), rw.observe.Snapshots(2)]}
    found, expected = (rw.simulate(model, start, [time], executor=e, **options) for e in (executor, "sequential"))
    xarray.testing.assert_identical(found, expected)


@slow
@both
@pytest.mark.parametrize("seed", range(6))
def test_a_random_event_has_the_sequential_bits(seed, executor, device):
    event, state = random_event(seed, depth=2), first_state(seed)
    assert_same(run(event, state, 60, executor=executor), run(event, state, 60))


@slow
def test_a_state_that_does_not_fit_has_the_same_rounds_in_global_memory(device, monkeypatch):
    monkeypatch.setattr(shared_memory, "SHARED_BYTES", 0)
    assert_same(run(hop, CROWD, 300, executor="warp"), run(hop, CROWD, 300))
    assert device.executed["atom.shared.max.u32"] and not device.executed["st.shared.b8"]


@slow
@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_kernel_flushes_the_subnormal_floats_that_a_gpu_would_keep(executor, dtype, device, monkeypatch):
    assert_subnormals_are_zeros(executor, dtype)
    for module in (threads, warps):
        monkeypatch.setattr(module, "flush_everywhere", lambda block: None)
    with pytest.raises(AssertionError):
        assert_subnormals_are_zeros(executor, dtype)


@slow
def test_chains_of_operations_underflow_as_on_a_cpu(device):
    """The compiler leaves out a flush where it can show that a result is not subnormal."""
    rng, least = np.random.default_rng(0), np.finfo(np.float32).tiny
    scales = (2.0 ** rng.integers(-70, 0, 60)).astype(np.float32)

    def chains(x):
        found = [x[0], x[1], x[2].astype(jnp.int32).astype(np.float32), np.float32(1.5 * least)]
        for k, (operation, first, second) in enumerate(choices):
            a, b = jnp.asarray(found[first % len(found)]), found[second % len(found)]
            results = [a * scales[k], a * b, a - b, a + b, a - least, jnp.sqrt(abs(a)), jnp.where(a < b, a, -b)]
            found.append(results[operation])
        return jnp.stack(found)

    choices = np.column_stack([rng.integers(7, size=60), rng.integers(1000, size=(60, 2))]).tolist()
    given = np.zeros((96, 64), np.float32)
    given[:, :2] = rng.uniform(-2, 2, (96, 2)) * 2.0 ** rng.choice([-127, -126, -125, -63, 0], (96, 2))
    given[:, 2] = rng.integers(-2, 3, 96)
    found, expected = (jax.vmap(lambda x, e=e: e(chains, x))(given) for e in (threads.in_threads, executors.natively))
    assert np.asarray(found).tobytes() == np.asarray(expected).tobytes()


def without(pattern, number):
    """An edit that removes one of the instructions that match."""

    def edited(text):
        found = list(re.finditer(rf"{pattern}.*;", text))[number]
        return text[: found.start()] + text[found.end() :]

    return edited


def outcome(device, attempts, edit):
    device.edited = edit
    found, faults = jax.device_get(attempts(CROWD)), " ".join(device.faults)
    device.faults.clear()
    return faults or ("right" if all(map(np.array_equal, found, run(hop, CROWD, 300))) else "wrong")


@pytest.mark.parametrize("part", ["barriers", pytest.param("claims", marks=slow)])
def test_a_round_fails_without_a_barrier_or_its_claims(part, device):
    attempts = jax.jit(lambda state: run(hop, state, 300, executor="warp"))
    assert outcome(device, attempts, lambda text: text) == "right"
    (text,) = device.texts
    if part == "barriers":
        # One follows the copying into shared memory, and three are in the round.
        assert text.count("bar.warp.sync") == 4
        for k in range(4):
            assert re.search("a race|never written", outcome(device, attempts, without("bar.warp.sync", k)))
    else:
        # The site that is left and the site that is entered. The agent's own entry changes only with those.
        claims = re.findall(r"atom\.shared\.max.*;", text)
        failing = [outcome(device, attempts, without("atom.shared.max", k)) != "right" for k in range(len(claims))]
        assert len(claims) == 3 and sum(failing) >= 2


def launched(*lines, blocks=1):
    """The four words that some instructions leave at %out, of which the first was given."""
    head = ".extern .shared .b8 shared[];\n.entry k(\n.param .u64 p\n)\n{\nld.param.b64 %out, [p];\n"
    words = Region("global", 16)
    words.written[:4] = b"\1" * 4
    Kernel(head + "\n".join(lines) + "\nret;\n}").launch([words], blocks, 8)
    return np.frombuffer(words.bytes, np.uint32).tolist()


IN_LANE_0 = "setp.eq.b32 %p, %tid.x, 0;\n@%p"
ALL_READ, FIRST_WRITES = "ld.global.b32 %r, [%out];", f"{IN_LANE_0} st.global.b32 [%out], 7;"


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        (["st.global.b32 [%out], %tid.x;"], "a race"),
        ([ALL_READ, "vote.sync.ballot.b32 %r, %p, -1;", FIRST_WRITES], "a race"),
        (["ld.global.b32 %r, [%out+16];"], "out of range"),
        (["ld.global.b32 %r, [%out+-4];"], "out of range"),
        (["ld.shared.b32 %r, [%out];"], "out of range"),
        (["ld.global.b32 %r, [%out+2];"], "misaligned"),
        (["ld.global.b32 %r, [%out+4];"], "never written"),
        (["ld.shared.b32 %r, [shared];"], "never written"),
        (["ld.global.nc.b32 %r, [%out];"], "read-only cache"),
        ([f"{IN_LANE_0} bar.warp.sync -1;"], "wait at different instructions"),
        (["div.full.f32 %r, %r, %r;"], "unknown instruction"),
        (["mul.f32 %r, %r, %r;"], "unknown instruction"),
    ],
)
def test_the_interpreter_refuses_what_a_gpu_leaves_undefined(lines, fault):
    with pytest.raises(Fault, match=fault):
        launched(*lines)


def test_a_barrier_orders_the_lanes_of_a_block_but_not_two_blocks():
    lines = [ALL_READ, "bar.warp.sync -1;", FIRST_WRITES]
    assert launched(*lines) == [7, 0, 0, 0]
    with pytest.raises(Fault, match="a race"):
        launched(*lines, blocks=2)
