"""python -m lagtorch.assimilate and python -m lagtorch.export."""

import json
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr

from lagtorch.cli import assimilate, export
from tests.drifters.model.drifting import drift
from tests.figures.browser import check_page, offline_page

MARKUP, FORMULA = "<script>alert(1)</script>$x^$", "=1+1"


@pytest.fixture(autouse=True)
def tracks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    drift(tracers=4, fixes=6).to_csv("tracks.csv", index=False)


@pytest.mark.slow
def test_names_and_ids_stay_text(tmp_path, capsys):
    table, name, out = drift(tracers=5, fixes=8), "bouées, <b>[1] ${x}.csv", "out, é [2]"
    table["id"] = table["id"].replace({"d000": FORMULA, "d001": "007"}).str.replace("d00", MARKUP)
    table.to_csv(name, index=False)
    assert (
        assimilate.main([f"tracks={name}", f"points={name}", f"out={out}", "grid=8", "holdout=0.6", "time_step=1"]) == 0
    )
    assert "inverse distance" in capsys.readouterr().out
    for written in ("tracks.csv", "points.csv"):
        assert {"007", "'" + FORMULA, MARKUP + "2"} <= set(pd.read_csv(tmp_path / out / written, dtype=str)["id"])
    assert xr.load_dataset(tmp_path / out / "velocity.nc").u.shape[1:] == (8, 8)
    assert "<script>" not in (tmp_path / out / "report.html").read_text()
    images, text = check_page(tmp_path / out / "report.html")
    assert images == 6 + xr.load_dataset(tmp_path / out / "velocity.nc").sizes["time"]
    assert all(words in text for words in (name, MARKUP, "zero", "mean of the others", "inverse distance"))


@pytest.mark.slow
def test_the_arrow_keys_step_through_time(tmp_path):
    assert assimilate.main(["tracks=tracks.csv", "out=flow", "grid=4", "time_step=0.5", "holdout=0"]) == 0
    shown = "frames => frames.map(frame => getComputedStyle(frame).opacity)"
    with offline_page(tmp_path / "flow" / "report.html") as page:
        page.get_by_role("radio").first.check()
        page.get_by_role("radio").first.press("ArrowRight")
        assert page.locator(".frames div").evaluate_all(shown) == ["0", "1", "0"]


def test_ctrl_c_in_the_hold_out_loses_only_the_skill(tmp_path, monkeypatch):
    def interrupted(record, seed):
        assert xr.load_dataset(tmp_path / "flow" / "velocity.nc").u.notnull().all()
        raise KeyboardInterrupt

    monkeypatch.setattr("lagtorch.drifters.model.record.DrifterRecord.hold_out", interrupted)
    assert assimilate.main(["tracks=tracks.csv", "out=flow", "grid=4", "time_step=5"]) == 130
    assert json.loads((tmp_path / "flow" / "summary.json").read_text())["skill"] is None
    assert "the run ended before that" in (tmp_path / "flow" / "report.html").read_text()


def test_a_dry_run_writes_two_files(tmp_path):
    table = pd.read_csv("tracks.csv").set_axis(["who", "1", "east, m", "north"], axis=1)
    table.to_csv("odd.csv", index=False)
    columns = ["columns.id=who", "columns.time=1", "columns.x=east, m", "columns.y='north'"]
    assert assimilate.main(["tracks=odd.csv", "out=flow", "dry_run=true", "period=[0,1]", *columns]) == 0
    assert sorted(path.name for path in (tmp_path / "flow").iterdir()) == ["summary.json", "tracks.csv"]
    summary = json.loads((tmp_path / "flow" / "summary.json").read_text())
    assert (summary["tracks"], summary["fixes"], sum(summary["dropped"].values())) == (4, 20, 4)


