"""The report on a user's own tracks."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lagtorch.drifters.io.fixes import iso_times
from lagtorch.drifters.report import plots
from lagtorch.drifters.result import Assimilation
from lagtorch.errors import LagtorchError
from lagtorch.figures.page import Picture, render_page
from lagtorch.figures.style import encode, theme
from lagtorch.results.atomic import write_atomically

_MOST_IDS = 30


def write_drifter_report(result: Assimilation, path: str | os.PathLike[str], source: str = "") -> Path:
    """Write a self-contained page with the map, the held-out skill and the spectrum. `source` names the tracks."""
    if result.velocity is None:
        raise LagtorchError("A dry run has no field to report on. Run again without dry_run.")
    summary, units = result.summary, plots.Units(result.summary)
    with theme():
        pictures = dict(_pictures(result, units))
    page = render_page(
        "drifters.html",
        title="Velocity from tracks",
        summary=summary,
        facts=_facts(summary, source),
        pictures=pictures,
        units=units,
        methods=plots.METHODS,
        most_ids=_MOST_IDS,
        bands=[_band_row(band, units) for band in summary["model"].get("bands", [])],
    )
    write_atomically(path, page)
    return Path(path)


def _pictures(result: Assimilation, units: plots.Units) -> Iterator[tuple[str, Picture]]:
    velocity, drawing, summary = result.velocity, result.drawing, result.summary
    assert velocity is not None and drawing is not None
    periodic, frame = summary["model"]["kind"] == "named", plots.busiest_frame(drawing)
    moment = drawing.times[frame : frame + 1]
    when = iso_times(moment)[0] if isinstance(summary["period"][0], str) else f"t = {float(velocity.time[frame]):g}"
    caption = f"All tracks, and the field at {when}, when the most were reporting. Dots mark where they were then."
    yield "map", Picture("Map", caption, encode(plots.map_figure(velocity, drawing, frame, units, periodic)))
    if drawing.held_out:
        caption = "The model's error beside the baselines; its predictions; and how often its intervals held."
        yield "skill", Picture("Skill", caption, encode(plots.skill_figure(drawing.held_out, units)))
        caption = "Its velocity along the axes of the map, predicted from the other tracks alone."
        figure = plots.track_figure(drawing.held_out, summary["skill"]["ids"], units)
        yield "track", Picture("The longest held-out track", caption, encode(figure))
    if periodic:
        caption, figure = (
            "Kinetic energy of the estimated field, averaged over time.",
            plots.field_spectrum_figure(velocity),
        )
    else:
        caption = (
            "The learned kinetic energy by wavelength, and each band's time scale; a dot's area shows its energy. "
            "The bumps come from having few bands. Waves much longer than the region act as a uniform flow."
        )
        figure = plots.model_spectrum_figure(summary["model"]["bands"], units)
    yield "spectrum", Picture("Spectrum", caption, encode(figure))


def _facts(summary: dict[str, Any], source: str) -> dict[str, str]:
    model, seconds = summary["model"], " s" if summary["units"]["time"] == "s" else ""
    dropped = [f"{count:,} {reason.replace('_', ' ')}" for reason, count in summary["dropped"].items()]
    start, end = (time if isinstance(time, str) else f"{time:g}{seconds}" for time in summary["period"])
    facts = {"Source": source} if source else {}
    facts |= {
        "Used": f"{summary['fixes']:,} fixes of {summary['tracks']:,} track(s), from {start} to {end}",
        "Dropped": ", ".join(dropped) or "none",
        "Steps": f"{summary['steps']:,}, usually {summary['step_duration']:g}{seconds} long; "
        f"{summary['gaps']:,} gap(s) not crossed",
        "Model": "learned from the tracks" if model["kind"] == "learned" else f"{model['filter']} on {model['flow']}",
        "Estimate": "smoother, from all times" if summary["estimate"] == "smoother" else "filter, from the past only",
    }
    if plane := summary["plane"]:
        facts["Plane"] = f"stereographic, about latitude {plane['latitude']:.2f}°, longitude {plane['longitude']:.2f}°"
    return facts


def _band_row(band: dict[str, float], units: plots.Units) -> list[str]:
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
