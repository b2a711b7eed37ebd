import math

import pytest

from lagtorch.results.digits import with_interval
from lagtorch.results.display import formatted_tables, render
from lagtorch.results.statistics import Estimate
from tests.results.boards import SPREAD, results, scaled

MANY_SCORES = dict.fromkeys(["corr", "crps", "spread_skill", "nees", "signal", "rmse_u", "rmse_large"], 0.87654)


@pytest.mark.parametrize(
    ("mean", "half_width", "text"),
    [
        (0.33127, 0.01234, "0.331 ± 0.012"),
        (0.33127, 0.0567, "0.33 ± 0.06"),
        (1234.5, 67.0, "1230 ± 70"),
        (0.99999, 1e-9, "1.000 ± 0.001"),
        (-0.0001, 0.05, "0.00 ± 0.05"),
        (0.0, 0.0, "0 ± 0"),
        (3.21e9, 2e9, "3.2e+09 ± 2.0e+09"),
        (0.33127, math.nan, "0.331"),
    ],
)
def test_only_significant_digits_are_shown(mean, half_width, text):
    assert with_interval(Estimate(mean, half_width, 4)) == text


def test_the_mark_comes_from_a_paired_test():
    """The intervals of all three overlap, but one row is behind on every seed."""
    records = results("best", SPREAD[:4]) + results("behind", scaled(1.03)) + results("mixed", [0.4, 0.3, 0.3, 0.4])
    (table,) = formatted_tables(records)
    assert [row[:2] for row in table.rows] == [["*1", "best"], ["2", "behind"], ["*3", "mixed"]]
    assert table.leading == [True, False, True]


def test_one_seed_marks_nothing_and_says_why():
    (table,) = formatted_tables(results("a", [0.3]) + results("b", [0.31]))
    assert table.leading == [False, False]
    assert any("no interval" in line for line in table.legend)


def test_unfinished_and_unranked_rows_are_explained():
    records = results("a", ["failed"] * 2) + results("b", [0.3, "diverged"]) + results("c", [0.1, 0.2], causal=False)
    text = render(records, width=100)
    assert all(words in text for words in ("2/2 failed", "1/2 diverged", "ranks last", "not causal"))
    assert "*1" not in text


def test_a_table_of_failures_alone_is_shown():
    assert "1/1 failed" in render(results("a", ["failed"]))


@pytest.mark.parametrize("width", [60, 80, 100])
def test_tables_fit_the_terminal(width):
    options = "inflation=0.25 members=100 model=" + "long/" * 20
    records = results("enkbf", SPREAD, scores=MANY_SCORES, options=options) + results("lsm", [0.4, "diverged"])
    text = render(records, width=width)
    assert max(map(len, text.splitlines())) <= width
    assert "0.32 ± 0.03" in " ".join(text.split()) and "members=100" in text and "No room for" in text


def test_markdown_has_every_score_and_escapes_names():
    text = render(results("a|<b>\x1b", SPREAD, scores=MANY_SCORES), markdown=True)
    header, _, row = (line for line in text.splitlines() if line.startswith("|"))
    assert all(f" {score} " in header for score in MANY_SCORES)
    assert r"**a\|\<b\>**" in row and row.count(" | ") == header.count(" | ")
