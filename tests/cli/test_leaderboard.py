import os
import subprocess
import sys

import pytest

from lagtorch.cli.leaderboard import main
from lagtorch.results.leaderboards import write_leaderboards
from tests.results.boards import SPREAD, VERSION_1, results, scaled, stored


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    write_leaderboards(stored("old, [é]", results("lsm", SPREAD)))
    write_leaderboards(stored("results", results("lsm", scaled(1.05))))
    write_leaderboards(stored("short", results("lsm", SPREAD, setting="duration=40")))

    def run(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["compare", "old, [é]", "results"], 1, "1 worse"),
        (["compare", "old, [é]/leaderboards/regime2.csv", "results/leaderboards/regime2.csv"], 1, "paired 4"),
        (["compare", "results", "old, [é]", "--markdown"], 0, "| **better** |"),
        (["compare", "old, [é]", "results", "--tolerance", "6%"], 0, "1 no evidence"),
        (["compare", "old, [é]", "results", "--tolerance", "0.04", "--metric", "RMSE"], 1, "at least 4%"),
        (["compare", "old, [é]", "results", "--filters", "lsm,lsm"], 1, "paired 4"),
        (["show"], 0, "regime2, 6 tracers, 4 seeds"),
        (["show", VERSION_1, "--scores", "nees,rmse_u"], 0, "rmse_u"),
        (["show", VERSION_1, "--markdown"], 0, "| rank | filter |"),
        (["show", VERSION_1, "--latex"], 0, r"lsm \dag{}"),
        (["show", VERSION_1, "--across", "members", "--scores", "corr"], 0, "corr across members"),
        *(([command, "--help"], 0, f"leaderboard {command}") for command in ("show", "compare", "build", "draw")),
    ],
)
def test_commands(run, arguments, code, text):
    result = run(*arguments)
    assert result[0] == code and text in result[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "show,compare,build"),
        (["compare", "short", "results"], "No row matches"),
        (["compare", "absent.csv", "results"], "There is no absent.csv"),
        (["compare", "results", "results", "--metric", "signal"], "no ideal"),
        *((["compare", "results", "results", f"--tolerance={bad}"], "such as 5%") for bad in ("5", "-1%", "nan", "x")),
        (["compare", "results"], "--filters denkf,mine"),
        (["draw", "results"], "holds no challenge"),
        (["draw", "results", "--table", "regime2"], "no cost to draw"),
        (["draw", "results", "--table", "regime2", "--out", "costs.doc"], "'doc'"),
        (["show", "results/store"], "no leaderboard rows"),
        (["show", "results", "--scores", "nees"], "Choose from: rmse"),
        (["show", "results", "--across", "members"], "Choose from: tracers"),
        (["show", "--latex", "--markdown"], "not allowed"),
        (["build", "--width", "0"], "from 3 to 30 inches"),
        (["build", "--before", "yesterday"], "such as 2026-05-01"),
        (["build", "absent"], "No results are stored"),
        (["build", "--formats", "doc"], "doc"),
    ],
)
def test_a_mistake_gets_two_lines_and_exit_code_2(run, arguments, cause):
    code, out, error = run(*arguments)
    assert (code, out) == (2, "")
    assert cause in error and len(error.splitlines()) <= 2


def test_build_restores_the_tables(run, tmp_path):
    table = tmp_path / "results/leaderboards/regime2.csv"
    before = table.read_bytes()
    table.unlink()
    assert run("build", "--no-figures")[0] == 0
    assert table.read_bytes() == before


@pytest.mark.parametrize("arguments", [["show", VERSION_1], ["compare", VERSION_1, VERSION_1]])
def test_reading_loads_nothing_heavy_and_works_in_an_ascii_terminal(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "lagtorch.leaderboard", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "enkbf" in done.stdout and "?" not in done.stdout
    assert "pandas" in imported and not imported & {"torch", "numba", "hydra", "matplotlib", "scipy.stats"}


def test_retired_scores_come_back_as_tables_that_compare_reads(run):
    assert "no retired results" in run("build", "--retired")[2]
    stored("changed", results("lsm", scaled(2.0), code="oldest", created="2026-01-01T00:00:00+00:00"))
    stored("changed", results("lsm", SPREAD, code="older", created="2026-03-01T00:00:00+00:00"))
    store = stored("changed", results("lsm", scaled(1.05), created="2026-05-01T00:00:00+00:00"))
    store.review(lambda record: record.code == "c0de")
    assert run("build", "changed", "--no-figures")[0] == run("build", "changed", "--retired")[0] == 0
    assert "1 worse" in run("compare", "changed/retired", "changed")[1]
    assert run("build", "changed", "--before", "2026-02-01")[0] == 0
    assert "1 better" in run("compare", "changed/retired", "changed")[1]
