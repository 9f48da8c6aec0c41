"""The scenarios `sticky-wound` and `crowded-births` beside Numba loops over tables, each on every core."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import rwjax as rw
from rwjax.cli.scenario import read_scenario

from .harness import GENERATORS, Row, beside, on_every_core, race, require_agreement, with_each_generator
from .peers import responses as peer

STEPS = 1000


class Case(NamedTuple):
    """A model, its start, and the peer's loop over some realisations."""

    model: rw.LatticeModel
    start: np.ndarray
    theirs: Callable[[int, int], np.ndarray]


def _response(model: rw.LatticeModel, mechanism: str) -> np.ndarray:
    return np.array([v for name, v in rw.parameters(model).items() if name.startswith(f"{mechanism}.neighbours")])


def sticky_wound() -> Case:
    model: rw.LatticeModel = read_scenario("sticky-wound", "run").build()[0]
    shape, birth = model.lattice.shape, float(model.birth.p)
    start, sites = np.indices(shape)[0] < 20, peer.sites_at(model.lattice, model.lattice.directions)
    flat = start.ravel().astype(np.uint8)
    return Case(model, start, partial(peer.sticky, flat, sites, _response(model, "move"), birth, STEPS))


def crowded_births() -> Case:
    model: rw.LatticeModel = read_scenario("crowded-births", "run").build()[0]
    lattice, within = model.lattice, model.birth.neighbours.neighbourhood
    start = np.random.default_rng(0).random(lattice.shape) < 0.05
    sites, around = (peer.sites_at(lattice, steps) for steps in (lattice.directions, within.steps(lattice)))
    births = float(model.birth.p) * _response(model, "birth")
    return Case(model, start, partial(peer.crowded, start.ravel().astype(np.uint8), sites, around, births, STEPS))


def raced(name: str, case: Case, realisations: int, repeats: int) -> list[Row]:
    options = {"realisations": realisations, "observe": rw.observe.Population(), "progress": False}
    jobs = with_each_generator(partial(rw.simulate, case.model, rw.Density(case.start), [STEPS], **options))
    timed = race(jobs | {"tuned Numba": partial(on_every_core, case.theirs, realisations)}, repeats)
    for runs in (timed[generator].result.isel(time=0) for generator in GENERATORS):
        require_agreement(name, runs.population, runs.population_se, timed["tuned Numba"].result.sum(axis=1))
    return beside(f"{name}, {realisations:,} realisations", timed, "tuned Numba")


def run(quick: bool) -> list[Row]:
    size = (16, 1) if quick else (256, 5)
    return raced("Adhesion by neighbours", sticky_wound(), *size) + raced("Crowded births", crowded_births(), *size)
