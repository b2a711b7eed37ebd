"""Columns that mark a fix as bad, or its drifter as no longer adrift."""

import re
from collections import Counter
from itertools import filterfalse, repeat

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.table import TrackTable
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.raw import as_labels
from lagtorch.errors import LagtorchError

_QUALITY_CONTROL = names.vocabulary("qc qf qartod rollup")
_VALIDITY = names.vocabulary("valid validity ok good active lock")
_RECEIVER = names.vocabulary("gps gnss fix")
_ARGOS = names.vocabulary("lc class argos")
_FLAGS = _QUALITY_CONTROL | _VALIDITY | names.vocabulary("flag flags quality qual status state fix lc class")
_PLACE_AND_TIME = names.AXES["longitude"] | names.AXES["latitude"] | names.vocabulary("pos position loc location time")
# A flag for anything else, such as `sst_qc` or `battery_state`, says nothing about the fix.
_SUBJECTS = (
    _PLACE_AND_TIME
    | _RECEIVER
    | names.DRIFTERS
    | names.vocabulary("juld date argos code codes type mode test agg aggregate primary overall summary is drogue")
)
_OF_THE_FIX = _PLACE_AND_TIME | _RECEIVER | names.DRIFTERS | {"juld"}
_ADRIFT = {"active", "in_water"}
_BAD_WORDS = re.compile(
    r"(?<![a-z])(?<!not.)(?<!non.)(?<!no.)"
    r"(bad|poor|fail|invalid|suspect|questionable|doubtful|reject|missing|void|no.?(gps|fix|lock)|inactive"
    r"|strand|beach|a?ground|ashore|on.?(land|deck|ship|board)|recovered|picked.?up|dead|not.?(deployed|released))"
)
_FALSE = {"0", "false", "f", "no", "n", "none", "v"}
_MOST_VALUES = 12


def is_flag(table: TrackTable, name: str) -> bool:
    """Whether a column is a flag for the position, the time or the drifter as a whole.

    Its name tells, unless the file lists it among the `ancillary_variables` of some other variables.
    """
    found = _words(name)
    by_name = bool(found & _FLAGS) and found <= _FLAGS | _SUBJECTS and names.time_rank(name) is None
    owners = {other for other in table.attributes if name in table.attribute(other, "ancillary_variables").split()}
    if not owners or (by_name and found & _OF_THE_FIX):
        return by_name or names.is_drogue_flag(name)
    is_declared = table.attribute(name, "flag_meanings") or table.attribute(name, "standard_name").endswith("flag")
    is_of_the_fix = not owners.isdisjoint(table.axis_names(*names.AXES) + table.time_names())
    return is_of_the_fix and bool(by_name or is_declared)


def flagged_rows(table: TrackTable, options: ReadOptions) -> np.ndarray:
    """Mark the rows that the table's flags rule out, and make a note of how each flag was read."""
    flagged = np.zeros(len(table.cells), dtype=bool)
    wanted = options.columns.get("flag")
    if wanted == "none" and wanted not in table.header:
        return flagged
    # The date of a drogue's loss is no flag of this kind, and naming it leaves the others in use.
    chosen = [] if wanted is None else list(filterfalse(names.is_drogue_date, table.named(str(wanted), "flag")))
    for name in chosen or [name for name in table.cells if is_flag(table, name)]:
        table.require_worked_out([name])
        labels = pd.Series(as_labels(table.cells[name]), dtype=object).str.lower().str.replace(r"\.0+$", "", regex=True)
        values = [value for value, _ in Counter(labels.tolist()).most_common() if value]
        if chosen and options.good_flags is not None:
            good = {_as_number(label.lower()) for label in as_labels(np.array(options.good_flags, dtype=object))}
            bad = {label for label in set(labels) if _as_number(label) not in good}
        elif table.attribute(name, "flag_masks"):
            bad = _bad_by_bits(values, table, name)
        elif meanings := _declared_meanings(table, name):
            bad = _bad_by_meaning(values, meanings)
        elif not chosen and len(values) > min(_MOST_VALUES, len(labels) / 2 + 1):
            continue  # a counter or a measurement
        else:
            bad = _bad_by_custom(values, _words(name), has_blanks=bool((labels == "").any()))
        if not bad and chosen and options.good_flags is None and len(values) > 1:
            raise LagtorchError(f"{table.name}: say which of {names.listed(values)} to keep, with good_flags=[...].")
        if not bad and not chosen and len(values) > 1:
            kept = ", so those without a drogue were kept" if names.is_drogue_flag(name) else ""
            table.notes.append(f"{name!r} looks like a flag, but dropped no fix{kept}. To use it, set {_choice(name)}.")
        if bad:
            flagged |= labels.isin(bad).to_numpy()
            table.notes.append(
                f"Fixes whose {name!r} is {names.listed(sorted(bad))} were dropped. To keep them, set "
                f"columns.flag=none, or {_choice(name)}."
            )
    return flagged


