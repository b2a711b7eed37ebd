import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from lagtorch import LagtorchError, assimilate_tracks, write_drifter_chart
from lagtorch.drifters.report.canvas import Canvas
from lagtorch.drifters.report.charts import Charts
from lagtorch.drifters.report.units import ReportUnits
from tests.drifters.model.drifting import drift, eddies

FIXTURES = Path(__file__).parents[2] / "fixtures"
QUICK = {"grid": 4, "holdout": 0, "threads": 1}


@pytest.fixture(scope="module")
def result():
    x, y = np.random.default_rng(5).uniform(1.5, 3.5, (2, 200))
    points = pd.DataFrame({"time": np.linspace(0.5, 2.5, 200), "x": x, "y": y})
    return assimilate_tracks(drift(), points=points, grid=12, threads=1)


def test_the_field_is_the_true_one_within_its_error_bars(result):
    points = result.points.astype(float)
    errors = points[["u", "v"]].to_numpy() - np.transpose(eddies(points.x, points.y, points.time))
    assert np.sqrt(np.mean(errors**2)) < 0.05
    assert 0.4 < np.sqrt(np.mean((errors / points[["u_std", "v_std"]].to_numpy()) ** 2)) < 1.5
    inside = result.velocity.sel(x=slice(1.5, 3.5), y=slice(1, 3), time=slice(0.5, 2.5))
    u, v = eddies(inside.x, inside.y, inside.time)
    assert float(np.hypot(inside.u - u, inside.v - v).mean()) < 0.08


def test_vorticity_and_divergence_are_the_true_ones_within_their_error_bars(result):
    inside = result.velocity.sel(x=slice(1.5, 3.5), y=slice(1, 3), time=slice(0.5, 2.5))
    error = inside.vorticity - 2 * np.sin(inside.x - 0.3 * inside.time) * np.sin(inside.y)
    assert float(np.abs(error).mean()) < 0.15
    assert float(np.abs(inside.divergence).mean()) < 0.05
    assert 0.3 < float(np.sqrt(((error / inside.vorticity_std) ** 2).mean())) < 1.5


def test_it_beats_the_baselines_on_held_out_tracks(result):
    skill = result.summary["skill"]
    assert len(skill["ids"]) == skill["tracks"] == 5
    assert skill["rmse"]["model"] < 0.5 * skill["rmse"]["inverse_distance"] < 0.5 * skill["rmse"]["zero"]
    assert 0.8 < skill["coverage_90"] <= 0.99


def test_held_out_tracks_do_not_reach_the_model():
    table = drift(tracers=6, fixes=8)
    first = assimilate_tracks(table, **QUICK | {"holdout": 0.2})
    # Swinging a hidden track's fixes to and fro changes its velocities, and leaves the middles of its steps alone.
    hidden = table["id"].isin(first.summary["skill"]["ids"])
    table.loc[hidden, "x"] += 0.05 * (-1.0) ** np.arange(hidden.sum())
    second = assimilate_tracks(table, **QUICK | {"holdout": 0.2})
    before, after = (run.drawing.held_out.predictions["model"] for run in (first, second))
    np.testing.assert_allclose(before, after, atol=1e-5)
    assert second.summary["skill"]["rmse"]["zero"] != pytest.approx(first.summary["skill"]["rmse"]["zero"], rel=0.01)


def test_units_do_not_matter():
    table = drift(tracers=6, fixes=8)
    plain = assimilate_tracks(table, **QUICK, time_step=1).velocity
    scaled = table.assign(x=table.x * 2**20, y=table.y * 2**20, time=table.time * 2**10)
    other = assimilate_tracks(scaled, **QUICK, time_step=2**10).velocity
    for name in ("u", "v", "u_std"):
        np.testing.assert_allclose(other[name] / 2**10, plain[name], atol=0.02)


def sailing(lon, lat, bearing=60.0, speed=0.3):
    """Five drifters near a place that keep to parallel great circles, with hourly fixes."""
    earth, rows = pyproj.Geod(ellps="WGS84"), []
    for number in range(5):
        start_lon, start_lat, back = earth.fwd(lon, lat, bearing + 90, 3e3 * number + 1)
        heading = back + 90
        for hour in range(12):
            x, y, back = earth.fwd(start_lon, start_lat, heading, speed * 3600 * hour)
            time = pd.Timestamp("2021-03-01") + pd.Timedelta(hours=hour)
            rows.append((f"{number:03}", time, x, y, back + 180))
    return pd.DataFrame(rows, columns=["id", "time", "lon", "lat", "bearing"])


