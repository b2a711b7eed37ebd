import io

import numpy as np
import pandas as pd
import pytest

from lagtorch.errors import LagtorchError
from tests.drifters.io.samples import PLAIN, PLAIN_ROWS, START, read, read_text, rows

HEADER, *LINES = PLAIN.splitlines()
BODY = "\n".join(LINES) + "\n"
SAVED = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "Excel's Unicode text": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "German spreadsheet": ("Bojen, Frühjahr\n\n" + PLAIN.replace(",", ";").replace(".", ",")).encode("cp1252"),
    "blanks": PLAIN.replace(",", "  ").replace("T1", " 1").replace("Z", "").encode(),
    "comments and empty rows": f"# by ship, in April\n{HEADER}\n\n{BODY},,,\n".encode(),
    "ERDDAP": f"ID,time,longitude,latitude\n,UTC,degrees_east,degrees_north\n{BODY}".encode(),
    "dashes for units": f"{HEADER}\n,,-,-\n{BODY}".encode(),
    "a row of totals": f"{PLAIN}Total,,-40.720,217.520\n".encode(),
    "semicolons with decimal points": PLAIN.replace(",", ";").encode(),
    "a nameless last column": (HEADER + ",\n" + BODY.replace("\n", ",1\n")).encode(),
    "unsorted": "\n".join([HEADER, *LINES[::-1]]).encode(),
    "columns reversed": "\n".join(",".join(line.split(",")[::-1]) for line in PLAIN.splitlines()).encode(),
    "hemisphere letters": PLAIN.replace(",-", ",W ").replace("5\n", "5°N\n").encode(),
    "degrees west": PLAIN.replace(",-", ",").replace("lon", "lon (°W)").encode(),
    "0 to 360": PLAIN.replace("-10.125", "349.875").replace("-10.235", "349.765").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    (tmp_path / "a.csv").write_bytes(SAVED[form])
    fixes = read(tmp_path / "a.csv")
    assert rows(fixes) == PLAIN_ROWS
    assert (fixes.geographic, fixes.dated, fixes.dropped) == (True, True, {})


@pytest.mark.parametrize(
    "header",
    [
        "ID,TIME,LON,LAT",
        "D_number,date_UTC,Longitude,Latitude",
        "BuoyID,DateTime,Long,Lat",
        "trajectory,time (UTC),longitude (degrees_east),latitude (degrees_north)",
        "Platform ID,Date/Time,GPS Longitude,GPS Latitude",
        "deviceName,Time Stamp,lng,lat",
        "IMEI,GPS_time,lon_dd,lat_dd",
        "id,time,lon (west negative),lat",
        "name,t,decimalLongitude,decimalLatitude",
    ],
)
def test_columns_are_found_by_their_usual_names(tmp_path, header):
    assert rows(read_text(tmp_path, f"{header}\n{BODY}")) == PLAIN_ROWS


def test_look_alike_columns_are_passed_over(tmp_path):
    decoys = "x,y,err_lon,deploy_lat,start_time,obs_id,WMO,time_local,time_since_fix,"
    text = (
        decoys
        + HEADER
        + "\n"
        + "".join(f"1,2,3,4,2001-01-01,{n},9,2001-01-01,5,{line}\n" for n, line in enumerate(LINES))
    )
    assert rows(read_text(tmp_path, text)) == PLAIN_ROWS


def test_planar_columns_are_used_on_request(tmp_path):
    text = "t,lon,lat,x_stere,y_stere\n0,1,2,30,40\n1,1,2,31,41\n"
    assert rows(read_text(tmp_path, text, coordinates="planar")) == [["tracks", 0, 30, 40], ["tracks", 1, 31, 41]]


def test_unusual_columns_can_be_named(tmp_path):
    columns = {"id": "Boje", "time": "zeit", "x": "Länge", "y": "Breite"}
    fixes = read_text(tmp_path, f"Boje,Zeit,Länge,Breite\n{BODY}", columns=columns, coordinates="geographic")
    assert rows(fixes) == PLAIN_ROWS and fixes.geographic


