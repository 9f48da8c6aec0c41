"""Figure 1: single realisations with three tagged agents, without and with exclusion and bias.

A full block of 21 columns of a lattice spreads for `STEPS` steps. A tagged agent has its path recorded, and `TAGGED`
has the sites at which those begin. A `Reproduction` is a figure, a table to print, and further tables to write.
"""

import numpy as np
import pandas as pd
import xarray as xr

import rwjax as rw

from ...plot import style
from ...plot.snapshots import draw_snapshot
from . import Reproduction
from ._block import START, STEPS, Walk

TAGGED = ((-10, 25), (0, 25), (10, 25))
# The panels that show the last step. Panels a and d show the start.
CASES = {
    "b": Walk(exclusion=False),
    "c": Walk(exclusion=False, bias=0.5),
    "e": Walk(exclusion=True),
    "f": Walk(exclusion=True, bias=0.5),
}


def reproduce(realisations: int | None, seed: int) -> Reproduction:
    """The panels show realisation 0. The numbers set its tagged agents beside their mean over an ensemble."""
    figure = style.new_figure(13, 7.4)
    grid = dict(zip("adbecf", figure.subplots(3, 2).flat, strict=True))
    rows, tracks = [], []
    for panel, walk in CASES.items():
        model, times = walk.model(), np.arange(STEPS + 1)
        observe = [rw.observe.Tracks(at=TAGGED), rw.observe.Snapshots()]
        runs = rw.simulate(model, START, times, realisations=realisations or 1, seed=seed, observe=observe)
        one = runs[["snapshot", "track"]].isel(realisation=0)
        # It draws the agents at the last time, and the paths that lead there.
        handles = draw_snapshot(one, grid[panel])
        grid[panel].set_title(f"({panel}) {walk.title}, t = {STEPS}", loc="left")
        if not walk.bias:
            first = "d" if walk.exclusion else "a"
            draw_snapshot(one.isel(time=[0]), grid[first])
            grid[first].set_title(f"({first}) {walk.title}, t = 0", loc="left")
        rows += [{"panel": panel, "model": walk.title, **row} for row in _tagged(runs)]
        tracks.append(one["track"].to_dataset("axis").to_dataframe()[["x", "y"]].reset_index().assign(panel=panel))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    paths = pd.concat(tracks)[["panel", "agent", "time", "x", "y"]].sort_values(["panel", "agent", "time"])
    return Reproduction(figure, pd.DataFrame(rows), {"tracks": paths})


def _tagged(runs: xr.Dataset) -> list[dict[str, float]]:
    last, rows = runs.isel(time=-1, realisation=0), []
    for agent, origin in enumerate(TAGGED):
        own = last.sel(agent=agent)
        row: dict[str, float] = {"agent": agent, "start_x": origin[0], "start_y": origin[1]}
        row |= {f"end_{axis}": float(own["track"].sel(axis=axis)) for axis in "xy"}
        if runs.attrs["realisations"] > 1:
            along = own.sel(axis="x")
            row |= {"mean_end_x": float(along["tagged_position"]), "se": float(along["tagged_position_se"])}
        rows.append(row)
    return rows
