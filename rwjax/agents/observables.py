"""The observables that are formulas: of the agents, and of a whole realisation.

A `Reader` gives the values of formulas, and an agent's `slot` is its index in the arrays. `measure` runs on the device
for one realisation. `values` then turns its results into the named quantities on the host, and `layouts` gives their
dimensions and labels.
"""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.errors import InputError, RunError, choice
from ..core.layout import TAKES, WHOLE_NUMBERS, ZERO_OR_ONE, Layout
from ..core.types import Converted
from ..ensemble.attempts import where
from ..ensemble.executors import executor_named
from ..ensemble.process import Observable, Process, Quantity, ratio
from ..formulas.formula import Formula, FormulaLike, as_formula
from ..formulas.nodes import COMPARISONS, Node, name
from .faults import is_finite
from .loops import real
from .reading import Reader
from .statement import Statement
from .vocabulary import Reads, SpeciesLike, Stated, Vocabulary, as_species
from .world import Scene, State, World

Sums = TypeVar("Sums")


def world_of(process: Process, observable: Observable) -> World:
    """The world of an agent model's process. A scheduled process forwards to its first stage."""
    if not isinstance(world := getattr(process, "world", None), World):
        raise InputError(f"{type(observable).__name__} needs an AgentModel. For this model, use a Custom observable.")
    return world


class OfFormula(Observable[State]):
    """A formula whose result has the name `quantity`, in an ensemble and in an equation alike."""

    quantity: str = eqx.field(static=True)
    formula: Converted[Formula, FormulaLike] = eqx.field(
        static=True, converter=functools.partial(as_formula, "formula")
    )
    species: Converted[tuple[str, ...] | None, SpeciesLike] = eqx.field(
        static=True, default=None, kw_only=True, converter=functools.partial(as_species, "species")
    )

    def __check_init__(self) -> None:
        if not isinstance(self.quantity, str) or not self.quantity.isidentifier():
            kind = type(self).__name__
            raise InputError(f'{kind} takes a one-word name for its quantity first, such as {kind}("mass", "size").')

    @abc.abstractmethod
    def stated(self, vocabulary: Vocabulary) -> Stated:
        """The formula, as a model with some names reads it."""

    def _stating(self, reads: Reads) -> Stated:
        """In a formula of the whole realisation, `population` counts the observable's species."""
        formula = self.formula
        if self.species is not None and reads is Reads.REALISATION:
            counts = [Node("count", label=species) for species in dict.fromkeys(self.species)]
            population = functools.reduce(lambda a, b: Node("+", (a, b)), counts)
            formula = Formula(formula.text, formula.tree.replacing(name("population"), population))
        return Stated(f"The formula of {self.quantity!r}", formula, reads)

    def check(self, model: Statement) -> None:
        for species in self.species or ():
            choice(f"species of {self.quantity!r}:", species, model.species)
        model.vocabulary.check(stated := self.stated(model.vocabulary))
        model.check_gradients(stated)

    def quantities(self, process: Process) -> dict[str, Quantity]:
        self.check(world_of(process, self).model)
        return self.layouts()

    @abc.abstractmethod
    def layouts(self) -> dict[str, Quantity]:
        """The observable's quantities, which are the same for any model."""

    def _worked_out(self, process: Process, state: State, work: Callable[[Reader, Sums], Sums], empty: Sums) -> Sums:
        """`work(reader, empty)` as a serial program, so that every executor rounds it alike."""
        scene = Scene(world := world_of(process, self))
        self.check(world.model)
        reader = Reader(scene, state.memory, state.memory["stop"])
        return executor_named(world.options.executor).serially(lambda _, sums: work(reader, sums), empty, state.key[0])

    def _refuse_undefined(self, undefined: np.ndarray) -> None:
        if undefined.any():
            raise RunError(
                f"The formula of {self.quantity!r}, which is {self.formula!r}, came to no finite number. Give it a "
                "value there, as with where(...)."
            )


