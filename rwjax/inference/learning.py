"""`learn_equation`: the sparsest polynomial equation that explains some densities, by regression in weak form.

Multiplying ∂u/∂t = ∂/∂x (D(u) ∂u/∂x − f(u)) + R(u) by a smooth bump and integrating over x and a span of time moves
every derivative off the noisy data. Each bump and span gives one linear equation in the coefficients. The same
regression gives `smoothing.py` its first guess of smooth terms.
"""

import itertools
import operator
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from ..continuum.equation import Equation
from ..continuum.polynomial import PolynomialODE, PolynomialPDE
from ..continuum.smooth import SIZE, SmoothODE, SmoothPDE
from ..core.domain import Domain
from ..core.errors import InputError, choice, whole_number
from ..core.parameters import as_leaf
from .data import observations, with_constants
from .smoothing import Guess, coefficients_of, trained
from .statement import Names, Statement, Table

# The lowest power of u in each kind of term.
_LOWEST = {"diffusivity": 0, "flux": 1, "reaction": 1}
# Bumps span these shares of the data's range in x.
_WIDTHS = (1 / 2, 1 / 3, 1 / 5)
_FEWEST_PLACES, _FEWEST_TIMES = 12, 4
# A term is kept if it takes this share off the squared error.
_GAIN = 0.5


def learn_equation(
    data: Table,
    *,
    terms: Sequence[str] = ("diffusivity", "reaction"),
    degree: int = 3,
    tolerance: float = 0.02,
    domain: Domain | None = None,
    scale: float | None = None,
    quantity: str | None = None,
    smooth: bool = False,
    start: object = None,
    noise: str | None = None,
    correlated: Names | None = None,
) -> Equation:
    """The equation that explains some profiles or populations, with the fewest polynomial terms or with smooth ones.

        ∂u/∂t = ∂/∂x (D(u) ∂u/∂x − f(u)) + R(u)

    Populations, which have no x, give du/dt = R(u). Polynomials are found by regression in weak form, without a solve,
    and a term is kept only if it halves the squared error. Smooth terms are splines of u, which are trained through
    the solver and come with bands.

    Args:
        data: One species' profiles or populations, as for [`fit`][rwjax.fit], at 4 or more times and, along x, 12 or
            more places. Replicates are averaged, and experiments share the equation. Times must be close enough for a
            spline to follow the densities between them.
        terms: Which of "diffusivity" (D), "flux" (f) and "reaction" (R) may appear.
        degree: The highest power of u in f and R, from 1 to 4. In D it is one less. Not for smooth terms.
        tolerance: An error that is not worth another term, as a share of the change in the data. Not for smooth terms.
        domain: That of the result. By default it spans the data, and reflects.
        scale: The data are `scale` × u. By default it is 1.
        quantity: The variable of a Dataset to learn from. By default its profile, if it has one.
        smooth: Whether the terms are any smooth functions with D > 0 and f(0) = R(0) = 0, in place of polynomials.
        start: For smooth terms, the state at time 0, as for `fit`. By default the earliest data give it, and the bands
            allow for their noise.
        noise: For smooth terms, the errors of measurement, as for `fit`. By default they are Gaussian.
        correlated: For smooth terms, "time", "x" or "both", if the errors are alike along those.

    Returns:
        An equation for [`solve`][rwjax.solve] and `fit`, in the data's units. Its parameters are the coefficients
            that are kept: "diffusivity_0" multiplies u⁰ in D, "flux_1" u in f, and "reaction_2" u² in R. With smooth
            terms they are those of the splines, and the method `bands(u, level=0.95)` gives a Dataset by `u` with
            diffusivity, flux and reaction, each also with _lower and _upper.

    Examples:
        >>> import pandas as pd
        >>> time = np.arange(13.0)
        >>> data = pd.DataFrame({"time": time, "value": 1 / (1 + 19 * np.exp(-0.5 * time))})
        >>> {name: round(value, 2) for name, value in rw.parameters(rw.learn_equation(data)).items()}
        {'reaction_1': 0.5, 'reaction_2': -0.5}
    """
    kinds = [choice("term", kind, _LOWEST) for kind in ([terms] if isinstance(terms, str) else terms)]
    degree = whole_number("degree", degree, 1, 4)
    if isinstance(tolerance, bool) or not isinstance(tolerance, int | float) or not 0 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 0 and below 1, such as 0.02, not {tolerance!r}.")
    _require_one_kind(smooth, (degree, tolerance) != (3, 0.02), start=start, noise=noise, correlated=correlated)
    # A row for each measured value, with the columns time, value and scale, and any such as x and experiment.
    rows, _quantity = observations(data, quantity)
    frame = with_constants(rows, scale=scale)
    for name in ("species", "y", "z"):
        if name in frame and frame[name].nunique() > 1:
            raise InputError(f"An equation is learned for one species along x. Select or average over {name}.")
    spatial = "x" in frame
    # Each candidate term, as its kind and its power of u.
    library = [(kind, _LOWEST[kind] + k) for kind in _LOWEST if kind in kinds for k in range(degree)]
    if not (library := [term for term in library if spatial or term[0] == "reaction"]):
        raise InputError('terms must name something to learn. Without x, that can only be "reaction".')
    if smooth:
        # The regression gives first guesses of splines over u from 0 to `top`. `trained` fits them through the solver.
        guesses = _guesses(frame, list(dict.fromkeys(kind for kind, _ in library)))
        first = coefficients_of(list(guesses), np.concatenate([guess.coefficients for guess in guesses.values()]))
        top = as_leaf(_top(frame))
        # `trained` fills in what is left empty here: the bands (None), and the names of the free parameters.
        guess = SmoothPDE(first, top, None, domain or _span(frame)) if spatial else SmoothODE(first, top, None)
        statement = Statement(data, (), start, noise, scale=scale, quantity=quantity, correlated=correlated)
        places = frame["x"].nunique() if spatial else 0
        return trained(guess, guesses, statement, places)
    features, changes = _regression(frame, library)
    found = {library[k]: value for k, value in _sparsest(features, changes, tolerance).items()}
    return PolynomialPDE.of(found, domain or _span(frame)) if spatial else PolynomialODE.of(found)


