"""The Whens of a model and the first times that are observed, which are the events of its equation."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ...formulas.nodes import COMPARISONS, Node
from ..continuous import When
from ..observables import FirstTime
from ..statement import Statement, key_of
from .reading import Moment, Setting, State

# A first time has this value until its condition has held.
NEVER = -1.0


def conditions_of(model: Statement, watches: Sequence[FirstTime]) -> dict[str, Node]:
    """The condition of each When and of each FirstTime among the `watches`, by its key.

    A state's `records` have, under `held` and that key, 1 if the condition held when last asked, or else 0.
    """
    whens = {key_of(number): when.condition.tree for number, when in model.numbered(When).items()}
    return whens | {watch.quantity: watch.stated(model.vocabulary).tree for watch in watches}


class Conditions:
    """The conditions of a model and of some `watches`, in one state at one time. One that turns true is `rising`."""

    def __init__(self, setting: Setting, watches: Sequence[FirstTime], t: Array, state: State) -> None:
        self.setting, self.watches, self.t, self.state = setting, watches, t, state
        self.reader, self.trees = Moment(setting, t, state).reader(), conditions_of(setting.model, watches)
        self.holding = {key: self.reader(tree).reshape(()) != 0 for key, tree in self.trees.items()}
        self.rising = {key: holds & (state.records[f"held {key}"] < 0.5) for key, holds in self.holding.items()}

    def levels(self) -> Array:
        """The difference between the two sides of each comparison."""
        compared = [node.args for tree in self.trees.values() for node in tree.walk() if node.op in COMPARISONS]
        return jnp.stack([jnp.zeros(()), *(self.reader(Node("-", sides)).reshape(()) for sides in compared)])

    def released(self) -> State:
        """The state in which conditions that no longer hold can rise again."""
        records = self.state.records
        held = {f"held {key}": jnp.where(holds, records[f"held {key}"], 0) for key, holds in self.holding.items()}
        return self.state._replace(records=records | held)

    def fired(self) -> State:
        """The state after those that have become true have acted, and any that they make true."""
        now = self
        for _ in self.trees:
            now = Conditions(self.setting, self.watches, self.t, now._one_round())
        return now.state

    def _one_round(self) -> State:
        variables, records = dict(self.state.variables), dict(self.state.records)
        for number, when in self.setting.model.numbered(When).items():
            for name, formula in when.variables:
                new = self.reader(formula.tree).reshape(())
                variables[name] = jnp.where(self.rising[key_of(number)], new, variables[name])
        for watch in self.watches:
            first = records[f"first {watch.quantity}"]
            records[f"first {watch.quantity}"] = jnp.where(self.rising[watch.quantity] & (first < 0), self.t, first)
        records |= {f"held {key}": holds.astype(self.t.dtype) for key, holds in self.holding.items()}
        return self.state._replace(variables=variables, records=records)
