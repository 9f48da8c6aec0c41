from pathlib import Path

import pytest
import xarray

import rwjax as rw
from rwjax.ensemble.options import EXECUTORS
from tests.accelerator.families import FAMILIES


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_two_hosts_share_the_work_and_equal_one(name, spawn, port, tmp_path):
    hosts = [spawn(Path(__file__).with_name("host.py"), tmp_path, port, k, name) for k in range(2)]
    alone = FAMILIES[name].run(realisations=64)
    for k, host in enumerate(hosts):
        _, errors = host.communicate(timeout=600)
        assert host.returncode == 0, errors
        for executor in EXECUTORS:
            runs = rw.load(tmp_path / f"{name}-{executor}-{k}.nc")
            xarray.testing.assert_equal(runs, alone)
            assert runs.attrs["own"] >= (1 if executor == "sequential" else 64)
