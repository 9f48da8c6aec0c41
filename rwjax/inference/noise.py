"""How measured values scatter about a model's prediction.

A *row* of the data is one measured value. A *group* is the rows that share an estimated sd, such as one species'.
"""

import abc
import re
from collections.abc import Iterable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import betaln, xlog1py, xlogy
from scipy import special

from ..core.domain import AXES
from ..core.errors import InputError, choice
from ..core.types import Numeric, Values
from .data import require
from .zooming import least

# An expected count is kept this far from the impossible, so that a poor guess still has a gradient.
_MARGIN = 1e-10
# An estimated sd is at least this share of the values' size, which is the solver's accuracy.
_FINEST = 1e-6
# The range in which the sd of negative-binomial noise is sought. At the low end it is Poisson noise.
_LEAST_DISPERSION, _MOST_DISPERSION = 1e-3, 30.0


class Noise(eqx.Module):
    """Independent errors in `value`. Methods take the prediction `mean` and the `size` of the noise for each value.

    `size` is the sd (a relative one, for log-normal and negative-binomial noise) or the number of trials. It is
    `known`, or else it is estimated for each `group` of values. All methods but `sample` and `quantile` are plain JAX
    functions.
    """

    name: ClassVar[str]
    # The column of the data that gives `known`.
    column: ClassVar[str | None] = None
    # Whether the sd is a share of the value.
    relative: ClassVar[bool] = False

    value: Values
    # Of these two, the one that does not apply is empty.
    known: Values
    group: Values
    groups: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of_size(cls, value: np.ndarray, size: np.ndarray) -> Self:
        return cls(value, size, np.zeros(0, np.int32), ())

    @classmethod
    def estimated(cls, value: np.ndarray, group: np.ndarray, names: Iterable[object]) -> Self:
        """With an unknown sd for each of `names`. `group` has the position of each value's name."""
        return cls(value, np.zeros(0), group.astype(np.int32), tuple(map(str, names)))

    @classmethod
    def check(cls, frame: pd.DataFrame) -> None:
        """Refuse values that this noise cannot give."""

    @abc.abstractmethod
    def log_density(self, mean: Values, size: Numeric) -> Array:
        """The logarithm of each value's probability or probability density."""

    @abc.abstractmethod
    def spread(self, mean: Values, size: Numeric) -> Values:
        """1/√(Fisher information about the mean), which is the sd of a value, or close to it."""

    @abc.abstractmethod
    def sample(self, random: np.random.Generator, mean: np.ndarray, size: Numeric) -> np.ndarray:
        """New values."""

    @abc.abstractmethod
    def quantile(self, probability: float, mean: np.ndarray, size: Numeric) -> np.ndarray:
        """The value that is not exceeded with this probability."""

    def expected(self, mean: Values) -> Values:
        """What a prediction leads one to expect of each value."""
        return mean

    def expected_changes(self, changes: Values, mean: Values) -> Values:
        """What small changes of the prediction, by (change, row), do to `expected`."""
        return changes

    def residual(self, mean: Values, size: Numeric) -> Values:
        """Each value's error in units of its spread."""
        return (self.value - self.expected(mean)) / self.spread(mean, size)

    def best_sd(self, mean: Array) -> Array:
        """The most likely sd of each group; empty if none is estimated."""
        return self.sd_of(self.residual(mean, 1.0)) if self.groups else jnp.zeros(0)

    def sd_of(self, errors: Values) -> Array:
        """The root mean square of each group's errors."""
        member = self.group[None, :] == jnp.arange(len(self.groups))[:, None]
        squares = errors**2 + (_FINEST * self._typical()) ** 2 + 1e-200
        return jnp.sqrt(jnp.where(member, squares[None, :], 0).sum(1) / member.sum(1))

    def sizes(self, sd: Values) -> Values:
        """The size for each value, given the sd of each group."""
        return sd[self.group] if self.groups else self.known

    def pointwise(self, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """Each value's `log_density` in float64, for draws (chain, draw, ...) of the predictions and of the sds."""
        with jax.enable_x64(True):
            one = jax.vmap(lambda mean, sd: self.log_density(mean, self.sizes(sd)))
            return np.asarray(jax.jit(jax.vmap(one))(means, sds))

    def _typical(self) -> Numeric:
        """The size that an estimated sd is at least a small share of."""
        return self.value


class Gaussian(Noise):
    """value ~ Normal(mean, sd)."""

    name, column = "gaussian", "sd"

    def log_density(self, mean: Values, size: Numeric) -> Array:
        return -0.5 * jnp.asarray(self.residual(mean, size)) ** 2 - jnp.log(size * (2 * np.pi) ** 0.5)

    def spread(self, mean: Values, size: Numeric) -> Values:
        return size + 0 * mean

    def sample(self, random: np.random.Generator, mean: np.ndarray, size: Numeric) -> np.ndarray:
        return mean + size * random.standard_normal(mean.shape)

    def quantile(self, probability: float, mean: np.ndarray, size: Numeric) -> np.ndarray:
        return mean + size * special.ndtri(probability)


class LogNormal(Gaussian):
    """log value ~ Normal(log mean, sd), so the prediction is the median."""

    name, relative = "lognormal", True

    @classmethod
    def check(cls, frame: pd.DataFrame) -> None:
        require(frame, frame["value"] > 0, "value", 'Log-normal noise needs values above 0. Try noise="poisson".')

    def log_density(self, mean: Values, size: Numeric) -> Array:
        return super().log_density(mean, size) - jnp.log(self.value)

    def spread(self, mean: Values, size: Numeric) -> Values:
        return size * _at_least(mean, 1e-30)

    def residual(self, mean: Values, size: Numeric) -> Values:
        return jnp.log(self.value / _at_least(mean, 1e-30)) / size

    def sample(self, random: np.random.Generator, mean: np.ndarray, size: Numeric) -> np.ndarray:
        return mean * np.exp(super().sample(random, 0 * mean, size))

    def quantile(self, probability: float, mean: np.ndarray, size: Numeric) -> np.ndarray:
        return np.maximum(mean, 0) * np.exp(super().quantile(probability, 0 * mean, size))

    def _typical(self) -> Numeric:
        return 1.0


class Poisson(Noise):
    """value ~ Poisson(mean)."""

    name = "poisson"

    @classmethod
    def check(cls, frame: pd.DataFrame) -> None:
        _require_counts(frame, "value", cls.name)

    def log_density(self, mean: Values, size: Numeric) -> Array:
        mean = _at_least(mean, _MARGIN)
        return xlogy(self.value, mean) - mean - jax.lax.lgamma(self.value + 1.0)

    def spread(self, mean: Values, size: Numeric) -> Values:
        return _at_least(mean, _MARGIN) ** 0.5

    def sample(self, random: np.random.Generator, mean: np.ndarray, size: Numeric) -> np.ndarray:
        return random.poisson(_at_least(mean, _MARGIN))

    def quantile(self, probability: float, mean: np.ndarray, size: Numeric) -> np.ndarray:
        from scipy.stats import poisson

        return poisson.ppf(probability, _at_least(mean, _MARGIN))


class NegativeBinomial(Noise):
    """value ~ Poisson(mean × G), where G has a gamma distribution of mean 1 and this sd.

    So the variance is mean + (sd × mean)².
    """

    name, column, relative = "negative-binomial", "sd", True

    @classmethod
    def check(cls, frame: pd.DataFrame) -> None:
        _require_counts(frame, "value", cls.name)

    def log_density(self, mean: Values, size: Numeric) -> Array:
        mean, shape = _at_least(mean, _MARGIN), 1 / size**2
        # The logarithm of Γ(value + shape) / (value! Γ(shape)).
        ways = -jnp.log(self.value + shape) - betaln(self.value + 1.0, shape)
        return ways + xlogy(self.value, mean / shape) - (self.value + shape) * jnp.log1p(mean / shape)

    def spread(self, mean: Values, size: Numeric) -> Values:
        mean = _at_least(mean, _MARGIN)
        return (mean + (size * mean) ** 2) ** 0.5

    def sample(self, random: np.random.Generator, mean: np.ndarray, size: Numeric) -> np.ndarray:
        return random.poisson(random.gamma(1 / size**2, size**2 * _at_least(mean, _MARGIN)))

    def quantile(self, probability: float, mean: np.ndarray, size: Numeric) -> np.ndarray:
        from scipy.stats import nbinom

        return nbinom.ppf(probability, 1 / size**2, 1 / (1 + size**2 * _at_least(mean, _MARGIN)))

    def best_sd(self, mean: Array) -> Array:
        """The most likely sd of each group. It has no closed form, so a grid search finds it."""

        def of_group(group: Array) -> Array:
            def cost(log_sd: Array) -> Array:
                return -jnp.where(self.group == group, self.log_density(fixed, jnp.exp(log_sd[0])), 0).sum()

            return jnp.exp(least(cost, np.log(_LEAST_DISPERSION), np.log(_MOST_DISPERSION), 1)[0])

        fixed = jax.lax.stop_gradient(mean)
        return jax.vmap(of_group)(jnp.arange(len(self.groups))) if self.groups else jnp.zeros(0)


class Multinomial(Poisson):
    """The values of a well at one time share out their own total, with chances in proportion to the prediction.

    That is Poisson noise about a prediction that is scaled to each total. `member` is 1 where (row, total) match.
    """

    name = "multinomial"

    member: Values

    @classmethod
    def of_rows(cls, frame: pd.DataFrame) -> Self:
        """The noise of a checked table, in which the rows of one experiment, replicate and time share a total."""
        keys = [name for name in ("experiment", "replicate", "time") if name in frame]
        total = frame.groupby(keys, dropna=False, observed=True).ngroup().to_numpy()
        places = frame[[*keys, *(name for name in ("species", *AXES) if name in frame)]]
        if np.bincount(total).max() < 2 or places.duplicated().any():
            raise InputError(
                "Multinomial noise shares the total of one well at one time among its places or species, so it needs "
                "several of those, each once. Tell wells apart in a column 'replicate', or use noise=\"poisson\"."
            )
        member = (total[:, None] == np.arange(total.max() + 1)).astype(float)
        return cls(frame["value"].to_numpy(), np.ones(len(frame)), np.zeros(0, np.int32), (), member)

    def _totals(self, values: Values) -> Values:
        """For each row, the sum over the rows that share its total."""
        return values @ self.member @ self.member.T

    def expected(self, mean: Values) -> Values:
        mean = _at_least(mean, _MARGIN)
        return mean / self._totals(mean) * self._totals(self.value).reshape((1,) * (mean.ndim - 1) + (-1,))

    def expected_changes(self, changes: Values, mean: Values) -> Values:
        mean = _at_least(mean, _MARGIN)
        total = self._totals(mean)
        return (changes - self._totals(changes) * (mean / total)[None]) * (self._totals(self.value) / total)[None]

    def log_density(self, mean: Values, size: Numeric) -> Array:
        # Each row takes an equal part of the Poisson probability of its total, which is given.
        total, rows = self._totals(self.value), self._totals(0 * self.value + 1)
        of_total = xlogy(total, total) - total - jax.lax.lgamma(total + 1.0)
        return super().log_density(self.expected(mean), size) - of_total / rows

    def spread(self, mean: Values, size: Numeric) -> Values:
        return super().spread(self.expected(mean), size)

    def sample(self, random: np.random.Generator, mean: np.ndarray, size: Numeric) -> np.ndarray:
        mean, drawn = np.asarray(_at_least(mean, _MARGIN)), np.zeros(mean.shape, int)
        for own in np.asarray(self.member, bool).T:
            chances = mean[..., own] / mean[..., own].sum(axis=-1, keepdims=True)
            drawn[..., own] = random.multinomial(round(float(self.value[own].sum())), chances)
        return drawn


class Binomial(Noise):
    """value ~ Binomial(trials, mean / trials)."""

    name, column = "binomial", "trials"

    @classmethod
    def check(cls, frame: pd.DataFrame) -> None:
        if "trials" not in frame:
            raise InputError("Binomial noise needs trials, the most that a count can be, such as trials=51.")
        _require_counts(frame, "value", cls.name)
        _require_counts(frame, "trials", cls.name)
        require(frame, frame["value"] <= frame["trials"], "value", "A count cannot exceed trials. Raise trials.")

    def log_density(self, mean: Values, size: Numeric) -> Array:
        p, rest = _chance(mean, size), size - self.value
        ways = jax.lax.lgamma(size + 1.0) - jax.lax.lgamma(self.value + 1.0) - jax.lax.lgamma(rest + 1.0)
        return ways + xlogy(self.value, p) + xlog1py(rest, -p)

    def spread(self, mean: Values, size: Numeric) -> Values:
        p = _chance(mean, size)
        return (size * p * (1 - p)) ** 0.5

    def sample(self, random: np.random.Generator, mean: np.ndarray, size: Numeric) -> np.ndarray:
        return random.binomial(np.rint(size).astype(np.int64), _chance(mean, size))

    def quantile(self, probability: float, mean: np.ndarray, size: Numeric) -> np.ndarray:
        from scipy.stats import binom

        return binom.ppf(probability, size, _chance(mean, size))


def _at_least(value: Values, floor: float) -> Values:
    """max(value, 0) + floor, written so that it serves NumPy and JAX alike."""
    return value * (value >= 0) + floor


def _chance(mean: Values, trials: Numeric) -> Values:
    """The chance of success in each trial, cut to lie just inside 0 and 1."""
    p = _at_least(mean / trials, 0.0)
    return _MARGIN + (1 - 2 * _MARGIN) * (p * (p <= 1) + 1.0 * (p > 1))


def _require_counts(frame: pd.DataFrame, column: str, noise: str) -> None:
    counts = frame[column]
    remedy = f'{noise.capitalize()} noise needs whole counts. Keep replicates apart, or use noise="gaussian".'
    require(frame, (counts >= 0) & (abs(counts - counts.round()) < 1e-6), column, remedy)


NOISES: dict[str, type[Noise]] = {
    "gaussian": Gaussian,
    "lognormal": LogNormal,
    "poisson": Poisson,
    "binomial": Binomial,
    "negative-binomial": NegativeBinomial,
    "multinomial": Multinomial,
}


def noise_named(name: object) -> type[Noise]:
    """The noise model of this name, in any letter case and with or without a hyphen."""
    spellings = {known.replace("-", ""): known for known in NOISES}
    if isinstance(name, str):
        name = spellings.get(re.sub("[-_ ]", "", name.lower()), name)
    return NOISES[choice("noise", name, NOISES)]


def check_sizes(kind: type[Noise] | None, **sizes: float | None) -> None:
    """Refuse an `sd` or `trials` that this noise does not use."""
    for name, value in sizes.items():
        if value is not None and name != (kind and kind.column):
            used = f"to {kind.name} noise" if kind else "without noise"
            raise InputError(f"{name} does not apply {used}. Remove it, or choose another noise.")


def noise_for(kind: type[Noise], frame: pd.DataFrame) -> Noise:
    """The noise of a checked table. An sd that the table does not give is estimated for each species."""
    kind.check(frame)
    if kind is Multinomial:
        return Multinomial.of_rows(frame)
    value = frame["value"].to_numpy()
    if kind.column == "sd" and "sd" not in frame:
        group, names = pd.factorize(frame["species"].astype(str)) if "species" in frame else (0 * value, [""])
        return kind.estimated(value, group, names)
    return kind.of_size(value, frame[kind.column].to_numpy() if kind.column else np.ones(len(frame)))


def noise_of_quantities(kind: type[Noise], rows: pd.DataFrame) -> Noise:
    """`noise_for` rows of several quantities: an sd is estimated for each quantity and species."""
    if kind is Multinomial:
        raise InputError('Multinomial noise is for fit or fit_mcmc with an equation. Use noise="poisson", or none.')
    if kind is NegativeBinomial and "sd" in rows and rows["sd"].isna().any():
        raise InputError("Only some of the tables give the sd of negative-binomial noise. Give it for all, or none.")
    kinds = [name for name in ("quantity", "species") if name in rows and rows[name].nunique(dropna=False) > 1]
    names = rows[kinds].astype(object).fillna("").astype(str).agg(" ".join, axis=1).str.strip() if kinds else ""
    # A quantity whose table gives no sd has no noise.
    return noise_for(kind, rows.assign(species=names).fillna({"sd": 0.0}))
