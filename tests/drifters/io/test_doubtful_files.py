"""Files that are easy to misread in silence, against the fixes of a right reading, and others of their kinds."""

import json
import struct
from zipfile import ZipFile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyproj
import pytest
import xarray as xr

from lagtorch.drifters.io.read import read_points
from lagtorch.errors import LagtorchError
from tests.drifters.io.samples import CASES, FLEET, advised, assert_fixes, read, read_as_is, read_csv

TEXT = FLEET.assign(time=FLEET["time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ"))
TRACKS = {name: track.drop(columns="id") for name, track in TEXT.groupby("id")}
SECONDS = (FLEET["time"] - pd.Timestamp(0)).dt.total_seconds().to_numpy()
ELAPSED = FLEET["time"] - FLEET["time"][0]
BAD = [5, 30, 31]
IS_BAD = FLEET.index.isin(BAD)


def right(name):
    table = pd.read_csv(CASES / "right" / f"{name.partition('.')[0]}.csv", parse_dates=["time"])
    return table.assign(time=table["time"].dt.tz_localize(None))


def says(fixes, text):
    return any(text in note for note in fixes.notes)


def assert_elapsed(fixes, table):
    assert not fixes.dated and fixes.time_unit == "s"
    assert fixes.table["id"].nunique() == table["id"].nunique()
    np.testing.assert_allclose(fixes.table["time"], (table["time"] - table["time"].min()).dt.total_seconds())
    np.testing.assert_allclose(fixes.table[["x", "y"]], table[["lon", "lat"]], rtol=0, atol=1e-5)


def dataset(**variables):
    fleet = FLEET.to_xarray().assign(time=("index", SECONDS, {"units": "seconds since 1970-01-01"}))
    return fleet.assign({name: ("index", *rest) for name, rest in variables.items()})


@pytest.mark.parametrize(
    ("name", "options", "note"),
    [
        ("estimated_time.csv", {}, "taken as UTC"),
        ("float_cycles.nc", {}, "the surface and the deep"),
        ("short_times.nc", {}, "32-bit float, which rounds it to 128 s"),
        ("lost_date.nc", {"columns": {"flag": "drogue_lost_date"}}, "had lost its drogue"),
        ("true_or_false.nc", {"columns": {"flag": "drogue_status"}, "good_flags": [1]}, "'false' were dropped"),
        ("rollup.nc", {}, "'qartod_rollup_flag' is '4'"),
        ("bit_flags.nc", {}, "'status_flags'"),
        ("valid_range.nc", {}, "valid range"),
        ("with_summary", {}, "summary.txt"),
        ("wave_buoy.json", {}, None),
        ("lost_signal.gpx", {}, "'fix' is 'none'"),
        ("collected_lines.geojson", {}, "'name' was taken as the drifter's id"),
        ("points_with_height.parquet", {}, None),
        ("points_named_geom.parquet", {}, None),
    ],
)
def test_a_case_gives_its_right_fixes_and_names_what_it_chose(name, options, note):
    fixes = read(CASES / name, **options)
    assert_fixes(fixes, right(name))
    assert says(fixes, note) if note else not fixes.notes


@pytest.mark.parametrize("name", ["two_epochs", "elapsed_cells.xlsx"])
def test_a_case_with_no_real_dates_gives_elapsed_times(name):
    assert_elapsed(read(CASES / name), right(name))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("rounded_imei.csv", r"'3.00234E\+14' looks rounded"),
        ("unworked_cells.xlsx", r"'Time \(UTC\)' has 69 formulas with no stored value, from row 3"),
    ],
)
def test_a_case_that_cannot_be_read_names_its_cause(name, cause):
    with pytest.raises(LagtorchError, match=cause):
        read(CASES / name)


@pytest.mark.parametrize(
    ("heading", "options", "hours", "note"),
    [
        ("Est. time", {}, 0, "taken as UTC"),
        ("EST_TIME", {}, 0, "taken as UTC"),
        ("est_time_cet", {}, -1, "in CET"),
        ("EST time", {}, 5, "in EST"),
        ("time_est", {}, 5, "if not, set timezone="),
        ("time_est", {"timezone": "UTC"}, 0, None),
    ],
)
def test_a_zone_that_is_also_a_word(tmp_path, heading, options, hours, note):
    fixes = read_csv(tmp_path, FLEET.rename(columns={"time": heading}), **options)
    assert_fixes(fixes, FLEET.assign(time=FLEET["time"] + pd.Timedelta(hours=hours)))
    assert says(fixes, note) if note else not fixes.notes


