"""The checks that rows go through, in order."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from lagtorch.drifters.io.cleaning import motion as rules
from lagtorch.drifters.io.cleaning.clocks import drop_wrong_times, note_long_gap
from lagtorch.drifters.io.cleaning.continuation import join_across_files
from lagtorch.drifters.io.cleaning.ids import check_rounded_ids, note_similar_ids
from lagtorch.drifters.io.cleaning.motion import Motion
from lagtorch.drifters.io.cleaning.selection import select_period, select_region
from lagtorch.drifters.io.cleaning.sieve import Sieve
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.errors import LagtorchError

_MOST_PASSES = 10
_SEPARATE_FILES = "If several files use the same ids for different drifters, set join_files=false."
_ADVICE = {
    "single_fix": "Name the column that tells drifters apart with columns.id=, or set columns.id=file.",
    "flagged": "To keep fixes whatever their flags say, set columns.flag=none.",
    **dict.fromkeys(("outside_region", "outside_period"), "Widen region or period."),
    **dict.fromkeys(("impossible_speed", "on_deck", "stationary"), "Raise max_speed, or set clean=false."),
}


def clean(sieve: Sieve, options: ReadOptions) -> None:
    """Leave in the sieve only sorted tracks of two fixes or more, with a column `leg` that rises at every break.

    Args:
        sieve: Rows with the columns that `values.interpret.interpret` gives.
        options: The user's settings.
    """
    sieve.drop(sieve.rows["unreadable"], "unreadable")
    sieve.drop(sieve.rows["time"].isna(), "missing_time")
    sieve.drop(sieve.rows["x"].isna() | sieve.rows["y"].isna(), "missing_position")
    sieve.drop(sieve.rows["out_of_range"], "out_of_range")
    sieve.drop(sieve.rows["id"] == "", "missing_id")
    require_rows(sieve.label, len(sieve.rows), sieve.dropped)
    join_across_files(sieve, options.join_files)
    sieve.sort()
    check_rounded_ids(sieve)
    if options.clean and sieve.units.in_seconds:
        drop_wrong_times(sieve)
    if options.region is not None:
        select_region(sieve, options.region)
    if options.period is not None:
        select_period(sieve, options)
    note_similar_ids(sieve)
    _drop_repeated_times(sieve)
    _drop_single_fixes(sieve)
    metric = sieve.units.in_metres and sieve.units.in_seconds
    if options.clean and len(sieve.rows) and (metric or options.max_speed):
        _drop_by_motion(sieve, options.max_speed or rules.MAX_SPEED, metric)
        _drop_single_fixes(sieve)
    require_rows(sieve.label, len(sieve.rows), sieve.dropped)
    note_long_gap(sieve)


def require_rows(label: str, count: int, dropped: Counter[str]) -> None:
    """Refuse an input of which no row is left, with advice for the commonest reason."""
    if count:
        return
    if set(dropped) <= {"empty_track"}:
        raise LagtorchError(f"{label} holds no fixes.")
    counts = ", ".join(f"{number:,} {reason}" for reason, number in dropped.most_common())
    advice = _ADVICE.get(dropped.most_common(1)[0][0], "Check the file and columns.time, .x and .y.")
    raise LagtorchError(f"{label} has no track with two usable fixes (dropped: {counts}). {advice}")


def _drop_repeated_times(sieve: Sieve) -> None:
    """Keep one fix per track and time: where they disagree, the one nearest to the fixes before and after."""
    sieve.drop(sieve.rows.duplicated(["track", "time", "x", "y"]), "repeated_time")
    repeats = sieve.rows.duplicated(["track", "time"]).to_numpy()
    if not repeats.any():
        return
    # Many repeats mean that several drifters were taken for one. That is likelier in a table with no ids.
    if repeats.sum() > 2 and repeats.mean() > (0.6 if sieve.rows["has_id"].all() else 0.3):
        raise LagtorchError(
            f"{sieve.label}: track {sieve.rows['id'].iloc[repeats.argmax()]!r} is in several places at once "
            f"({repeats.sum():,} such rows). Name the column that tells the drifters apart with columns.id=, or one "
            f"with the full time with columns.time= (or two, as DATE+CLOCK). {_SEPARATE_FILES}"
        )
    track = sieve.rows["track"].to_numpy()
    place = sieve.places()
    group = np.cumsum(~repeats) - 1  # the fixes of one track and time
    firsts = np.flatnonzero(~repeats)
    detour = np.zeros(len(group))
    for side in (-1, 1):
        neighbour = firsts[np.clip(group + side, 0, len(firsts) - 1)]
        usable = (track[neighbour] == track) & (group[neighbour] != group)
        detour += usable * np.linalg.norm(place - place[neighbour], axis=-1)
    keep = np.zeros(len(group), dtype=bool)
    keep[np.lexsort((detour, group))[firsts]] = True
    sieve.drop(~keep, "repeated_time")
    sieve.notes.append(f"{repeats.sum():,} repeated times had differing positions; the one nearest the track was kept.")
    if repeats.mean() > 0.3:
        sieve.notes.append(_SEPARATE_FILES)


def _drop_single_fixes(sieve: Sieve) -> None:
    sieve.drop(~sieve.rows["track"].duplicated(keep=False), "single_fix")


def _drop_by_motion(sieve: Sieve, max_speed: float, metric: bool) -> None:
    """Apply the rules of `motion` until none finds more, so that cleaning the result again would change nothing.

    Without metres and seconds (`metric`), only the rules that need no scale but `max_speed` apply.
    """
    motion = Motion(sieve.rows["track"].to_numpy(), sieve.rows["time"].to_numpy(), sieve.places(), max_speed, metric)
    _require_believable(motion, sieve.label)
    steps: list[tuple[Callable[[Motion], np.ndarray], str]] = [
        (rules.strays, "impossible_speed"),
        (rules.loose_ends, "impossible_speed"),
        (rules.carried, "on_deck"),
    ]
    if metric:
        steps.insert(2, (rules.stationary, "stationary"))
        steps.append((lambda now: rules.short_legs(now, _break_at_jumps(sieve, now)), "on_deck"))
        steps.append((rules.far_away, "far_away"))
    for _ in range(_MOST_PASSES):
        count = len(sieve.rows)
        for rule, reason in steps:
            if len(sieve.rows) < 2:
                return
            mask = rule(motion)
            if not mask.any():
                continue
            if reason in ("on_deck", "stationary"):  # the drifter left the flow, so its track breaks here
                sieve.rows = sieve.rows.assign(leg=sieve.rows["leg"] + np.cumsum(mask))
            sieve.drop(mask, reason)
            motion = motion.select(~mask)
        if len(sieve.rows) == count:
            break
    _break_at_jumps(sieve, motion)
    if jumps := int(motion.too_fast.sum()):
        sieve.notes.append(f"Tracks jump impossibly fast and go on from there {jumps:,} times; they are cut there.")


def _break_at_jumps(sieve: Sieve, motion: Motion) -> np.ndarray:
    """Start a new leg after each impossible step, and return every row's leg."""
    breaks = (np.diff(sieve.rows["leg"]) != 0) | motion.too_fast
    legs = np.concatenate([[0], np.cumsum(breaks)])[: len(sieve.rows)]
    sieve.rows = sieve.rows.assign(leg=legs)
    return legs


def _require_believable(motion: Motion, label: str) -> None:
    """Refuse tracks whose steps are mostly impossible. Their units or ids are wrong, and dropping would hide it."""
    if motion.too_fast.sum() > max(motion.within_track.sum() / 2, 4):
        unit = " m/s" if motion.metric else ""
        raise LagtorchError(
            f"{label}: most steps are faster than max_speed={motion.max_speed:g}{unit} (the median is "
            f"{np.nanmedian(motion.step_speed):.3g}). Check columns.id, time_unit and coordinates, or raise max_speed."
        )
