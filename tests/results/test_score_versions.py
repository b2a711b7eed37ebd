"""Values of a score by two definitions are never averaged, compared or drawn together in silence."""

import shutil

import pytest

from lagtorch.cli.main import main
from lagtorch.errors import LagtorchError
from lagtorch.figures.stored import stored_tables
from lagtorch.results.compare import compare
from lagtorch.results.display.ranked import best_lines
from lagtorch.results.leaderboards import write_rows
from lagtorch.results.load import load_leaderboard
from lagtorch.results.store import Store
from tests.results.boards import SPREAD, VERSION_1, read_csv, rows, scaled

RELEASED = VERSION_1.with_name("results_v2")
NOTE = "not comparable with today's values"


@pytest.mark.parametrize("score", ["crps", "spread_skill", "nees"])
def test_compare_gives_no_verdict_across_definitions(score):
    old = rows("enkbf", SPREAD[:4], score=score, score_versions={})
    new = rows("enkbf", scaled(3), score=score)
    with pytest.raises(LagtorchError, match="different definitions"):
        compare(old, new, score)
    other = rows("exact", SPREAD[:4], score=score)
    mixed, alike = compare(old + other, new + other, score).rows
    assert (mixed.change, mixed.verdict) == (None, "no evidence") and "not compared" in mixed.remark
    assert alike.change.pairs == 4
    assert compare(old, rows("enkbf", scaled(3), score=score, score_versions={}), score).rows[0].change.pairs == 4


def test_rmse_is_compared_across_definitions_of_other_scores():
    assert compare(rows("a", SPREAD[:4], score_versions={}), rows("a", scaled(1.5))).rows[0].verdict == "worse"


@pytest.mark.parametrize("name", [".", "gb.csv", "gb.seeds.csv"])
def test_released_tables_have_old_scores_only_where_there_are_members(name, tmp_path):
    board = load_leaderboard(RELEASED / "leaderboards" / name).rows
    write_rows(load_leaderboard(RELEASED).rows, tmp_path)
    for read in (board, load_leaderboard(tmp_path / name).rows):
        assert [row.key.filter for row in read if row.outdated_scores] == ["enkbf"]


def test_the_commands_name_the_old_scores_that_they_show(capsys, tmp_path):
    def printed(*arguments):
        assert main(["leaderboard", *map(str, arguments)]) == 0
        return " ".join(capsys.readouterr().out.split())

    assert f"{NOTE}: crps, spread_skill, nees of enkbf." in printed("show", RELEASED, "--markdown")
    assert f"{NOTE}: nees of enkbf." in printed("show", RELEASED, "--across", "tracers", "--scores", "nees")
    assert NOTE not in printed("show", RELEASED, "--scores", "rmse")
    folder = shutil.copytree(RELEASED, tmp_path / "results")
    printed("build", folder, "--no-figures")
    assert NOTE in printed("show", folder, "--latex")


def test_no_value_is_the_best_of_two_definitions():
    table = rows("a", [0.3], scores={"nees": 1.0}, score_versions={}) + rows("b", [0.4], scores={"nees": 2.0})
    assert (best_lines(table, "nees"), best_lines(table, "rmse")) == ([], [0])


def test_seeds_of_two_definitions_are_not_averaged(tmp_path):
    path = tmp_path / "a.seeds.csv"
    path.write_text("tracers,filter,seed,nees,score_versions\n6,etkf,0,1.4,\n6,etkf,1,1.0,nees=2\n")
    with pytest.raises(LagtorchError, match="line 3 has other score_versions"):
        load_leaderboard(path)
    path.write_text("tracers,filter,seed,nees,score_versions\n6,etkf,0,1.4,new\n")
    with pytest.raises(LagtorchError, match="score_versions must be like"):
        load_leaderboard(path)


def test_todays_files_carry_the_versions_and_are_refused_by_releases_that_would_ignore_them(tmp_path):
    for path in write_rows(rows("mine", [0.3], scores={"nees": 1.1}), tmp_path)["regime2"]:
        assert read_csv(path)[0]["format_version"] == "2"
        assert load_leaderboard(path).rows[0].outdated_scores == []


def test_figures_get_only_scores_of_todays_definitions(caplog):
    store = Store(RELEASED)
    (table,) = stored_tables(store, store.records())
    for row in table.rows:
        is_current = row.key.filter != "enkbf"
        assert row.has("rmse") and row.series("error_by_time")
        assert row.has("spread_skill") == row.has("nees") == bool(row.series("spread_by_time")) == is_current
    assert "of enkbf. The figures leave them out" in caplog.text
