"""How an agent model's costs depend on its agents, their rates and the ensemble, and what compiling it costs."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

import rwjax as rw
from rwjax.agents import Crowd, Move
from rwjax.ensemble.runner import usable_cores
from rwjax.points import Gaussian

from .. import scale
from ..harness import Row, first_calls, race
from .models import Study

_SPACES = {"on a lattice": True, "in a domain": False}
# Agents for each site, or in each unit of area.
_DENSITY = 0.25
_HOT_AMONG, _HOT_RATE = 1_000, 1_000.0
# Each agent counts its own jumps, so that events are told from the trials that thinning rejects.
_COUNTED, _EVENTS = {"jumps": "jumps + 1"}, [rw.observe.Total("events", "jumps")]

_FIRST_CALL = """
import sys, time, rwjax as rw
from benchmarks.agents.models import nutrient
from benchmarks.lattice import FIGURE_2D, ours
name, path, realisations = sys.argv[1:]
if name == "nutrient":
    observe = [rw.observe.Population(), rw.observe.Profile(), rw.observe.Mean("mean_vigour", "vigour")]
    study = nutrient()._replace(observe=[*observe, rw.observe.Concentration("food")])
    job = lambda: study.run(int(realisations))
else:
    job = ours(FIGURE_2D, int(realisations))
began = time.perf_counter()
job()
open(path, "w").write(str(time.perf_counter() - began))
"""
_SMALL_MODEL = """rw.AgentModel(
    rw.Lattice((20, 10)),
    [rw.agents.Move("vigour * food")],
    traits={"vigour": "uniform()"},
    fields={"food": rw.agents.Substance(1.0, 0.1, source="-0.1 * food")},
    time_step=1.0,
)"""


def _square(agents: int, on_lattice: bool) -> rw.Lattice | rw.Domain:
    side = math.sqrt(agents / _DENSITY)
    if on_lattice:
        return rw.Lattice((round(side), round(side)), boundary="periodic")
    return rw.Domain(x=(0, side), y=(0, side), boundary="periodic")


def _for_an_event(studies: Mapping[str, Study], realisations: Mapping[str, int], quick: bool) -> list[float]:
    """Nanoseconds on one core. A run that ends at once gives the cost of the start, which is taken off."""
    jobs = {}
    for name, study in studies.items():
        jobs[name] = partial(study.run, realisations[name], threads=1)
        jobs[f"{name} start"] = partial(study._replace(times=[1e-9]).run, realisations[name], threads=1)
    timed = race(jobs, 1 if quick else 2)
    events = {name: realisations[name] * timed[name].result["events"].item() for name in studies}
    return [1e9 * (timed[name].seconds - timed[f"{name} start"].seconds) / events[name] for name in studies]


def many_agents(quick: bool) -> list[Row]:
    """Agents jump more slowly in a crowd: of their nearest sites, or of a Gaussian kernel with about 11 in reach."""
    rows, sizes = [], {"many": 100_000, "few": 1_000}
    for where, on_lattice in _SPACES.items():
        move = Move("1 / (1 + crowd)", step=None if on_lattice else 1.0, traits=_COUNTED)
        crowds = {"crowd": Crowd(None if on_lattice else Gaussian(0.5))}
        duration, studies = (50 if on_lattice else 10) / (2 if quick else 1), {}
        for name, agents in sizes.items():
            model = rw.AgentModel(_square(agents, on_lattice), [move], traits={"jumps": 0}, crowds=crowds)
            studies[name] = Study(model, rw.Uniform(count=agents), [duration], _EVENTS)
        many, few = _for_an_event(studies, {name: sizes["many"] // agents for name, agents in sizes.items()}, quick)
        rows.append(Row(f"An event among 10⁵ agents, {where}", many, "ns", "among 10³ agents", few))
    return rows


def hot_agent(quick: bool) -> list[Row]:
    """The rate is a trait. The agent that begins at the origin has 1,000 or 1, and so makes half the trials or few."""
    rows = []
    for where, on_lattice in _SPACES.items():
        space, side = _square(_HOT_AMONG, on_lattice), int(math.sqrt(_HOT_AMONG / _DENSITY))
        sites = [0, *np.random.default_rng(0).choice(np.arange(1, side**2), _HOT_AMONG - 1, replace=False)]
        start = rw.Positions(np.column_stack(np.divmod(sites, side)))
        move = Move("pace", step=None if on_lattice else 1.0, traits=_COUNTED)
        traits, studies = {"jumps": "0", "pace": "where(x + y < 0.5, fastest, 1)"}, {}
        for name, fastest in {"hot": _HOT_RATE, "even": 1.0}.items():
            model = rw.AgentModel(space, [move], parameters={"fastest": fastest}, traits=traits)
            studies[name] = Study(model, start, [100.0], _EVENTS)
        hot, even = _for_an_event(studies, dict.fromkeys(studies, 8 if quick else 32), quick)
        rows.append(Row(f"An event with one agent of 1,000 times the rate, {where}", hot, "ns", "all alike", even))
    return rows


def first_call(quick: bool) -> list[Row]:
    """Each has a fresh process with nothing cached, and a realisation for each core. Imports are not timed."""
    seconds = first_calls(_FIRST_CALL, ["nutrient", "Figure 2d"], 1 if quick else 2, str(usable_cores()))
    return [Row("The first call of `nutrient`", seconds["nutrient"], "s", "that of Figure 2d", seconds["Figure 2d"])]


def memory(quick: bool) -> list[Row]:
    return scale.ensembles(10**3, 10**4 if quick else 10**5, _SMALL_MODEL)
