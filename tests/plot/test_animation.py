import base64
import io
import re
import sys

import numpy as np
import pytest
import xarray as xr
from PIL import Image, ImageSequence

import rwjax as rw

TIMES = {"realisation": [0], "time": [0.0, 1.0, 2.0]}


def walker(on_lattice):
    """One agent that goes right, beside one that stays."""
    if on_lattice:
        counts = xr.DataArray(np.zeros((1, 3, 3, 3)), TIMES | {"x": [0.0, 1, 2], "y": [0.0, 1, 2]})
        counts.values[0, :, :, 2], counts.values[0, :, 0, 0] = np.eye(3), 1
        return counts.to_dataset(name="snapshot")
    position = np.array([[[[x, 2.0], [0, 0]] for x in (0, 3, 1)]])
    dims = ("realisation", "time", "slot", "axis")
    sizes = {"snapshot_species": (dims[:3], np.zeros((1, 3, 2))), "snapshot_radius": (dims[:2], [[0.5] * 3])}
    return xr.Dataset({"snapshot_position": (dims, position), **sizes}, TIMES | {"axis": ["x", "y"]})


def centres(path):
    """The mean column of the agents' blue in each frame."""
    with Image.open(path) as gif:
        frames = [np.asarray(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(gif)]
    return np.array([np.nonzero(abs(frame - [0x00, 0x72, 0xB2]).max(axis=-1) < 6)[1].mean() for frame in frames])


@pytest.mark.parametrize(("on_lattice", "ratio"), [(True, 2), (False, 1 / 3)])
def test_each_saved_time_is_a_frame_on_the_same_axes(tmp_path, on_lattice, ratio):
    made = rw.plot.animate(walker(on_lattice), tmp_path / "walk.gif", fps=4)
    first, second, third = centres(made.path)
    assert second > first + 20 and (third - first) / (second - first) == pytest.approx(ratio, rel=0.05)
    with Image.open(made.path) as gif:
        assert gif.info["duration"] == 250


@pytest.mark.parametrize(
    ("times", "name", "fps", "words"),
    [([0], "a.gif", 10, "from 2 to"), ([0, 1], "a.mp4", 10, "writes a GIF"), ([0, 1], "a.gif", 200, "Change fps")],
)
def test_refusals(tmp_path, times, name, fps, words):
    with pytest.raises(rw.InputError, match=words):
        rw.plot.animate(walker(True).isel(time=times), tmp_path / name, fps=fps)
    assert not list(tmp_path.iterdir())


def test_a_network_has_nothing_to_animate(command):
    outcome = command("animate", "network-sir")
    assert outcome.exit_code == 2 and "have no positions" in outcome.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "frames"),
    [
        ('kind = "lattice", shape = [9, 9], time_step = 0.5, move = { p = 1 }', 5),
        ('kind = "growing", shape = [9], growth_rate = 0.2, move = { p = 1 }', 3),
        ('kind = "position-jump", size = [9, 9, 9], step = 1, rate = 3, clock = "discrete"', 7),
        ('kind = "points", size = [9, 9], death = { rate = 9 }', 8),
    ],
)
def test_the_command_shows_whole_steps_of_a_discrete_clock(command, model, frames):
    scenario = f"model = {{ {model} }}\nstart = {{ count = 5 }}\nrun = {{ times = [2] }}"
    outcome = command("animate", "mine.toml", "--frames", 8, scenario=scenario)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    with Image.open("results/mine.gif") as gif:
        assert gif.n_frames == frames


@pytest.mark.slow
def test_a_notebook_is_given_the_animation_and_the_figure_themselves(tmp_path, monkeypatch):
    made = rw.plot.animate(walker(True), tmp_path / "walk.gif")
    (content,) = re.findall(r'src="data:image/gif;base64,([^"]+)"', made._repr_html_())
    assert base64.b64decode(content) == made.path.read_bytes()
    with monkeypatch.context() as patch:  # If another test has imported pyplot, that would make and show the figure.
        patch.delitem(sys.modules, "matplotlib.pyplot", raising=False)
        figure = rw.plot.snapshot(walker(True))
    figure.savefig(tmp_path / "figure.png")
    with Image.open(io.BytesIO(figure._repr_png_())) as shown, Image.open(tmp_path / "figure.png") as saved:
        assert shown.size == saved.size and np.abs(np.asarray(shown, int) - np.asarray(saved)).mean() < 1
