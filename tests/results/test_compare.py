import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks import compare_error_rates as simulation
from lagtorch.errors import LagtorchError
from lagtorch.results.compare import compare
from lagtorch.results.display.comparison import render_comparison
from lagtorch.results.display.layout import Terminal
from lagtorch.results.rows import rows_of
from tests.results.boards import SPREAD, results, rows, scaled

OLD = rows("a", SPREAD[:4])


def summary(table):
    return [replace(row, results={}) for row in table]


def judge(old, new, **options):
    (row,) = compare(old, new, **options).rows
    return row


@pytest.mark.parametrize(
    ("factor", "tolerance", "verdict"),
    [(1.05, 0.02, "worse"), (0.95, 0.02, "better"), (1.015, 0.02, "no evidence"), (1.015, 0.01, "worse")],
)
def test_a_verdict_needs_the_tolerance(factor, tolerance, verdict):
    assert judge(OLD, rows("a", scaled(factor)), tolerance=tolerance).verdict == verdict


def test_a_large_but_noisy_change_is_no_evidence():
    assert judge(OLD, rows("a", [0.5, 0.3, 0.4, 0.3])).verdict == "no evidence"


def test_a_table_equals_itself_even_with_no_tolerance():
    for table in (OLD, summary(OLD), rows("a", [0.3])):
        assert judge(table, table, tolerance=0).verdict == "no evidence"


def test_four_seeds_are_paired_with_their_four_of_eight():
    row = judge(rows("a", SPREAD), rows("a", scaled(1.05)))
    test = stats.ttest_rel(np.log(scaled(1.05)), np.log(SPREAD[:4]))
    assert (row.change.test, row.change.pairs, row.change.old) == ("paired", 4, pytest.approx(0.315))
    assert row.change.difference[1:] == pytest.approx((*np.expm1(test.confidence_interval()), test.pvalue))


@pytest.mark.parametrize(
    "new",
    [
        rows("a", scaled(1.05), truth="other"),
        rows("a", scaled(1.05), first_seed=3),
        summary(rows("a", scaled(1.05))),
    ],
)
def test_welch_is_used_without_shared_truths(new):
    row = judge(OLD, new)
    assert (row.change.test, row.verdict) == ("Welch", "no evidence")
    assert row.p == pytest.approx(stats.ttest_ind(scaled(1.05), SPREAD[:4], equal_var=False).pvalue)


def test_unknown_truths_are_not_paired():
    assert judge(rows("a", SPREAD, truth=""), rows("a", SPREAD, truth="")).change.test == "Welch"


def test_one_seed_is_held_against_the_same_seed_by_the_tolerance():
    row = judge(rows("a", SPREAD), rows("a", [0.306]))
    assert (row.change.test, row.verdict, row.change.difference.value) == ("no interval", "worse", pytest.approx(0.02))


def test_more_rows_ask_for_more_evidence():
    old, new = OLD, rows("a", [0.40, 0.46, 0.37, 0.43], truth="other")
    assert judge(old, new).verdict == "worse"
    others = [row for index in range(9) for row in summary(rows(f"b{index}", SPREAD))]
    first = compare(old + others, new + others).rows[0]
    assert (first.verdict, first.p) == ("no evidence", pytest.approx(10 * first.change.difference.p))


@pytest.mark.parametrize("keep", [list, summary])
@pytest.mark.parametrize(
    ("old", "new", "verdict"),
    [
        (SPREAD[:4], [0.1, 0.1, "diverged", 0.1], "worse"),
        (SPREAD[:4], ["failed"] * 4, "worse"),
        (SPREAD[:4], [*SPREAD[:7], "diverged"], "worse"),
        (["diverged", *SPREAD[1:]], ["diverged", *SPREAD[1:4]], "no evidence"),
        ([*SPREAD[:7], "diverged"], SPREAD[:4], "no evidence"),
        (["diverged", *SPREAD[1:4]], SPREAD[:4], "better"),
        (["failed"] * 4, SPREAD[:4], "better"),
    ],
)
def test_diverged_seeds(keep, old, new, verdict):
    assert judge(keep(rows("a", old)), keep(rows("a", new))).verdict == verdict


def test_a_newly_failed_seed_is_worse_though_another_recovered():
    row = judge(rows("a", ["diverged", 0.3, 0.3]), rows("a", [0.3, "failed", 0.3]))
    assert (row.verdict, row.remark) == ("worse", "seed 1 failed")


@pytest.mark.parametrize(
    ("old", "new", "verdict"),
    [
        (["diverged", 0.3, 0.3], [0.3, "diverged", 0.3], "no evidence"),
        (["diverged"] * 3 + [3.5], ["diverged"] * 4, "no evidence"),
        (["diverged"] * 3 + [3.48], ["diverged", "diverged", 3.3, 3.28], "no evidence"),
        (["diverged"] * 3 + [3.28], ["diverged"] * 3 + [3.48], "no evidence"),
        (["diverged"] + [0.3] * 7, ["diverged"] * 8, "worse"),
        (["diverged"] * 8, ["diverged"] + [0.3] * 7, "better"),
    ],
)
def test_a_row_that_diverges_on_both_sides_is_judged_by_how_often(old, new, verdict):
    assert judge(rows("a", old), rows("a", new)).verdict == verdict


