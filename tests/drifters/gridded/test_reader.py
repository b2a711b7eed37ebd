import numpy as np
import pyproj
import pytest
import xarray as xr

from lagtorch.drifters.gridded.field import open_field
from lagtorch.drifters.io.fixes import Units
from lagtorch.drifters.io.units import speed_factor
from lagtorch.errors import LagtorchError
from tests.drifters.gridded.layouts import copernicus, era5, hycom, linear, plain, seconds

ON_EARTH = Units(epoch=0.0, geographic=True)
LON, LAT, DAYS = np.random.default_rng(0).uniform([-9, 46, 0], [9, 54, 4], (50, 3)).T


def assert_linear(field, factor=1.0):
    np.testing.assert_allclose(field.at(LON, LAT, seconds(DAYS)), factor * linear(LON, LAT, DAYS), atol=1e-4)


def is_known(field, lon, lat, days):
    lon, lat, days = np.broadcast_arrays(*map(np.atleast_1d, (lon, lat, days)))
    return np.isfinite(field.at(lon.astype(float), lat.astype(float), seconds(days))).tolist()


@pytest.mark.parametrize(("layout", "kind"), [(copernicus, "background"), (hycom, "background"), (era5, "wind")])
def test_the_centres_layouts_are_read_from_a_file_and_from_python(tmp_path, layout, kind):
    layout().to_netcdf(tmp_path / "field.nc")
    with xr.open_dataset(tmp_path / "field.nc", decode_cf=False) as raw:
        for source in (tmp_path / "field.nc", layout(), raw):
            assert_linear(open_field(source, kind, ON_EARTH))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr_and_classic_netcdf(tmp_path):
    copernicus().to_zarr(tmp_path / "model.zarr")
    hycom().to_netcdf(tmp_path / "model.nc", format="NETCDF3_CLASSIC")
    for name in ("model.zarr", "model.nc"):
        assert_linear(open_field(tmp_path / name, "background"))


def test_a_depth_and_the_ice_can_be_chosen():
    field = open_field(copernicus(), "background", depth=12)
    assert_linear(field, 0.5)
    assert field.notes == ["It was read at the depth of 15 m."]
    assert_linear(open_field(copernicus(), "background", medium="sea_ice"), 0)
    assert_linear(open_field(copernicus(), "background", variables=["usi", "vsi"]), 0)


def test_files_may_be_split_by_time_and_by_component_in_any_order(tmp_path):
    for name in "uv":
        for day in range(5):
            plain()[[name]].isel(time=day).to_netcdf(tmp_path / f"{name}{9 - day}.nc")
    field = open_field(str(tmp_path / "*.nc"), "background")
    assert_linear(field)
    assert_linear(open_field(kind="background", **field.origin))


@pytest.mark.parametrize("lon", [[*range(11), *range(350, 360)], range(-180, 181), range(10, -11, -1), range(20, 380)])
def test_longitudes_in_any_convention(lon):
    assert_linear(open_field(plain(lon=lon).transpose("lon", "time", "lat"), "background"))


def test_a_part_across_the_date_line_does_not_reach_round_the_earth():
    field = open_field(plain(lon=[*range(-180, -174), *range(175, 180)]), "background")
    assert is_known(field, [179.5, -179.5, 0, 174], 50, 1) == [True, True, False, False]


def test_staggered_components_with_standard_names_and_other_units():
    u = (100 * plain()["u"]).assign_attrs(units="cm/s", standard_name="surface_eastward_sea_water_velocity")
    v = plain(lon=np.arange(-10.5, 11))["v"].rename(lon="lon_v")
    v["lon_v"].attrs["units"] = "degrees_east"
    v.attrs["standard_name"] = "surface_northward_sea_water_velocity"
    assert_linear(open_field(xr.Dataset({"first": u, "second": v}), "background"))


def test_components_along_a_map_are_turned_to_east_and_north():
    crs = pyproj.CRS("EPSG:3413")
    line = ("x", np.linspace(-2000, 2000, 5), {"units": "km"})
    about = {"units": "m/s", "grid_mapping": "crs"}
    parts = {"u": (("y", "x"), np.ones((5, 5)), about), "v": (("y", "x"), np.zeros((5, 5)), about)}
    field = xr.Dataset(parts | {"crs": ((), 0, crs.to_cf())}, {"x": line, "y": ("y", *line[1:])})
    # The map's x axis runs east at 45° W, and away from the pole at 45° E.
    found = open_field(field, "background", ON_EARTH).at(np.array([-45.0, 45.0]), np.array([80.0, 80.0]), 0.0)
    np.testing.assert_allclose(found, [1, -1j], atol=1e-6)


