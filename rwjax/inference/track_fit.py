"""Tracks in the fit of an equation: how they are bound to it, and what the result says of their residuals.

A *step* or *move* goes from one point of a track to the next. The *crowd* is the whole population, whose density u the
equation gives, and `ContinuumLimit` is the PDE of a lattice model with the spacing δ.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..continuum.pde import PDE
from ..core.errors import InputError, positive_number
from ..core.types import Keywords, Values
from ..lattice.equations.backtracking import correlation_factor, early_excess, is_plain_exclusion
from ..lattice.equations.limit import ContinuumLimit
from .experiments import Setup, is_start
from .tagged import SPARSEST, Crowd, tagged
from .track_likelihood import Terms, TrackLikelihood, Tracks
from .track_steps import steps_of

# A fault of the residuals is reported if chance would give it this seldom, and if it is large enough to matter: a
# correlation of successive steps, or a factor on the variance of the estimates.
_UNLIKELY, _CORRELATION, _FACTOR = 1e-4, 0.1, 1.5
# Walls are mentioned if over this share of the steps begin within one standard deviation of one.
_NEAR_WALLS = 0.05
# Beyond this mean occupancy about the tracks, a real agent is over 3% slower than mean field has it.
_CROWDED = 0.05
# A bias of the motility is reported if it may be over this share of it.
_BIASED = 0.03


def bound_tracks(
    setup: Setup, points: pd.DataFrame, location_sd: float | None, options: Keywords, measured: bool
) -> tuple[Tracks, list[str]]:
    """The checked tracks of one experiment with its equation, and any warnings.

    `setup` has the equation (`subject`), the start, and the `curve` of any counts that are fitted too. `location_sd` is
    the error of a point, or None to estimate it. `options` are those of `solve`, and `measured` says whether the
    earliest counts gave the start. Each simulated repeat of the data then has its own, so it is not compiled in.
    """
    # `tagged` refuses an equation that does not say how one agent moves. `origin` is its time 0 on the data's clock.
    equation, crowd = tagged(setup.subject, "tracks"), None
    origin = setup.curve.origin if setup.curve else 0.0
    steps, notes = steps_of(points, equation.domain, origin)
    if isinstance(equation, ContinuumLimit):
        if equation.model.lattice.obstacles is not None:
            raise InputError("The likelihood of a step leaves obstacles out. Fit the stochastic model to the tracks.")
        if setup.start is None:
            raise InputError("On a lattice, a track depends on the crowd about it. Pass start, or counts that give it.")
        if steps.time.min() < 0:
            raise InputError(
                f"The tracks begin at time {steps.time.min() + origin:g}, before the start at {origin:g}. Count their "
                "times from the start, or drop the earlier points."
            )
        crowd = Crowd.of(equation, setup, options, measured)
    # The free parameters that the tracks depend on. Those of the start matter only through a crowd.
    own = [k for k, name in enumerate(setup.free) if crowd or not is_start(name, equation)]
    sd = None if location_sd is None else np.asarray(location_sd and positive_number("location_sd", location_sd), float)
    likelihood = TrackLikelihood(equation, steps, sd, tuple(setup.free[k] for k in own), crowd)
    return Tracks(setup.label, likelihood, setup.positions[own], origin), notes


def with_moves(result: xr.Dataset, tracks: Sequence[Tracks]) -> tuple[xr.Dataset, list[str]]:
    """A result with the error of location and each move's residual, and any warnings about those."""
    # Each of `tracks` is one experiment's, whose free parameters lie at its `positions` among all the estimates.
    residuals, sds, notes, estimate = [], [], [], result["estimate"].values
    for own in tracks:
        # `terms` has the `expected` value and the sd (`spread`) of each move, by (step, axis).
        terms, steps = own.terms(estimate), own.likelihood.steps
        errors = np.asarray((steps.moved - terms.expected) / terms.spread)
        notes += _faults(errors, np.asarray(steps.fresh)) + _walls(
            own.likelihood.equation, steps.position, terms.spread
        )
        notes += _crowding(own.likelihood.equation_at(estimate[own.positions]), terms)
        residuals.append(errors.ravel())
        sds.append(float(terms.location_sd))
    labels = [own.label for own in tracks]
    sd = xr.DataArray(sds[0]) if labels == [None] else xr.DataArray(sds, {"tracked_experiment": labels})
    residual = xr.DataArray(np.concatenate(residuals), dims="move")
    return result.assign(
        location_sd=sd.assign_attrs(long_name="standard deviation of the error of a location, along one axis"),
        move_residual=residual.assign_attrs(long_name="residual of a move along one axis, in units of its spread"),
    ), notes


def _faults(errors: np.ndarray, fresh: np.ndarray) -> list[str]:
    """The warnings about residuals by (step, axis), which should be independent and standard normal.

    `fresh` marks the first step of each track.
    """
    return _correlated_steps(errors, fresh) + _uneven_steps(errors, fresh)


