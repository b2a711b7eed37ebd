"""From a file's bytes to its text."""

import json
import unicodedata

from lagtorch.errors import LagtorchError


def decode_text(data: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    """Turn the bytes of the file `name` into text with plain line ends, and add to `notes` what was assumed."""
    marked = json.detect_encoding(data)  # the standard library's reader of byte-order marks
    declared = marked if marked in ("utf-8-sig", "utf-16", "utf-32") else encoding or _unmarked_utf16(data)
    try:
        text = data.decode(declared or "utf-8")
    except LookupError:
        raise LagtorchError(f"There is no encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError as error:
        if declared:
            raise LagtorchError(f"{name} is truncated or is not {declared} text ({error}).") from None
        text = data.decode(_likeliest_encoding(data, name, notes), errors="backslashreplace")
    if "\0" in text:
        raise LagtorchError(f"{name} is damaged or is not text: it holds zero bytes. Copy it again, or save it as CSV.")
    # macOS writes an accent apart from its letter, which would make two names of one.
    text = unicodedata.normalize("NFC", text)
    # Files joined end to end keep their byte-order marks, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _likeliest_encoding(data: bytes, name: str, notes: list[str]) -> str:
    """Choose for bytes that are not valid UTF-8. Either a few are damaged, or the file uses an older code page."""
    valid = data.decode("utf-8", errors="ignore")
    stray = len(data) - len(valid.encode())
    accented = len(valid) - len(valid.encode("ascii", errors="ignore"))
    if stray <= accented:
        notes.append(f"{name} is UTF-8 but for {stray} byte(s), which are shown as codes such as \\xe9.")
        return "utf-8"
    # Nothing in a file tells code pages apart, but they agree on digits and separators.
    notes.append(f"{name} is not UTF-8 and was read as Windows-1252. If accented names look wrong, save it as UTF-8.")
    return "cp1252"


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 with no byte-order mark: every other byte of mostly Latin text is zero."""
    even = data[0:2000:2]
    odd = data[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None
