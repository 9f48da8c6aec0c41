"""Figure 4: the spatial logistic model with long and short kernels, against its mean field and pair closure.

In a result, `NAME_pair` and `NAME_mean_field` are those equations' values of a quantity, and `NAME_each` has single
realisations. A `Reproduction` is a figure, a table to print, and further tables to write.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

import rwjax as rw

from ...io.combined import combine
from ...io.export import table
from ...plot import style
from ...plot.snapshots import draw_snapshot
from ...plot.style import Look
from . import Reproduction

REALISATIONS = 1024
TIMES = np.arange(0, 101, 2)
_CLOSURE, _MEAN_FIELD = (Look(color="black", linewidth=1.2, linestyle=dashes) for dashes in style.DASHES[:2])


class Widths(NamedTuple):
    """The standard deviations of the two kernels."""

    dispersal: float
    competition: float


CASES = {
    "long range": Widths(0.15, 0.15),
    "short-range competition": Widths(0.15, 0.015),
    "short-range dispersal": Widths(0.015, 0.15),
}


def model(dispersal: float, competition: float) -> rw.PointModel:
    points = rw.points
    return rw.PointModel(
        rw.Domain(x=(0, 1), y=(0, 1), boundary="periodic"),
        birth=points.Birth(0.4, points.Gaussian(dispersal)),
        death=points.Death(0.2, competition=points.Interaction(0.001, points.Gaussian(competition))),
    )


def reproduce(realisations: int | None, seed: int) -> Reproduction:
    """The three populations against time in (a), and a column for each case: its points, and its pair correlation."""
    figure = style.new_figure(11, 11.5)
    axes = figure.subplot_mosaic("aaa;bcd;efg", height_ratios=[1.2, 1, 0.9])
    # `look` is a case's colour and marker, in all its panels.
    rows, populations, correlations, handles = [], [], [], []
    for k, (name, widths) in enumerate(CASES.items()):
        growth, last = _run(model(*widths), realisations or REALISATIONS, seed)
        look = Look(color=style.COLOURS[k], marker=style.MARKERS[k], markersize=5)
        handles.append(_draw(axes["a"], growth, "population", "time", look | Look(markevery=5, label=name)))
        axes["a"].plot(TIMES, growth["population_each"][0], color=look["color"], linewidth=0.6)
        dots, pairs = axes["bcd"[k]], axes["efg"[k]]
        draw_snapshot(last[["snapshot_position", "snapshot_species"]].isel(realisation=0), dots)
        dots.lines[0].set(**look | Look(markersize=3.5))
        dots.set(xlim=(0, 1), ylim=(0, 1))
        dots.set_title(f"({'bcd'[k]}) {name}, t = {TIMES[-1]}", loc="left", fontsize="medium")
        _draw(pairs, last.isel(time=0), "pair_correlation", "r", look | Look(markevery=3))
        pairs.axhline(1, **_MEAN_FIELD)
        pairs.set(
            xlabel="distance r", ylabel="pair correlation g(r)", xlim=(0, None), ylim=(0, max(1.3, *pairs.get_ylim()))
        )
        pairs.set_title(f"({'efg'[k]}) {name}, t = {TIMES[-1]}", loc="left", fontsize="medium")
        numbers = table(growth.sel(time=[20, 100]), "population")
        rows.append(numbers.assign(case=name, **widths._asdict())[["case", *widths._fields, *numbers]])
        populations.append(table(growth, "population").assign(case=name))
        correlations.append(table(last, "pair_correlation").assign(case=name))
    handles += [
        Patch(color="0.5", alpha=0.3, linewidth=0, label="ensemble mean ± 1 s.d."),
        Line2D([], [], color="0.5", linewidth=0.6, label="one realisation"),
        Line2D([], [], label="(4, 1, 1) closure", **_CLOSURE),
        *axes["a"].plot(TIMES, growth["population_mean_field"], label="mean field", **_MEAN_FIELD),
    ]
    axes["a"].set(xlabel="time", ylabel="number of agents", xlim=(0, TIMES[-1]), ylim=(0, None))
    axes["a"].set_title(f"(a) {realisations or REALISATIONS:,} realisations", loc="left", fontsize="medium")
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    tables = {"population": pd.concat(populations), "pair_correlation": pd.concat(correlations)}
    return Reproduction(figure, pd.concat(rows, ignore_index=True), tables)


def _run(case: rw.PointModel, realisations: int, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The population at all times, and the pattern at the last. Both runs make the same realisations."""
    start, observe = rw.Uniform(count=20), rw.observe
    closure, mean_field = (rw.solve(equation, start, TIMES) for equation in (case.pair(), case.mean_field()))
    growth = rw.simulate(
        case, start, TIMES, observe=observe.Population(realisations=1), realisations=realisations, seed=seed
    )
    pattern = [observe.PairCorrelation(0.2, bins=40), observe.Snapshots()]
    last = rw.simulate(case, start, TIMES[-1:], observe=pattern, realisations=realisations, seed=seed)
    return combine(growth, {"mean_field": mean_field, "pair": closure}), combine(last, {"pair": closure})


def _draw(axes: Axes, result: xr.Dataset, name: str, along: str, look: Look) -> Artist:
    """Draw an ensemble's mean with a band of one s.d., and the pair closure. Returns the line of the mean."""
    x, mean, sd = result[along], result[name], result[f"{name}_sd"]
    axes.fill_between(x, mean - sd, mean + sd, color=look["color"], alpha=0.25, linewidth=0)
    axes.plot(x, result[f"{name}_pair"], zorder=3, **_CLOSURE)
    return axes.plot(x, mean, linewidth=2, **look)[0]
