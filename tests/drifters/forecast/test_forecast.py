"""A fit that is saved and opened again, and its forecasts, through the public names."""

import json
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import lagtorch
from lagtorch import LagtorchError
from lagtorch.cli import forecast as command
from lagtorch.drifters import land
from tests.drifters.forecast import pacific
from tests.drifters.model.drifting import drift
from tests.figures.browser import check_page

POINTS = pd.DataFrame({"time": [1.0, 1.0, 9.0, None], "x": [2, 2.001, 2, 2], "y": 2.0})
HERE = pd.DataFrame({"time": ["2024-03-03T00:00Z"], "lon": [179.99], "lat": [2.0]})
NO_LAYERS = {"wind": "none", "background": "none"}
GEOD = pyproj.Geod(ellps="WGS84")


@pytest.fixture(scope="module")
def tracks():
    return drift(tracers=20, fixes=13)


@pytest.fixture(scope="module")
def plain(tracks):
    """A fit in plain x and y, which ends at the time 2."""
    return lagtorch.assimilate_tracks(tracks.query("time <= 2"), points=POINTS, grid=3, holdout=0, threads=1)


@pytest.fixture(scope="module")
def sample():
    return lagtorch.load_fit(pacific.SAMPLE, threads=1)


@pytest.fixture(autouse=True)
def shore(monkeypatch):
    """Land lies east of 179° W."""
    monkeypatch.setattr(land, "find_spec", lambda name: True)
    monkeypatch.setattr(land, "is_land", lambda lon, lat: np.asarray(lon) % 360 > 181)


def test_a_saved_fit_gives_the_same_answers(plain, tmp_path):
    plain.save(tmp_path)
    fit = lagtorch.load_fit(tmp_path, threads=1)
    pd.testing.assert_frame_equal(fit.at(POINTS), plain.points, rtol=1e-4)
    pd.testing.assert_frame_equal(fit.tracks, plain.tracks)
    pd.testing.assert_frame_equal(*(one.forecast(lead=0.5, members=10).table for one in (fit, plain)))
    assert fit.summary == plain.summary
    assert fit.velocity.equals(plain.velocity)
    plain.velocity.assign(u=-plain.velocity.u).to_netcdf(tmp_path / "velocity.nc")
    with pytest.raises(LagtorchError, match="velocity.nc is missing or was changed"):
        lagtorch.write_drifter_chart(lagtorch.load_fit(tmp_path), tmp_path / "chart.png")


def test_the_sample_of_format_1_gives_the_values_that_were_stored_with_it(sample, tmp_path):
    stored = pd.read_csv(pacific.SAMPLE / "points.csv")
    found = sample.at(stored[["time", "lon", "lat"]], background=pacific.background(), wind=pacific.wind())
    pd.testing.assert_frame_equal(found, stored, check_dtype=False, atol=1e-4)
    assert sample.summary == json.loads((pacific.SAMPLE / "summary.json").read_text())
    assert lagtorch.write_drifter_chart(sample, tmp_path / "chart.svg").stat().st_size > 10_000


def test_samples_are_joint_and_have_the_error_bars(plain):
    draws, marginal = plain.sample(POINTS, 600), plain.at(POINTS)[:3]
    assert draws.u.sizes == {"member": 600, "point": 4} and draws.v[:, 3].isnull().all()
    for name in "uv":
        values = draws[name].to_numpy()[:, :3]
        assert (np.abs(values.mean(axis=0) - marginal[name]) < 0.25 * marginal[f"{name}_std"]).all()
        np.testing.assert_allclose(values.std(axis=0), marginal[f"{name}_std"], rtol=0.25)
        assert np.corrcoef(values.T)[0, 1] > 0.99
    np.testing.assert_allclose(plain.sample(POINTS[2:3], 600).u[:, 0], draws.u[:, 2], atol=1e-3)


def _rewritten(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | change(arrays))


