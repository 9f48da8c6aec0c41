"""A move of a slider in `rw.plot.explore`, beside the calls that one would otherwise make for the same pictures."""

import io
import itertools

import rwjax as rw

from .harness import Row, race


def run(quick: bool) -> list[Row]:
    lattice = rw.Lattice((201, 51), origin=(-100, 0), boundary=("reflecting", "periodic"))
    model, start = rw.LatticeModel(lattice, move=rw.Move(1.0, bias=(0.5, 0.0))), rw.Block(x=(-10, 10))
    times, observe = [0, 20 if quick else 200], [*model.default_observables(), rw.observe.Snapshots()]
    slider = rw.plot.explore(model, start, times, ["move.bias.x"]).children[0]
    biases = itertools.cycle([0.3, 0.4, 0.6])

    def moved() -> None:
        slider.value = next(biases)

    def by_hand() -> None:
        changed = rw.with_parameters(model, {"move.bias.x": next(biases)})
        runs = rw.simulate(changed, start, times, realisations=32, observe=observe, progress=False)
        for figure in rw.plot.snapshot(runs), rw.plot.compare(runs, rw.solve(changed.continuum(), start, times)):
            figure.savefig(io.BytesIO(), format="png", dpi=90)

    timed = race({"explore": moved, "by hand": by_hand}, repeats=1 if quick else 10)
    peer = "simulate, solve and plot"
    return [Row("A move on Figure 2d, 32 realisations", timed["explore"].seconds, "s", peer, timed["by hand"].seconds)]
