"""How often the confidence intervals of a fit hold the truth in synthetic experiments, beside those of a plainer fit.

    python -m benchmarks.coverage [CASE ...] [--experiments 200] [--folder DIR]

With a folder, each fit is saved as it ends, and a later run goes on from there.
"""

import functools
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pandas as pd

import rwjax as rw
from rwjax.cli.figures import fig4
from rwjax.starts import StartLike

from . import intervals, neural
from .harness import Row

WELLS = 3


class Case(NamedTuple):
    """Three wells of `truth` are measured. Both fits begin from `guess`, the plain one with that `equation`."""

    truth: rw.LatticeModel | rw.PointModel
    start: StartLike
    times: list[float]
    quantity: str
    guess: dict[str, float]
    equation: str


_PLATE, _STRIP = rw.Lattice((40, 40), boundary="periodic"), rw.Lattice((40, 20), boundary=("reflecting", "periodic"))
CASES = {
    "growth": Case(
        rw.LatticeModel(_PLATE, move=rw.Move(1.0), birth=rw.Birth(0.2), death=rw.Death(0.05), clock="continuous"),
        rw.Uniform(density=0.05),
        [10, 20, 30, 45, 60, 80, 120],
        "population",
        {"birth.p": 0.3, "death.p": 0.03},
        "continuum",
    ),
    "scratch": Case(
        rw.LatticeModel(_STRIP, move=rw.Move(0.6, adhesion=0.5), birth=rw.Birth(0.004)),
        [rw.Block(x=(0, 9), density=0.7), rw.Block(x=(30, 39), density=0.7)],
        [30, 60, 120, 180],
        "profile",
        {"move.p": 0.4, "move.adhesion": 0.2, "birth.p": 0.006},
        "continuum",
    ),
    "clustered": Case(
        fig4.model(*fig4.CASES["short-range dispersal"]),
        rw.Uniform(count=20),
        [4, 8, 12, 16, 20, 30, 40, 50, 60],
        "population",
        {"birth.rate": 0.5, "death.competition.strength": 0.0007},
        "mean_field",
    ),
}


def experiment(case: Case, number: int) -> pd.DataFrame:
    observe = {"population": rw.observe.Population, "profile": rw.observe.Profile}[case.quantity](realisations=WELLS)
    runs = rw.simulate(case.truth, case.start, case.times, realisations=WELLS, seed=10**6 + number, observe=observe)
    return (
        runs[f"{case.quantity}_each"].to_dataframe("value").reset_index().rename(columns={"realisation": "replicate"})
    )


def fits(case: Case, number: int) -> list[dict[str, str | float]]:
    """A record for each parameter of each method."""
    data, guess, records = experiment(case, number), rw.with_parameters(case.truth, case.guess), []
    methods = {
        "ensemble": (guess, {"seed": number, "generator": "wyrand", "progress": False}),
        "equation": (getattr(guess, case.equation)(), {}),
    }
    for method, (subject, options) in methods.items():
        began = time.process_time()
        found = rw.fit(subject, data, list(case.guess), start=case.start, **options)
        table = found[["estimate", "se", "lower", "upper", "converged"]].to_dataframe().reset_index()
        table = table.assign(experiment=number, method=method, seconds=time.process_time() - began)
        table = table.assign(
            p_value=float(found.get("p_value", np.nan)), realisations=found.attrs.get("realisations", 0)
        )
        records += table.assign(warnings=found.attrs.get("warnings", "")).to_dict("records")
    return records


def gathered(name: str, experiments: int, folder: Path | None, one: Callable[[int], list[dict]]) -> pd.DataFrame:
    """The records of so many experiments, of which those that are saved in the folder are not repeated."""
    file = folder and folder / f"{name}.jsonl"
    done = [json.loads(line) for line in file.read_text().splitlines()] if file and file.exists() else []
    for number in range(len(done), experiments):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            done.append(one(number))
        if file:
            with file.open("a") as saved:
                saved.write(json.dumps(done[-1]) + "\n")
    return pd.DataFrame([record for records in done[:experiments] for record in records])


