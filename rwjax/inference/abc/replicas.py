"""One experiment repeated by a stochastic model: its start, times and replicates, for many parameter values.

A *row* is one measured value, and a `Case` is one experiment, with its rows by quantity (`frames`). A *process* is a
model that has been *planned*: bound to its start and times. Processes of one `form` share compiled code. A `film` has
the frames of any tracks, and a `cohort` the agents whose exits were timed.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeGuard

import jax
import numpy as np
import pandas as pd

from ...core.alternatives import form
from ...core.errors import InputError, whole_number
from ...core.forks import require_own_process
from ...core.frozen import Frozen
from ...core.functions import as_of_now
from ...core.memory import host_memory
from ...core.parameters import parameters
from ...ensemble.batches import Stacked, Traced
from ...ensemble.chunks import Batch
from ...ensemble.options import Options, choose_executor
from ...ensemble.process import Model, Observable, Process, watched_among
from ...ensemble.runner import Runner
from ...ensemble.scheduled import plan
from ...ensemble.slowing import warn_afresh
from ...ensemble.streams import choose_generator
from ...starts import Uniform
from ..cases import Case, cases_of
from ..experiments import Setup, beginning_of, ceiling_of, densities_at, is_start, range_of, require_places, varied
from ..likelihood import Unknown
from ..reading import Reading, reading
from ..statement import ByExperiment, Statement, each_of
from ..tracking import Film, Followed, has_tracks, species_of_rows
from .readers import Reader, at_rows, places_of, reaching, read_chunk
from .survival import SURVIVAL, Cohort, Staying, has_exits
from .targets import is_tracked, observables_for, quantities_of

# Sets in a batch, for cores that take realisations in turn and for a device that takes them side by side.
_SETS, _SETS_SIDE_BY_SIDE = 1024, 8192
# Sets that the host plans at a time. Seeds depend on this.
_PLANNED = 128
# Wide priors hold values at which a population explodes. Each growth of a buffer is fourfold.
_GROWTHS = 4
# A measured start of agents off a lattice is a density on so many cells along each axis, finer than any data's bins.
_START_CELLS = 200

# It is told how many more simulations or realisations have been finished.
Progress: TypeAlias = Callable[[int], object]


class Machine(NamedTuple):
    """How to simulate. `stream` seeds it, and each value is the mean of `realisations`."""

    stream: tuple[int, ...]
    realisations: int
    executor: str
    threads: int | None
    generator: str = Options.generator

    @classmethod
    def of(
        cls,
        stream: tuple[int, ...],
        realisations: int,
        executor: str | None,
        threads: int | None,
        generator: str = Options.generator,
    ) -> "Machine":
        """From a user's settings, which are checked."""
        # A process that was forked after JAX had run is refused. Warnings of slow code may be given again in this job.
        require_own_process()
        warn_afresh()
        return cls(
            stream,
            whole_number("realisations", realisations, 1),
            choose_executor(executor),
            None if threads is None else whole_number("threads", threads, 1),
            choose_generator(generator),
        )


class Chunk(NamedTuple):
    """For some realisations: each one's set of values (`own`), its number in that set (`turn`), and its results.

    `found` is by (realisation, place), and `overflowed` says whether the population outgrew its storage.
    """

    own: np.ndarray
    turn: np.ndarray
    found: np.ndarray
    overflowed: np.ndarray


class Planned(NamedTuple):
    """An accepted set's position among the sets, and its process."""

    position: int
    process: Process


