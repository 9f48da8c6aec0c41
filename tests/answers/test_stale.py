"""What has changed is never taken for the same, by a compilation or by a checkpoint."""

import functools
import subprocess
import sys
import threading
import types
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import interpolate, stats

import rwjax as rw
from rwjax.continuum import stepping
from rwjax.core.fingerprint import fingerprint, lasting_fingerprint
from rwjax.core.functions import UserFunction, as_of_now
from rwjax.core.libraries import is_installed
from rwjax.ensemble import checkpoint
from rwjax.ensemble.earlier_identity import identify_like

WALK = rw.LatticeModel(rw.Lattice((20, 4)), move=rw.Move(1.0))
LEVEL = 0.1


def set_level(monkeypatch, value):
    monkeypatch.setitem(globals(), "LEVEL", value)


def through(holder, read):
    return lambda x: read(holder) + 0 * x


def in_a_module(level):
    settings = types.ModuleType("settings")
    settings.level = level
    return lambda x: settings.level + 0 * x


def in_a_class(level):
    class Settings:
        value = level

        @property
        def twice(self):
            return 2 * self.value

    return through(Settings(), lambda settings: settings.twice)


class Slotted:
    __slots__ = ("level",)

    def __init__(self, level):
        self.level = level

    def __call__(self, x):
        return self.level + 0 * x


def in_a_nested_global(level):
    return eval("lambda x: sum([(lambda: LEVEL)() for _ in range(2)]) + 0 * x", {"LEVEL": level})


def long(level):
    return np.where(np.arange(5000) == 2500, level, 0.5)


HOLDERS = {
    "table": lambda level: through(pd.DataFrame({"u": long(level), "label": "a"}), lambda table: table.u[2500]),
    "series": lambda level: through(pd.Series(long(level)), lambda series: series.iloc[2500]),
    "labelled": lambda level: through(xr.DataArray(long(level), {"x": np.arange(5000)}), lambda a: float(a.sel(x=9))),
    "masked": lambda level: through(np.ma.masked_less(long(0.3), level), np.ma.mean),
    "interp1d": lambda level: interpolate.interp1d([0, 19], [level, level]),
    "spline": lambda level: interpolate.CubicSpline([0, 9, 19], [level, 0.5, level]),
    "smoothing": lambda level: interpolate.UnivariateSpline(range(20), [level] * 20),
    "distribution": lambda level: stats.norm(10, 1 / level).pdf,
    "polynomial": lambda level: np.polynomial.Polynomial([level, 0]),
    "namespace": lambda level: through(types.SimpleNamespace(level=level), lambda space: space.level),
    "set": lambda level: through({level, "a", "b"}, len),
    "key": lambda level: through(jax.random.key(int(10 * level)), lambda key: 0),
    "module": in_a_module,
    "class": in_a_class,
    "slots": Slotted,
    "method": lambda level: Slotted(level).__call__,
    "partial": lambda level: functools.partial(Slotted.__call__, Slotted(level)),
    "nested": in_a_nested_global,
    "vectorised": lambda level: np.vectorize(lambda x: level),
    "cached": lambda level: through(functools.cache(lambda: level), lambda cached: cached()),
    "jitted": lambda level: jax.jit(lambda x: level + 0 * x),
    "mapped": lambda level: jax.vmap(lambda x: level + 0 * x),
}


@pytest.mark.parametrize("make", HOLDERS.values(), ids=HOLDERS)
def test_a_fingerprint_follows_what_a_function_uses_and_not_its_use(make):
    used = make(0.1)
    used(np.arange(3.0))
    assert fingerprint(used).omission is None
    assert fingerprint(make(0.1)) == fingerprint(used) != fingerprint(make(0.9))
    assert lasting_fingerprint(make(0.1)) == lasting_fingerprint(used) != lasting_fingerprint(make(0.9))


@pytest.mark.slow
def test_a_fingerprint_is_the_same_in_another_process():
    code = "from tests.answers.test_stale import *; print(*(fingerprint(f(0.1)).digest for f in HOLDERS.values()))"
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], text=True, cwd=Path(__file__).parents[2]) for _ in "ab"
    )
    assert first == second and len(first.split()) == len(HOLDERS)


def test_a_fingerprint_follows_a_file_and_the_order_of_arguments(tmp_path):
    def read(x):
        return np.loadtxt(path) + 0 * x

    (path := tmp_path / "level.txt").write_text("0.1")
    before = fingerprint(read)
    path.write_text("0.9")
    assert before.omission is None and before != fingerprint(read)
    assert fingerprint(lambda u, v: u) != fingerprint(lambda v, u: v)


def test_a_fingerprint_follows_the_global_generator_of_a_function_that_draws():
    for function in (lambda: np.random.rand(), lambda: stats.norm(0, 1).rvs()):
        before = fingerprint(function)
        function()
        assert fingerprint(function) != before


def test_a_function_in_doubt_equals_no_other():
    lock = threading.Lock()
    for function in (lambda: lock.locked(), lambda: globals()["LEVEL"]):
        assert UserFunction(function) != UserFunction(function)


def test_a_static_field_is_renewed(monkeypatch):
    class Holder(eqx.Module):
        functions: tuple = eqx.field(static=True)

    held, read = Holder((UserFunction(lambda: LEVEL),)), jax.jit(lambda holder: holder.functions[0]())
    assert as_of_now(held) == held and read(held) == pytest.approx(0.1)
    set_level(monkeypatch, 0.9)
    assert read(as_of_now(held)) == pytest.approx(0.9)


