"""An equation with schedules: the system of each stage takes up the state that the last one left.

A *schedule* changes a parameter at given times. A *stage* is the `plain` equation, with constant parameters, that holds
from the time at which it `begins`. The functions at the end stand in for the methods of the same names, in an equation
that has a schedule. Each is given the plain `method`, and calls it for each stage.
"""

import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.alternatives import Alternatives
from ..core.compiling import bounded_jit
from ..core.errors import InputError
from ..core.layout import Layout
from ..core.schedule import at_time, stages_of
from ..core.types import Keywords, StateT, Values
from .system import Stiffness, System

Tree = TypeVar("Tree")
Result = TypeVar("Result")


class Staged(System[StateT]):
    """One system for each stage, with the times of the `changes`. The first stage gives the start and the results."""

    stages: Alternatives[System[StateT]]
    changes: Array | np.ndarray

    def _begun(self, t: Array) -> Array:
        return t >= jnp.asarray(self.changes, jnp.result_type(t, float))

    def initial(self) -> StateT:
        return self.stages.first.initial()

    def rate(self, t: Array, y: StateT) -> StateT:
        return self.stages.apply(self._begun(t).sum(), lambda stage: stage.rate(t, y))

    def stiffness(self, t: Array, y: StateT) -> Stiffness | None:
        def bounds(stage: System[StateT]) -> Stiffness | None:
            return jax.tree.map(lambda bound: jnp.asarray(bound, float), stage.stiffness(t, y))

        return self.stages.apply(self._begun(t).sum(), bounds)

    def sizes(self, y: StateT) -> list[Array]:
        return self.stages.first.sizes(y)

    @property
    def timed(self) -> bool:
        return True

    def timed_terms(self, t: Array) -> object:
        begun = self._begun(t)
        return begun, self.stages.apply(begun.sum(), lambda own: own.timed_terms(t)) if self.stages.first.timed else ()

    def observe(self, y: StateT) -> Mapping[str, Values]:
        return self.stages.first.observe(y)

    def observe_each(self, states: StateT) -> Mapping[str, Values]:
        return self.stages.first.observe_each(states)

    def for_stepping(self) -> "Staged[StateT]":
        def is_system(part: object) -> bool:
            return isinstance(part, System)

        stages = jax.tree.map(lambda own: own.for_stepping() if is_system(own) else own, self.stages, is_leaf=is_system)
        return Staged(stages, self.changes)

    def layouts(self) -> dict[str, Layout]:
        return self.stages.first.layouts()

    def check(self, times: np.ndarray, states: StateT) -> list[str]:
        notes, spans = [], itertools.pairwise([0, *self.changes, math.inf])
        for stage, (begins, ends) in zip(self.stages.each(), spans, strict=True):
            if (own := (times >= begins) & (times <= ends)).any():
                notes += stage.check(times[own], jax.tree.map(operator.itemgetter(own), states))
        return list(dict.fromkeys(notes))


def discretise(
    method: Callable[..., System[StateT]], equation: object, start: object, times: np.ndarray, **options: object
) -> System[StateT]:
    """One system for all the stages that begin before the last of the times."""

    def systems(equation: object) -> list[System[StateT]]:
        stages = [stage for stage in stages_of(equation) if stage.begins < times[-1] or not stage.begins]
        return [method(stage.plain, start, times, **options).staged() for stage in stages]

    found = systems(equation)
    if len({str(jax.tree.map(np.shape, system.initial())) for system in found}) > 1:
        # A stage has left out what its own values do not need, such as an axis. Traced values leave out nothing.
        found = bounded_jit(systems)(equation)
    changes = [stage.begins for stage in stages_of(equation)[1 : len(found)]]
    return Staged(Alternatives.of(found), np.array(changes)) if changes else found[0]


def plan(
    method: Callable[..., Result],
    equation: Tree,
    start: object,
    times: np.ndarray,
    variants: Sequence[Tree],
    options: Keywords,
) -> Result:
    """One plan suits every stage of every variant."""
    return method(at_time(equation, 0), start, times, [s.plain for own in variants for s in stages_of(own)], options)


def text(method: Callable[..., str], equation: object, **options: bool) -> str:
    """The first stage's text, and then the lines that each later one changes."""
    texts = {begins: method(plain, **options) for begins, plain in stages_of(equation)}
    if len(set(texts.values())) == 1:
        return texts[0]
    lines = ["From time 0:", texts[0]]
    for (_, earlier), (begins, own) in itertools.pairwise(texts.items()):
        old, new = earlier.splitlines(), own.splitlines()
        if len(old) != len(new):
            lines += [f"From time {begins:g}:", own]
        elif changed := [line for line, before in zip(new, old, strict=True) if line != before]:
            lines += [f"From time {begins:g}, as before but for:", *changed]
    return "\n".join(lines)


def latex(method: Callable[..., str], equation: object, **options: bool) -> str:
    texts = {begins: method(plain, **options) for begins, plain in stages_of(equation)}
    if len(set(texts.values())) == 1:
        return texts[0]
    rows = r" \\ ".join(rf"t \ge {begins:g}: & {own}" for begins, own in texts.items())
    return rf"\begin{{array}}{{ll}} {rows} \end{{array}}"


def terms(method: Callable[..., Result], equation: object, **options: bool) -> Result:
    first, *others = (method(stage.plain, **options) for stage in stages_of(equation))
    if any(other != first for other in others):
        raise InputError("The terms change with a schedule. Ask for those of rw.at_time(equation, time).")
    return first
