"""Ids that may not be what they seem: two spellings of one drifter, or one rounded number for several."""

import re
import unicodedata

import numpy as np

from lagtorch.drifters.io.cleaning.motion import POSITION_ERROR
from lagtorch.drifters.io.cleaning.sieve import Sieve
from lagtorch.errors import LagtorchError

_SCIENTIFIC = re.compile(r"\d(?:[.,](?P<decimals>\d+))?e\+(?P<power>\d\d?)", re.IGNORECASE)
_MOST_REVERSALS = 1 / 3  # of a track's steps. Half or more turn back if the track hops between drifters.


def note_similar_ids(sieve: Sieve) -> None:
    """Point out ids such as `Alpha` and `alpha.`. They may be one drifter, but only the user can tell."""
    first_spelling: dict[str, str] = {}
    for name in sieve.rows["id"].unique():
        plain = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").strip(" .").lstrip("0")
        if (other := first_spelling.setdefault(plain, name)) != name:
            sieve.notes.append(f"The ids {other!r} and {name!r} look alike, and were kept as two drifters.")


def check_rounded_ids(sieve: Sieve) -> None:
    """Refuse an id that has lost digits if its fixes are those of several drifters, and otherwise point it out."""
    rounded = list(filter(_is_rounded, sieve.rows["id"].unique()))
    if not rounded:
        return
    places = sieve.places()
    rows_of = sieve.rows.groupby("id").indices
    for name in rounded:
        rows = rows_of[name]
        cause = f"id {name!r} looks rounded, as a spreadsheet or a column of floats leaves a long number"
        time_by_row = sieve.rows["time"].iloc[rows].sort_index(kind="stable").to_numpy()
        if _starts_again(time_by_row) or _hops(places[rows], POSITION_ERROR * sieve.units.in_metres):
            raise LagtorchError(
                f"{sieve.label}: the {cause}, and its fixes seem to be those of several drifters. Export the ids "
                "again as text, name another column with columns.id=, or set columns.id=file if each file holds one."
            )
        sieve.notes.append(f"The {cause}. Its fixes were taken for those of one drifter.")


def _is_rounded(name: str) -> bool:
    """Whether an id is like 3.00234E+14 or 300234000000000, or is a long number that a float holds exactly."""
    if scientific := _SCIENTIFIC.fullmatch(name):
        return len(scientific["decimals"] or "") < int(scientific["power"])
    if not re.fullmatch(r"[0-9]{12,30}", name):
        return False
    number = int(name)
    is_double = number > 2**53 and int(float(number)) == number
    return name.endswith("0000") or int(np.float32(number)) == number or is_double


def _starts_again(time: np.ndarray) -> bool:
    """Whether times `[N]`, in the order of their rows, leap back over much of their span to run through it again."""
    steps = np.diff(time)
    return bool(len(steps) and (steps * np.sign(np.median(steps)) < -np.ptp(time) / 4).any())


def _hops(place: np.ndarray, error: float) -> bool:
    """Whether places `[N, 2 or 3]`, in the order of their times, turn back more often than one drifter would."""
    steps = np.diff(place, axis=0)
    turns_back = np.sum(steps[1:] * steps[:-1], axis=1) < -(error**2)
    return bool(turns_back.sum() > max(_MOST_REVERSALS * len(turns_back), 2))
