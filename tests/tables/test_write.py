import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from lagtorch.tables.read import read_table
from lagtorch.tables.write import csv_bytes, guard, unguard


def test_formulas_are_guarded_and_numbers_are_not():
    frame = pd.DataFrame({"=name": ["=1+1", "+a", "-b", "@c", "-1+2", "-007", "-12.5", None], "x": -1.5})
    frame["n"] = pd.array([1] * 7 + [None], dtype="Int64")
    names = ["'=1+1", "'+a", "'-b", "'@c", "'-1+2", "'-007", "-12.5"]
    assert csv_bytes(frame).decode().splitlines() == ["'=name,x,n", *(f"{name},-1.5,1" for name in names), ",-1.5,"]


def test_categories_are_guarded_too():
    assert csv_bytes(pd.DataFrame({"id": pd.Categorical(["=a"])})) == b"id\n'=a\n"


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text(alphabet="'=+-@\t a1."))
def test_unguard_undoes_guard(text):
    assert unguard(guard(text)) == text


def test_what_is_written_reads_back(tmp_path):
    frame = pd.DataFrame({"id": ["=A1", "'=A1", "'tis", 'a,"b"', "é;ü"], "@x": "-3"})
    (tmp_path / "out.csv").write_bytes(csv_bytes(frame))
    table = read_table(tmp_path / "out.csv", known=lambda name: name in frame)
    assert table.cells.to_dict("list") == frame.to_dict("list")
