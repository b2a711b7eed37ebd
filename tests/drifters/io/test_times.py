from datetime import UTC, datetime, timedelta, timezone

import cftime
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagtorch.drifters.io.values.dates import parse_dates, to_utc
from lagtorch.drifters.io.values.times import parse_time_unit
from lagtorch.errors import LagtorchError
from tests.drifters.io.samples import START, read_text


def read_times(folder, cells, name="time", axes="lon,lat", **options):
    body = "".join(f'"{cell}",1,2\n' for cell in cells)
    return read_text(folder, f'"{name}",{axes}\n{body}', **options)


@pytest.mark.parametrize(
    "text",
    [
        "2023-04-20T10:00:00Z",
        "2023-04-20 10:00",
        "2023-4-20 10:00:00.000000000",
        "2023/04/20 12:00:00+02:00",
        "2023-04-20T15:30:00+0530",
        "2023-04-20 05:00:00 -05",
        "2023-04-20 12:00:00 CEST",
        "2023-04-20 12:00 UTC+2",
        "2023-04-20_10:00:00",
        "20230420T100000Z",
        "20230420100000",
        "20-Apr-2023 10:00:00",
        "20-APR-23 10:00",
        "20APR2023:10:00:00",
        "April 20th, 2023 at 10:00 a.m.",
        "Thu, 20 Apr 2023 10:00:00 GMT",
        "Thu Apr 20 10:00:00 2023",
        "10:00:00 20-Apr-2023",
        "20.04.2023 10:00",
        "4/20/2023 10:00:00 AM",
        "2023年4月20日 10:00",
    ],
)
def test_the_usual_spellings_of_a_date(text):
    assert to_utc(parse_dates(np.array([text])), None)[0] == START


@pytest.mark.parametrize(
    "text",
    ["2023-02-29", "2023-13-01", "2023-04-20 25:00", "2023-04-20 10.50", "20-Foo-2023", "now", "10:00", "2023", ""],
)
def test_what_is_no_date_is_not_read_as_one(text):
    assert np.isnan(parse_dates(np.array([text])).clock[0])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.datetimes(datetime(1900, 1, 1), datetime(2099, 1, 1)), min_size=1, max_size=8),
    st.integers(-48, 56),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%d/%m/%Y %I:%M:%S.%f %p %z", "%A, %B %d, %Y %H:%M:%S,%f %z"]),
)
def test_dates_agree_with_the_standard_library(moments, quarters, pattern):
    zoned = [moment.replace(tzinfo=timezone(timedelta(minutes=15 * quarters))) for moment in moments]
    seconds = to_utc(parse_dates(np.array([moment.strftime(pattern) for moment in zoned]), "dmy"), None)
    np.testing.assert_allclose(seconds, [moment.timestamp() for moment in zoned], rtol=0, atol=2e-6)


def test_day_and_month_that_could_be_swapped_are_refused_until_settled(tmp_path):
    cells = ["04/04/2023", "04/05/2023"]
    with pytest.raises(LagtorchError, match="line 3: '04/05/2023'.*date_order=dmy or date_order=mdy"):
        read_times(tmp_path, cells)
    assert np.diff(read_times(tmp_path, cells, date_order="mdy").table["time"]) == 86400
    assert np.diff(read_times(tmp_path, cells, date_order="dmy").table["time"]) == 30 * 86400


def test_one_date_settles_the_order_for_the_whole_column(tmp_path):
    fixes = read_times(tmp_path, ["01/04/2023 10:00", "20/04/2023 10:00"])
    assert fixes.table["time"].tolist() == [START - 19 * 86400, START]
    assert any("day/month/year" in note for note in fixes.notes)


@pytest.mark.parametrize(
    ("name", "hour", "options"),
    [
        ("time", 12, {"timezone": "Europe/Berlin"}),
        ("local time", 7, {"timezone": "-03:00"}),
        ("Date Time, GMT+02:00", 12, {}),
        ("time (America/New_York)", 6, {}),
        ("time (America/Argentina/Ushuaia)", 7, {}),
        ("time (US/Pacific)", 3, {}),
        ("time (UTC - 3)", 7, {}),
        ("time (UTC−3)", 7, {}),
        ("Date/Time (UTC + 2h)", 12, {}),
        ("time (UTC+2.0)", 12, {"timezone": "+02:00"}),
        ("time_UTC", 10, {"timezone": "Europe/Berlin"}),
    ],
)
def test_time_zones_from_the_heading_or_the_setting(tmp_path, name, hour, options):
    fixes = read_times(tmp_path, [f"2023-04-20 {hour}:00", "2023-04-20T11:00Z"], name, **options)
    assert fixes.table["time"].tolist() == [START, START + 3600]


