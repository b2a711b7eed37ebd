"""Which column is which, from the names that people give them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

from lagtorch.drifters.io.units import METRES, SECONDS, ZONES
from lagtorch.errors import LagtorchError


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_AXES = {
    "longitude": _set("lon long longitude lng lons longitudes londeg londd longitud"),
    "latitude": _set("lat latitude lats latitudes latdeg latdd latitud"),
    "x": _set("x easting eastings xpos posx"),
    "y": _set("y northing northings ypos posy"),
}
_PLAIN = _set("deg degree degrees dd decimal e n w s east north gps wgs 84 pos position location coordinate")
# Words that make a column something other than the place or time of the fix itself.
_OTHER = _set(
    "err error std sd sigma var variance uncertainty accuracy qc flag quality deploy deployment start end first last "
    "lost min max delta diff gap step zone offset u v vel velocity speed wind current dir direction"
)
_HEMISPHERE = _set("hem hemi hemisphere dir direction")
_DRIFTERS = _set(
    "trajectory traj track drifter buoy floe float particle tracer platform device instrument asset tag spotter"
)
_TRANSMITTERS = _set("wmo imei ptt esn argos serial aoml")
_LABELS = _set("id ids identifier number num no nr name code label")
_COUNTERS = _set("row record obs observation fix point sample message msg event index seq sat satellite sats frame")
_TIMES = ("datetime", "timestamp", "time", "date", "epoch", "unix", "juld", "t")
_TIME_PLAIN = _set("gps iso 8601 of fix and local") | frozenset(ZONES) | frozenset(SECONDS)
_CALENDAR = {
    "year": _set("year yr yyyy yy"),
    "month": _set("month mon mo"),
    "day": _set("day dd dy"),
    "day of year": _set("doy yday dayofyear yearday"),
    "hour": _set("hour hr hh"),
    "minute": _set("minute min mn"),
    "second": _set("second sec ss"),
}
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")
_SINCE = re.compile(rf"(?<![a-z])(?:{'|'.join(SECONDS)})[ _]since[ _].*", re.IGNORECASE)
_RUN_TOGETHER = re.compile(rf"\b({'|'.join(_DRIFTERS | _TRANSMITTERS)})(id|name|number)\b")

Rank = Callable[[str], int | None]  # of a name for a role: the lowest is the likeliest, and None is no match


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The words of a name, without its unit: `driftStartTime (UTC)` gives drift, start, time."""
    name = _SINCE.sub("", _BRACKETS.sub("", unicodedata.normalize("NFKC", name)))
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    name = re.sub(r"\b(date|time|unix)[\W_]+(?:and[\W_]+)?(time|stamp)", r"\1\2", name).replace("unixtime", "unix ")
    return tuple(re.findall(r"[^\W\d_]+|\d+", _RUN_TOGETHER.sub(r"\1 \2", name)))


def stated_unit(name: str) -> str | None:
    """The unit in a name such as `x [km]`, `time_s` or `days since 1950-01-01`."""
    if bracketed := _BRACKETS.search(name):
        return bracketed[1].strip()
    if since := _SINCE.search(name):
        return since[0].replace("_", " ")
    last = "".join(words(name)[-1:])
    return last if last in METRES or last in SECONDS else None


def axis_rank(axis: str) -> Rank:
    def rank(name: str) -> int | None:
        found = set(words(name))
        if not found & _AXES[axis] or found & (_OTHER | _HEMISPHERE):
            return None
        rest = found - _AXES[axis]
        return 0 if not rest else 1 if rest <= _PLAIN | set(METRES) else 2

    return rank


def id_rank(name: str) -> int | None:
    found = set(words(name))
    kind = found - _LABELS
    if not found or found & _COUNTERS:
        return None
    if kind and kind <= _DRIFTERS:
        return 0 if "id" in found else 2 if found == kind else 3
    if not kind:
        return 1 if found == {"id"} else 5 if found & {"name", "label", "ids", "identifier"} else 7
    if kind <= _TRANSMITTERS | _DRIFTERS:
        return 4
    return 6 if words(name)[-1] in _LABELS - {"code"} or words(name)[0] == "id" else None


def time_rank(name: str) -> int | None:
    """Below 100. Plain names come first, in the order of `_TIMES`, and UTC before local time."""
    found = set(words(name))
    if found & (_OTHER - {"min"}) or found & {"unit", "units"}:
        return None
    for place, word in enumerate(_TIMES):
        if word in found:
            rank = place + 20 * ("local" in name.lower())
            if all(other in _TIME_PLAIN or other in _TIMES or other.isdigit() for other in found):
                return rank
            return None if word == "t" else 40 + rank
    if _SINCE.search(name) or found == {"utc"}:
        return 80
    return 90 if found and found - {"elapsed"} <= {"seconds", "minutes", "hours", "days"} else None


def date_beside(names: Iterable[str], clock: str) -> str | None:
    """The column that pairs with `clock`, as `GPS date` does with `GPS time`."""

    def without(name: str, word: str) -> set[str] | None:
        return set(words(name)) - {word} - _TIME_PLAIN if word in words(name) else None

    stem = without(clock, "time")
    dates = [name for name in names if stem is not None and name != clock and without(name, "date") == stem]
    return min(dates, key=lambda name: "local" in name.lower(), default=None)


