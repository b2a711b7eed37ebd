"""What is drawn and when, and the page. Most tests swap the figures for a blank one, which is much quicker."""

import html
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lagtorch import catalog
from lagtorch.figures import plan
from lagtorch.figures.build import build_report
from lagtorch.figures.drawing import Chart
from lagtorch.figures.gallery import Gallery
from lagtorch.figures.style import new_figure
from lagtorch.results import published
from lagtorch.results.leaderboards import write_leaderboards
from lagtorch.results.store import Store
from tests.figures.browser import check_page
from tests.figures.invented import put

KINDS = {
    "regime",
    "scores",
    "cost",
    "series",
    "fields",
    "calibration",
    "learning",
    "parameters",
    "spectra",
    "energy",
    "error",
}
HOSTILE = '_$\\bad{$ <img src="missing.png"><script>console.log(1)</script>'


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path)


@pytest.fixture
def drawn(monkeypatch):
    """The experiment and tracer count of each close-up that gets drawn."""
    calls = []

    def blank(table):
        calls.append((table.problem.experiment, table.problem.tracers))
        yield Chart("blank", "Blank", "Nothing.", new_figure(0.2, 0.2))

    monkeypatch.setattr(plan, "_CLOSE_UPS", (blank,))
    monkeypatch.setattr(plan, "_SWEEPS", ())
    monkeypatch.setattr(plan.regime, "regime", lambda table: iter(()))
    return calls


def files(store):
    folder = store.results_dir / "figures"
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*.*") if path.suffix != ".webp")


def test_the_page_shows_every_figure_offline_and_a_hostile_name_as_text(store, caplog):
    shared = {"kind": "balanced", "experiment": "../<b>toy", "setting": "flow=<i>/$"}
    put(store, "exact", 0.2, **shared)
    put(store, HOSTILE, 0.4, learned=True, options=HOSTILE, command=HOSTILE, **shared)
    put(store, "constant", 0.3, statuses=("diverged", "ok"), **shared)
    put(store, "broken", 0.3, statuses=("failed", "failed"), **shared)
    report = build_report(store)
    assert not caplog.records
    kinds = {Path(name).name.split("_")[0] for name in files(store)}
    assert kinds == KINDS
    assert {path.name for path in store.results_dir.iterdir()} == {"store", "figures", "report.html"}

    images, text = check_page(report)
    assert images == len(files(store))
    assert text.index("Leaderboard") < text.index("0.20") < text.index("0 is perfect") < text.index("The true flow.")
    for expected in (HOSTILE, "1/2 diverged", "RuntimeError: <b>broken</b>", "torch 9.8.7", "matplotlib"):
        assert expected in text
    assert "/private" not in text


def test_only_what_changed_is_drawn_again(store, drawn):
    put(store, "enkbf", 0.3, experiment="first")
    put(store, "enkbf", 0.3, experiment="second")
    build_report(store)
    build_report(store)
    assert drawn == [("first", 6), ("second", 6)]
    put(store, "lsm", 0.4, experiment="second")
    build_report(store)
    assert drawn[2:] == [("second", 6)]
    build_report(store, force=True)
    assert len(drawn) == 5


def test_the_report_of_a_challenge_follows_the_published_rows_unless_told_not_to(store, drawn, monkeypatch):
    theirs = Store(store.results_dir / "theirs")
    monkeypatch.setattr(published, "FOLDER", theirs.results_dir / "leaderboards")
    put(store, "mine", 0.3, experiment="few_tracers")
    for rmse in (0.55, 0.65):
        put(theirs, "denkf", rmse, experiment="few_tracers")
        write_leaderboards(theirs)
        page = build_report(store).read_text(encoding="utf-8")
        assert ">published<" in page and f">{rmse} ±" in page
    assert "denkf" not in build_report(store, published=False).read_text(encoding="utf-8")
    assert len(drawn) == 3


def test_the_figures_of_a_turbulent_flow_open_with_the_map_of_its_usual_table(store):
    for tracers in (64, 128):
        put(store, "denkf", 0.3, experiment="qg", kind="two layers", tracers=tracers)
    first, second, *_ = plan.plan_sheets(store, store.records())
    assert [painter.func.__name__ for painter in first.painters] == ["vorticity_fields"]
    assert (first.heading, second.kind) == ("qg, 128 tracers", "sweep")


def test_a_sweep_gets_close_ups_at_the_experiments_own_count_and_at_the_newest(store, drawn):
    for tracers in (3, 6, 12, 24):
        put(store, "enkbf", 0.3, experiment="regime2", tracers=tracers)
    page = build_report(store).read_text(encoding="utf-8")
    assert "the 2 other tables" in page
    assert page.count("<details open>") == 2
    assert files(store) == ["regime2/blank_L24.png", "regime2/blank_L6.png"]
    assert "--every-case" not in build_report(store, every_case=True).read_text(encoding="utf-8")
    build_report(store)
    assert len(files(store)) == len(drawn) == 4


def test_sweeps_of_two_experiments_are_also_drawn_side_by_side(store, drawn):
    for experiment in ("regime1", "regime2"):
        for tracers in (3, 6):
            put(store, "enkbf", 0.3, experiment=experiment, tracers=tracers)
    assert "Velocity error against the number of tracers" in build_report(store).read_text(encoding="utf-8")
    assert "skill_regime1_regime2.png" in files(store)


def test_settings_that_differ_only_in_punctuation_get_files_of_their_own(store, drawn):
    for setting in ("flow.a=[1,2]", "flow.a=(1,2)", "duration=40"):
        put(store, "enkbf", 0.3, setting=setting)
    build_report(store, every_case=True)
    assert len(files(store)) == 3
    assert "toy/blank_L6_duration-40.png" in files(store)


