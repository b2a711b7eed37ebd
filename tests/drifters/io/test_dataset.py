import sys

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr

from lagtorch.drifters.io import limits
from lagtorch.errors import LagtorchError
from tests.drifters.io.samples import START, read_as_is, rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")  # Zarr, on writing samples

# Three trajectories: the second is empty, and the third starts late.
NAN = np.nan
IDS = np.array([300234068704730, 5, 12])
HOURS = np.array([[0, 1, 2], [NAN, NAN, NAN], [1, 2, NAN]])
LON = np.array([[10, 10.01, 10.02], [NAN, NAN, NAN], [11, 11.01, NAN]])
LAT = LON + 44
HELD = np.isfinite(HOURS)
TRACK = np.nonzero(HELD)[0]
EXPECTED = sorted(
    [str(IDS[track]), START + 3600 * hour, round(lon, 9), round(lat, 9)]
    for track, hour, lon, lat in zip(TRACK, HOURS[HELD], LON[HELD], LAT[HELD], strict=True)
)
SINCE = {"units": "hours since 2023-04-20 10:00:00", "standard_name": "time"}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def padded(dims=("trajectory", "obs")):
    """As Parcels writes."""
    variables = {"lon": (dims, LON, EAST), "lat": (dims, LAT, NORTH), "time": (dims, HOURS, SINCE)}
    return xr.Dataset(variables, {dims[0]: IDS, dims[1]: np.arange(3)})


def old_parcels():
    ids = np.where(HELD, IDS[:, None], NAN)
    return (
        padded(("traj", "obs"))
        .drop_vars("traj")
        .assign(trajectory=(("traj", "obs"), ids, {"cf_role": "trajectory_id"}))
    )


def shared_clock():
    """As OpenDrift writes, with NetCDF's default fill value left undeclared."""
    dims = ("trajectory", "time")
    lon, lat = (np.nan_to_num([a[0], a[1], np.roll(a[2], 1)], nan=9.96921e36) for a in (LON, LAT))
    time = ("time", START + 3600 * np.arange(3), {"units": "seconds since 1970-01-01 00:00:00"})
    return xr.Dataset({"lon": (dims, lon, EAST), "lat": (dims, lat, NORTH)}, {"trajectory": IDS, "time": time})


def samples(order=slice(None)):
    columns = {"longitude": (LON, EAST), "latitude": (LAT, NORTH), "time": (HOURS, SINCE)}
    return xr.Dataset({name: ("obs", values[HELD][order], attrs) for name, (values, attrs) in columns.items()})


def contiguous(attrs=None):
    """As the Global Drifter Program and clouddrift write, with the look-alikes that they hold."""
    return samples().assign(
        ID=("traj", IDS),
        WMO=("traj", [1, 2, 3]),
        rowsize=("traj", HELD.sum(axis=1), {"sample_dimension": "obs"} if attrs is None else attrs),
        deploy_lon=("traj", [0.0, 1, 2], EAST),
        deploy_date=("traj", [-1e34, 0, 0], {"units": "seconds since 1970-01-01 00:00:00"}),
        err_lon=("obs", np.zeros(5), EAST),
        err_lat=("obs", np.zeros(5), NORTH),
    )


def indexed():
    order = [3, 0, 1, 4, 2]
    return samples(order).assign(
        which=("obs", TRACK[order], {"instance_dimension": "drifters"}),
        label=("drifters", IDS.astype("S"), {"cf_role": "trajectory_id"}),
    )


def by_attributes():
    dataset = padded().rename(lon="a", lat="b", time="c")
    dataset["a"].attrs = {"standard_name": "longitude"}
    return dataset


LAYOUTS = {
    "padded": padded,
    "padded, obs first": lambda: padded().transpose(),
    "padded, ids at every element": old_parcels,
    "shared clock": shared_clock,
    "shared clock, time first": lambda: shared_clock().transpose(),
    "contiguous ragged": contiguous,
    "contiguous ragged, no attribute": lambda: contiguous({}),
    "indexed ragged": indexed,
    "known by attributes": by_attributes,
}


@pytest.mark.parametrize(
    ("layout", "container"),
    [(layout, "netcdf") for layout in LAYOUTS]
    + [("padded", "memory"), ("contiguous ragged", "memory")]
    + [("padded", "zarr 2"), ("indexed ragged", "zarr 2"), ("shared clock", "zarr 3"), ("indexed ragged", "zarr 3")],
)
def test_every_layout_gives_the_same_fixes(tmp_path, layout, container):
    source = dataset = LAYOUTS[layout]()
    if container == "netcdf":
        dataset.to_netcdf(source := tmp_path / "bouées, run [1].nc")
    elif container != "memory":
        dataset.to_zarr(source := tmp_path / "bouées, run [1]", zarr_format=int(container[-1]))
    fixes = read_as_is(source)
    assert rows(fixes) == EXPECTED
    assert fixes.geographic and fixes.dated and fixes.dropped == {"empty_track": 1}


@pytest.mark.parametrize("use_cftime", [False, True])
def test_a_dataset_with_decoded_times(use_cftime):
    decoder = xr.coders.CFDatetimeCoder(use_cftime=use_cftime)
    assert rows(read_as_is(xr.decode_cf(indexed(), decode_times=decoder))) == EXPECTED


def test_a_table_turned_into_a_dataset():
    assert rows(read_as_is(samples().assign(drifter_id=("obs", IDS[TRACK].astype(str))))) == EXPECTED


def test_a_model_calendar_gives_elapsed_time():
    times = [cftime.Datetime360Day(2001, 2, 30), cftime.Datetime360Day(2001, 3, 1)]
    fixes = read_as_is(xr.Dataset({"lon": ("time", [1, 1.1]), "lat": ("time", [2, 2.1])}, {"time": times}))
    assert np.diff(fixes.table["time"]) == 86400 and not fixes.dated


