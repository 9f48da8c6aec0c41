"""The totals that an equation conserves, such as S + I + R. They are found from its rates at scattered states.

The equation is given as `UniformODEs`, dy/dt = F(y), for a vector y of some `size`. They are *plain* if y has only the
amounts of the species. Otherwise it also has such things as pairs, and only states near their `start` make sense.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .uniform import UniformODEs

# A sum of rates that is below this share of their sizes at every state is taken to be 0.
_CONSERVED = 1e-10
# A rate that is never this many times its own round-off is 0.
_ABOVE_NOISE = 1e3
# A smaller weight in a total is 0.
_ROUND_OFF = 1e-13
# A state is moved by multiples of this share of itself, which changes a rate's round-off and little else.
_JITTER, _JITTERS = 1e-10, 6
# Rates are sampled at twice as many states as there are unknowns, and so many more. Of those, at least the number of
# unknowns and the second number are kept, so that no sum of rates vanishes at them all by chance.
_SPARE_STATES, _SPARE_KEPT = 64, 16


class Totals(NamedTuple):
    """`weights @ y` never changes. Total k has the weight 1 at the entry `fixed[k]`, where the others have 0.

    So the totals fix those entries, once the rest are known.
    """

    weights: np.ndarray
    fixed: np.ndarray

    def reduced(self, jacobian: np.ndarray) -> np.ndarray:
        """A Jacobian for the disturbances that keep the totals."""
        free = np.setdiff1d(np.arange(len(jacobian)), self.fixed)
        return jacobian[np.ix_(free, free)] - jacobian[np.ix_(free, self.fixed)] @ self.weights[:, free]


def conserved_totals(odes: UniformODEs) -> Totals:
    """The weights w for which w · F(y) = 0 at every state: the null space of a table of sampled rates."""
    rates, tolerance = _sampled_rates(odes)
    # Entries may have different units, and states very different sizes.
    units = np.array([np.median(np.abs(own[own != 0])) if own.any() else 1.0 for own in rates.T])
    rates = rates[rates.any(axis=1)] / units
    rates /= np.abs(rates).max(axis=1, keepdims=True, initial=0)
    weights = linalg.null_space(rates, tolerance).T if len(rates) else np.eye(odes.size)
    if not len(weights):
        return Totals(weights, np.zeros(0, int))
    # Pivoting chooses one entry for each total, such that the totals determine those entries well.
    fixed = linalg.qr(weights, pivoting=True, mode="r")[1][: len(weights)]
    weights = np.linalg.solve(weights[:, fixed], weights)
    weights[np.abs(weights) < _ROUND_OFF] = 0
    return Totals(weights / units * units[fixed, None], fixed)


def _sampled_rates(odes: UniformODEs) -> tuple[np.ndarray, float]:
    """A row of rates for each of many states, and the share of their sizes below which a sum of them is 0.

    In a uniform population the large terms of moves cancel, and what they leave must not pass for growth.
    """
    random = np.random.default_rng(0)
    states = random.uniform(0.05, 1, (2 * odes.size + _SPARE_STATES, odes.size))
    if odes.is_plain:
        # Most could be occupancies. Every third looks for terms that act only on very large or small amounts.
        states /= odes.size
        states[::3] *= 10 ** random.uniform(-9, 9, (len(states[::3]), 1))
    else:
        states = odes.start * (0.5 + states / 2) + 0.01 * np.abs(odes.start).max() * states
    rates = odes.rates(states)
    with np.errstate(invalid="ignore"):
        # A second difference over so short a step shows nothing but round-off.
        steps = _JITTER * np.arange(1, _JITTERS + 1)
        bends = [odes.rates(states * (1 + step)) + odes.rates(states * (1 - step)) - 2 * rates for step in steps]
        noise = np.abs(bends).max(axis=0)
    finite = np.isfinite(noise).all(axis=1)
    rates, noise = rates[finite], noise[finite]
    is_real = (np.abs(rates) > _ABOVE_NOISE * noise).any(axis=0)
    rates, noise = rates * is_real, noise * is_real
    if not odes.is_plain:
        return rates, _CONSERVED
    # For each state, the largest share of round-off in any of its rates.
    errors = np.divide(noise, np.abs(rates), out=np.where(noise > 0, np.inf, 0), where=rates != 0).max(axis=1)
    # States that round-off has spoilt are left out, unless too few would remain.
    worst = max(0.1 * _CONSERVED, np.sort(errors[np.isfinite(errors)])[: odes.size + _SPARE_KEPT].max(initial=0))
    return rates[errors <= worst], 10 * worst
