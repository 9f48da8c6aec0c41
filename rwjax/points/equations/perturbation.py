"""The mean field and its first correction, in the inverse range of interactions.

Stretch every kernel by 1/ε, and measure distance in those ranges. The moment equations then stay as they are, except
that the terms which one agent makes gain the factor εᵈ, which `Moments` calls `discreteness`. The cumulant of k agents
is of the order ε^(d(k − 1)), so to the first order triples have none of their own. The correction is therefore the
derivative of the moment equations in that factor, at the mean field, and JAX takes it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import System
from ...core.errors import InputError
from ...core.layout import Layout
from ...core.types import Values
from .base import NEGLIGIBLE, UNDERSHOOT
from .moments import Moments, State
from .pair import PairEquation
from .varying import Varying

# A correction beyond this share of the mean field's peak is no longer small.
_LARGE = 0.25


class Perturbation(PairEquation):
    """The mean field of a `PointModel` plus its first correction. Make one with `model.perturbation()`."""

    def __check_init__(self) -> None:
        if any(event.responsive for event in self.model.events()):
            raise InputError(
                "The perturbation expansion needs rates that are linear in the neighbours. With a response, chance "
                "differences between crowds are as large as its correction, and it leaves them out. Use pair."
            )

    def extended(self, moments: Moments) -> System:
        # In a uniform population the mean bias vector is 0, and its fluctuations change nothing at this order.
        if isinstance(moments, Varying) and any(event.bias for event in moments.events):
            raise InputError(
                "The perturbation expansion takes a bias only from a Uniform start on a periodic domain. Use pair."
            )
        return Corrected(moments)

    def __str__(self) -> str:
        return f"Mean field and its first correction, for the {self.model}"


class Expansion(NamedTuple):
    """The mean field's density of agents, and the corrections to the densities of agents and of pairs."""

    mean: Values
    corrections: State


class Corrected(System[Expansion]):
    """The mean field, with the derivative of `moments` in their discreteness."""

    moments: Moments

    def initial(self) -> Expansion:
        singles, pairs = self.moments.initial()
        return Expansion(singles, State(0 * singles, pairs - self.moments.independent(singles)))

    def rate(self, t: Array, y: Expansion) -> Expansion:
        def rate(state: State, discreteness: Array) -> State:
            return eqx.tree_at(lambda moments: moments.discreteness, self.moments, discreteness).rate(t, state)

        zero = jnp.zeros((), y.mean.dtype)
        change, corrections = jax.jvp(rate, (self._mean_field(y), zero), (y.corrections, zero + 1))
        return Expansion(change.singles, corrections)

    def _mean_field(self, y: Expansion) -> State:
        return State(y.mean, self.moments.independent(y.mean))

    def observe(self, y: Expansion) -> dict[str, Array]:
        return jax.tree.map(jnp.add, *jax.jvp(self.moments.observe, (self._mean_field(y),), (y.corrections,)))

    def layouts(self) -> dict[str, Layout]:
        return self.moments.layouts()

    def check(self, times: np.ndarray, states: Expansion) -> list[str]:
        mean, (singles, pairs) = states
        notes = self.moments.warnings(mean[-1] + singles[-1], self.moments.independent(mean[-1]) + pairs[-1])
        peak, correction = (np.abs(n).reshape(*n.shape[:2], -1).max(axis=2) for n in (mean, singles))
        if (large := (correction > _LARGE * peak + NEGLIGIBLE).any(axis=1)).any():
            notes.append(
                f"The correction exceeds {_LARGE:.0%} of the mean field by time {times[large.argmax()]:.4g}, so the "
                "terms that are left out matter too. Use pair, or rely on the ensemble."
            )
        for time, *state in zip(times, mean, singles, pairs, strict=True):
            if self._is_negative(*state):
                return [*notes, f"The correction makes a density of agents or pairs negative by time {time:.4g}."]
        return notes

    def _is_negative(self, mean: Values, singles: Values, pairs: Values) -> bool:
        """Whether the corrected density is negative anywhere, or the mean field's pairs times the corrected g."""
        independent = self.moments.independent
        # The part of the pairs' correction that only follows that of the agents, and so leaves g as it is.
        shift = (independent(mean + singles) - independent(mean - singles)) / 2
        densities = (mean + singles, independent(mean) + pairs - shift)
        return any(f.min() < -UNDERSHOOT * f.max() - NEGLIGIBLE for f in densities)
