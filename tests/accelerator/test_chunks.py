"""How much is computed at once, where, and within which limits."""

import subprocess
import sys

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import rwjax as rw
from rwjax.core import quotas
from rwjax.core.memory import host_memory
from rwjax.ensemble import checkpoint, options, runner, sizing, slowing
from rwjax.ensemble import groups as groups_of_rows
from rwjax.ensemble.hosts import Report, portions
from rwjax.ensemble.job import Job
from rwjax.native.platforms import compiling_for
from tests.accelerator.families import FAMILIES
from tests.lowering import native_calls_in_place

OWN = FAMILIES["own"]


@pytest.fixture
def chunks(monkeypatch):
    """The rows that each call to a device computes."""
    sizes, measure = [], runner.Runner._measure
    monkeypatch.setattr(runner.Runner, "_measure", lambda self, *own: sizes.append(own[-1]) or measure(self, *own))
    return sizes


def test_the_points_of_a_sweep_share_chunks(chunks):
    runs = OWN.run(executor="kernel", realisations=4, threads=1, sweep={"p": np.linspace(0, 1, 50)})
    assert chunks == [256]
    np.testing.assert_array_equal(runs.state.sel(p=0, time=5), OWN.start)
    xarray.testing.assert_identical(OWN.run(realisations=4, threads=2, sweep={"p": np.linspace(0, 1, 50)}), runs)


def test_a_run_to_a_standard_error_computes_little_more_than_it_keeps(chunks):
    runs = OWN.run(executor="kernel", realisations=None, standard_error={"state": 0.25})
    computed = sum(chunks[1:])
    assert runs.realisations > 1000 and computed <= 1.5 * 2 * runs.realisations
    xarray.testing.assert_identical(OWN.run(realisations=None, standard_error={"state": 0.25}, threads=1), runs)


def test_a_batch_continues_points_that_have_got_unequally_far(tmp_path):
    path, sweep = tmp_path / "run.npz", {"p": [0.1, 0.5, 0.9]}
    parts = []
    for size in (17, 5):
        OWN.run(checkpoint=path, realisations=size, sweep=sweep, threads=1)
        parts.append(checkpoint.unpack(path.read_bytes()))
        path.unlink()
    (further, header), (nearer, _) = parts
    path.write_bytes(checkpoint.pack([nearer[0], further[1], nearer[2]], identity=header["identity"]))
    xarray.testing.assert_identical(OWN.run(checkpoint=path, sweep=sweep, executor="kernel"), OWN.run(sweep=sweep))


def test_a_chunk_that_is_summed_in_parts_gives_the_same_result(monkeypatch):
    whole = OWN.run(threads=1)
    monkeypatch.setattr(runner, "_PART_BYTES", 3000)
    parts, cut = [], groups_of_rows.Group._cut
    monkeypatch.setattr(groups_of_rows.Group, "_cut", lambda self, *own: parts.append(own[-1].size) or cut(self, *own))
    xarray.testing.assert_identical(OWN.run(executor="kernel", threads=1), whole)
    assert sum(parts) == 42 and 1 < max(parts) < 21


@pytest.mark.parametrize(("rows", "seconds", "warns"), [(4, 30.0, True), (4, 0.5, False), (4096, 30.0, False)])
def test_a_long_chunk_of_few_realisations_on_a_gpu_brings_advice(rows, seconds, warns, recwarn):
    slowing.warn_afresh()
    slowing.warn_if_idle(rows, seconds)
    assert ['executor="sequential"' in str(warning.message) for warning in recwarn] == [True] * warns


def test_a_sequential_ensemble_stays_native_beside_a_gpu(recwarn):
    with compiling_for("gpu"):
        assert native_calls_in_place(*FAMILIES["lattice"][:2]) > 0
    assert not recwarn


def test_a_sequential_call_in_a_users_own_code_on_a_gpu_says_what_runs(monkeypatch):
    monkeypatch.setattr(options, "default_executor", lambda: "kernel")
    slowing.warn_afresh()
    with compiling_for("gpu"), pytest.warns(UserWarning, match='"kernel" runs in its place.*JAX_PLATFORMS=cpu'):
        assert options.executor_in_place("sequential") == "kernel"


def test_a_sequential_ensemble_is_refused_where_jax_has_no_cpu(monkeypatch):
    def none(backend):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(runner.jax, "local_devices", none)
    with pytest.raises(rw.InputError, match="JAX_PLATFORMS leaves out"):
        runner.devices_for("sequential")