def _newer(arrays):
    return {"about": np.frombuffer(arrays["about"].tobytes().replace(b'_fit": 1', b'_fit": 2'), np.uint8)}


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda path: path.write_bytes(b""), "it is empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:-900]), "cut short or damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000] + bytes(9) + path.read_bytes()[5009:]), "damaged"),
        (lambda path: path.write_bytes(pickle.dumps({})), "no NumPy archive"),
        (lambda path: np.savez(path, u=np.ones(3)), "lacks the description"),
        (lambda path: _rewritten(path, lambda arrays: {"3": arrays["3"][1:]}), "was changed"),
        (lambda path: _rewritten(path, lambda arrays: {"3": np.array([print], object)}), "Object arrays cannot"),
        (lambda path: _rewritten(path, _newer), "has format 2.*Upgrade"),
    ],
)
def test_a_damaged_fit_is_refused_with_the_cause(damage, cause, tmp_path):
    shutil.copyfile(pacific.SAMPLE / "fit.npz", tmp_path / "fit.npz")
    damage(tmp_path / "fit.npz")
    with pytest.raises(LagtorchError, match=cause):
        lagtorch.load_fit(tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_folder_is_told_what_to_run(version):
    with pytest.raises(LagtorchError, match=r"(?s)An older lagtorch.*lagtorch assimilate tracks=.*tracks.csv out="):
        lagtorch.load_fit(pacific.SAMPLE.with_name(f"assimilation_v{version}"))


@pytest.mark.parametrize("start, lead", [(2.0, 0.75), (1.5, -1.0)])
def test_the_best_guess_follows_the_true_tracks_both_ways(plain, tracks, start, lead):
    begin, end = (tracks[tracks.time == time] for time in (start, start + lead))
    forecast = plain.forecast(begin, lead, every=0.4, members=30)
    assert forecast.table.lead.unique().tolist()[-2:] == pytest.approx([0.4 if lead > 0 else -0.8, lead])
    final = forecast.table[forecast.table.lead == lead]
    assert final.id.tolist() == end.id.tolist() and (final.time == start + lead).all()
    miss, way = (np.hypot(*(table[["x", "y"]].to_numpy() - end[["x", "y"]].to_numpy()).T) for table in (final, begin))
    assert np.median(miss) < 0.2 * np.median(way)
    assert np.mean(miss < final.radius_90) > 0.6
    assert not forecast.warnings


def test_a_start_far_from_the_tracks_is_said_to_be_beyond_them(plain):
    forecast = plain.forecast(pd.DataFrame({"time": [2, 5000], "x": [2, 80], "y": 2}), 0.2, members=10)
    assert "beyond what the tracks can tell for 1 of the 2 starts" in forecast.warnings[0]
    with pytest.raises(LagtorchError, match="Check its unit"):
        plain.forecast(pd.DataFrame({"time": [2], "x": 2000, "y": 2000}), 0.2)


@pytest.mark.slow
def test_the_score_has_the_true_baselines_and_nothing_after_a_cut_informs_it(plain, tracks):
    forecast = plain.forecast(lead=0.5, every=0.25, members=20, cuts=1)
    places = tracks.assign(place=tracks.x + 1j * tracks.y).pivot(index="time", columns="id", values="place")
    before, now, later = (places.loc[time] for time in (1.25, 1.5, 2.0))
    last = forecast.skill.iloc[-1]
    assert (last.lead, last.cuts, last.cases) == (0.5, 1, 20)
    assert last.staying_put == pytest.approx(np.median(abs(later - now)))
    assert last.going_on == pytest.approx(np.median(abs(later - now - 2 * (now - before))))
    assert last.forecast < 0.5 * last.staying_put

    steps = forecast.record.steps
    for lead, is_beyond in ((0.5, steps.end > 1.5), (-0.5, steps.start < 0.5)):
        spoilt = replace(forecast.record, steps=replace(steps, velocity=steps.velocity + 9 * is_beyond[:, None]))
        fits = (plain, replace(plain, drawing=replace(plain.drawing, record=spoilt)))
        pd.testing.assert_frame_equal(*(fit.forecast(lead=lead, every=1, members=10, cuts=1).skill for fit in fits))


def test_a_forecast_uses_the_weights_with_new_files(sample):
    def end(current, wind):
        layers = {"background": pacific.background(lambda *at: current + 0 * at[0])}
        layers["wind"] = pacific.wind(lambda *at: wind + 0 * at[0])
        last = sample.forecast(HERE, "3h", members=50, **layers).table.iloc[-1]
        return (last.lon % 360 + 1j * last.lat) * pacific.METRES / (3 * 3600)

    still = end(0, 0)
    assert end(0.5j, 0) - still == pytest.approx(0.5j, abs=0.06)
    assert end(0, 20) - still == pytest.approx(20 * pacific.WINDAGE, abs=0.06)


def test_members_stop_at_the_shore_and_a_start_on_the_beach_is_put_afloat(sample):
    start = pd.DataFrame({"time": "2024-03-03", "lon": [-179.1, -178.99], "lat": 2.0})
    options = {"members": 20, "background": "none", "wind": pacific.wind(lambda *at: 30 + 0 * at[0])}
    forecast = sample.forecast(start, "24h", **options)
    paths = forecast.paths
    assert "1 start(s) lay on land" in " ".join(forecast.notes)
    assert paths.lon.max() <= -179 and paths.ashore[:, -1].mean() > 0.7
    assert (paths.lon.where(paths.ashore == 1).fillna(-179) > -179.005).all()
    assert forecast.table.ashore[3] == paths.ashore[:20, -1].mean()
    assert sample.forecast(start, "24h", shore=False, **options).paths.lon.max() > -178.9


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"wind": None}, "no files hold the wind.*wind=none"),
        ({"wind": pacific.wind(hours=50)}, "does not reach from 2024-03-03T00:00:00Z to 2024-03-06"),
        ({"start": HERE.assign(lon=-178.0)}, "km inland"),
        ({"start": HERE.assign(lon=2.0)}, "Row 1 .* from the tracks"),
        ({"start": pd.concat([HERE, HERE.assign(time=None)])}, "Row 2 .* no time"),
        ({"start": HERE, "columns": {"id": "name"}}, "has no 'name'"),
        ({"lead": "soon"}, "lead must be"),
        ({"lead": 0}, "lead must be"),
        ({"every": "1s"}, "Raise every"),
        ({"members": 5}, "at least 10"),
        ({"winds": "era5.nc"}, "Did you mean wind?"),
    ],
)
def test_a_mistake_is_named(sample, options, cause):
    with pytest.raises(LagtorchError, match=cause):
        sample.forecast(**NO_LAYERS | options)


