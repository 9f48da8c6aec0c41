"""The mean field and its first correction, in the inverse range of interactions.

Stretch every kernel by 1/ε, and measure distance in those ranges. The moment equations then stay as they are, except
that the terms which one agent makes gain the factor εᵈ: this is their `graininess`. The cumulant of k agents is of the
order ε^(d(k − 1)), so to the first order triples have none of their own. The correction is therefore the derivative of
the moment equations in their graininess, at the mean field, and JAX takes it.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import System
from ...core.errors import InputError
from ...core.layout import Layout
from .moments import Moments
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


class Corrected(System):
    """The state is the mean field, and the corrections to the densities of agents and of pairs."""

    moments: Moments

    def initial(self) -> Any:
        singles, pairs = self.moments.initial()
        return singles, (0 * singles, pairs - self.moments.independent(singles))

    def rate(self, t: Any, y: Any) -> Any:
        def rate(state: tuple[Array, Array], graininess: Array) -> tuple[Array, Array]:
            return eqx.tree_at(lambda moments: moments.graininess, self.moments, graininess).rate(t, state)

        zero = jnp.zeros((), y[0].dtype)
        (change, _), corrections = jax.jvp(rate, (self._mean_field(y), zero), (y[1], zero + 1))
        return change, corrections

    def _mean_field(self, y: Any) -> tuple[Array, Array]:
        return y[0], self.moments.independent(y[0])

    def observe(self, y: Any) -> dict[str, Any]:
        return jax.tree.map(jnp.add, *jax.jvp(self.moments.observe, (self._mean_field(y),), (y[1],)))

    def layouts(self) -> dict[str, Layout]:
        return self.moments.layouts()

    def check(self, times: np.ndarray, states: Any) -> list[str]:
        mean, (singles, pairs) = states
        notes = self.moments.warnings(mean[-1] + singles[-1], self.moments.independent(mean[-1]) + pairs[-1])
        peak, correction = (np.abs(n).reshape(*n.shape[:2], -1).max(axis=2) for n in (mean, singles))
        if (large := (correction > _LARGE * peak + 1e-7).any(axis=1)).any():
            notes.append(
                f"The correction exceeds {_LARGE:.0%} of the mean field by time {times[large.argmax()]:.4g}, so the "
                "terms that are left out matter too. Use pair, or rely on the ensemble."
            )
        for time, *state in zip(times, mean, singles, pairs, strict=True):
            if self._is_negative(*state):
                return [*notes, f"The correction makes a density of agents or pairs negative by time {time:.4g}."]
        return notes

    def _is_negative(self, mean: np.ndarray, singles: np.ndarray, pairs: np.ndarray) -> bool:
        """Whether the corrected density is negative anywhere, or the mean field's pairs times the corrected g."""
        independent = self.moments.independent
        shift = (independent(mean + singles) - independent(mean - singles)) / 2
        return any(f.min() < -1e-3 * f.max() - 1e-7 for f in (mean + singles, independent(mean) + pairs - shift))
