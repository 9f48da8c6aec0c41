"""An ensemble from its checked arguments to its Dataset.

A *variant* is the model at one point of the sweep, and its `Process` is that model bound to the start, ready to run.
A `Tally` has the sums of the results of some realisations. The *hosts* are the members of a `jax.distributed` job.
"""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError, whole_number
from ..core.forks import require_own_process
from ..core.functions import as_of_now
from ..core.layout import tidy
from ..core.parameters import as_tuple
from ..core.progress import progress_bar
from ..core.sweep import QUICKLY_PLANNED, Sweep, check_names, count_points, first_point, settings, stack, variants
from ..core.times import saved_times
from ..core.types import StartT
from .checkpoint import Checkpoint
from .chunks import Batch
from .goal import Goal
from .groups import Group, Piece, Share, alike
from .hosts import Capacity, Source, Team
from .identity import Identity, identify
from .options import Options, choose_executor
from .process import Model, Observable, Process, Quantity, watched_among
from .results import all_quantities, to_dataset
from .room import require_room_for_result
from .runner import Beside, Runner, usable_cores
from .scheduled import plan
from .slowing import warn_afresh
from .streams import choose_generator, seed_key
from .tally import Tally

if TYPE_CHECKING:
    import xarray

# With fewer realisations of a variant for each core, some cores would wait for the last of them.
_FEW_FOR_A_CORE = 4


class _Planned(NamedTuple):
    """The lists have an entry for each point of the sweep."""

    processes: list[Process]
    observables: list[list[Observable]]
    quantities: list[list[dict[str, Quantity]]]
    goal: Goal


