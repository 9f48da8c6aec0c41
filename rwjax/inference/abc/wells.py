"""Wells that differ, for ABC: each simulation draws new wells about the median, and the scatter between them counts."""

import numpy as np

from ..cases import POOLED_IN
from ..experiments import Setup
from ..fitted import Source
from ..hierarchy import Hierarchy, Nesting
from ..likelihood import Unknown
from ..noise import Noise
from .replicas import Progress
from .simulators import Simulated, Simulator


class WellsSimulator(Simulator):
    """Its unknowns are those of the experiments, followed by the sds between wells of the parameters in `names`.

    `of_wells` simulates each well as an experiment of its own. `unknowns` and `setups` are those of the same data with
    the wells of each experiment together.
    """

    def __init__(
        self,
        of_wells: Simulator,
        names: tuple[str, ...],
        unknowns: list[Unknown],
        setups: list[Setup],
        random: np.random.Generator,
    ) -> None:
        self.of_wells, self.setups, self.random = of_wells, setups, random
        self.hierarchy = Hierarchy(Nesting.of(names, of_wells.setups, of_wells.rows, setups), unknowns)
        self.unknowns = [*unknowns, *self.hierarchy.sds]
        self.notes, self.failure = of_wells.notes, of_wells.failure
        # The wells are replicates of their experiments again, so that summaries are taken across them.
        rows = of_wells.rows.drop(columns="experiment").rename(columns={POOLED_IN: "experiment"})
        self.rows = rows.drop(columns="experiment") if setups[0].label is None else rows

    def run(self, values: np.ndarray, report: Progress) -> Simulated:
        medians, sds = np.split(values, [len(self.hierarchy.unknowns)], axis=1)
        found = self.of_wells.run(self.hierarchy.drawn(medians, sds, self.random), report)
        self.failures, self.refusal = self.of_wells.failures, self.of_wells.refusal
        return found

    def source(self, noise: type[Noise] | None, sd: np.ndarray) -> Source:
        """The source of new data for single wells, which `Hierarchy.source` completes once their sds are known."""
        return self.of_wells.source(noise, sd)