@pytest.mark.parametrize("place", [(179.95, -20), (30, 89.95)])
def test_components_are_eastward_and_northward_across_the_date_line_and_at_the_pole(place):
    table = sailing(*place)
    points = assimilate_tracks(table, points=table, **QUICK).points
    np.testing.assert_allclose(points["u"], 0.3 * np.sin(np.radians(table["bearing"])), atol=0.003)
    np.testing.assert_allclose(points["v"], 0.3 * np.cos(np.radians(table["bearing"])), atol=0.003)


def layout(value):
    return {key: layout(item) for key, item in value.items()} if isinstance(value, dict) else None


def test_saved_files_follow_cf_and_keep_all_of_version_1(tmp_path):
    assimilate_tracks(sailing(10, 55), grid=4, time_step="6h", threads=1).save(tmp_path)
    folders = (tmp_path, FIXTURES / "assimilation_v2", FIXTURES / "assimilation_v1")
    today, second, first = (layout(json.loads((folder / "summary.json").read_text())) for folder in folders)
    added = {"background": None, "wind": None, "model": second["model"] | {"coast_reach": None}}
    assert today == second | added | {"skill": second["skill"] | {"rmse_without": {}}}
    assert second == first | {"skill": first["skill"] | {"by_distance": None}}
    with xr.open_dataset(tmp_path / "velocity.nc") as field, xr.open_dataset(FIXTURES / "velocity_v3.nc") as stored:
        assert field.attrs["lagtorch_format"] == stored.attrs["lagtorch_format"] == 3
        assert set(field.variables) == set(stored.variables)
        assert field.vorticity.attrs["standard_name"] == "ocean_relative_vorticity"
        assert field.vorticity.attrs["units"] == field.divergence_std.attrs["units"] == "s-1"
    for folder in folders:
        with xr.open_dataset(folder / "velocity.nc") as field:
            assert field.u.dims == ("time", "y", "x")
            assert field.u.attrs["standard_name"] == "eastward_sea_water_velocity"
            assert field.v_std.attrs["standard_name"] == "northward_sea_water_velocity standard_error"
            assert {field[name].attrs["units"] for name in ("u", "v", "u_std", "v_std")} == {"m s-1"}
            assert list(field.indexes["time"]) == [pd.Timestamp("2021-03-01 00:00"), pd.Timestamp("2021-03-01 06:00")]
            np.testing.assert_allclose(field.u[1, 1:3, 1:3], 0.3 * np.sin(np.radians(60)), atol=0.005)
            mapping = {key: value for key, value in field.crs.attrs.items() if key != "crs_wkt"}
            x, y = pyproj.Proj(pyproj.CRS.from_cf(mapping))(field.lon.values, field.lat.values)
            np.testing.assert_allclose([x[0], y[:, 0]], [field.x, field.y], atol=0.01)


@pytest.mark.parametrize("place", [(10, 55), (179.95, -20), (-179.99, 70)])
def test_a_grid_in_longitude_and_latitude_holds_what_its_nodes_get_as_points(place):
    table = sailing(*place)
    field = assimilate_tracks(table, grid_type="lonlat", **QUICK).velocity
    assert field.u.dims == ("time", "lat", "lon")
    assert "grid_type=lonlat" in field.attrs["history"]
    np.testing.assert_allclose(np.diff(field.lon), np.diff(field.lon)[0])
    assert -180 <= field.lon[0] < field.lon[-1] < field.lon[0] + 1
    assert ((table["lon"] - float(field.lon[0])) % 360 < np.ptp(field.lon.values)).all()
    nodes = field[["u", "v_std"]].isel(time=[3]).to_dataframe().reset_index()
    points = assimilate_tracks(table, points=nodes, **QUICK).points
    np.testing.assert_allclose(points[["u", "v_std"]], nodes[["u", "v_std"]], atol=1e-5)


def test_a_grid_in_longitude_and_latitude_is_refused_at_the_pole():
    with pytest.raises(LagtorchError, match="grid_type=plane"):
        assimilate_tracks(sailing(30, 89.95, bearing=0), grid_type="lonlat", dry_run=True)


def test_land_is_marked_unless_the_drifters_are_on_it():
    pytest.importorskip("roaring_landmask")
    south_of_bornholm = sailing(14.6, 54.93, bearing=80, speed=1.0)
    land = assimilate_tracks(south_of_bornholm, **QUICK | {"grid": 12, "grid_type": "lonlat"}).velocity["land"]
    assert land.sel(lon=15.05, lat=55.01, method="nearest") == 1
    assert not land.sel(lat=slice(None, 54.95)).any()
    in_lake_michigan = assimilate_tracks(sailing(-87, 43), **QUICK)
    assert "land" not in in_lake_michigan.velocity
    assert any("no lakes" in note for note in in_lake_michigan.summary["notes"])


