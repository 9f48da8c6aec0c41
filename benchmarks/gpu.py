"""Every family under every executor of a device: whether it has the CPU's bits, and its time beside the CPU's.

The CPU's side is the sequential executor on all cores, in a process of its own, with as many realisations. Some
equations and a fit are timed on both too. This needs no optional dependency.
"""

import functools
import hashlib
import itertools
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import click
import jax
import networkx
import numpy as np

import rwjax as rw
from rwjax.ensemble.process import Model
from rwjax.ensemble.runner import usable_cores

from . import fit
from .cuda.cases import figure_2d, own_model
from .harness import Row, race

# No job begins after so many seconds, so that the table comes within 8 minutes. The slowest executor is last.
DEADLINE = 400
EXECUTORS = ("warp", "kernel", "masked")
# The realisations of a job for each GPU, and on a CPU that stands in for one. The first few are compared.
_ON_A_GPU, _STANDING_IN, _COMPARED = 4096, 16, 16
# Equations agree if their results differ by less than this share of the largest. A solver's tolerance is 10⁻⁶.
_AGREEMENT = 1e-4


class Job(NamedTuple):
    """Unless it is `portable`, it uses XLA's own functions, whose rounding depends on the kind of device."""

    model: Model
    start: object
    end: float
    portable: bool = True
    executors: tuple[str, ...] = EXECUTORS


class Outcome(NamedTuple):
    digest: str
    seconds: float
    first: float


class Solved(NamedTuple):
    values: list[float]
    seconds: float
    first: float


def _on_sites(**mechanisms: object) -> rw.LatticeModel:
    return rw.LatticeModel(rw.Lattice((100, 50), boundary=("reflecting", "periodic")), move=rw.Move(1.0), **mechanisms)


_STRIP, _BIRTH, _DEATH = rw.Block(x=(40, 59)), rw.Birth(0.01), rw.Death(0.002)
_SQUARE, _NEAR = rw.Domain(x=(0, 20), y=(0, 20), boundary="periodic"), rw.points.Gaussian(1.0)
# A random start in a domain would be rounded by XLA.
_GRID = rw.Positions(np.array([(x, y) for x in range(1, 20, 2) for y in range(1, 20, 2)], float))

FAMILIES: dict[str, Callable[[], Job]] = {
    "Figure 2d": lambda: Job(*figure_2d(), 500),
    "Exclusion as a StepModel": lambda: Job(*own_model(), 200),
    "Births and deaths": lambda: Job(_on_sites(birth=_BIRTH, death=_DEATH), _STRIP, 200),
    "The continuous clock": lambda: Job(_on_sites(birth=_BIRTH, death=_DEATH, clock="continuous"), _STRIP, 200),
    "Without exclusion": lambda: Job(_on_sites(exclusion=False), _STRIP, 500),
    "A growing domain": lambda: Job(rw.GrowingModel(_on_sites(), growth_rate=0.002), _STRIP, 200),
    "A signal": lambda: Job(
        rw.LatticeModel(
            rw.Lattice((100, 50)), move=rw.Move(0.5, chemotaxis=1.0), signal=rw.Signal(0.2, secretion=0.01)
        ),
        _STRIP,
        100,
        portable=False,
    ),
    "Agents on a lattice": lambda: Job(
        rw.AgentModel(rw.Lattice((100, 50)), [rw.agents.Move(1.0), rw.agents.Birth(0.01)]), _STRIP, 20
    ),
    # Under masks each cell of the substance would take a turn of a loop in XLA.
    "Agents with a substance": lambda: Job(
        rw.AgentModel(
            rw.Lattice((100, 50)),
            [rw.agents.Move(1.0), rw.agents.Birth("0.05 * food")],
            fields={"food": rw.agents.Substance(diffusivity=1.0, start=1.0, source="-0.1 * food")},
            time_step=0.2,
        ),
        _STRIP,
        20,
        executors=("warp", "kernel"),
    ),
    # XLA can take many minutes to compile this one under masks.
    "Agents in a domain": lambda: Job(
        rw.AgentModel(_SQUARE, [rw.agents.Birth(0.4, _NEAR), rw.agents.Death("0.002 * population")]),
        _GRID,
        20,
        executors=("warp", "kernel"),
    ),
    "SIS on a network": lambda: Job(
        rw.NetworkModel(networkx.grid_2d_graph(30, 30), infection=0.6, recovery=1.0, epidemic="SIS"),
        {"I": rw.Uniform(count=300)},
        10,
    ),
    "Competing points": lambda: Job(
        rw.PointModel(
            _SQUARE,
            birth=rw.points.Birth(0.4, _NEAR),
            death=rw.points.Death(0.2, competition=rw.points.Interaction(0.1, _NEAR)),
        ),
        _GRID,
        20,
    ),
    "Hard discs": lambda: Job(rw.HardDiscModel(_SQUARE, radius=0.5, step=0.5), _GRID, 30),
    "Position jumps": lambda: Job(rw.PositionJumpModel(_SQUARE, step=0.5), _GRID, 200, portable=False),
    "Velocity jumps": lambda: Job(rw.VelocityJumpModel(_SQUARE, speed=1.0, rate=1.0), _GRID, 200, portable=False),
}


def _profile(equation: object) -> Callable[[], np.ndarray]:
    return lambda: rw.solve(equation, _STRIP, [100, 500]).profile.to_numpy()


