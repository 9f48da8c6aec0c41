import os
from pathlib import Path

import hypothesis
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference scenarios and third-party data beside the checkout, which users do not have."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference scenarios and third-party data are not beside this checkout")
    return folder


@pytest.fixture
def no_error_callbacks(monkeypatch):
    """Diffrax checks its arguments through host callbacks, which JAX 0.10 lowers only for a device that is present."""
    monkeypatch.setattr("equinox._errors.EQX_ON_ERROR", "nan")
