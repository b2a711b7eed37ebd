import numpy as np
import pytest
from scipy import stats

from lagtorch.results.statistics import holm, mean_of, paired_test, welch_test

RNG = np.random.default_rng(1)
A, B, LONG = RNG.normal(0, 1, 5).tolist(), RNG.normal(1, 3, 5).tolist(), RNG.normal(0, 9, 12).tolist()


def expected(test):
    return pytest.approx((*test.confidence_interval(), test.pvalue))


def test_the_interval_is_students():
    low, high = stats.t.interval(0.95, 4, np.mean(A), stats.sem(A))
    assert mean_of(A) == pytest.approx(((low + high) / 2, (high - low) / 2, 5))


def test_the_paired_test_agrees_with_scipy():
    assert paired_test(np.subtract(B, A).tolist())[1:] == expected(stats.ttest_rel(B, A))


def test_welchs_test_agrees_with_scipy():
    assert welch_test(mean_of(A), mean_of(B))[1:] == expected(stats.ttest_ind(B, A, equal_var=False))


def test_a_small_tight_sample_borrows_no_degrees_of_freedom():
    plain = stats.ttest_ind(LONG, A, equal_var=False)
    equal_variances = (1 / 5 + 1 / 12) ** 2 / (1 / 100 + 1 / 1584)
    assert plain.df > equal_variances
    p = 2 * stats.t.sf(abs(plain.statistic), equal_variances)
    assert welch_test(mean_of(A), mean_of(LONG)).p == pytest.approx(p)


def test_samples_without_spread():
    assert paired_test([0.0, 0.0]).p == welch_test(mean_of([1.0, 1.0]), mean_of([1.0, 1.0])).p == 1
    assert paired_test([0.5, 0.5]).p == welch_test(mean_of([1.0, 1.0]), mean_of([2.0, 2.0])).p == 0
    assert np.isnan(paired_test([0.5]).p)


def test_holm_with_equal_weights():
    assert holm([0.04, 0.01, 0.03, 0.005], [2] * 4) == pytest.approx([0.06, 0.03, 0.06, 0.02])


def test_holm_with_unequal_weights():
    assert holm([0.03, 0.02, 0.001], [3, 1, 0]) == pytest.approx([0.04, 0.04, 1])
