import numpy as np
import scipy.stats

from lagtorch.kernels.noise import normal
from lagtorch.streams import stream_key

KEY = stream_key(0, "test")


def test_draws_are_standard_normal_into_the_tails():
    draws = normal(KEY, 0, 4000, 1000).astype(float).ravel()
    edges = [-np.inf, *np.arange(-4.25, 4.3, 0.25), np.inf]
    expected = len(draws) * np.diff(scipy.stats.norm.cdf(edges))
    assert scipy.stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 1e-3


def test_draws_are_independent_across_indices_steps_and_streams():
    own, other = (normal(key, 0, 40001, 48).astype(float) for key in (KEY, stream_key(1, "test")))
    columns = np.hstack([own[1:], own[:-1], other[1:]])
    for values in (columns, columns**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(144)).max() < 5.5 / 200


def test_a_draw_depends_only_on_key_step_and_index():
    np.testing.assert_array_equal(normal(KEY, 5, 9, 7), normal(KEY, 0, 20, 100)[5:9, :7])
