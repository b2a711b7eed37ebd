"""What the name of a column says about it.

The `*_rank` functions rate a name for a role. The lowest rank is the likeliest, and None means that it does not fit.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from lagtorch.drifters.io.units import METRES, SECONDS, ZONES


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


AXES = {
    "longitude": vocabulary("lon long longitude lng lons longitudes longitud"),
    "latitude": vocabulary("lat latitude lats latitudes latitud"),
    "x": vocabulary("x easting eastings xpos posx"),
    "y": vocabulary("y northing northings ypos posy"),
}
DRIFTERS = vocabulary(
    "trajectory traj track drifter buoy floe float particle tracer platform device instrument asset tag spotter"
)
HEMISPHERE = vocabulary("hem hemi hemisphere dir direction")
# A time belongs either to the fix itself, or to the report that carried the fix home some time later.
_OF_FIX = vocabulary(
    "fix fixed pos position loc location gps gnss acquisition acquired obs observation observed measured measurement "
    "recorded sample sampled device"
)
_OF_REPORT = vocabulary(
    "report reported message msg sent send transmit transmitted transmission tx receive received reception receipt rx "
    "iridium upload uploaded server session created inserted processed delivery delivered arrival telemetry"
)
CALENDAR = {
    "year": vocabulary("year yr yyyy yy"),
    "day of year": vocabulary("doy yday dayofyear yearday jday julianday"),
    "month": vocabulary("month mon mo"),
    "day": vocabulary("day dd dy"),
    "hour": vocabulary("hour hr hh"),
    "hhmm": vocabulary("hhmm hrmn"),
    "hhmmss": vocabulary("hhmmss"),
    "minute": vocabulary("minute min mn mi"),
    "second": vocabulary("second sec ss"),
    "month or minute": vocabulary("mm"),
}

_DEGREES = vocabulary("deg degs degree degrees dd")
_POSITION_PLAIN = vocabulary("decimal gps wgs 84 pos position location coordinate")
_AXIS_PLAIN = _DEGREES | _POSITION_PLAIN | vocabulary("e n w s east north")
_MINUTES = vocabulary("min mins minute minutes")
_SECONDS = vocabulary("sec secs second seconds")
# These make a column something other than the place or time of the fix.
_OTHER = vocabulary(
    "err error std sd sigma var variance uncertainty accuracy qc flag quality deploy deployment start end first last "
    "lost min max delta diff gap step zone offset u v vel velocity speed wind current dir direction"
)
_TRANSMITTERS = vocabulary("wmo imei ptt esn argos serial aoml pid")
_LABELS = vocabulary("id ids identifier number num no nr name code label")
_COUNTERS = vocabulary(
    "row record obs observation fix point sample message msg event index seq sat satellite sats frame"
)
_DROGUE = vocabulary("drogue drogued undrogued")
_DROGUE_STATE = vocabulary("has is on off lost loss attached present presence status state flag")
_TIMES = ("datetime", "timestamp", "time", "date", "epoch", "unix", "juld", "t")
_TIME_PLAIN = vocabulary("iso 8601 of and local") | frozenset(ZONES) | frozenset(SECONDS)
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")
_SINCE = re.compile(rf"(?<![a-z])(?:{'|'.join(SECONDS)})[ _]since[ _](?!.*fix).*", re.IGNORECASE)
_REPEAT_MARK = re.compile(r"(?<=.) column \d+$")
_PLURAL = re.compile(r"(time|timestamp)s\b")
_RUN_TOGETHER = re.compile(
    rf"(?<![a-z])(?:{'|'.join(DRIFTERS | _TRANSMITTERS)})(?=(?:id|name|number)\b)"
    rf"|(?:{'|'.join(_OF_FIX | _OF_REPORT)})"
    r"(?=time|date|fix|doy|year|month|day|hour|min|sec|epoch|lat|lon|status|valid|quality)"
    r"|(?<![a-z])(?:lat|latitude|lon|long|longitude)(?=deg|dd|min|sec|hem|dir)"
)

SURE_ID_RANK = 1  # up to here, a name can hardly be anything but the drifter's id
WEAK_ID_RANK = 5  # from here on, it may as well number or label the rows


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Split a name into words, without its unit: `driftStartTime (UTC)` gives drift, start, time."""
    name = _REPEAT_MARK.sub("", unicodedata.normalize("NFKC", name))
    name = _SINCE.sub("", _BRACKETS.sub("", name))
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    name = _RUN_TOGETHER.sub(r"\g<0> ", _PLURAL.sub(r"\1", name))
    name = re.sub(r"\b(date|time|unix)[\W_]+(?:and[\W_]+)?(time|stamp)", r"\1\2", name).replace("unixtime", "unix ")
    return tuple(re.findall(r"[^\W\d_]+|\d+", name))


