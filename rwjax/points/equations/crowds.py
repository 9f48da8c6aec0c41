"""How equations treat a response: they apply it to the mean crowd, and warn when that is too rough.

An agent's *crowd* is a kernel summed over its neighbours. A term of a rate is a strength times the crowd, or times a
nonlinear *response* to it. The mean of a response differs from its value at the mean crowd.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from scipy import special

from ...core.types import Values
from ...space.boxes.kernels import BALL, Kernel
from ..mechanisms import Event, Term
from .closures import quotient

# The share of a response's range by which its mean may differ from its value at the mean crowd, without a warning.
_TOLERATED = 0.01
# The quantiles over which agents, and the crowd of each, are averaged, and the most times that are looked at.
_QUANTILES, _TIMES = (np.arange(32) + 0.5) / 32, 32

# Floors that keep a division by no agents, and a gamma law of no crowd, defined.
_NO_AGENTS, _LEAST_GAMMA_SHAPE = 1e-100, 1e-9
# The shells over which a kernel's square is added up.
_SHELLS = 1024

# For the indices of a time, an event and a term: the density of the actors, times their mean crowd.
Weighted = Callable[[int, int, int], Values]


def mean_effect(term: Term, crowd: Values) -> Values:
    """What a term adds to the rate of agents with this mean crowd."""
    if term.response is None:
        return term.strength * crowd
    return term.strength * term.response.continuous(jnp.where(crowd < 0, 0, crowd))


def flux_of(term: Term, density: Values, weighted: Values) -> Values:
    """What a term adds to the flux of agents, pairs or triples, given their density, and that times their crowd."""
    if term.response is None:
        return term.strength * weighted
    return density * mean_effect(term, quotient(weighted, density))


def response_note(events: Sequence[Event]) -> str:
    """The end of an equation's description."""
    return ". Each response is applied to the mean crowd." if any(event.responsive for event in events) else ""


def uneven_crowds(
    events: Sequence[Event], ndim: int, times: np.ndarray, densities: Values, weighted: Weighted | None = None
) -> list[str]:
    """A warning, if chance differences between crowds matter to a response.

    Densities are (time, species, ...). Without `weighted`, an agent's mean crowd is the density around it. An event's
    `actor` is the species that it happens to, and a term's `partners` are the species that its crowd counts.
    """
    terms = [
        (e, t) for e, event in enumerate(events) for t, term in enumerate(event.terms) if term.response is not None
    ]
    looked_at = np.unique(np.linspace(0, len(times) - 1, _TIMES).round().astype(int)) if len(times) else ()
    for k in looked_at:
        for e, t in terms:
            u, term = np.asarray(densities[k], float).reshape(densities.shape[1], -1).clip(0), events[e].terms[t]
            actors, around = u[events[e].actor], u[list(term.partners)].sum(axis=0)
            crowds = around if weighted is None else np.ravel(weighted(k, e, t)) / np.maximum(actors, _NO_AGENTS)
            if (gap := _gap(term, ndim, actors, around, crowds.clip(0))) > _TOLERATED:
                return [
                    f"A response is applied to the mean crowd, but crowds differ by chance. At time {times[k]:.4g} "
                    f"that shifts its mean by about {gap:.0%} of its range. Check the result against an ensemble."
                ]
    return []


def _gap(term: Term, ndim: int, actors: np.ndarray, around: np.ndarray, crowds: np.ndarray) -> float:
    """Roughly |⟨f(c)⟩ − f(⟨c⟩)| over the range of f, for agents at some places, with these mean crowds.

    Among neighbours that are placed independently, a crowd has the variance ⟨c⟩ ∫ kernel². Clusters add ⟨c⟩ times its
    excess over the density `around`. It is taken to have a gamma law.
    """
    assert term.response is not None
    low, high = term.response.bounds
    if not actors.sum() > 0 or low == high or not term.strength:
        return 0.0
    # A row for the place of each of some typical agents, and a column for each quantile of its crowd.
    typical = np.searchsorted(actors.cumsum(), _QUANTILES * actors.sum())
    mean, gamma_scale = crowds[typical, None], _square(term.kernel, ndim) + (crowds - around).clip(0)[typical, None]
    spread = gamma_scale * special.gammaincinv(np.maximum(mean / gamma_scale, _LEAST_GAMMA_SHAPE), _QUANTILES[None])
    shift = np.asarray(term.response(spread)) - np.asarray(term.response.continuous(mean))
    return float(np.abs(shift.mean(axis=1)).mean() / (high - low))


def _square(kernel: Kernel, ndim: int) -> float:
    """The integral of a kernel's square."""
    edges = np.linspace(0, float(kernel.reach), _SHELLS + 1)
    density = np.asarray(kernel.density((edges[1:] + edges[:-1]) / 2, ndim))
    return float(density**2 @ np.diff(BALL[ndim] * edges**ndim))
