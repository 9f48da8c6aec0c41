"""`steady_states`: the uniform states at which nothing changes, and whether a small disturbance dies away.

An equation becomes `UniformODEs` for a vector y. They are *plain* if y has only the amounts of the species, and no
pairs or classes of nodes. A `Search` finds their roots, with the `Totals` that they conserve held fixed.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
import xarray as xr

from ..continuum.equation import Equation
from ..continuum.solve import split_options
from ..core import sweep as sweeps
from ..core.domain import interval
from ..core.errors import InputError
from ..core.layout import tidy
from ..core.parameters import is_traced
from ..core.types import Keywords, StartT
from ..inference.posterior import with_warnings
from .conservation import Totals, conserved_totals
from .results import by_point, clear_of, described
from .roots import Search
from .uniform import ANY_TIMES, UniformODEs, domain_of, evened, require_constant, without_walls

# A state is known to about this share of itself. An eigenvalue that changes by its own size within that is 0.
_UNCERTAINTY = 1e-7
# If an eigenvalue changes by this share of the largest within that, the equation has no derivative at the state.
_JUMP = 1e-3
# Once this many states have proved to lie on lines, all others with a singular Jacobian are taken to do so.
_ENOUGH_ON_LINES = 8
# An eigenvalue below this share of the largest is round-off.
_ROUND_OFF = 1e-12
# An amount may lie outside `within` by this share of the largest, so that rounding loses no state at an end.
_SLACK = 1e-9
# In an equation that follows pairs: a population below this share of the start's has died out, and a pair correlation
# below the second number is truly negative.
_EXTINCT, _NEGATIVE_PAIRS = 1e-6, -1e-3
_ABOUT = {
    "stable": "whether every small uniform disturbance dies away",
    "eigenvalue": "largest real part of the Jacobian's eigenvalues",
    "frequency": "imaginary part of that eigenvalue",
    "states": "number of steady states",
}
_NOT_ISOLATED = "The equation has whole lines of steady states, as an SIR epidemic has without infection"


class SteadyState(NamedTuple):
    """A vector of `UniformODEs`, and the eigenvalue with the largest real part."""

    y: np.ndarray
    eigenvalue: complex


class Found(NamedTuple):
    """The steady states at one point of a sweep, and a sentence for each warning."""

    odes: UniformODEs
    states: list[SteadyState]
    notes: list[str]

    def dataset(self) -> xr.Dataset:
        with jax.enable_x64(True):
            results = [self.odes.results(state.y) for state in self.states]
        eigenvalues = np.array([state.eigenvalue for state in self.states], complex)
        dataset = xr.Dataset()
        for name, layout in self.odes.layouts.items():
            coords = {dim: np.asarray(at) for dim, at in layout.coords.items()}
            values = np.reshape([own[name] for own in results], (len(results), *map(len, coords.values())))
            dataset[name] = xr.DataArray(values, coords, ("state", *coords), attrs={"long_name": layout.description})
        return dataset.assign(
            eigenvalue=("state", eigenvalues.real), frequency=("state", np.abs(eigenvalues.imag)), states=len(results)
        )


def steady_states(
    equation: Equation[StartT],
    start: StartT | None = None,
    *,
    within: tuple[float, float] = (0, np.inf),
    sweep: sweeps.Sweep | None = None,
    **options: object,
) -> xr.Dataset:
    """The steady states of an equation that are the same everywhere, and their stability.

    In space they are those far from any wall, and are stable if a uniform disturbance dies away. For disturbances that
    vary in space, see [`dispersion`][rwjax.dispersion].

    They are found by Newton's method from hundreds of guesses of all sizes, which is thorough but is no proof that
    there are no more. An equation that follows pairs, or nodes by their degree, takes its guesses from the solution
    that begins at `start`. It may then have other states, and its empty state is left out.

    Args:
        equation: Any equation that is the same at all places and times.
        start: As for [`solve`][rwjax.solve]. It is needed if the equation conserves a total, such as S + I + R, which
            every state then shares with it; and by an equation that follows pairs. Only its mean densities count.
        within: The (low, high) range in which every amount must lie: the densities, or else the populations. Give a
            negative low end for variables that may be negative. States that overfill a lattice are never reported.
        sweep: Values of [parameters][rwjax.parameters], as for `solve`, which give a bifurcation diagram.
        **options: The equation's options for its grid, as for `solve`, such as `nodes`.

    Returns:
        A Dataset by `state`, in order of their total population. It has the results of `solve` without their axes,
            such as `population` and `density`; the `eigenvalue` of the Jacobian with the largest real part, as that
            part, in 1/time; its imaginary part `frequency`, in radians/time; and whether the state is `stable`. The
            eigenvalue is 0, and the state not called stable, where the linearisation cannot tell. `states` is their
            number at each point of a sweep, and further rows are NaN.

    Raises:
        InputError: If the equation varies in space or time, or if all its steady states lie on lines of them.

    Examples:
        >>> allee = rw.equations.CustomODE("u * (1 - u) * (u - a)", parameters={"a": 0.2})
        >>> found = rw.steady_states(allee)
        >>> found.population.values.round(6), found.stable.values
        (array([0. , 0.2, 1. ]), array([ True, False,  True]))
    """
    with jax.enable_x64(True):
        found = find_states(equation, start, within, sweep, options)
    result = joined([own.dataset() for own in found], sweep)
    result.attrs |= {"method": "steady_states", "equation": str(equation)}
    return with_warnings(result, by_point([own.notes for own in found], sweeps.points_of(sweep)))


def find_states(
    equation: Equation[StartT],
    start: object,
    within: Sequence[float],
    sweep: sweeps.Sweep | None,
    options: Keywords,
    check: Callable[[UniformODEs], None] = lambda odes: None,
) -> list[Found]:
    """The steady states at each point of a sweep, with the arguments of `steady_states`. `check` may refuse the ODEs.

    The equation is given periodic sides, and the start is evened out to its mean densities. One grid is planned for all
    the `variants`, which are the equation at each point.
    """
    # `own` are the options of the equation's grid, without those of the time stepping.
    _, own = split_options(equation, options)
    if of_stepping := options.keys() - own.keys():
        raise InputError(
            f"{min(of_stepping)} is an option of the steps in time, and a steady state takes none. Remove it."
        )
    if is_traced((equation, start)):
        raise InputError("Steady states are a Dataset, so they cannot be found under jit, vmap or grad. Use sweep.")
    general = cast("Equation[object]", equation)
    require_constant(general)
    limits, variants = interval("within", within), sweeps.variants(without_walls(general), sweep)
    even = evened(variants[0], start)
    # `plan` asks for the times of a solve, which change nothing here.
    own = variants[0].plan(even, ANY_TIMES, variants, own)
    domain, found = domain_of(equation), list[Found]()
    for variant in variants:
        check(odes := UniformODEs(variant, even, own))
        totals = conserved_totals(odes) if odes.is_plain or start is not None else None
        # `totals.fixed` has one entry for each conserved total. Only a start can say how large those are.
        if totals is None or (start is None and len(totals.fixed) and sweep is None):
            raise _needs_start(odes)
        if start is None and len(totals.fixed):
            # In a sweep, one value may switch off all that changes a total.
            found.append(Found(odes, [], [str(_needs_start(odes))]))
            continue
        # A branch that was found at the last point is followed to this one.
        guesses = [state.y for state in found[-1].states] if found and odes.is_plain else []
        if not odes.is_plain:
            # On a network, the empty start has every node in the first state, such as susceptible, which may be
            # steady. In a box it has no agents, and is left out.
            guesses = [UniformODEs(variant, {}, own).start] if domain is None else []
        found.append(_states_of(Search(odes, totals, limits), guesses, has_start=start is not None))
        if domain is not None and domain.absorbs:
            found[-1].notes.append("The domain has absorbing sides, so the states hold only far from those.")
    if not any(own.states for own in found) and found[0].notes:
        raise InputError(found[0].notes[0])
    return found


def _needs_start(odes: UniformODEs) -> InputError:
    if odes.is_plain:
        cause = "conserves a total, so its steady states depend on how large that is"
    else:
        cause = "follows more than the amounts of its species, so its steady states are sought from a solution"
    return InputError(f"The equation {cause}. Give a start, as for solve.")


def _states_of(search: Search, guesses: Sequence[np.ndarray], *, has_start: bool) -> Found:
    """The steady states of one equation, in order, without those that lie on lines or overfill a lattice.

    A root whose Jacobian is singular may be one of a whole line of steady states, which `search.is_isolated` tests.
    `has_start` says whether the user gave a start.
    """
    odes, states, notes = search.odes, list[SteadyState](), list[str]()
    roots = search.roots(np.reshape(guesses, (-1, odes.size)))
    for y in roots:
        if not _is_wanted(odes, y, search.within):
            continue
        spectrum = _Spectrum.at(odes, search.totals, y)
        # The start is a state of the user's choosing, even if it is one of many.
        in_doubt = spectrum.is_singular and not (has_start and search.is_start(y))
        if in_doubt and (len(notes) >= _ENOUGH_ON_LINES or not search.is_isolated(y)):
            notes.append(f"{_NOT_ISOLATED}, and those are left out. To study one of them, give it as the start.")
        elif odes.has_room_for(y):
            states.append(SteadyState(y, spectrum.leading))
    if any(np.isnan(state.eigenvalue) for state in states):
        notes.append(
            "The equation has no derivative at one of its states, whose eigenvalue is NaN and stability unknown."
        )
    if not states and not notes:
        low, high = search.within
        remedy = "Widen within, if a variable may be negative" if odes.is_plain else "Try another start"
        notes.append(f"No steady state was found with amounts from {low:g} to {high:g}. {remedy}.")
    # By total population, rounded so that equal ones tie, and then by their first entries.
    states.sort(key=lambda state: (float(f"{odes.results(state.y)['population'].sum():.8g}"), *state.y[:8]))
    return Found(odes, states, notes)


def _is_wanted(odes: UniformODEs, y: np.ndarray, within: tuple[float, float]) -> bool:
    """Whether a root is a state that agents could have, with its amounts within the range."""
    results = odes.results(y)
    amounts = results.get("density", results["population"])
    slack = _SLACK * np.abs(amounts).max()
    if not odes.is_plain:
        # The correlations of no agents mean nothing, and negative numbers of pairs cannot be.
        start = odes.results(odes.start)["population"].sum()
        if results["population"].sum() <= _EXTINCT * start or np.any(
            results.get("pair_correlation", 0) < _NEGATIVE_PAIRS
        ):
            return False
    return bool(within[0] - slack <= amounts.min() and amounts.max() <= within[1] + slack)


class _Spectrum(NamedTuple):
    """The `leading` eigenvalue, with a real part of exactly 0 if its sign is not known, and whether any is 0."""

    leading: complex
    is_singular: bool

    @classmethod
    def at(cls, odes: UniformODEs, totals: Totals, y: np.ndarray) -> "_Spectrum":
        """The spectrum at a root, for disturbances that keep the totals.

        The root is known only roughly, so the eigenvalues are also found at a state beside it. One that is no larger
        than its change between the two cannot be told from 0.
        """
        # The direction of the second state: by a different share of each amount, or else towards the start.
        towards = y * np.linspace(1, 2, odes.size) if odes.is_plain else odes.start - y
        jacobians = odes.jacobians(np.stack([y, y + _UNCERTAINTY * towards]))
        # With as many conserved totals as entries, no disturbance keeps them all.
        if len(totals.fixed) == odes.size:
            return cls(0j, is_singular=False)
        if not np.isfinite(jacobians).all():
            return cls(complex(np.nan, np.nan), is_singular=False)
        here, nearby = (np.linalg.eigvals(totals.reduced(jacobian)) for jacobian in jacobians)
        largest, smallest = np.abs(here).max(), np.abs(here).min()
        leading, change = here[here.real.argmax()], abs(here.real.max() - nearby.real.max())
        is_singular = bool(smallest <= abs(smallest - np.abs(nearby).min()) + _ROUND_OFF * largest)
        # A pair closure has ratios of amounts, so its Jacobian may jump at the state, and give no eigenvalue.
        if not odes.is_plain and change > _JUMP * largest:
            return cls(complex(np.nan, np.nan), is_singular)
        has_a_sign = abs(leading.real) > change + _ROUND_OFF * largest
        return cls(complex(leading.real if has_a_sign else 0, leading.imag), is_singular)


def joined(parts: Sequence[xr.Dataset], sweep: sweeps.Sweep | None, about: Mapping[str, str] = {}) -> xr.Dataset:
    """The Datasets of the points of a sweep as one, in which those with fewer states are filled up with NaN."""
    taken = {"stable", "pattern", *map(str, parts[0].variables), *map(str, parts[0].dims)}
    names = clear_of(sweeps.swept_values(sweep), taken)
    if sweeps.is_table(sweep):
        sweep = sweep.rename(columns=names)
    elif sweep is not None:
        sweep = {names.get(name, name): values for name, values in sweeps.swept_values(sweep).items()}
    result = tidy(sweeps.stack(parts, sweep))
    result = result.assign(stable=result["eigenvalue"] < 0).assign_coords(state=np.arange(result.sizes["state"]))
    return described(result, {**_ABOUT, **about}).assign_attrs(swept=list(sweeps.swept_values(sweep)))
