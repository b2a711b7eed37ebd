"""Scores against any swept number: the count of tracers, a setting such as `fix_interval`, or a filter's option."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lagtorch.figures.drawing import GUIDE_LINE, Chart, grouped_legend_below, legend_below, legend_entry
from lagtorch.figures.glossary import BASELINES, KNOWLEDGE, part_title, parts_of
from lagtorch.figures.rows import listing_order, row_name
from lagtorch.figures.scores.curves import Curve, Panel, draw_grid, legend_entries
from lagtorch.figures.stored import StoredRow, StoredTable
from lagtorch.figures.style import GUIDE, plain
from lagtorch.results.labels import TRACERS, labelled_names, number_or_text, stored_number, take_out
from lagtorch.results.rows import DEFAULT, ProblemKey, RowKey

_AXIS_LABELS = {
    TRACERS: "Number of tracers L",
    "subset": "Tracers used at each step, L′",
    "fix_interval": "Time between fixes",
    "members": "Number of members",
}
_INTERVALS = "Points are means over seeds and bars are 95% intervals, shifted a little sideways so that ties show."
_MOST_PARTS = 3
_OTHERS = "for reference"

# For each filter and its other options, the row at each value of the swept number.
Points = dict[RowKey, dict[float, StoredRow]]


class Sweep(NamedTuple):
    """Rows that differ only in their filter and in the number `name`. `problem` is what they share."""

    name: str
    problem: ProblemKey
    points: Points
    tables: list[StoredTable]

    @property
    def axis_label(self) -> str:
        return _AXIS_LABELS.get(self.name, plain(self.name))

    def chart_name(self, figure: str) -> str:
        return figure if self.name == TRACERS else f"{figure}_{self.name}"

    def curves(self) -> list[Curve]:
        """Make a curve for each filter and options. Options that were tried at one value alone are left out."""
        swept = {key.filter for key, rows in self.points.items() if len(rows) > 1}
        variants: Counter[str] = Counter()
        curves = []
        for key in sorted(self.points, key=listing_order):
            rows = self.points[key]
            if len(rows) > 1 or key.options == DEFAULT or key.filter not in swept:
                curves.append(Curve(_label(key, rows), next(iter(rows.values())).style(variants[key.filter]), rows))
                variants[key.filter] += 1
        # The exact filter has no options, and is the level that its approximations aim at.
        for row in self.tables[0].rows if len(self.tables) == 1 else ():
            if row.key.label == "exact":
                values = {value for rows in self.points.values() for value in rows}
                level = row.style() | {"marker": "none", "linestyle": "--"}
                curves.append(Curve(f"exact, with all {row.key.tracers} tracers", level, dict.fromkeys(values, row)))
        return curves


def find_sweeps(tables: Sequence[StoredTable]) -> Iterator[Sweep]:
    """Find every number of which some filter was run with two values or more, all else being equal."""
    rows = [row for table in tables for row in table.rows]
    for name in labelled_names(row.key for row in rows):
        groups: dict[ProblemKey, Points] = defaultdict(lambda: defaultdict(dict))
        for row in rows:
            rest, text = take_out(row.key, name)
            value = stored_number(row.records[0], name) if text == DEFAULT else number_or_text(text)
            if isinstance(value, int | float) and np.isfinite(value):
                groups[rest.problem][rest][value] = row
        for problem, points in groups.items():
            if any(len(curve) > 1 for curve in points.values()):
                used = {row.key.problem for curve in points.values() for row in curve.values()}
                yield Sweep(name, problem, points, [table for table in tables if table.problem in used])


def skill(sweep: Sweep) -> Iterator[Chart]:
    """Draw the error and the correlation, for the whole flow and for each part."""
    grid = _by_part(("rmse", "corr", "rmse_lower", "rmse_forecast"), sweep.curves())
    figure = draw_grid(grid, sweep.axis_label)
    legend_below(figure, legend_entries(grid[0]))
    yield Chart(sweep.chart_name("skill"), f"Skill against {sweep.name}", _INTERVALS, figure)


def uncertainty(sweep: Sweep) -> Iterator[Chart]:
    """Draw the error beside the scores of the uncertainty that each filter states."""
    panels = _panels(("rmse", "spread_skill", "crps", "nees"), sweep.curves())
    if len(panels) > 1:
        figure = draw_grid(_in_lines(panels), sweep.axis_label)
        legend_below(figure, legend_entries(panels))
        caption = f"A filter whose spread matches its error lies on the dashed lines. {_INTERVALS}"
        yield Chart(sweep.chart_name("uncertainty"), f"Skill and spread against {sweep.name}", caption, figure)


def information(sweep: Sweep) -> Iterator[Chart]:
    """Draw the signal and the dispersion against the number of tracers."""
    if sweep.name == TRACERS and (grid := _by_part(("signal", "dispersion"), sweep.curves())):
        figure = draw_grid(grid, sweep.axis_label)
        panels = [panel for line in grid for panel in line]
        guided = [_draw_log_guide(axes, panel) for panel, axes in zip(panels, figure.axes, strict=True)]
        guide = [legend_entry("slope of ln L growth", **GUIDE_LINE)] if any(guided) else []
        legend_below(figure, legend_entries(panels) + guide)
        caption = (
            "Each filter is measured against its own model's equilibrium. The tracer axis is logarithmic, so growth "
            f"like ln L is a straight line; the dashed guide has the best filter's fitted slope. {_INTERVALS}"
        )
        yield Chart("information", "Information gained over equilibrium", caption, figure)


def skill_by_experiment(sweeps: Sequence[Sweep]) -> Iterator[Chart]:
    """Draw the error of each sweep in a panel of its own, all on one scale."""
    panels = [Panel(plain(sweep.problem.title, 36), "rmse", sweep.curves()) for sweep in sweeps]
    figure = draw_grid([panels], sweeps[0].axis_label)
    rows = {curve.label: next(iter(curve.points.values())) for panel in panels for curve in panel.curves}
    groups: dict[str, list[Line2D]] = {name: [] for name in (*KNOWLEDGE.values(), _OTHERS)}
    for entry in legend_entries(panels):
        row = rows.get(str(entry.get_label()))
        knows = row.summary.knows if row and row.key.filter not in BASELINES else ""
        groups[KNOWLEDGE.get(knows, _OTHERS)].append(entry)
    grouped_legend_below(figure, {name: entries for name, entries in groups.items() if entries})
    yield Chart("skill", "Velocity error against the number of tracers", _INTERVALS, figure)


def _label(key: RowKey, rows: dict[float, StoredRow]) -> str:
    summaries = [row.summary for row in rows.values()]
    label = plain(row_name(key, any(row.looks_ahead for row in summaries), max(row.source for row in summaries)))
    return label if all(row.causal for row in summaries) else f"{label}, not ranked"


def _panels(scores: Sequence[str], curves: list[Curve]) -> list[Panel]:
    """Make a panel for each score that some row has. That of rmse also shows the rows that did not finish."""
    panels = [Panel("", score, curves) for score in scores]
    return [panel for panel in panels if panel.score == "rmse" or any(row.has(panel.score) for row in panel.rows)]


def _in_lines(panels: list[Panel]) -> list[list[Panel]]:
    return [panels[:2], panels[2:]] if len(panels) == 4 else [panels]


def _by_part(scores: Sequence[str], curves: list[Curve]) -> list[list[Panel]]:
    """Make a panel for each score. If two scores are all there is, give each a line with the flow's parts."""
    whole = _panels(scores, curves)
    if not whole:
        return []
    held = {name for row in whole[0].rows for name in row.summary.means if name.startswith(f"{whole[0].score}_")}
    parts = parts_of(held)[:_MOST_PARTS]
    if not parts or len(whole) > 2:
        return _in_lines(whole)
    grid: list[list[Panel]] = []
    for panel in whole:
        line = {"": panel.score} | {part: f"{panel.score}_{part}" for part in parts}
        grid.append([Panel("" if grid else plain(part_title(p), 24), score, curves) for p, score in line.items()])
    return grid


def _draw_log_guide(axes: Axes, panel: Panel) -> bool:
    """Draw c ln L + constant, with c fitted to the most accurate filter and the line set a little apart from it."""
    usable = [{x: row for x, row in curve.points.items() if row.has(panel.score)} for curve in panel.curves]
    usable = [points for points in usable if len(points) > 1]
    if panel.family != "dispersion" or not usable:
        return False
    best = min(usable, key=lambda points: np.mean([row.mean("rmse") for row in points.values()]))
    tracers = np.array(sorted(best))
    slope, intercept = np.polyfit(np.log(tracers), [best[count].mean(panel.score) for count in tracers], 1)
    fitted = slope * np.log(tracers) + intercept
    gap = 0.07 * np.ptp(axes.get_ylim())
    axes.plot(tracers, fitted + (gap if fitted.max() + gap < axes.get_ylim()[1] else -gap), **GUIDE_LINE)
    axes.set_title(f"guide: {slope:.3g} ln L", loc="right", fontsize="small", color=GUIDE)
    return True
