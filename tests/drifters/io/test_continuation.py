"""One run or one drifter in several files."""

import pandas as pd
import pytest
import xarray as xr

from tests.drifters.io.samples import CASES, FLEET, assert_fixes, read_as_is

RUN = FLEET.assign(trajectory=FLEET.index // 24).set_index(["trajectory", "time"])[["lon", "lat"]].to_xarray()
DAY = pd.Timedelta(days=1)


def write(folder, *parts):
    for name, part in zip(["part9", "part10", "part11"], parts, strict=False):
        part.to_netcdf(folder / f"{name}.nc")


def hours(start, stop):
    return RUN.isel(time=slice(start, stop))


@pytest.mark.parametrize(
    "parts",
    [
        [hours(0, 8), hours(8, 16), hours(16, 24)],
        [hours(0, 13), hours(12, 24)],
        [hours(0, 16), hours(10, 24)],
        [hours(0, 13), hours(12, 24).assign_coords(trajectory=[2, 0, 1])],
    ],
    ids=["three files", "one time twice", "an overlap", "renumbered"],
)
def test_a_run_that_goes_on_keeps_its_particles(tmp_path, parts):
    write(tmp_path, *parts)
    assert_fixes(read_as_is(tmp_path))
    assert read_as_is(tmp_path, join_files=False).table["id"].nunique() == 3 * len(parts)


def test_a_release_that_is_repeated_the_next_day_has_new_particles(tmp_path):
    write(tmp_path, RUN, RUN.assign_coords(time=RUN["time"] + DAY))
    fixes = read_as_is(tmp_path)
    assert fixes.table["id"].nunique() == 6 and any("join_files=true" in note for note in fixes.notes)
    assert read_as_is(tmp_path, join_files=True).table["id"].nunique() == 3


def test_two_runs_of_two_files_each(tmp_path):
    for name, shift in (("a", 0), ("b", 0.002)):
        for start in (0, 12):
            (hours(start, start + 12) + shift).to_netcdf(tmp_path / f"{name}{start}.nc")
    other = FLEET.assign(id="B" + FLEET["id"], lon=FLEET["lon"] + 0.002, lat=FLEET["lat"] + 0.002)
    assert_fixes(read_as_is(tmp_path), pd.concat([FLEET, other]))


def test_a_logger_that_starts_a_new_file(tmp_path):
    for start in range(0, 48, 12):
        FLEET[start : start + 12].drop(columns="id").to_csv(tmp_path / f"{start:04}.csv", index=False)
    assert_fixes(read_as_is(tmp_path), FLEET[:48])
    assert read_as_is(tmp_path, columns={"id": "file"}).table["id"].nunique() == 4


def test_parcels_4_in_two_files_and_run_twice(tmp_path):
    import pyarrow.parquet

    run = pyarrow.parquet.read_table(CASES / "parcels4_flat.parquet")
    pyarrow.parquet.write_table(run[:36], tmp_path / "a.parquet")
    pyarrow.parquet.write_table(run[36:], tmp_path / "b.parquet")
    assert read_as_is(tmp_path).table.equals(read_as_is(CASES / "parcels4_flat.parquet").table)
    pyarrow.parquet.write_table(run[:36], tmp_path / "b.parquet")
    assert read_as_is(tmp_path).table["id"].nunique() == 6


def test_tables_that_reuse_ids_can_be_kept_apart(tmp_path):
    FLEET.to_csv(tmp_path / "a.csv", index=False)
    FLEET.assign(lat=FLEET["lat"] + 0.01).to_csv(tmp_path / "b.csv", index=False)
    assert any("join_files=false" in note for note in read_as_is(tmp_path).notes)
    assert read_as_is(tmp_path, join_files=False).table["id"].nunique() == 6


@pytest.mark.parametrize("name", ["n_obs", "nobs_per_traj", "length", "num_points"])
def test_row_sizes_are_known_by_their_sum(name):
    dataset = FLEET.drop(columns="id").to_xarray().assign({name: ("traj", [24, 24, 24]), "WMO": ("traj", [2, 30, 40])})
    assert_fixes(read_as_is(dataset))


def test_a_run_that_is_ragged_by_time_under_other_names():
    rows = FLEET.drop([0, 71]).sort_values("time", kind="stable")
    counts = rows.groupby("time").size()
    variables = {name: ("n", rows[column]) for name, column in (("pid", "id"), ("lon", "lon"), ("lat", "lat"))}
    dataset = xr.Dataset(variables | {"alive": ("time", counts)}, {"time": counts.index})
    assert_fixes(read_as_is(dataset), rows)