def _require_one_kind(smooth: object, has_polynomial_options: bool, **of_smooth: object) -> None:
    if not isinstance(smooth, bool):
        raise InputError(f"smooth must be True or False, not {smooth!r}.")
    if smooth and has_polynomial_options:
        raise InputError("degree and tolerance are for polynomial terms. Remove them, or smooth.")
    for name, value in of_smooth.items():
        if value is not None and not smooth:
            raise InputError(f"{name} is for smooth terms. Remove it, or add smooth=True.")


def _span(frame: pd.DataFrame) -> Domain:
    x = np.unique(frame["x"])
    return Domain((1.5 * x[0] - 0.5 * x[1], 1.5 * x[-1] - 0.5 * x[-2]))


def _top(frame: pd.DataFrame) -> float:
    """The greatest density, as a mean over any replicates."""
    places = [frame[name] for name in ("experiment", "time", "x") if name in frame]
    if not (top := float((frame["value"] / frame["scale"]).groupby(places, observed=True).mean().max())) > 0:
        raise InputError("Smooth terms are functions of a density, but no value is above 0.")
    return top


def _regression(frame: pd.DataFrame, library: Sequence[tuple[str, int]]) -> tuple[np.ndarray, np.ndarray]:
    """The weak forms of all experiments, one below the other. `library` has each term's kind and its power of u."""
    experiments = [rows for _, rows in frame.groupby("experiment")] if "experiment" in frame else [frame]
    features, changes = map(
        np.concatenate, zip(*(_weak_form(_gridded(rows), library) for rows in experiments), strict=True)
    )
    if not np.linalg.norm(changes):
        raise InputError("The data do not change in time, so there is no equation to learn.")
    return features, changes


def _guesses(frame: pd.DataFrame, kinds: Sequence[str]) -> dict[str, Guess]:
    """For each kind of term, the spline of a constant diffusivity, a constant velocity or logistic growth.

    The weak form gives their values. The splines are log D, f / u and R / u, each with `SIZE` coefficients. A `Guess`
    has those, and the change of them that counts as large.
    """
    library = [(kind, _LOWEST[kind]) for kind in kinds] + [("reaction", 2)] * ("reaction" in kinds)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The training itself skips any gaps.
        features, changes = _regression(frame, library)
    norms = np.maximum(np.linalg.norm(features, axis=0), 1e-300)
    found = dict(zip(library, np.linalg.lstsq(features / norms, changes)[0] / norms, strict=True))
    duration, guesses = float(np.ptp(frame["time"])), {}
    if "diffusivity" in kinds:
        # Noise can make the regression's negative. This one spreads agents over about one gap between places.
        least = np.diff(np.unique(frame["x"])).min() ** 2 / duration / 2
        guesses["diffusivity"] = Guess(np.full(SIZE, np.log(max(found["diffusivity", 0], least))), 1.0)
    if "flux" in kinds:
        guesses["flux"] = Guess(np.full(SIZE, found["flux", 1]), np.ptp(frame["x"]) / duration / 4)
    if "reaction" in kinds:
        # A spline is straight if each coefficient is the line's value at its knot. The knots are evenly spaced, with
        # the second at u = 0 and the last but one at the greatest density.
        growth = found["reaction", 1] + found["reaction", 2] * _top(frame) * (np.arange(SIZE) - 1) / (SIZE - 3)
        guesses["reaction"] = Guess(growth, max(np.abs(growth).max(), 1 / duration))
    return guesses


