"""A checkpoint knows a function through harmless edits, and never takes another for it."""

import ast
import importlib
import itertools
import linecache
import sys
import textwrap
import types
from typing import NamedTuple

import pytest

from rwjax.core.fingerprint import fingerprint, lasting_fingerprint
from rwjax.ensemble.identity import difference, identify

IMPORTS = "import dataclasses, functools, types, typing\nimport jax, numpy as np\n"


@pytest.fixture
def from_file(tmp_path):
    """The `f` of a source, which is saved and run as a script would be."""
    numbers = itertools.count()

    def load(source):
        path, namespace = tmp_path / f"model{next(numbers)}.py", {"__name__": "__main__"}
        path.write_text(IMPORTS + textwrap.dedent(source), encoding="utf-8")
        exec(compile(path.read_text(encoding="utf-8"), str(path), "exec"), namespace)
        return namespace["f"]

    return load


def without_source(source):
    namespace = {"__name__": "__main__"}
    exec(compile(IMPORTS + textwrap.dedent(source), "<no file>", "exec"), namespace)
    return namespace["f"]


def changed(first, second):
    return difference(identify(f=first), identify(f=second))


PLAIN = """
    def f(x, rate=2):
        total = sum(k * x for k in range(3))
        return rate * total
"""
HARMLESS = {
    "remarks": '''
        # A comment.
        def f(x: float, rate: int = 2) -> float:
            """A docstring."""
            total = sum(  # and another
                (k * x) for k in range(0x3)
            )

            return rate*total
    ''',
    "locals": PLAIN.replace("total", "whole").replace("k", "j"),
    "name": PLAIN.replace("def f", "def g") + "    f = g",
    "default": PLAIN.replace("rate=2", "rate=1 + 1"),
}


@pytest.mark.parametrize("source", HARMLESS.values(), ids=HARMLESS)
def test_a_harmless_edit_changes_nothing(source, from_file):
    assert changed(from_file(PLAIN), from_file(source)) is None


# Each source gives two functions that compute different things, with ? as one or the other of two texts.
DIFFERENT = {
    "constant": ("f = lambda x: x * ?", "0.0", "-0.0"),
    "type of a constant": ("f = lambda x: x // ?", "2", "2.0"),
    "one of two on a line": ("f = [lambda x: x + 1, lambda x: x - 1][?]", "0", "1"),
    "inner lambda": ("f = lambda x: lambda x: 2 * x\nf = ?", "f", "f(1)"),
    "default": ("def f(x, a=?): return a * x", "1", "2"),
    "keyword default": ("def f(x, *, a=?): return a * x", "1", "2"),
    "inner default": ("def f(x): return (lambda a=?: a * x)()", "1", "2"),
    "names of parameters": ("f = lambda u, ?", "a, b: a - b", "b, a: b - a"),
    "kind of argument": ("f = lambda ?a: a", "*", "**"),
    "which local": ("def f(x):\n a, b = x, 2 * x\n return ?", "a", "b"),
    "local or global": ("a = 1\ndef f(x):\n g = lambda: a\n ? = x\n return g()", "a", "b"),
    "local of a comprehension": ("a, b = 1, 2\nf = lambda x: [? for ? in x] + [?]", "a", "b"),
    "local by its text": ("def f(x):\n ? = 1, 2\n return '{a}'.format(**locals())", "a, b", "b, a"),
    "local in a query": ("Q = 'x > @a'\ndef f(t):\n ? = 1, 2\n return t.query(Q)", "a, b", "b, a"),
    "local of a class": ("def f(x):\n class C:\n  ? = 1, 2\n return C.a", "a, b", "b, a"),
    "imported name": ("def f(x):\n from math import pi as a\n ? = 1\n return a", "a", "b"),
    "reach of a try": ("def f(x):\n try: 1 / x; ?\n except Exception: pass\n return 1", "x[0]", "0"),
    "format": ("f = lambda x: f'{x:?}'", ".1f", ".2f"),
    "namesakes of two libraries": ("from scipy.? import convolve\nf = lambda x: convolve(x, x)", "signal", "ndimage"),
    "namesakes in one library": ("from ? import round as f", "jax.numpy", "jax.lax"),
    "wrapped partial": ("g = functools.wraps(round)(functools.partial(round, ndigits=?))\nf = lambda: g", "1", "2"),
    "axis of a vmap": ("f = jax.vmap(lambda x: x.sum(), ?)", "0", "1"),
    "option of vectorize": ("f = np.vectorize(lambda a, b: np.sum(b), excluded={?})", "0", "1"),
    "decorator": ("def twice(g): return functools.wraps(g)(lambda x: ? * g(x))\n@twice\ndef f(x): return x", "2", "3"),
    "computed attribute": ("m = types.ModuleType('m')\nm.rate1 = ?\nf = lambda k: getattr(m, f'rate{k}')", "1", "2"),
    "either module": ("m, n = map(types.ModuleType, 'mn')\nm.a, n.a = ?, 0\nf = lambda x: (m if x else n).a", "1", "2"),
    "method of a dataclass": ("@dataclasses.dataclass\nclass C:\n def rate(self): return ?\nf = C()", "1", "2"),
    "own __init__": ("@dataclasses.dataclass\nclass C:\n def __init__(self): self.a = ?\nf = lambda: C().a", "1", "2"),
    "factory": ("@dataclasses.dataclass\nclass f:\n a: int = dataclasses.field(default_factory=lambda: ?)", "1", "2"),
    "order of fields": ("class C(typing.NamedTuple):\n ?\nf = lambda: C(1, 2).a", "a: int; b: int", "b: int; a: int"),
    "default of a field": ("class C(typing.NamedTuple):\n a: int = ?\nf = lambda: C().a", "1", "2"),
    "method of a named tuple": ("class C(typing.NamedTuple):\n a: int\n def rate(self): return ?\nf = C(1)", "1", "2"),
    "private name": ("class ?:\n def f(self): return self.__a\nf = ?.f", "A", "B"),
}


