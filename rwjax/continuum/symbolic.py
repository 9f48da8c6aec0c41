"""A PDE's terms as SymPy expressions, from the same methods that the solver evaluates on arrays."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import sympy

from ..core.layout import AGENT
from ..core.parameters import is_traced, parameters


class Terms(NamedTuple):
    """`diffusivity[axis][s][r]`, `flux[axis][s]` and `reaction[s]`, in the symbols `u[s]`, `x[axis]` and `t`.

    `parameters` maps each parameter's name to the symbol or the fraction that stands for it.
    """

    u: tuple[Any, ...]
    x: tuple[Any, ...]
    t: Any
    diffusivity: list[list[list[Any]]]
    flux: list[list[Any]]
    reaction: list[Any]
    parameters: dict[str, Any]


def terms(pde: Any, symbols: bool) -> Terms:
    """The terms of `pde`. One that needs array functions, and so cannot take symbols, stays a named function."""
    exact, values = symbolic_copy(pde, symbols)
    count = len(pde.species)
    u = densities(pde.species)
    x, t = tuple(sympy.Symbol(name) for name in pde.domain.axes), sympy.Symbol("t")
    arguments = (*u, *(x[k] for k in pde.varying_axes))
    diffusion = [
        evaluated(lambda k=k: exact.diffusion(u, x, t, k), "D", (count, count), arguments) for k in range(len(x))
    ]
    drift = [evaluated(lambda k=k: exact.drift(u, x, t, k), f"f_{x[k]}", (count,), arguments) for k in range(len(x))]
    reaction = evaluated(lambda: exact.reaction(u, x, t), "R", (count,), arguments)
    return Terms(u, x, t, diffusion, drift, reaction, values)


def densities(species: Sequence[str]) -> tuple[Any, ...]:
    """A symbol for each species: its name, or u for a model's only one."""
    return tuple(sympy.Symbol("u" if name == AGENT and len(species) == 1 else name) for name in species)


def evaluated(term: Callable[..., Any], name: str, shape: tuple[int, ...], arguments: Sequence[Any]) -> Any:
    """The nested list of expressions that `term` returns, or of undefined functions if it fails on symbols."""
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
    return result.tolist()


def fraction(value: Any) -> Any:
    """The simple fraction that a float stands for, so that polynomials factor."""
    number = float(value)
    simple = Fraction(number).limit_denominator(10_000)
    return sympy.Rational(simple if abs(simple - number) <= 1e-15 * abs(number) else Fraction(f"{number:.15g}"))


def symbolic_copy(equation: Any, symbols: bool) -> tuple[Any, dict[str, Any]]:
    """A copy whose parameters are symbols or fractions, and those by name. Traced values are always symbols."""
    values = parameters(equation)
    leaves, structure = jax.tree.flatten(equation)
    # Numbering the entries of every small leaf shows which of them each name reaches.
    small = [k for k, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf) and leaf.ndim <= 1 and leaf.size <= 3]
    numbered = list(leaves)
    for k in small:
        numbered[k] = 3.0 * k + np.arange(leaves[k].size).reshape(leaves[k].shape)
    stand_ins = {}
    for name, number in parameters(jax.tree.unflatten(structure, numbered)).items():
        k, entry = divmod(int(number), 3)
        stand_ins[name] = sympy.Symbol(name) if symbols or is_traced(values[name]) else fraction(values[name])
        if numbered[k].ndim == 0:
            leaves[k] = stand_ins[name]
        else:
            leaves[k] = leaves[k] if entry else np.empty(numbered[k].shape, object)
            leaves[k][entry] = stand_ins[name]
    return jax.tree.unflatten(structure, leaves), stand_ins
