import pytest

from tests.rotation import PERIOD

TESTS = """
import pytest

def test_quick(): pass

@pytest.mark.slow("rare")
def test_rare(): pass

@pytest.mark.slow
@pytest.mark.parametrize("k", range({}))
def test_slow(k): pass
"""


@pytest.mark.parametrize("count", [5, 2 * PERIOD + 3])
def test_each_turn_has_every_kind_and_a_period_has_every_test(pytester, count):
    pytester.makeini("[pytest]\nmarkers = slow")
    pytester.makepyfile(TESTS.format(count))
    turns = [
        {item.name for item in pytester.inline_genitems("-p", "tests.rotation", f"--turn={turn}")[0]}
        for turn in range(100, 100 + PERIOD)
    ]
    assert all({"test_quick", "test_rare"} < names and len(names) <= 2 + -(-count // PERIOD) for names in turns)
    assert len(set().union(*turns)) == 2 + count
