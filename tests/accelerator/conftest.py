from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

from rwjax.ensemble import executors
from rwjax.native import threads
from tests.accelerator.ptx.device import Device


@pytest.fixture
def device(monkeypatch):
    """Kernels are launched as on a GPU, on an interpreter. The test must launch one, and clear any fault."""
    with ThreadPoolExecutor(1) as pool:
        own = Device(pool)
        monkeypatch.setattr(jax.ffi, "ffi_call", own.ffi_call)
        monkeypatch.setattr(threads, "_on_cpu", threads._on_gpu)
        monkeypatch.setattr(executors, "_fault_of", lambda name: None)
        yield own
    assert own.texts and not own.faults