def test_fixed_fields_take_no_room_in_a_realisation():
    def room(cells):
        land = rw.Field(np.ones((cells, cells)))
        model = rw.AgentModel(rw.Domain(x=(0, 1), y=(0, 1)), [rw.agents.Death("land")], fields={"land": land})
        return model.plan(rw.Uniform(count=5), np.ones(1), options.Options()).memory()

    assert room(300) == room(3)


def test_many_threads_that_wait_for_python_do_not_shrink_their_chunks():
    def count(threads, realisations=10**5):
        own = Job(OWN.model, OWN.start, [1], realisations=realisations, threads=threads).group(0).runner
        own.per_second, own.most_per_second = 10.0, 1000.0
        return own._next_count(realisations)

    assert count(64) == 32 * count(2) > 32
    assert count(64, realisations=640) == 10


def sizes_under(seconds_for, share=10**9, chunks=60):
    own, sizes = sizing.Sizing(sizing.ON_AN_ACCELERATOR, 2**17, share), []
    for _ in range(chunks):
        sizes.append(own.size)
        own.record(own.size, seconds_for(own.size), compiling=2.0, threads=1)
    return sizes


def test_brief_chunks_grow_but_never_past_half_of_what_is_done():
    sizes = sizes_under(lambda size: 0.5)
    assert sizes[0] == 4096 and sizes[-1] == 2**17
    assert all(2 * size <= sum(sizes[:k]) for k, size in enumerate(sizes) if size > sizes[0])
    assert set(sizes_under(lambda size: 0.5, share=70_000, chunks=17)) == {4096}


def test_long_chunks_shrink_unless_that_makes_them_no_shorter():
    assert sizes_under(lambda size: size / 20, chunks=3) == [4096, 64, 64]
    assert sizes_under(lambda size: 200.0, chunks=4) == [4096, 64, 4096, 4096]


REPORTS = st.builds(Report, st.sampled_from([1, 256, 4096]), st.integers(1, 8), st.just(0.0) | st.floats(0.01, 1e6))


@given(st.lists(REPORTS, min_size=2, max_size=5), st.integers(1, 10**7))
def test_hosts_get_whole_chunks(reports, left):
    counts = portions(reports, left)
    assert 0 < sum(counts) <= left and min(counts) >= 0
    ragged = [count % report.width for count, report in zip(counts, reports, strict=True)]
    assert sum(map(bool, ragged)) <= (sum(counts) == left)


def test_hosts_get_shares_by_their_speeds():
    assert portions([Report(256, 1, 100.0), Report(256, 1, 300.0)], 10**6) == [256, 768]
    assert portions([Report(1, 4, 1000.0), Report(1, 4, 3000.0)], 400) == [100, 300]


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def write(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(quotas, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(quotas, "GROUPS", tmp_path)
    return write


def test_the_limits_of_a_slurm_job_hold_for_its_tasks(groups):
    job = "system.slice/slurmstepd.scope/job_7"
    task = f"{job}/step_0/user/task_0"
    limits = {"memory.max": 900, "memory.high": "max", "memory.current": 500, "cpu.max": "50000 100000"}
    limits["memory.stat"] = "anon 300\nactive_file 50\ninactive_file 150"
    none = {"memory.max": "max", "memory.current": 400, "cpu.max": "max 100000"}
    groups(f"0::/{task}", {f"{at}/{k}": v for at, own in ((job, limits), (task, none)) for k, v in own.items()})
    assert (host_memory(), runner.usable_cores()) == (600, 1)


def test_the_limits_of_a_container_with_the_first_version_hold(groups):
    files = {"memory/memory.limit_in_bytes": 1000, "memory/memory.usage_in_bytes": 300}
    files |= {"cpu,cpuacct/cpu.cfs_quota_us": 150000, "cpu,cpuacct/cpu.cfs_period_us": 100000}
    groups("4:memory:/docker/ab\n3:cpu,cpuacct:/docker/ab\n1:name=systemd:/", files)
    assert (quotas.free_bytes(), quotas.cores()) == (700, 1.5)
    groups("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": -1})
    assert quotas.cores() == quotas.free_bytes() == np.inf


def test_chunks_fit_the_hosts_memory(monkeypatch, chunks):
    monkeypatch.setattr(quotas, "free_bytes", lambda: 10**6)
    rw.simulate(OWN.model, OWN.start, range(20), realisations=256, executor="kernel", threads=1)
    assert max(chunks) * 12 * 20 * 30 * 4 <= 10**6


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_on_addresses_counts():
    script = """
import resource, psutil
from rwjax.core.memory import host_memory
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, resource.RLIM_INFINITY))
assert 9 * 10**7 < host_memory() <= 10**8
"""
    subprocess.run([sys.executable, "-c", script], check=True)
