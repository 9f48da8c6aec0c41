"""Draws about a maximum of the likelihood, from the normal approximation to the posterior under flat priors."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from .noise import noise_named
from .report import NOISY_START

# As many as `fit_mcmc` gives by default.
_CHAINS, _DRAWS = 4, 500


def _has_plain_errors(fit: xr.Dataset) -> bool:
    """Whether the values have a likelihood one by one, and any sd that is estimated is that of normal errors."""
    # These mark a fit by ensembles, wells that vary, tracks, exit times and correlated errors.
    marks = "fitted_se", "spread", "move_residual", "survival_fitted", "noise_length_time", "noise_length_x"
    if any(name in fit for name in marks) or fit.attrs.get("start") == NOISY_START or "wells" in fit.attrs:
        return False
    return fit.attrs["noise"] not in ("multinomial", "negative-binomial")


def with_normal_draws(fit: xr.Dataset) -> xr.Dataset:
    """A result of `fit` with the draws that `fit_mcmc` would give if the model were linear in its parameters.

    It gains `sample`, by (chain, draw, parameter). If `_has_plain_errors`, it also gains the draws of any estimated sd,
    and each draw's log-likelihood of each value.
    """
    if not fit["converged"] or not fit["identifiable"].all() or fit["on_bound"].any():
        raise InputError(
            "This fit has not converged, or has a parameter on a bound or not identifiable, so no normal "
            "distribution stands for its posterior. Use fit_mcmc."
        )
    warnings.warn(
        "A result of fit has no posterior, so these draws come from the normal approximation about its estimate, "
        "which ignores bounds and skew. For the posterior itself, use fit_mcmc.",
        stacklevel=4,
    )
    if not _has_plain_errors(fit):
        steps = np.random.default_rng(0).multivariate_normal(
            0 * fit["se"].values, fit["correlation"], (_CHAINS, _DRAWS)
        )
        return fit.assign(sample=(("chain", "draw", "parameter"), fit["estimate"].values + fit["se"].values * steps))
    # `size` is each value's sd or trials, and `slopes` is the Jacobian of the fitted values, by (parameter, value).
    random, size, slopes = np.random.default_rng(0), fit["noise_size"].values, fit["fitted_slope"].values
    value, fitted, kind = fit["observed"].values, fit["fitted"].values, noise_named(fit.attrs["noise"])
    # `noise` is the law of the errors. Its `spread` is each value's sd, given the mean and the size. If the sd was
    # estimated, each species is a `group` with an sd of its own.
    noise, sds = kind.of_size(value, size), np.zeros((_CHAINS, _DRAWS, 0))
    if "noise_sd" in fit:
        group, names = pd.factorize(fit["observation_species"].values if "observation_species" in fit else 0 * value)
        noise, counts = kind.estimated(value, group, names), np.bincount(group)
        # Given the residuals, each variance is their sum of squares over a chi-squared variate. `size` is
        # their root mean square, and the groups share the degrees of freedom in proportion to their values.
        freedom = np.maximum(counts * (1 - len(slopes) / len(value)), 1)
        sds = np.sqrt(np.bincount(group, size**2) / random.chisquare(freedom, (_CHAINS, _DRAWS, len(counts))))
        drawn = xr.DataArray(sds, {"noise_group": list(noise.groups)}, ("chain", "draw", "noise_group"))
        fit = fit.assign(noise_sd_sample=drawn.squeeze(drop=True))
    # Each draw is the weighted least-squares answer to fresh errors of that draw's size.
    spreads = noise.spread(fitted, sds[..., noise.group] if noise.groups else size)
    usual, se = noise.spread(fitted, size), fit["se"].values
    errors = random.standard_normal((_CHAINS, _DRAWS, len(value))) * spreads / usual
    steps = se * (errors @ np.linalg.pinv(se[:, None] * slopes / usual))
    return fit.assign(
        sample=(("chain", "draw", "parameter"), fit["estimate"].values + steps),
        pointwise_log_likelihood=(("chain", "draw", "observation"), noise.pointwise(fitted + steps @ slopes, sds)),
    )
