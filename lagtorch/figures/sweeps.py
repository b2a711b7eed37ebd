"""Skill against the number of tracers, and against a filter's option such as its subset size."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lagtorch.figures.cases import DEFAULT, Case, Row, listing_order, setting_heading
from lagtorch.figures.curves import Curve, Panel, curve_keys, draw_grid
from lagtorch.figures.glossary import KNOWLEDGE, column, part_title, parts_of
from lagtorch.figures.marks import GUIDE_LINE, Chart, grouped_legend_below, headline, key, legend_below, line_style
from lagtorch.figures.selection import BASELINES
from lagtorch.figures.style import GUIDE, plain

_TRACERS = "Number of tracers L"
_INTERVALS = "Points are means over seeds and bars are 95% intervals, shifted a little sideways so that ties show."
_LOGARITHMIC = f"Error and tracer count are on logarithmic axes. {_INTERVALS}"
_MOST_PARTS = 4


def skill_against_tracers(cases: Sequence[Case]) -> Iterator[Chart]:
    """`cases` are those of one experiment and setting."""
    if grid := _by_part(("rmse", "corr"), _tracer_curves(cases)):
        figure, _ = draw_grid(grid, _TRACERS)
        headline(figure, f"{_heading(cases)}: skill of the posterior mean")
        legend_below(figure, curve_keys(grid[0]))
        yield Chart("skill", "Skill against the number of tracers", _LOGARITHMIC, figure)


def information_against_tracers(cases: Sequence[Case]) -> Iterator[Chart]:
    if grid := _by_part(("signal", "dispersion"), _tracer_curves(cases)):
        figure, axes = draw_grid(grid, _TRACERS)
        panels = [panel for line in grid for panel in line]
        guided = [_draw_log_guide(panel_axes, panel) for panel, panel_axes in zip(panels, axes.flat, strict=True)]
        headline(figure, f"{_heading(cases)}: information gained over equilibrium")
        legend_below(figure, curve_keys(panels) + [key("slope of ln L growth", **GUIDE_LINE)] * any(guided))
        caption = (
            "Each filter is measured against its own model's equilibrium. The tracer axis is logarithmic, so growth "
            f"like ln L is a straight line; the dashed guide has the best filter's fitted slope. {_INTERVALS}"
        )
        yield Chart("information", "Signal and dispersion against the number of tracers", caption, figure)


def uncertainty_against_tracers(cases: Sequence[Case]) -> Iterator[Chart]:
    if panels := _side_by_side(("crps", "spread_skill", "nees"), _tracer_curves(cases)):
        figure, _ = draw_grid([panels], _TRACERS)
        headline(figure, f"{_heading(cases)}: quality of the stated uncertainty")
        legend_below(figure, curve_keys(panels))
        caption = f"A calibrated filter lies on the dashed lines. {_INTERVALS}"
        yield Chart("uncertainty", "Uncertainty against the number of tracers", caption, figure)


def skill_by_experiment(sweeps: Sequence[Sequence[Case]]) -> Iterator[Chart]:
    """One panel for each sweep over tracers, all on one scale."""
    panels = [Panel(plain(_heading(cases), 36), "rmse", "rmse", _tracer_curves(cases)) for cases in sweeps]
    figure, _ = draw_grid([panels], _TRACERS)
    headline(figure, "Velocity error against the number of tracers")
    grouped_legend_below(figure, _by_knowledge(panels))
    yield Chart("skill", "Skill by regime", _LOGARITHMIC, figure)


def skill_against_options(case: Case) -> Iterator[Chart]:
    for option in swept_options(case):
        curves = _option_curves(case, option)
        swept = {x for curve in curves for x in curve.points}
        for row in case.rows:
            if row.name == "exact":
                level = line_style(row) | {"marker": "none", "linestyle": "--"}
                curves.append(Curve(f"exact, with all {case.tracers} tracers", level, dict.fromkeys(swept, row)))
        grid = _by_part(("rmse", "corr"), curves)
        figure, _ = draw_grid(grid, "Tracers used at each step, L′" if option == "subset" else plain(option))
        headline(figure, f"{case.heading}: skill against {option}")
        legend_below(figure, curve_keys(grid[0]))
        yield Chart(f"skill_{option}", f"Skill against the option {option}", _INTERVALS, figure)


def swept_options(case: Case) -> list[str]:
    options = sorted({option for row in case.rows for option in _numeric_options(row)})
    return [option for option in options if _option_curves(case, option)]


def _by_knowledge(panels: Sequence[Panel]) -> dict[str, list[Line2D]]:
    """A legend's entries, grouped by what the filters know."""
    levels = {
        curve.label: "" if row.filter in BASELINES else row.records[0].knows
        for panel in panels
        for curve in panel.curves
        for row in curve.points.values()
    }
    groups: dict[str, list[Line2D]] = {name: [] for name in (*KNOWLEDGE.values(), "for reference")}
    for entry in curve_keys(panels):
        groups[KNOWLEDGE.get(levels.get(str(entry.get_label()), ""), "for reference")].append(entry)
    return {name: keys for name, keys in groups.items() if keys}


