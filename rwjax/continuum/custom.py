"""Equations made from a user's formulas or functions."""

import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import numpy as np

from ..core.domain import AXES, Domain
from ..core.errors import InputError, finite_number, positive_number, unknown
from ..core.functions import as_user_function
from ..core.parameters import as_leaf
from ..core.schedule import Schedule
from ..core.types import Numeric, Term, Values
from ..formulas.formula import as_formula
from ..formulas.functions import FormulaFunction, Formulas, check_names
from .fluxes import absent
from .ode import ODE
from .pde import PDE, checked_domain

# A user's function. Its arguments are matched by name, and what it returns is checked.
Function: TypeAlias = Callable[..., object]
# A formula, or one for each species. For cross-diffusion, a species has one for the gradient of each species.
Written: TypeAlias = float | str | Mapping[str, float | str | Mapping[str, float | str]]
GivenTerm: TypeAlias = Function | Written
GivenParameters: TypeAlias = Mapping[str, Numeric | Schedule]


def _names(species: str | Sequence[str]) -> tuple[str, ...]:
    names = (species,) if isinstance(species, str) or not isinstance(species, Sequence) else tuple(species)
    if not names or not all(isinstance(n, str) and n.isidentifier() for n in names) or len(set(names)) < len(names):
        raise InputError(f'species must be distinct names that can be arguments, such as ("u", "v"), not {species!r}.')
    return names


def _values(parameters: GivenParameters) -> dict[str, Values | Schedule]:
    if not isinstance(parameters, Mapping):
        raise InputError(f'parameters maps names to numbers, such as {{"rate": 0.1}}, not {parameters!r}.')
    return {name: as_leaf(value) for name, value in parameters.items()}


def _arguments(function: Function) -> dict[str, bool]:
    """The names that a function takes, and whether it needs each."""
    if isinstance(function, FormulaFunction):
        return dict.fromkeys(sorted(function.names), True)
    arguments = inspect.signature(function).parameters.items()
    return {name: a.default is a.empty for name, a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)}


def _as_function(what: str, given: object, species: Sequence[str], known: Sequence[str]) -> Function:
    """A term of an equation, such as "CustomPDE.flux", as a function of some `known` names.

    `what` names the term in errors. The term is `given` as a function, as one formula, or as a dict of formulas by
    species. For cross-diffusion an entry of that dict is a dict again, by the species whose gradient it multiplies. A
    `FormulaFunction` evaluates parsed formulas, and returns tuples that are nested as the dicts were.
    """
    if callable(given):
        # The wrapper notes what the function captures, so that compiled code is not reused once that has changed.
        return as_user_function(given)

    def formula(what: str, written: object) -> Formulas:
        if not isinstance(written, str | numbers.Real | Schedule) or isinstance(written, bool):
            raise InputError(
                f"{what} must be a function, such as lambda u, r: r * u, or a formula, such as 'r * u', not "
                f"{written!r:.120}. One function gives the terms of all species."
            )
        check_names(what, found := as_formula(what, written), known)
        return found

    def by_species(what: str, table: Mapping[str, object], crossed: bool) -> Formulas:
        for name in table:
            if name not in species:
                raise InputError(f"{what} cannot be used. {unknown('species', name, species)} List all in species.")
        entries = ((f"{what} for {name!r}", table.get(name, 0)) for name in species)
        return tuple(
            by_species(place, entry, False) if crossed and isinstance(entry, Mapping) else formula(place, entry)
            for place, entry in entries
        )

    if isinstance(given, Mapping):
        return FormulaFunction(by_species(what, given, crossed=what.endswith("diffusivity")))
    if len(species) > 1 and isinstance(given, str | numbers.Real | Schedule | list | tuple):
        raise InputError(
            f"{what} must say whose each formula is, since there are several species. Give them by name, as in "
            f"{{{species[0]!r}: '...', {species[1]!r}: '...'}}."
        )
    return FormulaFunction(formula(what, given))


