"""python -m lagtorch.assimilate: from a track file to a velocity field."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lagtorch import catalog
from lagtorch.cli.single import Settings, require_given, require_writable_folder, run_command, users_entry
from lagtorch.config.composer import Composer
from lagtorch.errors import LagtorchError
from lagtorch.experiments.progress import Display

_EXAMPLES = """Estimate a velocity field, with error bars, from the tracks of drifters.

  python -m lagtorch.assimilate tracks=drifters.csv out=flow/
  python -m lagtorch.assimilate tracks=drifters.csv points=where.csv out=flow/
  python -m lagtorch.assimilate tracks=sim.csv flow=regime2 filter=enkbf estimate=filter out=flow/

Add --config-dir DIR for flows and filters of your own."""
_TEXTS = (
    *(f"columns.{role}" for role in ("id", "time", "x", "y")),
    *("flow", "filter", "length_unit", "time_unit", "time_format", "timezone", "encoding", "separator", "decimal"),
)
_OUTPUTS = ("velocity.nc", "points.csv", "tracks.csv", "summary.json", "report.html")


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code."""
    return run_command("assimilate", _EXAMPLES, _TEXTS, _assimilate, sys.argv[1:] if argv is None else argv)


def _assimilate(settings: Settings, composer: Composer, display: Display) -> None:
    tracks, out = require_given(settings, "tracks", "drifters.csv"), require_given(settings, "out", "flow/")
    require_writable_folder(out)
    _protect_inputs(settings, Path(out))
    _build_users_own(settings, composer)
    from lagtorch.drifters.assimilate import assimilate_tracks

    options = {key: value for key, value in settings.items() if key != "out"}
    with display.progress("estimating") as progress:
        result = assimilate_tracks(**options, progress=progress)
    written = result.save(out)
    if result.velocity is not None:
        from lagtorch.drifters.report.page import write_drifter_report

        written.append(write_drifter_report(result, Path(out, "report.html"), source=tracks))
    for note in result.summary["notes"]:
        display.line(f"Note: {note}")
    if result.summary["skill"]:
        display.line(_skill_lines(result.summary))
    display.line(f"Wrote {', '.join(path.name for path in written)} to {out}")
    if stale := [name for name in _OUTPUTS if Path(out, name) not in written and Path(out, name).exists()]:
        display.line(f"Still there from an earlier run: {', '.join(stale)}.", is_warning=True)


def _protect_inputs(settings: Settings, out: Path) -> None:
    from lagtorch.drifters.io.sources import find_files

    outputs = {(out / name).resolve() for name in _OUTPUTS}
    for key in ("tracks", "points"):
        if settings[key] is None:
            continue
        is_source_folder = Path(settings[key]).resolve() == out.resolve()
        if is_source_folder or outputs & {path.resolve() for path in find_files(settings[key])[0]}:
            raise LagtorchError(
                f"out={out} would write over or among the input {settings[key]}. Choose another folder."
            )


def _build_users_own(settings: Settings, composer: Composer) -> None:
    """Put the objects in place of names that only --config-dir knows."""
    for key, group, build in (("flow", "flow", catalog.build_flow), ("filter", "filters", catalog.build)):
        entry, options = users_entry(composer, group, settings[key]), settings[f"{key}_options"]
        if entry is not None and isinstance(options, dict):
            entry |= options
            settings[key], settings[f"{key}_options"] = build(settings[key], entry), None
            if key == "flow" and settings["tracer_noise"] is None:
                settings["tracer_noise"] = entry.get("tracer_noise")


def _skill_lines(summary: dict[str, Any]) -> str:
    skill = summary["skill"]
    unit = " (m/s)" if summary["units"]["velocity"] == "m s-1" else ""
    lines = [f"RMS velocity error{unit} on {skill['tracks']} held-out track(s):"]
    lines += [f"  {name.replace('_', ' '):<17}{value:#.3g}" for name, value in skill["rmse"].items()]
    if skill["coverage_90"] is not None:
        lines.append(f"The 90% intervals cover {skill['coverage_90']:.0%} of their velocity components.")
    return "\n".join(lines)
