import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest

from lagtorch.drifters.io import limits
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.read import read_points
from lagtorch.errors import LagtorchError
from lagtorch.tables.write import csv_bytes
from tests.drifters.io.samples import PLAIN, PLAIN_ROWS, START, kept, northward, read, read_text, rows

ROOT = Path(__file__).parents[3]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public drifter data is not here")


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "bouées, run [2]"
    folder.mkdir()
    (folder / "007.csv").write_text("time,lon,lat\n04/05/2023,1,2\n05/05/2023,1.1,2\n")
    (folder / "b (copy).CSV").write_text("lat;lon;time\n2;3;12/05/2023\n2;3,1;13/05/2023\n")
    (folder / "lost.csv").write_text("time,lon,lat\n")
    for other in ("README.txt", "._007.csv", "map.png"):
        (folder / other).write_text("not tracks")
    return folder


@pytest.mark.parametrize("pattern", ["", "*", "../**/*.[cC][sS][vV]"])
def test_one_file_per_drifter(folder, pattern):
    fixes = read(folder.parent / pattern[3:] if "**" in pattern else folder / pattern)
    assert fixes.table["id"].tolist() == ["007", "007", "b (copy)", "b (copy)"]
    assert (fixes.table["time"] - fixes.table["time"][0]).tolist() == [0, 86400, 8 * 86400, 9 * 86400]
    assert fixes.dropped == {"empty_track": 1}


def test_files_of_one_name_stay_apart_and_files_of_one_id_join(tmp_path):
    for month in ("04", "05"):
        (tmp_path / month).mkdir()
        (tmp_path / month / "gps.csv").write_text(PLAIN.replace("-04-", f"-{month}-"))
    assert read(tmp_path / "*/gps.csv").table["id"].value_counts().to_dict() == {"007": 4, "b": 4}
    by_file = read(tmp_path / "*/gps.csv", columns={"id": "file"}, clean=False)
    assert set(by_file.table["id"]) == {"04/gps.csv", "05/gps.csv"}


def test_a_file_is_known_by_its_content(tmp_path):
    (tmp_path / "a[1]*.nc").write_bytes(gzip.compress(PLAIN.encode()))
    assert rows(read(tmp_path / "a[1]*.nc")) == PLAIN_ROWS


def test_sources_that_cannot_be_read(tmp_path, folder):
    (folder / "model.csv").write_text("t,x,y\n0,1,2\n1,1,2\n")
    for source, message in [
        (tmp_path / "absent.csv", "no file or folder"),
        (tmp_path / "*.csv", "none matches"),
        (tmp_path, "holds no CSV"),
        (folder, "model.csv has plain times with plain x and y"),
        ("", "empty"),
        ([1, 2], "not list"),
    ]:
        with pytest.raises(LagtorchError, match=message):
            read(source)


@pytest.mark.parametrize("limit", ["rows", "bytes of text", "files"])
def test_limits_are_checked_before_parsing(tmp_path, monkeypatch, limit):
    monkeypatch.setitem(limits.LIMITS, limit, 2)
    for name in "abc":
        (tmp_path / f"{name}.csv").write_text("no\ntracks\n")
    with pytest.raises(LagtorchError, match=f"more than the 2 {limit}"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("region", "expected"),
    [([170, -170, 0, 80], "bc"), ([170, 190, 0, 80], "bc"), ([-175, 175, 0, 80], "a"), ([0, 360, 0, 80], "abc")],
)
def test_region(region, expected):
    tracks = pd.concat(northward([0.1], name=name, lon=lon) for name, lon in zip("abc", (0, 179, -179), strict=True))
    fixes = read(tracks, region=region)
    assert "".join(fixes.table["id"].unique()) == expected
    assert fixes.dropped.get("outside_region", 0) == 6 - 2 * len(expected)


@pytest.mark.parametrize(
    ("period", "expected"),
    [
        (["2023-04-20T12:00", "2023-04-20T14:00Z"], range(2, 5)),
        ([None, "2023-04-20"], range(14)),
        ([pd.Timestamp("2023-04-21"), None], range(14, 31)),
    ],
)
def test_period(period, expected):
    assert kept(read(northward([0.1] * 30, step=3600), period=period), step=3600) == list(expected)


def test_region_and_period_are_in_the_files_units():
    track = pd.DataFrame({"time_h": range(10), "x_km": range(10), "y_km": 0})
    assert read(track, region=[2, 20, -1, 1], period=[0, 4]).table["x"].tolist() == [2000, 3000, 4000]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": [0, 1, 0, 1]}, r"No fix.*span \[10,10,54,"),
        ({"region": [0, 1, 100, 120]}, "west,east,south,north"),
        ({"region": [0, 1, 2]}, "list of 4"),
        ({"region": [0, 1, 3, 2]}, "empty"),
        ({"period": ["2020-01-01", "2020-02-01"]}, "No fix.*from 2023-04-20T10:00:00Z"),
        ({"period": ["2023-05-01", "2023-04-01"]}, "ends before"),
        ({"period": [1, 2]}, "needs dates"),
        ({"columns": {"z": "depth"}}, "id, time, x, y"),
        ({"columns": {"x": "east"}}, "no 'east'"),
        ({"max_speed": 0}, "positive"),
        ({"date_order": "dym"}, "dmy"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(LagtorchError, match=message):
        read(northward([0.1]), **options)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("007", "=1+1").replace("b,", '"-b, ""2""",').replace("11:30:00", "11:30:00.123456"),
        "id,t,x,y\n0,0.1,6.283185307179586,1e-7\n0,0.30000000000000004,0.1,2\n",
        "time (hours),lon,lat\n0.5,1,2\n1.25,1.01,2\n",
        "time,x_km,y_km\n2023-04-20,1,2\n2023-04-21,3,4\n",
    ],
)
def test_our_own_table_reads_back_the_same(tmp_path, text):
    fixes = read_text(tmp_path, text)
    (tmp_path / "again.csv").write_bytes(csv_bytes(fixes.to_frame()))
    again = read(tmp_path / "again.csv")
    pd.testing.assert_frame_equal(again.table, fixes.table, check_exact=True)
    for kind in ("geographic", "dated", "length_unit", "time_unit"):
        assert getattr(again, kind) == getattr(fixes, kind)