def test_the_cycles_of_a_float_in_a_table(tmp_path):
    assert says(read_csv(tmp_path, FLEET.assign(CYCLE_NUMBER=FLEET.index % 24)), "the surface and the deep")


def save(frame, path):
    if path.suffix == ".nc":
        frame.reset_index(drop=True).to_xarray().to_netcdf(path)
    else:
        {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}[path.suffix](path, index=False)
    return path


@pytest.mark.parametrize(
    ("suffix", "rounded"),
    [(".csv", "3,00234E+14"), (".xlsx", 3.00234e14), (".parquet", np.float32(300234068704730)), (".nc", 8.9e18 + 2048)],
)
def test_rounded_ids_are_refused_only_if_they_mix_drifters(tmp_path, suffix, rounded):
    mixed = right("rounded_imei").sort_values("time", kind="stable").assign(id=rounded)
    with pytest.raises(LagtorchError, match="looks rounded"):
        read(save(mixed, tmp_path / f"mixed{suffix}"))
    fixes = read(save(FLEET[:24].assign(id=rounded), tmp_path / f"one{suffix}"))
    assert_fixes(fixes, FLEET[:24])
    assert says(fixes, "looks rounded")


def test_whole_imeis_and_exact_times_get_no_note():
    hours = (SECONDS / 3600 + 613_608).astype(np.float32)
    frame = FLEET.assign(id=300234068704730 + 10 * (FLEET.index // 24), time=hours)
    fixes = read(frame.rename(columns={"time": "time (hours since 1900-01-01)"}))
    assert_fixes(fixes)
    assert not fixes.notes


def test_short_times_are_noticed_in_other_units_and_after_a_conversion(tmp_path):
    days = FLEET.assign(time=(SECONDS / 86400).astype(np.float32))
    assert says(read(days, time_unit="days since 1970-01-01"), "rounds it to 169 s")
    assert says(read(xr.load_dataset(CASES / "short_times.nc")), "rounds it to 128 s")
    assert says(read(CASES / "right" / "short_times.csv"), "rounds it to 128 s")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".nc"])
@pytest.mark.parametrize(("name", "rows"), [("drogue_lost_date", slice(24)), ("Drogue off time", slice(1))])
def test_fixes_after_a_lost_drogue_are_kept_with_a_note_that_says_how_to_drop_them(tmp_path, suffix, name, rows):
    lost = pd.Series(pd.Timestamp("2024-03-14 13:30"), FLEET.index[rows])
    path = save(FLEET.assign(position_qc=np.where(FLEET.index == 40, 4, 1), **{name: lost}), tmp_path / f"a{suffix}")
    fixes = read(path)
    assert_fixes(fixes, FLEET.drop(40))
    (note,) = [note for note in fixes.notes if name in note]
    assert_fixes(read(path, columns={"flag": advised(note, "columns.flag")}), FLEET.drop([*range(14, 24), 40]))


@pytest.mark.parametrize(
    ("name", "on", "off", "good"),
    [("drogue", 1, 0, True), ("has_drogue", "TRUE", "FALSE", 1), ("undrogued", False, True, 0)],
)
def test_a_drogue_flag_in_a_table(tmp_path, name, on, off, good):
    frame = FLEET.assign(**{name: np.where(IS_BAD, off, on)})
    assert says(read_csv(tmp_path, frame), "without a drogue were kept")
    assert_fixes(read_csv(tmp_path, frame, columns={"flag": name}, good_flags=[good]), FLEET.drop(BAD))


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("qartod_rollup_flag", 1, 4), ("QC Roll-Up", 1, 3), ("aggregate_quality_flag", 1, 4), ("fix", "", "none")],
)
def test_roll_up_flags_and_lost_signals_in_a_table(tmp_path, name, good, bad):
    assert_fixes(read_csv(tmp_path, FLEET.assign(**{name: np.where(IS_BAD, bad, good)})), FLEET.drop(BAD))


