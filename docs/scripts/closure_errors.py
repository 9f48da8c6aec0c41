"""Map the errors of mean field and of the pair closure over birth and death rates.

Run `python docs/scripts/closure_errors.py`. It prints the numbers and writes docs/images/closure-errors.png.
"""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import rwjax as rw

BIRTHS = (0.05, 0.1, 0.2, 0.5, 1.0)
DEATHS_PER_BIRTH = (0.0, 0.25, 0.5, 0.75)
REALISATIONS = 64
LATTICE = rw.Lattice((100, 100), boundary="periodic")
START = rw.Uniform(density=0.05)


def errors(birth: float, death: float) -> list[float]:
    """The largest errors in density over time, of mean field and of the closure, and the largest standard error."""
    model = rw.LatticeModel(
        LATTICE, move=rw.Move(1.0), birth=rw.Birth(birth), death=rw.Death(death), clock="continuous"
    )
    times = np.linspace(0, 10 / (birth - death), 41)
    runs = rw.simulate(model, START, times, realisations=REALISATIONS, seed=0, observe=[rw.observe.Population()])
    gaps = [rw.solve(e, START, times).population - runs.population for e in (model.mean_field(), model.pair())]
    found = [float(abs(gap).max()) / LATTICE.sites for gap in (*gaps, runs.population_se)]
    print(f"birth {birth:g}, death {death:g}: mean field {found[0]:.4f}, pair {found[1]:.4f}, se {found[2]:.4f}")
    return found


def draw(table: np.ndarray) -> Figure:
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for k, (axes, title) in enumerate(zip(panels, ("Mean field", "Pair closure"), strict=True)):
        image = axes.imshow(table[..., k], origin="lower", aspect="auto", cmap="viridis", norm=LogNorm(0.001, 0.3))
        for (row, column), error in np.ndenumerate(table[..., k]):
            mark = "*" if error < 3 * table[row, column, 2] else ""
            colour = "black" if error > 0.025 else "white"
            axes.text(column, row, f"{error:.3f}{mark}", ha="center", va="center", color=colour)
        axes.set_xticks(range(len(BIRTHS)), [f"{birth:g}" for birth in BIRTHS])
        axes.set(title=title, xlabel="birth rate / movement rate")
    panels[0].set_yticks(range(len(DEATHS_PER_BIRTH)), [f"{ratio:g}" for ratio in DEATHS_PER_BIRTH])
    panels[0].set_ylabel("death rate / birth rate")
    figure.colorbar(image, ax=panels, label="largest error in density")
    figure.supxlabel("* within three standard errors of the ensemble", size="small")
    return figure


if __name__ == "__main__":
    table = np.array([[errors(birth, ratio * birth) for birth in BIRTHS] for ratio in DEATHS_PER_BIRTH])
    draw(table).savefig(Path(__file__).parents[1] / "images" / "closure-errors.png", dpi=110)
