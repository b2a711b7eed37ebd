import csv
import io
import re
import shutil

import pytest

from lagtorch.errors import LagtorchError
from lagtorch.results.compare import compare
from lagtorch.results.load import load_leaderboard
from tests.results.boards import VERSION_1

SUMMARY, SEEDS = "regime2.csv", "regime2.seeds.csv"
OWN = "experiment,setting,tracers,filter,options,rmse\nregime2,default,6,enkbf,default,0.4\n"


def saved(cells, separator=","):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(cells)
    return text.getvalue()


def each_cell(change, cells):
    return [list(map(change, row)) for row in cells]


SPREADSHEETS = {
    "byte-order mark": lambda cells: saved(cells).encode("utf-8-sig"),
    "utf-16 with tabs": lambda cells: saved(cells, "\t").encode("utf-16"),
    "decimal commas": lambda cells: saved(
        each_cell(lambda cell: re.sub(r"^(-?\d+)\.", r"\1,", cell).replace("false", "FALSCH"), cells), ";"
    ),
    "upper case": lambda cells: saved(cells).upper(),
    "spaced names": lambda cells: saved([[name.replace("_", " ").title() for name in cells[0]], *cells[1:]]),
    "reordered": lambda cells: saved(row[::-1] for row in [cells[0], *cells[:0:-1]]),
    "extra columns": lambda cells: saved([["", *cells[0], "rmse notes"], *([7, *row, "a, b"] for row in cells[1:])]),
    "title": lambda cells: saved([["Filter results, by experiment"], [], *cells]),
    "empty rows": lambda cells: saved(line for row in cells for line in (row, [""] * len(row))),
    "counts with decimals": lambda cells: saved(each_cell(lambda cell: cell + ".0" * cell.isdigit(), cells)),
}


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def contents(path):
    rows = load_leaderboard(path).rows
    return sorted(repr((str(row.key).lower(), row.causal, row.unfinished, sorted(row.means.items()))) for row in rows)


@pytest.mark.parametrize("name", [SUMMARY, SEEDS, "."])
def test_version_1_opens(name):
    board = load_leaderboard(VERSION_1 / name)
    rows = {row.key.label: row for row in board.rows if row.key.tracers == 6}
    assert (len(board.rows), board.notes) == (6, [])
    assert rows["enkbf"].values("rmse") == {0: 0.3, 1: 0.36, 2: 0.27, 3: 0.33}
    assert rows["enkbf"].means["rmse"] == pytest.approx((0.315, 0.0616278, 4))
    assert (rows["enkbf"].knows, rows["smoother"].causal) == ("equations", False)
    assert (rows["enkbf inflation=0.5 members=10"].unfinished, rows["=mine"].unfinished) == (1, 4)


@pytest.mark.parametrize("name", [SUMMARY, SEEDS])
@pytest.mark.parametrize("form", SPREADSHEETS)
def test_a_spreadsheet_changes_nothing(tmp_path, name, form):
    original = shutil.copy(VERSION_1 / name, tmp_path / "original.csv")
    cells = list(csv.reader(original.read_text().splitlines()))
    resaved = write(tmp_path / "resaved.csv", SPREADSHEETS[form](cells))
    assert contents(resaved) == contents(original)

    def outcome(path):
        comparison = compare(load_leaderboard(VERSION_1).rows, load_leaderboard(path).rows)
        verdicts = [(row.key, row.change, row.p, row.verdict, row.remark) for row in comparison.rows]
        return repr((verdicts, comparison.only_old, comparison.only_new))

    assert outcome(resaved) == outcome(original)


def test_a_users_own_table_has_no_interval(tmp_path):
    own = load_leaderboard(write(tmp_path / "own.csv", OWN))
    (row,) = compare(load_leaderboard(VERSION_1).rows, own.rows).rows
    assert (row.change.test, row.verdict, own.notes) == ("no interval", "worse", [])


def test_missing_labels_are_filled_in_aloud(tmp_path):
    board = load_leaderboard(write(tmp_path / "gb.csv", "filter,tracers,rmse\nmine,6,0.4\n"))
    assert board.rows[0].key == ("gb", "default", 6, "mine", "default", "test", False)
    assert len(board.notes) == 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (OWN.replace("tracers", "L"), "no tracers column"),
        (OWN.replace("rmse", "error"), "no rmse column"),
        (OWN.replace("options", "RMSE"), "two columns called rmse"),
        (OWN.replace("0.4", "4-Jan"), "line 2: rmse is '4-Jan'"),
        (OWN.replace("0.4", "-999"), "cannot be negative"),
        (OWN.replace(",6,", ",6.5,"), "tracers must be a whole number"),
        (OWN.replace("enkbf", ""), "line 2: filter is empty"),
        (OWN + OWN.splitlines()[1], "line 3 repeats line 2"),
        (OWN.splitlines()[0], "no leaderboard rows"),
        ("filter,tracers,rmse,format_version\na,6,text,3\n", "Upgrade lagtorch"),
        ("filter,tracers,rmse,seed,status\na,6,1,0,fine\n", "status must be"),
        ("filter,tracers,rmse,causal\na,6,1,maybe\n", "causal must be"),
        ("filter,tracers,rmse,seeds,diverged\na,6,1,2,3\n", "only 2"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(LagtorchError, match=cause):
        load_leaderboard(write(tmp_path / "bad.csv", content))


def test_an_edited_summary_is_not_overruled_by_its_seeds(tmp_path):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    write(tmp_path / SUMMARY, (VERSION_1 / SUMMARY).read_text().replace(",0.315,", ",0.9,"))
    for path, mean in ((tmp_path / SUMMARY, 0.9), (tmp_path, 0.315)):
        board = load_leaderboard(path)
        row = next(row for row in board.rows if row.key[2:5] == (6, "enkbf", "default"))
        assert row.means["rmse"].mean == pytest.approx(mean)
        assert "disagree in 1 row" in board.notes[0]


def test_a_folder_may_hold_other_tables_but_no_row_twice(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "leaderboards")
    write(folder / "speed.csv", "filter,microseconds\nenkbf,6\n")
    board = load_leaderboard(tmp_path)
    assert len(board.rows) == 6 and "speed.csv" in board.notes[0]
    write(folder / "copy.csv", OWN)
    with pytest.raises(LagtorchError, match="both hold enkbf"):
        load_leaderboard(folder)


@pytest.mark.parametrize(("cell", "unfinished"), [("NaN", 1), ("inf", 1), ("", 0), ("n/a", 0)])
@pytest.mark.parametrize("last_column", ["seed", "seeds"])
def test_an_rmse_that_is_not_finite_has_diverged(tmp_path, cell, unfinished, last_column):
    (row,) = load_leaderboard(write(tmp_path / "own.csv", f"filter,tracers,rmse,{last_column}\na,6,{cell},1\n")).rows
    assert (row.unfinished, row.means) == (unfinished, {})
