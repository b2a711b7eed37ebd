"""Records on disk: the challenges' frozen ones, and those that export writes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lagtorch
from lagtorch.cli.main import main
from lagtorch.errors import LagtorchError
from lagtorch.experiments.records.index import CHALLENGES, FROZEN_DIR, Records
from lagtorch.experiments.records.packing import read_twin
from lagtorch.filters.baselines import TracerMean
from lagtorch.results.store import Store

SAMPLE = Path(__file__).parents[1] / "fixtures" / "records_v1"
# Seed 0 of each challenge: its truth, and the rmse of climatology, tracer_mean and lsm_climate.
FROZEN = {
    "far_fixes": ("t3a25b850734f9a6", [1.0167084, 0.7575323, 0.7415416]),
    "few_tracers": ("t69741cfbf153e8d", [1.031164, 1.0392634, 0.7935423]),
    "coarse_model": ("t1e4d9d575941545", [1.0219771, 1.0317563, 0.8457679]),
}


def export(experiment, out, **settings):
    words = [f"{key}={json.dumps(value)}".replace('"', "") for key, value in settings.items()]
    return main(["export", f"+experiment={experiment}", f"out={out}", "threads=1", *words])


@pytest.fixture
def sample(tmp_path):
    return Path(shutil.copytree(SAMPLE, tmp_path / "given"))


def run_on(records, **settings):
    return lagtorch.run_benchmark("far_fixes", "climatology", records=records, **{"duration": 8, "seeds": 1} | settings)


def test_the_frozen_records_are_whole_and_small():
    for name in CHALLENGES:
        records = Records.open(FROZEN_DIR / name)
        assert list(records.files) == list(range(8 if name == "far_fixes" else 4))
        assert all(records.read(seed) for seed in records.files)
    assert sum(path.stat().st_size for path in FROZEN_DIR.rglob("*.npz")) < 15e6


@pytest.mark.parametrize(
    "name", ["far_fixes", *(pytest.param(name, marks=pytest.mark.slow) for name in CHALLENGES[1:])]
)
def test_a_challenge_has_the_same_truth_and_baselines_on_every_machine(name, monkeypatch):
    monkeypatch.delattr("lagtorch.experiments.twin.simulate_seed")
    monkeypatch.delattr("lagtorch.flows.base.states_at")
    table = lagtorch.run_benchmark(name, ["climatology", "tracer_mean", "lsm_climate"], seeds=1, dtype="float64")
    truth, errors = FROZEN[name]
    assert set(table.truth) == {truth}
    assert table.rmse.tolist() == pytest.approx(errors, abs=1e-6)


def test_a_challenge_that_leaves_its_records_says_so_in_its_label(tmp_path, capsys):
    def run(**settings):
        lagtorch.run_benchmark("far_fixes", "tracer_mean", seeds=1, results_dir=tmp_path, **settings)
        return "is simulated" in capsys.readouterr().err

    assert [run(), run(seed=1000), run(assumed={"beta": 1})] == [False] * 3
    assert [run(tracers=3), run(duration=10), run(records="simulated")] == [True] * 3
    is_frozen = {(r.setting, r.tracers, r.seed): r.truth == FROZEN["far_fixes"][0] for r in Store(tmp_path).records()}
    assert is_frozen == {
        ("default", 6, 0): True,
        ("default", 6, 1000): False,
        ("assumed.beta=1", 6, 0): True,
        ("records=simulated", 3, 0): False,
        ("duration=10 records=simulated", 6, 0): False,
        ("records=simulated", 6, 0): False,
    }


def test_a_challenge_refuses_a_test_seed_that_is_not_frozen():
    with pytest.raises(LagtorchError, match=r"no record of seed 8, only of 0, 1, .* add records=simulated"):
        lagtorch.run_benchmark("far_fixes", "tracer_mean", seeds=9)


@pytest.mark.slow
def test_exported_records_give_the_scores_of_a_simulated_run(tmp_path):
    settings = {"duration": 6, "seed": 3, "seeds": 1, "fix_loss": 0.1, "lifetime": 3, "lead": 0.5}
    assert export("sparse", tmp_path, **settings) == 0
    filters = ["lsm_climate", lagtorch.make_filter("lsm", rounds=1)]  # one has a climate, and one a second record
    simulated, read = (
        lagtorch.run_benchmark("sparse", filters, records=records, **settings).drop(columns="seconds")
        for records in (None, tmp_path)
    )
    assert read.rmse_forecast.notna().all()
    pd.testing.assert_frame_equal(read, simulated, rtol=1e-9)
    tracks, training = (pd.read_csv(tmp_path / "seed3" / name) for name in ("tracks.csv", "training.csv"))
    assert tracks.x[0] != training.x[0]
    assert "4 times: 3, 4, ..., 6" in (tmp_path / "README.txt").read_text()

    tracks[1:].to_csv(tmp_path / "seed3" / "tracks.csv", index=False)
    with pytest.raises(LagtorchError, match=r"tracks\.csv is damaged or has been changed"):
        lagtorch.run_benchmark("sparse", filters, records=tmp_path, **settings)


def test_a_compact_record_is_the_truth_rounded(tmp_path):
    assert export("gb", tmp_path, duration=5, seeds=1, compact=True) == 0
    exact = lagtorch.simulate("gb", 12, duration=5)
    rounded = read_twin(exact.problem, Records.open(tmp_path), [0])
    np.testing.assert_array_equal(rounded.states, (exact.states * 1024).round() / 1024)
    np.testing.assert_array_equal(rounded.tracks.positions, (exact.tracks.positions * 16384).round() / 16384)


def test_records_of_version_1_open():
    (row,) = run_on(SAMPLE).itertuples()
    assert (row.truth, row.rmse) == ("td24045fd9586936", pytest.approx(1.66828898))


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        ("seed0/record.npz", lambda data: data[:-1], "record.npz is damaged"),
        ("seed0/record.npz", None, "record.npz is missing"),
        ("records.json", None, "has no records.json"),
        ("records.json", lambda data: data[:100], "records.json is damaged"),
        ("records.json", lambda data: b"[]", "records.json is damaged"),
        ("records.json", lambda data: data.replace(b'"beta": 2', b'"beta": 3'), "records.json is damaged"),
        ("records.json", lambda data: data.replace(b'version": 1', b'version": 2'), "needs a later lagtorch"),
    ],
)
def test_damaged_records_are_refused(sample, file, change, cause):
    path = sample / file
    path.unlink() if change is None else path.write_bytes(change(path.read_bytes()))
    with pytest.raises(LagtorchError, match=cause):
        run_on(sample)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"fix_error": 0.1}, "made with fix_error=0.05"), ({"tracers": 5}, "tracers=6"), ({"seed": 1}, "of seed 1")],
)
def test_records_that_do_not_fit_are_refused(settings, cause):
    with pytest.raises(LagtorchError, match=cause):
        run_on(SAMPLE, **settings)


def test_export_replaces_nothing_but_the_same_records(sample, tmp_path, capsys):
    assert export("far_fixes", sample, duration=10, seeds=1) == 2
    assert "holds records with duration=8" in capsys.readouterr().err
    own = tmp_path / "mine" / "seed0" / "tracks.csv"
    own.parent.mkdir(parents=True)
    own.write_text("mine")
    assert export("far_fixes", tmp_path / "mine") == 2
    assert own.read_text() == "mine"


class Weighted:
    """Stands for a network, whose weights were trained on something."""

    knows = "modes"
    trained_on = "far_fixes,\n2000 updates"

    def init(self, context):
        return lagtorch.Estimate(context.zeros(context.basis.size))

    def step(self, state, observation):
        return state


def test_a_result_says_what_its_filter_was_trained_on(tmp_path):
    filters = {"net": Weighted(), "tracer_mean": "tracer_mean"}
    table = lagtorch.run_benchmark("far_fixes", filters, duration=8, seeds=1, records=SAMPLE, results_dir=tmp_path)
    assert table.trained_on.tolist() == ["far_fixes, 2000 updates", ""]
    stored = {record.filter: (record.trained_on, record.budget) for record in Store(tmp_path).records()}
    assert stored == {"net": ("far_fixes, 2000 updates", 400), "tracer_mean": ("", 400)}


@pytest.mark.parametrize("named", ["weights", "weights/best.bin"])
def test_a_built_in_filter_runs_again_when_a_file_behind_its_option_changes(tmp_path, monkeypatch, named):
    monkeypatch.setattr(TracerMean, "__init__", lambda self, window: setattr(self, "window", 0.2))
    (tmp_path / "weights").mkdir()

    def run(content):
        (tmp_path / "weights" / "best.bin").write_text(content)
        filter = lagtorch.make_filter("tracer_mean", window=str(tmp_path / named))
        lagtorch.run_benchmark("far_fixes", filter, duration=8, seeds=1, records=SAMPLE, results_dir=tmp_path / "r")
        (record,) = Store(tmp_path / "r").records()
        return record.created

    assert run("old") == run("old") != run("newer")
