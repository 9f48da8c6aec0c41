"""`solve`, which checks and labels a solution, and `integrate`, the pure function beneath it."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from ..core import sweep as sweeps
from ..core.errors import InputError, RunError, unknown
from ..core.functions import as_of_now
from ..core.layout import tidy
from ..core.memory import require_memory
from ..core.parameters import is_traced, parameters
from ..core.times import saved_times
from .equation import Equation, System
from .steppers import SETTLING_STEPS
from .stepping import PATIENCE, Path, Stepping, advance, is_stiff, observe, stiff_method, unknowns

if TYPE_CHECKING:
    import xarray as xr

_STEPPING_OPTIONS = ("method", "rtol", "atol", "max_steps", "breaks")


def solve(
    equation: Equation, start: Any, times: Any, *, sweep: Mapping[str, Any] | None = None, **options: Any
) -> "xr.Dataset":
    """Solve an equation from `start` at time 0, in float64, and return its results at `times`.

    `sweep` maps names of parameters to lists of values, and adds a dimension for each. The options are
    `method` ("auto", "explicit", "stabilised" or "implicit"), `rtol`, `atol`, `max_steps`, `breaks` (times at
    which a step must end, beside the jumps that are found in the terms), and the equation's own: for a PDE, `cells`
    and `refine`. Doubts about the solution are issued as warnings, and kept in `attrs["warnings"]`.
    """
    stepping, options = split_options(equation, options)
    times = saved_times(times)
    if is_traced((equation, start)):
        raise InputError("solve returns a Dataset, so it cannot run under jit, vmap or grad. Use integrate there.")
    with jax.enable_x64(True):
        variants = sweeps.variants(equation, sweep)
        options = equation.plan(start, times, variants, options)
        results, notes, layouts = [], [], None
        for variant in variants:
            system = variant.discretise(start, times, **options)
            if layouts is None:
                _require_room(system, len(times), len(variants))
            layouts = _same_layouts(layouts, system.layouts())
            sweeps.check_names(sweep, layouts)
            try:
                states, doubts, _ = checked_solution(system, times, stepping)
            except RunError as error:
                at = ", ".join(f"{name} = {parameters(variant)[name]:g}" for name in sweep or ())
                raise RunError(f"At {at} of the sweep: {error}" if at else str(error)) from None
            results.append(jax.device_get(observe(system, states)))
            notes += doubts
    swept = {name: np.asarray(values, float) for name, values in (sweep or {}).items()}
    dataset = _dataset(results, layouts, times, swept)
    dataset.attrs["equation"] = str(equation)
    if notes := list(dict.fromkeys(notes)):
        dataset.attrs["warnings"] = "\n".join(notes)
        warnings.warn(dataset.attrs["warnings"], stacklevel=2)
    return dataset


def integrate(
    equation: Equation, start: Any, times: Any, *, differentiate: str = "reverse", **options: Any
) -> dict[str, jax.Array]:
    """The results of `solve` as arrays (time, species, ...), for use under `jit`, `vmap` and `grad`.

    Parameters of the equation and the start may be traced; `times` may not. It computes in JAX's current
    precision. `differentiate` is "reverse" for `grad`, or "forward" for `jvp` and `jacfwd`.
    """
    stepping, options = split_options(equation, options, differentiate)
    if is_traced(times):
        raise InputError("times cannot be traced. Pass them as a list or a NumPy array, from outside the jit.")
    times, equation = saved_times(times), as_of_now(equation)
    if not is_traced((equation, start)):
        with jax.ensure_compile_time_eval():
            options = equation.plan(start, times, [equation], options)
    system = equation.discretise(start, times, **options)
    try:
        return _integrate(system, times, stepping)
    except TypeError as error:
        if differentiate != "reverse" or "custom_vjp" not in str(error):
            raise
        raise InputError(
            'jvp, jacfwd and second derivatives need differentiate="forward". Take a Hessian as jacfwd(jacfwd(f)).'
        ) from None


@eqx.filter_jit
def _integrate(system: System, times: Any, stepping: Stepping) -> dict[str, jax.Array]:
    path = advance(system, times, stepping)
    message = (
        "The solve failed: the equation is ill-posed, diverges, or needs more than max_steps steps. "
        "Call solve with the same values to learn which."
    )
    return observe(system, eqx.error_if(path.saved, ~path.finished, message))


def split_options(
    equation: Equation, options: Mapping[str, Any], differentiate: str = "forward"
) -> tuple[Stepping, dict[str, Any]]:
    """The options of the time stepping, and those of the equation's `discretise`."""
    if not isinstance(equation, Equation):
        hint = "model.continuum() or model.mean_field()" if hasattr(equation, "mean_field") else "one of rw.equations"
        raise InputError(f"Expected an equation, not a {type(equation).__name__}. Pass {hint}.")
    signature = inspect.signature(equation.discretise).parameters.values()
    own = [option.name for option in signature if option.kind is option.KEYWORD_ONLY]
    for name in options:
        if name not in (*_STEPPING_OPTIONS, *own):
            raise unknown("option", name, (*_STEPPING_OPTIONS, *own))
    stepping = {name: value for name, value in options.items() if name in _STEPPING_OPTIONS}
    return Stepping(**stepping, differentiate=differentiate), {k: v for k, v in options.items() if k in own}