def test_swapped_names_are_refused_and_can_be_crossed_over(tmp_path):
    text = "time,lat,lon\n2023-04-20,140.5,30\n2023-04-21,140.6,30\n"
    with pytest.raises(LagtorchError, match="not a latitude.*swapped"):
        read_text(tmp_path, text)
    fixes = read_text(tmp_path, text, columns={"x": "lat", "y": "lon"})
    assert fixes.geographic and fixes.table["x"].tolist() == [140.5, 140.6]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("lon,lat", "10°30'36\"W,54°15'N"),
        ("lon,lat", "-10 30.6,54 15"),
        ("lon,E/W,lat,N/S", "10.51,W,54.25,N"),
        ("lon_deg,lon_min,lon_hem,lat_deg,lat_min", "10,30.6,W,54,15"),
        ("GPS Longitude (W),GPS Latitude (N)", "10.51,54.25"),
        ("lon (decimal degrees West),lat", "10.51,54.25"),
        ("lon (positive west),lat", "10.51,54.25"),
        ("LonW,LatN", "10.51,54.25"),
        ("lon (degW),lat (degN)", "10.51,54.25"),
        ("lon (W),lat (N)", "10°30.6',54°15'"),
        ("lon (W),lat (-S)", "-10 30.6,54.25"),
        ("lon_deg (W),lon_min,lat_deg,lat_min", "10,30.6,54,15"),
        ("lon,lon_min,lon_s,lat,lat_min,lat_s", "-10,30,36,54,15,0"),
        ("lon (rad),lat (rad)", f"{np.radians(-10.51)},{np.radians(54.25)}"),
    ],
)
def test_degrees_minutes_and_hemispheres(tmp_path, header, cells):
    fixes = read_text(tmp_path, f"time,{header}\n2023-04-20,{cells}\n2023-04-21,{cells}\n")
    assert rows(fixes)[0][2:] == [-10.51, 54.25]


@pytest.mark.parametrize(
    ("header", "options"), [("x [km],y [km]", {}), ("x_km,y_km", {}), ("x,y", {"length_unit": "km"})]
)
def test_lengths_become_metres(tmp_path, header, options):
    fixes = read_text(tmp_path, f"time (hours),{header}\n0,1,2\n1,1.5,2\n", **options)
    assert rows(fixes) == [["tracks", 0, 1000, 2000], ["tracks", 3600, 1500, 2000]]
    assert (fixes.length_unit, fixes.time_unit, fixes.dated) == ("m", "s", False)


def test_ids_stay_text(tmp_path):
    ids = ["007", "7", "1e5", "2020_00084", "300234068704730", "NA", "é"]
    text = "id,t,x,y\n" + "".join(f"{name},{t},0,{t}\n" for name in ids for t in (0, 1))
    assert sorted(set(read_text(tmp_path, text).table["id"])) == sorted(ids)


def test_ids_that_look_alike_are_pointed_out(tmp_path):
    fixes = read_text(tmp_path, PLAIN + BODY.replace("b,", "B,"))
    assert set(fixes.table["id"]) == {"007", "b", "B"}
    assert fixes.notes == ["The ids 'B' and 'b' look alike, and were kept as two drifters."]


def test_a_column_that_numbers_the_rows_is_no_id(tmp_path):
    assert set(read_text(tmp_path, "No.,t,x,y\n1,0,0,0\n2,1,0,1\n3,2,0,2\n").table["id"]) == {"tracks"}


def test_a_shorter_last_number_alone_is_no_sign_of_truncation(tmp_path):
    assert read_text(tmp_path, PLAIN[:-2]).table["y"].iloc[-1] == 54.43