def test_vector_files_come_on_request_and_never_outlive_their_results(store, drawn):
    folder = store.results_dir / "figures" / "toy"
    put(store, "enkbf", 0.3)
    build_report(store)
    build_report(store, formats=("pdf", "svg"))
    build_report(store)
    assert (folder / "blank_L6.pdf").read_bytes().startswith(b"%PDF")
    assert b"<svg" in (folder / "blank_L6.svg").read_bytes()

    (folder / "mine.png").write_text("the user's")
    (folder / "blank_L6.svg").write_text("edited for a paper")
    put(store, "lsm", 0.4)
    build_report(store)
    assert files(store) == ["toy/blank_L6.png", "toy/blank_L6.svg", "toy/mine.png"]


def test_figures_are_drawn_again_at_another_width_and_without_their_titles(store, drawn):
    put(store, "enkbf", 0.3)
    path = store.results_dir / "figures" / "toy" / "blank_L6.svg"
    build_report(store, formats="svg")
    assert 'width="14.4pt"' in path.read_text(encoding="utf-8")
    build_report(store, formats="svg", width=5)
    assert all(text in path.read_text(encoding="utf-8") for text in ('width="360pt"', "toy, 6 tracers: blank"))
    build_report(store, formats="svg", width=5, titles=False)
    assert "toy, 6 tracers" not in path.read_text(encoding="utf-8")


def test_the_tables_say_what_each_filter_is(store, drawn):
    put(store, "lsm", 0.3)
    text = html.unescape(build_report(store).read_text(encoding="utf-8"))
    assert catalog.describe("filters", "lsm") in text and "lsm †" in text


def test_the_figures_of_outdated_results_go(store, drawn):
    put(store, "enkbf", 0.3)
    build_report(store)
    store.review(lambda record: False)
    assert "No results are stored" in build_report(store).read_text(encoding="utf-8")
    assert files(store) == []


@pytest.mark.parametrize("damage", ["", "[]", '{"version": 1, "sheets": {"a": {}}}', '{"version": 2, "sheets": {}}'])
@pytest.mark.parametrize("name", [".index.json", "toy/blank_L6.png"])
def test_a_damaged_figure_or_index_is_made_again(store, drawn, name, damage):
    put(store, "enkbf", 0.3)
    build_report(store)
    (store.results_dir / "figures" / name).write_text(damage)
    assert build_report(store).read_text(encoding="utf-8").count("<img") == 1
    assert len(drawn) == 2


def test_a_stored_index_opens(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "figure_index_v1.json", tmp_path / ".index.json")
    assert Gallery(tmp_path).entries["toy/close-up_L6"].pictures == [["Blank", "Nothing.", "toy/blank_L6.png"]]


def test_a_failed_figure_is_reported_and_tried_again_and_costs_nothing_else(store, drawn, monkeypatch, caplog):
    def spectrum(case):
        raise ZeroDivisionError("no energy")

    monkeypatch.setattr(plan, "_CLOSE_UPS", (spectrum, *plan._CLOSE_UPS))
    put(store, "enkbf", 0.3)
    before = store.records()
    page = build_report(store).read_text(encoding="utf-8")
    for text in (page, caplog.text):
        assert "Could not draw the spectrum (ZeroDivisionError: no energy)" in text
    assert files(store) == ["toy/blank_L6.png"]
    assert store.records() == before
    build_report(store)
    assert len(drawn) == 2


@pytest.mark.parametrize("statuses", [("ok",), ("diverged", "diverged"), ("failed",)])
def test_one_row_with_no_stored_series_still_gets_a_report(store, caplog, statuses):
    put(store, "enkbf", 0.3, statuses=statuses)
    shutil.rmtree(store.folder / "truths")
    build_report(store, animation=True)
    assert "toy/scores_L6.png" in files(store)
    assert not caplog.records


@pytest.mark.slow
def test_drawing_needs_neither_torch_nor_a_screen(store):
    put(store, "enkbf", 0.3, statuses=("failed",))
    script = (
        "import sys; from lagtorch.figures.build import build_report; from lagtorch.results.store import Store;"
        "import matplotlib; matplotlib.rcParams['backend'] = 'module://no_such_screen';"
        "build_report(Store(sys.argv[1])); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, store.results_dir], check=True)
    assert "toy/scores_L6.png" in files(store)


@pytest.mark.slow
def test_every_figure_can_be_drawn_from_a_real_run(tmp_path, caplog):
    overrides = ["+experiment=estimation", "flow.max_wavenumber=2", "duration=12", "dt=0.01", "seeds=1", "tracers=4"]
    command = [sys.executable, "-m", "lagtorch", *overrides, "figures=false", f"results_dir={tmp_path}"]
    subprocess.run(command, check=True, capture_output=True)
    store = Store(tmp_path)
    build_report(store)
    assert not caplog.records
    assert {Path(name).name.split("_")[0] for name in files(store)} == KINDS - {"energy"}


@pytest.mark.slow
def test_every_figure_of_turbulence_can_be_drawn_from_a_real_run(tmp_path, caplog):
    flow = ["flow.max_wavenumber=5", "flow.viscosity=1e-5", "flow.spin_up=1", "duration=4", "seeds=1", "tracers=8"]
    overrides = ["+experiment=qg", *flow, "filters=lsm", "filters.lsm.max_wavenumber=2", "backend=torch"]
    command = [sys.executable, "-m", "lagtorch", *overrides, "figures=false", f"results_dir={tmp_path}"]
    subprocess.run(command, check=True, capture_output=True)
    store = Store(tmp_path)
    build_report(store)
    assert not caplog.records
    assert {"vorticity", "spectra", "error"} <= {Path(name).name.split("_")[0] for name in files(store)}
