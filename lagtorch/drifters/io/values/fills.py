"""Numbers that stand for "no value" although the file does not declare them."""

import numpy as np

_NEGATIVE = (-999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768)
_INTEGER_DEFAULTS = (-(2**31), -(2**31) + 1)
_BEYOND_ANY_MEASURE = 9e18  # takes in 1e20, -1e34, NetCDF's 9.97e36 and the ends of int64


def is_fill(numbers: np.ndarray) -> np.ndarray:
    """Mark numbers that are absurdly large, and those such as -999 that lie well below all the others."""
    absurd = np.abs(numbers) > _BEYOND_ANY_MEASURE
    suspect = np.isin(numbers, _NEGATIVE + _INTEGER_DEFAULTS)
    others = numbers[np.isfinite(numbers) & ~absurd & ~suspect]
    if len(others):
        suspect &= numbers < others.min() - 0.5 * np.ptp(others)
    return absurd | suspect


def is_angle_fill(degrees: np.ndarray, limit: float) -> np.ndarray:
    """Mark the fill values among angles: a run of nines, or the end of an integer type, beyond `limit`."""
    nines = np.isin(np.floor(np.abs(degrees)), (99, 999, 9999, 99999, 999999, 32767, 32768, 2**31 - 1, 2**31))
    return (np.abs(degrees) > _BEYOND_ANY_MEASURE) | nines & (np.abs(degrees) > limit)


def is_null_island(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Mark exactly 0° E, 0° N, which receivers report when they have no fix, unless other fixes are near."""
    zero = (longitude == 0) & (latitude == 0)
    near = (np.abs((longitude + 180) % 360 - 180) < 5) & (np.abs(latitude) < 5)
    return zero & ~(near & ~zero).any() & (np.isfinite(latitude) & ~zero).any()