def _words(name: str) -> set[str]:
    return set(" ".join(names.words(name)).replace("roll up", "rollup").split())


def _as_number(label: str) -> str:
    return {"true": "1", "false": "0"}.get(label, label)


def _choice(name: str) -> str:
    return f"{names.setting('columns.flag', name)} and list the values to keep in good_flags=[...]"


def _declared_meanings(table: TrackTable, name: str) -> dict[str, str]:
    """Read the CF attributes `flag_values` and `flag_meanings`. GNOME writes both in the second: "2: in_water"."""
    meanings = table.attribute(name, "flag_meanings").lower()
    values = map(str, _whole_numbers(table.attribute(name, "flag_values")))
    return dict(re.findall(r"(\d+): ?(\w+)", meanings) or zip(values, meanings.split(), strict=False))


def _whole_numbers(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"(-?\d+)\.?\d*", text)]


def _bad_by_bits(values: list[str], table: TrackTable, name: str) -> set[str]:
    """Read CF's `flag_masks`. A meaning holds where its bits are set or, with `flag_values`, make up its value."""
    masks = _whole_numbers(table.attribute(name, "flag_masks"))
    patterns = _whole_numbers(table.attribute(name, "flag_values"))
    meanings = table.attribute(name, "flag_meanings").split()
    numbers = {value: int(value) for value in values if re.fullmatch(r"-?\d+", value)}
    bad: set[str] = set()
    for mask, pattern, meaning in zip(masks, patterns or repeat(None), meanings, strict=False):
        if _spoils_the_fix(meaning.lower(), name):
            bits = {value: number & mask for value, number in numbers.items()}
            bad |= {value for value in bits if (bits[value] != 0 if pattern is None else bits[value] == pattern)}
    return bad


def _spoils_the_fix(meaning: str, name: str) -> bool:
    """Whether a bit says that the fix is bad, as `bad_position` and `aground` do, and `bad_sst` does not."""
    subject, faults = re.subn(rf"(?:{_BAD_WORDS.pattern}|error|out.of.range|spike)[a-z]*", " ", meaning)
    found = _words(subject)
    is_general = found <= (_FLAGS | _SUBJECTS | {"data", "value", "probably"}) - {"drogue"}
    return bool(faults and (is_general or (found | _words(name)) & _PLACE_AND_TIME))


def _bad_by_meaning(values: list[str], meanings: dict[str, str]) -> set[str]:
    if _ADRIFT.intersection(meanings.values()):  # a model has one such state, and any number of ways to end it
        return {value for value in values if meanings.get(value) not in _ADRIFT}
    return {value for value in values if _BAD_WORDS.search(meanings.get(value, ""))}


def _bad_by_custom(values: list[str], name_words: set[str], has_blanks: bool) -> set[str]:
    """Tell the bad values of a flag that declares no meanings. `values` starts with the commonest."""
    present = set(values)
    if bad := set(filter(_BAD_WORDS.search, values)):
        return bad
    if present == {"a", "v"}:  # NMEA: active or void
        return {"v"}
    if name_words & _ARGOS or (present & set("abz") and present <= set("3210abgz")):  # class 3 is the best
        return present & {"z"}
    if name_words & _VALIDITY:
        return present & _FALSE
    is_mostly_good = not present or values[0] in ("0", "1", "2")
    if name_words & _RECEIVER and not name_words & (_QUALITY_CONTROL | {"flag"}):  # 0 is no fix, unless it is usual
        says_none = "none" in present and (has_blanks or len(present) > 1)  # GPX may mark only the failures
        return (present & _FALSE - set(values[:1])) | ({"none"} if says_none else set())
    # Argo, Copernicus and QARTOD agree that 3 is doubtful, 4 is bad and 9 is missing.
    is_quality_control = name_words & _QUALITY_CONTROL and (is_mostly_good or name_words & _PLACE_AND_TIME)
    looks_like_it = name_words & {"flag", "quality"} and is_mostly_good and present & {"4", "9"}
    if present <= set("0123456789") and (is_quality_control or looks_like_it):
        return present & {"3", "4", "9"}
    return set()
