"""The command `lagtorch`. Each subcommand is imported only when it is asked for, so that all start quickly."""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from lagtorch.cli.arguments import SUBCOMMANDS
from lagtorch.cli.status import INTERRUPTED
from lagtorch.cli.terminal.interrupt import leave


def main(argv: Sequence[str]) -> int:
    """Run the subcommand that the arguments begin with, or else a benchmark, and return the exit code."""
    if argv and argv[0] in SUBCOMMANDS:
        return importlib.import_module(f"lagtorch.cli.{SUBCOMMANDS[argv[0]]}").main(argv[1:])
    return importlib.import_module("lagtorch.cli.benchmark").main(argv)


def run() -> NoReturn:
    """Run the command line of this process, and exit."""
    if str(Path.cwd()) not in sys.path:  # as under `python -m`, a `_target_` may name a module of this folder
        sys.path.append(str(Path.cwd()))
    try:
        leave(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
