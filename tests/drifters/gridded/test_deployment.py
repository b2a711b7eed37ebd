from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from lagtorch.cli import export_field as command
from lagtorch.drifters.deployment.score import is_deployment, score_deployment
from lagtorch.drifters.deployment.twin import export_field
from lagtorch.errors import LagtorchError
from tests.drifters.gridded.layouts import DAY, copernicus, plain

FIXTURES = Path(__file__).parents[2] / "fixtures"


def northward(lon, lat, days):
    """A current of 0.3 m/s, with land from 53° N."""
    return np.where(lat >= 53, complex(np.nan, np.nan), 0.3j)


def test_a_plan_is_carried_at_the_fields_speed_until_land(tmp_path):
    plain(velocity=northward).to_netcdf(tmp_path / "model.nc")
    (tmp_path / "plan.csv").write_text(
        "id,time,lon,lat\n007,2021-03-01,-5,47\nB,2021-03-02,5,48\nC,2021-03-01,0,52.1\n"
    )
    arguments = [f"field={tmp_path}/model.nc", f"release={tmp_path}/plan.csv", "duration=3d", f"out={tmp_path}/twin"]
    assert command.main([*arguments, "fix_interval=1d"]) == 0
    tracks = pd.read_csv(tmp_path / "twin/tracks.csv", dtype={"id": str}).groupby("id")
    assert tracks.size().to_dict() == {"007": 4, "B": 3, "C": 2}
    first, last = tracks.first(), tracks.last()
    bearing, _, distance = pyproj.Geod(ellps="WGS84").inv(first["lon"], first["lat"], last["lon"], last["lat"])
    np.testing.assert_allclose(distance, 0.3 * DAY * np.array([3, 2, 1]), rtol=1e-3)  # the plane's scale is a sphere's
    np.testing.assert_allclose(bearing, 0, atol=1e-3)


def test_drifters_go_round_a_steady_vortex_in_the_plane(tmp_path):
    line = np.linspace(-50, 50, 21)
    rate = 1e3 * np.pi / DAY  # half a turn a day, in m/s for each km
    parts = {"u": -rate * line[:, None] + 0 * line, "v": rate * line + 0 * line[:, None]}
    field = xr.Dataset(
        {name: (("y", "x"), part, {"units": "m/s"}) for name, part in parts.items()},
        {axis: (axis, line, {"units": "km"}) for axis in "xy"},
    )
    export_field(field, tmp_path, release=pd.DataFrame({"x": [20.0], "y": [0.0]}), duration="1d", start="2020-05-01")
    last = pd.read_csv(tmp_path / "tracks.csv").iloc[-1]
    assert last["time"] == "2020-05-02T00:00:00Z"
    np.testing.assert_allclose([last["x"], last["y"]], [-20e3, 0], atol=1)


def test_a_pattern_starts_in_the_water_and_the_noise_has_its_size(tmp_path):
    still = plain(velocity=lambda *site: 1e-9 * northward(*site))
    export_field(still, tmp_path, tracers=400, region=[-5, 5, 47, 55], fix_interval="1d", duration="1d", tracer_noise=2)
    tracks = pd.read_csv(tmp_path / "tracks.csv").groupby("id")
    assert len(tracks) == 400 and tracks.first()["lat"].between(47, 52.5).all()
    assert 111.2e3 * tracks["lat"].diff().std() == pytest.approx(2 * DAY**0.5, rel=0.15)


def test_scores_follow_their_definitions(tmp_path):
    export_field(copernicus(), tmp_path, tracers=1)
    truth = tmp_path / "truth.nc"
    assert is_deployment(truth) and not is_deployment(FIXTURES / "twin_v2/truth.nc")
    half = plain() / 2
    scores = score_deployment(half.assign(u_std=half["u"] * 0 + 1, v_std=half["v"] * 0 + 1), truth)
    assert [scores[key] for key in ("rmse", "corr", "mapped", "coverage_90")] == pytest.approx([0.5, 1, 1, 1], abs=1e-3)
    assert score_deployment(plain(lon=range(11)), truth)["mapped"] == 0.5
    with pytest.raises(LagtorchError, match="misses the truth"):
        score_deployment(plain(lon=range(50, 60)), truth)


def test_a_truth_of_version_1_is_scored():
    assert score_deployment(plain(), FIXTURES / "deployment_v1/truth.nc")["rmse"] < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": "30d"}, "Lower duration"),
        ({"start": "2019-01-01"}, "is no time of"),
        ({"release": pd.DataFrame({"lon": [0, 0], "lat": [50, 54]})}, "1 drifter.s. would start on land"),
        ({"release": "grid"}, "release must be uniform"),
        ({"region": [20, 30, 45, 50]}, "too little water"),
        ({"fix_interval": "9d"}, "longer than the record"),
        ({"tracer": 3}, "tracers"),
    ],
)
def test_a_plan_that_misses_the_field_is_refused(tmp_path, options, message):
    with pytest.raises(LagtorchError, match=message):
        export_field(plain(velocity=northward), tmp_path, **options)
    assert not list(tmp_path.iterdir())
