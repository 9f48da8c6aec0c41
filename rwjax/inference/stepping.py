"""`check_step`: what halving an agent model's time step changes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..agents.model import AgentModel
from ..agents.statement import AgentStart
from ..core.errors import InputError
from ..core.trees import with_children
from ..ensemble.process import Observable
from ..ensemble.simulate import simulate

# The chance that sampling error alone makes some change of a quantity significant.
_FALSE_ALARMS = 0.01
# Changes below this share of a quantity's largest value are rounding.
_ROUNDING = 1e-9
_COLUMNS = ["where", "value", "halved", "change", "se", "relative", "significant"]


def check_step(
    model: AgentModel,
    start: AgentStart,
    times: Sequence[float] | np.ndarray,
    *,
    realisations: int | None = None,
    seed: int = 0,
    observe: Observable | Sequence[Observable] | None = None,
    executor: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    generator: str = "threefry",
) -> pd.DataFrame:
    """Run an agent model at its `time_step` and at half of that, and report the largest change in each quantity.

    The error of flows, forces and substances is of first order in the step. So at the model's own step it is about
    twice the change.

    Args:
        model: An [`AgentModel`][rwjax.AgentModel] in which something changes continuously.
        start: As for [`simulate`][rwjax.simulate], like all that follows.
        times: When to observe.
        realisations: How many to run at each step: 100 unless given.
        seed: The seed of both ensembles.
        observe: What to compare. By default, what suits the model.
        executor: How events are run.
        threads: Chunks that run at once.
        progress: Whether to show progress bars.
        generator: What makes the random numbers of events.

    Returns:
        A table with a row for each quantity. It has the mean `value` at the model's step and at the `halved` one,
            their `change` with its standard error `se`, and `where` that is. `relative` is the change over the
            quantity's largest value. `significant` says whether any change is more than sampling error, and the row is
            then that of the largest such change.

    Examples:
        Euler's method gives (1 − h)^(1/h) for 1/e:

        >>> model = rw.AgentModel(None, [rw.agents.Flow({"size": "-size"})], traits={"size": 1}, time_step=0.1)
        >>> found = rw.check_step(model, 1, [1], observe=rw.observe.Mean("left", "size"))
        >>> found.loc["left", ["value", "halved"]].astype(float).round(3).tolist()
        [0.349, 0.358]
    """
    if not isinstance(model, AgentModel) or not model.is_stepped or model.time_step is None:
        raise InputError("check_step takes an AgentModel with a Flow, a Force or a Substance. Events alone are exact.")
    # `with_children` copies the model with another time step.
    runs = [
        simulate(
            with_children(model, {"time_step": step}), start, times, realisations=realisations, seed=seed,
            observe=observe, executor=executor, threads=threads, progress=progress, generator=generator,
        )
        for step in (model.time_step, model.time_step / 2)
    ]  # fmt: skip
    # Only means over the realisations have standard errors, and only they are compared.
    averaged = [str(name) for name in runs[0].data_vars if f"{name}_se" in runs[0]]
    rows = {name: _largest_change(name, *runs) for name in averaged}
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("quantity")


def _largest_change(name: str, whole: xr.Dataset, halved: xr.Dataset) -> list[object]:
    """The `_COLUMNS` for one quantity, from the ensembles at the `whole` time step and at the `halved` one."""
    before, after = whole[name].values, halved[name].values
    # The ensembles share their starts, so this overstates the error a little.
    change, se = after - before, np.hypot(whole[f"{name}_se"].values, halved[f"{name}_se"].values)
    size, largest = np.nan_to_num(np.abs(change)), np.nan_to_num(np.abs([before, after])).max()
    # Student's t for a two-sided test, with Bonferroni's correction for the number of entries.
    limit = -special.stdtrit(max(whole.realisations - 1, 1), _FALSE_ALARMS / 2 / change.size)
    significant = (size > limit * se) & (size > _ROUNDING * largest)
    at = np.unravel_index((size * significant if significant.any() else size).argmax(), size.shape)
    places = {dim: whole[dim].values[k] for dim, k in zip(whole[name].dims, at, strict=True)}
    where = ", ".join(
        f"{dim} = {f'{value:g}' if isinstance(value, np.number) else value}" for dim, value in places.items()
    )
    relative = size[at] / largest if largest else 0.0
    return [where, before[at], after[at], change[at], se[at], relative, bool(significant.any())]