def test_export_assimilate_and_score(tmp_path, capsys):
    assert export.main(["flow=regime2", "duration=8", "dt=0.005", "out=twin"]) == 0
    settings = ["flow=regime2", "filter=enkbf", "filter_options.members=30", "estimate=filter", "grid=32", "holdout=0"]
    assert assimilate.main(["tracks=twin/tracks.csv", "out=flow", "time_step=1", *settings]) == 0
    assert "Spectrum" in (tmp_path / "flow" / "report.html").read_text()
    capsys.readouterr()
    assert export.main(["truth=twin/truth.nc", "estimate=flow/velocity.nc"]) == 0
    scores = dict(line.split() for line in capsys.readouterr().out.splitlines())
    assert float(scores["corr"]) > 0.5


def test_a_flow_from_the_users_folder(tmp_path):
    (tmp_path / "mine" / "flow").mkdir(parents=True)
    (tmp_path / "mine" / "calm_flow.py").write_text(
        "import lagtorch\n\ndef make(size):\n    return lagtorch.make_flow('gb', max_wavenumber=size)\n"
    )
    (tmp_path / "mine" / "flow" / "calm.yaml").write_text(
        "_target_: calm_flow.make\nsize: 1\ndt: 0.05\nduration: 5\ntracer_noise: 0.1\n"
    )
    assert export.main(["--config-dir", "mine", "flow=calm", "out=twin"]) == 0
    arguments = ["--config-dir", "mine", "flow=calm", "tracks=twin/tracks.csv", "out=flow", "grid=4", "holdout=0"]
    assert assimilate.main([*arguments, "time_step=10"]) == 0
    assert json.loads((tmp_path / "flow" / "summary.json").read_text())["model"]["tracer_noise"] == 0.1


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        (assimilate, "out=flow", "tracks is missing"),
        (assimilate, "tracks=tracks.csv", "out is missing"),
        (assimilate, "tracks=absent.csv out=flow", "absent.csv"),
        (assimilate, "tracks=tracks.csv out=.", "write over"),
        (assimilate, "tracks=tracks.csv out=tracks.csv/flow", "is a file"),
        (assimilate, "tracks=tracks.csv out=flow gird=3", "Did you mean grid"),
        (assimilate, "tracks=tracks.csv out=flow grid=3,4", "one value"),
        (assimilate, "tracks=tracks.csv out=flow grid=many", "whole number"),
        (assimilate, "tracks=tracks.csv out=flow columns.lat=y", "id, time, x, y"),
        (assimilate, "tracks=tracks.csv out=flow flow=regime3", "no flow"),
        (assimilate, "tracks=tracks.csv out=flow flow=gb filter=enkbf filter_options.size=3", "members"),
        (assimilate, "tracks.csv", "key=value"),
        (assimilate, "-m tracks=tracks.csv", "no flag"),
        (export, "out=twin", "flow is missing"),
        (export, "flow=gb out=.", "no export"),
        (export, "flow=gb out=twin tracers=100", "Raise every"),
        (export, "flow=gb out=twin duration=1", "too short"),
        (export, "flow=gb out=twin fix_loss=1", "every fix"),
        (export, "flow=gb out=twin fix_interval=0.0015", "multiple of dt"),
        (export, "flow=gb out=twin release=ring", "cluster"),
        (export, "truth=tracks.csv", "estimate is missing"),
        (export, "truth=tracks.csv estimate=tracks.csv", "tracks.csv"),
    ],
)
def test_a_mistake_gets_a_short_message_and_writes_nothing(command, arguments, message, tmp_path, capsys):
    before = (tmp_path / "tracks.csv").read_bytes()
    assert command.main(arguments.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) <= 2
    assert [path.name for path in tmp_path.iterdir()] == ["tracks.csv"]
    assert (tmp_path / "tracks.csv").read_bytes() == before


@pytest.mark.parametrize("module", ["lagtorch.assimilate", "lagtorch.export"])
def test_help_lists_the_settings(module):
    done = subprocess.run([sys.executable, "-m", module, "--help"], capture_output=True, text=True, check=True)
    assert "flow_options" in done.stdout
