"""`rwjax info`: what is installed, and how a run would use this machine."""

import platform
from importlib import metadata

import jax

from .. import __version__
from ..ensemble.executors import native_obstacle
from ..ensemble.options import choose_executor
from ..ensemble.runner import device_memory, usable_cores

_PACKAGES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "xarray")


def report(scenario: str | None = None) -> str:
    """The text of `rwjax info`: versions, devices, and the executor, which is the way that events would be run.

    With a `scenario`, a last line says where a GPU would keep a realisation if a warp of 32 threads shared its work.
    """
    devices = [f"{d.device_kind} {d.id} ({device_memory(d) / 1e9:.1f} GB free)" for d in jax.local_devices()]
    cache = jax.config.values["jax_enable_compilation_cache"] and jax.config.values["jax_compilation_cache_dir"]
    # The fast loop runs events as native code that llvmlite compiles. An `obstacle` is the reason why it cannot.
    lines = {
        "rwjax": __version__,
        "Python": platform.python_version(),
        **{name: metadata.version(name) for name in _PACKAGES},
        "Devices": ", ".join(devices),
        "Cores": usable_cores(),
        "Executor": choose_executor(None),
        "Fast CPU loop": f"not in effect. {obstacle}." if (obstacle := native_obstacle()) else "in effect",
        "Compilation cache": cache or "off",
    }
    if scenario is not None:
        from .warp_memory import warp_memory

        lines["Under warp"] = warp_memory(scenario)
    return "\n".join(f"{name + ':':<19}{value}" for name, value in lines.items())
