import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lagtorch import assimilate_tracks, score_field
from lagtorch.cli import assimilate, export
from lagtorch.drifters.io.read import read_fixes
from lagtorch.drifters.model.layered.weights import components, learn_weights, less
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.settings import read_settings
from lagtorch.errors import LagtorchError
from tests.drifters.gridded.layouts import DAY, START, plain
from tests.drifters.model.drifting import band_model, dense_covariance, scattered_steps

ROOT = Path(__file__).parents[3]
WINDAGE = 0.03 * np.exp(-1j * np.radians(25))


def current(lon, lat, days):
    return 0.1 * (lat - 50) + 0.1j * np.cos(lon)


def wind(lon, lat, days):
    return 8 * np.exp(2j * days) + 3 * np.sin(5 * days)


def sailing(count=5, days=3):
    """Tracks in `current` with the WINDAGE of `wind`, and both as columns."""
    random = np.random.default_rng(0)
    lon, lat = random.uniform([-6, 47], [6, 53], (count, 2)).T
    tables = []
    for tick, day in enumerate(np.arange(days * 96 + 1) / 96):
        flow, air = current(lon, lat, day), wind(lon, lat, day)
        if tick % 12 == 0:
            columns = {"background_u": flow.real, "background_v": flow.imag, "wind_u": air.real, "wind_v": air.imag}
            time = START + pd.Timedelta(hours=tick // 4)
            tables.append(pd.DataFrame({"id": range(count), "time": time, "lon": lon, "lat": lat} | columns))
        move = (flow + WINDAGE * wind(lon, lat, day + 1 / 192)) * DAY / 96 / 111.3e3
        lon, lat = lon + move.real / np.cos(np.radians(lat)), lat + move.imag
    return pd.concat(tables, ignore_index=True)


def record_of(table, **options):
    reading, settings = read_settings(options)
    return DrifterRecord.of(read_fixes(table, reading, settings.column_layers()), settings)


def test_weights_scatter_as_their_error_bars_say_and_an_unrelated_background_is_rejected():
    model, steps = band_model(), scattered_steps(8, 6)
    root = np.linalg.cholesky(dense_covariance(model, steps).numpy())
    random = np.random.default_rng(0)
    background, air, unrelated = 2 * random.normal(size=(3, len(steps), 2)) @ [1, 1j]
    misses, kept = [], 0
    for _ in range(30):
        noise = (root @ random.normal(size=len(root))).reshape(-1, 2)
        drawn = less(steps, (steps.velocity - noise - components(1.3 * background + 0.5j * air)) @ [1, 1j])
        weights = learn_weights(drawn, background, air, lambda _: model)[0]
        misses.append(
            [(weights.background - 1.3) / weights.background_std, (weights.leftward - 0.5) / weights.windage_std]
        )
        kept += bool(learn_weights(less(drawn, 1.3 * background), unrelated, air, lambda _: model)[0].background)
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(misses), axis=0)), 1, atol=0.45)
    assert kept <= 2


def test_a_background_that_helps_one_track_far_more_than_the_others_is_used():
    model, steps = band_model(), scattered_steps(6, 6)
    background = np.random.default_rng(1).normal(size=(len(steps), 2)) @ [3, 3j] * np.where(steps.track == 0, 30, 1)
    weights = learn_weights(less(steps, -background), background, np.zeros(len(steps)), lambda _: model)[0]
    assert weights.background == pytest.approx(1, abs=0.05)


def test_columns_and_grids_give_the_same_steps_and_tracks_csv_keeps_the_columns():
    table = sailing()
    fields = {"background": plain(lon=np.arange(-10, 10, 0.1), velocity=current)}
    fields["wind"] = plain(days=np.arange(97) / 24, velocity=wind)
    gridded = record_of(table, **fields)
    in_knots = table.assign(**{f"Wind {axis.upper()} (knots)": table[f"wind_{axis}"] * 3600 / 1852 for axis in "uv"})
    columns = record_of(in_knots.drop(columns=["wind_u", "wind_v"]).sample(frac=1, random_state=0))
    again = record_of(columns.fixes.to_frame())
    for name, tolerance in (("background", 1e-3), ("wind", 0.2)):
        expected, found, read_again = (each.layers[name].over(each.steps) for each in (gridded, columns, again))
        np.testing.assert_allclose(found, expected, atol=tolerance)
        np.testing.assert_allclose(read_again, found)
    assert list(record_of(table, wind="none").layers) == ["background"]


