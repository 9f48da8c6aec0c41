"""Exit times for a stochastic model: the share of the agents that are still inside, at a few times.

The data give Kaplan and Meier's estimate, and for each time the number of uncensored agents that would be as precise.
The model follows that many of the start's agents, which gives its shares the same variances and covariances. If the
start has fewer, it takes several realisations. An agent is *censored* if it had not left by its time. One that left may
have been `last_seen` inside at an earlier time.
"""

import math

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PyTree

from ...core.errors import InputError
from ...ensemble.process import Process
from ...ensemble.runner import devices_for
from ..exit_times import checked_exits, kaplan_meier
from ..tracking import Followed, species_of_rows

SURVIVAL = "survival"
# The shares at this many times, with as many exits between each two, keep nearly all that the exit times say.
_TIMES = 8
# A start of random size may have fewer agents than were timed. Up to this share more still count as one realisation.
_SLACK = 0.25


def survival_of(table: object, step: float | None, by_replicate: bool) -> pd.DataFrame:
    """From a user's exit times, a row for each chosen time, with the share still inside as its value.

    The column agents has the equivalent number of uncensored agents, and first_exit the earliest time in the data.
    `step` is that of the model's clock, if it is discrete. `by_replicate` keeps the wells apart.
    """
    rows, parts = checked_exits(table), []
    labels = [name for name in ("experiment", "species") if name in rows]
    wells = ["replicate"] if by_replicate and "replicate" in rows else []
    for group in _groups(rows, labels):
        times = _chosen_times(group, step)
        for well in _groups(group, wells):
            whole = kaplan_meier(well["time"].to_numpy(), well["censored"].to_numpy())
            # Once the last agent is lost from sight, the share is not known.
            found = whole.at(times[(times <= whole.times[-1]) | (whole.share[-1] == 0)])
            columns = {"time": found.times, "value": found.share, "agents": found.agents}
            columns |= {name: well[name].iloc[0] for name in (*labels, *wells)}
            parts.append(pd.DataFrame(columns).assign(first_exit=well["time"].min()))
    return pd.concat(parts, ignore_index=True)


def has_exits(name: str, rows: pd.DataFrame) -> bool:
    """Whether a table of this quantity comes from `survival_of`, and not from an observable of the user's own."""
    return name == SURVIVAL and "first_exit" in rows


def _groups(rows: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    return [own for _, own in rows.groupby(keys, dropna=False, observed=True)] if keys else [rows]


def _chosen_times(rows: pd.DataFrame, step: float | None) -> np.ndarray:
    """The few times at which the share of agents still inside is compared, with about as many exits between each two.

    They are times at which it is known of every agent whether it had left: frames, whole steps of a discrete clock, or
    else the midpoints between exits.
    """
    whole = kaplan_meier(rows["time"].to_numpy(), rows["censored"].to_numpy())
    # `whole.times` are the distinct times of exits and of censoring, in order.
    if "last_seen" in rows:
        left = rows[~rows["censored"]]
        # At each time, how many of the intervals in which an agent left have begun, and how many have ended.
        begun = np.searchsorted(np.sort(left["last_seen"]), whole.times, "left")
        ended = np.searchsorted(np.sort(left["time"]), whole.times, "right")
        # At the other times it is not known of every agent whether it had left.
        times = whole.times[begun == ended]
    elif step is None:
        times = np.r_[(whole.times[1:] + whole.times[:-1]) / 2, whole.times[-1]]
    else:
        times = step * np.unique(np.ceil(whole.times / step - 1e-9))
    share = whole.at(times).share
    if not (known := (share > 0) & (times <= whole.times[-1])).any():
        raise InputError(
            "A stochastic model needs a time at which some of the agents are known to be inside, and of the others "
            "that they have left. Add exit times, or fit an equation."
        )
    times, share = times[known], share[known]
    # Without censoring the last share would be nearly 0 and say little, so the levels stop half a part short of it.
    parts = _TIMES if rows["censored"].any() else _TIMES + 0.5
    levels = 1 - (1 - share[-1]) * np.arange(1, _TIMES + 1) / parts
    return times[np.unique(np.searchsorted(-share, -levels - 1e-12).clip(max=len(times) - 1))]


class Staying(Followed):
    """Whether each of the agents that are followed is still there."""

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        return {"staying": super().measure(process, state)["alive"]}

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return measured


class Cohort:
    """For each row of `survival_of`: how many realisations it is the mean of, and how many agents each follows.

    Any counts beside them are means of `realisations`, among which the agents are then shared.
    """

    def __init__(self, rows: pd.DataFrame, process: Process, origin: float, realisations: int, executor: str) -> None:
        if rows["first_exit"].min() <= origin:
            raise InputError(
                f"The counts give the start at time {origin:g}, but an exit time is {rows['first_exit'].min():g}. The "
                "agents must be there at the start. Pass start."
            )
        with jax.enable_x64(True), jax.default_device(devices_for(executor)[0]):
            # The agents of each species in one draw of the start.
            founders = np.asarray(jax.jit(lambda key: process.population(process.init(key)))(np.zeros(2, np.uint32)))
        self.times, self.species = rows["time"].to_numpy(), species_of_rows(rows, process.species)
        agents = np.maximum(rows["agents"].to_numpy().round(), 1)
        needed = [math.ceil(share - _SLACK) for share in agents / np.maximum(founders[self.species], 1)]
        self.runs = np.minimum(np.maximum(needed, realisations), agents).astype(int)
        self.followed = np.rint(agents / self.runs).astype(int)

    def read(self, staying: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The share by (realisation, row), from flags by (realisation, time, species, agent)."""
        counts = staying[:, np.searchsorted(times, self.times), self.species].cumsum(axis=2)
        return counts[:, np.arange(len(self.times)), self.followed - 1] / self.followed