def judged(rows: pd.DataFrame) -> pd.DataFrame:
    """By method and parameter: how the intervals and the estimates fare against the column `truth`."""
    held = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    groups = rows.assign(error=rows["estimate"] - rows["truth"], held=held).groupby(["method", "parameter"], sort=False)
    table = pd.DataFrame({"experiments": groups.size(), "held %": 100 * groups["held"].mean()})
    table["bias/se"] = groups["error"].mean() / groups["se"].median()
    table["se/spread"] = groups["se"].median() / groups["error"].std()
    return table


def study(name: str, experiments: int, folder: Path | None = None) -> pd.DataFrame:
    """The table of `judged` and, for a fit by ensembles, how the predicted standard errors fare."""
    if name in intervals.TRIALS:
        return judged(gathered(name, experiments, folder, functools.partial(intervals.records, name)))
    if name in neural.CASES:
        return judged(gathered(name, experiments, folder, functools.partial(neural.records, name)))
    case = CASES[name]
    rows = gathered(name, experiments, folder, functools.partial(fits, case))
    table = judged(rows.assign(truth=rows["parameter"].map(rw.parameters(case.truth))))
    groups = rows.assign(rejected=rows["p_value"] < 0.01).groupby(["method", "parameter"], sort=False)
    settings = {"quantity": case.quantity, "replicates": WELLS, "generator": "wyrand", "progress": False}
    planned = rw.design(case.truth, case.start, case.times, list(case.guess), **settings)["se"].to_series()
    table["design/spread"] = pd.concat({"ensemble": planned}, names=["method"]) / groups["estimate"].std()
    table["converged %"], table["rejected %"] = 100 * groups["converged"].mean(), 100 * groups["rejected"].mean()
    return table.assign(realisations=groups["realisations"].median())


def run(quick: bool) -> list[Row]:
    rows = []
    for name, case in CASES.items():
        table, peer = study(name, 2 if quick else 200), f"Its {case.equation.replace('_', ' ')}"
        for parameter in case.guess:
            ours, theirs = table.loc["ensemble", parameter], table.loc["equation", parameter]
            rows.append(
                Row(f"{name}, {parameter}: intervals that hold", ours["held %"], "%", peer, theirs["held %"] or None)
            )
            rows.append(Row("Size of the bias", abs(ours["bias/se"]), "se", peer, abs(theirs["bias/se"])))
            rows.append(Row("The se that design expects, over the spread", ours["design/spread"], ""))
    for name in intervals.TRIALS:
        table = study(name, 2 if quick else 200)["held %"]
        for parameter, held in table["allowed for"].items():
            plain = table.get(("plain", parameter))
            rows.append(
                Row(
                    f"{name}, {parameter}: intervals that hold",
                    held,
                    "%",
                    "A plain fit" if plain else "",
                    plain or None,
                )
            )
    for name in ["neural"] if quick else neural.CASES:
        for parameter, held in study(name, 2 if quick else 200)["held %"]["neural"].items():
            rows.append(Row(f"{name}, {parameter}: intervals that hold", held, "%"))
    return rows


@click.command()
@click.argument("cases", nargs=-1, type=click.Choice([*CASES, *intervals.TRIALS, *neural.CASES]))
@click.option("--experiments", type=click.IntRange(2), default=200, show_default=True)
@click.option("--folder", type=click.Path(file_okay=False, path_type=Path), help="Where fits are saved as they end.")
def main(cases: tuple[str, ...], experiments: int, folder: Path | None) -> None:
    """Print the table of each case. By default every case runs."""
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    for name in cases or (*CASES, *intervals.TRIALS, *neural.CASES):
        click.echo(f"\n{name}\n{study(name, experiments, folder).round(2).to_string(na_rep='')}")


if __name__ == "__main__":
    main()