def stated_unit(name: str) -> str | None:
    """Return the unit in a name such as `x [km]`, `time_s` or `days since 1950-01-01`."""
    if bracketed := _BRACKETS.search(unicodedata.normalize("NFKC", name)):
        return bracketed[1].strip()
    if since := _SINCE.search(name):
        return since[0].replace("_", " ")
    last = "".join(words(name)[-1:])
    return last if last in METRES or last in SECONDS else None


def _words_with_unit(name: str) -> set[str]:
    return {*words(name), *words(stated_unit(name) or "")}


def axis_rank(name: str, axis: str) -> int | None:
    """Rate a name for "longitude", "latitude", "x" or "y". The bare word is best, and then one with a usual suffix."""
    found = set(words(name))
    if not found & AXES[axis] or found & (_OTHER | HEMISPHERE):
        return None
    if axis in ("longitude", "latitude") and part_of_degree(name):
        return None
    rest = found - AXES[axis]
    if not rest:
        return 0
    return 1 if rest <= _AXIS_PLAIN | set(METRES if axis in ("x", "y") else "d") else 2


def part_of_degree(name: str) -> str | None:
    """Return "minutes" or "seconds" if the name, or its unit, says so and does not speak of degrees."""
    unit = stated_unit(name) or ""
    found = _words_with_unit(name)
    if found & _DEGREES:
        return None
    if found & _MINUTES or unit in ("'", "′"):
        return "minutes"
    return "seconds" if found & _SECONDS or unit in ('"', "′′") else None


def counts_towards(heading: str, side: str) -> bool:
    """Whether a heading says that its degrees count towards `side`, as `GPS lon (°W)` does for "west"."""
    found = set(words(re.sub(r"[()\[\]]", " ", heading))) - AXES["longitude"] - AXES["latitude"] - {"positive"}
    says_negative = re.search(r"(?<!\w)-\w|\w-(?!\w)", heading)  # as `lon (-W)` does
    return found - _DEGREES - _POSITION_PLAIN in ({side}, {side[0]}) and not says_negative


def id_rank(name: str) -> int | None:
    """Rate a name for the id. In order: `buoy_id`, `id`, `buoy`, `buoy_name`, `imei`, `name`, `a_id`, `no`."""
    found = set(words(name))
    subject = found - _LABELS
    if not found or found & _COUNTERS:
        return None
    if found == {"id"}:
        return SURE_ID_RANK
    if not subject:
        return WEAK_ID_RANK if found & {"name", "label", "ids", "identifier"} else 7
    if subject <= DRIFTERS and "id" in found:
        return 0
    if subject <= DRIFTERS:
        return 2 if found == subject else 3
    if subject <= _TRANSMITTERS | DRIFTERS:
        return 4
    return 6 if words(name)[-1] in _LABELS - {"code"} or words(name)[0] == "id" else None


