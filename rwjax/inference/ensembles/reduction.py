"""From the rows of an experiment to few enough summaries that an ensemble can give their covariance."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd


def summary_of_rows(
    rows: pd.DataFrame, dims: Mapping[str, Sequence[str]], most: int, *, across_times: bool
) -> np.ndarray:
    """The number of the summary that each row is averaged into, in the order of quantity, labels, time and space.

    Replicates share a summary. While there are over `most`, neighbours do too: the longest axis of the largest
    quantity is coarsened. `dims` has each quantity's columns besides time.
    """
    keys, widths = {}, {}
    for name, own in rows.groupby("quantity", sort=False):
        axes = ["time", *(dim for dim in dims[str(name)] if pd.api.types.is_numeric_dtype(own[dim]))]
        labels = [dim for dim in dims[str(name)] if dim not in axes]
        ranks = [
            pd.factorize(own[dim].astype(str) if dim in labels else own[dim], sort=True)[0] for dim in labels + axes
        ]
        keys[name] = np.stack(ranks, axis=1), np.arange(len(ranks)) >= len(labels) + (not across_times)
        widths[name] = np.ones(len(ranks))

    def numbered(name: object) -> np.ndarray:
        return np.unique(keys[name][0] // widths[name], axis=0, return_inverse=True)[1].ravel()

    def lengths(name: object) -> np.ndarray:
        ranks, merged = keys[name]
        return merged * (ranks.max(axis=0) // widths[name])

    numbers = {name: numbered(name) for name in keys}
    while sum(own.max() + 1 for own in numbers.values()) > most:
        if not (divisible := [name for name in keys if lengths(name).any()]):
            break
        largest = max(divisible, key=lambda name: numbers[name].max())
        widths[largest][lengths(largest).argmax()] *= 2
        numbers[largest] = numbered(largest)
    summary, first = np.zeros(len(rows), int), 0
    for name, own in numbers.items():
        summary[rows["quantity"] == name], first = first + own, first + own.max() + 1
    return summary
