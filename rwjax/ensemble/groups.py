"""Variants of a model that run as one batch, and the tallies of their realisations.

A *variant* is the model at one point of a sweep, known by its index. A *group* is the variants that share a
compilation, and its *members* are those variants by their place in it. A *row* is one realisation of one member, and a
`Tally` holds the sums of some realisations' measurements.
"""

import bisect
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..core.alternatives import form
from .batches import Swept
from .chunks import Batch
from .goal import MOST_REALISATIONS, Goal
from .process import Observable, Process
from .runner import Rows, Runner
from .tally import Sums, Tally


class Share(NamedTuple):
    """The rows from `begin` up to `end` of a group. Row n is realisation first + n % each of its member n // each."""

    group: int
    first: int
    each: int
    begin: int
    end: int


class Piece(NamedTuple):
    """The tally of a variant's realisations from `first` on."""

    variant: int
    first: int
    tally: Tally


def alike(processes: Sequence[Process], observables: Sequence[Sequence[Observable]]) -> list[list[int]]:
    """The variants that one compilation can run together."""
    found: dict[object, list[list[int]]] = {}
    for k, process in enumerate(processes):
        groups = found.setdefault(form(process), [])
        if group := next((group for group in groups if eqx.tree_equal(observables[group[0]], observables[k])), None):
            group.append(k)
        else:
            groups.append([k])
    return [group for groups in found.values() for group in groups]


class Group:
    """Some variants, with a process for each, and the `Runner` that computes their rows.

    `runner` makes it from the first process, the batch of all if there are several, and the most rows that are run.
    """

    def __init__(
        self,
        variants: Sequence[int],
        processes: Sequence[Process],
        goal: Goal,
        runner: Callable[[Process, Batch | None, int], Runner],
    ) -> None:
        self.variants, self.goal, self.checks = variants, goal, list(goal.checks(0))
        batch = Swept.of(processes) if len(processes) > 1 else None
        self.runner = runner(processes[0], batch, goal.realisations * len(processes))

    def next_share(self, number: int, reached: Sequence[int], size: int) -> Share | None:
        """The rows to run next for this group, which has this `number`, or None if there are none.

        Each member needs `size` realisations. `reached` counts those so far, for every variant of the sweep.
        """
        own = [reached[k] for k in self.variants]
        # The members from `low` up to `high` are the first that lag, and have all got equally far.
        low = next((k for k, done in enumerate(own) if done < size), None)
        if low is None:
            return None
        high = next((k for k in range(low, len(own)) if own[k] != own[low]), len(own))
        members, width = high - low, self.runner.width
        # The runner computes `width` rows at a time in any case, so round up to a multiple of that.
        rows = -(-members * (size - own[low]) // width) * width
        each = min(rows // members, self.goal.realisations - own[low], MOST_REALISATIONS // len(own))
        return Share(number, own[low], each, low * each, high * each)

    def pieces(self, share: Share) -> Iterator[Piece]:
        """Run a share, and yield its tallies in order. No piece reaches across a size at which the goal is checked."""
        # Without a batch, the runner's rows are numbered as the realisations are.
        offset = share.first if self.runner.batch is None else 0
        self.runner.lay_out(share.first, share.each)
        cut = functools.partial(self._cut, share, offset)
        for pieces in self.runner.reduced(offset + share.begin, offset + share.end, cut):
            yield from pieces

    def _cut(self, share: Share, offset: int, rows: Rows) -> list[Piece]:
        """Tally some computed rows, with a new piece for each member and at each check of the goal."""
        pieces, begin = [], 0
        while begin < rows.size:
            member, turn = divmod(rows.first - offset + begin, share.each)
            first = share.first + turn
            count = min(rows.size - begin, share.each - turn, self.checks[bisect.bisect(self.checks, first)] - first)
            measured = jax.tree.map(lambda leaf, own=slice(begin, begin + count): leaf[own], rows.measured)
            process = rows.process if rows.batch is None else rows.batch.member(rows.process, member)
            tally = _tally(process, self.runner.observables, first, count, measured)
            pieces.append(Piece(self.variants[member], first, tally))
            begin += count
        return pieces


def _tally(
    process: Process, observables: Sequence[Observable], first: int, count: int, measured: list[dict[str, np.ndarray]]
) -> Tally:
    """The tally of `count` realisations from `first`. `measured` has each observable's arrays, with a row for each."""
    tally = Tally(count)
    for observable, raw in zip(observables, measured, strict=True):
        keep = observable.realisations - first  # how many from here on are to be kept singly
        if observable.averaged or keep > 0:
            for name, values in observable.values(process, raw).items():
                if observable.averaged:
                    tally.sums[name] = Sums.of(name, values)
                if keep > 0:
                    tally.kept[name] = {first: values[:keep].copy()}
    return tally