def _colony(cells: int) -> Callable[[], np.ndarray]:
    equation = rw.equations.FisherKPP(rw.Domain(x=(0, 100), y=(0, 100)), diffusivity=1.0, growth_rate=0.1)
    return lambda: rw.solve(equation, rw.Disc(centre=(50, 50), radius=10), [10, 20], cells=cells).profile.to_numpy()


EQUATIONS: dict[str, Callable[[], Callable[[], np.ndarray]]] = {
    "A lattice's continuum limit, in one dimension": lambda: _profile(_on_sites(birth=_BIRTH).continuum()),
    "Its pair closure": lambda: _profile(_on_sites(birth=_BIRTH).pair()),
    "Fisher-KPP on 400 × 400 cells": lambda: _colony(400),
    "A fit of Fisher-KPP, with both profiles": lambda: functools.partial(
        fit.ours, fit.scratch_assay()[1], cells=fit.CELLS
    ),
}
_QUICK = ("Figure 2d", "A lattice's continuum limit, in one dimension")


def outcome(job: Job, executor: str, realisations: int) -> Outcome:
    """The digest is of the whole last states of the first realisations."""
    options = {"realisations": realisations, "executor": executor, "progress": False}
    # The quickest chunks: one for a GPU, and two for each core of a CPU.
    options["chunk"] = math.ceil(realisations / (2 * usable_cores())) if executor == "sequential" else realisations
    snapshots = rw.observe.Snapshots(_COMPARED)
    simulate = functools.partial(rw.simulate, job.model, job.start, [job.end], observe=snapshots, **options)
    timed = race({executor: simulate}, repeats=1 if executor == "masked" else 3)[executor]
    digest = hashlib.sha256(b"".join(array.to_numpy().tobytes() for array in timed.result.data_vars.values()))
    return Outcome(digest.hexdigest(), timed.seconds, timed.first)


def solved(name: str) -> Solved:
    timed = race({name: EQUATIONS[name]()})[name]
    return Solved(timed.result.ravel().tolist(), timed.seconds, timed.first)


def on_the_cpu(names: list[str], realisations: int) -> dict[str, list]:
    """The fields of each job's `Outcome`, or of each equation's `Solved`."""
    command, root = [sys.executable, "-m", "benchmarks.gpu", str(realisations), *names], Path(__file__).parents[1]
    child = subprocess.run(command, cwd=root, env=os.environ | {"JAX_PLATFORMS": "cpu"}, stdout=subprocess.PIPE)
    if child.returncode:
        raise SystemExit("The jobs failed on the CPU, so there is nothing to compare with.")
    return json.loads(child.stdout.splitlines()[-1])


def _row(case: str, found: Outcome | Solved, cpu: Outcome | Solved, agreement: str) -> Row:
    peer = f"the CPU, with {agreement} (first call {cpu.first:.1f} s)"
    return Row(f"{case} (first call {found.first:.1f} s)", 1e3 * found.seconds, "ms", peer, 1e3 * cpu.seconds)


def compared(case: str, job: Job, executor: str, realisations: int, cpu: Outcome) -> Row:
    found = outcome(job, executor, realisations)
    if found.digest == cpu.digest:
        return _row(case, found, cpu, "the same bits")
    if job.portable or jax.default_backend() == "cpu":
        return Row(case, math.nan, "", fault="OTHER BITS than the CPU's")
    return _row(case, found, cpu, "other bits, which this family may have")


def compared_solution(name: str, cpu: Solved) -> Row:
    found = solved(name)
    gap = np.abs(np.subtract(found.values, cpu.values)).max() / np.abs(cpu.values).max()
    if not gap < _AGREEMENT:
        return Row(name, math.nan, "", fault=f"OTHER VALUES than the CPU's, by {gap:.0e}")
    return _row(name, found, cpu, f"the same values to {gap:.0e}")


def run(quick: bool) -> list[Row]:
    began, names = time.monotonic(), list(_QUICK if quick else FAMILIES | EQUATIONS)
    realisations = _STANDING_IN if jax.default_backend() == "cpu" else _ON_A_GPU * jax.local_device_count()
    cpu, jobs = on_the_cpu(names, realisations), {name: FAMILIES[name]() for name in names if name in FAMILIES}

    def in_time(case: str, compare: Callable[[], Row]) -> Row:
        click.echo(case, err=True)
        if time.monotonic() - began > DEADLINE:
            return Row(case, math.nan, "", fault="not run, for lack of time")
        try:
            return compare()
        except (rw.InputError, rw.RunError, RuntimeError) as error:
            return Row(case, math.nan, "", fault=f"failed: {str(error).splitlines()[0]}")

    rows: dict[str, list[Row]] = {name: [] for name in names}
    for name in (name for name in names if name in EQUATIONS):
        rows[name].append(in_time(name, functools.partial(compared_solution, name, Solved(*cpu[name]))))
    for executor, (name, job) in itertools.product(EXECUTORS, jobs.items()):
        if executor in job.executors:
            case = f"{name}, {executor}"
            compare = functools.partial(compared, case, job, executor, realisations, Outcome(*cpu[name]))
            rows[name].append(in_time(case, compare))
    return [row for own in rows.values() for row in own]


if __name__ == "__main__":
    count, names = int(sys.argv[1]), sys.argv[2:]
    found = [outcome(FAMILIES[name](), "sequential", count) if name in FAMILIES else solved(name) for name in names]
    print(json.dumps(dict(zip(names, found, strict=True))))
