"""The truth and each filter's posterior over time, for a few leading coefficients."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from lagtorch.figures.drawing import ALERT, Chart, few_ticks, legend_below, legend_entry
from lagtorch.figures.flow.selection import featured_estimates, moments, probe_groups
from lagtorch.figures.stored import Example, StoredRow, StoredTable
from lagtorch.figures.style import GUIDE, INK, new_figure, plain

_MOST_FILTERS = 7
_FRAMES = (150, 120, 90, 60)
_MOST_CROSSINGS = 28


def time_series(table: StoredTable) -> Iterator[Chart]:
    """Draw a figure for each family of modes, with filters down and coefficients across."""
    example = table.example
    if example is None or not (rows := featured_estimates(example, _MOST_FILTERS)):
        return
    # A strong mean flow sweeps the modes round too fast to read.
    span = readable_span(example.true.states[:, example.truth["probes"]], moments(example).frames["weak"])
    groups = probe_groups(example)
    for family, places in groups.items():
        figure = new_figure(0.9 + 1.15 * len(rows))
        grid = figure.subplots(len(rows), len(places), squeeze=False)
        for place, column in zip(places, grid.T, strict=True):
            _draw_column(column, example, rows, span, place)
        for row, axes in zip(rows, grid[:, 0], strict=True):
            axes.set_ylabel(row.stacked_name(16), rotation=0, ha="right", va="center")
        entries = [
            legend_entry("truth", color=INK, linewidth=0.8),
            legend_entry("posterior mean (in colour)", color=GUIDE),
            Patch(label="±2 standard deviations", color=GUIDE, alpha=0.3, linewidth=0),
        ]
        legend_below(figure, entries)
        caption = (
            f"A window from the middle of the record of seed {example.seed}. The truth should stay inside the band "
            "95% of the time. A filter that states no uncertainty has no band."
        )
        name = f"series_{family}" if len(groups) > 1 else "series"
        title = f"Truth and posterior of the {family if len(groups) > 1 else 'leading'} modes"
        yield Chart(name, title, caption, figure)


def readable_span(values: np.ndarray, centre: int) -> slice:
    """Choose frames of `values`, `[W, p]`, around `centre`: fewer where fast oscillations would merge."""
    for count in _FRAMES:
        start = max(0, min(centre - count // 2, len(values) - count))
        shown = values[start : start + count]
        if np.diff(shown > shown.mean(axis=0), axis=0).sum(axis=0).max() <= _MOST_CROSSINGS:
            break
    return slice(start, start + len(shown))


def _draw_column(column: np.ndarray, example: Example, rows: list[StoredRow], span: slice, place: int) -> None:
    index = example.truth["probes"][place]
    times = example.truth["window_times"][span]
    truth = example.true.states[span, index]
    # The truth sets the scale, so that one wild filter does not flatten the others.
    margin = 0.35 * np.ptp(truth) or 1.0
    for row, axes in zip(rows, column, strict=True):
        axes.set(xmargin=0, ylim=(truth.min() - margin, truth.max() + margin))
        arrays = example.estimates[row]
        mean = arrays["probe_mean"][span, place] if "probe_mean" in arrays else np.full(len(times), np.nan)
        if "probe_std" in arrays:
            band = 2 * arrays["probe_std"][span, place]
            axes.fill_between(times, mean - band, mean + band, color=row.look.color, alpha=0.28, linewidth=0)
        has_gaps = np.isnan(mean).any()  # a submitted row has only the scored times
        axes.plot(times, mean, "." if has_gaps else "-", color=row.look.color, linewidth=1.1)
        axes.plot(times, truth, color=INK, linewidth=0.7)
        _explain_absence(axes, row, mean)
        few_ticks(axes)
        if row is not rows[-1]:
            axes.set_xticks([])
    column[0].set_title(plain(example.true.modes.label(index), 30))
    column[-1].set_xlabel("Time t")


def _explain_absence(axes: Axes, row: StoredRow, mean: np.ndarray) -> None:
    low, high = axes.get_ylim()
    if row.trouble:
        words = row.trouble_note
    elif np.isnan(mean).all():
        words = "not in this filter's model"
    elif np.mean(((low < mean) & (mean < high))[~np.isnan(mean)]) < 0.5:
        words = "off the scale"
    else:
        return
    axes.text(0.02, 1, words, color=ALERT, style="italic", size="small", va="top", transform=axes.transAxes)