@pytest.mark.parametrize(("source", "one", "other"), DIFFERENT.values(), ids=DIFFERENT)
def test_different_functions_are_told_apart_with_or_without_their_source(source, one, other, from_file):
    one, other = source.replace("?", one), source.replace("?", other)
    for first, second in itertools.product([from_file, without_source], repeat=2):
        assert changed(first(one), second(one)) is None
        assert changed(first(one), second(other)) is not None


def test_a_file_that_was_edited_after_its_import_is_not_believed(from_file, tmp_path):
    running = from_file("f = lambda x: x + 1")
    assert lasting_fingerprint(running).omission is None
    (tmp_path / "model0.py").write_text(IMPORTS + "f = lambda x: x + 20")
    assert lasting_fingerprint(running).omission is not None
    assert changed(running, from_file("f = lambda x: x + 20")) is not None
    assert changed(running, from_file("f = lambda x: x + 1")) is None


def test_a_notebook_and_a_script_share_a_function(from_file, monkeypatch):
    cell, namespace = IMPORTS + "f = lambda x: np.exp(x)\n", {}
    monkeypatch.setitem(linecache.cache, "cell", (len(cell), None, cell.splitlines(keepends=True), "cell"))
    for statement in ast.parse(cell).body:
        exec(compile(ast.Module([statement], []), "cell", "exec"), namespace)
    assert lasting_fingerprint(namespace["f"]) == lasting_fingerprint(from_file("f = lambda x: np.exp(x)"))


def test_a_function_without_source_is_refused_under_another_python_with_the_cause(monkeypatch):
    class Version(NamedTuple):
        major: int = 3
        minor: int = 99

    function = without_source(PLAIN)
    there = identify(f=function)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "implementation", types.SimpleNamespace(cache_tag="cpython-399"))
        patch.setattr(sys, "version_info", Version())
        here = identify(f=function)
    assert "cannot be compared under 3.99, since not all of its source" in difference(here, there)


def test_a_changed_number_is_named(from_file):
    first, second = (from_file(f"RATE = {rate}\nf = lambda x: RATE * x") for rate in (1, 2))
    assert changed(first, second) == "f.RATE is 2.0 there, and 1.0 here"
    assert changed(from_file("f = np.sin"), from_file("f = np.cos")) == "f is numpy.cos there, and numpy.sin here"


def test_the_draws_of_jax_are_not_taken_for_those_of_numpy(from_file):
    function = from_file("from jax import random\nf = lambda key: np.pi * jax.random.uniform(key) * random.normal(key)")
    before = fingerprint(function)
    from_file("f = np.random.rand")()
    assert fingerprint(function) == before


def test_a_relative_import_inside_a_function_is_followed(tmp_path, monkeypatch):
    (package := tmp_path / "my_study").mkdir()
    (package / "values.py").write_text("RATE = 1")
    (package / "__init__.py").write_text("def f():\n    from .values import RATE\n    return RATE")
    monkeypatch.syspath_prepend(tmp_path)
    function = importlib.import_module("my_study").f
    function()
    before = lasting_fingerprint(function)
    sys.modules["my_study.values"].RATE = 2
    assert lasting_fingerprint(function) != before
