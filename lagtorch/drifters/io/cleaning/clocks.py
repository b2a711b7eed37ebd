"""Fixes whose position is right but whose time is wrong, because a logger's clock was not set or slipped.

Such a fix shows no impossible speed, since a long gap allows any distance. But it would stretch the whole estimate.
"""

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from lagtorch.drifters.io.cleaning.motion import LONGEST_STRAY, POSITION_ERROR, outliers
from lagtorch.drifters.io.cleaning.sieve import Sieve

YEAR = 365 * 86400.0
MANY_YEARS = 5 * YEAR  # longer than a drifter rests between two campaigns
LONG_GAP = 10  # usual steps


def drop_wrong_times(sieve: Sieve) -> None:
    """Drop the fixes that are dated apart from their track, or years from the whole record. Rows must be sorted."""
    time = sieve.rows["time"].to_numpy()
    row = sieve.rows.index.to_numpy()
    place = sieve.places()
    error = POSITION_ERROR * sieve.units.in_metres
    wrong = outliers(np.abs(time - np.median(time)), YEAR)
    for track in _doubtful_tracks(sieve.rows["track"].to_numpy(), time, row):
        wrong[track] |= _out_of_turn(time[track], place[track], row[track], error)
        rest = track[~wrong[track]]
        wrong[rest] = _beyond_gap(time[rest], place[rest], error)
    if wrong.any():
        first = sieve.rows[wrong].iloc[0]
        when = sieve.units.written(first["time"])
        sieve.notes.append(
            f"{wrong.sum():,} fix(es) were dropped for a time that does not fit their track, such as {when} in "
            f"{first['id']!r}. To keep them, set clean=false."
        )
    sieve.drop(wrong, "wrong_time")


def note_long_gap(sieve: Sieve) -> None:
    """Point out a gap that takes up most of the record, in case a clock fault was too large to be told from data."""
    time = np.unique(sieve.rows["time"])
    gaps = np.diff(time)
    if len(gaps) > LONG_GAP and gaps.max() > max(gaps.sum() * 0.8, 86400) and sieve.units.in_seconds:
        start = sieve.units.written(time[gaps.argmax()])
        end = sieve.units.written(time[gaps.argmax() + 1])
        sieve.notes.append(f"There is no fix between {start} and {end}. To map one side alone, set period=.")


def _doubtful_tracks(track: np.ndarray, time: np.ndarray, row: np.ndarray) -> list[np.ndarray]:
    """Pick the tracks with a long gap, or with rows out of order. Only these can hold a wrong time."""
    within = np.diff(track) == 0
    steps = pd.DataFrame({"span": np.diff(time), "forward": np.diff(row) > 0})[within].groupby(track[1:][within])
    has_gap = steps["span"].max() > _long_gap(steps["span"].median().to_numpy(), steps.size().to_numpy())
    disorder = 0.5 - (steps["forward"].mean() - 0.5).abs()  # 0 for rows in either order, and 0.5 for shuffled ones
    is_doubtful = (has_gap | ((disorder > 0) & (disorder < 0.3))) & (steps.size() > 2)
    doubtful = is_doubtful.index[is_doubtful]
    return list(map(np.arange, np.searchsorted(track, doubtful, "left"), np.searchsorted(track, doubtful, "right")))


def _out_of_turn(time: np.ndarray, place: np.ndarray, row: np.ndarray, error: float) -> np.ndarray:
    """Mark fixes that lie where their row in the file puts them, and not where their time does.

    A report that merely arrived late is out of turn too, but its position fits its time, and it stays.
    """
    order = np.argsort(row, kind="stable")
    if (np.abs(np.diff(order)) == 1).all():
        return np.zeros(len(time), dtype=bool)
    expected = np.empty_like(time)
    expected[order] = median_filter(time[order], size=2 * LONGEST_STRAY + 1, mode="mirror")
    suspect = np.abs(time - expected) > (LONGEST_STRAY + 1) * np.median(np.diff(time))
    if not suspect.any() or suspect.mean() > 0.3:  # then the rows have no order
        return np.zeros(len(time), dtype=bool)
    by_time = _distance_from_track(time, place, np.flatnonzero(~suspect))
    by_row = _distance_from_track(row, place, order[~suspect[order]])
    return suspect & (by_time > 3 * by_row + error)


def _distance_from_track(along: np.ndarray, place: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Measure each fix against the track through the trusted ones, interpolated in `along`."""
    on_track = [np.interp(along, along[trusted], coordinate[trusted]) for coordinate in place.T]
    return np.linalg.norm(place - np.transpose(on_track), axis=-1)


def _beyond_gap(time: np.ndarray, place: np.ndarray, error: float) -> np.ndarray:
    """Mark fixes that a long gap parts from either end of their track, if they show two of three signs of a fault.

    The signs are that they are few, that they are years away, and that they lie on the rest of the track.
    """
    wrong = np.zeros(len(time), dtype=bool)
    spans = np.diff(time)
    if np.count_nonzero(spans) < 3:
        return wrong
    usual = np.quantile(spans[spans > 0], 0.9 if len(spans) > 20 else 0.5, method="lower")
    part = np.concatenate([[0], np.cumsum(spans > _long_gap(usual, len(spans)))])
    sizes = np.bincount(part)
    middles = time[np.cumsum(sizes) - 1 - sizes // 2]
    is_few = sizes <= LONGEST_STRAY
    is_years_away = np.abs(middles - middles[sizes.argmax()]) > MANY_YEARS
    sound = np.flatnonzero((sizes > sizes.max() / 2) | ~(is_few | is_years_away))
    body = place[(part >= sound[0]) & (part <= sound[-1])]
    if len(body) == len(time) or len(body) < 3:
        return wrong
    reach = 2 * np.quantile(np.linalg.norm(np.diff(body, axis=0), axis=-1), 0.9) + error
    track = KDTree(body)
    for number in [*range(sound[0]), *range(sound[-1] + 1, len(sizes))]:
        is_on_track = track.query(place[part == number])[0].min() <= reach
        wrong[part == number] = sum([is_few[number], is_years_away[number], is_on_track]) >= 2
    return wrong


def _long_gap(usual_step: np.ndarray | float, steps: np.ndarray | int) -> np.ndarray:
    """Return the span from which a gap is long: several steps, and also two days or half of the track."""
    return np.maximum(LONG_GAP * usual_step, np.minimum(usual_step * steps / 2, 2 * 86400))
