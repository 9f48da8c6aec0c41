"""One experiment repeated by a stochastic model: its start, times and replicates, for many parameter values."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ...core.alternatives import form
from ...core.errors import InputError
from ...core.frozen import Frozen
from ...core.layout import Layout
from ...core.parameters import parameters, with_parameters
from ...core.schedule import counted_from
from ...core.starts import Uniform
from ...ensemble.batches import Stacked, Traced
from ...ensemble.chunks import Batch, shapes_of
from ...ensemble.observable import Observable
from ...ensemble.process import Model, Options, Process
from ...ensemble.results import all_quantities
from ...ensemble.runner import Rows, Runner
from ...ensemble.scheduled import plan
from ..data import require, under_conditions
from ..experiments import densities_at, is_start, range_of, require_places, split_start
from ..likelihood import Unknown
from ..reading import Reading, reading
from .targets import is_tracked, observables_for

# Sets for each run, when the device makes their tables and when the host does. Seeds depend on these.
_TRACED, _STACKED = 1024, 128
# Wide priors hold values at which a population explodes. Each growth of a buffer is fourfold.
_GROWTHS = 4


class Machine(NamedTuple):
    """How to simulate. `stream` seeds it, and each value is the mean of `realisations` in a column of `width`."""

    stream: tuple[int, ...]
    realisations: int
    width: float | None
    executor: str
    threads: int | None


class Replica:
    """`rows` are those that are predicted, in order. Without a start, the earliest rows give it and are left out."""

    def __init__(
        self,
        model: Model,
        start: Any,
        frames: Mapping[str, pd.DataFrame],
        free: Sequence[str],
        observe: Sequence[Observable],
        machine: Machine,
    ) -> None:
        rows = pd.concat([own.assign(quantity=name) for name, own in frames.items()], ignore_index=True)
        model = under_conditions(model, rows, free)
        origin = float(rows["time"].min()) if start is None else 0.0
        model = counted_from(model, origin)
        self.notes: list[str] = []
        if start is None:
            start, frames, self.notes = _measured_start(model, frames, origin)
        for own in frames.values():
            require(own, own["time"] >= origin, "time", "The start is at time 0, so times cannot be negative.")
        self.model, self.start, self.frames, self.observe, self.machine = model, start, frames, observe, machine
        self.rows = pd.concat([own.assign(quantity=name) for name, own in frames.items()], ignore_index=True)
        self.origin, self.times = origin, np.unique(self.rows["time"])
        self.options = Options(machine.executor, tracked=is_tracked(frames, observe))
        self.free, self.fixed_start = tuple(free), not any(is_start(name, model) for name in free)
        guesses = parameters(model) | parameters({"start": start})
        ranges = {name: range_of(model, start, name) for name in free}
        self.unknowns = [Unknown(name, name, guesses[name], ranges[name]) for name in free]

        self.key = np.random.SeedSequence(machine.stream).generate_state(2, np.uint32)
        self.used, self.runaways, self.refusal = 0, 0, ""
        self.template: Process | None = None
        self._readers: dict[Any, Any] = {}
        # This also refuses bad data before anything runs.
        self.replicate = self._replicates(self._reader(plan(model, start, self.times - origin, self.options))[1])
        self.each = (int(self.replicate.max()) + 1) * machine.realisations

    def _replicates(self, readings: Mapping[str, Reading]) -> np.ndarray:
        """The number of each row's realisation: one for each replicate, and for each repeat of a measurement in it."""
        labels = pd.factorize(self.rows.get("replicate", np.zeros(len(self.rows))), use_na_sentinel=False)[0]
        shares = [np.c_[own.index, (own.weight / own.weight.sum(1)[:, None]).round(9)] for own in readings.values()]
        places = np.concatenate([np.unique(own, axis=0, return_inverse=True)[1].ravel() for own in shares])
        same = self.rows.groupby([self.rows["quantity"], labels, places])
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

    def run(self, values: np.ndarray, tick: Callable[[int], Any]) -> tuple[np.ndarray, np.ndarray]:
        """Which rows of `values` the model accepts, and the predictions of those."""
        traced = self.model.traceable and self.fixed_start
        size, block = (_TRACED, self._traced) if traced else (_STACKED, self._stacked)
        parts = [(np.zeros(0, bool), np.zeros((0, len(self.rows))))]
        parts += [block(values[k : k + size], tick) for k in range(0, len(values), size)]
        accepted, predictions = map(np.concatenate, zip(*parts, strict=True))
        return accepted, predictions

    def _plan(self, values: np.ndarray) -> Process | None:
        """The process for one set, or None if the model refuses it."""
        own, of_start = split_start(dict(zip(self.free, values, strict=True)), self.model)
        try:
            model, start = with_parameters(self.model, own), with_parameters({"start": self.start}, of_start)["start"]
            like = self.template.retuned(model, self.options) if self.template and self.fixed_start else None
            self.template = like or plan(model, start, self.times - self.origin, self.options)
        except InputError as error:
            self.refusal = str(error)
            return None
        return self.template

    def _traced(self, values: np.ndarray, tick: Callable[[int], Any]) -> tuple[np.ndarray, np.ndarray]:
        empty = np.zeros((_TRACED, len(self.free)))
        batch = Traced(np.uint32(0), np.uint32(self.each), empty, Frozen(self.model), self.free, self.options)
        with jax.enable_x64(True):
            accepted = np.array(batch.holding(values, 0).admissible())[: len(values)]
        if self.template is None:
            # If none is accepted, this records why.
            self._plan(values[accepted.argmax()])
        if self.template is None or not accepted.any():
            return np.zeros(len(values), bool), np.zeros((0, len(self.rows)))
        batch = batch.holding(values[accepted], self.used)
        return accepted, self._realise(self.template, batch, int(accepted.sum()), _TRACED, tick)

    def _stacked(self, values: np.ndarray, tick: Callable[[int], Any]) -> tuple[np.ndarray, np.ndarray]:
        if self.template is None and self.fixed_start:
            # The cells and buffers are those of the user's guess, and the tables as long as any set needs.
            self._plan(np.array([item.guess for item in self.unknowns]))
            if self.template and self.template.retuned(self.model, self.options):
                for row in values:
                    self._plan(row)
        processes = [self._plan(row) for row in values]
        groups: dict[Any, dict[int, Process]] = {}
        for k, process in enumerate(processes):
            if process is not None:
                groups.setdefault(form(process), {})[k] = process
        predictions = np.zeros((len(values), len(self.rows)))
        for group in groups.values():
            members = list(group.values())
            batch = Stacked.of(members, _STACKED, self.used, self.each)
            predictions[list(group)] = self._realise(members[0], batch, len(members), _STACKED, tick)
        accepted = np.array([process is not None for process in processes])
        return accepted, predictions[accepted]

    def _realise(self, process: Process, batch: Batch, sets: int, room: int, tick: Callable[[int], Any]) -> np.ndarray:
        first, self.used = self.used, self.used + sets * self.each
        if self.used >= 2**32:
            raise InputError("The simulations need over 4 × 10⁹ realisations. Lower simulations or realisations.")
        (observables, readings), machine = self._reader(process), self.machine
        runner = Runner(
            process, observables, self.key, machine.executor, room * self.each, None, machine.threads, batch, _GROWTHS
        )
        sums, counts = np.zeros((2, sets, len(self.rows)))
        runaway, finished = np.zeros(sets, bool), 0
        read = functools.partial(_read, observables, readings)
        for rows, found in runner.reduced(first, self.used, read):
            own, turn = np.divmod(rows.first - first + np.arange(rows.count), self.each)
            counted = (turn[:, None] // machine.realisations == self.replicate[None]) & ~np.isnan(found)
            np.add.at(sums, own, np.where(counted, found, 0))
            np.add.at(counts, own, counted)
            runaway[own[rows.overflowed]] = True
            tick(own[-1] + (turn[-1] + 1 == self.each) - finished)
            finished = own[-1] + (turn[-1] + 1 == self.each)
        self.runaways += int(runaway.sum())
        return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=(counts > 0) & ~runaway[:, None])

    def _reader(self, process: Process) -> tuple[list[Observable], dict[str, Any]]:
        """The observables of a process, and how the rows of each quantity are read from them."""
        if (key := form(process)) not in self._readers:
            observables = observables_for(process, self.frames, self.observe)
            quantities = {name: q for group in all_quantities(process, observables) for name, q in group.items()}
            with jax.enable_x64(True):
                shapes = {name: leaf.shape for raw in shapes_of(process, observables)[1] for name, leaf in raw.items()}
            readings = {}
            for name, rows in self.frames.items():
                layout, scale = quantities[name]
                if all(at is None for at in layout.coords.values()):  # The user's own observable.
                    layout = Layout(dict(zip(layout.dims, map(np.arange, shapes[name]), strict=True)))
                readings[name] = reading(
                    rows.assign(scale=rows["scale"] * scale), self.times, layout, self.machine.width
                )
            self._readers[key] = observables, readings
        return self._readers[key]


