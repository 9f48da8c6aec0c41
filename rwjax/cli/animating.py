"""`rwjax animate`: one realisation of a scenario as a GIF."""

from pathlib import Path

import click
import numpy as np

import rwjax as rw

from ..core.errors import InputError, whole_number
from ..core.times import saved_times
from ..plot.animation import MOST_FRAMES
from .running import observables_of, require_ensemble
from .scenario import Scenario
from .schema import located


def animate_scenario(scenario: Scenario, out: Path, *, frames: int, fps: float) -> None:
    """Write the first realisation of `rwjax run` into `out`, as a GIF that is named after the scenario."""
    model, start = scenario.build()
    require_ensemble(scenario, model)
    if not hasattr(model, "domain"):
        raise InputError(f'The agents of model.kind = "{scenario.model.kind}" have no positions. Use `rwjax run`.')
    with located("run.times"):
        if not (last := saved_times(scenario.run.times)[-1]):
            raise InputError("There is nothing to animate at time 0. Add a later time.")
    times = _even_times(last, whole_number("--frames", frames, 2, MOST_FRAMES), model.clock_step)
    tracks = [each for each in observables_of(scenario, model, start) if isinstance(each, rw.observe.Tracks)]
    options = scenario.run.given("times", "realisations", "standard_error", "compare", "observe", "sweep")
    one = rw.simulate(model, start, times, realisations=1, observe=[rw.observe.Snapshots(), *tracks], **options)
    path = rw.plot.animate(one, out / f"{scenario.name}.gif", fps=fps).path
    click.echo(f"Wrote {path.name} to {out}: {len(times)} frames to time {times[-1]:g}, seed {one.attrs['seed']}")


def _even_times(last: float, frames: int, step: float | None) -> np.ndarray:
    """Up to `frames` times from 0 to `last`. On a discrete clock they are whole steps."""
    times = np.linspace(0, last, frames)
    return times if step is None else np.unique(np.round(times / step)) * step
