"""Buffers that fill under a schedule, a sweep or a fit grow, and change no realisation."""

import dataclasses

import pandas as pd
import pytest
import xarray as xr

import rwjax as rw
from rwjax.agents import planning
from rwjax.ensemble.runner import Runner
from rwjax.space.sites import placement

pytestmark = pytest.mark.slow
LINE, START = rw.Domain((0, 10), boundary="periodic"), rw.Uniform(count=4)
JUMP = rw.points.Gaussian(0.4)


def dividing(family, rate):
    """Agents that divide freely."""
    if family == "points":
        return rw.PointModel(LINE, birth=rw.points.Birth(rate, JUMP))
    if family == "agents":
        return rw.AgentModel(LINE, [rw.agents.Birth("b", JUMP)], parameters={"b": rate})
    model = rw.LatticeModel(rw.Lattice(6), birth=rw.Birth(rate), exclusion=False, clock="continuous")
    return rw.GrowingModel(model, growth_rate=0.2) if family == "growing" else model


def assert_same_when_cramped(monkeypatch, run):
    growths, grow, plan = [], Runner._grow, rw.PointModel.plan

    def with_room_for(points):
        def planned(*given):
            process = plan(*given)
            return dataclasses.replace(process, store=dataclasses.replace(process.store, capacity=points))

        monkeypatch.setattr(rw.PointModel, "plan", planned)

    monkeypatch.setattr(Runner, "_grow", lambda *given: growths.append(1) or grow(*given))
    with_room_for(512)
    roomy = run()
    assert not growths
    with_room_for(32)
    monkeypatch.setattr(planning, "_capacity", lambda model, slots: 32)
    monkeypatch.setattr(placement, "_SMALLEST_GROWING", 1)
    xr.testing.assert_equal(run(), roomy)
    assert growths


@pytest.mark.parametrize("family", ["lattice", "growing", "points", "agents"])
def test_a_sweep_of_a_schedule_outgrows_its_buffers(monkeypatch, family):
    model = dividing(family, rw.Schedule({0: 0.3, 1: 0.7}))
    late = next(name for name, value in rw.parameters(model).items() if value == 0.7)
    options = {"realisations": 6, "observe": [rw.observe.Population(realisations=6), rw.observe.Profile()]}
    assert_same_when_cramped(
        monkeypatch, lambda: rw.simulate(model, START, [2, 4], sweep={late: [0.1, 0.8]}, **options)
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["lattice", "points", "agents"])
def test_the_simulations_of_abc_outgrow_their_buffers(monkeypatch, family):
    model, data = dividing(family, 0.5), pd.DataFrame({"time": [1.5, 3.0], "value": [9, 18]})
    free = next(name for name, value in rw.parameters(model).items() if value == 0.5)
    options = {"start": START, "priors": {free: (0.2, 0.7)}, "simulations": 500}
    assert_same_when_cramped(monkeypatch, lambda: rw.fit_abc(model, data, free, **options)[["sample"]])
