"""A forecast as one page: its charts, and its score on the user's own record."""

from importlib.metadata import version

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from shapely.plotting import patch_from_polygon

from lagtorch.drifters.forecast.areas import PERCENTS, areas, least_width
from lagtorch.drifters.forecast.result import Forecast, duration_text
from lagtorch.drifters.forecast.skill import HELD, METHODS
from lagtorch.drifters.grid import Grid
from lagtorch.drifters.report.canvas import LAND, Canvas
from lagtorch.drifters.report.units import ReportUnits
from lagtorch.drifters.result import Drawing
from lagtorch.drifters.velocity_file import units_of
from lagtorch.figures.drawing import legend_below, legend_entry
from lagtorch.figures.page import Picture, render_page
from lagtorch.figures.style import BLUE, GREY, GUIDE, INK, RED, encode, new_figure, theme

_OPACITIES = (0.45, 0.2)  # of the areas
_MOST_PATHS = 120
_MOST_ROWS = 40
_CLOSE_UPS = 3
_FEW_CASES = 30
_TOO_SELDOM = 0.8  # for the 90% areas to hold


def report_page(forecast: Forecast, skill: pd.DataFrame | None) -> bytes:
    """Fill the page. `skill` is None if the run ended before it was measured."""
    record = forecast.record
    units = ReportUnits.of(units_of(record.fixes))
    lead = _lead_text(forecast)
    count = len(forecast.starts)
    with theme():
        caption = f"The areas in which a drifter is {lead}, with the best guess of its way and some members' paths."
        charts = [Picture("The forecast", caption, encode(_chart(forecast, [np.arange(count)], units)))]
        if count > 1:
            by_width = np.argsort(forecast.drift.places[-1].var(axis=1).sum(axis=1), kind="stable")
            chosen = by_width[np.linspace(0, count - 1, min(_CLOSE_UPS, count)).astype(int)]
            caption = "Single starts, from the most certain to the least. Each chart has its own scale."
            charts.append(Picture("Close up", caption, encode(_chart(forecast, list(chosen[:, None]), units))))
        scores = None
        if skill is not None and len(skill):
            caption = "The median distance from the true place, and how often the areas held that place."
            scores = Picture("Skill", caption, encode(_skill_figure(skill, units)))
    final = forecast.table.iloc[len(forecast.leads) - 2 :: len(forecast.leads) - 1]
    return render_page(
        "forecast.html",
        package="lagtorch.drifters.forecast",
        title="Where it drifts" if forecast.leads[-1] > 0 else "Where it came from",
        facts=_facts(forecast),
        warnings=forecast.warnings + ([] if skill is None else skill_warnings(forecast, skill)),
        notes=forecast.notes,
        charts=charts,
        lead=lead,
        is_forward=forecast.leads[-1] > 0,
        has_layers=bool(record.layers),
        final=_cells(final.drop(columns=final.columns[2])[:_MOST_ROWS]),
        more=max(count - _MOST_ROWS, 0),
        scores=scores,
        skill=None if skill is None else _cells(skill),
        cuts=forecast.cuts,
        length_unit=units.length,
        version=version("lagtorch"),
    )


def skill_warnings(forecast: Forecast, skill: pd.DataFrame) -> list[str]:
    """Say in plain words where the record speaks against the forecast, or cannot check it."""
    if skill.empty:
        return ["The record is too short to check this forecast against."] if forecast.cuts else []
    fixes = forecast.record.fixes
    leads = np.abs(skill.iloc[:, 0].to_numpy()) * (3600 if fixes.time_unit else 1)
    last = skill.iloc[-1]
    at_last = f"At {duration_text(leads[-1], fixes)}"
    warnings = []
    if leads[-1] < 0.75 * abs(forecast.leads[-1]):
        warnings.append(f"The lead is beyond what the tracks can check: they reach {duration_text(leads[-1], fixes)}.")
    if better := [METHODS[name] for name in METHODS if name != "forecast" and last[name] <= last["forecast"]]:
        warnings.append(f"{at_last}, {' and '.join(better)} did at least as well as the forecast on these tracks.")
    if last["held_90"] < _TOO_SELDOM:
        warnings.append(f"{at_last}, the 90% areas held only {last['held_90']:.0%} of the true places.")
    if last["cases"] < _FEW_CASES:
        warnings.append(f"{at_last}, the score rests on only {last['cases']:.0f} case(s), so it is rough.")
    return warnings


def _lead_text(forecast: Forecast) -> str:
    lead = forecast.leads[-1]
    return f"{duration_text(abs(lead), forecast.record.fixes)} {'after' if lead > 0 else 'before'} the start"


def _facts(forecast: Forecast) -> dict[str, str]:
    record = forecast.record

    def period(times: np.ndarray) -> str:
        first, last = map(record.fixes.given.written, (times.min(), times.max()))
        return f"at {first}" if first == last else f"from {first} to {last}"

    facts = {
        "Tracks": f"{len(record.ids):,}, {period(record.paths.time)}",
        "Starts": f"{len(forecast.starts):,}, {period(forecast.starts.time)}",
        "Lead": _lead_text(forecast),
        "Members": f"{forecast.ensemble.members:,} for each start, with seed {forecast.ensemble.seed}",
    }
    if forecast.ensemble.is_land:
        facts["Ashore"] = f"{forecast.drift.stopped[-1].mean():.1%} of all members, by then"
    return facts