def _correlated_steps(errors: np.ndarray, fresh: np.ndarray) -> list[str]:
    """A warning if each step of a track is like the one before it, or tends to undo it."""
    products = (errors[1:] * errors[:-1])[~fresh[1:]]
    if not products.size:
        return []
    alike = products.mean() / np.mean(errors**2)
    if not (abs(alike) > _CORRELATION and 2 * special.ndtr(-abs(alike) * math.sqrt(products.size)) < _UNLIKELY):
        return []
    remedy = (
        "Fit a VelocityJumpModel, or keep only every few frames." if alike > 0 else "Check location_sd and the drift."
    )
    return [
        f"Successive steps of a track have a correlation of {alike:.2f}, where the equation gives none. So the "
        f"diffusivity depends on the time between frames, and its confidence interval is too narrow. {remedy}"
    ]


def _uneven_steps(errors: np.ndarray, fresh: np.ndarray) -> list[str]:
    """A warning if the squared steps vary more between the tracks than within them, or else more than normal ones."""
    # `errors` are the moves' residuals by (step, axis), and `fresh` marks the first step of each track.
    # The variance of a normal variate's square is 2, so `between` and `tails` should both be 1.
    excess, track = errors**2 / np.mean(errors**2) - 1, np.cumsum(fresh) - 1
    # The square of each track's summed excess, over the variance that normal errors would give that sum.
    by_track = np.bincount(track, excess.sum(axis=1)) ** 2 / (2 * errors.shape[1] * np.bincount(track))
    freedom = max(len(by_track) - 1, 1)
    between, tails = by_track.sum() / freedom, np.mean(excess**2) / 2
    if between > _FACTOR * tails and special.chdtrc(freedom, by_track.sum() / tails) < _UNLIKELY:
        return [
            f"The tracks differ in motility, so the intervals should be about {math.sqrt(between):.2g} times as wide. "
            "Fit groups of like tracks as experiments, with separate."
        ]
    # From n normal errors, `tails` has the variance 6 / n.
    if tails > _FACTOR and special.ndtr((1 - tails) * math.sqrt(errors.size / 6)) < _UNLIKELY:
        return [
            "Some steps are far longer than the equation allows, so the intervals should be about "
            f"{math.sqrt(tails):.2g} times as wide. Check the tracks for wrong links."
        ]
    return []


def _walls(equation: PDE, position: Values, spread: Values) -> list[str]:
    """A warning if many steps begin within their own `spread` of a wall. Both arrays are by (step, axis)."""
    low, high = np.array(equation.domain.extent).T
    near = ~np.array(equation.domain.periodic) & (np.minimum(position - low, high - position) < spread)
    if (share := near.any(axis=1).mean()) <= _NEAR_WALLS:
        return []
    return [
        f"{share:.0%} of the steps begin within one step's length of a wall, which their likelihood leaves out, so the "
        "diffusivity may be too low. If that is only the edge of the picture, enlarge the domain."
    ]


def _crowding(equation: PDE, terms: Terms) -> list[str]:
    """The warnings of a bias on a crowded lattice, where a step tends to undo the last.

    The likelihood allows for that by a correlation factor f on the diffusivity, which holds only for plain exclusion on
    a wide lattice, and only after many tries to move. `terms` has the mean `density` along the tracks, and the
    `squared_move` that spreading gives between two frames.
    """
    if not isinstance(equation, ContinuumLimit) or not equation.model.exclusion or terms.density <= _CROWDED:
        return []
    model, density = equation.model, float(terms.density)
    crowd = (
        f"The tracked agents are in a crowd that fills {density:.0%} of the sites, where a step tends to undo the last."
    )
    remedy = "rw.check_fit(result) shows how far."
    if (factor := correlation_factor(model, density)) is None:
        return [
            f"{crowd} That is not allowed for in a line or a narrow strip, or with jumps or swaps, so the motility is "
            f"too low. In single file it can be so by any factor. {remedy}"
        ]
    notes, factor = [], float(factor)
    # In the long run, a try adds (1 − u) f δ² to the MSD.
    tries = float(terms.squared_move) / (model.lattice.spacing**2 * max(1 - density, SPARSEST) * factor)
    # The share by which the MSD after so many tries exceeds that of the long-time diffusivity.
    if (excess := early_excess(factor, tries)) > _BIASED:
        notes.append(
            f"{crowd} With about {tries:.2g} tries to move between frames, that has not had its full effect, so the "
            f"motility may be {excess:.0%} too high. Keep only every few frames, or fit the stochastic model."
        )
    if not is_plain_exclusion(model):
        notes.append(
            f"{crowd} That is allowed for as under plain exclusion, with the factor {factor:.2f}. Adhesion, "
            f"neighbours, a strong bias and unequal axes change the factor, so the motility may be biased. {remedy}"
        )
    return notes