class Job:
    """The work of one call of `simulate`, whose arguments it takes, and refuses bad ones before anything runs.

    With `specialise`, the compiled code may rely on values of the parameters, such as an adhesion of 0.
    """

    def __init__(
        self,
        model: Model[StartT],
        start: StartT,
        times: ArrayLike,
        *,
        realisations: int | None = None,
        standard_error: Mapping[str, float] | None = None,
        seed: int = 0,
        observe: Observable | Sequence[Observable] | None = None,
        sweep: Sweep | None = None,
        executor: str | None = None,
        chunk: int | None = None,
        threads: int | None = None,
        generator: str = "threefry",
        specialise: bool = True,
    ) -> None:
        """Plan a process for each point of the sweep, and group those that can run as one batch."""
        if not isinstance(model, Model):
            raise InputError(
                f"simulate takes a stochastic model, not {type(model).__name__}. Use solve for an equation."
            )
        # Refuse to run in a fork, where JAX would hang, and let a warning of slow events be given again.
        require_own_process()
        warn_afresh()
        self.times, key, executor = saved_times(times), seed_key(seed), choose_executor(executor)
        chunk, threads = (
            v if v is None else whole_number(n, v, 1) for n, v in (("chunk", chunk), ("threads", threads))
        )
        requested = list(model.default_observables()) if observe is None else listed_observables(observe)
        # A `tracked` observable follows the agents of the start. A watched one is looked for between the saved times.
        tracked = any(observable.tracked for observable in requested)
        options = Options(executor, tracked, specialise, choose_generator(generator), watched_among(requested))

        def planned(part: Sweep | None) -> _Planned:
            processes = _plans(variants(model, part), start, self.times, options)
            observables = [[process.adapt(observable) for observable in requested] for process in processes]
            quantities = list(map(all_quantities, processes, observables))
            check_names(sweep, {name: quantity.layout for group in quantities[0] for name, quantity in group.items()})
            goal = Goal.of(realisations, standard_error, observables[0], quantities[0])
            # The memory must suffice for the ensemble's size at the first check of its goal.
            require_room_for_result(processes[0], observables[0], next(goal.checks(0)), points)
            return _Planned(processes, observables, quantities, goal)

        # For a long sweep, a result that is too large is refused before all the points are planned.
        if (points := count_points(sweep)) > QUICKLY_PLANNED:
            planned(first_point(sweep))
        processes, observables, quantities, goal = planned(sweep)

        # Cores that take realisations in turn gain from a batch only if each variant has few.
        together = executor != "sequential" or goal.realisations < _FEW_FOR_A_CORE * (threads or usable_cores())
        together |= Team.exists()  # All hosts must choose alike.
        # The variants of each group, by number. Those that are `alike` can run together in one compilation.
        members = alike(processes, observables) if together else [[k] for k in range(len(processes))]

        @functools.lru_cache(maxsize=4)
        def group(number: int) -> Group:
            def runner(process: Process, batch: Batch | None, rows: int) -> Runner:
                return Runner(process, observables[members[number][0]], key, executor, rows, chunk, threads, batch)

            return Group(members[number], [processes[k] for k in members[number]], goal, runner)

        self.observables, self.quantities, self.goal = observables, quantities, goal
        self.attributes = model.attributes
        self.group, self.groups = group, len(members)
        # A caller may set this to other work, for which the run leaves a core free until it is done.
        self.beside: Beside | None = None
        self.seed, self.sweep, self.generator = int(seed), sweep, generator
        self.settings = {"model": model, "start": start, "times": self.times, "seed": self.seed, "observe": requested}
        if generator != Options.generator:  # A setting at its default is no part of an identity.
            self.settings["generator"] = generator
        self.settings["sweep"] = settings(sweep)

    @functools.cached_property
    def identity(self) -> Identity:
        """Everything that decides the statistics of the first n realisations."""
        return identify(**self.settings)

    def prepare(self, *, only_trace: bool = False) -> None:
        """Trace and compile what `run` begins with. A fault is left for `run` to meet again and report."""
        with contextlib.suppress(Exception):
            self.group(0).runner.prepare(only_trace=only_trace)

    def pieces(self, share: Share) -> Iterator[Piece]:
        group = self.group(share.group)
        group.runner.beside = self.beside
        return group.pieces(share)

    def joined(self, share: Share) -> list[Piece]:
        """The pieces of a share, added up wherever no check of the goal falls between them."""
        checks, pieces = set(self.goal.checks(0)), list[Piece]()
        for piece in self.pieces(share):
            if pieces and pieces[-1].variant == piece.variant and piece.first not in checks:
                pieces[-1] = pieces[-1]._replace(tally=pieces[-1].tally + piece.tally)
            else:
                pieces.append(piece)
        return pieces

    def capacity(self, number: int) -> Capacity:
        runner = self.group(number).runner
        return Capacity(runner.width, runner.threads, sum(runner.compiling.values()))

    def run(self, checkpoint: str | os.PathLike[str] | None = None, progress: bool | None = None) -> "xarray.Dataset":
        """Run to the goal, with the other hosts if there are any, and return the statistics."""

        # Only the first host runs this. A `source` computes a share of the realisations, here or with the other hosts.
        def lead(source: Source) -> list[Tally]:
            file = None if checkpoint is None else Checkpoint(checkpoint, self.settings)
            return self._complete(source, file, progress)

        totals = Team(self.identity, self).run(lead) if Team.exists() else lead(self.pieces)
        if unmet := self.goal.unmet(totals):
            warnings.warn(
                f"After {self.goal.realisations:,} realisations the standard error of {' and '.join(unmet)} is still "
                "above what was asked. Raise realisations.",
                stacklevel=3,
            )
        parts = zip(totals, self.observables, self.quantities, strict=True)
        results = [tidy(to_dataset(*part, self.times)) for part in parts]
        return stack(results, self.sweep).assign_attrs(
            realisations=totals[0].realisations, seed=self.seed, generator=self.generator, **self.attributes
        )

    def _complete(self, source: Source, file: Checkpoint | None, progress: bool | None) -> list[Tally]:
        """The tally of each variant at the goal. Whatever stops the run, what was finished is saved."""
        goal, totals = self.goal, (file and file.load()) or [Tally()] * len(self.observables)
        reached = [total.realisations for total in totals]
        if (done := max(reached)) > goal.realisations:
            raise InputError(
                f"The checkpoint holds {done:,} realisations, more than the {goal.realisations:,} asked for. "
                f"Ask for {done:,} or more, or save this run elsewhere."
            )
        # What a chunk gave beyond the size in hand waits for the next.
        waiting = [deque[Tally]() for _ in totals]

        def take(k: int, size: int) -> None:
            while waiting[k] and totals[k].realisations < size:
                totals[k] += (tally := waiting[k].popleft())
                bar.update(tally.realisations)
                if file:
                    file.save(totals, if_due=True)

        try:
            with progress_bar(" realisations", progress, initial=sum(reached)) as bar:
                # The ensemble grows through fixed sizes, until at one of them no standard error is `unmet`.
                for size in goal.checks(done):
                    bar.total = size * len(totals)
                    for k in range(len(totals)):
                        take(k, size)
                    for number in range(self.groups):
                        # A share is a group's next realisations to run. They come back as tallies, each of a variant k.
                        while share := self.group(number).next_share(number, reached, size):
                            for k, _, tally in source(share):
                                waiting[k].append(tally)
                                reached[k] += tally.realisations
                                take(k, size)
                    if not goal.unmet(totals):
                        break
        finally:
            if file:
                file.save(totals)
        return totals


def listed_observables(observe: object) -> list[Observable]:
    listed = [observable for observable in as_tuple(observe) if isinstance(observable, Observable)]
    if not listed or len(listed) < len(as_tuple(observe)):
        raise InputError(f"observe takes observables, such as [rwjax.observe.Population()], not {observe!r}.")
    return as_of_now(listed)


def _plans(models: Sequence[Model[StartT]], start: StartT, times: np.ndarray, options: Options) -> list[Process]:
    """A process for each model, all of one structure so that one compilation serves them."""
    processes = [plan(model, start, times, options) for model in models]
    structures: list[object] = [jax.tree.structure(eqx.filter(process, eqx.is_array)) for process in processes]
    if all(structure == structures[0] for structure in structures):
        return processes
    return [plan(model, start, times, dataclasses.replace(options, specialise=False)) for model in models]
