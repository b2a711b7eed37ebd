"""From a file's bytes to its text."""

import codecs
import unicodedata

from lagtorch.errors import LagtorchError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode_text(data: bytes, name: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """Turn the bytes of the file `name` into text with plain line ends, and give notes on what was assumed."""
    text, notes = _decode(data, name, encoding)
    if "\0" in text:
        raise LagtorchError(f"{name} is damaged or is not text: it holds zero bytes. Copy it again, or save it as CSV.")
    # macOS writes an accent apart from its letter, which would make two names of one.
    text = unicodedata.normalize("NFC", text)
    # Files joined end to end keep their byte-order marks, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), notes


def _decode(data: bytes, name: str, encoding: str | None) -> tuple[str, list[str]]:
    declared = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    try:
        return data.decode(declared or "utf-8"), []
    except LookupError:
        raise LagtorchError(f"There is no encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError as error:
        if declared:
            raise LagtorchError(f"{name} is truncated or is not {declared} text ({error}).") from None
    return _decode_unknown(data, name)


def _decode_unknown(data: bytes, name: str) -> tuple[str, list[str]]:
    """Decode bytes that are not valid UTF-8. Either a few are damaged, or the file uses an older code page."""
    valid = data.decode("utf-8", errors="ignore")
    stray = len(data) - len(valid.encode())
    accented = len(valid) - len(valid.encode("ascii", errors="ignore"))
    if stray <= accented:
        note = f"{name} is UTF-8 but for {stray} byte(s), which are shown as codes such as \\xe9."
        return data.decode("utf-8", errors="backslashreplace"), [note]
    # Nothing in a file tells code pages apart, but they agree on digits and separators.
    note = f"{name} is not UTF-8 and was read as Windows-1252. If accented names look wrong, save it as UTF-8."
    return data.decode("cp1252", errors="backslashreplace"), [note]


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16, every other byte of mostly Latin text is zero."""
    even = data[0:2000:2]
    odd = data[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None