def time_rank(name: str) -> int | None:
    """Rate a name for the time, below 200. Plain names come first, UTC before local time, and a report's time last."""
    found = set(words(name))
    if found & _OF_FIX:
        found -= {"last"}
    if found & (_OTHER - {"min"}) or found & {"unit", "units", "to", "age", "duration"} or is_age_of_fix(name):
        return None
    penalty = 20 * ("local" in name.lower()) + 100 * is_time_of_report(name)
    qualifiers = {word for word in found - _TIME_PLAIN - {"gps", "fix"} if word not in _TIMES and not word.isdigit()}
    for place, word in enumerate(_TIMES):
        if word in found and not (word == "t" and qualifiers):
            return place + penalty + 40 * bool(qualifiers)
    # Such as `fix_utc`, `received_at` and `last fix`.
    is_instant = "utc" in found or ("at" in found and len(found) > 1) or words(name) == ("last", "fix")
    if _SINCE.search(name) or (is_instant and qualifiers <= _OF_FIX | _OF_REPORT | {"at"} and not calendar_part(name)):
        return 70 + penalty
    return 90 if found and found - {"elapsed"} <= {"seconds", "minutes", "hours", "days"} else None


def is_time_of_fix(name: str) -> bool:
    """Whether a name says that its time is that of the position, as `GPS time` and `POS_DOY` do."""
    return bool(_OF_FIX & _words_with_unit(name)) and not is_time_of_report(name) and "local" not in name.lower()


def is_time_of_report(name: str) -> bool:
    return bool(_OF_REPORT & _words_with_unit(name))


def is_age_of_fix(name: str) -> bool:
    """Whether a name says how long before its report a fix was taken, as `fix age (min)` does."""
    found = set(words(name))
    return bool(found & {"age", "since", "delay"} and found & {"fix", "gps", "pos", "position", "location"})


def is_drogue_flag(name: str) -> bool:
    """Whether a name says if the drogue is on, as `drogue_status` and `undrogued` do."""
    found = set(words(name))
    return bool(found & _DROGUE) and found <= _DROGUE | _DROGUE_STATE


def is_drogue_date(name: str) -> bool:
    """Whether a name says when the drogue was lost, as `drogue_lost_date` and `drogue off time` do."""
    found = set(words(name))
    return bool(found & _DROGUE and found & {"date", "time", "datetime", "timestamp", "at"})


def date_beside(names: Sequence[str], clock: str) -> str | None:
    """Return the column that pairs with `clock`, as `GPS date` does with `GPS time`, or else a plain `date`."""
    if "time" not in words(clock):
        return None
    subject = set(words(clock)) - _TIME_PLAIN - {"time"}
    differences = {
        name: (set(words(name)) - _TIME_PLAIN - {"date"}) ^ subject
        for name in names
        if name != clock and "date" in words(name)
    }
    dates = [name for name, difference in differences.items() if difference <= {"gps", "fix"}]
    return min(dates, key=lambda name: (len(differences[name]), "local" in name.lower()), default=None)


def calendar_part(name: str) -> str | None:
    """Return the key of `CALENDAR` that a name such as `Year`, `hour_UTC` or `POS_DOY` stands for."""
    stem = "".join(word for word in words(name) if word not in ZONES and word not in _OF_FIX)
    return next((part for part, usual in CALENDAR.items() if stem in usual), None)


@lru_cache(maxsize=4096)
def is_known(name: str) -> bool:
    """Whether a name could be that of an id, a time or a position, or of a part of one."""
    return (
        any(usual.intersection(words(name)) for usual in AXES.values())
        or "".join(words(name)).removesuffix("indicator") in ("ns", "ew", "timeunit", "lengthunit")
        or calendar_part(name) is not None
        or id_rank(name) is not None
        or time_rank(name) is not None
    )


def listed(names: Sequence[str], most: int = 12) -> str:
    """Quote names for a message."""
    return ", ".join(repr(name[:40]) for name in names[:most]) + (", ..." if len(names) > most else "")


def setting(key: str, value: str) -> str:
    """Write a setting as it must be typed on a command line, with quotes for both the shell and the command."""
    return f"{key}={value}" if re.fullmatch(r"[A-Za-z0-9_+./-]+", value) else f"\"{key}='{value}'\""
