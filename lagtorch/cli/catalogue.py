"""`lagtorch list`: the experiments, flows and filters, with a sentence on each."""

import shutil
import sys
import textwrap
from collections.abc import Sequence

from lagtorch import catalog
from lagtorch.cli.arguments import Parser
from lagtorch.cli.single import exit_code
from lagtorch.config.composer import Composer
from lagtorch.errors import unknown_name
from lagtorch.experiments.progress import Display

_GROUPS = {"experiments": "experiment", "flows": "flow", "filters": "filters"}
_USAGE = """List what can be run, with a sentence on each.

  lagtorch list [experiments] [flows] [filters] [--config-dir DIR]"""


def main(argv: Sequence[str]) -> int:
    """Run `lagtorch list` with these arguments, and return its exit code."""
    return exit_code(lambda display: _show(argv, display))


def _show(argv: Sequence[str], display: Display) -> None:
    arguments = Parser().read(argv)
    composer = Composer(arguments.config_dir)
    titles = arguments.overrides or _GROUPS
    display.line(_USAGE if arguments.help else "\n\n".join(listing(title, composer) for title in titles))


def listing(title: str, composer: Composer) -> str:
    """List the "experiments", "flows" or "filters", those of the user's folder too."""
    group = _GROUPS.get(title) or _GROUPS.get(f"{title}s")
    if group is None:
        raise unknown_name("list", title, _GROUPS)
    names = composer.names(group)
    indent = max(map(len, names)) + 4
    width = max(shutil.get_terminal_size().columns, 60) if sys.stdout.isatty() else sys.maxsize
    lines = [f"  {name}".ljust(indent) + catalog.describe(group, name, composer.folders) for name in names]
    wrapped = [textwrap.fill(line, width, subsequent_indent=" " * indent) for line in lines]
    return "\n".join([f"{title.capitalize()}:", *wrapped])