class Replica:
    """The simulator of one experiment's rows.

    `rows` are those that are predicted, in order. Without a start, the earliest rows give it and are left out.

    With `keep_earliest`, as for a repeat of the whole experiment, they stay in, and `gave_start` marks them.

    Rows that measure the same thing share a `place`. Each is `factor` times the first of them, which `firsts` lists.
    A *set* is one vector of values of the free parameters. One simulation of a set takes `each` realisations, and row k
    is the mean of the `runs[k]` of them that begin at number `offset[k]`. Rows of one `replicate` share theirs.
    """

    def __init__(
        self,
        case: Case[Model],
        free: Sequence[str],
        observe: Sequence[Observable],
        machine: Machine,
        keep_earliest: bool = False,
    ) -> None:
        self._case, self.label, start, frames = case, case.label, case.start, case.frames
        # When the experiment began, the model with time 0 there, the tables that may give a start, and later rows.
        origin, model, snapshots, later, notes = beginning_of(case)
        if start is None:
            start, filled = _measured_start(model, snapshots, origin)
            frames, notes = frames if keep_earliest else later, notes + filled
        self.model, self.start, self.frames, self.observe, self.machine = model, start, frames, observe, machine
        self.rows, self.notes, self.origin = _joined(frames), notes, origin
        self.gave_start = ((self.rows["time"] == origin) & self.rows["quantity"].isin(snapshots)).to_numpy()
        self.film = next((Film(rows, origin) for name, rows in frames.items() if has_tracks(name, rows)), None)
        self.notes += self.film.notes if self.film else []
        times = [rows["time"].to_numpy() for name, rows in frames.items() if not has_tracks(name, rows)]
        self.times = np.unique(np.concatenate([*times, self.film.times] if self.film else times))
        # `tracked` is whether single agents must be followed. `watched` has what is looked for between saved times.
        self.options = Options(
            machine.executor,
            tracked=is_tracked(frames, observe),
            generator=machine.generator,
            watched=watched_among(observe),
        )
        self.free, self.fixed_start = tuple(free), not any(is_start(name, model) for name in free)
        guesses = parameters(model) | parameters({"start": start})
        ranges = {name: range_of(model, start, name) for name in free}
        self.unknowns = [Unknown(name, name, float(guesses[name]), ranges[name]) for name in free]

        self.key = np.random.SeedSequence(machine.stream).generate_state(2, np.uint32)
        # The realisations so far, the simulations that outgrew their storage, and why the model last refused a set.
        self.used, self.runaways, self.refusal = 0, 0, ""
        # The latest process. `retuned` gives it another set's values, which spares planning afresh.
        self.template: Process | None = None
        # The columns that tell each quantity's values apart at one time.
        self.dims: dict[str, list[str]] = {}
        self._readers: dict[Hashable, Reader] = {}
        # This also refuses bad data before anything runs.
        process = plan(model, start, self.times - origin, self.options)
        exits = next((rows for name, rows in frames.items() if has_exits(name, rows)), None)
        self.cohort = None if exits is None else Cohort(exits, process, origin, machine.realisations, machine.executor)
        # A row's expected value is its `scale` times the model's result, so rows of one place differ by a factor.
        self.place = places_of(self._reader(process).readings)
        self.firsts, scale = np.unique(self.place, return_index=True)[1], self.rows["scale"].to_numpy()
        self.factor, self.replicate = scale / scale[self.firsts][self.place], self._replicates()
        # Each row is the mean of the first `runs` realisations of its replicate, which are numbered from its `offset`.
        self.runs = np.full(len(self.rows), machine.realisations)
        if self.cohort is not None:
            self.runs[self.rows["quantity"] == SURVIVAL] = self.cohort.runs
        needed = pd.Series(self.runs).groupby(self.replicate).max().to_numpy()
        self.offset, self.each = (needed.cumsum() - needed)[self.replicate], int(needed.sum())

    def with_earliest(self, stream: tuple[int, ...]) -> "Replica":
        """The same experiment from other random numbers, in which any rows that gave the start are predicted too."""
        case = self._case._replace(subject=as_of_now(self._case.subject))
        return Replica(case, self.free, self.observe, self.machine._replace(stream=stream), keep_earliest=True)

    def _replicates(self) -> np.ndarray:
        """The number of each row's realisation: one for each replicate, and for each repeat of a measurement in it."""
        labels = pd.factorize(self.rows.get("replicate", np.zeros(len(self.rows))), use_na_sentinel=False)[0]
        same = self.rows.groupby([labels, self.place])
        if not (repeat := same.cumcount().to_numpy()).any():
            return labels
        if "replicate" not in self.rows:
            self.rows["replicate"] = repeat
        if same.ngroups > 1:
            self.notes.append(
                "Some rows measure the same thing, so the first of each are taken as one realisation, the second as "
                "another, and so on. Say which belong together in a column 'replicate'."
            )
        return pd.factorize(labels * len(labels) + repeat)[0]

    def run(self, values: np.ndarray, report: Progress) -> tuple[np.ndarray, np.ndarray]:
        """One simulation for each row of `values`: which of them the model accepts, and the predictions of those.

        Predictions are by (set, row), and NaN if no realisation gave a value or the population outgrew its storage.
        """
        sums, counts = np.zeros((2, len(values), len(self.rows)))
        accepted, runaway = np.zeros((2, len(values)), bool)
        for own, turn, found, overflowed in self.chunks(values, self.each):
            found = found[:, self.place] * self.factor
            # By (realisation, row): whether the row's mean takes in this realisation.
            counted = (turn[:, None] >= self.offset) & (turn[:, None] < self.offset + self.runs) & ~np.isnan(found)
            np.add.at(sums, own, np.where(counted, found, 0))
            np.add.at(counts, own, counted)
            accepted[own], runaway[own[overflowed]] = True, True
            report(int((turn + 1 == self.each).sum()))
        self.runaways += int(runaway.sum())
        means = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=(counts > 0) & ~runaway[:, None])
        return accepted, means[accepted]

    def chunks(self, values: np.ndarray, each: int) -> Iterator[Chunk]:
        """`each` new realisations for every row of `values` that the model accepts."""
        size, block = (self._room, self._traced) if self._batch else (len(values), self._stacked)
        for k in range(0, len(values), max(size, 1)):
            for chunk in block(values[k : k + size], each):
                yield chunk._replace(own=chunk.own + k)

    @property
    def _room(self) -> int:
        """The most sets in a batch. An accelerator needs thousands of realisations at once."""
        return _SETS if self.machine.executor == "sequential" else _SETS_SIDE_BY_SIDE

    def accepts(self, values: np.ndarray) -> bool:
        """Whether the model takes one set of values that are each in range. If not, `refusal` says why."""
        with jax.enable_x64(True):
            if self._batch and np.asarray(self._batch.holding(values[None], 0).admissible())[0]:
                return True
        try:
            self._varied(values)
        except InputError as error:
            self.refusal = str(error)
            return False
        return True

    @functools.cached_property
    def _batch(self) -> Traced | None:
        """An empty batch, if the device can make the tables of each set."""
        if not (self.model.traceable and self.fixed_start):
            return None
        empty = np.zeros((self._room, len(self.free)))
        return Traced(np.uint32(0), np.uint32(0), empty, Frozen(self.model), self.free, self.options)

    def _varied(self, values: np.ndarray) -> tuple[Model, object]:
        """The model and the start for one set. Raises `InputError` if either refuses it."""
        return varied(self.model, self.start, dict(zip(self.free, values, strict=True)))

    def setup(self, positions: np.ndarray) -> Setup:
        """The experiment for `predict`, given where its free parameters lie among all the unknowns."""
        return Setup(self.label, self.model, self.start, self.free, positions)

    def _plan(self, values: np.ndarray) -> Process | None:
        """The process for one set, or None if the model refuses it."""
        try:
            model, start = self._varied(values)
            like = self.template.retuned(model, self.options) if self.template and self.fixed_start else None
            self.template = like or plan(model, start, self.times - self.origin, self.options)
        except InputError as error:
            self.refusal = str(error)
            return None
        return self.template

    def _traced(self, values: np.ndarray, each: int) -> Iterator[Chunk]:
        """The realisations of some sets, of a model whose rules the device works out from each set by itself."""
        assert self._batch is not None
        batch = dataclasses.replace(self._batch, each=np.uint32(each))
        with jax.enable_x64(True):
            accepted = np.array(batch.holding(values, 0).admissible())[: len(values)]
        if self.template is None:
            # If none is accepted, this records why.
            self._plan(values[accepted.argmax()])
        if self.template is not None and accepted.any():
            batch = batch.holding(values[accepted], self.used)
            yield from self._realise(self.template, batch, np.flatnonzero(accepted), self._room)

    def _planned(self, values: np.ndarray) -> Iterator[Planned]:
        """The accepted sets, in the order in which they get their realisations."""
        for first in range(0, len(values), _PLANNED):
            some = values[first : first + _PLANNED]
            if self.template is None and self.fixed_start:
                # The cells and buffers are those of the user's guess, and the tables as long as any set needs.
                self._plan(np.array([item.guess for item in self.unknowns]))
                if self.template and self.template.retuned(self.model, self.options):
                    for row in some:
                        self._plan(row)
            groups: dict[object, list[Planned]] = {}
            for k, process in enumerate([self._plan(row) for row in some], first):
                if process is not None:
                    groups.setdefault(form(process), []).append(Planned(k, process))
            yield from itertools.chain.from_iterable(groups.values())

    def _stacked(self, values: np.ndarray, each: int) -> Iterator[Chunk]:
        """The realisations of some sets whose processes the host plans, stacked in batches of one compiled form."""
        for _, alike in itertools.groupby(self._planned(values), lambda planned: form(planned.process)):
            # Each turn of this loop takes a whole batch from `alike`, of which `head` is the first.
            for head in alike:
                bytes_of_one = sum(np.size(leaf) * 8 for leaf in jax.tree.leaves(head.process))
                # An accelerator takes a wide batch, if that needs under an eighth of the host's memory.
                wide = self.machine.executor != "sequential" and bytes_of_one * self._room < host_memory() // 8
                rest = itertools.islice(alike, (self._room if wide else _PLANNED) - 1)  # noqa: B031
                sets, members = zip(head, *rest, strict=True)
                room = _PLANNED if len(sets) <= _PLANNED else self._room
                yield from self._realise(members[0], Stacked.of(members, room, self.used, each), np.array(sets), room)

    def _realise(self, process: Process, batch: Batch, sets: np.ndarray, room: int) -> Iterator[Chunk]:
        """Run a batch that has `room` for so many sets, and holds those at the positions `sets`.

        Realisations are numbered on from those `used` so far, so that none shares its random numbers.
        """
        each = int(batch.each)
        first, self.used = self.used, self.used + len(sets) * each
        if self.used >= 2**32:
            raise InputError("The simulations need over 4 × 10⁹ realisations. Lower simulations or realisations.")
        reader, machine = self._reader(process), self.machine
        runner = Runner(
            process, reader.observables, self.key, machine.executor, room * each, None, machine.threads, batch, _GROWTHS
        )
        read = functools.partial(read_chunk, reader._replace(readings=at_rows(reader.readings, self.firsts)))
        # Here `rows` is a run of `rows.size` realisations, numbered from `rows.first`.
        for rows, found in runner.reduced(first, self.used, read):
            own, turn = np.divmod(rows.first - first + np.arange(rows.size), each)
            yield Chunk(sets[own], turn, found, rows.overflowed)

    def _reader(self, process: Process) -> Reader:
        """How the rows are read from the realisations of a process. Processes of one form share it."""
        if (key := form(process)) not in self._readers:
            self._readers[key] = self._new_reader(process)
        return self._readers[key]

    def _new_reader(self, process: Process) -> Reader:
        """Plain rows are read from the usual observables. Tracks and exit times need single agents to be followed."""
        plain = {
            name: rows for name, rows in self.frames.items() if not (has_tracks(name, rows) or has_exits(name, rows))
        }
        observables = observables_for(process, plain, self.observe)
        quantities, readings, beyond = quantities_of(process, observables), {}, {}
        for name, rows in self.frames.items():
            if name in plain:
                # `layout` has the quantity's axes, and `scale` turns the raw measurement into the quantity.
                layout, scale = quantities[name]
                # If the domain's end depends on the parameters, rows beyond it are read from empty sites.
                # `reaching` adds those to the layout, as far as the last bin's edge, and `beyond` notes how many.
                if self.model.open_ended and "x" in layout.dims and "x" in rows:
                    layout, beyond[name] = reaching(layout, (rows["x"] + rows.get("bin_x", 0) / 2).max())
                self.dims[name] = [dim for dim in layout.dims if dim in rows]
                # A `Reading` gives each row as a weighted sum of entries of what is measured.
                readings[name] = reading(rows.assign(scale=rows["scale"] * scale), self.times, layout)
            else:
                species_of_rows(rows, process.species)  # It refuses a species that the model lacks.
                observables = [*observables, process.adapt(self._following(name))]
                self.dims[name] = ["species"] if "species" in rows else []
                # The film or the cohort gives one value for each row already.
                readings[name] = Reading(np.arange(len(rows))[:, None], rows[["scale"]].to_numpy())
        return Reader(observables, readings, beyond, self.film, self.times, self.cohort)

    def _following(self, quantity: str) -> Observable:
        """What follows single agents for the rows of the survival, or else of the MSD."""
        if quantity == SURVIVAL and self.cohort is not None:
            return Staying(tracks=int(self.cohort.followed.max()))
        assert self.film is not None
        return Followed(tracks=self.film.tracks)


