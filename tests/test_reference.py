"""Every public callable describes its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pytest

import rwjax as rw
from tests.release.test_interface import MODULES, public_members

NAMES = {
    f"{prefix}.{name}": item
    for prefix, module in MODULES.items()
    for name in module.__all__
    if not inspect.ismodule(item := getattr(module, name))
}
MEMBERS = {f"{owner.__name__}.{name}": getattr(owner, name, None) for owner, name in public_members()}
CALLABLES = NAMES | {name: member for name, member in MEMBERS.items() if inspect.isfunction(member)}


def section(item, title):
    found = re.search(rf"^{title}:\n((?: .*\n|\n)+)", inspect.cleandoc(item.__doc__) + "\n", re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("name", CALLABLES)
def test_the_arguments_and_the_result_are_described(name):
    item = CALLABLES[name]
    assert section(item, "Examples")
    if not (inspect.isclass(item) and issubclass(item, Exception)):
        described = re.findall(r"^    \**(\w+):", section(item, "Args"), re.M)
        assert sorted(described) == sorted(set(inspect.signature(item).parameters) - {"self"})
        assert inspect.isclass(item) or section(item, "Returns") or inspect.signature(item).return_annotation is None


@pytest.mark.examples
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", CALLABLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(CALLABLES[name].__doc__, {"rw": rw, "np": np}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted and not outcome.failed