@pytest.mark.parametrize("decoded", [False, True])
def test_parcels_on_a_flat_mesh_is_in_metres_and_seconds(decoded):
    dataset = padded().assign_attrs(parcels_mesh="flat")
    dataset["time"] = dataset["time"].dims, HOURS * 3600, {"units": "seconds"}
    fixes = read_as_is(xr.decode_cf(dataset, decode_timedelta=decoded))
    assert rows(fixes) == [[name, time - START, x, y] for name, time, x, y in EXPECTED]
    assert (fixes.geographic, fixes.dated, fixes.length_unit, fixes.time_unit) == (False, False, "m", "s")


def test_gaps_are_counted_and_padding_is_not():
    dataset = shared_clock()
    dataset["lon"][0, 1] = dataset["lat"][0, 1] = NAN
    assert read_as_is(dataset).dropped == {"missing_position": 1, "empty_track": 1}
    dataset = contiguous()
    dataset["time"][1] = -1e34
    assert read_as_is(dataset).dropped == {"missing_time": 1, "empty_track": 1}


def write_single_trajectory(path, name, file_format, count=500):
    """One trajectory with a scalar id and packed latitudes, written without xarray."""
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        file.createDimension("time", count)
        file.createDimension("length", 8)
        label = file.createVariable("trajectory", "S1", ("length",))
        label.cf_role = "trajectory_id"
        label[:] = np.frombuffer(name.ljust(8).encode(), "S1")
        for key, kind, values, attrs in [
            ("TIME", "f8", np.arange(count), SINCE),
            ("LATITUDE", "i2", 54 + 0.01 * np.arange(count), NORTH | {"scale_factor": 0.01}),
            ("LONGITUDE", "f8", np.full(count, 350), EAST),
        ]:
            variable = file.createVariable(key, kind, ("time",))
            variable.setncatts(attrs)
            variable[:] = values


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_one_file_per_drifter_and_a_truncated_one(tmp_path, file_format):
    for name in ("north", "south"):
        write_single_trajectory(tmp_path / f"{name[0]}.nc", name, file_format)
    fixes = read_as_is(tmp_path)
    assert fixes.table["id"].value_counts().to_dict() == {"north": 500, "south": 500}
    assert rows(fixes)[1] == ["north", START + 3600, -10, 54.01]
    (tmp_path / "s.nc").write_bytes((tmp_path / "s.nc").read_bytes()[:-1500])
    with pytest.raises(LagtorchError, match="s.nc is truncated"):
        read_as_is(tmp_path)


def test_particles_of_two_runs_stay_apart(tmp_path):
    for run in "ab":
        padded().assign_coords(trajectory=[0, 1, 2]).to_netcdf(tmp_path / f"{run}.nc")
    assert set(read_as_is(tmp_path).table["id"]) == {"a/0", "a/2", "b/0", "b/2"}


GRID = xr.Dataset({"u": (("time", "lat", "lon"), np.zeros((2, 2, 2)))}, {"time": [0, 1], "lat": [0, 1], "lon": [0, 1]})


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (GRID, "grid"),
        (contiguous().isel(obs=slice(4)), "adds up to 5 fixes"),
        (contiguous().isel(traj=slice(2)), "adds up to 3 fixes"),
        (indexed().isel(drifters=slice(2)), "from 0"),
        (padded().drop_vars("lat"), "no latitude.*columns.y"),
        (padded().drop_vars("time"), "no time.*columns.time"),
        (padded().isel(trajectory=[1]), "no fixes"),
    ],
)
def test_what_is_not_a_whole_set_of_trajectories_is_refused(dataset, message):
    with pytest.raises(LagtorchError, match=message):
        read_as_is(dataset)


def test_a_huge_file_is_refused_without_being_loaded(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createDimension("trajectory", 100_000)
        file.createDimension("obs", limits.LIMITS["array cells"] // 1000)
        for name in ("lon", "lat", "time"):
            file.createVariable(name, "f8", ("trajectory", "obs"), chunksizes=(10, 10))
    with pytest.raises(LagtorchError, match="more than the 50,000,000 array cells"):
        read_as_is(tmp_path / "huge.nc")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    padded().to_netcdf(tmp_path / "a.nc")
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(LagtorchError, match=r"needs xarray.*lagtorch\[drifters\]"):
        read_as_is(tmp_path / "a.nc")


def test_a_damaged_zarr_chunk_is_refused(tmp_path):
    padded().to_zarr(tmp_path / "run.zarr", zarr_format=2)
    chunk = tmp_path / "run.zarr" / "lon" / "0.0"
    chunk.write_bytes(chunk.read_bytes()[:5])
    with pytest.raises(LagtorchError, match="run.zarr is truncated, damaged or not Zarr"):
        read_as_is(tmp_path / "run.zarr")


def test_a_classic_file_cut_within_its_records_is_refused(tmp_path):
    dataset = indexed().assign(which=lambda data: data["which"].astype("i4"))
    dataset.to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC", unlimited_dims=["obs"])
    assert rows(read_as_is(path)) == EXPECTED
    path.write_bytes(path.read_bytes()[:-28])
    with pytest.raises(LagtorchError, match="truncated"):
        read_as_is(path)


def test_opendrift_particles_count_from_their_release():
    status = (("trajectory", "time"), [[0, 0, 0], [-1, -1, -1], [-1, 0, 0]])
    dataset = shared_clock().assign(status=status).assign_attrs(opendrift_class="OceanDrift")
    dataset["lon"][2, 0], dataset["lat"][2, 0] = 11, 55
    assert rows(read_as_is(dataset)) == EXPECTED
