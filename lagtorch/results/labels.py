"""The labels `setting` and `options`, such as "dt=0.01 duration=40", and the keys that a sweep varies in them."""

import re
from collections.abc import Iterable, Mapping

from lagtorch.results.rows import DEFAULT, RowKey
from lagtorch.results.store import Record

TRACERS = "tracers"
_BETWEEN_SETTINGS = re.compile(r"[\s,;]+(?=[\w.]+=|~[\w.])")


def read_label(label: str) -> dict[str, str]:
    """Turn "dt=0.01 duration=40" into {"dt": "0.01", "duration": "40"}."""
    words = [] if label == DEFAULT else _BETWEEN_SETTINGS.split(label)
    return {name: value for name, _, value in (word.partition("=") for word in words)}


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def labelled_names(keys: Iterable[RowKey]) -> list[str]:
    """List the settings and options to which any of these rows gives a value."""
    labels = {label for key in keys for label in (key.setting, _unambiguous(key.options))}
    return [TRACERS, *sorted({name for label in labels for name, value in read_label(label).items() if value})]


def _unambiguous(options: str) -> str:
    """Call a filter's option `dt` "filter.dt", to tell it from the setting of that name."""
    return re.sub(r"(?<!\S)dt=", "filter.dt=", options)


def take_out(key: RowKey, name: str) -> tuple[RowKey, str]:
    """Take a setting or an option out of a row's key, so that all rows of a sweep over it have the same key.

    Returns:
        The rest of the key, and the value that was taken out: "default" if the labels do not give one.
    """
    if name == TRACERS:
        return key._replace(tracers=0), str(key.tracers)
    options = _unambiguous(key.options)
    value = (read_label(options) | read_label(key.setting)).get(name, DEFAULT)
    options = _without(options, name).replace("filter.dt=", "dt=")
    return key._replace(setting=_without(key.setting, name), options=options), value


def _without(label: str, name: str) -> str:
    return " ".join(word for word in _BETWEEN_SETTINGS.split(label) if word.partition("=")[0] != name) or DEFAULT


def stored_number(record: Record, name: str) -> float | None:
    """Look up the number that a result was run with, which a label leaves out if it is the default."""
    if name == TRACERS:
        return record.tracers
    for value in (record.settings, record.settings.get("filter")):
        for part in name.split("."):
            value = value.get(part) if isinstance(value, Mapping) else None
        if isinstance(value, int | float) and not isinstance(value, bool):
            return value
    if name == "fix_interval":  # by default there is a fix at every step
        return stored_number(record, "dt")
    if name.startswith("assumed."):  # by default filters are told the truth
        return stored_number(record, name.replace("assumed.", "flow.", 1))
    return None
