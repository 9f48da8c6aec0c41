import errno
import os

import numpy as np
import pytest
import xarray

import rwjax as rw
from rwjax.ensemble import checkpoint, runner
from rwjax.ensemble.identity import identify

MODEL = rw.LatticeModel(rw.Lattice((15, 4)), move=rw.Move(0.5))
WATCHED = [rw.observe.Profile(), rw.observe.Moments(), rw.observe.Snapshots(30)]


def run(path=None, model=MODEL, **keys):
    settings = {"realisations": 50, "observe": WATCHED, "checkpoint": path, "sweep": {"move.p": [0.5, 1]}} | keys
    return rw.simulate(model, rw.Block(x=(5, 9)), [0, 10], **settings)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def held(path):
    return [tally.realisations for tally in checkpoint.unpack(path.read_bytes())[0]]


def test_a_finished_run_is_extended_without_repeating_it(path, monkeypatch):
    run(path, realisations=20)
    ranges, reduced = [], runner.Runner.reduced
    monkeypatch.setattr(runner.Runner, "reduced", lambda self, *own: ranges.append(own[:2]) or reduced(self, *own))
    extended = run(path, threads=2)
    assert ranges == [(20, 50), (20, 50)]
    xarray.testing.assert_identical(extended, run())
    with pytest.raises(rw.InputError, match="holds 50 realisations"):
        run(path, realisations=20)


def test_an_interrupted_run_keeps_what_was_finished(path, monkeypatch):
    reduced = runner.Runner.reduced

    def interrupted(self, first, last, reduce):
        yield from reduced(self, first, 13, reduce)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner.Runner, "reduced", interrupted)
        run(path, threads=2)
    assert held(path) == [13, 0]
    xarray.testing.assert_identical(run(path), run())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed is 0.0 there, and 1.0 here"),
        ({"model": rw.with_parameters(MODEL, {"move.adhesion": 0.1})}, "model.move.adhesion"),
        ({"observe": WATCHED[:2]}, "observe.2"),
        ({"sweep": None}, "sweep"),
    ],
)
def test_another_run_is_refused_and_the_file_is_kept(path, change, named):
    run(path)
    before = path.read_bytes()
    with pytest.raises(rw.InputError, match=f"belongs to another run: {named}"):
        run(path, **change)
    assert path.read_bytes() == before


def test_functions_are_told_apart_by_what_they_compute():
    def scaled(factor):
        return lambda x: factor * x

    found = [identify(f=f) for f in (scaled(1), scaled(2), lambda x: x + 1, lambda x: x - 1, np.sin, np.cos)]
    assert all(found.count(identity) == 1 for identity in found)
    assert identify(f=scaled(2)) == found[1]


def test_a_damaged_checkpoint_is_refused_or_harmless(path):
    whole, content = run(path), path.read_bytes()
    places = np.random.default_rng(0).integers(len(content), size=12)
    cut = [content[:place] for place in [0, len(content) - 1, *places[:4]]]
    for damaged in cut + [content[:k] + bytes([content[k] ^ 16]) + content[k + 1 :] for k in places]:
        path.write_bytes(damaged)
        try:
            xarray.testing.assert_identical(run(path), whole)
            assert damaged not in cut
        except rw.InputError as error:
            assert "damaged" in str(error) and path.read_bytes() == damaged


def test_a_full_disk_leaves_the_last_checkpoint(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run(path, realisations=20)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rw.RunError, match="no room"):
        run(path)
    assert held(path) == [20, 20] and list(path.parent.iterdir()) == [path]


def test_a_run_stops_at_the_standard_error(path):
    target = {"standard_error": {"profile": 0.015}, "realisations": None}
    runs = run(**target)
    assert runs.profile_se.max() <= 0.015 < run(realisations=int(runs.realisations / 1.25)).profile_se.max()
    with pytest.warns(UserWarning, match="still above"):
        run(path, **target | {"realisations": 90})
    xarray.testing.assert_identical(run(path, **target), runs)
    with pytest.raises(rw.InputError, match="Did you mean 'profile'"):
        run(standard_error={"profil": 0.1})


def test_a_chunk_shrinks_when_memory_runs_out(monkeypatch):
    measure, sizes = runner.Runner._measure, []

    def scarce(self, process, first, count, size):
        sizes.append(size)
        if size > 8:
            raise MemoryError
        return measure(self, process, first, count, size)

    whole = run(sweep=None)
    monkeypatch.setattr(runner.Runner, "_measure", scarce)
    xarray.testing.assert_identical(run(sweep=None, chunk=32), whole)
    assert sizes[0] == 32 and sizes[-1] == 8
