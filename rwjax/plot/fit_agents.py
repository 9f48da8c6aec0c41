"""The panels of an equation's fit to single agents: the residuals of tracks, and the survival of timed agents.

A `Drawing` has the `fits` that are compared, by name, of which the `first` supplies the data, and the user's `labels`.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from . import style
from .fit_panels import Drawing, line_of


def draw_moves(drawing: Drawing, axes: Axes) -> None:
    """The residuals of the tracks' moves, beside the standard normal density that they should have."""
    residuals = {name: fit["move_residual"].values for name, fit in drawing.fits.items()}
    reach = max(4.0, *(float(np.abs(own).max()) for own in residuals.values()))
    along = np.linspace(-reach, reach, 201)
    for k, (name, own) in enumerate(residuals.items()):
        label = name if len(residuals) > 1 else "moves of the tracks"
        axes.hist(own, along[::5].tolist(), density=True, color=style.cycled(style.COLOURS, k), alpha=0.6, label=label)
    axes.plot(along, np.exp(-(along**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1.2, label="fit")
    axes.set(xlabel="residual / spread", ylabel="probability density")
    style.side_legend(axes, axes.get_legend_handles_labels()[0])


def draw_survival(drawing: Drawing, axes: Axes) -> None:
    """Kaplan and Meier's steps, with a tick for each censored agent, and the fitted curves.

    Each timed agent has its `agent_time`, at which it left or, if it is censored, was last seen inside.
    `survival_observed` and `survival_fitted` are the shares of agents still inside at that time. Each experiment has a
    colour, and each fit its dashes.
    """
    handles = []
    for model, fit in enumerate(drawing.fits.values()):
        agents = fit[["survival_observed", "survival_fitted"]].to_dataframe().sort_values("agent_time")
        groups = agents.groupby("agent_experiment") if "agent_experiment" in agents else [("measured", agents)]
        for k, (name, own) in enumerate(groups):
            colour, time = style.cycled(style.COLOURS, k), own["agent_time"].to_numpy()
            axes.plot(
                time, own["survival_fitted"].to_numpy(), color="0.2", linewidth=1.1, linestyle=line_of(model), zorder=3
            )
            if model == 0:
                steps = np.r_[time[0], time], np.r_[1.0, own["survival_observed"]]
                handles += axes.step(*steps, where="post", color=colour, linewidth=1.8, label=style.literal(name))
                lost = own[own["agent_censored"].astype(bool)]
                axes.plot(lost["agent_time"], lost["survival_observed"], "|", color=colour, markersize=8)
    if drawing.first["agent_censored"].any():
        handles.append(Line2D([], [], color="0.3", marker="|", markersize=8, linestyle="", label="censored"))
    axes.set_xlabel(drawing.label("time", drawing.first["agent_time"], "time"))
    axes.set(ylabel=drawing.labels.get("survival", "share still inside"), ylim=(0, 1.03))
    style.side_legend(axes, [*handles, *drawing.lines()])
