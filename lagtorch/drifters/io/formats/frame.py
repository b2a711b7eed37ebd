"""pandas DataFrames, which are also what the readers of typed formats make."""

import pandas as pd

from lagtorch.drifters.io.columns.table import TrackTable
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.tables.read import distinct_names


def frame_table(frame: pd.DataFrame, label: str) -> TrackTable:
    """Make a table of a DataFrame's columns and named index levels, with its rows numbered from 0."""
    require_within_limit(label, len(frame), "rows")
    index = frame.index
    if isinstance(index, pd.DatetimeIndex) and index.name is None:
        index = index.rename("index time")
    levels = [name for name in index.names if name is not None and name not in frame.columns]
    cells = frame.set_axis(index).reset_index(level=levels or None, drop=not levels).reset_index(drop=True)
    header = distinct_names([str(name).strip() for name in cells.columns])
    return TrackTable(label, cells.set_axis(header, axis="columns"), header, row_word="row")
