"""Walkers and hard discs beside Numba loops, and how the cost of a jump depends on the number of agents."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import rwjax as rw

from .harness import Row, on_every_core, race, require_agreement
from .peers import walkers_numba

AGENTS, TIME, STEP, PERSISTENCE = 1000, 200.0, 0.2, 0.5


def _torus(side: float) -> rw.Domain:
    return rw.Domain(x=(0, side), y=(0, side), boundary="periodic")


def _discs(agents: int, fraction: float) -> Any:
    return rw.HardDiscModel(_torus(math.sqrt(agents * math.pi / 4 / fraction)), radius=0.5, step=STEP)


def _job(model: Any, agents: int, time: float, realisations: int, **options: Any) -> Callable[[], Any]:
    start, observe = rw.Uniform(count=agents), rw.observe.MSD()
    return functools.partial(rw.simulate, model, start, [time], realisations=realisations, observe=observe, **options)


def _beside(case: str, model: Any, label: str, peer: Callable[[int, int], np.ndarray], count: int, repeats: int) -> Row:
    jobs = {"ours": _job(model, AGENTS, TIME, count), "theirs": lambda: on_every_core(peer, count)}
    ours, theirs = race(jobs, repeats).values()
    require_agreement(case, ours.result["msd"], ours.result["msd_se"], theirs.result)
    each = 1e9 / (count * AGENTS * TIME)
    return Row(case, ours.seconds * each, "ns", label, theirs.seconds * each)


def _numba_discs(agents: int, time: float, realisations: int) -> Callable[[], Any]:
    side = _discs(agents, 0.1).domain.size[0]
    return functools.partial(walkers_numba.hard_discs, 0, realisations, agents, side, STEP, time)


def _scaling(case: str, job: Callable[[int, float, int], Any], jumps: float, repeats: int) -> Row:
    """Runs of the same number of jumps in all, and for each agent, on one core. The start is included."""
    jobs = {str(n): job(n, jumps / 100_000, 100_000 // n) for n in (100_000, AGENTS)}
    many, few = (timed.seconds * 1e9 / jumps for timed in race(jobs, repeats).values())
    return Row(f"{case} among 10⁵ agents", many, "ns", "among 10³ agents", few)


def run(quick: bool) -> list[Row]:
    count, repeats, jumps = (16, 1, 5e6) if quick else (128, 3, 1e7)
    hops = rw.PositionJumpModel(_torus(100), step=1.0)
    runs = rw.VelocityJumpModel(_torus(100), speed=1.0, persistence=PERSISTENCE)
    cases = [
        ("A position jump", hops, "Numba loop", walkers_numba.position_jumps, (TIME,)),
        ("A velocity jump", runs, "Numba loop", walkers_numba.velocity_jumps, (TIME, PERSISTENCE)),
    ]
    for fraction in (0.1, 0.4):
        model = _discs(AGENTS, fraction)
        case, settings = f"A disc's attempt at a volume fraction of {fraction}", (model.domain.size[0], STEP, TIME)
        cases.append((case, model, "Numba cell list", walkers_numba.hard_discs, settings))
    return [
        *(
            _beside(case, model, label, lambda first, n, p=peer, s=settings: p(first, n, AGENTS, *s), count, repeats)
            for case, model, label, peer, settings in cases
        ),
        _scaling("A position jump", functools.partial(_job, hops, threads=1), jumps, repeats),
        _scaling("A disc's attempt", lambda n, *run: _job(_discs(n, 0.1), n, *run, threads=1), jumps, repeats),
        _scaling("The same in Numba", _numba_discs, jumps, repeats),
    ]