def _read(observables: Sequence[Observable], readings: Mapping[str, Any], rows: Rows) -> tuple[Rows, np.ndarray]:
    """What each realisation of a chunk gives for every row of the data."""
    values: dict[str, np.ndarray] = {}
    for observable, raw in zip(observables, rows.measured, strict=True):
        values |= observable.values(rows.process, raw)
    found = [own(values[name].reshape(rows.count, -1)) for name, own in readings.items()]
    return rows._replace(measured=[]), np.hstack(found)


def _measured_start(model: Any, frames: Mapping[str, pd.DataFrame], origin: float) -> tuple[Any, Any, list[str]]:
    """The start that the rows at the earliest time give, the rows after them, and the doubts about the start."""
    later = {name: own for name, rows in frames.items() if len(own := rows[rows["time"] > origin])}
    if not later:
        raise InputError(f"The only time in the data, {origin:g}, gives the start. Add later times, or pass start.")
    earliest = {name: own for name, rows in frames.items() if len(own := rows[rows["time"] == origin])}
    name = next((name for name in ("density", "profile") if name in earliest), next(iter(earliest)))
    require_places(earliest[name], name)
    empty = plan(
        model, Uniform(density=0.0) if len(getattr(model, "species", " ")) == 1 else {}, np.zeros(1), Options()
    )
    domain = empty.domain
    points = dict(zip(domain.axes, empty.cells(None if empty.has_sites else 200).centres, strict=True))
    periods = {
        axis: size for axis, size, closes in zip(domain.axes, domain.size, domain.periodic, strict=True) if closes
    }
    ceiling = 1.0 if empty.has_sites and getattr(model, "exclusion", False) else None
    start, notes = densities_at(frames[name], empty.species, points, periods, ceiling)
    return start, later, notes
