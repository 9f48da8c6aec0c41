"""`solve`, which checks and labels a solution, and `integrate`, the pure function beneath it.

An equation's `plan` completes the options of its grid, and its `discretise` gives a `System` of ODEs. `advance`
integrates those to a `Path`: the times reached, their states, and whether the solve finished. `observe` turns states
into named results, whose dimensions and coordinates are the system's `layouts`.
"""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..core import sweep as sweeps
from ..core.compiling import bounded_jit
from ..core.errors import InputError, RunError, unknown
from ..core.forks import require_own_process
from ..core.functions import as_of_now
from ..core.layout import Layout, tidy
from ..core.memory import require_memory
from ..core.parameters import is_traced
from ..core.times import saved_times
from ..core.types import Keywords, StartT, StateT, Values
from .equation import Equation, System
from .methods import STEP_BUDGET, Flags, automatic, is_stiff, may_be_too_slow, stiff_method, unknowns
from .stepping import STEPPING_OPTIONS, Path, Stepping, advance, observe

if TYPE_CHECKING:
    import xarray as xr

# The most memory for a solution with times that nobody asked for. It is fixed, so that results are the same anywhere.
_SPARE_BYTES = 2**28
# From an empty start, a solution that stays below this size is found again, with this share of its size as `atol`.
_SMALL, _RELATIVE_ATOL = 1e-4, 1e-10
# A solution that has grown by this factor is taken to be blowing up.
_BLOWN_UP = 1e9


def solve(
    equation: Equation[StartT], start: StartT, times: ArrayLike, *, sweep: sweeps.Sweep | None = None, **options: object
) -> "xr.Dataset":
    """Solve an equation from a start at time 0, in float64 whatever JAX's precision is.

    Every equation takes these options, for its steps in time:

    - `method`: "explicit" keeps densities within their bounds, "stabilised" suits stiff diffusion, and "implicit"
      suits stiff systems of up to 4,096 unknowns. The default, "auto", is explicit unless that would be slow.
    - `rtol`, `atol`: the relative and absolute error allowed in a step. By default `rtol` is 10⁻⁶, and `atol` is
      10⁻⁴ × `rtol` × the start's largest value in its scarcest species.
    - `max_steps`: the most steps, by default 100,000.
    - `breaks`: times at which a step must end. Those of schedules, and the jumps in a function of `t`, are found
      without it.

    An equation on a grid also takes options for that. Other equations take no more.

    | Equation | Options |
    |---|---|
    | A PDE of `rw.equations`; `continuum()` and `telegraph()` of walkers or discs | `cells`, `refine`, `axes` |
    | [`LatticeModel.continuum`][rwjax.LatticeModel.continuum], whose cells are the sites | `refine`, `axes` |
    | [`GrowingModel.continuum`][rwjax.GrowingModel.continuum] | `refine`, `axes`, `columns` |
    | [`VelocityJumpModel.kinetic`][rwjax.VelocityJumpModel.kinetic] | `cells`, `refine`, `axes`, `directions` |
    | [`PointModel.mean_field`][rwjax.PointModel.mean_field] | `cells`, `refine` |
    | [`PointModel.pair`][rwjax.PointModel.pair], `perturbation` | `extent`, `nodes`, `distances`, `cells`, `refine` |
    | [`PointModel.triple`][rwjax.PointModel.triple] | `extent`, `nodes`, `angles`, `distances` |

    For a PDE, they mean:

    - `cells`: the cells of the result, as one number or one for each axis. By default the longest axis has 200, 100
      or 32, in one, two or three dimensions.
    - `refine`: the solver's cells to a side of each of those. By default it is up to 8, and more for a thin front,
      but 1 if `cells` is given. To check a result, double it.
    - `axes`: the axes to solve along, such as `["x"]`. By default they are all those along which anything can vary.
      Along any other, the density stays constant whatever the sides and the terms are.

    The linked methods describe the rest.

    Args:
        equation: One of `rw.equations`, or a model's own, such as `model.continuum()` or `model.mean_field()`.
        start: For a model's equation, a start of that model. For a PDE, a start such as a [`Block`][rwjax.Block], a
            list of them, or a dict of those by species. For an ODE, a number, or a dict of numbers by species.
        times: The times at which to save, in the equation's unit of time. They are at least 0, and increase.
        sweep: A list of values for each of some [`parameters`][rwjax.parameters]. Every combination is solved, on one
            grid. Or a DataFrame with a column for each parameter: each row is solved, along the dimension `row`.
        **options: Those above.

    Returns:
        A Dataset laid out like that of [`simulate`][rwjax.simulate]. Each variable has a dimension for each swept
            parameter, then `time`, then `species` if there are several. An ODE gives `population`. A PDE also gives
            `density` (x, y, z), averaged over each cell, and `profile` (x), averaged over the other axes too. A
            model's equation names its results in its own entry. `attrs["equation"]` is the equation as text. Any
            warnings about the solution, as of a front that is thinner than the cells, are in `attrs["warnings"]`.

    Raises:
        RunError: If the solution diverges, reaches a negative diffusivity, or needs more than `max_steps` steps.

    Examples:
        >>> fisher = rw.equations.FisherKPP(rw.Domain(x=(0, 100)), diffusivity=1.0, growth_rate=0.1)
        >>> result = rw.solve(fisher, rw.Block(x=(0, 10)), times=[0, 50], sweep={"growth_rate": [0.0, 0.1]})
        >>> result.density.dims
        ('growth_rate', 'time', 'x')
        >>> result.population.values.round(1)
        array([[10. , 10. ],
               [10. , 27.7]])
    """
    dataset = solved(equation, start, times, sweep, options)
    dataset.attrs = {"equation": str(equation), **dataset.attrs}
    if "warnings" in dataset.attrs:
        warnings.warn(dataset.attrs["warnings"], stacklevel=2)
    return dataset