def are_models(given: object) -> TypeGuard[ByExperiment[Model]]:
    return all(isinstance(own, Model) for own in each_of(given))


def replicas_of(
    model: ByExperiment[Model],
    statement: Statement,
    frames: Mapping[str, pd.DataFrame],
    observe: Sequence[Observable],
    machine: Machine,
) -> dict[Hashable, Replica]:
    """Bind a model, or one for each experiment, to the rows of each quantity. Each has a stream of its own."""
    cases = cases_of("model", model, statement, frames)
    free = statement.free_names(cases[0].subject)
    return {
        case.label: Replica(case, free, observe, machine._replace(stream=(*machine.stream, k)))
        for k, case in enumerate(cases)
    }


def _joined(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([own.assign(quantity=name) for name, own in frames.items()], ignore_index=True)


def _measured_start(model: Model, frames: Mapping[str, pd.DataFrame], origin: float) -> tuple[object, list[str]]:
    """The start that the rows at the earliest time give, and any warnings about it."""
    earliest = {name: own for name, rows in frames.items() if len(own := rows[rows["time"] == origin])}
    name = next((name for name in ("density", "profile") if name in earliest), next(iter(earliest)))
    require_places(earliest[name], name)
    # A process without agents, which serves only to give the model's cells and species.
    empty = plan(
        model, Uniform(density=0.0) if len(getattr(model, "species", " ")) == 1 else {}, np.zeros(1), Options()
    )
    domain = empty.domain
    points = dict(zip(domain.axes, empty.cells(None if empty.has_sites else _START_CELLS).centres, strict=True))
    periods = {
        axis: size for axis, size, closes in zip(domain.axes, domain.size, domain.periodic, strict=True) if closes
    }
    return densities_at(frames[name], empty.species, points, periods, ceiling_of(model))
