"""From the rows of an experiment to few enough summaries, or means of rows, that an ensemble gives their covariance."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd


class _Blocks:
    """The rows of one quantity on a grid, whose neighbours along each axis are joined in blocks of some `widths`."""

    def __init__(self, rows: pd.DataFrame, dims: Sequence[str], across_times: bool) -> None:
        in_space = [dim for dim in dims if pd.api.types.is_numeric_dtype(rows[dim])]
        labels = [dim for dim in dims if dim not in in_space]
        columns = [*(rows[dim].astype(str) for dim in labels), *(rows[dim] for dim in ("time", *in_space))]
        # By (row, axis), the rank of the row's coordinate.
        self.ranks = np.stack([pd.factorize(column, sort=True)[0] for column in columns], axis=1)
        self.may_join = np.array([False] * len(labels) + [across_times] + [True] * len(in_space))
        self.widths = np.ones(len(columns), int)
        self.numbers = self._numbered()

    def _numbered(self) -> np.ndarray:
        """The number of each row's block."""
        return np.unique(self.ranks // self.widths, axis=0, return_inverse=True)[1].ravel()

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1

    @property
    def joins_left(self) -> np.ndarray:
        """Along each axis, how many blocks beyond the first could still be joined to others."""
        return self.may_join * (self.ranks.max(axis=0) // self.widths)

    def coarsen(self) -> None:
        """Double the blocks' width along the axis that has the most of them."""
        self.widths[self.joins_left.argmax()] *= 2
        self.numbers = self._numbered()


def summary_of_rows(
    rows: pd.DataFrame, dims: Mapping[str, Sequence[str]], most: int, *, across_times: bool
) -> np.ndarray:
    """The number of the summary that each row is averaged into, in the order of quantity, labels, time and space.

    Replicates share a summary. While there are over `most`, neighbours do too: the longest axis of the largest
    quantity is coarsened. `dims` has each quantity's columns besides time.
    """
    by_quantity = {
        name: _Blocks(own, dims[str(name)], across_times) for name, own in rows.groupby("quantity", sort=False)
    }
    while sum(blocks.count for blocks in by_quantity.values()) > most:
        if not (joinable := [blocks for blocks in by_quantity.values() if blocks.joins_left.any()]):
            break
        max(joinable, key=lambda blocks: blocks.count).coarsen()
    summary, first = np.zeros(len(rows), int), 0
    for name, blocks in by_quantity.items():
        summary[rows["quantity"] == name] = first + blocks.numbers
        first += blocks.count
    return summary
