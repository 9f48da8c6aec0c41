"""The ziggurat's variates are normal, in the layers' edges and in the tail too."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from rwjax.agents.draws import Draws
from rwjax.ensemble import ziggurat
from rwjax.ensemble.streams import wyrand


def test_the_layers_have_one_area_and_end_at_the_top_of_the_curve():
    widths = ziggurat._widths()
    heights = np.exp(-(widths**2) / 2)
    np.testing.assert_allclose(widths[1:-1] * np.diff(heights[1:]), widths[0] * heights[1], rtol=1e-9)


def test_its_variates_fill_narrow_bins_and_the_tails_as_normal_ones_do():
    with jax.enable_x64(True):
        key = jnp.array([1, 2], jnp.uint32)
        one = jax.jit(jax.vmap(lambda k: ziggurat.normal(Draws(wyrand(key, k, 0)).more(3))))
        found = np.asarray(one(jnp.arange(4_000_000, dtype=jnp.uint32)))
    sizes = np.array([*np.linspace(0.02, 3.6, 180), ziggurat._TAIL, 3.8, 4.0, 4.3, np.inf])
    edges = np.array([*-sizes[::-1], 0, *sizes])
    counts, expected = np.histogram(found, edges)[0], len(found) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(counts, expected).pvalue > 1e-4
    for least in (ziggurat._TAIL, 4.0, 4.3):
        wanted = 2 * len(found) * stats.norm.sf(least)
        assert abs((abs(found) > least).sum() - wanted) < 4 * wanted**0.5
