"""Figure 2: column densities of six lattice walks against their continuum limits.

A full block of 21 columns spreads for `STEPS` steps. `profile` is the ensemble's mean density in each column, and
`profile_continuum` is the PDE's. A `Reproduction` is a figure, a table to print, further tables to write, and notes.
"""

import pandas as pd
import xarray as xr

import rwjax as rw

from ...io.combined import combine
from ...io.comparison import compare
from ...io.export import table
from ...plot import style
from ...plot.curves import curves_of, draw_panel
from . import Reproduction
from ._block import START, STEPS, Walk

REALISATIONS = 1024
CASES = {
    "a": Walk(exclusion=False),
    "b": Walk(exclusion=False, bias=0.5),
    "c": Walk(exclusion=True),
    "d": Walk(exclusion=True, bias=0.5),
    "e": Walk(exclusion=True, adhesion=0.75),
    "f": Walk(exclusion=True, adhesion=-0.75),
}


def reproduce(realisations: int | None, seed: int) -> Reproduction:
    """A panel for each walk: its column densities and their continuum limit, above their difference."""
    figure = style.new_figure(11, 11)
    grid = figure.subplots(6, 2, height_ratios=[2.4, 1] * 3)
    rows, profiles, notes = [], [], []
    for number, (panel, walk) in enumerate(CASES.items()):
        result = _run(walk.model(), realisations or REALISATIONS, seed)
        row, column = divmod(number, 2)
        main, below = grid[2 * row : 2 * row + 2, column]
        handles = draw_panel(curves_of(result.isel(time=-1), "profile"), main, below)
        main.set_title(f"({panel}) {walk.title}", loc="left")
        main.set(xlim=(-100, 100), ylim=(-0.03, 1.03))
        below.set(xlim=(-100, 100))
        rows.append({"panel": panel, "model": walk.title, **_numbers(result.isel(time=-1))})
        profiles.append(table(result, "profile").assign(panel=panel))
        # `compare` gives each quantity's largest gap from the limit, as a sentence that says if it is significant.
        notes += [f"({panel}) {gap}" for gap in compare(result) if gap.quantity == "profile"]
    figure.suptitle(f"t = {STEPS}, {realisations or REALISATIONS:,} realisations")
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return Reproduction(figure, pd.DataFrame(rows), {"profiles": pd.concat(profiles)}, notes)


def _run(model: rw.LatticeModel, realisations: int, seed: int) -> xr.Dataset:
    runs = rw.simulate(model, START, [STEPS], realisations=realisations, seed=seed)
    return combine(runs, {"continuum": rw.solve(model.continuum(), START, [STEPS])})


def _numbers(last: xr.Dataset) -> dict[str, float]:
    """The mean and variance of an agent's x and the density at x = 0 and 20, for the ensemble and the PDE."""
    x, along, limit = last["x"], last.sel(axis="x"), last["profile_continuum"]
    centre = (x * limit).sum() / limit.sum()
    numbers = {
        "mean": along["position_mean"],
        "variance": along["position_variance"],
        "u0": last["profile"].sel(x=0),
        "u20": last["profile"].sel(x=20),
        "pde_mean": centre,
        "pde_variance": ((x - centre) ** 2 * limit).sum() / limit.sum(),
        "pde_u0": limit.sel(x=0),
        "pde_u20": limit.sel(x=20),
        "largest_gap": abs(last["profile"] - limit).max(),
        "largest_se": last["profile_se"].max(),
    }
    return {name: float(value) for name, value in numbers.items()}
