"""A model with schedules as `simulate` runs it: the process of each stage takes up the state that the last one left.

A *stage* is the plain model that holds between two changes of the parameters, and its process is that model bound to
the start. Every stage is planned for the same *moments*, which are the saved times and the times of change. A *leg*
leads from one moment to the next, under one stage. `Alternatives` holds the processes in `stacks` of one structure,
each of which needs its own compiled code.
"""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from typing import Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.alternatives import Alternatives
from ..core.errors import InputError
from ..core.parameters import named_schedules
from ..core.schedule import is_scheduled, stages_of
from ..core.times import is_whole
from ..core.types import StartT, StateT
from ..native.loops import while_any
from .attempts import where
from .options import Options
from .process import Model, Process, StopT
from .streams import U32


def plan(model: Model[StartT], start: StartT, times: np.ndarray, options: Options) -> Process:
    """`model.plan`, for a model that may have schedules."""
    if not is_scheduled(model):
        return model.plan(start, times, options)
    # Each stage's first time, from 0, and its plain model. A `clock_step` is None on the continuous clock.
    begins, models = zip(*stages_of(model), strict=True)
    _check_steps(model, {plain.clock_step for plain in models})
    changes = np.array(begins[1:])
    moments = np.union1d(times, changes[changes < times[-1]])

    # Also the stages after the last time, so that what they share does not depend on it.
    def planned(options: Options) -> Alternatives[Process]:
        return _together([plain.plan(start, moments, options) for plain in models], begins)

    stages = planned(options)
    # Code that is specialised on values, such as a rate of 0, may differ between stages where general code does not.
    if len(stages.stacks) > 1 and options.specialise:
        general = planned(dataclasses.replace(options, specialise=False))
        stages = general if len(general.stacks) < len(stages.stacks) else stages
    # Leg k ends at moment k, and its stage is the number of changes before that moment.
    ends = np.searchsorted(moments, times).astype(np.uint32) + 1
    legs = Legs(np.append(np.uint32(0), ends[:-1]), ends)
    return ScheduledProcess(legs, stages.first.species, stages, np.searchsorted(changes, moments).astype(np.uint32))


def _together(processes: Sequence[Process], begins: Sequence[float]) -> Alternatives[Process]:
    """The stages' processes, each told of the next and of when that begins. The last is told of itself, at time ∞."""
    successions = zip(processes, [*processes[1:], processes[-1]], [*begins[1:], np.inf], strict=True)
    told = [own.followed_by(following, time) for own, following, time in successions]
    return Alternatives.of(type(processes[0]).sharing(told))


def _check_steps(model: Model, steps: set[float | None]) -> None:
    """On the discrete clock all stages must have one length of step, and change only between steps."""
    if len(steps) > 1:
        raise InputError(
            "On the discrete clock, rate sets the length of a step, and cannot follow a schedule. Give one rate, or "
            "set clock to 'continuous'."
        )
    if (step := steps.pop()) is None:
        return
    for name, schedule in named_schedules(model).items():
        if between := [time for time in schedule.times if time > 0 and not is_whole(np.array(time / step))]:
            raise InputError(
                f"{name} changes at {between[0]:.12g}, which is no multiple of the time step {step:g}. Use a multiple, "
                f"such as {max(1, round(between[0] / step)) * step:g}."
            )


class Legs(NamedTuple):
    """The legs to a saved time, from `first` up to `last`, each known by the moment at which it ends."""

    first: Array | np.ndarray
    last: Array | np.ndarray


class _Progress(NamedTuple, Generic[StateT]):
    state: StateT
    leg: Array


class ScheduledProcess(Process[StateT, Legs]):
    """The stages as one process. All that it does not define, such as measuring, is left to the first stage."""

    stops: Legs
    species: tuple[str, ...] = eqx.field(static=True)
    stages: Alternatives[Process]
    stage_of_leg: Array | np.ndarray

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or name == "stages":
            raise AttributeError(name)
        return getattr(self.stages.first, name)

    def init(self, key: Array) -> StateT:
        return self.stages.first.init(key)

    def memory(self) -> int:
        return self.stages.first.memory()

    def advance(self, state: StateT, stop: Legs) -> StateT:
        """Run the legs up to a saved time, each under its stage. A stage that takes over restarts the clock."""
        stage_of_leg = jnp.asarray(self.stage_of_leg)

        def one_leg(now: _Progress[StateT]) -> _Progress[StateT]:
            state, leg = now
            before = jnp.maximum(leg, 1) - 1

            # A stage's `stops` have an entry for each moment, in the form that its `advance` takes. `resumed` drops or
            # rescales a wait that was drawn at the old rates. `stages.apply` calls this with the leg's stage.
            def run(stage: Process) -> StateT:
                began, ends = (jax.tree.map(operator.itemgetter(k), _on_device(stage.stops)) for k in (before, leg))
                changes = stage_of_leg[leg] != stage_of_leg[before]
                return stage.advance(where(changes, stage.resumed(state, began), state), ends)

            return _Progress(self.stages.apply(stage_of_leg[leg], run), leg + 1)

        # Every realisation has the same legs, so this loop needs no masks.
        return while_any(one_leg, lambda now: now.leg < stop.last, _Progress(state, U32(stop.first))).state

    def short_of(self, remarks: Mapping[str, np.ndarray]) -> "ScheduledProcess":
        return dataclasses.replace(self, stages=Alternatives.of([own.short_of(remarks) for own in self.stages.each()]))

    def grown(self) -> "ScheduledProcess":
        return dataclasses.replace(self, stages=Alternatives.of([stage.grown() for stage in self.stages.each()]))

    def retuned(self, model: Model, options: Options) -> "ScheduledProcess | None":
        begins, models = zip(*stages_of(model), strict=True)
        pairs = zip(self.stages.each(), models, strict=True)
        retuned = [new for old, plain in pairs if (new := old.retuned(plain, options)) is not None]
        return dataclasses.replace(self, stages=_together(retuned, begins)) if len(retuned) == len(models) else None


def _on_device(stops: StopT) -> StopT:
    return jax.tree.map(jnp.asarray, stops)


# `__getattr__` is not asked for what the base class has.
for _name in vars(Process).keys() - vars(ScheduledProcess).keys() - {"stops", "species"}:
    if not _name.startswith("_"):
        setattr(ScheduledProcess, _name, property(operator.attrgetter(f"stages.first.{_name}")))
