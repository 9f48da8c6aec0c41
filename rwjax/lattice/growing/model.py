"""`GrowingModel`: a lattice model on a domain that lengthens or shortens."""

from collections.abc import Sequence

import numpy as np

from ...core.starts import StartLike
from ...ensemble.observable import Observable
from ...ensemble.process import Model, Options
from .growth import Growth
from .limit import GrowingLimit
from .process import GrowingProcess


class GrowingModel(Growth, Model[StartLike]):
    """A lattice model whose x axis lengthens or shortens, such as `GrowingModel(model, growth_rate=0.01)`.

    The low side stays where it is. Whenever the length, rounded to whole sites, rises by one, a column of sites
    chosen at random divides. Each of its agents goes to either daughter site with equal chance, and all that lies
    beyond moves up by one spacing. Between divisions the agents follow the rules of `model`.

    With a negative rate it shrinks. Whenever the length falls by one, a column chosen at random is deleted, and the
    agents on it are removed with it.

    Args:
        model: The rules, on the lattice of time 0.
        growth_rate: r, for each unit of time. It is negative for a lattice that shrinks.
        law: "exponential" for L₀ exp(rt), "linear" for L₀(1 + rt), or "logistic".
        final_length: The length that the logistic law tends to, at the rate |r|.
    """

    @property
    def clock_step(self) -> float | None:
        return self.model.clock_step

    def continuum(self) -> GrowingLimit:
        """The continuum limit of the rules, with the advection and the dilution that growth adds."""
        return GrowingLimit(self)

    def plan(self, start: StartLike, times: np.ndarray, options: Options) -> GrowingProcess:
        return GrowingProcess.planned(self, start, times, options)

    def default_observables(self) -> Sequence[Observable]:
        return self.model.default_observables()