def test_one_equation_sees_each_value_of_a_global_and_compiles_once_for_it(monkeypatch):
    equation, traces, initial = rw.equations.CustomODE(lambda u: LEVEL * u), [], stepping.initial
    monkeypatch.setattr(stepping, "initial", lambda system: traces.append(1) or initial(system))
    for level in (0.1, 0.1, 0.9, 0.1):
        set_level(monkeypatch, level)
        assert rw.solve(equation, 1.0, [1]).population.item() == pytest.approx(np.exp(level), rel=1e-5)
    assert len(traces) == 2


@pytest.mark.slow
def test_integrate_fits_and_fields_see_a_changed_global(monkeypatch):
    equation = rw.equations.CustomODE(lambda u, r: LEVEL * r * u, parameters={"r": 1.0})
    spread = rw.equations.Diffusion(rw.Domain(x=(0, 1)), diffusivity=1.0)
    growing = rw.equations.CustomPDE(spread.domain, reaction=lambda u, r: r * u, parameters={"r": 1.0})
    dying = rw.LatticeModel(rw.Lattice(4), death=rw.Death(rw.Field(lambda x: LEVEL + 0 * x)), clock="continuous")
    data, start = pd.DataFrame({"time": [1.0], "value": [np.e]}), rw.Density(lambda x: LEVEL + 0 * x)
    for level in (0.5, 0.8):
        set_level(monkeypatch, level)
        found = rw.integrate(equation, 1.0, [1], method="explicit")["population"].item()
        assert found == pytest.approx(np.exp(level), rel=1e-3)
        options = {"sd": 0.01, "profiles": False}
        assert rw.fit(equation, data, "r", start=1.0, **options).estimate.item() == pytest.approx(1 / level, rel=1e-3)
        rate = rw.fit(growing, data, "r", start=start, cells=4, **options).estimate.item()
        assert rate == pytest.approx(1 - np.log(level), rel=1e-3)
        left = rw.solve(dying.mean_field(), rw.Uniform(density=1), [1]).population.item()
        assert left == pytest.approx(4 * np.exp(-level), rel=1e-3)


@pytest.mark.slow
def test_one_observable_sees_a_changed_array():
    weights = np.ones(20)
    observable = rw.observe.Custom("n", lambda counts: jnp.sum(counts * weights[:, None]))
    for weight in (1, 3):
        weights[:] = weight
        assert rw.simulate(WALK, rw.Uniform(density=1), [0], realisations=2, observe=observable).n == 80 * weight


def start_of(function):
    return lambda x, y: function(x) + 0 * y


def run(function, realisations, path):
    return rw.simulate(WALK, rw.Density(start_of(function)), [0], realisations=realisations, checkpoint=path)


@pytest.mark.parametrize("holder", ["table", "interp1d", "method", "nested"])
def test_a_checkpoint_is_continued_by_the_same_start_alone(holder, tmp_path):
    make, path = HOLDERS[holder], tmp_path / "run.npz"
    run(make(0.1), 4, path)
    with pytest.raises(rw.InputError, match=r"another run: start\.values"):
        run(make(0.4), 8, path)
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_identical(run(make(0.1), 8, path), run(make(0.1), 8, None))


def test_a_checkpoint_in_doubt_is_not_continued(tmp_path):
    function = through(threading.Lock(), lambda lock: 0.5)
    with pytest.warns(UserWarning, match="cannot be continued"):
        run(function, 4, tmp_path / "run.npz")
    with pytest.raises(rw.InputError, match="may belong to another run"):
        run(function, 8, tmp_path / "run.npz")


def test_a_checkpoint_without_fingerprints_is_continued_and_says_so(tmp_path):
    run(HOLDERS["table"](0.1), 4, path := tmp_path / "run.npz")
    tallies, header = checkpoint.unpack(path.read_bytes())
    # The description of the first release is what `identify_like` gives for a stored one without digests.
    identity = {name: text for name, text in header["identity"].items() if not name.startswith("start")}
    identity |= identify_like({}, {"start": rw.Density(start_of(HOLDERS["table"](0.1)))})[0]
    assert not any("all that it uses" in name for name in identity)
    path.write_bytes(checkpoint.pack(tallies, identity=identity))
    with pytest.warns(UserWarning, match=r"as if start\.values had not changed"):
        assert run(HOLDERS["table"](0.1), 8, path).realisations == 8


def test_a_library_that_pip_put_into_a_folder_of_any_name_is_not_looked_into(tmp_path):
    (tmp_path / "theirs-1.0.dist-info").mkdir()
    (tmp_path / "theirs-1.0.dist-info" / "RECORD").write_text("theirs/inner/part.py,,\n")

    def module(package):
        made = types.ModuleType(f"{package}.inner.part")
        made.__file__ = str(tmp_path / package / "inner" / "part.py")
        return made

    assert is_installed(module("theirs")) and not is_installed(module("mine"))


def test_sets_that_lead_back_to_themselves_are_reported_and_not_followed_for_ever():
    class Node:
        pass

    nodes = [Node() for _ in range(6)]
    for node in nodes:
        node.neighbours = set(nodes) - {node}
    assert "lead back" in fingerprint(nodes).omission
