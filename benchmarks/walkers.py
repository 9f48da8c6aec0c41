"""Walkers and hard discs beside Numba loops, and how the cost of a jump depends on the number of agents."""

import functools
import math
from collections.abc import Callable

import numpy as np
import xarray as xr

import rwjax as rw
from rwjax.ensemble.process import Model

from .harness import GENERATORS, Row, beside, on_every_core, race, require_agreement, with_each_generator
from .peers import walkers_numba

AGENTS, TIME, STEP, PERSISTENCE = 1000, 200.0, 0.2, 0.5


def _torus(side: float) -> rw.Domain:
    return rw.Domain(x=(0, side), y=(0, side), boundary="periodic")


def _discs(agents: int, fraction: float) -> rw.HardDiscModel:
    return rw.HardDiscModel(_torus(math.sqrt(agents * math.pi / 4 / fraction)), radius=0.5, step=STEP)


def _job(model: Model, agents: int, time: float, realisations: int, **options: int) -> Callable[..., xr.Dataset]:
    start, observe = rw.Uniform(count=agents), rw.observe.MSD()
    return functools.partial(rw.simulate, model, start, [time], realisations=realisations, observe=observe, **options)


def _beside(
    case: str, model: Model, label: str, peer: Callable[[int, int], np.ndarray], count: int, repeats: int
) -> list[Row]:
    jobs = with_each_generator(_job(model, AGENTS, TIME, count)) | {label: lambda: on_every_core(peer, count)}
    timed = race(jobs, repeats)
    for runs in (timed[generator].result for generator in GENERATORS):
        require_agreement(case, runs.msd, runs.msd_se, timed[label].result)
    return beside(case, timed, label, "ns", 1e9 / (count * AGENTS * TIME))


def _numba_discs(agents: int, time: float, realisations: int) -> Callable[[], np.ndarray]:
    side = _discs(agents, 0.1).domain.size[0]
    return functools.partial(walkers_numba.hard_discs, 0, realisations, agents, side, STEP, time)


def _scaling(case: str, job: Callable[[int, float, int], Callable[[], object]], jumps: float, repeats: int) -> Row:
    """Runs of the same number of jumps in all, and for each agent, on one core. The start is included."""
    jobs = {str(n): job(n, jumps / 100_000, 100_000 // n) for n in (100_000, AGENTS)}
    many, few = (timed.seconds * 1e9 / jumps for timed in race(jobs, repeats).values())
    return Row(f"{case} among 10⁵ agents", many, "ns", "among 10³ agents", few)


def run(quick: bool) -> list[Row]:
    count, repeats, jumps = (16, 1, 5e6) if quick else (128, 3, 1e7)
    hops = rw.PositionJumpModel(_torus(100), step=1.0)
    runs = rw.VelocityJumpModel(_torus(100), speed=1.0, persistence=PERSISTENCE)
    cases = [
        ("A position jump", hops, "tuned Numba", walkers_numba.position_jumps, (TIME,)),
        ("A velocity jump", runs, "tuned Numba", walkers_numba.velocity_jumps, (TIME, PERSISTENCE)),
    ]
    for fraction in (0.1, 0.4):
        model = _discs(AGENTS, fraction)
        case, settings = f"A disc's attempt at a volume fraction of {fraction}", (model.domain.size[0], STEP, TIME)
        cases.append((case, model, "tuned Numba", walkers_numba.hard_discs, settings))
    return [
        *(
            row
            for case, model, label, peer, settings in cases
            for row in _beside(case, model, label, lambda k, n, p=peer, s=settings: p(k, n, AGENTS, *s), count, repeats)
        ),
        _scaling("A position jump", functools.partial(_job, hops, threads=1), jumps, repeats),
        _scaling("A disc's attempt", lambda n, *run: _job(_discs(n, 0.1), n, *run, threads=1), jumps, repeats),
        _scaling("The same in Numba", _numba_discs, jumps, repeats),
    ]
