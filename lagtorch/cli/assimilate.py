"""lagtorch assimilate: from a track file to a velocity field."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lagtorch import catalog
from lagtorch.cli.single import Settings, require_given, run_command, users_entry
from lagtorch.config.composer import Composer
from lagtorch.errors import LagtorchError
from lagtorch.experiments.progress import Display
from lagtorch.results.atomic import require_writable

if TYPE_CHECKING:
    from lagtorch.drifters.summary import Summary

_EXAMPLES = """Estimate a velocity field, with error bars, from the tracks of drifters.

  lagtorch assimilate tracks=drifters.csv out=flow/
  lagtorch assimilate tracks=drifters.csv points=where.csv out=flow/
  lagtorch assimilate tracks=drifters.csv background=model.nc wind=era5.nc out=flow/
  lagtorch assimilate tracks=sim.csv flow=regime2 filter=enkbf estimate=filter out=flow/

Add --config-dir DIR for flows and filters of your own."""
_TEXTS = (
    *(f"columns.{role}" for role in ("id", "time", "x", "y")),
    *("flow", "filter", "length_unit", "time_unit", "time_format", "timezone", "encoding", "separator", "decimal"),
    *("background", "wind"),
)
_OUTPUTS = ("velocity.nc", "points.csv", "tracks.csv", "summary.json", "fit.npz", "report.html")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    return run_command("assimilate", _EXAMPLES, _TEXTS, _assimilate, sys.argv[1:] if argv is None else argv)


def _assimilate(settings: Settings, composer: Composer, display: Display) -> None:
    tracks = require_given(settings, "tracks", "drifters.csv")
    out = require_given(settings, "out", "flow/")
    require_writable(out, "out")
    _protect_inputs(settings, Path(out))
    _build_users_own(settings, composer)
    from lagtorch.drifters.assimilate import estimate_field, measure_skill
    from lagtorch.drifters.result import save_summary

    options = {key: value for key, value in settings.items() if key not in ("tracks", "points", "out")}
    with display.progress("estimating") as progress:
        result = estimate_field(tracks, settings["points"], options, progress)
    written = result.save(out)
    # The field is safe now. Whatever stops the hold-out, the report is still written, without the skill.
    try:
        result = measure_skill(result)
        save_summary(result, out)
    finally:
        if result.velocity is not None:
            from lagtorch.drifters.report.page import write_drifter_report

            written.append(write_drifter_report(result, Path(out, "report.html"), source=tracks))
        _tell(result.summary, written, out, display)


def _tell(summary: "Summary", written: list[Path], out: str, display: Display) -> None:
    from lagtorch.drifters.model.layered.describe import verdicts

    for note in summary["notes"]:
        display.line(f"Note: {note}")
    for verdict in verdicts(summary["background"], summary["wind"]):
        display.line(verdict)
    if skill := summary["skill"]:
        unit = " (m/s)" if summary["units"]["velocity"] == "m s-1" else ""
        lines = [f"RMS velocity error{unit} on {skill['tracks']} held-out track(s):"]
        lines += [f"  {name.replace('_', ' '):<17}{value:#.3g}" for name, value in skill["rmse"].items()]
        lines += [f"  {'no ' + name:<17}{value:#.3g}" for name, value in skill["rmse_without"].items()]
        if skill["coverage_90"] is not None:
            lines.append(f"The 90% intervals cover {skill['coverage_90']:.0%} of their velocity components.")
        display.line("\n".join(lines))
    display.line(f"Wrote {', '.join(path.name for path in written)} to {out}")
    if stale := [name for name in _OUTPUTS if Path(out, name) not in written and Path(out, name).exists()]:
        display.line(f"Still there from an earlier run: {', '.join(stale)}.", is_warning=True)


def _protect_inputs(settings: Settings, out: Path) -> None:
    from lagtorch.drifters.io.fixes import LAYERS
    from lagtorch.drifters.io.sources import find_files
    from lagtorch.drifters.settings import is_off

    outputs = {(out / name).resolve() for name in _OUTPUTS}
    for key in ("tracks", "points", "background", "wind"):
        if settings[key] is None or (key in LAYERS and is_off(settings[key])):
            continue
        is_source_folder = Path(settings[key]).resolve() == out.resolve()
        if is_source_folder or outputs & {path.resolve() for path in find_files(settings[key])[0]}:
            raise LagtorchError(
                f"out={out} would write over or among the input {settings[key]}. Choose another folder."
            )


def _build_users_own(settings: Settings, composer: Composer) -> None:
    """Put the objects in place of names that only --config-dir knows."""
    for key, group, build in (("flow", "flow", catalog.build_flow), ("filter", "filters", catalog.build)):
        entry = users_entry(composer, group, settings[key])
        options = settings[f"{key}_options"]
        if entry is not None and isinstance(options, dict):
            entry |= options
            settings[key] = build(settings[key], entry)
            settings[f"{key}_options"] = None
            if key == "flow" and settings["tracer_noise"] is None:
                settings["tracer_noise"] = entry.get("tracer_noise")
