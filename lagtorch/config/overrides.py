"""Overrides: the words `key=value` that change a setting."""

import os
from functools import cache
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from lagtorch.errors import LagtorchError

_FOLDER_KEYS = ("results_dir", "hydra.run.dir", "hydra.sweep.dir")
_PATH_KEYS = ("tracks", "out", "points", "truth", "estimate", "estimates", "filter_options.model")
_MAY_NAME_FILES = ("filters.", "flow.", "assumed.", "release")


def key_of(override: str) -> str:
    """Give the key that an override sets, without its `+` or `~`."""
    return override.partition("=")[0].lstrip("+~")


def quote(text: str) -> str:
    """Quote a text so that Hydra reads it as it stands."""
    return QuotedString(text, Quote.single).with_quotes()


def is_quoted(text: str) -> bool:
    """Tell whether a text stands between quotes."""
    return len(text) > 1 and text[0] == text[-1] and text[0] in "'\""


def is_file(text: object) -> bool:
    """Tell whether any value, however odd, is the name of a file."""
    try:
        return isinstance(text, str) and Path(text).is_file()
    except (OSError, ValueError):  # too long for a name, say
        return False


def expand_home(path: str) -> str:
    """Expand a leading `~`, which not every shell does after an equals sign."""
    return os.path.expanduser(path)  # noqa: PTH111 (Path would drop a final slash)


@cache
def parse(override: str) -> Override:
    """Read an override by Hydra's grammar, or say how to write it."""
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException as error:
        if "=" not in override:
            hint = "Settings are written key=value with no spaces, as in +experiment=regime2 tracers=12."
        elif "Error while evaluating" in str(error):
            hint = str(error).splitlines()[1]
        else:
            hint = 'A list is written "key=[a,b]", and text with unusual characters "key=\'text\'".'
        raise LagtorchError(f"Cannot read {override!r}. {hint}") from None


def as_typed(override: str) -> str:
    """Turn an override as users type it into one that Hydra accepts.

    File names may hold spaces, commas, brackets or accents, and `experiment` and `assumed.OPTION` need no plus.
    """
    left, equals, value = override.partition("=")
    if left == "experiment":
        left = "+experiment"
    if left.partition(".")[0] == "assumed":
        left = f"++{left}"
    if equals and not is_quoted(value):
        value = _quote_paths(key_of(override), value)
    return f"{left}{equals}{value}"


def single_value(key: str, text: str, is_text: bool) -> object:
    """Read the value of a setting that cannot be swept. A text stands as it was typed, and so does a path."""
    if (is_text or key in _PATH_KEYS) and text != "null":
        text = text[1:-1] if is_quoted(text) and not is_file(text) else text
        return expand_home(text) if key in _PATH_KEYS else text
    parsed = parse(f"{key}={_quote_paths(key, text)}")
    if parsed.is_sweep_override():
        raise LagtorchError(f"{key} takes one value, and a list is written '{key}=[{text}]'.")
    return parsed.value()


def _quote_paths(key: str, value: str) -> str:
    if key in _FOLDER_KEYS or (key == "records" and os.path.isdir(expand_home(value))):  # noqa: PTH112 (never raises)
        return quote(expand_home(value))
    if not key.startswith(_MAY_NAME_FILES):
        return value
    # A value is a path if it names a file, and a sweep over paths if each of its parts does.
    for paths in ([value], value.split(",")):
        if all(is_file(expand_home(path)) and not _is_number(path) for path in paths):
            return ",".join(quote(expand_home(path)) for path in paths)
    return quote(value) if key.endswith(".model") and value != "null" else value


def _is_number(text: str) -> bool:
    return text.replace(".", "", 1).isdigit()
