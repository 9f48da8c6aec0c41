"""Experiments as a stochastic model repeats them, and what its realisations say of their summaries.

A row of the data is a multiple of what one realisation gives at a *place*, or the mean of several realisations'. A
*summary* is the mean of some rows. So one ensemble of single realisations gives the mean and the covariance of the
summaries, however many replicates the data have and whichever values they lack. A `Replica` simulates one experiment.
For each of its rows it has the `place`, the multiple (`factor`), the `replicate`, and the number of realisations in the
mean (`runs`). The *unknowns* are the free parameters of all experiments.
"""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.memory import require_memory
from ..abc.replicas import Progress, Replica
from ..likelihood import pooled
from ..noise import Noise
from .errors import Errors
from .reduction import summary_of_rows

# Realisations are dealt into folds. Whatever is learnt from some folds is judged by another.
FOLDS = 4
# The most summaries of one experiment, and of all. A few hundred realisations give no useful covariance of more.
_OF_ONE, _OF_ALL = 256, 1024
# However many experiments there are, each may have this many.
_FEWEST_OF_ONE = 8
# Realisations beyond this many sharpen a mean, but not a covariance.
_KEPT = 2048
# The bytes of an entry of the summaries' covariance, and of a kept value, with all their copies in the folds.
_COVARIANCE_BYTES, _VALUE_BYTES = 200.0, 32.0


class Sample(NamedTuple):
    """An ensemble of `size` realisations of each experiment.

    `sums` and `counts` are of the finite values, by (fold, place). `kept` has the first few whole, by (run, place).
    """

    size: int
    sums: np.ndarray
    counts: np.ndarray
    kept: np.ndarray

    def joined(self, other: "Sample") -> "Sample":
        kept = np.concatenate([self.kept, other.kept])[:_KEPT]
        return Sample(self.size + other.size, self.sums + other.sums, self.counts + other.counts, kept)

    @property
    def mean(self) -> np.ndarray:
        return self.sums.sum(axis=0) / self.counts.sum(axis=0)

    @property
    def fold_means(self) -> np.ndarray:
        """By (fold, place). Their mean is `mean`, also where some realisations give no value."""
        return self.mean + FOLDS * (self.sums - self.counts * self.mean) / self.counts.sum(axis=0)

    @property
    def deviations(self) -> np.ndarray:
        """The kept realisations less the mean, scaled so that their mean square is the variance."""
        counts = self.counts.sum(axis=0)
        return np.nan_to_num(self.kept - self.mean) * np.sqrt(self.size / (counts - 1))


class Wells(NamedTuple):
    """`number` realisations that are measured alike. Each adds `share` times its places to the summaries."""

    number: int
    share: sparse.csr_array


