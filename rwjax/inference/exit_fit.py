"""Exit times in the fit of an equation: how they are bound to it, and what the result says of them.

A row of exit times has an agent's `time`, whether it is `censored` (still inside then), and perhaps when it was
`last_seen` inside. The *crowd* is the whole population, whose density the equation gives, and the *founders* are the
agents of its start. `ContinuumLimit` is the PDE of a lattice model.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..continuum.equation import Equation
from ..continuum.pde import PDE
from ..core.errors import InputError
from ..core.types import Keywords
from ..lattice.equations.backtracking import correlation_factor, is_plain_exclusion
from ..lattice.equations.limit import ContinuumLimit
from .data import require
from .exit_likelihood import LEAST_CHANCE, ExitLikelihood, Exits
from .exit_times import kaplan_meier
from .experiments import Setup
from .tagged import Crowd, tagged

# The agents that leave are counted in so many spans of time, and compared with the number that should.
_SPANS = 5
# A misfit is reported if chance would give it this seldom, and if some count is off by this share.
_UNLIKELY, _LARGE = 1e-4, 0.2
# A seed that no user is likely to have made the data with, which would tie the two streams together.
_SEED = 7_305_218_641


def bound_exits(setup: Setup, rows: pd.DataFrame, options: Keywords, measured: bool) -> tuple[Exits, list[str]]:
    """The checked exit times of one experiment with its equation, and any warnings.

    `setup` has the equation (`subject`), the start, and the `curve` of any counts that are fitted too. `options` are
    those of `solve`, and `measured` says whether the earliest counts gave the start.
    """
    # This refuses any equation but a PDE of one species that says how a single agent moves.
    equation = tagged(setup.subject, "exit times")
    if "species" in rows and rows["species"].nunique() > 1:
        raise InputError("An equation is fitted to the exit times of one species. Rename that column as experiment.")
    if setup.start is None:
        raise InputError("Exit times depend on where the agents began. Pass start, such as Positions([[50]]).")
    if not equation.domain.absorbs and not (isinstance(equation, ContinuumLimit) and _has_deaths(equation)):
        raise InputError('No agent can leave this domain. Give it a side with boundary="absorbing".')
    # The time of the start, on the data's clock.
    origin = setup.curve.origin if setup.curve else 0.0
    remedy = f"The counts give the start at time {origin:g}, and the agents must be there then. Pass start."
    require(
        rows, (rows["time"] > origin) & (rows.get("last_seen", rows["time"]) >= origin), "time", remedy, "exit times"
    )
    rows = rows.assign(**{name: rows[name] - origin for name in ("time", "last_seen") if name in rows})
    likelihood = ExitLikelihood.of(Crowd.of(equation, setup, options, measured), rows)
    note = (
        "The equation's reaction does not tell deaths from births, so it plays no part in the exit times. Agents that "
        "died must be marked as censored. To count deaths as exits, fit a stochastic model."
    )
    notes = [note] if not isinstance(equation, ContinuumLimit) and _decays(equation.plain()) else []
    return Exits(setup.label, likelihood, setup.positions, rows, origin), notes


def _has_deaths(equation: ContinuumLimit) -> bool:
    return any(None in entry.pattern.journeys.values() for entry in equation.model.table().entries)


def _decays(pde: PDE) -> bool:
    """Whether a sparse crowd dwindles somewhere."""
    x = [np.linspace(low, high, 9) for low, high in pde.domain.extent]
    return bool(np.any(np.asarray(pde.reaction([np.full(9, 1e-9)], x, 0.0)[0]) < 0))


def with_survival(result: xr.Dataset, exits: Sequence[Exits]) -> tuple[xr.Dataset, list[str]]:
    """A result with the measured and the fitted survival at each agent's time, and any warnings about them."""
    parts, notes = [], []
    for own in exits:
        # At the estimates: the survival at `likelihood.times`, and the chance of what each agent did.
        terms, rows = own.terms(result["estimate"].values), own.rows
        time, censored = rows["time"].to_numpy(), rows["censored"].to_numpy()
        columns = {"agent_time": time + own.origin, "agent_censored": censored}
        columns["survival_observed"] = kaplan_meier(time, censored).at(time).share
        columns["survival_fitted"] = np.interp(time, own.likelihood.times, terms.survival)
        parts.append(pd.DataFrame(columns | ({} if own.label is None else {"agent_experiment": str(own.label)})))
        notes += _crowding(own.likelihood.crowd.equation_at(result["estimate"].values[own.positions]))
        if impossible := int((terms.chances < 1e2 * LEAST_CHANCE).sum()):
            notes.append(
                f"The equation gives hardly any chance to {impossible:,} of the {len(rows):,} exit times, which then "
                "have no say in the fit. Check the start and the units, or begin from a better guess."
            )
        else:
            notes += _misfit(own.likelihood, np.asarray(terms.survival))
    table = pd.concat(parts)
    result = result.assign({name: ("agent", np.array(table[name].tolist())) for name in table})
    result["survival_observed"].attrs["long_name"] = "Kaplan-Meier estimate of the share still inside"
    result["survival_fitted"].attrs["long_name"] = "fitted share still inside"
    return result.set_coords([name for name in table if name.startswith("agent_")]), notes