def test_metres_called_longitude_are_refused_until_settled(tmp_path):
    text = "time,longitude,latitude\n2023-04-20,862795,-1067906\n2023-04-21,886626,-1065249\n"
    with pytest.raises(LagtorchError, match="line 2: '862795' in 'longitude'.*coordinates=planar"):
        read_text(tmp_path, text)
    assert read_text(tmp_path, text, coordinates="planar", length_unit="m").table["x"].tolist() == [862795, 886626]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,time,lon\na,2023-04-20,1\n", "no latitude among 'id', 'time', 'lon'.*columns.y"),
        ("id,lon,lat\na,1,2\n", "no time.*columns.time"),
        ("a,b,c\n1,2,3\n", "no longitude or x.*columns.x"),
        ("time,lon,longitude,lat\n2023-04-20,1,2,3\n", "'lon', 'longitude' could each.*columns.x"),
        ("time,lon (m),lat (m)\n2023-04-20,1,2\n", "coordinates=planar"),
        (HEADER + "\n", "no fixes"),
        ("", "empty"),
        (PLAIN[:-12], "truncated"),
        (PLAIN[:-3], "truncated"),
        (PLAIN.replace("-10.135", "about 10"), "line 3: 'about 10' in 'lon'"),
        (PLAIN.replace("007,", ",").replace("b,", ","), "id column 'id' is empty"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(LagtorchError, match=message):
        read_text(tmp_path, text)


FRAMES = {
    "text": lambda frame: frame.astype(str),
    "zoned": lambda frame: frame.assign(time=pd.to_datetime(frame["time"]).dt.tz_convert("Asia/Tokyo")),
    "naive": lambda frame: frame.assign(time=pd.to_datetime(frame["time"]).dt.tz_localize(None)),
    "objects": lambda frame: frame.assign(time=pd.to_datetime(frame["time"])).astype(object),
    "indexed": lambda frame: frame.set_index(["id", "time"]),
    "nameless index": lambda frame: frame.set_axis(pd.to_datetime(frame["time"].tolist())).drop(columns="time"),
    "nullable": lambda frame: frame.convert_dtypes().astype({"id": "category"}).set_axis([5, 5, 1, 1]),
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_dataframe_reads_like_its_file_and_is_left_alone(form):
    frame = FRAMES[form](pd.read_csv(io.StringIO(PLAIN)))
    before = frame.copy()
    assert rows(read(frame)) == PLAIN_ROWS
    pd.testing.assert_frame_equal(frame, before)


def test_whole_number_ids_survive_a_missing_one():
    times = pd.to_timedelta([0, 1, 2], unit="h")
    fixes = read(pd.DataFrame({"id": [12, 12, np.nan], "time": times, "lon": 1.0, "lat": 2.0}))
    assert rows(fixes) == [["12", 0, 1, 2], ["12", 3600, 1, 2]]
    assert fixes.dropped == {"missing_id": 1}


@pytest.mark.parametrize(
    ("header", "first", "second", "options"),
    [
        ("date,time", "2023-04-20,10:00", "2023-04-20,11:00", {}),
        ("Time (UTC),Date (UTC)", "10:00:00,20 Apr 2023", "11:00:00,20 Apr 2023", {}),
        ("date,time", "2023-04-20 00:00:00,10:00", "2023-04-20 00:00:00,11:00", {}),
        ("date,time", "20230420,1000", "20230420,1100", {"columns": {"time": "date+time"}}),
        ("date,hhmm", "2023-04-20,1000", "2023-04-20,1100", {}),
        ("date,hhmmss", "2023-04-20,100000", "2023-04-20,110000", {}),
        ("year,month,day,hour,minute", "2023,4,20,10,0", "2023,4,20,11,0", {}),
        ("year,month,day,time", "2023,4,20,10:00", "2023,4,20,11:00", {}),
        ("Year,Hour,DOY", "2023,10,110.41666667", "2023,11,110.45833333", {}),
    ],
)
def test_a_time_spread_over_columns(tmp_path, header, first, second, options):
    fixes = read_text(tmp_path, f"{header},lon,lat\n{first},1,2\n{second},1,2\n", **options)
    assert fixes.table["time"].tolist() == [START, START + 3600]


def test_numbers_beside_dates_are_not_taken_for_the_time(tmp_path):
    with pytest.raises(LagtorchError, match=r"columns.time=date\+time"):
        read_text(tmp_path, "date,time,x,y\n2023-04-20,1000,1,2\n2023-04-20,1100,1,2\n")
