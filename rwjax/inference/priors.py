"""Priors, each as the map from a standard normal score to the parameter.

The samplers move in scores. There every prior is the same Gaussian, and has no edges. A parameter's score is
Φ⁻¹(F(value)), for the prior's distribution function F and the normal one Φ. An *unknown* is one number to be estimated,
with a `guess` and a `valid` range that its model allows.
"""

import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy  # It loads `scipy.stats` on first use, which takes a third of a second that most fits are spared.
from scipy import special

from ..core.errors import InputError, choice
from .likelihood import Unknown, require_known

# Between these scores the map is linear, which changes a density by well under 1% and a value by far less.
SCORES = np.linspace(-30, 30, 15_001)
# A default prior reaches this factor either side of the model's value.
REACH = 30.0


class Distribution(Protocol):
    """What is used of a frozen distribution of `scipy.stats`."""

    def support(self) -> tuple[float, float]: ...
    def median(self) -> float: ...
    def cdf(self, x: float, /) -> float: ...
    def sf(self, x: float, /) -> float: ...
    def ppf(self, q: np.ndarray, /) -> np.ndarray: ...
    def isf(self, q: np.ndarray, /) -> np.ndarray: ...


# A prior as a user gives it: (low, high), a name with its numbers, or a distribution.
GivenPrior: TypeAlias = Sequence[object] | Distribution
Priors: TypeAlias = Mapping[str, GivenPrior]

_FAMILIES: dict[str, tuple[str, Callable[..., Distribution]]] = {
    "uniform": ("low, high", lambda low, high: scipy.stats.uniform(low, high - low)),
    "log-uniform": ("low, high", lambda low, high: scipy.stats.loguniform(low, high)),
    "normal": ("mean, sd", lambda mean, sd: scipy.stats.norm(mean, sd)),
    "log-normal": ("median, sd of the logarithm", lambda median, sd: scipy.stats.lognorm(sd, scale=median)),
    "exponential": ("mean", lambda mean: scipy.stats.expon(scale=mean)),
    "gamma": ("shape, scale", lambda shape, scale: scipy.stats.gamma(shape, scale=scale)),
    "beta": ("a, b", lambda a, b: scipy.stats.beta(a, b)),
}


class Prior(NamedTuple):
    """A parameter's `values` at `SCORES`. `cut` tells which ends lie short of the parameter's own range."""

    label: str
    text: str
    values: np.ndarray
    cut: tuple[bool, bool]

    def value(self, score: np.ndarray) -> np.ndarray:
        return np.interp(score, SCORES, self.values)

    def score(self, value: float) -> float:
        inner = np.abs(SCORES) <= 7  # Further out, values repeat.
        return float(np.interp(value, self.values[inner], SCORES[inner]))

    def slope(self, score: float | np.ndarray) -> np.ndarray:
        """The derivative of the value by the score."""
        return np.interp(score, SCORES, np.gradient(self.values, SCORES))


def values_at(priors: Sequence[Prior], scores: np.ndarray) -> np.ndarray:
    """The parameters for scores whose last axis runs over the priors."""
    return np.stack([prior.value(scores[..., k]) for k, prior in enumerate(priors)], axis=-1)


def priors_of(unknowns: Sequence[Unknown], given: Priors | None, defaults: Priors | None = None) -> list[Prior]:
    """A prior for each unknown: the one given by its label or its name, or else that of its label in `defaults`.

    One that has neither gets a wide prior about its guess.
    """
    given = checked_names(given, unknowns)
    # A default by label must not hide a prior that is given by name.
    covered = {item.label for item in unknowns if item.among(given) is not None}
    usual = {label: prior for label, prior in (defaults or {}).items() if label not in covered}
    return [_prior(item, item.among({**usual, **given})) for item in unknowns]


def given_for(unknowns: Sequence[Unknown], given: Priors) -> Priors:
    """The priors that name one of these unknowns, without those of any others."""
    names = {name for item in unknowns for name in (item.name, item.label)}
    return {name: prior for name, prior in given.items() if name in names}


def checked_names(given: Priors | None, unknowns: Sequence[Unknown]) -> Priors:
    if not isinstance(given, Mapping | None):
        raise InputError(f'priors must be a dict by parameter, such as {{"move.p": (0, 1)}}, not {given!r}.')
    require_known("priors", given or (), unknowns)
    return given or {}


