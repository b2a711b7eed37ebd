"""Each filter's error and spread over the whole record."""

import math
from collections.abc import Iterator

import numpy as np

from lagtorch.figures.drawing import GUIDE_LINE, Chart, legend_below, log_axis
from lagtorch.figures.glossary import AXIS_LABELS
from lagtorch.figures.stored import StoredTable
from lagtorch.figures.style import new_figure

_MOST_POINTS = 60


def error_over_time(table: StoredTable) -> Iterator[Chart]:
    """Draw the error at the scored times, and beneath it the spread over the error."""
    rows = [row for row in table.rows if row.series("error_by_time")]
    if not rows:
        return
    figure = new_figure(4.6)
    upper, lower = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    for row in rows:
        times = np.array([block.mean() for block in _blocks(row.series("scored_times"))])
        error = _root_mean_square(row.series("error_by_time"))
        upper.plot(times, error, markevery=0.1, **row.style())
        if spreads := row.series("spread_by_time"):
            lower.plot(times, _root_mean_square(spreads) / error, markevery=0.1, **row.style())
    low, high = np.maximum(upper.dataLim.intervaly, 1e-12)
    log_axis(upper, "y", low / 1.15, high * 1.15)
    upper.set_ylabel("Relative RMS error")
    lower.axhline(1.0, **GUIDE_LINE)
    lower.set(xlabel="Time t", ylabel=AXIS_LABELS["spread_skill"], ylim=(0, None))
    for axes in (upper, lower):
        axes.grid(axis="y")
    legend_below(figure, [row.legend_entry() for row in rows])
    caption = (
        "The velocity error over the grid, in units of the truth's typical standard deviation, pooled over the seeds "
        "and over neighbouring times. The score rmse normalises each point and component on its own, so its level can "
        "differ. An ensemble's spread allows for its size, so an honest one lies along 1. An error that grows while "
        "the spread over the error falls shows a filter that is losing the flow."
    )
    yield Chart("error", "Error and spread over time", caption, figure)


def _blocks(series: list[np.ndarray]) -> list[np.ndarray]:
    """Cut the seeds' series, each `[T]`, into blocks `[seeds, times]` that become one point each."""
    count = len(series[0])
    return np.array_split(np.array(series), math.ceil(count / math.ceil(count / _MOST_POINTS)), axis=1)


def _root_mean_square(series: list[np.ndarray]) -> np.ndarray:
    return np.sqrt([np.mean(block**2) for block in _blocks(series)])
