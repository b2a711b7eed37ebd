"""Budgets, submitted rows, and a user's rows beside the published ones."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ttest_rel

from lagtorch.cli.leaderboard import main
from lagtorch.errors import LagtorchError
from lagtorch.results import published
from lagtorch.results.choose import choose_tables, two_filters
from lagtorch.results.compare import compare_filters
from lagtorch.results.display import render
from lagtorch.results.leaderboards import write_leaderboards, write_rows
from lagtorch.results.load import load_leaderboard
from lagtorch.results.published import with_published
from lagtorch.results.ranking import ranked_tables
from lagtorch.results.rows import ProblemKey, rows_of
from tests.results.boards import SPREAD, read_csv, results, scaled, stored


def entry(name, values, **fields):
    return results(name, values, **{"experiment": "few_tracers", "tracers": 64, "budget": 160.0} | fields)


def standings(rows):
    (table,) = ranked_tables(rows).values()
    return [(row.rank, row.key.label, row.source) for row in table]


DENKF = entry("denkf", SPREAD[:4], model_runs=40.0)
LARGER = entry("denkf", scaled(0.8), options="learn=[drag,beta] members=80", model_runs=80.0)
MINE = entry("mine", scaled(0.9), model_runs=1.0, trained_on="few_tracers")


@pytest.fixture(autouse=True)
def board(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(published, "FOLDER", tmp_path / "package")
    other = entry("denkf", SPREAD[:4], experiment="far_fixes", model_runs=50.0)
    write_rows(rows_of(DENKF + LARGER + other + results("enkbf", SPREAD)), published.FOLDER)


@pytest.fixture
def run(capsys):
    write_leaderboards(stored("results", MINE))
    return lambda *arguments: (main(arguments), "".join(capsys.readouterr()))


@pytest.mark.parametrize("kept", ["*.csv", "few_tracers.csv", "few_tracers.seeds.csv"])
def test_a_row_over_the_budget_has_no_rank_in_whichever_file_is_read(tmp_path, kept):
    records = entry("full", scaled(1), model_runs=160.0, trained_on="=qg, 2000 updates")
    records += entry("over", scaled(0.5), model_runs=160.4, submitted=True)
    write_leaderboards(stored("results", records))
    (tmp_path / "copy").mkdir()
    for path in (tmp_path / "results/leaderboards").glob(kept):
        path.rename(tmp_path / "copy" / path.name)
    rows = load_leaderboard("copy").rows
    assert standings(rows) == standings(rows_of(records)) == [(1, "full", ""), (None, "over", "submitted")]
    assert {row.trained_on for row in rows} == {"=qg, 2000 updates", ""}
    assert "its 160.4 model_runs are over the budget of 160" in render(records, width=200)
    assert "full was trained on =qg, 2000 updates." in render(records, width=70)


def test_the_budget_holds_for_a_row_that_names_none_or_counts_only_some_seeds():
    partly = entry("partly", scaled(0.5))
    partly[2] = replace(partly[2], model_runs=200.0)
    records = MINE + partly + entry("silent", scaled(0.6), model_runs=200.0, budget=None)
    assert standings(rows_of(records)) == [(1, "mine", ""), (None, "partly", ""), (None, "silent", "")]


def test_a_submitted_row_with_no_cost_is_ranked_with_a_remark_even_in_a_narrow_table():
    text = render(entry("julia", scaled(0.5), submitted=True), width=70)
    assert re.search(r"\*1 +julia +submitted .* unstated\n", text)
    assert "julia (few_tracers, 64 tracers) states no cost" in text
    assert "states no cost" not in render(entry("lsm", scaled(0.5)), width=200)


def test_an_own_row_is_ranked_among_the_published_ones_of_its_table_alone():
    rows, notes = with_published(rows_of(MINE))
    expected = [(1, "denkf learn=[drag,beta] members=80", "published"), (2, "mine", ""), (3, "denkf", "published")]
    assert (standings(rows), notes) == (expected, [])
    assert re.search(r"(?s)2 +mine +yours .*\nmine was trained on few_tracers\.", render(MINE, width=200))


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ({"truth": "another"}, "seed 0 of mine has another truth"),
        ({"truth": ""}, "no seed that is known"),
        ({"first_seed": 4}, "no seed that is known"),
        ({"first_seed": 1000}, None),
        ({"setting": "duration=4"}, None),
        ({"experiment": "regime2", "tracers": 6}, None),
    ],
)
def test_published_rows_stay_away_from_other_truths_settings_and_experiments(change, note):
    records = entry("mine", scaled(0.9), **change)
    rows, notes = with_published(rows_of(records))
    assert [row.key.filter for row in rows] == ["mine"]
    assert note in render(records, width=200) if note else not notes


def test_a_damaged_published_file_does_not_hide_the_own_rows():
    (published.FOLDER / "few_tracers.seeds.csv").write_text("filter,tracers,seed,rmse\ndenkf,64,0,low\n")
    rows, (note,) = with_published(rows_of(MINE))
    assert len(rows) == 1 and "few_tracers.seeds.csv" in note


@pytest.mark.parametrize(
    ("rerun", "sources"),
    [
        (entry("denkf", [value * 1.00001 for value in SPREAD[:4]]), [""]),
        (entry("denkf", scaled(1.1)), ["published", ""]),
        (entry("denkf", ["failed"] * 4, truth=""), ["published", ""]),
        (DENKF[:2], ["", "published"]),
        (entry("denkf", SPREAD[:4], submitted=True), ["submitted", "published"]),
    ],
)
def test_a_rerun_stands_for_the_published_row_only_if_it_repeats_it_whole(rerun, sources):
    rows = with_published(rows_of(rerun)).rows
    assert [source for _, label, source in standings(rows) if label == "denkf"] == sources


def test_published_rows_are_shown_but_never_written(run, tmp_path):
    assert "denkf" in run("show")[1] and "denkf" not in run("show", "--no-published")[1]
    assert run("build", "--no-figures")[0] == 0
    for name in ("few_tracers.csv", "few_tracers.seeds.csv"):
        assert {line["filter"] for line in read_csv(tmp_path / "results/leaderboards" / name)} == {"mine"}


def test_two_filters_get_the_paired_t_test_of_their_log_errors():
    rows = with_published(rows_of(MINE)).rows
    (verdict,) = compare_filters(rows, rows, ("denkf", "mine")).rows
    assert verdict.p == pytest.approx(ttest_rel(np.log(SPREAD[:4]), np.log(scaled(0.9))).pvalue)
    assert (verdict.verdict, verdict.change.pairs) == ("better", 4)


@pytest.mark.parametrize(
    ("filters", "code", "text"),
    [
        ("denkf,mine", 0, "mine (new) against denkf [published] (old)"),
        ("denkf members=80.0 learn=[drag,beta], MINE", 1, "1 worse"),
        ("denkf,denkf members=80", 0, "1 better"),
        ("denkf,yours", 2, "Choose from: denkf [published]; denkf learn"),
        ("mine [published],mine", 2, "No row is called"),
        ("mine,mine", 2, "Both names mean mine"),
        ("denkf", 2, "Name two filters"),
        ("denkf,mine,lsm", 2, "Name two filters"),
    ],
)
def test_filters_are_named_as_the_table_shows_them(run, filters, code, text):
    result = run("compare", "results", "--filters", filters)
    assert result[0] == code and text in result[1]


def test_a_name_means_the_own_row_first_and_must_fit_only_one():
    rows = with_published(rows_of(entry("denkf", scaled(1.2))), repeats=True).rows
    assert compare_filters(rows, rows, ("denkf [published]", "denkf")).count("worse") == 1
    rows += rows_of(entry("mine", scaled(1), options="gain=1") + entry("mine", scaled(1), options="gain=2"))
    with pytest.raises(LagtorchError, match="mine gain=1; mine gain=2"):
        compare_filters(rows, rows, ("denkf", "mine"))
    assert two_filters("a x=1,y=[2,3],b z=4") == ("a x=1,y=[2,3]", "b z=4")


def test_words_of_a_title_choose_tables():
    six, twelve = ProblemKey("qg", "default", 6), ProblemKey("qg", "default", 12)
    short, tuning = six._replace(setting="duration=4"), six._replace(split="tuning")
    problems = [six, twelve, short, tuning, ProblemKey("qg_fine", "default", 6)]
    assert choose_tables(problems, ["qg"]) == [six, twelve]
    assert choose_tables(problems, ["QG, 6 tracers, 12 seeds, budget 160"]) == [six]
    assert choose_tables(problems, ["tuning", "duration=4", "qg,tracers=12"]) == [tuning, short, twelve]
    with pytest.raises(LagtorchError, match="Choose from: qg, 6 tracers; qg, 12"):
        choose_tables(problems, ["qg,7"])


@pytest.mark.parametrize("more", [[], ["--across", "tracers"]])
def test_latex_can_be_had_of_one_published_table(run, more):
    code, text = run("show", "published", "--latex", "--table", "far_fixes", *more)
    assert (code, text.count(r"\begin{tabular}")) == (0, 1) and "far_fixes" in text


def test_the_challenges_are_drawn_side_by_side_from_their_tables(run, tmp_path):
    assert run("draw", "published", "--out", "pictures/costs.svg")[0] == 0
    drawing = (tmp_path / "pictures/costs.svg").read_text(encoding="utf-8")
    assert drawing.index("far_fixes, 64") < drawing.index("few_tracers, 64") and "regime2" not in drawing