def _heading(cases: Sequence[Case]) -> str:
    return setting_heading(cases[0].experiment, cases[0].setting)


def _tracer_curves(cases: Sequence[Case]) -> list[Curve]:
    points: dict[tuple[str, str], dict[float, Row]] = defaultdict(dict)
    for case in cases:
        for row in case.rows:
            points[row.filter, row.options][case.tracers] = row
    # Options tried at one count alone belong to the figure of that option.
    swept = {name for (name, _), rows in points.items() if len(rows) > 1}
    names = [name for name, rows in points.items() if len(rows) > 1 or name[1] == DEFAULT or name[0] not in swept]
    samples = {name: next(iter(points[name].values())) for name in sorted(names, key=listing_order)}
    return [
        Curve(row.label + ", not ranked" * (not row.records[0].causal), line_style(row), points[name])
        for name, row in samples.items()
    ]


def _numeric_options(row: Row) -> dict[str, float]:
    options = row.records[0].settings.get("filter", {})
    return {name: value for name, value in options.items() if type(value) in (int, float)}


def _option_curves(case: Case, option: str) -> list[Curve]:
    """Rows of one filter that differ in `option` and in nothing else."""
    families: dict[tuple[str, str], dict[float, Row]] = defaultdict(dict)
    for row in case.rows:
        if option in (numbers := _numeric_options(row)):
            others = row.records[0].settings["filter"] | {option: None}
            families[row.filter, json.dumps(others, sort_keys=True)][numbers[option]] = row
    curves = []
    seen: Counter[str] = Counter()
    for (name, _), points in sorted(families.items()):
        if len(points) > 1:
            row = next(iter(points.values()))
            rest = " ".join(word for word in row.options.split() if word.partition("=")[0] not in (option, DEFAULT))
            curves.append(Curve(plain(f"{name} ({rest})" if rest else name), line_style(row, seen[name]), points))
            seen[name] += 1
    return curves


def _by_part(scores: Sequence[str], curves: list[Curve]) -> list[list[Panel]]:
    """A row of panels for each score, and a column for each part of the flow. With no parts, one row."""
    whole = _side_by_side(scores, curves)
    if not whole:
        return []
    columns = {name for curve in curves for row in curve.points.values() for r in row.records for name in r.scores}
    parts = parts_of(whole[0].score, columns)[:_MOST_PARTS]
    if len(parts) == 1:
        return [whole]
    titles = {part: plain(part_title(part), 24) for part in parts}
    return [
        [Panel(titles[part] * (panel is whole[0]), panel.score, column(panel.score, part), curves) for part in parts]
        for panel in whole
    ]


def _side_by_side(scores: Sequence[str], curves: list[Curve]) -> list[Panel]:
    panels = [Panel("", score, score, curves) for score in scores]
    return [
        panel for panel in panels if np.isfinite(panel.values()).any() or (panel.score == "rmse" and panel.troubled)
    ]


def _draw_log_guide(axes: Axes, panel: Panel) -> bool:
    """c ln L + constant, with c fitted to the most accurate filter and the line set a little apart from it."""
    usable = [{x: row for x, row in curve.points.items() if row.has(panel.column)} for curve in panel.curves]
    usable = [points for points in usable if len(points) > 1]
    if panel.score != "dispersion" or not usable:
        return False
    best = min(usable, key=lambda points: np.mean([row.mean("rmse") for row in points.values()]))
    tracers = np.array(sorted(best))
    slope, intercept = np.polyfit(np.log(tracers), [best[count].mean(panel.column) for count in tracers], 1)
    fitted, gap = slope * np.log(tracers) + intercept, 0.07 * np.ptp(axes.get_ylim())
    axes.plot(tracers, fitted + (gap if fitted.max() + gap < axes.get_ylim()[1] else -gap), **GUIDE_LINE)
    axes.set_title(f"guide: {slope:.3g} ln L", loc="right", fontsize=8, color=GUIDE)
    return True
