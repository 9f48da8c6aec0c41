"""`rwjax info SCENARIO`: where the warp executor would keep a realisation of a scenario."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..core.times import saved_times
from ..ensemble import scheduled
from ..ensemble.chunks import realise
from ..ensemble.executors import kernel_obstacle
from ..ensemble.options import Options
from ..ensemble.process import Model
from ..native.shared_memory import bytes_of
from ..native.threads import launches_in
from ..native.warps import WarpLaunch
from .scenario import read_scenario


def warp_memory(source: str) -> str:
    """In words, which memory of a GPU would hold a realisation of a scenario under the warp executor.

    It is for the storage with which a run begins, and leaves out what observables need to track agents.

    A warp is 32 threads of a GPU, which here share one realisation and a small, fast *shared* memory. Nothing is run:
    one realisation is only traced, and the kernels that it would launch are read from the trace. A kernel's plan has
    the bytes that it keeps in shared memory, and the arrays that are `left_out` in the slower global memory. `source`
    is the scenario's file or name.
    """
    scenario = read_scenario(source, needs="run")
    with scenario.naming_keys():
        model, start = scenario.build()
        if not isinstance(model, Model):
            return "nothing runs, since the model is an equation"
        if obstacle := kernel_obstacle():
            return f"nothing can run: {obstacle}"
        with jax.enable_x64(True):
            # A *process* is the model bound to its start and times. `realise` would run it once, with a key of zeros.
            process = scheduled.plan(model, start, saved_times(scenario.run.times), Options("warp"))
            traced, *_ = eqx.filter_make_jaxpr(realise)(process, (), jnp.zeros(2, jnp.uint32))
    launches = list(launches_in(traced.jaxpr))
    plans = [launch.plan for launch in launches if isinstance(launch, WarpLaunch)]
    if not plans:
        return "a thread for each realisation, in global memory" if launches else "the model needs no kernel"
    plan = max(plans, key=lambda plan: (len(plan.left_out), plan.shared_bytes))
    shared = f"a warp for each realisation, with {plan.shared_bytes / 1024:.0f} KiB of shared memory"
    left_out = sum(map(bytes_of, plan.left_out))
    return f"{shared}. Another {left_out / 1024:.0f} KiB do not fit, and stay in global memory" if left_out else shared
