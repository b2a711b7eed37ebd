import json
import re

import pytest

import lagtorch
from lagtorch import catalog
from lagtorch.config.overrides import as_typed, parse
from lagtorch.results.scores import is_score


def test_a_run_prints_its_table_and_stores_what_the_library_computes(project):
    ran = project.run("filters=[exact,zero]", "seed=3")

    flow = lagtorch.make_flow("gb", max_wavenumber=1)
    table = lagtorch.run_benchmark(flow, "exact", tracers=4, seed=3, seeds=2, duration=6, dt=0.1, tracer_noise=0.25)
    records = [record for record in project.store.records() if record.filter == "exact"]
    for record, row in zip(records, table.to_dict("records"), strict=True):
        assert (record.seed, record.truth) == (row["seed"], row["truth"])
        assert record.scores == {name: value for name, value in row.items() if is_score(name)}

    assert (ran.code, ran.err) == (0, "")
    assert re.search(r"1 +exact .*\n.*2 +zero ", ran.out)
    assert "\x1b" not in ran.out and "\r" not in ran.out
    for name in ("tiny.csv", "tiny.seeds.csv"):
        assert f"{project.results.name}/leaderboards/{name}" in ran.out
    assert project.rows("rank", "filter", "seeds") == [("1", "exact", "2"), ("2", "zero", "2")]
    assert {path.name for path in project.results.parent.iterdir()} == {project.results.name, project.folder.name}

    first, second = records
    assert first.settings["flow"]["max_wavenumber"] == 1 and first.settings["dt"] == 0.1
    assert (first.provenance["device"], first.provenance["backend"]) == ("cpu", "fused")
    assert {"python", "lagtorch", "torch", "numpy"} <= first.provenance["versions"].keys()
    assert "window_mean" in project.store.arrays(first) and "window_states" in project.store.truth_arrays(first)
    assert "pit" in project.store.arrays(second) and "window_mean" not in project.store.arrays(second)


def test_labels_list_what_differs(project):
    project.run("filters=nudge")
    same = ["duration=6.0", "flow.max_wavenumber=1", "filters.nudge.gain=1", "backend=torch", "threads=2"]
    assert "2 already stored, 0 to compute" in project.run("filters=nudge", *same).out

    project.run("filters=nudge", "duration=7.0", "dtype=float32", "flow.damping=0.4", "filters.nudge.gain=2.0")
    project.run("filters=nudge", "flow=gb_large")
    assert project.rows("setting", "options") == [
        ("default", "default"),
        ("dtype=float32 duration=7 flow.damping=0.4", "gain=2"),
        ("flow=gb_large", "default"),
    ]


def test_an_experiment_may_set_options_of_a_filter_that_is_left_out(project):
    project.edit("experiment/tiny.yaml", "seeds: 2", "seeds: 1\nfilters: {nudge: {gain: 3}}")
    assert project.run("filters=zero").code == 0
    assert project.run("+filters=diverges", "~filters.zero").code == 0
    assert project.rows("filter", "options") == [("diverges", "default"), ("nudge", "gain=3"), ("zero", "default")]


def test_a_users_flow_gets_rows(project):
    project.edit("experiment/tiny.yaml", "flow:\n  max_wavenumber: 1\n", "")
    assert project.run("flow=decay", "flow.rate=1").code == 0
    assert project.rows("setting", "rank", "filter") == [
        ("flow=decay flow.rate=1", "1", "nudge"),
        ("flow=decay flow.rate=1", "2", "zero"),
    ]


def test_a_learned_model_is_written_and_can_be_used_again(project):
    ran = project.run("filters=lsm", "seeds=1", "filters.lsm.rounds=1")
    path = re.search(r"model: (.*\.json)", ran.out)[1]
    assert json.loads((project.results.parent / path).read_bytes())["version"] == 2

    assert project.run("filters=lsm", "seeds=1", f"filters.lsm.model={path}").code == 0
    reused, learned = project.store.records()
    assert reused.options == f"model={path}"
    assert reused.scores["rmse"] == pytest.approx(learned.scores["rmse"], rel=1e-9)


def test_figures_are_drawn_once_after_a_sweep(project, monkeypatch):
    calls = []

    def build_report(store, **options):
        calls.append((len(store.records()), options))
        return store.results_dir / "report.html"

    monkeypatch.setattr("lagtorch.figures.build.build_report", build_report)
    ran = project.run("-m", "tracers=2,3", "figures=true", "figure_formats=pdf")
    assert calls == [(8, {"formats": ("pdf",), "animation": False, "width": None, "titles": True})]
    assert "report.html" in ran.out


def test_with_no_arguments_the_experiments_are_listed(project):
    ran = project.run_bare("--config-dir", str(project.folder))
    assert ran.code == 0
    assert re.search(r"tiny +A few steps", ran.out) and "lagtorch +experiment=regime2" in ran.out
    assert all(name in ran.out for name in catalog.names("experiment"))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--help"], "results_dir: results"),
        (["--version"], "lagtorch 0."),
        (["--cfg", "job", "--resolve"], "dt: 0.002"),
    ],
)
def test_information_runs_nothing(project, flags, expected):
    ran = project.run_bare(*flags, "experiment=gb")
    assert ran.code == 0 and expected in ran.out
    assert not (project.results.parent / "results").exists()


@pytest.mark.parametrize(
    "name", ["a b", "a,b", "[a]", "(a)", "{a}", "été", "l'eau", 'a"b', "a=b", "12", "a\\b\\", "日本"]
)
def test_file_names_stand_as_typed(project, name):
    project.write(f"{name}.json")
    path = f"{project.folder}/{name}.json"
    assert parse(as_typed(f"results_dir={name}")).value() == name
    assert parse(as_typed(f"+filters.mine.weights={path}")).value() == path


def test_files_can_be_swept(project):
    for name in ("é 1", "é 2"):
        (project.results.parent / name).write_text(name[-1])
    assert project.run("-m", "filters=nudge", "filters.nudge.table=é 1,é 2").code == 0
    assert project.rows("options") == [("table=é 1",), ("table=é 2",)]
