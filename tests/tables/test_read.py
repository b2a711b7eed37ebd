import gzip

import numpy as np
import pytest

from lagtorch.errors import LagtorchError
from lagtorch.tables.read import read_table

PLAIN = "id,time,lat\nbouée,2020-01-01 12:00,54.25\n007,2020-01-02 12:00,-3.5\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def known(name):
    return name.casefold() in {"id", "time", "lat"}


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, known=known, **options)

    return save_and_read


SAME_TABLE = {
    "plain": PLAIN,
    "no final newline": PLAIN.rstrip(),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    **{code: PLAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "accent apart": PLAIN.replace("é", "e\u0301"),
    "full-width digits": PLAIN.replace("54.25", "５４．２５"),
    "european": EUROPEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", " | "),
    "blanks": PLAIN.replace(",", "   "),
    "padded": PLAIN.replace(",", " , "),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in PLAIN.splitlines()),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "title": 'Drifters by id and time, "lat only\n\n' + PLAIN,
    "title of known words": "id time lat\n" + PLAIN,
    "padded title": "Drifters;;\n;;\n" + EUROPEAN,
    "long preamble": "# id, time: see below\n" * 200 + PLAIN,
    "commented header": "# " + PLAIN,
    "comments": PLAIN.replace("\n007", "\n# serviced, twice, today\n007"),
    "empty rows": PLAIN.replace("\n", "\n\n,,\n  \n"),
    "repeated header": PLAIN.replace("\n007", "\n\ufeffid,time,lat\n007"),
    "footer": PLAIN + "Exported today\n",
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_the_same_table_however_it_was_saved(read, form):
    table = read(SAME_TABLE[form])
    assert table.header == ["id", "time", "lat"]
    assert table.cells["id"].tolist() == ["bouée", "007"]
    assert table.cells["time"].tolist() == ["2020-01-01 12:00", "2020-01-02 12:00"]
    assert table.numbers("lat").tolist() == [54.25, -3.5]
    assert bool(table.notes) == (form in ("cp1252", "footer"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        (b"PK\x03\x04rest", "workbook"),
        (PLAIN + "\0" * 10, "zero bytes"),
        (PLAIN.encode("utf-16")[:-1], "truncated"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "truncated"),
        (PLAIN + "008,2020-01", "truncated.*line 4"),
        (PLAIN + '008,"2020,1\n009,2020,2\n', "line 4: a quote"),
        (PLAIN + "008,2020,54,25\n", "line 4 has 4 cells"),
        ("id,lat,lat\na,1,2\n", "two columns called 'lat'"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(read, content, cause):
    with pytest.raises(LagtorchError, match=cause):
        read(content)


@pytest.mark.parametrize("option", [{"encoding": "klingon"}, {"separator": "many"}, {"decimal": "dash"}])
def test_a_bad_option_is_named(read, option):
    with pytest.raises(LagtorchError, match=next(iter(option))):
        read(PLAIN, **option)


def test_options_overrule_the_search(read):
    table = read("id:lat\nбуй:1,234\n".encode("cp1251"), encoding="cp1251", separator=":", decimal="comma")
    assert (table.cells["id"].tolist(), table.numbers("lat").tolist(), table.notes) == (["буй"], [1.234], [])


def test_rows_are_indexed_by_the_line_they_start_on(read):
    table = read('Title\nid,time,lat\n\n"two\nlines",1,2\n#12,3\n#13,3,4\nc,5\n')
    assert table.cells["id"].to_dict() == {4: "two\nlines", 7: "#13", 8: "c"}
    assert table.cells.loc[8, "lat"] == ""


def test_unknown_names_still_give_the_header(read):
    assert read("A title, of sorts\nwho;when;where\na;1,5;2,5\nb;2,5;3,5\n").header == ["who", "when", "where"]


def test_only_the_columns_asked_for_are_kept(read):
    table = read(",id,note,note,lat\n0,a,x,y,1\n", keep=known)
    assert table.header == ["column 1", "id", "note", "note column 4", "lat"]
    assert table.cells.to_dict("list") == {"id": ["a"], "lat": ["1"]}


@pytest.mark.parametrize(
    ("separator", "cells", "expected"),
    [
        (",", ["1.234", "2"], [1.234, 2]),
        (";", ["1,234", "2"], [1.234, 2]),
        (";", ["1.234", "0.5"], [1.234, 0.5]),
        (";", ["1.234", "0,5"], [1234, 0.5]),
        (",", ["1,234", "1,234.5"], [1234, 1234.5]),
        (";", ["1\u00a0234,5", "−1,5E-03"], [1234.5, -0.0015]),
        (",", ["1'234.5", "+.5", "inf"], [1234.5, 0.5, np.inf]),
        (",", ["", "NaN", "N/A", "#N/A", "1"], [np.nan] * 4 + [1]),
    ],
)
def test_numbers(read, separator, cells, expected):
    table = read(f"id{separator}lat\n" + "".join(f'a{separator}"{cell}"\n' for cell in cells))
    np.testing.assert_array_equal(table.numbers("lat"), expected)


def test_other_columns_settle_a_doubtful_mark(read):
    assert read("id;time;lat\na;1.234;0,5\n").numbers("time").tolist() == [1234]
    assert read("id;time;lat\na;1.234;0.5\n").numbers("time").tolist() == [1.234]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('id,lat\na,"1,234"\n', "line 2: lat is '1,234'.*decimal=comma"),
        ("id;lat\na;0.5\nb;0,5\n", "line 3.*one decimal mark"),
        ("id,lat\na,1\nb,1_0\n", "line 3: lat is '1_0', which is not a number"),
    ],
)
def test_doubtful_numbers_are_refused(read, content, cause):
    with pytest.raises(LagtorchError, match=cause):
        read(content).numbers("lat")


def test_text_is_nan_when_not_strict(read):
    np.testing.assert_array_equal(read("id,lat\na,north\nb,2\n").numbers("lat", strict=False), [np.nan, 2])


def test_one_stray_byte_spoils_no_other_name(read):
    table = read(PLAIN.encode().replace(b"007", b"0\xff7"))
    assert table.cells["id"].tolist() == ["bouée", "0\\xff7"]
    assert "1 byte" in table.notes[0]
