from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rwjax.ensemble.tally import Sums

INTEGERS = st.lists(st.integers(-(2**31), 2**31 - 1), min_size=3, max_size=12)
FLOATS = st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=12)


def statistics(*parts):
    total = Sums.of("x", parts[0][:, None])
    for part in parts[1:]:
        total += Sums.of("x", part[:, None])
    return [value.item() for value in total.statistics()]


@given(INTEGERS | FLOATS, st.integers(1, 2))
def test_statistics_do_not_depend_on_the_split(values, cut):
    values = np.array(values)
    assert statistics(values) == statistics(values[cut:], values[:cut])
    assert statistics(values)[0] == float(sum(map(Fraction, values.tolist())) / len(values))


def test_a_small_variance_survives_a_large_mean():
    assert statistics(np.array([2**30, 2**30 + 1, 2**30 + 2], np.int32)) == [2**30 + 1, 1]


def test_missing_values_are_left_out():
    assert statistics(np.array([1.0, np.nan, 4.0])) == pytest.approx([2.5, 4.5])
