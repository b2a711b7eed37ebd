"""Small fields as ocean and weather centres lay them out. They are linear, so interpolation must be exact."""

import numpy as np
import pandas as pd
import xarray as xr

START = pd.Timestamp("2021-03-01")
DAY = 86400.0


def linear(lon, lat, days):
    """A velocity u + i v that is continuous across the meridian 0."""
    east = (lon + 180) % 360 - 180
    return 0.2 + 0.01 * east + 0.02 * days + 1j * (0.01 * (lat - 50) - 0.03 * days)


def seconds(days):
    return START.timestamp() + DAY * np.asarray(days, float)


def plain(lon=range(-10, 11), lat=range(45, 56), days=range(5), velocity=linear):
    lon, lat, days = (np.array(axis, float) for axis in (lon, lat, days))
    values = velocity(*np.broadcast_arrays(lon, lat[:, None], days[:, None, None]))
    dims = ("time", "lat", "lon")
    return xr.Dataset(
        {"u": (dims, values.real, {"units": "m/s"}), "v": (dims, values.imag, {"units": "m/s"})},
        {"time": START + pd.to_timedelta(days, "D"), "lat": lat, "lon": lon},
    )


def with_depths(field):
    """Add levels below the top, at which the velocity is halved and quartered."""
    depth = xr.DataArray([0.5, 15.0, 100.0], dims="depth", attrs={"units": "m", "positive": "down"})
    deep = xr.concat([field, field / 2, field / 4], depth).transpose("time", "depth", ...)
    return deep.assign({name: deep[name].assign_attrs(field[name].attrs) for name in field})


def packed(field, scale, fill):
    for variable in field.values():
        variable.encoding = {"dtype": "int16", "scale_factor": scale, "add_offset": 0.0, "_FillValue": fill}
    return field


def copernicus():
    field = with_depths(plain()).rename(u="uo", v="vo", lon="longitude", lat="latitude")
    field["uo"].attrs = {"units": "m s-1", "standard_name": "eastward_sea_water_velocity"}
    field["vo"].attrs = {"units": "m s-1", "standard_name": "northward_sea_water_velocity"}
    return packed(field.assign(usi=field["uo"] * 0, vsi=field["vo"] * 0), 1e-4, -32767)


def hycom():
    field = with_depths(plain(lon=range(0, 360, 2))).rename(u="water_u", v="water_v")
    hours = (field["time"] - np.datetime64("2000-01-01")).to_numpy() / np.timedelta64(1, "h")
    field = packed(field, 1e-4, -30000).assign(tau=("time", hours * 0, {"units": "hours since analysis"}))
    return field.assign_coords(time=("time", hours, {"units": "hours since 2000-01-01 00:00:00"}))


def era5():
    field = plain(lon=range(0, 360, 2), lat=range(90, -91, -5))
    field = field.rename(u="u10", v="v10", time="valid_time", lon="longitude", lat="latitude")
    for variable in field.values():
        variable.attrs = {"units": "m s**-1", "standard_name": "unknown"}
    return field.assign_coords(number=0, expver=("valid_time", ["0001"] * 5))