def solved(
    equation: Equation[StartT],
    start: StartT,
    times: ArrayLike,
    sweep: sweeps.Sweep | None,
    options: Keywords,
    between: ArrayLike = (),
) -> "xr.Dataset":
    """The result of `solve` without the equation's text, which is slow to write. Warnings go only into its `attrs`.

    The result also has the extra times `between`, unless they would take much memory. Those times change neither the
    grid nor what is checked. Each point of the sweep is a *variant* of the equation, and all are solved on one grid.
    """
    # `own` are the equation's own options, such as those of its grid.
    stepping, own = split_options(equation, options)
    times = saved_times(times)
    if is_traced((equation, start)):
        raise InputError("solve returns a Dataset, so it cannot run under jit, vmap or grad. Use integrate there.")
    with jax.enable_x64(True):
        # A long sweep whose result would not fit in memory is refused before all its variants are made.
        if (points := sweeps.count_points(sweep)) > sweeps.QUICKLY_PLANNED:
            (first,) = sweeps.variants(equation, sweeps.first_point(sweep))
            _require_room(first.discretise(start, times, **own), len(times), points)
        variants = sweeps.variants(equation, sweep)
        own = equation.plan(start, times, variants, own)
        results, notes, stops = [], [], np.union1d(times, between)
        layouts: Mapping[str, Layout] = {}
        for point, variant in zip(sweeps.points_of(sweep), variants, strict=True):
            system = variant.discretise(start, times, **own)
            if not layouts:
                _require_room(system, len(times), points)
                sweeps.check_names(sweep, system.layouts())
                stops = stops if _bytes_needed(system, len(stops), points) <= _SPARE_BYTES else times
            layouts = _same_layouts(layouts, system.layouts())
            try:
                solution = checked_solution(system, stops, stepping, np.isin(stops, times))
            except RunError as error:
                at = sweeps.in_words(point)
                raise RunError(f"At {at} of the sweep: {error}" if at else str(error)) from None
            results.append(jax.device_get(observe(system, solution.states)))
            notes += solution.warnings
    dataset = sweeps.with_columns(_dataset(results, layouts, stops, sweeps.dimensions(sweep)), sweep)
    if notes := list(dict.fromkeys(notes)):
        dataset.attrs["warnings"] = "\n".join(notes)
    return dataset