def test_a_rerun_of_a_chaotic_row_is_no_evidence():
    """Two runs of etkf on the same truths of sparse, with fix_interval=1."""
    row = judge(rows("etkf", [0.644, 0.534, 0.863, 0.885]), rows("etkf", [0.638, 1.374, 0.636, 0.575]))
    assert (row.change.test, row.verdict) == ("paired", "no evidence")


@pytest.mark.parametrize("keep", [list, summary])
@pytest.mark.parametrize(
    ("metric", "old", "new", "verdict"),
    [
        ("corr", 0.9, 0.8, "worse"),
        ("corr_u", -0.1, 0.1, "better"),
        ("spread_skill", 0.7, 0.9, "better"),
        ("spread_skill", 1.0, 0.8, "worse"),
        ("nees", 1.0, 1.3, "worse"),
        ("nees", 0.5, 2.0, "no evidence"),
        ("crps", 0.2, 0.1, "better"),
        ("error_d", 0.0, 0.0, "no evidence"),
        ("error_d", 0.0, 0.1, "worse"),
    ],
)
def test_each_metric_knows_its_ideal(keep, metric, old, new, verdict):
    before, after = (
        keep(rows("a", np.multiply(value, [1, 1.01, 0.99, 1]).tolist(), score=metric)) for value in (old, new)
    )
    comparison = compare(before, after, metric)
    assert comparison.rows[0].verdict == verdict
    assert f"1 {verdict}" in render_comparison(comparison, Terminal())


@pytest.mark.parametrize(
    ("metric", "cause"),
    [("signal", "no ideal"), ("dispersion_gb", "no ideal"), ("rsme", "no score"), ("nees", "They share: rmse")],
)
def test_a_metric_that_cannot_be_judged_is_refused(metric, cause):
    with pytest.raises(LagtorchError, match=cause):
        compare(OLD, OLD, metric)


@pytest.mark.parametrize(
    "other", [{"setting": "duration=40"}, {"tracers": 12}, {"options": "members=9"}, {"experiment": "gb"}]
)
def test_different_problems_never_match(other):
    new = rows("a", scaled(2), **other)
    with pytest.raises(LagtorchError, match="No row matches"):
        compare(OLD, new)
    both = rows("b", SPREAD)
    comparison = compare(OLD + both, new + both)
    assert (comparison.only_old, comparison.only_new) == ([OLD[0].key], [new[0].key])
    assert all(f"Only in {side}" in render_comparison(comparison, Terminal()) for side in ("OLD", "NEW"))


def test_the_spelling_of_a_setting_does_not_matter():
    old, new = rows("a", SPREAD, setting="dt=0.01 duration=40"), rows("A", SPREAD, setting="Duration=40.0 dt=1e-2")
    assert judge(old, new).change.pairs == 8


def test_names_that_differ_in_case_are_kept_apart():
    table = rows("a", SPREAD) + rows("A", scaled(2, 8))
    assert [row.change.difference.value for row in compare(table, table[::-1]).rows] == [0, 0]


@pytest.mark.parametrize("width", [70, 80, 100])
def test_a_comparison_fits_the_terminal(width):
    options = "inflation=0.25 members=100 perturbed=true"
    comparison = compare(rows("enkbf", SPREAD, options=options), rows("enkbf", scaled(1.1), options=options))
    text = render_comparison(comparison, Terminal(width))
    assert max(map(len, text.splitlines())) <= width
    assert "+10.0%" in text and "+9.4% to +10.6%" in text


def simulated_rate(case, size, trials):
    return simulation.rate(*simulation.CASES[case], size, trials)


@pytest.mark.parametrize("case", [case for case in simulation.CASES if "other seeds" in case])
@pytest.mark.slow
def test_other_seeds_raise_few_false_alarms(case):
    assert simulated_rate(case, 9, 1500) <= 0.05


@pytest.mark.slow
def test_weighting_rows_adds_no_false_alarms():
    """This test is exact, so its rate is close to 5%, and the bound allows three standard errors of the count."""
    trials = 1500
    assert simulated_rate("False alarm: same seeds, 10% noise", 9, trials) <= 0.05 + 3 * math.sqrt(0.05 / trials)


@pytest.mark.parametrize("size", [9, 45])
def test_one_row_ten_percent_worse_is_caught(size):
    assert simulated_rate("Caught: one row 10% worse, 2% noise", size, 200) >= 0.8


def test_tuning_seeds_are_never_compared_with_test_seeds():
    with pytest.raises(LagtorchError, match="No row matches"):
        compare(rows("a", SPREAD), rows("a", SPREAD, first_seed=1000))
    both = rows_of(results("a", SPREAD) + results("a", [9.0, 9.0], first_seed=1000))
    comparison = compare(rows("a", SPREAD), both)
    assert [row.change.difference.value for row in comparison.rows] == [0]
    assert [key.split for key in comparison.only_new] == ["tuning"]
