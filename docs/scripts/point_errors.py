"""Measure the errors of the equations off the lattice, and write their tables into docs/approximations.md.

Run `python docs/scripts/point_errors.py`, or name some of the tables after it. With `--keep FOLDER`, each ensemble is
stored there and used again.
"""

import argparse
import re
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import rwjax as rw
from rwjax.points import Birth, Death, Gaussian, Interaction

PAGE = Path(__file__).parents[1] / "approximations.md"
# The widths of dispersal and of competition in the review's Figure 4.
FIGURE_4 = {"Long ranges": (0.15, 0.15), "Short competition": (0.15, 0.015), "Short dispersal": (0.015, 0.15)}

Rows = Iterator[Sequence[str]]
Simulate = Callable[..., xr.Dataset]


def logistic(domain: rw.Domain, dispersal: float, competition: float, strength: float = 0.001) -> rw.PointModel:
    death = Death(0.2, competition=Interaction(strength, Gaussian(competition)))
    return rw.PointModel(domain, birth=Birth(0.4, Gaussian(dispersal)), death=death)


def torus(side: float, ndim: int = 2) -> rw.Domain:
    return rw.Domain(*[(0, side)] * ndim, boundary="periodic")


def solved(equation: Any, start: Any, times: Any, **options: Any) -> xr.Dataset:
    began = time.process_time()
    result = rw.solve(equation, start, times, **options)
    print(f"{time.process_time() - began:6.1f} CPU s: {str(equation)[:90]}", flush=True)
    return result


def largest(values: Any) -> float:
    return float(np.abs(values).max())


def fronts(simulate: Simulate) -> Rows:
    yield "Domain", "Peak density", "`mean_field()`", "`pair()`", "Largest standard error"
    channel = rw.Domain(x=(0, 3), y=(0, 1), boundary=["reflecting", "periodic"])
    for name, domain, capacity, runs in (("4", rw.Domain(x=(0, 4)), 40, 16384), ("3 × 1", channel, 200, 4096)):
        model, times = logistic(domain, 0.06, 0.02, 0.2 / capacity), [10, 20, 40, 60]
        start = rw.Block(x=(0, 0.48), density=capacity)
        truth = simulate(f"front-{domain.ndim}", model, start, times, runs, observe=rw.observe.Profile())
        gaps = [solved(e, start, times).profile - truth.profile for e in (model.mean_field(), model.pair())]
        yield name, *(f"{largest(values):.1f}" for values in (truth.profile, *gaps, truth.profile_se))


def flat_starts(simulate: Simulate) -> Rows:
    yield "Case", "Side of the torus", "Population", "g(r)"
    times, r = [5, 10, 20, 50, 100], np.linspace(0, 0.3, 31)
    for (name, widths), side in zip(FIGURE_4.items(), (2, 1.5, 1.5), strict=True):
        closure = logistic(torus(side), *widths).pair()
        starts = rw.Uniform(density=20), rw.Block(x=(0, side), density=20)
        unbounded, along = (solved(closure, start, times, distances=r) for start in starts)
        gaps = (largest(along[key] / unbounded[key] - 1) for key in ("population", "pair_correlation"))
        yield name, f"{side:g}", *(f"{gap:.2%}" for gap in gaps)


TABLES = {table.__name__: table for table in (fronts, flat_starts)}


def write(name: str, rows: Rows) -> None:
    """Replace the table that follows the comment with this name."""
    head, *body = ("| " + " | ".join(row) + " |\n" for row in rows)
    table = head + "|---" * (head.count(" | ") + 1) + "|\n" + "".join(body)
    print(table, flush=True)
    text, found = re.subn(rf"(<!-- {name} -->\n\n)(\|.*\n)*", lambda m: m[1] + table, PAGE.read_text(encoding="utf-8"))
    if not found:
        raise SystemExit(f"{PAGE} has no comment <!-- {name} --> to put the table after.")
    PAGE.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    if unknown := set(given.tables) - set(TABLES):
        parser.error(f"There is no table {', '.join(unknown)}. Choose from {', '.join(TABLES)}.")

    def simulate(name: str, model: Any, start: Any, times: Any, realisations: int, **options: Any) -> xr.Dataset:
        path = given.keep and given.keep / f"{name}-{realisations}.nc"
        if path and path.exists():
            return xr.load_dataset(path)
        result = rw.simulate(model, start, times, realisations=realisations, seed=0, **options)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            result.to_netcdf(path)
        return result

    for name in given.tables or TABLES:
        write(name, TABLES[name](simulate))


if __name__ == "__main__":
    main()
