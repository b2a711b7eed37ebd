"""How the report writes lengths, times and speeds."""

from typing import NamedTuple


class ReportUnits(NamedTuple):
    """What follows the name of a quantity in a label, and how many of the estimate's units make one of the report's."""

    length: str
    length_size: float
    time: str
    time_size: float
    speed: str
    rate: str

    @classmethod
    def of(cls, names: dict[str, str]) -> "ReportUnits":
        """Choose kilometres, days and m/s, as far as the tracks have units."""
        length = (" (km)", 1e3) if names["length"] == "m" else ("", 1.0)
        time = (" (days)", 86400.0) if names["time"] == "s" else ("", 1.0)
        speed = " (m/s)" if names["velocity"] == "m s-1" else ""
        return cls(*length, *time, speed, " (per day)" if names["time"] == "s" else "")
