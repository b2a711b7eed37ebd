"""The file formats of figures. This module loads no plotting library, so commands can check a request at once."""

from collections.abc import Iterable

from lagtorch.errors import require_choice

FORMATS = ("png", "pdf", "svg")


def check_formats(formats: str | Iterable[str]) -> tuple[str, ...]:
    """The formats to write: those asked for, and PNG, which the report needs."""
    wanted = [formats] if isinstance(formats, str) else list(formats)
    for name in wanted:
        require_choice("A figure format", name, FORMATS)
    return tuple(name for name in FORMATS if name == "png" or name in wanted)
