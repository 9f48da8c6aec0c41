"""Two hosts of one core each beside one, on loopback; and how much a run to a standard error computes in vain."""

import os
import socket
import subprocess
import sys
import time
from unittest import mock

import jax

import rwjax as rw
from rwjax.ensemble.runner import Runner

from .harness import Row
from .lattice import FIGURE_2D, ours

# Realisations and steps of Figure 2d that take one core about 20 s.
_JOBS = {"sequential": (16384, 200), "masked": (4096, 40)}


def _host(executor: str, share: int, core: int, hosts: int, port: int) -> None:
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[core]})
    if hosts > 1:
        jax.config.update("jax_cpu_collectives_implementation", None)
        jax.distributed.initialize(f"127.0.0.1:{port}", hosts, core, coordinator_bind_address=f"127.0.0.1:{port}")
    realisations, steps = _JOBS[executor]
    ours(FIGURE_2D._replace(steps=1), 1024, executor=executor)()
    began = time.perf_counter()
    ours(FIGURE_2D._replace(steps=steps // share), realisations, executor=executor)()
    print(time.perf_counter() - began)


def _seconds(executor: str, share: int, hosts: int) -> float:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    commands = [[sys.executable, "-m", __name__, executor, *map(str, (share, k, hosts, port))] for k in range(hosts)]
    started = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE) for command in commands]
    return max(float(process.communicate()[0]) for process in started)


def _in_vain(executor: str) -> Row:
    sizes, measure = [], Runner._measure

    def counted(runner: Runner, loaded: object, first: int, count: int, size: int) -> object:
        sizes.append(size if runner.side_by_side else count)
        return measure(runner, loaded, first, count, size)

    model = rw.LatticeModel(rw.Lattice((40, 10)), move=rw.Move(1.0))
    with mock.patch.object(Runner, "_measure", counted):
        runs = rw.simulate(model, rw.Block(x=(15, 24)), [20], standard_error={"profile": 0.004}, executor=executor)
    return Row(f"To a standard error, {executor}", sum(sizes), "computed", "those kept", runs.realisations)


def run(quick: bool) -> list[Row]:
    rows = [_in_vain(executor) for executor in _JOBS]
    for executor in _JOBS if hasattr(os, "sched_setaffinity") and len(os.sched_getaffinity(0)) > 1 else ():
        two, one = (_seconds(executor, 10 if quick else 1, hosts) for hosts in (2, 1))
        rows.append(Row(f"Two hosts of one core, {executor}", two, "s", "one such host", one))
    return rows


if __name__ == "__main__":
    _host(sys.argv[1], *map(int, sys.argv[2:]))
