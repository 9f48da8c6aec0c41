"""The exact rates of change of occupancies and of their products, as polynomials in the occupancies.

Under exclusion, let n_a(x) be 1 if site x holds species a, and otherwise 0. The generator L of the process gives

    L n_a(0) = F_a(0),    L n_a(0) n_b(r) = F_a(0) n_b(r) + n_a(0) F_b(r) + Γ_ab(r) + Γ_ba(−r),

where F_a is the net rate at which a site gains species a, and Γ counts the events that at once change a site and the
site r further along the rule. Like terms are collected before anything is approximated. So what cancels, such as
every product of occupancies in unbiased movement, needs no closure.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ...core.types import Values
from ...space.sites.frame import Frame, Offset, opposite
from .events import Event

# For sites at sorted offsets, the coefficients (*result, a species for each site, *field) of their product.
Polynomial = dict[tuple[Offset, ...], Values]
# A coefficient below this share of the largest is the round-off of terms that cancel.
_ROUND_OFF = 1e-14


def gains(found: Sequence[Event], frame: Frame) -> Polynomial:
    """F, with an axis for the species a."""
    total: Polynomial = {}
    for event in found:
        for offset, site in event.sites.items():
            if any(site.change):
                _add(total, event, frame, offset, np.array(site.change))
    return total


def joint_changes(found: Sequence[Event], frame: Frame) -> dict[Offset, Polynomial]:
    """Γ for each offset r, with axes for the species a and b."""
    totals: dict[Offset, Polynomial] = {}
    for event in found:
        changed = [(offset, site.change) for offset, site in event.sites.items() if any(site.change)]
        for (origin, here), (offset, ahead) in itertools.combinations(changed, 2):
            apart = tuple(np.subtract(offset, origin).tolist())
            _add(totals.setdefault(apart, {}), event, frame, origin, np.outer(here, ahead))
    return totals


def without_zeros(polynomial: Polynomial, generic: Polynomial) -> Polynomial:
    """The terms that are not 0 in `generic`, the same polynomial with numbers in place of traced coefficients."""
    largest = max((np.abs(c).max() for c in generic.values()), default=0)
    return {sites: c for sites, c in polynomial.items() if np.abs(generic[sites]).max() > _ROUND_OFF * largest}


def _add(total: Polynomial, event: Event, frame: Frame, origin: Offset, change: np.ndarray) -> None:
    """Add `change` times the event's rate, as seen from its site at `origin`."""
    rate = frame.shifted(event.rate, opposite(origin))
    for offsets, factors in _products(event):
        sites = tuple(tuple(np.subtract(offset, origin).tolist()) for offset in offsets)
        exist = functools.reduce(np.logical_and, map(frame.reaches, sites), np.ones((1,) * len(origin), bool))
        by_species = np.multiply.outer(change, factors)
        coefficients = np.multiply.outer(by_species, exist) * rate[(None,) * by_species.ndim]
        total[sites] = total.get(sites, 0) + coefficients


def _products(event: Event) -> Iterator[tuple[tuple[Offset, ...], np.ndarray]]:
    """The product of the event's conditions, multiplied out: each set of sites, with its coefficients by species.

    A condition is a constant of 0 or 1, plus a slope for each species. A term takes the slopes at some sites, and the
    constants at the rest.
    """
    offsets = sorted(event.sites)
    for size in range(len(offsets) + 1):
        for chosen in itertools.combinations(offsets, size):
            if all(event.sites[offset].constant for offset in offsets if offset not in chosen):
                slopes = (np.array(event.sites[offset].slopes) for offset in chosen)
                yield chosen, functools.reduce(np.multiply.outer, slopes, np.ones((), int))