class _Densities(NamedTuple):
    """`u` is by time and place."""

    times: np.ndarray
    x: np.ndarray
    u: np.ndarray


def _gridded(rows: pd.DataFrame) -> _Densities:
    """The mean density at each time and place of one experiment. Gaps are filled along x, with a warning."""
    spatial = "x" in rows
    rows = rows.assign(u=rows["value"] / rows["scale"], x=rows["x"] if spatial else 0.0)
    table = rows.pivot_table("u", "time", "x")
    if gaps := int(table.isna().to_numpy().sum()):
        warnings.warn(
            f"{gaps:,} of the {table.size:,} values by time and x are missing, and are filled in along x. Check the "
            "learned equation with fit, which skips them.",
            stacklevel=1,
        )
    table = table.interpolate("index", axis=1, limit_direction="both")
    if len(table) < _FEWEST_TIMES or (spatial and table.shape[1] < _FEWEST_PLACES):
        raise InputError(
            f"Learning an equation needs {_FEWEST_TIMES} or more times and, along x, {_FEWEST_PLACES} or more places. "
            f"An experiment has {len(table)} and {table.shape[1]}."
        )
    return _Densities(table.index.to_numpy(), table.columns.to_numpy(float), table.to_numpy())


def _bumps(x: np.ndarray) -> dict[str, np.ndarray]:
    """Weights (place, bump) that integrate against each bump, its slope and its curvature.

    They are differences of the bump's values, so that summing by parts is exact on any spacing.
    """
    if len(x) == 1:
        return {"reaction": np.ones((1, 1))}
    columns = []
    for share in _WIDTHS:
        # A bump is (1 − s²)⁴ over at least six gaps between places, and the bumps of one width overlap about sixfold.
        half = max(share * np.ptp(x[1:-1]) / 2, 3 * np.median(np.diff(x)))
        centres = np.linspace(x[1] + half, x[-2] - half, int(6 / share))
        columns.append(np.maximum(1 - ((x[:, None] - centres[None]) / half) ** 2, 0) ** 4 / np.sqrt(half))
    bumps = np.hstack(columns)
    slopes = np.pad(np.diff(bumps, axis=0) / np.diff(x)[:, None], ((1, 1), (0, 0)))
    sizes = np.gradient(x)[:, None]
    return {"reaction": bumps * sizes, "flux": np.gradient(bumps, axis=0), "diffusivity": np.diff(slopes, axis=0)}


def _weak_form(densities: _Densities, library: Sequence[tuple[str, int]]) -> tuple[np.ndarray, np.ndarray]:
    """For each bump and span of time: what each term contributes with a coefficient of 1, and the change in u."""
    times, u, bumps = densities.times, densities.u, _bumps(densities.x)
    # D(u) ∂u/∂x is the slope of the integral of D.
    rates = [(u ** (k + 1) / (k + 1) if kind == "diffusivity" else u**k) @ bumps[kind] for kind, k in library]
    totals = CubicSpline(times, np.stack(rates, axis=-1)).antiderivative()(times)
    # Each span is a fifth of the times, which is long enough for the change to stand out from the noise.
    amounts, span = u @ bumps["reaction"], max(1, len(times) // 5)
    return (totals[span:] - totals[:-span]).reshape(-1, len(library)), (amounts[span:] - amounts[:-span]).ravel()


def _sparsest(features: np.ndarray, changes: np.ndarray, tolerance: float) -> dict[int, float]:
    """The coefficients of the best subset of columns, out of all subsets, when each must earn its place.

    It regresses `changes` on `features`, by (equation, term), and gives each coefficient by the number of its column.
    The best subset has the least (relative squared error + tolerance²) × 2^(its size).
    """
    size = np.linalg.norm(changes)
    norms = np.maximum(np.linalg.norm(features, axis=0), 1e-300)
    # After a QR decomposition each subset is a small square problem, beside an error that no term can explain.
    basis, square = np.linalg.qr(features / norms)
    aim = basis.T @ changes / size
    scored: list[tuple[float, dict[int, float]]] = []
    for count in range(1, min(len(norms), len(changes) - 1) + 1):
        for subset in map(list, itertools.combinations(range(len(norms)), count)):
            solution = np.linalg.lstsq(square[:, subset], aim)[0]
            error = max(1 - aim @ aim, 0) + np.sum((square[:, subset] @ solution - aim) ** 2)
            cost = (error + tolerance**2 + 1e-14) / (1 - _GAIN) ** count
            scored.append((cost, dict(zip(subset, (solution * size / norms[subset]).tolist(), strict=True))))
    _, coefficients = min(scored, key=operator.itemgetter(0))
    return coefficients