def test_the_stored_sample_of_our_own_table_opens():
    path = ROOT / "tests" / "fixtures" / "tracks.csv"
    fixes = read(path)
    assert rows(fixes) == PLAIN_ROWS
    assert fixes.to_frame().to_csv(index=False, lineterminator="\n") == path.read_text()


def test_points_keep_every_row_and_cell_in_order(tmp_path):
    text = "site;lat;lon;time;u\n007;54,5;350;2023-04-20T11:00Z;1,50\nb;;1;2023-04-20T10:00Z;\nb;2;1;;x\n"
    (tmp_path / "points.csv").write_text(text)
    points = read_points(
        tmp_path / "points.csv", ReadOptions(columns={"id": "Boje", "time": "Zeit"}, region=[0, 1, 0, 1])
    )
    assert points.table.to_csv(sep=";", index=False, lineterminator="\n") == text
    np.testing.assert_array_equal(points.time, [START + 3600, START, np.nan])
    np.testing.assert_array_equal([points.x, points.y], [[-10, 1, 1], [54.5, np.nan, 2]])


def test_points_take_the_units_of_the_tracks():
    tracks = read(pd.DataFrame({"time_h": [0, 1], "x_km": [0, 1], "y_km": 0}))
    points = read_points(pd.DataFrame({"t": [2], "x": [3], "y": [4], "lon": [0], "lat": [0]}), like=tracks)
    assert (points.time, points.x, points.y) == (7200, 3000, 4000)


def test_points_from_a_dataset():
    points = read_points(northward([0.1, 0.1]).to_xarray())
    assert points.time.tolist() == [START, START + 600, START + 1200] and points.geographic


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"time": ["2023-04-20"], "x": [1], "y": [2]}, "tracks have longitude"),
        ({"time_s": [5], "lon": [1], "lat": [2]}, "dates, such as 2023-04-20T10:00:00Z"),
        ({"time": "2023-04-20", "lon": 1, "lat": [2] * 40 + [95]}, "row 40"),
        ({"time": [], "lon": [], "lat": []}, "no points"),
    ],
)
def test_points_that_do_not_fit_are_refused(points, message):
    with pytest.raises(LagtorchError, match=message):
        read_points(pd.DataFrame(points), like=read(northward([0.1])))


def test_tables_need_neither_torch_nor_the_extra():
    blocked = (
        "import sys; sys.modules.update(dict.fromkeys(['torch', 'xarray', 'netCDF4', 'zarr', 'pyproj', 'openpyxl']))"
    )
    code = f"{blocked}; from lagtorch.drifters.io.read import read_fixes; print(len(read_fixes(sys.argv[1]).table))"
    command = [sys.executable, "-c", code, ROOT / "tests" / "fixtures" / "tracks.csv"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "4\n"


@needs_data
@pytest.mark.parametrize(("name", "tracks"), [("mosaic", 67), ("floes_2020.csv", 1321), ("polar_buoy.csv", 1)])
def test_sound_public_data_loses_nothing(name, tracks):
    fixes = read(DATA / name)
    assert (fixes.table["id"].nunique(), fixes.dropped, fixes.geographic) == (tracks, {}, True)


@needs_data
def test_raw_baltic_drifters_keep_their_drift_only():
    fixes = read(DATA / "baltic_raw.csv")
    table = fixes.table
    assert fixes.dropped["repeated_time"] == 7001
    assert len(table) + sum(fixes.dropped.values()) == 19513 and len(table) > 8000
    assert table["x"].between(10.16, 12.2).all() and table["y"].between(54.3, 54.9).all()  # the quay is at 10.15° E
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    same_leg = np.diff(table["leg"]) == 0
    lengths = pyproj.Geod(ellps="WGS84").inv(x[:-1], y[:-1], x[1:], y[1:])[2]
    assert (lengths[same_leg] / np.diff(table["time"])[same_leg]).max() < 1.5


@pytest.mark.slow
def test_a_million_fixes(tmp_path):
    tracks = pd.concat(northward([0.1] * 9999, name=f"d{n}", lon=0.01 * n) for n in range(100))
    tracks.sample(frac=1, random_state=0).to_csv(tmp_path / "million.csv", index=False)
    fixes = read(tmp_path / "million.csv")
    assert len(fixes.table) == 1_000_000 and fixes.dropped == {}