def integrate(
    equation: Equation[StartT], start: StartT, times: ArrayLike, *, differentiate: str = "reverse", **options: object
) -> dict[str, jax.Array]:
    """The results of [`solve`][rwjax.solve] as plain arrays, for use under `jit`, `vmap` and `grad`.

    It computes in JAX's current precision, and in float32 the default `rtol` is 10⁻⁴. It gives no warnings about the
    solution. Traced parameters cannot refine the grid for a thin front, so check the options with `solve` first.

    Args:
        equation: As for `solve`. Its parameters may be traced, as by [`with_parameters`][rwjax.with_parameters].
        start: As for `solve`. Its densities, or a disc's radius, may be traced.
        times: The times at which to save, which may not be traced.
        differentiate: "reverse" for `grad` and `jacrev`, or "forward" for `jvp`, `jacfwd` and second derivatives.
        **options: Those of `solve`. Naming a `method` shortens the compilation.

    Returns:
        An array for each variable of `solve`, by name, with the axes (time, species, ...). The axis of species is
            there even if there is only one. A solve that fails raises an error when the arrays are computed.

    Examples:
        >>> import jax
        >>> def final(growth_rate):
        ...     equation = rw.equations.Logistic(growth_rate=growth_rate, capacity=100)
        ...     results = rw.integrate(equation, 10.0, [5], differentiate="forward", method="explicit")
        ...     return results["population"][0, 0]
        >>> round(float(jax.jacfwd(final)(0.5)), 1)
        122.2
    """
    stepping, own = split_options(equation, options, differentiate)
    if is_traced(times):
        raise InputError("times cannot be traced. Pass them as a list or a NumPy array, from outside the jit.")
    # `as_of_now` looks again at what a user's functions capture, so that a changed global reuses no old compilation.
    times, equation = saved_times(times), as_of_now(equation)
    if not is_traced((equation, start)):
        # The plan needs real numbers, so it is worked out at once, even within a caller's `jit`.
        with jax.ensure_compile_time_eval():
            own = equation.plan(start, times, [equation], own)
    try:
        # A GPU would otherwise multiply float32 matrices with 10 bits of their 23.
        with jax.default_matmul_precision("highest"):
            return _integrate(equation.discretise(start, times, **own), times, stepping)
    except TypeError as error:
        # JAX's error has this word if forward mode meets a solver that has a rule for reverse mode only.
        if differentiate != "reverse" or "custom_vjp" not in str(error):
            raise
        raise InputError(
            'jvp, jacfwd and second derivatives need differentiate="forward". Take a Hessian as jacfwd(jacfwd(f)).'
        ) from None


@bounded_jit
def _integrate(system: System[StateT], times: Values, stepping: Stepping) -> dict[str, jax.Array]:
    path = advance(system, times, stepping)
    message = (
        "The solve failed: the equation is ill-posed, diverges, or needs more than max_steps steps. "
        "Call solve with the same values to learn which."
    )
    results = observe(system, eqx.error_if(path.saved, ~path.finished, message))
    return {name: jnp.asarray(values) for name, values in results.items()}


def split_options(equation: object, options: Keywords, differentiate: str = "forward") -> tuple[Stepping, Keywords]:
    """The options of the time stepping, and those of the equation's `discretise`."""
    require_own_process()
    if not isinstance(equation, Equation):
        hint = "model.continuum() or model.mean_field()" if hasattr(equation, "mean_field") else "one of rw.equations"
        raise InputError(f"Expected an equation, not a {type(equation).__name__}. Pass {hint}.")
    signature = inspect.signature(equation.discretise).parameters.values()
    own = [option.name for option in signature if option.kind is option.KEYWORD_ONLY]
    for name in options:
        if name not in (*STEPPING_OPTIONS, *own):
            raise unknown("option", name, (*STEPPING_OPTIONS, *own))
    return Stepping.of(options, differentiate), {k: v for k, v in options.items() if k in own}


class Solution(NamedTuple, Generic[StateT]):
    """The states at the saved times, and the method that found them."""

    states: StateT
    warnings: list[str]
    method: str


def checked_solution(
    system: System[StateT], times: np.ndarray, stepping: Stepping, checked: np.ndarray | None = None
) -> Solution[StateT]:
    """The solution of an untraced system, which is `checked` at some of the times or all. A failure raises RunError."""
    method, path = _solved(system.for_stepping(), times, stepping)
    if not path.finished:
        raise _failure(system, times, path, stepping.using(method))
    rows = slice(len(times)) if checked is None or checked.all() else np.flatnonzero(checked)
    states = path.rows(rows)
    # An empty start says nothing of the units, so a solution that proves small is found again.
    if stepping.atol is None and not _largest(system.initial()) and 0 < (size := _largest(states)) < _SMALL:
        return checked_solution(system, times, dataclasses.replace(stepping, atol=_RELATIVE_ATOL * size), checked)
    return Solution(path.saved, system.check(*_with_start(system, times[rows], states)), method)


def compile_solver(system: System[StateT], times: np.ndarray, stepping: Stepping) -> None:
    """Compile the method that `checked_solution` tries first, by a solve that has no time to cover."""
    with jax.enable_x64(True):
        first = stepping.using("explicit") if stepping.method == "auto" else stepping
        advance(system.for_stepping(), np.zeros_like(times), first)


