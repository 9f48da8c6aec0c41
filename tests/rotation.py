"""`pytest -m slow --turn N` runs a share of the slow tests, with at least one of each kind.

A test's kind is its file, unless its mark names one, as `slow("EoN")` does. Any `PERIOD` turns in a row run them all.
"""

import collections

import pytest

PERIOD = 12


def share(tests, turn):
    return tests[turn % min(PERIOD, len(tests)) :: PERIOD]


def pytest_addoption(parser):
    parser.addoption("--turn", type=int, help=f"of the slow tests, run one of each kind and 1/{PERIOD} of the rest")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if (turn := config.getoption("--turn")) is None:
        return
    kinds = collections.defaultdict(list)
    for item in items:
        if mark := item.get_closest_marker("slow"):
            kinds[mark.args or item.path].append(item)
    waiting = {item for tests in kinds.values() for item in set(tests) - set(share(tests, turn))}
    config.hook.pytest_deselected(items=list(waiting))
    items[:] = [item for item in items if item not in waiting]
