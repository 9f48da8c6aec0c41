"""The equations for agents and pairs, and the choice between their two forms."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import numpy as np

from ...continuum.equation import System
from ...core.errors import InputError
from ...core.types import Keywords
from ...starts import StartLike
from . import stationary, varying
from .base import PointEquation, kernels_in
from .closures import Closure
from .crowds import response_note
from .moments import Distances, Moments


class PairEquation(PointEquation):
    """An equation that follows agents and pairs: in unbounded space from a `Uniform` start, and otherwise along x."""

    closure: Closure = eqx.field(static=True)

    def __check_init__(self) -> None:
        periodic = self.model.domain.periodic
        if not all(periodic if len(periodic) == 3 else periodic[1:]):
            remedy = 'the boundary "periodic"' if len(periodic) == 3 else 'y periodic: ["reflecting", "periodic"]'
            raise InputError(
                f"Correlations can be followed between walls only along x, in one or two dimensions. Make {remedy}, "
                "or use mean_field."
            )

    def _is_stationary(self, start: StartLike) -> bool:
        if stationary.is_stationary(self.model, start):
            return True
        if self.model.domain.ndim == 3:
            raise InputError("In three dimensions correlations need a Uniform start. For any other, use mean_field.")
        return False

    def plan(self, start: StartLike, times: np.ndarray, variants: Sequence[Self], options: Keywords) -> Keywords:
        kernels = kernels_in(variants)
        if self._is_stationary(start):
            return stationary.plan(self.model.domain, kernels, options)
        return varying.plan(self.model, kernels, options)

    def discretise(
        self,
        start: StartLike,
        times: np.ndarray,
        *,
        extent: float | None = None,
        nodes: int | None = None,
        distances: Distances = None,
        cells: int | None = None,
        refine: int | None = None,
    ) -> System:
        """The ODEs by distance for a uniform population, and otherwise those on a strip along x.

        A *strip* is a box in which the population varies along x alone. Pairs are followed at so many separations, the
        `nodes`, out to the length `extent`, and reported at the `distances`. On a strip, results have `cells` along x,
        which the solver divides `refine` times. An option that is None gets a default.
        """
        # The `closure` gives the density of triples from those of agents and pairs.
        if not self._is_stationary(start):
            return self.extended(
                varying.Varying.of(self.model, self.closure, start, extent, nodes, distances, cells, refine)
            )
        if cells is not None or refine is not None:
            raise InputError("A Uniform start on a periodic domain has no cells to refine. Use nodes and extent.")
        return self.extended(stationary.Stationary.of(self.model, self.closure, start, extent, nodes, distances))

    def extended(self, moments: Moments) -> System:
        """The system to solve, given that of the closure."""
        return moments


class PairClosure(PairEquation):
    """The first two spatial moments of a `PointModel`, closed at triples. Make one with `model.pair()`."""

    def __str__(self) -> str:
        return f"Spatial moments with the {self.closure}, for the {self.model}{response_note(self.model.events())}"
