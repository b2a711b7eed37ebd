import errno
import os
import py_compile
import weakref

import pytest

from lagtorch.experiments import run
from lagtorch.filters.plugins import name_of
from lagtorch.results.store import Store


@pytest.fixture
def computed(monkeypatch):
    """The filter and seeds of each evaluation, as they happen."""
    calls, evaluate = [], run.evaluate

    def recording(filter, twin, *rest):
        calls.append((name_of(filter), twin.seeds))
        return evaluate(filter, twin, *rest)

    monkeypatch.setattr(run, "evaluate", recording)
    return calls


def test_only_what_is_missing_is_computed(project, computed):
    project.run("filters=nudge")
    computed.clear()
    assert "8 results: 2 already stored, 6 to compute" in project.run("seeds=4").out
    assert computed == [("Nudge", [2, 3]), ("Zero", [0, 1, 2, 3])]
    in_parts = project.rmse()

    computed.clear()
    assert "0 to compute" in project.run("seeds=4").out and not computed
    assert "8 to compute" in project.run("seeds=4", "rerun=true").out and len(computed) == 2
    assert project.rmse() == pytest.approx(in_parts, rel=1e-9)


@pytest.mark.slow
def test_sweeps_and_separate_commands_add_to_one_table_for_each_experiment(project, computed):
    project.write("experiment/other.yaml", "# @package _global_\ndefaults: [tiny, _self_]\ntracer_noise: 0.5\n")
    assert project.run("-m", "+experiment=tiny,other", "seeds=1", "filters.nudge.gain=1,2", "flow.peak=2").code == 0
    assert [name for name, _ in computed].count("Zero") == 2  # once for each experiment

    assert project.run("-m", "seeds=1", "seed=0,1", "filters=nudge,zero", "tracers=3").code == 0
    both = [("4", "nudge", "default", "1"), ("4", "nudge", "gain=2", "1"), ("4", "zero", "default", "1")]
    columns = ("tracers", "filter", "options", "seeds")
    assert project.rows(*columns, name="other") == both
    assert project.rows(*columns) == [("3", "nudge", "default", "2"), ("3", "zero", "default", "2"), *both]


def test_seeds_are_split_into_batches_without_changing_scores(project, computed, monkeypatch):
    project.run("filters=nudge", "seeds=3")
    together = project.rmse()
    monkeypatch.setattr("lagtorch.experiments.run.plan_batches", lambda *arguments, jobs: [[0, 1], [2]])
    project.run("filters=nudge", "seeds=3", "rerun=true")
    assert [seeds for _, seeds in computed] == [[0, 1, 2], [0, 1], [2]]
    assert project.rmse() == pytest.approx(together, rel=1e-9)


def test_a_batch_gives_up_its_memory_before_the_next_is_simulated(project, monkeypatch):
    simulate, twins, alive = run.simulate_twin, [], []

    def watching(*arguments):
        alive.append(sum(twin() is not None for twin in twins))
        twin = simulate(*arguments)
        twins.append(weakref.ref(twin))
        return twin

    monkeypatch.setattr(run, "simulate_twin", watching)
    monkeypatch.setattr(run, "plan_batches", lambda *arguments, jobs: [[0], [1]])
    assert project.run("filters=zero").code == 0
    assert alive == [0, 0]


def test_an_edited_filter_is_never_shown_with_old_scores(project, computed):
    project.run("-m", "tracers=3,4")
    before = project.rmse()
    py_compile.compile(str(project.folder / "nudge.py"))  # Python would go on trusting this
    project.edit("nudge.py", "STRENGTH = 0.10", "STRENGTH = 0.00")

    computed.clear()
    assert "nudge have changed: 2 old rows" in project.run("seeds=1").out
    assert computed == [("Nudge", [0])]
    assert project.rows("tracers", "filter", "seeds") == [("3", "zero", "2"), ("4", "nudge", "1"), ("4", "zero", "2")]
    now = project.rmse()
    assert now["default", 4, "nudge", "default", 0] == now["default", 4, "zero", "default", 0]

    project.edit("nudge.py", "STRENGTH = 0.00", "STRENGTH = 0.10  # as it was")
    assert "0 to compute" in project.run().out
    assert project.rmse() == before


def test_runs_that_differ_in_their_fixes_share_a_truth_but_are_never_paired(project):
    for name, error in (("exact", 0), ("noisy", 0.1)):
        assert project.run("filters=nudge", "fix_interval=0.2", f"fix_error={error}", f"results_dir={name}").code == 0
    exact, noisy = ([record.truth for record in Store(name).records()] for name in ("exact", "noisy"))
    assert exact == noisy
    ran = project.run_bare("leaderboard", "compare", "exact", "noisy")
    assert ran.code == 2 and "No row matches" in ran.err


