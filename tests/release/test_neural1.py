"""The file in neural1 is a trained posterior of the first format, and is never written again."""

import pandas as pd
import pytest

import rwjax as rw
from tests.inference.wells import DYING, FULL, STORED

pytest.importorskip("flowjax")


def test_a_stored_posterior_gives_the_fit_that_it_gave():
    well = pd.DataFrame({"time": [1, 2, 3], "value": [71, 47, 30]})
    result = rw.NeuralPosterior.load(STORED, DYING, start=FULL).fit(well)
    assert [result[name].item() for name in ("estimate", "lower", "upper")] == pytest.approx(
        [0.38493, 0.30236, 0.48283], rel=1e-3
    )
