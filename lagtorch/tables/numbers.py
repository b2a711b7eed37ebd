"""Numbers as they are written in different countries."""

import re
from collections.abc import Iterable
from contextlib import suppress

MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nat", "null", "none", "\\n", "missing"]
    + ["-", "--", "–", "—", "?", "."]
)

# Full-width forms, minus signs, and the spaces and apostrophes that group thousands.
_TYPOGRAPHY = str.maketrans("０１２３４５６７８９．，＋－−–\u00a0\u202f\u2009’'", "0123456789.,+---     ")
_PLAIN_CHARACTERS = re.compile(r"[-+.0-9eE]*")
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    group = f"[{_OTHER_MARK[decimal]} ]"
    plain = rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:{mark}\d*)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}|inf|infinity)", re.IGNORECASE | re.ASCII)


_PATTERNS = {decimal: _pattern(decimal) for decimal in _OTHER_MARK}


def parse_number(text: str, decimal: str) -> float | None:
    """Return the value of `text` under the decimal mark "." or ",", or None if it is no such number."""
    if not text.isascii() or "'" in text:
        text = text.translate(_TYPOGRAPHY)
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(text.replace(_OTHER_MARK[decimal], "").replace(" ", "").replace(",", "."))


def parse_numbers(texts: list[str], decimal: str) -> list[float | None]:
    """Parse many texts, as `parse_number` does. Plain numbers, the usual case, take a much quicker way."""
    if decimal == "." and _PLAIN_CHARACTERS.fullmatch("".join(texts)):
        with suppress(ValueError):
            return [float(text) if text else None for text in texts]
    return [parse_number(text, decimal) for text in texts]


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def is_ambiguous(text: str) -> bool:
    """Whether the decimal mark changes the value, as it does for 1,234."""
    return len({parse_number(text, decimal) for decimal in _OTHER_MARK} - {None}) > 1


def decimal_evidence(texts: Iterable[str]) -> dict[str, str]:
    """Find for each decimal mark the first text that is a number under that mark alone."""
    evidence: dict[str, str] = {}
    for text in texts:
        for decimal, other in _OTHER_MARK.items():
            if decimal in evidence or not (decimal in text or text.count(other) > 1):
                continue
            if parse_number(text, other) is None and parse_number(text, decimal) is not None:
                evidence[decimal] = text
    return evidence
