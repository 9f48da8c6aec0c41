"""A scratch assay fitted by Fisher-KPP, with both profiles, beside SciPy on the same grid.

Set RWJAX_JIN_DATA to CellDensity_20.csv of Jin et al. (see docs/fitting.md) to time their data. Otherwise the
data are synthetic, of the same design.
"""

import compileall
import os
import tempfile

import numpy as np
import pandas as pd

import rwjax as rw

from .harness import Row, in_fresh_process, race
from .peers import scipy_fit

LENGTH, CAPACITY, CELLS = 1900.0, 121.55, 152
GUESS = {"diffusivity": 500.0, "growth_rate": 0.03}
EQUATION = rw.equations.FisherKPP(rw.Domain((0, LENGTH)), capacity=CAPACITY, **GUESS)
_READ = "import sys, pandas; data = pandas.read_csv(sys.argv[1])"
# Each imports only what its own fit needs.
_SCRIPTS = (
    f"{_READ}; import rwjax as rw; "
    f"equation = rw.equations.FisherKPP(rw.Domain((0, {LENGTH})), capacity={CAPACITY}, **{GUESS}); "
    f"rw.fit(equation, data, {[*GUESS]}, cells={CELLS})",
    f"{_READ}; from benchmarks.peers.scipy_fit import fit; fit(data, *{LENGTH, CAPACITY, [*GUESS.values()], CELLS})",
)


def scratch_assay() -> tuple[str, pd.DataFrame]:
    if path := os.environ.get("RWJAX_JIN_DATA"):
        counts = ["Num_Cells1", "Num_Cells2", "Num_Cells3"]
        return "Jin", rw.read_measurements(path, time="Time", x="Position", value=counts, replicates="mean")
    truth = rw.with_parameters(EQUATION, {"diffusivity": 1000, "growth_rate": 0.06})
    start = [rw.Block(x=(0, 700), density=85), rw.Block(x=(1200, LENGTH), density=85)]
    counts = rw.solve(truth, start, [0, 12, 24, 36, 48], cells=38, refine=4).profile
    noisy = abs(counts + np.random.default_rng(0).normal(0, 9, counts.shape))
    return "Synthetic", noisy.to_dataframe("value").reset_index()


def ours(data: pd.DataFrame, **options: float) -> np.ndarray:
    result = rw.fit(EQUATION, data, list(GUESS), **options)
    return result[["estimate", "lower", "upper"]].to_dataframe().to_numpy()


def run(quick: bool) -> list[Row]:
    name, data = scratch_assay()
    guess = np.array(list(GUESS.values()))
    timed = race(
        {
            "default": lambda: ours(data),
            "fixed": lambda: ours(data, cells=CELLS),
            "scipy": lambda: scipy_fit.fit(data, LENGTH, CAPACITY, guess, CELLS).table,
        },
        repeats=1 if quick else 7,
    )
    finest = scipy_fit.fit(data, LENGTH, CAPACITY, guess, 4 * CELLS, rtol=1e-8).table
    errors = {job: 100 * float(np.abs(found.result / finest - 1).max()) for job, found in timed.items()}
    if max(errors.values()) > 1:
        raise SystemExit(f"The fits differ from one on a finer grid by over 1%: {errors}")
    peer, theirs = "SciPy, banded LSODA", 1e3 * timed["scipy"].seconds
    rows = [
        Row(f"{name} fit with both profiles, warm", 1e3 * timed["fixed"].seconds, "ms", peer, theirs),
        Row("The same, with the check on a finer grid", 1e3 * timed["default"].seconds, "ms", peer, theirs),
        Row("The first call, with compiling", timed["default"].first, "s", peer, timed["scipy"].first),
        Row("Largest error of an estimate or a limit", errors["fixed"], "%", peer, errors["scipy"]),
    ]
    if not quick:
        compileall.compile_dir(rw.__path__[0], quiet=2)  # As pip has done for SciPy.
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := f"{folder}/data.csv", index=False)
            own, other = (min(in_fresh_process(["-c", code, path])[0] for _ in range(2)) for code in _SCRIPTS)
        rows.append(Row("One fit in a fresh process, with imports and compiling", own, "s", peer, other))
    return rows
