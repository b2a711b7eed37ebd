"""From overrides as users type them to overrides that Hydra's grammar accepts."""

from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from lagtorch.errors import LagtorchError


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def is_file(text: object) -> bool:
    try:
        return isinstance(text, str) and Path(text).is_file()
    except (OSError, ValueError):  # too long for a name, say
        return False


def parse(override: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException as error:
        if "=" not in override:
            hint = "Settings are written key=value with no spaces, as in +experiment=regime2 tracers=12."
        elif "Error while evaluating" in str(error):
            hint = str(error).splitlines()[1]
        else:
            hint = "A list is written 'key=[a,b]', and text with unusual characters \"key='text'\"."
        raise LagtorchError(f"Cannot read {override!r}. {hint}") from None


def as_typed(override: str) -> str:
    """Let file names stand as typed, with spaces, commas, brackets or accents, and add the + of +experiment."""
    left, equals, value = override.partition("=")
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if left == "experiment":
        left = "+experiment"
    if equals and not is_quoted:
        value = _quote_paths(key_of(override), value)
    return f"{left}{equals}{value}"


def _quote_paths(key: str, value: str) -> str:
    if key in ("results_dir", "hydra.run.dir", "hydra.sweep.dir"):
        return quote(_expand_home(value))
    if not key.startswith(("filters.", "flow.")):
        return value
    # An option is a path if it names a file, and a sweep over paths if each of its parts does.
    for paths in ([value], value.split(",")):
        if all(is_file(_expand_home(path)) and not _is_number(path) for path in paths):
            return ",".join(quote(_expand_home(path)) for path in paths)
    return quote(value) if key.endswith(".model") and value != "null" else value


def _expand_home(path: str) -> str:
    """Not every shell expands a ~ that follows an equals sign."""
    return str(Path(path).expanduser()) if path.startswith("~/") else path


def _is_number(text: str) -> bool:
    return text.replace(".", "", 1).isdigit()