def checked_solution(system: System, times: np.ndarray, stepping: Stepping) -> tuple[Any, list[str], str]:
    """The states of an untraced system, the doubts about them, and the method used. A failure raises RunError."""

    def attempt(method: str, patience: float = math.inf) -> tuple[Path, str]:
        return jax.device_get(advance(system, times, stepping.using(method), patience)), method

    path, method = attempt("explicit", PATIENCE) if stepping.method == "auto" else attempt(stepping.method)
    if stepping.method == "auto" and not path.finished and path.steps > SETTLING_STEPS:
        last = np.isfinite(path.times).sum() - 1
        stiff = is_stiff(system, np.asarray(path.times[last]), path.rows(last), np.asarray(times[-1]))
        if not stiff:
            path, method = attempt("explicit")
        # Stiffness can also set in later, and then the explicit method runs out of steps.
        if stiff or (not path.finished and path.steps >= stepping.max_steps):
            path, method = attempt(stiff_method(system))
    if not path.finished:
        raise _failure(system, times, path, stepping.using(method))
    # An empty start says nothing of the units, so a solution that proves small is found again.
    if stepping.atol is None and not _largest(system.initial()) and 0 < (size := _largest(path.saved)) < 1e-4:
        return checked_solution(system, times, dataclasses.replace(stepping, atol=1e-10 * size))
    return path.saved, system.check(*_with_start(system, times, path.saved)), method


def _largest(states: object) -> float:
    return float(max(np.abs(np.asarray(leaf)).max(initial=0) for leaf in jax.tree.leaves(states)))


def _with_start(system: System, times: np.ndarray, states: Any) -> tuple[np.ndarray, Any]:
    if len(times) and times[0] == 0:
        return times, states
    return np.append(0.0, times), jax.tree.map(lambda a, b: np.concatenate([[a], b]), system.initial(), states)


def _failure(system: System, times: np.ndarray, path: Path, stepping: Stepping) -> RunError:
    """The error for a solve that stopped early, unless the system's check raises a better one."""
    reached = np.flatnonzero(np.isfinite(path.times))
    system.check(*_with_start(system, path.times[reached], path.rows(reached)))
    stopped = f"The solve stopped at time {path.times[reached[-1]]:.6g} of {times[-1]:g}"
    first, size = _largest(system.initial()), _largest(path.rows(reached[-1]))
    # Close to a blow-up the steps shrink without end, and more of them would not help.
    if path.steps >= stepping.max_steps and size < 1e9 * (first or 1):
        other = f', use method="{stiff_method(system)}"' if stepping.method == "explicit" else ""
        return RunError(
            f"{stopped}, after {stepping.max_steps:,} steps of the {stepping.method} method. "
            f"Raise max_steps{other}, or loosen rtol or the grid."
        )
    return RunError(
        f"{stopped}, where the solution (of size {size:.3g}) diverges or its rate is not a number. "
        "Check the equation's terms and parameters, or solve to an earlier time."
    )


def _require_room(system: System, times: int, variants: int) -> None:
    results = sum(math.prod(map(len, layout.coords.values())) for layout in system.layouts().values())
    needed = 8.0 * times * (3 * unknowns(system) + 2 * variants * results)
    require_memory(needed, f"A solution at {times:,} times", "Save fewer times, or use a coarser grid.")


def _same_layouts(earlier: Any, layouts: Any) -> Any:
    for name, layout in (earlier or {}).items():
        for dim, coordinate in layout.coords.items():
            if not np.array_equal(coordinate, layouts[name].coords[dim]):
                raise InputError(f"The sweep changes the coordinate {dim}. Solve for each value separately.")
    return layouts


def _dataset(results: list[Any], layouts: Any, times: np.ndarray, swept: dict[str, np.ndarray]) -> "xr.Dataset":
    import xarray as xr

    coords, variables = {**swept, "time": times}, {}
    for name, layout in layouts.items():
        values = np.stack([result[name] for result in results])
        values = values.reshape(*map(len, swept.values()), *values.shape[1:])
        variables[name] = ((*swept, "time", *layout.dims), values, {"long_name": layout.description or name})
        coords |= {dim: np.asarray(coordinate) for dim, coordinate in layout.coords.items()}
    return tidy(xr.Dataset(variables, coords))