@pytest.mark.parametrize(("name", "owner", "dropped"), [("check_7", "lon", BAD), ("qartod_rollup_flag", "sst", [])])
def test_a_flag_belongs_to_the_variable_that_lists_it(name, owner, dropped):
    flag = np.where(IS_BAD, 4, 1), {"flag_values": [1, 4], "flag_meanings": "PASS FAIL"}
    fleet = dataset(sst=(np.ones(72),), **{name: flag})
    fleet[owner].attrs["ancillary_variables"] = name
    assert_fixes(read_as_is(fleet), FLEET.drop(dropped))


@pytest.mark.parametrize(
    ("good", "bad", "masks", "values", "meanings"),
    [
        ([0, 1, 2], [4, 5, 7], [1, 2, 4], None, "bad_sst battery_dead aground"),
        ([0, 1, 1], [-128, -127, -128], [1, -128], None, "drogue_missing position_out_of_range"),
        ([2, 3, 6], [4, 5, 4], [1, 6, 6, 6], [1, 2, 4, 6], "low_battery gps_good gps_failed gps_excellent"),
    ],
)
def test_bit_flags_drop_only_what_spoils_the_fix(good, bad, masks, values, meanings):
    flag = np.tile(np.int8(good), 24)
    flag[BAD] = bad
    attributes = {"flag_masks": np.int8(masks), "flag_meanings": meanings} | ({"flag_values": values} if values else {})
    assert_fixes(read_as_is(dataset(status=(flag, attributes))), FLEET.drop(BAD))


@pytest.mark.parametrize("decoded", [False, True])
def test_a_valid_minimum_on_time(decoded):
    fleet = dataset(time=(np.where(IS_BAD, 0, SECONDS), {"units": "seconds since 1970-01-01", "valid_min": 1.0}))
    fixes = read_as_is(xr.decode_cf(fleet, decode_times=decoded))
    assert_fixes(fixes, FLEET.drop(BAD))
    assert fixes.dropped == {"missing_time": 3}


def test_a_valid_range_of_packed_numbers(tmp_path):
    packed = np.rint(FLEET["lat"].to_numpy() * 1e5).astype(np.int32)
    attributes = {"scale_factor": 1e-5, "valid_range": np.int32([packed.min(), packed.max()])}
    dataset(lat=(np.where(IS_BAD, 8_900_000, packed), attributes)).to_netcdf(tmp_path / "a.nc")
    assert_fixes(read_as_is(tmp_path / "a.nc"), FLEET.drop(BAD))


def test_a_valid_range_that_no_value_meets_is_ignored():
    fixes = read_as_is(dataset(time=(SECONDS, {"units": "seconds since 1970-01-01", "valid_max": 90_000})))
    assert_fixes(fixes)
    assert says(fixes, "was ignored")


def model_run(path, hours, unit, calendar):
    time = ("time", hours, {"units": unit, "calendar": calendar})
    xr.Dataset({"lon": ("time", [4.0, 4.0]), "lat": ("time", [60.0, 60.0]), "id": "a"}, {"time": time}).to_netcdf(path)
    return path


@pytest.mark.parametrize(
    ("calendar", "alias", "days"), [("noleap", "365_day", 1), ("all_leap", "366_day", 2), ("360_day", "360_day", 3)]
)
def test_files_and_points_with_other_epochs_share_one_clock(tmp_path, calendar, alias, days):
    later = model_run(tmp_path / "a.nc", [0, 60], "minutes since 2024-03-01T00:00:00Z", calendar)
    model_run(tmp_path / "b.nc", [0, 1], "hours since 2024-02-28", alias)
    fixes = read_as_is(tmp_path)
    assert fixes.table["time"].tolist() == [0, 3600, days * 86400, days * 86400 + 3600]
    assert read_points(later, like=fixes).time.tolist() == fixes.table["time"].tolist()[2:]


def test_files_with_other_calendars_are_refused(tmp_path):
    for calendar in ("noleap", "360_day"):
        model_run(tmp_path / f"{calendar}.nc", [0, 1], "hours since 2024-02-28", calendar)
    with pytest.raises(LagtorchError, match="calendar 'noleap'.*'360_day'"):
        read_as_is(tmp_path)


