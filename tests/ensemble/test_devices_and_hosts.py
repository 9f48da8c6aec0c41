import functools

import pytest
import xarray

import rwjax as rw
from tests.ensemble import job


@pytest.fixture
def launch(spawn):
    return functools.partial(spawn, job.__file__)


def finished(process):
    _, errors = process.communicate(timeout=240)
    return process.returncode, errors


def test_one_thread_and_two_give_the_same_bits():
    xarray.testing.assert_identical(job.run(threads=2), job.run(threads=1))


@pytest.mark.slow
@pytest.mark.parametrize("own", ["", "a StepModel"])
def test_devices_and_hosts_give_the_same_bits(tmp_path, launch, port, monkeypatch, own):
    monkeypatch.setenv("OWN_MODEL", own)
    alone = job.run(threads=1)
    processes = {"devices.nc": launch(tmp_path / "devices.nc", JAX_NUM_CPU_DEVICES="4")}
    processes |= {f"host{k}.nc": launch(tmp_path / f"host{k}.nc", port, k) for k in range(2)}
    for name, process in processes.items():
        code, errors = finished(process)
        assert code == 0, errors
        xarray.testing.assert_equal(rw.load(tmp_path / name), alone)
    assert not (tmp_path / "host1.nc.npz").exists()


@pytest.mark.slow("a lost host")
def test_a_lost_worker_is_reported_and_the_run_continues_without_it(tmp_path, launch, port):
    leader, worker = (launch(tmp_path / "out.nc", port, k, "fault") for k in range(2))
    code, errors = finished(leader)
    assert (finished(worker)[0], code) == (9, 1) and "Process 1 of 2 stopped answering" in errors
    assert (tmp_path / "out.nc.npz").exists()
    xarray.testing.assert_identical(job.run(checkpoint=tmp_path / "out.nc.npz"), job.run())