def _cells(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a table, as text."""
    formats = dict.fromkeys((*HELD, "ashore", "unexplained"), ".0%") | dict.fromkeys(("lon", "lat"), ".3f")
    formats |= dict.fromkeys(("time", "x", "y", "lead", "lead_hours", "cases"), ".6g")
    names = METHODS | {"lead_hours": "lead (h)"}
    for percent in PERCENTS:
        names |= {f"held_{percent}": f"{percent}% area held", f"radius_{percent}": f"{percent}% radius"}
        names[f"radius_{percent}_km"] = f"{percent}% radius (km)"
    rows = [
        [cell if isinstance(cell, str) else format(cell, formats.get(name, ".3g")) for name, cell in row.items()]
        for row in table.to_dict("records")
    ]
    return [names.get(name, name) for name in table], rows


def _chart(forecast: Forecast, panels: list[np.ndarray], units: ReportUnits) -> Figure:
    """Draw a panel for each of some groups of starts."""
    is_whole = len(panels) == 1
    canvases = [_canvas(forecast, starts, units, narrowest=0.5 if is_whole else 1) for starts in panels]
    width = min(6.4 / canvases[0].aspect, 8.0) if is_whole else 2.7
    figure = new_figure(width * canvases[0].aspect + 0.6, len(panels) * (width + 0.7), maps=True)
    figure.set_layout_engine("compressed")
    for axes, canvas, starts in zip(figure.subplots(1, len(panels), squeeze=False)[0], canvases, panels, strict=True):
        canvas.draw_frame(axes)
        axes.set_facecolor("white")
        title = _lead_text(forecast) if is_whole else forecast.starts.ids[starts[0]][:30]
        axes.set_title(title, loc="left", parse_math=False)
        _draw_starts(axes, forecast, starts, units.length_size)
    keys = [
        legend_entry("start", color=INK, lw=0, marker="o", ms=3),
        legend_entry("best guess", color=RED, lw=1, marker="o", ms=3),
        legend_entry("member", color=GREY, lw=0.5),
        *(Patch(color=BLUE, alpha=a, lw=0, label=f"{p}% area") for p, a in zip(PERCENTS, _OPACITIES, strict=True)),
    ]
    if forecast.drift.stopped[-1, np.concatenate(panels)].any():
        keys.append(legend_entry("member ashore", color=INK, lw=0, marker="x", ms=3.5))
    if not all(canvas.is_water.all() for canvas in canvases):
        keys.append(Patch(facecolor=LAND, edgecolor=GUIDE, linewidth=0.4, label="land"))
    legend_below(figure, keys)
    return figure


def _canvas(forecast: Forecast, starts: np.ndarray, units: ReportUnits, narrowest: float) -> Canvas:
    """A frame around the members of some starts. Its shorter side is at least the share `narrowest` of the longer."""
    places = forecast.drift.places[:, starts]
    low, high = places.min(axis=(0, 1, 2)), places.max(axis=(0, 1, 2))
    half = 0.58 * np.maximum(high - low, narrowest * (high - low).max()) + 10 * least_width(forecast.record)
    x, y = np.linspace((low + high) / 2 - half, (low + high) / 2 + half, 2).T
    nothing = np.zeros((1, 2, 2))
    drawing = Drawing(forecast.record, Grid(np.zeros(1), x, y, forecast.record.plane, False), nothing, nothing)
    return Canvas(drawing, units, with_land=forecast.ensemble.is_land is not None)


def _draw_starts(axes: Axes, forecast: Forecast, starts: np.ndarray, unit: float) -> None:
    places = forecast.drift.places[:, starts] / unit
    some = places[:, :, : min(_MOST_PATHS // len(starts), 40)].reshape(len(places), -1, 2)
    axes.add_collection(LineCollection(list(some.swapaxes(0, 1)), colors=GREY, linewidths=0.35, alpha=0.7), False)
    for cloud in places[-1]:
        for area, opacity in zip(areas(cloud, least_width(forecast.record) / unit), _OPACITIES, strict=True):
            axes.add_artist(patch_from_polygon(area, facecolor=BLUE, alpha=opacity, linewidth=0, zorder=3))
    best = forecast.best[:, starts] / unit
    size = 3.4 if len(starts) < 50 else 2.0
    axes.plot(*places[-1][forecast.drift.stopped[-1, starts]].T, "x", color=INK, ms=3, mew=0.7, zorder=5)
    axes.plot(best[..., 0], best[..., 1], color=RED, linewidth=size / 3.4, zorder=6)
    axes.plot(*best[-1].T, "o", color=RED, markersize=size, mew=0, zorder=7)
    axes.plot(*best[0].T, "o", color=INK, markersize=size, mew=0, zorder=7)


def _skill_figure(skill: pd.DataFrame, units: ReportUnits) -> Figure:
    figure = new_figure(3.0)
    misses, held = figure.subplots(1, 2, sharex=True, width_ratios=[3, 2])
    leads = skill.iloc[:, 0].abs()
    label = "lead (h)" if "lead_hours" in skill else "lead"
    for (name, method), colour in zip(METHODS.items(), (RED, GREY, BLUE), strict=True):
        misses.plot(leads, skill[name], "o-", color=colour, ms=4, label=method)
    misses.set(title="Miss", xlabel=label, ylabel="median miss" + units.length, xlim=(0, 1.05 * leads.max()))
    misses.set_ylim(bottom=0)
    misses.legend()
    for name, percent, opacity in zip(HELD, PERCENTS, (1, 0.5), strict=True):
        held.axhline(percent, color=GUIDE, linewidth=0.8)
        held.plot(leads, 100 * skill[name], "o-", color=BLUE, alpha=opacity, ms=4, label=f"{percent}% area")
    held.set(title="Areas", xlabel=label, ylabel="held the true place (%)", ylim=(0, 103))
    held.legend()
    return figure