def test_gaps_are_named_and_a_field_that_misses_the_tracks_is_refused():
    table = sailing()
    record = record_of(table, wind=plain(days=np.arange(49) / 24, velocity=wind))
    assert len(record.steps) == 80
    assert "no value for 40 of the 120 steps, between 2021-03-03T00:00:00Z and 2021-03-04" in record.fixes.notes[-1]
    assert "wind" not in record_of(table.assign(wind_u=np.nan)).layers
    for field, message in (
        (plain(days=[20, 21]), "from 2021-03-21"),
        (plain(lon=range(100, 110)), "longitudes 100 to 109"),
        (plain(velocity=wind), "which no current has"),
    ):
        with pytest.raises(LagtorchError, match=message):
            record_of(table, background=field)


def test_the_map_is_the_current_without_the_windage_and_falls_back_where_the_background_ends():
    points = pd.DataFrame({"time": "2021-03-02T06:00", "lon": [-7.0, 7.0, 12.0], "lat": [46.5, 53.0, 50.0]})
    air = wind(0, 0, 1.25)
    points = points.assign(wind_u=air.real, wind_v=air.imag)
    background = plain(lon=np.arange(-10, 10, 0.1), velocity=lambda *site: current(*site) / 2)
    result = assimilate_tracks(sailing(3, 2), points=points, background=background, grid=2, holdout=0, threads=1)
    summary = json.loads(json.dumps(result.summary, allow_nan=False))
    assert summary["background"]["weight"] == pytest.approx(2, rel=0.03)
    assert summary["wind"]["share"] == pytest.approx(0.03, rel=0.03)
    assert summary["wind"]["degrees_right"] == pytest.approx(25, abs=2)
    found = result.points
    np.testing.assert_allclose(
        (found["u"] + 1j * found["v"])[:2], current(found["lon"], found["lat"], 0)[:2], atol=0.02
    )
    np.testing.assert_allclose(found["windage_u"] + 1j * found["windage_v"], WINDAGE * air, atol=0.01)
    assert found["u_std"][2] > 3 * found["u_std"][1]
    assert any(note.startswith("1 of the points have no background") for note in summary["notes"])


@pytest.mark.slow
def test_a_blurred_background_helps_a_wrong_one_does_no_harm_and_the_windage_is_found(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    score = runpy.run_path(str(ROOT / "benchmarks/backgrounds.py"))["score_case"]
    plain_error = score("none", 0)["error"]
    assert score("misplaced", 0)["error"] <= 1.05 * plain_error
    assert score("blurred", 0)["error"] <= 0.85 * plain_error
    found = score("wind", 0)
    windage = found["share"] * np.exp(1j * np.radians(found["degrees_right"] - 20))
    assert abs(windage - 0.02) <= 0.2 * 0.02


@pytest.mark.slow
def test_from_a_plan_to_its_score_with_a_report_that_gives_the_skill_without_each_layer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain(lon=np.arange(-40, -30, 0.1), velocity=current).to_netcdf("model.nc")
    plain(lon=range(-41, -28), days=np.arange(33) / 8, velocity=wind).to_netcdf("wind.nc")
    assert export.main(["field=model.nc", "tracers=6", "duration=3d", "tracer_noise=2", "out=twin"]) == 0
    given = ["tracks=twin/tracks.csv", "background=model.nc", "wind=wind.nc"]
    assert assimilate.main([*given, "grid=24", "time_step=1d", "threads=1", "out=flow"]) == 0
    summary = json.loads(Path("flow/summary.json").read_text())
    assert summary["background"]["weight"] == pytest.approx(1, abs=0.1)
    assert summary["wind"]["share"] < 0.002
    assert summary["skill"]["rmse"]["model"] < 0.5 * summary["skill"]["rmse_without"]["background"]
    assert f"{summary['skill']['rmse_without']['wind']:#.3g}" in Path("flow/report.html").read_text()
    stored = json.loads((ROOT / "tests/fixtures/assimilation_v3/summary.json").read_text())
    assert all(stored[key].keys() <= summary[key].keys() for key in ("background", "wind", "skill", "model"))

    scores = score_field("flow/velocity.nc", "twin/truth.nc")
    assert scores["rmse"] ** 2 < 0.05 + 3 * (1 - scores["mapped"])
    with xr.open_dataset("flow/velocity.nc") as field:
        middle = field.isel(time=1, y=12, x=12)
        lon, lat = float(middle["lon"]), np.radians(float(middle["lat"]))
        vorticity = -0.1 * (np.sin(lon) / np.cos(lat) + 1) / 111.3e3
        assert float(middle["vorticity"]) == pytest.approx(vorticity, abs=2e-7)