def run(folder, *settings):
    ids = ["=1+1", "<b>$x^$", "<b>$x^$"]
    pd.concat([HERE] * 3).assign(id=ids).to_csv(folder / "where.csv", index=False)
    pacific.wind().to_netcdf(folder / "wind.nc")
    files = [f"fit={pacific.SAMPLE}", f"start={folder}/where.csv", f"wind={folder}/wind.nc", f"out={folder}/drift"]
    return command.main([*files, "threads=1", *settings])


@pytest.mark.slow
def test_the_command_writes_files_that_agree(tmp_path):
    assert run(tmp_path, "lead=-15h", "members=40", "cuts=0") == 0
    table = pd.read_csv(tmp_path / "drift" / "forecast.csv")
    assert list(table)[:8] == ["id", "time", "lead_hours", "lon", "lat", "radius_50_km", "radius_90_km", "ashore"]
    assert table.id.unique().tolist() == ["'=1+1", "<b>$x^$/1", "<b>$x^$/2"]
    assert table.lead_hours.tolist() == [-6, -12, -15] * 3 and table.time[2] == "2024-03-02T09:00:00Z"

    paths = xr.load_dataset(tmp_path / "drift" / "paths.nc")
    assert paths.featureType == "trajectory" and paths.sizes == {"trajectory": 120, "obs": 4}
    assert paths.time[0, -1] == np.datetime64("2024-03-02T09:00")
    lon, lat = paths.lon[:40, -1].to_numpy(), paths.lat[:40, -1].to_numpy()
    distance = GEOD.inv(lon, lat, np.full(40, table.lon[2]), np.full(40, table.lat[2]))[2] / 1e3
    assert [(distance <= table[f"radius_{percent}_km"][2]).sum() for percent in (50, 90)] == [20, 36]

    larger, smaller = json.loads((tmp_path / "drift" / "areas.geojson").read_text())["features"][4:6]
    assert larger["properties"] == {"id": "=1+1", "time": table.time[2], "lead_hours": -15, "probability": 0.9}
    held = [shapely.contains_xy(shapely.geometry.shape(one["geometry"]), lon, lat).mean() for one in (smaller, larger)]
    assert 0.45 <= held[0] < 0.85 < held[1]
    assert "<b>" not in (tmp_path / "drift" / "report.html").read_text()


def test_the_command_keeps_the_fits_own_report(tmp_path, capsys):
    folder = shutil.copytree(pacific.SAMPLE, tmp_path / "flow")
    (folder / "report.html").write_text("the map")
    assert command.main([f"fit={folder}", f"out={folder}"]) == 2
    assert (folder / "report.html").read_text() == "the map"


@pytest.mark.slow
def test_the_report_shows_in_a_browser(tmp_path):
    assert run(tmp_path, "lead=40h", "cuts=2") == 0
    images, text = check_page(tmp_path / "drift" / "report.html")
    assert images == 3
    words = ("staying put", "going on as before", "learned from the whole record", "beyond what the tracks", "<b>$x^$")
    assert [word for word in words if word not in text] == []
