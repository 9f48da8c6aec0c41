"""The posteriors of a plate, well by well.

A *plate* is many wells, each of which was fitted on its own by one trained neural posterior. Its result has `estimate`,
`lower` and `upper` by well and parameter, and for each well a `p_value` against the simulations.
"""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from . import style
from .style import Part

# So many names of wells fit along the axis.
_MOST_LABELS = 24
# A well whose p-value is no more than this has been called unlike the simulations. It is FALSE_ALARMS of
# inference/neural/recall.py, which this package may not import.
_UNLIKE = 0.01


def draw_plate(result: xr.Dataset, figure: Figure | Part | None) -> Figure | Part:
    """A panel for each parameter, with the median and the credible interval of each well."""
    count, wells = result.sizes["parameter"], np.arange(result.sizes["well"])
    figure = style.canvas(figure, 9.0, 0.8 + 2.2 * count)
    panels = figure.subplots(count, 1, sharex=True, squeeze=False)[:, 0]
    unlike = result["p_value"].values <= _UNLIKE
    kinds = [
        (~unlike, style.COLOURS[0], "o", f"median and {100 * result.attrs['level']:g}% credible interval"),
        (unlike, style.COLOURS[5], "x", "unlike the simulations"),
    ]
    for k, axes in enumerate(panels):
        own = result.isel(parameter=k)
        estimate, lower, upper = (own[name].values for name in ("estimate", "lower", "upper"))
        for which, colour, marker, label in kinds:
            if which.any():
                axes.vlines(wells[which], lower[which], upper[which], color=colour, linewidth=1)
                axes.plot(wells[which], estimate[which], marker, color=colour, markersize=4, label=label)
        # Whether the limits are all positive, and span more than a factor of 30.
        is_wide = style.is_wide(np.concatenate([lower, upper]))
        axes.set(ylabel=style.parameter_label(own), yscale="log" if is_wide else "linear")
    named = wells[:: math.ceil(len(wells) / _MOST_LABELS)]
    labels = [style.literal(label) for label in result["well"].values[named]]
    panels[-1].set_xticks(named, labels, rotation=90 if max(map(len, labels)) > 3 else 0)
    panels[-1].set_xlabel("well")
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return figure
