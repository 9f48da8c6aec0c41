"""Gauss quadrature for a trait that never changes, such as an inherited vigour.

Agents never pass from one value of such a trait to another, so its nodes need not be evenly spaced. If the formulas are
polynomials in it, the density is a smooth function of the draw that gave it, and a few Gauss nodes in that draw are
more accurate than many even cells.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from numpy.polynomial import hermite_e, legendre

from ...core.types import Numeric, Values
from ...formulas.evaluation import value_of
from ...formulas.nodes import DRAWS, Node, name
from ..observables import Histogram, OfFormula
from ..statement import Statement
from ..vocabulary import Reads
from .structure import Structure, changes

NODES = 8
# A higher power of the trait could be too steep for so few nodes.
_HIGHEST_DEGREE = 4
# No formula can hold this name, so it can stand for the draw.
_THE_DRAW = "the draw"
# A species with fewer agents than this is absent.
_NOBODY = 1e-30


class GaussAxis(eqx.Module):
    """The `nodes` of a trait whose first values come from one `draw`, which is "uniform" or "normal"."""

    name: str = eqx.field(static=True)
    draw: str = eqx.field(static=True)
    nodes: Values

    cells: ClassVar[int] = NODES

    @classmethod
    def of(cls, model: Statement, trait: str, parameters: Mapping[str, Numeric]) -> "GaussAxis":
        tree = dict(model.traits)[trait].tree
        (draw,) = _draws_in(tree)
        values = value_of(tree.replacing(draw, name(_THE_DRAW)), {**parameters, _THE_DRAW: _rule(draw.op)[0]})
        return cls(trait, draw.op, values + np.zeros(NODES))

    @property
    def shares(self) -> np.ndarray:
        """The share of the agents that begin at each node."""
        return _rule(self.draw)[1]

    def doubt(self, amounts: np.ndarray) -> float:
        """An estimate of the relative error of a total, from the `amounts` of agents by time, node and place.

        Each place's total is compared with that of a rule with twice the nodes, to which the density is interpolated.
        Selection multiplies a density by the exponential of a polynomial, so it is the logarithm that is interpolated.
        """
        (values, weights), (between, their_weights) = _rule(self.draw), _rule(self.draw, 2 * NODES)
        amounts = np.moveaxis(np.maximum(amounts, np.finfo(float).tiny), 1, -1)
        interpolation = np.vander(between, NODES) @ np.linalg.inv(np.vander(values))
        with np.errstate(over="ignore"):
            totals, others = amounts.sum(axis=-1), np.exp(np.log(amounts / weights) @ interpolation.T) @ their_weights
        # An empty place has only the solver's noise, of which any polynomial may come.
        errors = np.minimum(np.abs(others - totals), totals)
        return float(np.max(errors.sum(axis=1) / (totals.sum(axis=1) + _NOBODY)))


@functools.cache
def _rule(draw: str, nodes: int = NODES) -> tuple[np.ndarray, np.ndarray]:
    """The values of a draw, and weights that add up to 1."""
    values, weights = legendre.leggauss(nodes) if draw == "uniform" else hermite_e.hermegauss(nodes)
    return (values + 1) / 2 if draw == "uniform" else values, weights / weights.sum()


def _draws_in(tree: Node) -> set[Node]:
    return {node for node in tree.walk() if node.op in DRAWS}


def suits(model: Statement, structure: Structure, observables: Sequence[OfFormula]) -> bool:
    """Whether the trait of an equation in space can have Gauss nodes. Without space, many even cells cost little.

    The trait must never change, must come from one uniform or normal draw, and must enter every formula as a polynomial
    of low degree. No histogram may read it, since a few nodes cannot fill its bins.
    """
    # `structure` has the `traits` over which the agents are spread, and all `formulas` that are read after time 0.
    if not structure.spatial or len(structure.traits) != 1 or changes(model, trait := structure.traits[0]):
        return False
    first = dict(model.traits)[trait].tree
    draws = _draws_in(first)
    # Its formula at time 0 may read only parameters beside the draw.
    if model.vocabulary.read_by(first) != Reads.DRAWS or len(draws) > 1 or first.uses("exponential", "gamma"):
        return False
    # A crowd, or sum over neighbours, whose weight reads the trait may differ from agent to agent as the trait does.
    varying = {trait} | {crowd for crowd, own in model.crowds.items() if trait in own.weight.tree.names}
    if any(isinstance(own, Histogram) and own.formula.tree.names & varying for own in observables):
        return False
    degrees = [
        _degree(own.tree, lambda node: node.op == "name" and node.label in varying) for own in structure.formulas
    ]
    return max(*degrees, _degree(_without_exp(first, draws), draws.__contains__)) <= _HIGHEST_DEGREE


def _without_exp(tree: Node, draws: set[Node]) -> Node:
    """The tree without the exponentials of what is linear in a draw. A lognormal trait is as smooth as a normal one."""
    if tree.op == "exp" and _degree(tree.args[0], draws.__contains__) == 1:
        return tree.args[0]
    return Node(tree.op, tuple(_without_exp(arg, draws) for arg in tree.args), tree.label)


def _degree(tree: Node, is_variable: Callable[[Node], bool]) -> float:
    """The degree of a formula as a polynomial in some of its nodes. It is infinite if the formula is no polynomial."""
    if is_variable(tree):
        return 1
    degrees = [_degree(arg, is_variable) for arg in tree.args]
    if not any(degrees):
        return 0
    if tree.op in ("+", "-", "neg", "other", "here"):
        return max(degrees)
    if tree.op == "*" or (tree.op == "/" and not degrees[1]):
        return sum(degrees)
    if tree.op == "**" and tree.args[1].op == "number" and tree.args[1].label in range(1, _HIGHEST_DEGREE + 1):
        return degrees[0] * float(str(tree.args[1].label))
    return np.inf