def _check(
    functions: Sequence[tuple[str, Function]], parameters: Mapping[str, object], variables: Sequence[str]
) -> None:
    """Refuse parameters that are no numbers, names used twice, and arguments that name nothing.

    `functions` has each term's name and function, and `variables` has the names of the species, the axes and the time.
    """
    for name, value in parameters.items():
        finite_number(f"parameters.{name}", value)
    known = [*variables, *parameters]
    if repeated := [name for name in known if known.count(name) > 1]:
        raise InputError(f"{repeated[0]!r} names two of the species, parameters, axes and time t. Rename one.")
    for what, function in functions:
        for name, is_needed in _arguments(function).items():
            if is_needed and name not in known:
                raise unknown(f"argument of the {what} function", name, known)
    taken = {name for _, function in functions for name in _arguments(function)}
    signatures = [inspect.signature(f) for _, f in functions if not isinstance(f, FormulaFunction)]
    kinds = {argument.kind for signature in signatures for argument in signature.parameters.values()}
    if inspect.Parameter.VAR_KEYWORD in kinds and (unused := [name for name in parameters if name not in taken]):
        warnings.warn(
            f"**kwargs receives nothing, so {unused[0]!r} has no effect. Name it as an argument.", stacklevel=1
        )


def _call(function: Function, known: Mapping[str, object]) -> object:
    return function(**{name: known[name] for name in _arguments(function) if name in known})


def _each(what: str, value: object, species: Sequence[str]) -> list[Term]:
    """A function's result as a term for each species."""
    stacked = len(species) > 1 and getattr(value, "shape", ())[:1] == (len(species),)
    terms = list(value) if isinstance(value, tuple | list) or (stacked and isinstance(value, Iterable)) else [value]
    if len(terms) != len(species) or any(term is None for term in terms):
        raise InputError(f"The {what} function must return a tuple with a term for each of {', '.join(species)}.")
    return terms


class CustomPDE(PDE):
    """A reaction-drift-diffusion equation whose terms are your own formulas or functions. For each species s:

        ∂u_s/∂t = ∇·(Σ_r D_sr ∇u_r − f_s) + R_s

    A term reads the `species`, the `parameters`, the coordinates `x`, `y` and `z`, and the time `t`. One that is not
    given is 0.

    - A formula is a number, or a text such as `"r * u * (1 - u)"`. With several species, give a dict of them by
      species, in which those that are left out are 0.
    - A function's arguments are matched by name. It gets arrays, and must treat each place by itself, in plain
      arithmetic or with `jax.numpy`. With several species it returns a tuple with a term for each.

    Args:
        domain: The box and its sides, as a [`Domain`][rwjax.Domain].
        diffusivity: The term D, in length²/time, or a list with one (or None) for each axis. For cross-diffusion,
            give D_sr as `{s: {r: formula}}`, or let a function return the rows of that matrix. A solve is refused
            where D turns negative.
        flux: A list with the term f (or None) along each axis, in density × length/time, such as `"v * u"` for a
            drift at the velocity v. On a line the term may stand alone.
        reaction: The term R, in density/time.
        species: The name of the density, or a list of names. Each must be valid as the name of an argument.
        parameters: A number or a [`Schedule`][rwjax.Schedule] for each name. Sweeps and fits reach them by these names.
        ceiling: The largest total density, if there is one. The fluxes then never fill a cell beyond it, and a start
            above it is refused.

    Examples:
        With an Allee threshold a, a front moves at (1 − 2a)/√2.

        >>> allee = rw.equations.CustomPDE(
        ...     rw.Domain(x=(0, 60)),
        ...     diffusivity=1.0,
        ...     reaction="u * (1 - u) * (u - a)",
        ...     parameters={"a": 0.2},
        ... )
        >>> reached = rw.solve(allee, rw.Block(x=(0, 20)), times=[20, 30]).population
        >>> round(reached.diff("time").item() / 10, 2)
        0.42
    """

    domain: Domain = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    parameters: dict[str, Values | Schedule] = eqx.field(metadata={"inline": True})
    functions: tuple[tuple[tuple[str, int], Function], ...] = eqx.field(static=True)
    most: float | None = eqx.field(static=True)

    def __init__(
        self,
        domain: Domain,
        *,
        diffusivity: GivenTerm | Sequence[GivenTerm | None] | None = None,
        flux: GivenTerm | Sequence[GivenTerm | None] | None = None,
        reaction: GivenTerm | None = None,
        species: str | Sequence[str] = "u",
        parameters: GivenParameters | None = None,
        ceiling: float | None = None,
    ) -> None:
        self.domain, self.species, self.parameters = checked_domain(domain), _names(species), _values(parameters or {})
        # Terms are kept by name and axis. One diffusivity serves every axis, but one flux serves only a line.
        terms: dict[tuple[str, int], object] = {("reaction", 0): reaction}
        for what, given, copies in (("diffusivity", diffusivity, domain.ndim), ("flux", flux, 1)):
            per_axis = given if isinstance(given, Sequence) and not isinstance(given, str) else [given] * copies
            if given is not None and len(per_axis) != domain.ndim:
                raise InputError(
                    f"CustomPDE.{what} needs a list with a formula, a function or None for each of the {domain.ndim} "
                    "axes."
                )
            terms |= {(what, axis): term for axis, term in enumerate(per_axis)}
        # The names that a term may read.
        known = (*self.species, *domain.axes, "t", *self.parameters)
        self.functions = tuple(
            ((what, axis), _as_function(f"CustomPDE.{what}", term, self.species, known))
            for (what, axis), term in terms.items()
            if term is not None
        )
        self.most = None if ceiling is None else positive_number("ceiling", ceiling)

    def __check_init__(self) -> None:
        functions = [(what, function) for (what, _), function in self.functions]
        _check(functions, self.parameters, (*self.species, *self.domain.axes, "t"))

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        matrix = []
        for s, row in enumerate(self._terms("diffusivity", axis, u, x, t)):
            if isinstance(row, tuple | list):
                matrix.append(_each("diffusivity", row, self.species))
            else:  # One term is the species' own diffusivity, on the diagonal.
                matrix.append([row if r == s else 0 for r in range(len(u))])
        return matrix

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        return self._terms("flux", axis, u, x, t)

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        return self._terms("reaction", 0, u, x, t)

    @property
    def ceiling(self) -> float | None:
        return self.most

    @property
    def varying_axes(self) -> tuple[int, ...]:
        return tuple(k for k, name in enumerate(self.domain.axes) if self._uses(name))

    @property
    def timed(self) -> bool:
        return self._uses("t")

    def drifts(self, axis: int) -> bool:
        # No set of densities could show that a function is zero at all others.
        probe = [np.ones(1)] * max(len(self.species), self.domain.ndim)
        return not all(map(absent, self.drift(probe[: len(self.species)], probe, np.ones(()), axis)))

    def _uses(self, name: str) -> bool:
        return any(name in _arguments(function) for _, function in self.functions)

    def _terms(self, what: str, axis: int, u: Sequence[Term], x: Sequence[Term], t: Term) -> list[Term]:
        if (function := dict(self.functions).get((what, axis))) is None:
            return [0] * len(u)
        known = dict(zip((*self.species, *AXES), (*u, *x), strict=False)) | {"t": t} | self.parameters
        value = _call(function, known)
        if len(u) > 1 and not isinstance(value, tuple | list):
            # An array's first axis is space here, so it must not be mistaken for the species.
            value = None
        return _each(what, value, self.species)


