"""lagtorch export field=: simulated drifters in the user's own gridded field."""

from collections.abc import Sequence
from pathlib import Path

from lagtorch.cli.single import Settings, require_given, run_command
from lagtorch.config.composer import Composer
from lagtorch.errors import LagtorchError
from lagtorch.experiments.progress import Display
from lagtorch.results.atomic import require_writable

_EXAMPLES = """Release simulated drifters in a gridded current, to see what a deployment would tell of it.

  lagtorch export field=model.nc release=plan.csv duration=30d out=twin/
  lagtorch assimilate tracks=twin/tracks.csv out=flow/
  lagtorch export truth=twin/truth.nc estimate=flow/velocity.nc"""


def main(argv: Sequence[str]) -> int:
    """Run the command, and return its exit code."""
    return run_command("export_field", _EXAMPLES, ("field", "release"), _export, argv)


def _export(settings: Settings, composer: Composer, display: Display) -> None:
    field = require_given(settings, "field", "model.nc")
    out = require_given(settings, "out", "twin/")
    require_writable(out, "out")
    from lagtorch.drifters.deployment.twin import export_field
    from lagtorch.drifters.io.sources import find_files

    tracks, truth = (Path(out, name).resolve() for name in ("tracks.csv", "truth.nc"))
    inputs = {path.resolve() for path in (*find_files(field)[0], Path(field), Path(settings["release"] or ""))}
    if inputs & {tracks, truth} or Path(field).resolve() == Path(out).resolve():
        raise LagtorchError(f"out={out} would write over or among the input. Choose another folder.")
    if tracks.exists() and not truth.exists():
        raise LagtorchError(f"{out} holds a tracks.csv that is no export. Choose another folder, or remove it.")
    options = {key: value for key, value in settings.items() if key not in ("field", "out")}
    with display.progress("drifting") as progress:
        notes = export_field(field, out, progress=progress, **options)
    for note in notes:
        display.line(f"Note: {note}")
    display.line(f"Wrote tracks.csv and truth.nc to {out}")