class _OfAgents(OfFormula):
    def stated(self, vocabulary: Vocabulary) -> Stated:
        return self._stating(Reads.AGENT)

    def _empty(self) -> dict[str, Array]:
        return {"total": real(0)}

    def _added(self, sums: dict[str, Array], value: Array) -> dict[str, Array]:
        return sums | {"total": sums["total"] + value}

    def measure(self, process: Process, state: State) -> Mapping[str, Array]:
        """The sums of the formula over the agents of the species, their number, and whether any value is undefined."""

        def work(whole: Reader, sums: dict[str, Array]) -> dict[str, Array]:
            def add(slot: Array, sums: dict[str, Array]) -> dict[str, Array]:
                value = whole.of_agent(slot)(self.formula.tree)
                counts = {"number": sums["number"] + 1, "undefined": sums["undefined"] | ~is_finite(value)}
                return where(
                    whole.scene.acts(whole.memory, slot, self.species), self._added(sums, value) | counts, sums
                )

            return whole.scene.habitat.for_agents(whole.memory, add, sums)

        empty = self._empty() | {"number": jnp.int32(0), "undefined": jnp.asarray(False)}
        return self._worked_out(process, state, work, empty)


class Total(_OfAgents):
    """The sum of a formula over the agents of an [`AgentModel`][rwjax.AgentModel].

    Args:
        quantity: The name of the result's variable: one word.
        formula: It may read all that a rate may.
        species: The name or names of those that count; all unless given.
        realisations: How many of the first realisations to keep singly, as `QUANTITY_each`.

    Examples:
        >>> model = rw.AgentModel(None, [], traits={"size": 2})
        >>> rw.simulate(model, 10, [0], observe=rw.observe.Total("area", "size^2")).area.item()
        40.0
    """

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        self._refuse_undefined(measured["undefined"])
        return {self.quantity: measured["total"]}

    def layouts(self) -> dict[str, Quantity]:
        return {self.quantity: Quantity(Layout({}, f"total of {self.formula.text}"))}


class Mean(_OfAgents):
    """The mean of a formula over the agents of an [`AgentModel`][rwjax.AgentModel].

    Each realisation counts once in the ensemble's mean, however many agents it has. One that has none is left out.

    Args:
        quantity: The name of the result's variable: one word.
        formula: It may read all that a rate may.
        species: The name or names of those that count; all unless given.
        realisations: How many of the first realisations to keep singly, as `QUANTITY_each`.

    Examples:
        >>> model = rw.AgentModel(rw.Lattice(5), [])
        >>> rw.simulate(model, rw.Block(), [3], observe=rw.observe.Mean("later", "x + age")).later.item()
        5.0
    """

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        self._refuse_undefined(measured["undefined"])
        return {self.quantity: ratio(measured["total"], measured["number"])}

    def layouts(self) -> dict[str, Quantity]:
        return {self.quantity: Quantity(Layout({}, f"mean of {self.formula.text}"))}


