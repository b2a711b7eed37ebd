"""Whether a track in one file goes on in another.

Every run of a model numbers its particles from 0 again, and a file without ids says nothing about its drifter. So two
files may hold different drifters under one id, or one drifter under two.
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from lagtorch.drifters.io.cleaning.sieve import Sieve

LONGEST_GAP = 3  # usual steps between the end of one file and the start of the next


def join_across_files(sieve: Sieve, join_files: bool | None) -> None:
    """Give each drifter one id of its own, among the rows whose ids hold within their file alone.

    A piece is the rows of one id in one file. Pieces that go on from each other form a chain, which is one drifter.
    `join_files` can overrule that: True joins all pieces of one id, and False none.
    """
    is_local = (sieve.rows["owner"] != "").to_numpy()
    rows = sieve.rows[is_local]
    if sieve.rows["owner"].nunique() < 2:
        return
    rows = rows.assign(number=rows["id"].where(rows["has_id"], ""))
    piece = rows.groupby(["owner", "number"], sort=False).ngroup().to_numpy()
    pieces = rows.drop_duplicates(["owner", "number"]).reset_index(drop=True)
    number = pd.factorize(pieces["number"])[0]
    if join_files is None:
        first = _chains(piece, number, rows["time"].to_numpy(), sieve.places()[is_local])
    else:
        first = np.unique(number, return_index=True)[1][number] if join_files else np.arange(len(pieces))
    starts = pieces.iloc[np.unique(first)]
    clash = starts["number"][starts["number"] != ""].duplicated().any()
    names = pieces["id"].where(pieces["number"] == "", pieces["owner"] + "/" + pieces["id"]) if clash else pieces["id"]
    sieve.rows.loc[rows.index, "id"] = names.to_numpy()[first[piece]]
    if join_files is None and len(starts) < len(pieces):
        sieve.notes.append(
            f"{len(pieces) - len(starts):,} track(s) start where one in another file ends, and were joined to it. "
            "To keep the files apart, set join_files=false."
        )
    if join_files is None and clash:
        sieve.notes.append(
            "Tracks that share an id but do not go on from each other were taken for different drifters, and named "
            "after their files. If they are the same, set join_files=true."
        )


def _chains(piece: np.ndarray, number: np.ndarray, time: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return for each piece the first piece of its chain.

    Args:
        piece: The piece of each row, `[rows]`.
        number: A code for each piece's id within its file, `[pieces]`.
        time: `[rows]`.
        place: Cartesian positions, `[rows, 2 or 3]`.
    """
    order = np.lexsort((time, piece))
    piece = piece[order]
    time = time[order]
    place = place[order]
    head = np.searchsorted(piece, np.arange(len(number)), "left")  # each piece's first row
    tail = np.searchsorted(piece, np.arange(len(number)), "right") - 1  # and its last
    before = _repeated_fix(piece, time, place, head, tail)
    before = np.where(before >= 0, before, _next_fix(number, time, place, head, tail))
    is_later = (before >= 0) & (time[head] > time[head[before]])
    is_unique = np.bincount(before[is_later], minlength=len(number))[before] == 1  # an ensemble may branch
    first = np.where(is_later & is_unique, before, np.arange(len(number)))
    while (first[first] != first).any():
        first = first[first]
    return first


def _repeated_fix(
    piece: np.ndarray, time: np.ndarray, place: np.ndarray, head: np.ndarray, tail: np.ndarray
) -> np.ndarray:
    """Find the piece that holds each piece's first fix already, or -1. A restart may also renumber its particles."""
    fix = pd.util.hash_pandas_object(pd.DataFrame(place).assign(time=time), index=False).to_numpy()
    holder = pd.Series(np.delete(piece, head), index=np.delete(fix, head))
    before = holder[~holder.index.duplicated()].reindex(fix[head], fill_value=-1).to_numpy()
    return np.where(time[tail] > time[tail[before]], before, -1)


def _next_fix(
    number: np.ndarray, time: np.ndarray, place: np.ndarray, head: np.ndarray, tail: np.ndarray
) -> np.ndarray:
    """Find the piece of the same number that ends just before and just beside each piece's start, or -1."""
    previous = np.maximum(tail - 1, head)
    following = np.minimum(head + 1, tail)
    span = time[tail] - time[previous]
    ended = np.flatnonzero(span > 0)
    if not len(ended):
        return np.full(len(head), -1)
    last_step = place[tail] - place[previous]
    length = np.linalg.norm(last_step, axis=-1)
    speed = np.median(length[ended] / span[ended]) or 1.0
    # One search in number, time and place finds the end whose next step would land nearest to each start.
    apart = number * 10 * (np.ptp(place) + speed * np.ptp(time) + 1)
    ends = np.column_stack([apart, speed * (time[tail] + span), place[tail] + last_step])[ended]
    starts = np.column_stack([apart, speed * time[head], place[head]])
    distance, found = KDTree(ends).query(starts, k=list(range(1, min(4, len(ended)) + 1)))
    near = ended[np.take_along_axis(found, np.lexsort((found, distance)), axis=1)]  # of equally near ends, the first
    steps = (time[head, None] - time[tail[near]]) / span[near]
    pace = np.maximum(length[near], np.linalg.norm(place[following] - place[head], axis=-1)[:, None])
    miss = np.linalg.norm(place[head, None] - place[tail[near]], axis=-1)
    fits = (
        (number[near] == number[:, None]) & (steps >= 0) & (steps <= LONGEST_GAP) & (miss <= (2 * steps + 0.1) * pace)
    )
    return np.where(fits.any(axis=1), near[np.arange(len(near)), fits.argmax(axis=1)], -1)