class CustomODE(ODE):
    """Equations for well-mixed populations, whose rates are your own formulas or function. For each species s:

        du_s/dt = R_s(u, t)

    It starts from a number, or from a dict with a number for each species.

    Args:
        reaction: R, which reads the `species`, the `parameters` and the time `t`. It is a formula such as
            `"r * u * (1 - u)"`, or with several species a dict of them by species, in which those left out are 0.
            Or it is a function, in plain arithmetic or with `jax.numpy`, whose arguments are matched by name. With
            several species that returns a tuple with a rate for each.
        species: The name of the population, or a list of names. Each must be valid as the name of an argument.
        parameters: A number or a [`Schedule`][rwjax.Schedule] for each name. Sweeps and fits reach them by these names.

    Examples:
        >>> epidemic = rw.equations.CustomODE(
        ...     {"S": "-beta * S * I", "I": "beta * S * I - gamma * I"},
        ...     species=("S", "I"),
        ...     parameters={"beta": 2.0, "gamma": 1.0},
        ... )
        >>> result = rw.solve(epidemic, {"S": 0.999, "I": 0.001}, times=[50])
        >>> round(result.population.sel(species="S").item(), 2)  # The share that escapes
        0.2
    """

    function: Function = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    parameters: dict[str, Values | Schedule] = eqx.field(metadata={"inline": True})

    def __init__(
        self, reaction: GivenTerm, *, species: str | Sequence[str] = "u", parameters: GivenParameters | None = None
    ) -> None:
        self.species, self.parameters = _names(species), _values(parameters or {})
        known = (*self.species, "t", *self.parameters)
        self.function = _as_function("CustomODE.reaction", reaction, self.species, known)

    def __check_init__(self) -> None:
        _check([("reaction", self.function)], self.parameters, (*self.species, "t"))

    @property
    def timed(self) -> bool:
        return "t" in _arguments(self.function)

    def reaction(self, u: Sequence[Term], t: Term) -> Sequence[Term]:
        known = dict(zip(self.species, u, strict=True)) | {"t": t} | self.parameters
        return _each("reaction", _call(self.function, known), self.species)
