import math
import shutil
import subprocess

import pytest

from lagtorch.results.digits import with_interval
from lagtorch.results.display import render
from lagtorch.results.display.across import render_across
from lagtorch.results.display.layout import Latex, Markdown
from lagtorch.results.display.ranked import render_ranked
from lagtorch.results.rows import rows_of
from lagtorch.results.statistics import Mean
from tests.results.boards import SPREAD, results, scaled

MANY_SCORES = dict.fromkeys(["corr", "crps", "spread_skill", "nees", "signal", "rmse_u", "rmse_large"], 0.87654)


def cells(markdown):
    lines = [line for line in markdown.splitlines() if line.startswith("|") and "---" not in line]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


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
    assert with_interval(Mean(mean, half_width, 4)) == text


def test_the_mark_comes_from_a_paired_test():
    """The intervals of all three overlap, but one row is behind on every seed."""
    records = results("best", SPREAD[:4]) + results("behind", scaled(1.03)) + results("mixed", [0.4, 0.3, 0.3, 0.4])
    text = render(records, markdown=True)
    assert [line[:2] for line in cells(text)[1:]] == [
        [r"**\*1**", "**best**"],
        ["2", "behind"],
        [r"**\*3**", "**mixed**"],
    ]


def test_one_seed_marks_nothing_and_says_why():
    text = render(results("a", [0.3]) + results("b", [0.31]))
    assert "*" not in text and "no interval" in text


def test_a_filter_that_looks_ahead_on_any_seed_gets_a_dagger():
    records = results("a", [0.3], looks_ahead=True) + results("a", [0.3], first_seed=1, looks_ahead=False)
    text = render(records + results("lsm", [0.4], looks_ahead=False))
    assert "a †" in text and "lsm †" not in text and "† looks ahead" in text


def test_tuning_seeds_get_a_table_of_their_own():
    text = render(results("a", [0.18, 0.18]) + results("a", [0.46, 0.46], first_seed=1000))
    test, tuning = text.split("regime2, 6 tracers, tuning, 2 seeds")
    assert "0.180" in test and "0.460" in tuning and "0.32" not in text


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


def test_across_puts_values_in_order_and_the_best_of_each_in_bold():
    records = results("b", [0.1], tracers=12) + results("b", ["diverged"], tracers=3)
    records += results("a", [0.2], tracers=12) + results("a", [0.5], tracers=3) + results("c", [0.3], tracers=12)
    assert cells(render_across(rows_of(records), "tracers", Markdown(), ["rmse"])) == [
        ["filter", "3", "12"],
        ["a", "**0.500**", "0.200"],
        ["c", "", "0.300"],
        ["b", "1/1 diverged", "**0.100**"],
    ]


def test_across_names_the_default_value_and_keeps_other_settings_apart():
    records = results("a", [0.3], settings={"filter": {"members": 50}}) + results("a", [0.2], options="members=100")
    records += results("a", [0.9], options="members=100", setting="dt=0.1")
    text = render_across(rows_of(records), "filters.a.members", Markdown(), ["rmse"], records)
    assert cells(text) == [["filter", "50", "100"], ["a", "**0.300**", "**0.200**"]]


def test_a_filters_own_step_is_not_taken_for_the_step_of_the_truth():
    records = results("a", [0.3], settings={"dt": 0.001, "filter": {"dt": 0.01}})
    records += results("a", [0.4], options="dt=0.05", settings={"dt": 0.001, "filter": {"dt": 0.05}})
    records += results("a", [0.5], setting="dt=0.002", settings={"dt": 0.002, "filter": {"dt": 0.01}})
    for key, values in {"dt": ["0.001", "0.002"], "filters.a.dt": ["0.01", "0.05"]}.items():
        assert cells(render_across(rows_of(records), key, Markdown(), ["rmse"], records))[0][1:] == values


def test_latex_is_escaped_and_has_the_best_of_each_score_in_bold():
    records = results("my_a", [0.2], scores={"spread_skill": 0.5}, options="x=5%&")
    records += results("b", [0.3], scores={"spread_skill": 1.2})
    lines = render_ranked(rows_of(records), Latex()).splitlines()
    assert r"1 & my\_a x=5\%\& & modes & \textbf{0.200} & 0.500 & 1.5 \\" in lines
    assert r"2 & b & modes & 0.300 & \textbf{1.20} & 1.5 \\" in lines


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex with booktabs")
def test_latex_compiles(tmp_path):
    records = results("[a]_{$#}~^\\<|>é", SPREAD, scores=MANY_SCORES, options="x=5%&\n", looks_ahead=True)
    records += results("*b", [0.4, "diverged"], scores={"corr": -0.1}) + results("[c", SPREAD, tracers=12)
    rows = rows_of(records)
    body = render_ranked(rows, Latex()) + "\n\n" + render_across(rows, "tracers", Latex(), ["rmse", "corr"])
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}" + "\n\\end{document}"
    (tmp_path / "paper.tex").write_text(document, encoding="utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout.decode(errors="replace")
    assert (tmp_path / "paper.pdf").stat().st_size > 1000
