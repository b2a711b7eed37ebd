"""Plug-ins with the mistakes that researchers make, and the files that plug-ins read."""

import re
import shutil
from pathlib import Path

import pytest

from lagtorch.cli import worker
from tests.cli.benchmark.project import NUDGE

MISTAKES = Path(__file__).parents[2] / "fixtures" / "plugins"
FULL_SIZE = ["+experiment=gb", "duration=10", "seeds=1", "figures=false"]
SHORT = [*FULL_SIZE, "dt=0.05"]


@pytest.fixture
def mistakes(project):
    shutil.copytree(MISTAKES, project.folder, dirs_exist_ok=True)
    return project


def rmse_of(project, name):
    (record,) = [record for record in project.store.records() if record.filter == name]
    return record.scores["rmse"]


def test_what_a_plugin_edits_does_not_reach_the_next_filter(mistakes):
    assert mistakes.run(*SHORT, "filters=[edits_tracks,edits_flow,exact]").code == 0
    after_them = rmse_of(mistakes, "exact")
    mistakes.run(*SHORT, "filters=exact", "rerun=true")
    assert after_them == rmse_of(mistakes, "exact")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["edits_tracks", "edits_flow"])
def test_the_exact_filter_keeps_its_known_score(mistakes, name):
    mistakes.run(*FULL_SIZE, f"filters=[{name},exact]")
    assert rmse_of(mistakes, "exact") == pytest.approx(0.551, abs=5e-4)


def test_reading_ahead_is_marked_and_gains_nothing_from_a_separate_record(mistakes):
    mistakes.run(*SHORT, "-m", "filters=[reads_ahead,exact]", "training=same,separate")
    rows = mistakes.rows("setting", "rank", "filter", "looks_ahead", name="gb")
    assert [row[1:] for row in rows] == [
        ("1", "reads_ahead", "true"),
        ("2", "exact", "false"),
        ("1", "exact", "false"),
        ("2", "reads_ahead", "false"),
    ]


def test_new_weights_are_scored_anew(mistakes):
    mistakes.run(*SHORT, "filters=loads_weights")
    before = rmse_of(mistakes, "loads_weights")
    assert "0 to compute" in mistakes.run(*SHORT, "filters=loads_weights").out
    mistakes.edit("gain.txt", "0.3", "0.1")
    assert "1 to compute" in mistakes.run(*SHORT, "filters=loads_weights").out
    assert rmse_of(mistakes, "loads_weights") != before


def test_a_negative_variance_is_named_and_gets_no_rank(mistakes):
    ran = mistakes.run(*SHORT, "filters=negative_variance")
    assert ran.code != 0 and re.search("negative.* variance|variance.* negative", ran.err.replace("negative_", ""))
    assert not [record for record in mistakes.store.records() if record.status == "ok"]


def test_a_nested_target_is_built_and_gets_the_runs_dtype(mistakes):
    assert mistakes.run(*SHORT, "filters=network").code == 0
    assert mistakes.rows("status", name="gb.seeds") == [("ok",)]


@pytest.mark.skipif(not worker.IS_POSSIBLE, reason="needs POSIX")
@pytest.mark.parametrize(
    "sweep",
    [
        [],
        pytest.param(["-m", "tracers=3,4"], marks=pytest.mark.slow),
        pytest.param(["-m", "tracers=3,4", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], marks=pytest.mark.slow),
    ],
)
def test_a_filter_that_ends_its_process_fails_alone(mistakes, monkeypatch, sweep):
    monkeypatch.setattr(worker, "IS_POSSIBLE", True)
    mistakes.edit("mistakes.py", "== 2000", "== 100")
    ran = mistakes.run(*SHORT, "filters=[quits,tracer_mean]" if sweep else "filters=[tracer_mean,quits]", *sweep)
    assert ran.code == 1 and "quits failed: its process exited with status 0" in ran.err
    statuses = mistakes.rows("filter", "status", name="gb.seeds")
    assert statuses == sorted([("quits", "failed"), ("tracer_mean", "ok")] * (2 if sweep else 1))


@pytest.mark.slow
@pytest.mark.skipif(not worker.IS_POSSIBLE, reason="needs POSIX")
def test_a_filter_that_crashes_as_it_is_built_fails_alone(project, monkeypatch):
    monkeypatch.setattr(worker, "IS_POSSIBLE", True)
    project.edit("odd.py", 'raise KeyError("weights")', "import signal; signal.raise_signal(signal.SIGSEGV)")
    ran = project.run("filters=[badconstructor,zero]", "seeds=1")
    assert ran.code == 1 and "badconstructor failed: its process got the signal 'Segmentation fault" in ran.err
    assert project.rows("filter", "status", name="tiny.seeds") == [("badconstructor", "failed"), ("zero", "ok")]


@pytest.mark.slow
def test_an_experiments_own_sweep_is_run_or_named(mistakes):
    ran = mistakes.run("-m", "+experiment=own_sweep,gb")
    assert ran.code == 2 and "hydra.sweeper.params" in ran.err
    assert mistakes.run("+experiment=own_sweep", "seeds=1", "dt=0.05", "figures=false").code == 0
    assert mistakes.rows("tracers", name="own_sweep") == [("3",), ("6",)]


# In none of these is the file's whole path to be seen, in an option or in the code.
WAYS_TO_READ = {
    "on import": "STRENGTH = float(open(HERE / ('ga' + 'in')).read())",
    "in a folder that grows": "STRENGTH = 0.1 * len(list((HERE / 'weights').iterdir()))",
    "by a computed import": "import importlib; STRENGTH = importlib.import_module('con' + 'stants').GAIN",
    "in compiled code": "import sqlite3; sqlite3.connect(HERE / 'weights' / 'gain.db').close(); STRENGTH = 0.1",
}


@pytest.mark.parametrize("way", WAYS_TO_READ)
def test_a_result_depends_on_what_its_code_reads(project, way):
    reading = f"from pathlib import Path\nHERE = Path(__file__).parent\n{WAYS_TO_READ[way]}"
    project.write("nudge.py", NUDGE.replace("STRENGTH = 0.10", reading))
    for name, text in {"gain": "0.1", "weights/gain.db": "", "constants.py": "GAIN = 0.1"}.items():
        project.write(name, text)
    assert project.run("seeds=1").code == 0

    for name, text in {"gain": "0.2", "weights/gain.db": "1", "weights/b": "", "constants.py": "GAIN = 0.25"}.items():
        project.write(name, text)
    ran = project.run("seeds=1", "filters=zero")
    assert "nudge have changed" in ran.out and "0 to compute" in ran.out
    assert project.rows("filter") == [("zero",)]


def test_a_folder_in_an_option_counts_but_what_a_filter_writes_does_not(project):
    logs = "        open('steps.log', 'a').write('x')\n        return Estimate(context"
    project.write("nudge.py", NUDGE.replace("        return Estimate(context", logs).replace("if table", "if False"))
    project.write("weights/layer", "1")
    arguments = ["filters=nudge", "seeds=1", f"filters.nudge.table='{project.folder / 'weights'}'"]
    project.run(*arguments)
    assert "0 to compute" in project.run(*arguments).out
    project.write("weights/layer", "2")
    assert "1 to compute" in project.run(*arguments).out
