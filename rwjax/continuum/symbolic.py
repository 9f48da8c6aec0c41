"""A PDE's terms as SymPy expressions, from the same methods that the solver evaluates on arrays."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
import sympy

from ..core.layout import AGENT
from ..core.parameters import is_traced, parameters
from ..core.types import Term
from .balance import BalanceLaw

Tree = TypeVar("Tree")
# A float is printed as a fraction if one with at most this denominator equals it to rounding.
_LARGEST_DENOMINATOR = 10_000
# A parameter is a number, or one entry of a vector with one for each axis.
_MOST_ENTRIES = 3


class Terms(NamedTuple):
    """The parts of ∂u_s/∂t = ∇·(Σ_r D_sr ∇u_r − f_s) + R_s, as SymPy expressions."""

    u: tuple[sympy.Symbol, ...]
    """The symbol of each species' density."""
    x: tuple[sympy.Symbol, ...]
    """The symbol of each axis."""
    t: sympy.Symbol
    """The symbol of time."""
    diffusivity: list[list[list[sympy.Expr]]]
    """D_sr along each axis, as `diffusivity[axis][s][r]`."""
    flux: list[list[sympy.Expr]]
    """f_s along each axis, as `flux[axis][s]`."""
    reaction: list[sympy.Expr]
    """R_s, as `reaction[s]`."""
    parameters: dict[str, sympy.Expr]
    """The symbol or the fraction that stands for each parameter, by name."""


def terms(pde: BalanceLaw, symbols: bool) -> Terms:
    """The terms of `pde`. One that needs array functions, and so cannot take symbols, stays a named function."""
    exact, values = symbolic_copy(pde, symbols)
    count = len(pde.species)
    u = densities(pde.species)
    x, t = tuple(sympy.Symbol(name) for name in pde.domain.axes), sympy.Symbol("t")
    arguments = (*u, *(x[k] for k in pde.varying_axes))
    diffusion, drift = [], []
    for k, axis in enumerate(x):
        diffusion.append(evaluated(partial(exact.diffusion, u, x, t, k), "D", (count, count), arguments).tolist())
        drift.append(evaluated(partial(exact.drift, u, x, t, k), f"f_{axis}", (count,), arguments).tolist())
    reaction = evaluated(partial(exact.reaction, u, x, t), "R", (count,), arguments).tolist()
    return Terms(u, x, t, diffusion, drift, reaction, values)


def densities(species: Sequence[str]) -> tuple[sympy.Symbol, ...]:
    """A symbol for each species: its name, or u for a model's only one."""
    return tuple(sympy.Symbol("u" if name == AGENT and len(species) == 1 else name) for name in species)


def evaluated(
    term: Callable[[], object], name: str, shape: tuple[int, ...], arguments: Sequence[sympy.Symbol]
) -> np.ndarray:
    """The expressions that `term` returns, as an array of this `shape`, with their floats turned into fractions.

    If `term` fails on symbols, each entry is an undefined function of the `arguments` with this `name`, as in R(u).
    """
    result = np.empty(shape, object)
    try:
        values = np.array(term(), object)
        for index in np.ndindex(shape):
            value = values[index].item() if isinstance(values[index], np.ndarray) else values[index]
            expression = sympy.sympify(value, strict=True)
            result[index] = expression.xreplace({n: fraction(n) for n in expression.atoms(sympy.Float)})
    except (TypeError, AttributeError, ValueError, IndexError):
        for index in np.ndindex(shape):
            suffix = "".join(str(k + 1) for k in index) if result.size > 1 else ""
            result[index] = sympy.Function(name + suffix)(*arguments)
    return result


def fraction(value: Term) -> sympy.Rational:
    """The simple fraction that a float stands for, so that polynomials factor."""
    number = float(value)
    simple = Fraction(number).limit_denominator(_LARGEST_DENOMINATOR)
    return sympy.Rational(simple if abs(simple - number) <= 1e-15 * abs(number) else Fraction(f"{number:.15g}"))


def symbolic_copy(equation: Tree, symbols: bool) -> tuple[Tree, dict[str, sympy.Expr]]:
    """A copy whose parameters are symbols or fractions, and those by name. Traced values are always symbols.

    Parameters are known by name, and JAX's leaves by position. So a first copy holds each entry's own position, and its
    parameters then tell which entry each name reaches.
    """
    values = parameters(equation)
    # The *leaves* are the arrays within the equation, and `unflatten` builds a copy of it from others.
    leaves, structure = jax.tree.flatten(equation)
    small = [
        k
        for k, leaf in enumerate(leaves)
        if eqx.is_inexact_array(leaf) and leaf.ndim <= 1 and leaf.size <= _MOST_ENTRIES
    ]
    numbered = list(leaves)
    # Entry j of leaf k becomes the number `_MOST_ENTRIES` × k + j.
    for k in small:
        numbered[k] = float(_MOST_ENTRIES * k) + np.arange(leaves[k].size).reshape(leaves[k].shape)
    stand_ins = {}
    for name, number in parameters(jax.tree.unflatten(structure, numbered)).items():
        k, entry = divmod(int(number), _MOST_ENTRIES)
        stand_ins[name] = sympy.Symbol(name) if symbols or is_traced(values[name]) else fraction(values[name])
        if numbered[k].ndim == 0:
            leaves[k] = stand_ins[name]
        else:
            # A vector's entries come in order, and the first replaces it by an array that can hold symbols.
            leaves[k] = leaves[k] if entry else np.empty(numbered[k].shape, object)
            leaves[k][entry] = stand_ins[name]
    return jax.tree.unflatten(structure, leaves), stand_ins
