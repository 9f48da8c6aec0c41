"""`rwjax animate`: one realisation of a scenario as a GIF."""

from pathlib import Path

import click

import rwjax as rw

from ..core.errors import InputError, whole_number
from ..plot.animation import MOST_FRAMES
from .running import experiment_of
from .scenario import Scenario
from .schema import located


def animate_scenario(scenario: Scenario, out: Path, *, frames: int, fps: float) -> None:
    """Write the first realisation of `rwjax run` into `out`, as a GIF that is named after the scenario."""
    experiment = experiment_of(scenario)
    if not hasattr(experiment.model, "domain"):
        raise InputError("The agents of this model have no positions. Use `rwjax run`.")
    with located("run.times"):
        if not (last := experiment.run.times[-1]):
            raise InputError("There is nothing to animate at time 0. Add a later time.")
    times = experiment.even_steps(last, whole_number("--frames", frames, 2, MOST_FRAMES))
    tracks = [each for each in experiment.observables if isinstance(each, rw.observe.Tracks)]
    one = experiment.simulate(times, 1, [rw.observe.Snapshots(), *tracks])
    path = rw.plot.animate(one, out / f"{scenario.name}.gif", fps=fps).path
    click.echo(f"Wrote {path.name} to {out}: {len(times)} frames to time {times[-1]:g}, seed {one.attrs['seed']}")