def parts(names: Sequence[str], wanted: str) -> list[str]:
    """The columns in a setting such as `date+clock`, unless that is the name of one."""
    return [wanted] if wanted in names else wanted.split("+")


def calendar_columns(names: Iterable[str]) -> dict[str, str]:
    """The columns of a date that is spread over year, month, day and so on. Empty if there is no such date."""
    found = {
        part: name
        for name in names
        for part, usual in _CALENDAR.items()
        if "".join(word for word in words(name) if word not in ZONES) in usual
    }
    return found if "year" in found and ({"month", "day"} <= set(found) or "day of year" in found) else {}


def best(names: Iterable[str], rank: Rank, role: str, label: str) -> str | None:
    """The likeliest name for a role. A tie is for the user to settle."""
    ranks = {name: value for name in names if (value := rank(name)) is not None}
    leaders = [name for name, value in ranks.items() if value == min(ranks.values())]
    if len(leaders) > 1:
        raise LagtorchError(f"{label}: {listed(leaders)} could each be the {role}. Choose one with columns.{role}=.")
    return leaders[0] if leaders else None


def lookup(names: Sequence[str], wanted: str) -> str | None:
    """The column that a user means by `wanted`, which may differ in case or leave out the unit."""
    if wanted in names:
        return wanted
    return next((name for name in names if words(name) and words(name) == words(wanted)), None)


def named(names: Sequence[str], wanted: str, role: str, label: str) -> str:
    if (name := lookup(names, wanted)) is None:
        raise LagtorchError(f"{label} has no {wanted!r} (columns.{role}). It has {listed(names)}.")
    return name


def missing(names: Sequence[str], what: str, role: str, label: str) -> LagtorchError:
    return LagtorchError(f"{label} has no {what} among {listed(names)}. Name it with columns.{role}=.")


def position_names(
    names: Sequence[str], chosen: dict[str, str], prefer_planar: bool, label: str
) -> tuple[str, str, bool]:
    """The names of x and y, and whether they are geographic. `chosen` holds those that are known already."""
    kinds = [("longitude", "latitude"), ("x", "y")][:: -1 if prefer_planar else 1]

    def present(role: str, axis: str) -> bool:
        if role not in chosen:
            return any(axis_rank(axis)(name) is not None for name in names)
        # Either axis of the kind will do, as users cross them over to mend a file whose names are swapped.
        return any(axis_rank(other)(chosen[role]) is not None for kind in kinds if axis in kind for other in kind)

    x_axis, y_axis = max(kinds, key=lambda kind: present("x", kind[0]) + present("y", kind[1]))
    recognised = present("x", x_axis) or present("y", y_axis)
    found = []
    for role, axis in (("x", x_axis), ("y", y_axis)):
        name = chosen.get(role) or best(names, axis_rank(axis), role, label)
        if name is None:
            raise missing(names, axis if recognised else "longitude or x", role, label)
        found.append(name)
    if found[0] == found[1]:
        raise LagtorchError(f"{label}: {found[0]!r} cannot be both coordinates. Set columns.x= and columns.y=.")
    return found[0], found[1], recognised and x_axis == "longitude"


def counts_towards(heading: str, side: str) -> bool:
    """Whether a heading says that its degrees count towards `side`, as `lon (°W)` does for west."""
    rest = set(re.findall("[a-z]+", heading.lower())) - _AXES["longitude"] - _AXES["latitude"]
    return rest - {"deg", "degree", "degrees"} in ({side}, {side[0]})


def companions(names: Iterable[str], name: str) -> list[str]:
    """The columns that complete a coordinate: `lat_deg` may have its minutes in `lat_min` and its sign in `N/S`."""
    axis = "longitude" if axis_rank("longitude")(name) is not None else "latitude"
    sides = "ew" if axis == "longitude" else "ns"
    rest = {other: "".join(word for word in words(other) if word not in _AXES[axis]) for other in names}
    of_axis = [other for other in rest if _AXES[axis] & set(words(other))]
    split = rest.get(name) in ("deg", "degrees")
    minutes = [other for other in of_axis if split and rest[other] in ("min", "minutes")]
    signs = [other for other in rest if rest[other] == sides or other in of_axis and rest[other] in _HEMISPHERE]
    return minutes[:1] + signs[:1]


@lru_cache(maxsize=4096)
def is_known(name: str) -> bool:
    """Whether a column of this name could matter."""
    if not re.match(r"[\W\d]{0,2}[^\W\d]", name):  # quick, for the many values met in search of the header
        return False
    found = set(words(name))
    return (
        any(found & usual for usual in (*_AXES.values(), *_CALENDAR.values()))
        or "".join(words(name)) in ("ns", "ew", "timeunit", "lengthunit", "dayofyear", "yearday")
        or id_rank(name) is not None
        or time_rank(name) is not None
    )


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(repr(name[:40]) for name in names[:most]) + (", ..." if len(names) > most else "")