def test_a_local_time_that_occurs_twice_is_not_guessed(tmp_path):
    fixes = read_times(tmp_path, [f"2023-10-29 0{hour}:30" for hour in (1, 2, 3)], timezone="Europe/Berlin")
    assert np.diff(fixes.table["time"]) == 3 * 3600
    assert fixes.dropped == {"missing_time": 1}


@pytest.mark.parametrize(
    ("name", "first", "hour", "options"),
    [
        ("timestamp", START, 3600, {}),
        ("time", START * 1000, 3_600_000, {}),
        ("unix_time_ms", START * 1000, 3_600_000, {}),
        ("time (hours since 2023-04-20 00:00:00)", 10, 1, {}),
        ("days since 2023-04-19", 34 / 24, 1 / 24, {}),
        ("time", 2, 60, {"time_unit": "minutes since 2023-04-20 11:58 +02:00"}),
        ("time", 45036 + 10 / 24, 1 / 24, {"time_unit": "excel"}),
        ("time", 738996 + 10 / 24, 1 / 24, {"time_unit": "matlab"}),
        ("time", 2023042010, 1, {}),
        ("time", 202311010, 1, {"time_format": "%Y%j%H"}),
    ],
)
def test_times_given_as_numbers(tmp_path, name, first, hour, options):
    fixes = read_times(tmp_path, [first, first + hour], name, **options)
    assert fixes.dated
    np.testing.assert_allclose(fixes.table["time"], [START, START + 3600], rtol=0, atol=1e-4)


def test_plain_model_time_is_kept_as_given(tmp_path):
    fixes = read_times(tmp_path, [0, 0.001, 999], "t", "x,y")
    assert fixes.table["time"].tolist() == [0, 0.001, 999]
    assert (fixes.dated, fixes.time_unit, fixes.length_unit) == (False, None, None)


@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian"])
@pytest.mark.parametrize(
    "unit", ["hours since 1-1-1 0:0:0", "days since 1500-03-01", "seconds since 1900-01-01T06:00Z"]
)
def test_epochs_agree_with_cftime(unit, calendar):
    number = cftime.date2num(datetime.fromtimestamp(START, UTC).replace(tzinfo=None), unit, calendar)
    assert parse_time_unit(unit, calendar).to_seconds(number) == pytest.approx(START, abs=1e-3)


@pytest.mark.parametrize(
    ("cells", "name", "options", "message"),
    [
        (["13/04/2023", "04/14/2023", "14/04/2023"], "time", {}, "another order"),
        (["20/04/23", "21/04/23"], "time", {}, "date_order=dmy or date_order=ymd"),
        (["20/04/2023", "21/04/2023"], "time", {"date_order": "mdy"}, "line 2.*is not a date"),
        (["2023-04-20 10:00 IST", "2023-04-20 11:00 IST"], "time", {}, "timezone="),
        (["2023-04-20 10:00", "2023-04-20 11:00"], "local_time", {}, "timezone="),
        (["2023-04-20 10:00", "2023-04-20 11:00"], "time", {"timezone": "Mars/Olympus"}, "no timezone"),
        (["2023-04-20 10:00", "2023-04-20 11:00"], "time (CST)", {}, "timezone="),
        (["2023-04-20 10:00", "2023-04-20 11:00"], "time (UTC+5.5)", {}, "timezone="),
        (["10:00", "11:00"], "time", {}, "is not a date"),
        ([45036.4, 45036.5], "time", {}, "no unit.*time_unit="),
        ([1, 2], "time (months since 2020-01-01)", {}, "not understood"),
        ([START, START + 1], "time", {"time_unit": "days since 1970-01-01"}, "not a date in this unit"),
        (["a", "b"], "time", {"time_format": "%Q"}, "strptime"),
    ],
)
def test_doubtful_times_are_refused_with_the_setting_that_settles_them(tmp_path, cells, name, options, message):
    with pytest.raises(LagtorchError, match=message):
        read_times(tmp_path, cells, name, **options)
