"""`python host.py FOLDER PORT INDEX FAMILY...`: one of two hosts, which stay on loopback."""

import sys
from pathlib import Path

import jax

sys.path.insert(0, str(Path(__file__).parents[2]))

import rwjax as rw
from rwjax.ensemble import runner
from rwjax.ensemble.options import EXECUTORS

if __name__ == "__main__":
    folder, port, index, *names = sys.argv[1:]
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(f"127.0.0.1:{port}", 2, int(index), coordinator_bind_address=f"127.0.0.1:{port}")

    from tests.accelerator.families import FAMILIES

    counts, measure = [], runner.Runner._measure
    runner.Runner._measure = lambda self, *own: counts.append(own[2]) or measure(self, *own)
    for name in names:
        for executor in EXECUTORS:
            counts.clear()
            runs = FAMILIES[name].run(executor=executor, realisations=64, threads=1)
            rw.save(runs.assign_attrs(own=sum(counts)), f"{folder}/{name}-{executor}-{index}.nc")
