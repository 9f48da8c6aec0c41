"""Checkpoints of runs with users' functions keep resuming. The files in functions1 are never written again.

The second release wrote each earlier-VERSION.npz under that Python. lasting.npz is from rwjax 0.3.0 under Python 3.12
and JAX 0.11.
"""

import platform
import shutil
import warnings
from pathlib import Path

import pytest
import xarray as xr

import rwjax as rw
from rwjax.ensemble.checkpoint import stored_identity
from rwjax.ensemble.identity import has_digests
from tests.release import functions
from tests.release.functions import PLAIN, WRAPPED, run

STORED = Path(__file__).parent / "functions1"


@pytest.fixture
def earlier(tmp_path):
    path = STORED / f"earlier-{platform.python_version()}.npz"
    if not path.exists():
        pytest.skip("the earlier releases hashed bytecode, and no file was written under this version of Python")
    return Path(shutil.copy(path, tmp_path))


def test_a_checkpoint_continues_under_any_python_and_jax(tmp_path):
    copy = shutil.copy(STORED / "lasting.npz", tmp_path)
    with warnings.catch_warnings(action="error"):
        assert run(PLAIN | WRAPPED, 4, copy).realisations == 4
    with pytest.raises(rw.InputError, match="holds 4 realisations"):
        run(PLAIN | WRAPPED, 3, copy)


def test_an_earlier_checkpoint_continues_and_then_lasts(earlier):
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_identical(run(PLAIN, 9, earlier), run(PLAIN, 9))
    assert has_digests(stored_identity(earlier))


def test_an_earlier_checkpoint_still_refuses_a_change(earlier, monkeypatch):
    monkeypatch.setattr(functions.Flat, "half", property(lambda self: self.level / 3))
    with pytest.raises(rw.InputError, match=r"another run: start\.method"):
        run(PLAIN, 9, earlier)


def test_an_earlier_checkpoint_of_another_python_is_refused_with_the_remedy(tmp_path):
    other = "3.12.1" if platform.python_version().startswith("3.11") else "3.11.7"
    with pytest.raises(rw.InputError, match="under the old Python"):
        run(PLAIN, 9, shutil.copy(STORED / f"earlier-{other}.npz", tmp_path))