def _as_edges(bins: ArrayLike | Sequence[float]) -> tuple[float, ...]:
    try:
        edges = np.asarray(bins, float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or len(edges) < 2 or not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise InputError("Histogram.bins must be two or more increasing edges, such as np.linspace(0, 1, 21).")
    return tuple(edges.tolist())


class Histogram(_OfAgents):
    """The numbers of an [`AgentModel`][rwjax.AgentModel]'s agents whose values of a formula lie in some bins.

    Its dimension `QUANTITY_bin` has the bins' centres. `QUANTITY_outside` counts the agents that lie in none.

    Args:
        quantity: The name of the result's variable: one word.
        formula: It may read all that a rate may.
        bins: Their edges, increasing. A bin holds its lower edge, and the last its upper one too.
        species: The name or names of those that count; all unless given.
        realisations: How many of the first realisations to keep singly, as `QUANTITY_each`.

    Examples:
        >>> model = rw.AgentModel(rw.Lattice(6), [])
        >>> runs = rw.simulate(model, rw.Block(), [0], observe=rw.observe.Histogram("places", "x", [0, 2, 4]))
        >>> runs.places.values, runs.places_outside.values
        (array([[2., 3.]]), array([1.]))
    """

    bins: Converted[tuple[float, ...], ArrayLike | Sequence[float]] = eqx.field(static=True, converter=_as_edges)

    def _empty(self) -> dict[str, Array]:
        return {"counts": jnp.zeros(len(self.bins) - 1, jnp.int32)}

    def _added(self, sums: dict[str, Array], value: Array) -> dict[str, Array]:
        edges, last = jnp.asarray(self.bins), len(self.bins) - 2
        below = jnp.uint32(0)
        # A binary search for the last bin whose lower edge the value has reached.
        for bit in reversed(range(last.bit_length())):
            further = jnp.minimum(below + 2**bit, last)
            below = jnp.where(edges[further] <= value, further, below)
        inside = (value >= self.bins[0]) & (value <= self.bins[-1])
        return sums | {"counts": sums["counts"].at[below].add(inside.astype(jnp.int32))}

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        self._refuse_undefined(measured["undefined"])
        outside = measured["number"] - measured["counts"].sum(axis=-1)
        return {self.quantity: measured["counts"], f"{self.quantity}_outside": outside}

    def layouts(self) -> dict[str, Quantity]:
        edges, text = np.array(self.bins), self.formula.text
        coords = {f"{self.quantity}_bin": (edges[1:] + edges[:-1]) / 2}
        inside = Layout(coords, f"agents by {text}", {"formula": text, "edges": edges, TAKES: WHOLE_NUMBERS})
        outside = Layout({}, f"agents whose {text} lies in no bin", {TAKES: WHOLE_NUMBERS})
        return {self.quantity: Quantity(inside), f"{self.quantity}_outside": Quantity(outside)}


class Value(OfFormula):
    """A formula of a whole realisation of an [`AgentModel`][rwjax.AgentModel].

    Args:
        quantity: The name of the result's variable: one word.
        formula: It may read parameters, variables, `t`, `population` and `count(...)`, and in a well-mixed
            population its substances.
        species: The name or names of those that `population` counts here; all unless given.
        realisations: How many of the first realisations to keep singly, as `QUANTITY_each`.

    Examples:
        The chance that a lone agent has died, which is 1 − 1/e:

        >>> model, gone = rw.AgentModel(None, [rw.agents.Death(1.0)]), rw.observe.Value("gone", "population == 0")
        >>> round(rw.simulate(model, 1, [1], realisations=40_000, observe=gone).gone.item(), 2)
        0.63
    """

    def stated(self, vocabulary: Vocabulary) -> Stated:
        return self._stating(Reads.REALISATION)

    def measure(self, process: Process, state: State) -> Mapping[str, Array]:
        def work(reader: Reader, _: Array) -> Array:
            return reader(self.stated(reader.scene.vocabulary).tree)

        return {self.quantity: self._worked_out(process, state, work, real(0))}

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        self._refuse_undefined(~np.isfinite(measured[self.quantity]))
        return measured

    def layouts(self) -> dict[str, Quantity]:
        is_condition = self.formula.tree.op in (*COMPARISONS, "and", "or", "not")
        return {self.quantity: Quantity(Layout({}, self.formula.text, {TAKES: ZERO_OR_ONE} if is_condition else {}))}


class FirstTime(OfFormula):
    """The exact time at which a condition first held in a realisation of an [`AgentModel`][rwjax.AgentModel].

    It is NaN until then, so its mean at a saved time is over the realisations in which the condition has held.
    `QUANTITY_reached` is the share of those.

    Args:
        quantity: The name of the result's variable: one word.
        formula: A condition on the whole realisation, as for a [`Value`][rwjax.observe.Value]. Or else one on an
            agent's traits, coordinates and fields, which holds as soon as it does for any agent.
        species: The name or names of those that count, as such an agent or in `population`; all unless given.
        realisations: How many of the first realisations to keep singly, as `QUANTITY_each`.

    Examples:
        The last of three agents dies after 1/3 + 1/2 + 1 on average:

        >>> model, end = rw.AgentModel(None, [rw.agents.Death(1.0)]), rw.observe.FirstTime("end", "population == 0")
        >>> runs = rw.simulate(model, 3, [30], realisations=40_000, observe=end)
        >>> round(runs.end.item(), 1), runs.end_reached.item()
        (1.8, 1.0)
    """

    watched: ClassVar[bool] = True

    def stated(self, vocabulary: Vocabulary) -> Stated:
        tree = self.formula.tree
        is_own = tree.names <= vocabulary.kinds.keys() and vocabulary.read_by(tree) & (Reads.PLACE | Reads.TRAITS)
        # An agent is asked when it changes. The time, its age and its crowds change without that.
        return self._stating(Reads.VARIABLES | Reads.PLACE | Reads.TRAITS if is_own else Reads.REALISATION)

    def measure(self, process: Process, state: State) -> Mapping[str, Array]:
        return {self.quantity: state.memory[f"first {self.quantity}"]}

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return measured | {f"{self.quantity}_reached": ~np.isnan(measured[self.quantity])}

    def layouts(self) -> dict[str, Quantity]:
        time = Layout({}, f"first time when {self.formula.text}")
        reached = Layout({}, f"share that have had {self.formula.text}", {TAKES: ZERO_OR_ONE})
        return {self.quantity: Quantity(time), f"{self.quantity}_reached": Quantity(reached)}