def test_a_folder_passes_over_remarks_but_not_a_track_that_it_cannot_read(tmp_path):
    save(FLEET, tmp_path / "fleet.csv")
    (tmp_path / "cruise.txt").write_text("We left on 14.03.2024 at 06:00.\nIt was calm.\nAll went well.\n")
    (tmp_path / "fleet_summary.csv").write_text("id,launched,fixes\nA1,2024-03-14,24\nA2,2024-03-14,24\n")
    fixes = read(tmp_path)
    assert_fixes(fixes)
    assert says(fixes, "cruise.txt") and says(fixes, "fleet_summary.csv")
    TEXT.to_csv(tmp_path / "more.csv", header=False, index=False)
    with pytest.raises(LagtorchError, match="more.csv has no header"):
        read(tmp_path)


def records(track):
    return track.to_dict("records")


def collected(name, track, *extra):
    places = track[["lon", "lat"]].to_numpy().tolist()
    lines = {"type": "MultiLineString", "coordinates": [places[:5], places[5:9]]}
    inner = {"type": "GeometryCollection", "geometries": [{"type": "MultiPoint", "coordinates": places[9:]}]}
    geometry = {"type": "GeometryCollection", "geometries": [*extra, lines, inner]}
    return {"type": "Feature", "geometry": geometry, "properties": {"name": name, "times": list(track["time"])}}


JSON = {
    "a page of results": {"status": "ok", "count": 72, "results": records(TEXT)},
    "a list for each buoy": {"name": "spring", "buoys": [{"name": n, "fixes": records(t)} for n, t in TRACKS.items()]},
    "numbered fixes": [{"id": n, "fixes": records(t.assign(id=t.index))} for n, t in TRACKS.items()],
    "the id beside the list": [{"buoy": {"id": n}, "data": {"track": records(t)}} for n, t in TRACKS.items()],
    "lists by name": {n: records(t) for n, t in TRACKS.items()},
    "two lists with the same fixes": [
        {"data": {"spotterId": n, "waves": records(t[::2]), "track": records(t), "wind": []}} for n, t in TRACKS.items()
    ],
    "a list for each column": [{"id": n} | t.to_dict("list") for n, t in TRACKS.items()],
    "fixes with their receivers": [fix | {"gateways": records(TEXT[:1])} for fix in records(TEXT)],
    "collections in collections": [collected(n, t) for n, t in TRACKS.items()],
    "a marker in a collection": [collected(n, t, {"type": "Point", "coordinates": [4, 60]}) for n, t in TRACKS.items()],
}


@pytest.mark.parametrize("form", JSON)
def test_nested_json(tmp_path, form):
    (tmp_path / "a.json").write_text(json.dumps(JSON[form]))
    assert_fixes(read_as_is(tmp_path / "a.json"))


def points(layout, kind, *extra):
    return [struct.pack(layout, layout[0] == "<", kind, row.lon, row.lat, *extra) for row in FLEET.itertuples()]


def measured_line(rows):
    numbers = np.column_stack([FLEET["lon"], FLEET["lat"], SECONDS])[rows]
    return struct.pack("<BII", 1, 2002, len(rows)) + numbers.astype("<f8").tobytes()


UTM = pyproj.CRS(32631)
PROJECTED = zip(*pyproj.Proj(UTM)(FLEET["lon"], FLEET["lat"]), strict=True)
PLACELESS = FLEET[["id", "time"]]
LINES = PLACELESS.groupby("id").agg(list).reset_index()
LINES["shape"] = [measured_line(rows) for rows in FLEET.groupby("id").indices.values()]
GEOPARQUET = {
    "big-endian": (PLACELESS.assign(shape=points(">BIdd", 1)), {}),
    "a measure": (PLACELESS.assign(shape=points("<BIddd", 2001, 7)), {}),
    "a height and a measure": (PLACELESS.assign(shape=points(">BIdddd", 3001, 0, 7)), {}),
    "a height as PostGIS marks it": (PLACELESS.assign(shape=points("<BIddd", 0x80000001, 0)), {}),
    "projected": (
        PLACELESS.assign(shape=[struct.pack("<BIdd", 1, 1, x, y) for x, y in PROJECTED]),
        {"crs": UTM.to_json_dict()},
    ),
    "GeoArrow": (PLACELESS.assign(shape=[{"x": p.lon, "y": p.lat} for p in FLEET.itertuples()]), {"encoding": "point"}),
    "lines with lists of times": (LINES, {}),
    "lines with the time as their measure": (LINES.drop(columns="time"), {}),
}