def test_the_chart_has_the_vorticity_of_the_field_up_to_its_edges(result):
    x, y = result.drawing.grid.positions().T
    canvas = Canvas(result.drawing, ReportUnits.of(result.summary["units"]), with_land=False)
    rotation = canvas.resample((1j * (x + 1j * y)).reshape(12, 12))
    np.testing.assert_allclose(canvas.vorticity(rotation), 2, rtol=0.01)


def test_the_chart_labels_its_edges_with_the_degrees_that_lie_there():
    result = assimilate_tracks(sailing(179.95, -20), **QUICK)
    axes = Charts(result).at_one_time(0).axes[0]
    for label in axes.get_xticklabels():
        lon, _ = result.drawing.grid.plane.unproject(1e3 * np.array([[label.get_position()[0], axes.get_ylim()[0]]]))
        degrees, side = label.get_text().split("°")
        assert lon[0] % 360 == pytest.approx(360 - float(degrees) if side == "W" else float(degrees), abs=1e-4)
    assert {label.get_text()[-1] for label in axes.get_xticklabels()} == set("E°W")


def test_the_chart_is_written_for_print(result, tmp_path):
    assert write_drifter_chart(result, tmp_path / "chart.pdf", time=1).read_bytes().startswith(b"%PDF")
    with pytest.raises(LagtorchError, match="one time from 0.0 to"):
        write_drifter_chart(result, tmp_path / "chart.pdf", time=99)


def test_points_keep_their_rows_and_columns():
    table = sailing(10, 55)
    points = pd.DataFrame(
        {
            "name": ["007", "blank", "antipode", "next year"],
            "time": ["2021-03-01T05:00Z", "", "2021-03-01T05:00Z", "2022-03-01T05:00Z"],
            "lon": [10.05, 10.0, -170.0, 10.05],
            "lat": [55.02, 55.0, -55.0, 55.02],
            "u": ["a", "b", "c", "d"],
            "u_input": [1, 2, 3, 4],
        }
    )
    found = assimilate_tracks(table, points=points, **QUICK).points
    assert list(found) == ["name", "time", "lon", "lat", "u_input_input", "u_input", "u", "v", "u_std", "v_std"]
    assert found["name"].tolist() == points["name"].tolist()
    assert found["u"].isna().tolist() == [False, True, True, False]
    assert found["u_std"][3] > 10 * found["u_std"][0]


def test_a_dataset_gives_what_its_table_gives():
    table = sailing(10, 55).drop(columns="bearing")
    dataset = table.rename(columns={"id": "trajectory"}).set_index(["trajectory", "time"]).to_xarray()
    first, second = (assimilate_tracks(source, dry_run=True) for source in (table, dataset))
    pd.testing.assert_frame_equal(first.tracks, second.tracks)
    assert first.velocity is None


@pytest.mark.parametrize("fixes", [2, 3, 20])
def test_one_track_gives_a_field_and_says_why_there_is_no_skill(fixes):
    result = assimilate_tracks(drift(tracers=1, fixes=fixes), grid=4, threads=1)
    assert result.summary["skill"] is None
    assert any("too few tracks to hold any out" in note for note in result.summary["notes"])
    assert np.isfinite(result.velocity.to_array()).all()


def test_tracks_with_their_own_clocks_and_a_long_gap():
    table = drift(tracers=12, fixes=60, interval=0.05)
    table = table.sample(frac=0.25, random_state=0)
    later = table.assign(time=table.time + 500)
    points = pd.DataFrame({"time": [1.5, 250.0], "x": 2.5, "y": 2.0})
    found = assimilate_tracks(pd.concat([table, later]), points=points, **QUICK)
    assert found.summary["gaps"] >= 12
    assert found.points["u"][0] == pytest.approx(eddies(2.5, 2.0, 1.5)[0], abs=0.1)
    assert found.points["u_std"][1] > 3 * found.points["u_std"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gird": 3}, "Did you mean grid"),
        ({"grid": 5000}, "at most 1024"),
        ({"grid_type": "lonlat"}, "longitude and latitude"),
        ({"fix_error": 0.1}, "needs a named flow"),
        ({"holdout": 1}, "below 1"),
        ({"estimate": "best"}, "smoother, filter"),
        ({"filter": "enkbf"}, "needs a named flow"),
        ({"time_step": "soon"}, "such as 30min"),
        ({"time_step": "6h"}, "plain number"),
        ({"time_step": 1e-9}, "Raise time_step"),
        ({"max_gap": 0.01}, "shortest time"),
        ({"min_step": 100}, "Lower it"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(LagtorchError, match=message):
        assimilate_tracks(drift(tracers=3, fixes=4), **options)


def test_tracers_that_never_move_are_refused():
    with pytest.raises(LagtorchError, match="No tracer ever moves"):
        assimilate_tracks(drift(tracers=3, fixes=4).assign(x=1.0, y=2.0))