@pytest.mark.parametrize("fill", [np.nan, 1e20, -999.0])
def test_land_is_missing_and_does_not_slow_the_water_beside_it(fill):
    still = plain(velocity=lambda lon, lat, days: np.where(lon > 0, complex(fill, fill), 0.5 + 0j))
    found = open_field(still, "background").at(np.array([0.0, 0.4, 0.6]), np.full(3, 50.0), seconds(1))
    np.testing.assert_allclose(found.real, [0.5, 0.5, np.nan])


def test_times_hold_for_half_an_interval_and_not_across_a_hole():
    field = open_field(plain(days=[0, 1, 2, 10, 11, 12]), "background")
    assert is_known(field, 0, 50, [-0.6, -0.4, 2.4, 6, 9.6, 12.4, 12.6]) == [
        False,
        True,
        True,
        False,
        True,
        True,
        False,
    ]
    assert "not between 2021-03-03T00:00:00Z and 2021-03-11T00:00:00Z" in field.extent()


def test_only_a_window_is_read_of_a_field_larger_than_memory():
    shape = (9000, 1801, 3600)  # 230 GB, if it were not one number
    values = (("time", "lat", "lon"), np.broadcast_to(np.float32(0.25), shape), {"units": "m/s"})
    time = ("time", np.arange(shape[0]), {"units": "hours since 2021-03-01"})
    axes = {"time": time, "lat": np.linspace(-90, 90, shape[1]), "lon": np.arange(shape[2]) / 10}
    field = open_field(xr.Dataset({"u": values, "v": values}, axes), "background")
    np.testing.assert_allclose(field.at(LON, LAT, seconds(DAYS)), 0.25 + 0.25j)


def test_moving_places_get_new_windows():
    field = open_field(plain(lon=np.arange(0, 360, 0.5), lat=np.arange(0, 60, 0.5), days=[0, 1]), "background")
    for lon, lat in [(-40, 5), (-0.25, 5), (0.25, 55), (40, 55), (-40, 5)]:
        assert field.at(np.array([lon]), np.array([lat]), seconds(0.5)) == pytest.approx(linear(lon, lat, 0.5), 1e-5)


@pytest.mark.parametrize(
    ("unit", "size"),
    [("m s-1", 1), ("m s**-1", 1), ("m.s^-1", 1), ("meter second-1", 1), ("Meters per second", 1), ("ms-1", 1)]
    + [("cm/sec", 0.01), ("km/h", 1 / 3.6), ("knots", 0.514444), (None, None)],
)
def test_units_of_speed(unit, size):
    assert speed_factor(unit, "u") == pytest.approx(size)


@pytest.mark.parametrize(
    ("source", "kind", "message"),
    [
        (plain().assign(u=plain()["u"].assign_attrs(units="m2/s")), "background", "no speed"),
        (copernicus(), "wind", "no clear pair of wind"),
        (era5(), "background", "background_variables"),
        (plain().expand_dims(member=2), "background", "2 values along 'member'"),
        (
            plain().expand_dims(level=[850, 1000]).assign_coords(level=("level", [850, 1000], {"units": "hPa"})),
            "wind",
            "level",
        ),
        (plain().rename(lon="i", lat="j"), "background", "not on a grid"),
        (plain().rename(lon="x", lat="y"), "background", "dates with plain x and y, but the tracks"),
        (plain().convert_calendar("noleap"), "background", "standard calendar"),
        (plain(lon=[3]), "background", "at least two"),
        (7, "wind", "must be a path"),
    ],
)
def test_what_cannot_be_used_is_refused(source, kind, message):
    with pytest.raises(LagtorchError, match=message):
        open_field(source, kind, ON_EARTH)


def test_damaged_files_and_other_grids_are_refused(tmp_path):
    plain().to_netcdf(tmp_path / "a.nc")
    plain(lon=range(21), days=[6, 7]).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(LagtorchError, match="different grids"):
        open_field(tmp_path, "background")
    for content, message in ((b"<html>", "neither NetCDF"), ((tmp_path / "a.nc").read_bytes()[:3000], "truncated")):
        (tmp_path / "b.nc").write_bytes(content)
        with pytest.raises(LagtorchError, match=message):
            open_field(tmp_path, "background")