def _crowding(equation: Equation) -> list[str]:
    """Where agents are born, they block the founders. Only under plain exclusion is it known how much."""
    if not isinstance(equation, ContinuumLimit) or not equation.model.exclusion:
        return []
    model = equation.model
    born = any(sum(entry.pattern.change(1)) > 0 for entry in model.table(specialise=True).entries)
    if not born or (correlation_factor(model, 1.0) is not None and is_plain_exclusion(model)):
        return []
    return [
        "The timed agents move among others that are born later, where a step tends to undo the last. That is "
        "allowed for only under plain exclusion on a wide lattice, so the motility may be biased. "
        "rw.check_fit(result) shows how far."
    ]


def _misfit(likelihood: ExitLikelihood, survival: np.ndarray) -> list[str]:
    """A warning if too many or too few agents leave in some span of time, given the fitted `survival` S.

    On the clock −log S, agents should leave at the rate 1 (Cox and Snell's residuals). So the exits in a span of it are
    a Poisson count, whose mean is the time that all the agents together spent in that span. Each agent left between
    `likelihood.after` and `before`, or is censored, and S is given at `likelihood.times`.
    """
    censored = np.asarray(likelihood.censored)
    first, last = (np.interp(ends, likelihood.times, survival) for ends in (likelihood.after, likelihood.before))
    # Within its interval an agent left at an unknown moment, and any one rule for that would distort the counts.
    within = np.where(censored, 0, np.random.default_rng(_SEED).random(len(censored)))
    clock = -np.log(np.clip(first + within * (last - first), LEAST_CHANCE, 1))
    # The spans have equal chances of an exit, up to the last agent's time.
    edges = np.r_[-np.log1p(np.expm1(-clock.max()) * np.arange(_SPANS) / _SPANS), clock.max()]
    expected = (np.clip(clock[:, None], edges[:-1], edges[1:]) - edges[:-1]).sum(axis=0)
    counted = np.histogram(clock[~censored], edges)[0]
    deviance = 2 * (special.xlogy(counted, counted / expected) - counted + expected).sum()
    worst = np.abs(counted / expected - 1).argmax()
    if special.chdtrc(_SPANS, deviance) > _UNLIKELY or abs(counted[worst] / expected[worst] - 1) < _LARGE:
        return []
    begin, end = np.interp(-np.exp(-edges[worst : worst + 2]), -survival, likelihood.times)
    return [
        f"The exit times do not follow the equation: {counted[worst]:,} agents left from {begin:.3g} to {end:.3g} "
        f"after the start, where it expects {expected[worst]:.0f}. So the intervals cannot be trusted. Check the "
        "start, the drift, and whether the agents are alike."
    ]