def _default(item: Unknown) -> tuple[str, float, float]:
    """The prior of a parameter that has none: wide about its guess, or else over its range."""
    lower, upper, _ = item.valid
    if lower >= 0 and item.guess > 0:
        return "log-uniform", max(item.guess / REACH, lower), min(item.guess * REACH, upper)
    if math.isfinite(upper - lower):
        return "uniform", lower, upper
    if item.guess == 0:
        raise InputError(
            f"{item.label!r} is 0, which gives no scale for a default prior. Give it a rough value, or a prior."
        )
    return "normal", 0.0, 10 * abs(item.guess)


def _distribution(label: str, given: GivenPrior) -> tuple[Distribution, str]:
    """The distribution that a user's prior stands for, and its description."""
    if isinstance(given, scipy.stats.distributions.rv_frozen) and isinstance(given.dist, scipy.stats.rv_continuous):
        arguments = [*(f"{v:g}" for v in given.args), *(f"{key}={v:g}" for key, v in given.kwds.items())]
        return given, f"{given.dist.name}({', '.join(arguments)})"
    if not isinstance(given, tuple | list) or not given:
        raise InputError(
            f"The prior of {label!r} must be a list such as [0, 1] or ['log-uniform', 0.01, 1], or a continuous "
            f"distribution of scipy.stats, not {given!r}."
        )
    name, *arguments = given if isinstance(given[0], str) else ("uniform", *given)
    # "LogUniform", "log_uniform" and "log uniform" all become "log-uniform".
    spelt = name.strip().lower().replace("_", "").replace("-", "").replace(" ", "").replace("log", "log-")
    name = choice("prior", spelt if spelt in _FAMILIES else name, _FAMILIES)
    meaning, make = _FAMILIES[name]
    # SciPy gives a median of NaN for numbers that make no distribution, such as a negative sd.
    finite = all(isinstance(v, numbers.Real) and not isinstance(v, bool) and math.isfinite(v) for v in arguments)
    with np.errstate(all="ignore"):
        if finite and len(arguments) == meaning.count(",") + 1 and np.isfinite(make(*arguments).median()):
            return make(*arguments), f"{name}({', '.join(f'{v:.4g}' for v in arguments)})"
    rule = "low below high" + " and above 0" * (name != "uniform") if "low" in meaning else "sizes above 0"
    raise InputError(f"The {name} prior of {label!r} takes the numbers ({meaning}), with {rule}, not {arguments}.")


def _prior(item: Unknown, given: GivenPrior | None) -> Prior:
    """The given or the default prior of an unknown, cut to its range, as its quantiles at the normal `SCORES`."""
    law, text = _distribution(item.label, _default(item) if given is None else given)
    first, last = law.support()
    lower, upper = max(item.valid.lower, first), min(item.valid.upper, last)
    below, above = law.cdf(lower), law.sf(upper)
    if not (mass := 1 - below - above) > 1e-9:
        raise InputError(f"The prior of {item.label!r}, {text}, misses its range: it must be {item.valid}. Move it.")
    # Each tail is reached from its own end, where small probabilities keep their digits.
    tail = mass * special.ndtr(-np.abs(SCORES))
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's search can give up at chances such as 10⁻¹⁰⁰.
        values = np.where(SCORES < 0, law.ppf(below + tail), law.isf(above + tail))
    # Quantiles that SciPy could not find are filled in from their neighbours, and none may fall as the score rises.
    found = np.isfinite(values)
    values = np.interp(SCORES, SCORES[found], np.maximum.accumulate(values[found]))
    # A `positive` range leaves out 0 itself.
    values = np.clip(values, max(lower, 1e-300) if item.valid.positive else lower, upper)
    if mass < 1 - 1e-6:
        text += f" within [{lower:g}, {upper:g}]"
    # At a cut end the prior stops the posterior, and the model does not. An endless tail counts, since it thins out.
    cut = (lower > item.valid.lower or math.isinf(lower), upper < item.valid.upper or math.isinf(upper))
    return Prior(item.label, text, values, cut)
