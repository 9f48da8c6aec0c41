"""The figure of a run shows what the run did, and all of it fits on the page."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import rwjax as rw
from rwjax.cli.illustrating import illustrate
from rwjax.cli.running import experiment_of
from rwjax.cli.scenario import read_scenario

SCENARIO = """
[model]
kind = "lattice"
shape = [12, 8]
move = { p = 1.0 }
birth = { p = 0.05 }

[start]
x = [0, 2]

[run]
times = [0, 40]
realisations = 16
seed = 3
"""


def test_what_is_run_again_for_the_figure_is_the_same_ensemble(tmp_path):
    (tmp_path / "run.toml").write_text(SCENARIO)
    experiment = experiment_of(read_scenario(str(tmp_path / "run.toml"), "run"))
    observe = [*experiment.observables, rw.observe.Snapshots()]
    whole = rw.simulate(experiment.model, experiment.start, [0, 40], realisations=16, seed=3, observe=observe)
    made = illustrate(experiment, whole.drop_vars("snapshot"), curves=True)
    assert made.agents.sizes["time"] == 3 and made.courses.sizes["time"] == 41
    np.testing.assert_array_equal(made.agents["snapshot"].sel(time=40), whole["snapshot"].sel(time=40))
    np.testing.assert_array_equal(made.courses["population"].sel(time=[0, 40]), whole["population"])
    assert illustrate(experiment, whole, curves=False).courses is None


@pytest.mark.parametrize("shape", [(30, 6), (20, 10), (10, 10)])
def test_no_label_leaves_the_page(shape):
    model, start = rw.LatticeModel(rw.Lattice(shape), move=rw.Move(1.0), birth=rw.Birth(0.001)), rw.Block(x=(0, 4))
    observe = [rw.observe.Profile(), rw.observe.Density(), rw.observe.Snapshots()]
    runs = rw.simulate(model, start, [0, 5, 10], realisations=4, observe=observe)
    figure = rw.plot.overview(runs, {"limit": runs[["profile", "density"]] * 0.995})
    drawn = figure.get_tightbbox(FigureCanvasAgg(figure).get_renderer())
    assert (drawn.min >= 0).all() and (drawn.max <= figure.get_size_inches()).all()


def test_the_legend_names_only_the_times_that_are_drawn_and_an_empty_picture_says_so():
    model = rw.LatticeModel(rw.Lattice((10, 10), boundary="periodic"), death=rw.Death(0.1))
    observe = [rw.observe.PairCorrelation(), rw.observe.Snapshots()]
    figure = rw.plot.overview(rw.simulate(model, rw.Uniform(count=60), [0, 1, 400], realisations=4, observe=observe))
    assert [text.get_text() for text in figure.legends[0].get_texts() if "t =" in text.get_text()] == ["t = 1"]
    assert [[text.get_text() for text in axes.texts] for axes in figure.axes] == [[], ["no agents"], []]
