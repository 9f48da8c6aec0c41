"""The equations for agents and pairs, and the choice between their two forms."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ...continuum.equation import Equation, System
from ...core.errors import InputError
from ..mechanisms import kernels_of
from ..rules import PointRules
from . import stationary, varying
from .closures import Closure
from .crowds import proviso
from .moments import Moments


class PairEquation(Equation):
    """An equation that follows agents and pairs: in unbounded space from a `Uniform` start, and otherwise along x.

    Its results are `population` and `pair_correlation`, and along x also `profile` and `local_pair_correlation`. The
    options of `solve` are the `extent` beyond which agents are uncorrelated, the number of `nodes` up to there, and the
    `distances` at which to report g. Along x, the first two apply across the domain, the result has some number of
    `cells`, and the solver has `refine` times as many.
    """

    model: PointRules = eqx.field(metadata={"inline": True})
    closure: Closure = eqx.field(static=True)

    def __check_init__(self) -> None:
        periodic = self.model.domain.periodic
        if not all(periodic if len(periodic) == 3 else periodic[1:]):
            remedy = 'the boundary "periodic"' if len(periodic) == 3 else 'y periodic: ["reflecting", "periodic"]'
            raise InputError(
                f"Correlations can be followed between walls only along x, in one or two dimensions. Make {remedy}, "
                "or use mean_field."
            )

    def _is_stationary(self, start: Any) -> bool:
        if stationary.is_stationary(self.model, start):
            return True
        if self.model.domain.ndim == 3:
            raise InputError("In three dimensions correlations need a Uniform start. For any other, use mean_field.")
        return False

    def plan(self, start: Any, times: np.ndarray, variants: Sequence[Any], options: dict[str, Any]) -> dict[str, Any]:
        kernels = [kernel for variant in variants for kernel in kernels_of(variant.model.events())]
        if self._is_stationary(start):
            return stationary.plan(self.model.domain, kernels, options)
        return varying.plan(self.model, kernels, options)

    def discretise(
        self,
        start: Any,
        times: np.ndarray,
        *,
        extent: Any = None,
        nodes: Any = None,
        distances: Any = None,
        cells: Any = None,
        refine: Any = None,
    ) -> System:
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
        return f"Spatial moments with the {self.closure}, for the {self.model}{proviso(self.model.events())}"
