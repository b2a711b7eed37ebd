"""From rows as read to sorted tracks, with every dropped row counted under one reason."""

import unicodedata
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from lagtorch.drifters.io import motion as rules
from lagtorch.drifters.io.motion import Motion
from lagtorch.errors import LagtorchError

_MOST_PASSES = 10
_ADVICE = {
    "single_fix": "Name the column that tells drifters apart with columns.id=, or set columns.id=file.",
    **dict.fromkeys(("outside_region", "outside_period"), "Widen region or period."),
    **dict.fromkeys(("impossible_speed", "on_deck", "stationary"), "Raise max_speed, or set clean=false."),
}


class Sieve:
    """Rows (`id`, `time`, `x`, `y`) on their way through the checks, and the count of those that fell out."""

    def __init__(self, rows: pd.DataFrame, geographic: bool, label: str) -> None:
        self.rows, self.geographic, self.label = rows, geographic, label
        self.dropped: Counter[str] = Counter()
        self.notes: list[str] = []

    def drop(self, mask: np.ndarray | pd.Series, reason: str) -> None:
        mask = np.asarray(mask)
        if mask.any():
            self.dropped[reason] += int(mask.sum())
            self.rows = self.rows[~mask]

    def places(self) -> np.ndarray:
        x, y = self.rows["x"].to_numpy(), self.rows["y"].to_numpy()
        return rules.on_sphere(x, y) if self.geographic else np.stack([x, y], axis=-1)

    def sort(self) -> None:
        """By position too, so that nothing later depends on the order of the file's rows."""
        track = pd.factorize(self.rows["id"], sort=True)[0]
        order = np.lexsort((self.rows["y"], self.rows["x"], self.rows["time"], track))
        self.rows = self.rows.assign(track=track, leg=track).iloc[order]


def drop_incomplete(sieve: Sieve) -> None:
    sieve.drop(sieve.rows["unreadable"], "unreadable")
    sieve.drop(sieve.rows["time"].isna(), "missing_time")
    sieve.drop(sieve.rows["x"].isna() | sieve.rows["y"].isna(), "missing_position")
    sieve.drop(sieve.rows["out_of_range"], "out_of_range")
    sieve.drop(sieve.rows["id"] == "", "missing_id")


def require_tracks(sieve: Sieve) -> None:
    if len(sieve.rows):
        return
    counts = ", ".join(f"{count:,} {reason}" for reason, count in sieve.dropped.most_common())
    advice = _ADVICE.get(sieve.dropped.most_common(1)[0][0], "Check the file and columns.time, .x and .y.")
    raise LagtorchError(f"{sieve.label} has no track with two usable fixes (dropped: {counts}). {advice}")


def note_similar_ids(sieve: Sieve) -> None:
    """`Alpha` and `alpha.` may be one drifter typed twice, but only the user can tell."""
    first_spelling: dict[str, str] = {}
    for name in sieve.rows["id"].unique():
        plain = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").strip(" .").lstrip("0")
        if (other := first_spelling.setdefault(plain, name)) != name:
            sieve.notes.append(f"The ids {other!r} and {name!r} look alike, and were kept as two drifters.")


def drop_repeated_times(sieve: Sieve, has_ids: bool) -> None:
    """Keep one fix per track and time: where they disagree, the one nearest to the fixes before and after."""
    sieve.drop(sieve.rows.duplicated(["track", "time", "x", "y"]), "repeated_time")
    repeats = sieve.rows.duplicated(["track", "time"]).to_numpy()
    if not repeats.any():
        return
    if repeats.sum() > 2 and repeats.mean() > (0.6 if has_ids else 0.3):
        raise LagtorchError(
            f"{sieve.label}: track {sieve.rows['id'].iloc[repeats.argmax()]!r} is in several places at once "
            f"({repeats.sum():,} such rows). Name the column that tells the drifters apart with columns.id=, "
            "or one with the full time with columns.time= (or two, as DATE+CLOCK)."
        )
    track, place = sieve.rows["track"].to_numpy(), sieve.places()
    group, firsts = np.cumsum(~repeats) - 1, np.flatnonzero(~repeats)
    detour = np.zeros(len(group))
    for side in (-1, 1):
        neighbour = firsts[np.clip(group + side, 0, len(firsts) - 1)]
        usable = (track[neighbour] == track) & (group[neighbour] != group)
        detour += usable * np.linalg.norm(place - place[neighbour], axis=-1)
    keep = np.zeros(len(group), dtype=bool)
    keep[np.lexsort((detour, group))[firsts]] = True
    sieve.drop(~keep, "repeated_time")
    sieve.notes.append(f"{repeats.sum():,} repeated times had differing positions; the one nearest the track was kept.")


def drop_single_fixes(sieve: Sieve) -> None:
    sieve.drop(~sieve.rows["track"].duplicated(keep=False), "single_fix")


def drop_by_motion(sieve: Sieve, max_speed: float, metric: bool) -> None:
    """Apply the rules of `motion` until none finds more, so that cleaning the result again would change nothing.

    Without metres and seconds (`metric`), only the rules that need no scale but `max_speed` apply.
    """
    rows = sieve.rows
    motion = Motion(rows["track"].to_numpy(), rows["time"].to_numpy(), sieve.places(), max_speed, metric)
    _require_believable(motion, sieve.label)
    # Each rule, its reason, and whether the drifter left the flow meanwhile, so that its track breaks there.
    steps: list[tuple[Callable[[Motion], np.ndarray], str, bool]] = [
        (rules.strays, "impossible_speed", False),
        (rules.loose_ends, "impossible_speed", False),
        (rules.carried, "on_deck", True),
    ]
    if metric:
        steps.insert(2, (rules.stationary, "stationary", True))
        steps.append((lambda now: rules.short_legs(now, _break_at_jumps(sieve, now)), "on_deck", True))
        steps.append((rules.far_away, "far_away", False))
    for _ in range(_MOST_PASSES):
        count = len(sieve.rows)
        for rule, reason, breaks in steps:
            if len(sieve.rows) < 2:
                return
            mask = rule(motion)
            if mask.any():
                if breaks:
                    sieve.rows = sieve.rows.assign(leg=sieve.rows["leg"] + np.cumsum(mask))
                sieve.drop(mask, reason)
                motion = motion.select(~mask)
        if len(sieve.rows) == count:
            break
    _break_at_jumps(sieve, motion)
    if jumps := int(motion.too_fast.sum()):
        sieve.notes.append(f"Tracks jump impossibly fast and go on from there {jumps:,} times; they are cut there.")


def _break_at_jumps(sieve: Sieve, motion: Motion) -> np.ndarray:
    breaks = (np.diff(sieve.rows["leg"]) != 0) | motion.too_fast
    legs = np.concatenate([[0], np.cumsum(breaks)])[: len(sieve.rows)]
    sieve.rows = sieve.rows.assign(leg=legs)
    return legs


def _require_believable(motion: Motion, label: str) -> None:
    """If most steps are impossible, the fault lies in the units or the ids, and dropping fixes would hide it."""
    fast = motion.too_fast.sum()
    if fast > max(motion.within_track.sum() / 2, 4):
        unit = " m/s" if motion.metric else ""
        raise LagtorchError(
            f"{label}: most steps are faster than max_speed={motion.max_speed:g}{unit} (the median is "
            f"{np.nanmedian(motion.step_speed):.3g}). Check columns.id, time_unit and coordinates, or raise max_speed."
        )