def _solved(system: System[StateT], times: np.ndarray, stepping: Stepping) -> tuple[str, Path[StateT]]:
    """The last method tried, and its path. With "auto", a short explicit trial shows whether the system is stiff.

    If the trial gives up only for its many steps, `automatic` solves again through `attempt`. It uses a method for
    stiff equations if the state reached is stiff. Otherwise it first tries the explicit method with all its steps.
    """

    def run(method: str, step_budget: float = math.inf) -> tuple[str, Path[StateT]]:
        return method, jax.device_get(advance(system, times, stepping.using(method), step_budget))

    if stepping.method != "auto":
        return run(stepping.method)
    method, path = run("explicit", STEP_BUDGET)

    # `automatic` also serves batches, with a flag for each solve. Here there is one, and it is always `wanted`.
    def attempt(chosen: str, wanted: Flags) -> Flags:
        nonlocal method, path
        method, path = run(chosen)
        return path.ran_out_of_steps(stepping)

    if not path.finished and may_be_too_slow(path.steps):
        # The last finite time is that at which the trial stopped.
        last = int(np.isfinite(path.times).sum()) - 1
        stiff = is_stiff(system, np.asarray(path.times[last]), path.rows(last), np.asarray(times[-1]))
        automatic(system, np.asarray(stiff), attempt)
    return method, path


def _largest(states: object) -> float:
    return float(max(np.abs(np.asarray(leaf)).max(initial=0) for leaf in jax.tree.leaves(states)))


def _with_start(system: System[StateT], times: np.ndarray, states: StateT) -> tuple[np.ndarray, StateT]:
    if len(times) and times[0] == 0:
        return times, states
    return np.append(0.0, times), jax.tree.map(lambda a, b: np.concatenate([[a], b]), system.initial(), states)


def _failure(system: System[StateT], times: np.ndarray, path: Path[StateT], stepping: Stepping) -> RunError:
    """The error for a solve that stopped early, unless the system's check raises a better one."""
    # A path has the saved times that were reached, then the time of stopping, and then infinities.
    reached = np.flatnonzero(np.isfinite(path.times))
    system.check(*_with_start(system, np.asarray(path.times)[reached], path.rows(reached)))
    stopped = f"The solve stopped at time {path.times[reached[-1]]:.6g} of {times[-1]:g}"
    first, size = _largest(system.initial()), _largest(path.rows(reached[-1]))
    # Close to a blow-up the steps shrink without end, and more of them would not help.
    if path.ran_out_of_steps(stepping) and size < _BLOWN_UP * (first or 1):
        other = f', use method="{stiff_method(system)}"' if stepping.method == "explicit" else ""
        return RunError(
            f"{stopped}, after {stepping.max_steps:,} steps of the {stepping.method} method. "
            f"Raise max_steps{other}, or loosen rtol or the grid."
        )
    return RunError(
        f"{stopped}, where the solution (of size {size:.3g}) diverges or its rate is not a number. "
        "Check the equation's terms and parameters, or solve to an earlier time."
    )


def _bytes_needed(system: System[StateT], times: int, variants: int) -> float:
    results = sum(
        math.prod(np.asarray(labels).size for labels in layout.coords.values()) for layout in system.layouts().values()
    )
    # The solver holds about three copies of each saved state, and a Dataset is made from one copy of the results.
    return 8.0 * times * (3 * unknowns(system) + 2 * variants * results)


def _require_room(system: System[StateT], times: int, variants: int) -> None:
    needed = _bytes_needed(system, times, variants)
    what = f"A sweep of {variants:,} solutions" if variants > 1 else "A solution"
    fewer = "Sweep fewer values, save" if variants > 1 else "Save"
    require_memory(needed, f"{what} at {times:,} times", f"{fewer} fewer times, or use a coarser grid.")


def _same_layouts(earlier: Mapping[str, Layout], layouts: Mapping[str, Layout]) -> Mapping[str, Layout]:
    for name, layout in earlier.items():
        for dim, coordinate in layout.coords.items():
            if not np.array_equal(np.asarray(coordinate), np.asarray(layouts[name].coords[dim])):
                raise InputError(f"The sweep changes the coordinate {dim}. Solve for each value separately.")
    return layouts


def _dataset(
    results: Sequence[Mapping[str, np.ndarray]],
    layouts: Mapping[str, Layout],
    times: np.ndarray,
    swept: dict[str, np.ndarray],
) -> "xr.Dataset":
    """The results of each point of a sweep as one Dataset. `swept` has the coordinate of each swept dimension."""
    import xarray as xr

    coords, variables = {**swept, "time": times}, {}
    for name, layout in layouts.items():
        values = np.stack([result[name] for result in results])
        values = values.reshape(*map(len, swept.values()), *values.shape[1:])
        variables[name] = ((*swept, "time", *layout.dims), values, {"long_name": layout.description or name})
        coords |= {dim: np.asarray(coordinate) for dim, coordinate in layout.coords.items()}
    return tidy(xr.Dataset(variables, coords))