def test_a_command_that_does_not_use_the_edited_filter_retires_it_too(project):
    project.run("filters=nudge")
    other = ["+experiment=gb", "filters=tracer_mean", "duration=5", "dt=0.1", "figures=false"]
    other.append(f"results_dir={project.results}")
    project.run_bare(*other)
    assert project.rows("filter") == [("nudge",)]

    project.edit("nudge.py", "0.10", "0.20")
    assert "nudge have changed" in project.run_bare(*other).out
    assert not list((project.results / "leaderboards").glob("tiny*"))


@pytest.mark.parametrize(
    ("name", "old", "new", "kept"),
    [
        ("filters/nudge.yaml", "gain: 1.0", "gain: 2.0", [("3", "zero")]),
        ("experiment/tiny.yaml", "duration: 6", "duration: 7", []),
        ("experiment/tiny.yaml", "tracers: 4", "tracers:  4  # a few", [("3", "nudge"), ("3", "zero")]),
    ],
)
def test_an_edited_yaml_file_retires_the_rows_that_it_defined(project, name, old, new, kept):
    project.run("tracers=3")
    project.edit(name, old, new)
    project.run("filters=zero")
    assert project.rows("tracers", "filter") == [*kept, ("4", "zero")]


def test_a_file_named_by_an_option_counts_by_its_content(project):
    arguments = ["filters=nudge", f"filters.nudge.table={project.folder / 'gain.txt'}"]
    project.write("gain.txt", "1")
    project.run(*arguments)
    before = project.rmse()
    assert "0 to compute" in project.run(*arguments).out

    project.write("gain.txt", "2")
    assert "2 to compute" in project.run(*arguments).out
    assert project.rmse().keys() == before.keys() and project.rmse() != before


@pytest.mark.slow
def test_an_edit_during_a_sweep_is_not_credited_with_its_scores(project, monkeypatch):
    simulate = run.simulate_twin

    def editing(*arguments, **keywords):
        project.edit("nudge.py", "STRENGTH = ", "STRENGTH = 0 * ")
        return simulate(*arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(run, "simulate_twin", editing)
        assert "nudge changed during this run" in project.run("-m", "tracers=3,4", "filters=nudge").err
    assert "0 already stored" in project.run("-m", "tracers=3,4", "filters=nudge").out


@pytest.mark.parametrize("pattern", ["tiny/nudge*/seed1.json", "tiny/nudge*/seed0.*.npz", "truths/*.npz"])
def test_a_damaged_file_is_named_and_computed_again(project, pattern):
    project.run()
    before = project.rmse()
    (path,) = project.store.folder.glob(pattern)
    path.write_bytes(path.read_bytes()[:100])

    ran = project.run()
    assert ran.code == 0 and ran.err.count(path.name) == 1 and "1 to compute" in ran.out
    assert project.rmse() == pytest.approx(before, rel=1e-9)
    assert project.run().err == ""


def test_a_filter_that_raises_fails_alone_and_is_tried_again(project):
    arguments = ["-m", "tracers=3,4", "filters=[raises,exits,diverges,nudge]"]
    ran = project.run(*arguments)
    assert ran.code == 1 and "Traceback" not in ran.out + ran.err
    assert "raises failed: ZeroDivisionError: no gain (odd.py, line" in ran.err and "lagtorch.log" in ran.err
    assert project.log().count('raise ZeroDivisionError("no gain")') == 2
    statuses = {("raises", "failed"), ("exits", "failed"), ("diverges", "diverged"), ("nudge", "ok")}
    assert project.rows("filter", "status", name="tiny.seeds") == sorted([*statuses] * 4)

    project.write("mended")
    ran = project.run("-m", "tracers=3,4", "filters=[raises,diverges,nudge]")
    assert ran.code == 0 and "8 already stored, 4 to compute" in ran.out


def test_a_job_whose_truth_blows_up_does_not_stop_the_others(project):
    project.edit("experiment/tiny.yaml", "flow:\n  max_wavenumber: 1\n", "")
    ran = project.run("-m", "flow=decay", "flow.rate=1e9,0.5", "filters=zero")
    assert ran.code == 1 and "blew up" in ran.err and "Traceback" not in ran.err
    assert project.rows("setting") == [("flow=decay",)]


@pytest.mark.parametrize("room", [0, 2, 5])
def test_a_full_disk_loses_nothing(project, monkeypatch, room):
    project.run("filters=zero")
    table, before = project.table(), project.rmse()
    files, fsync = iter(range(room)), os.fsync

    def filling(descriptor):
        if next(files, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        ran = project.run()
    assert ran.code == 1 and "No space left" in ran.err and "Traceback" not in ran.err
    assert project.table() == table and before.items() <= project.rmse().items()

    ran = project.run()
    assert (ran.code, ran.err) == (0, "")
    assert project.rows("filter", "seeds") == [("nudge", "2"), ("zero", "2")]