class Experiments:
    """The `replicas` of some experiments by label, with the noise of measurement if there is any.

    If they are only `planned`, no summary mixes times, and each of the realisations in a row has its own error.

    Attributes:
        places, blocks: Where each experiment's places, and its summaries, lie among those of all.
        to_rows, averaging, to_summaries: The matrices from places to rows, rows to summaries, and places to summaries.
        heads: The first row of each summary.
        quantity, curve: For each summary, a number for its quantity, and one for its quantity at its time.
        failure: Why the model last refused some values, or could not be run.
    """

    def __init__(
        self,
        replicas: Mapping[Hashable, Replica],
        noise: type[Noise] | None,
        separate: Sequence[str] = (),
        planned: bool = False,
    ) -> None:
        self.replicas = list(replicas.values())
        # A parameter in `separate` is an unknown for each experiment, and any other is shared. `positions` has the
        # index among the unknowns of each (experiment, free parameter).
        self.unknowns, self.positions = pooled({label: own.unknowns for label, own in replicas.items()}, separate)
        self.rows = pd.concat([own.rows for own in self.replicas], ignore_index=True)
        measurements_in_a_row = self.replicas[0].machine.realisations if planned else 1
        self.errors = Errors(self.rows, noise, measurements_in_a_row)
        self.notes = [note for own in self.replicas for note in own.notes]
        # The realisations that have been run.
        self.realisations = 0
        self.report: Progress = lambda count: None
        self.failure = ""

        most = max(_FEWEST_OF_ONE, min(_OF_ONE, _OF_ALL // len(replicas)))
        summaries = [self._summaries(own, most, planned) for own in self.replicas]
        # `firsts` has the first row at each of an experiment's places.
        self.places = _spans([len(own.firsts) for own in self.replicas])
        self.blocks = _spans([own.max() + 1 for own in summaries])
        # For each row, the number of its place and of its summary among all.
        place = np.concatenate([own.place + span.start for own, span in zip(self.replicas, self.places, strict=True)])
        summary = np.concatenate([own + span.start for own, span in zip(summaries, self.blocks, strict=True)])
        count, every = self.blocks[-1].stop, np.arange(len(self.rows))
        what = f"The covariance of {count:,} means of the data"
        require_memory(_COVARIANCE_BYTES * count**2, what, "Use fewer experiments or times.")
        self.to_rows = sparse.csr_array((np.concatenate([own.factor for own in self.replicas]), (every, place)))
        self.averaging = sparse.csr_array((1 / np.bincount(summary)[summary], (summary, every)))
        self.to_summaries = self.averaging @ self.to_rows
        self.wells = self._wells()
        self.heads = self.rows.iloc[np.unique(summary, return_index=True)[1]]
        self.quantity, self.curve = self._numbered("quantity"), self._numbered("quantity", "time")

    def _summaries(self, replica: Replica, most: int, planned: bool) -> np.ndarray:
        """The number of the summary that each of an experiment's rows belongs to, of which there are up to `most`."""
        summary = summary_of_rows(replica.rows, replica.dims, most, across_times=not planned)
        apart = np.unique(replica.replicate * len(summary) + summary, return_inverse=True)[1]
        # The scatter between replicates tells of the noise, if its size is unknown.
        return apart if self.errors.groups and apart.max() < most else summary

    def _numbered(self, *columns: str) -> np.ndarray:
        """A number for each summary, which is the same within one experiment, species and value of the columns."""
        keys = [name for name in ("experiment", "species", *columns) if name in self.heads]
        return self.heads.groupby(keys, dropna=False, observed=True, sort=False).ngroup().to_numpy()

    def _wells(self) -> list[Wells]:
        """The independent realisations of one repeat of the data, with those that are measured alike together."""
        found: dict[tuple[bytes, ...], Wells] = {}
        averaging = self.averaging.tocsc()
        for replica, span in zip(self.replicas, _spans([len(own.rows) for own in self.replicas]), strict=True):
            for rows in pd.Series(replica.replicate).groupby(replica.replicate).indices.values():
                # The first realisations of a replicate serve all its rows, and later ones those that need more.
                for before, runs in itertools.pairwise([0, *np.unique(replica.runs[rows]).tolist()]):
                    own = rows[replica.runs[rows] >= runs]
                    weights = averaging[:, span.start + own].multiply(1 / replica.runs[None, own])
                    share = sparse.csr_array(weights @ self.to_rows[span.start + own])
                    share.sort_indices()
                    key = share.indptr.tobytes(), share.indices.tobytes(), share.data.tobytes()
                    found[key] = Wells(runs - before + (found[key].number if key in found else 0), share)
        return list(found.values())

    def accepts(self, values: np.ndarray) -> bool:
        """Whether the model takes these values of the unknowns together."""
        for replica, own in zip(self.replicas, self.positions, strict=True):
            if not replica.accepts(values[own]):
                self.failure = replica.refusal
                return False
        return True

    def sample(self, values: np.ndarray, size: int, keep: bool = True) -> list[Sample] | None:
        """A new ensemble for each row of `values`, in equal folds, or None if any fails. `failure` then says why.

        Unless it is to `keep` whole realisations, an ensemble gives a mean but no covariance. `values` is by (ensemble,
        unknown), and `size` is rounded up to a multiple of the folds.
        """
        size, places = FOLDS * math.ceil(size / FOLDS), self.places[-1].stop
        shape = len(values), min(size, _KEPT) if keep else 0, places
        require_memory(
            _VALUE_BYTES * np.prod(shape), f"Keeping {shape[1]:,} realisations", "Average the data over space."
        )
        (sums, counts), kept = np.zeros((2, len(values), FOLDS, places)), np.zeros(shape)
        for replica, positions, span in zip(self.replicas, self.positions, self.places, strict=True):
            done = 0
            # Each realisation of a chunk is of the row `own` of the values, and has the number `turn` in its ensemble.
            for own, turn, found, overflowed in replica.chunks(values[:, positions], size):
                self.realisations, done = self.realisations + len(own), done + len(own)
                self.report(len(own))
                if overflowed.any():
                    self.failure = "The population outgrew its storage a thousandfold or so."
                    return None
                present, early = np.isfinite(found), turn < shape[1]
                np.add.at(sums[..., span], (own, turn % FOLDS), np.where(present, found, 0))
                np.add.at(counts[..., span], (own, turn % FOLDS), present)
                kept[own[early], turn[early], span] = np.where(present, found, np.nan)[early]
            if done < len(values) * size:
                self.failure = replica.refusal or "The model refuses these values."
                return None
        # A variance needs two finite values at each place.
        if (lacking := self.to_rows @ (counts.sum(axis=1) < 2).any(axis=0).astype(float)).any():
            row = self.rows.iloc[int(lacking.argmax())]
            self.failure = f"Hardly any realisation gives a finite {row['quantity']} at time {row['time']:g}."
            return None
        return [Sample(size, *parts) for parts in zip(sums, counts, kept, strict=True)]

    def covariance(self, deviations: np.ndarray) -> np.ndarray:
        """The covariance of the summaries of one repeat of the data, without the noise of measurement."""
        total = np.zeros((len(self.heads),) * 2)
        for number, share in self.wells:
            touched = np.flatnonzero(np.diff(share.indptr))
            own = share[touched] @ deviations.T
            total[np.ix_(touched, touched)] += number * own @ own.T / len(deviations)
        return total

    def sampling(self, deviations: np.ndarray, size: int) -> np.ndarray:
        """The covariance of the summaries of the mean of an ensemble of this size."""
        total, own = np.zeros((len(self.heads),) * 2), self.to_summaries @ deviations.T
        for span in self.blocks:
            total[span, span] = own[span] @ own[span].T / (len(deviations) * size)
        return total


def _spans(lengths: Sequence[int]) -> list[slice]:
    """Slices of these lengths, one after another."""
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(map(int, lengths))])]
