"""The units of length, time and speed, and the time zones, that files name."""

import re

from lagtorch.errors import LagtorchError


def _spellings(sizes: dict[str, float]) -> dict[str, float]:
    return {spelling: size for spellings, size in sizes.items() for spelling in spellings.split()}


METRES = _spellings(
    {
        "mm millimetre millimetres millimeter millimeters": 1e-3,
        "cm centimetre centimetres centimeter centimeters": 1e-2,
        "ft foot feet": 0.3048,
        "m metre metres meter meters": 1.0,
        "km kilometre kilometres kilometer kilometers": 1e3,
        "nmi nautical_mile nautical_miles": 1852.0,
    }
)
SECONDS = _spellings(
    {
        "ns nanosecond nanoseconds": 1e-9,
        "us microsecond microseconds": 1e-6,
        "ms msec millis millisecond milliseconds": 1e-3,
        "s sec secs second seconds": 1.0,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86400.0,
    }
)
# Hours east of Greenwich. Abbreviations with several meanings (CST, IST, BST, AST) are left out on purpose.
ZONES = _spellings(
    {
        "z ut utc gmt zulu wet": 0,
        "cet west mez": 1,
        "cest eet mesz": 2,
        "eest": 3,
        "jst kst": 9,
        "aest": 10,
        "aedt": 11,
        "nzst": 12,
        "nzdt": 13,
        "edt": -4,
        "est": -5,
        "mdt": -6,
        "mst pdt": -7,
        "pst akdt": -8,
        "akst": -9,
        "hst": -10,
    }
)
_NAMED_SPEEDS = _spellings(
    {"kt kts kn knot knots": 1852 / 3600, "mph": 0.44704, "kph kmh": 1 / 3.6, "mps ms-1 ms^-1": 1.0, "cms-1": 0.01}
)
_SPEED = re.compile(r"([a-z_]+?)(?: ?/ ?|[ _]per[ _])([a-z]+)|([a-z_]+)[ .*]+([a-z]+) ?(?:\*\*|\^)?-1")


def speed_factor(unit: object, label: str) -> float | None:
    """Give the size in m/s of a unit such as `cm/s`, `m s**-1` or `knots`, or None if none is stated."""
    text = str(unit or "").strip().lower().replace("⁻¹", "-1")
    if text in ("", "1"):
        return None
    if text in _NAMED_SPEEDS:
        return _NAMED_SPEEDS[text]
    length, time = filter(None, found.groups()) if (found := _SPEED.fullmatch(text)) else ("", "")
    if length not in METRES or time not in SECONDS:
        raise LagtorchError(f"{label} has the unit {unit!r}, which is no speed such as m/s, cm/s or knots.")
    return METRES[length] / SECONDS[time]
