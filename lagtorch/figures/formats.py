"""How figures are to be written. This module loads no plotting library, so commands can check a request at once."""

from collections.abc import Iterable

from lagtorch.errors import LagtorchError, require_choice

FORMATS = ("png", "pdf", "svg")
_NARROWEST = 3
_WIDEST = 30


def check_formats(formats: str | Iterable[str]) -> tuple[str, ...]:
    """Return the formats to write: those asked for, and always PNG."""
    wanted = [formats] if isinstance(formats, str) else list(formats)
    for name in wanted:
        require_choice("A figure format", name, FORMATS)
    return tuple(name for name in FORMATS if name == "png" or name in wanted)


def check_width(width: object) -> None:
    """Refuse a width that is neither None nor a sensible number of inches."""
    if width is not None and not (isinstance(width, int | float) and _NARROWEST <= width <= _WIDEST):
        raise LagtorchError(f"A figure's width must be from {_NARROWEST} to {_WIDEST} inches, not {width!r}.")
