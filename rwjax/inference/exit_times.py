"""A table of exit times, and the share of its agents that are still inside, by Kaplan and Meier's estimate."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError
from .data import numbers, require

_WHAT = "exit times"
_LABELS = ("experiment", "species", "replicate")
# Columns that only tell the agents apart.
_NAMES = ("agent", "track", "founder", "id")


def checked_exits(table: object) -> pd.DataFrame:
    """A row for each agent, with its time, whether that is censored, any last_seen, and its labels.

    An agent is *censored* if it had not left by its time. One that left was `last_seen` inside at an earlier time.
    """
    if not isinstance(table, pd.DataFrame) or "time" not in table or table.empty:
        raise InputError("exit_times must be a table with a column 'time', as read_exit_times returns it.")
    rows, known = table.reset_index(drop=True), ["time", "censored", "last_seen", *_LABELS]
    if unused := [repr(name) for name in rows if name not in (*known, *_NAMES)]:
        warnings.warn(
            f"These columns of the exit times are not used: {', '.join(unused)}. The agents are taken as a random "
            "sample of the start, and only a column 'censored' marks those that had not left. Drop or rename them.",
            stacklevel=1,
        )
    if rows["time"].isna().any():
        raise InputError(
            "Some exit times are missing. For an agent that had not left, give the time when it was last seen, and "
            "True in a column 'censored'. Dropping those agents would bias the fit."
        )
    for name in (name for name in ("experiment", "species") if name in rows and rows[name].isna().any()):
        raise InputError(f"Some exit times have no {name}. Fill it in, or drop those rows.")
    flags = rows.get("censored", pd.Series(False, rows.index))
    if not flags.isin([0, 1]).all():
        raise InputError("The column 'censored' must hold True for an agent that had not left, and else False.")
    rows = rows[[name for name in known if name in rows]].assign(
        time=numbers(rows, "time", _WHAT), censored=flags.astype(bool)
    )
    require(rows, rows["time"] > 0, "time", "Exit times count from the start, so they must be above 0.", _WHAT)
    if rows["censored"].all():
        raise InputError("Every exit time is censored. The column must be True only for agents that had not left.")
    if "last_seen" in rows:
        rows["last_seen"] = rows["last_seen"].where(~rows["censored"], rows["time"])
        rows["last_seen"] = numbers(rows, "last_seen", _WHAT)
        before = (rows["last_seen"] >= 0) & (rows["last_seen"] < rows["time"])
        require(rows, before | rows["censored"], "last_seen", "It must be at least 0, and before the time.", _WHAT)
    return rows


class Survival(NamedTuple):
    """Just after each of some `times`: the `share` of the agents that are left, and the effective number of `agents`.

    So many agents, none of them censored, would give the share as precisely: share (1 − share) / its variance.
    """

    times: np.ndarray
    share: np.ndarray
    agents: np.ndarray

    def at(self, times: np.ndarray) -> "Survival":
        passed = np.searchsorted(self.times, times, "right")
        return Survival(times, np.r_[1.0, self.share][passed], np.r_[self.agents[0], self.agents][passed])


def kaplan_meier(time: np.ndarray, censored: np.ndarray) -> Survival:
    """The survival at each distinct time, from each agent's. One that is censored at a time was still at risk then."""
    times, which = np.unique(time, return_inverse=True)
    left, at_risk = np.bincount(which, ~censored), np.bincount(which)[::-1].cumsum()[::-1]
    share = np.cumprod(1 - left / at_risk)
    # Greenwood's sum is the relative variance of the share.
    greenwood = np.cumsum(left / (at_risk * np.maximum(at_risk - left, 1e-300)))
    with np.errstate(invalid="ignore", divide="ignore"):
        agents = np.where(share == 1, at_risk, (1 - share) / (share * greenwood))
    agents = pd.Series(agents).where(np.isfinite(agents)).ffill().fillna(len(time))
    return Survival(times, share, agents.to_numpy())


def censoring_times(rows: pd.DataFrame, random: np.random.Generator) -> np.ndarray:
    """When each agent of a new experiment would be lost from sight, which may be never."""
    censored = rows["censored"].to_numpy()
    # An agent that leaves at the very time of censoring is seen to leave.
    time = np.where(censored, rows["time"], np.nextafter(rows["time"], 0))
    watched = kaplan_meier(time, ~censored)
    return np.r_[watched.times, np.inf][np.searchsorted(-watched.share, -random.random(len(rows)))]
