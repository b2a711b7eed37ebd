"""The truth and each filter's posterior over time."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from lagtorch.figures.cases import Case, Example, Row
from lagtorch.figures.marks import ALERT, Chart, headline, key, legend_below, stacked_label
from lagtorch.figures.modes import Modes
from lagtorch.figures.selection import featured, moments, probe_groups
from lagtorch.figures.style import GUIDE, INK, look, new_figure, plain

_MOST_FILTERS = 7
_FRAMES = (150, 120, 90, 60)
_MOST_CROSSINGS = 28


def time_series(case: Case) -> Iterator[Chart]:
    example = case.example
    if example is None or not example.holding("probe_mean"):
        return
    holding = example.holding("probe_mean")
    rows = featured([row for row in example.estimates if row in holding or row.trouble], _MOST_FILTERS)
    groups = probe_groups(example)
    for family, places in groups.items():
        figure = new_figure(0.9 + 1.15 * len(rows))
        grid = figure.subplots(len(rows), len(places), squeeze=False)
        for place, column in zip(places, grid.T, strict=True):
            _draw_column(column, example, rows, place)
        for row, axes in zip(rows, grid[:, 0], strict=True):
            axes.set_ylabel(stacked_label(row, 16), rotation=0, ha="right", va="center")
        subject = f"{family} modes" if len(groups) > 1 else "leading modes"
        headline(figure, f"{case.heading}: {subject}, seed {example.record.seed}")
        keys = [
            key("truth", color=INK, linewidth=0.8),
            key("posterior mean (in colour)", color=GUIDE),
            Patch(label="±2 standard deviations", color=GUIDE, alpha=0.3, linewidth=0),
            key("times of the velocity fields", color=INK, marker="s", markersize=4, linestyle="none"),
        ]
        legend_below(figure, keys)
        caption = (
            "A window from the middle of the record, with one row for each filter. The truth should stay inside the "
            "band 95% of the time. A filter that states no uncertainty has no band."
        )
        yield Chart(
            f"series_{family}" if len(groups) > 1 else "series", f"Truth and posterior: {subject}", caption, figure
        )


def readable_span(values: np.ndarray, centre: int) -> slice:
    """Frames of `values` [W, p] around `centre`: fewer where they oscillate so fast that the lines would merge."""
    for count in _FRAMES:
        start = max(0, min(centre - count // 2, len(values) - count))
        shown = values[start : start + count]
        if np.diff(shown > shown.mean(axis=0), axis=0).sum(axis=0).max() <= _MOST_CROSSINGS:
            break
    return slice(start, start + len(shown))


def _draw_column(column: np.ndarray, example: Example, rows: list[Row], place: int) -> None:
    index = example.truth["probes"][place]
    # A strong mean flow sweeps the modes round too fast to read.
    frames = moments(example).frames
    span = readable_span(example.truth["window_states"][:, example.truth["probes"]], frames["weak"])
    marked = [frame - span.start for frame in frames.values() if span.start <= frame < span.stop]
    times, truth = example.truth["window_times"][span], example.truth["window_states"][span, index]
    # The truth sets the scale, so that one wild filter does not flatten the others.
    margin = 0.35 * np.ptp(truth) or 1.0
    for row, axes in zip(rows, column, strict=True):
        axes.set(xlim=(times[0], times[-1]), ylim=(truth.min() - margin, truth.max() + margin))
        _draw_posterior(axes, row, example, span, place)
        axes.plot(times, truth, color=INK, linewidth=0.7)
        axes.plot(times[marked], truth[marked], "s", color=INK, markersize=3.5, clip_on=False)
        axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
        axes.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10])
        if row is not rows[-1]:
            axes.set_xticks([])
    column[0].set_title(plain(Modes.of(example.truth).label(index), 30))
    column[-1].set_xlabel("Time t")


def _draw_posterior(axes: Axes, row: Row, example: Example, span: slice, place: int) -> None:
    arrays, times, color = example.estimates[row], example.truth["window_times"][span], look(row.filter).color
    mean = arrays["probe_mean"][span, place] if "probe_mean" in arrays else np.full(len(times), np.nan)
    if "probe_std" in arrays:
        band = 2 * arrays["probe_std"][span, place]
        axes.fill_between(times, mean - band, mean + band, color=color, alpha=0.28, linewidth=0)
    axes.plot(times, mean, color=color, linewidth=1.1)
    low, high = axes.get_ylim()
    if row.trouble:
        _remark(axes, row.trouble_note, ALERT)
    elif np.isnan(mean).all():
        _remark(axes, "not in this filter's model", GUIDE)
    elif np.mean((low < mean) & (mean < high)) < 0.5:
        _remark(axes, "off the scale", ALERT)


def _remark(axes: Axes, words: str, color: str) -> None:
    axes.text(0.02, 1, words, color=color, style="italic", size=8, va="top", transform=axes.transAxes)