def geoparquet(path, frame, about):
    geo = {"primary_column": "shape", "columns": {"shape": {"encoding": "WKB"} | about}}
    table = pyarrow.Table.from_pandas(frame, preserve_index=False)
    pyarrow.parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), path)
    return path


@pytest.mark.parametrize("form", GEOPARQUET)
def test_geoparquet(tmp_path, form):
    assert_fixes(read_as_is(geoparquet(tmp_path / "a.parquet", *GEOPARQUET[form])))


def test_shapes_that_are_absent_or_damaged_are_counted(tmp_path):
    shapes = points("<BIdd", 1)
    shapes[5], shapes[30], shapes[31] = None, b"\x01\x01", struct.pack("<BIdd", 1, 1, np.nan, np.nan)
    fixes = read_as_is(geoparquet(tmp_path / "a.parquet", PLACELESS.assign(shape=shapes), {}))
    assert_fixes(fixes, FLEET.drop(BAD))
    assert fixes.dropped == {"missing_position": 3}


def sheet(path, frame):
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.astype(object).to_numpy().tolist()]:
        book.active.append(row)
    book.save(path)
    return path


def test_cells_formatted_as_spans_are_elapsed_unless_they_complete_a_date(tmp_path):
    path = sheet(tmp_path / "a.xlsx", FLEET.assign(time=ELAPSED))
    assert_elapsed(read(path), FLEET)
    assert_fixes(read(path, time_unit="hours since 2024-03-14"))
    assert_fixes(read(sheet(tmp_path / "b.xlsx", FLEET.assign(time=ELAPSED, date=FLEET["time"].dt.date))))


@pytest.mark.parametrize(
    ("heading", "spelling"), [("time", "{hour}:00:00"), ("Elapsed", "{hour}:00"), ("time", "{span}")]
)
def test_elapsed_times_as_text(tmp_path, heading, spelling):
    cells = [spelling.format(hour=span // pd.Timedelta(hours=1), span=span) for span in 2 * ELAPSED]
    fixes = read_csv(tmp_path, FLEET.drop(columns="time").assign(**{heading: cells}))
    assert_elapsed(fixes, FLEET.assign(time=FLEET["time"] + ELAPSED))


@pytest.mark.parametrize("name", ["id", "lat", "position_qc"])
def test_formulas_with_no_value_matter_only_in_the_columns_that_are_used(tmp_path, name):
    frame = FLEET.assign(position_qc=1, speed="=1+1", local_time="=B2+1/24").astype(object)
    assert_fixes(read(sheet(tmp_path / "a.xlsx", frame)))
    frame.loc[30, name] = "=A1"
    with pytest.raises(LagtorchError, match=f"'{name}' has 1 formulas with no stored value, from row 32"):
        read(sheet(tmp_path / "a.xlsx", frame))


def test_formulas_give_their_stored_values(tmp_path):
    frame = FLEET.astype(object)
    frame.loc[[5, 30], "lat"] = ["=1+1", "=2+2"]
    results = {
        b"><f>1+1</f><v></v>": f"><f>1+1</f><v>{FLEET['lat'][5]}</v>".encode(),
        b"><f>2+2</f><v></v>": b' t="str"><f>2+2</f><v></v>',
    }
    with ZipFile(sheet(tmp_path / "a.xlsx", frame)) as source, ZipFile(tmp_path / "b.xlsx", "w") as target:
        for member in source.namelist():
            content = source.read(member).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            for formula, result in results.items():
                content = content.replace(formula, result)
            target.writestr(member, content)
    assert_fixes(read(tmp_path / "b.xlsx"), FLEET.drop(30))
