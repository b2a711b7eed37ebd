"""lagtorch forecast: from a saved fit to where things drift."""

import sys
from collections.abc import Sequence
from pathlib import Path

from lagtorch.cli.single import Settings, require_given, run_command
from lagtorch.config.composer import Composer
from lagtorch.errors import LagtorchError
from lagtorch.experiments.progress import Display
from lagtorch.results.atomic import require_writable

_EXAMPLES = """Forecast where things drift, or where they came from, in the flow that lagtorch assimilate fitted.

  lagtorch forecast fit=flow/ out=drift/
  lagtorch forecast fit=flow/ start=where.csv lead=72h out=drift/
  lagtorch forecast fit=flow/ start=found.csv lead=-2d wind=era5.nc out=origin/"""
_TEXTS = (
    *(f"columns.{role}" for role in ("id", "time", "x", "y")),
    *("fit", "start", "background", "wind"),
    *("length_unit", "time_unit", "time_format", "timezone", "encoding", "separator", "decimal"),
)
_OUTPUTS = ("forecast.csv", "paths.nc", "areas.geojson", "report.html")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    return run_command("forecast", _EXAMPLES, _TEXTS, _forecast, sys.argv[1:] if argv is None else argv)


def _forecast(settings: Settings, composer: Composer, display: Display) -> None:
    folder = require_given(settings, "fit", "flow/")
    out = require_given(settings, "out", "drift/")
    require_writable(out, "out")
    outputs = {Path(out, name).resolve() for name in _OUTPUTS}
    for key in ("start", "background", "wind"):
        if settings[key] and Path(settings[key]).resolve() in outputs:
            raise LagtorchError(f"out={out} would write over the input {settings[key]}. Choose another folder.")
    from lagtorch.drifters.fit_file import load_fit
    from lagtorch.drifters.forecast.report import skill_warnings
    from lagtorch.drifters.forecast.result import require_own_folder

    require_own_folder(out)
    fit = load_fit(folder, threads=settings["threads"])
    options = {key: value for key, value in settings.items() if key not in ("fit", "out", "threads")}
    with display.progress("forecasting") as progress:
        forecast = fit.forecast(progress=progress, **options)
    with display.progress("scoring") as progress:
        written = forecast.save(out, progress)
    for note in forecast.notes:
        display.line(f"Note: {note}")
    if len(forecast.skill):
        unit = " (km)" if forecast.record.fixes.given.in_metres else ""
        display.line(f"From earlier cuts of these tracks: the median miss{unit}, and how often the areas held.")
        display.line(forecast.skill.to_string(index=False, float_format="{:.3g}".format))
    for warning in forecast.warnings + skill_warnings(forecast, forecast.skill):
        display.line(warning, is_warning=True)
    display.line(f"Wrote {', '.join(path.name for path in written)} to {out}")
