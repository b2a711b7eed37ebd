"""The report on a user's own tracks as one page, and its main chart as a file."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np

from lagtorch.devices import cpu_by_default
from lagtorch.drifters.model.layered.describe import verdicts
from lagtorch.drifters.model.learned.bands import Band
from lagtorch.drifters.model.periodic.field import NamedFlow
from lagtorch.drifters.report import plots
from lagtorch.drifters.report.charts import Charts
from lagtorch.drifters.report.units import ReportUnits
from lagtorch.drifters.result import Assimilation
from lagtorch.drifters.summary import Summary
from lagtorch.errors import LagtorchError, require_choice
from lagtorch.figures.formats import FORMATS
from lagtorch.figures.page import Picture, render_page
from lagtorch.figures.style import encode, theme
from lagtorch.results.atomic import write_atomically

_MOST_IDS = 30
_PRINT_DPI = 300
_FADED = " The field fades to grey where the tracks say little about it."


@cpu_by_default()
def write_drifter_report(result: Assimilation, path: str | os.PathLike[str], source: str = "") -> Path:
    """Write a page with the charts, the held-out skill and the model. It needs no other file, and runs no script.

    Args:
        result: What `assimilate_tracks` returned.
        path: The HTML file to write.
        source: A name for the tracks, to show on the page.

    Returns:
        The path.
    """
    charts = Charts(result)
    summary = result.summary
    bands = cast(list[Band], (summary["model"] or {}).get("bands", []))
    with theme():
        pictures = dict([*_charts(charts), *_plots(charts, summary, bands)])
        drawn = zip(charts.frames, charts.through_time(), strict=True) if len(charts.frames) > 1 else ()
        frames = [Picture(charts.when(frame), "", image) for frame, image in drawn]
    page = render_page(
        "drifters.html",
        package="lagtorch.drifters.report",
        title="Velocity from tracks",
        summary=summary,
        facts=_facts(summary, charts.drawing.record.named, source),
        verdicts=verdicts(summary["background"], summary["wind"]),
        pictures=pictures,
        frames=frames,
        first_frame=charts.frames.index(charts.best_known),
        units=charts.units,
        methods=plots.METHODS,
        most_ids=_MOST_IDS,
        bands=[_band_row(band, charts.units) for band in bands],
    )
    write_atomically(path, page)
    return Path(path)


@cpu_by_default()
def write_drifter_chart(result: Assimilation, path: str | os.PathLike[str], time: object = None) -> Path:
    """Write the report's main chart as a figure for print.

    Args:
        result: What `assimilate_tracks` returned.
        path: The file to write. Its name ends in .png, .pdf or .svg.
        time: A value like those of `result.velocity.time`, such as "2023-05-01 12:00". The nearest written time is
            drawn. By default it is the one at which the tracks say most.

    Returns:
        The path.
    """
    file_format = Path(path).suffix.lstrip(".").lower()
    require_choice("The chart's format", file_format, FORMATS)
    charts = Charts(result)
    frame = charts.best_known if time is None else _nearest_frame(charts.field["time"].to_numpy(), time)
    with theme():
        figure = charts.at_one_time(frame)
        figure.set_dpi(_PRINT_DPI)
        write_atomically(path, encode(figure, file_format))
    return Path(path)


def _nearest_frame(times: np.ndarray, time: object) -> int:
    try:
        wanted = np.array(time, times.dtype).reshape(())
    except (TypeError, ValueError):
        wanted = None
    if wanted is None or not times[0] <= wanted <= times[-1]:
        raise LagtorchError(f"time must be one time from {times[0]} to {times[-1]}, not {time!r}.")
    return int(np.abs(times - wanted).argmin())


def _charts(charts: Charts) -> Iterator[tuple[str, Picture]]:
    faded = "" if charts.drawing.record.named else _FADED
    caption = "The estimated velocity at one time, with a line trailing behind each drifter." + faded
    yield "chart", Picture("The current", caption, encode(charts.at_one_time(charts.best_known)))
    caption = "The mean velocity over all written times, and its vorticity, which is positive if anticlockwise." + faded
    yield "mean", Picture("Time mean", caption, encode(charts.time_mean()))
    caption = "The standard error is that of the velocity as a vector: the root of u_std² + v_std²."
    yield "tracks", Picture("Tracks and uncertainty", caption, encode(charts.tracks_and_error(charts.best_known)))


def _plots(charts: Charts, summary: Summary, bands: list[Band]) -> Iterator[tuple[str, Picture]]:
    units = charts.units
    if (held_out := charts.drawing.held_out) and (skill := summary["skill"]):
        caption = "The model's error beside the baselines; its predictions; and how often its intervals held."
        yield "skill", Picture("Skill", caption, encode(plots.skill_figure(held_out, units)))
        if len(skill["by_distance"]) > 1:
            caption = "The held-out steps in equal groups, by how far the nearest other drifter was at the time."
            yield "distance", Picture("Skill against distance", caption, encode(plots.distance_figure(held_out, units)))
        caption = "Its velocity along the axes of the chart, predicted from the other tracks alone."
        figure = plots.track_figure(held_out, skill["ids"], units)
        yield "track", Picture("The longest held-out track", caption, encode(figure))
    if bands:
        caption = (
            "The learned kinetic energy by wavelength, and each band's time scale; a dot's area shows its energy. "
            "The bumps come from having few bands. Waves much longer than the region act as a uniform flow."
        )
        figure = plots.model_spectrum_figure(bands, units)
    else:
        caption = "Kinetic energy of the estimated field, averaged over time."
        figure = plots.field_spectrum_figure(charts.field)
    yield "spectrum", Picture("Spectrum", caption, encode(figure))


def _facts(summary: Summary, named: NamedFlow | None, source: str) -> dict[str, str]:
    seconds = " s" if summary["units"]["time"] == "s" else ""
    dropped = [f"{count:,} {reason.replace('_', ' ')}" for reason, count in summary["dropped"].items()]
    start, end = (time if isinstance(time, str) else f"{time:g}{seconds}" for time in summary["period"])
    facts = {"Source": source} if source else {}
    facts |= {
        "Used": f"{summary['fixes']:,} fixes of {summary['tracks']:,} track(s), from {start} to {end}",
        "Dropped": ", ".join(dropped) or "none",
        "Steps": f"{summary['steps']:,}, usually {summary['step_duration']:g}{seconds} long; "
        f"{summary['gaps']:,} gap(s) not crossed",
        "Model": f"{named.filter_name} on {named.name}" if named else "learned from the tracks",
        "Estimate": "smoother, from all times" if summary["estimate"] == "smoother" else "filter, from the past only",
    }
    for name, layer in (("Background", summary["background"]), ("Wind", summary["wind"])):
        if layer:
            facts[name] = f"{layer['source']} ({', '.join(layer['variables'])})" + ", not used" * (not layer["used"])
    if plane := summary["plane"]:
        facts["Plane"] = f"stereographic, about latitude {plane['latitude']:.2f}°, longitude {plane['longitude']:.2f}°"
    return facts


def _band_row(band: Band, units: ReportUnits) -> list[str]:
    period = math.tau / abs(band["frequency"]) / units.time_size if band["frequency"] else None
    return [
        _rounded(math.pi * band["length"] / units.length_size),
        _rounded(band["std"]),
        _rounded(band["time_scale"] / units.time_size),
        f"{band['divergent_share']:.0%}",
        f"{_rounded(period)}, {'anticlockwise' if band['frequency'] > 0 else 'clockwise'}" if period else "",
    ]


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"
